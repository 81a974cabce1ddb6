"""A stream's description to MNE's `Info`, and back. The nodes are those that MNE-LSL uses."""

import base64
import tempfile
import zlib
from collections import Counter
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

import mne
import numpy as np
from mne.io.constants import FIFF
from numpy.typing import NDArray

from rigctl.errors import Refusal
from rigctl.protocol.reading.units import factor

from .header import Header, node
from .sensor_positions import with_sensors

SIMULATED = "Simulated by rigctl"  # as the description of an Info
_LOC = [f"{axis}{part}" for axis in ("R0", "Ex", "Ey", "Ez") for part in "xyz"]
SI_UNITS = {"grad": "T/m", "mag": "T", "ref_meg": "T", "eeg": "V", "eog": "V", "ecg": "V", "emg": "V"}
_TRIGGER_WORDS = ("stim", "trigger", "triggers", "trig", "trg", "status", "marker", "markers", "mkidx")
_TYPES = {
    **{kind: kind for kind in SI_UNITS},
    **dict.fromkeys(_TRIGGER_WORDS, "stim"),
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


def read_signal(header: Header, *, sensors: str | None = None, unit: str | None = None) -> Signal:
    """`unit` is that of every channel that it can measure, whatever the stream says."""
    notes: list[str] = []
    if (described := len(header.desc.findall("channels/channel"))) not in (0, header.channels):
        notes.append(
            f'Stream "{header.name}" has {header.channels} channels and describes {described}. '
            "The descriptions are taken in order."
        )
    channels = _channel_nodes(header)
    packed = header.desc.findtext("rigctl/fif")
    try:
        info = _unpack(packed) if packed else _from_nodes(header, channels, notes)
    except (ValueError, zlib.error, OSError) as error:
        raise Refusal(f'The description of stream "{header.name}" cannot be read: {error}.') from None
    if sensors:
        info = with_sensors(info, sensors, notes)
    return Signal(info, _scales(header, channels, info, unit, notes), notes)


def channel_labels(header: Header) -> list[str]:
    """A channel without a label of its own is named by its place."""
    given = [_label(channel) for channel in _channel_nodes(header)]
    uses = Counter(given)
    return [
        label if label and uses[label] == 1 else f"{label or 'ch'}-{number}"
        for number, label in enumerate(given, 1)
    ]


def channel_types(header: Header) -> list[str]:
    return [_type(header, channel) for channel in _channel_nodes(header)]


def channel_units(header: Header) -> list[str]:
    """Each channel's unit, as the stream spells it."""
    return [(channel.findtext("unit") or "").strip() or "none" for channel in _channel_nodes(header)]


def _channel_nodes(header: Header) -> list[Element]:
    channels = header.desc.findall("channels/channel")
    return (channels + [Element("channel")] * header.channels)[: header.channels]


def _label(channel: Element) -> str:
    return (channel.findtext("label") or channel.findtext("name") or "").strip()


def _type(header: Header, channel: Element) -> str:
    label, stated = _label(channel).casefold(), (channel.findtext("type") or "").strip().casefold()
    if label in _TRIGGER_WORDS or (not stated and label.startswith(("sti", "uppt"))):
        return "stim"
    stated = stated or header.type.casefold()
    if stated == "meg":
        return "grad" if "/" in (channel.findtext("unit") or "") else "mag"
    return _TYPES.get(stated, "misc")


def _from_nodes(header: Header, channels: list[Element], notes: list[str]) -> mne.Info:
    labels = channel_labels(header)
    if renamed := sum(label != _label(channel) for label, channel in zip(labels, channels, strict=True)):
        notes.append(
            f'{renamed} channels of "{header.name}" have no label of their own, and are named by their place.'
        )
    info = mne.create_info(labels, header.sfreq, channel_types(header), verbose="error")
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


def _scales(
    header: Header, channels: list[Element], info: mne.Info, unit: str | None, notes: list[str]
) -> NDArray[np.float64]:
    if unit and not any(stated_scale(unit, si) for si in SI_UNITS.values()):
        raise Refusal(f'"{unit}" is not a unit of voltage or field. Write it like "uV" or "fT".')
    scales = np.ones(len(channels))
    for index, (channel, kind) in enumerate(zip(channels, info.get_channel_types(), strict=True)):
        if kind in SI_UNITS:
            stated, label = (channel.findtext("unit") or "").strip(), info["ch_names"][index]
            scale = stated_scale(unit or "", SI_UNITS[kind]) or stated_scale(stated, SI_UNITS[kind])
            if scale is None and kind in ("eog", "ecg", "emg"):
                notes.append(f"{label} has no known unit, so no limit is applied to it.")
                info.set_channel_types({label: "misc"}, on_unit_change="ignore")
            elif scale is None:
                said = f'the unit "{stated}"' if stated else "no unit"
                raise Refusal(
                    f'Stream "{header.name}" gives {said} for {label}. State its unit, such as "uV": '
                    "with --unit, or as unit under the rig's stream."
                )
            scales[index] = scale or 1.0
    return scales


def stated_scale(unit: str, si: str) -> float | None:
    if unit.removeprefix("-").isdigit() and len(unit) <= 3:
        return float(10.0 ** int(unit))
    if len(unit) > 3 and unit.replace(" ", "").isalpha():
        unit = unit.casefold().replace(" ", "")
    return factor("uV" if unit.casefold() in ("uv", "μv") else unit, si)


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
