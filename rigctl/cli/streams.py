"""Commands that take or give a stream, and stimulate nothing."""

import json
from dataclasses import asdict, replace
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from rigctl.errors import Refusal

from .options import (
    EarlierHead,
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
from .output import complain, say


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
    earlier_head: EarlierHead = None,
) -> None:
    """Record and average while other software stimulates."""
    from rigctl.api.launch import finish_report, open_link
    from rigctl.pipeline.head import earlier_position
    from rigctl.pipeline.request import AnalysisRequest, reading_of
    from rigctl.protocol.bundled import find_protocol, find_rig
    from rigctl.session.control.lab import Lab
    from rigctl.session.control.messages import Status
    from rigctl.session.watch import listening_rig, watch_session
    from rigctl.storage.folder import default_path

    from .endings import print_outcome

    loaded, seconds = find_protocol(protocol), time_of(duration, "--duration")
    if seconds is not None and seconds <= 0:
        raise Refusal("--duration: give a time above zero.")
    wiring = listening_rig(find_rig(rig) if rig else None, stream, markers, signal.source_id)
    given = signal.parsed()
    delay = given.pop("delay", None)
    reading = replace(reading_of(wiring, next(iter(wiring.streams.values()))), **given)
    job = AnalysisRequest(protocol=loaded, recordings=(), reading=reading, delay=delay)
    status = Status(
        title=loaded.title or loaded.file,
        subject=subject,
        stimulates=False,
        earlier_head=earlier_position(earlier_head) if earlier_head else None,
    )
    with open_link(status, yes=True, window=not no_window) as link:
        finished = watch_session(
            job, Lab(wiring), link, out or default_path(subject or stream, loaded.file), seconds
        )
        finish_report(finished, link)
    print_outcome(finished)


def inspect(
    source: Annotated[
        Path | None, Argument(help="An XDF file, any recording that MNE reads, or a session folder.")
    ] = None,
    stream: Annotated[
        str | None, Option(metavar="NAME", help="A live LSL stream, or which signal of an XDF file.")
    ] = None,
    markers: Annotated[str | None, Option(metavar="NAME", help="A live marker stream to show too.")] = None,
    duration: Annotated[str, Option(metavar="T", help="How long to listen. By default 5s.")] = "5s",
    rig: RigFile = None,
    as_json: Annotated[bool, Option("--json", help="Print it for a script.")] = False,
    *,
    signal: SignalOptions,
) -> None:
    """Show what a recording or a live stream holds, and how it would be read."""
    from rigctl.acquisition.inspection import inspect_file, inspect_stream
    from rigctl.acquisition.options import ReadOptions
    from rigctl.pipeline.inputs import first_recording
    from rigctl.pipeline.request import reading_of
    from rigctl.protocol.bundled import find_rig
    from rigctl.views.inspection import inspection_lines

    given, reading = signal.parsed(), ReadOptions()
    if given.pop("delay", None) is not None:
        raise Refusal("--delay moves time zero, and inspect averages nothing. Leave it out.")
    if rig:
        wiring = find_rig(rig)
        entry = next((own for own in wiring.streams.values() if stream in (None, own.name)), None)
        reading = reading_of(wiring, entry)
    reading = replace(reading, **given, stream=stream or reading.stream)
    if source:
        found = inspect_file(first_recording(source), reading)
    elif reading.stream:
        if not 0 < (seconds := time_of(duration, "--duration") or 0) <= 600:
            raise Refusal("--duration: give a time above zero, up to 10min.")
        complain(f'Listening to "{reading.stream}" for {seconds:g} s.')
        found = inspect_stream(reading.stream, markers, seconds, reading)
    else:
        raise Refusal("Give a file, or --stream NAME for a live stream. rigctl doctor lists those in sight.")
    for line in [json.dumps(asdict(found), indent=2)] if as_json else inspection_lines(found):
        say(line)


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
    from rigctl.acquisition.aligned.recordings import open_recordings
    from rigctl.acquisition.live import lsl
    from rigctl.acquisition.live.replay import play_recording
    from rigctl.acquisition.options import ReadOptions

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
