"""The simulated amplifier, speaking as the vendors' LSL apps do."""

import mne
import numpy as np
import pytest

from rigctl.acquisition.description import is_simulated, read_signal
from rigctl.acquisition.header import Header
from rigctl.errors import Refusal
from rigctl.pipeline.request import reading_of
from rigctl.protocol.rig import Rig
from rigctl.session.doctor import Examination
from rigctl.session.run.request import SessionRequest
from rigctl.session.run.running import run_session
from rigctl.sim.participant import load_sensors
from rigctl.sim.virtual_clock import VirtualLab
from rigctl.sim.world import Scene, World
from tests.support.files import STREAM, plan_of, touch_protocol, touch_rig
from tests.support.sessions import FEW_SENSORS, ScriptedOperator, lab_for, link_for, simulate

TRIGGERS = {
    "brain-products": "Markers",
    "biosemi": "Trig1",
    "fieldline": ", ".join(f"{chassis:02}:00:0" for chassis in range(8)),
}
each_app = pytest.mark.parametrize("app", TRIGGERS)


@pytest.fixture(scope="module")
def sensors(tmp_path_factory):
    """For each app, few enough to be quick."""
    info, path = load_sensors("neuromag306"), tmp_path_factory.mktemp("apps") / "few.fif"
    mne.io.write_info(path, mne.pick_info(info, mne.pick_types(info, meg="mag")[::8]))
    return {"brain-products": FEW_SENSORS, "biosemi": FEW_SENSORS, "fieldline": str(path)}


def rig_text(app, more=""):
    return touch_rig(more=f'{STREAM}app = "{app}"\n{more}').replace("STI101", TRIGGERS[app])


def sent(rig, sensors):
    """The stream's header, and 20 samples of which 5 to 11 have the code 5. They are read in two pieces."""
    amplifier = World(Scene(rig=Rig.parse(rig, "lab.toml"), seed=0, ideal=True, sensors=sensors)).amplifier
    for bit in (1, 4):
        amplifier.set_bit(0.005, bit, True)
        amplifier.set_bit(0.012, bit, False)
    samples = np.vstack([values for count in (8, 12) for _, values in amplifier.read(count)])
    return Header.parse(amplifier.headers["eeg"].xml()), samples


def test_brain_products_sends_only_changes(sensors):
    _, samples = sent(rig_text("brain-products"), sensors["brain-products"])
    assert samples[:, -2].tolist() == [0, *[-1] * 4, 5, *[-1] * 6, 0, *[-1] * 7]
    assert samples[:, -1].tolist() == list(range(20))


def test_biosemi_sends_its_status_word_first(sensors):
    _, samples = sent(rig_text("biosemi"), sensors["biosemi"])
    assert (samples[:, 0] < 0).all()
    assert (samples[:, 0].astype(int) & 0xFFFFFF).tolist() == [0x98FF00] * 5 + [0x98FF05] * 7 + [0x98FF00] * 8


def test_fieldline_sends_each_line_as_noisy_volts(sensors):
    _, samples = sent(rig_text("fieldline"), sensors["fieldline"])
    volts = np.zeros((20, 8))
    volts[5:12, [0, 2]] = 3.3
    assert 0.001 < np.abs(samples[:, -8:] - volts).max() < 0.1


@each_app
def test_the_stream_is_read_back_as_the_same_simulated_sensors(app, sensors):
    rig = rig_text(app, '[channels]\nmontage = "biosemi16"' if app == "brain-products" else "")
    header, samples = sent(rig, sensors[app])
    plain_header, plain = sent(touch_rig(more=STREAM), sensors[app])
    info, scale, _ = read_signal(header, reading_of(Rig.parse(rig, "lab.toml"), None))
    truth = read_signal(plain_header, reading_of(Rig.parse(touch_rig(), "lab.toml"), None)).info
    assert header.desc.find("rigctl/fif") is None
    assert is_simulated(info)
    ours, theirs = (mne.pick_types(one, meg=True, eeg=True) for one in (info, truth))
    added = (samples * scale)[:, ours] - plain[:, theirs]
    assert np.abs(added).max() > 10 * np.abs(plain[:, theirs]).max()  # the offsets
    added -= added.mean(axis=0) + (added - added.mean(axis=0)).mean(axis=1, keepdims=True)  # and the hum
    assert np.abs(added).max() < 0.01 * plain[:, theirs].std()
    for index, true in zip(ours, theirs, strict=True) if app != "fieldline" else ():
        np.testing.assert_allclose(info["chs"][index]["loc"][:3], truth["chs"][true]["loc"][:3], atol=1e-5)


def test_an_app_needs_its_kind_of_sensor():
    with pytest.raises(Refusal, match="Choose other --sensors"):
        sent(rig_text("fieldline"), FEW_SENSORS)


@each_app
def test_doctor_passes(app, sensors):
    lab, findings = (
        VirtualLab(Scene(rig=Rig.parse(rig_text(app), "lab.toml"), seed=0, ideal=True, sensors=sensors[app])),
        [],
    )
    assert Examination(lab, link_for(), None, findings.append).run().how == "completed"
    assert [finding.text for finding in findings if not finding.good] == []
    assert sum("arrives" in finding.text for finding in findings) == 8


@each_app
def test_a_session_keeps_every_trial(app, sensors, tmp_path):
    # Above a blink, and far below the offsets.
    protocol = touch_protocol().replace(
        'grad = "1000 fT/cm", eeg = "100 uV"', 'mag = "10 pT", eeg = "500 uV"'
    )
    finished = simulate(plan_of(protocol, rig_text(app)), tmp_path / "s", sensors=sensors[app])
    assert finished.ending.how == "completed"
    assert finished.results.info["nchan"] > 16
    accepted = {name: condition.accepted for name, condition in finished.results.conditions.items()}
    assert accepted == {"one/standard": 8, "one/deviant": 2}
    assert not any("timed by markers" in text for text in finished.folder.manifest.warnings)


def test_an_entry_that_matches_no_channel_is_told_before_the_first_stimulus(tmp_path):
    plan = plan_of(touch_protocol(trials=5), touch_rig(more=STREAM + '[channels]\ntypes = { VEOG = "eog" }'))
    order, operator = SessionRequest(plan=plan, subject="s1", out=tmp_path / "s"), ScriptedOperator()
    lab = lab_for(order)
    operator.say = lambda text: operator.said.append((text, lab.truth()["sources"]))
    run_session(order, lab, link_for(operator))
    assert [felt for text, felt in operator.said if '"VEOG" under types' in text] == [[]]
