"""The figures of docs/anatomy.md and docs/tms-eeg.md. Arguments choose parts, as in `bem areas`."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import mne
import numpy as np

from rigctl.protocol.bundled import find_protocol
from rigctl.protocol.methods import Methods
from rigctl.protocol.methods.participant import Participant
from rigctl.session.methods import apply_methods
from rigctl_analysis.anatomy.atlas import Atlas
from rigctl_analysis.anatomy.person import Anatomy
from rigctl_analysis.dipole import DipoleFitter
from rigctl_analysis.forward import HeadModel
from rigctl_analysis.heads import BemHead, LocalSpheres, SpaceFitter
from rigctl_analysis.sources import Average, Space, space_of
from rigctl_analysis.tomography import tomography
from tests.analysis import known_heads as known

from .tables import print_table

SAMPLES, MNE_SAMPLES = 100, 12
PAIRS = ((0.04, 90), (0.04, 0), (0.03, 180), (0.03, 90), (0.02, 90), (0.005, 90))  # distance and angle
# Papadelis et al., table 2: x, y, z and the probability of area 3b, for runs 1 and 2 of six participants.
TABLE_2 = {
    "0-250 Hz": (
        "46 -27 59 50, 45 -24 60 30, 43 -25 55 100, 40 -23 56 40, 42 -30 58 90, 51 -19 41 60, "
        "40 -29 56 60, 45 -27 62 30, 49 -25 46 40, 48 -26 48 40, 42 -25 48 80, 40 -29 53 70"
    ),
    "50-150 Hz": (
        "44 -28 58 70, 42 -29 61 70, 43 -29 64 60, 44 -26 60 60, 50 -23 44 60, 45 -25 52 70, "
        "40 -28 51 90, 41 -29 53 90, 37 -39 63 80, 40 -36 60 80, 41 -29 53 90, 40 -29 55 60"
    ),
}


def timed(work):
    start = time.process_time()
    return work(), time.process_time() - start


def bem(folder):
    rows = [_bem_row(folder, *case) for case in (("neuromag306", 1, 4), ("biosemi64", 3, 3))]
    heading = ["Sensors", "BEM", "Farthest from MNE", "rigctl, a sample", "MNE, a sample", "Faster", "Set-up"]
    print_table(heading, rows)
    info, files = known.sensors("neuromag306"), (folder / "1-bem-sol.fif", folder / "head-trans.fif")
    evoked, noise = known.wandering(info, *files, SAMPLES)
    sphere, layers = HeadModel(info), Anatomy(info, *files).layers
    heads = {"BEM": BemHead(sphere, layers), "local spheres": LocalSpheres(sphere, layers), "sphere": sphere}
    fits = {name: SpaceFitter(Space([head], noise)).fit(*Average.of(evoked)) for name, head in heads.items()}
    rows = [[name, f"{np.median(_apart(fit, fits['BEM'])):.1f} mm"] for name, fit in list(fits.items())[1:]]
    print_table(["MEG head", "Median distance from the BEM's dipole"], rows)


def _bem_row(folder, sensors, count, level):
    info = known.sensors(sensors)
    files = known.bem_files(info, folder, count, level)
    evoked, noise = known.wandering(info, *files, SAMPLES)
    layers, solution = Anatomy(info, *files).layers, mne.read_bem_solution(files[0])
    sphere = HeadModel(evoked.info)
    space, built = timed(lambda: Space([BemHead(sphere, layers)], noise))
    built += timed(lambda: space.grid)[1]
    ours, ours_took = timed(lambda: SpaceFitter(space).fit(*Average.of(evoked)))

    def by_mne(samples):
        return mne.fit_dipole(evoked.copy().crop(0, evoked.times[samples - 1]), noise, solution, files[1])[0]

    # The difference leaves out the time in which MNE builds its model.
    theirs, took = timed(lambda: by_mne(MNE_SAMPLES))
    each = (took - timed(lambda: by_mne(1))[1]) / (MNE_SAMPLES - 1)
    apart = np.linalg.norm(theirs.pos - [dipole.position for dipole in ours[:MNE_SAMPLES]], axis=1).max()
    return [
        sensors,
        f"{count} × {len(layers.inner_skull.vertices)} vertices",
        f"{apart * 1e3:.2f} mm",
        f"{ours_took / SAMPLES * 1e3:.1f} ms",
        f"{each * 1e3:.0f} ms",
        f"{each * SAMPLES / ours_took:.0f} ×",
        f"{built:.1f} s",
    ]


def _apart(dipoles, others):
    return [
        1e3 * np.linalg.norm(np.subtract(a.position, b.position))
        for a, b in zip(dipoles, others, strict=True)
    ]


def skull(_):
    bundled = find_protocol("median-sii").analysis
    methods, rows = Methods(sources=bundled.sources, skull=bundled.skull), []
    for index, true in enumerate((3, 5, 8, 11, 15)):
        cells = []
        for seed, person in enumerate(("P1", "P2", "P3"), 100 + 3 * index):
            evoked, noise = known.median_nerve(true / 1e3, seed, 300, person)
            found = apply_methods(
                methods, [evoked], noise, {"electric": "left"}, progress=lambda *_: None
            ).conditions["electric"]
            value = found.skull and found.skull.conductivity * 1e3
            cells.append(
                f"{value:.1f} ({value / true - 1:+.0%}, {found.skull.from_meg})" if value else "none"
            )
        rows.append([true, *cells])
    print_table(["True (mS/m)", "P1", "P2", "P3"], rows)


def bem_skull(_):
    """One dipole in the scaled template, with MNE's three-layer fields and ad hoc noise."""
    info, rows = known.sensors("neuromag306+biosemi32"), []
    methods, noise = Methods(head="bem", skull={"window": ["0 ms", "19 ms"]}), mne.make_ad_hoc_cov(info)
    rng, layers, evokeds = np.random.default_rng(0), Anatomy(info).layers, []
    for true in (3, 15):
        gain = known.bem_gain(info, 0.9 * known.SI[None], layers.with_skull(true / 1e3).conductor, None)[0]
        data = np.outer(gain @ (0, 30e-9, 0), np.hanning(20))
        data += np.sqrt(noise.data / 4)[:, None] * rng.normal(size=data.shape)
        evokeds.append(mne.EvokedArray(data, info, comment=str(true), nave=4))
    for true, found in apply_methods(
        methods, evokeds, noise, {}, progress=lambda *_: None
    ).conditions.items():
        rows.append([true, f"{found.skull.conductivity * 1e3:.1f}"])
    print_table(["True (mS/m)", "Calibrated in the BEM"], rows)


def tms(folder):
    def rigctl(line):
        command = [sys.executable, "-m", "rigctl", *line.split()]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)

    rigctl("simulate median-sii --subject P1 --seed 11 --trials 40 --sensors neuromag306+biosemi32 --out meg")
    rigctl("simulate tms-si --subject P1 --seed 12 --out tms")
    rigctl("analyze tms --meg-session meg --out waveforms")
    truth = json.loads((folder / "tms" / "truth.json").read_text())["sources"]
    evoked = mne.read_evokeds(folder / "tms" / "average-ave.fif")[0].pick("eeg")
    noise = mne.read_cov(folder / "tms" / "noise-cov.fif")
    heading = ["Cleaning", "Error of the EEG", "Of the waveforms", *(f"r, {s['name']}" for s in truth)]
    rows = [
        [name, *(f"{error:.0%}" for error in values[:2]), *(f"{r:.2f}" for r in values[2:])]
        for name, values in _cleanings(evoked, noise, truth, folder / "meg")
    ]
    print_table(heading, rows)
    found = json.loads((folder / "waveforms" / "results.json").read_text())["conditions"][evoked.comment]
    placed = {source["name"]: source["position_mm"] for source in found["sources"]}
    apart = [f"{np.linalg.norm(np.subtract(placed[s['name']], s['position_mm'])):.1f} mm" for s in truth]
    print_table([f"Seed of {source['name']} from the truth" for source in truth], [apart])
    print(found["head_model"], "\n")


def people(folder):
    """TMS without the sessions, and with the true positions as seeds."""
    each = []
    for seed in range(20, 28):
        evoked, noise, truth = known.tms(seed, 300, f"P{seed}")
        (folder / "results.json").write_text(json.dumps({"conditions": {"median": {"sources": truth}}}))
        each.append(dict(_cleanings(evoked, noise, truth, folder)))
    rows = []
    for name in each[0]:
        ranges = np.quantile([own[name][:2] for own in each], (0.5, 0, 1), axis=0).T
        rows.append([name, *("{:.0%} ({:.0%} to {:.0%})".format(*values) for values in ranges)])
    print_table(["Cleaning", "Error of the EEG", "Of the waveforms"], rows)


def _cleanings(evoked, noise, truth, meg_session):
    """For each choice of steps: both errors, then each waveform's correlation with the truth."""
    whole = find_protocol("tms-si").analysis.of(Participant(meg_session=meg_session))
    variants = {
        "neither": None,
        "SOUND": whole.tms.model_copy(update={"ssp_sir": None}),
        "SSP-SIR": whole.tms.model_copy(update={"sound": None}),
        "both": whole.tms,
    }
    span = (evoked.times >= 0.01) & (evoked.times <= 0.2)
    for name, table in variants.items():
        findings = apply_methods(
            whole.model_copy(update={"tms": table}), [evoked], noise, {}, progress=lambda *_: None
        )
        found = findings.conditions[evoked.comment]
        # A waveform's sign is that of its orientation.
        axes = [found.fit.sources[source["name"]].placed.axes[0] for source in truth]
        signs = np.sign(np.vecdot(axes, [source["orientation"] for source in truth]))
        waveforms = signs[:, None] * [found.fit.named_waveforms()[source["name"]] for source in truth]
        eeg = (found.tms.cleaned if table else evoked).data
        alike = [
            np.corrcoef(waveform[span], known.true_waveform(source, evoked.times[span]))[0, 1]
            for waveform, source in zip(waveforms, truth, strict=True)
        ]
        yield name, [*known.tms_errors(truth, evoked.info, evoked.times, eeg, waveforms), *alike]


def focus(_):
    rng, rows, estimate = np.random.default_rng(0), [], None
    for seed in range(10):
        source = known.SI + rng.uniform(-0.008, 0.008, 3)
        evoked, noise = known.focal_sources([source], [(0, 1, 0)], seed)
        found = tomography(space_of(evoked.info, noise), Average.of(evoked), (0, 0), 0.007)
        estimate = estimate or known.minimum_norm_on(found.positions, evoked, noise)
        rows.append(
            [
                (
                    1e3 * np.linalg.norm(found.positions[sizes.argmax()] - source),
                    1e3 * known.spread(sizes, found.positions, source),
                    0.343 * (sizes > sizes.max() / 2).sum(),
                )
                for sizes in (found.strengths[:, 0], estimate(evoked))
            ]
        )
    medians = zip(("tomography", "minimum norm"), np.median(rows, axis=0), strict=True)
    heading = ["One source", "Peak's error (mm)", "Spread (mm)", "Above half maximum (cm³)"]
    print_table(heading, [[name, *(f"{value:.1f}" for value in row)] for name, row in medians])
    heading = [
        "Two sources",
        "Both found",
        "The worse peak's error",
        "One dipole, from the nearer",
        "Its fit",
    ]
    print_table(heading, [_pair_row(*case, rng) for case in PAIRS])


def _pair_row(apart, angle, rng):
    found, errors, dipoles, turn = 0, [], [], np.radians(angle)
    turned = np.cos(turn) * np.array([0, 1, 0]) + np.sin(turn) * np.array([-0.6, 0, 0.8])
    for seed in range(10):
        centre = np.array([0.048, 0.005, 0.08]) + rng.uniform(-0.004, 0.004, 3)
        pair = centre + np.outer((-0.5, 0.5), (0.6 * apart, 0, -0.8 * apart))
        evoked, noise = known.focal_sources(pair, [(0, 1, 0), turned], seed)
        peaks = tomography(space_of(evoked.info, noise), Average.of(evoked), (0, 0), 0.007).peaks(0)[:2]
        distances = np.linalg.norm(pair[:, None] - peaks, axis=-1)
        errors.append(distances.min(axis=1).max())
        found += len(set(distances.argmin(axis=1))) == 2 and errors[-1] < 0.01
        (dipole,) = DipoleFitter(HeadModel(evoked.info), noise).fit(*Average.of(evoked))
        dipoles.append((1e3 * np.linalg.norm(pair - dipole.position, axis=1).min(), 100 * dipole.gof))
    off, gof = np.median(dipoles, axis=0)
    error = f"{np.median(errors) * 1e3:.1f} mm"
    return [f"{apart * 1e3:g} mm, {angle}°", f"{found} of 10", error, f"{off:.1f} mm", f"{gof:.0f} %"]


def areas(_):
    atlas, differences = Atlas(*known.juelich(), ["3b"]), []
    for band, text in TABLE_2.items():
        table = np.array([entry.split() for entry in text.split(",")], dtype=int)
        ours = 100 * atlas.probabilities(table[:, :3] / 1e3)["3b"]
        differences += list(ours - table[:, 3])
        cells = [
            [", ".join(map(str, row[:3])), row[3], f"{own:.0f}"] for row, own in zip(table, ours, strict=True)
        ]
        rows = [[number + 1, *cells[2 * number], *cells[2 * number + 1]] for number in range(6)]
        means = [["", f"{table[run::2, 3].mean():.0f}", f"{ours[run::2].mean():.0f}"] for run in (0, 1)]
        heading = [band, "Run 1", "Paper", "rigctl", "Run 2", "Paper", "rigctl"]
        print_table(heading, [*rows, ["mean", *means[0], *means[1]]])
    print(
        f"Difference: mean {np.mean(differences):+.0f}, mean size {np.abs(differences).mean():.0f} points\n"
    )


def main():
    parts = {part.__name__: part for part in (bem, skull, bem_skull, tms, people, focus, areas)}
    with tempfile.TemporaryDirectory() as folder, mne.use_log_level("error"):
        for name in sys.argv[1:] or parts:
            parts[name](Path(folder))


if __name__ == "__main__":
    main()
