"""Keys, choices and names in another letter case get the spelling of their definition."""

import difflib
import types
import typing
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Annotated, Any, Literal

from pydantic import BaseModel

KeyPath = tuple[str | int, ...]

MOST_ENTRIES = 4096  # of any list or table, such as one of channels
MOST_OF = {"stimuli": 1000, "blocks": 1000, "devices": 64, "sites": 256, "streams": 32}
_MOST_CHOICES_SHOWN = 30


class BadKey(Exception):
    def __init__(self, path: KeyPath, message: str) -> None:
        super().__init__(f"{show_key(path)}: {message}" if path else message)


def show_key(path: Iterable[str | int]) -> str:
    return "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in path).lstrip(".")


def spelt_as(word: str, known: Collection[str]) -> str:
    """The one of `known` that differs from `word` only in case and padding, or else `word`."""
    if word in known:
        return word
    folded = unicodedata.normalize("NFKC", word).strip().casefold()
    matches = {name for name in known if name.casefold() == folded}
    return matches.pop() if len(matches) == 1 else word


def nearest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the closest of `known`, or else all of them."""
    by_folded = {name.casefold(): name for name in known}
    if close := difflib.get_close_matches(word[:100].casefold(), by_folded, n=1):
        return f'Did you mean "{by_folded[close[0]]}"?'
    names = list(by_folded.values())
    more = ", and more" * (len(names) > _MOST_CHOICES_SHOWN)
    return f"Choose from: {', '.join(names[:_MOST_CHOICES_SHOWN])}{more}." if names else "There are none."


def respell(tables: dict[str, Any], root: type[BaseModel]) -> dict[str, Any]:
    """Raises `BadKey` for a key that is given in two spellings, and for too many entries."""
    tables = _by_model(tables, [root], ())
    return dict(_by_name(tables, _names_by_key(tables), (), ()))


def keys_at(root: type[BaseModel], path: Sequence[str | int]) -> list[str]:
    annotations: list[Any] = [root]
    for part in path:
        annotations = _inside(annotations, part) or annotations
    return _keys(annotations)


def _by_model(value: Any, annotations: list[Any], path: KeyPath) -> Any:
    if isinstance(value, str):
        literals = [a for a in annotations if typing.get_origin(a) is Literal]
        return spelt_as(value, [word for a in literals for word in a.__args__ if isinstance(word, str)])
    if not isinstance(value, list | dict):
        return value
    most = MOST_OF.get(str(path[0]), MOST_ENTRIES) if len(path) == 1 else MOST_ENTRIES
    if len(value) > most:
        raise BadKey(path, f"{len(value)} entries are above the limit of {most}.")
    if isinstance(value, list):
        return [_by_model(item, _inside(annotations, at), (*path, at)) for at, item in enumerate(value)]
    known = _keys(annotations)
    # Sites and the options of drivers are in lower case by definition.
    is_lower = path == ("sites",) or any(m.model_config.get("extra") == "allow" for m in _models(annotations))
    table = _rekeyed(value, [key.strip().lower() for key in value] if is_lower else known, path)
    return {key: _by_model(item, _inside(annotations, key), (*path, key)) for key, item in table.items()}


def _names_by_key(tables: dict[str, Any]) -> dict[str, Collection[str]]:
    """For each key that refers to something, the names that the file defines for it."""

    def entries(key: str) -> dict[str, Any]:
        return tables[key] if isinstance(tables.get(key), dict) else {}

    def values(parents: Any, key: str) -> list[str]:
        found = [p.get(key) for p in parents if isinstance(p, dict)] if isinstance(parents, list) else []
        return [value for value in found if isinstance(value, str)]

    names: dict[str, Collection[str]] = {
        **dict.fromkeys(("mix", "min_gap", "count", "stimulus"), entries("stimuli")),
        **dict.fromkeys(("device", "control"), entries("devices")),
        "block_order": values(tables.get("blocks"), "name"),
    }
    # Sites that name one stimulator in two spellings must still take turns on it.
    stimulators = values(list(entries("sites").values()), "stimulator")
    names["stimulator"] = {name.strip().casefold(): name for name in reversed(stimulators)}.values()
    names["mode"] = ("pulse", "simple")
    # Only if it could help: listing the drivers searches every installed package.
    if not all(name.islower() for name in values(list(entries("devices").values()), "driver")):
        from rigctl_drivers.registry import driver_names

        names["driver"] = driver_names()
    return names


def _by_name(value: Any, by_key: Mapping[str, Collection[str]], names: Collection[str], path: KeyPath) -> Any:
    if isinstance(value, str):
        return spelt_as(value, names)
    if isinstance(value, list):
        return [_by_name(item, by_key, names, (*path, at)) for at, item in enumerate(value)]
    if not isinstance(value, dict):
        return value
    is_of_names = path[-1:] in (("mix",), ("min_gap",)) and path[0] == "blocks"
    table = _rekeyed(value, names, path) if is_of_names else value
    inherited = names if path == ("block_order",) else ()
    return {k: _by_name(item, by_key, by_key.get(k, inherited), (*path, k)) for k, item in table.items()}


def _rekeyed(table: dict[str, Any], known: Collection[str], path: KeyPath) -> dict[str, Any]:
    written: dict[str, str] = {}
    for key in table:
        if (first := written.setdefault(spelt_as(key, known), key)) != key:
            raise BadKey((*path, key), f'this is given twice, also as "{first}". Keep one.')
    return {right: table[key] for right, key in written.items()}


def _inside(annotations: list[Any], key: str | int) -> list[Any]:
    """What may stand under `key` in a value of one of these types."""
    if isinstance(key, int):
        found = [arg for a in annotations if typing.get_origin(a) in (tuple, list) for arg in a.__args__]
    else:
        found = [a.__args__[1] for a in annotations if typing.get_origin(a) is dict]
        for model in _models(annotations):
            found += [f.annotation for name, f in model.model_fields.items() if key == (f.alias or name)]
    return [alternative for annotation in found for alternative in _alternatives(annotation)]


def _alternatives(annotation: Any) -> Iterator[Any]:
    origin = typing.get_origin(annotation)
    if origin is Annotated:
        yield from _alternatives(annotation.__origin__)
    elif origin in (typing.Union, types.UnionType):
        for member in annotation.__args__:
            yield from _alternatives(member)
    else:
        yield annotation


def _models(annotations: list[Any]) -> list[type[BaseModel]]:
    return [a for a in annotations if isinstance(a, type) and issubclass(a, BaseModel)]


def _keys(annotations: list[Any]) -> list[str]:
    return [f.alias or name for model in _models(annotations) for name, f in model.model_fields.items()]
