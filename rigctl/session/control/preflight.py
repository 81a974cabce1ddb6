"""Whether the streams can be analysed, and the disk can hold them."""

import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from rigctl.acquisition.header import FORMATS, Header
from rigctl.acquisition.xdf import XdfWriter
from rigctl.errors import Refusal
from rigctl.pipeline.averaging import AveragingRun
from rigctl.pipeline.idle import idle_options
from rigctl.pipeline.request import AnalysisRequest

from .lab import Lab
from .operator_link import OperatorLink

RESERVE = 50e6  # bytes for the results, at which recording stops


def preflight(job: AnalysisRequest, headers: Sequence[Header]) -> AveragingRun | None:
    """Analyses an empty recording of these streams, so that what would fail later is refused now."""
    if job.protocol.analysis is None or not any(header.is_signal for header in headers):
        return None
    with tempfile.TemporaryDirectory() as folder:
        writer = XdfWriter(path := Path(folder, "the streams.xdf"))
        for header in headers:
            writer.open_stream(header)
        writer.close()
        empty = AveragingRun(replace(job, recordings=(path,)))
    empty.labeller.require_events(
        markers=any(not (header.is_signal or header.is_companion) for header in headers)
    )
    return empty


def tell_idle_options(link: OperatorLink, empty: AveragingRun | None) -> None:
    """While the protocol can still be corrected. The results repeat it, so this is no warning."""
    for text in (*empty.recording.notes, *idle_options(empty)) if empty else ():
        link.tell_and_log(text)


def rehearsal_stream(headers: Sequence[Header]) -> str | None:
    """What is wrong, if one of a real lab's streams is not an amplifier's."""
    for header in headers:
        if header.is_simulated or header.is_replayed:
            what = "a replay of a recording" if header.is_replayed else "simulated"
            return (
                f'The stream "{header.name}" is {what}, so the participant would not be recorded. '
                "End the program that sends it, and start the amplifier's."
            )
    return None


def data_rate(headers: Sequence[Header]) -> float:
    """Bytes a second."""
    signals = [header for header in headers if header.is_signal]
    return sum(h.sfreq * (9 + h.channels * np.dtype(FORMATS[h.format]).itemsize) for h in signals)


def require_space(lab: Lab, path: Path, rate: float, duration: float) -> None:
    if (free := lab.free_space(path)) < (needed := rate * duration + RESERVE * (rate > 0)):
        raise Refusal(
            f"The disk of {path} has {free / 1e6:.0f} MB free, and this session needs {needed / 1e6:.0f} MB. "
            "Free some space, or choose another --out."
        )
