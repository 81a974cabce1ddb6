import mne
import numpy as np

from rigctl_analysis.forward.model import SphereForward
from rigctl_analysis.inverse.field_tomography import tomography
from rigctl_analysis.inverse.fitters import DipoleFitter
from rigctl_analysis.inverse.whitened_forward import Average, space_of
from tests.analysis import known_heads as known

NEAR = 0.01


def tomogram_of(positions, directions, spacing):
    evoked, noise = known.focal_sources(positions, directions, seed=0)
    return tomography(space_of(evoked.info, noise), Average.of(evoked), (0, 0), spacing), evoked, noise


def test_one_source_is_sharper_than_in_mnes_minimum_norm():
    with mne.use_log_level("error"):
        found, evoked, noise = tomogram_of([known.SI], [(0, 1, 0)], 0.012)
        smooth = known.minimum_norm_on(found.positions, evoked, noise)(evoked)
    assert np.linalg.norm(found.peaks(0)[0] - known.SI) < NEAR
    ours, theirs = (known.spread(sizes, found.positions, known.SI) for sizes in (found.moments[:, 0], smooth))
    assert ours < theirs / 2
    assert 15e-9 < found.moments.sum() < 25e-9


def test_two_sources_are_found_where_one_dipole_lands_between_them():
    pair = np.array([[0.036, 0.005, 0.096], [0.06, 0.005, 0.064]])
    with mne.use_log_level("error"):
        found, evoked, noise = tomogram_of(pair, [(0, 1, 0), (-0.6, 0, 0.8)], 0.007)
    assert np.linalg.norm(pair[:, None] - found.peaks(0)[:2], axis=-1).min(axis=1).max() < NEAR
    (dipole,) = DipoleFitter(SphereForward(evoked.info), noise).fit(*Average.of(evoked))
    assert np.linalg.norm(pair - dipole.position, axis=1).min() > NEAR / 2
