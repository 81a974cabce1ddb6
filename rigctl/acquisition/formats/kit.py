"""KIT, Yokogawa and Ricoh: eight analogue lines carry the codes, and a file does not say how they idle."""

from collections.abc import Callable
from pathlib import Path

import mne
import numpy as np

from rigctl.errors import Refusal

from .findings import add_note, findings_of

_CHANNEL = "STI 014"  # MNE's sum of the lines
_LINES = 8
_MOSTLY = 0.9


def read_raw(path: Path, read: Callable[..., mne.io.BaseRaw]) -> mne.io.BaseRaw:
    raw = _with_codes(path)
    # mne-bids knows the head position and the bad channels, but drops the codes, which BIDS does not list.
    described = read()
    if _CHANNEL not in described.ch_names:
        channels, names = [*described.info["chs"], raw.info["chs"][-1]], [*described.ch_names, _CHANNEL]
        described.info = mne.Info({**described.info, "chs": channels, "ch_names": names, "nchan": len(names)})
    described.info["temp"] = findings_of(raw.info)
    raw.info = described.info
    return raw.set_annotations(described.annotations, verbose="error")


def _with_codes(path: Path) -> mne.io.BaseRaw:
    try:
        raw = mne.io.read_raw_kit(path, slope="+", verbose="error")
    except TypeError as error:
        if "epochs" not in str(error):
            raise
        raise Refusal(
            f"{path.name} holds KIT's own epochs or average, whose events and time zero MNE does not read. "
            "Give the continuous recording."
        ) from None
    levels = raw.get_data(_CHANNEL, verbose="error")[0].astype(np.uint8)
    high = [line for line in range(_LINES) if _idles_high(levels >> line & 1)]
    if len(high) == _LINES:
        raw = mne.io.read_raw_kit(path, slope="-", verbose="error")
    elif high:  # MNE has one slope for all lines
        idle = sum(1 << line for line in high)
        raw.load_data(verbose="error")[_CHANNEL] = levels ^ idle
    if high:
        add_note(
            raw.info,
            f"Of the trigger lines in {path.name}, {', '.join(str(line + 1) for line in high)} idle high, "
            "so a pulse on them starts where the voltage falls.",
        )
    return raw


def _idles_high(line: np.ndarray) -> bool:
    """A line idles where it mostly is; with long pulses, where the recording begins and ends."""
    share = line.mean()
    if 1 - _MOSTLY < share < _MOSTLY and line[0] == line[-1]:
        return bool(line[0])
    return bool(share > 0.5)
