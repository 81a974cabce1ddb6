"""The keys under `[analysis]` that compare conditions and combine participants."""

from collections import Counter
from collections.abc import Collection
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from ..reading.document import Section
from ..reading.fields import Flag, Name, NameList, TimeWindow, split_condition
from ..reading.spelling import nearest
from ..reading.units import Duration


def conditions_called(name: str, conditions: Collection[str]) -> list[str]:
    """The condition of that name, or else all those of the block or the stimulus of that name."""
    return [name] if name in conditions else [c for c in conditions if name and name in split_condition(c)]


class Contrast(Section):
    """`of` - `minus`, each the mean of its conditions; or the interaction, sum of `separate` - `together`."""

    of: NameList = ()
    minus: NameList = ()
    separate: NameList = ()
    together: str | None = None

    @model_validator(mode="after")
    def _is_one_kind(self) -> Self:
        if self.model_fields_set not in ({"of", "minus"}, {"separate", "together"}):
            raise ValueError(
                "give of and minus for a difference, or separate and together for an interaction"
            )
        if self.together and len(self.separate) < 2:
            raise ValueError('separate needs each site alone, as in separate = ["thumb", "little"]')
        return self

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.separate, self.together) if self.together else (*self.of, *self.minus)

    def sides(self, conditions: Collection[str]) -> tuple[dict[str, float], dict[str, float]] | None:
        """The weight of each condition in what is added, and in what is taken away. None if one is absent."""
        if not all(conditions_called(name, conditions) for name in self.names):
            return None

        def total(*means: Collection[str]) -> dict[str, float]:
            weights: dict[str, float] = {}
            for names in means:
                pooled = dict.fromkeys(c for name in names for c in conditions_called(name, conditions))
                weights |= {c: weights.get(c, 0.0) + 1 / len(pooled) for c in pooled}
            return weights

        if self.together:
            return total(*([name] for name in self.separate)), total([self.together])
        return total(self.of), total(self.minus)

    def weights(self, conditions: Collection[str]) -> dict[str, float] | None:
        if not (sides := self.sides(conditions)):
            return None
        added, taken = sides
        return {c: added.get(c, 0.0) - taken.get(c, 0.0) for c in added | taken}


class Component(Section):
    """A peak or mean that is measured alike in several waveforms, in every condition and participant."""

    window: TimeWindow
    of: NameList = ()  # sources, channels or "gfp"; by default every source, or else "gfp"
    polarity: Literal["positive", "negative"] | None = None
    swing_from: TimeWindow | None = None  # of the opposite peak, from which the amplitude then counts
    # Noise inflates a peak, most where trials are few. "common" reads each at the peak of all together.
    read_at: Literal["own", "common"] = "own"
    measure: Literal["peak", "mean"] = "peak"

    @model_validator(mode="after")
    def _is_read_somewhere(self) -> Self:
        if self.measure == "mean" and self.read_at != "own":
            raise ValueError("a mean is taken over the window, so read_at has no effect. Remove one")
        return self


class Habituation(Section):
    components: NameList = ()  # by default, all
    bin: Duration = 60.0

    @model_validator(mode="after")
    def _is_coarse(self) -> Self:
        if self.bin < 5:
            raise ValueError('bin holds too few trials. Make it at least "5 s"')
        return self


class Group(Section):
    confidence: Annotated[float, Field(strict=True, ge=0.5, lt=1)] = 0.9
    bands: Literal["t", "bca"] = "t"
    resamples: Annotated[int, Field(strict=True, ge=100, le=20_000)] = 1000
    seed: NameList = ()  # sources that are placed at the group's mean position
    seed_in_mni: Flag = False


class Comparisons(Section):
    contrasts: dict[Name, Contrast] = Field(default_factory=dict)
    components: dict[Name, Component] = Field(default_factory=dict)
    habituation: Habituation | None = None
    group: Group = Group()

    @model_validator(mode="after")
    def _knows_its_components(self) -> Self:
        for name in self.habituation.components if self.habituation else ():
            if name not in self.components:
                raise ValueError(
                    f'habituation.components: there is no "{name}". {nearest(name, self.components)}'
                )
        return self

    def check_conditions(self, plain: Collection[str], further: Collection[str] = ()) -> None:
        """Raises ValueError, with a key that counts from `[analysis]`."""
        conditions = [*plain, *further]
        parts = [part for condition in conditions for part in split_condition(condition) if part]
        known = dict.fromkeys([*conditions, *parts])
        for title, contrast in self.contrasts.items():
            key = f"contrasts.{title}"
            if title in conditions:
                raise ValueError(f"{key}: a condition has this name. Give the contrast another.")
            for name in contrast.names:
                if name not in known:
                    raise ValueError(f'{key}: there is no condition "{name}". {nearest(name, known)}')
            added, taken = contrast.sides(conditions) or ({}, {})
            if twice := [c for c, count in Counter([*added, *taken]).items() if count > 1]:
                raise ValueError(f"{key}: {twice[0]} is on both sides. Name conditions as BLOCK/STIMULUS.")
