"""Other people's recordings, against the scanner's own averager and against MNE."""

import json

import mne
import numpy as np
import pytest

from tests.support.commands import rigctl, started
from tests.support.files import json_of, write
from tests.support.xdf import analysed

TRIUX = """
format = 1
[stimuli.simple]
code = 1
[stimuli.fifth]
code = 16
delay = "50 ms"
[analysis]
epoch = ["-50 ms", "300 ms"]
baseline = ["-50 ms", "0 ms"]
"""


def by_markers(*texts, epoch='["-200 ms", "500 ms"]', more=""):
    stimuli = "".join(f'[stimuli.s{number}]\nmarker = "{text}"\n' for number, text in enumerate(texts))
    return f"format = 1\n{stimuli}[analysis]\nepoch = {epoch}\n{more}"


def assert_equals_the_scanner(folder, recordings):
    for ours, theirs, count in (("simple", "Event 1 (simple)", 26), ("fifth", "Test event 5", 19)):
        got = mne.read_evokeds(folder / "average-ave.fif", ours, proj=False, verbose="error")
        expected = mne.read_evokeds(
            recordings / "triux-ave.fif",
            theirs,
            (-0.05, 0),
            proj=False,
            allow_maxshield="yes",
            verbose="error",
        )
        assert got.nave == expected.nave == count
        expected = expected.get_data(got.ch_names)
        assert (np.abs(got.data - expected).max(axis=1) < 1e-4 * np.abs(expected).max(axis=1)).all()


def test_triux_file_reproduces_the_scanners_averages(recordings, tmp_path):
    result = rigctl(
        "analyze",
        recordings / "triux_raw.fif",
        "--protocol",
        write(tmp_path, "p.toml", TRIUX),
        "--out",
        tmp_path,
    )
    assert result.status == 0, result.err
    assert_equals_the_scanner(tmp_path, recordings)
    results = json_of(tmp_path)
    assert results["conditions"]["simple"]["dipole"] is None
    assert not any("No dipole" in warning for warning in results["warnings"])  # none was asked for


def test_triux_replayed_and_watched_over_lsl_reproduces_them_too(recordings, tmp_path):
    name, out = f"triux-{tmp_path.name}", tmp_path / "session"
    with started("replay", recordings / "triux_raw.fif", "--name", name, "--speed", 40) as replay:
        assert "waiting" in replay.stdout.readline()
        result = rigctl(
            "watch", write(tmp_path, "p.toml", TRIUX), "--stream", name, "--out", out, "--no-window"
        )
        assert result.status == 0, result.err
        assert replay.wait(30) == 0
    assert_equals_the_scanner(out, recordings)
    assert rigctl("analyze", out, "--out", tmp_path / "again").status == 0
    assert_equals_the_scanner(tmp_path / "again", recordings)


def test_eeglab_equals_mne(recordings):
    path = recordings / "eeglab_data.set"
    results = analysed(path, by_markers("square", "rt", more='baseline = ["-200 ms", "0 ms"]'))
    raw = mne.io.read_raw(path, verbose="error").set_channel_types({"EOG1": "eog", "EOG2": "eog"})
    events, ids = mne.events_from_annotations(raw, verbose="error")
    for ours, text, count in zip(results.evokeds(), ("square", "rt"), (80, 74), strict=True):
        theirs = mne.Epochs(raw, events, ids[text], -0.2, 0.5, (-0.2, 0), verbose="error").average()
        assert ours.nave == theirs.nave == count
        np.testing.assert_allclose(ours.data, theirs.data, atol=1e-15)
        np.testing.assert_allclose(ours.times, theirs.times)


def test_biosemi_status_gives_mnes_nine_events(recordings):
    path = recordings / "biosemi.bdf"
    expected = mne.find_events(mne.io.read_raw(path, verbose="error"), shortest_event=1, verbose="error")
    stimuli = "".join(f"[stimuli.s{code}]\ncode = {code}\n" for code in set(expected[:, 2]))
    results = analysed(path, f'format = 1\n{stimuli}[analysis]\nepoch = ["0 ms", "20 ms"]')
    assert [outcome.event.sample for outcome in results.outcomes] == expected[:, 0].tolist()
    assert len(results.outcomes) == 9


def test_brainvision_gives_its_thirteen_annotations(recordings):
    path = recordings / "brainvision" / "test.vhdr"
    texts = mne.io.read_raw(path, verbose="error").annotations.description
    results = analysed(path, by_markers(*sorted(set(texts)), epoch='["0 ms", "5 ms"]'))
    assert len(results.outcomes) == 13
    by_code = analysed(path, 'format = 1\n[stimuli.a]\ncode = 255\n[analysis]\nepoch = ["0 ms", "5 ms"]')
    assert by_code.conditions["a"].presented == sum(texts == "Stimulus/S255") > 0


@pytest.mark.parametrize(("name", "channels"), [("neuromag122_raw.fif", 122), ("ctf275_raw.fif", 274)])
def test_recordings_without_events_open_and_say_so(recordings, tmp_path, name, channels):
    protocol = write(tmp_path, "p.toml", by_markers("touch"))
    result = rigctl("analyze", recordings / name, "--protocol", protocol, "--out", tmp_path / "out")
    assert result.status == 2
    assert "has none of the events" in result.err
    info = analysed(recordings / name, by_markers("touch")).info
    assert len(mne.pick_types(info, meg=True, ref_meg=False, exclude=())) == channels


def test_clock_resets_xdf_places_its_markers_as_pyxdf_does(recordings):
    import pyxdf

    path = recordings / "xdf" / "clock_resets.xdf"
    (markers, signal), _ = pyxdf.load_xdf(path, dejitter_timestamps=False)
    texts = sorted({text for (text,) in markers["time_series"]})
    results = analysed(path, by_markers(*texts, epoch='["0 ms", "20 ms"]'), unit="uV")
    assert (results.overview.samples, len(results.outcomes)) == (27815, 175)
    expected = np.interp(
        markers["time_stamps"], np.maximum.accumulate(signal["time_stamps"]), np.arange(27815)
    )
    assert np.abs(np.sort([outcome.event.sample for outcome in results.outcomes]) - expected).max() <= 3


def test_eego_markers_fall_on_their_own_samples_once_the_delay_is_stated(recordings):
    import pyxdf

    path = recordings / "xdf" / "eego_counter.xdf"
    _, markers, signal = pyxdf.load_xdf(path)[0]
    texts = [text for (text,) in markers["time_series"]]
    named = np.array([int(text.partition("@")[2]) for text in texts]) - int(signal["time_series"][0, -1])
    protocol = by_markers(*texts, epoch='["0 ms", "5 ms"]')
    for stream_delay, expected in ((None, 20), (-0.02, 0)):
        results = analysed(path, protocol, stream_delay=stream_delay, unit="uV")
        placed = [outcome.event.sample for outcome in results.outcomes if not outcome.event.lost]
        assert len(placed) >= 4  # the fifth is stamped after the last sample
        assert (placed - named[: len(placed)] == expected).all()


@pytest.mark.parametrize(
    ("name", "options", "expected", "tolerance"),
    [
        (
            "sef-ctf151-ave.fif",
            ["--at", "42.4ms", "--condition", "average", "--origin", 0, 0, 40],
            (-55.2, 5.1, 95.8),
            1,
        ),
        # MNE's fit with the electrodes moved onto its sphere. Left off it, they give (-20.6, 21.0, 76.7).
        ("sep-eeg256-ave.fif", ["--at", "29.8ms"], (-28.0, 17.1, 74.9), 2),
    ],
)
def test_fit_agrees_with_mnes_fit(recordings, name, options, expected, tolerance):
    result = rigctl("fit", recordings / name, *options, "--noise", "adhoc", "--json")
    (dipole,) = json.loads(result.out)
    assert np.linalg.norm(np.subtract(dipole["position_mm"], expected)) < tolerance


def test_fit_gives_a_moving_dipole_and_refuses_what_it_cannot_do(recordings):
    path = recordings / "sef-ctf151-ave.fif"
    result = rigctl(
        "fit",
        path,
        "--window",
        "40ms",
        "44ms",
        "--moving",
        "--condition",
        "average",
        "--noise",
        "baseline",
        "--json",
    )
    assert [round(dipole["latency_ms"], 1) for dipole in json.loads(result.out)] == [
        40.0,
        40.8,
        41.6,
        42.4,
        43.2,
        44.0,
    ]
    assert "approximate sphere" in result.err
    for options, cause in (
        (["--at", "42"], "no unit"),
        (["--at", "42s"], "runs from"),
        (["--at", "1ms", "--condition", "avrage"], '"average"'),
    ):
        result = rigctl("fit", path, *options)
        assert result.status == 2
        assert cause in result.err
