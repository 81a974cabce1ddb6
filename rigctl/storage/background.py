"""Keeps a file up to date without making the session wait for it, or fail with it."""

import threading
import time
from collections.abc import Callable

_PERIOD = 0.05  # between two writes, in which changes gather
_RETRY = 0.5


class BackgroundWriter:
    """`write` stores whatever is still unsaved, and may raise `OSError`. It is then tried again.

    `inline` does without the thread, for a virtual clock, which stands still while the disk works.
    """

    def __init__(self, write: Callable[[], None], *, inline: bool) -> None:
        self._write, self._inline = write, inline
        self._lock = threading.Lock()
        self._thread: threading.Thread | None = None
        self._finishing = threading.Event()
        self._waiting_since: float | None = None
        self._writing_since: float | None = None
        self.error: OSError | None = None  # of the latest attempt

    @property
    def behind(self) -> float | None:
        """The age in seconds of the oldest change that is not stored, if there is one."""
        with self._lock:
            since = self._writing_since or self._waiting_since
        return None if since is None else time.monotonic() - since

    def note_change(self) -> None:
        with self._lock:
            self._waiting_since = self._waiting_since or time.monotonic()
            if not (self._inline or self._thread):
                self._thread = threading.Thread(target=self._work, name="writer", daemon=True)
                self._thread.start()
        if self._inline:
            self._attempt()

    def finish(self) -> OSError | None:
        """Waits for one last attempt, and returns why it failed. Later changes are written at once."""
        self._inline = True
        self._finishing.set()
        if thread := self._thread:
            thread.join()
        if self.behind is not None:
            self._attempt()
        return self.error

    def _work(self) -> None:
        while True:
            self._attempt()
            finishing = self._finishing.wait(_RETRY if self.error else _PERIOD)
            with self._lock:
                if finishing or self._waiting_since is None:
                    self._thread = None
                    return

    def _attempt(self) -> None:
        with self._lock:
            self._writing_since, self._waiting_since = self._waiting_since, None
        try:
            self._write()
            self.error = None
        except OSError as error:
            self.error = error
        with self._lock:
            if self.error:
                self._waiting_since = self._writing_since
            self._writing_since = None
