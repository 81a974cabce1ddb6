"""Files of format 1. They are never regenerated: every later version must open them."""

import shutil
from pathlib import Path

import mne
import numpy as np
import pytest

from tests.support.commands import rigctl
from tests.support.files import events_of, json_of

HERE = Path(__file__).parent
FILES = {"protocol": "protocol.toml", "rig": "rig.toml", "thresholds": "thresholds.toml"}


def check(folder):
    protocol, rig, thresholds = (folder / name for name in FILES.values())
    return rigctl("check", protocol, "--rig", rig, "--thresholds", thresholds)


def test_the_protocol_rig_and_thresholds_give_the_dose_that_they_gave():
    result = check(HERE)
    assert result.status == 0, result.err
    (dose,) = json_of(HERE / "session", "session.json")["doses"]["median"]
    assert dose.partition(": ")[2] in result.out


def test_the_seed_gives_the_trials_that_it_gave():
    lines = rigctl("plan", HERE / "protocol.toml", "--seed", 7, "--subject", "s01").out.splitlines()[1:]
    rows = events_of(HERE / "session")
    assert [line.split("\t")[3] for line in lines] == [row["trial_type"] for row in rows]
    onsets = [float(row["planned"]) - float(rows[0]["planned"]) for row in rows]
    assert [float(line.split("\t")[2]) for line in lines] == pytest.approx(onsets, abs=2e-6)


def test_the_session_gives_the_averages_and_events_that_it_gave(tmp_path):
    assert rigctl("analyze", HERE / "session", "--out", tmp_path).status == 0
    assert events_of(tmp_path) == events_of(HERE / "session")
    then, now = (
        mne.read_evokeds(f / "average-ave.fif", verbose="error") for f in (HERE / "session", tmp_path)
    )
    assert [(e.comment, e.nave) for e in now] == [(e.comment, e.nave) for e in then]
    for old, new in zip(then, now, strict=True):
        np.testing.assert_allclose(new.data, old.data, atol=1e-5 * np.abs(old.data).max())


@pytest.mark.parametrize("name", FILES.values())
def test_a_file_of_a_newer_format_is_refused(tmp_path, name):
    folder = shutil.copytree(HERE, tmp_path / "copy")
    (folder / name).write_text((HERE / name).read_text().replace("format = 1", "format = 2"))
    result = check(folder)
    assert (result.status, name in result.err, "Upgrade rigctl" in result.err) == (2, True, True)


def test_a_session_of_a_newer_format_is_refused(tmp_path):
    manifest = shutil.copytree(HERE / "session", tmp_path / "copy") / "session.json"
    manifest.write_text(manifest.read_text().replace('"format": 1', '"format": 2'))
    result = rigctl("analyze", manifest.parent, "--out", tmp_path / "out")
    assert (result.status, "Upgrade rigctl" in result.err) == (2, True)
