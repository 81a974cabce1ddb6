import numpy as np
import pytest

from rigctl.protocol.rig import Rig
from rigctl.session.doctor import Examination, echo_of, judge_line, onset_of
from rigctl.sim.virtual_clock import VirtualLab
from rigctl.sim.world import Scene
from tests.support.commands import rigctl
from tests.support.files import STREAM, electric_rig, touch_rig, write
from tests.support.sessions import FEW_SENSORS, ScriptedOperator, link_for


def examine(rig, site=None, operator=None, true_rig=None):
    lab = VirtualLab(
        Scene(rig=Rig.parse(true_rig or rig, "lab.toml"), seed=0, ideal=True, sensors=FEW_SENSORS)
    )
    lab.rig = lab.rig.model_copy(update={"sites": Rig.parse(rig, "lab.toml").sites})
    findings = []
    assert Examination(lab, link_for(operator), site, findings.append).run().how == "completed"
    return findings, lab


def test_a_good_rig_has_every_line_walked_and_no_valve_opened():
    findings, lab = examine(touch_rig(more=STREAM))
    assert all(finding.good for finding in findings)
    assert sum("arrives" in finding.text for finding in findings) == 8
    assert any("Latency" in finding.text for finding in findings)
    assert lab.truth()["sources"] == []


def test_lines_that_stimulate_are_not_walked():
    rig = electric_rig(more=STREAM).replace('device = "box"', 'device = "stimulator"')
    findings, _ = examine(rig)
    walked = [finding.text.split()[2] for finding in findings if finding.text.startswith("Trigger line")]
    assert walked == list("2345678")


@pytest.mark.parametrize(
    ("idle", "during", "verdict"),
    [
        (0, 4, "arrives."),
        (4, 4, "stuck high"),
        (0, 0, "stuck low"),
        (0, 8, "swapped: it arrives as 8, the code of line 4"),
        (0, 12, "shorted"),
        (4, 0, "inverted"),
        (1, 5, "arrives."),
    ],
)
def test_a_bad_line_is_named(idle, during, verdict):
    codes = np.full(1000, idle)
    codes[520:528] = during
    echo = echo_of(codes, 500, 300, 1000)
    finding = judge_line(3, 4, [echo, echo], {4: 3, 8: 4})
    assert verdict in finding.text
    assert finding.good == (verdict == "arrives.")
    assert echo.latency == (None if idle == during else 0.02)


def test_a_delay_is_measured_after_asking_and_a_wrong_one_is_corrected():
    operator, rig = ScriptedOperator(answers=lambda _: "yes"), touch_rig(more=STREAM)
    findings, _ = examine(rig, "left-index-2", operator, true_rig=rig.replace("32 ms", "47 ms"))
    assert "Open a valve of left-index-2 10 times" in operator.asked[0]
    assert not findings[-1].good
    assert 'Write delay = "47 ms"' in findings[-1].text


def test_with_yes_a_delay_is_measured_without_asking():
    findings, _ = examine(touch_rig(more=STREAM), "left-index-2")
    assert findings[-1].good
    assert findings[-1].text.startswith("The delay of left-index-2 is")


def test_a_sensor_that_shows_only_noise_gives_no_delay():
    assert onset_of(np.random.default_rng(0).normal(size=500), 100) is None


def test_the_command_fails_on_a_miswired_rig(tmp_path):
    result = rigctl(
        "doctor",
        "--rig",
        write(tmp_path, "rig.toml", touch_rig(more=STREAM)),
        "--sim",
        "--fault",
        "wrong-code",
    )
    assert result.status == 1
    assert "FAULT Trigger line 1 (code 1) is swapped" in result.out


def test_without_a_rig_it_lists_ports_and_streams():
    result = rigctl("doctor")
    assert (result.status, "Serial ports" in result.out, "LSL streams" in result.out) == (0, True, True)


def test_a_device_that_answers_is_identified_and_timed():
    findings, _ = examine(electric_rig("rehamove3"))
    assert any(
        "RehaMove3" in finding.text and "confirms a command in" in finding.text for finding in findings
    )


def test_the_foot_of_a_ramp_is_its_onset():
    assert onset_of(np.clip((np.arange(500) - 132.5) / 20, 0, 1), 100) == pytest.approx(132.5)
