"""The rigbox's firmware, restated for `--sim`. Its tests hold it to the transcripts of the real one."""

import heapq
import math
import struct
from binascii import crc_hqx
from collections import deque
from typing import NamedTuple

from ...emulator import Emulator
from .frames import TICKS_A_SECOND, VERSION, WRAP, Cause, frame

_MS = TICKS_A_SECOND // 1000
_FIRST_TICK = -122 * 65536
_SIZES = {b"P": 1, b"D": 1, b"C": 1, b"A": 5, b"L": 15, b"E": 7}
_LONGEST_FRAME = 18
_HELD = 0.1  # how long `press` holds a button
_WATCHDOG = 0.032


class _Limit(NamedTuple):
    longest: int = 0
    period: int = 0
    burst_period: int = 0
    burst: int = 0


class _Rise(NamedTuple):
    time: float = -math.inf
    in_burst: int = 0

    def followed_by(self, time: int, limit: _Limit) -> "_Rise":
        return _Rise(time, self.in_burst + 1 if time - self.time < limit.period else 1)


class RigboxEmulator(Emulator):
    """`speed` is that of its clock, by default as slow as a resonator that somebody has measured."""

    faults = ("silent", "stop-loop", "hang", "restart")

    def __init__(self, speed: float = 0.998) -> None:
        super().__init__(24)
        self._rate = TICKS_A_SECOND * speed
        self._now: float | None = None
        self._is_open, self._frame = False, b""
        self._buttons: list[tuple[float, float, int, bool]] = []  # when it is told, and when it happened

    def press(self, key: int, now: float) -> None:
        if not 1 <= key <= 8:
            raise ValueError(f"a rigbox has keys 1 to 8, and no key {key}")
        for time, is_pressed in ((now, True), (now + _HELD, False)):
            heapq.heappush(self._buttons, (time + 0.005, time, key, is_pressed))

    def advance(self, now: float) -> None:
        if self._now is None:
            self._start(now, Cause.STARTED)
        assert self._now is not None
        self._suffer(self._now)
        while (time := self._next_event()) <= now:
            self._now = max(self._now, time)
            self._act(time, self._now)
        self._now = max(self._now, now)
        super().advance(now)

    def take(self, byte: int, now: float) -> bytes:
        if self._reset_at < math.inf:
            return b""
        if byte != 0xC0:
            self._frame += bytes([byte])
        body = self._frame.replace(b"\xdb\xdc", b"\xc0").replace(b"\xdb\xdd", b"\xdb")
        bad_escapes = self._frame.count(b"\xdb") - sum(map(self._frame.count, (b"\xdb\xdc", b"\xdb\xdd")))
        is_open_escape = byte == 0xDB
        is_corrupt = len(body) - is_open_escape > _LONGEST_FRAME or bad_escapes > is_open_escape
        if byte == 0xC0 and body:
            self._frame = b""
            is_whole = not (is_corrupt or crc_hqx(body, 0xFFFF)) and _SIZES.get(body[:1]) == len(body) - 3
            is_corrupt = not (is_whole and self._obey(body[:1], body[1:-2], now))
        elif is_corrupt:
            self._frame = bytes(_LONGEST_FRAME + 1)
        if is_corrupt and self.armed:
            self._halt(Cause.CORRUPT, now)
        return b""

    def _start(self, now: float, cause: Cause) -> None:
        self._now = self._zero = now
        self._reset_at = math.inf
        self._frame = b""
        self._queue: deque[tuple[int, int]] = deque()
        self._limits = [_Limit()] * 24
        self._made, self._planned = [_Rise()] * 24, [_Rise()] * 24
        self._mask = self._queued_mask = self._heartbeat = self._line = 0
        self._heard = self._halted = _FIRST_TICK
        self._cause, self.armed = cause, False
        self.set_mask(0, now)
        self.say(b"\xc0", now)
        self._tell(0, now)

    def _suffer(self, now: float) -> None:
        self._is_open = "stop-loop" in self.failures
        if self._is_open and (self.armed or not self._cause):
            self._halt(Cause.STOP_LOOP, now)
        if "restart" in self.failures:
            self._start(now, Cause.STARTED)
        if "hang" in self.failures:
            self._reset_at = now + _WATCHDOG
        self.failures -= {"restart", "hang"}

    def _ticks(self, time: float) -> int:
        return _FIRST_TICK + round((time - self._zero) * self._rate)

    def _time(self, ticks: float) -> float:
        return self._zero + (ticks - _FIRST_TICK) / self._rate

    def _overlong(self) -> tuple[float, int]:
        """When the first of the high lines passes its limit, and which."""
        ends = ((self._made[n].time + self._limits[n].longest + 1, n + 1) for n in _lines(self._mask))
        return min(ends, default=(math.inf, 0))

    def _next_event(self) -> float:
        if self._reset_at < math.inf:
            return self._reset_at
        own = [self._heard + self._heartbeat, self._overlong()[0]] if self.armed else [self._told + 250 * _MS]
        soonest = self._time(min(*own, self._queue[0][0] if self._queue else math.inf))
        return min(soonest, self._buttons[0][0] if self._buttons else math.inf)

    def _act(self, due: float, now: float) -> None:
        if due == self._reset_at:
            self._start(now, Cause.HUNG)
        elif self._buttons and due == self._buttons[0][0]:
            _, time, key, is_pressed = heapq.heappop(self._buttons)
            self.say(frame(b"B", struct.pack("<IB?", self._ticks(time) % WRAP, key, is_pressed)), now)
        elif self._queue and due == self._time(self._queue[0][0]):
            ticks, mask = self._queue.popleft()
            for n in _lines(mask & ~self._mask):
                self._made[n] = self._made[n].followed_by(ticks, self._limits[n])
            for n in _lines(mask ^ self._mask):
                self.set_level(n + 1, 5.0 * (mask >> n & 1), now)
            self._mask = mask
            self.say(frame(b"E", struct.pack("<I", ticks % WRAP) + mask.to_bytes(3, "little")), now)
        elif not self.armed:
            self._tell(0, now)
        elif due == self._time(self._overlong()[0]):
            self._halt(Cause.TOO_LONG, now, self._overlong()[1])
        else:
            self._halt(Cause.HEARTBEAT, now)

    def _obey(self, letter: bytes, fields: bytes, now: float) -> bool:
        if letter == b"E":
            if self.armed:
                self._enqueue(int.from_bytes(fields[:4], "little"), int.from_bytes(fields[4:], "little"), now)
            return True
        if letter == b"L":
            if 1 <= fields[0] <= 24 and not self.armed:
                self._limits[fields[0] - 1] = _Limit(*struct.unpack("<IIIH", fields[1:]))
            return 1 <= fields[0] <= 24
        if letter == b"A" and not self.armed:
            self._heartbeat, self._planned = int.from_bytes(fields[1:], "little"), list(self._made)
            self.armed = not self._cause and self._heartbeat <= 1100 * _MS
        elif letter == b"D":
            self._halt(Cause.NONE, now)
            self._limits = [_Limit()] * 24
        elif letter == b"C" and not self.armed:
            self._cause, self._line = Cause.STOP_LOOP if self._is_open else Cause.NONE, 0
        self._heard = self._ticks(now)
        self._tell(fields[0], now)
        return True

    def _enqueue(self, stamp: int, mask: int, now: float) -> None:
        ahead = (stamp - self._ticks(now) + WRAP // 2) % WRAP - WRAP // 2
        ticks = self._ticks(now) + ahead
        if ahead < 0:
            self._halt(Cause.LATE, now)
        elif len(self._queue) == 255 or (self._queue and ticks < self._queue[-1][0]) or ahead > 4000 * _MS:
            self._halt(Cause.DISORDER, now)
        for n in _lines(mask & ~self._queued_mask):
            limit, last = self._limits[n], self._planned[n]
            self._planned[n] = rise = last.followed_by(ticks, limit)
            if not limit.longest:
                self._halt(Cause.TOO_LONG, now, n + 1)
            if rise.in_burst > 1 and (ticks - last.time < limit.burst_period or rise.in_burst > limit.burst):
                self._halt(Cause.TOO_FAST, now, n + 1)
        if self.armed:
            self._queued_mask = mask
            self._queue.append((ticks, mask))

    def _halt(self, cause: Cause, now: float, line: int = 0) -> None:
        self.set_mask(0, now)
        self._queue.clear()
        self._halted = self._ticks(now) if self.armed else self._halted
        self._mask, self._queued_mask, self.armed = 0, 0, False
        if cause and not self._cause:
            self._cause, self._line = cause, line
            self._tell(0, now)

    def _tell(self, number: int, now: float) -> None:
        self._told = self._ticks(now)
        fields = (self._told % WRAP, self._halted % WRAP, self.armed, self._is_open, self._cause, self._line)
        self.say(frame(b"S", struct.pack("<BBII??BB", number, VERSION, *fields)), now)


def _lines(mask: int) -> list[int]:
    """Counted from 0."""
    return [n for n in range(mask.bit_length()) if mask >> n & 1]
