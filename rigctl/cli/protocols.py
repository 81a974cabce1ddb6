"""Commands that only read and write protocols and rigs."""

import re
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from rigctl.errors import Refusal

from .options import MaybeSubject, ProtocolName, RigFile, Seed, ThresholdsFile, Trials
from .output import complain, say


def list_protocols() -> None:
    """Show the bundled protocols and example rigs."""
    from rigctl.protocol.bundled import bundled_protocols, bundled_rigs, read_title

    for heading, paths in (("Protocols", bundled_protocols()), ("Example rigs", bundled_rigs())):
        say(heading)
        for name, path in paths.items():
            say(f"  {name:<24}{read_title(path)}")


def new(
    kind: Annotated[
        str, Argument(metavar="protocol|rig|firmware", help="What to write. By default a protocol.")
    ] = "protocol",
    file: Annotated[
        Path | None, Argument(help="By default protocol.toml, rig.toml, or the folder rigbox.")
    ] = None,
    start: Annotated[
        str | None, Option("--from", metavar="NAME", help="Copy one of those that list shows.")
    ] = None,
    recording: Annotated[
        Path | None, Option("--for", metavar="RECORDING", help="Write a protocol that analyses this file.")
    ] = None,
) -> None:
    """Write a commented protocol or rig to start from, or the rigbox's firmware."""
    from rigctl.protocol.bundled import bundled_protocols, bundled_rigs, template
    from rigctl.protocol.reading.spelling import nearest, spelt_as

    if kind == "firmware":
        if start or recording:
            raise Refusal("There is only one firmware, so it goes with neither --from nor --for.")
        _write_sketch(file or Path("rigbox"))
        return
    if kind not in ("protocol", "rig"):
        raise Refusal(f"Say what to write: rigctl new protocol {kind}, or rigctl new rig {kind}")
    choices = bundled_protocols() if kind == "protocol" else bundled_rigs()
    if start and (start := spelt_as(start, choices)) not in choices:
        raise Refusal(f'There is no bundled {kind} "{start}". {nearest(start, choices)}')
    file = file or Path(f"{kind}.toml")
    arguments = file if kind == "protocol" else f"--rig {file}"
    next_step = f"rigctl check {arguments}"
    if recording and (start or kind == "rig"):
        raise Refusal(
            "--for writes a protocol from the recording alone, so it goes with neither rig nor --from."
        )
    if recording:
        content, next_step = _protocol_for(recording, file)
    else:
        content = (choices[start] if start else template(kind)).read_bytes()
    try:
        with file.open("xb") as target:
            target.write(content)
    except FileExistsError:
        raise Refusal(
            f"{file} exists already. Give another name, as in: rigctl new {kind} my-{kind}.toml"
        ) from None
    except OSError as error:
        raise Refusal(f"Cannot write {file}: {error.strerror}.") from None
    say(f"Wrote {file}. Edit it, then: {next_step}")


def _write_sketch(folder: Path) -> None:
    from rigctl_drivers.devices.rigbox.driver import firmware

    name = folder.resolve().name
    if not re.fullmatch(r"[A-Za-z0-9][\w.-]{0,62}", name, re.ASCII):
        raise Refusal(f'The Arduino IDE cannot open a sketch called "{name}". Use letters, digits, - and _.')
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if any(folder.iterdir()):
            raise Refusal(
                f"{folder} is not empty, and the Arduino IDE builds all that is in it. Give another."
            )
        # The IDE wants a file of the folder's name.
        (folder / f"{name}.ino").write_bytes(
            b"// The program is in firmware.cpp. Board: Arduino Mega 2560.\n"
        )
        (folder / "firmware.cpp").write_bytes(firmware())
    except OSError as error:
        raise Refusal(f"Cannot write {folder}: {error.strerror}.") from None
    say(f"Wrote {folder}. Open {folder / name}.ino in the Arduino IDE, and upload it to a Mega 2560.")


def _protocol_for(recording: Path, file: Path) -> tuple[bytes, str]:
    """With the command that uses it."""
    from rigctl.acquisition.inspection import inspect_file
    from rigctl.acquisition.options import ReadOptions
    from rigctl.pipeline.inputs import first_recording
    from rigctl.views.inspection import protocol_for

    found = inspect_file(first_recording(recording), ReadOptions())
    text, options = protocol_for(found)
    for facts in found.streams:
        for problem in facts.problems if found.signal in (None, facts.name) else ():
            complain(f"Warning: {problem}")
    return text.encode(), " ".join([f'rigctl analyze "{recording}" --protocol "{file}" --out DIR', *options])


def check(
    protocol: Annotated[
        str | None, Argument(metavar="PROTOCOL", help="A file or a bundled name. Without it, only the rig.")
    ] = None,
    rig: RigFile = None,
    thresholds: ThresholdsFile = None,
    subject: MaybeSubject = None,
) -> None:
    """Validate a protocol and a rig, and sum up time and dose."""
    from rigctl.protocol.bundled import find_protocol, find_rig
    from rigctl.protocol.plan import make_plan
    from rigctl.protocol.schedule import every_order, make_schedule
    from rigctl.protocol.thresholds import Thresholds
    from rigctl.sim.rig import fitted_rig
    from rigctl.views.plan_summary import analysis_lines, plan_lines, rig_lines

    if protocol is None:
        if rig is None:
            raise Refusal("Give a PROTOCOL, a --rig, or both.")
        say("\n".join(rig_lines(find_rig(rig))))
        return
    loaded, wiring = find_protocol(protocol), find_rig(rig) if rig else None
    known = Thresholds.load(thresholds) if thresholds else None
    if not loaded.blocks:
        say("\n".join(analysis_lines(loaded)))
        return
    schedules = [make_schedule(loaded, seed=0, subject=subject), *every_order(loaded)]
    wiring = wiring or fitted_rig(loaded)
    plans = [make_plan(loaded, wiring, schedule, known, provisional=True) for schedule in schedules]
    say("\n".join(plan_lines(plans[0], has_rig=bool(rig), subject=subject)))


def plan(
    protocol: ProtocolName, seed: Seed = None, subject: MaybeSubject = None, trials: Trials = None
) -> None:
    """Print the trials as TSV."""
    from rigctl.protocol.bundled import find_protocol
    from rigctl.protocol.ordering import is_counterbalanced
    from rigctl.protocol.schedule import make_schedule

    loaded = find_protocol(protocol)
    schedule = make_schedule(loaded, seed=seed, subject=subject, most_trials=trials)
    if subject is None and is_counterbalanced(loaded.block_order):
        complain("The blocks are in the order of participant 1. Give --subject for another.")
    if seed is None:
        complain(f"Drawn with --seed {schedule.seed}.")
    rows = [
        ("block", "trial", "onset", "stimulus", "code", "sequence", "step"),
        *(
            (t.block, t.number, f"{t.onset:.6f}", t.stimulus, t.code, t.sequence or "n/a", t.step)
            for t in schedule.trials
        ),
    ]
    say("\n".join("\t".join(map(str, row if loaded.sequences else row[:-2])) for row in rows))
