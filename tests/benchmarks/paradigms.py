"""Does each bundled paradigm give back what was put in, and nothing where nothing was?

`python -m tests.benchmarks.paradigms [PEOPLE [TRIALS_DIVISOR [NAME ...]]]`. The null participant has no
effects of context. Where the response itself is measured, it feels nothing.
"""

import sys
import tempfile
from functools import partial
from pathlib import Path
from unittest import mock

import mne

from rigctl.protocol.bundled import find_protocol
from rigctl.protocol.plan import make_plan
from rigctl.protocol.protocol import Protocol
from rigctl.protocol.schedule import make_schedule
from rigctl.sim import world
from rigctl.sim.faults import Fault
from rigctl.sim.lab import virtual_thresholds
from rigctl.sim.participant import Person
from rigctl.sim.rig import fitted_rig
from tests.support.sessions import simulate

from .pool import in_parallel
from .tables import print_table


def _cluster(results, _):
    best = results.paradigms.tables["clusters"][0]
    return best["p"] < 0.05, f"p {best['p']:.3f}"


def _pairs(results, _):
    rows = results.paradigms.tables["pairs"]
    known = [row for row in rows if row["ratio"] is not None]
    is_suppressed = bool(known) and known[0]["ratio"] < 1 - 2 * known[0]["standard_error"]
    return is_suppressed, ", ".join(f"{row['ratio']:.2f} ± {row['standard_error']:.2f}" for row in known)


def _steady_state(results, _):
    rows = results.paradigms.tables["steady_state"][:2]
    return any(row["p"] < 0.025 for row in rows), ", ".join(f"SNR {row['snr']:.0f}" for row in rows)


def _detection(results, subject):
    (row,), true = results.paradigms.tables["behaviour"], Person.called(subject).thresholds["sensory"] * 1e3
    is_found, words = _cluster(results, subject)
    return is_found, f"{words}; {row['threshold_mA']:.2f} for {true:g} mA"


def _n20(results, subject):
    peak = next(m for m in results.conditions["left"].components if m.waveform == "CP4-Fz")
    true = 20 * Person.called(subject).latency
    return peak.amplitude < -3 * peak.standard_error, f"{peak.latency_ms:.1f} for {true:.1f} ms"


def _rhythms(results, _):
    mu, beta = results.paradigms.tables["bands"]
    is_found = beta["p"] < 0.05 and beta["change_percent"] > 0
    return is_found, f"mu {mu['change_percent']:+.0f} %, beta {beta['change_percent']:+.0f} %"


JUDGES = {
    "roving-oddball": _cluster,
    "omission": _cluster,
    "paired-pulse": _pairs,
    "steady-state": _steady_state,
    "detection": _detection,
    "clinical-sep": _n20,
    "beta-rebound": _rhythms,
}
_SHORTER = {"omission": 2, "steady-state": 2}  # in MEG, which is slow to simulate
_OF_THE_RESPONSE_ITSELF = ("steady-state", "clinical-sep")


def session(name, subject, is_null, out, trials=None, sensors=None, ideal=False, more=""):
    protocol = Protocol.parse(find_protocol(name).text + more, f"{name}.toml")
    schedule = make_schedule(protocol, seed=int(subject[1:]), subject=subject, most_trials=trials)
    plan = make_plan(protocol, fitted_rig(protocol), schedule, virtual_thresholds(protocol, subject))
    faults = [Fault.NO_RESPONSE] * (is_null and name in _OF_THE_RESPONSE_ITSELF)
    with mock.patch.object(world, "Participant", partial(world.Participant, effects=not is_null)):
        return simulate(plan, out, subject=subject, ideal=ideal, sensors=sensors, faults=faults)


def _judged(name, subject, is_null, divisor):
    with tempfile.TemporaryDirectory() as folder:
        trials = find_protocol(name).blocks[0].size // (divisor * _SHORTER.get(name, 1))
        found = JUDGES[name](session(name, subject, is_null, Path(folder), trials).results, subject)
    print(name, subject, "null" * is_null, *found, file=sys.stderr)
    return found


def main(people=2, divisor=2, *names):
    rows = []
    for name in names or JUDGES:
        cases = [
            (name, f"q{n}", is_null, int(divisor))
            for is_null in (False, True)
            for n in range(11, 11 + int(people))
        ]
        found = list(in_parallel(_judged, cases))
        halves = found[: int(people)], found[int(people) :]
        rows.append(
            [
                f"`{name}`",
                *(f"{sum(is_found for is_found, _ in half)} of {people}" for half in halves),
                " / ".join(words for _, words in halves[0]),
            ]
        )
    print_table(["Protocol", "Found", "Found in the null participant", "Each person"], rows)


if __name__ == "__main__":
    mne.set_log_level("error")
    main(*sys.argv[1:])
