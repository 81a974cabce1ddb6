"""EGI's simple binary files and MFF folders."""

from pathlib import Path

import mne
import numpy as np

from .findings import no_average, no_recording

_MICROVOLT = 1e-6


def read_raw(path: Path) -> mne.io.BaseRaw:
    if _is_average(path):
        raise no_recording(path.name)
    raw = mne.io.read_raw_egi(path, verbose="error")
    if path.is_file():
        _keep_onsets(raw)
        # For a file of counts, MNE takes the header's microvolts per count for volts.
        if not np.isclose(raw.info["chs"][0]["cal"], _MICROVOLT, rtol=1e-6, atol=0):
            raw.load_data(verbose="error").apply_function(lambda x: x * _MICROVOLT, "eeg", verbose="error")
    # Each kind of event has a channel of ones. None of several is the trigger channel; the markers tell all.
    if len(flags := mne.pick_types(raw.info, stim=True, exclude=())) > 1:
        raw.set_channel_types(
            {raw.ch_names[i]: "misc" for i in flags}, on_unit_change="ignore", verbose="error"
        )
    return raw


def read_averages(path: Path) -> list[mne.Evoked]:
    if not _is_average(path):
        raise no_average(path.name)
    return list(mne.read_evokeds_mff(path, verbose="error"))


def _is_average(path: Path) -> bool:
    """Only a segment that is an average states how many went into it."""
    categories = path / "categories.xml"
    return categories.is_file() and b"#seg" in categories.read_bytes()


def _keep_onsets(raw: mne.io.BaseRaw) -> None:
    """MNE gives an event once for each sample that it lasts."""
    samples = np.rint(raw.annotations.onset * raw.info["sfreq"]).astype(int).tolist()
    events = list(zip(samples, raw.annotations.description, strict=True))
    known = set(events)
    if held := [index for index, (sample, text) in enumerate(events) if (sample - 1, text) in known]:
        raw.annotations.delete(held)
