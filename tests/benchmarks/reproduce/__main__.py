"""Prints published, simulated and recovered values. Exit status 1 says that one was not recovered."""

import argparse
import json
import sys
import tempfile
import time
from pathlib import Path

from rigctl.study.group.run import run_group
from rigctl.study.parallel import open_workers
from rigctl.views.report.group import write_group_report

from .cohort import NULL_SIZE, SIZES, cohort
from .measures import OF_STUDY


def measure(study, effects, options, folder):
    started, name = time.perf_counter(), study if effects else f"{study}-null"
    members = cohort(
        study,
        options.size or (SIZES[study] if effects else NULL_SIZE),
        effects,
        options.trials,
        folder / "truth" / name,
        options.first,
    )
    with open_workers(options.jobs, None) as workers:
        found = run_group(members, folder / name, workers)
    if found.left_out:
        sys.exit(f"{name} lost participants: {found.left_out}")
    if options.out:
        write_group_report(folder / name, found)
    print(f"{name}: {time.perf_counter() - started:.0f} s", file=sys.stderr)
    truths = [json.loads((member.origin / "truth.json").read_text(encoding="utf-8")) for member in members]
    return list(OF_STUDY[study](found, truths))


def shown(measure):
    return "" if measure is None else f"{measure.recovered:z.1f}{' *' * bool(measure.is_found)}"


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.benchmarks.reproduce", description=__doc__)
    parser.add_argument(
        "--size",
        type=int,
        help="participants in each cohort, at least 3; the tests are made for each study's own number",
    )
    parser.add_argument("--trials", type=int, help="at most this many in a block; habituation needs 240")
    parser.add_argument("--only", nargs="+", choices=OF_STUDY, default=list(OF_STUDY))
    parser.add_argument("--no-null", action="store_true", help="leave out the cohort with no effects")
    parser.add_argument(
        "--first", type=int, default=101, help="the first person's number; 1 to 20 served for tuning"
    )
    parser.add_argument("--jobs", type=int)
    parser.add_argument("--out", type=Path, help="keep the averages, tables and reports here")
    options = parser.parse_args()
    if (options.size or 3) < 3 or ("oddball-spatial" in options.only and (options.trials or 240) < 240):
        parser.error("the tests need --size 3, and the habituation fit --trials 240")

    started, lines, failures = time.perf_counter(), [], 0
    with tempfile.TemporaryDirectory() as scratch:
        folder = (options.out or Path(scratch)).resolve()
        for study in options.only:
            measures = measure(study, True, options, folder)
            nulls = {} if options.no_null else {m.name: m for m in measure(study, False, options, folder)}
            for own in measures:
                null = nulls.get(own.name)
                holds = own.holds and (null is None or null.holds)
                failures += not holds
                cells = (
                    own.published,
                    f"{own.simulated:z.1f}",
                    shown(own),
                    shown(null),
                    "yes" if holds else "NO",
                )
                lines.append(f"| {own.name} | {' | '.join(cells)} |")
    print("| Measure | Published | Simulated | Recovered | Recovered, null cohort | Holds |")
    print("|---|--:|--:|--:|--:|---|", *lines, sep="\n")
    minutes = (time.perf_counter() - started) / 60
    print(f"\n`*` marks an effect that its test finds. It took {minutes:.1f} min.")
    sys.exit(bool(failures))


if __name__ == "__main__":
    main()
