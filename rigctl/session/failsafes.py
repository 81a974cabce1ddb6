"""Tests that a rigbox halts by itself: when the heartbeat stops, and when its stop loop opens."""

import contextlib
from collections.abc import Callable, Iterator

from rigctl.protocol.reading.units import show_time
from rigctl_drivers.devices.rigbox.driver import Rigbox
from rigctl_drivers.devices.rigbox.frames import TICKS_A_SECOND, WRAP, Cause
from rigctl_drivers.errors import DeviceError, EmergencyStop

from .control.lab import Lab
from .control.operator_link import OperatorLink

_Finding = tuple[bool, str]  # whether it is good
_SLACK = 0.01


class FailsafeTest:
    """The board is armed with no line allowed to rise. `patience` is for the operator's hand."""

    def __init__(self, lab: Lab, link: OperatorLink, name: str, patience: float) -> None:
        self._lab, self._link, self._name, self._patience = lab, link, name, patience

    def run(self) -> Iterator[_Finding]:
        box = self._lab.driver(self._name)
        if not isinstance(box, Rigbox):
            return
        try:
            box.connect()
        except DeviceError:  # which is told with the other devices'
            return
        try:
            box.hold_to({})
            yield self._heartbeat(box)
            yield self._stop_loop(box)
        except EmergencyStop:
            yield False, f"The stop loop of {self._name} is open. Release its switch, or check its wire."
        except DeviceError as error:
            yield False, f"Device {self._name} failed in its test: {error}."
        finally:
            with contextlib.suppress(DeviceError):
                box.close()

    def _heartbeat(self, box: Rigbox) -> _Finding:
        box.arm()
        armed = box.status
        self._wait(bool, box.heartbeat + 0.2)
        with contextlib.suppress(DeviceError):
            box.poll()
        if not (armed and box.status and box.status.cause == Cause.HEARTBEAT and not box.status.is_armed):
            return False, f"{self._name} did not halt when its heartbeat stopped. Load its firmware again."
        after = (box.status.halted - armed.time) % WRAP / TICKS_A_SECOND / box.speed
        clock = f"Its clock is {box.speed - 1:+.2%} off, which is corrected."
        text = f"{self._name} halts {after * 1e3:.0f} ms after its last heartbeat. {clock}"
        return abs(after - box.heartbeat) <= _SLACK, text

    def _stop_loop(self, box: Rigbox) -> _Finding:
        def is_closed() -> bool:
            box.poll()
            return bool(box.status and not box.status.is_loop_open)

        box.arm()
        self._link.tell_and_log(f"Press the emergency stop of {self._name} now.")
        self._lab.stop_loop_was_asked_for(self._name, is_open=True)
        try:
            self._wait(lambda: not is_closed(), self._patience)
        except EmergencyStop:
            self._link.tell_and_log("Now release it.")
            self._lab.stop_loop_was_asked_for(self._name, is_open=False)
            if not self._wait(is_closed, self._patience):
                raise
            return True, f"The emergency stop halts {self._name}."
        if self._link.present:
            return False, f"The stop loop of {self._name} did not open in {show_time(self._patience)}."
        return True, "Nobody is at the terminal, so the emergency stop was not tested."

    def _wait(self, until: Callable[[], bool], seconds: float) -> bool:
        end = self._lab.clock.now() + seconds
        while not (is_over := until()) and self._lab.clock.now() < end:
            self._link.listen()
            self._lab.clock.sleep(0.01)
        return is_over
