"""The protocols and example rigs that ship with rigctl."""

import tomllib
from importlib.resources import files
from pathlib import Path

from rigctl.errors import Refusal

from .protocol import Protocol
from .reading.decoding import is_file
from .reading.spelling import nearest, spelt_as
from .rig import Rig


def bundled_folder() -> Path:
    return Path(str(files("rigctl_protocols").joinpath("rigs"))).parent


def bundled_protocols() -> dict[str, Path]:
    return _by_name(bundled_folder())


def bundled_rigs() -> dict[str, Path]:
    return _by_name(bundled_folder() / "rigs")


def template(name: str) -> Path:
    return bundled_folder() / "templates" / f"{name}.toml"


def find_protocol(name: str) -> Protocol:
    """`name` is a path, or the name of a bundled protocol."""
    return Protocol.load(_find(name, "a bundled protocol", bundled_protocols()))


def find_rig(name: str) -> Rig:
    return Rig.load(_find(name, "an example rig", bundled_rigs()))


def read_title(path: Path) -> str:
    """A protocol's title, or the first sentence of a rig's opening comment."""
    text = path.read_text(encoding="utf-8")
    return str(tomllib.loads(text).get("title") or text.splitlines()[0].removeprefix("# ").partition(". ")[0])


def _by_name(folder: Path) -> dict[str, Path]:
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def _find(name: str, what: str, bundled: dict[str, Path]) -> Path:
    if is_file(name):
        return Path(name)
    if (name := spelt_as(name, bundled)) not in bundled:
        raise Refusal(f'"{name}" is neither a file nor {what}. {nearest(name, bundled)}')
    return bundled[name]
