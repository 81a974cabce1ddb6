"""Takes every condition through every method. One that fails costs a warning and nothing else."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import mne

from rigctl.protocol.analysis.methods import Methods
from rigctl_analysis.arrays import Array
from rigctl_analysis.errors import AnalysisError

from .condition import ConditionAnalysis
from .findings import MethodResults
from .heads import Heads
from .steps import SIDES


def apply_methods(
    methods: Methods,
    evokeds: Sequence[mne.Evoked],
    covariance: mne.Covariance | None,
    sides: Mapping[str, str | None],
    *,
    trials: Callable[[str], Iterator[Array]] | None = None,
    halves: Mapping[str, tuple[mne.Evoked, mne.Evoked]] | None = None,
    origin: Sequence[float] | None = None,
    progress: Callable[[str, float], None] = lambda *_: None,
) -> MethodResults:
    """`covariance` is that of a single trial, or None for ad hoc noise. `origin` is in metres."""
    findings, heads = MethodResults(), Heads(methods, covariance, origin)
    troubled: dict[str, list[str]] = {}  # the conditions, by what troubles them
    for index, evoked in enumerate(evokeds):
        name = evoked.comment
        analysis = ConditionAnalysis(
            methods, heads, evoked, SIDES.get(sides.get(name)), trials, (halves or {}).get(name)
        )
        stages = list(analysis.stages())
        for done, (title, stage) in enumerate(stages):
            progress(f"{name}: {title}", (index + done / len(stages)) / len(evokeds))
            try:
                stage()
            except Exception as error:  # MNE has no one error for data that do not suit it
                cause = str(error) if isinstance(error, AnalysisError) else f"It failed with {error!r}."
                analysis.notes.append(f"no {title}. {cause}")
                if not analysis.is_prepared:
                    break
        findings.conditions[name] = analysis.found
        for note in dict.fromkeys(analysis.notes):
            troubled.setdefault(note, []).append(name)
    findings.warnings.extend(f"{', '.join(names)}: {note}" for note, names in troubled.items())
    calibrated = [found.skull.conductivity for found in findings.conditions.values() if found.skull]
    findings.own_head = heads.own_head(calibrated)
    progress("Source analysis", 1.0)
    return findings
