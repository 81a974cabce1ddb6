"""Files of format 1. They are never regenerated: every later version must open them.

`second-session` is of the second release, on a rigbox. All else is of the first.
"""

import json
import shutil
from pathlib import Path

import mne
import numpy as np
import pytest

from rigctl import analyze, read_session
from rigctl.errors import Refusal
from rigctl.pipeline.methods.heads import read_head
from rigctl.storage.names import HEAD
from rigctl.storage.pulses import deliveries_in, read_accounts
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
    stored = events_of(HERE / "session")  # later columns follow these
    assert [dict(list(row.items())[: len(stored[0])]) for row in events_of(tmp_path)] == stored
    then, now = (
        mne.read_evokeds(f / "average-ave.fif", verbose="error") for f in (HERE / "session", tmp_path)
    )
    assert [(e.comment, e.nave) for e in now] == [(e.comment, e.nave) for e in then]
    for old, new in zip(then, now, strict=True):
        np.testing.assert_allclose(new.data, old.data, atol=1e-5 * np.abs(old.data).max())


def test_the_export_gives_the_sessions_averages(tmp_path):
    assert rigctl("analyze", HERE / "export", "--out", tmp_path).status == 0
    for old, new in zip(
        read_session(HERE / "session").evokeds(), read_session(tmp_path).evokeds(), strict=True
    ):
        assert (new.comment, new.nave) == (old.comment, old.nave)
        np.testing.assert_allclose(new.data, old.data, atol=1e-4 * np.abs(old.data).max())


def test_a_session_with_trains_sequences_and_answers_gives_what_it_gave():
    then, now = read_session(HERE / "second-session"), analyze(HERE / "second-session")
    assert now.events.equals(then.events)
    assert now.results["behaviour"] == then.results["behaviour"]
    for old, new in zip(then.evokeds(), now.evokeds(), strict=True):
        assert (new.comment, new.nave, new.ch_names) == (old.comment, old.nave, old.ch_names)
        np.testing.assert_allclose(new.data, old.data, atol=1e-5 * np.abs(old.data).max())
    [account] = read_accounts(then.path)
    assert [delivery.settled.status for delivery in deliveries_in(account)] == ["delivered"] * 14
    assert rigctl("check", then.path / "protocol.toml", "--rig", then.path / "rig.toml").status == 0


def with_manifest(tmp_path, **entries):
    folder = shutil.copytree(HERE / "session", tmp_path / "copy")
    (folder / "session.json").write_text(json.dumps(json_of(folder, "session.json") | entries))
    return folder


def test_the_operators_edits_still_apply(tmp_path):
    edits = {"lowpass": [40.0, 2], "highpass": None, "dipole": [0.03, 0.04], "bad_channels": ["Oz"]}
    folder = with_manifest(tmp_path, edits=edits | {"good_channels": ["Cz"]})
    assert rigctl("analyze", folder, "--out", tmp_path / "out").status == 0
    info = mne.io.read_info(tmp_path / "out" / "average-ave.fif", verbose="error")
    assert (info["highpass"], info["lowpass"], info["bads"]) == (0, 40, ["Oz"])
    assert 30 <= json_of(tmp_path / "out")["conditions"]["mixed/touch"]["dipole"]["latency_ms"] <= 40


def test_what_watch_stored_about_its_stream_still_applies(tmp_path):
    reading = {"unit": None, "trigger_channel": "Status", "trigger_mask": 255, "source_id": None}
    folder = with_manifest(tmp_path, reading=reading | {"stream_delay": None}, delay=0.01)
    assert rigctl("analyze", folder, "--out", tmp_path / "out").status == 0
    then, now = (np.array([float(r["onset"]) for r in events_of(f)]) for f in (folder, tmp_path / "out"))
    assert now - then == pytest.approx(0.01, abs=1e-3)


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


def test_a_stored_head_opens_and_one_of_a_newer_format_is_refused(tmp_path):
    (file := tmp_path / HEAD).parent.mkdir()
    file.write_text('{"format": 1, "head": "sphere", "skull_mS_per_m": 5.0}')
    assert (read_head(tmp_path).head, read_head(tmp_path).skull) == ("sphere", 0.005)
    file.write_text(file.read_text().replace('"format": 1', '"format": 2'))
    with pytest.raises(Refusal, match="Upgrade rigctl"):
        read_head(tmp_path)
