"""Brings the geometry and head position that a stream or file lacks, from a FIF, a montage or electrodes.

Electrode positions come out in metres in the head frame. No unit or frame is ever guessed.
"""

import contextlib
import copy
import datetime
import json
import re
import tempfile
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.transforms import apply_trans, get_ras_to_neuromag_trans
from numpy.typing import NDArray

from rigctl.errors import Refusal
from rigctl.protocol.reading.decoding import (
    CODE_PAGE,
    MEGABYTE,
    UNREADABLE,
    decode,
    is_file,
    read_bytes,
    read_text,
)
from rigctl.protocol.reading.spelling import nearest, spelt_as
from rigctl.protocol.reading.tables import NoHeader, Row, Sheet, read_table
from rigctl.protocol.reading.units import scale_of, split_quantity, tidy

_SENSOR_TYPES = ("mag", "grad", "eeg")
_FROM_THE_FILE = ("dev_head_t", "dev_ctf_t", "ctf_head_t", "dig", "comps", "projs", "proc_history")


def with_sensors(info: mne.Info, sensors: str, notes: list[str]) -> mne.Info:
    """`sensors` is a FIF file, the name of an EEG montage, or an electrode file. Channels match by name."""
    if is_fif(sensors):
        return _from_fif(info, Path(sensors), notes)
    return _from_montage(info, _montage(sensors, notes), sensors, notes)


def is_fif(name: str) -> bool:
    return name.casefold().endswith((".fif", ".fif.gz"))


def age_note(sensors: str) -> str | None:
    """For a live session: a head position holds for one sitting only."""
    if not is_fif(sensors):
        return None
    info = _read_fif(Path(sensors))
    if not info["meas_date"] or not info["dev_head_t"] or not len(mne.pick_types(info, meg=True)):
        return None
    # With today's zone given, since Windows cannot look one up for an anonymised date before 1970.
    day = info["meas_date"].astimezone(datetime.datetime.now().astimezone().tzinfo).date()
    if day == datetime.date.today():
        return None
    return (
        f"The head position in {Path(sensors).name} is from {day}, not today. "
        "Dipoles will be off by as much as it differs."
    )


def _read_fif(path: Path) -> mne.Info:
    try:
        return mne.io.read_info(path, verbose="error")
    except Exception as error:
        raise Refusal(f"Cannot read sensors from {path}: {error}") from None


def _plain(label: str) -> str:
    """Neuromag's names come with and without a space, and CTF's with and without a serial number."""
    stem, dash, serial = label.rpartition("-")
    return (stem if dash and serial.isdigit() and len(serial) > 2 else label).replace(" ", "").casefold()


def _from_fif(info: mne.Info, path: Path, notes: list[str]) -> mne.Info:
    known = _read_fif(path)
    ours = {_plain(label): label for label in info["ch_names"]}
    names = {label: ours[_plain(label)] for label in known["ch_names"] if _plain(label) in ours}
    types = dict(zip(known["ch_names"], known.get_channel_types(), strict=True))
    if not any(types[label] in _SENSOR_TYPES for label in names):
        raise _no_match(path.name, known["ch_names"], info)
    if known.compensation_grade and any(
        kind == "ref_meg" and label not in names for label, kind in types.items()
    ):
        raise Refusal(
            f"{path.name} is compensated with reference channels that the recording lacks. Record them too."
        )
    mne.rename_channels(known, names, verbose="error")
    known = mne.pick_info(
        known, [known["ch_names"].index(label) for label in names.values()], verbose="error"
    )
    by_name = {ch["ch_name"]: ch for ch in known["chs"]}
    _note_unplaced(info, set(by_name), path.name, notes)
    merged = {
        **copy.deepcopy(info),
        **{key: known[key] for key in _FROM_THE_FILE if known[key]},
        "chs": [by_name.get(ch["ch_name"], ch) for ch in info["chs"]],
        "bads": sorted({*info["bads"], *known["bads"]}),
    }
    return mne.Info(merged)


def _montage(sensors: str, notes: list[str]) -> mne.channels.DigMontage:
    if is_file(sensors):
        return read_electrodes(Path(sensors), notes)
    built_in = mne.channels.get_builtin_montages()
    try:
        with mne.use_log_level("error"):
            return mne.channels.make_standard_montage(spelt_as(sensors, built_in))
    except ValueError:
        raise Refusal(f'"{sensors}" is neither a file nor a montage. {nearest(sensors, built_in)}') from None


def _from_montage(
    info: mne.Info, montage: mne.channels.DigMontage, source: str, notes: list[str]
) -> mne.Info:
    placed = {label.casefold() for label in montage.ch_names}
    matched = {label for label in info["ch_names"] if label.casefold() in placed}
    if not matched:
        raise _no_match(source, montage.ch_names, info)
    info = info.copy()
    kinds = zip(info["ch_names"], info.get_channel_types(), strict=True)
    info.set_channel_types(
        {n: "eeg" for n, kind in kinds if n in matched and kind == "misc"}, on_unit_change="ignore"
    )
    _note_unplaced(info, matched, source, notes)
    return info.set_montage(montage, match_case=False, on_missing="ignore", verbose="error")


def _no_match(source: str, theirs: list[str], info: mne.Info) -> Refusal:
    return Refusal(
        f"No sensor of {source} ({', '.join(theirs[:3])}, ...) has the name of a recorded channel "
        f"({', '.join(info['ch_names'][:3])}, ...). Give the sensors of this recording."
    )


def _note_unplaced(info: mne.Info, matched: set[str], source: str, notes: list[str]) -> None:
    kinds = dict(zip(info["ch_names"], info.get_channel_types(), strict=True))
    placed_kinds = {kinds[label] for label in matched}
    missing = [
        n for n, kind in kinds.items() if kind in _SENSOR_TYPES and kind in placed_kinds and n not in matched
    ]
    if missing:
        notes.append(f"{source} has no position for {len(missing)} channels: {', '.join(missing[:6])}.")


MOST_ELECTRODES = 4096
TEMPLATE_RADIUS = 0.095
_TYPICAL_DISTANCE = (0.04, 0.17)  # from between the ears: a newborn's temple to an adult's crown
_FARTHEST = 0.25

_COLUMNS = {
    "label": ("label", "labels", "name", "electrode", "channel", "ch_name", "site"),
    **{axis: (axis,) for axis in "xyz"},
    "unit": ("unit", "units"),
    "frame": ("frame",),
}
_FIDUCIALS = {
    "nasion": ("nasion", "nas", "nz", "fidnz"),
    "lpa": ("lpa", "fidt9", "leftear"),
    "rpa": ("rpa", "fidt10", "rightear"),
}
_HEAD_FRAMES = ("head", "captrak", "elektaneuromag", "neuromagelektamegin")
_NOSE_FIRST_FRAMES = ("ctf", "eeglab", "eeglab-hj", "4dbti", "kityokogawa")
# These formats define x to the right and y to the nose. The other two leave the axes to the digitiser.
_WITH_AXES = (".loc", ".locs", ".eloc", ".elp", ".bvef", ".csd", ".sfp", ".txt")
_WITHOUT_AXES = (".elc", ".xyz")
_ALONG_AXIS = (("t7", "t8", 0), ("fp1", "fp2", 0), ("o1", "o2", 0), ("pz", "fz", 1), ("o1", "fp1", 1))

Point = NDArray[np.float64]


@dataclass
class _Cloud:
    points: dict[str, Point]
    frame: str = ""
    fiducials: dict[str, Point] = field(default_factory=dict)


def read_electrodes(path: Path, notes: list[str]) -> mne.channels.DigMontage:
    suffix = path.suffix.lower()
    is_table = suffix not in (*_WITH_AXES, *_WITHOUT_AXES) or (
        suffix == ".txt" and not re.match(r"(?is).{0,200}\btheta\s+phi\b", read_text(path))
    )
    cloud = _from_table(path) if is_table else _from_mne(path, notes)
    if len(cloud.points) > MOST_ELECTRODES:
        raise _too_many(path)
    electrodes, fiducials = _in_head_frame(cloud, path.name, notes)
    _check_size(electrodes, path.name)
    _check_directions(electrodes, path.name)
    return mne.channels.make_dig_montage(electrodes, coord_frame="head", **fiducials)


def _too_many(path: Path) -> Refusal:
    return Refusal(f"{path.name} is above the limit of {MOST_ELECTRODES} electrodes.")


def _from_table(path: Path) -> _Cloud:
    try:
        sheet = read_table(path, _COLUMNS, ("label", "x", "y", "z"))
    except NoHeader as refusal:
        raise Refusal(f"{refusal} The header should read: label, x (mm), y (mm), z (mm).") from None
    unit, cloud = _from_sidecar(path)
    seen: set[str] = set()
    for row in sheet.rows:
        label = row.cells["label"]
        if not label or label.casefold() in seen:
            raise sheet.refusal(row, f'each row needs a label of its own, and this has "{label[:80]}".')
        seen.add(label.casefold())
        if all(row.cells[axis].casefold() in ("", "n/a", "na", "nan") for axis in "xyz"):
            continue
        cloud.points[label] = np.array([_coordinate(sheet, row, axis, unit) for axis in "xyz"])
        if frame := row.cells.get("frame", "").casefold():
            if cloud.frame not in ("", frame):
                raise sheet.refusal(row, f'its frame is not "{cloud.frame}", as before. Use one frame.')
            cloud.frame = frame
    return cloud


def _coordinate(sheet: Sheet, row: Row, axis: str, sidecar_unit: str | None) -> float:
    try:
        # No coordinate on a head runs into thousands, so a comma marks decimals.
        number, own_unit = split_quantity(row.cells[axis].replace(",", "."), "12.5 mm")
        units = {own_unit, row.cells.get("unit"), sheet.columns[axis].unit, sidecar_unit}
        scales = {scale_of(unit, "m", "mm") for unit in units if unit}
        if not scales:
            raise ValueError(
                f'no unit is stated. Put it in the header, as "{axis} (mm)", or in a BIDS coordsystem.json'
            )
        if len(scales) > 1:
            raise ValueError(f"it is stated in {' and in '.join(sorted(filter(None, units)))}. Keep one unit")
    except ValueError as error:
        raise sheet.refusal(row, f"{axis}: {error}.") from None
    return number * scales.pop()


def _from_sidecar(path: Path) -> tuple[str | None, _Cloud]:
    """The unit, frame and fiducials that BIDS keeps beside electrodes.tsv."""
    sidecar = path.with_name(re.sub(r"(?i)electrodes\.tsv$", "coordsystem.json", path.name))
    if sidecar == path or not is_file(sidecar):
        return None, _Cloud({})
    try:
        keys: dict[str, Any] = {k.casefold(): v for k, v in json.loads(read_text(sidecar)).items()}
        unit, frame = keys.get("eegcoordinateunits", "n/a").strip(), keys.get("eegcoordinatesystem", "")
        cloud = _Cloud({}, frame.strip().casefold())
        if keys.get("anatomicallandmarkcoordinatesystem", "").strip().casefold() == cloud.frame != "":
            scale = scale_of(keys.get("anatomicallandmarkcoordinateunits", unit), "m", "mm")
            for label, point in keys.get("anatomicallandmarkcoordinates", {}).items():
                cloud.fiducials[label] = np.array(point, dtype=float).reshape(3) * scale
    except (ValueError, TypeError, AttributeError, RecursionError, OverflowError) as error:
        raise Refusal(f"{sidecar.name} is not a valid BIDS coordinate system: {error}.") from None
    return None if unit.casefold() == "n/a" else unit, cloud


def _from_mne(path: Path, notes: list[str]) -> _Cloud:
    suffix, text = path.suffix.lower(), _plain_text(path)
    # MNE's search for duplicates is quadratic. Head-shape points take no part in it.
    if suffix != ".bvef" and text.count("\n") - text.count("headshape") > 2 * MOST_ELECTRODES + 100:
        raise _too_many(path)
    # Only these state a unit. A BrainVision radius of 1 marks an idealised position.
    is_measured = suffix == ".elc" or (suffix == ".bvef" and not re.search(r"<Radius>\s*1(\.0*)?\s*<", text))
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.filterwarnings("error", "Duplicate channel")
        (clean := Path(folder, "electrodes" + suffix)).write_text(text, encoding="utf-8")
        try:
            size = None if is_measured else TEMPLATE_RADIUS
            found = mne.channels.read_custom_montage(clean, size, verbose="warning").get_positions()
        except Exception as error:  # MNE's readers raise whatever they meet
            cause = str(error).replace(str(clean), path.name).partition(", the last will")[0][:300]
            raise Refusal(f"{path.name} cannot be read as a {suffix} file: {cause}") from None
    points = {**found["ch_pos"], **{name: found[name] for name in _FIDUCIALS if found[name] is not None}}
    if any(UNREADABLE in label for label in points):
        raise Refusal(f"{path.name}: {CODE_PAGE}")
    if not is_measured:
        radius = np.median([float(np.linalg.norm(point)) for point in points.values()] or [0.0])
        points = {label: point * TEMPLATE_RADIUS / (radius or 1) for label, point in points.items()}
        notes.append(
            f"{path.name} states no size, so the head is a template of {TEMPLATE_RADIUS * 1e3:g} mm radius."
        )
    return _Cloud(points, "head" if suffix in _WITH_AXES else "")


def _plain_text(path: Path) -> str:
    """The one spelling that MNE's readers take."""
    data = read_bytes(path, MEGABYTE)
    if declared := re.match(rb"""<\?xml[^>]*encoding=["']([\w-]+)""", data):
        with contextlib.suppress(LookupError, ValueError):
            data = data.decode(declared[1].decode()).encode()
    text = re.sub(r"^\s*<\?xml[^>]*>", "", decode(data, path.name))
    text = re.sub(r"(?<=\d),(?=\d)", ".", text)
    text = re.sub(
        r"(?im)^[ \t]*(?:(positions)|(labels)|unitposition[ \t]+(\w+))[ \t]*$",
        lambda line: f"UnitPosition {line[3].lower()}" if line[3] else (line[1] or line[2]).capitalize(),
        text,
    )
    return "".join("\t".join(tidy(line).split()) + "\n" for line in text.splitlines() if line.strip())


def _in_head_frame(cloud: _Cloud, name: str, notes: list[str]) -> tuple[dict[str, Point], dict[str, Point]]:
    """The electrodes, and the three fiducials if all are there."""
    points = {**cloud.fiducials, **cloud.points}
    if broken := [label for label, point in points.items() if not np.all(np.abs(point) < 1e6)]:
        raise Refusal(f"{name}: the position of {broken[0]} is not a usable number.")
    labels = {label.casefold(): label for label in points}
    found = {
        fiducial: next((labels[s] for s in spellings if s in labels), None)
        for fiducial, spellings in _FIDUCIALS.items()
    }
    fiducials = {fiducial: points[label] for fiducial, label in found.items() if label}
    # Some programs write zeros for an electrode that was not measured.
    electrodes = {k: p for k, p in cloud.points.items() if k not in found.values() and p.any()}
    to_head = np.eye(4)
    if len(fiducials) == 3:
        to_head = _from_fiducials(name, **fiducials)
    elif cloud.frame in _NOSE_FIRST_FRAMES:
        to_head[:2, :2] = [[0, -1], [1, 0]]
        notes.append(f"{name} has no landmarks, so its {cloud.frame} frame is matched only to a few mm.")
    elif cloud.frame not in _HEAD_FRAMES:
        raise Refusal(
            f"{name} does not say which way its axes point. Add the positions of Nasion, LPA and RPA. "
            "Or, if x runs from the left ear to the right and y to the nasion, give a table with a column "
            '"frame" that says "head".'
        )
    electrodes, fiducials = (
        {k: apply_trans(to_head, p) for k, p in d.items()} for d in (electrodes, fiducials)
    )
    return electrodes, fiducials if len(fiducials) == 3 else {}


def _from_fiducials(name: str, nasion: Point, lpa: Point, rpa: Point) -> Point:
    if np.linalg.norm(np.cross(rpa - lpa, nasion - lpa)) <= 0.1 * np.sum((rpa - lpa) ** 2):
        raise Refusal(f"{name}: Nasion, LPA and RPA lie nearly on one line. Check their positions.")
    return np.asarray(get_ras_to_neuromag_trans(nasion, lpa, rpa))


def _check_size(electrodes: dict[str, Point], name: str) -> None:
    if not electrodes:
        raise Refusal(f"{name} holds no position of an electrode.")
    distances = {label: float(np.linalg.norm(point)) for label, point in electrodes.items()}
    typical, (least, most) = np.median(list(distances.values())), _TYPICAL_DISTANCE
    if not least <= typical <= most:
        raise Refusal(
            f"{name}: the electrodes lie about {typical * 1e3:.3g} mm from the middle of the head, and on a "
            f"real head {least * 1e3:g} to {most * 1e3:g} mm. Check the unit that the file states."
        )
    if far := [label for label, distance in distances.items() if distance > _FARTHEST]:
        raise Refusal(
            f"{name}: {far[0]} lies {distances[far[0]] * 1e3:.4g} mm from the middle of the head. Check it."
        )


def _check_directions(electrodes: dict[str, Point], name: str) -> None:
    """A mirrored or turned cap would put a dipole in the wrong hemisphere, with a perfect fit."""
    cure = "Check that LPA and RPA are not swapped, and the order and signs of the axes."
    if np.mean([point[2] for point in electrodes.values()]) < 0:
        raise Refusal(f"{name}: the electrodes lie below the ears. {cure}")
    labels = {label.casefold(): label for label in electrodes}
    for start, end, axis in _ALONG_AXIS:
        if start in labels and end in labels:
            step = electrodes[labels[end]] - electrodes[labels[start]]
            if step[axis] < 0.7 * np.linalg.norm(step):
                side = ("to the right of", "in front of")[axis]
                raise Refusal(f"{name}: {labels[end]} does not lie {side} {labels[start]}. {cure}")
