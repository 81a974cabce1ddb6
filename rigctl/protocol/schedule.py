"""Which stimulus comes when: the part of a plan that needs no rig."""

import random
import secrets
from collections import Counter
from dataclasses import dataclass

from rigctl.errors import Refusal

from .block import Block, Entry
from .ordering import (
    ImpossibleOrder,
    arrange,
    draw_order,
    draw_runs,
    exact_counts,
    listed_orders,
    require_gaps,
)
from .protocol import Protocol, condition_name


@dataclass(frozen=True, kw_only=True)
class Trial:
    block: str
    number: int  # from 1 in its block; the steps of a sequence share it
    onset: float  # at the skin, in seconds from the block's first stimulus
    stimulus: str
    code: int
    sequence: str | None = None
    step: int = 1

    @property
    def name(self) -> str:
        """As its block's mix has it."""
        return self.sequence or self.stimulus

    @property
    def condition(self) -> str:
        return condition_name(self.block, self.stimulus)


@dataclass(frozen=True, kw_only=True)
class ScheduledBlock:
    block: Block
    trials: tuple[Trial, ...]
    duration: float

    def counts(self) -> Counter[str]:
        return Counter(trial.name for trial in self.trials if trial.step == 1)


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
    try:
        places = arrange(protocol.block_order, [block.name for block in protocol.blocks], subject, seed)
    except ValueError as error:
        raise protocol.refusal("block_order", str(error)) from None
    return Schedule(
        seed=seed,
        blocks=tuple(
            _schedule_block(protocol, place, random.Random(f"trials {seed} {turn}"), most_trials)
            for turn, place in enumerate(places)
        ),
    )


def every_order(protocol: Protocol) -> list[Schedule]:
    """A schedule for each choice of blocks that the protocol's orders make."""
    orders = {tuple(sorted(order)): order for order in listed_orders(protocol.block_order)}.values()
    return [make_schedule(protocol.model_copy(update={"block_order": (order,)}), seed=0) for order in orders]


def _schedule_block(protocol: Protocol, place: int, rng: random.Random, cap: int | None) -> ScheduledBlock:
    block = protocol.blocks[place]
    if not block.mix:
        # A cap on trials shortens a rest too, to a second for each.
        return ScheduledBlock(
            block=block, trials=(), duration=min(block.duration or 0.0, cap or float("inf"))
        )
    try:
        order = _draw(block, min(block.size, cap or block.size), rng)
    except ImpossibleOrder as error:
        raise protocol.refusal(f"blocks[{place + 1}].min_gap", str(error)) from None
    trials, onset = [], 0.0
    for number, (name, interval, _) in enumerate(order, 1):
        at = onset
        for step, (stimulus, after) in enumerate(
            ((step.stimulus, step.after) for step in protocol.steps_of(name)), 1
        ):
            at = round(at + rng.uniform(*after), 6) if after else at
            trials.append(
                Trial(
                    block=block.name,
                    number=number,
                    onset=at,
                    stimulus=stimulus,
                    code=protocol.stimuli[stimulus].code or 0,
                    sequence=name if name in protocol.sequences else None,
                    step=step,
                )
            )
        onset = round(onset + (interval or rng.uniform(*block.interval)), 6)
    return ScheduledBlock(block=block, trials=tuple(trials), duration=onset)


def _draw(block: Block, size: int, rng: random.Random) -> list[Entry]:
    if block.roving:
        return [Entry(name, None, 1) for name in draw_runs(block.roving.stimuli, block.roving.run, size, rng)]
    if not (listed := block.listed_trials()):
        return [
            Entry(name, None, 1) for name in draw_order(exact_counts(block.mix, size), block.min_gap, rng)
        ]
    if block.order == "listed":
        require_gaps([entry.stimulus for entry in listed], block.min_gap)
        return listed[:size]
    # The stimuli are ordered first, for their gaps. Each then takes a row, with that row's interval.
    rows: dict[str, list[Entry]] = {name: [] for name in block.mix}
    for entry in rng.sample(listed, len(listed)):
        rows[entry.stimulus].append(entry)
    counts = exact_counts({name: len(entries) for name, entries in rows.items()}, size)
    return [rows[name].pop() for name in draw_order(counts, block.min_gap, rng)]
