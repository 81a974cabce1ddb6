import csv
import datetime
import json
import os
import re
import shutil
import subprocess
from importlib.resources import files

import mne
import mne_bids
import numpy as np
import pytest
import pyxdf

from rigctl.acquisition.aligned.recordings import open_recordings
from rigctl.acquisition.description import describe, is_simulated
from rigctl.acquisition.header import Header, node
from rigctl.acquisition.options import ReadOptions
from rigctl.acquisition.xdf import XdfWriter
from rigctl.cli.study import export
from rigctl.errors import Refusal
from rigctl.pipeline.inputs import open_inputs
from rigctl.pipeline.offline import analyse
from rigctl.protocol.protocol import Protocol
from rigctl.session.run.request import SessionRequest
from rigctl.session.run.running import run_session
from rigctl.sim.participant import load_sensors
from rigctl.study.bids import is_bids, open_bids
from rigctl.study.export.anonymous import anonymize_raw, write_anonymous_xdf
from rigctl.study.export.equipment import manufacturer
from rigctl.study.group.members import find_members
from tests.support.commands import rigctl
from tests.support.files import (
    ANALYSIS,
    STREAM,
    electric_protocol,
    electric_rig,
    events_of,
    plan_of,
    touch_protocol,
)
from tests.support.sessions import ScriptedOperator, lab_for, link_for, simulate

RECORDED = datetime.datetime(2024, 5, 6, 9, tzinfo=datetime.UTC)


def table(path):
    with path.open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file, delimiter="\t"))


@pytest.fixture(scope="module")
def sessions(session_of):
    streams = '[streams.meg]\nname = "MEG"\n[streams.eeg]\nname = "EEG"\n'
    return {
        "meg": session_of("m1", 5, streams=streams, sensors="ctf151+biosemi16"),
        "eeg": session_of("Erika Muster", faults=["stalled-stream"], trials=30),
    }


@pytest.fixture(scope="module")
def dataset(sessions, tmp_path_factory):
    root = tmp_path_factory.mktemp("bids")
    export(sessions["meg"], root)
    export(sessions["eeg"], root, anonymize=True)
    export(sessions["eeg"], root, subject="twice", task="first")
    export(sessions["eeg"], root, subject="twice", task="second")
    return root


def test_the_official_validator_finds_no_error(dataset, tmp_path):
    from deno import find_deno_bin

    # As the validator's own command starts it, but without the permission to use the network.
    bundle = files("bids_validator_deno") / "bids-validator.js"
    permissions = [
        "--allow-read",
        "--allow-env",
        "--allow-write",
        "--allow-sys",
        "--allow-run=git",
        "--deny-net",
    ]
    done = subprocess.run(
        [find_deno_bin(), "run", *permissions, bundle, dataset, "--json"],
        env={**os.environ, "DENO_NO_UPDATE_CHECK": "1", "DENO_DIR": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert done.stdout, done.stderr
    report = json.loads(done.stdout)
    assert [issue for issue in report["issues"]["issues"] if issue["severity"] == "error"] == []
    assert {"meg", "eeg"} <= set(report["summary"]["dataTypes"])
    assert done.returncode == 0


@pytest.mark.parametrize(("kind", "subject", "acquisition"), [("meg", "m1", "main"), ("eeg", "01", None)])
def test_mne_bids_reads_back_the_samples_and_events(dataset, sessions, kind, subject, acquisition):
    path = mne_bids.BIDSPath(subject, task="test", acquisition=acquisition, datatype=kind, root=dataset)
    raw, event_id = mne_bids.read_raw_bids(path, return_event_dict=True, verbose="error")
    logged = [row for row in events_of(sessions[kind]) if row["sample"] != "n/a"]
    stimuli = [a for a in raw.annotations if a["description"].startswith(("one/", "two/"))]
    assert [(round(a["onset"] * 1000), a["description"], event_id[a["description"]]) for a in stimuli] == [
        (int(row["sample"]), f"{row['block']}/{row['trial_type']}", int(row["value"])) for row in logged
    ]
    streams = pyxdf.load_xdf(sessions[kind] / "recording.xdf")[0]
    (recorded,) = (s["time_series"] for s in streams if s["info"]["type"] == [kind.upper()])
    np.testing.assert_allclose(raw.get_data().T, recorded, rtol=1e-6)


def test_two_tasks_of_one_visit_share_a_folder(dataset):
    scans = table(dataset / "sub-twice" / "sub-twice_scans.tsv")
    assert [row["filename"].split("_")[1] for row in scans] == ["task-first", "task-second"]
    assert len(open_bids(dataset / "sub-twice", None)) == 2


def test_onsets_are_when_the_skin_was_pressed(dataset):
    (header,) = dataset.glob("sub-01/eeg/*.vhdr")
    pressure = mne.io.read_raw(header, verbose="error").get_data("PRESSURE")[0]
    rows = table(next(header.parent.glob("*_events.tsv")))
    first = next(row for row in rows if row["stimulus"] == "standard")
    assert np.argmax(pressure > 0.1 * pressure.max()) / 1000 == pytest.approx(
        float(first["onset"]), abs=0.004
    )
    assert (first["sites"], first["valves"], float(first["device_lead"])) == ("left-index-2", "1", 0.032)
    assert {"BAD boundary", "lost"} <= {row["trial_type"] for row in rows}
    assert rows[0].keys() <= json.loads(next(header.parent.glob("*_events.json")).read_text()).keys()


@pytest.mark.parametrize(("kind", "subject"), [("meg", "sub-m1"), ("eeg", "sub-01")])
def test_an_export_analyses_like_its_session(dataset, sessions, kind, subject):
    assert is_bids(dataset / subject)
    assert not is_bids(sessions[kind])
    stored = open_bids(dataset / subject, None)[""]
    assert list(stored.others) == ["eeg"] * (kind == "meg")
    results, saved = (
        analyse(stored.job),
        mne.read_evokeds(sessions[kind] / "average-ave.fif", verbose="error"),
    )
    assert is_simulated(results.info)
    for ours, theirs in zip(results.evokeds(), saved, strict=True):
        assert (ours.comment, ours.nave) == (theirs.comment, theirs.nave)
        np.testing.assert_allclose(ours.data, theirs.data, atol=1e-5 * np.abs(theirs.data).max())


def test_somebody_elses_dataset_needs_a_protocol_and_pools_its_runs(tmp_path):
    raw = mne.io.RawArray(np.zeros((1, 1000)), mne.create_info(["Cz"], 100, "eeg"), verbose="error")
    for task, run, text in (("touch", 1, "tap"), ("touch", 2, "tap"), ("rest", 1, "eyes")):
        path = mne_bids.BIDSPath("7", task=task, run=run, root=tmp_path)
        raw.set_annotations(mne.Annotations([2, 4], 0, text))
        options = {"format": "BrainVision", "allow_preload": True, "overwrite": True, "verbose": "error"}
        mne_bids.write_raw_bids(raw, path, event_id={text: 5 + len(text)}, **options)
    with pytest.raises(Refusal, match="--protocol"):
        open_bids(tmp_path, None)
    text = 'format = 1\nstimuli.finger = { code = 8, delay = "30 ms" }\nanalysis.epoch = ["0 ms", "100 ms"]'
    results = analyse(open_bids(tmp_path, Protocol.parse(text, "theirs.toml"))[""].job)
    assert [outcome.event.sample for outcome in results.outcomes] == [203, 403, 1203, 1403]


def test_an_anonymous_export_names_neither_the_person_nor_the_day(dataset, sessions):
    day = json.loads((sessions["eeg"] / "session.json").read_text())["started"][:10]
    own = [
        path for path in dataset.rglob("*") if path.is_file() and not re.search("sub-(m1|twice)", str(path))
    ]
    assert dataset / "sourcedata/sub-01/task-test/recording.xdf" in own
    for path in own:
        assert not any(
            word.encode() in path.read_bytes() for word in ("Muster", day, day.replace("-", ""))
        ), path
    original = open_inputs(sessions["eeg"], None).job
    anonymous = open_inputs(dataset / "sourcedata/sub-01/task-test/recording.xdf", original.protocol).job
    assert analyse(anonymous).outcomes == analyse(original).outcomes


def test_an_anonymous_xdf_keeps_no_host_note_or_date(tmp_path):
    day = datetime.datetime(2024, 5, 6, tzinfo=datetime.UTC)
    raw = mne.io.RawArray(np.zeros((1, 50)), mne.create_info(["Cz"], 100, "eeg"), verbose="error")
    signal = describe(raw.set_meas_date(day).info, "EEG", format="float32", source_id="SECRET")
    node(signal.desc, "subject", name="SECRET")
    notes = Header(name="SECRET", type="Markers", channels=1, sfreq=0, format="string")
    camera = Header(name="Face", type="Video", channels=1, sfreq=100, format="float32")
    writer, stamps = XdfWriter(tmp_path / "in.xdf"), day.timestamp() + raw.times
    with_host = signal.xml().replace("<desc>", "<hostname>SECRET</hostname><desc>", 1)
    writer.samples(writer.open_stream(signal, with_host), stamps, raw.get_data().T)
    writer.samples(writer.open_stream(notes), stamps[[5, 9]], [["SECRET sneezed"], ["2"]])
    writer.samples(writer.open_stream(camera), stamps, raw.get_data().T)
    writer.close()
    anonymize_raw(raw)
    protocol = Protocol.parse(touch_protocol(), "test.toml")
    write_anonymous_xdf(tmp_path / "in.xdf", out := tmp_path / "out.xdf", {"EEG": raw.info}, protocol)
    assert b"SECRET" not in out.read_bytes()
    eeg, markers = pyxdf.load_xdf(out, synchronize_clocks=False, dejitter_timestamps=False)[0]
    assert markers["time_series"] == [["2"]]
    assert markers["time_stamps"][0] == eeg["time_stamps"][9] < 1e4
    assert open_recordings([out], ReadOptions()).info["meas_date"].year <= 1925


def test_the_sidecars_state_the_equipment_and_not_the_container(dataset):
    def sidecar(pattern):
        return json.loads(next(dataset.glob(pattern)).read_text(encoding="utf-8"))

    assert sidecar("sub-m1/meg/*_meg.json")["Manufacturer"] == "CTF"
    assert "Manufacturer" not in sidecar("sub-01/eeg/*_eeg.json")
    for path in dataset.glob("sub-*/*/*_channels.tsv"):
        assert {row["units"] for row in table(path) if row["type"] == "TRIG"} <= {"n/a"}
    assert "TRIG" in {row["type"] for row in table(next(dataset.glob("sub-01/eeg/*_channels.tsv")))}


def test_an_amplifier_is_named_as_its_stream_names_it(tmp_path):
    info = mne.create_info(["Cz"], 100, "eeg")
    node((header := describe(info, "EEG", format="float32")).desc, "acquisition", manufacturer="BioSemi")
    (writer := XdfWriter(tmp_path / "a.xdf")).open_stream(header)
    writer.close()
    job = open_inputs(tmp_path / "a.xdf", Protocol.parse(touch_protocol(), "test.toml")).job
    assert manufacturer(info, job) == "BioSemi"


def test_anonymous_sessions_keep_their_interval_and_the_rigs_mains(sessions, tmp_path):
    session, out = shutil.copytree(sessions["eeg"], tmp_path / "session"), tmp_path / "dataset"
    (session / "rig.toml").write_text('mains = "60 Hz"\n' + (session / "rig.toml").read_text())
    manifest, apart = json.loads((session / "session.json").read_text()), datetime.timedelta(400, 7200)
    for label, started in {"a": RECORDED, "b": RECORDED - apart}.items():
        (session / "session.json").write_text(json.dumps(manifest | {"started": started.isoformat()}))
        export(session, out, anonymize=True, subject="01", label=label)
    scans = (table(path)[0] for path in sorted(out.glob("sub-01/*/*_scans.tsv")))
    a, b = (datetime.datetime.fromisoformat(scan["acq_time"]) for scan in scans)
    assert (a - b, a.year <= 1925) == (apart, True)
    assert not any(b"2024-05" in path.read_bytes() for path in out.rglob("*.*") if path.is_file())
    assert json.loads(next(out.glob("sub-01/*/eeg/*_eeg.json")).read_text())["PowerLineFrequency"] == 60


def test_nothing_is_overwritten(dataset, sessions):
    before = {path: path.stat().st_mtime_ns for path in dataset.rglob("*") if path.is_file()}
    for options, cure in (({}, "--task"), ({"label": "2"}, "without --session")):
        with pytest.raises(Refusal, match=cure):
            export(sessions["meg"], dataset, **options)
    with pytest.raises(Refusal, match="neither empty nor"):
        export(sessions["meg"], sessions["eeg"])
    assert before == {path: path.stat().st_mtime_ns for path in dataset.rglob("*") if path.is_file()}
    assert [row["participant_id"] for row in table(dataset / "participants.tsv")] == [
        "sub-m1",
        "sub-01",
        "sub-twice",
    ]


@pytest.mark.parametrize(("format", "ending"), [("fif", "_raw.fif"), ("brainvision", ".vhdr")])
def test_plain_formats_join_the_parts_of_a_resumed_session(sessions, tmp_path, format, ending, monkeypatch):
    monkeypatch.setattr("rigctl.study.export.continuous._VALUES_PER_PART", 200_000)
    session = shutil.copytree(sessions["meg"], tmp_path / "session")
    shutil.copy(session / "recording.xdf", session / "recording-2.xdf")
    export(session, tmp_path / "out", format=format)
    raw = mne.io.read_raw(tmp_path / "out" / f"sub-m1_task-test_acq-main{ending}", verbose="error")
    first, second = np.split(raw.get_data(), 2, axis=1)
    assert (first == second).all()
    names = [text.removeprefix("Comment/") for text in raw.annotations.description]
    assert (names.count("one/standard"), names.count("BAD boundary")) == (8, 1)
    assert raw.annotations.onset[names.index("BAD boundary")] == pytest.approx(first.shape[1] / 1000)
    with pytest.raises(Refusal, match="nothing is overwritten"):
        export(session, tmp_path / "out", format=format)


def test_a_current_is_exported_with_its_sign(tmp_path):
    rig = electric_rig("pulsepal", site='ds5 = { input = "10 V", output = "50 mA", limits = false }')
    protocol = electric_protocol(stimulus='polarity = "alternating"')
    simulate(plan_of(protocol, rig + '[streams.eeg]\nname = "EEG"'), tmp_path / "session")
    export(tmp_path / "session", tmp_path / "out", label="1")
    rows = table(next((tmp_path / "out/sub-s1/ses-1/eeg").glob("*_events.tsv")))
    assert [(float(row["current"]), float(row["duration"])) for row in rows] == [(5, 2e-4), (-5, 2e-4)] * 2


@pytest.fixture(scope="module")
def stimulated(session_of):
    """A session that only stimulated, and the vendor's MEG of it, split into several files."""
    session, info = session_of("v1", streams=""), load_sensors("ctf151")
    rows = events_of(session)
    onsets = [round((float(row["sent"]) - float(rows[0]["sent"]) + 1) * info["sfreq"]) for row in rows]
    data = np.random.default_rng(0).normal(0, 1e-13, (info["nchan"], onsets[-1] + 1000))
    codes = np.zeros((1, data.shape[1]))
    for onset, row in zip(onsets, rows, strict=True):
        codes[0, onset : onset + 8] = int(row["value"])
    with mne.use_log_level("error"):
        raw = mne.io.RawArray(data, info, first_samp=4321)
        trigger = mne.io.RawArray(codes, mne.create_info(["STI101"], info["sfreq"], "stim"), 4321)
        raw.add_channels([trigger], force_update_info=True).set_meas_date(RECORDED)
        parts = raw.save(session.with_name("scan_raw.fif"), split_size="3MB", buffer_size_sec=0.5)
    assert len(parts) > 2
    return session, raw, parts, onsets


@pytest.mark.parametrize("given", [slice(1), slice(None)], ids=["first", "all"])
def test_a_vendors_split_recording_is_exported_once_with_the_sessions_events(stimulated, tmp_path, given):
    session, raw, parts, onsets = stimulated
    ran = rigctl("export", session, "--format", "fif", "--out", tmp_path, "--recording", *parts[given])
    assert ran.status == 0, ran.err
    exported = mne.io.read_raw(tmp_path / "sub-v1_task-test_raw.fif", verbose="error")
    np.testing.assert_allclose(exported.get_data(), raw.get_data(), rtol=1e-6)
    assert exported.info["meas_date"] == RECORDED + datetime.timedelta(seconds=raw.first_time)
    rows = table(tmp_path / "sub-v1_task-test_events.tsv")
    assert [(int(row["sample"]), row["trial_type"], row["valves"]) for row in rows] == [
        (onset, f"{row['block']}/{row['trial_type']}", "1")
        for onset, row in zip(onsets, events_of(session), strict=True)
    ]


def test_an_export_that_is_itself_split_analyses_like_its_recording(stimulated, tmp_path, monkeypatch):
    session, _, parts, _ = stimulated
    monkeypatch.setattr("mne_bids.write._FIFF_SPLIT_SIZE", "3MB")
    export(session, tmp_path, recording=parts[:1], anonymize=True)
    assert len(list(tmp_path.glob("sub-01/meg/*split*.fif"))) > 2
    ours = analyse(open_bids(tmp_path, None)[""].job).evokeds()
    theirs = analyse(open_inputs(session, None, parts[:1]).job).evokeds()
    assert sum(evoked.nave for evoked in ours) == 20
    for one, other in zip(ours, theirs, strict=True):
        assert one.comment == other.comment
        np.testing.assert_allclose(one.data, other.data, atol=1e-18)


def test_the_later_parts_of_a_split_recording_are_no_participants(stimulated):
    session, _, parts, _ = stimulated
    members, left_out = find_members(sorted(parts), Protocol.load(session / "protocol.toml"))
    assert ([member.name for member in members], left_out) == (["scan_raw"], {})


def test_the_trigger_channel_of_a_brainvision_file_is_not_taken_for_eeg(sessions, tmp_path):
    export(sessions["eeg"], tmp_path, format="brainvision")
    source = open_recordings(list(tmp_path.glob("*.vhdr")), ReadOptions())
    assert (source.trigger_channel, source.info.get_channel_types("STI101")) == ("STI101", ["stim"])
    assert {t.code for stretch in source.read(final=True) for t in stretch.triggers} == {1, 2}


def test_a_withheld_pulse_is_no_trial_in_the_export(tmp_path):
    def acts(status):
        if status.progress and status.progress.trial == 3:
            lab.world.emulators["stimulator"].fail("electrode")

    plan = plan_of(electric_protocol(trials=6) + ANALYSIS, electric_rig("rehamove3", more=STREAM))
    order = SessionRequest(plan=plan, subject="s", out=tmp_path / "session")
    run_session(order, lab := lab_for(order), link_for(ScriptedOperator(acts=acts)))
    assert [row["status"] for row in events_of(order.out)] == ["delivered"] * 3 + ["unconfirmed"]
    assert rigctl("export", order.out, "--out", tmp_path / "bids").status == 0
    rows = table(next((tmp_path / "bids").glob("sub-s/eeg/*_events.tsv")))
    assert [row["trial_type"] for row in rows] == ["one/median"] * 3 + ["lost"]
    assert "3 of 4 accepted" in rigctl("analyze", tmp_path / "bids", "--out", tmp_path / "again").out
