import io
import json
import pickle

import mne
import numpy as np
import pytest

from rigctl.errors import Refusal
from rigctl.pipeline.inputs import open_inputs
from rigctl.pipeline.methods.habituation import read_bins, times_in_block
from rigctl.pipeline.offline import analyse
from rigctl.pipeline.results import Condition
from rigctl.pipeline.summary import contrast_conditions
from rigctl.protocol.analysis.comparisons import Comparisons
from rigctl.protocol.protocol import Protocol
from rigctl_analysis.averaging import Event
from tests.support.files import touch_protocol

ODDBALL = ["attend/standard", "attend/deviant", "ignore/standard", "ignore/deviant"]
PROTOCOL = """
format = 1
stimuli = { a.code = 1, b.code = 2, ab.code = 3 }
[analysis]
epoch = ["-50 ms", "200 ms"]
contrasts.both = { separate = ["a", "b"], together = "ab" }
components.P80 = { of = "C3", window = ["65 ms", "110 ms"], polarity = "positive" }
components.swing = { of = "C3", window = ["65 ms", "110 ms"], swing_from = ["20 ms", "60 ms"] }
habituation = { components = "P80", bin = "30 s" }
"""


def study_of(**contrasts):
    return Comparisons.model_validate({"contrasts": contrasts})


def condition(name, level, trials):
    average = np.full((2, 3), float(level))
    return Condition(name=name, accepted=trials, average=average, sources={"SI": 2 * average[0]})


def test_a_contrast_appears_once_all_its_conditions_have_an_average():
    study = study_of(attention={"of": "attend", "minus": "ignore"})
    conditions = {
        n: condition(n, *v) for n, v in zip(ODDBALL, [(5, 80), (9, 20), (2, 80), (4, 20)], strict=True)
    }
    assert not contrast_conditions(study, conditions | {ODDBALL[3]: Condition(name=ODDBALL[3])})
    found = contrast_conditions(study, conditions)["attention"]
    assert found.is_contrast
    assert (found.average[0, 0], found.sources["SI"][0], found.accepted) == (4, 8, 32)


@pytest.mark.parametrize(
    ("name", "contrast", "message"),
    [
        ("x", {"of": "atend", "minus": "ignore"}, 'contrasts.x: there is no condition "atend". Did you mean'),
        ("x", {"of": "attend", "minus": "deviant"}, "attend/deviant is on both sides"),
        ("x", {"of": "attend"}, "give of and minus"),
        ("x", {"separate": "attend", "together": "ignore"}, "each site alone"),
        ("rest", {"of": "attend", "minus": "ignore"}, "a condition has this name"),
    ],
)
def test_a_wrong_contrast_is_explained(name, contrast, message):
    with pytest.raises(ValueError, match=message):
        study_of(**{name: contrast}).check_conditions([*ODDBALL, "rest"])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [('components = "P80"', 'components = "P8"', "Did you mean"), ('"20 ms", "60', '"-90 ms", "60', "epoch")],
)
def test_a_wrong_component_is_refused(old, new, message):
    with pytest.raises(Refusal, match=message):
        Protocol.parse(PROTOCOL.replace(old, new), "test.toml")


def test_time_starts_again_with_each_block_and_after_a_long_pause():
    protocol = Protocol.parse(touch_protocol(trials=3), "test.toml")
    trials = [
        (0, "one"),
        (1, "one"),
        (2, "one"),
        (3, "one"),
        (4, "one"),
        (50, "one"),
        (51, "two"),
        (52, "two"),
    ]
    events = [Event(sample=100 * second, condition=f"{block}/standard") for second, block in trials]
    assert [time for _, time in times_in_block(events, protocol, 100)] == [0, 1, 2, 0, 1, 0, 0, 1]


@pytest.fixture(scope="module")
def findings(tmp_path_factory):
    """A is 10 µV and B 6 µV. Both together start at 20 µV and fall to 10 µV, with a tau of one minute."""
    sfreq, times = 250, np.arange(50) / 250
    wave = np.exp(-(((times - 0.082) / 0.012) ** 2)) - 0.5 * np.exp(-(((times - 0.04) / 0.012) ** 2))
    data = np.random.default_rng(0).normal(size=(3, 302 * sfreq)) * [[1e-8], [1e-8], [0]]
    for trial in range(600):
        sample, code = sfreq + trial * 125, trial % 3 + 1
        size = [10, 6, 10 + 10 * np.exp(-trial / 2 / 60)][code - 1]
        data[0, sample : sample + 50] += size * 1e-6 * wave
        data[2, sample : sample + 3] = code
    info = mne.create_info(["C3", "C4", "STI101"], sfreq, ["eeg", "eeg", "stim"])
    mne.io.RawArray(data, info, verbose="error").save(path := tmp_path_factory.mktemp("raw") / "a_raw.fif")
    protocol = Protocol.parse(PROTOCOL, "test.toml")
    return analyse(open_inputs(path, protocol).job).comparisons


def test_components_are_found_between_samples(findings):
    peak, swing = (row for row in findings.components if row["condition"] == "a")
    assert (peak["latency_ms"], peak["amplitude"], swing["amplitude"]) == pytest.approx(
        (82, 10, 15), rel=0.005
    )


def test_the_interaction_is_the_sum_less_both_together(findings):
    together = 10 + 10 * (1 - np.exp(-5)) / 5
    row = findings.interactions[0]
    assert (row["interaction"], row["ratio"]) == pytest.approx((16 - together, 1 - together / 16), rel=0.02)
    assert findings.waveforms["both"]["C3"].max() == pytest.approx(16 - together, rel=0.05)


def test_habituation_is_recovered_where_there_is_some(findings):
    fits = {row["condition"]: row for row in findings.habituation}
    assert [fits["ab"][key] for key in ("initial", "final", "tau_min")] == pytest.approx(
        [20, 10, 1], rel=0.02
    )
    assert [name for name, fit in fits.items() if fit["determined"]] == ["ab"]


def test_findings_travel_between_processes_and_into_files(findings, tmp_path):
    findings = pickle.loads(pickle.dumps(findings))
    findings.write(tmp_path)
    assert (
        json.loads(json.dumps(findings.as_json(), allow_nan=False))["interactions"][0]["contrast"] == "both"
    )
    assert [(m.number, m.evoked.nave) for m in read_bins(tmp_path) if m.condition == "b"] == [
        (number, 20) for number in range(1, 11)
    ]
    figures = dict(findings.figures())
    assert len(figures) == 2
    for figure in figures.values():
        figure.savefig(io.BytesIO(), dpi=30)


def test_blocks_of_one_name_keep_their_own_sizes_without_a_sessions_rows():
    longer = '[[blocks]]\nname = "one"\ntrials = 4\ninterval = "1 s"\nmix = { standard = 1 }'
    protocol = Protocol.parse(touch_protocol(trials=2, more=longer), "test.toml")
    events = [Event(sample=100 * second, condition="one/standard") for second in range(6)]
    assert [time for _, time in times_in_block(events, protocol, 100)] == [0, 1, 0, 1, 2, 3]
