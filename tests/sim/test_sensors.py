"""The simulator's sensors, by name and from files."""

import mne
import numpy as np
import pytest

from rigctl.errors import Refusal
from rigctl.sim.participant import Participant, load_sensors


def assert_is_seated_around_its_sphere(info):
    participant = Participant(info, seed=0, ideal=True)
    sphere = participant.truth()["sphere"]
    radius, centre, centre_in_device = mne.bem.fit_sphere_to_headshape(info, "extra", units="mm")
    assert sphere["origin_mm"] == pytest.approx(centre, abs=0.01)
    assert sphere["radius_mm"] == pytest.approx(radius, abs=0.01)
    assert info.get_montage().get_positions()["nasion"] is not None
    coils = [info["chs"][index]["loc"][:3] for index in mne.pick_types(info, meg=True, ref_meg=False)]
    if coils:
        assert 5 < np.linalg.norm(np.array(coils) * 1e3 - centre_in_device, axis=1).min() - radius < 35
    samples = participant.read(200)
    assert (samples.shape, samples.dtype) == ((200, info["nchan"]), np.float32)
    assert (samples.std(axis=0, dtype=float) > 0).all()


@pytest.mark.parametrize(
    ("spec", "channels"), [("ctf151", 151), ("biosemi32", 32), ("ctf275+biosemi16", 290)]
)
def test_named_sensors_come_with_a_head(spec, channels):
    info = load_sensors(spec)
    assert (info["nchan"], info["sfreq"]) == (channels, 1000)
    assert_is_seated_around_its_sphere(info)


@pytest.mark.parametrize(
    ("name", "channels", "sfreq"),
    [
        ("neuromag122_raw.fif", 122, 1000),
        ("sef-ctf151-ave.fif", 180, 1250),
        ("sep-eeg256-ave.fif", 256, 2048),
    ],
)
def test_a_file_gives_its_sensors_and_gains_what_it_lacks(recordings, name, channels, sfreq):
    info = load_sensors(str(recordings / name))
    assert (info["nchan"], info["sfreq"], info["bads"], info["projs"]) == (channels, sfreq, [], [])
    assert_is_seated_around_its_sphere(info)


def test_a_measured_head_position_and_compensation_are_kept(recordings):
    path = recordings / "sef-ctf151-ave.fif"
    info = load_sensors(str(path))
    assert info["dev_head_t"] == mne.io.read_info(path)["dev_head_t"]
    assert info.compensation_grade == 3


def test_sensors_survive_a_fif_file_of_any_case(tmp_path):
    meg_eeg = load_sensors("neuromag306+mgh60")
    meg_eeg.save(tmp_path / "sensors-info.fif")
    info = load_sensors(str((tmp_path / "sensors-info.fif").rename(tmp_path / "SENSORS.FIF")))
    assert info.ch_names == meg_eeg.ch_names
    np.testing.assert_allclose(info["dev_head_t"]["trans"], meg_eeg["dev_head_t"]["trans"], atol=1e-6)


@pytest.mark.parametrize("spec", ["", "neuromag", "ctf151+", "ctf151+ctf275", "biosemi64+biosemi32"])
def test_an_unknown_name_is_refused_with_the_known_ones(spec):
    with pytest.raises(Refusal, match=r"names no sensors.*neuromag306.*biosemi64"):
        load_sensors(spec)


def test_an_unusable_file_is_refused_with_the_cause(tmp_path):
    (tmp_path / "text.fif").write_text("not a FIF file")
    mne.create_info(["Cz"], 500, "eeg").save(tmp_path / "bare.fif")
    for name, cause in [
        ("absent", "no such file"),
        ("text", "no sensors can be read"),
        ("bare", "has a position"),
    ]:
        with pytest.raises(Refusal, match=cause):
            load_sensors(str(tmp_path / f"{name}.fif"))
