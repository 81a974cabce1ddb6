"""Records and averages while other software stimulates."""

from pathlib import Path

import mne
import tomlkit

from rigctl.errors import Refusal
from rigctl.pipeline.request import AnalysisRequest
from rigctl.protocol.reading.document import FORMAT
from rigctl.protocol.rig import Rig, Stream
from rigctl.storage import names
from rigctl.storage.folder import SessionFolder, require_free
from rigctl.storage.manifest import StreamOptions

from .control.lab import Lab
from .control.lifecycle import Finished, finalize, run_guarded
from .control.operator_link import OperatorLink
from .control.preflight import data_rate, preflight, require_space, tell_idle_options
from .control.recording import RecordingSupervisor, start_recording, warn_of_old_sensors
from .control.states import Phase
from .control.supervisor import Supervisor


def listening_rig(rig: Rig | None, stream: str, markers: str | None, source_id: str | None) -> Rig:
    """The named stream first, then the markers and the rig's other streams."""
    roles = {"signal": stream, **({"markers": markers} if markers else {})}
    if rig is None:
        tables = {"format": FORMAT, "streams": {key: {"name": name} for key, name in roles.items()}}
        rig = Rig.parse(tomlkit.dumps(tables), names.RIG)
    keys = {entry.name: key for key, entry in rig.streams.items()}
    wanted = {keys.get(name, f"watched-{role}"): name for role, name in roles.items()}
    streams = {key: rig.streams.get(key, Stream(name=name)) for key, name in wanted.items()}
    streams |= rig.streams if stream in keys else {}
    if source_id:
        first = next(iter(streams))
        streams[first] = streams[first].model_copy(update={"source_id": source_id})
    return rig.model_copy(update={"streams": streams})


def watch_session(
    job: AnalysisRequest, lab: Lab, link: OperatorLink, out: Path, duration: float | None
) -> Finished:
    """Of the lab's rig only the streams are used: no port is opened."""
    require_free(out)
    job.settings()
    by_marker = any(stimulus.marker or not stimulus.code for stimulus in job.protocol.stimuli.values())
    link.tell(f'Looking for the stream "{job.reading.stream}".')
    headers = lab.find_streams(companions=True, needs_markers=by_marker)
    if not headers[0].is_signal:
        raise Refusal(f'"{headers[0].name}" is a marker stream. Give the amplifier\'s stream as --stream.')
    empty = preflight(job, headers)
    assert empty
    rate = data_rate(headers)
    require_space(lab, out, rate, duration or 0.0)

    link.guarding = True
    folder = SessionFolder.create(
        out,
        job.protocol,
        lab.rig,
        subject=link.status.subject,
        simulated=any(header.is_simulated for header in headers),
        stream=job.reading.stream,
        reading=StreamOptions(
            unit=job.reading.unit,
            trigger_channel=job.reading.trigger_channel,
            trigger_mask=job.reading.trigger_mask,
            source_id=job.reading.source_id,
            stream_delay=job.reading.stream_delay,
            trigger_coding=job.reading.trigger_coding,
            rate=job.reading.rate,
        ),
        delay=job.delay,
    )
    folder.write_in_background()
    link.keep_in(folder)
    link.show(simulated=folder.simulated)
    supervisor = Supervisor(lab, link)
    recording = RecordingSupervisor(lab, link, folder, lab.recorder(None), job, rate)

    def work() -> str:
        if job.reading.sensors:
            mne.io.write_info(folder.path / names.SENSORS, empty.recording.info)
        warn_of_old_sensors(link, job.reading.sensors)
        tell_idle_options(link, empty)
        link.tell_and_log(f"Recording {', '.join(header.name for header in headers)}.")
        start_recording(supervisor, recording)
        link.enter(Phase.WATCHING)
        end = lab.clock.now() + (duration or float("inf"))
        supervisor.wait(lambda: recording.health.lost or lab.clock.now() >= end)
        return "the stream ended" if recording.health.lost else "the duration was reached"

    return finalize(run_guarded(work, supervisor), supervisor, recording, folder)
