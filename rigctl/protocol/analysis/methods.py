"""The table of each method under `[analysis]`, and how they fit together."""

import difflib
import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, PrivateAttr, field_validator, model_validator

from ..reading.document import Document, Section
from ..reading.fields import Count, Flag, Name, TimeWindow, distinct
from ..reading.spelling import nearest
from ..reading.units import Duration, Frequency, Time, parse
from .cleaning import Clean, FiltersSection

ModalityName = Literal["meg", "eeg", "both"]


class MethodSection(Section):
    """The table of a method. Its windows must lie within the epoch."""


class LocatingSection(MethodSection):
    """The table of a method whose results have positions, which can be placed in the anatomy."""


def _length(text: object) -> float:
    return parse(text, "m", "45 mm")


def _position(value: object) -> tuple[float, ...]:
    if not isinstance(value, list) or len(value) != 3:
        raise ValueError(f'expected x, y and z, such as ["45 mm", "5 mm", "90 mm"], not {value!r}')
    position = tuple(map(_length, value))
    if max(map(abs, position)) > 0.2:
        raise ValueError("this lies outside any head. Give it in the head frame, and check the units")
    return position


def _band(value: object) -> tuple[float, float]:
    if not isinstance(value, list) or len(value) != 2:
        raise ValueError(f'expected two frequencies, such as ["50 Hz", "150 Hz"], not {value!r}')
    low, high = (parse(edge, "Hz", "50 Hz") for edge in value)
    if not 0 <= low < high:
        raise ValueError('give the lower frequency first; "0 Hz" leaves the band open below')
    return low, high


def _spacing(spacing: float) -> float:
    if not 0.004 <= spacing <= 0.02:
        raise ValueError(f'{spacing * 1e3:g} mm is not offered. Use "4 mm" to "20 mm"')
    return spacing


Position = Annotated[tuple[float, float, float], BeforeValidator(_position)]
FrequencyBand = Annotated[tuple[float, float], BeforeValidator(_band)]
Spacing = Annotated[float, BeforeValidator(_length), AfterValidator(_spacing)]
Repeats = Annotated[int, Field(strict=True, ge=20, le=20_000)]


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


HeadKind = Literal["sphere", "local-spheres", "bem"]
AreaName = Annotated[str, Field(strict=True, min_length=1)]


class AnatomySection(MethodSection):
    areas: Annotated[tuple[AreaName, ...], AfterValidator(distinct)] = ("3b", "1", "2", "4", "OP1")
    moving: TimeWindow | None = None
    target: Name | None = None


class SkullSection(MethodSection):
    window: TimeWindow


class TomographySection(LocatingSection):
    window: TimeWindow
    spacing: Spacing = 0.007
    iterations: Annotated[int, Field(strict=True, ge=1, le=200)] = 30


@dataclass(frozen=True, kw_only=True)
class SubjectAnatomy:
    head: HeadKind | None = None
    bem: Path | None = None
    trans: Path | None = None
    freesurfer: Path | None = None
    skull: float | None = None  # S/m
    mni: bool = False
    atlas: Path | None = None
    atlas_labels: Path | None = None
    meg_session: Path | None = None

    @property
    def wants_coordinates(self) -> bool:
        return bool(self.mni or self.trans or self.atlas)


ScanMethod = Literal["eigenmaps", "oppelt-scholz", "rap-music", "minimum-norm"]


class ScanSection(LocatingSection):
    window: TimeWindow
    methods: Annotated[tuple[ScanMethod, ...], AfterValidator(distinct)]
    components: Annotated[int, Field(strict=True, ge=1, le=12)] | None = None
    spacing: Spacing = 0.007


class UncertaintySection(MethodSection):
    refits: Repeats | None = None
    split_half: Flag = False
    random_locations: Repeats | None = None

    @model_validator(mode="after")
    def _asks_something(self) -> Self:
        if not (self.refits or self.split_half or self.random_locations):
            raise ValueError("this asks for nothing. Add refits = 500, split_half or random_locations")
        return self


class PeakSection(MethodSection):
    of: str
    window: TimeWindow
    polarity: Literal["positive", "negative"] | None = None
    method: Literal["spline", "skewed-gaussian"] = "spline"


class VirtualChannelSection(MethodSection):
    window: TimeWindow
    channels: Count = 3
    type: Literal["mag", "grad", "eeg"] | None = None
    bands: tuple[FrequencyBand, ...] = ()
    trial_window: Duration | None = None
    spectrogram: Duration | None = None
    before_refilter: Flag = False


class NoisyChannelsSection(MethodSection):
    window: TimeWindow


class Sound(Section):
    window: TimeWindow
    regularisation: Annotated[float, Field(strict=True, ge=1e-4, le=10)] = 0.1


class SspSir(Section):
    window: TimeWindow
    components: Annotated[int, Field(strict=True, ge=1, le=10)] | None = None


class ElectrodeDecay(Section):
    window: TimeWindow


class TmsSection(MethodSection):
    decay: ElectrodeDecay | None = None
    sound: Sound | None = None
    ssp_sir: SspSir | None = None

    @model_validator(mode="after")
    def _asks_something(self) -> Self:
        if not (self.decay or self.sound or self.ssp_sir):
            raise ValueError("this asks for nothing. Add decay.window, sound.window or ssp_sir.window")
        return self


class FromMegSection(LocatingSection):
    sources: Annotated[tuple[Name, ...], AfterValidator(distinct)]
    window: TimeWindow
    condition: str | None = None
    refit_orientation: Flag = False


def _is_meant_as_waveform(name: str, known: list[str]) -> bool:
    """Any other name may be a channel's, which only the recording can tell."""
    shipped = (source for model in shipped_models().values() for source in final_sources(model.steps))
    sources = {"virtual", *shipped, *(each.partition(".")[0] for each in known)}
    return name.partition(".")[0] in sources or bool(
        difflib.get_close_matches(name.casefold(), [each.casefold() for each in known], cutoff=0.85)
    )


class Methods(Section):
    clean: Clean = Clean()
    refilter: FiltersSection = FiltersSection()
    noisy_channels: NoisyChannelsSection | None = None
    modality: ModalityName | None = None
    sources: SourcesSection | None = None
    uncertainty: UncertaintySection | None = None
    scan: ScanSection | None = None
    virtual_channel: VirtualChannelSection | None = None
    peaks: dict[Name, PeakSection] = Field(default_factory=dict)
    head: HeadKind | None = None
    anatomy: AnatomySection | None = None
    skull: SkullSection | None = None
    tomography: TomographySection | None = None
    tms: TmsSection | None = None
    from_meg: FromMegSection | None = None
    _participant: SubjectAnatomy = PrivateAttr(SubjectAnatomy())

    def of(self, participant: SubjectAnatomy) -> Self:
        """The same methods, to be run with this person's files."""
        asks_anatomy = participant.wants_coordinates and self.finds_places and not self.anatomy
        own = self.model_copy(update={"anatomy": AnatomySection()} if asks_anatomy else None)
        own._participant = participant
        return own

    @property
    def participant(self) -> SubjectAnatomy:
        return self._participant

    @property
    def chosen_head(self) -> HeadKind:
        """The command line overrules the protocol. Where neither chooses, a person's own BEM is used."""
        return self.participant.head or self.head or ("bem" if self.participant.trans else "sphere")

    @property
    def wants_cleaning(self) -> bool:
        return any(value for _, value in self.clean)

    @property
    def wants_methods(self) -> bool:
        return any(self._sections())

    @property
    def finds_places(self) -> bool:
        locates = any(isinstance(section, LocatingSection) for section in self._sections())
        return locates or bool(self.anatomy and self.anatomy.moving)

    @property
    def chosen_modality(self) -> ModalityName | None:
        if self.tms or self.from_meg:
            return "eeg"
        model = self.sources and self.sources.model
        return self.modality or (shipped_models()[model].modality if model else None)

    @model_validator(mode="after")
    def _methods_fit_together(self) -> Self:
        if self.uncertainty and self.from_meg:
            if self.uncertainty.refits or self.uncertainty.split_half:
                raise ValueError("from_meg fits no position. Of uncertainty, keep only random_locations")
        elif self.uncertainty and not self.sources:
            raise ValueError("uncertainty is that of a source model. Add [analysis.sources]")
        if (self.refilter.highpass or self.refilter.lowpass) and not self.wants_methods:
            raise ValueError("refilter serves only sources, scans and measures. Add one, or use clean")
        known = self.waveforms()
        for name, peak in self.peaks.items():
            if peak.of not in known and _is_meant_as_waveform(peak.of, known):
                raise ValueError(
                    f'peaks.{name}.of: there is no waveform "{peak.of}". {nearest(peak.of, known)}'
                )
        return self

    @model_validator(mode="after")
    def _anatomy_and_tms_fit(self) -> Self:
        if self.sources and self.from_meg:
            raise ValueError("sources and from_meg each give the source model. Keep one")
        if (self.tms or self.from_meg) and self.modality not in (None, "eeg"):
            raise ValueError("tms and from_meg work on EEG. Remove modality")
        if self.tms and (self.noisy_channels or self.skull):
            raise ValueError(
                "tms mixes the channels, so noisy_channels and skull cannot follow it. Remove them"
            )
        if self.anatomy and not self.finds_places:
            raise ValueError("anatomy has nothing to place. Add anatomy.moving, a source model or a scan")
        names = [*final_sources(self.sources.all_steps if self.sources else ()), *self._seeded()]
        if self.anatomy and (target := self.anatomy.target) and target not in names:
            raise ValueError(f'anatomy.target: there is no source "{target}". {nearest(target, names)}')
        return self

    def _seeded(self) -> tuple[str, ...]:
        return self.from_meg.sources if self.from_meg else ()

    def waveforms(self) -> list[str]:
        """The names, other than those of channels, of what a peak can be measured on."""
        names = ["gfp", *(["virtual"] if self.virtual_channel else []), *self._seeded()]
        for name, source in final_sources(self.sources.all_steps if self.sources else ()).items():
            axes = [*source.project, *map(str, range(len(source.project) + 1, 4))]
            names += [f"{name}.{axis}" for axis in axes] if source.regional else [name]
        return names

    def _sections(self) -> Iterator[MethodSection]:
        for _, value in self:
            tables = value.values() if isinstance(value, dict) else [value]
            yield from (table for table in tables if isinstance(table, MethodSection))
