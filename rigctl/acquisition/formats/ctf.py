"""A CTF data set is a row of trials, which MNE joins: parts of one recording, separate ones, or averages."""

import re
import struct
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import mne
import numpy as np

from .findings import add_note, mark_gaps, no_average, no_recording

_AVERAGED, _SAMPLES, _BEFORE_TRIGGER = 776, 1288, 1316  # places in the res4
_CLASS = re.compile(r"^NAME:\s+(.+?)\s*$.*?^TRIAL NUMBER([\s+\d]*)", re.MULTILINE | re.DOTALL)
_BESIDE_AN_AVERAGE = re.compile(r"(?i)plus.?minus|variance|std|bad")


class _Trials(NamedTuple):
    averaged: int
    length: int
    before_trigger: int


def read_raw(path: Path, read: Callable[..., mne.io.BaseRaw]) -> mne.io.BaseRaw:
    trials = _trials(path)
    if trials.averaged > 1:
        raise no_recording(path.name)
    raw = read()
    joins = np.arange(trials.length, raw.n_times, trials.length)
    if len(joins) and len(apart := _recorded_apart(raw, joins, trials)):
        mark_gaps(raw, apart)
        add_note(
            raw.info,
            f"{path.name} was recorded in {len(apart) + 1} separate pieces. No epoch may span two of them.",
        )
    return raw


def _recorded_apart(raw: mne.io.BaseRaw, joins: np.ndarray, trials: _Trials) -> np.ndarray:
    clocks = [name for name in raw.ch_names if name.startswith("SCLK")]
    steps = np.diff(raw.get_data(clocks[0], verbose="error")[0]) if clocks else np.zeros(1)
    if (usual := np.median(steps)) <= 0:
        # With no clock to ask: only trials that were cut around a trigger have a time before it.
        return joins if trials.before_trigger else joins[:0]
    return np.asarray(joins[np.abs(steps[joins - 1] - usual) > 0.75 * usual])


def read_averages(path: Path) -> list[mne.Evoked]:
    trials = _trials(path)
    if trials.averaged <= 1:
        raise no_average(path.name)
    raw = mne.io.read_raw_ctf(path, system_clock="ignore", verbose="error")
    tmin, classes, evokeds = -trials.before_trigger / raw.info["sfreq"], _classes(path), []
    for number, samples in enumerate(np.split(raw.get_data(), raw.n_times // trials.length, axis=1)):
        names = [name for name, members in classes.items() if number in members]
        if not any(map(_BESIDE_AN_AVERAGE.match, names)):
            comment = "/".join(names) or f"trial {number + 1}"
            evokeds.append(
                mne.EvokedArray(samples, raw.info, tmin, comment, trials.averaged, verbose="error")
            )
    return evokeds


def _trials(path: Path) -> _Trials:
    with (path / f"{path.stem}.res4").open("rb") as file:
        res4 = file.read(_BEFORE_TRIGGER + 4)
    fields = ((">H", _AVERAGED), (">i", _SAMPLES), (">i", _BEFORE_TRIGGER))
    return _Trials(*(struct.unpack_from(layout, res4, at)[0] for layout, at in fields))


def _classes(path: Path) -> dict[str, set[int]]:
    """The trials of each class, counted from 0."""
    file = path / "ClassFile.cls"
    text = file.read_text(encoding="latin-1") if file.is_file() else ""
    found = filter(None, map(_CLASS.search, text.split("CLASSGROUPID:")))
    return {match[1]: set(map(int, match[2].split())) for match in found}
