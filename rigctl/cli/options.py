"""Arguments that several commands share."""

import functools
import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass, is_dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Option

from rigctl.errors import Refusal
from rigctl.sim.faults import Fault

ProtocolName = Annotated[
    str, Argument(metavar="PROTOCOL", help="A protocol file, or the name of a bundled one.")
]
RigFile = Annotated[
    str | None, Option("--rig", metavar="RIG", help="The file that says how this lab is wired.")
]
Subject = Annotated[str, Option(metavar="ID", help="The participant's ID.")]
MaybeSubject = Annotated[str | None, Option("--subject", metavar="ID", help="The participant's ID.")]
Seed = Annotated[
    int | None, Option(metavar="N", min=0, help="For the trial order. One is drawn if not given.")
]
Trials = Annotated[int | None, Option(metavar="N", min=1, help="At most this many trials in each block.")]
NewFolder = Annotated[
    Path | None, Option("--out", metavar="DIR", help="A new folder. By default sessions/ID_PROTOCOL_TIME.")
]
Out = Annotated[Path, Option(metavar="DIR", help="The folder to write. Nothing is overwritten.")]
ThresholdsFile = Annotated[
    Path | None, Option("--thresholds", metavar="FILE", help="The participant's thresholds.")
]
_SENSORS = "Geometry and head position: a FIF, an EEG montage or an electrode file."
SensorsFile = Annotated[str | None, Option(metavar="FILE", help=_SENSORS)]
SessionSensors = Annotated[
    str | None,
    Option(metavar="FILE", help=f"{_SENSORS} A simulation also takes neuromag306, ctf151 and ctf275."),
]
Faults = Annotated[
    list[Fault] | None, Option("--fault", metavar="NAME", help=f"Simulate a fault: {', '.join(Fault)}.")
]
Ideal = Annotated[
    bool, Option("--ideal", help="Simulate a spherical head with point sources, in a quiet lab.")
]
RealNoise = Annotated[
    Path | None,
    Option(metavar="FILE", help="Simulate the responses on top of this recording, with its sensors."),
]
Sim = Annotated[bool, Option("--sim", help="Rehearse on simulated hardware. No real port is opened.")]
NoWindow = Annotated[bool, Option("--no-window", help="Keep to the terminal.")]
Yes = Annotated[bool, Option("--yes", help="Answer the prompts. It never arms a real stimulator.")]
EarlierHead = Annotated[
    Path | None,
    Option(metavar="PATH", help="Show the head against its position in this session, .pos or FIF file."),
]
VendorFiles = Annotated[
    list[Path] | None, Option(metavar="FILE...", help="The vendor's files of a session that only stimulated.")
]
SourceId = Annotated[str | None, Option(metavar="ID", help="Which of two streams of one name.")]
StreamUnit = Annotated[
    str | None, Option("--unit", metavar="UNIT", help="The stream's unit, such as uV, where it gives none.")
]


def with_groups_as_options(command: Callable[..., None]) -> Callable[..., None]:
    """Typer sees the fields of each parameter that is a dataclass, and `command` gets them as one object."""
    own = inspect.signature(command).parameters
    kinds: dict[str, type] = {name: p.annotation for name, p in own.items()}
    groups = {name: inspect.signature(kind).parameters for name, kind in kinds.items() if is_dataclass(kind)}

    @functools.wraps(command)
    def call(**given: Any) -> None:
        for name, fields in groups.items():
            given[name] = kinds[name](**{field: given.pop(field) for field in fields})
        command(**given)

    flat = [
        p.replace(kind=p.KEYWORD_ONLY) for name in own for p in groups.get(name, {name: own[name]}).values()
    ]
    call.__dict__["__signature__"] = inspect.Signature(flat)
    call.__annotations__ = {p.name: p.annotation for p in flat}
    return call


@dataclass(frozen=True)
class SessionOptions:
    """What `run` and `simulate` make a session of."""

    protocol: ProtocolName
    subject: Subject
    rig: RigFile = None
    seed: Seed = None
    trials: Trials = None
    thresholds: ThresholdsFile = None
    sensors: SessionSensors = None
    fault: Faults = None
    ideal: Ideal = False
    real_noise: RealNoise = None


@dataclass(frozen=True)
class SignalOptions:
    """How `analyze` and `watch` read a signal."""

    trigger_channel: Annotated[
        str | None, Option(metavar="NAME", help="The channel that carries the codes.")
    ] = None
    trigger_mask: Annotated[
        str | None, Option(metavar="N", help="The bits that carry codes, as 255 or 0xFF.")
    ] = None
    trigger_coding: Annotated[
        Literal["flipped", "itself", "added", "held"] | None,
        Option(
            metavar="flipped|itself|added|held", help="How the line shows a code, where that is ambiguous."
        ),
    ] = None
    rate: Annotated[
        str | None,
        Option(metavar="F", help="The stream's true rate, such as 250Hz, whatever its stamps say."),
    ] = None
    delay: Annotated[
        str | None, Option(metavar="T", help="How long after its event each stimulus reached the skin.")
    ] = None
    sensors: SensorsFile = None
    source_id: SourceId = None
    stream_delay: Annotated[
        str | None, Option(metavar="T", help="How late the amplifier stamps its samples.")
    ] = None
    unit: StreamUnit = None

    def parsed(self) -> dict[str, Any]:
        """Those that were given: `delay`, and fields of `ReadOptions`."""
        from rigctl.protocol.reading.units import parse_frequency

        if (rate := quantity_of(self.rate, "--rate", parse_frequency)) is not None and rate <= 0:
            raise Refusal("--rate: give a rate above zero.")
        values = vars(self) | {
            "rate": rate,
            "delay": time_of(self.delay, "--delay"),
            "trigger_mask": _trigger_mask_of(self.trigger_mask),
            "stream_delay": time_of(self.stream_delay, "--stream-delay"),
        }
        return {key: value for key, value in values.items() if value is not None}


def quantity_of(text: str | None, option: str, parse: Callable[[str], float]) -> float | None:
    try:
        return None if text is None else parse(text)
    except ValueError as error:
        # On the command line a quantity is one word.
        cause = re.sub(r'((?:such as|like) )"(\S+) (\S+)"', r"\1\2\3", str(error).replace(", in quotes", ""))
        raise Refusal(f"{option}: {cause.rstrip('.')}.") from None


def time_of(text: str | None, option: str) -> float | None:
    from rigctl.protocol.reading.units import parse_time

    return quantity_of(text, option, parse_time)


def origin_of(texts: tuple[str, str, str] | None) -> tuple[float, float, float] | None:
    """In mm, which is also what a bare number means."""
    from rigctl.protocol.reading.units import scale_of, split_quantity

    def millimetres(text: str) -> float:
        number, unit = split_quantity(text, "40 mm")
        return number * scale_of(unit or "mm", "mm", "40 mm")

    if texts is None:
        return None
    x, y, z = (quantity_of(text, "--origin", millimetres) or 0.0 for text in texts)
    if 0 < max(abs(x), abs(y), abs(z)) < 0.2 and not any(text.endswith("m") for text in texts):
        raise Refusal("--origin is in mm, and these look like metres. Give them as 0 0 40, or 0m 0m 0.04m.")
    return x, y, z


def _trigger_mask_of(text: str | None) -> int | None:
    try:
        mask = None if text is None else int(text, 0)
    except ValueError:
        mask = 0
    if mask is not None and not 0 < mask < 2**32:
        raise Refusal(
            f'--trigger-mask: "{text}" is not a mask. Write a number above zero, such as 255 or 0xFF.'
        )
    return mask
