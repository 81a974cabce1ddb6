"""A host that speaks to the board frame by frame, with an encoder and a CRC of its own."""

import struct

MS = 2000
STARTED, HUNG, STOP_LOOP, HEARTBEAT, CORRUPT, TOO_LONG, TOO_FAST, LATE, DISORDER = range(1, 10)


def crc(data):
    value = 0xFFFF
    for byte in data:
        value ^= byte << 8
        for _ in range(8):
            value = (value << 1 ^ 0x1021 * (value >> 15)) & 0xFFFF
    return value


def slip(body):
    body += crc(body).to_bytes(2, "big")
    return (
        b"".join({0xC0: b"\xdb\xdc", 0xDB: b"\xdb\xdd"}.get(byte, bytes([byte])) for byte in body) + b"\xc0"
    )


class Host:
    """Its clock is the board's, whose speed must be 1. `heard` has each frame as a tuple."""

    def __init__(self, board):
        self.board, self.now, self.heard, self._rest = board, 0.0, [], b""
        self.send(b"")
        self.wait(0.01)
        self.origin = self.heard[0][3] & ~0xFFFF  # its first status comes a moment after its clock starts

    def send(self, data):
        *frames, self._rest = (self._rest + self.board.receive(data, self.now)).split(b"\xc0")
        for frame in filter(None, frames):
            body = frame.replace(b"\xdb\xdc", b"\xc0").replace(b"\xdb\xdd", b"\xdb")
            assert crc(body) == 0, body
            layout = {"S": "<BBIIBBBB", "E": "<II", "B": "<IBB"}[letter := chr(body[0])]
            self.heard.append((letter, *struct.unpack(layout, body[1:-2] + b"\0" * (letter == "E"))))

    def wait(self, seconds, *, pings=False):
        end = self.now + seconds
        while self.now < end:
            self.now = min(self.now + 0.05, end)
            self.send(slip(b"P\x01") if pings else b"")

    def ask(self, letter, fields=b""):
        self.send(slip(letter + b"\x02" + fields))
        self.wait(0.02)
        return self.state

    def limit(self, line, longest=1000, period=0, burst_period=0, burst=0):
        """In ms."""
        ticks = (round(time * MS) for time in (longest, period, burst_period))
        self.send(slip(b"L" + struct.pack("<BIIIH", line, *ticks, burst)))

    def arm(self, lines=range(1, 25), heartbeat=300):
        self.ask(b"C")
        for line in lines:
            self.limit(line)
        self.wait(0.01)
        return self.ask(b"A", struct.pack("<I", heartbeat * MS))

    def ticks(self, time):
        return (self.origin + round(time * 1000 * MS)) % 2**32

    def edge(self, time, mask):
        return slip(b"E" + struct.pack("<I", self.ticks(time)) + mask.to_bytes(3, "little"))

    def queue(self, *edges):
        """Each in ms from now, with its mask."""
        self.send(b"".join(self.edge(self.now + after / 1000, mask) for after, mask in edges))

    @property
    def state(self):
        """Whether it is armed, its cause and the line at fault, by its last status."""
        *_, armed, _, cause, line = next(frame for frame in reversed(self.heard) if frame[0] == "S")
        return bool(armed), cause, line

    def rises(self, line=None):
        return [change.time for change in self.board.changes if change.level and line in (None, change.line)]

    def falls(self):
        return [change.time for change in self.board.changes if not change.level]
