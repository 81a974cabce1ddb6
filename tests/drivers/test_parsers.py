"""Replies are read whole, in pieces, and with noise around them."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rigctl_drivers import BBTK, BpodValves, Cedrus, Firmata, Magstim, PulsePal, RehaMove3
from rigctl_drivers.answering import split_replies
from rigctl_drivers.devices import magstim, sanworks
from rigctl_drivers.devices.cedrus import Key, XidAnswer
from rigctl_drivers.devices.firmata import Sysex, Version
from rigctl_drivers.devices.rehamove3 import Packet, encode_frame

# The replies, and the bytes that a protocol this weak cannot tell from the start of one.
REPLIES = {
    BBTK: ({"58 58": b"XX"}, b"X"),
    BpodValves: ({"01": sanworks.ACKNOWLEDGED, "FE 02 00 00 00": sanworks.SanworksReply(2)}, b"\x01\xfe"),
    PulsePal: ({"01": sanworks.ACKNOWLEDGED, "4B 15 00 00 00": sanworks.SanworksReply(21)}, b"\x01\x4b"),
    Cedrus: (
        {
            "6B 30 E8 03 00 00": Key(1, True, 1.0),
            "6B 20 4C 04 00 00": Key(1, False, 1.1),
            "6B 10 6B 5F 00 00": Key(8, True, 24.427),
            "5F 78 69 64 30": XidAnswer(b"_xid", ord("0")),
            "5F 65 35 6B 00 00 00": XidAnswer(b"_e5", 107),
        },
        b"ko_",
    ),
    Firmata: (
        {
            "F9 02 05": Version(2, 5),
            "F0 79 02 05 41 00 42 00 F7": Version(2, 5, "AB"),
            "F0 6E 02 01 00 F7": Sysex(0x6E, b"\x02\x01\x00"),
        },
        b"\xf9",
    ),
    RehaMove3: ({"F0 81 55 81 5B 81 C6 81 F4 04 03 00 00 0F": Packet(1, 3, b"\0\0")}, b""),
    Magstim: (
        {
            "51 89 25": magstim.MagstimReply(b"Q", 0x89),
            "51 8A 24": magstim.MagstimReply(b"Q", 0x8A),
            "51 8C 22": magstim.MagstimReply(b"Q", 0x8C),
            "4A 89 30 35 30 30 30 30 30 30 30 77": magstim.MagstimReply(b"J", 0x89, b"050000000"),
            "40 3F 80": magstim.MagstimReply(b"@", refusal="it found the data faulty"),
            "45 53 67": magstim.MagstimReply(b"E", refusal="it conflicts with the stimulator's state"),
        },
        b"?",
    ),
}
every_parser = pytest.mark.parametrize("driver", REPLIES, ids=lambda driver: driver.__name__)


def parse(driver, data, size):
    found, rest = [], b""
    for start in range(0, len(data), size):
        replies, rest = split_replies(driver.read_reply, rest + data[start : start + size])
        found += replies
    # Any lone character may be a Cedrus's answer; its driver ignores those that it did not ask for.
    return [reply for reply in found if getattr(reply, "prefix", None) != b""]


@every_parser
@pytest.mark.parametrize("size", [1, 1000], ids=["byte by byte", "whole"])
def test_replies(driver, size):
    replies, _ = REPLIES[driver]
    assert parse(driver, bytes.fromhex(" ".join(replies)), size) == list(replies.values())


@every_parser
@settings(max_examples=60)
@given(st.data())
def test_replies_among_noise(driver, data):
    replies, ambiguous = REPLIES[driver]
    noise = st.binary(max_size=12).map(lambda noise: noise.translate(None, ambiguous))
    sent = data.draw(st.lists(st.sampled_from(list(replies)), max_size=4))
    stream = b"".join(data.draw(noise) + bytes.fromhex(reply) for reply in sent) + data.draw(noise)
    assert parse(driver, stream, data.draw(st.integers(1, 50))) == [replies[reply] for reply in sent]


@every_parser
@settings(max_examples=60)
@given(st.binary(max_size=60))
def test_any_bytes_read_the_same_however_they_arrive(driver, data):
    assert parse(driver, data, 1) == parse(driver, data, 1000)


@pytest.mark.parametrize("driver", [RehaMove3, Magstim])
def test_a_damaged_reply_is_dropped_and_the_next_is_read(driver):
    text, reply = next(iter(REPLIES[driver][0].items()))
    frame = bytes.fromhex(text)
    for index in range(len(frame)):
        flipped = frame[:index] + bytes([frame[index] ^ 0x10]) + frame[index + 1 :]
        assert parse(driver, flipped + frame, 1) == [reply]
        assert parse(driver, frame[:index] + frame, 1) == [reply]


def test_a_rehamove3_header_may_hold_start_and_stop_bytes():
    packets = [Packet(number, 3, bytes([byte])) for number in (0, 3, 60) for byte in range(256)]
    frames = [encode_frame(*packet) for packet in packets]
    assert {0xF0, 0x0F} <= {byte for frame in frames for byte in frame[1:9]}
    assert parse(RehaMove3, b"".join(frames), 7) == packets
