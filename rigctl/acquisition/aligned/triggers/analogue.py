"""The convention of a line that carries a voltage, from the level and the extremes of its blocks."""

from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray

from .convention import ANY_CODE, Convention

BLOCK = 32  # samples
_CLEAR = 8.0  # standard deviations of the noise

Floats = NDArray[np.float64]


def summarise_blocks(blocks: Floats) -> NDArray[np.float32]:
    """For each row its level, spread, highest and lowest value, and whether the highest comes first."""
    level, high, low = np.median(blocks, axis=1), blocks.max(axis=1), blocks.min(axis=1)
    spread = np.median(np.abs(blocks - level[:, None]), axis=1)
    # An extreme at the border may be only part of an edge.
    high[blocks[:, 1:-1].max(axis=1) < high] = low[blocks[:, 1:-1].min(axis=1) > low] = np.nan
    rises_first = blocks.argmax(axis=1) < blocks.argmin(axis=1)
    return np.column_stack([level, spread, high, low, rises_first]).astype(np.float32)


def analogue_convention(blocks: Floats, wanted: Collection[int], *, is_ours: bool) -> Convention:
    level, spread, high, low, rises_first = blocks.T
    noise = 1.48 * float(np.median(spread))
    ground = _ground(level, noise)
    up, down = (np.where(side > _CLEAR * noise, side, 0) for side in (high - ground, ground - low))
    if not (up.any() or down.any()):
        note = "has no pulse above its noise. If one of its bits keeps changing, give a trigger mask"
        return Convention(coding=None, note=note)
    sign = _polarity(up, down, rises_first)
    peaks = np.sort(up if sign > 0 else down)
    top = float(np.median(peaks[peaks > 0][-5:]))
    # The highest of many noisy samples lies above their level.
    peaks = peaks[peaks > 0.12 * top] - 1.5 * noise
    heights = _clusters(peaks, max(3 * noise, 0.01 * top))
    if len(heights) > len(wanted) + 2 or not _are_whole([ground + sign * own for own in heights], ground):
        heights = _clusters(peaks, max(2 * noise, 0.08 * top))
    values = [ground + sign * height for height in heights]
    shown = " and ".join(f"{value:.3g}" for value in values)
    listed = f"is analogue, with pulses from {round(ground / top, 2) * top:z.3g} to {shown}"
    floors = [
        np.quantile(sign * part, 0.1) for part in np.array_split(level, max(min(len(level) // 24, 8), 1))
    ]
    if np.ptp(floors) > 0.4 * heights[0] and len({round(2 * floor / top) for floor in floors}) > 2:
        return Convention(coding=None, note="is analogue, and its rest drifts too far for one threshold")
    if (codes := _codes_of_levels(values, ground, sorted(wanted), is_ours)) is None:
        why = "these do not tell the protocol's codes apart. Give a channel for each bit, or use markers"
        return Convention(coding=None, note=f"{listed}, and {why}")
    meaning = (
        "give only the time" if ANY_CODE in codes else f"are read as code {' and '.join(map(str, codes))}"
    )
    levels = tuple((sign * height, code) for height, code in zip(heights, codes, strict=True))
    return Convention(ground=ground, levels=levels, codes=frozenset(codes), note=f"{listed}, which {meaning}")


def _ground(level: Floats, noise: float) -> float:
    """The usual level, unless pulses fill most of the time and the line began with a long stay at another."""
    usual = float(np.median(level))
    if (apart := abs(level[0] - usual)) <= _CLEAR * noise:
        return usual
    as_at_first = np.abs(level - level[0]) < apart / 4
    stays = np.diff(np.flatnonzero(np.diff(np.concatenate([[0], as_at_first, [0]]))))[::2]
    is_rest = len(stays) > 2 and (abs(level[0]) < 0.15 * abs(usual) or stays[0] > stays[1:-1].max() + 1)
    return float(np.median(level[as_at_first])) if is_rest else usual


def _polarity(up: Floats, down: Floats, rises_first: Floats) -> int:
    """An input that blocks direct current swings both ways, and its pulse begins with the first swing."""
    tops = [float(np.median(np.sort(side[side > 0])[-5:])) if side.any() else 0.0 for side in (up, down)]
    if min(tops) < 0.4 * max(tops) or min(np.count_nonzero(up), np.count_nonzero(down)) < 3:
        return 1 if (up**2).sum() >= (down**2).sum() else -1
    is_up, is_down = up > tops[0] / 2, down > tops[1] / 2
    first = int((is_up | is_down).argmax())
    return 1 if is_up[first] and (rises_first[first] or not is_down[first]) else -1


def _clusters(peaks: Floats, gap: float) -> list[float]:
    groups = np.split(peaks, np.flatnonzero(np.diff(peaks) > gap) + 1)
    heights = [float(np.median(group)) for group in groups if len(group) > 1 or len(peaks) < 12]
    return heights or [float(np.median(peaks))]


def _are_whole(values: list[float], ground: float) -> bool:
    return bool(np.abs(values - np.rint(values)).max() < 0.2 and abs(ground) < 0.2 and min(values) > 0.5)


def _codes_of_levels(
    values: list[float], ground: float, wanted: list[int], is_ours: bool
) -> list[int] | None:
    whole = [round(value) for value in values]
    if len(values) == 1 and is_ours:
        return [ANY_CODE]
    if _are_whole(values, ground) and (set(whole) & set(wanted) or (len(values) > 1 and not wanted)):
        return whole
    heights = np.abs(np.subtract(values, ground))
    codes = wanted or np.rint(heights / heights[0]).astype(int).tolist()
    is_proportional = len(codes) == len(heights) and np.ptp(heights / codes) < 0.15 * (heights / codes).mean()
    return codes if is_proportional else None
