import numpy as np
import pytest

from rigctl_analysis.errors import AnalysisError
from rigctl_analysis.forward.channels import removed_patterns
from rigctl_analysis.inverse.whitened_forward import space_of
from rigctl_analysis.preprocessing.tms import brain_covariance, sound, ssp_sir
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
    matrix, count = ssp_sir(data, 1000.0, slice(0, 40), brain, None)
    assert count == 1
    lost_by_projection = np.linalg.norm(pattern.T @ clean) / np.linalg.norm(pattern)
    assert np.linalg.norm(matrix @ data - clean) < lost_by_projection / 2
    with pytest.raises(AnalysisError, match="too few"):
        ssp_sir(data, 250.0, slice(0, 40), brain, None)
