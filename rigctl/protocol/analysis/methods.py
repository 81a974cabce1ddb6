"""The table of each method under `[analysis]`, and how they fit together."""

import difflib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, PrivateAttr, model_validator

from ..reading.document import Section
from ..reading.fields import Count, Flag, Name, TimeWindow, distinct
from ..reading.spelling import nearest
from ..reading.units import Duration
from .cleaning import Clean, FiltersSection
from .sections import FrequencyBand, HeadKind, LocatingSection, MethodSection, ModalityName, Repeats, length
from .sources import SourcesSection, final_sources, shipped_models


def _spacing(spacing: float) -> float:
    if not 0.004 <= spacing <= 0.02:
        raise ValueError(f'{spacing * 1e3:g} mm is not offered. Use "4 mm" to "20 mm"')
    return spacing


Spacing = Annotated[float, BeforeValidator(length), AfterValidator(_spacing)]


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
    preferred_head: HeadKind | None = None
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
    def chosen_head(self) -> HeadKind | None:
        """The command line overrules the protocol. Where neither chooses, a person's own BEM is used."""
        return (
            self.participant.head
            or self.head
            or (self.head_for_a_shape or "bem" if self.participant.trans else None)
        )

    @property
    def head_for_a_shape(self) -> HeadKind | None:
        """Where none is chosen, and the recording has a head shape."""
        model = self.sources and self.sources.model
        return self.preferred_head or (shipped_models()[model].preferred_head if model else None)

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
        if self.head and self.preferred_head:
            raise ValueError("head leaves preferred_head nothing to decide. Keep one")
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
