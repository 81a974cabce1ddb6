import mne
import numpy as np
import pytest

from rigctl_analysis.errors import AnalysisError
from rigctl_analysis.forward.model import SphereForward
from rigctl_analysis.inverse.sequence import fit_steps
from rigctl_analysis.inverse.skull import calibrate_skull
from rigctl_analysis.inverse.source_model import Source, Step
from rigctl_analysis.inverse.whitened_forward import Average, WhitenedForward
from tests.analysis import known_heads as known

WINDOW = (0, 0.019)


def calibrated(skull, eeg_gain=1.0):
    """A dipole with a radial part, in MNE's four shells."""
    info, sphere = (head := SphereForward(known.sensors("ctf151+biosemi32"))).info, head.sphere
    with mne.use_log_level("error"):
        shells = mne.make_sphere_model(sphere.origin, sphere.radius, sigmas=(0.33, 1, skull, 0.33))
        field = known.bem_gain(info, known.SI[None], shells, None)[0] @ (5e-9, 30e-9, 5e-9)
        noise = mne.make_ad_hoc_cov(info)
    field[-32:] *= eeg_gain
    data = np.outer(field, np.hanning(20))
    data += np.sqrt(noise.data / 4)[:, None] * np.random.default_rng(0).normal(size=data.shape)
    average, meg = Average(data, np.arange(20) / 1e3, 4), WhitenedForward([head], noise)
    model = fit_steps(meg, average, [Step(window=WINDOW, fit={"SI": Source()})])
    return calibrate_skull(
        meg, model, lambda s: WhitenedForward([SphereForward(info, sphere, "eeg", s)], noise), average, WINDOW
    )


@pytest.mark.parametrize("skull", [0.003, 0.015])
def test_the_skull_is_recovered(skull):
    assert calibrated(skull).conductivity == pytest.approx(skull, rel=0.2)


def test_an_eeg_without_the_response_is_refused():
    with pytest.raises(AnalysisError, match="No conductivity"):
        calibrated(0.003, eeg_gain=0)
