"""A script's end of a session that runs in a process of its own.

So the script needs no `__main__` guard, and neither its drawing nor its crash can hold up the guard.
"""

import contextlib
import os
import secrets
import subprocess
import sys
import threading
from multiprocessing.connection import Listener
from pathlib import Path
from typing import Any, Self

from rigctl import system
from rigctl.errors import Failure, Refusal
from rigctl.session.run.scripted import Delivery, End, Request, StartBlock, Wanted
from rigctl.storage.manifest import Ending

from .arguments import (
    PathLike,
    flag_of,
    in_python_words,
    optional_file,
    optional_path,
    optional_seconds,
    optional_text,
    path_of,
    text_of,
)
from .functions import read_session
from .launch import raise_unless_completed
from .session import Session

__all__ = ["Connection", "Delivery", "connect"]


def connect(
    protocol: PathLike,
    *,
    subject: str,
    rig: PathLike | None = None,
    out: PathLike | None = None,
    block: str | None = None,
    thresholds: PathLike | None = None,
    sensors: PathLike | None = None,
    sim: bool = False,
    yes: bool = False,
    window: bool = True,
) -> "Connection":
    """Start a session whose stimuli your script asks for, one by one. Use it in a `with` block.

    It is `rigctl run` with your script in place of the blocks' order and timing. The rig's limits hold, a
    person arms each stimulator in the terminal or the window, the stream is recorded and averaged live, and
    the operator and the participant can stop it. It returns once the first block is armed.

    Parameters
    ----------
    protocol : path
        The protocol file, or the name of a bundled one. A block's `mix` lists what may be given in it.
    subject : str
        The participant's ID.
    rig : path
        The rig file. Only a simulation can do without.
    out : path, optional
        A new folder for the session. By default sessions/ID_PROTOCOL_TIME.
    block : str, optional
        The block to begin with. By default the first that has stimuli.
    thresholds : path, optional
        The participant's thresholds, for doses that follow them.
    sensors : path, optional
        Sensor positions, where the stream gives none.
    sim : bool
        Rehearse on simulated hardware, in real time. No real port is opened.
    yes : bool
        Start blocks without asking. It never arms a real stimulator.
    window : bool
        Open the control room, where there is a display.

    Returns
    -------
    Connection

    Examples
    --------
    >>> with rigctl.connect("touch.toml", rig="lab.toml", subject="s01", out="s01") as lab:
    ...     lab.give("standard")
    """
    if rig is None and sim is not True:
        raise Refusal("Give `rig` for a real session, or `sim=True` to rehearse.")
    request = {
        "protocol": str(path_of("protocol", protocol)),
        "subject": text_of("subject", subject),
        "rig": optional_file("rig", rig),
        "out": optional_path("out", out),
        "thresholds": optional_path("thresholds", thresholds),
        "sensors": optional_file("sensors", sensors),
        "sim": flag_of("sim", sim),
    }
    return Connection(
        (request, optional_text("block", block), flag_of("yes", yes), flag_of("window", window))
    )


class Connection:
    """A running session, as `connect` returns it. Leaving its `with` block makes all safe and analyses.

    Attributes
    ----------
    path : pathlib.Path
        The session's folder.
    """

    def __init__(self, order: tuple[Any, ...]) -> None:
        self._ending: Ending | None = None
        self._is_told = False
        self._turn = threading.Lock()
        self._start()
        try:
            with in_python_words():
                self.path: Path = self._ask(order)
                self._ask(None)
        except BaseException:
            self._hang_up()
            raise

    def give(self, name: str, *, at: float | None = None) -> Delivery:
        """Give one stimulus or sequence of the current block, and return when its pulses are over.

        While the session is paused, this waits. If it had an `at`, it then gives nothing, and says so.

        Parameters
        ----------
        name : str
            As the block's `mix` has it.
        at : float, optional
            When it is to reach the skin, in seconds on `time.perf_counter()`. Leave 50 ms for it beside
            the site's delay, or beside 0.5 s for a cue. By default as soon as can be.

        Returns
        -------
        Delivery
            Its `onset` at the skin, on `time.perf_counter()`, and its `status`.

        Raises
        ------
        Refusal
            If it would pass a limit of the rig, or `at` cannot be kept. Nothing was given, and the session
            goes on. It is never weakened or delayed to fit a limit.
        Stopped, Failure
            If a person or a fault has ended the session.
        """
        delivery: Delivery = self._ask(Wanted(text_of("name", name), optional_seconds("at", at)))
        return delivery

    def start_block(self, name: str) -> None:
        """End the current block and disarm. Return when the operator has started and armed the one named."""
        self._ask(StartBlock(text_of("name", name)))

    def close(self) -> None:
        """End the session: make all safe, close the recording, analyse it and write the report."""
        self._end(End(None))

    @property
    def session(self) -> Session:
        """The `Session` that was recorded, once it has ended."""
        if self._ending is None:
            raise Refusal("The session is still running. Read it after the `with` block.")
        return read_session(self.path)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._end(End(f"the script raised {kind.__name__}" if kind else None), is_quiet=kind is not None)

    def _start(self) -> None:
        key, accepted = secrets.token_hex(), []
        with Listener(authkey=key.encode()) as listener:
            command = [sys.executable, "-P", "-c", "from rigctl.api.script_session import serve; serve()"]
            self._process = subprocess.Popen(
                [*command, listener.address], env={**system.QUIET_LIBRARIES, **os.environ, "RIGCTL_KEY": key}
            )
            accepting = threading.Thread(target=lambda: accepted.append(listener.accept()), daemon=True)
            accepting.start()
            while accepting.is_alive() and self._process.poll() is None:
                accepting.join(0.05)
        if not accepted:
            raise Failure(f"The session's process did not start. Is rigctl installed for {sys.executable}?")
        self._pipe = accepted[0]

    def _ask(self, request: Request | tuple[Any, ...] | None) -> Any:
        if not self._turn.acquire(blocking=False):
            raise Refusal("Another thread is waiting for the session. Ask for one thing at a time.")
        try:
            answer = self._ending or self._exchange(request)
        finally:
            self._turn.release()
        if isinstance(answer, Ending):
            self._ending, self._is_told = answer, True
            self._hang_up()
            raise_unless_completed(answer, self.path)
            if not isinstance(request, End):
                raise Refusal("The session has ended. Start another with `rigctl.connect`.")
        if isinstance(answer, BaseException):
            raise answer
        return answer

    def _exchange(self, request: object) -> Any:
        try:
            with contextlib.suppress(OSError):  # it may have ended, and left word of why
                if request is not None:
                    self._pipe.send(request)
            return self._pipe.recv()
        except (EOFError, OSError):
            return Failure("The session's process died. See that the outputs are off.")
        except BaseException:
            # The answer that is still to come would pass for that of the next request.
            self._ending = Ending("stopped", "the script was interrupted")
            self._hang_up()
            raise

    def _end(self, request: End, *, is_quiet: bool = False) -> None:
        try:
            if not self._is_told:
                with contextlib.suppress(BaseException) if is_quiet else contextlib.nullcontext():
                    self._ask(request)
        finally:
            self._hang_up()

    def _hang_up(self) -> None:
        self._pipe.close()
        self._process.wait()
