"""A head that moves, from the recording to the alarm, the dipole and head.pos."""

from dataclasses import replace

import mne
import numpy as np
import pytest

from rigctl.acquisition.description import describe
from rigctl.acquisition.header import POSITION_LABELS
from rigctl.errors import Refusal
from rigctl.pipeline.head import earlier_position, way_back
from rigctl.pipeline.offline import analyse
from rigctl.pipeline.online import OnlineAnalysis
from rigctl.pipeline.results import Overview
from rigctl_analysis.movement import displacement
from tests.support.commands import rigctl
from tests.support.files import json_of, write
from tests.support.head_coils import helmet, noise, positions_of, slipping, stale, with_coils
from tests.support.in_memory import job_of, record, sensors_of
from tests.support.xdf import markers_at, signal_header, write_xdf

SI = np.array([0.042, 0.005, 0.092])
SLIP = np.array([0.004, 0.004, 0.0083])
PROTOCOL = """
format = 1
[stimuli.early]
marker = "early"
[stimuli.late]
marker = "late"
[analysis]
epoch = ["-50 ms", "100 ms"]
baseline = ["-50 ms", "0 ms"]
dipole = ["30 ms", "50 ms"]
reject.amplitude = { grad = "2000 fT/cm" }
"""


@pytest.fixture(scope="module")
def slipped():
    """The virtual participant slips in mid-block, under a header that is 17 mm off."""
    protocol = slipping(60)
    recorded = record(protocol, sensors_of("P1", rate=1000), "P1", 1, slips_at=30)
    return protocol, replace(recorded, info=stale(recorded.info))


def test_the_alarm_comes_within_three_seconds_and_tells_the_way_back(slipped):
    protocol, recorded = slipped
    recorded = replace(recorded, until=[0])
    online, slip, alarms = (
        OnlineAnalysis(job_of(protocol, recorded)),
        recorded.truth["head_movement"]["slipped_at_s"],
        (),
    )
    while not alarms:
        recorded.until[0] += 250
        alarms = [alarm for news in online.news() if isinstance(news, Overview) for alarm in news.alarms]
        assert recorded.until[0] < 1000 * (slip + 3)
    assert recorded.until[0] > 1000 * slip
    assert [alarm.kind for alarm in alarms] == ["head-moved"]
    assert "move it 8 mm up, 5 mm forward, 3 mm left" in alarms[0].text


def test_the_dipole_is_that_of_a_still_head_and_the_coils_cost_nothing(slipped):
    protocol, recorded = slipped
    without_coils = record(protocol, sensors_of("P1", rate=1000), "P1", 1, head_coils=False)
    moved, still = (analyse(job_of(protocol, each)) for each in (recorded, without_coils))
    dipoles = [each.conditions["attend/standard"].check.dipole.position for each in (moved, still)]
    assert np.linalg.norm(np.subtract(*dipoles)) < 0.0015
    assert moved.overview.bad_channels == still.overview.bad_channels
    assert all(
        ours.reason in (None, theirs.reason)
        for ours, theirs in zip(moved.outcomes, still.outcomes, strict=True)
    )
    assert moved.overview.head.largest == pytest.approx(0.01, abs=0.001)
    assert str(moved.verdict.grade) == "doubtful"
    assert still.overview.head is None


def at(info, shift):
    position = info["dev_head_t"]["trans"].copy()
    position[:3, 3] += shift
    return mne.Info({**info, "dev_head_t": mne.Transform("meg", "head", position)})


def run_of(info, name, seconds=6, seed=0):
    """SI answers every 250 ms. The fields are MNE's."""
    raw, onsets = noise(info, seconds, seed), np.arange(0.5, seconds - 0.5, 0.25)
    dipole = mne.Dipole([0.0], [SI], [1.0], [[0, 1, 0]], [100])
    sphere = mne.make_sphere_model("auto", None, info)
    field = mne.make_forward_dipole(dipole, sphere, info)[0]["sol"]["data"]
    course = np.exp(-(((raw.times - onsets[:, None] - 0.04) / 0.01) ** 2)).sum(axis=0)
    data = 0.3 * raw.get_data()
    data[:306] += 5e-8 * field * course
    return mne.io.RawArray(data, info).set_annotations(mne.Annotations(onsets, 0, name))


@pytest.fixture(scope="module")
def runs(recordings):
    """The second has the head 10 mm from the first."""
    info = helmet(recordings)
    return run_of(info, "early"), run_of(at(info, SLIP), "late", seed=1)


def analysed(folder, *files, more=""):
    done = rigctl(
        "analyze",
        files[0],
        *(["--recording", *files[1:]] if files[1:] else []),
        "--protocol",
        write(folder, "p.toml", PROTOCOL + more),
        "--out",
        folder / "out",
    )
    assert done.status == 0, done.err
    results = json_of(folder / "out")
    errors = [
        np.linalg.norm(each["dipole"]["position_mm"] - SI * 1e3) for each in results["conditions"].values()
    ]
    return results, max(errors)


def saved(raw, path):
    raw.save(path)
    return path


@pytest.mark.parametrize("more", ["", "clean.sss = { find_bad = false }"])
def test_runs_with_the_head_elsewhere_are_brought_to_one_position(runs, tmp_path, more):
    runs = run_of(runs[0].info, "early", 10.1), runs[1]  # MNE's SSS needs ten seconds without a gap
    files = [saved(raw, tmp_path / f"{number}_raw.fif") for number, raw in enumerate(runs)]
    results, error = analysed(tmp_path, *files, more=more)
    assert error < 1
    assert results["head_movement"]["largest_mm"] == pytest.approx(10, abs=0.1)
    assert results["alarms"] == ["head-moved"]
    early, late = (
        each.data[:, 80:100].mean(axis=1) for each in mne.read_evokeds(tmp_path / "out" / "average-ave.fif")
    )
    assert np.linalg.norm(early - late) < 0.1 * np.linalg.norm(early)


def test_sss_brings_a_person_to_a_given_position(runs, tmp_path):
    more = 'clean.sss = { find_bad = false, destination = ["0 mm", "10 mm", "60 mm"] }'
    saved(runs[0], tmp_path / "a_raw.fif")
    rigctl(
        "analyze",
        tmp_path / "a_raw.fif",
        "--protocol",
        write(tmp_path, "p.toml", PROTOCOL + more),
        "--out",
        tmp_path / "out",
    )
    assert earlier_position(tmp_path / "out")[:3] == pytest.approx(
        np.column_stack([np.eye(3), [0, 0.01, 0.06]]), abs=1e-6
    )
    dipole = json_of(tmp_path / "out")["conditions"]["early"]["dipole"]
    assert np.linalg.norm(dipole["position_mm"] - SI * 1e3) < 1


@pytest.mark.parametrize("more", ["", "clean.sss = { find_bad = false }"])
def test_mnes_coils_give_a_path_that_mne_reads(runs, tmp_path, more):
    """The head slips between two trials, and the file's first sample is not its first of all."""
    info, first, second = runs[0].info, *(each.info["dev_head_t"]["trans"] for each in runs)
    rows = [
        (time, *mne.transforms.rot_to_quat(own[:3, :3]), *own[:3, 3], 1, 0, 0)
        for time, own in ((0, first), (5.7, first), (6.3, second))
    ]
    raw = with_coils(mne.io.RawArray(np.hstack([each.get_data() for each in runs]), info), np.array(rows))
    raw = mne.io.RawArray(raw.get_data(), stale(info), first_samp=3000)
    onsets = np.concatenate([runs[0].annotations.onset, runs[1].annotations.onset + 6])
    raw.set_annotations(mne.Annotations(onsets, 0, ["early"] * 20 + ["late"] * 20))
    results, error = analysed(tmp_path, saved(raw, tmp_path / "a_raw.fif"), more=more)
    assert error < 1
    assert [each["accepted"] for each in results["conditions"].values()] == [20, 20]
    assert (results["bad_channels"], results["head_movement"]["origin"]) == ([], "coils")
    path = mne.chpi.read_head_pos(tmp_path / "out" / "head.pos")
    assert path[0, 0] == 3
    assert displacement(positions_of(path[path[:, 0] < 8.5]), first).max() < 1e-4
    assert displacement(positions_of(path[path[:, 0] > 9.3]), second).max() < 1e-4
    assert displacement(earlier_position(tmp_path / "out" / "head.pos"), first) > 0.004


def test_megins_stream_of_positions_places_a_signal_that_has_none(runs, tmp_path):
    info = mne.Info({**runs[0].info, "dev_head_t": None, "hpi_meas": [], "hpi_results": []})
    stamps, told = 100 + np.arange(12_000) / 1000, 99.5 + np.arange(25) / 2
    positions = [runs[int(time >= 106)].info["dev_head_t"]["trans"] for time in told]
    rows = np.array([[*own[:3, :3].ravel(), *own[:3, 3]] for own in positions])
    rows[3] = 0  # as a sender might fill in for a fit that failed
    header = signal_header([(label, None, None) for label in POSITION_LABELS], 0, "HPI", "MEG")
    onsets = 100 + np.concatenate([runs[0].annotations.onset, runs[1].annotations.onset + 6])
    streams = [
        (
            describe(info, "MEG", format="float32"),
            stamps,
            np.hstack([each.get_data() for each in runs]).T,
            stamps,
        ),
        (header, told, rows, told),
        markers_at(onsets, ["early"] * 20 + ["late"] * 20),
    ]
    results, error = analysed(tmp_path, file := write_xdf(tmp_path / "a.xdf", streams))
    assert error < 1
    assert results["head_movement"]["origin"] == "stream"
    assert any("1 row of the stream of head positions" in text for text in results["warnings"])
    assert 'Head position "HPI"' in rigctl("inspect", file).out


def test_the_way_back_is_told_in_the_participants_own_directions():
    def with_head(shift=(0, 0, 0), turn=(0, 0, 0)):
        to_device = mne.transforms.rotation(*np.radians(turn))
        to_device[:3, 3] = shift + (np.eye(3) - to_device[:3, :3]) @ (0, 0, 0.04)
        return np.linalg.inv(to_device)

    assert way_back(with_head((0.004, 0, -0.007)), np.eye(4)) == "7 mm up, 4 mm left"
    assert way_back(with_head(turn=(5, 0, 0)), np.eye(4)) == "chin down 5°"  # the nose had gone up
    assert way_back(with_head(turn=(0, 4, 0)), np.eye(4)) == "tilt left 4°"  # the crown had gone right
    assert way_back(with_head(turn=(0, 0, 3)), np.eye(4)) == "turn right 3°"  # the nose had gone left


@pytest.mark.parametrize("name", ["nothing", "sep-c4_raw.fif", "biosemi.bdf", "head"])
def test_what_holds_no_earlier_position_is_refused(recordings, name):
    with pytest.raises(Refusal, match="head position"):
        earlier_position(recordings / name)
