"""Commands that take or give a stream, and stimulate nothing."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from rigctl.errors import Refusal

from .options import (
    Delay,
    MaybeSubject,
    NewFolder,
    NoWindow,
    ProtocolName,
    RigFile,
    Sensors,
    SourceId,
    StreamDelay,
    TriggerChannel,
    TriggerMask,
    Unit,
    mask_of,
    time_of,
)
from .output import say


def watch(
    protocol: ProtocolName,
    stream: Annotated[str, Option(metavar="NAME", help="The amplifier's LSL stream.")],
    rig: RigFile = None,
    sensors: Sensors = None,
    out: NewFolder = None,
    duration: Annotated[str | None, Option(metavar="T", help="Stop after this long, such as 10min.")] = None,
    markers: Annotated[
        str | None, Option(metavar="NAME", help="The marker stream, if it is not named after the stream.")
    ] = None,
    trigger_channel: TriggerChannel = None,
    trigger_mask: TriggerMask = None,
    delay: Delay = None,
    source_id: SourceId = None,
    stream_delay: StreamDelay = None,
    unit: Unit = None,
    subject: MaybeSubject = None,
    no_window: NoWindow = False,
) -> None:
    """Record and average while other software stimulates."""
    from dataclasses import replace

    from rigctl.pipeline.request import AnalysisRequest, reading_of
    from rigctl.protocol.bundled import find_protocol, find_rig
    from rigctl.session.control.lab import Lab
    from rigctl.session.control.messages import Status
    from rigctl.session.watch import listening_rig, watch_session
    from rigctl.storage.folder import default_path

    from .launch import finish_report, open_link, print_outcome

    loaded, seconds = find_protocol(protocol), time_of(duration, "--duration")
    if seconds is not None and seconds <= 0:
        raise Refusal("--duration: give a time above zero.")
    wiring = listening_rig(find_rig(rig) if rig else None, stream, markers, source_id)
    given: dict[str, Any] = {
        "sensors": sensors,
        "trigger_channel": trigger_channel,
        "trigger_mask": mask_of(trigger_mask),
        "unit": unit,
        "stream_delay": time_of(stream_delay, "--stream-delay"),
    }
    reading = replace(
        reading_of(wiring, next(iter(wiring.streams.values()))),
        **{k: v for k, v in given.items() if v is not None},
    )
    job = AnalysisRequest(protocol=loaded, recordings=(), reading=reading, delay=time_of(delay, "--delay"))
    status = Status(title=loaded.title or loaded.file, subject=subject, stimulates=False)
    with open_link(status, yes=True, window=not no_window) as link:
        finished = watch_session(
            job, Lab(wiring), link, out or default_path(subject or stream, loaded.file), seconds
        )
        finish_report(finished, link)
    print_outcome(finished)


def replay(
    file: Annotated[Path, Argument(help="An XDF file, or any recording that MNE reads.")],
    name: Annotated[
        str | None, Option("--name", metavar="NAME", help="Of the stream. By default, of the file.")
    ] = None,
    speed: Annotated[float, Option(metavar="X", help="How many times faster than it was recorded.")] = 1.0,
    network: Annotated[bool, Option("--network", help="Let other computers see the stream.")] = False,
    stream: Annotated[str | None, Option(metavar="NAME", help="Which signal of an XDF file to play.")] = None,
    source_id: SourceId = None,
    unit: Unit = None,
) -> None:
    """Play a recording onto LSL, once somebody listens."""
    from rigctl.acquisition.aligned.recording import ReadOptions
    from rigctl.acquisition.aligned.recordings import open_recordings
    from rigctl.acquisition.live import lsl
    from rigctl.acquisition.live.replay import replay as play

    if not 0 < speed <= 1000:
        raise Refusal("--speed: give a number above 0, up to 1000.")
    if not network:
        lsl.keep_on_this_machine()
    source = open_recordings(
        [file], ReadOptions(stream=stream, source_id=source_id, unit=unit, wants_triggers=False)
    )
    play(source, name or file.stem, speed, say)
    say("Done.")
