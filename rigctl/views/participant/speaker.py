"""Feeds masking noise and tones to a sound card, through the library under PsychoPy's sounddevice backend."""

import contextlib
import math
import time
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rigctl.errors import Failure
from rigctl.session.control.participant_display import Signal
from rigctl.stimulation.messages import Pressed

BAND = (50.0, 16_000.0)
RAMP = 0.25
_LOOP = 2**19  # about 11 s: too long to be heard as a pattern


class MaskingNoise:
    """Endless white noise, at a level that never jumps."""

    def __init__(self, rate: float) -> None:
        # A sum of sines that each fit the loop a whole number of times has no seam.
        frequencies = np.fft.rfftfreq(_LOOP, 1 / rate)
        phases = np.exp(2j * np.pi * np.random.default_rng(0).random(len(frequencies)))
        loop = np.fft.irfft(phases * ((BAND[0] <= frequencies) & (frequencies < BAND[1])))
        self._loop = loop / loop.std()
        self._ramp = round(RAMP * rate)
        self._played = self._ramp_start = 0
        self._from = self._to = 0.0

    @property
    def is_silent(self) -> bool:
        return not (self._to or self._gain(np.array(self._played)))

    def fade_to(self, level_db: float) -> None:
        """The level is the root mean square, re full scale. Minus infinity is silence."""
        self._from, self._to = float(self._gain(np.array(self._played))), 10 ** (level_db / 20)
        self._ramp_start = self._played

    def take(self, count: int) -> NDArray[np.float32]:
        samples = np.arange(self._played, self._played + count)
        self._played += count
        return np.asarray(self._loop[samples % _LOOP] * self._gain(samples), np.float32)

    def _gain(self, samples: NDArray[np.int_]) -> NDArray[np.float64]:
        share = (1 - np.cos(np.pi * np.minimum((samples - self._ramp_start) / self._ramp, 1))) / 2
        return np.asarray(self._from * (1 - share) + self._to * share)


_TONE_RAMP = 0.005


def tone_at(times: NDArray[np.float64], signal: Signal, level_db: float) -> NDArray[np.float64]:
    """A sine with that root mean square, which begins and ends without a click."""
    elapsed = times - signal.time
    rise = np.clip(np.minimum(elapsed, signal.duration - elapsed) / _TONE_RAMP, 0, 1)
    sine = np.sin(2 * np.pi * (signal.tone or 0.0) * elapsed)
    return np.asarray(2**0.5 * 10 ** (level_db / 20) * np.sin(np.pi / 2 * rise) ** 2 * sine)


_BLOCK = 1024
_BUFFERED = 0.3  # seconds for which the computer may be busy without a gap in the noise


class Speaker:
    def __init__(self, device: str | None) -> None:
        audio = _library()
        self._errors = audio.PortAudioError
        found = _find(audio, device)
        self._name, rate = found["name"], found["default_samplerate"]
        self._channels = min(found["max_output_channels"], 2)
        self._noise, self._rate = MaskingNoise(rate), rate
        self._tones: list[tuple[Signal, float]] = []  # timed by the count of samples
        self._written = 0
        try:
            self._stream = audio.OutputStream(
                device=found["index"],
                samplerate=rate,
                channels=self._channels,
                dtype="float32",
                latency=_BUFFERED,
            )
            self._stream.start()
        except self._errors as error:
            raise Failure(
                f'masking.device: "{self._name}" rejects {self._channels} channels at {rate:g} Hz ({error}). '
                "Close other programs that play sound, or name another device."
            ) from None
        # More silence than the buffer holds, so the card must really have played some.
        for _ in range(math.ceil(2 * _BUFFERED * rate / _BLOCK)):
            self.turn()

    def apply(self, wish: float | tuple[Signal, float]) -> None:
        """The level of the noise, or a tone with its level."""
        written = self._written / self._rate
        if isinstance(wish, tuple):
            # The buffer is kept full, so the next sample is heard one latency from now.
            ahead = wish[0].time - time.perf_counter() - self._stream.latency
            self._tones.append((wish[0]._replace(time=written + max(ahead, 0.0)), wish[1]))
        else:
            self._tones = [tone for tone in self._tones if tone[0].time <= written]
            self._noise.fade_to(wish)

    def turn(self) -> list[Pressed]:
        was_sounding = not self._noise.is_silent
        times, samples = (self._written + np.arange(_BLOCK)) / self._rate, self._noise.take(_BLOCK)
        self._written += _BLOCK
        self._tones = [tone for tone in self._tones if tone[0].time + tone[0].duration > times[0]]
        for signal, level in self._tones:
            samples += tone_at(times, signal, level)
        block = np.repeat(samples[:, None], self._channels, axis=1)
        try:
            ran_dry = self._stream.write(block)
        except self._errors as error:
            raise Failure(
                f'The masking noise stopped on "{self._name}" ({error}). Check its cable.'
            ) from None
        if ran_dry and was_sounding:
            raise Failure(
                f'The masking noise stopped for a moment: "{self._name}" ran out of samples, so the '
                "participant may have heard a stimulus. Close other programs."
            )
        return []

    def close(self) -> None:
        self._noise.fade_to(-math.inf)
        with contextlib.suppress(Failure):
            while not self._noise.is_silent:
                self.turn()
        self._stream.stop()
        self._stream.close()


def _library() -> Any:
    try:
        import sounddevice
    except OSError as error:
        raise Failure(f"The masking noise cannot be played: {error}. Install libportaudio2.") from None
    return sounddevice


def _find(audio: Any, name: str | None) -> Any:
    try:
        return audio.query_devices(name, "output")
    except (ValueError, audio.PortAudioError):
        apis = audio.query_hostapis()
        outputs = [
            f'"{d["name"]}, {apis[d["hostapi"]]["name"]}"'
            for d in audio.query_devices()
            if d["max_output_channels"]
        ]
    if not outputs:
        raise Failure(
            "No audio device was found for the masking noise. Connect one, or write "
            'masking = "external" in the rig and play the noise from other equipment.'
        )
    cause = f'"{name}" does not name exactly one audio device' if name else "there is no default audio device"
    raise Failure(f"masking.device: {cause}. Choose from: {', '.join(outputs)}.")
