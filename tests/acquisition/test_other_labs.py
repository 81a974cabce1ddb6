"""Other people's rates, clocks, trigger lines and markers give the planted response, or a refusal."""

import json
import re

import mne
import numpy as np
import pytest
import pyxdf
from scipy import signal

from rigctl.acquisition.aligned.recordings import open_recordings
from rigctl.acquisition.aligned.timeline import Timeline
from rigctl.acquisition.header import Header
from rigctl.acquisition.markers import Legend
from rigctl.acquisition.options import ReadOptions
from rigctl.errors import Refusal
from rigctl.pipeline.averaging import Pipeline
from rigctl.pipeline.inputs import open_inputs
from rigctl.pipeline.offline import complete_analysis
from rigctl.protocol.protocol import Protocol
from tests.support.commands import rigctl
from tests.support.labs import START, Lab, assert_planted, notes_of, protocol, results_of
from tests.support.xdf import signal_header

UNIX = 1.7e9
BY_TEXT = protocol('marker = "left"', 'marker = "right"')


@pytest.fixture
def path(tmp_path):
    return tmp_path / "input.xdf"


def changes_only(line):
    return np.where(np.diff(line, prepend=line[0]) != 0, line, -1)


def held(lab, codes):
    latest = np.searchsorted(lab.at, np.arange(len(lab.times)), side="right") - 1
    return np.where(latest < 0, 0, np.array(codes)[lab.kinds[latest]])


def analogue(lab, volts, noise=0.05):
    return np.convolve(lab.line(volts), [0.7, 0.3])[:-1] + lab.rng.normal(0, noise, len(lab.times))


def packets(lab, size, delay):
    """Each is stamped as it arrives, and its earlier samples by counting back."""
    return np.repeat(delay(len(lab.times) // size + 1), size)[: len(lab.times)]


class TestTime:
    @pytest.mark.parametrize(
        ("true", "declared"), [(125, 250), (256, 128), (250, 0), (245, 250), (1000, 500)]
    )
    def test_the_stamps_rate_is_used_with_a_warning(self, path, true, declared):
        results = results_of(Lab(true).add_signal(declared=declared).add_markers().write(path))
        assert_planted(results)
        assert (results.info["sfreq"], f"run at {true} Hz" in notes_of(results)) == (true, True)

    def test_also_where_each_packet_is_counted_back_at_the_declared_rate(self, path):
        lab = Lab(125)
        late = (7 - np.arange(len(lab.times)) % 8) * (1 / 125 - 1 / 250)
        assert_planted(results_of(lab.add_signal(declared=250, late=late).add_markers().write(path)))

    def test_a_rate_that_is_only_a_little_off_stays_as_declared(self, path):
        results = results_of(Lab(250.3).add_signal(declared=250).add_markers().write(path))
        assert_planted(results)
        assert (results.info["sfreq"], results.overview.notes) == (250, ())

    @pytest.mark.parametrize(("second", "pause"), [(1000, 0.3), (1000, 0), (250, 0)])
    def test_trials_after_a_relink_at_another_rate_are_lost_and_not_stretched(self, path, second, pause):
        lab = Lab(1000).add_signal(declared=500).add_markers()
        index = np.arange(len(lab.times))
        kept = np.where(lab.times < 13.7, index % 2 == 0, index % (1000 // second) == 0)
        kept &= (lab.times < 13.7) | (lab.times >= 13.7 + pause)
        header, *columns = lab.streams[0]
        lab.streams[0] = (header, *(column[kept] for column in columns))
        results = results_of(lab.write(path))
        assert all(4 <= condition.accepted <= 6 for condition in results.conditions.values())
        assert_planted(results, [condition.accepted for condition in results.conditions.values()])
        assert re.search(f"changed its rate from 500 Hz to .*{second} Hz", notes_of(results))
        assert [alarm.kind for alarm in results.overview.alarms] == ["rate-changed"]

    @pytest.mark.parametrize(("when", "size"), [(10, 0.15), (0, 0.15), (20, -0.15), (10, 0.04), (15, 700)])
    def test_one_wild_offset_is_no_reset(self, path, when, size):
        lab = Lab().add_signal().add_markers(base=START - 100, offset=lambda now: 100 + size * (now == when))
        assert_planted(results_of(lab.write(path)))

    @pytest.mark.parametrize(("base", "apart"), [(60, 0), (UNIX, 0), (UNIX, 86_400)])
    def test_streams_that_share_a_foreign_time_base_are_compared_on_it(self, path, base, apart):
        lab = Lab().add_signal(base=base, offset=lambda _: apart).add_markers(base=base)
        assert_planted(results_of(lab.write(path)))

    def test_markers_on_another_time_base_than_the_signal_are_refused(self, path):
        with pytest.raises(Refusal, match=r"clocks are not related.*not on LSL's clock"):
            results_of(Lab().add_signal(base=UNIX).add_markers().write(path))

    def test_a_sessions_own_triggers_are_found_whatever_the_amplifiers_time_base(self, path):
        lab = Lab()
        legend = Legend(
            codes={"a": 1, "b": 2}, sends_codes=True, channel=None, mask=255, shortest_interval=0.8
        )
        own = legend.header("EEG")
        lab.add_signal({"STI101": lab.line()}, base=UNIX).add_markers((["x/a"], ["x/b"]), desc=own.desc)
        assert_planted(results_of(lab.write(path, 0.05)))

    @pytest.mark.parametrize("delay", ["exponential", "uniform", "bursts"])
    def test_a_link_can_only_make_a_sample_late(self, path, delay):
        lab = Lab()
        late = {
            "exponential": packets(lab, 5, lambda count: lab.rng.exponential(0.02, count)),
            "uniform": packets(lab, 5, lambda count: lab.rng.uniform(0, 0.05, count)),
            "bursts": (11 - np.arange(len(lab.times)) % 12) / 250,
        }[delay]
        results = results_of(lab.add_signal(late=late).add_markers().write(path))
        assert_planted(results)
        reported = float(re.search(r"jitter by ([\d.]+) ms", notes_of(results))[1])
        assert reported == pytest.approx(late.std() * 1e3, rel=0.2)

    @pytest.mark.parametrize(
        ("size", "share", "seed"), [(1, 0.01, 0), (5, 0.03, 1), (12, 0.1, 3), (5, 0.05, 2)]
    )
    def test_dropped_packets_are_gaps_and_no_slow_rate(self, path, size, share, seed):
        lab = Lab(seed=seed).add_signal().add_markers()
        kept = np.repeat(lab.rng.random(6000 // size) > share, size)
        header, *columns = lab.streams[0]
        lab.streams[0] = (header, *(column[kept] for column in columns))
        results = results_of(lab.write(path))
        whole = np.array([kept[at - 25 : at + 76].all() for at in lab.at])
        assert results.info["sfreq"] == 250
        assert_planted(results, [whole[lab.kinds == kind].sum() for kind in (0, 1)])

    def test_a_stated_rate_overrules_wrong_stamps(self, path):
        lab = Lab()
        lab.add_signal({"X": lab.line()}, late=-lab.times / 2).write(path)
        assert "state the true rate with --rate" in notes_of(results_of(path))
        assert_planted(results_of(path, rate=250))

    def test_two_apps_that_each_count_from_their_own_start_are_refused(self, path):
        with pytest.raises(Refusal, match="clocks are not related"):
            results_of(Lab().add_signal(base=0).add_markers(base=-3).write(path))

    def test_a_stamp_that_is_no_number_costs_no_other_sample(self, path):
        lab = Lab()
        late = np.where(np.arange(len(lab.times)) == 3010, np.nan, 0)
        assert_planted(results_of(lab.add_signal(late=late).add_markers().write(path)))

    @pytest.mark.parametrize("seed", range(5))
    def test_how_the_stamps_arrive_changes_nothing(self, seed):
        rng = np.random.default_rng(seed)
        stamps = np.arange(9000) / 250 + np.repeat(rng.exponential(0.004 * seed, 1500), 6)
        stamps[4000:] += 0.5
        found = []
        for cuts in ([], np.sort(rng.integers(1, 9000, 700))):
            timeline = Timeline(250 * (1 + seed % 2))
            for part in filter(len, np.split(stamps, cuts)):
                timeline.add(part)
            timeline.finish()
            found.append((timeline.gaps, timeline.rate(), [timeline.time_at(at) for at in (5, 3000, 8000)]))
        assert found[0] == found[1]
        assert (found[0][0], found[0][1].used) == ([4000], 250)

    def test_bluetooth_onsets_scatter_no_more_than_with_pyxdf(self, recordings):
        def scatter(light, samples):
            trials = np.array([light[at - 25 : at + 150] for at in np.rint(samples).astype(int)])
            trials = np.abs(trials - trials[:, :20].mean(axis=1, keepdims=True))
            return (trials > trials.max(axis=1, keepdims=True) / 2).argmax(axis=1).std() * 4

        file = recordings / "xdf" / "unicorn_light_sensor.xdf"
        markers, sampled = sorted(pyxdf.load_xdf(file)[0], key=lambda stream: len(stream["time_stamps"]))
        stamps = markers["time_stamps"][markers["time_series"][:, 0] == 1]
        theirs = np.interp(stamps, sampled["time_stamps"], np.arange(len(sampled["time_stamps"])))
        recording = open_recordings([file], ReadOptions(unit="uV"))
        ours = [m.sample for chunk in recording.read(final=True) for m in chunk.markers if m.text == "1"]
        light = sampled["time_series"][:, 0]
        assert scatter(light, ours) <= scatter(light, theirs)
        assert any("jitter by" in note for note in recording.notes)


LINES = {
    "plain": (lambda lab: lab.line(), (1, 2)),
    "one sample": (lambda lab: lab.line(width=0), (1, 2)),
    "long": (lambda lab: lab.line(width=0.7), (1, 2)),
    "changes only": (lambda lab: changes_only(lab.line()), (1, 2)),
    "changes only, a bit high": (lambda lab: changes_only(lab.line((257, 258), rest=256)), (1, 2)),
    "rests at -1": (lambda lab: lab.line(rest=-1), (1, 2)),
    "inverted": (lambda lab: 255 - lab.line(), (1, 2)),
    "inverted, 16 bits": (lambda lab: -1 - lab.line(), (1, 2)),
    "rests at 255": (lambda lab: lab.line(rest=255), (1, 2)),
    "unused bits high": (lambda lab: lab.line() + 0xF0, (1, 2)),
    "status bits": (lambda lab: lab.line() + 0x1C0000 + 0x10000 * (lab.times > 7.5), (1, 2)),
    "microvolts": (lambda lab: (lab.line((101, 102)) + 0.004) * 1e-6, (101, 102)),
    "analogue levels": (lambda lab: analogue(lab, (1.65, 3.3)), (1, 2)),
    "analogue codes": (lambda lab: analogue(lab, (2, 5)), (2, 5)),
}


class TestTriggerLines:
    @pytest.mark.parametrize("name", LINES)
    @pytest.mark.parametrize("order", [None, [0, 0, 0, 1, 1] * 2 + [1, 1, 1, 0, 0] * 2])
    def test_the_convention_is_read_from_the_samples(self, path, name, order):
        lab, (line, codes) = Lab(order=order), LINES[name]
        results = results_of(
            lab.add_signal({"X": line(lab)}).write(path), protocol(*(f"code = {c}" for c in codes))
        )
        assert_planted(results)
        assert [outcome.event.sample for outcome in results.outcomes] == lab.at.tolist()

    @pytest.mark.parametrize("codes", [(3, 2), (1, 2), (7, 1)])
    @pytest.mark.parametrize("form", [np.asarray, changes_only])
    def test_a_held_code_is_an_event_at_each_change(self, path, codes, form):
        lab = Lab()
        lab.add_signal({"X": form(held(lab, codes))})
        results = results_of(lab.write(path), protocol(*(f"code = {code}" for code in codes)))
        assert_planted(results)
        assert "until the next" in notes_of(results)

    @pytest.mark.parametrize(
        ("rest", "sign", "width"), [(0, 1, 0.02), (5, -1, 0.02), (0, 1, 0.7), (900, 40, 0.1)]
    )
    def test_one_analogue_level_is_the_only_stimulus(self, tmp_path, rest, sign, width):
        lab = Lab(order=[0] * 20)
        line = rest + sign * (lab.line((3.5,), width) + lab.rng.normal(0, 0.2, len(lab.times)))
        info = mne.create_info(["Cz", "C3", "STI 014"], 250, ["eeg", "eeg", "stim"])
        mne.io.RawArray([*lab.eeg.T * 1e-6, line], info, verbose="error").save(file := tmp_path / "a_raw.fif")
        assert_planted(results_of(file, protocol(b=None)), [20])
        with pytest.raises(Refusal, match="do not tell the protocol's codes apart"):
            results_of(file)

    @pytest.mark.parametrize(
        "line",
        [
            lambda lab: 1 - lab.line((1,), 0.3),
            lambda lab: (1 - lab.line((1,))) * (lab.times > 1.5),
            lambda lab: (
                np.convolve(lab.line((3.3,), 0), [1, 1, 0, 0] * 12)[:6000] + lab.rng.normal(0, 0.02, 6000)
            ),
            lambda lab: signal.resample_poly(lab.line((1,)).repeat(4), 1, 4),
            lambda lab: (
                signal.lfilter([1, -1], [1, -0.8], lab.line((3,), 0.2)) + lab.rng.normal(0, 0.02, 6000)
            ),
            lambda lab: np.rint(512 + lab.line((300,)) + lab.rng.normal(0, 0.3, 6000)),
            lambda lab: 1 + lab.line((3,), 0.7) + lab.rng.normal(0, 0.02, 6000),
        ],
        ids=[
            "active low",
            "low until switched on",
            "flickering",
            "resampled",
            "AC-coupled",
            "counts",
            "mostly high",
        ],
    )
    def test_a_pulse_is_one_event_at_its_start(self, path, line):
        lab = Lab(order=[0] * 20)
        assert_planted(results_of(lab.add_signal({"X": line(lab)}).write(path), protocol(b=None)), [20])

    def test_a_line_that_gives_the_codes_in_two_ways_needs_a_choice(self, tmp_path):
        lab = Lab()
        for coding, line in (("itself", lab.line(rest=3)), ("flipped", 3 - lab.line())):
            path = Lab().add_signal({"X": line}).write(tmp_path / f"{coding}.xdf")
            with pytest.raises(Refusal, match=r"--trigger-coding flipped .*--trigger-coding itself"):
                results_of(path)
            assert_planted(results_of(path, trigger_coding=coding))

    def test_a_code_that_is_reached_by_a_fall_is_counted(self, path):
        lab = Lab()
        lab.add_signal({"X": np.maximum(lab.line(), np.roll(lab.line((7, 7), 0.2), -50))}).write(path)
        with pytest.raises(Refusal, match="falls 20 times"):
            results_of(path)
        assert_planted(results_of(path, trigger_coding="held"))

    def test_of_several_the_one_that_changes_is_taken(self, path):
        lab = Lab()
        assert_planted(results_of(lab.add_signal({"Markers": 0 * lab.times, "In": lab.line()}).write(path)))

    def test_several_analogue_channels_are_the_bits_of_a_code(self, path):
        lab = Lab()
        lab.add_signal({"A1": analogue(lab, (3.3, 3.3)), "A2": analogue(lab, (0, 3.3))}).write(path)
        assert_planted(results_of(path, protocol(b="code = 3"), trigger_channel="A1, A2"))
        with pytest.raises(Refusal, match="name them all, with commas"):
            results_of(path)

    def test_a_line_that_never_changes_is_named_and_hides_no_marker(self, tmp_path):
        lab = Lab()
        lab.add_signal({"Trig1": np.full(len(lab.times), -8191999)})
        with pytest.raises(Refusal, match="Trig1 never changes"):
            results_of(lab.write(tmp_path / "a.xdf"))
        assert_planted(results_of(lab.add_markers(([1], [2])).write(tmp_path / "b.xdf")))

    @pytest.mark.parametrize("idle", [0, -1])
    def test_a_counter_times_its_markers_and_is_no_code(self, path, idle):
        lab = Lab()
        counter = np.full(len(lab.times), idle)
        counter[lab.at] = 1 + np.arange(20)
        rows = [[f"mk{number}=S  {kind + 1}"] for number, kind in enumerate(lab.kinds, 1)]
        results = results_of(lab.add_signal({"MkIdx": counter}).add_markers(rows, late=0.02).write(path))
        assert_planted(results)
        assert results.overview.notes == ()


MARKERS = {
    "line ends": ((["left\r\n"], [" right\0"]), BY_TEXT, {}),
    "payload": (
        [[f"{('left', 'right')[n % 2]};{n}"] for n in range(20)],
        protocol('marker = "left;*"', 'marker = "r*"'),
        {},
    ),
    "exact wins": ((["a[1]"], ["a[2]"]), protocol('marker = "a[?]"', 'marker = "a[2]"'), {}),
    "zero": (([0], [1]), protocol('marker = "0"', 'marker = "1"'), {}),
    "eego": ([[f"{n % 2 + 1}@{1574241 + n}"] for n in range(20)], None, {}),
    "ant": ((["s1"], ["Stimulus/S  2"]), None, {}),
    "three columns": ([[UNIX + n + 0.5, n % 2 + 1, n + 1] for n in range(20)], None, {}),
    "one-hot": (([1, 0], [0, 1]), BY_TEXT, {"labels": ("left", "right")}),
    "a trigger stream": (([1], [2]), None, {"sfreq": 250, "type": "Trigger"}),
    "declares a rate": ((["1"], ["2"]), None, {"sfreq": 1000}),
}


class TestMarkers:
    @pytest.mark.parametrize("name", MARKERS)
    def test_they_are_found_however_they_are_written(self, path, name):
        rows, stated, header = MARKERS[name]
        assert_planted(results_of(Lab().add_signal().add_markers(rows, **header).write(path), stated))

    @pytest.mark.parametrize(("format", "declared"), [("int16", 250), ("string", 250), ("int16", 0)])
    def test_a_sampled_marker_counts_once(self, path, format, declared):
        lab = Lab()
        values = lab.line(width=0.04).astype(int)[:, None]
        header = Header(name="TTL", type="Markers", channels=1, sfreq=declared, format=format)
        lab.add_signal().add(
            header, START + lab.times, values.astype(str) if format == "string" else values, lab.times
        )
        results = results_of(lab.write(path))
        assert_planted(results)
        assert "ignored" not in notes_of(results)

    def test_the_mask_applies_to_them(self, path):
        assert_planted(
            results_of(Lab().add_signal().add_markers((["S129"], ["S130"])).write(path), trigger_mask=15)
        )

    def test_two_streams_of_the_same_codes_are_not_pooled(self, path):
        Lab().add_signal().add_markers(name="stimuli").add_markers(name="buttons", late=0.45).write(path)
        with pytest.raises(Refusal, match='--markers "stimuli" or --markers "buttons"'):
            results_of(path)
        assert_planted(results_of(path, markers="stimuli"))
        with pytest.raises(Refusal, match=r'no marker stream "stimulus"[.] Did you mean "stimuli"'):
            results_of(path, markers="stimulus")

    def test_nor_are_a_stimulus_text_and_its_code_from_a_button_box(self, path):
        Lab().add_signal().add_markers((["left"], ["right"])).add_markers(name="Box", late=-0.5).write(path)
        assert_planted(results_of(path, protocol('code = 1\nmarker = "left"', 'code = 2\nmarker = "right"')))

    def test_each_file_has_its_own_source_and_a_restarted_stream_is_one(self, tmp_path):
        lab = Lab().add_signal().add_markers()
        (header, *columns), _ = lab.streams.pop(), lab.offsets.pop()
        for part in (slice(9), slice(9, None)):
            lab.add(header, *(column[part] for column in columns))
        second = Lab().add_signal().add_markers(name="Other").write(tmp_path / "b.xdf")
        assert_planted(results_of(lab.write(tmp_path / "a.xdf"), recordings=[second]), (20, 20))

    @pytest.mark.parametrize("kind", [int, str])
    def test_nor_are_two_columns(self, path, kind):
        rows = [[kind(n % 2 + 1), kind(n // 10 + 1)] for n in range(20)]
        Lab().add_signal().add_markers(rows, labels=("code", "block")).write(path)
        with pytest.raises(Refusal, match='--markers "Markers:block" or --markers "Markers:code"'):
            results_of(path)
        assert_planted(results_of(path, markers="Markers:code"))

    def test_the_trigger_channel_comes_first_and_what_it_displaces_is_counted(self, path):
        lab = Lab()
        lab.add_signal({"X": np.roll(lab.line(), 100)}).add_markers().write(path)
        assert re.search(r'one source.*"1" in Markers \(10×\)', notes_of(results_of(path)))
        assert_planted(results_of(path, markers="Markers"))

    def test_a_marker_that_fits_two_patterns_is_refused(self, path):
        Lab().add_signal().add_markers((["left;1"], ["right;1"])).write(path)
        with pytest.raises(Refusal, match="patterns of both a and b"):
            results_of(path, protocol('marker = "left*"', 'marker = "*;1"'))

    def test_real_ones_with_a_sample_number_are_found(self, recordings):
        stated = Protocol.parse(
            'format = 1\nstimuli.a.code = 128\nanalysis.epoch = ["0 ms", "10 ms"]', "p.toml"
        )
        assert results_of(recordings / "xdf" / "eego_counter.xdf", stated).conditions["a"].presented == 5


class TestStreams:
    def test_the_eeg_is_taken_among_signals_of_one_name(self, path):
        lab, slow = Lab(), np.arange(240) / 10
        motion = signal_header([(None, None, None)], 10, "EEG", "ACC")
        results = results_of(
            lab.add(motion, START + slow, np.zeros((240, 1)), slow).add_signal().add_markers().write(path)
        )
        assert_planted(results)
        assert 'and not "EEG@pc1" (ACC' in notes_of(results)

    def test_so_it_is_in_a_real_file(self, recordings):
        recording = open_recordings([recordings / "xdf" / "muse_four_streams.xdf"], ReadOptions())
        assert (recording.info["sfreq"], sum(len(c.samples) for c in recording.read(final=True))) == (
            256,
            6408,
        )

    def test_twins_are_told_apart_by_host_or_source_id(self, path):
        Lab().add_signal(late=0.3, source_id="one").add_signal(source_id="two").add_markers().write(path)
        with pytest.raises(Refusal, match=r'"EEG@pc1" .*"EEG@pc2" .*--stream'):
            results_of(path)
        for choice in ({"stream": "EEG@pc2"}, {"stream": "EEG#2"}, {"source_id": "two"}):
            assert_planted(results_of(path, **choice))

    def test_an_empty_one_is_passed_over_or_named_as_empty(self, path):
        empty = signal_header(name="Second")
        Lab().add_signal().add(empty, [], [], []).add_markers().write(path)
        assert_planted(results_of(path))
        with pytest.raises(Refusal, match="has no samples"):
            results_of(path, stream="Second")


def draw_lab(seed):
    """Returns it with its protocol, and whether its events can be told apart and placed at all."""
    rng = np.random.default_rng(seed)

    def one_of(*choices):
        return choices[rng.integers(len(choices))]

    lab = Lab(one_of(250, 256, 500, 512), seed, rng.permutation(np.resize([0, 1], 20)))
    size = one_of(1, 4, 10, 25)
    late = one_of(
        lambda: 0.0,
        lambda: packets(lab, size, lambda count: rng.exponential(0.008, count)),
        lambda: packets(lab, size, lambda count: rng.normal(0, 0.001, count)),
        lambda: (size - 1 - np.arange(len(lab.times)) % size) / lab.sfreq,
    )()
    ahead, drift, wild = one_of(0, 777.0, -4000.0), one_of(0, 1e-4), one_of(None, 5, 15)
    base, marker_base = one_of(
        (START - ahead, START), (START - ahead, START), (UNIX, UNIX), (9, 9), (UNIX, START)
    )
    ahead, drift = (ahead, drift) if base == START - ahead else (0, 0)
    stream = {
        "declared": lab.sfreq * one_of(1, 1, 0.5, 2, 0, 1.02),
        "late": late - drift * lab.times,
        "base": base,
        "offset": lambda now: ahead + drift * now + 0.15 * (now == wild),
    }
    if one_of(True, False):
        line, codes = LINES[one_of(*LINES)]
        lab.add_signal({"X": line(lab)}, **stream)
        if one_of(True, False):
            lab.add_markers(([codes[0]], [codes[1]]), late=0.4, base=marker_base)
        return lab, protocol(*(f"code = {code}" for code in codes)), True
    rows, stated, header = MARKERS[one_of(*(name for name, (rows, *_) in MARKERS.items() if len(rows) == 2))]
    lab.add_signal(one_of(None, {"X": np.zeros(len(lab.times))}), **stream).add_markers(
        rows, base=marker_base, **header
    )
    if is_doubled := rng.random() < 0.15:
        lab.add_markers(rows, late=0.4, base=marker_base, name="Buttons", **header)
    return lab, stated or protocol(), not (is_doubled or (base, marker_base) == (UNIX, START))


def play(seed, path):
    lab, stated, is_clear = draw_lab(seed)
    lab.write(path, [0.05, 0.25, 1.0][seed % 3])
    if is_clear:
        assert_planted(results_of(path, stated))
    else:
        with pytest.raises(Refusal, match=r"not pooled|clocks are not related"):
            results_of(path, stated)
    return stated, is_clear


@pytest.mark.parametrize("seed", range(60))
def test_any_combination_gives_the_planted_response_or_names_the_cause(path, seed):
    play(seed, path)


@pytest.mark.parametrize("seed", range(100, 112))
def test_a_growing_file_ends_with_the_result_of_the_whole(path, seed):
    stated, is_clear = play(seed, path)
    if not is_clear:
        return
    whole, growing = path.read_bytes(), path.with_name("growing.xdf")
    start = whole.rindex(b"</info>", 0, 20_000) + 7
    growing.write_bytes(whole[:start])
    pipeline = Pipeline(open_inputs(growing, stated).job)
    with growing.open("ab", buffering=0) as file:
        for part in np.array_split(np.frombuffer(whole[start:], np.uint8), 60):
            file.write(part.tobytes())
            pipeline.follow()
            while pipeline.rebuilding:
                pipeline.follow()
    assert pipeline.current.averager.accepted.total() >= 19
    live, offline = complete_analysis(pipeline), results_of(path, stated)
    assert (live.outcomes, live.overview.notes) == (offline.outcomes, offline.overview.notes)
    np.testing.assert_array_equal(live.conditions["a"].average, offline.conditions["a"].average)


class TestInspect:
    def test_it_shows_rates_codes_and_markers_with_their_counts(self, path):
        lab = Lab()
        lab.add_signal({"X": changes_only(lab.line())}, declared=500).add_markers(
            (["left"], ["right"])
        ).write(path)
        first, markers = json.loads(rigctl("inspect", path, "--json").out)["streams"]
        assert (first["declared_rate_hz"], first["measured_rate_hz"], first["jitter_ms"]) == (500, 250, 0)
        assert (first["codes"], markers["markers"]) == ({"1": 10, "2": 10}, {"left": 10, "right": 10})
        shown = rigctl("inspect", path).out
        assert all(text in shown for text in ("2 eeg in uV: Cz, C3", "X: 1 (10×), 2 (10×)", '"left" (10×)'))

    def test_it_shows_what_analyze_would_refuse_and_all_else(self, path):
        lab = Lab()
        lab.add(signal_header([("Cz", "EEG", None)], 250), START + lab.times, lab.eeg[:, :1], lab.times)
        result = rigctl("inspect", lab.add_markers().write(path))
        assert (result.status, "gives no unit" in result.out, "6000 samples" in result.out) == (0, True, True)

    @pytest.mark.parametrize(
        "rows", [None, (['a "b"'], ["7"]), MARKERS["payload"][0]], ids=["codes", "texts", "payload"]
    )
    def test_a_protocol_for_a_recording_analyses_it(self, path, rows):
        lab = Lab()
        (lab.add_signal().add_markers(rows) if rows else lab.add_signal({"X": lab.line()})).write(path)
        written = path.with_name("p.toml")
        assert rigctl("new", "protocol", written, "--for", path).status == 0
        conditions = results_of(path, Protocol.load(written)).conditions.values()
        assert [(c.accepted, round(c.average[1, 50] * 1e6)) for c in conditions] == [(10, 10), (10, -10)]
