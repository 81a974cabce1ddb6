"""The bundled protocols against the studies that they come from."""

import json
from collections import Counter

import numpy as np
import pytest
import tomlkit

from rigctl.protocol.bundled import bundled_protocols, bundled_rigs, find_protocol, find_rig, read_title
from rigctl.protocol.plan import make_plan
from rigctl.protocol.protocol import doubts_about
from rigctl.protocol.schedule import make_schedule
from rigctl.sim.lab import virtual_thresholds
from rigctl.sim.participant import Person
from tests.support.commands import rigctl

RIGS = {
    "oddball-spatial": "finger-clips",
    "oddball-intensity": "finger-clips",
    "oddball-meg-eeg": "meg-eeg",
    "interaction-bilateral": "finger-clips",
    "interaction-unilateral": "meg-eeg",
    "median-early": "hand-set-stimulator",
    "median-sii": "meg-eeg",
    "tms-si": "magstim",
    "dorsum-alternating": "hand-set-stimulator",
    "sep-somatotopy": "rehamove3",
}
PARADIGMS = {
    "roving-oddball": "ds5-pulse-pal",
    "omission": "hand-set-stimulator",
    "paired-pulse": "hand-set-stimulator",
    "steady-state": "trains-and-buttons",
    "detection": "trains-and-buttons",
    "clinical-sep": "hand-set-stimulator",
    "beta-rebound": "hand-set-stimulator",
}
PAIRS = [
    *RIGS.items(),
    *PARADIGMS.items(),
    ("median-early", "ds5-pulse-pal"),
    ("oddball-spatial", "rigbox"),
    ("oddball-spatial", "vendor-recorded"),
    ("oddball-intensity", "vendor-recorded"),
]

# The shortest and longest interval in seconds, and the trials of each block that has any.
TIMING = {
    "oddball-spatial": (1.03, 1.03, [699] * 2),
    "oddball-intensity": (1.03, 1.03, [699] * 2),
    "oddball-meg-eeg": (1.03, 1.03, [582] * 4),
    "interaction-bilateral": (1.6, 1.6, [375] * 5),
    "interaction-unilateral": (1.6, 1.6, [375] * 5),
    "median-early": (0.5, 0.7, [120] * 4),
    "median-sii": (3, 3, [100] * 3),
    "tms-si": (2.0, 2.3, [100] * 3),
    "dorsum-alternating": (1.052, 1.052, [500]),
    "sep-somatotopy": (1 / 3.1, 1 / 3.1, [1500] * 16),
}


def plan_of(name, subject="s1", trials=4):
    protocol = find_protocol(name)
    schedule = make_schedule(protocol, seed=0, subject=subject, most_trials=trials)
    return make_plan(protocol, find_rig(RIGS[name]), schedule, virtual_thresholds(protocol, subject))


def orders_of(name):
    """The orders of blocks that a cohort gets."""
    protocol = find_protocol(name)
    schedules = (make_schedule(protocol, subject=f"s{number}", most_trials=1) for number in range(1, 11))
    return {tuple(block.block.name for block in schedule.blocks) for schedule in schedules}


def abridged(name, folder):
    """Without its source model and its pause: a fit to four trials of noise takes long and says nothing."""
    document = tomlkit.parse(bundled_protocols()[name].read_text(encoding="utf-8")).unwrap()
    for key in ("sources", "uncertainty", "peaks", "components", "group", "scan", "anatomy", "skull"):
        document["analysis"].pop(key, None)
    for block in document["blocks"]:
        if "mix" not in block:
            block["duration"] = "1 s"
    (path := folder / f"{name}.toml").write_text(tomlkit.dumps(document), encoding="utf-8")
    return path


def doses_of(plan):
    return [dose for block in plan.blocks for step in block.steps for dose in step.cue.doses]


def test_these_are_all_that_ship():
    assert set(bundled_protocols()) == {*RIGS, *PARADIGMS}
    assert set(bundled_rigs()) == {rig for _, rig in PAIRS}
    assert all(10 < len(read_title(path)) < 80 for path in (bundled_protocols() | bundled_rigs()).values())


@pytest.mark.parametrize(("name", "rig"), [*((name, None) for name in (*RIGS, *PARADIGMS)), *PAIRS])
def test_it_passes_check(name, rig):
    checked = rigctl("check", name, *(["--rig", rig] if rig else []))
    assert checked.status == 0, checked.err


@pytest.mark.parametrize("name", RIGS)
def test_it_runs_under_simulate(name, tmp_path, monkeypatch):
    monkeypatch.setattr("rigctl.api.launch.finish_report", lambda *_: None)  # drawing takes the longest
    out = tmp_path / "session"
    options = {"rig": RIGS[name], "subject": "s1", "seed": 1, "trials": 4, "sensors": "biosemi16", "out": out}
    ran = rigctl(
        "simulate", abridged(name, tmp_path), *(f"--{key}={value}" for key, value in options.items())
    )
    assert ran.status == 0, ran.err
    results, truth = (json.loads((out / file).read_text()) for file in ("results.json", "truth.json"))
    schedule = make_schedule(find_protocol(name), seed=1, subject="s1", most_trials=4)
    planned = Counter(trial.condition for trial in schedule.trials)
    assert {condition: results["conditions"][condition]["presented"] for condition in planned} == planned
    assert truth["person"]["id"] == "s1"
    felt = {(r["attending"], tuple(r["sites"])) for source in truth["sources"] for r in source["responses"]}
    stimuli = find_protocol(name).stimuli
    assert felt == {
        (block.block.count is not None, tuple(sorted(stimuli[stimulus].sites)))
        for block in schedule.blocks
        for stimulus in block.counts()
    }


@pytest.mark.parametrize("name", RIGS)
def test_its_timing_and_counts_are_the_studys(name):
    shortest, longest, counts = TIMING[name]
    blocks = [block for block in make_schedule(find_protocol(name), seed=0).blocks if block.trials]
    assert [len(block.trials) for block in blocks] == counts
    intervals = np.concatenate([np.diff([trial.onset for trial in block.trials]) for block in blocks])
    slack = 0.03 * (longest - shortest)
    assert shortest - 1e-4 < intervals.min() < shortest + slack + 1e-4
    assert longest - slack - 1e-4 < intervals.max() < longest + 1e-4


@pytest.mark.parametrize("name", ["oddball-spatial", "oddball-intensity", "oddball-meg-eeg"])
def test_a_fifth_of_an_oddball_is_deviant_and_counted(name):
    for block in make_schedule(find_protocol(name), seed=0).blocks:
        if block.trials:
            (_, _), (deviant, count) = block.counts().most_common()
            assert count == round(0.2 * len(block.trials))
            assert block.block.count == (None if block.block.name == "ignore" else deviant)
            assert block.block.masking


def test_the_oddballs_differ_in_site_or_in_valves():
    spatial, intensity = (
        {name: (*stimulus.sites, stimulus.valves) for name, stimulus in find_protocol(title).stimuli.items()}
        for title in ("oddball-spatial", "oddball-intensity")
    )
    assert spatial == {"standard": ("left-index-2", 1), "deviant": ("left-index-1", 1)}
    assert intensity == {"standard": ("left-index-1", 1), "deviant": ("left-index-1", 4)}


def test_the_hands_mirror_around_a_pause():
    hands = [("left", "right"), ("right", "left")]
    assert orders_of("oddball-meg-eeg") == {(a, b, "pause", b, a) for a, b in hands}


@pytest.mark.parametrize(
    ("name", "second_sites"),
    [
        ("interaction-bilateral", {"right-thumb-1", "right-little-1"}),
        ("interaction-unilateral", {"left-thumb-2", "left-little-1"}),
    ],
)
def test_one_clip_changes_between_blocks_and_either_site_may_begin(name, second_sites):
    protocol, thumb, firsts = find_protocol(name), "left-thumb-1", set()
    for order in orders_of(name):
        clips = [set(protocol.stimuli[block].sites) for block in order]  # named after their stimuli
        [a], [b] = clips[0], clips[-1]
        assert clips == [{a}, {a, thumb}, {thumb}, {thumb, b}, {b}]
        assert {a, b} == second_sites
        firsts.add(a)
    assert firsts == second_sites


@pytest.mark.parametrize(
    ("name", "site", "width", "weights", "step"),
    [
        ("median-early", "left-wrist", 0.2e-3, {"motor": 1.25, "sensory": -0.25}, 0.1e-3),
        ("median-early", "right-wrist", 0.2e-3, {"motor": 1.25, "sensory": -0.25}, 0.1e-3),
        ("median-sii", "left-wrist", 0.2e-3, {"motor": 1.5}, 0.1e-3),
        ("dorsum-alternating", "right-dorsum", 0.5e-3, {"pain": 0.9}, 0),
        ("sep-somatotopy", "left-wrist", 0.2e-3, {"motor": 2}, 0.5e-3),
        ("sep-somatotopy", "left-thumb", 0.2e-3, {"sensory": 2}, 0.5e-3),
        ("sep-somatotopy", "left-middle", 0.2e-3, {"sensory": 2}, 0.5e-3),
        ("sep-somatotopy", "left-little", 0.2e-3, {"sensory": 2}, 0.5e-3),
        ("tms-si", "right-si", 0, {"motor_power": 0.9}, 1),
    ],
)
def test_doses_follow_each_persons_thresholds_within_the_example_rig(name, site, width, weights, step):
    for subject in map(str, range(5)):
        own = Person.called(subject).thresholds
        dose = next(dose for dose in doses_of(plan_of(name, subject)) if dose.site == site)
        short_by = sum(own[key] * weight for key, weight in weights.items()) - (dose.power or dose.current)
        assert -1e-9 < short_by < step + 1e-9
        assert dose.length == pytest.approx(width)


def test_the_polarity_alternates_on_the_back_of_the_hand():
    assert [dose.polarity for dose in doses_of(plan_of("dorsum-alternating"))] == [1, -1, 1, -1]


@pytest.mark.parametrize(
    ("name", "epoch_ms", "band"),
    [
        ("oddball-spatial", (-100, 1000), (0.3, 70)),
        ("oddball-intensity", (-100, 1000), (0.3, 70)),
        ("oddball-meg-eeg", (-300, 1000), (3, 70)),
        ("interaction-bilateral", (-100, 1000), (0.3, 70)),
        ("interaction-unilateral", (-100, 1000), (0.3, 70)),
        ("median-early", (-20, 100), (None, 250)),
        ("median-sii", (-300, 500), (1, 100)),
        ("tms-si", (-300, 500), (1, 100)),
        ("dorsum-alternating", (-100, 526), (None, 250)),
        ("sep-somatotopy", (-100, 100), (0.3, 250)),
    ],
)
def test_its_epoch_and_band_are_the_studys(name, epoch_ms, band):
    analysis = find_protocol(name).analysis
    assert np.multiply(analysis.epoch, 1e3) == pytest.approx(epoch_ms)
    lowpass = analysis.lowpass or analysis.refilter.lowpass
    assert (analysis.highpass and analysis.highpass.cutoff, lowpass.cutoff) == pytest.approx(band)


def test_the_early_responses_have_their_studys_filters():
    median, fingers = (find_protocol(name).analysis for name in ("median-early", "sep-somatotopy"))
    assert median.notch is True
    assert median.virtual_channel.bands == ((0, 250), (0, 50), (50, 150), (150, 250))
    highpass = fingers.refilter.highpass
    assert (highpass.cutoff, highpass.slope, highpass.forward, fingers.lowpass.slope) == (20, 6, True, 24)


@pytest.mark.parametrize("name", bundled_protocols())
def test_none_raises_a_doubt(name):
    assert list(doubts_about(find_protocol(name))) == []
