"""Reads the TOML files that users write, and words what is wrong with them."""

import codecs
import difflib
import tomllib
import typing
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, PrivateAttr, ValidationError
from pydantic_core import ErrorDetails

from rigctl.errors import Refusal

FORMAT = 1
_MOST_PROBLEMS = 8


class Table(BaseModel):
    """A table of a user's file. Unknown keys are refused."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


class Document(Table):
    """A whole file, which remembers its name and text for messages and for the session folder."""

    format: int
    _name: str = PrivateAttr()
    _text: str = PrivateAttr()

    @property
    def file(self) -> str:
        return self._name

    @property
    def text(self) -> str:
        return self._text

    def refusal(self, key: str, message: str) -> Refusal:
        return Refusal(f"{self.file}, {key}: {message}")

    def check(self) -> None:
        """Refuse what no single key shows to be wrong."""

    @classmethod
    def load(cls, path: Path) -> Self:
        return cls.parse(read_text(path), path.name)

    @classmethod
    def parse(cls, text: str, name: str) -> Self:
        try:
            tables = tomllib.loads(text)
        except tomllib.TOMLDecodeError as error:
            raise Refusal(
                f"{name} is not valid TOML: {error}. Text and quantities go in straight quotes, "
                'as in duration = "25 ms".'
            ) from None
        _check_format(tables, name)
        try:
            document = cls.model_validate(tables)
        except ValidationError as error:
            # A misspelt key also makes the right one missing, so it comes first.
            problems = sorted(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
            lines = [f"{name}, {_describe(problem, cls)}" for problem in problems[:_MOST_PROBLEMS]]
            raise Refusal("\n".join(lines)) from None
        document._name, document._text = name, text
        document.check()
        return document


def read_text(path: Path) -> str:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise Refusal(f"Cannot read {path}: {error.strerror}.") from None
    encoding = "utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    try:
        return data.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise Refusal(f"{path.name}, line {line}: the text is not UTF-8. Save the file as UTF-8.") from None


def nearest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the closest of `known`, or else all of them."""
    by_folded = {name.casefold(): name for name in known}
    if close := difflib.get_close_matches(word.casefold(), by_folded, n=1):
        return f'Did you mean "{by_folded[close[0]]}"?'
    return f"Choose from: {', '.join(by_folded.values())}." if by_folded else "There are none."


def _check_format(tables: dict[str, Any], name: str) -> None:
    found = tables.get("format")
    if type(found) is int and found > FORMAT:
        raise Refusal(f"{name}, format: {found} is newer than this rigctl reads ({FORMAT}). Upgrade rigctl.")
    if type(found) is not int or found != FORMAT:
        raise Refusal(f"{name}, format: the file must begin with format = {FORMAT}.")


def _describe(problem: ErrorDetails, root: type[Table]) -> str:
    path = [part for part in problem["loc"] if part != "[key]"]
    key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in path).lstrip(".")
    match problem["type"]:
        case "extra_forbidden":
            cause = f"there is no such key. {nearest(str(path[-1]), _keys_at(root, path[:-1]))}"
        case "missing":
            cause = "this is missing. Add it."
        case "value_error":
            cause = str(problem["ctx"]["error"]).rstrip(".")
            cause += "" if cause.endswith("?") else "."
        case "model_type" | "dict_type":
            cause = f"expected a table of keys, not {problem['input']!r}."
        case "tuple_type":
            cause = f"expected a list in brackets, not {problem['input']!r}."
        case _:
            cause = f"{problem['msg'].replace('Input', 'this')}, not {problem['input']!r}."
    return f"{key}: {cause}"


def _keys_at(table: type[Table], path: Sequence[str | int]) -> list[str]:
    named = False  # whether the next part is a name that the user chose
    for part in path:
        if named or isinstance(part, int):
            named = False
            continue
        annotation = table.model_fields[part].annotation
        named = typing.get_origin(annotation) is dict
        table = next(_tables_in(annotation))
    return list(table.model_fields)


def _tables_in(annotation: object) -> Iterator[type[Table]]:
    if isinstance(annotation, type) and issubclass(annotation, Table):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from _tables_in(argument)
