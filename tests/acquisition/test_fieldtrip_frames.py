"""The wire protocol, and the clock that stamps its samples."""

import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from rigctl.acquisition.aligned.timeline import Timeline
from rigctl.acquisition.fieldtrip import client
from rigctl.acquisition.fieldtrip.bridge import SampleClock
from rigctl.acquisition.fieldtrip.client import Address, Malformed, Request
from rigctl.errors import Refusal
from tests.acquisition.fieldtrip_buffer import TYPES, pack_event, pack_header, pack_samples

orders = st.sampled_from("<>")
words = st.text("MEG 01-µß頭", min_size=1, max_size=8)
few = settings(max_examples=40)


def test_requests_are_the_protocols_bytes():
    assert client.encode_request(Request.HEADER, (), "<") == bytes.fromhex("0100 0102 00000000")
    assert client.encode_request(Request.SAMPLES, (4, 15), "<") == bytes.fromhex(
        "0100 0202 08000000 04000000 0f000000"
    )
    assert client.encode_request(Request.WAIT, (1, 2, 200), ">") == bytes.fromhex(
        "0001 0402 0000000c 00000001 00000002 000000c8"
    )


def test_a_reply_tells_its_byte_order_and_whether_it_is_granted():
    assert client.parse_prefix(bytes.fromhex("0100 0402 18000000"), Request.HEADER) == ("<", True, 24)
    assert client.parse_prefix(bytes.fromhex("0001 0405 00000000"), Request.WAIT) == (">", False, 0)


@pytest.mark.parametrize(
    "prefix", [b"HTTP/1.1", b"\x01\0\x04\x04\0\0\0\0", b"\x01\0\x04\x02\xff\xff\xff\xff"]
)
def test_another_protocol_another_reply_and_a_huge_one_are_malformed(prefix):
    with pytest.raises(Malformed):
        client.parse_prefix(prefix, Request.HEADER)


@few
@given(
    orders,
    st.dictionaries(words, st.floats(-1e6, 1e6), min_size=1),
    st.sampled_from(list(TYPES)),
    st.binary(),
)
def test_headers_come_back(order, channels, dtype, extra):
    names, resolutions = tuple(channels), tuple(channels.values())
    payload = pack_header(order, len(names), 1200, dtype, names, resolutions, {99: extra}, counts=(7, 3))
    header, counts = client.parse_header(payload, order)
    assert (header.names, header.resolutions, header.dtype, header.sfreq) == (names, resolutions, dtype, 1200)
    assert (header.chunks[99], counts) == (extra, (7, 3))


@few
@given(orders, st.sampled_from(list(TYPES)), st.data())
def test_samples_come_back(order, dtype, data):
    samples = data.draw(arrays(dtype, array_shapes(min_dims=2, max_dims=2)))
    np.testing.assert_array_equal(client.parse_samples(pack_samples(order, samples, dtype), order), samples)


@few
@given(orders, st.lists(st.tuples(st.integers(0, 2**31 - 1), words, words | st.integers(-9, 9999))))
def test_events_come_back_as_type_and_value(order, events):
    payload = b"".join(pack_event(order, *event) for event in events)
    assert client.parse_events(payload, order) == [(n, f"{kind} {value}") for n, kind, value in events]


def test_whole_doubles_read_as_codes_and_an_empty_value_is_left_out():
    payload = b"".join(pack_event("<", 0, "cue", value) for value in (5.0, 2.5, ""))
    assert [event.text for event in client.parse_events(payload, "<")] == ["cue 5", "cue 2.5", "cue"]


@pytest.mark.parametrize(
    ("parse", "payload"),
    [
        (client.parse_header, pack_header("<", 2, 1000, "f4", ["a", "b"], [1, 2])),
        (client.parse_samples, pack_samples("<", np.ones((3, 2)), "i2")),
        (client.parse_events, pack_event("<", 3, "cue", 5) * 2),
        (client.parse_counts, bytes(8)),
    ],
    ids=["header", "samples", "events", "counts"],
)
@few
@given(order=orders, start=st.integers(0, 70), cut=st.integers(0, 70), junk=st.binary(max_size=8))
def test_damaged_payloads_raise_nothing_but_malformed(parse, payload, order, start, cut, junk):
    with contextlib.suppress(Malformed):
        parse(payload[:start] + junk + payload[start + cut :], order)


def test_addresses():
    assert Address.parse("buffer://127.0.0.1:1972") == ("127.0.0.1", 1972)
    assert Address.parse("[::1]:1972") == ("::1", 1972)
    for text in ("localhost", ":1972", "localhost:0", "localhost:70000", "a..b:1972"):
        with pytest.raises(Refusal, match="HOST:PORT"):
            Address.parse(text)


def follow(arrivals, chunk):
    """The stamps of all samples at 1 kHz, and the jumps that were reported."""
    clock, stamps, jumps, done = SampleClock(1000), [], [], 0
    for number, now in enumerate(arrivals, 1):
        jumps += filter(None, [clock.arrived(number * chunk, now)])
        if clock.ready:
            stamps.append(clock.stamp(done, done := number * chunk))
    return np.concatenate(stamps), jumps


def gaps_in(stamps):
    timeline = Timeline(1000)
    for part in np.array_split(stamps, len(stamps) // 5000):
        timeline.add(part)
    timeline.finish()
    return timeline.gaps


@pytest.mark.parametrize(("ppm", "chunk"), [(100, 1000), (-100, 1000), (100, 250)])
def test_an_hour_of_drift_and_late_arrivals_gives_neither_drift_nor_gaps(ppm, chunk):
    rng = np.random.default_rng(0)
    taken = 500 + np.arange(3_600_000) / 1000 * (1 + ppm * 1e-6)
    ends = taken[chunk - 1 :: chunk]
    delays = 0.005 + rng.exponential(0.002, len(ends)) + 2.0 * (rng.random(len(ends)) < 0.01)
    stamps, jumps = follow(np.maximum.accumulate(ends + delays), chunk)
    assert np.abs(stamps - taken - 0.005)[20_000:].max() < 0.003
    assert not jumps
    assert not gaps_in(stamps)


def test_samples_that_never_reached_the_buffer_become_one_gap():
    arrivals = np.arange(1, 601) * 0.1
    arrivals[200:] += 0.3
    stamps, jumps = follow(arrivals, 100)
    assert jumps == [pytest.approx(0.3)]
    assert len(gaps_in(stamps)) == 1
    assert stamps[-1] == pytest.approx(arrivals[-1])
