"""Cleans a TMS-evoked average of muscle twitches, the electrodes' decay, and noisy channels."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mne
import numpy as np

from rigctl.protocol.analysis.methods import TmsSection
from rigctl_analysis.arrays import Array
from rigctl_analysis.forward import removed_patterns
from rigctl_analysis.inverse import samples_in
from rigctl_analysis.preprocessing import (
    brain_covariance,
    decay_patterns,
    joined,
    muscle_patterns,
    sound,
    ssp_sir,
)

from ..figures.channels import UNITS
from ..figures.style import COLOURS, label, new_figure
from .interface import ConditionData, ConditionResults, Figures, MethodOutput

_SHOWN = (-0.05, 0.3)


@dataclass(frozen=True, kw_only=True)
class TmsCleaning(MethodOutput):
    stages: dict[str, Array]  # the EEG before the first stage and after each
    noise: dict[str, float]  # of each channel, by SOUND
    muscles: int | None  # the patterns that SSP-SIR removed
    decays: int | None  # the patterns of decay that were found
    cleaned: mne.Evoked

    def add_json(self, content: dict[str, Any]) -> None:
        noise = {name: level * 1e6 for name, level in self.noise.items()}
        content["tms"] = {"noise_uV": noise, "muscle_components": self.muscles}
        if self.decays is not None:
            content["tms"]["decay_components"] = self.decays

    def write(self, path: Callable[[str], Path]) -> None:
        self.cleaned.save(path("cleaned-ave.fif"), overwrite=True, verbose="error")

    def figures(self, found: ConditionResults) -> Figures:
        unit, shown = UNITS["eeg"], (found.times >= _SHOWN[0]) & (found.times <= _SHOWN[1])
        figure = new_figure(0.4 + 1.4 * len(self.stages))
        rows = figure.subplots(len(self.stages), sharex=True)
        for axes, (title, data) in zip(rows, self.stages.items(), strict=True):
            axes.plot(
                found.times[shown] * 1e3, data[:, shown].T * unit.scale, color=COLOURS[0], linewidth=0.4
            )
            axes.margins(x=0)
            label(axes, "Time (ms)" if axes is rows[-1] else "", unit.name, title)
        caption = "The TMS-evoked EEG at each stage of its cleaning, each on a scale of its own."
        if noise := self.noise:
            caption += (
                f" SOUND found most noise in {', '.join(sorted(noise, key=lambda name: -noise[name])[:3])}."
            )
        if self.muscles:
            caption += f" Patterns of muscles that were removed: {self.muscles}."
        if self.decays is not None:
            caption += f" Patterns of decay: {self.decays}."
        yield caption, figure


def run(section: TmsSection, data: ConditionData) -> TmsCleaning:
    evoked, forward = data.evoked, data.forward
    forward.whiten(evoked.data)  # refuses values that are not finite
    picks = forward.picks
    removed, brain = removed_patterns(forward.info, picks), brain_covariance(forward)
    matrix: Array = np.eye(len(picks)) - removed @ removed.T
    eeg, noise, muscles, decays = evoked.data[picks], {}, None, None
    stages = {"Average": matrix @ eeg}

    def find_muscles() -> Array:
        if not (table := section.ssp_sir):
            return np.empty((len(picks), 0))
        within = samples_in(evoked.times, table.window)
        return muscle_patterns(matrix @ eeg, evoked.info["sfreq"], within, table.components)

    if section.decay:
        # All patterns go at once: a filter for one artefact would smear the others over the head.
        muscles = find_muscles()
        removed = joined(removed, muscles)
        decays = decay_patterns(eeg[:, samples_in(evoked.times, section.decay.window)], brain, removed)
        if not decays.size:
            data.notes.append("no decay was found, so none was removed. Look at the cleaned EEG for one.")
        removed = joined(removed, decays)
        matrix = ssp_sir(removed, brain)
        stages["Without muscles and decay" if section.ssp_sir else "Without the decay"] = matrix @ eeg
    if section.sound:
        within = samples_in(evoked.times, section.sound.window)
        matrix, levels = sound(eeg[:, within], brain, removed, section.sound.regularisation)
        noise = {evoked.ch_names[pick]: float(level) for pick, level in zip(picks, levels, strict=True)}
        stages["After SOUND"] = matrix @ eeg
    if section.ssp_sir and muscles is None:
        muscles = find_muscles()
        matrix = ssp_sir(muscles, matrix @ brain @ matrix.T) @ matrix
        stages["After SSP-SIR"] = matrix @ eeg
    data.filter_in_space(matrix)
    return TmsCleaning(
        stages=stages,
        noise=noise,
        muscles=muscles.shape[1] if section.ssp_sir and muscles is not None else None,
        decays=None if decays is None else decays.shape[1],
        cleaned=evoked.copy().pick(picks),
    )
