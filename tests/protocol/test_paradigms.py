"""Trains, sequences, runs and tasks in a protocol: what is planned, and what is refused."""

import itertools
import zlib

import numpy as np
import pytest

from rigctl.protocol.bundled import find_protocol
from rigctl.protocol.plan import make_plan
from rigctl.protocol.protocol import Protocol
from rigctl.protocol.schedule import make_schedule
from rigctl.sim.rig import fitted_rig
from tests.protocol.examples import changed, refused
from tests.support.commands import rigctl
from tests.support.files import PAD, electric_rig, plan_of, touch_rig, write
from tests.support.paradigms import TASK_RIG, YES_NO, nothing, protocol, sequence, shock, tap, train

TWO = shock("weak", 1, "3 mA") + shock("strong", 2, "6 mA") + nothing("omitted", 3)
PAIR = sequence("pair", "weak", ("weak", '"500 ms"'))
EPOCH = '[analysis]\nepoch = ["-100 ms", "400 ms"]\n'
CUE = '[stimuli.arrow]\ncode = 9\nkind = "cue"\ntext = "<"\nduration = "200 ms"\n'
COIL = '[stimuli.coil]\ncode = 8\nkind = "tms"\nsites = ["right-m1"]\npower = "50 %"\n'
ROVING = 'roving = { stimuli = ["weak", "strong"], run = [3, 8] }'


def schedule_of(text, seed=0, **options):
    return make_schedule(Protocol.parse(text, "p.toml"), seed=seed, **options)


# Those that are not bundled.
PUBLISHED = {
    "omission after a press": protocol(
        TWO, 'mix = { strong = 0.88, omitted = 0.12 }\nwait = { key = 1, delay = "50 ms" }'
    ),
    "trains at 100 Hz": protocol(shock("a", 1, more=train(10, 100)), "a"),
    "psi": protocol(
        TWO,
        f"mix = {{ strong = 0.75, omitted = 0.25 }}\n{YES_NO}\n"
        'adapt = { stimulus = "strong", method = "psi" }',
        interval='"2 s"',
    ),
    "intensity series": protocol(TWO, "mix = { weak = 0.5, strong = 0.5 }"),
    "cued attention": protocol(
        CUE + tap("left", 1, train(20, 50), duration="5 ms") + tap("right", 2, site="right-index-1"),
        f"mix = {{ valid = 0.75, invalid = 0.25 }}\n{YES_NO}",
        sequence("valid", "arrow", ("left", '["1 s", "2.5 s"]'))
        + sequence("invalid", "arrow", ("right", '["1 s", "2.5 s"]')),
        interval='"5 s"',
    ),
    "afferent inhibition": protocol(
        TWO + COIL,
        "mix = { sai = 0.5, coil = 0.5 }",
        sequence("sai", "strong", ("coil", '"22 ms"')),
        interval='"5 s"',
    ),
    "local-global": protocol(
        TWO,
        "mix = { xxxxy = 0.75, xxxxx = 0.25 }\nmin_gap = { xxxxx = 2 }",
        "".join(
            sequence(f"xxxx{end}", "weak", *[("weak", '"150 ms"')] * 3, (last, '"150 ms"'))
            for end, last in (("x", "weak"), ("y", "strong"))
        ),
        trials=40,
        interval='["2 s", "2.3 s"]',
        more=EPOCH + 'conditions.global = { sequence = "xxxxx", step = 5 }',
    ),
    "high frequencies": protocol(
        TWO,
        "strong",
        interval='"250 ms"',
        more=EPOCH + 'highpass = { cutoff = "450 Hz", slope = "24 dB/oct" }',
    ),
}


@pytest.mark.parametrize("name", PUBLISHED)
def test_a_published_paradigm_fits_in_a_short_file(name):
    parsed = Protocol.parse(PUBLISHED[name], "p.toml")
    plan = make_plan(parsed, fitted_rig(parsed), make_schedule(parsed, seed=1))
    assert plan.blocks[0].size == parsed.blocks[0].trials
    assert PUBLISHED[name].count("\n") < 45


# Of what `rigctl plan NAME --seed 7 --subject s3` printed in the first release.
RELEASED = {
    "dorsum-alternating": 3492435146,
    "interaction-bilateral": 4156899555,
    "interaction-unilateral": 550637277,
    "median-early": 4131860428,
    "median-sii": 1754333658,
    "oddball-intensity": 327602182,
    "oddball-meg-eeg": 1960277043,
    "oddball-spatial": 327602182,
    "sep-somatotopy": 2133732478,
    "tms-si": 2913784154,
}


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_protocol_gives_the_plan_that_it_gave(name):
    assert zlib.crc32(rigctl("plan", name, "--seed", 7, "--subject", "s3").out.encode()) == RELEASED[name]


@pytest.mark.parametrize("seed", range(5))
def test_a_sequence_is_one_trial_and_is_never_torn_apart(seed):
    jittered = sequence("pair", "weak", ("strong", '["300 ms", "500 ms"]'))
    text = protocol(
        TWO, "mix = { pair = 0.8, omitted = 0.2 }\nmin_gap = { omitted = 2 }", jittered, 100, '["6 s", "8 s"]'
    )
    trials = [list(own) for _, own in itertools.groupby(schedule_of(text, seed).trials, lambda t: t.number)]
    assert (
        sorted([step.stimulus for step in own] for own in trials)
        == [["omitted"]] * 20 + [["weak", "strong"]] * 80
    )
    delays = [own[1].onset - own[0].onset for own in trials if len(own) == 2]
    assert 0.3 <= min(delays) < 0.32 < 0.48 < max(delays) <= 0.5
    assert np.diff([own[0].onset for own in trials]) == pytest.approx(7, abs=1)


def test_plan_has_a_row_for_each_step_and_a_table_may_list_sequences(tmp_path):
    write(tmp_path, "t.csv", "stimulus\nPair\nomitted\n")
    text = changed(protocol(TWO, 'table = "t.csv"', PAIR), "trials = 4\n", "")
    assert rigctl("plan", write(tmp_path, "p.toml", text), "--seed", 1).out.splitlines() == [
        "block\ttrial\tonset\tstimulus\tcode\tsequence\tstep",
        "one\t1\t0.000000\tweak\t1\tpair\t1",
        "one\t1\t0.500000\tweak\t1\tpair\t2",
        "one\t2\t1.000000\tomitted\t3\tn/a\t1",
    ]


def test_runs_have_every_length_and_always_change():
    names = [trial.stimulus for trial in schedule_of(protocol(TWO, ROVING, trials=6000)).trials]
    lengths = np.bincount([len(list(run)) for _, run in itertools.groupby(names)][:-1])
    assert len(names) == 6000
    assert not lengths[:3].any()
    assert lengths[3:] == pytest.approx([6000 / 5.5 / 6] * 6, rel=0.25)


def test_a_step_too_soon_for_a_code_sends_none_and_check_says_so():
    stimuli = tap("a", 1) + tap("b", 2, site="left-index-2")
    plan = plan_of(
        protocol(stimuli, "ab", sequence("ab", "a", ("b", '"15 ms"'), ("a", '"100 ms"'))), touch_rig()
    )
    assert [step.cue.code for step in plan.blocks[0].steps[:3]] == [1, 0, 1]
    assert "Step 2 of ab follows too soon for a trigger code" in plan.notes[-1]


def adaptive(keys="", block=YES_NO, interval='"2 s"'):
    return protocol(
        TWO,
        f'mix = {{ strong = 1.0 }}\n{block}\nadapt = {{ stimulus = "strong", method = "staircase"{keys} }}',
        interval=interval,
    )


def analysed(keys, block="mix = { pair = 0.5, weak = 0.5 }"):
    return protocol(TWO, block, PAIR, more=f'{EPOCH}components.N20.window = ["17 ms", "25 ms"]\n{keys}')


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            protocol(TWO, "pair", sequence("pair", "weak", ("waek", '"1 s"'))),
            'no stimulus "waek". Did you mean',
        ),
        (
            protocol(TWO, "pair", 'pair = [{ stimulus = "weak" }, { stimulus = "weak" }]\n'),
            "say when step 2 comes",
        ),
        (protocol(TWO, "pair", 'pair = [{ stimulus = "weak", after = "1 s" }]\n'), "remove its after"),
        (protocol(TWO, "weak", sequence("weak", "strong")), "a stimulus has this name"),
        (protocol(TWO, "two", PAIR + sequence("two", "pair")), "List its steps here"),
        (protocol(TWO, "pair", sequence("pair", "weak", ("weak", '"500 s"'))), "the limit is 10 s"),
        (protocol(TWO, "pair", sequence("pair", "weak", ("omitted", '"1.2 s"'))), "Lengthen the interval"),
        (protocol(tap("a", 1, train(5, 25), duration="40 ms"), "a"), "each must be shorter"),
        (protocol(nothing("a", 1) + 'sites = ["left-wrist"]\n', "a"), 'sites does not go with kind = "none"'),
        (protocol(CUE.replace('text = "<"\n', ""), "arrow"), "a cue needs text"),
        (protocol(TWO, f"{ROVING}\nmix = {{ weak = 1.0 }}"), "roving gives the order"),
        (protocol(TWO, ROVING.replace("[3, 8]", "[8, 3]")), "the least and the most"),
        (adaptive(block=YES_NO.replace("yes = 1, ", "")), "cannot be a no"),
        (
            adaptive() + '[[blocks]]\nname = "one"\ntrials = 4\ninterval = "2 s"\nmix = { weak = 1.0 }',
            "Rename one",
        ),
        (
            protocol(
                TWO,
                f"mix = {{ long = 1.0 }}\n{YES_NO[:-1]}, step = 1 }}\n"
                'adapt = { stimulus = "weak", method = "psi" }',
                sequence("long", "weak", ("omitted", '"1.9 s"')),
                interval='"2 s"',
            ),
            "setting the next current takes",
        ),
        (adaptive(block=""), "adapt needs answers"),
        (adaptive(', start = "7 mA"'), "the highest that the block can reach"),
        (adaptive(interval='"1.2 s"'), "setting the next current takes"),
        (adaptive(block=YES_NO.replace("no = 2", "no = 4")), "key 4 stops the session"),
        (adaptive(block=YES_NO.replace("no = 2", "no = 9")), "has no key 9"),
        (adaptive(block=YES_NO.replace("no = 2", "no = 1")), "a key of its own"),
        (protocol(TWO, 'mix = { weak = 1.0 }\nwait = { key = 1, delay = "5 ms" }'), "Lengthen the delay"),
        (analysed('conditions.x = { block = "on" }'), 'conditions.x.block: there is no block "on"'),
        (analysed('conditions.x = { response = "yes" }'), 'there is no answer "yes"'),
        (analysed("conditions.x = { step = 3 }"), "has a step 3"),
        (analysed("conditions.weak = { step = 1 }"), "has this name"),
        (analysed('clusters.x.window = ["0 ms", "100 ms"]'), 'no contrast or condition "x"'),
        (analysed('steady_state.window = ["0 ms", "400 ms"]'), "no stimulus has a train"),
        (analysed('pairs = { sequences = "pair", alone = "strong" }'), "differ in more than their codes"),
        (changed(analysed('pairs.sequences = "pair"'), "400 ms", "600 ms"), "never seen alone"),
        (
            analysed('time_frequency = { frequencies = ["8 Hz", "30 Hz"], baseline = ["-100 ms", "0 ms"] }'),
            "Lengthen the epoch",
        ),
    ],
    ids=lambda value: "" if "\n" in value else value,
)
def test_a_mistake_is_named(text, words):
    with refused(words):
        plan_of(text, TASK_RIG)


@pytest.mark.parametrize(
    ("rig", "words"), [(electric_rig(more=PAD), "set by hand"), (electric_rig(), "has no buttons")]
)
def test_a_rig_that_cannot_do_the_task_is_named(rig, words):
    with refused(words):
        plan_of(adaptive(), rig)


def test_check_states_the_highest_dose_of_an_adaptive_block(tmp_path):
    checked = rigctl(
        "check", write(tmp_path, "p.toml", adaptive()), "--rig", write(tmp_path, "r.toml", TASK_RIG)
    )
    assert "can reach at most 6 mA for 0.2 ms at left-wrist" in checked.out


def test_a_cue_or_a_stimulus_near_the_threshold_promises_no_response():
    detection, pairs = find_protocol("detection"), find_protocol("paired-pulse")
    assert not any(map(detection.promises_a_response, detection.conditions()))
    assert [name for name in pairs.conditions() if pairs.promises_a_response(name)] == ["gating/first"]
