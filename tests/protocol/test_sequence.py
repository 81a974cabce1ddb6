import functools
import itertools
import random
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rigctl.protocol.ordering import ImpossibleOrder, draw_order, exact_counts


def keeps(order, gaps):
    return not any(name in order[at + 1 : at + 1 + gaps.get(name, 0)] for at, name in enumerate(order))


def is_possible(counts, gaps):
    """By trying every order."""

    @functools.cache
    def extends(left, recent):
        return not left or any(
            extends(left.replace(name, "", 1), (name + recent)[: max(gaps.values())])
            for name in set(left)
            if name not in recent[: gaps[name]]
        )

    return extends("".join(name * count for name, count in counts.items()), "")


def test_counts_by_largest_remainder():
    assert exact_counts({"a": 0.8, "b": 0.2}, 699) == {"a": 559, "b": 140}
    assert exact_counts({"a": 0.333, "b": 0.333, "c": 0.333}, 10) == {"a": 4, "b": 3, "c": 3}


@given(st.lists(st.integers(1, 100), min_size=1, max_size=6), st.integers(1, 10_000))
def test_counts_add_up_and_are_within_one_of_their_share(weights, size):
    shares = {str(n): weight / sum(weights) for n, weight in enumerate(weights)}
    counts = exact_counts(shares, size)
    assert sum(counts.values()) == size
    assert all(abs(counts[name] - share * size) < 1 for name, share in shares.items())


def check_against_brute_force(counts, gaps, seed):
    if is_possible(counts, gaps):
        order = draw_order(counts, gaps, random.Random(seed))
        assert +Counter(counts) == Counter(order)
        assert keeps(order, gaps)
    else:
        with pytest.raises(ImpossibleOrder, match="Lower"):
            draw_order(counts, gaps, random.Random(seed))


def test_every_small_design_is_solved_exactly_if_it_can_be():
    kinds = list(itertools.product(range(1, 5), range(4)))
    for seed, design in enumerate(itertools.combinations_with_replacement(kinds, 3)):
        counts, gaps = (dict(zip("abc", column, strict=True)) for column in zip(*design, strict=True))
        check_against_brute_force(counts, gaps, seed)


@given(st.lists(st.tuples(st.integers(0, 4), st.integers(0, 4)), min_size=1, max_size=5), st.integers())
def test_larger_designs_are_solved_exactly_if_they_can_be(design, seed):
    counts, gaps = (dict(zip("abcde", column, strict=False)) for column in zip(*design, strict=True))
    check_against_brute_force(counts, gaps, seed)


@pytest.mark.parametrize(
    ("counts", "gaps"),
    [
        ({"a": 598, "b": 300}, {"b": 2}),
        ({"a": 100, "b": 100, "c": 100}, {"a": 2, "b": 2, "c": 2}),
        ({"a": 200, "b": 100, "c": 100}, {"a": 1, "b": 3, "c": 3}),
        ({"a": 560, "b": 70, "c": 70}, {"b": 5, "c": 5}),
    ],
)
def test_tight_designs_of_real_size(counts, gaps):
    order = draw_order(counts, gaps, random.Random(0))
    assert Counter(order) == counts
    assert keeps(order, gaps)


def test_an_impossible_design_says_what_it_would_need():
    with pytest.raises(ImpossibleOrder, match="need a block of 898, and this one has 897"):
        draw_order({"a": 597, "b": 300}, {"b": 2}, random.Random(0))


@pytest.mark.parametrize(
    ("counts", "gaps", "draws"),
    [({"a": 15, "b": 5}, {"b": 2}, 4000), ({"a": 6, "b": 3, "c": 3}, {"b": 2, "c": 1}, 500)],
)
def test_no_position_is_favoured(counts, gaps, draws):
    orders = [draw_order(counts, gaps, random.Random(seed)) for seed in range(draws)]
    share = counts["b"] / sum(counts.values())
    for position in zip(*orders, strict=True):
        assert abs(position.count("b") / draws - share) < 4 * (share * (1 - share) / draws) ** 0.5
