"""How a recording is to be read."""

from dataclasses import dataclass
from typing import Literal

from rigctl.protocol.channels import Channels

TriggerCoding = Literal["flipped", "itself", "added", "held"]


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """What the user or the rig says about how to read a recording."""

    stream: str | None = None
    source_id: str | None = None
    markers: str | None = None
    sfreq: float | None = None  # in place of the declared rate
    rate: float | None = None  # whatever is declared or measured
    unit: str | None = None
    stream_delay: float | None = None
    sensors: str | None = None
    channels: tuple[Channels, ...] = ()  # the rig's, and then the protocol's
    mains: float | None = None
    wants_triggers: bool = True
    trigger_channel: str | None = None
    trigger_mask: int | None = None
    trigger_coding: TriggerCoding | None = None
    codes: tuple[int, ...] = ()  # the protocol's
    texts: tuple[str, ...] = ()  # and its markers
