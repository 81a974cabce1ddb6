"""From a buffer's header to sensors and units, with the headers of real scanners."""

import contextlib
import struct

import mne
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rigctl.acquisition.description import describe, read_signal
from rigctl.acquisition.fieldtrip.calibration import (
    calibrate_buffer,
    parse_units,
    read_ctf,
    read_neuromag,
    require_plausible,
    standard_fif,
)
from rigctl.acquisition.fieldtrip.client import Malformed, parse_header
from rigctl.acquisition.options import ReadOptions
from rigctl.errors import Refusal
from rigctl.sim.participant import load_sensors
from tests.acquisition.fieldtrip_buffer import ctf_header, neuromag_header, pack_header


def signal_of(header, units=(), sensors=None):
    return calibrate_buffer(parse_header(pack_header("<", **header), "<")[0], parse_units(units), sensors)


def as_heard(info):
    return read_signal(describe(info, "MEG", format="float32"), ReadOptions()).info


def locations(info, **kinds):
    return np.array([info["chs"][index]["loc"] for index in mne.pick_types(info, exclude=(), **kinds)])


def with_trigger(sensors):
    parts = load_sensors(sensors), mne.create_info(["STI101"], 1000.0, "stim")
    first, second = (mne.io.RawArray(np.zeros((part["nchan"], 1)), part, verbose="error") for part in parts)
    return first.add_channels([second], force_update_info=True).info


@pytest.fixture(scope="module")
def vectorview(recordings):
    return mne.io.read_info(recordings / "vectorview-ave.fif.gz", verbose="error")


@pytest.fixture(scope="module")
def ctf(recordings):
    return mne.io.read_info(recordings / "ctf275_raw.fif", verbose="error")


def test_neuromag_brings_geometry_projectors_points_and_head_position(vectorview):
    signal = signal_of(neuromag_header(vectorview))
    info = as_heard(signal.info)
    assert (info.ch_names, info.get_channel_types()) == (vectorview.ch_names, vectorview.get_channel_types())
    np.testing.assert_array_equal(locations(info, meg=True), locations(vectorview, meg=True))
    np.testing.assert_array_equal(info["dev_head_t"]["trans"], vectorview["dev_head_t"]["trans"])
    np.testing.assert_array_equal(info["projs"][0]["data"]["data"], vectorview["projs"][0]["data"]["data"])
    assert info["dig"] == vectorview["dig"]
    assert (signal.scale == 1).all()
    (note,) = signal.notes
    assert "before GO" in note


def test_a_fif_of_the_run_replaces_the_head_position_from_before_go(tmp_path):
    earlier, now = with_trigger("neuromag306"), with_trigger("neuromag306")
    now["dev_head_t"] = mne.Transform("meg", "head", mne.transforms.translation(0.01, 0, 0.05))
    mne.io.write_info(tmp_path / "run-info.fif", now)
    signal = signal_of(neuromag_header(earlier), sensors=str(tmp_path / "run-info.fif"))
    np.testing.assert_allclose(signal.info["dev_head_t"]["trans"], now["dev_head_t"]["trans"])
    assert not signal.notes


def test_a_ctf_header_may_place_its_electrodes():
    res4 = bytearray(ctf_header(mne.create_info(["EEG001"], 1000, "eeg"))["chunks"][7])
    sensor = len(res4) - 2 - 1328
    struct.pack_into(">h", res4, sensor, 9)
    struct.pack_into(">3d", res4, sensor + 48, 5.0, 1.0, 9.0)
    assert read_ctf(bytes(res4)).get_channel_types() == ["eeg"]


def test_a_real_ctf_header_with_electrodes_is_read_as_mne_reads_its_data_set(recordings):
    (res4,) = recordings.glob("vendors/*.ds/*.res4")
    ours, theirs = read_ctf(res4.read_bytes()), mne.io.read_raw_ctf(res4.parent, verbose="error").info
    assert ours.get_channel_types() == theirs.get_channel_types()
    assert [ch["cal"] for ch in ours["chs"]] == [ch["cal"] for ch in theirs["chs"]]


def test_a_scanners_own_file_is_read_as_mne_reads_it(recordings, tmp_path):
    original = recordings / "neuromag122_raw.fif"
    (tmp_path / "raw.fif").write_bytes(standard_fif(original.read_bytes()))
    ours, theirs = (mne.io.read_info(path, verbose="error") for path in (tmp_path / "raw.fif", original))
    np.testing.assert_array_equal(locations(ours, meg=True), locations(theirs, meg=True))
    signal = signal_of(neuromag_header(theirs))
    assert as_heard(signal.info)["dev_head_t"] is None
    assert "no head position" in signal.notes[0]


def test_neuromags_multipliers_are_noticed_and_undone_by_units():
    vectorview = with_trigger("neuromag306+biosemi32")
    header, kinds = neuromag_header(vectorview), np.array(vectorview.get_channel_types())
    samples = np.full((5, len(kinds)), 100.0)
    with pytest.raises(Refusal, match="--unit"):
        require_plausible(signal_of(header), samples)
    signal = signal_of(header, ["fT", "fT/cm", "uV"])
    require_plausible(signal, samples)
    for kind, scale in {"mag": 1e-15, "grad": 1e-13, "eeg": 1e-6, "stim": 1}.items():
        np.testing.assert_allclose(signal.scale[kinds == kind], scale)


def test_ctf_brings_gains_geometry_and_compensation(ctf):
    signal = signal_of(ctf_header(ctf))
    info = as_heard(signal.info)
    assert info.get_channel_types() == ctf.get_channel_types()
    assert (info.compensation_grade, info["lowpass"], info["dev_head_t"]) == (3, 120, None)
    np.testing.assert_allclose(signal.scale, [ch["cal"] for ch in ctf["chs"]])
    for part in (slice(0, 3), slice(9, 12)):
        ours, theirs = (locations(i, meg=True, ref_meg=False)[:, part] for i in (info, ctf))
        np.testing.assert_allclose(ours, theirs, atol=1e-5)
    ours, theirs = ({c["ctfkind"]: c["data"] for c in i["comps"]}[0x47334252] for i in (info, ctf))
    np.testing.assert_allclose(ours["data"], theirs["data"], rtol=1e-4)


def test_ctf_with_gains_applied_and_decimated_takes_its_head_position_from_a_fif(ctf, recordings):
    signal = signal_of({**ctf_header(ctf, "f4"), "sfreq": 240}, sensors=str(recordings / "ctf275_raw.fif"))
    assert (signal.scale == 1).all()
    assert signal.info["sfreq"] == 240
    np.testing.assert_allclose(as_heard(signal.info)["dev_head_t"]["trans"], ctf["dev_head_t"]["trans"])


def test_ctf_channels_may_be_chosen_but_not_without_their_references(ctf):
    header = ctf_header(ctf)
    chosen = [name for name in header["names"][::-1] if not name.startswith(("MR", "HLC"))]
    signal = signal_of({**header, "names": chosen, "channels": len(chosen)})
    cals = dict(zip(header["names"], (ch["cal"] for ch in ctf["chs"]), strict=True))
    np.testing.assert_allclose(signal.scale, [cals[name] for name in chosen])
    with pytest.raises(Refusal, match="reference channels"):
        signal_of({**header, "names": ["MLC11", "UPPT001"], "channels": 2})
    with pytest.raises(Refusal, match="Leave the unit out"):
        signal_of(header, ["fT"])


EEG = {
    "channels": 3,
    "sfreq": 500,
    "dtype": "i2",
    "names": ["C3", "C4", "Status"],
    "resolutions": [0.1, 0.5, 9],
}


def test_resolutions_take_a_unit_and_leave_the_trigger_channel_alone():
    signal = signal_of(EEG, ["uV"], "biosemi64")
    np.testing.assert_allclose(signal.scale, [1e-7, 5e-7, 1])
    assert signal.info.get_channel_types() == ["eeg", "eeg", "stim"]
    assert np.isfinite(locations(signal.info, eeg=True)[:, :3]).all()


@pytest.mark.parametrize("units", [[], ["uV", "fT"], ["uV", "mV"], ["counts"]], ids=str)
def test_a_unit_is_never_guessed(units):
    with pytest.raises(Refusal, match="--unit"):
        signal_of(EEG, units)


def test_a_fif_tells_the_kinds_of_a_bare_buffer_but_not_their_units(tmp_path):
    header = {"channels": 3, "sfreq": 1000, "dtype": "f4", "names": ["MEG2643", "MEG0111", "STI101"]}
    sensors = str(tmp_path / "sensors-info.fif")
    mne.io.write_info(sensors, with_trigger("neuromag306"))
    with pytest.raises(Refusal, match="no unit for MEG2643"):
        signal_of(header, ["fT"], sensors)
    np.testing.assert_allclose(signal_of(header, ["fT", "fT/cm"], sensors).scale, [1e-13, 1e-15, 1])


TINY = mne.create_info(["A", "B"], 1000, "stim")


@pytest.mark.parametrize(
    ("read", "chunk"),
    [
        (read_ctf, ctf_header(TINY)["chunks"][7]),
        (lambda chunk: read_neuromag({8: chunk}), neuromag_header(TINY)["chunks"][8]),
    ],
    ids=["ctf", "neuromag"],
)
@settings(max_examples=30)
@given(share=st.floats(0, 1), junk=st.binary(max_size=8), keeps_the_rest=st.booleans())
def test_damaged_chunks_raise_nothing_but_malformed(read, chunk, share, junk, keeps_the_rest):
    at = int(share * len(chunk))
    with contextlib.suppress(Malformed):
        read(chunk[:at] + junk + chunk[at + len(junk) :] * keeps_the_rest)
