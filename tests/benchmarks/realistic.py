"""The radius, the alarms and `si-sii` with realistic virtual participants, each in a head of their own.

Arguments choose among radius, clean, faults and sources.
"""

import sys
from collections import Counter
from itertools import chain

import numpy as np

from rigctl.pipeline.averaging import AveragingRun
from rigctl.pipeline.methods.runner import apply_methods
from rigctl.pipeline.offline import analyse
from rigctl.pipeline.summary import summarise_condition
from rigctl.protocol.analysis.methods import Methods
from tests.support.in_memory import changed, job_of, record, sensors_of, watched

from .pool import in_parallel
from .tables import print_table

FIRST_SEED = 10_000  # tuning used lower ones
COUNTS = (30, 120, 400)
LIMITS = {"SI": 5, "SIIc": 8, "SIIi": 12}  # mm


def session(protocol, seed, sensors="neuromag306", **options):
    return record(protocol, sensors_of(f"r{seed}", sensors), f"r{seed}", seed, **options)


def error(position, source):
    return float(np.linalg.norm(np.multiply(position, 1e3) - source["position_mm"]))


def _either_hand(tables):
    """The oddball's averaging, on quick touches of each hand in turn."""
    standard = tables["stimuli"]["standard"]
    tables["stimuli"] = {"left": standard, "right": standard | {"code": 2, "sites": ["right-index-2"]}}
    pace = {"trials": 470, "interval": ["310 ms", "390 ms"]}
    tables["blocks"] = [{"name": side, "mix": {side: 1.0}, **pace} for side in ("left", "right")]
    tables["analysis"]["epoch"] = ["-100 ms", "200 ms"]
    tables["analysis"]["reject"]["amplitude"]["eeg"] = "100 uV"
    del tables["block_order"]


def dipoles(sensors, seed):
    """For each hand and count of accepted trials: the quick dipole, and its error."""
    recorded = session(protocol := changed("oddball-spatial", _either_hand), seed, sensors)
    run, found = AveragingRun(job_of(protocol, recorded)), []
    take = run.averager._take

    def take_and_look(event, epoch):
        before = run.averager.accepted[event.condition]
        take(event, epoch)
        if (count := run.averager.accepted[event.condition]) in COUNTS and count > before:
            run.check.renew(exactly=True)
            dipole = summarise_condition(run, event.condition).check.dipole
            site = f"{event.condition.partition('/')[0]}-index-2"
            si = next(source for source in recorded.truth["sources"] if site in source["sites"])
            found.append((count, dipole, error(dipole.position, si)))

    run.averager._take = take_and_look
    list(run.steps(final=True))
    return found


def radius(people=100):
    rows = []
    for sensors in ("neuromag306", "biosemi64"):
        found = list(chain(*in_parallel(dipoles, [(sensors, FIRST_SEED + n) for n in range(people)])))
        for count in COUNTS:
            own = [(distance, dipole.radius) for n, dipole, distance in found if n == count]
            errors, radii = np.transpose([(e, 1e3 * r) for e, r in own if r] or np.empty((0, 2)))
            cells = (
                [f"{100 * np.mean(errors < radii):.0f} %", *(f"{np.median(v):.1f}" for v in (errors, radii))]
                if len(radii)
                else ["–"] * 3
            )
            rows.append([f"`{sensors}`", count, f"{len(radii)} of {len(own)}", *cells])
    print_table(
        ["Sensors", "Trials", "With a radius", "It holds", "Median error, mm", "Median radius, mm"], rows
    )


def first_alarms(seed, trials, felt=None, blocks=2):
    """The trial at which each first showed, in `oddball-spatial` with `trials` a block."""

    def shorten(tables):
        tables["blocks"] = tables["blocks"][seed % 2 :][:1] if blocks == 1 else tables["blocks"]

    protocol, first = changed("oddball-spatial", shorten), {}
    for trial, _, alarms in watched(protocol, session(protocol, seed, most_trials=trials, felt=felt), 10):
        for alarm in alarms:
            first.setdefault(alarm.kind, trial)
        if felt and "slipped-clip" in first:
            break
    return first


def clean(people=100, trials=150):
    found = in_parallel(first_alarms, [(FIRST_SEED + 1000 + n, trials) for n in range(people)])
    alarms = Counter(kind for first in found for kind in first)
    listed = ", ".join(f"`{kind}` in {count}" for kind, count in alarms.items())
    print_table(["Clean sessions", "Trials a block", "Alarms"], [[people, trials, listed or "none"]])


def faults(people=20):
    rows = []
    for kind, trials, felt, blocks in (("no-response", 80, 0, 1), ("slipped-clip", 250, 125, 2)):
        found = in_parallel(
            first_alarms, [(FIRST_SEED + 2000 + n, trials, felt, blocks) for n in range(people)]
        )
        needed = [first[kind] - felt for first in found if kind in first]
        others = Counter(other for first in found for other in first if other != kind)
        spread = f"{np.median(needed):.0f}, {max(needed)}" if needed else "–"
        listed = ", ".join(f"`{other}` in {count}" for other, count in others.items())
        rows.append(
            [f"`{kind}`", f"{blocks} × {trials}", f"{len(needed)} of {people}", spread, listed or "none"]
        )
    print_table(["Fault", "Trials", "Its alarm", "Trials needed: median, most", "Other alarms"], rows)


def fitted_sources(seed):
    """By source, for an attend block's standards: its error, its radius, and its waveform's correlation."""
    protocol = changed("oddball-spatial", lambda tables: tables["blocks"].pop())
    recorded = session(protocol, seed)
    results, truth = analyse(job_of(protocol, recorded)), {s["name"]: s for s in recorded.truth["sources"]}
    methods = Methods.model_validate({"sources": {"model": "si-sii"}})
    found = apply_methods(
        methods, results.evokeds(), results.covariance, dict.fromkeys(results.conditions, "left")
    )
    fit, quick = (
        found.conditions["attend/standard"].fits["sources"],
        results.conditions["attend/standard"].check.dipole,
    )
    span = (fit.times >= 0) & (fit.times <= 0.2)
    measured = {"quick dipole": (error(quick.position, truth["SI"]), 1e3 * quick.radius, np.nan)}
    for name in LIMITS.keys() & fit.sources.keys():
        dipole, true = fit.sources[name].dipole, truth[name]["waveform_nAm"]
        true = np.interp(fit.times[span] * 1e3, np.arange(len(true)), true)
        likeness = np.corrcoef(fit.named_waveforms()[name][span], true)[0, 1]
        measured[name] = error(dipole.position, truth[name]), 1e3 * (dipole.radius or np.nan), likeness
    return measured


def sources(people=20):
    found, rows = in_parallel(fitted_sources, [(FIRST_SEED + 3000 + n,) for n in range(people)]), []
    for name, limit in (LIMITS | {"quick dipole": LIMITS["SI"]}).items():
        errors, radii, likeness = np.transpose([each[name] for each in found if name in each])
        near, spread = (
            f"{(errors < limit).sum()} within {limit} mm",
            f"{np.median(errors):.1f}, {errors.max():.1f}",
        )
        held = f"{(errors < radii).sum()} of {np.isfinite(radii).sum()}, {np.nanmedian(radii):.1f}"
        rows.append([name, len(errors), near, spread, held, f"{np.median(likeness):.2f}".replace("nan", "–")])
    heading = ["Error in mm: median, most", "Radius: holds, median in mm", "Median correlation"]
    print_table(["Source", f"Named, of {people}", "Found", *heading], rows)
    whole = sum(all(each.get(n, [np.inf])[0] < limit for n, limit in LIMITS.items()) for each in found)
    print(f"All three were found in {whole}.\n")


if __name__ == "__main__":
    for part in (radius, clean, faults, sources):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
