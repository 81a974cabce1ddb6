"""Gives one pulse at a time, through the same arming and guard as a session, and asks what it did."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from rigctl.errors import Failure, Refusal, Stopped
from rigctl.protocol.cues import Cue, Dose, current_step, round_down
from rigctl.protocol.limits import Ledger, OverLimit
from rigctl.protocol.plan import ArmingDose
from rigctl.protocol.protocol import Protocol
from rigctl.protocol.reading.spelling import nearest
from rigctl.protocol.reading.units import show_current, show_percent
from rigctl.protocol.rig import Drive, Rig
from rigctl.protocol.thresholds import THRESHOLD_NAMES
from rigctl.protocol.timing import span_of
from rigctl.stimulation.account import AccountEntry, Begun, Settled
from rigctl.stimulation.messages import Report
from rigctl.storage.manifest import Ending
from rigctl_drivers.errors import Unsupported

from ..control.arming import SWITCH_OFF_FIRST, Arming
from ..control.lab import Lab
from ..control.lifecycle import run_guarded
from ..control.operator_link import OperatorLink
from ..control.states import Phase
from ..control.supervisor import Supervisor
from .buttons import ButtonReports
from .search import Method, Search
from .store import Store

_QUESTIONS = {
    "sensory": "Did the participant feel it?",
    "motor": "Did the muscle twitch?",
    "pain": "Was it painful?",
}
_BEFORE_A_PULSE = 1.0


class _Scale(NamedTuple):
    start: float
    step: float
    largest_step: float
    grain: float


_SCALES = {"electric": _Scale(0.5e-3, 0.5e-3, 1e-3, 0.05e-3), "tms": _Scale(30, 2, 5, 1)}
_LARGEST_START = {"electric": 2e-3, "tms": 40.0}


@dataclass(frozen=True, kw_only=True)
class Wanted:
    site: str
    names: tuple[str, ...]
    width: float | None
    method: Method = Method.ASCENDING
    start: float | None = None
    step: float | None = None
    key: int | None = None  # with which the participant reports the sensory threshold's pulses


def wanted_by(protocol: Protocol) -> list[Wanted]:
    needs: dict[str, Wanted] = {}
    for stimulus in protocol.delivered().values():
        weights = next((w for w in (stimulus.current, stimulus.power) if isinstance(w, dict)), {})
        for site in stimulus.sites if weights else ():
            known = needs.get(site, Wanted(site=site, names=(), width=stimulus.width or None))
            needs[site] = replace(known, names=(*known.names, *weights))
    if not needs:
        raise Refusal(f"{protocol.file} takes no dose from thresholds. Name a site with --site.")
    return list(needs.values())


def find_thresholds(wanted: Sequence[Wanted], lab: Lab, link: OperatorLink, store: Store) -> Ending:
    supervisor = Supervisor(lab, link)
    arming = Arming(supervisor, store.pain)
    lab.rig.require_stop_button()
    finders = [_Finder(one, supervisor, arming, store) for one in wanted]
    arming.require_operator()
    link.log_to(store.log)
    if lab.rig.screen and lab.rig.screen.stop:
        link.tell_and_log(
            "Warning: a search opens no screen, so the participant's stop key under [screen] does nothing. "
            "Tell them so, and agree on how they stop you."
        )
    arming.confirm_outputs_off()

    def log(news: Report | AccountEntry) -> None:
        if isinstance(news, Begun):
            link.log(f"pulse: {news.doses[0].site}, {news.doses[0]}")
        elif isinstance(news, Settled) and news.status != "delivered":
            link.tell_and_log(f"That pulse is {news.status}.")

    supervisor.listeners.append(log)

    def work() -> None:
        supervisor.connect()
        for finder in finders:
            link.enter(Phase.SEARCHING)
            finder.find_all()

    with contextlib.closing(supervisor):
        ending = run_guarded(work, supervisor)
    if not lab.simulated:
        link.tell(SWITCH_OFF_FIRST)
    return ending


class _Finder:
    def __init__(self, wanted: Wanted, supervisor: Supervisor, arming: Arming, store: Store) -> None:
        self._wanted, self._supervisor, self._arming, self._store = wanted, supervisor, arming, store
        self._rig: Rig = supervisor.lab.rig
        site, choices = wanted.site, self._rig.stimulators()
        if site not in choices:
            raise Refusal(f"{self._rig.file} has no stimulator at {site}. {nearest(site, choices)}")
        self._kind = self._rig.sites[site].kind
        self._show = show_percent if self._kind == "tms" else show_current
        scale = _SCALES[self._kind]
        self._grain = scale.grain if self._kind == "tms" else current_step(self._rig, site) or scale.grain
        self._start = wanted.start or max(scale.start, self._grain)
        self._step = wanted.step or max(round_down(scale.step, self._grain), self._grain)
        if problem := next(self._problems(scale), None):
            raise Refusal(problem)
        self._buttons = ButtonReports(supervisor, wanted.key) if wanted.key else None

    def find_all(self) -> None:
        wanted, level = self._wanted, self._start
        if self._rig.drive(wanted.site) is not Drive.HAND_SET:
            self._arming.confirm(ArmingDose(self._dose(self._highest())), rising=True)
        for name in (name for name in THRESHOLD_NAMES if name in wanted.names):
            # Pain is found once, from below, and nothing stronger follows.
            method = Method.ASCENDING if name == "pain" else wanted.method
            search = Search(
                method, level, self._step, self._grain, 1 if name == "pain" else 2, self._highest()
            )
            first = search.level
            while search.threshold is None:
                search.answer(self._try(name, search))
            is_at_once = method is Method.ASCENDING and search.threshold == first
            doubt = " It was reported at once, so it may be lower." if is_at_once else ""
            if self._buttons and name == "sensory":
                doubt += f" False alarms: {self._buttons.false_alarms} of {self._buttons.catches}."
            level, key = search.threshold, f"{name}_power" if self._kind == "tms" else name
            self._store.save(
                wanted.site, key, level, self._rig.stimulator_identity(wanted.site), wanted.width
            )
            self._supervisor.link.tell_and_log(
                f"{wanted.site}: the {name} threshold is {self._show(level)}.{doubt}"
            )

    def _highest(self) -> float:
        limit = self._rig.sites[self._wanted.site].limit(
            "max_power" if self._kind == "tms" else "max_current"
        )
        dose = self._dose(limit)
        pain = self._arming.pain.reached_by(dose)
        return limit / pain.ratio(dose) if pain else limit

    def _problems(self, scale: _Scale) -> Iterator[str]:
        wanted = self._wanted
        if self._kind == "tms" and set(wanted.names) != {"motor"}:
            yield "TMS has only a motor threshold. Give --find motor."
        if wanted.key and "sensory" not in wanted.names:
            yield "--key serves only the sensory threshold. The others need somebody to watch."
        if wanted.key and not self._rig.buttons:
            yield f"--key needs a button pad, and {self._rig.file} has no [buttons]."
        if wanted.key and (lack := self._rig.lack_of_key(wanted.key)):
            yield f"--key: {lack}"
        if self._kind == "electric" and not wanted.width:
            yield "A threshold holds for one pulse width. Give --width, such as 0.2ms, or name the protocol."
        if self._grain > scale.largest_step:
            yield (
                f"{self._rig.file}, sites.{wanted.site}.step: a step of {self._show(self._grain)} is "
                f"above the {self._show(scale.largest_step)} by which a search may rise. Check it."
            )
        if not self._grain <= self._step <= scale.largest_step:
            yield (
                f"--step: give {self._show(self._grain)} to {self._show(scale.largest_step)}. "
                "No step up may be larger."
            )
        if not self._grain <= self._start <= _LARGEST_START[self._kind]:
            yield f"--start: give {self._show(self._grain)} to {self._show(_LARGEST_START[self._kind])}."
        first = min(wanted.names, key=THRESHOLD_NAMES.index, default="")
        if problem := self._out_of_reach(round_down(self._start, self._grain), first):
            yield f"The first pulse cannot be given: {problem}"

    def _out_of_reach(self, level: float, name: str) -> str | None:
        dose, pain = self._dose(level), self._arming.pain
        cue = Cue(doses=(dose,))
        # Only a search for pain itself may come up to it again, once that is confirmed.
        if (warning := pain.warning(dose)) and (name != "pain" or pain.is_passed_by(dose)):
            return f"{warning} A search never passes that. If it no longer holds, remove it from the file."
        try:
            Ledger(self._rig).check(cue)
            span_of([(0.0, cue)], self._rig)
        except (OverLimit, Unsupported) as error:
            return str(error)
        return None

    def _dose(self, level: float) -> Dose:
        if self._kind == "tms":
            return Dose(site=self._wanted.site, kind="tms", power=level)
        return Dose(site=self._wanted.site, kind="electric", length=self._wanted.width or 0.0, current=level)

    def _give(self, dose: Dose, lead: float) -> None:
        self._arming.give(dose, lead)
        self._supervisor.link.enter(Phase.SEARCHING)

    def _try(self, name: str, search: Search) -> bool:
        dose, supervisor = self._dose(search.level), self._supervisor
        problem = (
            "the answers did not settle." if search.exhausted else self._out_of_reach(search.level, name)
        )
        if search.is_below_reach:
            problem = "even the weakest pulse was reported. Check that the question is understood."
        if problem:
            raise Failure(f"no {name} threshold was found at {dose.site}: {problem}")
        supervisor.link.enter(Phase.ARMING)
        self._arming.confirm_pain([dose])
        if self._rig.drive(dose.site) is Drive.HAND_SET:
            self._arming.confirm(ArmingDose(dose))
        if self._buttons and name == "sensory":
            return self._buttons.is_felt(partial(self._give, dose))
        self._arming.give(dose, _BEFORE_A_PULSE)
        supervisor.link.enter(Phase.SEARCHING)
        if (reports := supervisor.lab.participant_reports()) is not None:
            return name in reports
        answer = ""
        while answer not in ("y", "n", "yes", "no", "h"):
            hurts = "" if name == "pain" else ", or h if it hurt"
            text = f"{dose} at {dose.site}. {_QUESTIONS[name]} Type y or n{hurts}. The next pulse follows."
            answer = supervisor.ask_person(text).casefold()
        if answer == "h" and name != "pain":
            try:
                self._store.save_hurt(dose)
            except (OSError, Refusal) as error:
                raise Failure(
                    f"{dose} hurt, and that could not be stored, so note it down: {error}"
                ) from None
            raise Stopped(f"{dose} hurt, so the search does not go on")
        return not answer.startswith("n")
