"""The res4 file that ctf2ft puts into a buffer's header."""

import struct
import tempfile
from collections.abc import Iterator
from pathlib import Path

import mne

from .frames import Malformed

_TIME_AND_DATE, _SAMPLES, _CHANNELS, _DESCRIPTION_SIZE, _DESCRIPTION = 778, 1288, 1292, 1836, 1844
_NAME_SIZE, _SENSOR_SIZE = 32, 1328
_COEFFICIENTS_SIZE, _REFERENCES, _REFERENCE_SIZE, _MOST_REFERENCES = 1992, 42, 31, 50


def read_ctf(res4: bytes) -> mne.Info:
    """Each channel's `cal` takes its counts to SI. The file holds no head position."""
    # MNE reads a res4 only as part of a data set, so it gets one of a single sample.
    with tempfile.TemporaryDirectory() as folder:
        (data_set := Path(folder, "buffer.ds")).mkdir()
        try:
            (data_set / "buffer.res4").write_bytes(_readable(res4))
            (data_set / "buffer.meg4").write_bytes(b"MEG41CP\0" + bytes(4 * _short(res4, _CHANNELS)))
            info = mne.io.read_raw_ctf(data_set, system_clock="ignore", verbose="error").info
        except Exception as error:
            raise Malformed(f"its CTF header cannot be read: {error}") from None
    return mne.Info({**info, "dev_head_t": None, "meas_date": None, "hpi_results": []})


def _readable(res4: bytes) -> bytes:
    edited = bytearray(res4)
    edited[_TIME_AND_DATE:_SAMPLES] = bytes(_SAMPLES - _TIME_AND_DATE)  # its language may be any
    struct.pack_into(">i", edited, _SAMPLES, 1)
    # ctf2ft cuts the serial number off each channel's name, but not in the tables of compensation.
    for start, size in _names(res4):
        edited[start : start + size] = res4[start : start + size].partition(b"-")[0].ljust(size, b"\0")
    return bytes(edited)


def _names(res4: bytes) -> Iterator[tuple[int, int]]:
    """The start and size of every field that names a channel."""
    at = _DESCRIPTION + struct.unpack_from(">I", res4, _DESCRIPTION_SIZE)[0]
    filters, at = _short(res4, at), at + 2
    for _ in range(filters):
        at += 18 + 8 * _short(res4, at + 16)
    channels = _short(res4, _CHANNELS)
    tables = at + channels * (_NAME_SIZE + _SENSOR_SIZE) + 2
    end = tables + _short(res4, tables - 2) * _COEFFICIENTS_SIZE
    if end > len(res4):
        raise ValueError("it is cut short")
    yield from ((at + n * _NAME_SIZE, _NAME_SIZE) for n in range(channels))
    for table in range(tables, end, _COEFFICIENTS_SIZE):
        yield table, _NAME_SIZE
        yield from (
            (table + _REFERENCES + n * _REFERENCE_SIZE, _REFERENCE_SIZE) for n in range(_MOST_REFERENCES)
        )


def _short(res4: bytes, at: int) -> int:
    return int(struct.unpack_from(">H", res4, at)[0])
