"""Writes text files, so that a crash leaves none half written."""

import datetime
import itertools
import json
import os
import re
from collections.abc import Iterator
from pathlib import Path

from rigctl import system
from rigctl.errors import Refusal

FORMAT = 1


def require_known_format(found: object, file: Path) -> None:
    if isinstance(found, int) and found > FORMAT:
        raise Refusal(f"{file}, format: {found} is newer than this rigctl reads ({FORMAT}). Upgrade rigctl.")
    if found != FORMAT:
        raise Refusal(f"{file}, format: {found!r} is not known.")


def numbered_paths(first: Path) -> list[Path]:
    """Those that exist of NAME, NAME-2, NAME-3 and so on."""
    return list(itertools.takewhile(Path.exists, _numbered(first)))


def next_numbered(first: Path) -> Path:
    return next(path for path in _numbered(first) if not path.exists())


def _numbered(first: Path) -> Iterator[Path]:
    yield first
    yield from (first.with_stem(f"{first.stem}-{number}") for number in itertools.count(2))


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
