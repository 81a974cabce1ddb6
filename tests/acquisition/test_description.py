import mne
import numpy as np
import pytest

from rigctl.acquisition.description import describe, read_signal
from rigctl.acquisition.header import Header
from rigctl.acquisition.options import ReadOptions
from rigctl.acquisition.sensor_positions import age_note
from rigctl.errors import Refusal
from tests.support.xdf import BY_MARKER, analysed, markers_at, signal_header, write_xdf


@pytest.mark.parametrize(
    ("kind", "unit", "scale"),
    [
        *(
            ("EEG", unit, 1e-6)
            for unit in ("microvolts", "microvolt", "MicroVolts", "uV", "uv", "µV", "μV", "-6")
        ),
        *(("eeg", unit, 1.0) for unit in ("V", "volts", "0")),
        ("EEG", "mV", 1e-3),
        ("mag", "fT", 1e-15),
        ("MEG", "fT/cm", 1e-13),
    ],
)
def test_units_in_their_usual_spellings(kind, unit, scale):
    assert read_signal(signal_header([("A", kind, unit)]), ReadOptions()).scale[0] == pytest.approx(
        scale, rel=1e-9
    )


@pytest.mark.parametrize("unit", [None, "a.u.", "raw", "?", "none", "MV", "fT"])
def test_an_unknown_unit_needs_a_setting(unit):
    header = signal_header([("Cz", "EEG", unit), ("TRIGGER", "EEG", unit)])
    with pytest.raises(Refusal, match="State its unit"):
        read_signal(header, ReadOptions())
    assert read_signal(header, ReadOptions(unit="uV")).scale.tolist() == pytest.approx([1e-6, 1])


def test_an_implausible_amplitude_is_pointed_out(tmp_path):
    times, values = np.arange(6000) / 1000, np.random.default_rng(0).normal(0, 10, (6000, 1))
    path = write_xdf(tmp_path / "a.xdf", [(signal_header(), times, values, times), markers_at([1, 2, 3, 4])])
    assert any("implausible" in note for note in analysed(path, BY_MARKER).overview.notes)
    assert not any("implausible" in note for note in analysed(path, BY_MARKER, unit="uV").overview.notes)


def test_missing_repeated_and_miscounted_labels_are_reported_and_keep_their_order():
    header = signal_header(
        [("Cz", "EEG", "uV"), ("Cz", "EEG", "uV"), (None, "EEG", "uV"), ("Pz", "EEG", "uV")], count=5
    )
    info, _, notes = read_signal(header, ReadOptions(unit="uV"))
    assert info["ch_names"] == ["Cz-1", "Cz-2", "ch-3", "Pz", "ch-5"]
    assert len(notes) == 2
    assert np.isnan(info["chs"][3]["loc"][:3]).all()


def test_a_montage_name_brings_positions():
    info = read_signal(
        signal_header([("cz", None, "uV"), ("X", None, "uV")]), ReadOptions(sensors="biosemi64")
    ).info
    assert info["chs"][0]["loc"][2] > 0.08


@pytest.mark.parametrize("name", ["vectorview-ave.fif.gz", "sef-ctf151-ave.fif"])
def test_our_description_carries_all_that_a_dipole_needs(recordings, name):
    sent = mne.io.read_info(recordings / name, verbose="error")
    got = read_signal(Header.parse(describe(sent, "MEG", format="float32").xml()), ReadOptions()).info
    assert (got["ch_names"], got["bads"], got.compensation_grade) == (
        sent["ch_names"],
        sent["bads"],
        sent.compensation_grade,
    )
    assert (len(got["projs"]), len(got["dig"]), len(got["comps"])) == (
        len(sent["projs"]),
        len(sent["dig"]),
        len(sent["comps"]),
    )
    np.testing.assert_allclose(got["dev_head_t"]["trans"], sent["dev_head_t"]["trans"])


def test_a_fif_brings_geometry_and_head_position_by_name_and_its_age_is_noted(recordings):
    path = str(recordings / "vectorview-ave.fif.gz")
    known = mne.io.read_info(path, verbose="error")
    labels = [name.replace(" ", "") for name in known["ch_names"][:306]][::-1]
    header = signal_header([(label, None, "0") for label in labels], type="")
    info = read_signal(header, ReadOptions(sensors=path)).info
    assert (info["ch_names"], info["sfreq"]) == (labels, 1000)
    np.testing.assert_array_equal(info["chs"][-1]["loc"], known["chs"][0]["loc"])
    assert info["dev_head_t"] == known["dev_head_t"]
    assert "not today" in age_note(path)
    with pytest.raises(Refusal, match="has the name of a recorded channel"):
        read_signal(signal_header(), ReadOptions(sensors=path))


def test_compensated_ctf_sensors_need_their_references(recordings):
    path = str(recordings / "sef-ctf151-ave.fif")
    known = mne.io.read_info(path, verbose="error")
    labels = [
        known["ch_names"][index] for index in mne.pick_types(known, meg=True, ref_meg=False, exclude=())
    ]
    with pytest.raises(Refusal, match="reference channels"):
        read_signal(signal_header([(label, "mag", "T") for label in labels]), ReadOptions(sensors=path))
