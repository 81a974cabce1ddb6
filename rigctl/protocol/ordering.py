"""The order of the blocks for each participant, and of the stimuli within a block.

Trials have exact counts and minimum gaps. An order with gaps is built on a ring and cut at a random place,
so every position is equally likely to hold every stimulus. Only a design too tight for a ring is built on a
line.
"""

import math
import random
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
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


_SEARCH_STEPS = 100_000
_RING_ATTEMPTS = 8
_SWAPS_PER_TRIAL = 30


class ImpossibleOrder(ValueError):
    pass


def exact_counts(shares: Mapping[str, float], size: int) -> dict[str, int]:
    """Whole counts by largest remainder. Ties go to the stimulus listed first."""
    exact = {name: Fraction(str(share)) for name, share in shares.items()}
    total = sum(exact.values())
    quotas = {name: share * size / total for name, share in exact.items()}
    counts = {name: math.floor(quota) for name, quota in quotas.items()}
    by_remainder = sorted(quotas, key=lambda name: counts[name] - quotas[name])
    for name in by_remainder[: size - sum(counts.values())]:
        counts[name] += 1
    return counts


def draw_order(counts: Mapping[str, int], min_gap: Mapping[str, int], rng: random.Random) -> list[str]:
    gaps = {name: gap for name, gap in min_gap.items() if gap and counts[name] > 1}
    _check_room(counts, gaps)
    order = _with_several_gaps(counts, gaps, rng) if len(gaps) > 1 else _with_one_gap(counts, gaps, rng)
    if not _keeps_gaps(order, gaps, ring=False):
        raise AssertionError("the drawn order breaks its gaps")
    return order


def draw_runs(names: Sequence[str], lengths: tuple[int, int], size: int, rng: random.Random) -> list[str]:
    """Every length is as likely as another, and so is every other stimulus. The last run is cut to fit."""
    order: list[str] = []
    while len(order) < size:
        name = rng.choice([name for name in names if [name] != order[-1:]])
        order += [name] * min(rng.randint(*lengths), size - len(order))
    return order


def require_gaps(order: Sequence[str], min_gap: Mapping[str, int]) -> None:
    """Raises `ImpossibleOrder` if an order that the user wrote breaks a gap."""
    for at, name in enumerate(order):
        if name in order[max(at - min_gap.get(name, 0), 0) : at]:
            raise ImpossibleOrder(
                f"trial {at + 1} of the table is {name} again, with fewer than {min_gap[name]} others "
                'between. Change the table, or write order = "shuffled".'
            )


def _check_room(counts: Mapping[str, int], gaps: Mapping[str, int]) -> None:
    size = sum(counts.values())
    for name, gap in gaps.items():
        # Stimuli at least as frequent and as widely spaced each push the last one a place further.
        rivals = [other for other in gaps if counts[other] >= counts[name] and gaps[other] >= gap]
        needed = (counts[name] - 1) * (gap + 1) + len(rivals)
        if needed > size:
            raise ImpossibleOrder(
                f"{counts[name]} trials of {name} with {gap} others between them need a block of "
                f"{needed}, and this one has {size}. Lower the gap, or the share of {name}."
            )


def _with_one_gap(counts: Mapping[str, int], gaps: Mapping[str, int], rng: random.Random) -> list[str]:
    """Uniform over all orders: tie each spaced trial to its gap, shuffle, then fill the free places."""
    free = [name for name, count in counts.items() if name not in gaps for _ in range(count)]
    rng.shuffle(free)
    if not gaps:
        return free
    ((spaced, gap),) = gaps.items()
    spare = len(free) - counts[spaced] * gap
    ring = spare >= 0
    slots = [True] * counts[spaced] + [False] * (spare if ring else spare + gap)
    rng.shuffle(slots)
    layout = [place for slot in slots for place in ([True] + [False] * gap if slot else [False])]
    if not ring:
        last = len(layout) - layout[::-1].index(True)
        del layout[last : last + gap]
    order = [spaced if place else free.pop() for place in layout]
    return _cut(order, rng) if ring else order


def _with_several_gaps(counts: Mapping[str, int], gaps: Mapping[str, int], rng: random.Random) -> list[str]:
    for _ in range(_RING_ATTEMPTS):
        order = _search(counts, gaps, rng)
        if _keeps_gaps(order, gaps, ring=True):
            return _cut(_stir(order, gaps, rng, ring=True), rng)
    order = _stir(order, gaps, rng, ring=False)
    if _keeps_gaps(order, gaps, ring=True):
        return _cut(order, rng)
    return order[::-1] if rng.random() < 0.5 else order


def _search(counts: Mapping[str, int], gaps: Mapping[str, int], rng: random.Random) -> list[str]:
    """Any valid order: the most pressed stimulus first, stepping back from dead ends."""
    size = sum(counts.values())
    left = dict(counts)
    order: list[str] = []
    dead_ends: set[tuple[object, ...]] = set()

    def state() -> tuple[object, ...]:
        return (*left.values(), *order[-max(gaps.values()) :])

    def choices() -> Iterator[str]:
        need = {name: (n - 1) * (gaps[name] + 1) + 1 if name in gaps else 0 for name, n in left.items() if n}
        if max(need.values()) > size - len(order) or state() in dead_ends:
            return iter(())
        rested = [name for name in need if name not in gaps or name not in order[-gaps[name] :]]
        return iter(sorted(rested, key=lambda name: (-need[name], rng.random())))

    untried = [choices()]
    for _ in range(size + _SEARCH_STEPS):
        if (name := next(untried[-1], None)) is not None:
            order.append(name)
            left[name] -= 1
            if len(order) == size:
                return order
            untried.append(choices())
        elif order:
            dead_ends.add(state())
            untried.pop()
            left[order.pop()] += 1
        else:
            raise ImpossibleOrder("no order keeps all these gaps together. Lower one of them.")
    raise ImpossibleOrder("the gaps are too tight together for an order to be found. Lower one of them.")


def _stir(order: list[str], gaps: Mapping[str, int], rng: random.Random, *, ring: bool) -> list[str]:
    """Random swaps that keep the gaps. Each is as likely as its undoing, so no order is preferred."""
    size = len(order)
    for step in range(_SWAPS_PER_TRIAL * size):
        first = rng.randrange(size)
        # Neighbours can still trade places where the design is too tight for distant ones.
        second = rng.randrange(size) if step % 2 else (first + 1) % size
        if order[first] != order[second] and rng.random() < 0.9:
            order[first], order[second] = order[second], order[first]
            if not (_fits(order, first, gaps, ring) and _fits(order, second, gaps, ring)):
                order[first], order[second] = order[second], order[first]
    return order


def _fits(order: Sequence[str], at: int, gaps: Mapping[str, int], ring: bool) -> bool:
    name, size = order[at], len(order)
    gap = gaps.get(name, 0)
    near = range(at - gap, at + gap + 1) if ring else range(max(at - gap, 0), min(at + gap + 1, size))
    return not any(place != at and order[place % size] == name for place in near)


def _keeps_gaps(order: Sequence[str], gaps: Mapping[str, int], *, ring: bool) -> bool:
    return all(_fits(order, at, gaps, ring) for at in range(len(order)))


def _cut(ring: list[str], rng: random.Random) -> list[str]:
    at = rng.randrange(len(ring))
    return ring[at:] + ring[:at]
