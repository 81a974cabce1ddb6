"""Refuses all that can be refused before a port is opened or a folder made."""

import uuid
from dataclasses import dataclass, replace

from rigctl.acquisition.header import Header
from rigctl.acquisition.live.recorder import Recorder
from rigctl.acquisition.markers import Legend
from rigctl.errors import Refusal
from rigctl.pipeline.averaging import AveragingRun
from rigctl.pipeline.request import AnalysisRequest, reading_of
from rigctl.protocol.plan import require_provided, vet_thresholds
from rigctl.storage.folder import require_free
from rigctl.storage.trial_log import doubtful

from ..control.arming import Arming
from ..control.lab import Lab
from ..control.preflight import data_rate, preflight, rehearsal_stream, require_space
from ..control.supervisor import Supervisor
from .request import SessionRequest
from .resume import Start, require_same_streams, seconds_before, start_of


@dataclass(frozen=True, kw_only=True)
class Prepared:
    start: Start
    earlier: float  # seconds recorded before the session was resumed
    job: AnalysisRequest
    empty: AveragingRun | None  # the analysis of no samples, which knows the stream's channels
    rate: float  # of the recording, in bytes a second
    recorder: Recorder


def prepare(request: SessionRequest, supervisor: Supervisor, arming: Arming) -> Prepared:
    plan, lab, start = request.plan, supervisor.lab, start_of(request)
    _check_request(request, supervisor, arming)
    headers = lab.find_streams()
    if not lab.simulated and (problem := rehearsal_stream(headers)):
        raise Refusal(problem)
    if request.resumes:
        require_same_streams(request.resumes, headers)
    signal = next((header for header in headers if header.is_signal), None)
    legend = replace(Legend.of(plan), shortest_interval=0.0) if request.is_scripted else Legend.of(plan)
    markers = legend.header(signal.name if signal else None, f"rigctl-{uuid.uuid4()}")
    job, empty = _check_streams(request, lab, [*headers, markers], signal)
    rate = data_rate(headers)
    require_space(lab, request.out, rate, sum(planned.duration for planned in plan.blocks[start.block :]))
    _confirm_what_is_left(request, start, arming)
    return Prepared(
        start=start,
        job=replace(job, doubtful=doubtful(start.rows)),
        empty=empty,
        rate=rate,
        recorder=lab.recorder(markers),
        earlier=seconds_before(request, start, job.reading),
    )


def _check_request(request: SessionRequest, supervisor: Supervisor, arming: Arming) -> None:
    assert not request.plan.provisional
    if not request.resumes:
        require_free(request.out)
    if not supervisor.lab.simulated:
        old = vet_thresholds(request.plan, request.subject)
        arming.require_operator()
        require_provided(request.plan)
        confirm_old_thresholds(old, supervisor)


def _confirm_what_is_left(request: SessionRequest, start: Start, arming: Arming) -> None:
    blocks = request.plan.blocks
    for number in sorted(start.skipped):
        if number >= start.block:
            arming.confirm_skipped(f"Block {number + 1} ({blocks[number].block.name}) was skipped.")
    arming.confirm_pain(dose for planned in blocks[start.block :] for dose in planned.doses())


def confirm_old_thresholds(old: list[str], supervisor: Supervisor) -> None:
    if not old:
        return
    text = (
        f"The thresholds at {', '.join(old)} are not from today, and thresholds change with the electrodes."
    )
    if supervisor.ask_person(f"{text} Type use to go on with them.").casefold() != "use":
        raise Refusal(
            "The thresholds are from another day. Measure them again with rigctl threshold, "
            "and give that file as --thresholds."
        )


def _check_streams(
    request: SessionRequest, lab: Lab, headers: list[Header], signal: Header | None
) -> tuple[AnalysisRequest, AveragingRun | None]:
    stream = next(
        (stream for stream in lab.rig.streams.values() if signal and stream.name == signal.name), None
    )
    reading = replace(reading_of(lab.rig, stream), sensors=request.sensors)
    if not lab.rig.trigger.device:
        reading = replace(reading, trigger_channel=None)
    job = AnalysisRequest(protocol=request.plan.protocol, recordings=(), reading=reading)
    empty = preflight(job, headers)
    if signal and not (empty and empty.recording.trigger_channel is None):
        request.plan.check_sampling(signal.sfreq)
    return job, empty
