"""The list of commands."""

from collections.abc import Callable
from typing import Annotated

import typer

from . import analysis, bridge, preparation, sessions, streams, study
from . import protocols as files
from .help import Command
from .output import say

app = typer.Typer(
    help=(
        "Stimulate, record, average and localise, from one protocol file. For research; not a medical device."
    ),
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

_COMMANDS: dict[str, Callable[..., None]] = {
    "demo": sessions.demo,
    "list": files.list_protocols,
    "new": files.new,
    "check": files.check,
    "plan": files.plan,
    "doctor": preparation.doctor,
    "threshold": preparation.threshold,
    "run": sessions.run,
    "resume": sessions.resume,
    "simulate": sessions.simulate,
    "watch": streams.watch,
    "replay": streams.replay,
    "bridge": bridge.bridge,
    "analyze": analysis.analyze,
    "fit": analysis.fit,
    "group": study.group,
    "export": study.export,
}
for name, command in _COMMANDS.items():
    app.command(name, cls=Command)(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        say(f"rigctl {version('rigctl')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass
