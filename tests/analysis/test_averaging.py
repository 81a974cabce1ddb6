import tracemalloc

import mne
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

from rigctl_analysis.averaging import Averager, BadSpan, Event, EventChunk, Filter, Settings
from rigctl_analysis.errors import AnalysisError
from rigctl_analysis.inverse.quick import QuickFitter

SFREQ = 500.0
INFO = mne.create_info(12, SFREQ, "eeg")
WINDOWS = {"epoch": (-0.1, 0.3), "baseline": (-0.1, 0.0)}


def noise(seconds, seed=0):
    return np.random.default_rng(seed).normal(0, 5e-6, (int(seconds * SFREQ), 12))


def events_at(samples, condition="a"):
    return [Event(sample=int(sample), condition=condition) for sample in samples]


def average(data, events, settings, cuts=(), holes=(), info=INFO):
    averager = Averager(info, settings)
    while True:
        for start, stop in zip([0, *cuts], [*cuts, len(data)], strict=True):
            due = [e for e in events if start <= min(e.sample, len(data) - 1) < stop]
            averager.feed(EventChunk(data[start:stop], due, [h for h in holes if start <= h.start < stop]))
        averager.finish()
        if not averager.stale:
            return averager
        averager = averager.successor()


def reasons(averager):
    return [outcome.reason for outcome in averager.outcomes]


def test_average_halves_and_covariance_equal_mne():
    data, samples = noise(30) + 1e-3, np.arange(300, 14000, 400)
    ours = average(data, events_at(samples), Settings(**WINDOWS))
    raw = mne.io.RawArray(data.T, INFO, verbose="error")
    events = np.column_stack([samples, 0 * samples, 0 * samples + 1])
    epochs = mne.Epochs(raw, events, tmin=-0.1, tmax=0.3, baseline=(-0.1, 0), preload=True, verbose="error")
    np.testing.assert_allclose(ours.average("a"), epochs.average().data, atol=1e-16)
    np.testing.assert_allclose(ours.halves("a")[0], epochs[0::2].average().data, atol=1e-16)
    np.testing.assert_allclose(ours.halves("a", 3)[1], epochs[1::2].average().data[3], atol=1e-16)
    theirs = mne.compute_covariance(epochs, tmax=0.0, verbose="error")
    np.testing.assert_allclose(ours.covariance().data, theirs.data, atol=1e-3 * theirs.data.max())


@pytest.mark.parametrize("baseline", [(-0.1, 0.0), None])
def test_snr_is_the_response_over_the_averages_noise_whatever_the_offset(baseline):
    data, samples = noise(100) + 1e-3, np.arange(300, 49000, 400)
    data[samples + 25] += 5e-6  # as large as one trial's noise
    averager = average(data, events_at(samples), Settings(epoch=(-0.1, 0.3), baseline=baseline))
    check = QuickFitter(averager)("a", averager.average("a"))
    assert check.snr == pytest.approx(len(samples) ** 0.5, rel=0.1)


def test_filters_match_scipy_on_the_continuous_data():
    data, samples = noise(20), [3000, 5000]
    chosen = Settings(epoch=(-0.1, 0.3), highpass=Filter(20, 1), lowpass=Filter(70, 2))
    sections = [
        signal.butter(1, 20, "high", fs=SFREQ, output="sos"),
        signal.butter(2, 70, fs=SFREQ, output="sos"),
    ]
    filtered = signal.sosfiltfilt(np.vstack(sections), data, axis=0)
    expected = np.mean([filtered[sample - 50 : sample + 151].T for sample in samples], axis=0)
    np.testing.assert_allclose(average(data, events_at(samples), chosen).average("a"), expected, atol=1e-12)


def test_noise_is_filtered_like_the_average():
    data, samples = noise(200), np.arange(300, 99000, 300)
    ours = average(data, events_at(samples), Settings(**WINDOWS, lowpass=Filter(30, 2)))
    filtered = signal.sosfiltfilt(signal.butter(2, 30, fs=SFREQ, output="sos"), data, axis=0)
    baselines = np.array([filtered[sample - 50 : sample + 1] for sample in samples])
    np.testing.assert_allclose(ours.noise.variances, baselines.var(axis=1).mean(axis=0), rtol=1e-4)


@settings(max_examples=25)
@given(cuts=st.lists(st.integers(1, 5999), max_size=60, unique=True), seed=st.integers(0, 5))
def test_chunk_size_changes_nothing(cuts, seed):
    rng, data = np.random.default_rng(seed), noise(12, seed)
    samples = np.sort(rng.integers(0, 6100, 40))
    data[rng.integers(0, 6000, 4), rng.integers(0, 12, 4)] = 3e-4
    data[2000:, 5] *= 40
    events = [Event(sample=int(sample), condition="ab"[n % 2]) for n, sample in enumerate(samples)]
    chosen = Settings(**WINDOWS, artifact=(-0.004, 0.01), lowpass=Filter(70, 2), amplitude={"eeg": 1e-4})
    holes = [BadSpan(3100, 3100, "gap")]
    whole, chunked = (
        average(data, events, chosen, holes=holes),
        average(data, events, chosen, sorted(cuts), holes),
    )
    assert chunked.outcomes == whole.outcomes
    assert chunked.bad_channels() == whole.bad_channels() == ["5"]
    for name in "ab":
        np.testing.assert_array_equal(chunked.average(name), whole.average(name))
    np.testing.assert_array_equal(chunked.covariance().data, whole.covariance().data)


def test_artefacts_are_interpolated_before_rejection_also_those_of_the_next_stimulus():
    ramp = np.linspace(0, 2e-5, 3000)[:, None] * np.ones(12)
    data, samples = ramp.copy(), [1000, 1100, 1103]
    for sample in samples:
        data[sample : sample + 3] = 1e-2
    ours = average(
        data, events_at(samples), Settings(epoch=(-0.1, 0.3), artifact=(-0.002, 0.006), step={"eeg": 1e-5})
    )
    assert reasons(ours) == [None] * 3
    np.testing.assert_allclose(
        ours.average("a"), np.mean([ramp[s - 50 : s + 151].T for s in samples], axis=0)
    )


def test_each_lost_trial_has_its_reason_and_channel():
    data = noise(12) + 5e-4  # an offset that the baseline removes before the limit applies
    data[1020, 2] += 2e-4
    data[1520:, 3] += 6e-5
    data[1900:2200, 4] = 0
    data[2510, 6] = np.nan
    samples = [10, 500, 1000, 1500, 2000, 2500, 3000, 3500, 5950]
    chosen = Settings(**WINDOWS, amplitude={"eeg": 1e-4}, step={"eeg": 5e-5}, flat={"eeg": 1e-7})
    ours = average(data, events_at(samples), chosen, holes=[BadSpan(3050, 3050, "gap")])
    assert [(o.reason, o.channel) for o in ours.outcomes] == [
        ("outside the recording", None),
        (None, None),
        ("amplitude", "2"),
        ("step", "3"),
        ("flat", "4"),
        ("not finite", "6"),
        ("gap", None),
        (None, None),
        ("outside the recording", None),
    ]
    assert (ours.presented["a"], ours.accepted["a"]) == (9, 2)


def test_a_gap_just_outside_an_epoch_leaks_nothing_into_it():
    data = np.zeros((3000, 12))
    data[1160:] = 1.0
    chosen = Settings(epoch=(-0.1, 0.3), lowpass=Filter(10, 2))
    assert not average(data, events_at([1000]), chosen, holes=[BadSpan(1160, 1160, "gap")]).average("a").any()


@pytest.mark.parametrize(("gain", "start", "why"), [(30, 0, "noisy"), (30, 20000, "noisy"), (0, 0, "flat")])
def test_one_bad_sensor_is_found_and_costs_no_trial(gain, start, why):
    data, samples = noise(60), np.arange(300, 29000, 300)
    data[start:, 7] *= gain
    ours = average(data, events_at(samples), Settings(**WINDOWS, amplitude={"eeg": 1e-4}, flat={"eeg": 1e-7}))
    assert ours.found_bad() == {"7": why}
    assert ours.accepted["a"] == len(samples)


def test_blinks_cost_their_trials_and_no_channel():
    data, samples = noise(60), np.arange(300, 29000, 300)
    data[samples[::3] + 50, 0] = 3e-4
    ours = average(data, events_at(samples), Settings(**WINDOWS, amplitude={"eeg": 1e-4}))
    assert ours.bad_channels() == []
    assert ours.accepted["a"] == len(samples) - len(samples[::3])


def test_the_operator_overrules_the_verdict_both_ways():
    data, samples = noise(20), np.arange(300, 9000, 300)
    data[:, 7] *= 30
    chosen = Settings(**WINDOWS, amplitude={"eeg": 1e-4}, good_channels=("7",), bad_channels=("1",))
    ours = average(data, events_at(samples), chosen)
    assert ours.bad_channels() == ["1"]
    assert ours.accepted["a"] == 0


def test_late_events_are_averaged_from_the_history_or_counted():
    averager, data = Averager(INFO, Settings(**WINDOWS)), noise(30)
    averager.feed(EventChunk(data))
    averager.feed(EventChunk(data[:0], events_at([500, 12000])))
    assert reasons(averager) == ["marker came too late", None]


def test_accepted_epochs_average_to_the_average():
    data, events = noise(10), events_at(np.arange(20, 4000, 300))
    ours = average(data, events, Settings(**WINDOWS, lowpass=Filter(40, 2)))
    epochs = [epoch for _, epoch in ours.accepted_epochs([EventChunk(data, events)])]
    np.testing.assert_allclose(np.mean(epochs, axis=0), ours.average("a"), atol=1e-18)


def test_the_history_does_not_grow_with_the_recording():
    def held_after(seconds):
        averager = Averager(INFO, Settings(**WINDOWS))
        tracemalloc.start()
        for second in range(seconds):
            averager.feed(EventChunk(noise(1), events_at([second * 500 + 100])))
        held = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
        return held

    held_after(1)
    assert held_after(300) - held_after(30) < 0.02 * 270 * noise(1).nbytes


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"lowpass": Filter(250, 2)}, "half the sampling rate"),
        ({"bad_channels": ("Cz",)}, "no channel Cz"),
        ({"dipole": (0.0201, 0.0209)}, "too few samples"),
        ({"dipole": (0.2, 0.4)}, "within the epoch"),
    ],
)
def test_settings_that_do_not_fit_the_recording_are_refused(changes, cause):
    with pytest.raises(AnalysisError, match=cause):
        Averager(INFO, Settings(**WINDOWS, **changes))
