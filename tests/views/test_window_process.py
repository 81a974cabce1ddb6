"""The window in its own process, and the session's end of it."""

import multiprocessing
import os
import signal
import subprocess
import sys
import time
from dataclasses import replace

import pytest

from rigctl import system
from rigctl.session.control.messages import Status
from rigctl.session.control.states import Action
from rigctl.views.window.proxy import WindowProxy, has_display
from rigctl.views.window.updates import Update, WindowGone, WindowOpened
from tests.support.commands import wait_for
from tests.support.statuses import eeg, status_after

STATUS = status_after(9, eeg())

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs signals and X11")


def flood(window):
    """Far more than a pipe holds. A call that blocked would run into the test's timeout."""
    for number in range(300):
        window.show(replace(STATUS, conditions={name: replace(c) for name, c in STATUS.conditions.items()}))
        window.say(f"{number} " * 500)
        assert window.requests() == []
        time.sleep(0.001)


@pytest.fixture
def far_end(monkeypatch):
    """The test plays the window's process."""
    ours, theirs = multiprocessing.Pipe()

    class Process:
        pid, kill = None, theirs.close

        def join(self, _):
            pass

    monkeypatch.setattr(system, "spawn", lambda *_, name: (Process(), ours))
    return theirs


def test_only_what_changed_is_sent():
    later = replace(STATUS.conditions["a/deviant"], accepted=10)
    new = replace(STATUS, phase="paused", conditions={**STATUS.conditions, "a/deviant": later})
    update = Update.between(STATUS, new)
    assert update.changes == {"phase": "paused"}
    assert update.conditions["a/standard"] is None
    rebuilt = update.apply(Update.between(None, STATUS).apply(Status(title="")))
    assert (rebuilt.phase, rebuilt.info) == ("paused", STATUS.info)
    assert all(rebuilt.conditions[name] is condition for name, condition in new.conditions.items())
    assert Update.between(new, replace(new, conditions={})).apply(new).conditions == {}


def test_the_latest_status_goes_out_and_requests_outlive_the_window(far_end):
    with WindowProxy() as window:
        for title in ("first", "latest"):
            window.show(Status(title=title))
        window.say("hello")
        assert not window.present
        far_end.send(WindowOpened())
        assert far_end.recv().changes["title"] == "latest"
        assert far_end.recv() == "hello"
        assert window.present
        far_end.send(Action.PAUSE)
        far_end.send(WindowGone("The window was closed."))
        wait_for(lambda: not window.present)
        assert window.problem == "The window was closed."
        assert window.requests() == [Action.PAUSE]


@linux_only
def test_a_frozen_or_killed_window_blocks_nothing(monkeypatch):
    monkeypatch.setenv("QT_QPA_PLATFORM", "offscreen")
    with WindowProxy() as window:
        assert window.wait_until_open(120), window.problem
        os.kill(window.process.pid, signal.SIGSTOP)
        flood(window)
        assert window.problem is None
        os.kill(window.process.pid, signal.SIGKILL)
        wait_for(lambda: not window.present)
        flood(window)
        assert "ended unexpectedly" in window.problem


@linux_only
def test_leaving_closes_even_a_frozen_window():
    with WindowProxy() as window:
        os.kill(window.process.pid, signal.SIGSTOP)
    with pytest.raises(ProcessLookupError):
        os.kill(window.process.pid, 0)


@linux_only
def test_without_a_display_it_says_so(monkeypatch, capfd):
    monkeypatch.setenv("QT_QPA_PLATFORM", "xcb")
    for name in ("DISPLAY", "WAYLAND_DISPLAY"):
        monkeypatch.delenv(name, raising=False)
    assert not has_display()
    with WindowProxy() as window:
        assert not window.wait_until_open(120)
        flood(window)
        assert "cannot reach the display" in window.problem
    assert not capfd.readouterr().err


def test_the_session_does_not_import_qt():
    code = "import sys, rigctl.views.window; assert not {'PySide6', 'pyqtgraph'} & sys.modules.keys()"
    subprocess.run([sys.executable, "-c", code], check=True)
