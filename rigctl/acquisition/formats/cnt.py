"""Neuroscan and ANT both end their files in .cnt. ANT's reader crashes the process on Neuroscan's."""

from pathlib import Path

import mne
import numpy as np

from .findings import GAP, add_note
from .opening import first_bytes

_ANT = (b"RIFF", b"RF64")
_LARGEST_STEP = 1e-3  # volts: no EEG usually moves so far from one sample to the next
_SAMPLES_SEEN = 2000


def read_raw(path: Path) -> mne.io.BaseRaw:
    if first_bytes(path).startswith(_ANT):
        return mne.io.read_raw_ant(path, verbose="error")
    try:
        raw = mne.io.read_raw_cnt(path, verbose="error")
    except RuntimeError:
        raw = _by_its_samples(path)
    # An event with no code and no key marks where acquisition stopped.
    if "0" in raw.annotations.description:
        raw.annotations.rename({"0": GAP}, verbose="error")
    # MNE makes positions up from the layout of the display.
    return raw.set_montage(None, verbose="error")


def _by_its_samples(path: Path) -> mne.io.BaseRaw:
    """Many headers do not tell 16 from 32 bits. Two 16-bit samples read as one are 65536 times too large."""
    try:
        raw, bits = mne.io.read_raw_cnt(path, data_format="int32", verbose="error"), 32
    except RuntimeError:
        raise ValueError("it is neither Neuroscan's nor ANT's, or it is damaged.") from None
    start = max(raw.n_times - _SAMPLES_SEEN, 0) // 2
    steps = np.abs(np.diff(raw.get_data(start=start, stop=start + _SAMPLES_SEEN, verbose="error")))
    if not steps.any():
        raise ValueError("neither its header nor its samples tell whether they have 16 or 32 bits.")
    if np.median(steps[steps > 0]) > _LARGEST_STEP:
        raw, bits = mne.io.read_raw_cnt(path, data_format="int16", verbose="error"), 16
    add_note(
        raw.info,
        f"{path.name} does not state the size of its samples. Their values show that they have {bits} bits.",
    )
    return raw
