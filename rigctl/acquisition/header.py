"""What a stream says about itself, on LSL and in XDF alike."""

import math
import re
from dataclasses import dataclass, field, replace
from typing import Any, Self
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from rigctl.errors import Refusal

FORMATS = {"int8": "<i1", "int16": "<i2", "int32": "<i4", "int64": "<i8", "float32": "<f4", "double64": "<f8"}
MOST_CHANNELS = 10_000
POSITION_LABELS = [*(f"R{row}{column}" for row in "123" for column in "123"), "Tx", "Ty", "Tz"]
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


@dataclass(frozen=True, kw_only=True)
class Header:
    name: str
    type: str
    channels: int
    sfreq: float
    format: str
    source_id: str = ""
    host: str = field(default="", compare=False)
    desc: Element = field(default_factory=lambda: Element("desc"), compare=False)

    @property
    def is_markers(self) -> bool:
        """By its type. Some marker streams declare a rate all the same."""
        return self.type.casefold() in ("markers", "marker", "annotations", "events")

    @property
    def is_signal(self) -> bool:
        """Some amplifiers declare no rate."""
        is_sampled = self.sfreq > 0 or self.type.casefold() in ("eeg", "meg", "mag", "exg")
        return is_sampled and self.format != "string" and not (self.is_markers or self.is_companion)

    @property
    def is_head_position(self) -> bool:
        """As MEGIN's LSL interface sends it."""
        labels = [
            (channel.findtext("label") or "").strip() for channel in self.desc.findall("channels/channel")
        ]
        return labels == POSITION_LABELS and self.channels == len(labels) and self.format != "string"

    @property
    def is_impedances(self) -> bool:
        return self.type.casefold().startswith("impedance") and self.format != "string"

    @property
    def is_companion(self) -> bool:
        """It tells of another stream's sensors, and is neither a signal nor markers."""
        return self.is_impedances or self.is_head_position

    @property
    def stated_delay(self) -> float:
        try:
            return float(self.desc.findtext("synchronization/offset_mean") or 0)
        except ValueError:
            return 0.0

    def at_rate(self, sfreq: float) -> Self:
        return replace(self, sfreq=sfreq)

    @property
    def is_simulated(self) -> bool:
        return self.desc.find("rigctl/simulated") is not None

    @property
    def is_replayed(self) -> bool:
        """By rigctl, or by MNE-LSL's player."""
        return self.desc.find("rigctl/replayed") is not None or self.source_id == "MNE-LSL"

    @classmethod
    def parse(cls, xml: str) -> Self:
        try:
            if "<!ENTITY" in xml:
                raise ValueError("it declares entities")
            root = ElementTree.fromstring(_NOT_IN_XML.sub("", xml))
            desc = root.find("desc")
            header = cls(
                name=root.findtext("name", ""),
                type=root.findtext("type", ""),
                channels=int(root.findtext("channel_count", "")),
                sfreq=float(root.findtext("nominal_srate", "")),
                format=root.findtext("channel_format", "").strip(),
                source_id=root.findtext("source_id", ""),
                host=root.findtext("hostname", ""),
                desc=Element("desc") if desc is None else desc,
            )
        except (ElementTree.ParseError, ValueError) as error:
            raise Refusal(f"A stream's description cannot be read: {error}.") from None
        if header.format not in (*FORMATS, "string") or not (
            math.isfinite(header.sfreq) and header.sfreq >= 0
        ):
            raise Refusal(
                f'Stream "{header.name}" has an unknown format or rate: {header.format}, {header.sfreq}.'
            )
        if not 0 < header.channels <= MOST_CHANNELS:
            raise Refusal(
                f'Stream "{header.name}" has {header.channels} channels; rigctl takes 1 to {MOST_CHANNELS}.'
            )
        return header

    def xml(self) -> str:
        return info_xml(
            self.desc,
            name=self.name,
            type=self.type,
            channel_count=self.channels,
            nominal_srate=self.sfreq,
            channel_format=self.format,
            source_id=self.source_id,
        )


def info_xml(*children: Element, **values: object) -> str:
    """The `<info>` document in which XDF keeps every header and footer."""
    root = node(None, "info", **values)
    root.extend(children)
    return '<?xml version="1.0"?>' + ElementTree.tostring(root, encoding="unicode")


def marker_header(name: str, **more: Any) -> Header:
    """Describes a stream of texts at irregular times."""
    return Header(name=name, type="Markers", channels=1, sfreq=0, format="string", **more)


def node(parent: Element | None, tag: str, /, **values: object) -> Element:
    """An element with a child for each value."""
    element = Element(tag) if parent is None else SubElement(parent, tag)
    for key, value in values.items():
        SubElement(element, key).text = _NOT_IN_XML.sub("", str(value))
    return element
