"""An emulated FieldTrip buffer on loopback, and the headers that the vendors' programs put into one."""

import contextlib
import socket
import struct
import threading

import mne
import numpy as np
from mne.io.constants import FIFF

TYPES = {"u1": 1, "u2": 2, "u4": 3, "u8": 4, "i1": 5, "i2": 6, "i4": 7, "i8": 8, "f4": 9, "f8": 10}


def pack_header(order, channels, sfreq, dtype, names=None, resolutions=None, chunks=None, counts=(0, 0)):
    chunks = dict(chunks or {})
    if names:
        chunks[1] = b"".join(name.encode() + b"\0" for name in names)
    if resolutions is not None:
        chunks[3] = np.array(resolutions, order + "f8").tobytes()
    body = b"".join(struct.pack(order + "II", kind, len(data)) + data for kind, data in chunks.items())
    return struct.pack(order + "IIIfII", channels, *counts, sfreq, TYPES[dtype], len(body)) + body


def pack_samples(order, samples, dtype):
    data = samples.astype(order + dtype).tobytes()
    return struct.pack(order + "IIII", samples.shape[1], len(samples), TYPES[dtype], len(data)) + data


def pack_event(order, sample, kind, value):
    def field(thing):
        if isinstance(thing, str):
            return 0, len(thing.encode()), thing.encode()
        dtype = "i4" if isinstance(thing, int) else "f8"
        return TYPES[dtype], 1, np.array(thing, order + dtype).tobytes()

    kind, value = field(kind), field(value)
    body = kind[2] + value[2]
    return struct.pack(order + "IIIIiiiI", *kind[:2], *value[:2], sample, 0, 0, len(body)) + body


class Buffer:
    def __init__(self, ring=100_000, event_ring=100):
        self.ring, self.event_ring = ring, event_ring
        self.header, self.samples, self.events = None, [], []
        self._changed = threading.Condition()
        self._connections = []
        self.is_down = False  # hangs up on every client
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.address = self._listener.getsockname()
        self._listener.settimeout(0.05)
        threading.Thread(target=self._accept, daemon=True).start()

    def start(self, **header):
        with self._changed:
            self.header, self.samples, self.events = header, [], []

    def put(self, samples, events=()):
        with self._changed:
            self.samples.extend(samples)
            self.events.extend(events)
            self._changed.notify_all()

    def go_down(self):
        self.is_down = True
        for connection in self._connections:
            with contextlib.suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def close(self):
        self._listener.close()
        self.go_down()

    def _accept(self):
        while self._listener.fileno() >= 0:
            with contextlib.suppress(OSError):
                connection, _ = self._listener.accept()
                self._connections.append(connection)
                threading.Thread(target=self._serve, args=(connection,), daemon=True).start()

    def _serve(self, connection):
        with contextlib.suppress(OSError), connection, connection.makefile("rb") as requests:
            while len(prefix := requests.read(8)) == 8 and not self.is_down:
                order = "<" if prefix[0] == 1 else ">"
                _, command, size = struct.unpack(order + "HHI", prefix)
                numbers = struct.unpack(f"{order}{size // 4}I", requests.read(size))
                connection.sendall(self.reply(order, command, numbers))

    def reply(self, order, command, numbers):
        with self._changed:
            payload = self._payload(order, command, numbers) if self.header else None
        code = command & 0xF00 | (5 if payload is None else 4)
        return struct.pack(order + "HHI", 1, code, len(payload or b"")) + (payload or b"")

    def _payload(self, order, command, numbers):
        if command == 0x201:
            return pack_header(order, **self.header, counts=(len(self.samples), len(self.events)))
        if command == 0x402:
            samples, events, timeout = numbers
            self._changed.wait_for(
                lambda: len(self.samples) > samples or len(self.events) > events, timeout / 1e3
            )
            return struct.pack(order + "II", len(self.samples), len(self.events))
        held, ring = {0x202: (self.samples, self.ring), 0x203: (self.events, self.event_ring)}[command]
        first, last = numbers
        if not len(held) - ring <= first <= last < len(held):
            return None
        if command == 0x202:
            return pack_samples(order, np.array(held[first : last + 1]), self.header["dtype"])
        return b"".join(pack_event(order, *event) for event in held[first : last + 1])


def _tag(order, kind, tag_type, data, following=0):
    return struct.pack(order + "iIii", kind, tag_type, len(data), following) + data


def _file(order, *tags):
    opening = _tag(order, FIFF.FIFF_FILE_ID, 31, bytes(20)) + _tag(
        order, FIFF.FIFF_DIR_POINTER, 3, b"\xff" * 4
    )
    return opening + b"".join(tags)


def _block(order, block, kind=FIFF.FIFF_BLOCK_START):
    return _tag(order, kind, 3, struct.pack(order + "i", block))


def neuromag_header(info):
    """As neuromag2ft: a little-endian header that stops where the data would begin, and two whole files."""

    def number(kind, layout, value):
        return _tag("<", kind, {"i": 3, "f": 4}[layout], struct.pack("<" + layout, value))

    def channel(ch):
        fields = [ch[key] for key in ("scanno", "logno", "kind", "range", "cal", "coil_type")]
        data = struct.pack("<iiiffi12fii16s", *fields, *ch["loc"], ch["unit"], 0, ch["ch_name"].encode())
        return _tag("<", FIFF.FIFF_CH_INFO, 30, data)

    def projector(projection):
        vectors, names = projection["data"]["data"], projection["data"]["col_names"]
        matrix = vectors.astype("<f4").tobytes() + struct.pack("<iii", *vectors.shape[::-1], 2)
        return (
            _block("<", FIFF.FIFFB_PROJ_ITEM)
            + _tag("<", FIFF.FIFF_DESCRIPTION, 10, projection["desc"].encode())
            + number(FIFF.FIFF_PROJ_ITEM_KIND, "i", projection["kind"])
            + number(FIFF.FIFF_NCHAN, "i", len(names))
            + number(FIFF.FIFF_PROJ_ITEM_NVEC, "i", len(vectors))
            + _tag("<", FIFF.FIFF_PROJ_ITEM_CH_NAME_LIST, 10, ":".join(names).encode())
            + _tag("<", FIFF.FIFF_PROJ_ITEM_VECTORS, 0x40000004, matrix)
            + _block("<", FIFF.FIFFB_PROJ_ITEM, FIFF.FIFF_BLOCK_END)
        )

    chunks = {
        8: _file(
            "<",
            _block("<", FIFF.FIFFB_MEAS),
            _block("<", FIFF.FIFFB_MEAS_INFO),
            _block("<", FIFF.FIFFB_PROJ),
            *map(projector, info["projs"]),
            _block("<", FIFF.FIFFB_PROJ, FIFF.FIFF_BLOCK_END),
            number(FIFF.FIFF_NCHAN, "i", info["nchan"]),
            number(FIFF.FIFF_SFREQ, "f", info["sfreq"]),
            number(FIFF.FIFF_LOWPASS, "f", info["lowpass"]),
            *map(channel, info["chs"]),
            _block("<", FIFF.FIFFB_MEAS_INFO, FIFF.FIFF_BLOCK_END),
            _block("<", FIFF.FIFFB_RAW_DATA),
        )
    }
    if info["dig"]:
        points = [struct.pack(">ii3f", point["kind"], point["ident"], *point["r"]) for point in info["dig"]]
        chunks[9] = _file(">", *(_tag(">", FIFF.FIFF_DIG_POINT, 33, point) for point in points))
    if info["dev_head_t"]:
        both = (info["dev_head_t"]["trans"], np.linalg.inv(info["dev_head_t"]["trans"]))
        numbers = np.concatenate([[*matrix[:3, :3].flat, *matrix[:3, 3]] for matrix in both])
        chunks[10] = _file(
            ">", _tag(">", FIFF.FIFF_COORD_TRANS, 35, struct.pack(">ii24f", 1, 4, *numbers), -1)
        )
    return {
        "channels": info["nchan"],
        "sfreq": info["sfreq"],
        "dtype": "f4",
        "names": info.ch_names,
        "chunks": chunks,
    }


def ctf_header(info, dtype="i4"):
    """As ctf2ft with the flag R: the res4 from which MNE made `info`, its channel names cut at the dash."""
    names = [name.partition("-")[0] for name in info.ch_names]
    description = b"A run.\0"
    res4 = bytearray(b"MEG42RS".ljust(1844, b"\0"))
    res4[778:783], res4[1033:1044] = b"09:30", b"03-Okt-2026"
    struct.pack_into(">ih2xd", res4, 1288, 2400, len(names), info["sfreq"])
    struct.pack_into(">i", res4, 1836, len(description))
    res4 += description + struct.pack(">hdiih2d", 1, 120.0, 1, 1, 2, 0.0, 0.0)
    res4 += b"".join(
        name.replace("-", "\0", 1).encode().ljust(32, b"\0") for name in info.ch_names
    ) + b"".join(map(_ctf_sensor, info["chs"]))
    tables = [
        struct.pack(">32sii", row.encode(), comp["ctfkind"], 0)
        + struct.pack(">h", len(weights))
        + b"".join(name.encode().ljust(31, b"\0") for name in comp["data"]["col_names"]).ljust(1550, b"\0")
        + weights.astype(">f8").tobytes().ljust(400, b"\0")
        for comp in info["comps"]
        for row, weights in zip(
            comp["data"]["row_names"],
            comp["data"]["data"] / comp["rowcals"][:, None] / comp["colcals"],
            strict=True,
        )
    ]
    res4 += struct.pack(">h", len(tables)) + b"".join(tables)
    return {
        "channels": len(names),
        "sfreq": info["sfreq"],
        "dtype": dtype,
        "names": names,
        "chunks": {7: bytes(res4)},
    }


def _ctf_sensor(ch):
    coil, grade = ch["coil_type"] & 0xFFFF, ch["coil_type"] >> 16
    kind = {5001: 5, 5002: 0, 5003: 1, 5004: 1}.get(coil, 11 if ch["kind"] == FIFF.FIFFV_STIM_CH else 18)
    to_dewar = mne.transforms.rotation(z=-np.pi / 4) @ mne.transforms.translation(z=-0.19)
    position = mne.transforms.apply_trans(to_dewar, ch["loc"][:3]) * 100
    normal = mne.transforms.apply_trans(to_dewar, ch["loc"][9:], move=False) * -np.sign(ch["cal"])
    coils = b"".join(struct.pack(">3d8x3d24x", *(position + 5 * n * normal), *normal) for n in (0, 1))
    gains = struct.pack(">hhiddddhhi", kind, 0, 0, 1 / ch["cal"] / 2**20, 2**20, 1.0, 0.0, 2, grade, 0)
    return (gains + coils).ljust(1328, b"\0")
