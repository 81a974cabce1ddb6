"""The list of commands, and their help."""

from collections.abc import Callable
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from . import analysis, preparation, protocols, sessions, streams, study
from .options import with_groups_as_options
from .output import say


class _Command(TyperCommand):
    """Help in the manual's notation. Typer's own shows Python types, and differs from version to version."""

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        pieces = []
        for parameter in self._shown(ctx):
            if parameter.required:
                pieces.append(_name(parameter))
            elif parameter.param_type_name == "argument":
                pieces.append(f"[{_name(parameter)}]")
        return [*pieces, "[OPTIONS]"]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        for kind in ("argument", "option"):
            if rows := [(_name(p), p.help or "") for p in self._shown(ctx) if p.param_type_name == kind]:
                with formatter.section(f"{kind.capitalize()}s"):
                    formatter.write_dl(rows)

    def _shown(self, ctx: Any) -> list[Any]:
        parameters: list[Any] = self.get_params(ctx)
        return sorted((p for p in parameters if not p.hidden), key=lambda p: p.param_type_name)


def _name(parameter: Any) -> str:
    if parameter.param_type_name == "argument":
        return str(parameter.metavar or parameter.name.upper())
    return " ".join([parameter.opts[0], *filter(None, [parameter.metavar])])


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
    "list": protocols.list_protocols,
    "new": protocols.new,
    "check": protocols.check,
    "plan": protocols.plan,
    "doctor": preparation.doctor,
    "threshold": preparation.threshold,
    "run": sessions.run,
    "resume": sessions.resume,
    "simulate": sessions.simulate,
    "watch": streams.watch,
    "replay": streams.replay,
    "bridge": streams.bridge,
    "inspect": streams.inspect,
    "analyze": analysis.analyze,
    "fit": analysis.fit,
    "group": study.group,
    "export": study.export,
}
for name, command in _COMMANDS.items():
    app.command(name, cls=_Command)(with_groups_as_options(command))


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
