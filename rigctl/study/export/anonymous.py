"""Leaves out who, when and where. It keeps what is known to be harmless, and drops all else."""

import datetime
import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import mne
import numpy as np

from rigctl.acquisition.description import SIMULATED, describe, is_simulated
from rigctl.acquisition.header import Header
from rigctl.acquisition.markers import Legend, TrialMarker
from rigctl.acquisition.scales import FACTOR_NODES
from rigctl.acquisition.xdf import Offset, Opened, Samples, XdfReader, XdfWriter
from rigctl.protocol.protocol import Protocol

from .dates import FIRST_SESSION

_CALENDAR = 1e8  # seconds: a larger stamp is no uptime, but a date
_KEPT_NODES = ("channels", "filters", "dig", "projectors", "synchronization", "fiducials")
_KEPT_OF_CHANNEL = (
    "label",
    "name",
    "type",
    "unit",
    "range_cal",
    "kind",
    "coil_type",
    "coord_frame",
    "loc",
    "location",
    *FACTOR_NODES,
)


def anonymize_raw(raw: mne.io.BaseRaw, date: datetime.datetime = FIRST_SESSION) -> None:
    simulated = is_simulated(raw.info)
    raw.set_meas_date(None)  # so MNE erases the header's other dates, which it would otherwise shift
    raw.anonymize(verbose="error")
    raw.set_meas_date(date)
    raw.info["subject_info"], raw.info["description"] = None, SIMULATED if simulated else None


def write_anonymous_xdf(
    original: Path, target: Path, signals: Mapping[str, mne.Info], protocol: Protocol
) -> None:
    """Keeps the streams of `signals`, described by those anonymous infos, and the markers of stimuli."""
    writer, clock = XdfWriter(target), _Clock()
    kept: dict[int, tuple[int, Header]] = {}
    for chunk in XdfReader(original).chunks(final=True):
        match chunk:
            case Opened(stream, header) if header.name in signals or not header.is_signal:
                header = _bare_header(header, signals.get(header.name), len(kept) + 1)
                kept[stream] = writer.open_stream(header), header
            case Offset(stream, time, value) if stream in kept:
                writer.offset(kept[stream][0], float(clock(time)), float(clock(time + value) - clock(time)))
            case Samples(stream, stamps, values) if stream in kept:
                if kept[stream][1].format == "string":
                    wanted = [all(_names_a_stimulus(text, protocol) for text in row) for row in values]
                    stamps, values = stamps[wanted], values[wanted]
                if len(stamps):
                    writer.samples(kept[stream][0], clock(stamps), values)
    writer.close()
    with target.open("r+b") as file:  # the writer dates its file, and sessions are often exported at once
        head = re.sub(
            rb"(?<=<datetime>)[^<]{24}", f"{FIRST_SESSION:%Y-%m-%dT%H:%M:%S%z}".encode(), file.read(256)
        )
        file.seek(0)
        file.write(head)


class _Clock:
    """Moves stamps that count from 1970 to near zero, all by the same amount."""

    def __init__(self) -> None:
        self._start: float | None = None

    def __call__(self, stamps: Any) -> Any:
        if np.max(stamps) < _CALENDAR:
            return stamps
        self._start = self._start or float(np.floor(np.max(stamps))) - 1000
        return stamps - self._start


def _bare_header(header: Header, info: mne.Info | None, number: int) -> Header:
    if legend := Legend.read(header):
        return replace(legend.header(None), name=header.name)
    desc = Element("desc")
    if header.is_companion:
        desc.extend(_only(header.desc, ["channels"]))
        for channel in desc.findall("channels/channel"):
            channel[:] = _only(channel, ["label", "unit"])
        return replace(header, name=f"sensors-{number}", source_id="", desc=desc)
    if info is None:
        return replace(header, name=f"markers-{number}", source_id="", desc=desc)
    desc.extend(_only(header.desc, _KEPT_NODES))
    for channel in desc.findall("channels/channel"):
        channel[:] = _only(channel, _KEPT_OF_CHANNEL)
    if header.desc.find("rigctl") is not None:  # it holds a whole Info, with its date
        desc.extend(describe(info, header.name, format=header.format).desc.findall("rigctl"))
    return replace(header, source_id="", desc=desc)


def _only(parent: Element, tags: Collection[str]) -> list[Element]:
    return [child for child in parent if child.tag in tags]


def _names_a_stimulus(text: str, protocol: Protocol) -> bool:
    marker, stimuli = TrialMarker.parse(text), protocol.stimuli
    return bool(marker and marker.stimulus in stimuli) or any(
        text.strip() in (s.marker, str(s.code), f"{s.code}.0") for s in stimuli.values()
    )
