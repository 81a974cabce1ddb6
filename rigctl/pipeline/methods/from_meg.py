"""Reads the EEG at the sources that the same person's MEG showed."""

from dataclasses import replace

import numpy as np

from rigctl.protocol.analysis.methods import FromMegSection
from rigctl_analysis.inverse import seeded_fit, withheld_notes

from .interface import ConditionData
from .sources import SourceModel


def run(section: FromMegSection, data: ConditionData) -> SourceModel:
    heads, space = data.heads, data.forward
    session = heads.require_meg_session("Its positions come from the same person's MEG.")
    # Without an MRI the electrodes may be a standard cap's, whose head frame is not this person's.
    seeds = session.seeds(section, None if heads.anatomy(space.info).is_own else space.sphere)
    for name, seed in seeds.items():
        seeds[name] = seed._replace(position=space.confine(seed.position))
        if (moved := np.linalg.norm(seeds[name].position - seed.position)) > 0.001:
            data.notes.append(
                f"{name} of the MEG lies outside the EEG's brain, and was moved {moved * 1e3:.0f} mm in."
            )
    if heads.calibrated_kind and not heads.skull:
        data.notes.append(
            f'the skull that was calibrated with head = "{heads.calibrated_kind}" does not hold in this '
            "head, so the default one is used."
        )
    fit = seeded_fit(space, data.average, seeds, section.window, turn=section.refit_orientation)
    withheld = {name: "the MEG does not place it" for name in section.sources if name not in seeds}
    data.notes += [*withheld_notes(withheld), *fit.notes]
    return SourceModel(replace(fit, withheld=withheld))
