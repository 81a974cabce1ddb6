"""The functions of the public API. docs/python-api.md describes them."""

import warnings
from collections.abc import Sequence
from typing import Literal

import mne
import numpy as np

from .arrays import Window, unit
from .forward.model import SphereForward
from .forward.sphere import head_sphere
from .inverse.dipole import as_mne
from .inverse.fitters import DipoleFitter
from .inverse.scans import SCAN_SPACING, eigenmaps, oppelt_scholz
from .inverse.sequence import fit_steps
from .inverse.source_model import Side, Source, SourceFit, Step
from .inverse.uncertainty import monte_carlo
from .inverse.whitened_forward import Average, space_of

_Modality = Literal["meg", "eeg", "both"]


def fit_moving_dipole(
    evoked: mne.Evoked,
    noise: mne.Covariance | None,
    *,
    modality: Literal["meg", "eeg"] | None = None,
    origin: Sequence[float] | None = None,
) -> mne.Dipole:
    """Fit one current dipole to each sample of an average, in a spherical head, with no starting guess.

    Parameters
    ----------
    evoked
        The average, cropped to the samples to fit.
    noise
        The covariance of a single trial; it is divided by `evoked.nave`. None means MNE's ad hoc values.
    modality
        "meg" or "eeg". By default MEG where it can be used, else EEG.
    origin
        The sphere's centre, in metres in the head frame. By default it is fitted to the head's shape.

    Returns
    -------
    An `mne.Dipole` with an entry for each sample, in SI units and the head frame.
    """
    fitter = DipoleFitter(SphereForward(evoked.info, head_sphere(evoked.info, origin), modality), noise)
    return as_mne(fitter.fit(evoked.data, evoked.times, evoked.nave), evoked.comment)


def fit_sources(
    evoked: mne.Evoked,
    noise: mne.Covariance | None,
    steps: Sequence[Step],
    *,
    side: Side | None = None,
    modality: _Modality | None = None,
    origin: Sequence[float] | None = None,
) -> tuple[list[mne.Dipole], mne.Evoked]:
    """Fit a model of several sources to an average, step by step, in a spherical head.

    Parameters
    ----------
    evoked
        The average.
    noise
        The covariance of a single trial; it is divided by `evoked.nave`. None means MNE's ad hoc values.
    steps
        The model. Each `Step` fits its sources to one window, beside those of the earlier steps.
    side
        The stimulated side, "left" or "right". If it is None, the field decides.
    modality
        "meg", "eeg" or "both". By default MEG where it can be used, else EEG.
    origin
        The sphere's centre, in metres in the head frame. By default it is fitted to the head's shape.

    Returns
    -------
    A named `mne.Dipole` for each source waveform, over the whole epoch, in SI units and the head frame; and
    the residual as an `mne.Evoked`. Doubts about the fit come as a `RuntimeWarning`.
    """
    space = space_of(evoked.info, noise, modality, origin)
    return _with_residual(fit_steps(space, Average.of(evoked), steps, side), evoked, space.picks)


def scan_sources(
    evoked: mne.Evoked,
    noise: mne.Covariance | None,
    window: Window,
    *,
    components: int | None = None,
    modality: _Modality | None = None,
    origin: Sequence[float] | None = None,
) -> tuple[list[mne.Dipole], mne.Evoked]:
    """Find the regional sources of a window by the scan of Oppelt and Scholz, in a spherical head.

    Parameters
    ----------
    evoked
        The average.
    noise
        The covariance of a single trial; it is divided by `evoked.nave`. None means MNE's ad hoc values.
    window
        The first and last time to scan, in seconds.
    components
        The number of eigenmaps that count as signal, and so the most sources to find. By default, those
        that stand out from the baseline.
    modality
        "meg", "eeg" or "both". By default MEG where it can be used, else EEG.
    origin
        The sphere's centre, in metres in the head frame. By default it is fitted to the head's shape.

    Returns
    -------
    A named `mne.Dipole` for each axis of each source, over the whole epoch, in SI units and the head frame;
    and the residual as an `mne.Evoked`. Doubts about the fit come as a `RuntimeWarning`.
    """
    space, average = space_of(evoked.info, noise, modality, origin), Average.of(evoked)
    scan = oppelt_scholz(space, average, eigenmaps(space, average, window, components), SCAN_SPACING)
    return _with_residual(scan.fit, evoked, space.picks)


def dipole_cloud(
    evoked: mne.Evoked,
    noise: mne.Covariance,
    time: float,
    *,
    refits: int = 500,
    seed: int = 0,
    modality: _Modality | None = None,
    origin: Sequence[float] | None = None,
) -> mne.Dipole:
    """Fit one dipole in a spherical head, and show how sure it is by Monte-Carlo refits in fresh noise.

    Parameters
    ----------
    evoked
        The average.
    noise
        The measured covariance of a single trial; it is divided by `evoked.nave`.
    time
        In seconds. The nearest sample is fitted.
    refits
        How many, at least 20.
    seed
        Of the noise. The same seed gives the same cloud.
    modality
        "meg", "eeg" or "both". By default MEG where it can be used, else EEG.
    origin
        The sphere's centre, in metres in the head frame. By default it is fitted to the head's shape.

    Returns
    -------
    An `mne.Dipole` with an entry for each refit, in SI units and the head frame.
    """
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
