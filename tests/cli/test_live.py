"""Sessions in real time: real processes, pseudo-terminals and LSL streams on loopback."""

import contextlib
import subprocess
import sys
import uuid
from dataclasses import replace
from pathlib import Path
from time import sleep

import mne
import numpy as np
import psutil
import pytest
import pyxdf

from rigctl.acquisition.live import lsl
from rigctl.acquisition.live.lsl import open_outlet
from rigctl_drivers.registry import find_driver
from rigctl_drivers.server import EmulatorServer
from tests.support.commands import rigctl, started, wait_for
from tests.support.files import (
    electric_protocol,
    electric_rig,
    events_of,
    json_of,
    touch_protocol,
    touch_rig,
    write,
)
from tests.support.xdf import BY_MARKER, MARKERS, signal_header

posix = pytest.mark.skipif(sys.platform != "linux", reason="needs pseudo-terminals and /proc")


def unique(name):
    return f"{name}-{uuid.uuid4().hex[:8]}"


@contextlib.contextmanager
def boxes(**drivers):
    with EmulatorServer(
        {name: find_driver(driver)("unused").emulator() for name, driver in drivers.items()}
    ) as server:
        yield server


def rows_so_far(out):
    return len(events_of(out)) if (out / "events.tsv").exists() else 0


def averages(folder):
    return {e.comment: e for e in mne.read_evokeds(folder / "average-ave.fif", verbose="error")}


@pytest.fixture
def rehearsal(tmp_path):
    """Arguments for a rehearsal of a rig whose real ports are watched."""
    stream = unique("EEG")
    with boxes(valves="triggerbox", box="biosemi") as server:
        rig = write(tmp_path, "rig.toml", touch_rig(**server.ports, more=f'[streams.eeg]\nname = "{stream}"'))
        protocol = write(tmp_path, "p.toml", touch_protocol(24))
        options = [
            "--subject",
            "s",
            "--sensors",
            "biosemi16",
            "--out",
            tmp_path / "s",
            "--yes",
            "--no-window",
        ]
        yield ["run", protocol, "--rig", rig, "--sim", *options], server, stream


def children_by_role(process):
    """In the order in which they are started."""
    children = [c for c in psutil.Process(process.pid).children() if "spawn_main" in " ".join(c.cmdline())]
    return dict(
        zip(
            ("simulator", "stimulation", "analysis"),
            sorted(children, key=psutil.Process.create_time),
            strict=True,
        )
    )


@posix
def test_a_rehearsal_opens_no_real_port_and_live_equals_offline(rehearsal, tmp_path):
    arguments, server, _ = rehearsal
    with started(*arguments) as process:
        wait_for(lambda: rows_so_far(tmp_path / "s") or process.poll() is not None)
        held = {
            str(link.resolve())
            for child in (psutil.Process(process.pid), *children_by_role(process).values())
            for link in Path(f"/proc/{child.pid}/fd").iterdir()
        }
        output = process.communicate(timeout=120)[0]
    assert process.returncode == 0, output
    assert any(path.startswith("/dev/pts/") for path in held)
    assert not held & set(server.ports.values())
    assert not any(server.take_changes().values())
    assert "\x1b" not in output
    assert "SIMULATED" in output
    rows = events_of(tmp_path / "s")
    assert [row["recorded"] != "n/a" for row in rows] == [True] * 24
    assert rigctl("analyze", tmp_path / "s", "--out", tmp_path / "again").status == 0
    for name, live in averages(tmp_path / "s").items():
        np.testing.assert_array_equal(averages(tmp_path / "again")[name].data, live.data)
    assert json_of(tmp_path / "again")["conditions"] == json_of(tmp_path / "s")["conditions"]
    assert len(pyxdf.load_xdf(tmp_path / "s" / "recording.xdf")[0]) == 2


@posix
def test_a_killed_analysis_costs_no_sample_and_no_stimulus(rehearsal, tmp_path):
    with started(*rehearsal[0]) as process:
        wait_for(lambda: rows_so_far(tmp_path / "s") > 3)
        children_by_role(process)["analysis"].kill()
        output = process.communicate(timeout=120)[0]
    assert process.returncode == 0, output
    assert sum(c["presented"] for c in json_of(tmp_path / "s")["conditions"].values()) == 24
    warnings = " ".join(json_of(tmp_path / "s")["warnings"])
    assert "live analysis stopped" in warnings
    assert "gap" not in warnings


@posix
def test_a_killed_session_leaves_a_folder_that_opens_and_no_process(rehearsal, tmp_path):
    with started(*rehearsal[0]) as process:
        wait_for(lambda: rows_so_far(tmp_path / "s") >= 12)
        children = children_by_role(process)
        process.kill()
        process.communicate(timeout=60)  # ends when the last process that shares its output has
    assert len(children) == 3
    assert json_of(tmp_path / "s", "session.json")["ended"]["unsafe"] is None
    result = rigctl("analyze", tmp_path / "s", "--out", tmp_path / "after")
    assert result.status == 0, result.err
    assert "the session process died" in result.out
    assert (
        sum(row["recorded"] != "n/a" for row in events_of(tmp_path / "after")) >= 12 - 4
    )  # a second's worth


def test_yes_never_arms_a_real_stimulator_and_no_port_is_opened(tmp_path):
    with boxes(port="triggerbox", box="biosemi") as server:
        rig, protocol = (
            write(tmp_path, "rig.toml", electric_rig(**server.ports)),
            write(tmp_path, "p.toml", electric_protocol()),
        )
        result = rigctl(
            "run", protocol, "--rig", rig, "--subject", "s", "--out", tmp_path / "s", "--yes", "--no-window"
        )
        assert not any(server.take_changes().values())
    assert result.status == 2
    assert "--yes never does" in result.err
    assert "Nothing was delivered" in result.err
    assert not (tmp_path / "s").exists()


def test_a_port_in_use_is_refused_before_any_stimulus(tmp_path):
    with boxes(valves="triggerbox", box="biosemi") as server, find_driver("biosemi")(server.ports["box"]):
        rig, protocol = (
            write(tmp_path, "rig.toml", touch_rig(**server.ports)),
            write(tmp_path, "p.toml", touch_protocol()),
        )
        result = rigctl(
            "run", protocol, "--rig", rig, "--subject", "s", "--out", tmp_path / "s", "--yes", "--no-window"
        )
        assert not any(server.take_changes().values())
    assert (result.status, "box: " in result.err) == (2, True), result.err
    assert not (tmp_path / "s").exists()


def test_a_subject_is_text_and_never_a_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    protocol = write(tmp_path, "p.toml", touch_protocol(2).replace('"Touch"', '"<script>\\u001b[2J"'))
    with boxes(valves="triggerbox", box="biosemi") as server:
        result = rigctl(
            "run",
            protocol,
            "--rig",
            write(tmp_path, "r.toml", touch_rig(**server.ports)),
            "--subject",
            "../<b>x",
            "--yes",
            "--no-window",
        )
        assert sum(change.level > 0 for change in server.take_changes()["valves"]) == 2
    assert result.status == 0, result.err
    (folder,) = (tmp_path / "sessions").iterdir()
    assert json_of(folder, "session.json")["subject"] == "../<b>x"
    report = (folder / "report.html").read_text()
    assert ("<script>" in report, "<b>x" in report, "\x1b" in result.out) == (False, False, False)


class TestFindingStreams:
    @pytest.fixture(autouse=True)
    def _impatient(self, monkeypatch):
        monkeypatch.setattr("rigctl.acquisition.live.lsl.STREAM_PATIENCE", 3.0)

    @staticmethod
    def watch(tmp_path, name):
        result = rigctl(
            "watch",
            write(tmp_path, "p.toml", BY_MARKER),
            "--stream",
            name,
            "--out",
            tmp_path / "s",
            "--no-window",
        )
        assert (result.status, (tmp_path / "s").exists()) == (2, False)
        return result.err

    def test_a_missing_stream_is_refused_with_what_was_seen(self, tmp_path):
        outlet = open_outlet(signal_header(name=(other := unique("other"))))
        message = self.watch(tmp_path, unique("absent"))
        assert (other in message, "firewall" in message, outlet.have_consumers()) == (True, True, False)

    def test_of_two_streams_of_one_name_none_is_taken(self, tmp_path):
        outlets = [open_outlet(signal_header(name=name)) for name in [unique("twin")] * 2]
        assert "2 streams are called" in self.watch(tmp_path, outlets[0].get_info().name())


def test_a_stream_that_returns_is_recorded_again_after_a_gap(tmp_path):
    name = unique("EEG")
    header = replace(signal_header(name=name, sfreq=200), source_id=name)
    markers, now = open_outlet(replace(MARKERS, name=f"{name}-markers")), lsl.library().local_clock

    def send_a_touch():
        outlet = open_outlet(header)
        assert outlet.wait_for_consumers(90)
        start = now()
        markers.push_sample(["touch"], start + 0.5)
        for chunk in range(1, 11):
            sleep(max(start + chunk / 10 - now(), 0))
            outlet.push_chunk(np.ones((20, 1), np.float32), start + chunk / 10)
        sleep(0.5)

    with started(
        "watch",
        write(tmp_path, "p.toml", BY_MARKER),
        "--stream",
        name,
        "--out",
        tmp_path / "s",
        "--no-window",
        stdin=subprocess.PIPE,
    ) as process:
        send_a_touch()
        send_a_touch()
        output = process.communicate("q\n", timeout=120)[0]
    assert json_of(tmp_path / "s")["conditions"]["touch"]["accepted"] == 2, output
    assert any("1 gap" in warning for warning in json_of(tmp_path / "s")["warnings"])


def test_mne_lsls_player_gives_the_average_of_the_file_it_plays(tmp_path):
    name, path = unique("player"), tmp_path / "played_raw.fif"
    info = mne.create_info(
        [*mne.channels.make_standard_montage("biosemi16").ch_names, "STI 014"], 500, ["eeg"] * 16 + ["stim"]
    )
    data = np.random.default_rng(0).normal(0, 1e-5, (17, 2000))
    data[-1] = np.isin(np.arange(2000) // 4, [100, 200, 300, 400]) * 3
    raw = mne.io.RawArray(data, info.set_montage("biosemi16"), verbose="error")
    raw.save(path, verbose="error")
    # It starts once rigctl listens, and plays the file once.
    play = (
        "import sys, time; from mne_lsl.player import PlayerLSL\n"
        "player = PlayerLSL(sys.argv[1], chunk_size=50, n_repeat=1, name=sys.argv[2], annotations=False)\n"
        "stream = player._stream\n"
        "def once_heard():\n"
        "    player._stream = stream\n"
        "    player._outlet.wait_for_consumers(90)\n"
        "    player._target_timestamp = __import__('mne_lsl').lsl.local_clock()\n"
        "    stream()\n"
        "player._stream = once_heard\n"
        "player.start()\n"
        "sys.stdin.read()"
    )
    protocol = write(
        tmp_path,
        "p.toml",
        touch_protocol().split("[stimuli")[0]
        + '[stimuli.a]\ncode = 3\n[analysis]\nepoch = ["-100 ms", "200 ms"]\ndipole = ["20 ms", "50 ms"]',
    )
    with subprocess.Popen([sys.executable, "-c", play, path, name], stdin=subprocess.PIPE) as player:
        lsl.look(lambda seen: lsl.matching(seen, name), 90)
        result = rigctl(
            "watch", protocol, "--stream", name, "--out", tmp_path / "s", "--duration", "6s", "--no-window"
        )
        player.kill()
    assert result.status == 0, result.err
    events = mne.find_events(raw, verbose="error")
    expected = mne.Epochs(raw, events, 3, -0.1, 0.2, baseline=None, verbose="error").average()
    got = averages(tmp_path / "s")["a"]
    assert got.nave == 4
    np.testing.assert_allclose(got.data, expected.data, atol=1e-11)
    np.testing.assert_allclose(got.info["chs"][3]["loc"][:3], info["chs"][3]["loc"][:3], atol=1e-6)
    assert json_of(tmp_path / "s")["conditions"]["a"]["dipole"]


def test_mne_lsls_client_reads_what_we_send(recordings):
    name = unique("replayed")
    listen = (
        "import sys, time; from mne_lsl.stream import StreamLSL\n"
        "stream = StreamLSL(5, name=sys.argv[1]).connect(timeout=60)\n"
        "while not stream.n_new_samples: time.sleep(0.05)\n"
        "data = stream.get_data()[0]\n"
        "print('SEEN', stream.ch_names[5], stream.get_channel_types()[5], "
        "stream.info['chs'][5]['loc'][0], data[5, -1])"
    )
    with started("replay", recordings / "neuromag122_raw.fif", "--name", name, "--speed", 0.1):
        output = subprocess.run(
            [sys.executable, "-c", listen, name], capture_output=True, text=True, timeout=120
        )
    *label, kind, x, value = output.stdout.partition("SEEN")[2].split()
    raw = mne.io.read_raw(recordings / "neuromag122_raw.fif", verbose="error")
    assert (" ".join(label), kind, float(x)) == (raw.ch_names[5], "grad", raw.info["chs"][5]["loc"][0]), (
        output.stderr
    )
    assert float(value) in raw.get_data()[5]
