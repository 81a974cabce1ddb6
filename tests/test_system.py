"""The branches for Windows and macOS, against stand-ins for those systems."""

import ctypes
import os
import subprocess
import sys
import time
from collections import deque
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock

import pytest

from rigctl import system
from rigctl.system import console, filesystem, scheduling
from tests.support.commands import wait_for

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs a shell and a pseudo-terminal")
KERNEL32 = [
    *["GetConsoleMode", "GetStdHandle", "SetConsoleMode", "SetPriorityClass", "SetProcessInformation"],
    *["SetThreadExecutionState", "SetThreadPriority"],
]


@pytest.fixture
def kernel(monkeypatch):
    for module in (console, filesystem, scheduling):
        monkeypatch.setattr(module, "sys", SimpleNamespace(platform="win32"))
    # Like the real library, it has no function under a misspelt name.
    windows = SimpleNamespace(kernel32=Mock(spec_set=KERNEL32))
    monkeypatch.setattr(ctypes, "windll", windows, raising=False)
    windows.kernel32.GetStdHandle.return_value = 3
    return windows.kernel32


@pytest.mark.usefixtures("kernel")
@pytest.mark.parametrize(
    ("typed", "keys"),
    [
        (b"arm\r", "arm\r"),
        (b"\xe0Q", None),  # Page Down, which must not abort
        (b"\xe0R\x00Ap", "p"),  # Insert, F7, and a pause
        (b"\x1b", "\x1b"),
        (b"", None),
    ],
)
def test_special_keys_on_a_windows_console_are_no_letters(monkeypatch, typed, keys):
    waiting = deque(bytes([byte]) for byte in typed)
    monkeypatch.setitem(sys.modules, "msvcrt", SimpleNamespace(kbhit=waiting.__len__, getch=waiting.popleft))
    with system.single_keys() as read:
        assert read(0) == keys


def test_a_click_in_a_windows_console_starts_no_selection_while_keys_are_read(kernel, monkeypatch):
    def give_mode(handle, mode):
        mode._obj.value = 0x47
        return 1

    kernel.GetConsoleMode.side_effect = give_mode
    monkeypatch.setitem(sys.modules, "msvcrt", SimpleNamespace())
    with system.single_keys():
        assert kernel.SetConsoleMode.call_args.args[1] == 0x87
    assert kernel.SetConsoleMode.call_args.args[1] == 0xC7


def test_windows_is_kept_awake_and_let_go_after_an_error(kernel):
    with pytest.raises(KeyError), system.awake():
        raise KeyError
    states = [call.args[0].value for call in kernel.SetThreadExecutionState.call_args_list]
    assert states == [0x80000003, 0x80000000]


@posix
def test_macos_is_kept_awake_by_a_process_that_ends_with_the_block(monkeypatch, tmp_path):
    (tool := tmp_path / "caffeinate").write_text('#!/bin/sh\necho $$ "$@" > "$0.log"\nexec /bin/sleep 60\n')
    tool.chmod(0o755)
    log = tool.with_suffix(".log")
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(scheduling, "sys", SimpleNamespace(platform="darwin"))
    with system.awake():
        wait_for(lambda: log.exists() and log.read_text())
    pid, *arguments = log.read_text().split()
    assert arguments == ["-d", "-i", "-w", str(os.getpid())]
    with pytest.raises(ProcessLookupError):
        os.kill(int(pid), 0)


def test_stimulation_on_windows_is_not_throttled_even_where_that_cannot_be_asked(kernel):
    kernel.SetProcessInformation.return_value = 0
    assert system.take_real_time() is None
    requests = [(call.args[1], list(call.args[2])) for call in kernel.SetProcessInformation.call_args_list]
    assert requests == [(4, [1, 1, 0]), (4, [1, 5, 0])]


@pytest.mark.usefixtures("kernel")
def test_replacing_a_file_on_windows_outlasts_a_brief_reader_only(monkeypatch, tmp_path):
    draft, path, really_replace = tmp_path / "draft", tmp_path / "file", Path.replace

    def refuse_until_free(self, target):
        if time.perf_counter() < free_at:
            raise PermissionError
        return really_replace(self, target)

    monkeypatch.setattr(Path, "replace", refuse_until_free)
    draft.write_text("new")
    free_at = time.perf_counter() + 60
    with pytest.raises(PermissionError):
        system.replace(draft, path)
    free_at = time.perf_counter() + 0.05
    system.replace(draft, path)
    assert path.read_text() == "new"


@posix
def test_a_process_that_leaves_its_console_still_writes_to_a_pipe():
    code = (
        "import os, sys; from rigctl.system import processes; processes._drop_console_streams();"
        "print('kept'); print('lost', file=sys.stderr); os.write(2, b'lost'); print(os.isatty(2))"
    )
    screen, terminal = os.openpty()
    with os.fdopen(screen, "rb", buffering=0) as shown, os.fdopen(terminal, "wb") as errors:
        done = subprocess.run([sys.executable, "-c", code], stdout=subprocess.PIPE, stderr=errors, check=True)
        os.set_blocking(screen, False)
        assert (done.stdout.split(), shown.read(100)) == ([b"kept", b"False"], None)


def test_a_draft_folder_goes_with_all_that_is_left_in_it(tmp_path):
    with system.draft_folder(tmp_path, ".draft-") as folder:
        (folder / "left").touch()
        (folder / "kept").touch()
        (folder / "kept").rename(tmp_path / "kept")
        assert folder in tmp_path.glob(".draft-*")
    assert list(tmp_path.iterdir()) == [tmp_path / "kept"]
