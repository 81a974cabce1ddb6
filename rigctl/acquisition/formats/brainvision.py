"""The averages that BrainVision Recorder and Analyzer write."""

import re
from pathlib import Path

import mne

from rigctl.errors import Refusal

from .findings import no_average


def is_average(path: Path) -> bool:
    return bool(re.search(rb"(?im)^Averaged\s*=\s*YES", path.read_bytes()))


def read_averages(path: Path) -> list[mne.Evoked]:
    if not is_average(path):
        raise no_average(path.name)
    raw = mne.io.read_raw_brainvision(path, verbose="error")
    zeros = [mark["onset"] for mark in raw.annotations if mark["description"].startswith("Time 0")]
    if len(zeros) != 1:
        raise Refusal(
            f'{path.name} needs one marker "Time 0", and has {len(zeros)}. Export it with its markers.'
        )
    stated = re.search(rb"(?im)^AveragedSegments\s*=\s*([1-9]\d*)", path.read_bytes())
    trials = int(stated[1]) if stated else 1
    return [mne.EvokedArray(raw.get_data(), raw.info, -zeros[0], path.stem, trials, verbose="error")]
