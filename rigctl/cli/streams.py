"""Commands that take or give a stream, and stimulate nothing."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from rigctl.errors import Refusal

from .options import (
    MaybeSubject,
    NewFolder,
    NoWindow,
    ProtocolName,
    RigFile,
    SensorsFile,
    SignalOptions,
    SourceId,
    StreamUnit,
    time_of,
)
from .output import say


def watch(
    protocol: ProtocolName,
    stream: Annotated[str, Option(metavar="NAME", help="The amplifier's LSL stream.")],
    rig: RigFile = None,
    out: NewFolder = None,
    duration: Annotated[str | None, Option(metavar="T", help="Stop after this long, such as 10min.")] = None,
    markers: Annotated[
        str | None, Option(metavar="NAME", help="The marker stream, if it is not named after the stream.")
    ] = None,
    *,
    signal: SignalOptions,
    subject: MaybeSubject = None,
    no_window: NoWindow = False,
) -> None:
    """Record and average while other software stimulates."""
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
    wiring = listening_rig(find_rig(rig) if rig else None, stream, markers, signal.source_id)
    given = signal.parsed()
    delay = given.pop("delay", None)
    reading = replace(reading_of(wiring, next(iter(wiring.streams.values()))), **given)
    job = AnalysisRequest(protocol=loaded, recordings=(), reading=reading, delay=delay)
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
    unit: StreamUnit = None,
) -> None:
    """Play a recording onto LSL, once somebody listens."""
    from rigctl.acquisition.aligned.recording import ReadOptions
    from rigctl.acquisition.aligned.recordings import open_recordings
    from rigctl.acquisition.live import lsl
    from rigctl.acquisition.live.replay import play_recording

    if not 0 < speed <= 1000:
        raise Refusal("--speed: give a number above 0, up to 1000.")
    if not network:
        lsl.keep_on_this_machine()
    recording = open_recordings(
        [file], ReadOptions(stream=stream, source_id=source_id, unit=unit, wants_triggers=False)
    )
    play_recording(recording, name or file.stem, speed, say)
    say("Done.")


def bridge(
    address: Annotated[str, Argument(metavar="HOST:PORT", help="The buffer of neuromag2ft or ctf2ft.")],
    name: Annotated[str, Option("--name", metavar="NAME", help="Of the stream.")] = "MEG",
    network: Annotated[bool, Option("--network", help="Let other computers see the stream.")] = False,
    units: Annotated[
        list[str] | None,
        Option("--unit", metavar="UNIT", help="The buffer's unit, once for each kind: uV, fT, fT/cm."),
    ] = None,
    sensors: SensorsFile = None,
) -> None:
    """Republish a FieldTrip buffer on LSL, until Ctrl-C."""
    from rigctl.acquisition.fieldtrip.bridge import Bridge
    from rigctl.acquisition.fieldtrip.client import Address
    from rigctl.acquisition.live import lsl
    from rigctl.acquisition.sensor_positions import age_note

    buffer = Address.parse(address)
    if not name.strip():
        raise Refusal("--name: give the stream a name, such as MEG.")
    if not network:
        lsl.keep_on_this_machine()
    if sensors and (note := age_note(sensors)):
        say(note)
    Bridge(buffer, name, say, units=units or (), sensors=sensors).run()
