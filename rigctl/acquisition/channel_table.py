"""Applies the names and types of `[channels]` to a recording's labels."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence

from rigctl.errors import Refusal
from rigctl.protocol.channels import Channels
from rigctl.protocol.reading.spelling import nearest


def new_names(recorded: Sequence[str], tables: Sequence[Channels], notes: list[str]) -> list[str]:
    """Each table renames all at once, so two channels can swap their names."""
    names = list(recorded)
    for table in tables:
        for index, (new, match) in _assign(table.rename, "rename", names, recorded, notes).items():
            first, *rest = new.split("*")
            names[index] = first + "".join(map(str.__add__, match.groups(), rest)) or names[index]
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            owners = [old for old, name in zip(recorded, names, strict=True) if name == repeated[0]]
            raise Refusal(
                f"After rename in [channels], {owners[0]} and {owners[1]} would both be called "
                f'"{repeated[0]}". Give each its own name.'
            )
    return names


def given_types(
    names: Sequence[str], recorded: Sequence[str], tables: Sequence[Channels], notes: list[str]
) -> dict[int, str]:
    """By the channel's place. A later table prevails."""
    return {
        index: kind
        for table in tables
        for index, (kind, _) in _assign(table.types, "types", names, recorded, notes).items()
    }


def _assign(
    entries: Mapping[str, str], key: str, names: Sequence[str], recorded: Sequence[str], notes: list[str]
) -> dict[int, tuple[str, re.Match[str]]]:
    """For each channel, the value of the entry that spells out most of its name."""
    claims: dict[int, list[tuple[tuple[bool, int], str, re.Match[str]]]] = {}
    for pattern in entries:
        matches = _matches(pattern, names) or _matches(pattern, recorded)
        if not matches:
            notes.append(
                f'"{pattern}" under {key} in [channels] matches no channel, and has no effect. '
                + nearest(pattern, names)
            )
        for index, match in matches.items():
            closeness = (pattern == match[0], len(re.sub(r"[*?]", "", pattern)))
            claims.setdefault(index, []).append((closeness, pattern, match))
    chosen = {}
    for index, rivals in claims.items():
        closest, pattern, match = max(rivals, key=lambda claim: claim[0])
        for closeness, other, _ in rivals:
            if closeness == closest and entries[other] != entries[pattern]:
                raise Refusal(
                    f'Both "{pattern}" and "{other}" under {key} in [channels] match {names[index]}. '
                    "Give that channel an entry of its own."
                )
        chosen[index] = entries[pattern], match
    return chosen


def _matches(pattern: str, names: Sequence[str]) -> dict[int, re.Match[str]]:
    # Not fnmatch: labels hold brackets, and a new name needs what each * stood for.
    regex = re.compile(re.escape(pattern).replace(r"\*", "(.*)").replace(r"\?", "."))
    return {index: match for index, name in enumerate(names) if (match := regex.fullmatch(name))}
