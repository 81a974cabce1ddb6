"""Publishes a stream."""

from typing import Any
from xml.etree.ElementTree import Element

from ..header import Header
from . import lsl


def open_outlet(header: Header) -> Any:
    pylsl = lsl.library()
    info = pylsl.StreamInfo(
        header.name, header.type, header.channels, header.sfreq, header.format, header.source_id
    )
    _copy(header.desc, info.desc())
    return pylsl.StreamOutlet(info)


def _copy(source: Element, target: Any) -> None:
    for child in source:
        if len(child):
            _copy(child, target.append_child(child.tag))
        else:
            target.append_child_value(child.tag, child.text or "")
