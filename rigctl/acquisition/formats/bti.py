"""4D Neuroimaging (BTi): a data file such as c,rfDC, with its config and head shape beside it."""

from pathlib import Path
from typing import Any

import mne
import numpy as np

from .findings import mark_gaps, no_average, no_recording


def is_bti(path: Path) -> bool:
    return path.is_file() and path.name[:2] in ("c,", "e,") and path.with_name("config").is_file()


def read_raw(path: Path) -> mne.io.BaseRaw:
    raw, header = _read(path)
    if _is_average(header):
        raise no_recording(path.name)
    mark_gaps(raw, np.cumsum([epoch["pts_in_epoch"] for epoch in header["epochs"]])[:-1])
    return raw


def read_averages(path: Path) -> list[mne.Evoked]:
    raw, header = _read(path)
    if not _is_average(header):
        raise no_average(path.name)
    tmin, trials = float(header["events"][0]["start_lat"]), max(int(header["input_epochs"]), 1)
    return [mne.EvokedArray(raw.get_data(), raw.info, tmin, "average", trials, verbose="error")]


def _read(path: Path) -> tuple[mne.io.BaseRaw, dict[str, Any]]:
    shape = path.with_name("hs_file")
    # By default MNE takes three EEG channels for one laboratory's ECG and EOG.
    raw = mne.io.read_raw_bti(
        path,
        path.with_name("config"),
        shape if shape.is_file() else None,
        ecg_ch="",
        eog_ch=(),
        verbose="error",
    )
    return raw, raw._raw_extras[0]  # MNE reads the epochs and their latency, but shows them nowhere else


def _is_average(header: dict[str, Any]) -> bool:
    """One epoch that begins before its event."""
    return bool(len(header["epochs"]) == 1 and header["events"] and header["events"][0]["start_lat"] < 0)
