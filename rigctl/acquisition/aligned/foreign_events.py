"""Finds a protocol's stimuli among the codes and markers that other software sent.

Each stimulus is taken from one source. Two that carry the same codes are never pooled.
"""

import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

from rigctl.errors import Refusal
from rigctl.protocol.protocol import Protocol
from rigctl.protocol.reading.spelling import nearest
from rigctl.protocol.reading.units import show_counts

from ..options import ReadOptions
from .marker_streams import code_in
from .recording import Marker, RawChunk, Recording

_MOST_KINDS = 1000


@dataclass
class _Sources:
    """Which sources of one file carry the stimuli."""

    part: int = 0
    counted: int = 0  # markers of the census
    with_code: dict[str, set[str]] = field(default_factory=lambda: defaultdict(set))  # by stimulus
    with_text: dict[str, set[str]] = field(default_factory=lambda: defaultdict(set))
    spans: dict[str, tuple[float, float]] = field(default_factory=dict)  # each one's first and last sample
    on_the_line: bool = False  # the codes are taken from the trigger channel
    used: set[tuple[str, str]] = field(default_factory=set)  # each stimulus, and how it was found


class ForeignEvents:
    def __init__(self, protocol: Protocol, recording: Recording, reading: ReadOptions) -> None:
        self._recording, self._reading, self._stimuli = recording, reading, protocol.stimuli
        self._by_code = {s.code: name for name, s in protocol.stimuli.items() if s.code}
        self._by_text = {s.marker.strip(): name for name, s in protocol.stimuli.items() if s.marker}
        self._patterns = {
            name: _pattern(text) for text, name in self._by_text.items() if set(text) & set("*?")
        }
        self._sources = _Sources()
        self.codes_seen: dict[int, set[int]] = defaultdict(set)  # on the trigger channel, by file
        self.outdated = False  # a stimulus was taken from a source that has turned out not to be the one
        self.unknown_codes: Counter[int] = Counter()
        self.unknown_markers: Counter[str] = Counter()
        self.passed_over: Counter[str] = Counter()  # what names a stimulus, in a source that is not used

    @property
    def needs_markers(self) -> bool:
        return not self._sources.on_the_line or any(not s.code for s in self._stimuli.values())

    def find(self, chunk: RawChunk) -> Iterator[tuple[float, str, str | None]]:
        """Each with its sample, its stimulus, and why it is lost."""
        if chunk.triggers or chunk.markers:
            self._choose_sources(chunk)
        for sample, code in chunk.triggers:
            if code not in self._by_code:
                self.unknown_codes[code] += 1
            elif self._takes(
                self._by_code[code], "trigger", f"code {code} on {self._recording.trigger_channel}"
            ):
                yield sample, self._by_code[code], None
        for marker in chunk.markers:
            where = f'"{marker.text}" in {marker.source or "the annotations"}'
            by_text = self._by_its_text(marker)
            if not (name := by_text or self._by_its_code(marker)):
                is_counted = len(self.unknown_markers) < _MOST_KINDS or marker.text in self.unknown_markers
                self.unknown_markers.update([marker.text] if is_counted and self._is_chosen(marker) else [])
            elif not self._is_chosen(marker):
                self.passed_over[where] += 1
            elif self._takes(name, "text" if by_text else "code", where):
                yield marker.sample, name, marker.lost

    def notes(self, *, found_any: bool) -> Iterator[str]:
        if self.unknown_codes:
            yield (
                "Trigger codes that the protocol does not name were ignored: "
                f"{show_counts(self.unknown_codes)}. "
                "If buttons or status bits are mixed into the codes, give a trigger mask."
            )
        if self.unknown_markers:
            cure = f' To average one, write marker = "{_suggestion(self.unknown_markers)}" under a stimulus.'
            yield (
                "Markers that the protocol does not name were ignored: "
                f"{show_counts(self.unknown_markers)}.{'' if found_any else cure}"
            )
        if self.passed_over:
            yield (
                "Each stimulus is taken from one source, so these were ignored: "
                f"{show_counts(self.passed_over)}. To take a stream's markers instead, give --markers NAME."
            )

    def _way_to(self, name: str) -> str:
        """The trigger channel comes first, then the stimulus's own marker, then its code among markers."""
        sources = self._sources
        if sources.on_the_line and self._stimuli[name].code in self.codes_seen[sources.part]:
            return "trigger"
        return "text" if sources.with_text[name] else "trigger" if sources.on_the_line else "code"

    def _takes(self, name: str, way: str, what: str) -> bool:
        if way != self._way_to(name):
            self.passed_over[what] += 1
            return False
        self._sources.used.add((name, way))
        return True

    def _choose_sources(self, chunk: RawChunk) -> None:
        census = self._recording.census()
        sources = self._sources = (
            self._sources if census.part == self._sources.part else _Sources(census.part)
        )
        (seen := self.codes_seen[census.part]).update(census.codes, (t.code for t in chunk.triggers))
        for marker in filter(self._is_chosen, fresh := census.markers[sources.counted :]):
            if name := (by_text := self._by_its_text(marker)) or self._by_its_code(marker):
                (sources.with_text if by_text else sources.with_code)[name].add(marker.source)
                first, last = sources.spans.get(marker.source, (marker.sample, marker.sample))
                sources.spans[marker.source] = min(first, marker.sample), max(last, marker.sample)
        if fresh and not sources.counted:
            self._require_column({marker.source for marker in fresh})
        sources.counted = len(census.markers)
        sources.on_the_line = bool(seen & self._by_code.keys()) and not (
            self._reading.markers and sources.spans
        )
        ways = {name: self._way_to(name) for name in self._stimuli}
        self.outdated |= any(ways[name] != way for name, way in sources.used)
        by_code = {own for name, way in ways.items() if way == "code" for own in sources.with_code[name]}
        self._require_one(by_code, "the protocol's codes")
        for name in (name for name, way in ways.items() if way == "text"):
            self._require_one(sources.with_text[name], f"the marker of {name}")

    def _require_one(self, rivals: set[str], what: str) -> None:
        """A stream that ends and begins again under its name, as when its program is restarted, is one."""
        spans = self._sources.spans
        ordered = sorted(rivals, key=lambda source: (spans[source][0], source))
        is_one = len({re.sub(r"[@#][^:]*", "", source) for source in rivals}) < 2
        if not (is_one and all(spans[a][1] < spans[b][0] for a, b in itertools.pairwise(ordered))):
            choices = " or ".join(f'--markers "{source}"' for source in ordered)
            raise Refusal(
                f"{len(rivals)} sources of markers carry {what}, and are not pooled. Choose {choices}."
            )

    def _require_column(self, sources: set[str]) -> None:
        stream = (chosen := self._reading.markers or "").rpartition(":")[0]
        columns = sorted(source for source in sources if stream and source.startswith(f"{stream}:"))
        if columns and chosen not in columns:
            raise Refusal(f'There is no column "{chosen}". {nearest(chosen, columns)}')

    def _is_chosen(self, marker: Marker) -> bool:
        """`--markers` may name one column of a stream."""
        stream = (chosen := self._reading.markers or "").rpartition(":")[0]
        return not (stream and marker.source.startswith(f"{stream}:")) or marker.source == chosen

    def _by_its_text(self, marker: Marker) -> str | None:
        """An exact match wins over a pattern."""
        if marker.text in self._by_text:
            return self._by_text[marker.text]
        names = [name for name, pattern in self._patterns.items() if pattern.fullmatch(marker.text)]
        if len(names) > 1:
            raise Refusal(f'The marker "{marker.text}" fits the patterns of both {names[0]} and {names[1]}.')
        return names[0] if names else None

    def _by_its_code(self, marker: Marker) -> str | None:
        code = marker.code or code_in(marker.text) or 0
        return self._by_code.get(code & (self._reading.trigger_mask or code))


def _pattern(text: str) -> re.Pattern[str]:
    """Brackets are common in markers, so only * and ? are special."""
    return re.compile(
        ".*".join(re.escape(part).replace(r"\?", ".") for part in re.split(r"\*+", text)), re.DOTALL
    )


def pattern_for(text: str) -> str:
    """For a marker whose end, from its first number on, is a payload."""
    stem = re.split(r"(?<=\D)\d", text, maxsplit=1)[0]
    return text if stem == text else f"{stem}*"


def _suggestion(markers: Counter[str]) -> str:
    text, count = markers.most_common(1)[0]
    return pattern_for(text[:40]) if count == 1 < len(markers) else text[:40]
