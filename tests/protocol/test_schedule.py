import itertools
import random
from collections import Counter

import pytest

from rigctl.protocol.ordering import draw_order
from rigctl.protocol.protocol import Protocol
from rigctl.protocol.schedule import every_order, make_schedule
from tests.protocol.examples import STIMULI, oddball, refused


def with_blocks(names, order, keys='duration = "1 s"'):
    blocks = "".join(f'[[blocks]]\nname = "{name}"\n{keys}\n' for name in names)
    return Protocol.parse(f"format = 1\nblock_order = {order}\n{STIMULI}{blocks}", "p.toml")


def order_of(protocol, subject, seed=0):
    return "".join(b.block.name for b in make_schedule(protocol, seed=seed, subject=subject).blocks)


def test_a_stored_seed_still_gives_its_schedule():
    """Sessions are resumed from their seed. A change here makes every stored one unresumable."""
    keys = 'trials = 10\ninterval = ["500 ms", "700 ms"]\n'
    keys += "mix = { standard = 0.7, deviant = 0.3 }\nmin_gap.deviant = 1"
    schedule = make_schedule(with_blocks("abc", '"shuffled"', keys), seed=7, subject="P01")
    codes = [(b.block.name, "".join(str(trial.code) for trial in b.trials)) for b in schedule.blocks]
    assert codes == [("c", "2112112111"), ("a", "1211121211"), ("b", "1211112121")]
    assert [trial.onset for trial in schedule.trials[:3]] == [0.0, 0.583248, 1.168797]
    several = draw_order({"a": 6, "b": 3, "c": 3}, {"b": 2, "c": 1}, random.Random(7))
    assert "".join(several) == "aaacbacbaacb"


def test_the_seed_alone_decides_the_trials():
    protocol = oddball()
    drawn = make_schedule(protocol)
    random.seed(5)
    assert make_schedule(protocol, seed=drawn.seed, subject="P01") == drawn
    assert make_schedule(protocol, seed=drawn.seed + 1).trials != drawn.trials


def test_fixed_intervals_do_not_drift():
    schedule = make_schedule(oddball(), seed=1)
    assert schedule.blocks[0].counts() == {"standard": 559, "deviant": 140}
    assert (schedule.trials[-1].onset, schedule.duration) == (718.94, 719.97)


def test_jitter_fills_its_range():
    trials = make_schedule(oddball('"1.03 s"', '["500 ms", "700 ms"]'), seed=1).trials
    intervals = [round(b.onset - a.onset, 6) for a, b in itertools.pairwise(trials)]
    assert len(trials) == 1200
    assert 0.5 <= min(intervals) < 0.505 < 0.695 < max(intervals) <= 0.7


def test_a_cap_keeps_the_mix():
    assert make_schedule(oddball(), most_trials=10).blocks[0].counts() == {"standard": 8, "deviant": 2}


def test_an_impossible_gap_names_its_block():
    with refused("p.toml, blocks[1].min_gap", "Lower the gap"):
        make_schedule(oddball("deviant = 2", "deviant = 5"))


def test_listed_blocks_keep_their_order():
    assert order_of(with_blocks("aba", '"listed"'), "P01") == "aba"


@pytest.mark.parametrize(("order", "count"), [('"Shuffled"', 6), ('[["a", "B"], ["c", "c"]]', 2)])
def test_a_drawn_order_follows_the_subject_and_not_the_seed(order, count):
    protocol = with_blocks("abc", order)
    assert len({order_of(protocol, "anna", seed) for seed in range(9)}) == 1
    assert len({order_of(protocol, f"P{number}") for number in range(60)}) == count


@pytest.mark.parametrize("size", range(1, 8))
def test_counterbalancing_balances_places_and_neighbours(size):
    protocol, group = with_blocks("abcdefg"[:size], '"counterbalanced"'), size * (1 + size % 2)
    orders = [order_of(protocol, f"sub-{number:02}") for number in range(1, group + 1)]
    places = Counter(pair for order in orders for pair in enumerate(order))
    neighbours = Counter(pair for order in orders for pair in itertools.pairwise(order))
    assert list(places.values()) == [group // size] * size**2
    assert list(neighbours.values()) == [group // size] * size * (size - 1)
    assert order_of(protocol, f"P{group + 1}") == order_of(protocol, None) == orders[0]


def test_counterbalanced_blocks_of_one_name_stay_together():
    assert [order_of(with_blocks("aba", '"counterbalanced"'), s) for s in "12"] == ["aab", "baa"]


def test_listed_orders_in_turn():
    protocol = with_blocks("ab", '{ Counterbalanced = [["a", "b"], ["B", "a"], ["a", "a"]] }')
    assert [order_of(protocol, f"S{number}") for number in range(1, 5)] == ["ab", "ba", "aa", "ab"]
    assert len(every_order(protocol)) == 2


@pytest.mark.parametrize(("subject", "cause"), [("anna", "none"), ("study2-p07", "several")])
def test_counterbalancing_needs_one_number(subject, cause):
    with refused("block_order", cause, "--subject P07"):
        order_of(with_blocks("ab", '"counterbalanced"'), subject)


@pytest.mark.parametrize(
    ("names", "order", "cause"),
    [("ab", '[["c"]]', 'no block "c"'), ("aa", '[["a"]]', "list it twice"), ("a", '"random"', '"shuffled"')],
)
def test_bad_orders(names, order, cause):
    with refused("block_order", cause):
        with_blocks(names, order)
