"""Sessions cut from ongoing noise at random times, to which a known response or drift may be added."""

from functools import cache, partial

import mne
import numpy as np

from rigctl_analysis.averaging import Averager, Event, EventChunk, Filter, Settings
from rigctl_analysis.averaging.epochs import EpochFilter
from rigctl_analysis.averaging.scatter import SubAverages
from rigctl_analysis.averaging.settings import EpochWindows
from rigctl_analysis.inverse import CHI2_95_3D, QuickFitter

EARLY, LATE = (0.02, 0.05), (0.06, 0.16)


@cache
def resting_eeg(folder):
    """Real, alpha-rich EEG: its info, and its samples as (time, channel)."""
    raw = mne.io.read_raw_edf(folder / "rest-eeg30.edf", preload=True, verbose="error")
    raw.set_montage("standard_1020", match_case=False, verbose="error")
    return raw.info, raw.get_data().T


def settings_for(window, highpass=None):
    return Settings(
        epoch=(-0.1, 0.2),
        baseline=(-0.1, 0.0),
        highpass=Filter(highpass, 1) if highpass else None,
        lowpass=Filter(40, 2),
        dipole=window,
    )


def session(info, noise, settings, seed, trials, *, drift=0.0, response=None, sizes=None):
    """Yields the averager and its quick fitter after each trial, as the live analysis has them.

    Trials are 0.42 to 0.6 s apart, and the noise is a loop. `drift` is the channels' median steady
    slope, in their unit a second. `response` is (time from the stimulus, channel), and `sizes` scale each.
    """
    rng, sfreq = np.random.default_rng(seed), info["sfreq"]
    averager = Averager(info, settings, live=True)
    fitter, slopes = QuickFitter(averager), rng.normal(0, drift / 0.6745, info["nchan"])
    origin, stop = rng.integers(2 * len(noise)), 0
    for trial in range(trials + 3):
        samples = np.arange(stop, stop + round(sfreq * (rng.uniform(0.42, 0.6) if trial else 1.5)))
        # There and back again, so that the loop has no step.
        data = noise[np.abs((origin + samples) % (2 * len(noise) - 2) - len(noise) + 1)]
        if drift:
            data += np.outer(samples / sfreq, slopes)
        events = [Event(sample=stop, condition="a", artifact=False)] if 0 < trial <= trials else []
        if events and response is not None:
            data[: len(response)] += response * (1 if sizes is None else sizes[trial - 1])
        before, stop = averager.accepted["a"], stop + len(samples)
        averager.feed(EventChunk(data, events))
        if averager.accepted["a"] > before:
            yield averager, fitter


def look(averager, fitter):
    fitter.renew()
    return fitter("a", averager.average("a"))


def averaged(trials, times):
    """The average of (trial, time, channel) as (channel, time), and its scatter."""
    settings = Settings(epoch=(times[0], times[-1]))
    layout = EpochWindows(settings, 1 / (times[1] - times[0]))
    parts = SubAverages(EpochFilter(settings, layout).probe(np.eye(len(times))))
    for trial in trials:
        parts.add("a", trial)
    return trials.mean(axis=0).T, partial(parts.scatter, "a")


def holds(dipole, truth):
    error = np.subtract(dipole.position, truth)
    return error @ np.linalg.solve(dipole.covariance, error) <= CHI2_95_3D
