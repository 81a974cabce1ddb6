"""One condition's finding, as results.json holds it."""

from typing import Any

import numpy as np

from rigctl_analysis.arrays import Array
from rigctl_analysis.inverse import SourceFit, samples_in

from .files import peak_row
from .finding import Finding


def json_of(found: Finding) -> dict[str, Any]:
    content: dict[str, Any] = {"sources": [s | _trust(found, s["name"]) for s in _dipoles(found.fit, found)]}
    if fit := found.fit:
        content["source_model"] = {
            "stimulated_side": fit.side,
            "sphere": {"origin_mm": _milli(fit.sphere.origin), "radius_mm": fit.sphere.radius * 1e3},
            "windows_ms": [_milli(step.window) for step in fit.steps],
            "residual_variance_percent": 100 * fit.residual_variance_in(samples_in(fit.times, fit.window)),
        }
    if found.peaks:
        content["peaks"] = [peak_row(peak) for peak in found.peaks]
    if scans := _scans(found):
        content["scans"] = scans
    if virtual := found.virtual:
        content["virtual_channel"] = {
            "latency_ms": virtual.latency * 1e3,
            "positive": virtual.positive,
            "negative": virtual.negative,
        }
    if found.noisy_channels is not None:
        content["noisy_channels"] = found.noisy_channels
    return content | _anatomy_and_tms(found)


def _dipoles(fit: SourceFit | None, found: Finding) -> list[dict[str, Any]]:
    return [
        {
            "name": name,
            **source.dipole.as_json(),
            **({} if source.evidence else {"confidence_volume_mm3": None}),
            **_place(found, name),
        }
        for name, source in (fit.sources if fit else {}).items()
    ]


def _trust(found: Finding, name: str) -> dict[str, Any]:
    content: dict[str, Any] = {}
    if stability := found.stability.get(name):
        content["stability"] = {
            "shift_mm": stability.shift * 1e3,
            "turn_degrees": float(np.degrees(stability.turn)),
            "stable": stability.stable,
        }
    if cloud := found.clouds.get(name):
        content["ellipsoid"] = {
            "centre_mm": _milli(cloud.centre),
            "semi_axes_mm": _milli(cloud.semi_axes),
            "axes": np.linalg.eigh(cloud.shape)[1].T[::-1].tolist(),
            "volume_mm3": cloud.volume * 1e9,
        }
    if distances := found.split_half.get(name):
        content["split_half_mm"] = _milli(distances)
    if chance := found.chance.get(name):
        content["gof_percentile"] = chance.percentile
    return content


def _scans(found: Finding) -> dict[str, Any]:
    content: dict[str, Any] = {}
    if maps := found.eigenmaps:
        content["singular_values"] = maps.values[:20].tolist()
        content["components"] = maps.significant
    if scan := found.scan:
        content["oppelt_scholz"] = [d | {"cost": scan.minima[d["name"]]} for d in _dipoles(scan.fit, found)]
    if found.music:
        content["rap_music"] = _dipoles(found.music, found)
    if currents := found.currents:
        place, sample = currents.peak
        content["minimum_norm"] = {
            "latency_ms": float(currents.times[sample] * 1e3),
            "position_mm": _milli(currents.positions[place]),
        }
    return content


def _place(found: Finding, name: str) -> dict[str, Any]:
    return found.located.places.get(name, {}) if found.located else {}


def _anatomy_and_tms(found: Finding) -> dict[str, Any]:
    content: dict[str, Any] = {}
    if found.head_model and (found.fit or found.tomogram or found.located or _scans(found)):
        content["head_model"] = found.head_model
    if located := found.located:
        content["mni_basis"] = located.basis
        if located.path:
            content["moving_dipole"] = located.path
    if skull := found.skull:
        content["skull"] = {
            "conductivity_mS_per_m": skull.conductivity * 1e3,
            "interval_mS_per_m": _milli(skull.interval),
            "gof_percent": skull.gof * 100,
            "curve": skull.curve,
            "head": found.skull_head,
        }
    if tomogram := found.tomogram:
        content["tomography"] = {
            "latency_ms": float(tomogram.times[tomogram.strongest] * 1e3),
            "peaks": [
                {"name": name, "position_mm": _milli(position), **_place(found, name)}
                for name, position in found.tomography_peaks.items()
            ],
        }
    if tms := found.tms:
        noise = {name: level * 1e6 for name, level in tms.noise.items()}
        content["tms"] = {"noise_uV": noise, "muscle_components": tms.muscles}
    return content


def _milli(values: Array | tuple[float, ...] | list[float]) -> list[float]:
    return [float(value) * 1e3 for value in values]
