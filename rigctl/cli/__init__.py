"""Thin commands. Each imports what it needs when it runs, so that `--help` and `check` answer at once."""

import io
import os
import sys

from rigctl import system
from rigctl.errors import Failure, Refusal, Stopped
from rigctl_analysis.errors import AnalysisError

from .output import complain

DONE, FAILED, REFUSED, STOPPED = 0, 1, 2, 130


def main() -> None:
    for variable, value in system.QUIET_LIBRARIES.items():
        os.environ.setdefault(variable, value)
    for stream in (sys.stdout, sys.stderr):
        # Windows gives a pipe or file its code page, in which one foreign letter is an error.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding=None if stream.isatty() else "utf-8", errors="replace")
    from .app import app

    try:
        app(prog_name="rigctl")
    except (Refusal, AnalysisError) as refusal:
        complain(str(refusal))
        sys.exit(REFUSED)
    except (Failure, OSError) as failure:
        complain(str(failure))
        sys.exit(FAILED)
    except (Stopped, KeyboardInterrupt):
        complain("Stopped.")
        sys.exit(STOPPED)
