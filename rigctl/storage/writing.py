"""Writes text files, so that a crash leaves none half written."""

import datetime
import json
import math
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from rigctl import system
from rigctl.errors import Refusal
from rigctl.protocol.reading.document import FORMAT


def require_known_format(found: object, file: Path) -> None:
    if isinstance(found, int) and found > FORMAT:
        raise Refusal(f"{file}, format: {found} is newer than this rigctl reads ({FORMAT}). Upgrade rigctl.")
    if found != FORMAT:
        raise Refusal(f"{file}, format: {found!r} is not known.")


def numbered_paths(first: Path) -> list[Path]:
    """Those that exist of NAME, NAME-2, NAME-3 and so on."""
    return [_numbered(first, number) for number in _numbers(first)]


def missing_numbered(first: Path, least: int = 0) -> list[Path]:
    """Those that should exist, as a later one does, or as there were at `least` so many."""
    numbers = _numbers(first)
    return [_numbered(first, n) for n in range(1, max([least, *numbers]) + 1) if n not in numbers]


def next_numbered(first: Path) -> Path:
    return _numbered(first, max(_numbers(first), default=0) + 1)


def _numbers(first: Path) -> list[int]:
    later = (path.stem.rpartition("-")[2] for path in first.parent.glob(f"{first.stem}-*{first.suffix}"))
    candidates = {1, *(int(text) for text in later if text.isdecimal() and len(text) < 4)}
    return sorted(number for number in candidates if _numbered(first, number).exists())


def _numbered(first: Path, number: int) -> Path:
    return first if number == 1 else first.with_stem(f"{first.stem}-{number}")


def unsaved_path(path: Path) -> Path:
    """Where its content goes while another program has it locked."""
    return path.with_stem(f"{path.stem}-unsaved")


def write_json(path: Path, content: object) -> None:
    replace_text(path, json.dumps(content, indent=2, ensure_ascii=False) + "\n")


def replace_text(path: Path, text: str) -> None:
    """Whole or not at all."""
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        with draft.open("w", encoding="utf-8", errors="replace", newline="") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        system.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def cell(text: str) -> str:
    """One TSV cell, which a spreadsheet will not run as a formula."""
    text = " ".join(re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", " ", text).split())
    return "'" + text if text.startswith(("=", "+", "-", "@", '"')) else text


def now() -> str:
    return datetime.datetime.now().astimezone().isoformat(timespec="milliseconds")


Rows = list[dict[str, Any]]


def grouped(rows: Rows, *keys: str) -> dict[tuple[Any, ...], Rows]:
    groups: dict[tuple[Any, ...], Rows] = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in keys), []).append(row)
    return groups


def _as_r_reads(value: object) -> str:
    match value:
        case bool():
            return str(value).upper()
        case float() if math.isfinite(value):
            return f"{value:.7g}"
        case int():
            return str(value)
        case str():
            return cell(value).replace('"', "'")
    return "NA"


def as_bids_asks(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.6f}"
    return "n/a" if value is None else cell(value) if isinstance(value, str) else str(value)


def write_table(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    columns = list(dict.fromkeys(key for row in rows for key in row))
    write_rows(path, columns, ([row.get(key) for key in columns] for row in rows))


def write_rows(
    path: Path,
    columns: Sequence[str],
    rows: Iterable[Iterable[object]],
    text: Callable[[object], str] = _as_r_reads,
) -> None:
    """By default as R's `read.delim` takes it without options."""
    lines = [columns, *(map(text, row) for row in rows)]
    replace_text(path, "".join("\t".join(line) + "\n" for line in lines))
