"""Runs a prepared session: opens the ports and the folder, conducts the blocks, and winds down."""

import contextlib
import functools
from collections.abc import Callable
from pathlib import Path

import mne

from rigctl import system
from rigctl.acquisition.aligned.streams import streams_in
from rigctl.errors import Failure, Refusal
from rigctl.pipeline.averaging import AveragingRun
from rigctl.stimulation.messages import Connected
from rigctl.storage.folder import SessionFolder, end_for_a_lost_session
from rigctl.storage.manifest import Ending
from rigctl.storage.names import EVENTS, SENSORS
from rigctl.storage.pulses import AccountCopy
from rigctl.storage.trial_log import TrialLog, complete

from ..control.arming import SWITCH_OFF_FIRST, Arming
from ..control.lab import Lab
from ..control.lifecycle import Finished, finalize, run_guarded
from ..control.operator_link import OperatorLink
from ..control.preflight import tell_idle_options
from ..control.recording import (
    STARTING_THE_ANALYSIS,
    RecordingSupervisor,
    start_recording,
    warn_of_old_sensors,
)
from ..control.supervisor import Supervisor
from .conductor import Conductor
from .participant_side import ParticipantSide, needs_of
from .preparing import prepare
from .request import SessionRequest, plan_facts
from .resume import store_changes

_LEFT_UNSAFE = (
    "SWITCH OFF THE AIR AND THE STIMULATOR OUTPUT, unless you have. This session ended without making its "
    "outputs safe, and they stay as they were until their ports are open again."
)


def run_session(
    request: SessionRequest, lab: Lab, link: OperatorLink, conductor: Callable[..., Conductor] = Conductor
) -> Finished:
    with contextlib.ExitStack() as stack:
        session = _Session(request, lab, link, stack, conductor)
        return session.wind_down(run_guarded(session.work, session.supervisor))


class _Session:
    """Once made, it holds open ports and a folder. Nothing has been delivered."""

    def __init__(
        self,
        request: SessionRequest,
        lab: Lab,
        link: OperatorLink,
        stack: contextlib.ExitStack,
        conductor: Callable[..., Conductor],
    ) -> None:
        self._request, self._lab, self._link = request, lab, link
        self.supervisor = supervisor = stack.enter_context(contextlib.closing(Supervisor(lab, link)))
        if request.resumes:
            _hold(request.out, stack)
            ended = request.resumes.manifest.ended
            if not lab.simulated and (ended is None or ended.unsafe):
                link.tell(_LEFT_UNSAFE)
        self._side = stack.enter_context(contextlib.closing(ParticipantSide(request.plan, supervisor)))
        arming = Arming(supervisor, request.known_pain())
        self._ready = ready = prepare(request, supervisor, arming)
        arming.note_leads(ready.start.given.last)
        self._side.open()
        arming.confirm_outputs_off()
        try:
            given = ready.start.given_on(lab.epoch(), lab.clock.now())
            connected = supervisor.connect(given, functools.partial(end_for_a_lost_session, request.out))
            self._priority_cure = connected.priority_cure
            self._open_folder(connected, stack)
            self._recording = RecordingSupervisor(
                lab, link, self._folder, ready.recorder, ready.job, ready.rate
            )
        except BaseException as error:
            if unsafe := supervisor.stop():
                link.alarm_unsafe(unsafe)
                if isinstance(error, Refusal):  # which would claim that nothing was delivered
                    raise Failure(f"{error} {unsafe}") from None
            raise
        self._conductor = conductor(
            request.plan,
            supervisor,
            self._recording,
            self._folder,
            self._log,
            self._account,
            arming,
            self._side,
        )
        self._conductor.earlier = ready.earlier

    def _open_folder(self, connected: Connected, stack: contextlib.ExitStack) -> None:
        request, lab, rows = self._request, self._lab, self._ready.start.rows
        self._folder = folder = request.resumes or _create_folder(request, lab, self._ready.empty)
        if not request.resumes:
            _hold(request.out, stack)
        changes = store_changes(request, folder, len(rows)) if request.resumes else []
        assert self.supervisor.account
        self._account = AccountCopy(self.supervisor.account, folder.path, inline=lab.is_virtual)
        folder.update(
            ended=None,
            devices=connected.identities,
            real_time=connected.priority_cure is None,
            accounts=folder.manifest.accounts + 1,
            pain_levels=request.known_pain().levels,
            pain_files=[str(path) for path in request.pain_files],
        )
        if not lab.is_virtual:
            folder.write_in_background()
        stack.callback(folder.finish_writing)
        self._link.keep_in(folder)
        for change in changes:
            self._link.warn(change)
        self.supervisor.keeps_account = True
        stack.callback(self._finish_account)
        self._log = TrialLog(folder.path, rows, inline=lab.is_virtual)
        stack.callback(self._log.finish)

    def work(self) -> None:
        start, blocks = self._ready.start, self._request.plan.blocks
        self._brief()
        start_recording(self.supervisor, self._recording)
        self.supervisor.watchers.append(self._watch_events_file)
        self.supervisor.wait(lambda: self._recording.analysis_ready, STARTING_THE_ANALYSIS)
        if self._request.resumes:
            place = f"trial {start.trial + 1} of block {start.block + 1}"
            self._link.warn(f"The session had stopped early, and was resumed at {place}.")
        for number in sorted(number for number in start.skipped if number < start.block):
            self._link.tell_and_log(
                f"Block {number + 1} ({blocks[number].block.name}) was skipped, and stays so."
            )
        later = (step for planned in blocks[start.block + 1 :] for step in planned.steps)
        self._side.set_level([step.cue for step in (*blocks[start.block].steps_after(start.trial), *later)])
        self._conductor.conduct(start.block, start.trial)
        self.supervisor.sleep(0.8 * bool(self._ready.rate))  # for a stream that comes in large chunks

    def wind_down(self, ending: Ending) -> Finished:
        self._side.close()
        if not self._lab.simulated and self._lab.rig.stimulators():
            self._link.tell(SWITCH_OFF_FIRST)
        if error := self._finish_account():
            self._link.alarm_unsafe(f"The account of pulses could not be stored: {error.strerror}.")
        self._log.finish()
        has_begun = self.supervisor.has_stimulated or self._conductor.has_begun or self._request.resumes
        if ending.how == "failed" and not (has_begun or ending.unsafe or self._has_recorded()):
            self._recording.close()
            self._folder.discard()
            raise Refusal(f"{ending.why[0].upper()}{ending.why[1:].rstrip('.')}.")
        finished = finalize(ending, self.supervisor, self._recording, self._folder)
        finished.rows, finished.can_resume = self._log.rows, not self._conductor.is_done
        if results := finished.results:
            complete(finished.rows, results.outcomes, results.lags, results.info["sfreq"])
        try:
            if (path := self._log.save()).name != EVENTS:
                self._link.tell_and_log(
                    f"{EVENTS} is still locked, so all its rows are in {path.name} beside it."
                )
        except OSError as error:
            self._link.alarm_unsafe(f"{EVENTS} could not be completed: {error.strerror}.")
        return finished

    def _finish_account(self) -> OSError | None:
        if not self.supervisor.ended:  # so it cannot be said that nothing more is being given
            return None
        error = self._account.finish()
        self.supervisor.keeps_account = bool(error)
        return error

    def _has_recorded(self) -> bool:
        with contextlib.suppress(OSError):
            self._recording.recorder.close()
        return any(streams_in(path).counts for path in self._folder.recordings())

    def _watch_events_file(self) -> None:
        if error := self._log.error:
            text = (
                f"{EVENTS} could not be written ({error.strerror}). No row is lost, and the session goes on. "
                "Close any program that has the file open, and leave the folder where it is."
            )
            self._link.warn_once(text)

    def _brief(self) -> None:
        lab, link, plan, empty = self._lab, self._link, self._request.plan, self._ready.empty
        if not lab.simulated:
            for note in plan.notes:
                link.tell_and_log(note)
        elif needs_of(plan):
            link.tell_and_log(
                "The protocol asks for a screen or masking noise. This simulated session does without."
            )
        if empty and lab.rig.trigger.device and not empty.recording.trigger_channel:
            link.tell_and_log(
                "The stream has no trigger channel, so events are timed by markers, which is less exact."
            )
        tell_idle_options(link, empty)
        if (cure := self._priority_cure) and not lab.rig.is_self_timed(lab.rig.sites):
            link.warn(f"Stimulation has no real-time priority, so onsets may be late. {cure}")
        warn_of_old_sensors(link, self._request.sensors)


def _hold(path: Path, stack: contextlib.ExitStack) -> None:
    try:
        stack.enter_context(system.holding(path))
    except BlockingIOError:
        raise Refusal(f"The session in {path} is still running, or suspended. End that first.") from None


def _create_folder(request: SessionRequest, lab: Lab, empty: AveragingRun | None) -> SessionFolder:
    plan = request.plan
    folder = SessionFolder.create(
        request.out,
        plan.protocol,
        plan.rig,
        plan.thresholds,
        subject=request.subject,
        seed=plan.schedule.seed,
        simulated=lab.simulated,
        simulated_sensors=request.simulated_sensors,
        simulated_ideal=request.simulated_ideal,
        simulated_noise=request.simulated_noise,
        most_trials=request.most_trials,
        blocks=[planned.block.name for planned in plan.blocks],
        stream=empty.job.reading.stream if empty else None,
        **({"scripted": True} if request.is_scripted else {}),
        **plan_facts(plan),
    )
    if request.sensors and empty:
        mne.io.write_info(folder.path / SENSORS, empty.recording.info)
    return folder
