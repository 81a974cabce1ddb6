"""A RehaMove3 in low-level mode. Levels are amperes. The test impulse before each pulse is not shown."""

import math
import struct

from ..emulator import Emulator

_SWITCHING = 0.040
_BUFFERED = 10
_OK, _DAMAGED, _BAD_VALUE, _NOT_STARTED, _ELECTRODE, _UNKNOWN = 0, 1, 2, 7, 10, 11


def _crc(data: bytes) -> int:
    crc = 0
    for byte in data:
        crc ^= byte << 8
        for _ in range(8):
            crc = (crc << 1 ^ (0x1021 if crc & 0x8000 else 0)) & 0xFFFF
    return crc


def _stuff(data: bytes, *, everything: bool = False) -> bytes:
    stuffed = ([0x81, byte ^ 0x55] if everything or byte in b"\xf0\x0f\x81" else [byte] for byte in data)
    return b"".join(map(bytes, stuffed))


def _unstuff(data: bytes) -> bytes:
    stream = iter(data)
    return bytes(next(stream, 0) ^ 0x55 if byte == 0x81 else byte for byte in stream)


def _frame(number: int, command: int, *data: int) -> bytes:
    body = _stuff(struct.pack(">H", number * 1024 + command) + bytes(data))
    return b"\xf0" + _stuff(struct.pack(">HH", len(body) + 10, _crc(body)), everything=True) + body + b"\x0f"


class RehaMove3Emulator(Emulator):
    faults = ("silent", "electrode")

    def __init__(self) -> None:
        super().__init__(lines=4)
        self._received = b""
        self._ready_at = math.inf
        self._pulse_ends: list[float] = []

    def take(self, byte: int, now: float) -> bytes:
        in_header = 0 < len(self._received) < 9
        if byte == 0xF0 and not in_header:
            self._received = b"\xf0"
        elif self._received:
            self._received += bytes([byte])
            if byte == 0x0F and not in_header:
                frame, self._received = self._received, b""
                self._obey(frame, now)
        return b""

    def _obey(self, frame: bytes, now: float) -> None:
        header, body = _unstuff(frame[1:9]), frame[9:-1]
        if header != struct.pack(">HH", len(frame) % 65536, _crc(body)):
            self.say(_frame(0, 66, _DAMAGED), now)
            return
        plain = _unstuff(body)
        number, command = divmod(int.from_bytes(plain[:2], "big"), 1024)
        match command, list(plain[2:]):
            case 0, [voltage] if voltage // 2 <= 6:
                self.armed, self._ready_at = True, now + _SWITCHING
                self.say(_frame(number, 1, _OK), self._ready_at)
            case 2, [first, *points] if len(points) == 4 * (first % 16 + 1):
                result, end = self._stimulate(first, bytes(points), now)
                self.say(_frame(number, 3, result, first >> 5 & 3 if result == _ELECTRODE else 0), end)
            case 4, []:
                self.armed, self._ready_at, self._pulse_ends = False, math.inf, []
                self.cancel()
                self.set_mask(0, now)
                self.say(_frame(number, 5, _OK), now + _SWITCHING)
            case 52, []:
                self.say(_frame(number, 53, _OK, *b"EMULATED00"), now)
            case ((0 | 2 | 4 | 52), _):
                self.say(_frame(number, command + 1, _BAD_VALUE), now)
            case _:
                self.say(_frame(number, 67, _UNKNOWN), now)

    def _stimulate(self, first: int, data: bytes, now: float) -> tuple[int, float]:
        """The result, and when it is known."""
        points = [(word >> 20, (word >> 10 & 0x3FF) - 300) for (word,) in struct.iter_unpack(">I", data)]
        self._pulse_ends = [end for end in self._pulse_ends if end > now]
        if now < self._ready_at:
            return _NOT_STARTED, now
        if len(self._pulse_ends) >= _BUFFERED or any(abs(steps) > 260 for _, steps in points):
            return _BAD_VALUE, now
        if not first & 0x80:
            return _OK, now
        if "electrode" in self.failures:
            return _ELECTRODE, now
        line, at = (first >> 5 & 3) + 1, max([now, *self._pulse_ends])
        for microseconds, steps in points:
            self.set_level(line, steps / 2000, at)
            at += microseconds / 1e6
        self.set_level(line, 0.0, at)
        self._pulse_ends.append(at)
        return _OK, at
