"""Fits dipoles to stored averages."""

from collections.abc import Callable, Iterator
from pathlib import Path

import mne
import numpy as np

from rigctl.errors import Refusal
from rigctl.protocol.files import nearest
from rigctl.protocol.protocol import Protocol
from rigctl_analysis.dipole import Dipole, DipoleFitter, baseline_noise
from rigctl_analysis.forward import HeadModel, head_sphere

from .analysis.completion import Progress
from .analysis.summary import side_of_condition
from .methods import Findings, apply_methods


def fit_averages(
    path: Path,
    window: tuple[float, float],
    moving: bool,
    condition: str | None,
    origin_mm: tuple[float, float, float] | None,
    noise: str | None,
    modality: str | None,
    tell: Callable[[str], None],
) -> Iterator[tuple[str, Dipole]]:
    evokeds = read_averages(path, condition)
    sphere = head_sphere(evokeds[0].info, origin_mm and tuple(value / 1e3 for value in origin_mm))
    model = HeadModel(evokeds[0].info, sphere, modality)
    noise = noise or default_noise(path)
    origin = ", ".join(f"{value * 1e3:z.1f}" for value in sphere.origin)
    tell(
        f"{len(model.ch_names)} {model.modality.upper()} channels; noise: {noise}; "
        f"{'approximate ' * sphere.approximate}sphere at ({origin}) mm in the head frame, {sphere.basis}."
    )
    for evoked in evokeds:
        samples = _samples_in(evoked, window)
        fitter = DipoleFitter(model, read_noise(noise, evoked))
        data, times = evoked.data[:, samples], evoked.times[samples]
        if moving or len(times) == 1:
            yield from ((evoked.comment, dipole) for dipole in fitter.fit(data, times, evoked.nave))
        else:
            yield evoked.comment, fitter.fit_window(data, times, evoked.nave)


def fit_by_protocol(
    path: Path,
    protocol: Protocol,
    condition: str | None,
    origin_mm: tuple[float, float, float] | None,
    noise: str | None,
    side: str | None,
    progress: Progress,
) -> Findings:
    """The source models, scans and measures that the protocol asks for."""
    if not (protocol.analysis and protocol.analysis.wants_methods):
        raise Refusal(f"{protocol.file} asks for no source model, scan or measure under [analysis].")
    found, origin = Findings(), origin_mm and [value / 1e3 for value in origin_mm]
    for evoked in read_averages(path, condition):
        covariance = read_noise(noise or default_noise(path), evoked)
        sides = {evoked.comment: side or side_of_condition(protocol, evoked.comment)}
        one = apply_methods(
            protocol.analysis,
            [evoked],
            covariance,
            sides,
            origin=origin,
            progress=lambda _, share: progress("Source analysis", share),
        )
        found.conditions.update(one.conditions)
        found.warnings.extend(one.warnings)
    return found


def read_averages(path: Path, condition: str | None) -> list[mne.Evoked]:
    try:
        stored = mne.read_evokeds(path, allow_maxshield="yes", verbose="error")
    except Exception as error:
        raise Refusal(f"{path} cannot be read as averages: {error}") from None
    evokeds = [evoked for evoked in stored if evoked.kind == "average"]
    if chosen := [evoked for evoked in evokeds if condition in (None, evoked.comment)]:
        return chosen
    raise Refusal(
        f'{path.name} has no average "{condition}". {nearest(condition or "", [e.comment for e in evokeds])}'
    )


def default_noise(average: Path) -> str:
    beside = average.with_name("noise-cov.fif")
    return str(beside) if average.name == "average-ave.fif" and beside.exists() else "adhoc"


def read_noise(noise: str, evoked: mne.Evoked) -> mne.Covariance | None:
    if noise in ("adhoc", "baseline"):
        return baseline_noise(evoked) if noise == "baseline" else None
    try:
        return mne.read_cov(noise, verbose="error")
    except Exception as error:
        raise Refusal(
            f"--noise: give baseline, adhoc or a covariance file. {noise} cannot be read: {error}"
        ) from None


def _samples_in(evoked: mne.Evoked, window: tuple[float, float]) -> slice:
    """From the sample nearest its start to the one nearest its end."""
    times, slack = evoked.times, 0.5 / evoked.info["sfreq"]
    if not times[0] - slack <= window[0] <= window[1] <= times[-1] + slack:
        raise Refusal(
            f'"{evoked.comment}" runs from {times[0] * 1e3:.1f} to {times[-1] * 1e3:.1f} ms. '
            "Give a time within that, and a window's start before its end."
        )
    first, last = (int(np.abs(times - time).argmin()) for time in window)
    return slice(first, last + 1)
