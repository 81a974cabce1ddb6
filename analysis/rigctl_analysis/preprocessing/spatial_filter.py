"""Heads and spatial filters."""

import mne
import numpy as np

from ..arrays import Array
from ..forward.interface import LeadFields
from ..inverse.whitened_forward import WhitenedForward

SPACING = 0.012


def brain_covariance(space: WhitenedForward) -> Array:
    """Between `space.picks`, of independent sources all over the brain. Its mean variance is 1."""
    leads = space.channel_leads(space.lattice(SPACING)).reshape(-1, len(space.picks))
    covariance = leads.T @ leads
    return np.asarray(covariance / covariance.diagonal().mean())


class Filtered:
    """A head whose fields pass through the filter that the data did, so that the filter biases no source."""

    def __init__(self, head: LeadFields, picks: list[int], matrix: Array) -> None:
        self.info, self.modality, self.sphere = head.info, head.modality, head.sphere
        self.picks = picks
        self.mixing: Array = matrix @ head.mixing[np.isin(head.picks, picks)]
        self._head = head

    def readings(self, positions: Array) -> Array:
        return self._head.readings(positions)

    def slopes(self, positions: Array, moments: Array) -> Array:
        return self._head.slopes(positions, moments)

    def confine(self, positions: Array) -> Array:
        return self._head.confine(positions)

    def conductor(self) -> mne.bem.ConductorModel:
        return self._head.conductor()
