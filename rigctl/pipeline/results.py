"""What an analysis has found, so far or in the end."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import mne
import numpy as np
from numpy.typing import NDArray

from rigctl_analysis.averaging import Outcome, Settings
from rigctl_analysis.forward import Sphere
from rigctl_analysis.inverse import QuickFit

if TYPE_CHECKING:
    from .contrasts import ComparisonResults
    from .methods import MethodResults


class Alarm(NamedTuple):
    kind: str
    text: str  # the finding, and what to do about it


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
    is_contrast: bool = False  # it is made of other conditions, and has no trials of its own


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


@dataclass(frozen=True, kw_only=True)
class Results:
    info: mne.Info
    overview: Overview
    conditions: dict[str, Condition]
    covariance: mne.Covariance | None
    outcomes: tuple[Outcome, ...]
    lags: dict[int, float]  # of each trial's trigger behind its marker
    contrasts: dict[str, Condition] = field(default_factory=dict)
    findings: "MethodResults | None" = None
    study: "ComparisonResults | None" = None

    def warnings(self, session: Iterable[str] = ()) -> list[str]:
        reasons: dict[str, list[str]] = {}
        for name, condition in self.conditions.items():
            if condition.check.dipole is None:
                reasons.setdefault(condition.check.no_dipole or "no trial was accepted.", []).append(name)
        return [
            *(alarm.text for alarm in self.overview.alarms),
            *session,
            *self.overview.notes,
            *(text for found in (self.findings, self.study) if found for text in found.warnings),
            *(
                f"No dipole for {', '.join(names)}: {why[0].lower()}{why[1:]}"
                for why, names in reasons.items()
            ),
        ]

    def evokeds(self, *, contrasts: bool = False) -> list[mne.Evoked]:
        picks = evoked_picks(self.info)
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


def evoked_picks(info: mne.Info) -> NDArray[np.intp]:
    """The channels that MNE's own average keeps, or else all but the triggers."""
    picks = mne.pick_types(info, meg=True, ref_meg=True, eeg=True, seeg=True, ecog=True, exclude=())
    return np.asarray(picks if len(picks) else np.flatnonzero(np.array(info.get_channel_types()) != "stim"))
