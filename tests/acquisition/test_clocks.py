import numpy as np
import pytest

from rigctl.acquisition.aligned.timeline import Timeline
from rigctl.acquisition.header import Header
from rigctl.acquisition.markers import Legend
from tests.support.xdf import analysed, markers_at, signal_header, write_xdf


def gaps_in(stamps, sfreq=1000.0, chunk=20):
    timeline = Timeline(sfreq)
    for start in range(0, len(stamps), chunk):
        timeline.add(stamps[start : start + chunk])
    timeline.finish()
    return timeline.gaps


def chunk_jitter(count, chunk, scale, seed=0):
    return np.repeat(np.random.default_rng(seed).normal(0, scale, count // chunk + 1), chunk)[:count]


def samples_of(results):
    return np.array([outcome.event.sample for outcome in results.outcomes])


@pytest.mark.parametrize("jump", [0.001, 0.005, 2.0, -0.003, -5000.0])
def test_a_jump_either_way_is_a_gap_also_one_sample(jump):
    stamps = 6000 + np.arange(8000) / 1000
    stamps[3010:] += jump
    assert gaps_in(stamps) == [3010]


def test_jitter_is_no_gap_and_does_not_hide_one():
    stamps = np.arange(60000) / 1000 + chunk_jitter(60000, 20, 0.002)
    assert gaps_in(stamps) == []
    stamps[30000:] += 0.03
    assert gaps_in(stamps) == [30000]


def test_a_sender_that_stalls_and_catches_up_has_lost_nothing():
    stamps = np.arange(10000) / 1000
    stamps[4000:6000] += np.repeat(np.linspace(2, 0.02, 100), 20)
    assert gaps_in(stamps) == []


def test_markers_are_within_a_sample_over_an_hour_of_drift_and_jitter(tmp_path):
    rng, count = np.random.default_rng(1), 3_600_000
    taken = np.arange(count) / (1000 * (1 + 100e-6))  # the amplifier's rate is 100 ppm off

    def behind(time):  # and so is its computer's clock
        return -5000 + 100e-6 * time

    stamps = taken - behind(taken) + chunk_jitter(count, 50, 0.002)
    truth = np.arange(2000, count - 2000, 2973)
    signal = (signal_header(), stamps, np.zeros((count, 1), np.float32), taken)
    path = write_xdf(
        tmp_path / "hour.xdf",
        [signal, markers_at(taken[truth])],
        lambda stream, now: (behind(now) if stream == 0 else 0) + rng.normal(0, 1e-4),
        seconds_per_chunk=0.25,
    )
    results = analysed(path)
    assert [outcome.reason for outcome in results.outcomes] == [None] * len(truth)
    assert np.abs(samples_of(results) - truth).max() <= 1


def test_epochs_across_a_gap_are_rejected_and_later_ones_keep_their_place(tmp_path):
    times = np.delete(np.arange(40000) / 1000, slice(5000, 5200))
    values = np.round(times * 1000)[:, None]
    results = analysed(
        write_xdf(
            tmp_path / "a.xdf", [(signal_header(), times, values, times), markers_at([2, 4.98, 5.1, 30])]
        )
    )
    by_sample = sorted(results.outcomes, key=lambda outcome: outcome.event.sample)
    assert [outcome.reason for outcome in by_sample] == [None, "gap", "gap", None]
    assert results.conditions["touch"].average[0, 50] == pytest.approx((2000 + 30000) / 2)
    assert any("1 gap" in note for note in results.overview.notes)


def test_a_clock_reset_of_the_amplifier_alone_is_survived(tmp_path):
    times = np.arange(40000) / 1000

    def behind(time):
        return np.where(time < 17, -9000.0, 16.0)

    signal = (signal_header(), times - behind(times), np.zeros((40000, 1)), times)
    path = write_xdf(
        tmp_path / "a.xdf", [signal, markers_at([5, 18, 30])], lambda s, now: float(behind(now)) * (s == 0)
    )
    assert samples_of(analysed(path)).tolist() == [5000, 18000, 30000]


def test_a_stated_amplifier_delay_is_applied_once(tmp_path):
    times = np.arange(5000) / 1000
    path = write_xdf(
        tmp_path / "a.xdf", [(signal_header(), times + 0.02, np.zeros((5000, 1)), times), markers_at([2])]
    )
    assert samples_of(analysed(path)).tolist() == [1980]
    assert samples_of(analysed(path, stream_delay=0.02)).tolist() == [2000]
    assert samples_of(analysed(path, stream_delay=0.02, delay=0.032)).tolist() == [2032]


def test_markers_that_declare_a_rate_are_not_dejittered(tmp_path):
    times = np.arange(5000) / 1000
    header = Header(name="m", type="Markers", channels=1, sfreq=100, format="string")
    path = write_xdf(
        tmp_path / "a.xdf",
        [(signal_header(), times, np.zeros((5000, 1)), times), markers_at([1, 1.3, 3.7], header=header)],
    )
    assert samples_of(analysed(path)).tolist() == [1000, 1300, 3700]


def test_a_second_amplifier_at_another_rate_and_clock_gets_the_triggers_of_the_first(tmp_path):
    fast, slow = np.arange(20000) / 1000, np.arange(10240) / 512
    meg = np.zeros((20000, 2))
    meg[[4000, 4001, 9000, 9001], 1] = 1
    streams = [
        (signal_header([("M", "mag", "T"), ("STI101", "stim", None)], name="MEG"), fast, meg, fast),
        (signal_header(sfreq=512), slow + 777, np.zeros((10240, 1)), slow),
    ]
    path = write_xdf(tmp_path / "a.xdf", streams, lambda stream, _: -777.0 * stream)
    protocol = 'format = 1\n[stimuli.touch]\ncode = 1\n[analysis]\nepoch = ["-50 ms", "50 ms"]'
    assert samples_of(analysed(path, protocol, stream="MEG")).tolist() == [4000, 9000]
    assert samples_of(analysed(path, protocol, stream="EEG")).tolist() == [4 * 512, 9 * 512]


def test_triggers_of_a_stream_that_comes_once_a_second_are_waited_for(tmp_path):
    times, onsets = np.arange(10000) / 1000, [1.1, 2.2, 3.3, 4.4]
    meg = np.zeros((10000, 1))
    meg[[round(onset * 1000) + 3 for onset in onsets]] = 1
    legend = Legend(codes={"touch": 1}, sends_codes=True, channel="STI101", mask=None, shortest_interval=1)
    streams = [
        (signal_header([("STI101", "stim", None)], name="MEG"), times, meg, np.ceil(times)),
        (signal_header(), times, np.zeros((10000, 1)), times),
        markers_at(onsets, "one/touch", legend.header("MEG")),
    ]
    protocol = 'format = 1\n[stimuli.touch]\ncode = 1\n[analysis]\nepoch = ["-50 ms", "50 ms"]'
    results = analysed(write_xdf(tmp_path / "a.xdf", streams), protocol, stream="EEG")
    assert [(o.event.sample, o.reason) for o in results.outcomes] == [
        (round(t * 1000) + 3, None) for t in onsets
    ]
