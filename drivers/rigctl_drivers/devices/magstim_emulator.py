"""A Magstim 200². Its time-outs and its time to recharge are guesses: no open source gives them."""

import math

from ..emulator import Emulator

_ARMING = 1.0
_RECHARGE = 0.25
_IDLE = 60.0
_ARMED_TIMEOUT, _STANDBY_TIMEOUT = 1.0, 10.0
_LENGTHS = {"Q": 3, "R": 3, "E": 3, "J": 3, "X": 3, "@": 5}


def _signed(*content: int) -> bytes:
    return bytes([*content, 255 - sum(content) % 256])


class MagstimEmulator(Emulator):
    """`mode` is its answer to X: 0 alone, 1 a BiStim² that fires both units at once, 2 one that fires pairs.

    With None it does not know that query. Power B reads 0 throughout.
    """

    faults = ("silent", "coil", "error", "disarm")

    def __init__(self, mode: str | None = "0") -> None:
        super().__init__(lines=0)
        self.mode = mode
        self.power = 30
        self.remote = False
        self.serial_fires = 0
        self._command = b""
        self._heard_at = self._used_at = self._ready_at = -math.inf

    def trigger(self, now: float) -> int:
        """The power that a TTL edge delivers: 0 unless the stimulator is ready."""
        self.advance(now)
        if not self.armed or now < self._ready_at:
            return 0
        self._used_at, self._ready_at = now, now + _RECHARGE
        return 2 * self.power if self.mode == "1" else self.power

    def advance(self, now: float) -> None:
        if self.remote and now - self._heard_at > (_ARMED_TIMEOUT if self.armed else _STANDBY_TIMEOUT):
            self.remote = self.armed = False
        if now - self._used_at > _IDLE or self.failures - {"silent"}:
            self.armed = False
        self.failures.discard("disarm")  # one press of the stop button

    def take(self, byte: int, now: float) -> bytes:
        command = self._command + bytes([byte])
        letter = chr(command[0])
        if letter not in _LENGTHS or (letter == "X" and self.mode is None):
            return b"?"
        self._command = command if len(command) < _LENGTHS[letter] else b""
        if self._command:
            return b""
        data = command[1:-1].decode("latin-1")
        refusal = self._obey(letter, data, now) if sum(command) % 256 == 255 else "?"
        if refusal:
            return _signed(command[0], ord(refusal))
        self._heard_at = now
        interval = 10 if self.mode == "2" else 0
        answer = {"J": f"{self.power:03}000{interval:03}", "X": self.mode}.get(letter) or ""
        return _signed(command[0], self._status(now), *answer.encode())

    def _obey(self, letter: str, data: str, now: float) -> str:
        """The sign of a refusal, if there is one."""
        match letter, data:
            case "Q", _:
                self.remote = True
            case "R", _:
                self.remote = self.armed = False
            case (("J" | "X"), _):
                pass
            case _ if not self.remote:
                return "S"
            case "E", "A":
                self.armed = False
            case "E", "B":
                if self.armed or self.failures:
                    return "S"
                self.armed, self._used_at, self._ready_at = True, now, now + _ARMING
            case "E", "H":
                if not self.trigger(now):
                    return "S"
                self.serial_fires += 1
            case "@", _ if data.isdecimal() and int(data) <= 100:
                change, self.power = int(data) - self.power, int(data)
                self._ready_at = max(self._ready_at, now + max(change / 100, -change / 10))
            case _:
                return "?"
        return ""

    def _status(self, now: float) -> int:
        state = (4 if now >= self._ready_at else 2) if self.armed else 1
        return state | 8 | ("coil" in self.failures) << 4 | ("error" in self.failures) << 5 | self.remote << 7
