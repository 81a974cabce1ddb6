"""Recordings made up for a test."""

import numpy as np

from rigctl.acquisition.header import Header, node
from rigctl.acquisition.options import ReadOptions
from rigctl.acquisition.xdf import XdfWriter
from rigctl.pipeline.offline import analyse
from rigctl.pipeline.request import AnalysisRequest
from rigctl.protocol.protocol import Protocol

MARKERS = Header(name="Markers", type="Markers", channels=1, sfreq=0, format="string")
BY_MARKER = """
format = 1
[stimuli.touch]
marker = "touch"
[analysis]
epoch = ["-50 ms", "50 ms"]
"""


def signal_header(
    channels=(("Cz", "EEG", "V"),), sfreq=1000.0, name="EEG", type="EEG", count=None, format="float32"
):
    desc = node(None, "desc")
    parent = node(desc, "channels")
    for label, kind, unit in channels:
        values = {"label": label, "type": kind, "unit": unit}
        node(parent, "channel", **{key: value for key, value in values.items() if value is not None})
    return Header(
        name=name, type=type, channels=count or len(channels), sfreq=sfreq, format=format, desc=desc
    )


def write_xdf(path, streams, offsets=None, seconds_per_chunk=0.1):
    """Streams are (header, stamps, values, arrival times). They are interleaved as a recorder would."""
    writer = XdfWriter(path)
    ids = [writer.open_stream(header) for header, *_ in streams]
    end = max(arrival[-1] for *_, arrival in streams if len(arrival))
    edges = np.arange(0, end + 2 * seconds_per_chunk, seconds_per_chunk)
    bounds = [np.searchsorted(arrival, edges) for *_, arrival in streams]
    for step, now in enumerate(edges[:-1]):
        for index, (_, stamps, values, _) in enumerate(streams):
            if step % round(5 / seconds_per_chunk) == 0:
                offset = offsets(index, now) if offsets else 0.0
                writer.offset(ids[index], now - offset, offset)
            if (part := slice(bounds[index][step], bounds[index][step + 1])).stop > part.start:
                writer.samples(ids[index], np.asarray(stamps[part], float), values[part])
    writer.close()
    return path


def markers_at(times, text="touch", header=MARKERS, stamps=None):
    times = np.asarray(times, float)
    texts = [text] * len(times) if isinstance(text, str) else text
    return header, times if stamps is None else stamps, [[value] for value in texts], times


def analysed(path, protocol=BY_MARKER, delay=None, **reading):
    paths = tuple(path) if isinstance(path, list) else (path,)
    job = AnalysisRequest(
        protocol=Protocol.parse(protocol, "test.toml"),
        recordings=paths,
        reading=ReadOptions(**reading),
        delay=delay,
    )
    return analyse(job)
