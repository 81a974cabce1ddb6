"""A FIF recording of over 2 GB is several files, and MNE reads them all from the first."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from rigctl.errors import Refusal

from .raw_recording import open_raw


def without_later_parts(paths: Sequence[Path]) -> list[Path]:
    """A wildcard names every part, whose trials would then count twice."""
    files = [path for path in paths if path.suffix == ".fif"]
    later: set[Path] = set()
    for file in files if len(files) > 1 else ():
        with suppress(Refusal):  # whoever reads the file says why it cannot be
            later.update(Path(part).resolve() for part in open_raw(file).filenames[1:])
    return [path for path in paths if path.resolve() not in later]
