"""Keys, choices and names in another letter case get the spelling of their definition."""

import difflib
import types
import typing
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Annotated, Any, Literal

from pydantic import BaseModel

from rigctl.errors import Refusal

KeyPath = tuple[str | int, ...]

MOST_ENTRIES = 4096  # of any list or table, such as one of channels
LOWER_CASE = object()  # marks a type of name that is in lower case by definition
_MOST_CHOICES_SHOWN = 30


def show_key(path: Iterable[str | int]) -> str:
    return "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in path).lstrip(".")


def folded(word: str) -> str:
    return unicodedata.normalize("NFKC", word).strip().casefold()


def spelt_as(word: str, known: Collection[str]) -> str:
    """The one of `known` that differs from `word` only in case and padding, or else `word`."""
    if word in known:
        return word
    plain = folded(word)
    matches = {name for name in known if name.casefold() == plain}
    return matches.pop() if len(matches) == 1 else word


def nearest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the closest of `known`, or else all of them."""
    by_folded = {name.casefold(): name for name in known}
    if close := difflib.get_close_matches(word[:100].casefold(), by_folded, n=1):
        return f'Did you mean "{by_folded[close[0]]}"?'
    names = list(by_folded.values())
    more = ", and more" if len(names) > _MOST_CHOICES_SHOWN else ""
    return f"Choose from: {', '.join(names[:_MOST_CHOICES_SHOWN])}{more}." if names else "There are none."


def respell(
    tables: dict[str, Any],
    file: str,
    root: type[BaseModel],
    most_entries: Mapping[str, int],
    references: Mapping[str, Collection[str]],
) -> dict[str, Any]:
    """Spells keys and choices as `root` does, and what stands under a key of `references` as that does.

    Refuses a key that is given in two spellings, and too many entries.
    """

    def walk(value: Any, annotations: list[Any], names: Collection[str], path: KeyPath) -> Any:
        if isinstance(value, str):
            choices = [word for a in annotations if typing.get_origin(a) is Literal for word in a.__args__]
            return spelt_as(value, [word for word in choices if isinstance(word, str)] or names)
        if not isinstance(value, list | dict):
            return value
        if len(value) > (most := most_entries.get(show_key(path), MOST_ENTRIES)):
            where = f"{show_key(path)}: " if path else ""
            raise Refusal(f"{file}, {where}{len(value)} entries are above the limit of {most}.")
        if isinstance(value, list):
            return [walk(item, _inside(annotations, at), names, (*path, at)) for at, item in enumerate(value)]
        fields = _keys(annotations)
        known = [key.strip().lower() for key in value] if _has_lower_keys(annotations) else fields or names
        written: dict[str, str] = {}
        for key in value:
            if (first := written.setdefault(spelt_as(key, known), key)) != key:
                where = show_key((*path, key))
                raise Refusal(f'{file}, {where}: this is given twice, also as "{first}". Keep one.')
        respelt = {}
        for key, as_written in written.items():
            inner_names = references.get(key, ()) if fields else names
            respelt[key] = walk(value[as_written], _inside(annotations, key), inner_names, (*path, key))
        return respelt

    return dict(walk(tables, [root], (), ()))


def keys_under(tables: dict[str, Any], key: str) -> Collection[str]:
    """The names that a table defines, in a file that has not been validated yet."""
    return table.keys() if isinstance(table := tables.get(key), dict) else ()


def texts_under(tables: dict[str, Any], key: str, inner: str) -> list[str]:
    """The text that each entry of a list or table gives for `inner`, before validation."""
    entries = tables.get(key)
    entries = entries.values() if isinstance(entries, dict) else entries if isinstance(entries, list) else ()
    return [
        entry[inner] for entry in entries if isinstance(entry, dict) and isinstance(entry.get(inner), str)
    ]


def keys_at(root: type[BaseModel], path: Sequence[str | int]) -> list[str]:
    annotations: list[Any] = [root]
    for part in path:
        annotations = _inside(annotations, part) or annotations
    return _keys(annotations)


def _has_lower_keys(annotations: list[Any]) -> bool:
    """Whether the keys are names marked `LOWER_CASE`, or are passed on as a driver's options."""
    names = [a.__args__[0] for a in annotations if typing.get_origin(a) is dict]
    passes_on = any(model.model_config.get("extra") == "allow" for model in _models(annotations))
    return passes_on or any(LOWER_CASE in typing.get_args(name) for name in names)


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
