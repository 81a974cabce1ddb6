"""Tomography beside MNE's minimum norm, and on pairs of sources."""

import mne
import numpy as np

from rigctl_analysis.forward.model import SphereForward
from rigctl_analysis.inverse.field_tomography import tomography
from rigctl_analysis.inverse.fitters import DipoleFitter
from rigctl_analysis.inverse.whitened_forward import Average, space_of
from tests.analysis import known_heads as known

from ..tables import print_table

PAIRS = ((0.04, 90), (0.04, 0), (0.03, 180), (0.03, 90), (0.02, 90), (0.005, 90))  # distance and angle


def _pair_row(apart, angle, count, rng):
    found, errors, dipoles, turn = 0, [], [], np.radians(angle)
    turned = np.cos(turn) * np.array([0, 1, 0]) + np.sin(turn) * np.array([-0.6, 0, 0.8])
    for seed in range(count):
        centre = np.array([0.048, 0.005, 0.08]) + rng.uniform(-0.004, 0.004, 3)
        pair = centre + np.outer((-0.5, 0.5), (0.6 * apart, 0, -0.8 * apart))
        evoked, noise = known.focal_sources(pair, [(0, 1, 0), turned], seed)
        peaks = tomography(space_of(evoked.info, noise), Average.of(evoked), (0, 0), 0.007).peaks(0)[:2]
        distances = np.linalg.norm(pair[:, None] - peaks, axis=-1)
        errors.append(distances.min(axis=1).max())
        found += len(set(distances.argmin(axis=1))) == 2 and errors[-1] < 0.01
        (dipole,) = DipoleFitter(SphereForward(evoked.info), noise).fit(*Average.of(evoked))
        dipoles.append((1e3 * np.linalg.norm(pair - dipole.position, axis=1).min(), 100 * dipole.gof))
    off, gof = np.median(dipoles, axis=0)
    error = f"{np.median(errors) * 1e3:.1f} mm"
    return [f"{apart * 1e3:g} mm, {angle}°", f"{found} of {count}", error, f"{off:.1f} mm", f"{gof:.0f} %"]


def main(count=10):
    rng, rows, estimate = np.random.default_rng(0), [], None
    for seed in range(count):
        source = known.SI + rng.uniform(-0.008, 0.008, 3)
        evoked, noise = known.focal_sources([source], [(0, 1, 0)], seed)
        found = tomography(space_of(evoked.info, noise), Average.of(evoked), (0, 0), 0.007)
        estimate = estimate or known.minimum_norm_on(found.positions, evoked, noise)
        rows.append(
            [
                (
                    1e3 * np.linalg.norm(found.positions[sizes.argmax()] - source),
                    1e3 * known.spread(sizes, found.positions, source),
                    0.343 * (sizes > sizes.max() / 2).sum(),
                )
                for sizes in (found.strengths[:, 0], estimate(evoked))
            ]
        )
    medians = zip(("tomography", "minimum norm"), np.median(rows, axis=0), strict=True)
    heading = ["One source", "Peak's error (mm)", "Spread (mm)", "Above half maximum (cm³)"]
    print_table(heading, [[name, *(f"{value:.1f}" for value in row)] for name, row in medians])
    heading = [
        "Two sources",
        "Both found",
        "The worse peak's error",
        "One dipole, from the nearer",
        "Its fit",
    ]
    print_table(heading, [_pair_row(*case, count, rng) for case in PAIRS])


if __name__ == "__main__":
    mne.set_log_level("error")
    main()
