"""All of these keys together."""

from collections.abc import Iterator
from typing import Self

from pydantic import Field, model_validator

from ..fields import Name
from ..files import Table, nearest
from ..units import show_time
from .cleaning import Clean, Filters
from .measures import NoisyChannels, Peak, Scan, Uncertainty, VirtualChannel
from .quantities import Modality
from .sources import Sources, final_sources, shipped_models


class Methods(Table):
    clean: Clean = Clean()
    refilter: Filters = Filters()
    noisy_channels: NoisyChannels | None = None
    modality: Modality | None = None
    sources: Sources | None = None
    uncertainty: Uncertainty | None = None
    scan: Scan | None = None
    virtual_channel: VirtualChannel | None = None
    peaks: dict[Name, Peak] = Field(default_factory=dict)

    @property
    def wants_cleaning(self) -> bool:
        return any(value for _, value in self.clean)

    @property
    def wants_methods(self) -> bool:
        return any((self.sources, self.scan, self.virtual_channel, self.peaks, self.noisy_channels))

    @property
    def chosen_modality(self) -> Modality | None:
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

    def _waveforms(self) -> list[str]:
        names = ["gfp", *(["virtual"] if self.virtual_channel else [])]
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
        for key in ("scan", "virtual_channel", "noisy_channels"):
            if table := getattr(self, key):
                yield f"{key}.window", table.window
        for name, peak in self.peaks.items():
            yield f"peaks.{name}.window", peak.window
