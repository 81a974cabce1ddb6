"""The high-pass and the notch, against SciPy on the whole recording and against closed forms."""

import tracemalloc

import mne
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

from rigctl_analysis.averaging import Averager, BadSpan, Event, EventChunk, Filter, Settings
from rigctl_analysis.errors import AnalysisError

SFREQ = 500.0
INFO = mne.create_info(3, SFREQ, "eeg")
WINDOWS = {"epoch": (-0.1, 0.3), "baseline": (-0.1, 0.0)}
SLOW = Filter(0.3, 1)


def noise(seconds, seed=0):
    return np.random.default_rng(seed).normal(0, 5e-6, (int(seconds * SFREQ), 3))


def amplifier(seconds, hum=1.5e-4):
    """Offsets as BioSemi's, drift, and hum with a harmonic."""
    times = np.arange(int(seconds * SFREQ))[:, None] / SFREQ
    waves = np.sin(2 * np.pi * 50 * times + [0, 1, 2]) + 0.3 * np.sin(2 * np.pi * 150 * times)
    return [0.25, -0.03, 0.0] + times * [15e-6, -300e-6, 0.0] + hum * waves


def fed(data, samples, chosen, *, live=False, cuts=(), holes=(), finish=True):
    averager = Averager(INFO, chosen, live=live)
    for start, stop in zip([0, *cuts], [*cuts, len(data)], strict=True):
        due = [Event(sample=int(sample), condition="a") for sample in samples if start <= sample < stop]
        averager.feed(EventChunk(data[start:stop], due, [h for h in holes if start <= h.start < stop]))
    if finish:
        averager.finish()
    return averager


def mean_epoch(data, samples):
    mean = np.mean([data[sample - 50 : sample + 151].T for sample in samples], axis=0)
    return mean - mean[:, :51].mean(axis=1, keepdims=True)


def zero_phase(data, highpass, notches=()):
    sections = [signal.butter(highpass.order, highpass.cutoff, "high", fs=SFREQ, output="sos")]
    sections += [signal.butter(2, band, "bandstop", fs=SFREQ, output="sos") for band in notches]
    return signal.sosfiltfilt(np.vstack(sections), data, axis=0)


@pytest.mark.parametrize("highpass", [SLOW, Filter(0.5, 4), Filter(3, 2)])
def test_the_saved_average_is_that_of_the_whole_recording_filtered_both_ways(highpass):
    data, samples = noise(80).cumsum(axis=0) / 10, np.arange(10000, 30000, 777)
    ours = fed(data, samples, Settings(**WINDOWS, highpass=highpass, notch=60.0)).average("a")
    expected = mean_epoch(
        zero_phase(
            data, highpass, [(59.475, 60.525), (119.325, 120.675), (179.175, 180.825), (239.025, 240.975)]
        ),
        samples,
    )
    np.testing.assert_allclose(ours, expected, atol=1e-3 * np.abs(expected).max())


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize("highpass", [SLOW, Filter(0.1, 2)])
def test_offset_drift_and_hum_are_gone_before_rejection_from_the_first_trial_to_the_last(highpass, live):
    chosen = Settings(epoch=(-0.1, 0.3), highpass=highpass, notch=50.0, amplitude={"eeg": 1e-8})
    assert fed(amplifier(10), np.arange(50, 4850, 299), chosen, live=live).accepted["a"] == 17


def test_a_notch_alone_leaves_the_offset_and_the_drift():
    line, samples = amplifier(10, hum=0.0), [1000, 2000]
    ours = fed(amplifier(10), samples, Settings(epoch=(-0.1, 0.3), notch=50.0)).average("a")
    np.testing.assert_allclose(ours, np.mean([line[s - 50 : s + 151].T for s in samples], axis=0), atol=1e-9)


def test_the_live_average_waits_only_for_its_margin_and_is_close_to_the_saved_one():
    data, samples = amplifier(30), np.arange(1000, 14000, 613)
    for sample in samples:
        data[sample : sample + 150] += 1e-5 * signal.windows.gaussian(150, 12)[:, None]
    chosen = Settings(**WINDOWS, highpass=SLOW, notch=50.0)
    live = fed(data[: samples[-1] + 251], samples, chosen, live=True, finish=False)
    assert (live.accepted["a"], live.provisional) == (len(samples), True)
    np.testing.assert_allclose(live.average("a"), fed(data, samples, chosen).average("a"), atol=3e-7)


@pytest.mark.parametrize("live", [False, True])
def test_an_artefact_is_gone_before_a_filter_can_ring_with_it(live):
    data, samples = np.zeros((10000, 3)), [1000, 1003, 4000, 9000]
    for sample in samples:
        data[sample - 1 : sample + 3] = 1.0
    chosen = Settings(**WINDOWS, artifact=(-0.002, 0.006), highpass=SLOW, notch=50.0)
    ours = fed(data, samples, chosen, live=live, cuts=[999, 1000, 1002, 1005, 4000, 4001])
    assert np.abs(ours.average("a")).max() < 1e-15


def test_a_late_marker_has_its_artefact_removed_or_its_trial_counted():
    data = np.zeros((15000, 3))
    data[12000] = 1.0
    averager = Averager(INFO, Settings(**WINDOWS, artifact=(-0.002, 0.006), highpass=Filter(3, 1)))
    averager.feed(EventChunk(data))
    averager.feed(EventChunk(data[:0], [Event(sample=sample, condition="a") for sample in (7000, 12000)]))
    averager.finish()
    assert [outcome.reason for outcome in averager.outcomes] == ["marker came too late", None]
    assert np.abs(averager.average("a")).max() < 1e-15


@pytest.mark.parametrize("live", [False, True])
def test_epochs_laid_end_to_end_are_each_filtered_alone(live):
    rng, whole = np.random.default_rng(0), amplifier(60)
    data = np.vstack([whole[start : start + 201] + rng.normal() for start in rng.integers(0, 20000, 20)])
    holes = [BadSpan(start, start, "gap") for start in range(201, len(data), 201)]
    chosen = Settings(epoch=(-0.1, 0.3), highpass=SLOW, notch=50.0, amplitude={"eeg": 1e-8})
    ours = fed(data, np.arange(50, len(data), 201), chosen, live=live, holes=holes)
    assert (ours.accepted["a"], ours.epocher.filter.is_cramped) == (20, True)


def test_a_missing_value_costs_its_own_trial_alone_and_a_flat_stretch_is_still_seen():
    data, samples = noise(20) + 0.25, np.arange(500, 9500, 1000)
    data[:100, 0] = np.nan
    data[2510, 1] = np.inf
    data[4400:4800, 2] = np.nan
    data[4800:, 2] += 0.01  # it comes back at another level
    data[7440:7660, 0] = 0.25 + 5e-6
    chosen = Settings(**WINDOWS, highpass=SLOW, amplitude={"eeg": 5e-5}, flat={"eeg": 1e-7})
    lost = {o.event.sample: (o.reason, o.channel) for o in fed(data, samples, chosen).outcomes if o.reason}
    assert lost == {2500: ("not finite", "1"), 4500: ("not finite", "2"), 7500: ("flat", "0")}


@settings(max_examples=6)
@given(cuts=st.lists(st.integers(1, 14999), max_size=60, unique=True), live=st.booleans())
def test_chunk_size_changes_nothing(cuts, live):
    data, samples = noise(30) + amplifier(30), np.sort(np.random.default_rng(1).integers(0, 15000, 40))
    data[5000:5040, 1] = np.nan
    holes = [BadSpan(3100, 3100, "gap"), BadSpan(3150, 3300, "annotated as bad")]
    chosen = Settings(
        **WINDOWS, artifact=(-0.004, 0.01), highpass=Filter(1, 2), notch=50.0, reference="average"
    )
    cuts = sorted({*cuts, *(cut for n, cut in enumerate(samples + len(cuts) % 9 - 3) if n % 2)})
    whole, chunked = (fed(data, samples, chosen, live=live, cuts=at, holes=holes) for at in ((), cuts))
    assert chunked.outcomes == whole.outcomes
    np.testing.assert_array_equal(chunked.average("a"), whole.average("a"))


def test_memory_does_not_grow_with_the_recording():
    def peak_after(seconds):
        chosen = Settings(**WINDOWS, artifact=(0, 0.01), highpass=SLOW, notch=50.0, flat={"eeg": 1e-9})
        averager = Averager(INFO, chosen)
        tracemalloc.start()
        for second in range(0, seconds, 5):
            averager.feed(EventChunk(noise(5), [Event(sample=second * 500 + 100, condition="a")]))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    peak_after(5)
    assert peak_after(500) - peak_after(150) < 0.02 * 350 * noise(1).nbytes


@pytest.mark.parametrize(
    ("notch", "cause"),
    [("mains", "needs the mains frequency"), (250.0, "half the sampling"), ((1.0,), "too low")],
)
def test_a_notch_that_cannot_be_made_is_refused(notch, cause):
    with pytest.raises(AnalysisError, match=cause):
        Averager(INFO, Settings(**WINDOWS, notch=notch))
