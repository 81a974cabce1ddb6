"""A stream's description to MNE's `Info`, and back. The nodes are those that MNE-LSL uses."""

import base64
import tempfile
import zlib
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import mne
import numpy as np
from mne.io.constants import FIFF
from numpy.typing import NDArray

from rigctl.errors import Refusal

from .channel_table import new_names
from .channels import StatedChannel, decide_channels, with_channels
from .electrodes import described_electrodes
from .header import Header, node
from .labels import evident_type, is_trigger
from .options import ReadOptions
from .scales import (
    SI_UNITS,
    check_unit,
    factor_text,
    file_scales,
    sensor_type,
    stated_scale,
    stream_scales,
    unit_text,
)
from .sensor_positions import has_electrodes, is_fif, with_electrodes

SIMULATED = "Simulated by rigctl"  # as the description of an Info
_LOC = [f"{axis}{part}" for axis in ("R0", "Ex", "Ey", "Ez") for part in "xyz"]
_TYPES = {
    **{kind: kind for kind in (*SI_UNITS, "misc")},
    **{"megmag": "mag", "meggradplanar": "grad", "meggradaxial": "mag", "megrefmag": "ref_meg", "ekg": "ecg"},
}
_MOST_FIF_BYTES = 100_000_000


class Signal(NamedTuple):
    info: mne.Info
    scale: NDArray[np.float64]  # takes each channel to its SI unit
    notes: list[str]


def is_simulated(info: mne.Info) -> bool:
    return bool(info["description"] == SIMULATED)


def describe(info: mne.Info, name: str, *, format: str, source_id: str = "") -> Header:
    """The header of a stream that carries these channels in SI units."""
    desc = node(None, "desc")
    channels = node(desc, "channels")
    types = info.get_channel_types()
    for ch, kind in zip(info["chs"], types, strict=True):
        codes = {key: int(ch[key]) for key in ("kind", "coil_type", "coord_frame")}
        channel = node(channels, "channel", label=ch["ch_name"], type=kind, unit=0, range_cal=1.0, **codes)
        node(channel, "loc", **dict(zip(_LOC, ch["loc"].tolist(), strict=True)))
    node(desc, "filters", highpass=info["highpass"], lowpass=info["lowpass"])
    dig = node(desc, "dig")
    for point in info["dig"] or ():
        element = node(dig, "point", kind=int(point["kind"]), ident=int(point["ident"]))
        node(element, "loc", **dict(zip("XYZ", point["r"].tolist(), strict=True)))
    # Those nodes cannot carry the head position, bad channels or CTF compensation, so the whole goes
    # along as FIF.
    ours = node(desc, "rigctl", fif=_pack(info))
    if is_simulated(info):
        node(ours, "simulated", by="rigctl")
    kind = "MEG" if {"mag", "grad"} & set(types) else "EEG" if "eeg" in types else "Misc"
    return Header(
        name=name,
        type=kind,
        channels=len(types),
        sfreq=info["sfreq"],
        format=format,
        source_id=source_id,
        desc=desc,
    )


def file_signal(info: mne.Info, reading: ReadOptions, samples: NDArray[Any] | None = None) -> Signal:
    """The channels of a file that MNE reads. `samples`, channels by a few seconds, can bear out a `unit`."""
    check_unit(reading.unit)
    notes: list[str] = []
    info = with_channels(info, _stated_in(info), reading, notes)
    if not reading.unit:
        return Signal(info, np.ones(info["nchan"]), notes)
    return Signal(info, file_scales(info.get_channel_types(), reading.unit, samples, notes), notes)


def read_signal(header: Header, reading: ReadOptions) -> Signal:
    """`unit` is that of every channel that it can measure, whatever the stream says."""
    check_unit(reading.unit)
    notes: list[str] = []
    if (described := len(header.desc.findall("channels/channel"))) not in (0, header.channels):
        notes.append(
            f'Stream "{header.name}" has {header.channels} channels and describes {described}. '
            "The descriptions are taken in order."
        )
    if (warning := header.desc.findtext("rigctl_bridge/warning")) and not is_fif(reading.sensors or ""):
        notes.append(warning)
    channels = _channel_nodes(header)
    try:
        if packed := header.desc.findtext("rigctl/fif"):
            stated = _stated_in(info := _unpack(packed))
        else:
            stated = _stated_by(header, reading.unit, notes)
            info = _from_nodes(header, channels, stated, notes)
    except (ValueError, zlib.error, OSError) as error:
        raise Refusal(f'The description of stream "{header.name}" cannot be read: {error}.') from None
    if header.is_simulated:
        info["description"] = SIMULATED
    info = _with_locations(with_channels(info, stated, reading, notes), header, notes)
    labels, types = info["ch_names"], info.get_channel_types()
    scale = stream_scales(header, channels, labels, types, reading.unit, notes)
    for index in np.flatnonzero(np.isnan(scale)):
        notes.append(f"{labels[index]} has no known unit, so no limit is applied to it.")
        info.set_channel_types({labels[index]: "misc"}, on_unit_change="ignore")
    if not reading.unit and {*types} <= {"misc", "stim"}:
        notes.append(
            f'Stream "{header.name}" does not say that any channel is EEG or MEG, so none is scaled or held '
            "to a limit. If it is EEG, state its unit, as with --unit uV."
        )
    return Signal(info, np.nan_to_num(scale, nan=1.0), notes)


def channel_labels(header: Header, reading: ReadOptions | None = None) -> list[str]:
    """A channel without a label of its own is named by its place. With `reading`, as `[channels]` renames."""
    given = [_label(channel) for channel in _channel_nodes(header)]
    uses = Counter(given)
    labels = [
        label if label and uses[label] == 1 else f"{label or 'ch'}-{number}"
        for number, label in enumerate(given, 1)
    ]
    return new_names(labels, reading.channels, []) if reading else labels


def channel_types(header: Header, reading: ReadOptions | None = None) -> list[str]:
    """With `reading`, as `[channels]` sets them."""
    return decide_channels(_stated_by(header, None, []), reading or ReadOptions(), []).types


def channel_units(header: Header) -> list[str]:
    """Each channel's unit, as the stream spells it, after its scaling factor."""
    return [f"{factor_text(c)} {unit_text(c) or 'none'}".lstrip() for c in _channel_nodes(header)]


def _channel_nodes(header: Header) -> list[Element]:
    channels = header.desc.findall("channels/channel")
    return (channels + [Element("channel")] * header.channels)[: header.channels]


def _label(channel: Element) -> str:
    return (channel.findtext("label") or channel.findtext("name") or "").strip()


def _stated_in(info: mne.Info) -> list[StatedChannel]:
    kinds = zip(info["ch_names"], info.get_channel_types(), strict=True)
    return [StatedChannel(label, kind, is_certain=kind != "eeg") for label, kind in kinds]


def _stated_by(header: Header, unit: str | None, notes: list[str]) -> list[StatedChannel]:
    channels = _channel_nodes(header)
    types = [_type(header, channel) for channel in channels]
    if not {kind for kind, _ in types} & {"eeg", "mag", "grad"}:
        # No sensor is named as such, so only a unit tells. Volts alone could come from any sensor.
        for index, channel in enumerate(channels):
            is_microvolts = stated_scale(unit_text(channel), "V") == 1e-6
            if types[index][0] is None and (kind := sensor_type(unit or ("uV" if is_microvolts else ""))):
                types[index] = kind, False
        if taken := {kind for kind, _ in types} & {"eeg", "mag", "grad"}:
            notes.append(
                f'Stream "{header.name}" names no type of sensor. By its unit it is taken for {taken.pop()}.'
            )
    return [
        StatedChannel(label, kind or "misc", is_certain, unit_text(channel))
        for label, channel, (kind, is_certain) in zip(channel_labels(header), channels, types, strict=True)
    ]


def _type(header: Header, channel: Element) -> tuple[str | None, bool]:
    """Its type, if the stream states a known one, and whether that is more than a default."""
    label, own = _label(channel), (channel.findtext("type") or "").strip()
    stated, measures = (own or header.type).casefold(), sensor_type(unit_text(channel))
    if is_trigger(stated) or (stated != "eeg" and is_trigger(label)):
        return "stim", True
    if not own and label.casefold().startswith(("sti", "uppt")):
        return "stim", True
    if stated == "meg":
        stated = "grad" if "/" in unit_text(channel) else "mag"
    if not own and stated in ("mag", "grad") and measures == "eeg":
        return "misc", False  # an analogue input among magnetometers, as FieldLine's
    if own.casefold() == "exg":
        return "bio", False  # BioSemi's spare electrodes, which are sent even if none is plugged in
    if stated in _TYPES:
        return _TYPES[stated], bool(own) and stated != "eeg"
    return "misc" if evident_type(stated) else None, False


def _with_locations(info: mne.Info, header: Header, notes: list[str]) -> mne.Info:
    """The stream's own electrode positions, where nothing else has given any."""
    nodes = _channel_nodes(header)
    channels = {info["ch_names"][index]: nodes[index] for index in mne.pick_types(info, eeg=True, exclude=())}
    if has_electrodes(info) or all(channel.find("location/X") is None for channel in channels.values()):
        return info
    name = f'stream "{header.name}"'
    try:
        montage = described_electrodes(channels, header.desc, name, notes)
    except Refusal as refusal:  # the averages are right without them
        notes.append(f"No electrode positions are taken from {refusal} Or give them with --sensors.")
        return info
    return with_electrodes(info, montage, name, notes, settled=info["ch_names"]) if montage else info


def _from_nodes(
    header: Header, channels: list[Element], stated: Sequence[StatedChannel], notes: list[str]
) -> mne.Info:
    labels = [channel.label for channel in stated]
    if renamed := sum(label != _label(channel) for label, channel in zip(labels, channels, strict=True)):
        notes.append(
            f'{renamed} channels of "{header.name}" have no label of their own, and are named by their place.'
        )
    info = mne.create_info(labels, header.sfreq, [channel.type for channel in stated], verbose="error")
    for ch, channel in zip(info["chs"], channels, strict=True):
        if (loc := channel.find("loc")) is not None:
            ch["loc"][:] = [float(loc.findtext(key) or "nan") for key in _LOC]
        for key in ("coil_type", "coord_frame"):
            if (code := channel.findtext(key, "")).strip().isdigit():
                ch[key] = int(code)
    points = [
        {
            "kind": int(point.findtext("kind", "")),
            "ident": int(point.findtext("ident", "")),
            "r": np.array([float(point.findtext(f"loc/{axis}", "")) for axis in "XYZ"]),
            "coord_frame": FIFF.FIFFV_COORD_HEAD,
        }
        for point in header.desc.findall("dig/point")
    ]
    projectors = [_projector(element) for element in header.desc.findall("projectors/projector")]
    return mne.Info({**info, "dig": points or None, "projs": projectors, "dev_head_t": None})


def _projector(element: Element) -> mne.Projection:
    weights = {
        c.findtext("label", ""): float(c.findtext("data", "")) for c in element.findall("data/channel")
    }
    data = {"nrow": 1, "ncol": len(weights), "row_names": None, "col_names": list(weights)}
    return mne.Projection(
        data={**data, "data": np.array([list(weights.values())])},
        desc=element.findtext("desc", ""),
        kind=int(element.findtext("kind") or FIFF.FIFFV_PROJ_ITEM_FIELD),
    )


def _pack(info: mne.Info) -> str:
    # Without who, when and where: a stream may be heard by the whole network.
    bare = mne.Info(
        {
            **info,
            "subject_info": None,
            "experimenter": None,
            "description": SIMULATED if is_simulated(info) else None,
            "proj_name": None,
        }
    )
    with tempfile.TemporaryDirectory() as folder:
        mne.io.write_info(path := Path(folder, "info.fif"), bare)
        return base64.b64encode(zlib.compress(path.read_bytes())).decode()


def _unpack(text: str) -> mne.Info:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "info.fif")
        path.write_bytes(zlib.decompressobj().decompress(base64.b64decode(text), _MOST_FIF_BYTES))
        return mne.io.read_info(path, verbose="error")
