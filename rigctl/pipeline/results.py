"""What an analysis has found, so far or in the end, and how that is stored."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import mne
import numpy as np
from numpy.typing import NDArray

from rigctl.acquisition.description import is_simulated
from rigctl.protocol.protocol import Protocol
from rigctl.protocol.reading.document import FORMAT
from rigctl.storage import names
from rigctl.storage.alarms import Alarm, AlarmLog, AlarmRecord
from rigctl.storage.folder import SessionFolder
from rigctl.storage.writing import Rows, write_json, write_rows, write_table
from rigctl_analysis.averaging import Outcome, Settings
from rigctl_analysis.forward import Sphere
from rigctl_analysis.inverse import QuickFit

from .components import Measure
from .head import HeadMovement
from .methods.runner import MethodResults
from .verdict import Reason, Verdict, reasons_of_ending

if TYPE_CHECKING:
    from .methods.comparisons import ComparisonResults


# No analysis writes into a folder that has one of these. A method can write only into `names.SOURCES`.
RESULT_PATTERNS = (
    names.AVERAGES,
    names.CONTRAST_AVERAGES,
    names.TIME_BIN_AVERAGES,
    names.NOISE_COVARIANCE,
    names.HEAD_PATH,
    names.RESULTS,
    names.REPORT,
    f"{names.SOURCES}/[!.]*",
    *names.COMPARISONS.values(),
    *names.PARADIGMS.values(),
    names.TIME_FREQUENCY,
)


@dataclass(frozen=True, kw_only=True)
class Condition:
    name: str
    presented: int = 0
    accepted: int = 0
    average: NDArray[np.float64] | None = None  # (channel, time)
    halves: NDArray[np.float64] | None = None  # the odd and the even trials at `best_channel`
    best_channel: str | None = None
    check: QuickFit = field(default_factory=QuickFit)
    sources: dict[str, NDArray[Any]] = field(default_factory=dict)  # waveforms of the source model, in Am
    components: tuple[Measure, ...] = ()
    is_contrast: bool = False  # it is made of other conditions, and has no trials of its own
    is_further: bool = False  # its trials also count in the conditions of their stimuli


@dataclass(frozen=True, kw_only=True)
class Overview:
    """All that is not of one condition."""

    settings: Settings
    times: NDArray[np.float64]
    bad_channels: tuple[str, ...]
    sphere: Sphere | None
    rejections: Counter[tuple[str, str, str | None]]  # by condition, reason and channel
    alarms: tuple[Alarm, ...]
    notes: tuple[str, ...]
    samples: int
    dipole_modality: str | None = None
    head: HeadMovement | None = None
    goals: dict[str, float | None] = field(default_factory=dict)  # by block, the seconds until it is reached
    reasons: tuple[Reason, ...] = ()
    tables: dict[str, Rows] = field(default_factory=dict)  # of the paradigms that running sums can give


class RhythmMap(NamedTuple):
    """The two maps are (frequency, time)."""

    condition: str
    channel: str
    frequencies: NDArray[Any]
    times: NDArray[Any]
    change: NDArray[Any]
    locking: NDArray[Any]


@dataclass(kw_only=True)
class ParadigmResults:
    """docs/paradigms.md describes the tables."""

    tables: dict[str, Rows] = field(default_factory=dict)
    maps: list[RhythmMap] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def write(self, folder: Path) -> None:
        for key, rows in self.tables.items():
            write_table(folder / names.PARADIGMS[key], rows)
        points = [
            (
                *own[:2],
                float(own.frequencies[f]),
                1e3 * float(own.times[t]),
                100 * float(change),
                float(own.locking[f, t]),
            )
            for own in self.maps
            for (f, t), change in np.ndenumerate(own.change)
        ]
        if points:
            columns = ["condition", "channel", "frequency_hz", "time_ms", "change_percent", "phase_locking"]
            write_rows(folder / names.TIME_FREQUENCY, columns, points)


@dataclass(frozen=True, kw_only=True)
class Results:
    protocol: Protocol
    info: mne.Info
    overview: Overview
    conditions: dict[str, Condition]
    covariance: mne.Covariance | None
    outcomes: tuple[Outcome, ...]
    lags: dict[int, float]  # of each trial's trigger behind its marker
    contrasts: dict[str, Condition] = field(default_factory=dict)
    findings: MethodResults | None = None
    comparisons: "ComparisonResults | None" = None
    paradigms: ParadigmResults = field(default_factory=ParadigmResults)
    session_warnings: tuple[str, ...] = ()
    spare_limits: tuple[str, ...] = ()
    cleaning: tuple[str, ...] = ()  # what was done to the recording, stage by stage
    head_path: NDArray[Any] | None = None  # the rows of head.pos
    coils: tuple[float, ...] = ()  # the frequencies that were taken out
    moved: dict[str, float] = field(
        default_factory=dict
    )  # how far, for each average that was brought to the mean position

    @property
    def verdict(self) -> Verdict:
        return Verdict.of(self.overview.reasons)

    def with_session(
        self, alarms: Iterable[AlarmRecord], warnings: Iterable[str], folder: SessionFolder | None = None
    ) -> "Results":
        """With what was raised and noted while the recording was made, and how that ended."""
        overview = replace(
            self.overview,
            alarms=AlarmLog(alarms).with_final_analysis(self.overview.alarms),
            reasons=(*self.overview.reasons, *(reasons_of_ending(folder.manifest) if folder else ())),
        )
        return replace(self, overview=overview, session_warnings=tuple(warnings))

    def warnings(self) -> list[str]:
        return [*self.of_the_recording(), *self.remarks()]

    def of_the_recording(self) -> list[str]:
        return [*(alarm.text for alarm in self.overview.alarms), *self.session_warnings, *self.overview.notes]

    def remarks(self) -> list[str]:
        """On settings, cleaning and single fits. They say nothing against the session."""
        reasons: dict[str, list[str]] = {}
        for name, condition in self.conditions.items():
            if condition.check.dipole is None and self.overview.settings.dipole:
                reasons.setdefault(condition.check.no_dipole or "no trial was accepted.", []).append(name)
        return [
            *self.spare_limits,
            *self.cleaning,
            *(
                text
                for found in (self.findings, self.comparisons, self.paradigms)
                if found
                for text in found.warnings
            ),
            *(
                f"No dipole for {', '.join(names)}: {why[0].lower()}{why[1:]}"
                for why, names in reasons.items()
            ),
        ]

    def evokeds(self, *, contrasts: bool = False) -> list[mne.Evoked]:
        picks = evoked_picks(self.info, self.overview.settings)
        info = mne.pick_info(self.info, picks, verbose="error")
        times, baseline = self.overview.times, self.overview.settings.baseline
        evokeds = [
            mne.EvokedArray(c.average[picks], info, times[0], comment=name, nave=c.accepted, verbose="error")
            for name, c in (self.contrasts if contrasts else self.conditions).items()
            if c.average is not None
        ]
        for evoked in evokeds if baseline else ():
            evoked.baseline = tuple(np.clip(baseline or (), times[0], times[-1]).tolist())
        return evokeds


def evoked_picks(info: mne.Info, settings: Settings) -> NDArray[np.intp]:
    """Those that MNE's own average keeps, and those asked for; or else all but the triggers."""
    picks = mne.pick_types(info, meg=True, ref_meg=True, eeg=True, seeg=True, ecog=True, exclude=())
    if not len(picks):
        return np.flatnonzero(np.array(info.get_channel_types()) != "stim")
    asked_for = np.isin(info["ch_names"], [*settings.derivations, *settings.measured])
    return np.asarray(np.union1d(picks, np.flatnonzero(asked_for)))


def write_results(results: Results, folder: Path) -> None:
    evokeds = results.evokeds()
    if evokeds:
        mne.write_evokeds(folder / names.AVERAGES, evokeds, overwrite=True, verbose="error")
    if results.covariance:
        results.covariance.save(folder / names.NOISE_COVARIANCE, overwrite=True, verbose="error")
    if contrasts := results.evokeds(contrasts=True):
        mne.write_evokeds(folder / names.CONTRAST_AVERAGES, contrasts, overwrite=True, verbose="error")
    if results.comparisons:
        results.comparisons.write(folder)
    results.paradigms.write(folder)
    if results.head_path is not None:
        mne.chpi.write_head_pos(folder / names.HEAD_PATH, results.head_path)
    sphere, head = results.overview.sphere, results.overview.head
    content = {
        "verdict": results.verdict.as_json(),
        "conditions": {name: _condition(results, name) for name in results.conditions},
        "bad_channels": list(results.overview.bad_channels),
        **_referencing(results),
        "sphere": sphere and {
            "origin_mm": [round(value * 1e3, 2) for value in sphere.origin],
            "radius_mm": round(sphere.radius * 1e3, 2),
            "basis": sphere.basis,
            "approximate": sphere.approximate,
        },
        **({"head_movement": head.as_json()} if head else {}),
        **(results.comparisons.as_json() if results.comparisons else {}),
        **results.paradigms.tables,
        "alarms": sorted({alarm.kind for alarm in results.overview.alarms}),
        "warnings": results.warnings(),
    }  # fmt: skip
    write_findings(results.findings, folder, is_simulated(results.info), content)


def _referencing(results: Results) -> dict[str, Any]:
    settings = results.overview.settings
    derivations = {name: pair for name, pair in settings.derivations.items() if name in results.info.ch_names}
    has_eeg = "eeg" in results.info.get_channel_types()
    found = {"reference": settings.reference if has_eeg else None, "derivations": derivations}
    return {key: value for key, value in found.items() if value}


def write_findings(
    findings: MethodResults | None, folder: Path, simulated: bool, content: Mapping[str, Any]
) -> None:
    """Writes the methods' files, and results.json: `content`, with their findings under its conditions."""
    if findings:
        findings.write(folder)
        conditions = {name: own | findings.as_json(name) for name, own in content["conditions"].items()}
        content = {**content, "conditions": conditions}
    write_json(folder / names.RESULTS, {"format": FORMAT, "simulated": simulated, **content})


def _condition(results: Results, name: str) -> dict[str, Any]:
    condition = results.conditions[name]
    rejected: Counter[str] = Counter()
    for (owner, reason, _), count in results.overview.rejections.items():
        rejected[reason] += count if owner == name else 0
    components: dict[str, dict[str, Any]] = {}
    for measure in condition.components:
        values = {key: getattr(measure, key) for key in ("amplitude", "latency_ms", "standard_error", "unit")}
        components.setdefault(measure.component, {})[measure.waveform] = values
    return {
        "presented": condition.presented,
        "accepted": condition.accepted,
        **({} if condition.is_further else {"rejected": dict(+rejected)}),
        "snr": condition.check.snr and round(condition.check.snr, 3),
        "dipole": condition.check.dipole and condition.check.dipole.as_json(),
        "dipole_above_noise": bool(condition.check.is_clear),
        **(
            {"further": True}
            if condition.is_further
            else {"response_found": bool(condition.check.has_response)}
        ),
        **({"components": components} if components else {}),
        **({"moved_mm": round(results.moved[name] * 1e3, 2)} if name in results.moved else {}),
    }
