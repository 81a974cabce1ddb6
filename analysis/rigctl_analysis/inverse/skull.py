"""The skull's conductivity, from a response seen by MEG and EEG at once (the Aalto thesis, 3.3).

MEG, which the skull does not disturb, places the sources. The conductivity is the one with which they
best explain the EEG.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from ..arrays import Array, Window
from ..errors import AnalysisError
from .source_model import SourceFit
from .whitened_forward import Average, WhitenedForward
from .windows import samples_in

# A lead field is so smooth in the logarithm of the conductivity that a few heads give the whole curve.
SOLVED = np.geomspace(0.001, 0.04, 6)
CONDUCTIVITIES = np.geomspace(SOLVED[0], SOLVED[-1], 371)
_CHI2_95_1D = 3.84
_WIDEST_INTERVAL = 1.2  # the widest ratio between the ends of a maximum's 95 % interval
LEAST_GOF = 0.5


@dataclass(frozen=True, kw_only=True, eq=False)
class Calibration:
    conductivity: float
    interval: tuple[float, float]  # 95 %, for the noise of the EEG alone
    gof: float
    curve: str  # the one that decided
    curves: dict[str, Array]  # goodness of fit at `CONDUCTIVITIES`, by what was taken from MEG


def calibrate_skull(
    meg: WhitenedForward,
    model: SourceFit,
    eeg_with: Callable[[float], WhitenedForward],
    potentials: Average,
    window: Window,
) -> Calibration:
    """`model` was fitted in `meg`. `eeg_with` gives the EEG's space for a skull conductivity."""
    placed = [source.placed for source in model.sources.values()]
    positions = np.array([source.position for source in placed for _ in source.axes])
    axes = np.concatenate([source.axes for source in placed])
    spaces = [eeg_with(float(conductivity)) for conductivity in SOLVED]
    if not spaces[0].allows(positions).all():
        raise AnalysisError("A source of the MEG lies outside the EEG's brain. Check the source model.")
    leads = CubicSpline(np.log(SOLVED), [space.leads(positions) for space in spaces])(np.log(CONDUCTIVITIES))

    # Only the part of the EEG that follows the MEG's waveforms can tell anything.
    within = samples_in(potentials.times, window)
    waveforms = [np.interp(potentials.times[within], model.times, each) for each in model.waveforms]
    courses, sizes = np.linalg.qr(np.transpose(waveforms))
    measured = (courses.T @ spaces[0].whiten(potentials.data[:, within])).ravel()
    design = np.einsum("tw,cwxr->cwxtr", sizes, leads).reshape(*leads.shape[:3], -1)

    residuals = measured - np.einsum("wx,cwxm->cm", axes, design)
    meg_leads = meg.leads(positions)
    silent = np.linalg.eigh(meg_leads @ meg_leads.mT)[1][..., 0]
    misfits = {
        "position": _misfit(residuals, design.reshape(len(design), -1, len(measured))),
        "position and size": _misfit(residuals, np.einsum("wx,cwxm->cwm", silent, design)),
        "whole dipole": np.vecdot(residuals, residuals),
    }
    power = measured @ measured
    curves = {name: 1 - misfit / power for name, misfit in misfits.items()}
    # Filtered noise does not average out from sample to sample. What no moment explains shows its size.
    variance = misfits["position"].min() / max(len(measured) - axes.size - 1, 1)
    name, interval = _deciding(curves, _CHI2_95_1D * variance / power)
    return Calibration(
        conductivity=float(CONDUCTIVITIES[curves[name].argmax()]),
        interval=interval,
        gof=float(curves[name].max()),
        curve=name,
        curves=curves,
    )


def _misfit(residuals: Array, free: Array) -> Array:
    """The power that is left at each conductivity once the fields `free` have taken what they can."""
    left = residuals - (residuals[:, None] @ np.linalg.pinv(free) @ free)[:, 0]
    return np.asarray(np.vecdot(left, left))


def _deciding(curves: dict[str, Array], slack: float) -> tuple[str, tuple[float, float]]:
    """The first curve with a clear maximum; failing that, the one with the sharpest."""
    intervals = {}
    for name, curve in curves.items():
        near = np.flatnonzero(curve >= curve.max() - slack)
        if curve.max() > LEAST_GOF and near[0] > 0 and near[-1] < len(curve) - 1:
            intervals[name] = (float(CONDUCTIVITIES[near[0]]), float(CONDUCTIVITIES[near[-1]]))
    if not intervals:
        raise AnalysisError(
            f"No conductivity from {SOLVED[0] * 1e3:g} to {SOLVED[-1] * 1e3:g} mS/m lets the MEG's sources "
            "explain the EEG better than its neighbours do. Choose a window with a strong response."
        )
    widths = {name: max(high / low, _WIDEST_INTERVAL) for name, (low, high) in intervals.items()}
    name = min(widths, key=widths.__getitem__)
    return name, intervals[name]
