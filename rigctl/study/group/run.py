"""Takes every member through the analysis, and writes the group's folder."""

import shutil
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import TypeVar

import mne

from rigctl.acquisition.description import SIMULATED
from rigctl.errors import Refusal
from rigctl.pipeline.methods.comparisons import ComparisonResults, GroupSeeds
from rigctl.pipeline.methods.peaks import GFP
from rigctl.protocol.reading.document import FORMAT
from rigctl.storage.writing import write_json
from rigctl_analysis.inverse import SeedSource, mean_seed

from ..parallel import Trouble, Workers
from .clusters import group_clusters
from .findings import GroupFindings, combine, sensor_averages
from .members import Member
from .participant import DRAFT, Analysed, analyse_member, measure_member

T = TypeVar("T")
_MANIFEST = "group.json"


def run_group(
    members: Sequence[Member],
    out: Path,
    workers: Workers,
    left_out: Mapping[str, str] | None = None,
    tell: Callable[[str], None] = lambda _: None,
) -> GroupFindings:
    """`out` is new, or the folder of an earlier run. `left_out` says why other sources are no members."""
    troubles, origins = dict(left_out or {}), {member.name: str(member.origin) for member in members}

    def for_each(tasks: Mapping[str, Callable[[], T]], done: Callable[[T], str | None]) -> dict[str, T]:
        results = {}
        for name, result in workers(tasks):
            if isinstance(result, Trouble):
                troubles[origins[name]] = result.why
            else:
                results[name] = result
            if news := "left out" if isinstance(result, Trouble) else done(result):
                tell(f"{name}: {news}")
        _require_some(results, troubles)
        return {name: results[name] for name in tasks if name in results}  # whoever finished first

    _require_some(origins, troubles)
    protocol, participants = members[0].protocol, _prepare(out)
    analysed = for_each(
        {member.name: partial(analyse_member, member, participants) for member in members},
        lambda result: "kept its averages" if result.was_kept else "averaged",
    )
    seeds = _mean_seeds(analysed)
    people = for_each(
        {name: partial(measure_member, protocol, own.folder, seeds) for name, own in analysed.items()},
        lambda _: None,
    )
    for name in _of_other_sensors(people):
        troubles[origins[name]] = "It was recorded with another type of sensor than the others."
        del people[name]
    for draft in participants.glob(f"{DRAFT}*"):  # of workers that were killed
        shutil.rmtree(draft, ignore_errors=True)

    found = combine(protocol, analysed, people, seeds)
    found.left_out = dict(sorted(troubles.items()))
    _write_sensor_averages(found, [analysed[name].folder for name in people], out / "grand-ave.fif")
    assert protocol.analysis
    found.tables["clusters"], untested = group_clusters(
        protocol.analysis, (analysed[name].folder for name in people)
    )
    found.warnings += untested
    found.write(out)
    manifest = {
        "format": FORMAT,
        "simulated": bool(found.simulated),
        "participants": {name: origins[name] for name in people},
        "left_out": found.left_out,
        "warnings": found.warnings,
        "versions": {name: metadata.version(name) for name in ("rigctl", "mne", "scipy", "numpy")},
    }
    write_json(out / _MANIFEST, manifest)
    return found


def _require_some(results: Mapping[str, object], troubles: Mapping[str, str]) -> None:
    if not results:
        raise Refusal(
            "\n".join(["No participant can be used.", *(f"{k}: {why}" for k, why in troubles.items())])
        )


def _prepare(out: Path) -> Path:
    try:
        if not (out / _MANIFEST).exists():
            if out.exists() and any(out.iterdir()):
                raise Refusal(f"{out} is neither empty nor the folder of a group. Choose another --out.")
            out.mkdir(parents=True, exist_ok=True)
            write_json(out / _MANIFEST, {"format": FORMAT})
        (out / "participants").mkdir(exist_ok=True)
    except OSError as error:
        raise Refusal(f"Cannot write to {out}: {error.strerror}. Choose another --out.") from None
    return (out / "participants").resolve()


def _mean_seeds(analysed: Mapping[str, Analysed]) -> GroupSeeds:
    fits: dict[str, dict[str, list[SeedSource]]] = {}
    for own in analysed.values():
        for side, seeds in own.seeds.items():
            for name, seed in seeds.items():
                fits.setdefault(side, {}).setdefault(name, []).append(seed)
    return {side: {name: mean_seed(each) for name, each in named.items()} for side, named in fits.items()}


def _of_other_sensors(people: Mapping[str, ComparisonResults]) -> list[str]:
    usual = Counter(own.units[GFP] for own in people.values()).most_common(1)[0][0]
    return [name for name, own in people.items() if own.units[GFP] != usual]


def _write_sensor_averages(found: GroupFindings, folders: list[Path], path: Path) -> None:
    path.unlink(missing_ok=True)
    if not (evokeds := sensor_averages(folders)):
        found.warnings.append(
            f"There is no {path.name}: the participants differ in channels or sampling rate."
        )
        return
    found.evokeds = evokeds
    for evoked in evokeds:
        evoked.info["description"] = SIMULATED if found.simulated else None
    mne.write_evokeds(path, evokeds, on_mismatch="ignore", verbose="error")
