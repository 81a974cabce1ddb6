"""From an emulated buffer, through the bridge and real LSL, to a listener."""

import contextlib
import socket
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import mne
import numpy as np
import pytest
import typer
from typer.testing import CliRunner

from rigctl.acquisition.description import read_signal
from rigctl.acquisition.fieldtrip import bridge
from rigctl.acquisition.fieldtrip import bridge as clock
from rigctl.acquisition.fieldtrip.client import Address, Client
from rigctl.acquisition.live import lsl
from rigctl.acquisition.live.lsl import Inlet
from rigctl.acquisition.options import ReadOptions
from rigctl.cli.streams import bridge as command
from rigctl.errors import Refusal
from tests.acquisition.fieldtrip_buffer import Buffer, ctf_header, neuromag_header
from tests.support.commands import wait_for

COUNTER = {"channels": 2, "sfreq": 1000, "dtype": "i4", "names": ["Cz", "Status"]}


class Listener:
    def __init__(self, name):
        (found,) = lsl.library().resolve_byprop("name", name, timeout=20)
        self.inlet, self.stamps, self.values = Inlet(found), [], []
        self.inlet.subscribe()

    def heard(self):
        for stamps, values in self.inlet.drain():
            self.stamps += list(stamps)
            self.values += list(np.array(values))
        return len(self.stamps)


class Bench:
    def __init__(self, buffer, pool):
        self.buffer, self._pool = buffer, pool
        self.name, self.said = f"MEG-{uuid.uuid4()}", []

    def start(self, **options):
        self.bridge = bridge.Bridge(Address(*self.buffer.address), self.name, self.said.append, **options)
        self.running = self._pool.submit(self.bridge.run)

    def says(self, words, times=1):
        def has_said():
            assert not self.running.done(), self.running.result()
            return sum(words in text for text in self.said) >= times

        wait_for(has_said)

    def listen(self, suffix=""):
        self.says(self.name)
        return Listener(self.name + suffix)

    def count(self, more, events=()):
        """Samples that carry their own number."""
        start = len(self.buffer.samples)
        self.buffer.put(np.arange(start, start + more).repeat(2).reshape(-1, 2), events)


@pytest.fixture
def buffer():
    with contextlib.closing(Buffer()) as buffer:
        yield buffer


@pytest.fixture
def bench(buffer, monkeypatch):
    monkeypatch.setattr(clock, "_WARM_UP", 0.0)
    with ThreadPoolExecutor() as pool:
        yield (bench := Bench(buffer, pool))
        bench.bridge.stop.set()


@pytest.mark.parametrize("order", "<>")
def test_the_client_speaks_either_byte_order(buffer, order):
    with contextlib.closing(Client(Address(*buffer.address), order)) as client:
        assert client.header() is None
        buffer.start(**COUNTER, resolutions=[0.5, 1])
        buffer.put([[1, -2], [3, 4]], [(1, "cue", 7)])
        header, counts = client.header()
        assert (header.resolutions, counts, client.wait((0, 0), 1)) == ((0.5, 1), (2, 1), (2, 1))
        assert client.samples(0, 2).tolist() == [[1, -2], [3, 4]]
        assert client.events(0, 1) == [(1, "cue 7")]
        assert client.samples(2, 3) is None


@pytest.mark.parametrize("file", ["neuromag122_raw.fif", "ctf275_raw.fif"])
def test_a_listener_gets_the_scanners_recording(bench, recordings, file):
    raw = mne.io.read_raw_fif(recordings / file, verbose="error")
    truth = raw.get_data().T
    if file.startswith("ctf"):
        bench.buffer.start(**ctf_header(raw.info))
        gains = [ch["cal"] for ch in raw.info["chs"]]
        sent = np.round(truth / gains)
        truth = sent * gains
    else:
        bench.buffer.start(**neuromag_header(raw.info))
        sent = truth
    bench.start()
    listener = bench.listen()
    bench.buffer.put(sent)
    wait_for(lambda: listener.heard() == len(truth))
    signal = read_signal(listener.inlet.header, ReadOptions())
    assert signal.info.get_channel_types() == raw.get_channel_types()
    picks = mne.pick_types(raw.info, meg=True, stim=True)
    np.testing.assert_allclose((listener.values * signal.scale)[:, picks], truth[:, picks], rtol=1e-4)
    np.testing.assert_allclose(np.diff(listener.stamps), 1 / raw.info["sfreq"], rtol=2e-3)


def test_a_listener_is_told_that_the_head_position_is_from_before_go(bench):
    info = mne.create_info(["MEG0111"], 1000, "mag")
    info["dev_head_t"] = mne.Transform("meg", "head", mne.transforms.translation(0, 0, 0.04))
    bench.buffer.start(**neuromag_header(info))
    bench.start()
    bench.says("before GO")
    assert "before GO" in " ".join(read_signal(bench.listen().inlet.header, ReadOptions()).notes)


@pytest.mark.skipif(not hasattr(socket, "TCP_QUICKACK"), reason="only Linux has the option")
def test_every_part_of_a_reply_is_acknowledged_at_once(buffer):
    buffer.start(**COUNTER)
    with contextlib.closing(Client(Address(*buffer.address))) as client:
        client._socket = spy = mock.Mock(wraps=client._socket)
        client.header()
        calls = spy.method_calls[1:]
    assert {call[0] for call in calls[1::2]} == {"recv"}
    assert {call.args for call in calls[::2]} == {(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)}


def test_events_fall_on_their_samples_and_an_overrun_is_a_gap_of_its_true_length(bench):
    bench.buffer.ring, bench.buffer.event_ring = 300, 4
    bench.buffer.start(**COUNTER)
    bench.count(50, [(5, "before", "the bridge")])
    bench.start(units=["uV"])
    samples, markers = bench.listen(), bench.listen("-markers")
    bench.count(100, [(120, "stimulus", 5)])
    wait_for(lambda: samples.heard() == 100 and markers.heard())
    assert markers.values[0][0] in ("stimulus 5", b"stimulus 5")
    assert markers.stamps[0] == pytest.approx(samples.stamps[70], abs=1e-4)

    bench.count(1000, [(1140 + n, "button", n) for n in range(8)])
    wait_for(lambda: samples.heard() == 350 and markers.heard() == 5)
    bench.says("750 are lost (0.75 s)")
    bench.says("events before they were read: 4 are lost")
    volts, numbers = np.array(samples.values).T
    assert numbers.tolist() == [*range(50, 150), *range(900, 1150)]
    np.testing.assert_allclose(volts, numbers * 1e-6)
    np.testing.assert_allclose(np.diff(samples.stamps), np.diff(numbers) / 1000, rtol=2e-3)


def test_a_lost_connection_loses_no_sample(bench, monkeypatch):
    monkeypatch.setattr("rigctl.acquisition.fieldtrip.bridge._SAME_MEASUREMENT", 60)
    bench.buffer.start(**COUNTER)
    bench.start(units=["uV"])
    listener = bench.listen()
    bench.count(100)
    wait_for(listener.heard)
    bench.buffer.go_down()
    bench.says("has gone")
    bench.count(200)
    bench.buffer.is_down = False
    bench.says("is back")
    wait_for(lambda: listener.heard() == 300)
    np.testing.assert_allclose(np.diff(listener.stamps), 1e-3, rtol=2e-3)


def test_an_empty_a_silent_and_a_restarted_buffer_are_named(bench, monkeypatch):
    monkeypatch.setattr(bridge, "_SILENCE", 0.1)
    bench.start(units=["uV"])
    bench.says("is empty")
    bench.buffer.start(**COUNTER)
    listener = bench.listen()
    bench.says("gets no samples")
    bench.count(20)
    wait_for(listener.heard)

    bench.buffer.start(**COUNTER)
    bench.says("goes on after a gap")
    bench.count(20)
    wait_for(lambda: listener.heard() == 40)
    assert listener.stamps[20] - listener.stamps[19] > 0.01

    bench.buffer.start(**{**COUNTER, "names": ["Pz", "Status"]})
    bench.says("stream is replaced")
    bench.says(bench.name, times=2)
    assert bench.listen().inlet.header.source_id != listener.inlet.header.source_id


def test_a_header_that_is_replaced_before_any_sample_is_noticed(bench):
    bench.buffer.start(**COUNTER)
    bench.start(units=["uV"])
    bench.says(bench.name)
    bench.buffer.start(**{**COUNTER, "sfreq": 500})
    bench.count(20)
    bench.says("at 500 Hz")


def test_samples_too_large_for_their_unit_are_refused(bench):
    bench.buffer.start(**COUNTER)
    bench.start(units=["V"])
    bench.says(bench.name)
    bench.count(100)
    with pytest.raises(Refusal, match="no sensor gives"):
        bench.running.result(30)


def invoke(*arguments):
    app = typer.Typer()
    app.command()(command)
    return CliRunner().invoke(app, arguments)


def test_the_command_has_no_default_address():
    assert invoke().exit_code == 2


def test_the_command_refuses_a_port_that_nobody_serves():
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        refusal = invoke(f"127.0.0.1:{ours.getsockname()[1]}").exception
    assert isinstance(refusal, Refusal)
    assert "No FieldTrip buffer answers" in str(refusal)


def test_the_command_refuses_another_kind_of_server(buffer):
    buffer.reply = lambda *_: b"HTTP/1.1 400 Bad Request\r\n\r\n"
    assert "cannot be used as a FieldTrip buffer" in str(invoke(str(Address(*buffer.address))).exception)


@pytest.mark.parametrize("flags", [[], ["--network"]], ids=["default", "network"])
def test_the_stream_stays_on_this_machine_unless_asked(buffer, monkeypatch, flags):
    kept = threading.Event()
    monkeypatch.setattr(lsl, "keep_on_this_machine", kept.set)
    buffer.start(**COUNTER)
    assert "--unit" in str(invoke(str(Address(*buffer.address)), *flags).exception)
    assert kept.is_set() != bool(flags)
