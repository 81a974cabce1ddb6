"""A new method needs its section with a field, its module and a line in the registry, and nothing else."""

import sys
from dataclasses import replace

import mne
import numpy as np
import pytest

from rigctl.errors import Refusal
from rigctl.pipeline import methods
from rigctl.pipeline.inputs import open_inputs
from rigctl.pipeline.methods import runner
from rigctl.pipeline.offline import analyse_stored
from rigctl.protocol.analysis.averaging import Analysis
from rigctl.protocol.analysis.sections import MethodSection
from rigctl.protocol.protocol import Protocol
from rigctl.protocol.reading.fields import TimeWindow
from rigctl.views.report.session import write_report
from tests.support.files import events_of, json_of, write

EPOCH = ["-50 ms", "200 ms"]
MODULE = """
from dataclasses import dataclass

from ..figures.style import new_figure
from .interface import MethodOutput


@dataclass
class Spread(MethodOutput):
    values: object
    largest: float

    def add_json(self, content):
        content["spread_uV"] = self.largest

    def columns(self):
        yield "spread_uV", self.values

    def write(self, path):
        path("spread.txt").write_text(str(self.largest))

    def figures(self, found):
        yield "The spread of the trials.", new_figure(1)


def run(section, data):
    epochs = data.epochs([1])
    within = epochs.copy().crop(*section.window)
    return Spread(epochs.get_data()[:, 0].std(axis=0) * 1e6, within.get_data().std(axis=0).max() * 1e6)
"""


class SpreadSection(MethodSection):
    window: TimeWindow


class WithSpread(Analysis):
    spread: SpreadSection | None = None


def test_its_window_is_checked_against_the_epoch():
    with pytest.raises(ValueError, match=r"spread\.window .* outside the epoch"):
        WithSpread(epoch=EPOCH, spread={"window": ["0 ms", "300 ms"]})


def test_its_results_reach_every_file_and_are_never_overwritten(tmp_path, monkeypatch):
    write(tmp_path, "spread.py", MODULE)
    monkeypatch.setattr(methods, "__path__", [*methods.__path__, str(tmp_path)])
    monkeypatch.setattr(runner, "METHODS", (*runner.METHODS, runner.MethodEntry("spread", "spread")))

    data, onsets = np.random.default_rng(0).normal(0, 1e-8, (2, 11_000)), np.arange(1, 21) * 500
    data[1, onsets + 40] += np.resize([3e-6, -3e-6], 20)
    raw = mne.io.RawArray(data, mne.create_info(2, 1000, "eeg"), verbose="error")
    raw.set_annotations(mne.Annotations(onsets / 1000, 0, "touch")).save(tmp_path / "a_raw.fif")
    plain = Protocol.parse(f'format = 1\nstimuli.touch.marker = "touch"\nanalysis.epoch = {EPOCH}', "p.toml")
    asked = plain.model_copy(
        update={"analysis": WithSpread(epoch=EPOCH, spread={"window": ["0 ms", "90 ms"]})}
    )
    inputs, out = open_inputs(tmp_path / "a_raw.fif", plain), tmp_path / "out"
    list(analyse_stored(inputs, tmp_path / "without", lambda *_: None))
    assert "rigctl.pipeline.methods.spread" not in sys.modules

    inputs = replace(inputs, job=replace(inputs.job, protocol=asked))
    ((_, results),) = analyse_stored(inputs, out, lambda *_: None)
    del sys.modules["rigctl.pipeline.methods.spread"]
    write_report(out, "title", results)
    assert json_of(out)["conditions"]["touch"]["spread_uV"] == pytest.approx(3, rel=0.01)
    assert float(events_of(out, "sources/touch-waveforms.tsv")[90]["spread_uV"]) == pytest.approx(3, rel=0.01)
    assert "The spread of the trials." in (out / "report.html").read_text(encoding="utf-8")
    for path in [path for path in out.rglob("*.*") if path.name != "touch-spread.txt"]:
        path.unlink()
    with pytest.raises(Refusal, match=r"touch-spread\.txt exists already"):
        list(analyse_stored(inputs, out, lambda *_: None))
