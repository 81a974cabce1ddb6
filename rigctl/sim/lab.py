"""What the live and the virtual simulation share."""

from pathlib import Path

from rigctl.acquisition.header import Header
from rigctl.protocol.protocol import Protocol
from rigctl.protocol.rig import Rig
from rigctl.protocol.thresholds import SiteThresholds, Thresholds, thresholds_text
from rigctl.session.control.lab import Lab

from .faults import Fault
from .participant import Person
from .world import Scene


class SimulatedLab(Lab):
    simulated = True

    def __init__(
        self, scene: Scene, ports: dict[str, str], headers: dict[str, Header], *, real_time: bool = True
    ) -> None:
        super().__init__(_rewire(scene.rig, ports, headers), real_time=real_time)
        self._scene = scene
        self._space_checks = 0

    def free_space(self, path: Path) -> float:
        self._space_checks += 1
        # After the check before the start, as if something else had filled the disk since.
        is_filled = Fault.DISK_FULL in self._scene.faults and self._space_checks > 1
        return 100e6 if is_filled else super().free_space(path)


def _rewire(rig: Rig, ports: dict[str, str], headers: dict[str, Header]) -> Rig:
    """No real port or stream is left in it. A stream that is not simulated is dropped."""
    devices = {name: device.model_copy(update={"port": ports[name]}) for name, device in rig.devices.items()}
    streams = {
        key: rig.streams[key].model_copy(update={"source_id": h.source_id}) for key, h in headers.items()
    }
    return rig.model_copy(update={"devices": devices, "streams": streams})


def virtual_thresholds(protocol: Protocol, subject: str) -> Thresholds | None:
    """The virtual participant's thresholds, for a simulated session that was given none."""

    own = Person.called(subject).thresholds
    currents = {name: f"{own[name] * 1e3:g} mA" for name in ("sensory", "motor", "pain")}
    sites = {
        site: SiteThresholds.model_validate(
            {"motor_power": f"{own['motor_power']:g} %"} if stimulus.kind == "tms" else currents
        )
        for stimulus in protocol.delivered().values()
        for site in stimulus.sites
        if stimulus.follows_thresholds
    }
    if not sites:
        return None
    return Thresholds.parse(thresholds_text(subject, True, sites), "the virtual participant's thresholds")
