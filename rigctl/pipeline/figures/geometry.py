"""Sensors and heads as flat pictures, for the report and the window alike."""

from collections.abc import Sequence
from typing import NamedTuple

import mne
import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import RBFInterpolator

from rigctl_analysis.arrays import Array
from rigctl_analysis.forward import Sphere, sphere_through
from rigctl_analysis.inverse import CHI2_95_3D, Dipole

from .channels import UNITS, good_channels

_MAP_PIXELS = 72


def top_view(info: mne.Info, picks: NDArray[np.intp]) -> Array | None:
    """Seen from above, nose up, within the unit circle.

    NaN for a sensor with no position; None if few have one.
    """
    points = np.array([info["chs"][index]["loc"][:3] for index in picks])
    placed = np.linalg.norm(np.nan_to_num(points), axis=1) > 0
    if len(np.unique(points[placed].round(4), axis=0)) < 5:
        return None
    centre = sphere_through(points[placed])[0]
    x, y, z = np.where(placed[:, None], points - centre, np.nan).T
    from_top, around = np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)
    return np.asarray(
        np.column_stack([np.cos(around), np.sin(around)]) * (from_top / np.nanmax(from_top))[:, None]
    )


class FieldMap:
    """Magnetometers or electrodes as they are; planar gradiometers as the strength of each pair."""

    def __init__(self, kind: str, picks: NDArray[np.intp], places: Array) -> None:
        placed = ~np.isnan(places[:, 0])
        self.kind, self.picks = kind, picks[placed]
        self.places, self._place_of = np.unique(places[placed].round(3), axis=0, return_inverse=True)
        axis = np.linspace(-1, 1, _MAP_PIXELS)
        pixels = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
        self._weights = RBFInterpolator(self.places, np.eye(len(self.places)), smoothing=1e-4)(pixels)
        nearest = np.linalg.norm(pixels[:, None] - self.places, axis=2).min(axis=1)
        self._weights[(np.hypot(*pixels.T) > 1.02) | (nearest > 2.2 / len(self.places) ** 0.5)] = np.nan

    @classmethod
    def of(cls, info: mne.Info, bad: Sequence[str] = (), kind: str | None = None) -> "FieldMap | None":
        groups = good_channels(info, bad)
        for candidate in [kind] if kind else ("mag", "grad", "eeg"):
            if (
                candidate in UNITS.keys() & groups
                and (places := top_view(info, groups[candidate])) is not None
            ):
                return cls(candidate, groups[candidate], places)
        return None

    def image(self, sample: Array) -> Array:
        """Rows run from back to front. In the unit of `UNITS`."""
        values, sharing = sample[self.picks] * UNITS[self.kind][1], np.bincount(self._place_of)
        if self.kind == "grad":
            merged = np.sqrt(np.bincount(self._place_of, values**2) / sharing)
        else:
            reference = values.mean() if self.kind == "eeg" else 0.0
            merged = np.bincount(self._place_of, values - reference) / sharing
        return np.asarray(self._weights @ merged).reshape(_MAP_PIXELS, _MAP_PIXELS)


class HeadView(NamedTuple):
    name: str
    axes: tuple[int, int]  # of the head frame, shown across and up
    sides: tuple[str, str]

    def outline(self, sphere: Sphere) -> list[Array]:
        """Lines of (point, 2), in mm."""
        centre = np.array(sphere.origin)[list(self.axes)]
        return [1e3 * (centre + sphere.radius * line) for line in self.unit_outline()]

    def unit_outline(self) -> list[Array]:
        def ears(x: float, y: float) -> list[Array]:
            return [ellipse_outline(np.diag([0.06, 0.17])) + np.array([side * x, y]) for side in (-1, 1)]

        features = {
            (0, 1): [np.array([[-0.15, 0.99], [0, 1.15], [0.15, 0.99]]), *ears(1.06, -0.05)],
            (0, 2): ears(1.0, -0.35),
            (1, 2): [np.array([[0.97, -0.25], [1.1, -0.58], [0.8, -0.6]])],
        }
        return [ellipse_outline(np.eye(2)), *features[self.axes]]

    def arrow(self, dipole: Dipole) -> Array:
        """From the dipole's position along its orientation."""
        position, direction = np.array(dipole.position) * 1e3, np.array(dipole.orientation)
        return np.array([position, position + 22 * direction])[:, list(self.axes)]

    def confidence(self, dipole: Dipole) -> Array:
        """The shadow of the 95 % ellipsoid."""
        values, vectors = np.linalg.eigh(dipole.covariance[np.ix_(self.axes, self.axes)])
        return np.asarray(
            self.arrow(dipole)[0]
            + 1e3 * ellipse_outline(np.asarray(vectors * np.sqrt(CHI2_95_3D * np.abs(values)), np.float64))
        )


HEAD_VIEWS = (
    HeadView("From above", (0, 1), ("L", "R")),
    HeadView("From behind", (0, 2), ("L", "R")),
    HeadView("From the right", (1, 2), ("back", "front")),
)


def ellipse_outline(axes: Array) -> Array:
    angles = np.linspace(0, 2 * np.pi, 65)
    return np.asarray(np.column_stack([np.cos(angles), np.sin(angles)]) @ axes.T)
