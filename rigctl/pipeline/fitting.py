"""Fits dipoles to stored averages."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import mne
import numpy as np

from rigctl.acquisition.formats.findings import findings_of
from rigctl.acquisition.sensor_positions import with_sensors
from rigctl.acquisition.vendor_files import open_averages
from rigctl.errors import Refusal
from rigctl.protocol.analysis.methods import Methods, SubjectAnatomy
from rigctl.protocol.protocol import Protocol
from rigctl.protocol.reading.spelling import nearest
from rigctl.storage import names
from rigctl_analysis.forward import LeadFields, SphereForward
from rigctl_analysis.inverse import (
    Dipole,
    DipoleFitter,
    GeneralFitter,
    WhitenedForward,
    baseline_noise,
    samples_in,
)

from .methods.heads import Heads, place_of
from .methods.interface import Progress
from .methods.refilter import apply_filters, stored_noise
from .methods.runner import MethodResults, apply_methods
from .methods.steps import side_of_condition

_OFFSET = 1.5  # standard deviations; slow noise about a true zero stays under 1
_FEWEST_BASELINE_SAMPLES = 10


def load_averages(
    path: Path,
    condition: str | None,
    sensors: str | None,
    baseline: tuple[float, float] | None,
    tell: Callable[[str], None],
    protocol: Protocol | None = None,
) -> list[mne.Evoked]:
    """Those of `condition`, or all, with the positions of `sensors` and without the mean over `baseline`.

    Without a `baseline`, that of `protocol` is taken.
    """
    stored = open_averages(path)
    if not (chosen := [evoked for evoked in stored if condition in (None, evoked.comment)]):
        known = [evoked.comment for evoked in stored]
        raise Refusal(f'{path.name} has no average "{condition}". {nearest(condition or "", known)}')
    notes = [note for evoked in chosen for note in findings_of(evoked.info).notes]
    for evoked in chosen:
        if sensors:
            evoked.info = with_sensors(evoked.info, sensors, notes)
        if not any(np.nan_to_num(channel["loc"][:3]).any() for channel in evoked.info["chs"]):
            raise Refusal(
                f"{path.name} holds no sensor positions that rigctl can use. Give --sensors: for EEG a "
                "montage, such as standard_1020, or an electrode file; for MEG a FIF of the same run."
            )
        if baseline:
            times = evoked.times[_nearest_samples(evoked, baseline, "--baseline: ")]
            evoked.apply_baseline((times[0], times[-1]), verbose="error")
        elif protocol and protocol.analysis and protocol.analysis.baseline:
            notes += _take_baseline(evoked, protocol.analysis.baseline)
        elif _has_offsets(evoked):
            notes.append(
                f'Warning: the channels of "{evoked.comment}" are not at zero before the stimulus, and a fit '
                f"takes such offsets for field. Give --baseline {evoked.times[0] * 1e3:.1f}ms 0ms."
            )
    for note in dict.fromkeys(notes):
        tell(note)
    return chosen


def _take_baseline(evoked: mne.Evoked, baseline: tuple[float, float]) -> list[str]:
    """Takes off as much of a protocol's baseline as the average holds, and says if that is not all."""
    times, period = evoked.times, 1 / evoked.info["sfreq"]
    start, end = max(baseline[0], times[0]), min(baseline[1], times[-1])
    stated = f"the protocol's baseline, {baseline[0] * 1e3:g} to {baseline[1] * 1e3:g} ms"
    if start > end:
        return [f'Warning: "{evoked.comment}" does not hold {stated}, so it is fitted as stored.']
    if evoked.baseline is None or not np.allclose(evoked.baseline, (start, end), rtol=0, atol=period):
        within = times[samples_in(times, (start, end))]
        evoked.apply_baseline((within[0], within[-1]), verbose="error")
    if np.allclose(baseline, (start, end), rtol=0, atol=period):
        return []
    return [f"Of {stated}, the average holds {start * 1e3:.1f} to {end * 1e3:.1f} ms. That part was used."]


def _has_offsets(evoked: mne.Evoked) -> bool:
    """Whether, before the stimulus, the channels of some type lie further from zero than they vary."""
    before = evoked.times < 0
    if before.sum() < _FEWEST_BASELINE_SAMPLES:
        return False
    for picks in mne.channel_indices_by_type(evoked.info, "data", exclude="bads").values():
        quiet = evoked.data[picks][:, before]
        if len(picks) and np.median(np.abs(quiet.mean(axis=1))) > _OFFSET * np.median(quiet.std(axis=1)):
            return True
    return False


def fit_averages(
    path: Path,
    evokeds: list[mne.Evoked],
    window: tuple[float, float],
    moving: bool,
    origin_mm: tuple[float, float, float] | None,
    noise: str | None,
    modality: str | None,
    participant: SubjectAnatomy,
    tell: Callable[[str], None],
) -> Iterator[tuple[str, Dipole, dict[str, Any]]]:
    """Each dipole with its condition and, if `participant` asks for it, its place in the anatomy."""
    heads = Heads(Methods().of(participant), None, origin_mm and [value / 1e3 for value in origin_mm])
    model = heads.head(evokeds[0].info, modality, heads.skull)
    if model.modality == "eeg" and heads.kind == "local-spheres":
        raise Refusal("--head: local spheres are a model for MEG. For EEG, choose sphere or bem.")
    noise = noise or _default_noise(path)
    frames = heads.anatomy(model.info).frames if participant.wants_coordinates else None
    shape = _sphere_words(model) if isinstance(model, SphereForward) else heads.describe(model)
    standard = f"; MNI by way of {frames.basis}" if frames else ""
    tell(f"{len(model.picks)} {model.modality.upper()} channels; noise: {noise}; {shape}{standard}.")
    for evoked in evokeds:
        samples = _nearest_samples(evoked, window)
        fitter = _fitter(model, _read_noise(noise, evoked))
        data, times = evoked.data[:, samples], evoked.times[samples]
        each = moving or len(times) == 1
        for dipole in (
            fitter.fit(data, times, evoked.nave) if each else [fitter.fit_window(data, times, evoked.nave)]
        ):
            yield evoked.comment, dipole, place_of(dipole.position, frames, heads.atlas) if frames else {}


def for_participant(protocol: Protocol, participant: SubjectAnatomy) -> Protocol:
    """The protocol, to be analysed with this person's files. They are opened now, ahead of the slow part."""
    if participant == SubjectAnatomy():
        return protocol
    if not (protocol.analysis and protocol.analysis.wants_methods):
        raise Refusal(
            f"{protocol.file} asks for no source model or scan, which alone use a participant's anatomy. "
            "Add one under [analysis], or use rigctl fit on the average."
        )
    analysis = protocol.analysis.of(participant)
    Heads(analysis, None, None).open_files()
    return protocol.model_copy(update={"analysis": analysis})


def fit_by_protocol(
    path: Path,
    evokeds: list[mne.Evoked],
    protocol: Protocol,
    origin_mm: tuple[float, float, float] | None,
    noise: str | None,
    side: str | None,
    progress: Progress,
) -> MethodResults:
    """The source models, scans and measures that the protocol asks for."""
    if not (protocol.analysis and protocol.analysis.wants_methods):
        raise Refusal(f"{protocol.file} asks for no source model, scan or measure under [analysis].")
    found, origin = MethodResults(), origin_mm and [value / 1e3 for value in origin_mm]
    if not noise and _default_noise(path) != "adhoc":
        file, found.warnings = stored_noise(path.parent, protocol.analysis.refilter)
        noise = str(file)
    sides = {evoked.comment: side or side_of_condition(protocol, evoked.comment) for evoked in evokeds}
    # Averages can share a source model only if they share their noise.
    for batch in [[evoked] for evoked in evokeds] if noise == "baseline" else [evokeds]:
        filtered = batch[0].copy()
        if noise == "baseline":
            apply_filters(filtered, protocol.analysis.refilter)
        covariance = _read_noise(noise or "adhoc", filtered)
        one = apply_methods(protocol.analysis, batch, covariance, sides, origin=origin, progress=progress)
        found.conditions.update(one.conditions)
        found.warnings += one.warnings
        found.of_conditions += one.of_conditions
        found.remarks |= one.remarks
    return found


def _default_noise(average: Path) -> str:
    beside = average.with_name(names.NOISE_COVARIANCE)
    return str(beside) if average.name == names.AVERAGES and beside.exists() else "adhoc"


def _read_noise(noise: str, evoked: mne.Evoked) -> mne.Covariance | None:
    if noise in ("adhoc", "baseline"):
        return baseline_noise(evoked) if noise == "baseline" else None
    try:
        return mne.read_cov(noise, verbose="error")
    except Exception as error:
        raise Refusal(
            f"--noise: give baseline, adhoc or a covariance file. {noise} cannot be read: {error}"
        ) from None


def _fitter(model: LeadFields, noise: mne.Covariance | None) -> DipoleFitter | GeneralFitter:
    if isinstance(model, SphereForward):
        return DipoleFitter(model, noise)
    return GeneralFitter(WhitenedForward([model], noise))


def _sphere_words(model: SphereForward) -> str:
    sphere = model.sphere
    origin = ", ".join(f"{value * 1e3:z.1f}" for value in sphere.origin)
    kind = "approximate sphere" if sphere.approximate else "sphere"
    return f"{kind} at ({origin}) mm in the head frame, {sphere.basis}"


def _nearest_samples(evoked: mne.Evoked, window: tuple[float, float], option: str = "") -> slice:
    """From the sample nearest its start to the one nearest its end."""
    times, slack = evoked.times, 0.5 / evoked.info["sfreq"]
    if not times[0] - slack <= window[0] <= window[1] <= times[-1] + slack:
        raise Refusal(
            f'{option}"{evoked.comment}" runs from {times[0] * 1e3:.1f} to {times[-1] * 1e3:.1f} ms. '
            "Give a time within that, and a window's start before its end."
        )
    first, last = (int(np.abs(times - time).argmin()) for time in window)
    return slice(first, last + 1)
