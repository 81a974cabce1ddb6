"""Reads the TOML files that users write, and words what is wrong with them."""

import difflib
import reprlib
from pathlib import Path
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, PrivateAttr, ValidationError
from pydantic_core import ErrorDetails

from rigctl.errors import Refusal

from .decoding import read_text
from .spelling import BadKey, keys_at, nearest, respell, show_key
from .syntax import mend, parse_toml

FORMAT = 1
_MOST_PROBLEMS = 8
_LONGEST_MESSAGE = 600
# The keys that give a file away, and where it belongs.
_KINDS = {
    "Protocol": ({"stimuli", "blocks", "analysis"}, "a protocol. Give it as PROTOCOL"),
    "Rig": ({"devices", "streams", "trigger"}, "a rig. Give it with --rig"),
    "Thresholds": ({"subject"}, "a file of thresholds. Give it with --thresholds"),
}


class Section(BaseModel):
    """A table of a user's file. Unknown keys are refused."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


class Document(Section):
    """A whole file, which remembers its name and text for messages and for the session folder."""

    format: int
    _name: str = PrivateAttr()
    _text: str = PrivateAttr()

    @property
    def file(self) -> str:
        return self._name

    @property
    def text(self) -> str:
        """Valid TOML, which gives this document again."""
        return self._text

    def refusal(self, key: str, message: str) -> Refusal:
        return Refusal(f"{self.file}, {key}: {message}")

    def completed(self, folder: Path | None) -> Self:
        """With the content of the files that it names, relative to `folder`."""
        return self

    def check(self) -> None:
        """Refuse what no single key shows to be wrong."""

    @classmethod
    def load(cls, path: Path) -> Self:
        return cls.parse(read_text(path), path.name, path.parent)

    @classmethod
    def parse(cls, text: str, name: str, folder: Path | None = None) -> Self:
        text = mend(text)
        tables = cls.tables_of(text, name)
        _check_format(tables, name)
        _check_kind(tables, name, cls.__name__)
        try:
            document = cls.model_validate(tables)
        except ValidationError as error:
            # A misspelt key also makes the right one missing, so it comes first.
            problems = sorted(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
            lines = (f"{name}, {_describe(problem, cls, tables)}" for problem in problems[:_MOST_PROBLEMS])
            raise Refusal("\n".join(dict.fromkeys(line[:_LONGEST_MESSAGE] for line in lines))) from None
        document._name, document._text = name, text
        document = document.completed(folder)
        document.check()
        return document

    @classmethod
    def tables_of(cls, text: str, name: str) -> dict[str, Any]:
        """The values as written, under keys in their right spelling."""
        try:
            return respell(parse_toml(text, name), cls)
        except BadKey as error:
            raise Refusal(f"{name}, {error}") from None


def _check_format(tables: dict[str, Any], name: str) -> None:
    found = tables.get("format")
    if type(found) is int and found > FORMAT:
        raise Refusal(f"{name}, format: {found} is newer than this rigctl reads ({FORMAT}). Upgrade rigctl.")
    if type(found) is not int or found != FORMAT:
        raise Refusal(f"{name}, format: the file must begin with format = {FORMAT}, without quotes.")


def _check_kind(tables: dict[str, Any], name: str, wanted: str) -> None:
    kinds = [kind for kind, (keys, _) in _KINDS.items() if keys & tables.keys()]
    if kinds and wanted in _KINDS and wanted not in kinds:
        raise Refusal(f"{name} is {_KINDS[kinds[0]][1]}.")


def _describe(problem: ErrorDetails, root: type[Section], tables: dict[str, Any]) -> str:
    path, given = _path_in(tables, problem), reprlib.repr(problem["input"])
    match problem["type"]:
        case "extra_forbidden":
            cause = _stray(str(path[-1]), root, path[:-1])
        case "missing":
            beside = problem["input"] if isinstance(problem["input"], dict) else {}
            strays = sorted(beside.keys() - keys_at(root, path[:-1]))
            close = difflib.get_close_matches(str(path[-1]), strays, n=1)
            cause = "this is missing. " + (f'Is "{close[0]}" a misspelling of it?' if close else "Add it.")
        case "value_error":
            cause = str(problem["ctx"]["error"]).rstrip(".")
            cause += "" if cause.endswith("?") else "."
        case "model_type" | "dict_type":
            keys = ", ".join(f"{key} = ..." for key in keys_at(root, path)[:2])
            cause = f"expected a table of keys{f', as in {{ {keys} }}' * bool(keys)}, not {given}."
        case "tuple_type":
            cause = f"expected a list in brackets, not {given}."
        case "int_type" | "float_type" | "bool_type" if isinstance(problem["input"], str):
            cause = f"{problem['msg'].replace('Input', 'this')}, without quotes, not {given}."
        case _:
            cause = f"{problem['msg'].replace('Input', 'this')}, not {given}."
    return f"{show_key(path)}: {cause}" if path else cause


def _stray(key: str, root: type[Section], parent: list[str | int]) -> str:
    if parent and key in root.model_fields:
        return "this key goes at the top of the file, before the first [table]."
    return f"there is no such key. {nearest(key, keys_at(root, parent))}"


def _path_in(value: Any, problem: ErrorDetails) -> list[str | int]:
    """Where the user finds it: pydantic's own path also names the members of unions."""
    path = []
    for part in problem["loc"]:
        if part in (value if isinstance(value, dict) else range(len(value) * isinstance(value, list))):
            path.append(part)
            value = value[part] if isinstance(value[part], dict | list) else {}
    return [*path, problem["loc"][-1]] if problem["type"] == "missing" else path or list(problem["loc"])
