"""Electrode positions from a file or a stream's description, in metres in the head frame."""

import contextlib
import importlib
import json
import re
import tempfile
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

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
from rigctl.protocol.reading.tables import NoHeader, Row, Sheet, read_table
from rigctl.protocol.reading.units import scale_of, split_quantity, tidy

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
# These formats define x to the right and y to the nose. The others leave the axes to the digitiser.
_WITH_AXES = (".loc", ".locs", ".eloc", ".elp", ".bvef", ".csd", ".sfp", ".txt")
_WITHOUT_AXES = (".elc", ".xyz", ".bvct")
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
    return _checked(*_in_head_frame(cloud, path.name, notes), path.name)


def described_electrodes(
    channels: dict[str, Element], desc: Element, name: str, notes: list[str]
) -> mne.channels.DigMontage | None:
    """From each channel's `location/X,Y,Z`, and from `fiducials`. `name` is the stream's.

    BioSemi's app copies an .sfp file there, so the axes are that format's and no unit is stated.
    """
    landmarks = {fiducial.findtext("label", ""): fiducial for fiducial in desc.findall("fiducials/fiducial")}
    cloud = _Cloud(_locations(channels, name), "head", _locations(landmarks, name))
    electrodes, fiducials = _in_head_frame(cloud, name, notes)
    if not electrodes:
        return None
    radius = float(np.median([np.linalg.norm(point) for point in electrodes.values()]))
    # Heads differ less than tenfold, so at most one unit gives the size of one.
    least, most = _TYPICAL_DISTANCE
    unit = next(
        (unit for unit in ("m", "cm", "mm") if least <= radius * scale_of(unit, "m", "mm") <= most), None
    )
    scale = scale_of(unit, "m", "mm") if unit else TEMPLATE_RADIUS / radius
    electrodes, fiducials = ({k: point * scale for k, point in d.items()} for d in (electrodes, fiducials))
    montage = _checked(electrodes, fiducials, name)
    size = f"in {unit}" if unit else f"as a template of {TEMPLATE_RADIUS * 1e3:g} mm radius"
    axes = (
        "by its landmarks" if fiducials else "with x to the right and y to the nose, as it has no landmarks"
    )
    notes.append(f"The electrode positions of {name} are read {size}, and {axes}.")
    return montage


def _locations(nodes: dict[str, Element], name: str) -> dict[str, Point]:
    texts = {
        label: [node.findtext(f"location/{axis}", "") for axis in "XYZ"] for label, node in nodes.items()
    }
    try:
        return {
            label: np.array([float(text.replace(",", ".")) for text in point])
            for label, point in texts.items()
            if any(point)
        }
    except ValueError as error:
        raise Refusal(f"{name}: a position is no number ({error}).") from None


def _checked(electrodes: dict[str, Point], fiducials: dict[str, Point], name: str) -> mne.channels.DigMontage:
    _check_size(electrodes, name)
    _check_directions(electrodes, name)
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
    if (
        suffix not in (".bvef", ".bvct")
        and text.count("\n") - text.count("headshape") > 2 * MOST_ELECTRODES + 100
    ):
        raise _too_many(path)
    # Only these state a unit. A BrainVision radius of 1 marks an idealised position.
    is_measured = suffix in (".elc", ".bvct") or (
        suffix == ".bvef" and not re.search(r"<Radius>\s*1(\.0*)?\s*<", text)
    )
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.filterwarnings("error", "Duplicate channel")
        (clean := Path(folder, "electrodes" + suffix)).write_text(text, encoding="utf-8")
        try:
            size = None if is_measured else TEMPLATE_RADIUS
            found = (
                _read_captrak(clean)
                if suffix == ".bvct"
                else mne.channels.read_custom_montage(clean, size, verbose="warning")
            ).get_positions()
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


def _read_captrak(path: Path) -> mne.channels.DigMontage:
    importlib.import_module("defusedxml.ElementTree")  # MNE's reader uses it without importing it
    return mne.channels.read_dig_captrak(path)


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
