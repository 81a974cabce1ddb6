"""Settles each channel's name, type and position, for streams and files alike."""

from collections.abc import Sequence
from typing import NamedTuple

import mne

from .channel_table import given_types, new_names
from .labels import evident_type
from .options import ReadOptions
from .scales import SI_UNITS
from .sensor_positions import has_electrodes, is_fif, with_montage, with_sensors

_MOST_LISTED = 8


class StatedChannel(NamedTuple):
    """What a recording says of a channel."""

    label: str
    type: str
    is_certain: bool  # "eeg" never is: it is what most formats and apps call everything
    unit: str = ""


class DecidedChannels(NamedTuple):
    names: list[str]
    types: list[str]
    settled: set[str]  # the names of those whose type no montage or sensor file may change


def decide_channels(
    stated: Sequence[StatedChannel], reading: ReadOptions, notes: list[str]
) -> DecidedChannels:
    """`[channels]` prevails over what a label shows, and that over the recording's default."""
    recorded = [channel.label for channel in stated]
    names = new_names(recorded, reading.channels, notes)
    given = given_types(names, recorded, reading.channels, notes)
    triggers = {name.strip() for name in (reading.trigger_channel or "").split(",")}
    evident = {}
    for index, (name, channel) in enumerate(zip(names, stated, strict=True)):
        kind = None if channel.is_certain else evident_type(name, channel.unit)
        if name in triggers:
            kind = "stim" if channel.type in SI_UNITS else None
        if kind and (kind != "bio" or channel.type == "eeg"):  # an AUX input that is known as one stays misc
            evident[index] = kind
    no_eeg = [f"{names[i]} ({k})" for i, k in evident.items() if stated[i].type == "eeg" and i not in given]
    if no_eeg:
        more = f" and {len(no_eeg) - _MOST_LISTED} more" if len(no_eeg) > _MOST_LISTED else ""
        notes.append(
            f"Not taken for EEG: {', '.join(no_eeg[:_MOST_LISTED])}{more}. "
            "To overrule that, set types in [channels]."
        )
    decided = evident | given
    types = [decided.get(index, channel.type) for index, channel in enumerate(stated)]
    return DecidedChannels(names, types, {names[index] for index in decided})


def with_channels(
    info: mne.Info, stated: Sequence[StatedChannel], reading: ReadOptions, notes: list[str]
) -> mne.Info:
    """A copy of `info`, with the same channels in the same order."""
    names, types, settled = decide_channels(stated, reading, notes)
    info = info.copy()
    if renamed := {old: new for old, new in zip(info["ch_names"], names, strict=True) if old != new}:
        mne.rename_channels(info, renamed, verbose="error")
    for ch, channel, kind in zip(info["chs"], stated, types, strict=True):
        if kind != channel.type:
            # Not set_channel_types, which refuses a channel that a projector names.
            blank = mne.create_info(1, 1.0, kind)["chs"][0]
            ch.update({key: blank[key] for key in ("kind", "coil_type", "unit", "coord_frame")})
    if reading.mains:
        info["line_freq"] = reading.mains
    if montage := next((table.montage for table in reversed(reading.channels) if table.montage), None):
        info = _with_cap(info, montage, reading.sensors, notes, settled)
    return with_sensors(info, reading.sensors, notes, settled) if reading.sensors else info


def _with_cap(
    info: mne.Info, montage: str, sensors: str | None, notes: list[str], settled: set[str]
) -> mne.Info:
    if sensors and not is_fif(sensors):
        notes.append(
            f"The montage {montage} in [channels] has no effect, since --sensors gives the positions."
        )
        return info
    kinds = set(info.get_channel_types())
    if "eeg" not in kinds and (kinds & {"mag", "grad"} or "misc" not in kinds):  # as in a rig's MEG stream
        notes.append(f"The montage {montage} in [channels] has no effect, since no channel is EEG.")
        return info
    if has_electrodes(info):
        notes.append(f"The montage {montage} in [channels] replaces the recording's own electrode positions.")
    unknown = f'"{montage}" in [channels] is no montage of MNE. A file of positions goes with --sensors.'
    return with_montage(info, montage, notes, settled, unknown)
