"""Cleans a TMS-evoked average with SOUND and SSP-SIR."""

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
from rigctl_analysis.preprocessing import brain_covariance, sound, ssp_sir

from ..figures.channels import UNITS
from ..figures.style import COLOURS, label, new_figure
from .interface import ConditionData, ConditionResults, Figures, MethodOutput

_SHOWN = (-0.05, 0.3)


@dataclass(frozen=True, kw_only=True)
class TmsCleaning(MethodOutput):
    stages: dict[str, Array]  # the EEG before the first stage and after each
    noise: dict[str, float]  # of each channel, by SOUND
    muscles: int | None  # the patterns that SSP-SIR removed
    cleaned: mne.Evoked

    def add_json(self, content: dict[str, Any]) -> None:
        noise = {name: level * 1e6 for name, level in self.noise.items()}
        content["tms"] = {"noise_uV": noise, "muscle_components": self.muscles}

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
            caption += f" Patterns that SSP-SIR removed: {self.muscles}."
        yield caption, figure


def run(section: TmsSection, data: ConditionData) -> TmsCleaning:
    evoked, forward = data.evoked, data.forward
    forward.whiten(evoked.data)  # refuses values that are not finite
    picks = forward.picks
    removed, brain = removed_patterns(forward.info, picks), brain_covariance(forward)
    matrix: Array = np.eye(len(picks)) - removed @ removed.T
    eeg, noise, muscles = evoked.data[picks], {}, None
    stages = {"Average": matrix @ eeg}
    if section.sound:
        within = samples_in(evoked.times, section.sound.window)
        matrix, levels = sound(eeg[:, within], brain, removed, section.sound.regularisation)
        noise = {evoked.ch_names[pick]: float(level) for pick, level in zip(picks, levels, strict=True)}
        stages["After SOUND"] = matrix @ eeg
    if section.ssp_sir:
        within, passed = samples_in(evoked.times, section.ssp_sir.window), matrix @ brain @ matrix.T
        second, muscles = ssp_sir(
            matrix @ eeg, evoked.info["sfreq"], within, passed, section.ssp_sir.components
        )
        matrix = second @ matrix
        stages["After SSP-SIR"] = matrix @ eeg
    data.filter_in_space(matrix)
    return TmsCleaning(stages=stages, noise=noise, muscles=muscles, cleaned=evoked.copy().pick(picks))
