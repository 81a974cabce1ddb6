"""What the sensors would have seen of a field if the head had been elsewhere."""

import numpy as np
from scipy import linalg

from ..arrays import Array, spread_directions
from ..forward.channels import typical_noise
from ..forward.fields import leads
from ..forward.model import SphereForward
from ..forward.sensors import moved_sensors

_SOURCES, _LOWEST, _DEPTH = 300, -0.5, 0.72  # over a whole sphere; and shares of the head's radius
_REGULARISATION = 1e-3  # of the mean eigenvalue


class Compensation:
    """A minimum-norm estimate explains the field, and only the change in its field is added.

    What no source in the head explains stays as it was, and no movement changes nothing (after Uutela et al.
    2001). `model` has the head where it is to be.
    """

    def __init__(self, model: SphereForward) -> None:
        self._model, self.picks = model, model.picks
        directions = spread_directions(_SOURCES)
        self._sources = (
            directions[directions[:, 2] > _LOWEST] * _DEPTH * min(model.sphere.radius, model.reach)
        )
        self._noise = typical_noise(model.info, model.picks)
        self._wanted = self._fields(model.info["dev_head_t"]["trans"])

    def matrix(self, position: Array) -> Array:
        """`data[..., picks] @ matrix` is to be added to data that were recorded at `position`."""
        fields = self._fields(position)
        gram = fields.T @ fields
        gram[np.diag_indices_from(gram)] += _REGULARISATION * gram.diagonal().mean()
        change = linalg.solve(gram, fields.T @ (self._wanted - fields), assume_a="pos")
        return np.asarray(change * self._noise / self._noise[:, None])

    def _fields(self, position: Array) -> Array:
        """As (source and axis, channel), in units of the noise."""
        model = self._model
        change = position @ np.linalg.inv(model.info["dev_head_t"]["trans"])
        readings = leads(moved_sensors(model.sensors, change, model.sphere.origin), self._sources)
        return np.asarray(readings.reshape(-1, readings.shape[-1]) @ model.mixing.T / self._noise)
