"""The shipped models on two real averages, each with the noise of its own baseline."""

import mne

from rigctl.pipeline.methods.runner import apply_methods
from rigctl.protocol.analysis.methods import Methods
from rigctl_analysis.inverse.noise import baseline_noise
from tests.conftest import RECORDINGS

from ..tables import print_table

BUCHNER = {
    "highpass": {"cutoff": "20 Hz", "slope": "6 dB/oct", "forward": True},
    "lowpass": {"cutoff": "250 Hz", "slope": "24 dB/oct"},
}
CASES = {
    "sef-ctf151-ave.fif": Methods(sources={"model": "si-sii"}),
    "sep-eeg256-ave.fif": Methods(sources={"model": "sep-early", "nudge": "0.5 ms"}, refilter=BUCHNER),
}
BASELINE_END = -0.005  # clear of the stimulus's artefact


def _rounded(position):
    return f"({', '.join(f'{value:z.0f}' for value in position)})"


def main():
    models, sources = [], []
    for file, methods in CASES.items():
        if not (RECORDINGS / file).is_file():
            print(f"No rows for {file}: it is not among the recordings.\n")
            continue
        evoked = mne.read_evokeds(RECORDINGS / file, 0).apply_baseline((None, BASELINE_END))
        name, model = evoked.comment, f"`{methods.sources.model}`"
        findings = apply_methods(methods, [evoked], baseline_noise(evoked, BASELINE_END), {name: "right"})
        found = findings.as_json(name)
        whole, warnings = found["source_model"], [w.removeprefix(f"{name}: ") for w in findings.warnings]
        models.append(
            [
                model,
                _rounded(whole["sphere"]["origin_mm"]),
                f"{whole['residual_variance_percent']:.0f} %",
                " ".join(warning for warning in warnings if "unstable" not in warning),
            ]
        )
        sources += [
            [
                model,
                source["name"],
                _rounded(source["position_mm"]),
                f"{source['moment_nAm']:.0f} nAm at {source['latency_ms']:.1f} ms",
                f"{source['stability']['shift_mm']:.0f} mm, {source['stability']['turn_degrees']:.0f}°",
            ]
            for source in found["sources"]
        ]
    print_table(["Model", "Source", "Position (mm)", "Peak", "Change when nudged"], sources)
    print_table(["Model", "Sphere's centre (mm)", "Variance left", "Other warnings"], models)


if __name__ == "__main__":
    mne.set_log_level("error")
    main()
