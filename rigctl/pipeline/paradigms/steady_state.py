"""Amplitude, phase and signal-to-noise at the tagged frequencies, from the running average."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy import stats

from rigctl.storage.writing import Rows
from rigctl_analysis.measures import field_power_channels, neighbouring_power

from ..averaging import AveragingRun
from ..components import STEADY_STATE, tagged_frequencies, tagging_rows
from ..figures.channels import unit_of
from ..results import Condition

_FEWEST_TRIALS = 5


def candidates(current: AveragingRun, named: tuple[str, ...] = ()) -> list[int]:
    """The named channels that are good, or else all good sensors of one type."""
    averager, analysis = current.averager, current.job.protocol.analysis
    assert analysis
    names = averager.info["ch_names"]
    good = ~np.isin(names, averager.bad_channels())
    if named:
        return [names.index(name) for name in named if name in names and good[names.index(name)]]
    found = field_power_channels(averager.types, good, analysis.chosen_modality)
    return found[1].tolist() if found else []


def steady_state_rows(current: AveragingRun, conditions: Mapping[str, Condition]) -> Rows:
    analysis = current.job.protocol.analysis
    if not (analysis and analysis.steady_state):
        return []
    ready = (each for each in conditions.values() if each.accepted >= _FEWEST_TRIALS and not each.is_contrast)
    return [row for condition in ready for row in _rows(current, condition)]


def _rows(current: AveragingRun, condition: Condition) -> Iterator[dict[str, Any]]:
    averager, protocol = current.averager, current.job.protocol
    table = protocol.analysis and protocol.analysis.steady_state
    assert table
    assert condition.average is not None
    if not (picks := candidates(current, table.of)):
        return
    frequencies, layout = tagged_frequencies(protocol), averager.layout
    data, window = condition.average[picks], layout.within(table.window)
    parts = data @ tagging_rows(protocol, layout).T
    for number, frequency in enumerate(frequencies):
        own = parts[:, 2 * number] + 1j * parts[:, 2 * number + 1]
        snrs = np.abs(own) ** 2 / neighbouring_power(
            data[:, window], layout.times[window], frequencies, frequency
        )
        for place in range(len(picks)) if table.of else [int(snrs.argmax())]:
            channel, unit = (
                np.arange(len(averager.types)) == picks[place],
                unit_of(averager.types[picks[place]]),
            )
            errors = [
                averager.standard_error(condition.name, STEADY_STATE, row, channel.astype(float))
                for row in np.eye(2 * len(frequencies))[2 * number : 2 * number + 2]
            ]
            # Victor and Mast's T²circ. The errors are those of MNE's SME, which divides by n and not n - 1.
            f = np.abs(own[place]) ** 2 / np.square(errors).sum() * (1 - 1 / condition.accepted)
            p = stats.f.sf(f, 2, 2 * averager.degrees_of_freedom(condition.name, STEADY_STATE))
            yield {
                "condition": condition.name,
                "frequency_hz": frequency,
                "channel": averager.info["ch_names"][picks[place]],
                "unit": unit.name,
                "amplitude": float(np.abs(own[place]) * unit.scale),
                "standard_error": float(np.sqrt(np.mean(np.square(errors))) * unit.scale),
                "phase_deg": float(np.angle(own[place], deg=True)),
                "snr": float(snrs[place]),
                "p": min(float(p) * (1 if table.of else len(picks)), 1.0),
            }
