"""Counts of how often a comparison's intervals and ranks keep their word, for tests and the benchmark."""

import mne
import numpy as np

from rigctl.pipeline.methods.comparisons import Comparison
from rigctl.protocol.protocol import Protocol
from rigctl.sim.participant import Participant
from rigctl_analysis.forward.sphere import head_sphere
from rigctl_analysis.inverse import Average, Source, Step, against_chance, fit_steps, shrink
from rigctl_analysis.measures import decay_scores
from rigctl_analysis.stats import tau_interval, tau_ratio_interval
from tests.analysis.simulated import FORWARDS, UP, bump, fields, tangential

MINUTES = np.arange(12) + 0.5
TRUE_RATIO = 30.0  # %, in SI
TWO_FINGERS = """
format = 1
stimuli = { thumb.code = 1, little.code = 2, both.code = 3 }
[analysis]
epoch = ["-20 ms", "156 ms"]
baseline = ["-20 ms", "0 ms"]
sources.steps = [
    { window = ["20 ms", "52 ms"], fit.SI.side = "right" },
    { window = ["64 ms", "112 ms"], fit = { SIIc.side = "right", SIIi.side = "left" } },
    { window = ["20 ms", "148 ms"], fit = { SI.side = "right", SIIc.side = "right", SIIi.side = "left" } },
]
contrasts.fingers = { separate = ["thumb", "little"], together = "both" }
components.P40m = { of = "SI", window = ["30 ms", "60 ms"], polarity = "positive" }
"""


def holds(bounds, truth):
    low, high = bounds
    return (low is None or low <= truth) and (high is None or truth <= high)


def tau_counts(people, cohorts, seed, noise=2.0, taus=(7.0, 3.0)):
    """The shares of cohorts whose 90 % intervals hold each tau and their ratio, and with a ratio above 1.

    People differ in the size of their response and of its decline, alike in both conditions.
    """
    rng, hits = np.random.default_rng(seed), []
    for _ in range(cohorts):
        final, drop = 10 * rng.lognormal(sigma=0.3, size=(2, people, 1))
        courses = [final + drop * np.exp(-MINUTES / tau) + rng.normal(0, noise, (people, 12)) for tau in taus]
        scores = [decay_scores(MINUTES, values, np.ones(12)) for values in courses]
        ratio = tau_ratio_interval(*scores, 0.9)
        each = [holds(tau_interval(own, 0.9), tau) for own, tau in zip(scores, taus, strict=True)]
        hits.append([*each, holds(ratio, taus[0] / taus[1]), (ratio[0] or 0) > 1])
    return np.mean(hits, axis=0)


def simulated_noise(info):
    """The covariance of the virtual participant's noise below 70 Hz."""
    samples = (
        Participant(info, 0, ideal=True).read(12_000).reshape(-1, 8, info["nchan"]).mean(axis=1, dtype=float)
    )
    return shrink(mne.Covariance(np.cov(samples.T), info.ch_names, [], [], 1500), info, 1500)


def two_fingers(info, noise, trials, seeds, apart=(-0.018, 0, 0.006)):
    """For each seed, the comparison of two fingers `apart`, whose SI together gives 70 % of their sum.

    The little finger gives 0.8 of the thumb, and it alone is suppressed. A seed of None leaves the noise out.
    """
    times = np.arange(-5, 40) * 0.004
    offsets = [(0.047, 0, 0.045), np.add((0.047, 0, 0.045), apart), (0.048, 0, 0.015), (-0.048, 0, 0.015)]
    places = np.add(head_sphere(info).origin, offsets)
    ways = [tangential(info, *each) for each in zip(places, (FORWARDS, FORWARDS, UP, UP), strict=True)]
    patterns = fields(info, places, ways)
    courses = np.repeat([16e-9 * bump(times, 0.044, 0.01), 20e-9 * bump(times, 0.084, 0.015)], 2, axis=0)
    gains = {"thumb": [1, 0, 1, 0.8], "little": [0, 0.8, 1, 0.8], "both": [1, 0.26, 1.2, 1]}
    values, vectors = np.linalg.eigh(noise.data)
    colouring = vectors * np.sqrt(values.clip(0) / trials)
    info = mne.Info(info, sfreq=250.0)
    for seed in seeds:
        rng, evokeds = np.random.default_rng(seed), []
        for name, gain in gains.items():
            data = (patterns * gain) @ courses
            data += (seed is not None) * colouring @ rng.normal(size=data.shape)
            evokeds.append(mne.EvokedArray(data, info, times[0], name, trials, verbose="error"))
        yield Comparison(Protocol.parse(TWO_FINGERS, "fingers.toml"), evokeds, noise).measure()


def percentiles(space, pairs, times, nave):
    """Of a dipole that is fitted to each pair of halves of pure noise, and of one seeded at SI."""
    x, y, z = np.add(space.sphere.origin, (0.04, 0, 0.04))
    for pair in pairs:
        halves = tuple(Average(half, times, nave / 2) for half in pair)
        whole, ranks = Average(np.mean(pair, axis=0), times, nave), []
        for source in (Source(), Source(position=(x, y, z))):
            fit = fit_steps(space, whole, [Step(window=(times[0], times[-1]), fit={"SI": source})])
            ranks.append(against_chance(space, whole, fit, 200, halves)["SI"].percentile)
        yield ranks
