"""Small files in the layouts that the vendors' programs write. Samples are (channel, time)."""

import struct

import mne
import numpy as np
import scipy.io

from tests.acquisition.fieldtrip_buffer import ctf_header


def write_kit(path, volts, kind=1):
    """One silent gradiometer, and a trigger line for each row of `volts`."""
    count = len(volts) + 1
    system = (
        struct.pack("<iii256xi256x8x", 2, 4, 34, count)
        + bytes(64 + 116)
        + struct.pack("<diii", 10, 0, 16, 12)
    )
    lines = b"".join(struct.pack("<ii", -1, n).ljust(128, b"\0") for n in range(len(volts)))
    parts = {
        1: system,
        4: struct.pack("<i5d", 2, 0, 0, 0.1, 10, 10).ljust(128, b"\0") + lines,
        5: np.tile([0.0, 1e-12], count).astype("<f8").tobytes(),
        7: bytes(4),
        8: struct.pack("<id4i", kind, 1000.0, 0, volts.shape[1], 1, 1),
        9: np.vstack([0 * volts[0], volts * 409.6]).T.astype("<i2").tobytes(),
    }
    table, at = struct.pack("<Iiii", 0, 16, 30, 30), 30 * 16
    for number in range(1, 30):
        table += struct.pack("<Iiii", at, 128, 1, 1) if number in parts else bytes(16)
        at += len(parts.get(number, b""))
    path.write_bytes(table + b"".join(parts.values()))
    return path


def write_neuroscan(path, counts, dtype, events):
    """At 500 Hz and 0.1 µV a count, with a header that leaves the number of samples at 0."""
    header, data = bytearray(b"Version 3.0".ljust(900, b"\0")), counts.T.astype(dtype).tobytes()
    start = 900 + 75 * len(counts)
    struct.pack_into("<H4xH", header, 370, len(counts), 500)
    struct.pack_into("<i", header, 886, start + len(data))
    for n in range(len(counts)):
        channel = bytearray(f"E{n}".encode().ljust(75, b"\0"))
        struct.pack_into("<ff", channel, 19, np.cos(n) * (n + 1), np.sin(n) * (n + 1))
        struct.pack_into("<f8xf", channel, 59, 20.48, 1.0)
        header += channel
    row = len(counts) * np.dtype(dtype).itemsize
    table = b"".join(struct.pack("<HBBi", code, 0, 0, start + (at + 1) * row) for at, code in events)
    path.write_bytes(header + data + struct.pack("<Bii", 1, len(table), 0) + table)
    return path


def write_egi(path, samples, flags, bits=0, span=0):
    """In µV, or with `bits` and `span` in counts of span / 2**bits µV."""
    version, dtype = (2, ">i2") if bits else (4, ">f4")
    fields = (2020, 1, 2, 3, 4, 5, 0, 500, len(samples), 1, bits, span, samples.shape[1], len(flags))
    rows = np.vstack([samples, *flags.values()]).T.astype(dtype)
    path.write_bytes(struct.pack(">i6hi5hih", version, *fields) + "".join(flags).encode() + rows.tobytes())
    return path


def write_ctf(path, trials, names, before=0, averaged=0):
    """`trials` are counts, as (trial, channel, time), at 1000 Hz."""
    res4 = bytearray(ctf_header(mne.create_info(names, 1000.0, "misc"))["chunks"][7])
    res4[778:1288] = b"09:30".ljust(255, b"\0") + b"03/10/2020".ljust(255, b"\0")
    struct.pack_into(">h", res4, 776, averaged)
    struct.pack_into(">i", res4, 1288, trials.shape[2])
    struct.pack_into(">h2xi", res4, 1312, len(trials), before)
    path.mkdir()
    (path / f"{path.stem}.res4").write_bytes(res4)
    (path / f"{path.stem}.meg4").write_bytes(b"MEG41CP\0" + trials.astype(">i4").tobytes())
    return path


def write_eeglab(path, trials, names, sfreq, before, events):
    """`trials` in µV, in a .fdt; `events` are the (sample, type) pairs of each."""
    count, _, length = trials.shape
    trials.transpose(0, 2, 1).astype("<f4").tofile(path.with_suffix(".fdt"))
    listed = [(text, n * length + at + 1.0, n + 1) for n, own in enumerate(events) for at, text in own]
    eeg = {
        "data": path.with_suffix(".fdt").name,
        "nbchan": len(names),
        "pnts": length,
        "trials": count,
        "srate": sfreq,
        "xmin": -before / sfreq,
        "xmax": (length - 1 - before) / sfreq,
        "chanlocs": np.array([(name,) for name in names], [("labels", "O")]),
        "event": np.array(listed, [("type", "O"), ("latency", "O"), ("epoch", "O")]),
        "epoch": np.array(
            [(cell(text for _, text in own), 0) for own in events], [("eventtype", "O"), ("event", "O")]
        ),
    }
    scipy.io.savemat(path, {"EEG": eeg})
    return path


def cell(items):
    items = list(items)
    array = np.empty(len(items), object)
    for index, item in enumerate(items):
        array[index] = item
    return array
