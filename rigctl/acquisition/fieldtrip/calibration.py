"""What a buffer's channels are, and what takes their samples to SI.

The scanners' programs tell it in the buffer's header: neuromag2ft as three FIF files, ctf2ft as a res4.
"""

import struct
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np
from mne.io.constants import FIFF
from numpy.typing import NDArray

from rigctl.errors import Refusal
from rigctl.protocol.reading.units import factor

from ..description import Signal, channel_labels, channel_types
from ..header import Header, node
from ..scales import SI_UNITS
from ..sensor_positions import is_fif, with_sensors
from .client import BufferHeader, ByteOrder, HeaderChunk, Malformed

# Far above any sensor's offset, and far below what a wrong prefix gives.
_LARGEST_PLAUSIBLE = {"mag": 1e-5, "grad": 1e-4, "eeg": 2.0}
_KIND_OF_SOLE_UNIT = {"V": "eeg", "T": "mag", "T/m": "grad"}
EARLIER_POSITION = (
    "The head position and head shape are those last measured before GO, when neuromag2ft read them. They "
    "may be an earlier run's or another participant's, and unless the head is tracked, dipoles would be off "
    "by as much. Give a FIF of this run with --sensors."
)


def parse_units(units: Sequence[str]) -> dict[str, float]:
    """For each SI unit that one of `units` measures, the factor to it."""
    factors: dict[str, float] = {}
    for unit in units:
        found = {si: scale for si in SI_UNITS.values() if (scale := factor(unit, si))}
        if not found:
            raise Refusal(f'--unit: "{unit}" is no unit of voltage or field. Write it like uV, fT or fT/cm.')
        if found.keys() & factors.keys():
            raise Refusal(f'--unit: "{unit}" measures the same as an earlier unit. Give one of them.')
        factors |= found
    return factors


def calibrate_buffer(header: BufferHeader, units: dict[str, float], sensors: str | None) -> Signal:
    notes: list[str] = []
    vendor = _vendor_info(header)
    info = vendor or _named_channels(header, units, typed_by_file=is_fif(sensors or ""))
    is_ctf_counts = HeaderChunk.CTF_RES4 in header.chunks and not header.dtype.startswith("f")
    gains = [ch["cal"] for ch in info["chs"]] if is_ctf_counts else header.resolutions
    if is_ctf_counts and units:
        raise Refusal("--unit: the CTF header already gives each channel's gain. Leave the unit out.")
    if sensors:
        info = with_sensors(info, sensors, notes)
    # Both vendors' programs send floats in SI, and the res4 tells what CTF's counts are.
    is_si = is_ctf_counts or (vendor is not None and header.dtype.startswith("f"))
    scale = np.ones(header.channels)
    for index, kind in enumerate(kinds := info.get_channel_types()):
        unit = units.get(SI_UNITS[kind]) if kind in SI_UNITS else 1.0
        if unit is None and not is_si:
            raise Refusal(
                f"The buffer gives no unit for {info['ch_names'][index]}, which measures {SI_UNITS[kind]}. "
                "State it with --unit, such as uV, fT or fT/cm, or start ctf2ft with the flag R."
            )
        if kind != "stim":
            scale[index] = (gains[index] if gains else 1.0) * (unit or 1.0)
    if {"mag", "grad"} & set(kinds) and not info["dev_head_t"]:
        notes.append("The buffer holds no head position, which dipoles need. Give a FIF with --sensors.")
    elif vendor and vendor["dev_head_t"] and not _has_head_position(sensors):
        notes.append(EARLIER_POSITION)
    return Signal(info, scale, notes)


def _has_head_position(sensors: str | None) -> bool:
    return bool(sensors and is_fif(sensors) and mne.io.read_info(sensors, verbose="error")["dev_head_t"])


def require_plausible(signal: Signal, samples: NDArray[Any]) -> None:
    """A header does not tell that neuromag2ft was asked to multiply its samples."""
    kinds = np.array(signal.info.get_channel_types())
    for kind, largest in _LARGEST_PLAUSIBLE.items():
        values = np.abs(samples * signal.scale)[:, kinds == kind]
        if values.size and (usual := np.median(values)) > largest:
            raise Refusal(
                f"The {kind} channels read about {usual:.2g} {SI_UNITS[kind]}, which no sensor gives. "
                "State the buffer's true unit with --unit, or start neuromag2ft without multipliers."
            )


def _vendor_info(header: BufferHeader) -> mne.Info | None:
    if HeaderChunk.NEUROMAG_HEADER in header.chunks:
        info = read_neuromag(header.chunks)
    elif HeaderChunk.CTF_RES4 in header.chunks:
        info = read_ctf(header.chunks[HeaderChunk.CTF_RES4])
    else:
        return None
    names = header.names or info["ch_names"]
    if len(set(names) & set(info["ch_names"])) != header.channels or len(names) != header.channels:
        raise Malformed("the scanner's header and the buffer list different channels")
    references = {info["ch_names"][index] for index in mne.pick_types(info, meg=False, ref_meg=True)}
    if info.compensation_grade and references - set(names):
        raise Refusal(
            "The CTF data are compensated with reference channels that the buffer lacks. "
            "Start ctf2ft with all channels (*)."
        )
    info = mne.pick_info(info, [info["ch_names"].index(name) for name in names], verbose="error")
    return mne.Info({**info, "sfreq": header.sfreq})  # ctf2ft may decimate


def _named_channels(header: BufferHeader, units: dict[str, float], *, typed_by_file: bool) -> mne.Info:
    kind = "misc" if typed_by_file else _KIND_OF_SOLE_UNIT.get(" ".join(units))
    if kind is None:
        raise Refusal(
            "The buffer does not say what its channels measure. Give one --unit for all, such as uV; "
            "or --sensors FIF with a --unit for each kind of sensor; or start ctf2ft with the flag R."
        )
    desc = node(None, "desc")
    channels = node(desc, "channels")
    for name in header.names or ():
        node(channels, "channel", label=name)
    stream = Header(name="", type=kind, channels=header.channels, sfreq=header.sfreq, format="", desc=desc)
    return mne.create_info(channel_labels(stream), header.sfreq, channel_types(stream), verbose="error")


_CH_NAME_SIZE = 16
_WORD_SIZES = {
    **dict.fromkeys((FIFF.FIFFT_VOID, FIFF.FIFFT_BYTE, FIFF.FIFFT_STRING), 1),
    **dict.fromkeys((FIFF.FIFFT_SHORT, FIFF.FIFFT_USHORT, FIFF.FIFFT_DAU_PACK16), 2),
    **dict.fromkeys((FIFF.FIFFT_DOUBLE, FIFF.FIFFT_COMPLEX_DOUBLE), 8),
}  # every other type is made of four-byte words


class _Tag(NamedTuple):
    kind: int
    type: int
    data: bytes


def read_neuromag(chunks: dict[int, bytes]) -> mne.Info:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "info.fif")
        path.write_bytes(standard_fif(chunks[HeaderChunk.NEUROMAG_HEADER]))
        try:
            info = mne.io.read_info(path, verbose="error")
        except Exception as error:
            raise Malformed(f"its Neuromag header cannot be read: {error}") from None
    points = _points(chunks.get(HeaderChunk.NEUROMAG_ISOTRAK, b""))
    position = _head_position(chunks.get(HeaderChunk.NEUROMAG_HPI_RESULT, b""))
    return mne.Info(
        {**info, "dig": info["dig"] or points or None, "dev_head_t": info["dev_head_t"] or position}
    )


def standard_fif(header: bytes) -> bytes:
    """The header as MNE can read it: it comes little-endian, and ends inside its blocks."""
    tags, open_blocks = [], []
    for tag in _tags(header):
        tags.append(tag)
        if tag.kind == FIFF.FIFF_BLOCK_START:
            open_blocks.append(tag.data)
        elif tag.kind == FIFF.FIFF_BLOCK_END:
            del open_blocks[-1:]
    tags += [_Tag(FIFF.FIFF_BLOCK_END, FIFF.FIFFT_INT, block) for block in reversed(open_blocks)]
    body = b"".join(struct.pack(">iIii", tag.kind, tag.type, len(tag.data), 0) + tag.data for tag in tags)
    return body + struct.pack(">iIii", FIFF.FIFF_NOP, FIFF.FIFFT_VOID, 0, FIFF.FIFFV_NEXT_NONE)


def _tags(fif: bytes) -> Iterator[_Tag]:
    """With big-endian data, whatever the file's order."""
    order: ByteOrder = ">" if fif[:1] == b"\0" else "<"  # the first tag's kind is below 256
    end = 0
    while end + 16 <= len(fif):
        kind, tag_type, size, following = struct.unpack_from(f"{order}iIIi", fif, end)
        start, end = end + 16, end + 16 + size
        if end > len(fif):
            raise Malformed("a Neuromag file in its header is cut short")
        yield _Tag(kind, tag_type, fif[start:end] if order == ">" else _swapped(fif[start:end], tag_type))
        if following == FIFF.FIFFV_NEXT_NONE and order == ">":
            return  # a file on disk may have a directory, or leftovers, after its end


def _swapped(data: bytes, tag_type: int) -> bytes:
    if tag_type == FIFF.FIFFT_CH_INFO_STRUCT:
        return _swapped(data[:-_CH_NAME_SIZE], FIFF.FIFFT_INT) + data[-_CH_NAME_SIZE:]
    if tag_type >> 16:  # a matrix, which ends with its dimensions and their number
        end = -4 * (int.from_bytes(data[-4:], "little") + 1)
        return _swapped(data[:end], tag_type & 0xFFFF) + _swapped(data[end:], FIFF.FIFFT_INT)
    size = _WORD_SIZES.get(tag_type, 4)
    if len(data) % size:
        raise Malformed("its Neuromag header has a tag of the wrong size")
    return np.frombuffer(data, f"u{size}").byteswap().tobytes()


def _records(fif: bytes, kind: int, layout: str) -> Iterator[tuple[Any, ...]]:
    for tag in _tags(fif):
        if tag.kind == kind and len(tag.data) >= struct.calcsize(layout):
            yield struct.unpack_from(layout, tag.data)


def _points(isotrak: bytes) -> list[dict[str, Any]]:
    return [
        {"kind": kind, "ident": ident, "r": np.array(r), "coord_frame": FIFF.FIFFV_COORD_HEAD}
        for kind, ident, *r in _records(isotrak, FIFF.FIFF_DIG_POINT, ">ii3f")
    ]


def _head_position(hpi_result: bytes) -> mne.Transform | None:
    for source, target, *numbers in _records(hpi_result, FIFF.FIFF_COORD_TRANS, ">ii12f"):
        if (source, target) == (FIFF.FIFFV_COORD_DEVICE, FIFF.FIFFV_COORD_HEAD):
            matrix = np.eye(4)
            matrix[:3, :3], matrix[:3, 3] = np.reshape(numbers[:9], (3, 3)), numbers[9:]
            return mne.Transform("meg", "head", matrix)
    return None


_TIME_AND_DATE, _SAMPLES, _CHANNELS, _DESCRIPTION_SIZE, _DESCRIPTION = 778, 1288, 1292, 1836, 1844
_NAME_SIZE, _SENSOR_SIZE, _COILS = 32, 1328, 48
_EEG_SENSOR = 9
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
    # MNE refuses electrode positions without the head coils' file, which a buffer does not hold.
    at, channels = _channel_table(res4)
    for sensor in (at + channels * _NAME_SIZE + n * _SENSOR_SIZE for n in range(channels)):
        if _short(res4, sensor) == _EEG_SENSOR:
            edited[sensor + _COILS : sensor + _SENSOR_SIZE] = bytes(_SENSOR_SIZE - _COILS)
    return bytes(edited)


def _channel_table(res4: bytes) -> tuple[int, int]:
    """Where the names begin, with the sensors' records behind them, and how many there are."""
    at = _DESCRIPTION + struct.unpack_from(">I", res4, _DESCRIPTION_SIZE)[0]
    filters, at = _short(res4, at), at + 2
    for _ in range(filters):
        at += 18 + 8 * _short(res4, at + 16)
    return at, _short(res4, _CHANNELS)


def _names(res4: bytes) -> Iterator[tuple[int, int]]:
    """The start and size of every field that names a channel."""
    at, channels = _channel_table(res4)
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
