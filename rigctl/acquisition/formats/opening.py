"""Finds the file that a reader wants, and puts a reader's failure into words."""

import contextlib
import re
import sys
from collections.abc import Iterator
from pathlib import Path

from rigctl.errors import Refusal

FOLDERS = (".ds", ".mff")  # each is one recording
_HEADERS = {
    ".eeg": (".vhdr", ".ahdr"),
    ".vmrk": (".vhdr",),
    ".amrk": (".ahdr",),
    ".seg": (".vhdr",),
    ".avg": (".vhdr",),
    ".dat": (".vhdr", ".lay"),
    ".fdt": (".set",),
}
_NIHON_KOHDEN = (b"EEG-", b"QI-", b"DAE-")  # its .eeg is a whole recording
_MISSING_MODULE = re.compile(r"pip install ([\w-]+)|No module named '(\w+)")


def header_of(path: Path) -> Path:
    """The file or folder that stands for the recording of which `path` is a part."""
    if not path.is_file():
        return path
    if path.absolute().parent.suffix in FOLDERS and path.suffix != ".fif":
        return path.absolute().parent
    endings = _HEADERS.get(path.suffix.lower(), ())
    beside = (path.with_suffix(spelt) for ending in endings for spelt in (ending, ending.upper()))
    return next((header for header in beside if header.is_file()), path)


def first_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(16)


@contextlib.contextmanager
def opened(path: Path, what: str) -> Iterator[Path]:
    """Gives the header of `path`. Whatever goes wrong in reading it as `what` becomes a refusal."""
    if not path.exists():
        raise Refusal(f"There is no file {path}.")
    try:
        path = header_of(path)
        _require_header(path)
        yield path
    except Refusal:
        raise
    except Exception as error:  # the readers have no one error for a bad file
        if package := _missing_package(error):
            raise Refusal(
                f"{path.name} needs the reader {package}, which is not installed or too old. "
                f'Install it with: "{sys.executable}" -m pip install --upgrade {package}'
            ) from None
        cause = " ".join(str(error).split()[:60]) or type(error).__name__
        raise Refusal(f"{path} cannot be read as {what}: {cause}") from None


def _require_header(path: Path) -> None:
    suffix = path.suffix.lower()
    if suffix in (".vmrk", ".amrk", ".fdt") or (
        suffix == ".eeg" and not first_bytes(path).startswith(_NIHON_KOHDEN)
    ):
        raise Refusal(
            f"{path.name} cannot be read without its header, and there is no "
            f"{path.stem}{_HEADERS[suffix][0]} beside it. Give the header."
        )


def _missing_package(error: Exception) -> str | None:
    if isinstance(error, ModuleNotFoundError) and error.name:
        return error.name.partition(".")[0]
    if "HDF reader" in str(error):  # SciPy's words for a file that MATLAB saved with -v7.3
        return "pymatreader"
    found = _MISSING_MODULE.search(str(error))
    return (found[1] or found[2]) if found else None
