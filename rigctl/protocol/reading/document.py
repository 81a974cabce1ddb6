"""Reads TOML files as people type them, and words what is wrong with them.

Only what TOML forbids is mended, so a valid file never changes its meaning.
"""

import difflib
import re
import reprlib
import tomllib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, ClassVar, Self

from pydantic import BaseModel, ConfigDict, PrivateAttr, ValidationError
from pydantic_core import ErrorDetails

from rigctl.errors import Refusal

from .decoding import CODE_PAGE, UNREADABLE, read_text
from .spelling import keys_at, nearest, respell, show_key
from .units import AMBIGUOUS_COMMA

MOST_NESTING = 16
LONGEST_WORD = 100

_DOUBLE, _SINGLE = "\u201c\u201d\u201e\u00ab\u00bb", "\u2018\u2019\u201a"
_TOKEN = re.compile(
    rf"""
      (?P<comment>\#.*)
    | (?P<string>
          \"{{3}} (?:[^"\\] | \\[\s\S] | "(?!""))*+ "{{0,5}}
        | '{{3}} (?:[^'] | '(?!''))*+ '{{0,5}}
        | " (?:[^"\\\n] | \\.)*+ "?
        | ' [^'\n]*+ '?
      )
    | [{_DOUBLE}] (?P<double>[^{_DOUBLE}"\n]*+) [{_DOUBLE}"]
    | [{_SINGLE}] (?P<single>[^{_SINGLE}'\n]*+) [{_SINGLE}']
    | =\s*+ (?P<decimal>[-+\u2212]?\d++,\d++ (?=[^\S\n]*+(?:[,}}\#\n]|\Z)))
    | =\s*+ (?P<flag>(?i:true|false)\b)
    | (?P<space>[^\S \t\n])
    | (?P<minus>[\u2212\u2013\u2011])
    """,
    re.VERBOSE,
)
_HINTS = {
    "^```": "Remove the lines of backticks.",
    r"=\s*[-+]?\d+,\d": "A comma in a number may mark decimals or thousands. Write it as 1.25 or as 1250.",
    f"[{_DOUBLE}{_SINGLE}]": 'Replace the curly quotes with straight ones: ".',
    r'"[^"]*\\': "In double quotes a backslash starts an escape. Write paths with /, or in single quotes.",
}


def mend(text: str) -> str:
    """Straightens quotes, and replaces odd spaces and dashes, decimal commas and `True` outside them."""
    return _TOKEN.sub(_mended, text)


def parse_toml(text: str, name: str) -> dict[str, Any]:
    _check_tokens(text, name)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise Refusal(f"{name} is not valid TOML: {str(error)[:200]}. {_hint(text, str(error))}") from None


def _mended(token: re.Match[str]) -> str:
    match token.lastgroup:
        case "double":
            return f'"{token["double"]}"'
        case "single":
            return f"'{token['single']}'"
        case "decimal" if not AMBIGUOUS_COMMA.fullmatch(number := token["decimal"].replace("−", "-")):
            return "= " + number.replace(",", ".")
        case "flag" if not token["flag"].islower():
            return "= " + token["flag"].lower()
        case "space":
            return " "
        case "minus":
            return "-"
    return token[0]


def _check_tokens(text: str, name: str) -> None:
    """Refuses text on which the parser would recurse without end or take minutes."""

    def refusal(within: str, at: int, message: str) -> Refusal:
        line = within.count("\n", 0, at) + 1
        return Refusal(f"{name}, line {line}: {message}")

    def hollow(token: re.Match[str]) -> str:
        if token["string"] and UNREADABLE in token[0]:
            raise refusal(text, token.start(), CODE_PAGE)
        return "_" + "\n" * token[0].count("\n") if token["string"] or token["comment"] else token[0]

    bare = _TOKEN.sub(hollow, text)
    too_deep = f"this is nested deeper than the limit of {MOST_NESTING} levels."
    for pattern, message in (
        (UNREADABLE, CODE_PAGE),
        (rf"\b\w{{{LONGEST_WORD + 1}}}", f"a number or key is above the limit of {LONGEST_WORD} characters."),
        (rf"(?:\.[ \t]*+[\w-]++[ \t]*+){{{MOST_NESTING}}}", too_deep),
    ):
        if found := re.search(pattern, bare):
            raise refusal(bare, found.start(), message)
    depth = 0
    for bracket in re.finditer(r"[][{}]", bare):
        depth += 1 if bracket[0] in "[{" else -1
        if depth > MOST_NESTING:
            raise refusal(bare, bracket.start(), too_deep)


def _hint(text: str, error: str) -> str:
    if error.startswith(("Cannot overwrite", "Cannot declare", "Duplicate")):
        return "Give each key and table once. A table that repeats takes two brackets, as [[blocks]] does."
    at = re.search(r"at line (\d+)", error)
    line = text.split("\n")[int(at[1]) - 1][:500] if at else ""
    usual = 'Text and quantities go in straight quotes, as in duration = "25 ms".'
    return next((hint for pattern, hint in _HINTS.items() if re.search(pattern, line)), usual)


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

    most_entries: ClassVar[Mapping[str, int]] = {}  # by key, where that is below the general limit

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
        """This document with the content of the files that it names, relative to `folder`."""
        return self

    def check(self) -> None:
        """Refuse what no single key shows to be wrong."""

    @classmethod
    def references(cls, tables: dict[str, Any]) -> dict[str, Collection[str]]:
        """For each key that refers to something, the names that `tables` define for it."""
        return {}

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
        # Twice, because the names can be looked up only once their keys are spelt right.
        tables = respell(parse_toml(text, name), name, cls, cls.most_entries, {})
        return respell(tables, name, cls, cls.most_entries, cls.references(tables))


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
            example = f", as in {{ {keys} }}" if keys else ""
            cause = f"expected a table of keys{example}, not {given}."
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
        if part in (range(len(value)) if isinstance(value, list) else value):
            path.append(part)
            value = value[part] if isinstance(value[part], dict | list) else {}
    return [*path, problem["loc"][-1]] if problem["type"] == "missing" else path or list(problem["loc"])
