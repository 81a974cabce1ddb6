"""The command line, in this process or in a real one."""

import contextlib
import io
import subprocess
import sys
import time
from types import SimpleNamespace
from unittest import mock

from rigctl.cli import main

RIGCTL = [sys.executable, "-m", "rigctl"]


def rigctl(*arguments):
    out, err = io.StringIO(), io.StringIO()
    with (
        mock.patch.object(sys, "argv", ["rigctl", *map(str, arguments)]),
        mock.patch.object(sys, "stdin", io.StringIO()),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        try:
            main()
        except SystemExit as stop:
            return SimpleNamespace(status=stop.code or 0, out=out.getvalue(), err=err.getvalue())
    raise AssertionError("the command did not exit")


@contextlib.contextmanager
def started(*arguments, **options):
    pipes = {
        "stdin": subprocess.DEVNULL,
        "stdout": subprocess.PIPE,
        "stderr": subprocess.STDOUT,
        "text": True,
    }
    with subprocess.Popen([*RIGCTL, *map(str, arguments)], **{**pipes, **options}) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_for(condition, timeout=90.0, period=0.002):
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(period)
    return value
