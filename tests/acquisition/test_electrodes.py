import json
from pathlib import Path

import mne
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from rigctl.acquisition.electrodes import read_electrodes
from rigctl.acquisition.sensor_positions import with_sensors
from tests.protocol.examples import refused

CAP = {"Fp1": (-29.4, 110, 30), "T7": (-84.125, 14, 30), "T8": (84, 14, 30), "Cz": (0.5, 20, 139.9)}
LANDMARKS = {"Nasion": (0, 98.5, 0), "LPA": (-78, 0, 0), "RPA": (76, 0, 0)}
HEAD = LANDMARKS | CAP
MONTAGES = Path(mne.__file__).parent / "channels" / "data" / "montages"


def table(points=HEAD, header="label,x (mm),y (mm),z (mm)", move=lambda point: point, end=""):
    rows = (",".join([label, *map(str, move(np.array(p, float)))]) + end for label, p in points.items())
    return "\n".join([header, *rows]) + "\n"


def digitised(point):
    return Rotation.from_euler("xyz", [20, -70, 130], degrees=True).apply(point) + 300


def read(folder, content, name="cap.csv", notes=None):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_electrodes(folder / name, [] if notes is None else notes).get_positions()


def assert_is_the_cap(found):
    assert (found["coord_frame"], list(found["ch_pos"])) == ("head", list(CAP))
    np.testing.assert_allclose(list(found["ch_pos"].values()), np.array(list(CAP.values())) / 1e3, atol=1e-7)


def elc(points):
    rows = table(points, "Positions", digitised).replace(",", " ").splitlines()
    positions = [rows[0], *(row.partition(" ")[2] for row in rows[1:])]
    return "\n".join(["UnitPosition mm", *positions, "Labels", *points, ""])


SAVED = {
    "clean.csv": table(),
    "german.csv": ("Größe\r\n\r\n" + table().replace(",", ";").replace(".", ",")).encode("cp1252"),
    "unicode.txt": table().replace(",", "\t").encode("utf-16"),
    "spaces.txt": table().replace(",", " \u00a0 ").replace("-", "−"),
    "upper.CSV": table(header="NAME,X [MM],Y [MM],Z [MM]"),
    "cm.csv": table(header="electrode,x_cm,y_cm,z_cm", move=lambda point: point / 10),
    "columns.csv": table(CAP, "name,x,y,z,unit,frame", end=",mm,Head"),
    "digitiser.csv": table(move=digitised),
    "unmeasured.csv": table() + "EOG,n/a,n/a,n/a\nECG,0,0,0\n",
    "measured.ELC": elc(HEAD)
    .replace(".", ",")
    .replace("\n", "\r\n")
    .replace("Labels", "LABELS")
    .encode("utf-16"),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_file_as_people_save_it(tmp_path, name):
    assert_is_the_cap(read(tmp_path, SAVED[name], name))


@pytest.mark.parametrize(
    ("system", "move"),
    [("CapTrak", lambda p: p), ("EEGLAB", lambda p: np.array([p[1], -p[0], p[2]])), ("Other", digitised)],
)
def test_bids_takes_unit_and_frame_from_the_sidecar(tmp_path, system, move):
    sidecar = {"EEGCoordinateSystem": system, "EEGCoordinateUnits": "cm"}
    if system == "Other":
        sidecar["AnatomicalLandmarkCoordinateSystem"] = system
        sidecar["AnatomicalLandmarkCoordinateUnits"] = "mm"
        sidecar["AnatomicalLandmarkCoordinates"] = {k: move(p).tolist() for k, p in LANDMARKS.items()}
    (tmp_path / "sub-1_coordsystem.json").write_text(json.dumps(sidecar))
    text = table(CAP, "name,x,y,z", lambda point: move(point) / 10).replace(",", "\t")
    assert_is_the_cap(read(tmp_path, text, "sub-1_electrodes.tsv"))
    (tmp_path / "sub-1_coordsystem.json").write_text("[1]")
    with refused("sub-1_coordsystem.json is not a valid"):
        read(tmp_path, text, "sub-1_electrodes.tsv")


@pytest.mark.filterwarnings("ignore:Fiducial point")
@pytest.mark.parametrize("name", ["biosemi64.txt", "GSN-HydroCel-32.sfp", "EGI_256.csd"])
def test_formats_without_a_size_are_templates_and_say_so(tmp_path, name):
    notes = []
    found = read(tmp_path, (MONTAGES / name).read_text().encode("utf-8-sig"), name, notes)["ch_pos"]
    theirs = mne.channels.transform_to_head(mne.channels.read_custom_montage(MONTAGES / name))
    np.testing.assert_allclose(
        list(found.values()), list(theirs.get_positions()["ch_pos"].values()), atol=1e-6
    )
    assert "template" in notes[0]


BAD = {
    "no unit is stated": table(header="label,x,y,z"),
    "Keep one unit": table(header="label,x (mm),y (mm),z (mm),unit", end=",cm"),
    "which way its axes point": table(CAP),
    "Check the unit": table().replace("mm", "cm"),
    "real head": table(move=lambda point: point / 10),
    "Cz lies 1399 mm": table().replace("139.9", "1399"),
    "below the ears": table(move=lambda point: point * [-1, 1, 1]),
    "T8 does not lie to the right of T7": table(
        CAP, "name,x,y,z,unit,frame", lambda point: point[[1, 0, 2]], ",mm,head"
    ),
    "one line": table().replace("98.5", "0"),
    "label of its own": table() + "CZ,1,2,3",
    "row 8: z": table().replace("139.9", "high"),
    "not a usable number": table().replace("139.9", "1e999"),
    "header should read": table(header=""),
    "no position": table(LANDMARKS),
    "4096 electrodes": table({f"E{number}": (1, 1, 90) for number in range(4097)}),
}


@pytest.mark.parametrize("cause", BAD)
def test_nothing_is_guessed(tmp_path, cause):
    with refused("cap.csv", cause):
        read(tmp_path, BAD[cause])


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.elc", elc(CAP), "which way its axes point"),
        ("a.sfp", "Cz 0 0 9\nCz 0 1 9\n", "Duplicate"),
        ("a.bvef", "<Electrodes", "cannot be read"),
        ("a.loc", "words", "cannot be read"),
    ],
    ids=lambda text: text[:9],
)
def test_bad_files_in_mnes_formats(tmp_path, name, text, cause):
    with refused(name, cause):
        read(tmp_path, text, name)


def test_channels_match_in_any_case_and_the_rest_are_named(tmp_path):
    (tmp_path / "cap.csv").write_text(table())
    info, notes = mne.create_info(["CZ", "t7", "Oz"], 1000, "eeg"), []
    placed = with_sensors(info, str(tmp_path / "cap.csv"), notes)
    np.testing.assert_allclose(placed["chs"][0]["loc"][:3], np.array(CAP["Cz"]) / 1e3)
    assert "Oz" in notes[0]
    assert with_sensors(info, "BioSemi64", [])["dig"]
    with refused('"biosemi64"?'):
        with_sensors(info, "biosemi-64", [])
