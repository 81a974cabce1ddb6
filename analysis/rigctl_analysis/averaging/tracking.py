"""Follows the head through the passing samples, and takes its coils' signals out of them."""

import bisect
from collections import Counter
from itertools import pairwise

import mne
import numpy as np
from mne.transforms import get_ras_to_neuromag_trans

from ..arrays import Array
from ..errors import AnalysisError
from ..forward.channels import has_position, modality_channels
from ..forward.model import FEWEST_CHANNELS
from ..movement import CoilFitter, CoilSignals, CtfCoils, HeadPath, Origin, RigidCoils, coil_frequencies
from ..movement.signals import CoilWindow
from .settings import VOLTAGE_TYPES, EpochWindows, Settings
from .stream import EventChunk, History

_PERIOD, _LONGEST_PERIOD = 0.1, 1.0  # seconds between positions: at the least, and for a still head
_STILL = 1e-4  # the share of a coil's field, in power, that changes when it moves by about 0.1 mm
_BY_NOISE = 2.0  # times the share that noise is expected to change
_FEWEST_SAMPLES = 8  # of a part of a window


class HeadTracker:
    """While the header names coils, samples come out up to one window later than they went in.

    Unless it `follows`, it only takes the signals out.
    """

    def __init__(self, info: mne.Info, settings: Settings | None = None, *, follows: bool = True) -> None:
        self._info, self._sfreq = info, info["sfreq"]
        bad = settings.bad_channels if settings else ()
        good = [index for index in modality_channels(info, "meg") if info["ch_names"][index] not in bad]
        self._picks = [index for index in good if has_position(info, index)]
        # After SSS the data no longer show where the head was, and the header says where it was put.
        self.follows = follows and bool(good) and not any(_is_sss(step) for step in info["proc_history"])
        self.path, self._rigid, self._ctf = HeadPath(), RigidCoils(info), CtfCoils.of(info)
        self.path.add(0, info["dev_head_t"] and info["dev_head_t"]["trans"], Origin.HEADER)
        frequencies = coil_frequencies(info) if good else []
        self.signals = CoilSignals(frequencies, self._sfreq, info["line_freq"], good) if frequencies else None
        self._is_reached = np.isin(info.get_channel_types(), ("mag", "grad", "ref_meg", *VOLTAGE_TYPES))
        self._artifact = EpochWindows(settings, self._sfreq).artifact if settings else None
        self._fitter: CoilFitter | None = None
        self._history = History()
        self._artifacts: list[int] = []  # the samples of their stimuli
        self._edges: list[int] = []  # at which the waves may jump
        self._start = -self.signals.hop if self.signals else 0  # of the next window
        self._overlap: Array | float = 0.0  # what the last window has fitted in the first half of the next
        self._last: tuple[int, Array] | None = None  # the sample and the coils' fields of the last fit
        self.samples = 0
        self.windows_with_coils = 0
        self.fits = 0
        self.left_out: Counter[int] = Counter()  # of each coil, in how many of the fits
        self.loose: tuple[int, ...] = ()  # those left out of the last
        self._was_used = np.zeros(0, dtype=bool)

    @property
    def is_unmatched(self) -> bool:
        return self._rigid.is_unmatched

    def coil_name(self, coil: int) -> str:
        if self.signals and self.path.origin is Origin.COILS:
            return f"{self.signals.frequencies[coil]:g} Hz"
        return f"HLC00{coil + 1}"

    def warm_up(self) -> None:
        """Loads or compiles the fit, so that the first window does not wait for it."""
        if self.signals and (fitter := self._coil_fitter(self.signals)):
            noise = np.random.default_rng(0).normal(size=(len(self.signals.frequencies), self._info["nchan"]))
            fitter(*fitter.whitened(noise, np.ones(self._info["nchan"]))[:2], np.ones(len(noise), bool))

    def feed(self, chunk: EventChunk) -> EventChunk:
        if self.follows:
            for stated in chunk.positions:
                self.path.add(*stated)
            if self._ctf:
                self._read_channels(self._ctf, chunk.samples)
        self.samples += len(chunk.samples)
        if self.signals is None:
            return chunk
        self._history.append(chunk.samples)
        for event in chunk.events if self._artifact else ():
            if event.artifact:
                bisect.insort(self._artifacts, event.sample)
        for span in chunk.bad_spans:
            self._edges += (span.start, span.stop)
        # The artefact of an event that is still to come may begin before it.
        held = 2 * self.signals.hop + (max(-self._artifact[0], 0) if self._artifact else 0)
        return chunk._replace(samples=self._advance(self.signals, self.samples - held))

    def finish(self) -> EventChunk:
        empty = np.empty((0, self._info["nchan"]))
        return EventChunk(self._advance(self.signals, self.samples - 1) if self.signals else empty)

    def _advance(self, signals: CoilSignals, last_start: int) -> Array:
        """Each window completes its first half."""
        hop, parts = signals.hop, [np.empty((0, self._info["nchan"]))]
        while (start := self._start) <= last_start and self.samples:
            low, high = max(-start, 0), min(self.samples - start, 2 * hop)
            window = np.zeros((2 * hop, self._info["nchan"]))
            self._history.copy_into(window[low:high], start + low)
            self._edges = [edge for edge in self._edges if edge > start]
            edges = sorted({low, high, *(edge - start for edge in self._edges if edge < start + high)})
            waves = self._waves(signals, window, edges)
            cleaned = window[:hop] - self._overlap
            if waves is not None:
                cleaned -= waves[:hop]
            parts.append(cleaned[low:high])
            self._start, self._overlap = start + hop, 0.0 if waves is None else waves[hop:]
            self._history.forget_before(self._start)
        return np.concatenate(parts)

    def _waves(self, signals: CoilSignals, window: Array, edges: list[int]) -> Array | None:
        """The parts between `edges` are fitted apart. None if no coil runs."""
        usable, places = self._without_artifacts(len(window)), np.arange(len(window))
        parts = [(low <= places) & (places < high) for low, high in pairwise(edges)]
        parts = [part for part in parts if (part & usable)[:-1] @ usable[1:].astype(int) >= _FEWEST_SAMPLES]
        fitted = [signals(window, part & usable) for part in parts]
        # A short part cannot show that they run, but the window before has.
        goes_on = parts and not parts[0].all() and np.ndim(self._overlap)
        if not (goes_on or any(each.is_running.any() for each in fitted)):
            return None
        self.windows_with_coils += 1
        if not parts[0].all():
            whole = sum(each.waves * part[:, None] for each, part in zip(fitted, parts, strict=True))
            return np.asarray(whole * self._is_reached)
        if self.follows:
            self._locate(signals, fitted[0])
        fitted[0].waves[:, ~self._is_reached] = 0.0
        return fitted[0].waves

    def _without_artifacts(self, length: int) -> np.ndarray:
        usable = np.ones(length, dtype=bool)
        if self._artifact:
            first, last = self._artifact
            del self._artifacts[: bisect.bisect_left(self._artifacts, self._start - last)]
            for sample in self._artifacts[
                : bisect.bisect_left(self._artifacts, self._start + length - first)
            ]:
                usable[max(sample - self._start + first, 0) : sample - self._start + last + 1] = False
        return usable

    def _coil_fitter(self, signals: CoilSignals) -> CoilFitter | None:
        if self._fitter is None and self.follows and len(self._picks) >= FEWEST_CHANNELS:
            try:
                self._fitter = CoilFitter(self._info, self._picks, len(signals.frequencies))
            except AnalysisError:  # the dipole says what is wrong with the sensors
                self._picks = []
        return self._fitter

    def _locate(self, signals: CoilSignals, window: CoilWindow) -> None:
        if (fitter := self._coil_fitter(signals)) is None:
            return
        patterns, weights, noise = fitter.whitened(window.patterns, window.noise)
        if self._last and self._start - self._last[0] < _LONGEST_PERIOD * self._sfreq - 0.5:
            change = 1 - np.vecdot(patterns, self._last[1]) ** 2
            if (change < _STILL + _BY_NOISE * window.gains * noise)[window.is_running].all():
                return
        self._last = self._start, patterns
        places, fits = fitter(patterns, weights, window.is_running)
        self._add(self._start, places, Origin.COILS, fits)

    def _read_channels(self, coils: CtfCoils, samples: Array) -> None:
        step = max(round(_PERIOD * self._sfreq), 1)
        for index in range(-self.samples % step, len(samples), step):
            if (places := coils.places(samples[index])) is None:
                continue
            if not (self._rigid.is_digitised or self._info["dev_head_t"]):
                # The coils are then the fiducials, and these define the head frame.
                frame = mne.Transform("meg", "head", get_ras_to_neuromag_trans(*places))
                self._info = mne.Info({**self._info, "dev_head_t": frame})
                self._rigid = RigidCoils(self._info)
            self._add(self.samples + index, places, Origin.CHANNELS, np.ones(len(places)))

    def _add(self, sample: int, places: Array, origin: Origin, fits: Array) -> None:
        if fit := self._rigid(places):
            is_used = fit.weights > 0.05
            self.path.add(sample, fit.position, origin, float(fits[is_used].mean()), fit.error)
            self._was_used = is_used | self._was_used if self.fits else is_used
            self.fits, self.loose = self.fits + 1, tuple(np.flatnonzero(self._was_used & ~is_used).tolist())
            self.left_out.update(self.loose)


def _is_sss(step: dict[str, dict[str, object]]) -> bool:
    return bool(step.get("max_info", {}).get("sss_info"))
