"""What the cleaning leaves of the artefacts: in the manual's three commands, and in more people."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import mne
import numpy as np

from rigctl.pipeline.methods.runner import apply_methods
from rigctl.protocol.analysis.methods import SubjectAnatomy
from rigctl.protocol.bundled import find_protocol
from tests.analysis import known_heads as known

from ..pool import in_parallel
from ..tables import print_table


def _sessions(folder, most_trials):
    def rigctl(line):
        command = [sys.executable, "-m", "rigctl", *line.split()]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)

    rigctl("simulate median-sii --subject P1 --seed 11 --trials 40 --sensors neuromag306+biosemi32 --out meg")
    rigctl(
        f"simulate tms-si --subject P1 --seed 12 --out tms {f'--trials {most_trials}' * bool(most_trials)}"
    )
    rigctl("analyze tms --meg-session meg --out waveforms")
    truth = json.loads((folder / "tms" / "truth.json").read_text())["sources"]
    evoked = mne.read_evokeds(folder / "tms" / "average-ave.fif")[0].pick("eeg")
    noise = mne.read_cov(folder / "tms" / "noise-cov.fif")
    heading = ["Cleaning", "Error of the EEG", "Of the waveforms", *(f"r, {s['name']}" for s in truth)]
    rows = [
        [name, *(f"{100 * error:.0f} %" for error in values[:2]), *(f"{r:.2f}" for r in values[2:])]
        for name, values in _cleanings(evoked, noise, truth, folder / "meg")
    ]
    print_table(heading, rows)
    found = json.loads((folder / "waveforms" / "results.json").read_text())["conditions"][evoked.comment]
    placed = {source["name"]: source["position_mm"] for source in found["sources"]}
    apart = [f"{np.linalg.norm(np.subtract(placed[s['name']], s['position_mm'])):.1f} mm" for s in truth]
    print_table([*(f"Error of {s['name']}" for s in truth), "Head"], [[*apart, found["head_model"]]])


def _person(seed, trials):
    """TMS without the sessions, and with the true positions as seeds."""
    evoked, noise, truth = known.tms(seed, trials, f"P{seed}")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "results.json").write_text(json.dumps({"conditions": {"median": {"sources": truth}}}))
        return dict(_cleanings(evoked, noise, truth, Path(folder)))


def _cleanings(evoked, noise, truth, meg_session):
    """For each choice of steps: both errors, then each waveform's correlation with the truth."""
    whole = find_protocol("tms-si").analysis.of(SubjectAnatomy(meg_session=meg_session))
    usual = whole.tms.sound.model_copy(update={"regularisation": 0.1})
    variants = {
        "none": None,
        "SOUND and SSP-SIR": whole.tms.model_copy(update={"decay": None, "sound": usual}),
        "SSP-SIR and decay": whole.tms.model_copy(update={"sound": None}),
        "all three": whole.tms,
    }
    kept = whole.from_meg.model_copy(update={"refit_orientation": False})
    variants = {name: {"tms": table, "from_meg": kept} for name, table in variants.items()}
    variants["all three, orientations refitted"] = {"tms": whole.tms}
    span = (evoked.times >= 0.01) & (evoked.times <= 0.2)
    for name, changes in variants.items():
        findings = apply_methods(whole.model_copy(update=changes), [evoked], noise, {})
        found = findings.conditions[evoked.comment]
        # A waveform's sign is that of its orientation.
        axes = [found.fit.sources[source["name"]].placed.axes[0] for source in truth]
        signs = np.sign(np.vecdot(axes, [source["orientation"] for source in truth]))
        waveforms = signs[:, None] * [found.fit.named_waveforms()[source["name"]] for source in truth]
        eeg = (found.outputs["tms"].cleaned if changes["tms"] else evoked).data
        alike = [
            np.corrcoef(waveform[span], known.true_waveform(source, evoked.times[span]))[0, 1]
            for waveform, source in zip(waveforms, truth, strict=True)
        ]
        yield name, [*known.tms_errors(truth, evoked.info, evoked.times, eeg, waveforms), *alike]


def main(people=8, most_trials=None):
    with tempfile.TemporaryDirectory() as folder:
        _sessions(Path(folder), most_trials)
    each, rows = in_parallel(_person, [(20 + number, most_trials or 300) for number in range(people)]), []
    for name in each[0]:
        ranges = 100 * np.quantile([own[name][:2] for own in each], (0.5, 0, 1), axis=0).T
        rows.append([name, *("{:.0f} % ({:.0f} to {:.0f})".format(*values) for values in ranges)])
    print_table(["Cleaning", "Error of the EEG", "Of the waveforms"], rows)


if __name__ == "__main__":
    mne.set_log_level("error")
    main()
