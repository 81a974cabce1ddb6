"""The methods, as stages that fill one condition's finding."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial

import mne
import numpy as np

from rigctl.protocol.methods import Methods
from rigctl.protocol.methods.measures import NoisyChannels, Peak, Scan, VirtualChannel
from rigctl.protocol.methods.sources import Sources
from rigctl_analysis import measures, scans, uncertainty
from rigctl_analysis.errors import AnalysisError
from rigctl_analysis.forward.numerics import Array
from rigctl_analysis.sources import Average, Space, fit_steps, space_of
from rigctl_analysis.sources.steps import Side

from .cleaning import apply_filters
from .finding import CHANNEL_UNITS, MOMENT, Finding, NamedPeak, Unit
from .steps import steps_of
from .virtual import measure_virtual

_SIGNS = {"positive": 1, "negative": -1, None: None}
_PEAK_FINDERS = {"spline": measures.spline_peak, "skewed-gaussian": measures.skewed_gaussian_peak}


class Heads:
    """Keeps the head model from one condition to the next while their sensors are the same."""

    def __init__(
        self, methods: Methods, noise: mne.Covariance | None, origin: Sequence[float] | None
    ) -> None:
        self.noise, self._modality, self._origin = noise, methods.chosen_modality, origin
        self._space: Space | None = None
        self._scans: scans.MneScans | None = None

    def space(self, info: mne.Info) -> Space:
        keys = ("ch_names", "bads", "dev_head_t")
        if self._space is None or any(info[key] != self._space.info[key] for key in keys):
            self._space, self._scans = space_of(info, self.noise, self._modality, self._origin), None
        return self._space

    def scans(self, info: mne.Info, spacing: float) -> scans.MneScans:
        space = self.space(info)
        self._scans = self._scans or scans.MneScans(space, spacing)
        return self._scans


class ConditionAnalysis:
    """A stage that builds on one that failed does nothing: the first warning tells why."""

    def __init__(
        self,
        methods: Methods,
        heads: Heads,
        evoked: mne.Evoked,
        side: Side | None,
        trials: Callable[[str], Iterator[Array]] | None,
        halves: tuple[mne.Evoked, mne.Evoked] | None,
    ) -> None:
        self._methods, self._heads, self._evoked = methods, heads, evoked.copy()
        self._side, self._trials = side, trials
        self._halves = [half.copy() for half in halves or ()]
        self.found = Finding(info=self._evoked.info, times=evoked.times)
        self.notes: list[str] = []

    def stages(self) -> Iterator[tuple[str, Callable[[], None]]]:
        methods = self._methods
        yield "refiltered average", self.refilter
        if methods.noisy_channels:
            yield "search for noisy channels", partial(self._drop_noisy, methods.noisy_channels)
        if methods.sources:
            yield "source model", partial(self._fit, methods.sources)
            yield "stability check", partial(self._stability, methods.sources.nudge)
        if wanted := methods.uncertainty:
            if wanted.refits:
                yield "confidence ellipsoid", partial(self._clouds, wanted.refits)
            if wanted.split_half:
                yield "split-half distance", self._split_half
            if wanted.random_locations:
                yield "comparison with random locations", partial(self._chance, wanted.random_locations)
        if scan := methods.scan:
            if scan.methods != ("minimum-norm",):
                yield "eigenmaps", partial(self._eigenmaps, scan)
            if "oppelt-scholz" in scan.methods:
                yield "Oppelt-Scholz scan", partial(self._oppelt_scholz, scan)
            if "rap-music" in scan.methods:
                yield "RAP-MUSIC", partial(self._rap_music, scan)
            if "minimum-norm" in scan.methods:
                yield "minimum norm", partial(self._minimum_norm, scan)
        if methods.virtual_channel:
            yield "virtual channel", partial(self._virtual, methods.virtual_channel)
        for name, peak in methods.peaks.items():
            yield f"peak {name}", partial(self._peak, name, peak)

    def refilter(self) -> None:
        for evoked in (self._evoked, *self._halves):
            apply_filters(evoked, self._methods.refilter)

    @property
    def _space(self) -> Space:
        return self._heads.space(self._evoked.info)

    @property
    def _average(self) -> Average:
        return Average.of(self._evoked)

    def _drop_noisy(self, table: NoisyChannels) -> None:
        self.found.noisy_channels = noisy = measures.noisy_channels(self._evoked, table.window)
        self._evoked.info["bads"] = [*self._evoked.info["bads"], *noisy]
        if noisy:
            self.notes.append(f"left out of the source analysis as noisy: {', '.join(noisy)}.")

    def _fit(self, table: Sources) -> None:
        self.found.fit = fit = fit_steps(self._space, self._average, steps_of(table), self._side)
        self.notes += fit.notes
        if fit.side and not self._side:
            self.notes.append(
                f"no single stimulated side is known. The field suggests {fit.side}, so that was taken."
            )
        waveforms = fit.named_waveforms()
        for source in fit.sources.values():
            with suppress(AnalysisError):  # a waveform need not turn within its window
                peak = measures.spline_peak(fit.times, waveforms[label := source.labels[0]], source.window, 1)
                self.found.peaks.append(NamedPeak(label, label, "spline", peak, MOMENT))

    def _stability(self, nudge: float) -> None:
        if fit := self.found.fit:
            self.found.stability = uncertainty.stability(self._space, self._average, fit, nudge)
        self.notes += [
            f"{name} is unstable: a small change of the windows moves it by {change.shift * 1e3:.1f} mm "
            f"and turns it by {np.degrees(change.turn):.0f}°."
            for name, change in self.found.stability.items()
            if not change.stable
        ]

    def _clouds(self, refits: int) -> None:
        if not (fit := self.found.fit):
            return
        if self._heads.noise is None:
            raise AnalysisError("Ad hoc noise has no true size. Give a measured noise covariance.")
        for name, source in fit.sources.items():
            if cloud := uncertainty.cloud_of(self._space, source, refits):
                self.found.clouds[name] = cloud

    def _split_half(self) -> None:
        if not (fit := self.found.fit):
            return
        if not self._halves:
            raise AnalysisError(
                "It needs at least two single trials. Analyse the recording, not its average."
            )
        odd, even = map(Average.of, self._halves)
        self.found.split_half = uncertainty.split_half(self._space, (odd, even), fit)

    def _chance(self, count: int) -> None:
        if fit := self.found.fit:
            self.found.chance = uncertainty.against_chance(self._space, self._average, fit, count)

    def _eigenmaps(self, table: Scan) -> None:
        self.found.eigenmaps = scans.eigenmaps(self._space, self._average, table.window, table.components)

    def _oppelt_scholz(self, table: Scan) -> None:
        if maps := self.found.eigenmaps:
            self.found.scan = scans.oppelt_scholz(self._space, self._average, maps, table.spacing)
            self.notes += self.found.scan.fit.notes

    def _rap_music(self, table: Scan) -> None:
        if maps := self.found.eigenmaps:
            by_mne = self._heads.scans(self._evoked.info, table.spacing)
            self.found.music = by_mne.rap_music(self._average, table.window, maps.significant)
            self.notes += self.found.music.notes

    def _minimum_norm(self, table: Scan) -> None:
        by_mne = self._heads.scans(self._evoked.info, table.spacing)
        self.found.currents = by_mne.minimum_norm(self._average, table.window)

    def _virtual(self, table: VirtualChannel) -> None:
        trials = self._trials(self._evoked.comment) if self._trials and table.trial_window else None
        self.found.virtual = measure_virtual(table, self._evoked, trials, self._methods.refilter)
        if table.trial_window and trials is None:
            self.notes.append("no trial SNR or synchronisation. Analyse the recording, not its average.")

    def _peak(self, name: str, table: Peak) -> None:
        if waveform := self._waveform(table.of):
            peak = _PEAK_FINDERS[table.method](
                self.found.times, waveform[0], table.window, _SIGNS[table.polarity]
            )
            self.found.peaks.append(NamedPeak(name, table.of, table.method, peak, waveform[1]))

    def _waveform(self, name: str) -> tuple[Array, Unit] | None:
        fit, virtual = self.found.fit, self.found.virtual
        if name == "gfp":
            kind, power = measures.global_field_power(self._evoked, self._methods.chosen_modality)
            return power, CHANNEL_UNITS[kind]
        if name == "virtual":
            return (virtual.waveform, virtual.unit) if virtual else None
        if fit and name not in fit.labels:
            raise AnalysisError(f"MEG sees two axes of a regional source, so there is no {name}.")
        return (fit.named_waveforms()[name], MOMENT) if fit else None
