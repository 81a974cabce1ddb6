import numpy as np
import pytest

from rigctl_analysis.errors import AnalysisError
from rigctl_analysis.forward.channels import removed_patterns
from rigctl_analysis.inverse.whitened_forward import space_of
from rigctl_analysis.preprocessing.tms import (
    brain_covariance,
    decay_patterns,
    joined,
    muscle_patterns,
    sound,
    ssp_sir,
)
from tests.analysis import known_heads as known
from tests.analysis.simulated import fields

TIMES = np.arange(200) / 1e3


@pytest.fixture(scope="module")
def scene():
    """A slow response on the average reference, the brain's covariance, and that reference."""
    space = space_of(info := known.sensors("biosemi64"), None)
    clean = fields(info, known.SI, (0, 20e-9, 0)) * np.sin(20 * np.pi * TIMES)
    return clean - clean.mean(axis=0), brain_covariance(space), removed_patterns(info, space.picks)


def test_sound_measures_and_mends_a_noisy_channel_whatever_the_reference(scene):
    clean, brain, removed = scene
    levels = np.where(np.arange(64) == 20, 20e-6, 0.2e-6)
    data = clean + levels[:, None] * np.random.default_rng(0).normal(size=clean.shape)
    matrix, noise = sound(data, brain, removed, 0.1)
    assert noise[20] == pytest.approx(20e-6, rel=0.15)
    assert np.median(noise) == pytest.approx(0.2e-6, rel=0.3)
    assert (matrix @ data - clean)[20].std() < 0.2e-6
    other = data - data[20]
    assert sound(other, brain, removed, 0.1)[0] @ other == pytest.approx(matrix @ data, abs=1e-10)


def test_ssp_sir_removes_a_twitch_and_keeps_more_brain_than_projection_alone(scene):
    clean, brain, removed = scene
    pattern = fields(known.sensors("biosemi64"), (0.075, 0.02, 0.06), (0, 1e-6, 0))
    pattern -= removed @ (removed.T @ pattern)
    data = clean + pattern * np.sin(300 * np.pi * TIMES) * np.exp(-TIMES / 0.01)
    muscles = muscle_patterns(data, 1000.0, slice(0, 40), None)
    assert muscles.shape[1] == 1
    matrix = ssp_sir(muscles, brain)
    lost_by_projection = np.linalg.norm(pattern.T @ clean) / np.linalg.norm(pattern)
    assert np.linalg.norm(matrix @ data - clean) < lost_by_projection / 2
    with pytest.raises(AnalysisError, match="too few"):
        muscle_patterns(data, 250.0, slice(0, 40), None)


def test_a_decay_is_removed_and_none_is_found_in_a_response_that_dies_away(scene):
    clean, brain, removed = scene
    rng, course = np.random.default_rng(0), np.exp(-TIMES / 0.04)
    noisy = clean + 0.02e-6 * rng.normal(size=clean.shape)
    charges = np.where(np.arange(64) % 8, 0, 50e-6 * rng.normal(size=64))
    data = noisy + np.outer(charges, course)
    found = decay_patterns(data, brain, removed)
    assert found.shape[1] == 1
    left = ssp_sir(joined(removed, found), brain) @ data - clean
    assert np.linalg.norm(left) < 0.02 * np.linalg.norm(data - clean)
    assert not decay_patterns(noisy, brain, removed).size
    assert not decay_patterns(noisy + 20 * np.outer(clean[:, 25], course), brain, removed).size
