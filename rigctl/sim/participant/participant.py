"""Responses, artefacts and noise, summed into one stream of samples."""

from typing import Any

import mne
import numpy as np

from .artefacts import Body, Pickup
from .cortex import Cortex
from .head import Head, Samples
from .noise import Noise
from .sensation import Sensation
from .sources import AREAS
from .transients import Transients

# Everything random is drawn in blocks of this many samples, so the size of a read cannot change a value.
BLOCK = 500
NANO = 1e-9


class Participant:
    """A person under the sensors of `info`, which comes from `load_sensors`. Not safe across threads."""

    def __init__(self, info: mne.Info, seed: int) -> None:
        self._head = head = Head(info)
        self._sfreq: float = info["sfreq"]
        noise_rng, body_rng, pickup_rng = np.random.default_rng(seed).spawn(3)
        self._noise = Noise(head, noise_rng)
        self._body = Body(head, body_rng)
        self._pickup = Pickup(head, pickup_rng)
        self._cortex = Cortex()

        fields = head.lead_fields([area.position for area in AREAS])
        self._patterns = {
            area: fields[:, index] @ area.orientation * NANO for index, area in enumerate(AREAS)
        }

        self._evoked = Transients(self._sfreq)
        self._spontaneous = Transients(self._sfreq)
        self._unread: Samples = np.empty((0, info["nchan"]), np.float32)
        self._position = 0

    @property
    def thresholds(self) -> dict[str, float]:
        """Currents in amperes, the same at every site."""
        return self._cortex.thresholds

    def feel(self, sensation: Sensation) -> None:
        """Respond to a stimulus. The part of the response that has been read already is lost."""
        self._pickup.add(sensation, self._evoked)
        for source, gain in self._cortex.respond(sensation).items():
            self._evoked.add(sensation.time, source.waveform, gain * self._patterns[source.area])

    def read(self, n: int) -> Samples:
        """The next `n` samples, as (sample, channel) in SI units."""
        samples = np.empty((n, self._unread.shape[1]), np.float32)
        filled = 0
        while filled < n:
            if not len(self._unread):
                self._unread = self._resting_block(self._position + filled)
            part, self._unread = self._unread[: n - filled], self._unread[n - filled :]
            samples[filled : filled + len(part)] = part
            filled += len(part)
        self._evoked.mix_into(samples, self._position)
        self._position += n
        return samples

    def truth(self) -> dict[str, Any]:
        """The content of truth.json, for what has been felt so far."""
        sphere = self._head.sphere
        return {"sources": self._cortex.describe(sphere), "sphere": sphere.describe()}

    def _resting_block(self, first: int) -> Samples:
        block = self._noise.draw(first, BLOCK)
        self._body.live_until((first + BLOCK) / self._sfreq, self._spontaneous)
        self._spontaneous.mix_into(block, first)
        return block
