"""Keys from the operator, and last words to them."""

import contextlib
import ctypes
import os
import re
import sys
import time
from collections.abc import Callable, Iterator

# A Windows console gives these as a prefix and a letter: Page Down ends in Q, and Insert in R.
_SPECIAL_KEY = re.compile(rb"[\x00\xe0].", re.DOTALL)


def has_keyboard() -> bool:
    """Whether the standard input is a terminal."""
    if sys.stdin is None or not sys.stdin.isatty():
        return False
    if sys.platform == "win32":  # where NUL passes for one
        import msvcrt

        handle = ctypes.c_void_p(msvcrt.get_osfhandle(sys.stdin.fileno()))
        return bool(ctypes.windll.kernel32.GetConsoleMode(handle, ctypes.byref(ctypes.c_uint32())))
    return True


@contextlib.contextmanager
def single_keys() -> Iterator[Callable[[float], str | None]]:
    """Gives a function that waits some seconds for keys: None if none came, "" at the end of input."""
    if sys.platform == "win32":
        import msvcrt

        def read_console(timeout: float) -> str | None:
            typed = b""
            while msvcrt.kbhit():  # which sees the second half of a special key after getch, not getwch
                typed += msvcrt.getch()
            if keys := _SPECIAL_KEY.sub(b"", typed).decode(os.device_encoding(0) or "ascii", "ignore"):
                return keys
            time.sleep(timeout)
            return None

        with _without_quick_edit():
            yield read_console
    else:
        import select
        import termios

        def read_terminal(timeout: float) -> str | None:
            try:
                # A shell resets the terminal at Ctrl-Z, and nothing tells us when another program does.
                if termios.tcgetattr(terminal) != key_by_key:
                    termios.tcsetattr(terminal, termios.TCSANOW, key_by_key)
                if not select.select([terminal], [], [], timeout)[0]:
                    return None
                typed = os.read(terminal, 64)
            except (OSError, termios.error):
                return ""
            return (typed.decode(errors="ignore") or None) if typed else ""

        terminal = sys.stdin.fileno()
        before, key_by_key = termios.tcgetattr(terminal), termios.tcgetattr(terminal)
        input_modes, local_modes, characters = 0, 3, 6
        key_by_key[input_modes] &= ~termios.IXON  # or Ctrl-S would freeze the screen
        key_by_key[local_modes] &= ~(termios.ECHO | termios.ICANON)
        key_by_key[characters][termios.VMIN], key_by_key[characters][termios.VTIME] = 1, 0
        termios.tcsetattr(terminal, termios.TCSAFLUSH, key_by_key)  # which drops what was typed ahead
        try:
            yield read_terminal
        finally:
            with contextlib.suppress(termios.error):
                termios.tcsetattr(terminal, termios.TCSANOW, before)


@contextlib.contextmanager
def _without_quick_edit() -> Iterator[None]:
    """A click in a Windows console would start a selection, which freezes it and takes the next key."""
    if sys.platform == "win32":
        kernel, standard_input, quick_edit, extended = ctypes.windll.kernel32, -10, 0x40, 0x80
        kernel.GetStdHandle.restype = ctypes.c_void_p
        handle, mode = ctypes.c_void_p(kernel.GetStdHandle(standard_input)), ctypes.c_uint32()
        if kernel.GetConsoleMode(handle, ctypes.byref(mode)):
            kernel.SetConsoleMode(handle, mode.value & ~quick_edit | extended)
            try:
                yield
            finally:
                kernel.SetConsoleMode(handle, mode.value | extended)
            return
    yield


def alert(text: str) -> None:
    """On Windows, where a spawned process has no console, shows the text in a box until that is closed."""
    if sys.platform == "win32":
        warning, in_front, on_top = 0x30, 0x10000, 0x40000
        ctypes.windll.user32.MessageBoxW(None, text, "rigctl", warning | in_front | on_top)
