"""An inspected recording in words, and a protocol to start from for it."""

import json
import re
import textwrap
from collections import Counter
from collections.abc import Iterator, Mapping

from rigctl.acquisition.aligned.foreign_events import pattern_for
from rigctl.acquisition.inspection import Inspection, StreamFacts
from rigctl.errors import Refusal
from rigctl.protocol.reading.units import show_count, show_rate, show_time

_MOST_NAMES, _MOST_KINDS, _MOST_STIMULI = 8, 40, 20
_LIMITS = {"eeg": "100 uV", "grad": "3000 fT/cm", "mag": "4000 fT"}


def inspection_lines(found: Inspection) -> Iterator[str]:
    yield found.source
    for facts in found.streams:
        about = ", ".join(filter(None, [facts.type, facts.source_id and f"source id {facts.source_id}"]))
        is_chosen = facts.name == found.signal and sum(own.role == "signal" for own in found.streams) > 1
        yield ""
        yield (
            f'{facts.role.capitalize()} "{facts.name}"{f" ({about})" if about else ""}'
            f"{', which analyze would take' if is_chosen else ''}"
        )
        for title, text in _rows(facts):
            yield textwrap.fill(text, 110, initial_indent=f"  {title:<10}", subsequent_indent=" " * 12)
    for problem in found.problems:
        yield f"\n{problem}"


def _rows(facts: StreamFacts) -> Iterator[tuple[str, str]]:
    if facts.role == "signal":
        yield "Rate", _rate_words(facts)
        seconds = facts.samples / (facts.used_rate_hz or 1)
        gaps = f", {show_count(facts.gaps, 'gap')}" if facts.gaps else ""
        yield "Length", f"{facts.samples} samples, {show_time(round(seconds, 1))}{gaps}"
        kinds: dict[tuple[str, str], list[str]] = {}
        for channel in facts.channels:
            kinds.setdefault((channel["type"], channel["unit"]), []).append(channel["name"])
        for number, ((kind, unit), names) in enumerate(kinds.items()):
            listed = ", ".join(names if len(names) <= _MOST_NAMES else [*names[:5], "...", *names[-2:]])
            yield (
                "" if number else "Channels",
                f"{len(names)} {kind}{'' if unit == 'none' else f' in {unit}'}: {listed}",
            )
        yield (
            "Positions",
            "known" if facts.has_positions else "none, so no dipole without a montage or --sensors",
        )
        yield (
            "Triggers",
            f"{facts.trigger_channel}: {_counted(facts.codes)}" if facts.trigger_channel else "no channel",
        )
    if facts.markers or facts.role == "markers":
        yield (
            "Markers",
            _counted({f'"{text[:60]}"': count for text, count in _grouped(facts.markers).items()}),
        )
    yield from (("Note", note) for note in facts.notes)
    yield from (("Problem", problem) for problem in facts.problems)


def _rate_words(facts: StreamFacts) -> str:
    declared = show_rate(facts.declared_rate_hz) if facts.declared_rate_hz else "none"
    if facts.measured_rate_hz is None:
        return declared
    return (
        f"declared {declared}, measured {facts.measured_rate_hz:g} Hz, jitter {facts.jitter_ms:.2f} ms (SD)"
    )


def _counted(counts: Mapping[int, int] | Mapping[str, int]) -> str:
    listed = ", ".join(f"{key} ({count}×)" for key, count in list(counts.items())[:_MOST_KINDS]) or "none"
    return listed + (
        f", and {len(counts) - _MOST_KINDS} more, which --json lists" if len(counts) > _MOST_KINDS else ""
    )


def _grouped(markers: Mapping[str, int]) -> dict[str, int]:
    """Markers that differ only in a payload, as one pattern."""
    patterns = Counter(pattern_for(text) for text, count in markers.items() if count == 1)
    groups: Counter[str] = Counter()
    for text, count in markers.items():
        groups[pattern_for(text) if count == 1 and patterns[pattern_for(text)] >= 5 else text] += count
    return dict(groups.most_common())


def protocol_for(found: Inspection) -> tuple[str, list[str]]:
    """Its text, and the options that `analyze` needs beside it."""
    signals = [facts for facts in found.streams if facts.role == "signal"]
    signal = next((facts for facts in signals if facts.name == found.signal), None)
    signal, options = signal or max(signals, key=lambda facts: len(facts.channels), default=None), []
    if signal is None:
        raise Refusal(" ".join(found.problems))
    options += [] if found.signal else [f'--stream "{signal.name}"']
    sources = [
        facts for facts in found.streams if facts.markers and (facts is signal or facts.role == "markers")
    ]
    if signal.codes:
        events = {f"code-{code}": (f"code = {code}", count) for code, count in signal.codes.items()}
    elif sources:
        source = max(sources, key=lambda facts: sum(facts.markers.values()))
        options += [f'--markers "{source.name}"'] if len(sources) > 1 else []
        events = dict(_named(_grouped(source.markers)))
    else:
        why = " ".join([*signal.problems, *signal.notes])
        raise Refusal(f"{found.source} has no trigger codes and no markers to average by. {why}".strip())
    lines = [
        "format = 1",
        f"title = {_quoted(found.source)}",
        "",
        "# Rename the stimuli, and remove what is none.",
    ]
    commonest = sorted(events, key=lambda name: -events[name][1])[:_MOST_STIMULI]
    for name, (key, count) in list(events.items())[: 10 * _MOST_STIMULI]:
        is_rare = name not in commonest or (count == 1 and events[commonest[0]][1] > 3)
        lines += [
            f"{'# ' if is_rare else ''}{line}" for line in (f"[stimuli.{name}]", f"{key}  # {count}×")
        ] + [""]
    return "\n".join([*lines, *_analysis_lines(signal), ""]), options


def _named(markers: Mapping[str, int]) -> Iterator[tuple[str, tuple[str, int]]]:
    taken: Counter[str] = Counter()
    for text, count in markers.items():
        name = re.sub(r"[^a-z0-9]+", "-", text.casefold()).strip("-")[:30].strip("-")
        name = name if name[:1].isalpha() else f"marker-{name}".strip("-")
        taken[name] += 1
        yield name if taken[name] == 1 else f"{name}-v{taken[name]}", (f"marker = {_quoted(text)}", count)


def _analysis_lines(signal: StreamFacts) -> Iterator[str]:
    types = Counter(channel["type"] for channel in signal.channels)
    before, after = (
        int(min(room, most)) for room, most in zip(signal.room_ms or (100, 400), (100, 400), strict=True)
    )
    yield "[analysis]"
    yield f'epoch = ["{-before} ms", "{after} ms"]'
    if before >= 10:
        yield f'baseline = ["{-before} ms", "0 ms"]'
    if signal.has_positions and after >= 60:
        yield 'dipole = ["20 ms", "60 ms"]'
    if types["eeg"] > 2:
        yield '# reference = "average"'
    yield '# highpass = { cutoff = "1 Hz", slope = "12 dB/oct" }'
    cutoff = min((signal.used_rate_hz or 1000) // 4, 100)
    yield f'# lowpass = {{ cutoff = "{cutoff:g} Hz", slope = "12 dB/oct" }}'
    if limits := ", ".join(f'{kind} = "{limit}"' for kind, limit in _LIMITS.items() if types[kind]):
        yield f"# reject.amplitude = {{ {limits} }}"


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")
