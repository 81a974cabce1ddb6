"""Opens the files that amplifiers' own software and other analysis programs write."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

import mne

from rigctl.errors import Refusal

from .formats import brainvision, bti, cnt, ctf, egi, epochs, kit, matlab
from .formats.findings import add_note, no_average, no_recording
from .formats.opening import header_of, opened
from .sensor_positions import is_fif

_BESA = (".avr", ".mul")
_RECORDINGS = (".con", ".sqd", ".cnt", ".raw", ".edf", ".bdf", ".gdf", ".set", ".cdt", ".xdf", ".xdfz")
# Each of these sums up the other trigger channels of its system.
DEFAULT_CHANNELS = ("STI101", "STI 101", "STI 014", "STI014", "UPPT001", "Status")


def open_raw(path: Path, read: Callable[..., mne.io.BaseRaw] | None = None) -> mne.io.BaseRaw:
    """A recording, or stored epochs end to end. `findings_of(raw.info)` tells how it was read.

    `read` stands in for `mne.io.read_raw` on this file, and takes the options of its format's reader.
    """
    with opened(path, "a continuous recording") as header:
        raw = _read_raw(header, read or partial(mne.io.read_raw, header, verbose="error"))
    # BrainVision and EDF store no types, so MNE takes a trigger channel for EEG, or with no unit for misc.
    untyped = (
        n for n, kind in zip(raw.ch_names, raw.get_channel_types(), strict=True) if kind in ("eeg", "misc")
    )
    if triggers := {name: "stim" for name in untyped if name in DEFAULT_CHANNELS}:
        raw.set_channel_types(triggers, on_unit_change="ignore", verbose="error")
    return raw


def _read_raw(path: Path, read: Callable[..., mne.io.BaseRaw]) -> mne.io.BaseRaw:
    suffix = path.suffix.lower()
    if is_fif(path.name):
        return _read_fif(path, read)
    if suffix in _BESA or (suffix == ".vhdr" and brainvision.is_average(path)):
        raise no_recording(path.name)
    match suffix:
        case ".sqd" | ".con":
            return kit.read_raw(path, read)
        case ".ds":
            return ctf.read_raw(path, read)
        case ".cnt":
            return cnt.read_raw(path)
        case ".raw" | ".mff":
            return egi.read_raw(path)
        case ".mat":
            return matlab.read_raw(path)
        case ".set":
            return _read_eeglab(path, read)
    return bti.read_raw(path) if bti.is_bti(path) else read()


def _read_fif(path: Path, read: Callable[..., mne.io.BaseRaw]) -> mne.io.BaseRaw:
    """By what it holds, whatever its name."""
    try:
        return read(allow_maxshield="yes", on_split_missing="raise")
    except ValueError:
        match mne.what(path):
            case "epochs":
                return epochs.read_fif(path)
            case "evoked":
                raise no_recording(path.name) from None
        raise


def _read_eeglab(path: Path, read: Callable[..., mne.io.BaseRaw]) -> mne.io.BaseRaw:
    try:
        return read()
    except TypeError as error:
        if "trials" not in str(error):
            raise
    return epochs.read_eeglab(path)


def open_averages(path: Path) -> list[mne.Evoked]:
    """`findings_of(evoked.info)` tells how each was read."""
    with opened(path, "averages") as header:
        evokeds = _read_averages(header)
    if not evokeds:
        raise no_average(path.name)
    for evoked in evokeds:
        if evoked.nave == 1 and not is_fif(path.name):
            add_note(
                evoked.info,
                f"{path.name} does not say how many trials were averaged, so the noise is taken as that of "
                "one. For a confidence volume that suits the average, give --noise baseline.",
            )
    return evokeds


def _read_averages(path: Path) -> list[mne.Evoked]:
    match suffix := path.suffix.lower():
        case ".ds":
            return ctf.read_averages(path)
        case ".mff":
            return egi.read_averages(path)
        case ".mat":
            return matlab.read_averages(path)
        case ".vhdr":
            return brainvision.read_averages(path)
    if suffix in _BESA:
        evoked = mne.read_evoked_besa(path, verbose="error")
        evoked.comment = evoked.comment or path.stem
        return [evoked]
    if bti.is_bti(path):
        return bti.read_averages(path)
    if suffix in _RECORDINGS:
        raise no_average(path.name)
    if not is_fif(path.name):
        raise Refusal(
            f"{path.name} is in no format of averages that rigctl reads: FIF, FieldTrip, BESA, BrainVision, "
            "CTF, 4D or EGI's MFF. If it is a recording, give it to rigctl analyze."
        )
    try:
        stored = mne.read_evokeds(path, allow_maxshield="yes", verbose="error")
    except ValueError:
        if mne.what(path) not in ("raw", "epochs"):
            raise
        stored = []
    return [evoked for evoked in stored if evoked.kind == "average"]


def without_later_parts(paths: Sequence[Path]) -> list[Path]:
    """Each recording once. A wildcard names all of its files, whose trials would then count twice.

    A FIF of over 2 GB is several files, which MNE reads from the first. Other formats have companions.
    """
    files = [path for path in paths if path.suffix == ".fif"]
    later: set[Path] = set()
    for file in files if len(files) > 1 else ():
        with suppress(Exception):  # whoever reads the file says why it cannot be
            raw = mne.io.read_raw_fif(file, allow_maxshield="yes", verbose="error")
            later.update(Path(part).resolve() for part in raw.filenames[1:])
        if (part := re.fullmatch(r"(.*epo)-\d+", file.stem)) and file.with_stem(part[1]) in files:
            later.add(file.resolve())
    kept, headers = [], {path.resolve() for path in paths}
    for path in paths:
        header = header_of(path)
        if path.resolve() not in later and (header == path or header.resolve() not in headers):
            kept.append(header)
            headers.add(header.resolve())
    return kept
