"""Counts how often the quick dipole's regions hold the truth, and how often noise passes for a response.

Arguments choose among heads, regions, shams, alarms and steady.
"""

import copy
import sys
from functools import cache

import mne
import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from rigctl.pipeline.alarms import NO_RESPONSE_AFTER
from rigctl.sim.participant.head import HEAD_SHIFT, HEAD_TURN
from rigctl.sim.participant.person import Sensation
from rigctl.sim.participant.signals import Participant
from rigctl_analysis.arrays import unit
from rigctl_analysis.averaging import Response
from rigctl_analysis.forward import SphereForward
from rigctl_analysis.forward.sphere import head_sphere
from rigctl_analysis.inverse import DipoleFitter
from tests.analysis.known_heads import bem_gain
from tests.analysis.simulated import FORWARDS, UP, bump, gain, tangential
from tests.conftest import RECORDINGS
from tests.support.sham import EARLY, LATE, averaged, holds, look, resting_eeg, session, settings_for

from .tables import print_table

FIRST_SEED = 2000
SI, SII = np.array([0.48, 0.06, 0.58]), np.array([0.455, 0.065, 0.32])  # in a head of unit radius
COUNTS = (30, 120, 400)


@cache
def real_head():
    return mne.make_bem_solution(mne.read_bem_surfaces(RECORDINGS / "head" / "sample-bem.fif"))


def sensors(modality):
    """That head's own, without projectors."""
    evoked = mne.read_evokeds(RECORDINGS / "vectorview-ave.fif.gz", 0, proj=False)
    return evoked.del_proj().pick(modality).resample(250).info


@cache
def lab(modality):
    """Sensors around the real head, and noise: simulated for MEG, and real for the nearest 30 electrodes."""
    info = sensors(modality)
    if modality == "meg":
        return (person := Participant(info, FIRST_SEED)).info, person.read(75_000).astype(float)
    resting, noise = resting_eeg(RECORDINGS)
    ways = [
        unit([channel["loc"][:3] for channel in i["chs"]] - np.array(head_sphere(i).origin))
        for i in (resting, info)
    ]
    return mne.pick_info(info, linear_sum_assignment(cdist(*ways))[1]), noise


def sources(info, area, direction, count):
    """Places within some 4 mm of an area on either side: where they are, and their fields in both heads."""
    rng, sphere = np.random.default_rng(FIRST_SEED), head_sphere(info)
    sides = np.where(np.arange(count)[:, None] % 2, (1, 1, 1), (-1, 1, 1))
    places = sphere.origin + sphere.radius * area * sides + rng.uniform(-0.004, 0.004, (count, 3))
    ways = np.array([tangential(info, place, direction) for place in places]) + rng.normal(0, 0.2, (count, 3))
    gains = gain(info, places), bem_gain(info, places, real_head(), RECORDINGS / "head" / "sample-trans.fif")
    turned = Rotation.from_rotvec(rng.normal(0, HEAD_TURN, (count, 3))).apply(places - sphere.origin)
    misplaced = sphere.origin + turned + rng.normal(0, HEAD_SHIFT, (count, 3))
    return places, misplaced, *(np.einsum("pcx,px->pc", each, unit(ways)) for each in gains)


def share(hits):
    return f"{100 * np.mean(hits):.0f} %" if len(hits) else "–"


def heads(count=100):
    rows, noise = [], mne.read_cov(RECORDINGS / "vectorview-cov.fif")
    for modality in ("meg", "eeg"):
        info = sensors(modality)
        fitted, default = head_sphere(info), head_sphere(mne.create_info(1, 250))
        for name, area, direction in (("SI", SI, FORWARDS), ("SII", SII, UP)):
            _, truths, _, fields = sources(info, area, direction, count)
            for shape, sphere in (("fitted", fitted), ("default", default)):
                fitter = DipoleFitter(SphereForward(info, sphere), noise)
                dipoles = fitter.fit(16e-9 * fields.T, np.arange(count), 1e6)
                errors = np.linalg.norm([dipole.position for dipole in dipoles] - truths, axis=1)
                radii = np.array([dipole.radius for dipole in dipoles])
                spread = ", ".join(f"{1e3 * value:.1f}" for value in np.percentile(errors, (50, 95)))
                rows.append(
                    [
                        f"{modality.upper()} {name}",
                        shape,
                        spread,
                        f"{1e3 * np.median(radii):.1f}",
                        share(errors < radii),
                    ]
                )
    print_table(["Without noise", "Sphere", "Error in mm: median, 95 %", "Radius, mm", "Holds"], rows)


def trials_and_fitters(info, noise, seed):
    """A session's single trials in the dipole's window, as (trial, time, channel), and its fitters."""
    sums, fitters = [], {}
    for averager, fitter in session(info, noise, settings_for(EARLY, 0.3), seed, COUNTS[-1]):
        sums.append(averager.average("a")[:, averager.layout.response].T * len([*sums, 1]))
        if len(sums) in COUNTS:
            fitter.renew()
            fitters[len(sums)] = fitter.fitter
    return np.diff(sums, axis=0, prepend=0), averager.layout.times[averager.layout.response], fitters


def regions(modalities=("meg", "eeg"), sessions=10, draws=20):
    """Each session's noise serves several times over, with other random signs for its trials."""
    rows = []
    for modality in modalities:
        rng = np.random.default_rng(FIRST_SEED)
        info, noise = lab(modality)
        places, misplaced, in_sphere, in_head = sources(info, SI, FORWARDS, sessions * draws)
        *_, later_in_sphere, later_in_head = sources(info, SII, UP, sessions * draws)
        found = {count: [] for count in COUNTS}
        for n in range(sessions * draws):
            if n % draws == 0:
                trials, times, fitters = trials_and_fitters(info, noise, FIRST_SEED + n)
            early = 16e-9 * bump(times, 0.043, 0.01)
            late = 13e-9 * bump(times, 0.076, 0.012) - 3.5e-9 * bump(times, 0.05, 0.008)
            alone = np.outer(in_sphere[n], early)
            both = alone + np.outer(later_in_sphere[n], late)
            real = np.outer(in_head[n], early) + np.outer(later_in_head[n], late)
            for count, fitter in fitters.items():
                average, scatter = averaged(trials[:count] * rng.choice((-1, 1), (count, 1, 1)), times)
                one, two, far = (
                    fitter.fit_window(average + f, times, count, scatter) for f in (alone, both, real)
                )
                stored = fitter.fit_window(average + alone, times, count)
                within = np.linalg.norm(far.position - misplaced[n]) < far.radius
                found[count].append([*(holds(d, places[n]) for d in (one, two, stored)), within, far.radius])
        for count, results in found.items():
            *hits, radii = np.transpose(results)
            rows.append([modality.upper(), count, *map(share, hits), f"{1e3 * np.median(radii):.1f}"])
    print_table(
        ["", "Trials", "Ellipsoid", "With SII", "Stored average", "Radius", "Median radius, mm"], rows
    )


def shams(count=100, trials=100):
    rows, (info, noise) = [], resting_eeg(RECORDINGS)
    for row, (window, highpass, drift) in enumerate(
        ((LATE, 0.3, 0), (LATE, None, 1e-5), (EARLY, None, 1e-5))
    ):
        ever, snr = [], []
        for seed in FIRST_SEED + row * count + np.arange(count):
            checks, is_found, due = [], False, 4
            for averager, fitter in session(
                info, noise, settings_for(window, highpass), seed, trials, drift=drift
            ):
                is_found |= averager.responses.conditions["a"].is_found
                if (now := averager.accepted["a"]) >= min(due, trials):
                    checks.append(look(averager, fitter))
                    # A strength moves slowly, so only near the limit does it need a look after every trial.
                    due = now + 1 if checks[-1].strength > 4 else 1.25 * now
            ever.append([any(check.is_clear for check in checks), is_found])
            snr.append([checks[-1].snr, max(check.strength for check in checks)])
        setting = f"{window[0] * 1e3:.0f} to {window[1] * 1e3:.0f} ms", f"{drift * 1e6:.0f} µV/s"
        spreads = (f"{np.median(values):.1f}, {max(values):.1f}" for values in np.transpose(snr))
        rows.append([*setting, *(f"{n} of {count}" for n in np.sum(ever, axis=0)), *spreads])
    print_table(["Window", "Drift", "Above noise", "Scores", "Last SNR: median, most", "Top strength"], rows)


def response_to(info, sensation):
    """The virtual participant's, with no effect of attention or habituation."""
    person = Participant(info, FIRST_SEED, effects=False)
    feeling = copy.deepcopy(person)
    feeling.feel(sensation)
    response = feeling.read(80).astype(float) - person.read(80)
    response[:3] = 0  # the artefact
    return response


def alarms(count=12, trials=320):
    """`no-response` in real EEG, after a current at a finger."""
    (info, noise), rows = lab("eeg"), []
    response = response_to(info, Sensation(0.0, "left-thumb", "electric", 0.006))
    for name, size in (("none", 0), ("half the usual", 0.5)):
        first = []
        for seed in FIRST_SEED + np.arange(count):
            for averager, fitter in session(
                info, noise, settings_for(EARLY, 0.3), seed, trials, response=size * response
            ):
                if (
                    averager.responses.conditions["a"].is_absent(NO_RESPONSE_AFTER[1])
                    and look(averager, fitter).is_faint
                ):
                    first.append(averager.accepted["a"])
                    break
        rows.append([name, f"{len(first)} of {count}", max(first, default="–")])
    print_table(["Response", f"`no-response` in {trials} trials", "The latest"], rows)


def steady(count=1000):
    """How often scores that are steady, or habituate as to ignored touches, are said to have vanished."""
    rng, trials, rows = np.random.default_rng(FIRST_SEED), np.arange(500), []
    for name, course in (("steady", np.ones(500)), ("habituating", 0.45 + 0.75 * np.exp(-trials / 110))):
        hits = 0
        for size in rng.uniform(0.5, 1.6, count):
            scores = (size * course + rng.normal(size=500)).tolist()
            hits += any(Response(scores=scores[:n], _found=1).vanished_at() for n in range(50, 501, 25))
        rows.append([name, f"{hits} of {count}"])
    print_table(["500 scores", "Vanished"], rows)


if __name__ == "__main__":
    with mne.use_log_level("error"):
        for part in (heads, regions, shams, alarms, steady):
            if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
                part()
