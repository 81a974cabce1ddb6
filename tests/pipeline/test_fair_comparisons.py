"""Contrasts between sites, ranks among random places, and the noise after `refilter`."""

import mne
import numpy as np
import pytest
from scipy.signal import butter, lfilter

from rigctl.pipeline.fitting import fit_by_protocol
from rigctl.pipeline.inputs import open_inputs
from rigctl.pipeline.methods.refilter import UNFILTERED_NOISE, stored_noise
from rigctl.pipeline.offline import analyse
from rigctl.pipeline.results import write_results
from rigctl.protocol.protocol import Protocol
from rigctl_analysis.inverse.whitened_forward import space_of
from tests.analysis import counted
from tests.analysis import known_heads as known
from tests.analysis.simulated import bump, correlated_noise

REFILTERED = """
format = 1
stimuli.a.code = 1
[analysis]
epoch = ["-50 ms", "150 ms"]
baseline = ["-50 ms", "0 ms"]
refilter.highpass = { cutoff = "100 Hz", slope = "12 dB/oct", forward = true }
virtual_channel = { window = ["30 ms", "70 ms"], channels = 1, before_refilter = true }
"""


@pytest.fixture(scope="module")
def meg():
    info = known.sensors("neuromag306")
    info = mne.pick_info(info, mne.pick_types(info, meg="mag"))
    return info, correlated_noise(info)[0]


def test_two_fingers_are_each_read_at_their_own_place(meg):
    (found,) = counted.two_fingers(*meg, 375, [None])
    thumb, little, _ = (row["amplitude"] for row in found.components)
    assert (thumb, little) == pytest.approx((16, 12.8), rel=0.01)
    assert 100 * found.interactions[0]["ratio"] == pytest.approx(counted.TRUE_RATIO, abs=0.3)
    own = [(row["pool"], row["source"]) for row in found.pooled_sources if row["pool"] != "any"]
    assert own == [("thumb", "SI"), ("little", "SI")]


def test_sites_that_differ_by_noise_alone_share_their_sources(meg):
    (found,) = counted.two_fingers(*meg, 375, [0], apart=(0, 0, 0))
    assert {row["pool"] for row in found.pooled_sources} == {"any"}
    assert not found.warnings


def test_a_site_with_too_few_trials_to_place_is_named(meg):
    (found,) = counted.two_fingers(*meg, 2, [None])
    assert "do not place SI for thumb" in found.warnings[0]


def test_a_dipole_fitted_to_noise_ranks_as_any_other_place():
    space = space_of(info := known.sensors("biosemi32"), None)
    pairs = np.random.default_rng(0).normal(0, 0.2e-6, (10, 2, info["nchan"], 3))
    fitted, seeded = np.transpose(list(counted.percentiles(space, pairs, np.arange(3) / 1e3, 2)))
    assert (fitted.mean(), seeded.mean()) == pytest.approx((50, 50), abs=27)  # three standard errors


def test_the_noise_is_refiltered_and_kept_for_the_same_filters_alone(tmp_path):
    info = mne.create_info(["C3", "C4", "Cz", "STI101"], 1000.0, ["eeg"] * 3 + ["stim"])
    data = np.random.default_rng(0).normal(size=(4, 32_000)) * [[1e-6], [2e-6], [3e-6], [0]]
    passed = lfilter(*butter(2, 100, "highpass", fs=1000), data[:3] - data[:3].mean(axis=0)).var(axis=1)
    for sample in range(1000, 31_000, 250):
        data[3, sample : sample + 3] = 1
        data[:2, sample : sample + 100] += [[50e-6], [-50e-6]] * bump(np.arange(100), 50, 10)
    mne.io.RawArray(data, info, verbose="error").save(tmp_path / "a_raw.fif")
    protocol = Protocol.parse(REFILTERED, "p.toml")
    results = analyse(open_inputs(tmp_path / "a_raw.fif", protocol).job)
    write_results(results, tmp_path)
    results.findings.write(tmp_path)
    file, warnings = stored_noise(tmp_path, protocol.analysis.refilter)
    assert not warnings
    assert mne.read_cov(file).data.diagonal() / passed == pytest.approx([1] * 3, rel=0.05)
    virtual = results.findings.conditions["a"].outputs["virtual_channel"]
    assert virtual.bands["whole band"].average.max() == pytest.approx(100e-6, rel=0.02)

    other = Protocol.parse(REFILTERED.replace("100 Hz", "90 Hz"), "p.toml")
    path = tmp_path / "average-ave.fif"
    found = fit_by_protocol(path, mne.read_evokeds(path, verbose="error"), other, None, None, None, print)
    assert found.warnings == [UNFILTERED_NOISE]
