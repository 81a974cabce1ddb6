"""One seed of each. `make bench` has twenty."""

import numpy as np
import pytest

from rigctl.pipeline.offline import analyse
from rigctl.sim.faults import Fault
from rigctl.sim.participant import Person
from rigctl.storage.alarms import ANALYSIS, Alarm
from tests.support.alarms import SPOILING, first_alarms
from tests.support.files import json_of
from tests.support.in_memory import changed, job_of, record, sensors_of, watched
from tests.support.sessions import link_for

NEEDS_MEG = (Fault.SWAPPED_HANDS, Fault.NO_RESPONSE, Fault.SLIPPED_CLIP, Fault.HEAD_MOVED)


@pytest.mark.parametrize("fault", Fault)
def test_each_fault_raises_its_own_alarm_and_no_other(tmp_path, fault):
    sensors = "neuromag306" if fault in NEEDS_MEG else "biosemi32"
    assert list(first_alarms(fault, 1, tmp_path, sensors=sensors, trials_per_look=25)) == [fault]
    assert json_of(tmp_path)["warnings"]
    assert json_of(tmp_path)["verdict"]["grade"] != ("good" if fault in SPOILING else "bad")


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
    assert json_of(tmp_path)["verdict"]["grade"] == "good"
    dipole = json_of(tmp_path)["conditions"]["one/standard"]["dipole"]
    truth = json_of(tmp_path, "truth.json")["sources"][0]
    assert (truth["name"], truth["hemisphere"]) == ("SI", "right")
    assert np.linalg.norm(np.subtract(dipole["position_mm"], truth["position_mm"])) < 8
    assert abs(dipole["latency_ms"] - truth["peak_latency_ms"]) <= 4


def alarms_in_oddball(subject, blocks, **options):
    """By kind, the first trial at which it showed and its text."""

    def choose(tables):
        tables["block_order"] = [blocks]
        tables["blocks"] = [block for block in tables["blocks"] if block["name"] in blocks]

    protocol, first = changed("oddball-spatial", choose), {}
    for trial, _, alarms in watched(
        protocol, record(protocol, sensors_of(subject), subject, 1, **options), 20
    ):
        for alarm in alarms:
            first.setdefault(alarm.kind, (trial, alarm.text))
    return first


def test_no_response_comes_within_80_trials_of_the_bundled_oddball_despite_deviants_and_blinks():
    assert list(alarms_in_oddball("s1", ["ignore"], most_trials=80, felt=0)) == ["no-response"]


def test_a_weak_response_is_not_taken_for_none():
    people = {name: Person.called(name) for name in (f"s{number}" for number in range(20))}
    weakest = min(people, key=lambda name: people[name].sizes["SI"] * people[name].sizes["SII"])
    assert alarms_in_oddball(weakest, ["ignore"], most_trials=100) == {}


def test_a_clip_that_slips_between_blocks_is_named_as_such():
    found = alarms_in_oddball("s1", ["attend", "ignore"], most_trials=90, felt=90)
    assert list(found) == ["slipped-clip"]
    assert "the response that attend/standard had is gone" in found["slipped-clip"][1]


def test_an_epoch_that_ends_before_sii_is_given_more_trials():
    protocol = changed("median-early", lambda tables: tables.update(block_order=[["left", "right"]]))
    recorded = record(protocol, sensors_of("P2", "ctf151", 600), "P2", 3, most_trials=80)
    assert not analyse(job_of(protocol, recorded)).overview.alarms
