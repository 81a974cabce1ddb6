"""One seed of each. `make bench` has twenty."""

import numpy as np
import pytest

from rigctl.sim.faults import Fault
from rigctl.storage.alarms import ANALYSIS, Alarm
from tests.support.alarms import first_alarms
from tests.support.files import json_of
from tests.support.sessions import link_for

NEEDS_MEG = (Fault.SWAPPED_HANDS, Fault.NO_RESPONSE, Fault.SLIPPED_CLIP)


@pytest.mark.parametrize("fault", Fault)
def test_each_fault_raises_its_own_alarm_and_no_other(tmp_path, fault):
    sensors = "neuromag306" if fault in NEEDS_MEG else "biosemi32"
    assert list(first_alarms(fault, 1, tmp_path, sensors=sensors, trials_per_look=25)) == [fault]
    assert json_of(tmp_path)["warnings"]


def test_an_alarm_is_logged_for_each_condition_and_when_it_clears():
    link, logged = link_for(), []
    link.log_to(logged.append)
    silent = [Alarm("no-response", f"{name}: no response.", name) for name in ("one/a", "one/b")]
    for found in (silent[:1], silent, silent, silent[1:]):
        link.set_alarms(ANALYSIS, found)
    assert link.status.alarms == (silent[1],)
    assert logged == [
        "alarm: one/a: no response.",
        "alarm: one/b: no response.",
        "alarm cleared: no-response one/a",
    ]


def test_a_clean_session_raises_none_and_finds_si(tmp_path):
    assert first_alarms(None, 1, tmp_path, trials_per_look=25) == {}
    assert json_of(tmp_path)["warnings"] == [
        "Nothing is rejected by reject.amplitude.eeg: no channel is of type eeg."
    ]
    dipole = json_of(tmp_path)["conditions"]["one/standard"]["dipole"]
    truth = json_of(tmp_path, "truth.json")["sources"][0]
    assert (truth["name"], truth["hemisphere"]) == ("SI", "right")
    assert np.linalg.norm(np.subtract(dipole["position_mm"], truth["position_mm"])) < 8
    assert abs(dipole["latency_ms"] - truth["peak_latency_ms"]) <= 4
