"""Recordings as other labs' software writes them, with a planted response.

Ten trials each of `a` and `b` peak at +10 and -10 µV at 100 ms on C3.
"""

import numpy as np

from rigctl.acquisition.header import Header, node
from rigctl.acquisition.xdf import XdfWriter
from rigctl.pipeline.inputs import open_inputs
from rigctl.pipeline.offline import analyse, require_events
from rigctl.protocol.protocol import Protocol
from tests.support.xdf import signal_header

SECONDS, START = 24, 5000.0
WINDOWS = '[analysis]\nepoch = ["-100 ms", "300 ms"]\nbaseline = ["-100 ms", "0 ms"]\n'


def protocol(a="code = 1", b="code = 2"):
    second = f"[stimuli.b]\n{b}\n" if b else ""
    return Protocol.parse(f"format = 1\n[stimuli.a]\n{a}\n{second}{WINDOWS}", "p.toml")


class Lab:
    """Its streams are (header, stamps, values, arrival), and are changed or added to before `write`."""

    def __init__(self, sfreq=250.0, seed=0, order=None):
        self.sfreq, self.rng = sfreq, np.random.default_rng(seed)
        self.times = np.arange(round(SECONDS * sfreq)) / sfreq
        self.at = np.rint((2 + np.arange(20) + self.rng.uniform(0, 0.2, 20)) * sfreq).astype(int)
        self.kinds = np.resize([0, 1], 20) if order is None else np.array(order)
        self.eeg = self.rng.normal(0, 0.1, (len(self.times), 2))
        for at, kind in zip(self.at, self.kinds, strict=True):
            self.eeg[:, 1] += (10 - 20 * kind) * np.exp(-0.5 * ((self.times - at / sfreq - 0.1) / 0.02) ** 2)
        self.streams, self.offsets = [], []

    def line(self, codes=(1, 2), width=0.02, rest=0):
        values = np.full(len(self.times), float(rest))
        for at, kind in zip(self.at, self.kinds, strict=True):
            values[at : at + max(round(width * self.sfreq), 1)] = codes[kind]
        return values

    def add_signal(self, lines=None, declared=None, late=0.0, base=START, offset=None, name="EEG", **header):
        """`lines` are trigger channels by name. `late` is added to the stamps."""
        lines = lines or {}
        channels = [("Cz", "EEG", "uV"), ("C3", "EEG", "uV"), *((label, "stim", None) for label in lines)]
        own = signal_header(channels, self.sfreq if declared is None else declared, name, format="double64")
        values = np.column_stack([self.eeg, *lines.values()])
        return self.add(Header(**vars(own) | header), base + self.times + late, values, self.times, offset)

    def add_markers(self, rows=(["1"], ["2"]), late=0.0, base=START, offset=None, labels=(), **header):
        """`rows` has one for each kind of stimulus, or for each trial."""
        values = [rows[kind] for kind in self.kinds] if len(rows) == 2 else rows
        desc, format = node(None, "desc"), "string" if isinstance(values[0][0], str) else "double64"
        for label in labels:
            node(desc.find("channels") if len(desc) else node(desc, "channels"), "channel", label=label)
        own = {"name": "Markers", "type": "Markers", "sfreq": 0, "format": format, "desc": desc} | header
        times = self.at / self.sfreq
        return self.add(Header(channels=len(values[0]), **own), base + times + late, values, times, offset)

    def add(self, header, stamps, values, arrival, offset=None):
        """`offset` gives the measurement at a time of the recording."""
        self.streams.append((header, np.asarray(stamps, float), values, arrival))
        self.offsets.append(offset or (lambda _: 0.0))
        return self

    def write(self, path, seconds_per_chunk=0.25):
        writer = XdfWriter(path)
        hosts = (f"<hostname>pc{number}</hostname></info>" for number in range(1, 9))
        ids = [writer.open_stream(h, h.xml().replace("</info>", next(hosts))) for h, *_ in self.streams]
        edges = np.arange(0, SECONDS + 1, seconds_per_chunk)
        for step, now in enumerate(edges[:-1]):
            for own, (_, stamps, values, arrival), offset in zip(
                ids, self.streams, self.offsets, strict=True
            ):
                if step % round(5 / seconds_per_chunk) == 0:
                    measured = offset(now) + self.rng.normal(0, 5e-5)
                    writer.offset(own, START + now - measured, measured)
                if (part := slice(*np.searchsorted(arrival, edges[step : step + 2]))).stop > part.start:
                    writer.samples(own, stamps[part], values[part])
        writer.close()
        return path


def results_of(path, stated=None, **options):
    """As `analyze` finds them, with its refusals."""
    job = open_inputs(path, stated or protocol(), **options).job
    require_events(results := analyse(job), job)
    return results


def assert_planted(results, counts=(10, 10), within=0.003):
    for name, sign, count in zip("ab", (1, -1), counts, strict=False):
        condition, times = results.conditions[name], results.overview.times
        wave = sign * condition.average[1] * 1e6
        top = wave.clip(2) - 2
        assert condition.accepted == count, (name, results.overview.notes)
        assert 9 < wave.max() < 10.5, (name, wave.max())
        assert abs(top @ times / top.sum() - 0.1) < within, (name, top @ times / top.sum())


def notes_of(results):
    return " ".join(results.overview.notes)
