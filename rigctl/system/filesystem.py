"""Locking, replacing and drafting."""

import contextlib
import os
import shutil
import sys
import tempfile
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

_BUSY_FILE_PATIENCE = 0.3  # seconds, well within the watchdog's


@contextlib.contextmanager
def holding(folder: Path) -> Iterator[None]:
    """Raises `BlockingIOError` if another holds it. The system lets go when the holder dies."""
    if sys.platform == "win32":
        import msvcrt

        # It goes when it is closed. Left behind, it would keep the name of a discarded session taken.
        handle = os.open(folder / ".lock", os.O_RDWR | os.O_CREAT | os.O_TEMPORARY)
        try:
            try:
                msvcrt.locking(handle, msvcrt.LK_NBLCK, 1)
            except PermissionError:
                raise BlockingIOError from None
            yield
        finally:
            os.close(handle)
    else:
        import fcntl

        handle = os.open(folder, os.O_RDONLY)
        try:
            try:
                fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:  # some network drives have no locks, which must not stop a session
                if isinstance(error, BlockingIOError):
                    raise
            yield
        finally:
            os.close(handle)


def memory_folder() -> Path:
    """For files that outlive any process and never wait for a session's disk, which may be a network's."""
    shared = Path("/dev/shm")
    return shared if sys.platform == "linux" and os.access(shared, os.W_OK) else Path(tempfile.gettempdir())


def replace(draft: Path, path: Path) -> None:
    """Windows refuses while either is open elsewhere, as a new file briefly is in a virus scanner."""
    deadline = time.perf_counter() + _BUSY_FILE_PATIENCE
    while sys.platform == "win32" and time.perf_counter() < deadline:
        with contextlib.suppress(PermissionError):
            draft.replace(path)
            return
        time.sleep(0.01)
    draft.replace(path)


@contextlib.contextmanager
def draft_folder(parent: Path, prefix: str) -> Iterator[Path]:
    """Temporary. Files moved out of one of `tempfile`'s stay closed to other users on Windows."""
    folder = parent / f"{prefix}{uuid.uuid4().hex[:8]}"
    folder.mkdir(0o777 if sys.platform == "win32" else 0o700)
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
