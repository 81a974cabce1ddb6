"""One rule gives every confidence region, and the region holds the truth as often as it says."""

from functools import cache

import mne
import numpy as np
import pytest
from scipy import signal

from rigctl_analysis.anatomy import Anatomy
from rigctl_analysis.forward import BemHead, SphereForward
from rigctl_analysis.inverse import (
    CHI2_95_3D,
    Average,
    DipoleFitter,
    GeneralFitter,
    Source,
    Step,
    WhitenedForward,
    fit_steps,
)
from tests.analysis import known_heads as known
from tests.analysis.simulated import FORWARDS, bump, correlated_noise, fields, tangential

TIMES, NAVE = np.arange(-50, 101) / 1e3, 200
WINDOW = slice(70, 111)  # 20 to 60 ms


@cache
def lab(sensors):
    info = known.sensors(sensors)
    noise, colouring = correlated_noise(info)
    field = 20e-9 * fields(info, known.SI, tangential(info, known.SI, FORWARDS)) * bump(TIMES, 0.04, 0.008)
    return DipoleFitter(SphereForward(info), noise), colouring, field


def average(sensors, seed, sensor_band=70, brain_band=10):
    """The sensors' noise and the brain's are each low-passed, at these frequencies or not at all."""
    _, colouring, field = lab(sensors)
    series = np.random.default_rng(seed).standard_normal((colouring.shape[1], len(TIMES) + 150))
    for rows, band in ((series[: len(field)], sensor_band), (series[len(field) :], brain_band)):
        if band:
            sos = signal.butter(2, band, fs=1000, output="sos")
            rows[:] = signal.sosfilt(sos, rows) / np.linalg.norm(
                signal.sosfilt(sos, signal.unit_impulse(500))
            )
    return field + colouring @ series[:, 150:] / np.sqrt(NAVE)


def in_window(fitter, data):
    return fitter.fit_window(data[:, WINDOW], TIMES[WINDOW], NAVE)


def assert_same(ours, theirs):
    assert ours.position == pytest.approx(theirs.position, abs=1e-4)
    assert ours.confidence_volume == pytest.approx(theirs.confidence_volume, rel=0.02)


@pytest.mark.parametrize("sensors", ["ctf151", "biosemi64"])
def test_both_fitters_agree_on_the_same_sphere(sensors):
    compiled, data = lab(sensors)[0], average(sensors, 0)
    general = GeneralFitter(WhitenedForward([compiled.model], compiled.noise))
    assert_same(in_window(general, data), in_window(compiled, data))
    peak = data[:, 88:93], TIMES[88:93], NAVE
    for ours, theirs in zip(general.fit(*peak), compiled.fit(*peak), strict=True):
        assert_same(ours, theirs)


@pytest.mark.parametrize("sensors", ["ctf151", "biosemi64"])
def test_a_model_of_one_step_agrees_with_the_quick_dipole(sensors):
    quick, data = lab(sensors)[0], average(sensors, 1)
    space, step = WhitenedForward([quick.model], quick.noise), Step(window=(0.02, 0.06), fit={"SI": Source()})
    model = fit_steps(space, Average(data, TIMES, NAVE), [step])
    assert_same(model.sources["SI"].dipole, in_window(quick, data))


def test_a_bem_agrees_to_within_the_difference_of_the_heads(tmp_path):
    sphere, data = lab("ctf151")[0], average("ctf151", 2)
    with mne.use_log_level("error"):
        layers = Anatomy(sphere.model.info, *known.bem_files(sphere.model.info, tmp_path, 1, level=3)).layers
    bem = GeneralFitter(WhitenedForward([BemHead(sphere.model, layers)], sphere.noise))
    assert 0.5 < in_window(bem, data).confidence_volume / in_window(sphere, data).confidence_volume < 2


@pytest.mark.parametrize(
    "bands", [(None, None), (70, 70), (None, 10)], ids=["white", "filtered", "slow brain"]
)
def test_the_region_holds_the_truth_19_times_in_20(bands):
    dipoles = [in_window(lab("ctf151")[0], average("ctf151", seed, *bands)) for seed in range(100, 300)]
    errors = [(dipole.position - known.SI, dipole.covariance) for dipole in dipoles]
    assert (
        0.90 <= np.mean([e @ np.linalg.solve(covariance, e) < CHI2_95_3D for e, covariance in errors]) <= 0.99
    )
