"""The functions of the public API. docs/python-api.md describes them."""

import warnings
from collections.abc import Sequence
from typing import Literal

import mne
import numpy as np

from .arrays import unit
from .forward.model import SphereForward
from .forward.sphere import head_sphere
from .inverse.cloud import monte_carlo
from .inverse.dipole import as_mne
from .inverse.eigenmaps import eigenmaps
from .inverse.oppelt_scholz import SPACING, oppelt_scholz
from .inverse.sequence import fit_steps
from .inverse.source_fit import SourceFit
from .inverse.sphere_fitter import DipoleFitter
from .inverse.steps import Side, Source, Step, Window
from .inverse.whitened_forward import Average, space_of

Modality = Literal["meg", "eeg", "both"]


def fit_moving_dipole(
    evoked: mne.Evoked,
    noise: mne.Covariance | None,
    *,
    modality: Literal["meg", "eeg"] | None = None,
    origin: Sequence[float] | None = None,
) -> mne.Dipole:
    """A dipole for each sample of `evoked`."""
    fitter = DipoleFitter(SphereForward(evoked.info, head_sphere(evoked.info, origin), modality), noise)
    return as_mne(fitter.fit(evoked.data, evoked.times, evoked.nave), evoked.comment)


def fit_sources(
    evoked: mne.Evoked,
    noise: mne.Covariance | None,
    steps: Sequence[Step],
    *,
    side: Side | None = None,
    modality: Modality | None = None,
    origin: Sequence[float] | None = None,
) -> tuple[list[mne.Dipole], mne.Evoked]:
    """A named dipole for each source waveform, and the residual. `side` is the stimulated one."""
    space = space_of(evoked.info, noise, modality, origin)
    return _with_residual(fit_steps(space, Average.of(evoked), steps, side), evoked, space.picks)


def scan_sources(
    evoked: mne.Evoked,
    noise: mne.Covariance | None,
    window: Window,
    *,
    components: int | None = None,
    modality: Modality | None = None,
    origin: Sequence[float] | None = None,
) -> tuple[list[mne.Dipole], mne.Evoked]:
    """The same for the regional sources that the scan of Oppelt and Scholz finds in `window`."""
    space, average = space_of(evoked.info, noise, modality, origin), Average.of(evoked)
    scan = oppelt_scholz(space, average, eigenmaps(space, average, window, components), SPACING)
    return _with_residual(scan.fit, evoked, space.picks)


def dipole_cloud(
    evoked: mne.Evoked,
    noise: mne.Covariance,
    time: float,
    *,
    refits: int = 500,
    seed: int = 0,
    modality: Modality | None = None,
    origin: Sequence[float] | None = None,
) -> mne.Dipole:
    """The dipole at `time`, refitted in fresh noise again and again."""
    space, scale = space_of(evoked.info, noise, modality, origin), np.sqrt(evoked.nave)
    fit = fit_steps(space, Average.of(evoked), [Step(window=(time, time), fit={"dipole": Source()})])
    dipole = fit.sources["dipole"].dipole
    moment = np.multiply(dipole.orientation, dipole.moment * scale)
    cloud = monte_carlo(space, np.array(dipole.position), moment, refits, seed)
    sizes, times = np.linalg.norm(cloud.moments, axis=1) / scale, np.full(refits, dipole.latency)
    return mne.Dipole(times, cloud.positions, sizes, unit(cloud.moments), 100 * cloud.gof, evoked.comment)


def _with_residual(
    fit: SourceFit, evoked: mne.Evoked, picks: list[int]
) -> tuple[list[mne.Dipole], mne.Evoked]:
    for note in fit.notes:
        warnings.warn(note, RuntimeWarning, stacklevel=3)
    residual = evoked.copy()
    residual.data -= fit.fields.T @ fit.waveforms
    residual.pick(sorted(picks))
    # The model's fields are projected and average-referenced, so the data must be too.
    if "eeg" in residual:
        residual.set_eeg_reference(projection=True, verbose="error")
    return fit.as_mne(), residual.apply_proj(verbose="error")
