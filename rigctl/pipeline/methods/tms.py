"""The stages for TMS-evoked EEG. This module is imported only when one is due."""

from collections.abc import Sequence

import mne
import numpy as np

from rigctl.protocol.analysis.methods import FromMegSection, TmsSection
from rigctl_analysis.arrays import Array
from rigctl_analysis.forward import removed_patterns
from rigctl_analysis.inverse import Average, SourceFit, WhitenedForward, samples_in, seeded_fit
from rigctl_analysis.preprocessing import Filtered, brain_covariance, sound, ssp_sir

from .finding import TmsCleaning
from .heads import Heads


def clean_tms(
    table: TmsSection, space: WhitenedForward, evokeds: Sequence[mne.Evoked]
) -> tuple[TmsCleaning, WhitenedForward]:
    """Filters all `evokeds` as the first calls for. The new space has the same filter in its fields."""
    evoked, picks = evokeds[0], space.picks
    space.whiten(evoked.data)  # refuses values that are not finite
    removed, brain = removed_patterns(space.info, picks), brain_covariance(space)
    matrix: Array = np.eye(len(picks)) - removed @ removed.T
    data, noise, muscles = evoked.data[picks], {}, None
    stages = {"Average": matrix @ data}
    if table.sound:
        within = samples_in(evoked.times, table.sound.window)
        matrix, levels = sound(data[:, within], brain, removed, table.sound.regularisation)
        noise = {evoked.ch_names[pick]: float(level) for pick, level in zip(picks, levels, strict=True)}
        stages["After SOUND"] = matrix @ data
    if table.ssp_sir:
        within, passed = samples_in(evoked.times, table.ssp_sir.window), matrix @ brain @ matrix.T
        second, muscles = ssp_sir(
            matrix @ data, evoked.info["sfreq"], within, passed, table.ssp_sir.components
        )
        matrix = second @ matrix
        stages["After SSP-SIR"] = matrix @ data
    for each in evokeds:
        each.data[picks] = matrix @ each.data[picks]
    cleaning = TmsCleaning(stages=stages, noise=noise, muscles=muscles, cleaned=evoked.copy().pick(picks))
    return cleaning, WhitenedForward([Filtered(space.heads[0], picks, matrix)], space.noise)


def fit_from_meg(
    table: FromMegSection, heads: Heads, space: WhitenedForward, average: Average
) -> tuple[SourceFit, list[str]]:
    session = heads.require_meg_session("Its positions come from the same person's MEG.")
    # Without an MRI the electrodes may be a standard cap's, whose head frame is not this person's.
    seeds = session.seeds(table, None if heads.anatomy(space.info).is_own else space.sphere)
    notes = []
    for name, seed in seeds.items():
        seeds[name] = seed._replace(position=space.confine(seed.position))
        if (moved := np.linalg.norm(seeds[name].position - seed.position)) > 0.001:
            notes.append(
                f"{name} of the MEG lies outside the EEG's brain, and was moved {moved * 1e3:.0f} mm in."
            )
    fit = seeded_fit(space, average, seeds, table.window, turn=table.refit_orientation)
    return fit, [*notes, *fit.notes]
