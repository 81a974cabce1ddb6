"""Levenberg-Marquardt descent on positions and orientations, with the waveforms solved at every step."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..arrays import Array, unit
from .geometry import SourceGeometry, mirrored, outside, row_slices, span, unmixing
from .steps import Source
from .whitened_forward import WhitenedForward

LONGEST_STEP = 0.02
LEAST_GAIN = 3e-6  # of the misfit
MOST_STEPS = 100
LEAST_DAMPING, FIRST_DAMPING, MOST_DAMPING = 1e-10, 1e-4, 1e3
SIGNS = {"left": -1.0, "right": 1.0}


class State(NamedTuple):
    sources: dict[str, SourceGeometry]
    leads: Array
    fields: Array
    waveforms: Array  # (samples, fields)
    residual: Array
    misfit: float


class Descent:
    """Fits `wanted` to whitened `samples`. The fields `held` stay as they are, but their waveforms are free.

    Unknowns come in threes: the position of each source that moves, then each dipole's orientation.
    """

    def __init__(
        self, space: WhitenedForward, samples: Array, wanted: Mapping[str, Source], held: Array
    ) -> None:
        self._space, self._wanted, self._held = space, wanted, span(held)
        self._samples = outside(samples, self._held)
        self._moving = [name for name, source in wanted.items() if source.moves and not source.mirror]
        self._turning = [name for name, source in wanted.items() if not source.regional]

    def __call__(self, start: Mapping[str, SourceGeometry], least_gain: float = LEAST_GAIN) -> State:
        state, damping = self._evaluate(start), FIRST_DAMPING
        for _ in range(MOST_STEPS if self._moving or self._turning else 0):
            information, downhill = self._linearise(state)
            while damping < MOST_DAMPING:
                step = np.linalg.solve(_damped(information, damping), downhill)
                trial = self._evaluate(self._stepped(state.sources, step.reshape(-1, 3)))
                if trial.misfit < state.misfit:
                    break
                damping = max(10 * damping, 10 * FIRST_DAMPING)
            else:
                break
            gain, state, damping = state.misfit - trial.misfit, trial, max(damping / 10, LEAST_DAMPING)
            if gain < least_gain * state.misfit:
                break
        return state

    def covariances(self, state: State) -> dict[str, Array]:
        """Of the positions that were fitted, in unit noise."""
        if not self._moving:
            return {}
        inverse = np.linalg.inv(_damped(self._linearise(state)[0], LEAST_DAMPING))
        found = {name: inverse[3 * i : 3 * i + 3, 3 * i : 3 * i + 3] for i, name in enumerate(self._moving)}
        flip = np.outer((-1, 1, 1), (-1, 1, 1))
        return found | {name: found[s.mirror] * flip for name, s in self._wanted.items() if s.mirror in found}

    def _evaluate(self, proposed: Mapping[str, SourceGeometry]) -> State:
        positions = np.array([self._position(name, proposed) for name in self._wanted])
        leads = self._space.leads(positions)
        sources = {}
        for name, position, visible in zip(self._wanted, positions, self._space.visible(leads), strict=True):
            axes = visible if self._wanted[name].regional else unit(proposed[name].axes @ visible.T @ visible)
            sources[name] = SourceGeometry(position, axes)
        rows = [source.axes @ lead for source, lead in zip(sources.values(), leads, strict=True)]
        fields = outside(np.concatenate(rows), self._held)
        waveforms = self._samples @ unmixing(fields)
        residual = self._samples - waveforms @ fields
        return State(sources, leads, fields, waveforms, residual, float(np.vdot(residual, residual)))

    def _position(self, name: str, proposed: Mapping[str, SourceGeometry]) -> Array:
        source, position = self._wanted[name], proposed[name].position
        if source.mirror:
            return self._space.confine(mirrored(self._space, self._position(source.mirror, proposed)))
        if not source.moves:
            return position
        midline = self._space.sphere.origin[0]
        if (position[0] - midline) * SIGNS.get(source.side or "", 0.0) < 0:
            position = np.array([midline, *position[1:]])
        return self._space.confine(position)

    def _linearise(self, state: State) -> tuple[Array, Array]:
        """The normal equations, counting only changes of the fields that no new waveform could make."""
        changes = np.zeros((len(self._moving) + len(self._turning), 3, *state.fields.shape))
        rows_of = row_slices(state.sources.values())
        for (name, placed), rows, lead in zip(state.sources.items(), rows_of, state.leads, strict=True):
            leader = self._wanted[name].mirror or name
            if leader in self._moving:
                slopes = self._space.slopes(np.tile(placed.position, (len(placed.axes), 1)), placed.axes)
                slopes[:, 0] *= 1 if leader == name else -1
                changes[self._moving.index(leader), :, rows] = slopes.swapaxes(0, 1)
            if name in self._turning:
                changes[len(self._moving) + self._turning.index(name), :, rows.start] = lead
        flat = outside(changes.reshape(-1, self._space.rank), np.vstack([self._held, span(state.fields)]))
        unknowns = 3 * len(changes)
        weighted = (state.waveforms.T @ state.waveforms) @ flat.reshape(unknowns, *state.fields.shape)
        flat = flat.reshape(unknowns, -1)
        return flat @ weighted.reshape(unknowns, -1).T, flat @ (state.waveforms.T @ state.residual).ravel()

    def _stepped(self, sources: Mapping[str, SourceGeometry], step: Array) -> dict[str, SourceGeometry]:
        longest = np.linalg.norm(step[: len(self._moving)], axis=1).max(initial=0.0)
        step = step / max(1.0, float(longest) / LONGEST_STEP)
        moves = dict(zip(self._moving, step, strict=False))
        turns = dict(zip(self._turning, step[len(self._moving) :], strict=True))
        return {
            name: SourceGeometry(source.position + moves.get(name, 0.0), source.axes + turns.get(name, 0.0))
            for name, source in sources.items()
        }


def _damped(information: Array, damping: float) -> Array:
    """Each three unknowns are damped alike, so the step does not depend on the axes or the units."""
    sizes = information.diagonal().reshape(-1, 3).sum(axis=1)
    return information + np.diag(np.repeat(damping * sizes + 1e-200, 3))
