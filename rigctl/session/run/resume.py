"""Picks a session up where its account of pulses ends, once nothing is found to have changed."""

import contextlib
import itertools
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rigctl.acquisition.aligned.recordings import open_recordings
from rigctl.acquisition.aligned.streams import streams_in
from rigctl.acquisition.description import channel_labels, channel_units
from rigctl.acquisition.header import Header
from rigctl.acquisition.options import ReadOptions
from rigctl.errors import Refusal
from rigctl.protocol.cues import pulses_by_site
from rigctl.protocol.limits import Given, LastPulse, Ledger
from rigctl.protocol.pain import Pain, own_thresholds, pain_files
from rigctl.protocol.plan import Plan, ds5_test_pulses, make_plan
from rigctl.protocol.reading.units import show_rate
from rigctl.protocol.schedule import make_schedule
from rigctl.protocol.thresholds import Thresholds
from rigctl.stimulation.account import (
    AccountEntry,
    Begun,
    Closing,
    Halted,
    Left,
    Opening,
    Started,
    still_queued,
)
from rigctl.stimulation.messages import WATCHDOG
from rigctl.storage import names
from rigctl.storage.folder import SessionFolder
from rigctl.storage.pulses import (
    MOST_BEHIND,
    add_to_last_account,
    complete_accounts,
    deliveries_in,
    read_accounts,
)
from rigctl.storage.trial_log import UNCONFIRMED, TrialRow, store_rows, stored_trials
from rigctl.storage.writing import missing_numbered, next_numbered, replace_text

from .request import SessionRequest, label_of, plan_facts

_UNRECORDED_BREAK = 10.0
# The longest that stimulation can have gone on beyond the copy of its account.
_UNSAVED = MOST_BEHIND + 2 * WATCHDOG


@dataclass(frozen=True, kw_only=True)
class Start:
    """Where a session begins. Blocks and trials count from 0."""

    block: int = 0
    trial: int = 0
    given: Given = field(default_factory=Given)  # with Unix times, and infinity where one is not known
    rows: tuple[TrialRow, ...] = ()
    skipped: frozenset[int] = frozenset()

    def given_on(self, epoch: float, now: float) -> Given:
        """On a clock that read zero at the Unix time `epoch`."""
        last = {
            site: LastPulse(min(time - epoch, now), dose) for site, (time, dose, _) in self.given.last.items()
        }
        return Given(self.given.pulses, last)


def request_to_resume(path: Path, new_thresholds: Path | None = None) -> SessionRequest:
    folder = SessionFolder.open(path)
    manifest = folder.manifest
    if not (manifest.has_plan and manifest.subject):
        raise Refusal(f"{path} was recorded by watch, and has no plan to resume.")
    if manifest.scripted:
        raise Refusal(
            f"A script gave the trials of {path}, so there is no plan to resume. Run it with a new folder."
        )
    if manifest.ended and manifest.ended.how == "completed":
        raise Refusal(f"The session in {path} was completed, so there is nothing to resume.")
    protocol, subject, stored = folder.protocol(), manifest.subject, folder.thresholds()
    if new_thresholds:
        thresholds: Thresholds | None = Thresholds.load(new_thresholds)
    else:
        thresholds = stored.get(manifest.thresholds_file or names.THRESHOLDS)
        _require_same_thresholds(folder, thresholds)
    schedule = make_schedule(protocol, seed=manifest.seed, subject=subject, most_trials=manifest.most_trials)
    plan = make_plan(protocol, folder.rig(), schedule, thresholds)
    _require_same_plan(folder, plan, has_new_thresholds=bool(new_thresholds))
    # A search since then has added to the files that the session was given, and not to the folder's copy.
    files = (*map(Path, manifest.pain_files), *pain_files(subject, folder.simulated, new_thresholds))
    known = [thresholds, *(own_thresholds(file, subject) for file in files), *stored.values()]
    return SessionRequest(
        plan=plan,
        subject=subject,
        out=path,
        sensors=folder.sensors(),
        resumes=folder,
        has_new_thresholds=bool(new_thresholds),
        pain=Pain(known, manifest.pain_levels),
        pain_files=tuple(dict.fromkeys(files)),
        simulated_sensors=manifest.simulated_sensors,
        simulated_ideal=manifest.simulated_ideal,
        simulated_noise=manifest.simulated_noise,
    )


def _require_same_thresholds(folder: SessionFolder, thresholds: Thresholds | None) -> None:
    def undated(sites: dict[str, Any] | None) -> dict[str, Any]:
        return {name: site | {"date": None} for name, site in (sites or {}).items()}

    if undated(thresholds.as_json() if thresholds else None) != undated(folder.manifest.thresholds):
        raise Refusal(
            f"The thresholds in {folder.path} are no longer those that the session began with. "
            "To go on with other thresholds, give their file as --thresholds."
        )


def _require_same_plan(folder: SessionFolder, plan: Plan, *, has_new_thresholds: bool) -> None:
    then, now = folder.manifest, folder.manifest.updated(**plan_facts(plan))
    free = {name for name, s in plan.protocol.stimuli.items() if has_new_thresholds and s.follows_thresholds}
    doses = (
        {f"stimuli.{name}": " and ".join(each) for name, each in manifest.doses.items() if name not in free}
        for manifest in (then, now)
    )
    for key, old, new in (*_changes(*doses), *_changes(then.design, now.design)):
        raise Refusal(
            f"{folder.path / names.PROTOCOL}, {key}: the session began with {old}, and this is now {new}. "
            "Put it back, or start a new session."
        )


def _changes(old: dict[str, str] | None, new: dict[str, str] | None) -> Iterator[tuple[str, str, str]]:
    if old is not None and new is not None:
        for key in old | new:
            if old.get(key) != new.get(key):
                yield key, old.get(key, "nothing"), new.get(key, "nothing")


def store_changes(request: SessionRequest, folder: SessionFolder, rows: int) -> list[str]:
    """Of the wiring, and new thresholds beside the old ones. Returns a warning for each change."""
    then, facts, since = folder.manifest, plan_facts(request.plan), f"From trial {rows + 1} of the session on"
    changes = [
        f"{since}, {key} of the rig has {new}. Until then it had {old}."
        for key, old, new in _changes(then.wiring, facts["wiring"])
    ]
    if request.has_new_thresholds and request.plan.thresholds:
        changes += [
            f"{since}, new thresholds make {name} {' and '.join(doses)}. "
            f"Until then it was {' and '.join(then.doses[name])}."
            for name, doses in facts["doses"].items()
            if doses != then.doses[name]
        ]
        replace_text(file := next_numbered(folder.path / names.THRESHOLDS), request.plan.thresholds.text)
        earlier = {"until_row": rows, "doses": then.doses, "thresholds": then.thresholds}
        facts |= {"thresholds_file": file.name, "earlier_doses": [*then.earlier_doses, earlier]}
    folder.update(**facts)
    return changes


def start_of(request: SessionRequest) -> Start:
    """The folder must be held, since this completes its account."""
    if not request.resumes:
        return Start()
    plan, path = request.plan, request.out
    if lost := missing_numbered(path / names.PULSES, request.resumes.manifest.accounts):
        raise Refusal(f"{lost[0]} is missing, so the pulses given are not known. Put it back.")
    complete_accounts(path)
    if (accounts := read_accounts(path)) and accounts[-1] and Closing() not in accounts[-1]:
        last = [*accounts[-1], *still_queued(accounts[-1])]
        unsaved = [*_possible_test_pulses(last, plan), *_possible_trials(last, plan)]
        add_to_last_account(path, [*unsaved, Closing()])
        accounts = read_accounts(path)
    rows = stored_trials(path)
    planned = {
        (number, trial.number, trial.step, trial.stimulus)
        for number, block in enumerate(plan.blocks, 1)
        for trial, _ in block.steps
    }
    for row in rows:
        if (row.block_number, row.trial, row.step or 1, row.trial_type) not in planned:
            raise Refusal(
                f"{path} cannot be resumed: its events do not follow the plan of its protocol and seed."
            )
    with contextlib.suppress(OSError):  # now, in case there is nothing left to resume
        store_rows(path, rows)
    entries = [entry for account in accounts for entry in account]
    # The first release kept no account, so its rows and its warnings are all that there is.
    unaccounted = rows[: next((entry.row for entry in entries if isinstance(entry, Started)), len(rows))]
    for before, row in itertools.pairwise(unaccounted):
        if row.trial != 1 and (row.block_number, row.trial) != (before.block_number, before.trial + 1):
            raise Refusal(f"The rows of {path / names.EVENTS} are out of order. Sort them by planned.")
    block, trial, skipped = _place_after(unaccounted, request.resumes, entries, plan)
    if block >= len(plan.blocks):
        raise Refusal(f"{path} has had all its trials, so there is nothing to resume.")
    given = _given(unaccounted, accounts, plan)
    _require_room(plan, block, trial, given)
    return Start(block=block, trial=trial, given=given, rows=tuple(rows), skipped=frozenset(skipped))


def _possible_test_pulses(account: list[AccountEntry], plan: Plan) -> Iterator[Begun]:
    """Those of each DS5 that a power cut may have kept from the disk, at the most that they can have been."""
    tested = {dose.site for entry in account if isinstance(entry, Begun) for dose in entry.doses}
    doses = {setting.dose.site: setting.dose for planned in plan.blocks for setting in planned.settings}
    for site in sorted(ds5_test_pulses(plan.rig, plan.blocks).keys() - tested):
        yield Begun(planned=0.0, doses=(doses[site],))


def _possible_trials(account: list[AccountEntry], plan: Plan) -> Iterator[Begun]:
    """Trials that a power cut may have kept from the disk. They count as given, and are not repeated."""
    marks = [place for place, entry in enumerate(account) if isinstance(entry, Started | Halted)]
    if not (marks and isinstance(started := account[marks[-1]], Started)):
        return
    given = [entry for entry in account[marks[-1] :] if isinstance(entry, Begun) and entry.label]
    steps = plan.blocks[started.block_number - 1].steps_after(started.trial - 1)
    origin = (
        given[-1].planned - steps[len(given) - 1].trial.onset
        if given
        else started.time - steps[0].trial.onset
    )
    later = steps[len(given) :]
    # A trial is entered whole, and the next may have been waited for.
    first = next((step.trial.onset for step in later if step.trial.step == 1), math.inf)
    begun = {step.trial.number for step in later if step.trial.onset - first <= _UNSAVED}
    for step in later:
        if step.trial.number in begun:
            label = label_of(step, started.block_number)
            yield Begun(planned=origin + step.trial.onset, doses=step.cue.doses, label=label)


def _place_after(
    rows: Sequence[TrialRow], folder: SessionFolder, entries: Sequence[AccountEntry], plan: Plan
) -> tuple[int, int, set[int]]:
    block, trial = (rows[-1].block_number - 1, rows[-1].trial) if rows else (0, 0)
    skipped = set()
    if rows and any(
        f"Block {block + 1} ({rows[-1].block}) was skipped" in text for text in folder.warnings()
    ):
        entries = [Left(block_number=block + 1, skipped=True), *entries]
    for entry in entries:
        match entry:
            case Started():
                block, trial = entry.block_number - 1, entry.trial - 1
                skipped.discard(block)
            case Begun(label=label) if label:
                block, trial = label.block_number - 1, label.trial
            case Left(block_number=number, skipped=True) if number == len(plan.blocks):
                # There is no block after it, and the key may have been a slip.
                block, trial = number - 1, trial if block == number - 1 else 0
                skipped.add(block)
            case Left():
                block, trial = entry.block_number, 0
                if entry.skipped:
                    skipped.add(block - 1)
    if block < len(plan.blocks) and 0 < plan.blocks[block].size <= trial:
        block, trial = block + 1, 0
    return block, trial, skipped


def _given(unaccounted: Sequence[TrialRow], accounts: Sequence[list[AccountEntry]], plan: Plan) -> Given:
    pulses = [(math.inf, dose) for row in unaccounted for dose in plan.cues[row.trial_type].doses]
    for account in accounts:
        epoch = next((entry.epoch for entry in account if isinstance(entry, Opening)), math.inf)
        for begun, settled, _, _ in deliveries_in(account):
            # A device that never answered may have given its pulse at any time since.
            time = epoch + settled.latest if settled and settled.status != UNCONFIRMED else math.inf
            pulses += [(time + dose.onsets[-1], dose) for dose in begun.doses]
    known = [LastPulse(time, dose) for time, dose in pulses if dose.site in plan.rig.sites]
    last: dict[str, LastPulse] = {}
    for pulse in known:  # the latest site comes last, for it is where a shared stimulator's leads are
        last.pop(pulse.dose.site, None)
        last[pulse.dose.site] = pulse
    return Given(pulses_by_site(pulse.dose for pulse in known), last)


def _require_room(plan: Plan, block: int, trial: int, given: Given) -> None:
    planned = plan.blocks[block]
    ledger = Ledger(plan.rig, Given(Counter(given.pulses) + ds5_test_pulses(plan.rig, [planned])))
    if lack := ledger.lack_of_room(step.cue for step in planned.steps_after(trial)):
        raise Refusal(f"With the pulses already given, block {planned.block.name} cannot be finished: {lack}")


def require_same_streams(folder: SessionFolder, headers: Sequence[Header]) -> None:
    """Recordings of different shapes could not be analysed together."""
    surveys = (streams_in(path).headers.values() for path in folder.recordings())
    earlier = next((signals for found in surveys if (signals := _signals(found))), None)
    if earlier is None:
        return
    now, cure = _signals(headers), "Set the amplifier as it was, or start a new session."
    if now.keys() != earlier.keys():
        names = (", ".join(signals) or "no stream" for signals in (earlier, now))
        raise Refusal("The session recorded {}, and its rig now has {}. ".format(*names) + cure)
    for name, old in earlier.items():
        new = now[name]
        for what, before, after in (
            ("rate", show_rate(old.sfreq or new.sfreq), show_rate(new.sfreq)),
            ("number of channels", old.channels, new.channels),
            *(("channel", *pair) for pair in zip(channel_labels(old), channel_labels(new), strict=False)),
            *(("unit", *pair) for pair in zip(channel_units(old), channel_units(new), strict=False)),
        ):
            if before != after:
                raise Refusal(f'The stream "{name}" has changed its {what} from {before} to {after}. {cure}')


def _signals(headers: Iterable[Header]) -> dict[str, Header]:
    return {header.name: header for header in headers if header.is_signal}


def seconds_before(request: SessionRequest, start: Start, reading: ReadOptions) -> float:
    """The length of the earlier recordings, from which the times in events.tsv go on."""
    if paths := request.resumes.recordings() if request.resumes else []:
        source = open_recordings(paths, reading)
        return float(sum(len(stretch.samples) for stretch in source.read(final=True)) / source.info["sfreq"])
    return start.rows[-1].onset + _UNRECORDED_BREAK if start.rows else 0.0
