"""log.tsv: all that was asked, answered and noticed."""

from collections import deque
from pathlib import Path

from .background import BackgroundWriter
from .writing import cell, now, unsaved_path

_HEADER = "time\tentry\n"


class Log:
    """While the file is locked, as by Excel, entries wait in another beside it."""

    def __init__(self, path: Path, *, inline: bool = True) -> None:
        self.path, self._aside = path, unsaved_path(path)
        self._lines: deque[str] = deque()
        self._writer = BackgroundWriter(self._write, inline=inline)

    def add(self, text: str) -> None:
        self._lines.append(f"{now()}\t{cell(text)}\n")
        self._writer.note_change()

    def finish(self) -> OSError | None:
        """Returns why entries are in neither file."""
        error = self._writer.finish()
        return error if self._lines else None

    def entries(self) -> list[tuple[str, str]]:
        lines = (_entries_in(self.path) + _entries_in(self._aside)).splitlines()
        return [line.partition("\t")[::2] for line in lines]

    def _write(self) -> None:
        lines = [self._lines[place] for place in range(len(self._lines))]
        try:
            _append(self.path, _entries_in(self._aside) + "".join(lines))
        except OSError:
            _append(self._aside, "".join(lines))
            self._forget(len(lines))
            raise
        self._forget(len(lines))
        self._aside.unlink(missing_ok=True)

    def _forget(self, count: int) -> None:
        for _ in range(count):
            self._lines.popleft()


def _entries_in(path: Path) -> str:
    return path.read_text(encoding="utf-8", errors="replace").partition("\n")[2] if path.exists() else ""


def _append(path: Path, text: str) -> None:
    if text:
        with path.open("a", encoding="utf-8") as file:
            file.write(text if file.tell() else _HEADER + text)
