"""What the cleaning leaves of the artefacts: in the manual's three commands, and in more people.

Arguments choose among sessions and people.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from rigctl.pipeline.methods.runner import apply_methods
from rigctl.pipeline.offline import analyse
from rigctl.protocol.analysis.methods import SubjectAnatomy
from rigctl.protocol.bundled import find_protocol
from tests.analysis.known_heads import true_waveform
from tests.support.files import json_of
from tests.support.in_memory import changed, job_of, record, sensors_of

from ..pool import in_parallel
from ..tables import print_table


def _compared(sources, times, waveforms):
    """From 10 to 200 ms: the error as a share of the truth, and each waveform's correlation with it."""
    span = (times >= 0.01) & (times <= 0.2)
    true, found = np.array([true_waveform(source, times[span]) for source in sources]), waveforms[:, span]
    alike = [np.corrcoef(*pair)[0, 1] for pair in zip(found, true, strict=True)]
    return np.linalg.norm(found - true) / np.linalg.norm(true), alike


def sessions():
    with tempfile.TemporaryDirectory() as name:
        for line in (
            "simulate median-sii --subject P1 --seed 11 --trials 40 "
            "--sensors neuromag306+biosemi32 --out meg",
            "simulate tms-si --subject P1 --seed 12 --out tms",
            "analyze tms --meg-session meg --out waveforms",
        ):
            subprocess.run(
                [sys.executable, "-m", "rigctl", *line.split()], cwd=name, check=True, capture_output=True
            )
        truth, found = (
            json_of(Path(name, "tms"), "truth.json"),
            json_of(Path(name, "waveforms"))["conditions"]["tms/pulse"],
        )
        table = np.genfromtxt(Path(name, "waveforms", "sources", "tms_pulse-waveforms.tsv"), names=True)
    placed = {source["name"]: source["position_mm"] for source in found["sources"]}
    sources = [source for source in truth["sources"] if source["name"] in placed]
    waveforms = 1e-9 * np.array([table[f"{source['name']}_nAm"] for source in sources])
    rows = [
        [
            s["name"],
            f"{np.linalg.norm(np.subtract(placed[s['name']], s['position_mm'])):.1f} mm",
            f"{abs(r):.2f}",
        ]
        for s, r in zip(sources, _compared(sources, table["time_ms"] / 1e3, waveforms)[1], strict=True)
    ]
    print_table(["Source", "Error of its position", "Its waveform's correlation"], rows)
    print(f"{found['head_model']}. The true skull has {truth['head']['skull_mS_per_m']:.1f} mS/m.\n")


def _quickly(tables):
    tables["blocks"][0]["interval"] = ["1000 ms", "1200 ms"]
    tables["analysis"]["clean"] = {"ica": {"blinks": True}}


def _person(seed):
    """By the choice of steps, the waveforms' error. The template has the true positions and skull."""
    protocol, subject = changed("tms-si", _quickly), f"P{seed}"
    recorded = record(protocol, sensors_of(subject, "biosemi64", 1000), subject, seed)
    results, truth = analyse(job_of(protocol, recorded)), recorded.truth["sources"]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "results.json").write_text(json.dumps({"conditions": {"median": {"sources": truth}}}))
        skull = recorded.truth["head"]["skull_mS_per_m"] / 1e3
        whole = find_protocol("tms-si").analysis.of(
            SubjectAnatomy(meg_session=Path(folder), head="bem", skull=skull)
        )
        usual = whole.tms.sound.model_copy(update={"regularisation": 0.1})
        variants = {
            "none": None,
            "SOUND and SSP-SIR": whole.tms.model_copy(update={"decay": None, "sound": usual}),
            "with the decay too, as in `tms-si`": whole.tms,
        }
        errors = {}
        for name, table in variants.items():
            findings = apply_methods(
                whole.model_copy(update={"tms": table}), results.evokeds(), results.covariance, {}
            )
            fit = findings.conditions["tms/pulse"].fit
            # A waveform's sign is that of its orientation.
            signs = [[np.sign(fit.sources[s["name"]].placed.axes[0] @ s["orientation"])] for s in truth]
            waveforms = np.multiply(signs, [fit.named_waveforms()[source["name"]] for source in truth])
            errors[name] = _compared(truth, fit.times, waveforms)[0]
    return errors


def people(count=6):
    each = in_parallel(_person, [(20 + number,) for number in range(count)])
    ranges = {name: 100 * np.quantile([own[name] for own in each], (0.5, 0, 1)) for name in each[0]}
    rows = [[name, "{:.0f} % ({:.0f} to {:.0f})".format(*values)] for name, values in ranges.items()]
    print_table(["Cleaning", "Error of the waveforms"], rows)


if __name__ == "__main__":
    for part in (sessions, people):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
