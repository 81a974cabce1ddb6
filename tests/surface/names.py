"""Every name that users type or import. `python -m tests.surface.names` prints them."""

import inspect
import re
import typing
from pathlib import Path

import typer
from pydantic import BaseModel

import rigctl
import rigctl_analysis
import rigctl_drivers
from rigctl.cli.app import app
from rigctl.protocol.bundled import bundled_folder
from rigctl.protocol.protocol import Protocol
from rigctl.protocol.rig import Rig
from rigctl.protocol.thresholds import Thresholds
from rigctl.sim.faults import Fault
from rigctl_drivers.registry import driver_names, find_driver


def parameters():
    for name, command in typer.main.get_command(app).commands.items():
        yield from ((name, parameter) for parameter in command.params)


def _commands():
    places = {}
    for name, parameter in parameters():
        if parameter.param_type_name == "argument":
            places[name] = places.get(name, 0) + 1
            yield f"rigctl {name} argument-{places[name]}"
        else:
            yield f"rigctl {name} {parameter.opts[0]}"
    yield from (f"fault {fault}" for fault in Fault)


def keys_of(annotation, path):
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items():
            yield (inner := f"{path}.{field.alias or name}")
            yield from keys_of(field.annotation, inner)
    elif typing.get_origin(annotation) is typing.Literal:
        yield from (f"{path} = {choice}" for choice in typing.get_args(annotation))
    else:
        for inner in typing.get_args(annotation):
            yield from keys_of(inner, path)


def _files():
    for document in (Protocol, Rig, Thresholds):
        yield from keys_of(document, document.__name__.lower())
    for name in driver_names():
        yield " ".join(["driver", name])
        yield from (f"driver {name} {option}" for option in find_driver(name).options)
    for path in bundled_folder().rglob("*.toml"):
        yield f"bundled {path.relative_to(bundled_folder()).as_posix()}"


def _python():
    for package in (rigctl, rigctl_analysis, rigctl_drivers):
        for name in package.__all__:
            thing, title = getattr(package, name), f"{package.__name__}.{name}"
            yield title
            if name in ("Session", "Connection"):  # which only rigctl's functions make
                for member, value in vars(thing).items():
                    if not member.startswith("_"):
                        yield f"{title}.{member}"
                        yield from _arguments(f"{title}.{member}", value) if callable(value) else ()
            elif not (isinstance(thing, type) and issubclass(thing, BaseException)) and name != "Port":
                yield from _arguments(title, thing)


def _arguments(title, thing):
    for place, p in enumerate(inspect.signature(thing).parameters.values(), 1):
        yield f"{title} {p.name}" + f" as argument {place}" * (p.kind < p.VAR_POSITIONAL)


def _members():
    """Those that the manual names."""
    pages = (Path(__file__).parents[2] / "docs" / f"{name}.md" for name in ("devices", "writing-a-driver"))
    text = "".join(page.read_text(encoding="utf-8") for page in pages)
    driver = rigctl_drivers.TriggerBox("unused")
    for title, thing in (("Driver", driver), ("Emulator", driver.emulator())):
        yield from (
            f"rigctl_drivers.{title}.{name}" for name in dir(thing) if re.search(rf"[`.]{name}[`( ]", text)
        )


def names():
    return {*_members(), *_commands(), *_files(), *_python()}


if __name__ == "__main__":
    print("\n".join(sorted(names())))
