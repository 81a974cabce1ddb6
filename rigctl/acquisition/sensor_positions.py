"""Brings the geometry and head position that a stream or file lacks, from a FIF, a montage or electrodes."""

import copy
import datetime
import re
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

import mne
import numpy as np

from rigctl.errors import Refusal
from rigctl.protocol.reading.decoding import is_file
from rigctl.protocol.reading.spelling import nearest, spelt_as

from .electrodes import read_electrodes
from .labels import PINS, banks_of, match_labels

_SENSOR_TYPES = ("mag", "grad", "eeg")
_ELECTRODE_TYPES = ("eeg", "seeg", "ecog", "dbs")
_FROM_THE_FILE = (
    "dev_head_t",
    "dev_ctf_t",
    "ctf_head_t",
    "dig",
    "comps",
    "projs",
    "proc_history",
    "hpi_meas",
    "hpi_results",
)
_WIRED_IN_ORDER = ("biosemi16", "biosemi32", "biosemi64")  # these caps name sites, and their app names pins


def with_sensors(info: mne.Info, sensors: str, notes: list[str], settled: Collection[str] = ()) -> mne.Info:
    """`sensors` is a FIF file, the name of an EEG montage, or an electrode file. Channels match by name.

    A channel that matches takes the sensor's type, unless it is among `settled`.
    """
    if is_fif(sensors):
        return _from_fif(info, Path(sensors), notes, settled)
    if is_file(sensors):
        return with_electrodes(info, read_electrodes(Path(sensors), notes), sensors, notes, settled)
    return with_montage(info, sensors, notes, settled, f'"{sensors}" is neither a file nor a montage.')


def with_montage(
    info: mne.Info, name: str, notes: list[str], settled: Collection[str], if_unknown: str
) -> mne.Info:
    built_in = mne.channels.get_builtin_montages()
    try:
        with mne.use_log_level("error"):
            montage = mne.channels.make_standard_montage(name := spelt_as(name, built_in))
    except ValueError:
        raise Refusal(f"{if_unknown} {nearest(name, built_in)}") from None
    if name in _WIRED_IN_ORDER and "A" in banks_of(info["ch_names"]):
        named = match_labels(info["ch_names"], montage.ch_names).values()
        montage.rename_channels(
            {site: pin for site, pin in zip(montage.ch_names, PINS, strict=False) if site not in named}
        )
    return with_electrodes(info, montage, name, notes, settled)


def is_fif(name: str) -> bool:
    return name.casefold().endswith((".fif", ".fif.gz"))


def has_electrodes(info: mne.Info) -> bool:
    """Whether any EEG channel has a position. MNE writes zeros or NaN for an unknown one."""
    return any(np.nan_to_num(info["chs"][index]["loc"][:3]).any() for index in mne.pick_types(info, eeg=True))


def age_note(sensors: str) -> str | None:
    """For a live session: a head position holds for one sitting only."""
    return _age_note(sensors, datetime.date.today(), "not today")


def recording_age_note(sensors: str, recording: Path, info: mne.Info) -> str | None:
    """The same for a recording, whose description is `info`."""
    began = info["meas_date"]
    if recording.suffix.casefold() == ".xdf":
        with recording.open("rb") as file, suppress(ValueError):
            if stated := re.search(rb"<datetime>([^<]+)", file.read(512)):
                began = datetime.datetime.fromisoformat(stated[1].decode())
    day = _local_day(began) if began else None
    return _age_note(sensors, day, f"and the recording from {day or 'a day that it does not state'}")


def _age_note(sensors: str, day: datetime.date | None, contrast: str) -> str | None:
    if not is_fif(sensors):
        return None
    info = _read_fif(Path(sensors))
    if not info["meas_date"] or not info["dev_head_t"] or not len(mne.pick_types(info, meg=True)):
        return None
    if (measured := _local_day(info["meas_date"])) == day:
        return None
    return (
        f"The head position in {Path(sensors).name} is from {measured}, {contrast}. "
        "Unless the head is tracked, dipoles will be off by as much as it differs."
    )


def _local_day(time: datetime.datetime) -> datetime.date:
    # With today's zone given, since Windows cannot look one up for an anonymised date before 1970.
    return time.astimezone(datetime.datetime.now().astimezone().tzinfo).date()


def _read_fif(path: Path) -> mne.Info:
    try:
        return mne.io.read_info(path, verbose="error")
    except Exception as error:
        raise Refusal(f"Cannot read sensors from {path}: {error}") from None


def _from_fif(info: mne.Info, path: Path, notes: list[str], settled: Collection[str]) -> mne.Info:
    known = _read_fif(path)
    ours = {theirs: label for label, theirs in match_labels(info["ch_names"], known["ch_names"]).items()}
    names = {label: ours[label] for label in known["ch_names"] if label in ours}
    types = dict(zip(known["ch_names"], known.get_channel_types(), strict=True))
    if not any(types[label] in _SENSOR_TYPES for label in names):
        raise _no_match(path.name, known["ch_names"], info)
    if known.compensation_grade and any(
        kind == "ref_meg" and label not in names for label, kind in types.items()
    ):
        raise Refusal(
            f"{path.name} is compensated with reference channels that the recording lacks. Record them too."
        )
    known = mne.pick_info(known, [known["ch_names"].index(label) for label in names], verbose="error")
    mne.rename_channels(known, names, verbose="error")
    kinds = dict(zip(info["ch_names"], info.get_channel_types(), strict=True))
    by_name = {
        label: ch
        for ch, (theirs, label) in zip(known["chs"], names.items(), strict=True)
        if label not in settled or kinds[label] == types[theirs]
    }
    _note_unplaced(info, set(by_name), path.name, notes)
    merged = {
        **copy.deepcopy(info),
        **{key: known[key] for key in _FROM_THE_FILE if known[key]},
        "chs": [by_name.get(ch["ch_name"], ch) for ch in info["chs"]],
        "bads": sorted({*info["bads"], *known["bads"]}),
    }
    return mne.Info(merged)


def with_electrodes(
    info: mne.Info, montage: mne.channels.DigMontage, source: str, notes: list[str], settled: Collection[str]
) -> mne.Info:
    kinds = dict(zip(info["ch_names"], info.get_channel_types(), strict=True))
    candidates = [
        label
        for label, kind in kinds.items()
        if kind in _ELECTRODE_TYPES or (kind in ("misc", "bio") and label not in settled)
    ]
    if not (matched := match_labels(candidates, montage.ch_names)):
        raise _no_match(source, montage.ch_names, info)
    info = info.copy()
    info.set_channel_types(
        {label: "eeg" for label in matched if kinds[label] not in _ELECTRODE_TYPES}, on_unit_change="ignore"
    )
    _note_unplaced(info, set(matched), source, notes)
    positions = montage.get_positions()
    # MNE takes these two for the place of the reference electrode.
    names = {name: name for name in ("REF", "EEG000") if name in montage.ch_names} | matched
    positions["ch_pos"] = {label: positions["ch_pos"][theirs] for label, theirs in names.items()}
    return info.set_montage(mne.channels.make_dig_montage(**positions), on_missing="ignore", verbose="error")


def _no_match(source: str, theirs: list[str], info: mne.Info) -> Refusal:
    return Refusal(
        f"No sensor of {source} ({', '.join(theirs[:3])}, ...) has the name of a recorded channel "
        f"({', '.join(info['ch_names'][:3])}, ...). "
        "Give the sensors of this recording, or rename its channels in [channels]."
    )


def _note_unplaced(info: mne.Info, matched: set[str], source: str, notes: list[str]) -> None:
    kinds = dict(zip(info["ch_names"], info.get_channel_types(), strict=True))
    placed_kinds = {kinds[label] for label in matched}
    missing = [
        n for n, kind in kinds.items() if kind in _SENSOR_TYPES and kind in placed_kinds and n not in matched
    ]
    if missing:
        notes.append(f"{source} has no position for {len(missing)} channels: {', '.join(missing[:6])}.")
