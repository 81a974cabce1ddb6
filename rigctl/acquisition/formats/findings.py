"""What a reader found out about a file, beyond what `mne.Info` has a field for."""

from typing import NamedTuple

import mne
import numpy as np
from numpy.typing import ArrayLike

from rigctl.errors import Refusal

GAP = "BAD boundary"


class Findings(NamedTuple):
    notes: tuple[str, ...] = ()
    epoch: tuple[float, float] | None = None  # of a file of epochs: their first and last time


def findings_of(info: mne.Info) -> Findings:
    """They travel in the field that MNE keeps free for its users, and never saves."""
    found = info.get("temp")
    return found if isinstance(found, Findings) else Findings()


def add_note(info: mne.Info, text: str) -> None:
    found = findings_of(info)
    info["temp"] = found._replace(notes=(*found.notes, text))


def mark_gaps(raw: mne.io.BaseRaw, samples: ArrayLike) -> None:
    """Each of `samples` does not follow in time on the one before it."""
    onsets = raw.first_time + np.asarray(samples) / raw.info["sfreq"]
    raw.annotations.append(onsets, np.zeros(len(onsets)), [GAP] * len(onsets))


def no_recording(name: str) -> Refusal:
    return Refusal(f"{name} is an average, not a continuous recording. Give it to rigctl fit.")


def no_average(name: str) -> Refusal:
    return Refusal(
        f"{name} holds a recording or single trials, not an average. "
        "Average it with rigctl analyze, and give fit the folder that this writes."
    )
