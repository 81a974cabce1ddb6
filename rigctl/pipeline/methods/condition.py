"""The methods, as stages that fill one condition's finding."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

import mne
import numpy as np

from rigctl.protocol.analysis.methods import (
    FromMegSection,
    Methods,
    NoisyChannelsSection,
    PeakSection,
    ScanSection,
    SkullSection,
    TmsSection,
    TomographySection,
    VirtualChannelSection,
)
from rigctl.protocol.analysis.sources import SourcesSection
from rigctl_analysis import inverse, measures
from rigctl_analysis.arrays import Array
from rigctl_analysis.errors import AnalysisError
from rigctl_analysis.inverse import Average, Side, WhitenedForward, Window, fit_steps

from .cleaning import apply_filters
from .finding import CHANNEL_UNITS, MOMENT, Finding, NamedPeak, Unit
from .heads import Heads
from .steps import POLARITIES, steps_of
from .virtual import measure_virtual

_PEAK_FINDERS = {"spline": measures.spline_peak, "skewed-gaussian": measures.skewed_gaussian_peak}


class ConditionAnalysis:
    """A stage that builds on one that failed does nothing: the first warning tells why.

    The stages for anatomy and TMS import their modules when they run, since a live session needs none.
    """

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
        self.is_prepared = False  # until then, a failure spoils all that follows
        self._filtered: WhitenedForward | None = None

    def stages(self) -> Iterator[tuple[str, Callable[[], None]]]:
        methods = self._methods
        if methods.tms:
            yield "cleaned average", partial(self._clean_tms, methods.tms)
        yield "refiltered average", self._refilter
        if methods.noisy_channels:
            yield "search for noisy channels", partial(self._drop_noisy, methods.noisy_channels)
        if methods.skull:
            yield "skull conductivity", partial(self._calibrate, methods.skull)
        if methods.from_meg:
            yield "source model", partial(self._from_meg, methods.from_meg)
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
        if methods.tomography:
            yield "tomography", partial(self._tomography, methods.tomography)
        if methods.finds_places and (methods.anatomy or methods.participant.wants_coordinates):
            yield "standard coordinates", self._locate
        if methods.anatomy and methods.anatomy.moving:
            yield "moving dipole", partial(self._follow, methods.anatomy.moving)
        if methods.anatomy and methods.anatomy.target:
            yield "TMS target", partial(self._aim, methods.anatomy.target)
        if methods.virtual_channel:
            yield "virtual channel", partial(self._virtual, methods.virtual_channel)
        for name, peak in methods.peaks.items():
            yield f"peak {name}", partial(self._peak, name, peak)

    def _refilter(self) -> None:
        for evoked in (self._evoked, *self._halves):
            apply_filters(evoked, self._methods.refilter)
        self.is_prepared = True

    @property
    def _space(self) -> WhitenedForward:
        space = self._heads.space(self._evoked.info)
        self.found.head_model = self._heads.describe(*space.heads)
        return self._filtered or space

    @property
    def _average(self) -> Average:
        return Average.of(self._evoked)

    def _clean_tms(self, table: TmsSection) -> None:
        from .tms import clean_tms

        self.found.tms, self._filtered = clean_tms(table, self._space, [self._evoked, *self._halves])

    def _calibrate(self, table: SkullSection) -> None:
        from .anatomy import calibrate

        self.found.skull = skull = calibrate(
            table.window, self._heads, self._evoked, self._methods, self._side
        )
        self.found.skull_head = self._heads.kind_for("eeg")
        self._heads.adopt_skull(skull.conductivity)

    def _from_meg(self, table: FromMegSection) -> None:
        from .tms import fit_from_meg

        self.found.fit, notes = fit_from_meg(table, self._heads, self._space, self._average)
        self.notes += notes

    def _tomography(self, table: TomographySection) -> None:
        from rigctl_analysis.inverse import tomography

        self.found.tomogram = tomography(
            self._space, self._average, table.window, table.spacing, table.iterations
        )

    def _locate(self) -> None:
        from .anatomy import locate

        self.found.located = locate(self.found, self._heads)

    def _follow(self, window: Window) -> None:
        from .anatomy import follow

        if self.found.located:
            follow(self.found.located, self._heads, self._space, self._average, window)

    def _aim(self, name: str) -> None:
        from .anatomy import aim

        if self.found.located:
            aim(self.found.located, self._heads, self.found, name)

    def _drop_noisy(self, table: NoisyChannelsSection) -> None:
        self.found.noisy_channels = noisy = measures.noisy_channels(self._evoked, table.window)
        self._evoked.info["bads"] = [*self._evoked.info["bads"], *noisy]
        if noisy:
            self.notes.append(f"left out of the source analysis as noisy: {', '.join(noisy)}.")

    def _fit(self, table: SourcesSection) -> None:
        self.found.fit = fit = fit_steps(self._space, self._average, steps_of(table), self._side)
        self.notes += fit.notes
        if fit.side and not self._side:
            self.notes.append(
                f"no single stimulated side is known. The field suggests {fit.side}, so that was taken. "
                "With fit, --side states it."
            )
        waveforms = fit.named_waveforms()
        for source in fit.sources.values():
            with suppress(AnalysisError):  # a waveform need not turn within its window
                peak = measures.spline_peak(fit.times, waveforms[label := source.labels[0]], source.window, 1)
                self.found.peaks.append(NamedPeak(label, label, "spline", peak, MOMENT))

    def _stability(self, nudge: float) -> None:
        if fit := self.found.fit:
            self.found.stability = inverse.stability(self._space, self._average, fit, nudge)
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
            if cloud := inverse.cloud_of(self._space, source, refits):
                self.found.clouds[name] = cloud

    def _split_half(self) -> None:
        if not (fit := self.found.fit):
            return
        if not self._halves:
            raise AnalysisError(
                "It needs at least two single trials. Analyse the recording, not its average."
            )
        odd, even = map(Average.of, self._halves)
        self.found.split_half = inverse.split_half(self._space, (odd, even), fit)

    def _chance(self, count: int) -> None:
        if fit := self.found.fit:
            self.found.chance = inverse.against_chance(self._space, self._average, fit, count)

    def _eigenmaps(self, table: ScanSection) -> None:
        self.found.eigenmaps = inverse.eigenmaps(self._space, self._average, table.window, table.components)

    def _oppelt_scholz(self, table: ScanSection) -> None:
        if maps := self.found.eigenmaps:
            self.found.scan = inverse.oppelt_scholz(self._space, self._average, maps, table.spacing)
            self.notes += self.found.scan.fit.notes

    def _rap_music(self, table: ScanSection) -> None:
        if maps := self.found.eigenmaps:
            by_mne = self._heads.scans(self._evoked.info, table.spacing)
            self.found.music = by_mne.rap_music(self._average, table.window, maps.significant)
            self.notes += self.found.music.notes

    def _minimum_norm(self, table: ScanSection) -> None:
        by_mne = self._heads.scans(self._evoked.info, table.spacing)
        self.found.currents = by_mne.minimum_norm(self._average, table.window)

    def _virtual(self, table: VirtualChannelSection) -> None:
        trials = self._trials(self._evoked.comment) if self._trials and table.trial_window else None
        self.found.virtual = measure_virtual(table, self._evoked, trials, self._methods.refilter)
        if table.trial_window and trials is None:
            self.notes.append("no trial SNR or synchronisation. Analyse the recording, not its average.")

    def _peak(self, name: str, table: PeakSection) -> None:
        if waveform := self._waveform(table.of):
            peak = _PEAK_FINDERS[table.method](
                self.found.times, waveform[0], table.window, POLARITIES.get(table.polarity)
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
