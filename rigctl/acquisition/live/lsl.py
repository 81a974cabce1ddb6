"""Loads LSL with the right reach, and finds, receives and publishes streams."""

import contextlib
import difflib
import functools
import os
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from rigctl import system
from rigctl.errors import Refusal
from rigctl.protocol.reading.units import show_count
from rigctl.protocol.rig import Stream

from ..header import FORMATS, POSITION_LABELS, Header
from ..markers import SUFFIX

# With these, streams are sought and announced on 127.0.0.1 alone. That hides a stream and does not lock it:
# liblsl opens its ports on every address, so a computer that names this one under KnownPeers still finds it.
LOOPBACK = """\
[ports]
IPv6 = disable
[multicast]
ResolveScope = machine
ListenAddress = 127.0.0.1
MachineAddresses = {127.0.0.1}
[lab]
KnownPeers = {127.0.0.1}
[log]
level = -2
"""
# LSL's defaults, quiet, and also asking each port of this machine: a loopback stream hears no multicast.
_NETWORK = "[lab]\nKnownPeers = {127.0.0.1}\n[log]\nlevel = -3\n"
_CONFIG_FILES = ("lsl_api.cfg", "~/lsl_api/lsl_api.cfg", "/etc/lsl_api/lsl_api.cfg")
_NOT_IN_SIGHT = (
    "Start the amplifier's LSL app. "
    "If it runs on another computer, check the firewall, VPN and network adapter."
)
_LOOK = 0.6
_loopback = False


def keep_on_this_machine() -> None:
    """Keeps the search for streams off the network. Must come before this process first uses LSL."""
    global _loopback
    if not _loopback and library.cache_info().currsize:
        raise RuntimeError("LSL is already loaded with the network in reach")
    _loopback = True


@functools.cache
def library() -> Any:
    try:
        import pylsl
    except (ImportError, RuntimeError, OSError) as error:
        raise Refusal(
            f"LSL cannot be loaded: {str(error).splitlines()[0]} "
            "Reinstall pylsl, or install liblsl and point PYLSL_LIB at it. Offline commands work without it."
        ) from None
    if _loopback:
        pylsl.set_config_content(LOOPBACK)
    elif not (
        os.environ.get("LSLAPICFG") or any(Path(name).expanduser().is_file() for name in _CONFIG_FILES)
    ):
        pylsl.set_config_content(_NETWORK)
    return pylsl


def clock_offset() -> float:
    """What to add to `time.perf_counter` for LSL's clock."""
    return system.lead_of(library().local_clock, tries=20)


def look(enough: Callable[[list[Any]], bool] = lambda _: True, patience: float = 0.0) -> list[Any]:
    """The streams in sight, once `enough` is content with them or `patience` has run out."""
    deadline = time.monotonic() + patience
    seen: dict[str, Any] = {}
    while True:
        seen |= {stream.uid(): stream for stream in library().resolve_streams(_LOOK)}
        if enough(list(seen.values())) or time.monotonic() > deadline:
            return list(seen.values())


def matching(streams: list[Any], name: str, source_id: str | None = None) -> list[Any]:
    return [s for s in streams if s.name() == name and source_id in (None, s.source_id())]


def the_one(streams: list[Any], name: str, source_id: str | None = None) -> Any:
    found = matching(streams, name, source_id)
    if len(found) > 1:
        raise Refusal(
            f'{len(found)} streams are called "{name}": {"; ".join(map(summary, found))}. '
            "Stop all but one, or choose with source_id in the rig, or --source-id."
        )
    if not found:
        seen = f"In sight: {'; '.join(map(summary, streams))}." if streams else "No stream is in sight."
        wanted = f'"{name}" with source id {source_id}' if source_id else f'"{name}"'
        close = difflib.get_close_matches(name, {stream.name() for stream in streams} - {name}, n=1)
        cure = f'Did you mean "{close[0]}"?' if close else _NOT_IN_SIGHT
        cure = "That stream has another source id, or none." if matching(streams, name) else cure
        raise Refusal(f"No stream called {wanted} was found. {seen} {cure}")
    return found[0]


def summary(stream: Any) -> str:
    rate = f"{stream.nominal_srate():g} Hz" if stream.nominal_srate() else "irregular"
    source = f", source id {stream.source_id()}" if stream.source_id() else ""
    channels = show_count(stream.channel_count(), "channel")
    return f'"{stream.name()}" ({channels}, {rate}, on {stream.hostname()}{source})'


def open_outlet(header: Header) -> Any:
    pylsl = library()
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


STREAM_PATIENCE = 10.0
_BUFFER_SECONDS = 120
_COMPANIONS = (SUFFIX, "-markers", "-annotations")


class Inlet:
    def __init__(self, found: Any) -> None:
        pylsl = library()
        self._timeout, self._gone = pylsl.util.TimeoutError, pylsl.util.LostError
        self._inlet = pylsl.StreamInlet(found, max_buflen=_BUFFER_SECONDS)
        self.lost = False  # only a stream without a source id is ever given up
        try:
            self.xml: str = self._inlet.info(STREAM_PATIENCE).as_xml()
            self._offset: float = self._inlet.time_correction(STREAM_PATIENCE)
        except (self._timeout, self._gone):
            raise self._silent(found.name()) from None
        self.header = Header.parse(self.xml)
        if self.header.is_signal and not self.header.sfreq:
            self.header = self.header.at_rate(self._measured_rate())
        self._rows = max(round(self.header.sfreq / 4), 256)
        dtype = FORMATS.get(self.header.format)  # text has none
        self._buffer = np.empty((self._rows, self.header.channels), dtype) if dtype else None

    def subscribe(self) -> None:
        """From now on samples are kept until they are pulled."""
        try:
            self._inlet.open_stream(STREAM_PATIENCE)
        except (self._timeout, self._gone):
            raise self._silent(self.header.name) from None

    def drain(self) -> Iterator[tuple[NDArray[np.float64], Any]]:
        """Stamps as sent, and values that are valid until the next pull."""
        while not self.lost:
            try:
                values, stamps = self._inlet.pull_chunk(0.0, self._rows, self._buffer, as_numpy=True)
            except self._gone:
                self.lost = True
                return
            if len(stamps):
                yield np.asarray(stamps), values if self._buffer is None else self._buffer[: len(stamps)]
            if len(stamps) < self._rows:
                return

    def offset(self) -> float:
        """The latest estimate of what takes the sender's clock to ours."""
        with contextlib.suppress(self._timeout, self._gone):
            self._offset = float(self._inlet.time_correction(0.0))
        return self._offset

    def close(self) -> None:
        self._inlet.close_stream()

    def _measured_rate(self) -> float:
        """Of a signal that declares none, for the checks before a session. The analysis measures anew."""
        self.subscribe()
        time.sleep(1.5)
        stamps = self._inlet.pull_chunk(0.0, 100_000)[1]
        self.close()
        if len(stamps) < 8 or stamps[-1] <= stamps[0]:
            raise Refusal(
                f'Stream "{self.header.name}" declares no rate, and sent too little to measure one.'
            )
        return float(round((len(stamps) - 1) / (stamps[-1] - stamps[0])))

    @staticmethod
    def _silent(name: str) -> Refusal:
        return Refusal(
            f'Stream "{name}" is in sight and does not answer. Check the firewall of its computer.'
        )


def find_inlets(
    streams: Sequence[Stream], *, companions: bool = False, needs_markers: bool = False
) -> list[Inlet]:
    """`companions` adds the marker streams named after the first, or the only one if one is needed."""
    if not streams:
        return []
    wanted = [(s.name, s.source_id) for s in streams]
    wanted += [(name, None) for s in streams for name in (s.head_position, s.impedances) if name]
    seen = look(lambda seen: all(matching(seen, *each) for each in wanted), STREAM_PATIENCE)
    if companions:
        seen = list({stream.uid(): stream for stream in seen + look()}.values())
    found = [the_one(seen, stream.name, stream.source_id) for stream in streams]
    of_sensors = [
        each for stream, own in zip(streams, found, strict=True) for each in _of_sensors(stream, own, seen)
    ]
    of_sensors = list({each.uid(): each for each in of_sensors if each not in found}.values())
    seen = [each for each in seen if each not in of_sensors]
    if companions and not any(map(_is_markers, found)):
        names = [name for suffix in _COMPANIONS if matching(seen, name := streams[0].name + suffix)]
        found += [the_one(seen, name) for name in names] or (_only_markers(seen) if needs_markers else [])
    return [Inlet(stream) for stream in (*found, *of_sensors)]


def _of_sensors(stream: Stream, signal: Any, seen: list[Any]) -> Iterator[Any]:
    """Its head positions and its impedances: those that the rig names, or else its computer's only ones."""
    beside = [each for each in seen if each.hostname() == signal.hostname() and each is not signal]
    positions = [each for each in beside if each.channel_count() == len(POSITION_LABELS)]
    for name, candidates in (
        (
            stream.head_position,
            [each for each in positions if (h := _described(each)) and h.is_head_position],
        ),
        (stream.impedances, [each for each in beside if Header.parse(each.as_xml()).is_impedances]),
    ):
        if name:
            yield (named := the_one(seen, name))
            if not ((header := _described(named)) and header.is_companion):
                raise Refusal(
                    f'Stream "{name}" has neither the channels {", ".join(POSITION_LABELS)} of a head '
                    "position, nor the type Impedance."
                )
        elif len(candidates) == 1:
            yield candidates[0]


def _described(stream: Any) -> Header | None:
    """With its channels, which a stream tells only when it is asked. None if it does not answer."""
    pylsl = library()
    try:
        return Header.parse(pylsl.StreamInlet(stream).info(_LOOK).as_xml())
    except (pylsl.util.TimeoutError, pylsl.util.LostError, Refusal):
        return None


def _is_markers(stream: Any) -> bool:
    header = Header.parse(stream.as_xml())
    return not (header.is_signal or header.is_companion)


def _only_markers(seen: list[Any]) -> list[Any]:
    markers = [stream for stream in seen if _is_markers(stream)]
    if len(markers) > 1:
        raise Refusal(
            f"Several marker streams are in sight: {'; '.join(map(summary, markers))}. "
            "Choose with --markers NAME."
        )
    return markers
