"""Trial orders: exact counts, minimum gaps, and no position favoured.

An order with gaps is built on a ring and cut at a random place, so every position is equally likely to hold
every stimulus. Only a design too tight for a ring is built on a line.
"""

import math
import random
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction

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


def require_gaps(order: Sequence[str], min_gap: Mapping[str, int]) -> None:
    """For an order that the user wrote."""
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
    pieces = [True] * counts[spaced] + [False] * (spare if ring else spare + gap)
    rng.shuffle(pieces)
    layout = [place for piece in pieces for place in ([True] + [False] * gap if piece else [False])]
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
