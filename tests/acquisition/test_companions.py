"""Head positions and impedances beside a signal, on real LSL streams."""

import uuid
from dataclasses import replace

import numpy as np
import pytest

from rigctl.acquisition.aligned.survey import XdfSurvey
from rigctl.acquisition.aligned.xdf_recording import XdfRecording
from rigctl.acquisition.header import POSITION_LABELS, node
from rigctl.acquisition.live.lsl import find_inlets, open_outlet
from rigctl.acquisition.options import ReadOptions
from rigctl.errors import Refusal
from rigctl.protocol.rig import Stream
from tests.support.xdf import signal_header, write_xdf

CAP = [(name, "EEG", "uV") for name in ("Cz", "Fz", "C4")]
STAMPS = np.arange(1000) / 1000


def impedances_of(tmp_path, *streams):
    recording = XdfRecording(XdfSurvey(write_xdf(tmp_path / "a.xdf", streams), ReadOptions()))
    chunks = list(recording.read(final=True))
    assert not any(chunk.markers for chunk in chunks)
    return recording.impedances[:3]


def test_impedances_in_the_description(tmp_path):
    header = signal_header(CAP)
    node(header.desc.findall("channels/channel")[1], "impedance").text = "7.5"
    assert impedances_of(tmp_path, (header, STAMPS, np.zeros((1000, 3)), STAMPS)) == pytest.approx(
        [np.nan, 7500, np.nan], nan_ok=True
    )


def test_impedances_as_channels_of_the_signal(tmp_path):
    header = signal_header(
        [*CAP, ("Cz-Z", "Impedance", "kOhms"), ("Imp_C4", None, "Ohm"), ("Fz-Z", "Impedance", None)]
    )
    values = np.tile([0, 0, 0, 12, 4000, 5], (1000, 1))
    assert impedances_of(tmp_path, (header, STAMPS, values, STAMPS)) == pytest.approx(
        [12e3, np.nan, 4e3], nan_ok=True
    )


def test_the_latest_of_a_stream_of_impedances(tmp_path):
    header, times = (
        signal_header([(name, None, "kΩ") for name in ("C4", "Cz", "Fz")], 2, "Z", "Impedance"),
        STAMPS[::500],
    )
    streams = (
        (signal_header(CAP), STAMPS, np.zeros((1000, 3)), STAMPS),
        (header, times, np.array([[9, 9, 9], [3, 1, -1]]), times),
    )
    assert impedances_of(tmp_path, *streams) == pytest.approx([1e3, np.nan, 3e3], nan_ok=True)


def test_the_stream_of_positions_is_found_beside_its_signal_and_is_no_marker_stream():
    names = [f"{role}-{uuid.uuid4().hex[:8]}" for role in ("MEG", "HPI", "other")]
    positions = signal_header([(label, None, None) for label in POSITION_LABELS], 0, names[1], "HPI")
    headers = (
        signal_header(CAP, name=names[0]),
        positions,
        replace(signal_header(CAP * 4, 0, type="Misc"), name=names[2]),
    )
    outlets = [open_outlet(header) for header in headers]
    for stream in (Stream(name=names[0]), Stream(name=names[0], head_position=names[1])):
        assert [inlet.header.name for inlet in find_inlets([stream])] == names[:2]
    with pytest.raises(Refusal, match="has neither the channels R11"):
        find_inlets([Stream(name=names[0], head_position=names[2])])
    del outlets
