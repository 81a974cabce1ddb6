"""Source models: the table `[analysis.sources]`, and the files of protocols/models."""

import functools
from collections.abc import Iterator, Sequence
from importlib.resources import files
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from ..reading.document import Document, Section
from ..reading.fields import Flag, Name, TimeWindow
from ..reading.spelling import nearest
from ..reading.units import Duration, Frequency, Time
from .sections import HeadKind, LocatingSection, ModalityName, length


def _position(value: object) -> tuple[float, ...]:
    if not isinstance(value, list) or len(value) != 3:
        raise ValueError(f'expected x, y and z, such as ["45 mm", "5 mm", "90 mm"], not {value!r}')
    position = tuple(map(length, value))
    if max(map(abs, position)) > 0.2:
        raise ValueError("this lies outside any head. Give it in the head frame, and check the units")
    return position


Position = Annotated[tuple[float, float, float], BeforeValidator(_position)]


class SourceSection(Section):
    regional: Flag = False
    side: Literal["left", "right", "contralateral", "ipsilateral"] | None = None
    area: Literal["SI", "SII", "brain-stem"] | None = None
    position: Position | None = None
    at: Name | None = None
    start: Name | None = None
    mirror: Name | None = None
    orientation: Literal["tangential", "radial"] | None = None
    project: dict[Name, Time] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        places = [key for key in ("position", "at", "start", "mirror") if getattr(self, key)]
        if len(places) > 1:
            raise ValueError(f"{places[0]} and {places[1]} both say where the source lies. Keep one")
        if self.side and places and not self.start:
            raise ValueError(f"{places[0]} already decides the side. Remove side")
        if self.project and not self.regional:
            raise ValueError("only a regional source can be projected. Add regional = true")
        if len(self.project) > 3:
            raise ValueError("a source has at most three axes. Project it at fewer latencies")
        if any(label.isdigit() for label in self.project):
            raise ValueError('numbers are kept for the axes that remain. Use a name such as "P80" in project')
        if self.orientation and self.regional:
            raise ValueError("a regional source has every orientation. Remove orientation")
        return self


class StepSection(Section):
    name: Name | None = None
    window: TimeWindow
    fit: dict[Name, SourceSection]
    gfp: Literal["peak", "lobe"] | None = None
    highpass: Frequency | None = None
    earlier: Literal["hold", "subtract", "ignore"] = "hold"
    sensors: tuple[str, ...] = ()
    drop: tuple[Name, ...] = ()
    unnamed: Annotated[int, Field(strict=True, ge=0, le=6)] = 0

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if not self.fit:
            raise ValueError("fit is empty. Name a source, as in fit.SI = {}")
        for name, source in self.fit.items():
            if "." in name or name in ("gfp", "virtual") or name.startswith("unnamed-"):
                raise ValueError(f'"{name}" could be taken for another waveform. Rename the source')
            if source.mirror and (source.mirror not in self.fit or self.fit[source.mirror].mirror):
                raise ValueError(f"{name} mirrors {source.mirror}. Fit that in the same step, unmirrored")
        return self


class Model(Document):
    """A file of protocols/models."""

    modality: ModalityName | None = None
    preferred_head: HeadKind | None = None
    steps: tuple[StepSection, ...]


@functools.cache
def shipped_models() -> dict[str, Model]:
    entries = sorted((files("rigctl_protocols") / "models").iterdir(), key=lambda entry: entry.name)
    return {
        entry.name.removesuffix(".toml"): Model.parse(entry.read_text(encoding="utf-8"), entry.name)
        for entry in entries
        if entry.name.endswith(".toml")
    }


def final_sources(steps: Sequence[StepSection]) -> dict[str, SourceSection]:
    """The sources that remain after the last step."""
    sources: dict[str, SourceSection] = {}
    for number, step in enumerate(steps, 1):
        for name in (*step.drop, *(source.at or source.start for source in step.fit.values())):
            if name and name not in sources:
                raise ValueError(
                    f"step {number} names {name}, which no earlier step fits. {nearest(name, sources)}"
                )
        sources = {name: source for name, source in sources.items() if name not in step.drop} | step.fit
    return sources


class SourcesSection(LocatingSection):
    model: str | None = None
    steps: tuple[StepSection, ...] = ()
    windows: dict[Name, TimeWindow] = Field(default_factory=dict)
    nudge: Duration = 0.002

    @field_validator("model")
    @classmethod
    def _is_shipped(cls, name: str) -> str:
        if name not in shipped_models():
            raise ValueError(f'"{name}" is not a shipped model. {nearest(name, shipped_models())}')
        return name

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if not self.all_steps:
            raise ValueError('there is nothing to fit. Add model = "si-sii", or [[analysis.sources.steps]]')
        names = [step.name for step in self.all_steps if step.name]
        for name in self.windows:
            if name not in names:
                raise ValueError(f"windows names {name}, but no step has that name. {nearest(name, names)}")
        final_sources(self.all_steps)
        return self

    @property
    def all_steps(self) -> list[StepSection]:
        """The steps of the shipped model and then the file's own, with `windows` put in."""
        steps = (*(shipped_models()[self.model].steps if self.model else ()), *self.steps)
        return [s.model_copy(update={"window": self.windows.get(s.name or "", s.window)}) for s in steps]

    def named_windows(self) -> Iterator[tuple[str, tuple[float, float]]]:
        """Each step's window and each latency of a projection, with its key. A shipped model's too."""
        for number, step in enumerate(self.all_steps, 1):
            key = f"sources.windows.{step.name}" if step.name else f"the window of source step {number}"
            yield key, step.window
            for name, source in step.fit.items():
                for label, time in source.project.items():
                    yield f"fit.{name}.project.{label}", (time, time)
