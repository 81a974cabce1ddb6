"""The keys under `[analysis]` that sort trials further, and that measure pairs, trains and rhythms."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Annotated, Literal, NamedTuple, Self

from pydantic import AfterValidator, Field, PlainValidator, model_validator

from ..block import Block
from ..reading.document import Section
from ..reading.fields import Count, CountRange, Name, NameList, TimeWindow, count_range, distinct
from ..reading.spelling import folded, nearest
from ..reading.units import Frequency, show_rate, show_time
from ..stimulus import Step, Stimulus
from ..task import NO_ANSWER
from .sections import FrequencyBand, Repeats


def _repetition(value: object) -> object:
    if isinstance(value, str) and folded(value) != "last":
        raise ValueError('give a number, the least and the most, as in [3, 8], or "last"')
    return "last" if isinstance(value, str) else tuple(count_range(value))


class Selection(Section):
    """The trials of a further condition: those that meet every key that is given."""

    block: NameList = ()
    stimulus: NameList = ()
    sequence: NameList = ()
    step: Count | None = None
    repetition: Annotated[tuple[int, int] | Literal["last"] | None, PlainValidator(_repetition)] = None
    previous: NameList = ()  # the stimulus or sequence of the trial before
    trials: CountRange | None = None  # its place in the block
    response: NameList = ()

    @model_validator(mode="after")
    def _selects(self) -> Self:
        if not self.model_fields_set:
            raise ValueError('say which trials, as in { block = "roving", repetition = 1 }')
        return self


class Pairs(Section):
    sequences: NameList  # each of two steps, at a fixed delay
    alone: str | None = None  # the stimulus, given as a trial by itself


class SteadyState(Section):
    window: TimeWindow
    frequencies: Annotated[tuple[Frequency, ...], AfterValidator(distinct)] = ()  # by default, the trains'
    of: NameList = ()  # channels; by default the best for each frequency


class Band(Section):
    frequencies: FrequencyBand
    window: TimeWindow


class TimeFrequency(Section):
    frequencies: FrequencyBand
    baseline: TimeWindow
    bands: dict[Name, Band] = Field(default_factory=dict)
    of: NameList = ()  # channels; by default the best for each band

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        low, high = self.frequencies
        if low < 2 or high > 200:
            raise ValueError('frequencies must lie between "2 Hz" and "200 Hz"')
        for name, band in self.bands.items():
            if band.frequencies[0] < low or band.frequencies[1] > high:
                raise ValueError(f"bands.{name} reaches outside frequencies")
        return self

    @staticmethod
    def cycles(frequency: float) -> float:
        """Of its Morlet wavelet."""
        return max(frequency / 2, 3.0)

    @property
    def margin(self) -> float:
        """At each end of the epoch, into which the longest wavelet reaches with 2.5 standard deviations."""
        return round(2.5 * self.cycles(self.frequencies[0]) / (2 * math.pi * self.frequencies[0]), 2)


class Clusters(Section):
    window: TimeWindow
    permutations: Repeats = 1000


class Paradigms(Section):
    conditions: dict[Name, Selection] = Field(default_factory=dict)
    pairs: Pairs | None = None
    steady_state: SteadyState | None = None
    time_frequency: TimeFrequency | None = None
    clusters: dict[str, Clusters] = Field(default_factory=dict)  # by contrast, or by condition against zero


class Design(NamedTuple):
    """What a protocol gives, as far as its analysis refers to it."""

    stimuli: Mapping[str, Stimulus]
    sequences: Mapping[str, tuple[Step, ...]]
    blocks: Sequence[Block]
    conditions: Collection[str]

    def delay_of(self, pair: str) -> float:
        after = self.sequences[pair][1].after
        assert after
        return after[0]

    def rates(self) -> list[float]:
        return sorted({stimulus.train.rate for stimulus in self.stimuli.values() if stimulus.train})


ALONE = "pairs.alone"


def second_of(pair: str) -> str:
    return f"{pair}.second"


def selections_of(analysis: Paradigms, epoch: tuple[float, float], design: Design) -> dict[str, Selection]:
    """The further conditions: those that are written, and those that `pairs` needs."""
    if not (pairs := analysis.pairs):
        return dict(analysis.conditions)
    undisturbed = [name for name in pairs.sequences if design.delay_of(name) > epoch[1]]
    undisturbed += [pairs.alone] if pairs.alone else []
    return {
        **analysis.conditions,
        ALONE: Selection.model_construct(sequence=tuple(undisturbed), step=1),
        **{second_of(name): Selection.model_construct(sequence=(name,), step=2) for name in pairs.sequences},
    }


def check_paradigm(
    analysis: Paradigms, epoch: tuple[float, float], contrasts: Collection[str], design: Design
) -> None:
    """Raises ValueError, with a key that counts from `[analysis]`."""
    blocks, trials = [block.name for block in design.blocks], [*design.stimuli, *design.sequences]
    answers = [
        name for block in design.blocks if block.response for name in (*block.response.keys, NO_ANSWER)
    ]
    for title, selection in analysis.conditions.items():
        if title in (*blocks, *design.stimuli, *contrasts):
            raise ValueError(f"conditions.{title}: a block, stimulus or contrast has this name. Change it.")
        for key, what, known in (
            ("block", "block", blocks),
            ("stimulus", "stimulus", design.stimuli),
            ("sequence", "sequence", trials),
            ("previous", "stimulus or sequence", trials),
            ("response", "answer", answers),
        ):
            _require_known(f"conditions.{title}.{key}", what, getattr(selection, key), known)
        most = max((len(design.sequences.get(name, "1")) for name in selection.sequence or trials), default=1)
        if selection.step and selection.step > most:
            raise ValueError(f"conditions.{title}.step: no such trial has a step {selection.step}.")
    for name in analysis.clusters:
        known = [*contrasts, *analysis.conditions, *design.conditions]
        _require_known("clusters", "contrast or condition", [name], known)
    if analysis.pairs:
        _check_pairs(analysis.pairs, epoch, design)
    if rhythms := analysis.time_frequency:
        for start, end in (rhythms.baseline, *(band.window for band in rhythms.bands.values())):
            if min(start - epoch[0], epoch[1] - end) < rhythms.margin - 1e-9:
                raise ValueError(
                    f"time_frequency: wavelets need {show_time(rhythms.margin)} of epoch on each side of "
                    f"{show_time(start)} to {show_time(end)}. Lengthen the epoch."
                )
    if table := analysis.steady_state:
        if not (rates := table.frequencies or design.rates()):
            raise ValueError('steady_state: no stimulus has a train. Give frequencies, as ["20 Hz"].')
        if min(rates) * (table.window[1] - table.window[0]) < _FEWEST_CYCLES:
            raise ValueError(
                f"steady_state.window: this holds fewer than {_FEWEST_CYCLES} cycles of "
                f"{show_rate(min(rates))}. Lengthen it."
            )


_FEWEST_CYCLES = 8


def _require_known(key: str, what: str, names: Iterable[str], known: Collection[str]) -> None:
    for name in names:
        if name not in known:
            raise ValueError(f'{key}: there is no {what} "{name}". {nearest(name, known)}')


def _check_pairs(pairs: Pairs, epoch: tuple[float, float], design: Design) -> None:
    _require_known("pairs.sequences", "sequence", pairs.sequences, design.sequences)
    _require_known("pairs.alone", "stimulus", filter(None, [pairs.alone]), design.stimuli)
    for name in pairs.sequences:
        steps = design.sequences[name]
        if len(steps) != 2 or len(set(steps[1].after or ())) != 1:
            raise ValueError(f"pairs.sequences: {name} is not two steps at a fixed delay.")
    given = {step.stimulus for name in pairs.sequences for step in design.sequences[name]}
    doses = {
        repr(design.stimuli[name].model_dump(exclude={"code", "marker", "no_response_after"}))
        for name in filter(None, (*given, pairs.alone))
    }
    if len(doses) > 1:
        raise ValueError(
            "pairs: the ratio is of one stimulus given twice, and these differ in more than their codes. "
            "Compare others through conditions and contrasts."
        )
    if pairs.alone and not any(pairs.alone in block.mix for block in design.blocks):
        raise ValueError(f"pairs.alone: no block gives {pairs.alone} as a trial by itself.")
    if not pairs.alone and all(design.delay_of(name) <= epoch[1] for name in pairs.sequences):
        raise ValueError(
            f"pairs: every second stimulus comes within the epoch's {show_time(epoch[1])}, so the first "
            'response is never seen alone. Mix in single stimuli, and name them as in alone = "first".'
        )
