import gzip

import numpy as np
import pytest
import pyxdf
from hypothesis import given, settings
from hypothesis import strategies as st

from rigctl.acquisition.header import Header
from rigctl.acquisition.xdf import Opened, Samples, XdfReader, XdfWriter
from rigctl.errors import Refusal
from tests.support.commands import rigctl
from tests.support.files import write
from tests.support.xdf import BY_MARKER, MARKERS, analysed, markers_at, signal_header, write_xdf

TIMES = np.arange(3000) / 1000
VALUES = np.random.default_rng(0).normal(size=(3000, 1)).astype(np.float32)


def read(path):
    streams = {}
    for chunk in XdfReader(path).chunks(final=True):
        if isinstance(chunk, Opened):
            streams[chunk.stream] = ([], [])
        elif isinstance(chunk, Samples):
            streams[chunk.stream][0].extend(chunk.stamps)
            streams[chunk.stream][1].extend(chunk.values.tolist())
    return streams


def assert_read_as_by_pyxdf(path):
    theirs, _ = pyxdf.load_xdf(path, synchronize_clocks=False, dejitter_timestamps=False)
    ours = read(path)
    assert len(ours) == len(theirs)
    for stream in theirs:
        stamps, values = ours[stream["info"]["stream_id"]]
        np.testing.assert_allclose(stamps, stream["time_stamps"], rtol=0, atol=1e-7)
        assert values == (np.asarray(stream["time_series"]).tolist() if len(stamps) else [])


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    streams = [
        (signal_header(), TIMES, VALUES, TIMES),
        markers_at([1, 2, 2.5], ["touch", "touch", "<&> µ\n"]),
    ]
    return write_xdf(tmp_path_factory.mktemp("xdf") / "small.xdf", streams)


def test_pyxdf_reads_what_we_write(small):
    assert_read_as_by_pyxdf(small)
    (signal, markers), _ = pyxdf.load_xdf(small)
    np.testing.assert_array_equal(signal["time_series"], VALUES)
    assert markers["time_series"][2] == ["<&> µ\n"]


@pytest.mark.parametrize("name", ["minimal", "clock_resets", "empty_streams", "eego_counter"])
def test_we_read_what_others_write(recordings, name):
    assert_read_as_by_pyxdf(recordings / "xdf" / f"{name}.xdf")


def test_text_in_a_header_stays_text(tmp_path):
    writer = XdfWriter(tmp_path / "a.xdf")
    writer.open_stream(signal_header([("</label>&\x01", "EEG", "V")], name="<a>"))
    writer.close()
    (stream,), _ = pyxdf.load_xdf(tmp_path / "a.xdf")
    assert stream["info"]["name"] == ["<a>"]
    assert stream["info"]["desc"][0]["channels"][0]["channel"][0]["label"] == ["</label>&"]


@settings(max_examples=40)
@given(share=st.floats(0.05, 1), zeros=st.sampled_from([0, 5000]))
def test_a_torn_file_is_read_up_to_the_tear_and_left_alone(small, tmp_path_factory, share, zeros):
    whole = small.read_bytes()
    kept = whole[: int(share * len(whole))]
    torn = tmp_path_factory.mktemp("torn") / "torn.xdf"
    torn.write_bytes(kept + bytes(zeros))
    values = read(torn)[1][1]
    assert len(values) >= 3000 * share - 300
    assert values[:-100] == VALUES[: max(len(values) - 100, 0)].tolist()
    assert torn.read_bytes() == kept + bytes(zeros)


def test_the_loss_of_a_torn_file_is_stated(small, tmp_path):
    (torn := tmp_path / "torn.xdf").write_bytes(small.read_bytes()[:30000])
    results = analysed(torn)
    assert results.conditions["touch"].accepted == 2
    assert any("is torn or damaged" in note for note in results.overview.notes)


def test_damage_in_the_middle_costs_only_up_to_the_next_boundary(tmp_path):
    times = np.arange(300_000) / 1000
    path = write_xdf(
        tmp_path / "a.xdf", [(signal_header(), times, np.zeros((300_000, 1)), times), markers_at([5, 250])]
    )
    data = bytearray(path.read_bytes())
    data[500_000:505_000] = bytes(5000)
    path.write_bytes(data)
    results = analysed(path)
    assert results.conditions["touch"].accepted == 2
    assert any("gap" in note for note in results.overview.notes)


def test_a_growing_file_is_read_as_it_grows(small, tmp_path):
    whole, path = small.read_bytes(), tmp_path / "growing.xdf"
    path.write_bytes(whole[:10])
    reader, count = XdfReader(path), 0
    for size in range(17, len(whole) + 997, 997):
        path.write_bytes(whole[:size])
        count += sum(len(chunk.stamps) for chunk in reader.chunks(final=False) if isinstance(chunk, Samples))
    assert (count, reader.damaged) == (3003, 0)


def test_a_recording_is_never_overwritten(small):
    with pytest.raises(FileExistsError):
        XdfWriter(small)


def test_streams_with_no_or_one_sample_do_not_stop_the_rest(tmp_path):
    empty = (signal_header(name="Empty"), [], [], [])
    path = write_xdf(tmp_path / "a.xdf", [empty, (signal_header(), TIMES, VALUES, TIMES), markers_at([1])])
    assert analysed(path).conditions["touch"].accepted == 1
    assert 'Stream "Empty" has 0 samples.' in analysed(path, stream="Empty").overview.notes


def test_of_two_signals_none_is_guessed(tmp_path):
    streams = [(signal_header(name=name), TIMES, VALUES, TIMES) for name in ("A", "B")]
    with pytest.raises(Refusal, match=r'several signals: "A".*"B"'):
        analysed(write_xdf(tmp_path / "a.xdf", [*streams, markers_at([1])]))


def test_markers_on_an_unrelated_clock_are_refused(tmp_path):
    path = write_xdf(
        tmp_path / "a.xdf",
        [(signal_header(), TIMES, VALUES, TIMES), markers_at([1, 2], stamps=[9e5, 9e5 + 1])],
    )
    result = rigctl(
        "analyze", path, "--protocol", write(tmp_path, "p.toml", BY_MARKER), "--out", tmp_path / "out"
    )
    assert result.status == 2
    assert "do not overlap" in result.err


@pytest.mark.parametrize(
    ("format", "values"),
    [("string", ["1", "S  1", "1.0", "7"]), ("int32", [1, 1, 1, 7]), ("float32", [1, 1, 1, 7])],
)
def test_markers_as_text_integers_or_floats_are_codes(tmp_path, format, values):
    header = Header(name="m", type="Markers", channels=1, sfreq=0, format=format)
    path = write_xdf(
        tmp_path / "a.xdf",
        [(signal_header(), TIMES, VALUES, TIMES), markers_at([0.5, 1, 1.5, 2], values, header)],
    )
    results = analysed(path, BY_MARKER.replace('marker = "touch"', "code = 1"))
    assert results.conditions["touch"].accepted == 3
    assert any("ignored: 7 (1×)" in note for note in results.overview.notes)


def test_two_events_on_one_sample_are_kept_if_they_differ_and_counted_if_not(tmp_path):
    markers = markers_at([1, 1, 1], ["touch", "touch", "other"], MARKERS)
    protocol = BY_MARKER + '[stimuli.other]\nmarker = "other"'
    results = analysed(
        write_xdf(tmp_path / "a.xdf", [(signal_header(), TIMES, VALUES, TIMES), markers]), protocol
    )
    assert [(o.event.condition, o.reason) for o in results.outcomes] == [
        ("touch", None),
        ("touch", "duplicate event"),
        ("other", None),
    ]


@pytest.mark.parametrize("tail", [b"", bytes(5000), b"junk" * 2000])
def test_a_torn_compressed_file_is_read_up_to_the_tear_and_says_so(small, tmp_path, tail):
    packed = gzip.compress(small.read_bytes())
    (torn := tmp_path / "torn.xdfz").write_bytes(packed[: len(packed) * 4 // 5] + tail)
    results = analysed(torn)
    assert results.conditions["touch"].accepted >= 1
    assert any("is torn or damaged" in note for note in results.overview.notes)
