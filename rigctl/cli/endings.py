"""Tells how a session went, and exits."""

from dataclasses import replace
from pathlib import Path

import typer

from rigctl.api.launch import ending_words
from rigctl.session.control.lifecycle import Finished
from rigctl.storage.manifest import Ending
from rigctl.storage.names import REPORT

from . import DONE, FAILED, STOPPED
from .output import complain, say
from .results import print_results


def print_outcome(finished: Finished) -> None:
    """Prints the outcome, and exits."""
    ending, path = finished.ending, finished.folder.path
    if finished.results:
        print_results(replace(finished.results, session_warnings=finished.folder.manifest.warnings))
    report = f" Open {path / REPORT}" if (path / REPORT).exists() else ""
    if ending.how == "completed" and ending.why:
        say(f"Recording has stopped, since {ending.why}.")
    kind = "simulated session" if finished.folder.simulated else "session"
    say(f"The {kind} is in {path}.{report}")
    if ending.how != "completed" and finished.can_resume:
        say(f"{len(finished.rows)} trials were given. To go on: rigctl resume {_quoted(path)}")
    exit_with(ending, "The session")


def _quoted(path: Path) -> str:
    return f'"{path}"' if " " in str(path) else str(path)


def exit_with(ending: Ending, what: str) -> None:
    if ending.how != "completed":
        complain(ending_words(ending, what))
    if ending.unsafe:
        complain(ending.unsafe)
    raise typer.Exit({"completed": DONE, "stopped": STOPPED, "failed": FAILED}[ending.how])
