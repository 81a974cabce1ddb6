"""Takes every condition through the methods that a protocol asks for, and writes what they find."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np

from rigctl.acquisition.description import is_simulated
from rigctl.protocol.analysis.methods import Methods, SubjectAnatomy
from rigctl.storage import names
from rigctl.storage.writing import write_rows, write_table
from rigctl_analysis.arrays import Array
from rigctl_analysis.inverse import Side, SourceFit, as_mne, fit_steps

from ..figures.channels import MOMENT
from .heads import Heads, write_head
from .interface import ConditionData, ConditionResults, Figures, Progress, cause_of
from .steps import STIMULATED_SIDES, is_sided, pool_of, steps_of


class MethodEntry(NamedTuple):
    key: str  # under [analysis], and the name of its module
    title: str  # of what is missing if it fails
    prepares: bool = False  # it changes the data, for comparisons too, so its failure spoils what follows


# In the order in which they run. A module is imported only when it is due, so a session starts
# without matplotlib and the anatomy. A method that builds on one that failed does nothing: the
# first warning tells why.
METHODS = (
    MethodEntry("tms", "cleaned average", prepares=True),
    MethodEntry("refilter", "refiltered average", prepares=True),
    MethodEntry("noisy_channels", "search for noisy channels", prepares=True),
    MethodEntry("skull", "skull conductivity"),
    MethodEntry("from_meg", "source model"),
    MethodEntry("sources", "source model"),
    MethodEntry("uncertainty", "uncertainty"),
    MethodEntry("scan", "scan"),
    MethodEntry("tomography", "tomography"),
    MethodEntry("anatomy", "standard coordinates"),
    MethodEntry("virtual_channel", "virtual channel"),
    MethodEntry("peaks", "peaks"),
)


@dataclass
class MethodResults:
    """What the methods found in all conditions."""

    conditions: dict[str, ConditionResults] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    of_conditions: list[str] = field(default_factory=list)  # those warnings that are remarks on single fits
    remarks: dict[str, list[str]] = field(default_factory=dict)  # the same, by condition
    own_head: SubjectAnatomy | None = None  # where the protocol alone does not describe the head
    covariances: dict[str, mne.Covariance] = field(default_factory=dict)  # by file, for later analyses

    @property
    def simulated(self) -> bool:
        return any(is_simulated(found.info) for found in self.conditions.values())

    def as_json(self, condition: str) -> dict[str, Any]:
        content: dict[str, Any] = {"sources": []}
        if found := self.conditions.get(condition):
            for output in found.outputs.values():
                output.add_json(content)
            if found.peaks:
                content["peaks"] = [peak.as_row() for peak in found.peaks]
            if found.head_model:
                content["head_model"] = found.head_model
        return content

    def figures(self, condition: str) -> Figures:
        if found := self.conditions.get(condition):
            for output in found.outputs.values():
                yield from output.figures(found)

    def write(self, folder: Path) -> None:
        def path(stem: str, name: str) -> Path:
            (folder / names.SOURCES).mkdir(exist_ok=True)
            return folder / names.SOURCES / f"{stem}-{name}"

        for stem, found in zip(_stems(self.conditions), self.conditions.values(), strict=True):
            _write_condition(found, partial(path, stem))
        conditions = self.conditions.items()
        if rows := [{"condition": name} | p.as_row() for name, found in conditions for p in found.peaks]:
            (folder / names.SOURCES).mkdir(exist_ok=True)
            write_table(folder / names.PEAKS, rows)
        for name, covariance in self.covariances.items():
            (folder / names.SOURCES).mkdir(exist_ok=True)
            covariance.save(folder / name, overwrite=True, verbose="error")
        if self.own_head:
            write_head(folder, self.own_head)


def apply_methods(
    methods: Methods,
    evokeds: Sequence[mne.Evoked],
    covariance: mne.Covariance | None,
    sides: Mapping[str, str | None],
    *,
    trials: Callable[[str], Iterator[Array]] | None = None,
    halves: Mapping[str, tuple[mne.Evoked, mne.Evoked]] | None = None,
    origin: Sequence[float] | None = None,
    progress: Progress = lambda *_: None,
) -> MethodResults:
    """A method that fails costs a warning and nothing else.

    `covariance` is that of a single trial, or None for ad hoc noise. `origin` is in metres.
    """
    findings, heads = (
        MethodResults(),
        Heads(methods, covariance, origin, evokeds[0].info if evokeds else None),
    )
    due = [method for method in METHODS if getattr(methods, method.key)]
    if methods.virtual_channel and methods.virtual_channel.before_refilter:
        due.sort(key=lambda method: method.key not in ("tms", "virtual_channel"))
    troubled: dict[str, list[str]] = {}  # the conditions, by what troubles them
    pooled_model = cache(partial(_pooled_model, heads, evokeds, sides))
    for index, evoked in enumerate(evokeds):
        name = evoked.comment
        related, side = (halves or {}).get(name, ()), STIMULATED_SIDES.get(sides.get(name))
        own_trials = partial(trials, name) if trials else None
        data = ConditionData(heads, evoked, related, side, own_trials, partial(pooled_model, side))
        for done, method in enumerate(due):
            progress("Source analysis", (index + done / len(due)) / len(evokeds))
            try:
                _run(method, data)
            except Exception as error:  # MNE has no one error for data that do not suit it
                data.notes.append(f"no {method.title}. {cause_of(error)}")
                if method.prepares:
                    break
        findings.conditions[name] = data.found
        findings.remarks[name] = list(dict.fromkeys(data.notes))
        for note in findings.remarks[name]:
            troubled.setdefault(note, []).append(name)
    findings.of_conditions = [f"{', '.join(which)}: {note}" for note, which in troubled.items()]
    findings.warnings += findings.of_conditions
    findings.own_head = heads.own_head()
    progress("Source analysis", 1.0)
    return findings


def _pooled_model(
    heads: Heads, evokeds: Sequence[mne.Evoked], sides: Mapping[str, str | None], side: Side | None
) -> SourceFit | None:
    assert heads.methods.sources
    steps = steps_of(heads.methods.sources)
    members = [each for each in evokeds if pool_of(steps, sides.get(each.comment)) == pool_of(steps, side)]
    if len(members) < 2 or (is_sided(steps) and not side):  # unknown sides may differ
        return None
    data = ConditionData(heads, mne.combine_evoked(members, "nave"))
    prepare_data(data)
    return fit_steps(data.forward, data.average, steps, side)


def prepare_data(data: ConditionData) -> None:
    """Runs only the methods that change the data, and raises if one fails."""
    for method in METHODS:
        if method.prepares and getattr(data.methods, method.key):
            _run(method, data)


def _run(method: MethodEntry, data: ConditionData) -> None:
    module = import_module(f".{method.key}", __package__)
    if output := module.run(getattr(data.methods, method.key), data):
        data.found.outputs[method.key] = output
        if not method.prepares:
            data.found.head_model = data.head_model


def _write_condition(found: ConditionResults, path: Callable[[str], Path]) -> None:
    columns = {}
    for name, fit in found.fits.items():
        dipoles = as_mne([source.dipole for source in fit.sources.values()], " ".join(fit.sources))
        dipoles.save(path(f"{name}.dip"), overwrite=True, verbose="error")
        for label, waveform in fit.named_waveforms().items():
            columns[f"{label}_{MOMENT.name}"] = waveform * MOMENT.scale
    for output in found.outputs.values():
        columns.update(output.columns())
        output.write(path)
    if columns:
        values = np.column_stack([found.times * 1e3, *columns.values()])
        write_rows(path("waveforms.tsv"), ["time_ms", *columns], values.tolist())


def _stems(conditions: Iterable[str]) -> list[str]:
    """Safe on every system, and distinct even where letter case is not."""
    stems: dict[str, str] = {}
    for name in conditions:
        stem = plain = re.sub(r"[^\w+-]+", "_", name).strip("_-")[:60] or "condition"
        number = 1
        while stem.casefold() in stems:
            stem = f"{plain}_{(number := number + 1)}"
        stems[stem.casefold()] = stem
    return list(stems.values())
