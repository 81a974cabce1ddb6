"""Cedrus XID 2 devices: c-pod, StimTracker and response pads. They time one pulse at a time."""

import math
from collections import deque
from collections.abc import Sequence
from typing import ClassVar

from ..answering import AnsweringDriver
from ..errors import DeviceError
from ..options import Option, is_flag, is_whole
from ..port import Link
from ..pulses import Capabilities, Press, Pulse, Write, mask_of
from ..scripting import one_at_a_time
from . import cedrus_frames as frames
from .cedrus_emulator import CedrusEmulator
from .cedrus_frames import Answer, Key

_PAUSE = 0.003  # the vendor's library leaves this between commands
_TIMER_PERIOD = 1.0
_PADDING = bytes(4)  # completes half a command, and is no command itself
_PRODUCTS = {"0": "Lumina", "2": "RB pad", "4": "c-pod", "5": "Riponda", "S": "StimTracker"}
_PADS = ("Lumina", "RB pad", "Riponda")
_BAUDS = (9600, 19_200, 38_400, 57_600, 115_200)


class Cedrus(AnsweringDriver[Key | Answer]):
    if_host_dies = "A pulse that has begun ends on time, and no other follows."
    options: ClassVar = {
        "lines": Option(
            "the number of output lines, up to 16, or 0 for a pad with no outputs",
            lambda lines: is_whole(lines) and 0 <= lines <= 16,
        ),
        "buttons": Option("true for a pad that has outputs too", is_flag, default=False),
        "baud": Option("9600, 19200, 38400, 57600 or 115200", lambda baud: baud in _BAUDS, default=115_200),
    }
    read_reply = staticmethod(frames.read_reply)

    def configure(self) -> None:
        self.link = Link(baud=self.settings["baud"])
        self._timer_asked = -math.inf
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
        return CedrusEmulator(self.capabilities.lines, pad=self.capabilities.buttons)

    def encode(self, pulses: Sequence[Pulse]) -> list[Write]:
        # What `mp` and `mh` do to a running pulse is unconfirmed, so neither is sent during one.
        writes = []
        for pulse in one_at_a_time(pulses, gap=_PAUSE):
            writes.append(Write(round(pulse.at - _PAUSE, 9), frames.encode_duration(pulse.duration)))
            writes.append(Write(pulse.at, frames.encode_mask(mask_of(pulse.lines))))
        return writes

    def replies(self) -> list[Key | Answer]:
        """Presses are kept here, so that none is lost while we wait for something else."""
        replies = super().replies()
        for reply in replies:
            if isinstance(reply, Key) and reply.port == 0 and self._timer_zeros:
                self._presses.append(Press(reply.key, max(self._timer_zeros) + reply.timer, reply.pressed))
        return replies

    def handle(self, reply: Key | Answer) -> None:
        if isinstance(reply, Answer) and reply.prefix == frames.ASK_TIMER and self.awaits_reply:
            self.acknowledge()
            self._note_timer(reply.value)

    def tend(self) -> None:
        super().tend()
        # The pad's timer drifts from ours by many ms an hour. Reading it also shows that the pad is alive.
        due = self.clock.now() - self._timer_asked >= _TIMER_PERIOD
        if due and self.capabilities.buttons and not self.awaits_reply:
            self._timer_asked = self.clock.now()
            self.port.write(frames.ASK_TIMER)
            self.expect()

    def prepare(self) -> None:
        self._timer_zeros.clear()
        self._clear()
        if self._query(frames.IDENTIFY, frames.XID) != ord("0"):
            self._tell(frames.XID_MODE, pause=0.1)  # it may be writing its flash
        self._identify()
        self.make_safe()
        self._tell(frames.RESET_TIMER)
        self._timer_asked = self.clock.now()
        self._note_timer(self._query(frames.ASK_TIMER, frames.ASK_TIMER))

    def make_safe(self) -> None:
        self._clear()
        self._query(frames.IDENTIFY, frames.XID)

    def _clear(self) -> None:
        if self.capabilities.lines:
            self._tell(_PADDING + frames.encode_mask(0))
            self._tell(frames.RESET_OUTPUTS)
        else:
            self._tell(_PADDING)

    def _identify(self) -> None:
        product = _PRODUCTS.get(chr(self._query(frames.ASK_PRODUCT)), "device")
        firmware = chr(self._query(frames.ASK_FIRMWARE))
        self.identity = f"Cedrus {product}, XID {firmware}"
        if firmware != "2":
            raise DeviceError(f"it is a {self.identity}: this driver needs XID 2")
        if self.capabilities.buttons and product not in _PADS:
            raise DeviceError(f"it is a {self.identity}, which has no buttons: check the port")
        wanted = self.capabilities.lines
        if wanted and (lines := self._query(frames.ASK_LINES, frames.ASK_LINES)) < wanted:
            raise DeviceError(f"it has {lines} output lines, not {wanted}: set the option lines to {lines}")

    def _note_timer(self, milliseconds: int) -> None:
        # The timer was read after we asked, so each guess is early and the latest of them is the best.
        self._timer_zeros.append(self._timer_asked - milliseconds / 1000)

    def _tell(self, command: bytes, pause: float = _PAUSE) -> None:
        self.port.write(command)
        self.clock.sleep(pause)

    def _query(self, command: bytes, prefix: bytes = b"") -> int:
        answer = self.ask(command, lambda reply: isinstance(reply, Answer) and reply.prefix == prefix)
        assert isinstance(answer, Answer)
        return answer.value
