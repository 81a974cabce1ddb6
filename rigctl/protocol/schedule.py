"""Which stimulus comes when: the part of a plan that needs no rig."""

import random
import secrets
from collections import Counter
from dataclasses import dataclass

from rigctl.errors import Refusal

from .protocol import Block, Protocol, condition_name
from .sequence import ImpossibleOrder, draw_order, exact_counts


@dataclass(frozen=True, kw_only=True)
class Trial:
    block: str
    number: int  # from 1 in its block
    onset: float  # at the skin, in seconds from the block's first stimulus
    stimulus: str
    code: int

    @property
    def condition(self) -> str:
        return condition_name(self.block, self.stimulus)


@dataclass(frozen=True, kw_only=True)
class ScheduledBlock:
    block: Block
    trials: tuple[Trial, ...]
    duration: float

    def counts(self) -> Counter[str]:
        return Counter(trial.stimulus for trial in self.trials)


@dataclass(frozen=True, kw_only=True)
class Schedule:
    seed: int
    blocks: tuple[ScheduledBlock, ...]

    @property
    def trials(self) -> list[Trial]:
        return [trial for block in self.blocks for trial in block.trials]

    @property
    def duration(self) -> float:
        return sum(block.duration for block in self.blocks)


def make_schedule(
    protocol: Protocol, *, seed: int | None = None, subject: str | None = None, most_trials: int | None = None
) -> Schedule:
    """Draws a seed if none is given. `most_trials` caps each block, which keeps its mix and gaps."""
    if not protocol.blocks:
        raise Refusal(f"{protocol.file} has no [[blocks]], so it can analyse a recording but not stimulate.")
    if seed is None:
        seed = secrets.randbelow(10**9)
    # From the subject alone, so that a participant who starts again keeps their order.
    blocks = _order_blocks(protocol, random.Random(f"blocks {subject or seed}"))
    return Schedule(
        seed=seed,
        blocks=tuple(
            _schedule_block(protocol, block, random.Random(f"trials {seed} {place}"), most_trials)
            for place, block in enumerate(blocks)
        ),
    )


def every_order(protocol: Protocol) -> list[Schedule]:
    """A schedule for each order of blocks that the protocol lists, since they may hold different blocks."""
    orders = protocol.block_order if isinstance(protocol.block_order, tuple) else ()
    return [make_schedule(protocol.model_copy(update={"block_order": (order,)}), seed=0) for order in orders]


def _order_blocks(protocol: Protocol, rng: random.Random) -> list[Block]:
    if protocol.block_order == "listed":
        return list(protocol.blocks)
    if protocol.block_order == "shuffled":
        return rng.sample(protocol.blocks, len(protocol.blocks))
    by_name = {block.name: block for block in protocol.blocks}
    return [by_name[name] for name in rng.choice(protocol.block_order)]


def _schedule_block(protocol: Protocol, block: Block, rng: random.Random, cap: int | None) -> ScheduledBlock:
    if not block.mix:
        return ScheduledBlock(block=block, trials=(), duration=block.duration or 0.0)
    counts = exact_counts(block.mix, min(block.size, cap or block.size))
    try:
        order = draw_order(counts, block.min_gap, rng)
    except ImpossibleOrder as error:
        raise protocol.refusal(f"blocks[{protocol.blocks.index(block) + 1}].min_gap", str(error)) from None
    trials, onset = [], 0.0
    for number, name in enumerate(order, 1):
        code = protocol.stimuli[name].code or 0
        trials.append(Trial(block=block.name, number=number, onset=onset, stimulus=name, code=code))
        onset = round(onset + rng.uniform(*block.interval), 6)
    return ScheduledBlock(block=block, trials=tuple(trials), duration=onset)
