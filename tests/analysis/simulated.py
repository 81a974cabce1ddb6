"""Data with known sources, for the tests and the benchmark of source analysis. All fields are MNE's."""

import copy
from typing import NamedTuple

import mne
import numpy as np

from rigctl.pipeline.methods.steps import steps_of
from rigctl.protocol.analysis.methods import Methods
from rigctl.sim.participant import Participant, Sensation
from rigctl_analysis.averaging import Averager, Event, EventChunk, Filter, Settings
from rigctl_analysis.forward.sphere import head_sphere
from rigctl_analysis.inverse.noise import shrink
from rigctl_analysis.inverse.sequence import fit_steps
from rigctl_analysis.inverse.source_model import Source, Step
from rigctl_analysis.inverse.uncertainty import cloud_of
from rigctl_analysis.inverse.whitened_forward import Average, space_of

INTERVAL = 1.03
LIMITS = {"SI": 0.004, "SIIc": 0.006, "SIIi": 0.010}
SI, SII = np.array([0.042, 0.005, 0.092]), np.array([0.048, 0.008, 0.062])
FORWARDS, UP = np.eye(3)[1:]


class Block(NamedTuple):
    evoked: mne.Evoked
    noise: mne.Covariance
    halves: tuple[mne.Evoked, mne.Evoked]
    positions: dict[str, np.ndarray]
    waveforms: dict[str, np.ndarray]  # of a first touch, unfiltered


def shipped(name):
    return steps_of(Methods.model_validate({"sources": {"model": name}}).sources)


def on_sphere(info, sphere):
    """MNE leaves electrodes where they were measured, so it is given them on the scalp."""
    moved = info.copy()
    for pick in mne.pick_types(info, eeg=True, exclude=()):
        offset = info["chs"][pick]["loc"][:3] - sphere.origin
        moved["chs"][pick]["loc"][:3] = sphere.origin + offset * sphere.radius / np.linalg.norm(offset)
    return moved


def gain(info, positions):
    """(positions, all channels, 3)"""
    sphere, positions = head_sphere(info), np.atleast_2d(positions)
    with mne.use_log_level("error"):
        shells = mne.make_sphere_model(
            sphere.origin, sphere.radius if "eeg" in info.get_channel_types() else None
        )
        space = mne.setup_volume_source_space(pos={"rr": positions, "nn": np.ones_like(positions)})
        forward = mne.make_forward_solution(on_sphere(info, sphere), None, space, shells)
    fields = np.zeros((info["nchan"], 3 * len(positions)))
    fields[[info.ch_names.index(name) for name in forward.ch_names]] = forward["sol"]["data"]
    return fields.reshape(info["nchan"], -1, 3).swapaxes(0, 1)


def fields(info, positions, orientations):
    """(all channels, sources)"""
    return np.einsum("pcx,px->cp", gain(info, positions), np.atleast_2d(orientations))


def tangential(info, position, direction):
    radial = np.subtract(position, head_sphere(info).origin)
    along = direction - radial * (radial @ direction) / (radial @ radial)
    return along / np.linalg.norm(along)


def attend_block(info, seed, trials=699):
    """The standards of the spatial oddball's attend block, averaged as its protocol says."""
    participant, sfreq = Participant(info, seed, ideal=True), info["sfreq"]
    participant.instruct(attending=True)
    first_touch = _response(participant, round(0.3 * sfreq))
    averager = Averager(
        info,
        Settings(
            epoch=(-0.1, 1.0),
            baseline=(-0.1, 0.0),
            highpass=Filter(0.3, 1),
            lowpass=Filter(70, 2),
            amplitude={"grad": 1000e-13},
            step={"grad": 800e-13},
        ),
    )
    period = round(INTERVAL * sfreq)
    averager.feed(EventChunk(participant.read(period)))
    for trial, deviant in enumerate(np.random.default_rng(seed).permutation(trials) < 0.2 * trials, 1):
        site = "left-index-1" if deviant else "left-index-2"
        participant.feel(Sensation(trial * period / sfreq, site, "touch", 1))
        events = [] if deviant else [Event(sample=trial * period, condition="standard")]
        averager.feed(EventChunk(participant.read(period), events))
    averager.feed(EventChunk(participant.read(period)))
    averager.finish()

    times, nave = averager.layout.times, averager.accepted["standard"]

    def evoked(data, count):
        made = mne.EvokedArray(data, info, times[0], comment="standard", nave=count, verbose="error")
        return made.crop(None, 0.25, verbose="error")

    whole = evoked(averager.average("standard"), nave)
    truth = {s["name"]: s for s in participant.truth()["sources"] if "left-index-2" in s["sites"]}
    positions = {name: np.array(truth[name]["position_mm"]) / 1e3 for name in LIMITS}
    patterns = fields(info, list(positions.values()), [truth[name]["orientation"] for name in LIMITS])
    courses = np.linalg.lstsq(patterns, first_touch.T)[0]
    since = np.arange(len(first_touch)) / sfreq
    return Block(
        whole,
        shrink(averager.covariance(), info, averager.noise.independent_samples),
        tuple(evoked(half, nave // 2) for half in averager.halves("standard")),
        positions,
        {name: np.interp(whole.times, since, course) for name, course in zip(LIMITS, courses, strict=True)},
    )


def _response(participant, length):
    """What a touch adds to the samples of a twin who feels nothing."""
    feeling, twin = copy.deepcopy(participant), copy.deepcopy(participant)
    feeling.feel(Sensation(0.0, "left-index-2", "touch", 1))
    return feeling.read(length).astype(float) - twin.read(length)


def errors(fit, block):
    """Of each source: its distance from the truth, and its waveform's correlation with it over 0-200 ms."""
    span, waveforms = (fit.times >= 0) & (fit.times <= 0.2), fit.named_waveforms()
    return {
        name: (
            np.linalg.norm(fit.sources[name].placed.position - position),
            np.corrcoef(waveforms[name][span], block.waveforms[name][span])[0, 1],
        )
        for name, position in block.positions.items()
    }


def correlated_noise(info, seed=0):
    """A covariance of sensor noise and 60 dipoles, and a matrix that gives white noise that covariance."""
    rng, sphere = np.random.default_rng(seed), head_sphere(info)
    ways = rng.standard_normal((60, 3))
    places = sphere.origin + 0.7 * sphere.radius * ways / np.linalg.norm(ways, axis=1, keepdims=True)
    levels = [{"grad": 38e-13, "mag": 42e-15, "eeg": 1e-6}[kind] for kind in info.get_channel_types()]
    colouring = np.hstack([np.diag(levels), 5e-9 * np.hstack(gain(info, places))])
    return mne.Covariance(colouring @ colouring.T, info.ch_names, [], [], 10_000), colouring


def holds(cloud, position):
    offset = position - cloud.centre
    return offset @ np.linalg.solve(cloud.shape, offset) <= 1


def ellipsoid_hits(info, count, refits):
    """The share of noisy averages of one dipole whose Monte-Carlo ellipsoid holds its true position."""
    (noise, colouring), rng, nave = correlated_noise(info), np.random.default_rng(1), 100
    space, field = space_of(info, noise), 15e-9 * fields(info, SI, tangential(info, SI, FORWARDS))
    hits = 0
    for seed in range(count):
        data = field + colouring @ rng.standard_normal((colouring.shape[1], 1)) / np.sqrt(nave)
        fit = fit_steps(space, Average(data, np.zeros(1), nave), [Step(window=(0, 0), fit={"SI": Source()})])
        hits += holds(cloud_of(space, fit.sources["SI"], refits, seed), SI)
    return hits / count


def bump(times, latency, width):
    return np.exp(-(((times - latency) / width) ** 2) / 2)


def evoked_of(info, positions, orientations, waveforms, tmin=-0.05, nave=None, seed=0):
    """With white noise of MNE's ad hoc size, averaged over `nave` trials, or with none."""
    data = fields(info, positions, orientations) @ np.atleast_2d(waveforms)
    if nave:
        deviations = np.sqrt(mne.make_ad_hoc_cov(info, verbose="error").data / nave)
        data += deviations[:, None] * np.random.default_rng(seed).standard_normal(data.shape)
    return mne.EvokedArray(data, info, tmin, "touch", nave or 1, verbose="error")


def touch(info, nave=None, seed=0):
    """SI and both SII after a touch on the left: the average, and the true positions and waveforms."""
    times, positions = np.arange(-50, 201) / 1e3, {"SI": SI, "SIIc": SII, "SIIi": SII * (-1, 1, 1)}
    waveforms = np.array(
        [16e-9 * bump(times, 0.043, 0.012), *(20e-9 * bump(times, t, 0.015) for t in (0.08, 0.09))]
    )
    ways = [tangential(info, p, way) for p, way in zip(positions.values(), (FORWARDS, UP, UP), strict=True)]
    evoked = evoked_of(info, list(positions.values()), ways, waveforms, nave=nave, seed=seed)
    return evoked, positions, dict(zip(positions, waveforms, strict=True))
