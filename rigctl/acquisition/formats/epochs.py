"""Stored epochs as one recording: end to end, with a gap between each two and a marker at each time zero."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np
from numpy.typing import NDArray

from rigctl.errors import Refusal

from .findings import add_note, findings_of, mark_gaps

UNNAMED = "epoch"  # the marker of an epoch that the file gives no event


class StoredEpoch(NamedTuple):
    samples: NDArray[Any]  # (channel, time)
    tmin: float
    markers: Sequence[str]
    code: int = 0  # only where the markers do not tell it


def end_to_end(name: str, info: mne.Info, epochs: Sequence[StoredEpoch]) -> mne.io.BaseRaw:
    sfreq = info["sfreq"]
    lengths = np.array([epoch.samples.shape[1] for epoch in epochs])
    before = np.array([round(-epoch.tmin * sfreq) for epoch in epochs])
    if not epochs or (before < 0).any() or (before >= lengths).any():
        raise Refusal(f"{name} holds no epochs around a time zero. Give the continuous recording.")
    has_codes = any(epoch.code for epoch in epochs)
    # A code on the very first sample would have no edge, so a spare sample goes before it.
    spare = int(has_codes and before[0] == 0)
    starts = spare + np.cumsum(lengths) - lengths
    samples = np.hstack([epochs[0].samples[:, :spare], *(epoch.samples for epoch in epochs)])
    raw = mne.io.RawArray(samples, info, verbose="error")
    # Epochs may overlap, so a trigger channel would show some events twice.
    raw.drop_channels([raw.ch_names[index] for index in mne.pick_types(info, stim=True, exclude=())])
    if has_codes:
        codes = np.zeros((1, raw.n_times))
        codes[0, starts + before] = [epoch.code for epoch in epochs]
        line = mne.io.RawArray(codes, mne.create_info(["STI 014"], sfreq, "stim"), verbose="error")
        raw.add_channels([line], force_update_info=True)
    zeros = zip((starts + before) / sfreq, epochs, strict=True)
    onsets, texts = zip(
        *((at, text) for at, epoch in zeros for text in epoch.markers or [UNNAMED]), strict=True
    )
    raw.set_annotations(mne.Annotations(onsets, 0.0, texts), verbose="error")
    mark_gaps(raw, starts[starts > 0])
    window = float(-before.max() / sfreq), float((lengths - before - 1).max() / sfreq)
    raw.info["temp"] = findings_of(info)._replace(epoch=window)
    add_note(
        raw.info,
        f"{name} holds {len(epochs)} epochs, {_span(window)}. "
        "Only the event at the time zero of each is used.",
    )
    return raw


def require_room(info: mne.Info, name: str, epoch: tuple[float, float], delays: Sequence[float]) -> None:
    """Refuses an `epoch` that, after one of the stimuli's `delays`, reaches beyond the stored ones."""
    if (stored := findings_of(info).epoch) is None:
        return
    sfreq = info["sfreq"]
    first, last = (round(time * sfreq) for time in stored)
    first, last = first - round(min(delays) * sfreq), last - round(max(delays) * sfreq)
    if round(epoch[0] * sfreq) < first or round(epoch[1] * sfreq) > last:
        delayed = ", which allows for the stimuli's delay" if any(delays) else ""
        raise Refusal(
            f"{name} holds epochs {_span(stored)}, and the protocol's epoch runs {_span(epoch)}. Shorten "
            f'it to at most epoch = ["{first / sfreq * 1e3:zg} ms", "{last / sfreq * 1e3:zg} ms"]{delayed}, '
            "or give the continuous recording."
        )


def _span(times: tuple[float, float]) -> str:
    return f"from {times[0] * 1e3:zg} to {times[1] * 1e3:zg} ms"


def read_fif(path: Path) -> mne.io.BaseRaw:
    stored = mne.read_epochs(path, proj=False, verbose="error")
    # Names that are all numbers are the recording's own codes, which MNE has numbered anew.
    is_named = not all(name.isdecimal() for name in stored.event_id)
    epochs = [
        StoredEpoch(
            samples,
            stored.tmin,
            [n for n, c in stored.event_id.items() if c == code],
            code if is_named else 0,
        )
        for samples, code in zip(stored.get_data(copy=False), stored.events[:, 2].tolist(), strict=True)
    ]
    return end_to_end(path.name, stored.info, epochs)


def read_eeglab(path: Path) -> mne.io.BaseRaw:
    stored = mne.read_epochs_eeglab(path, verbose="error")
    # MNE names an epoch after all the events in it. Their latencies tell which it is locked to.
    events, sfreq = mne.read_annotations(path), stored.info["sfreq"]
    epochs = []
    for number, samples in enumerate(stored.get_data(copy=False)):
        away = np.abs(events.onset * sfreq - (number * len(stored.times) - stored.tmin * sfreq))
        # Resampling leaves an event between two samples.
        locked = (away < 1) & np.isclose(away, away.min(initial=1))
        epochs.append(StoredEpoch(samples, stored.tmin, sorted(set(events.description[locked]))))
    return end_to_end(path.name, stored.info, epochs)
