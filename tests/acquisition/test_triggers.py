import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rigctl.acquisition.aligned.reconciler import Reconciler, Sent
from rigctl.acquisition.aligned.triggers.convention import Convention
from rigctl.acquisition.aligned.triggers.detector import RecordedTrigger, TriggerDetector
from rigctl.acquisition.aligned.triggers.lines import choose_channels, default_mask
from rigctl.acquisition.markers import Legend, SequencePlace, TrialMarker
from rigctl.errors import Refusal


def triggers(values, mask=None, cuts=()):
    detector = TriggerDetector([Convention(mask=mask)], 1000)
    found = [
        t for part in np.split(np.array(values, float), sorted(cuts)) for t in detector.feed(part[:, None])
    ]
    return found + detector.finish()


@pytest.mark.parametrize(
    ("values", "mask", "expected"),
    [
        ([0, 0, 16, 17, 17, 17, 0], None, [(2, 17)]),  # bits that rise a sample apart
        ([0, 17, 17, 16, 0, 0], None, [(1, 17)]),  # and fall so
        ([5, 5, 5, 0, 0, 3, 3], None, [(5, 3)]),  # no onset is invented at the start
        ([0, -32767, -32767, 0], None, [(1, 32769)]),  # line 16 high on a Neuromag
        ([0x1CFF00, 0x1CFF01, 0x1DFF01, 0x1DFF00], 0xFF, [(1, 1)]),  # BioSemi status bits
        ([0, 256, 256, 257, 257, 256, 0], 0xFF, [(3, 1)]),  # a button held down
        ([0, 0.9999, 1.0001, 0, 1, 1], None, [(1, 1), (4, 1)]),  # scaled and saved
        ([0, 2, 2, 2, 1, 1, 0], None, [(1, 2), (4, 1)]),  # no rest between two codes
        ([7] * 9, None, []),
    ],
)
def test_trigger_channels_as_vendors_write_them(values, mask, expected):
    assert triggers(values, mask) == expected


@given(st.lists(st.integers(0, 7), max_size=60), st.lists(st.integers(0, 60), max_size=10))
def test_chunking_changes_no_trigger(values, cuts):
    assert triggers(values, cuts=cuts) == triggers(values)


@given(
    st.lists(st.tuples(st.integers(1, 255), st.integers(2, 5), st.integers(1, 5)), min_size=1, max_size=20)
)
def test_clean_pulses_are_found_as_mne_finds_them(pulses):
    values = [0] + [v for code, high, low in pulses for v in [code] * high + [0] * low]
    raw = mne.io.RawArray([values], mne.create_info(["STI 014"], 1000, "stim"), verbose="error")
    assert triggers(values) == [(sample, code) for sample, _, code in mne.find_events(raw, verbose="error")]


def test_the_channel_is_the_named_one_or_a_stated_default():
    labels, types = ["Cz", "STI001", "STI 014", "STI101"], ["eeg", "stim", "stim", "stim"]
    assert choose_channels(labels, types, None) == ["STI101"]
    assert choose_channels(labels, types, "STI001") == ["STI001"]
    assert choose_channels(["Cz"], ["eeg"], None) == []
    assert default_mask("Status", 200) == 0xFF
    with pytest.raises(Refusal, match="several trigger channels: A, B"):
        choose_channels(["A", "B"], ["stim", "stim"], None)
    with pytest.raises(Refusal, match='Did you mean "STI101"'):
        choose_channels(labels, types, "STI 101")


def test_a_lost_extra_or_wrong_trigger_shifts_no_later_label():
    legend = Legend(codes={"a": 1, "b": 2}, sends_codes=True, channel=None, mask=None, shortest_interval=0.5)
    reconciler = Reconciler(legend, 1000.0)
    sent = [Sent(key, TrialMarker("x", name), 500.0 * (key + 1), None) for key, name in enumerate("aabab")]
    recorded = [
        RecordedTrigger(520, 1),
        RecordedTrigger(1400, 9),
        RecordedTrigger(1520, 2),
        RecordedTrigger(2020, 3),
        RecordedTrigger(2520, 2),
    ]
    decided = []
    for now in range(0, 3000, 10):
        decided += reconciler.feed(
            [s for s in sent if s.sample + 40 == now], [t for t in recorded if t.sample == now], [], now
        )
    decided += reconciler.finish()
    assert [(trial.marker.stimulus, trial.sample, trial.lost) for trial in decided] == [
        ("a", 520, None),
        ("a", 1000, "no trigger"),
        ("b", 1520, None),
        ("a", 2020, "wrong code"),
        ("b", 2520, None),
    ]
    assert reconciler.extra == {9: 1}
    assert reconciler.lags[0] == pytest.approx(0.02)


@pytest.mark.parametrize("lag", [-80, 0, 45])
@pytest.mark.parametrize("dropped", [None, 1030])
def test_steps_that_are_closer_than_the_triggers_lag_find_their_own(lag, dropped):
    legend = Legend(codes={"a": 1}, sends_codes=True, channel="STI", mask=None, shortest_interval=1.0)
    onsets = [1000, 1030, 1060, 1062]
    places = [SequencePlace("s", step, step < 4) for step in range(1, 5)]
    sent = [Sent(n, TrialMarker("b", "a", None, n, places[n]), onsets[n], None) for n in range(4)]
    triggers = [RecordedTrigger(onset + lag, 1) for onset in onsets[:3] if onset != dropped]
    found = Reconciler(legend, 1000.0).feed(sent, triggers, (), 5000)
    assert [trial.lost or trial.sample - lag for trial in found] == [
        "no trigger" if onset == dropped else onset for onset in onsets
    ]
