"""From samples to pixels."""

import numpy as np
import pytest

from rigctl.acquisition.aligned.recording import RawChunk
from rigctl.pipeline.figures.layout import cells
from rigctl.views.window.raw_page import paint_lanes
from rigctl.views.window.scene import ChannelGroups
from rigctl.views.window.tail import DisplayFilter, Reducer
from rigctl_analysis.averaging import Filter
from tests.support.statuses import meg, unplaced

SENSORS = ChannelGroups(info=unplaced(count=1))


@pytest.mark.parametrize("chunk", [1, 13, 700])
def test_a_spike_of_one_sample_shows_whatever_the_chunks(chunk):
    samples, reducer = np.zeros((700, 2)), Reducer(SENSORS)
    samples[353, 0] = 1
    for start in range(0, 700, chunk):
        reducer.feed([RawChunk(samples[start : start + chunk])])
    envelope = reducer.envelope
    assert envelope.end == len(envelope.high) == round(0.7 * envelope.rate)
    assert np.flatnonzero(envelope.high[:, 0]).tolist() == [int(0.353 * envelope.rate)]


def test_after_a_freeze_it_skips_to_the_present():
    reducer = Reducer(SENSORS)
    reducer.feed([RawChunk(np.zeros((100, 2)))])
    reducer.feed(RawChunk(np.full((1000, 2), second)) for second in range(1, 601))
    envelope = reducer.envelope
    assert envelope.end / envelope.rate == pytest.approx(600.1, abs=0.01)
    assert envelope.low[0, 0] > 570
    assert envelope.high[-1, 0] == 600


def test_positive_is_up_and_a_step_is_an_unbroken_line():
    trace = np.array([[-1, -1, 9, 9]], np.float32)
    ink = paint_lanes(trace, trace, np.array([False]), 9) > 0
    assert [np.flatnonzero(column).tolist() for column in ink.T] == [[8], [8], list(range(9)), [0]]


def test_each_of_306_cells_can_be_clicked():
    boxes = cells(meg(), np.arange(306))
    covers = (np.abs(boxes[:, None, :2] - boxes[:, :2]) < boxes[:, 2:] / 2).all(axis=2)
    assert (covers == np.eye(306)).all()


def test_the_display_filter_leaves_the_rhythm_and_not_the_drift_or_the_hum():
    times, reducer = np.arange(8000)[:, None] / 1000, Reducer(SENSORS)
    samples = np.sin(2 * np.pi * 10 * times) + 5 * np.sin(2 * np.pi * 60 * times) + 0.1 * times + 300
    reducer.filter_with(DisplayFilter(Filter(1, 1), Filter(40, 4), notch=True))
    given = np.hstack([samples, samples])
    reducer.feed(RawChunk(part) for part in np.split(given, 80))
    assert (reducer.envelope.low[-300:].min(), reducer.envelope.high[-300:].max()) == pytest.approx(
        (-1, 1), abs=0.05
    )
    assert np.array_equal(given[:, :1], samples)
