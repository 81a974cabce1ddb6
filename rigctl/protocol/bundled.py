"""The protocols and example rigs that ship with rigctl."""

from importlib.resources import files
from pathlib import Path

from rigctl.errors import Refusal

from .files import nearest
from .protocol import Protocol


def bundled_folder() -> Path:
    return Path(str(files("rigctl_protocols").joinpath("rigs"))).parent


def bundled_protocols() -> dict[str, Path]:
    return {path.stem: path for path in sorted(bundled_folder().glob("*.toml"))}


def find_protocol(name: str) -> Protocol:
    """`name` is a path, or the name of a bundled protocol."""
    if Path(name).is_file():
        return Protocol.load(Path(name))
    bundled = bundled_protocols()
    if name not in bundled:
        raise Refusal(f'"{name}" is neither a file nor a bundled protocol. {nearest(name, bundled)}')
    return Protocol.load(bundled[name])
