"""Cedrus XID 2 devices: c-pod, StimTracker and response pads. They time one pulse at a time.

The protocol has no terminators and no checksums.
"""

import math
import re
from collections import deque
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

from ..answering import INCOMPLETE, NOISE, AnsweringDriver, Reading
from ..driver import PATIENCE, Option, is_flag, is_whole
from ..errors import DeviceError, NoAnswer
from ..port import Link, NoPort
from ..pulses import Capabilities, Press, Pulse, Write, mask_of, one_at_a_time
from .cedrus_emulator import CedrusEmulator

ASK_PROTOCOL = b"_c1"
ASK_PRODUCT = b"_d2"
ASK_MAJOR_VERSION = b"_d4"
ASK_LINES = b"_ml"
ASK_TIMER = b"_e5"
ASK_DURATION = b"_mp"
ASK_LOGIC = b"_al"
SET_DURATION = b"mp"
SET_LINES = b"mh"
XID_MODE = b"c10"
RESET_TIMER = b"e5"
RESET_OUTPUTS = b"mz"
XID = b"_xid"
_VALUE_BYTES = {XID: 1, ASK_LINES: 1, ASK_TIMER: 4, ASK_DURATION: 4, ASK_LOGIC: 1}
# A StimTracker's report of an input, as far as it has come: o, the input, a key, on or off, and the timer.
_INPUT_REPORT = re.compile(rb"o([A-Z](.([01].{0,4})?)?)?", re.DOTALL)


class Key(NamedTuple):
    key: int
    pressed: bool
    timer: float
    port: int = 0  # 0 for buttons and 1 for a Lumina's second pad; light sensors and voice keys have others


class XidAnswer(NamedTuple):
    prefix: bytes  # empty for a lone character
    value: int


def encode_duration(milliseconds: int) -> bytes:
    return SET_DURATION + milliseconds.to_bytes(4, "little")


def encode_lines(mask: int) -> bytes:
    # Always the whole mask: the device has no command that changes one line.
    return SET_LINES + mask.to_bytes(2, "little")


def read_xid_reply(buffer: bytes) -> Reading[Key | XidAnswer]:
    if buffer[0] == ord("k") and not (buffer[1:] and buffer[1] & 0x0C):
        if len(buffer) < 6:
            return INCOMPLETE
        info, timer = buffer[1], int.from_bytes(buffer[2:6], "little")
        return Key(info >> 5 or 8, bool(info & 0x10), timer / 1000, info & 0x0F), 6
    if _INPUT_REPORT.fullmatch(buffer[:8]):
        return INCOMPLETE if len(buffer) < 8 else (None, 8)
    if buffer[0] == 0:  # newer firmware ends that report with one
        return NOISE
    for prefix, size in _VALUE_BYTES.items():
        end = len(prefix) + size
        if prefix.startswith(buffer[: len(prefix)]):
            value = int.from_bytes(buffer[len(prefix) : end], "little")
            return INCOMPLETE if len(buffer) < end else (XidAnswer(prefix, value), end)
    return XidAnswer(b"", buffer[0]), 1


_PAUSE = 0.003  # the vendor's library leaves this between commands
_FLASH = 0.101  # and 100 ms after one that writes the flash, as setting the pulse length does
_FLASH_LEAD = _FLASH + _PAUSE
_TIMER_PERIOD = 1.0
_KEY_PORTS = (0, 1)  # both pads of a Lumina number their keys alike
_END_PULSE = encode_lines(0) + RESET_OUTPUTS  # which of the two cuts a pulse is unconfirmed
_PADDING = bytes(4)  # completes half a command, and is no command itself
_PRODUCTS = {"0": "Lumina", "2": "RB pad", "4": "c-pod", "5": "Riponda", "S": "StimTracker"}
_PADS = ("Lumina", "RB pad", "Riponda")
_BAUDS = (9600, 19_200, 38_400, 57_600, 115_200)


def _longest(pulses: Sequence[Pulse]) -> int:
    return round(max(pulse.duration for pulse in pulses) * 1000)


def _begins(prefix: bytes) -> Callable[[Key | XidAnswer], bool]:
    return lambda reply: isinstance(reply, XidAnswer) and reply.prefix == prefix


class Cedrus(AnsweringDriver[Key | XidAnswer]):
    if_host_dies = "A pulse that has begun lasts no longer than the longest in use, and no other follows."
    options: ClassVar = {
        "lines": Option(
            "the number of output lines, up to 16, or 0 for a pad with no outputs",
            lambda lines: is_whole(lines) and 0 <= lines <= 16,
        ),
        "buttons": Option("true for a pad that has outputs too", is_flag, default=False),
        "baud": Option("9600, 19200, 38400, 57600 or 115200", lambda baud: baud in _BAUDS, default=115_200),
        "negative_logic": Option(
            "true for a c-pod whose lines rest high, on inputs that expect that", is_flag, default=False
        ),
    }
    read_reply = staticmethod(read_xid_reply)

    def configure(self) -> None:
        self.link = Link(baud=self.settings["baud"])
        self._width: int | None = None  # the pulse length that the device holds, in ms
        self._preset_width: int | None = None
        self._tells_width = False
        self._flash_until = self._pulse_until = self._timer_asked = -math.inf
        self._timer_zeros: deque[float] = deque(maxlen=8)
        self.capabilities = Capabilities(
            lines=self.settings["lines"],
            longest_pulse=3600.0,
            time_step=0.001,
            self_clearing=True,
            buttons=self.settings["buttons"] or not self.settings["lines"],
            keys=8,
        )

    def emulator(self) -> CedrusEmulator:
        can, negative = self.capabilities, self.settings["negative_logic"]
        return CedrusEmulator(can.lines, pad=can.buttons, negative_logic=negative, active_low=negative)

    def encode(self, pulses: Sequence[Pulse]) -> list[Write]:
        """The device times the longest pulse, and the host ends any shorter one."""
        joined = one_at_a_time(pulses, gap=_PAUSE)
        if not joined:
            return []
        writes, width = [], _longest(joined)
        if self._preset_width and self._preset_width == self._width and width <= self._preset_width:
            width = self._preset_width
        else:
            # `send` leaves out a length that the device holds, and waits for the flash whatever the lead.
            lead = _PAUSE if width == self._width or isinstance(self.port, NoPort) else _FLASH_LEAD
            writes.append(Write(round(joined[0].at - lead, 9), encode_duration(width)))
        for pulse in joined:
            writes.append(Write(pulse.at, encode_lines(mask_of(pulse.lines))))
            if _longest([pulse]) < width:
                writes.append(Write(pulse.end, _END_PULSE))
        return writes

    def preset(self, pulses: Sequence[Pulse]) -> None:
        self._preset_width = None
        if not pulses:
            return
        for pulse in pulses:
            self.capabilities.check(pulse)
        width = _longest(pulses)
        self._set_width(width)
        self._sleep_until(self._flash_until)
        if self._tells_width:
            self._width = self._query(ASK_DURATION, ASK_DURATION)
            if self._width != width:
                raise DeviceError(f"its pulse length is {self._width} ms, not the {width} ms that was set")
        self._preset_width = width

    def send(self, data: bytes) -> None:
        if data.startswith(SET_DURATION):
            self._set_width(int.from_bytes(data[2:], "little"))
            return
        self._write(data + ASK_LINES)  # it acknowledges no command, but answers this one behind it
        self.expect_for_send()
        self._pulse_until = self.clock.now() + (0 if data == _END_PULSE else self._width or 0) / 1000

    def replies(self) -> list[Key | XidAnswer]:
        """Presses are kept here, so that none is lost while we wait for something else."""
        replies = super().replies()
        for reply in replies:
            if isinstance(reply, Key) and reply.port in _KEY_PORTS and self._timer_zeros:
                self._presses.append(Press(reply.key, max(self._timer_zeros) + reply.timer, reply.pressed))
        return replies

    def handle(self, reply: Key | XidAnswer) -> None:
        if not (isinstance(reply, XidAnswer) and self.awaits_reply):
            return
        if reply.prefix == ASK_TIMER:
            self._note_timer(reply.value)
        if reply.prefix in (ASK_TIMER, ASK_LINES):
            self.acknowledge()

    def tend(self) -> None:
        super().tend()
        # The pad's timer drifts from ours by many ms an hour. Reading it also shows that the pad is alive.
        due = self.clock.now() >= max(self._timer_asked + _TIMER_PERIOD, self._flash_until)
        if due and self.capabilities.buttons and not self.awaits_reply:
            self._timer_asked = self.clock.now()
            self.port.write(ASK_TIMER)
            self.expect()

    def prepare(self) -> None:
        self._timer_zeros.clear()
        self._width = self._preset_width = None
        if self._clear() != ord("0"):
            self._tell(XID_MODE, pause=_FLASH)
        self._identify()
        if self.capabilities.lines:
            self._width = self._query_optional(ASK_DURATION)
        self._tells_width = self._width is not None
        self.make_safe()
        self._tell(RESET_TIMER)
        self._timer_asked = self.clock.now()
        self._note_timer(self._query(ASK_TIMER, ASK_TIMER))

    def make_safe(self) -> None:
        self._clear()

    def _clear(self) -> int:
        """Lower the lines, and return the protocol mode, which proves that it listens."""
        self._pulse_until = -math.inf
        try:
            self._lower_lines()
            return self._query(ASK_PROTOCOL, XID, patience=_FLASH)
        except NoAnswer:  # a process that has just died may have left it writing its flash
            self._lower_lines()
            return self._query(ASK_PROTOCOL, XID)

    def _lower_lines(self) -> None:
        if self.capabilities.lines:
            self._tell(_PADDING + encode_lines(0))
            self._tell(RESET_OUTPUTS)
        else:
            self._tell(_PADDING)

    def _set_width(self, width: int) -> None:
        if width != self._width:
            self._sleep_until(self._pulse_until)  # what it does to a running pulse is unconfirmed
            self._width = None
            self._write(encode_duration(width))
            self._width, self._flash_until = width, self.clock.now() + _FLASH

    def _identify(self) -> None:
        product = _PRODUCTS.get(chr(self._query(ASK_PRODUCT)), "device")
        firmware = chr(self._query(ASK_MAJOR_VERSION))
        self.identity = f"Cedrus {product}, XID {firmware}"
        if firmware != "2":
            raise DeviceError(f"it is a {self.identity}: this driver needs XID 2")
        if self.capabilities.buttons and product not in _PADS:
            raise DeviceError(f"it is a {self.identity}, which has no buttons: check the port")
        wanted = self.capabilities.lines
        if wanted and (lines := self._query(ASK_LINES, ASK_LINES)) < wanted:
            raise DeviceError(f"it has {lines} output lines, not {wanted}: set the option lines to {lines}")
        if product == "c-pod" and (logic := self._query_optional(ASK_LOGIC)) is not None:
            self._check_logic(negative=logic == ord("n"))

    def _check_logic(self, *, negative: bool) -> None:
        if negative and not self.settings["negative_logic"]:
            raise DeviceError(
                "it is set to negative logic, so its lines are high at rest: set it to positive, "
                "or give the option negative_logic = true if what it drives expects that"
            )
        if not negative and self.settings["negative_logic"]:
            raise DeviceError(
                "it is set to positive logic, so its lines are low at rest: set it to negative, "
                "or remove the option negative_logic"
            )

    def _note_timer(self, milliseconds: int) -> None:
        # The timer was read after we asked, so each guess is early and the latest of them is the best.
        self._timer_zeros.append(self._timer_asked - milliseconds / 1000)

    def _write(self, data: bytes) -> None:
        self._sleep_until(self._flash_until)
        self.port.write(data)

    def _tell(self, command: bytes, pause: float = _PAUSE) -> None:
        self._write(command)
        self.clock.sleep(pause)

    def _query(self, command: bytes, prefix: bytes = b"", patience: float = PATIENCE) -> int:
        answer = self.ask(command, _begins(prefix), patience)
        assert isinstance(answer, XidAnswer)
        return answer.value

    def _query_optional(self, command: bytes) -> int | None:
        answer = self.ask_optional(command, _begins(command))
        return answer.value if isinstance(answer, XidAnswer) else None
