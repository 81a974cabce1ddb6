"""Head models, standard coordinates, areas and tomography. docs/anatomy.md describes these keys."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, PrivateAttr, model_validator

from ..document import Section
from ..fields import Count, Flag, Name, Window, distinct
from ..spelling import nearest
from ..units import Duration, show_time
from .cleaning import Clean, FiltersSection
from .quantities import FrequencyBand, Modality, Repeats, Spacing
from .sources import SourcesSection, final_sources, shipped_models

HeadKind = Literal["sphere", "local-spheres", "bem"]
AreaName = Annotated[str, Field(strict=True, min_length=1)]


class AnatomySection(Section):
    areas: Annotated[tuple[AreaName, ...], AfterValidator(distinct)] = ("3b", "1", "2", "4", "OP1")
    moving: Window | None = None
    target: Name | None = None


class SkullSection(Section):
    window: Window


class TomographySection(Section):
    window: Window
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


class ScanSection(Section):
    window: Window
    methods: Annotated[tuple[ScanMethod, ...], AfterValidator(distinct)]
    components: Annotated[int, Field(strict=True, ge=1, le=12)] | None = None
    spacing: Spacing = 0.007


class UncertaintySection(Section):
    refits: Repeats | None = None
    split_half: Flag = False
    random_locations: Repeats | None = None

    @model_validator(mode="after")
    def _asks_something(self) -> Self:
        if not (self.refits or self.split_half or self.random_locations):
            raise ValueError("this asks for nothing. Add refits = 500, split_half or random_locations")
        return self


class PeakSection(Section):
    of: str
    window: Window
    polarity: Literal["positive", "negative"] | None = None
    method: Literal["spline", "skewed-gaussian"] = "spline"


class VirtualChannelSection(Section):
    window: Window
    channels: Count = 3
    type: Literal["mag", "grad", "eeg"] | None = None
    bands: tuple[FrequencyBand, ...] = ()
    trial_window: Duration | None = None
    spectrogram: Duration | None = None


class NoisyChannelsSection(Section):
    window: Window


class Sound(Section):
    window: Window
    regularisation: Annotated[float, Field(strict=True, ge=1e-4, le=10)] = 0.1


class SspSir(Section):
    window: Window
    components: Annotated[int, Field(strict=True, ge=1, le=10)] | None = None


class TmsSection(Section):
    sound: Sound | None = None
    ssp_sir: SspSir | None = None

    @model_validator(mode="after")
    def _asks_something(self) -> Self:
        if not (self.sound or self.ssp_sir):
            raise ValueError("this asks for nothing. Add sound.window or ssp_sir.window")
        return self


class FromMegSection(Section):
    sources: Annotated[tuple[Name, ...], AfterValidator(distinct)]
    window: Window
    condition: str | None = None
    refit_orientation: Flag = False


class Methods(Section):
    clean: Clean = Clean()
    refilter: FiltersSection = FiltersSection()
    noisy_channels: NoisyChannelsSection | None = None
    modality: Modality | None = None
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
        own = self.model_copy()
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
        measures = (self.virtual_channel, self.peaks, self.noisy_channels)
        return self.finds_places or any((*measures, self.skull, self.tms))

    @property
    def finds_places(self) -> bool:
        return any(
            (self.sources, self.from_meg, self.scan, self.tomography, self.anatomy and self.anatomy.moving)
        )

    @property
    def chosen_modality(self) -> Modality | None:
        if self.tms or self.from_meg:
            return "eeg"
        model = self.sources and self.sources.model
        return self.modality or (shipped_models()[model].modality if model else None)

    @model_validator(mode="after")
    def _methods_fit_together(self) -> Self:
        if self.uncertainty and not self.sources:
            raise ValueError("uncertainty is that of a source model. Add [analysis.sources]")
        if (self.refilter.highpass or self.refilter.lowpass) and not self.wants_methods:
            raise ValueError("refilter serves only sources, scans and measures. Add one, or use clean")
        known = self._waveforms()
        for name, peak in self.peaks.items():
            if peak.of not in known:
                raise ValueError(
                    f'peaks.{name}.of: there is no waveform "{peak.of}". {nearest(peak.of, known)}'
                )
        # The table that inherits these keys has the epoch.
        first, last = getattr(self, "epoch", (-float("inf"), float("inf")))
        for key, (start, end) in self._windows():
            if start < first or end > last:
                raise ValueError(
                    f"{key} ({show_time(start)} to {show_time(end)}) reaches outside the epoch. "
                    "Change it, or lengthen the epoch"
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

    def _waveforms(self) -> list[str]:
        names = ["gfp", *(["virtual"] if self.virtual_channel else []), *self._seeded()]
        for name, source in final_sources(self.sources.all_steps if self.sources else ()).items():
            axes = [*source.project, *map(str, range(len(source.project) + 1, 4))]
            names += [f"{name}.{axis}" for axis in axes] if source.regional else [name]
        return names

    def _windows(self) -> Iterator[tuple[str, tuple[float, float]]]:
        for number, step in enumerate(self.sources.all_steps if self.sources else (), 1):
            yield (
                f"sources.windows.{step.name}" if step.name else f"the window of source step {number}",
                step.window,
            )
            for name, source in step.fit.items():
                for label, time in source.project.items():
                    yield f"fit.{name}.project.{label}", (time, time)
        for key in ("scan", "virtual_channel", "noisy_channels", "skull", "tomography", "from_meg"):
            if table := getattr(self, key):
                yield f"{key}.window", table.window
        for key, stage in self.tms or ():
            if stage:
                yield f"tms.{key}.window", stage.window
        if self.anatomy and self.anatomy.moving:
            yield "anatomy.moving", self.anatomy.moving
        for name, peak in self.peaks.items():
            yield f"peaks.{name}.window", peak.window
