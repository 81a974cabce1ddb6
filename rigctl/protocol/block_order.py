"""Which block comes when, for which participant."""

import random
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeVar, get_args

Orders = tuple[tuple[str, ...], ...]
Rule = Literal["listed", "shuffled", "counterbalanced"]
MOST_ORDERS = 120
_Item = TypeVar("_Item")


@dataclass(frozen=True)
class InTurn:
    """Listed orders, which participants get in turn."""

    orders: Orders


BlockOrder = Rule | Orders | InTurn


def parse_block_order(value: object) -> BlockOrder:
    rules: tuple[Rule, ...] = get_args(Rule)
    for rule in rules:
        if value == rule:
            return rule
    if isinstance(value, dict) and [key.casefold() for key in value] == ["counterbalanced"]:
        return InTurn(_orders(*value.values()))
    return _orders(value)


def _orders(value: object) -> Orders:
    if not (isinstance(value, list) and value and all(isinstance(order, list) and order for order in value)):
        raise ValueError(
            'write "listed", "shuffled", "counterbalanced", '
            'orders to draw from, as in [["a", "b"], ["b", "a"]], '
            'or orders to give in turn, as in { counterbalanced = [["a", "b"], ["b", "a"]] }'
        )
    if len(value) > MOST_ORDERS:
        raise ValueError(f"{len(value)} orders are above the limit of {MOST_ORDERS}")
    return tuple(tuple(map(str, order)) for order in value)


def listed_orders(order: BlockOrder) -> Orders:
    return order.orders if isinstance(order, InTurn) else order if isinstance(order, tuple) else ()


def is_counterbalanced(order: BlockOrder) -> bool:
    return order == "counterbalanced" or isinstance(order, InTurn)


def arrange(order: BlockOrder, names: Sequence[str], subject: str | None, seed: int) -> list[int]:
    """Places in `names`, in running order. Raises `ValueError` for a subject that has no turn."""
    places = range(len(names))
    # From the subject alone, so that a participant who starts again keeps their order.
    rng = random.Random(f"blocks {subject or seed}")
    if order == "listed":
        return list(places)
    if order == "shuffled":
        return rng.sample(places, len(names))
    if order == "counterbalanced":
        row = _in_turn(latin_square(list(dict.fromkeys(names))), subject)
        return sorted(places, key=lambda place: row.index(names[place]))
    chosen = (
        _in_turn(order.orders, subject) if isinstance(order, InTurn) else rng.choice(listed_orders(order))
    )
    return [names.index(name) for name in chosen]


def latin_square(names: Sequence[str]) -> list[list[str]]:
    """Williams's design: each name is equally often in each place, and after each other name."""
    size = len(names)
    # 0, 1, n-1, 2, n-2, ... takes every step once. An odd size needs the mirror images too.
    zigzag = [(place + 1) // 2 if place % 2 else -(place // 2) for place in range(size)]
    rows = [[names[(start + step) % size] for step in zigzag] for start in range(size)]
    return rows + [row[::-1] for row in rows] if size % 2 else rows


def _in_turn(orders: Sequence[_Item], subject: str | None) -> _Item:
    """Participant 1 gets the first order. So does a preview that names nobody."""
    numbers = re.findall(r"\d{1,18}", "1" if subject is None else subject)
    if len(numbers) != 1:
        raise ValueError(
            f'counterbalancing goes by the number in the subject ID, and "{subject}" has '
            f"{'several' if numbers else 'none'}. Give an ID with one number, as in --subject P07."
        )
    return orders[(int(numbers[0]) - 1) % len(orders)]
