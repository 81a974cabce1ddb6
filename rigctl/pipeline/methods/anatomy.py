"""The stages that use the participant's anatomy. This module is imported only when one is due."""

import mne
import numpy as np

from rigctl.protocol.analysis.methods import Methods
from rigctl_analysis.anatomy import HEADER, fiducials_of, target_rows
from rigctl_analysis.errors import AnalysisError
from rigctl_analysis.forward import BemHead, SphereForward
from rigctl_analysis.inverse import (
    Average,
    Calibration,
    GeneralFitter,
    Side,
    Source,
    Step,
    WhitenedForward,
    Window,
    calibrate_skull,
    fit_steps,
    samples_in,
)

from .cleaning import apply_filters
from .finding import Finding
from .heads import Heads
from .located import Located, mean_areas, place_of, slices_through
from .steps import steps_of


def calibrate(
    window: Window, heads: Heads, evoked: mne.Evoked, methods: Methods, side: Side | None
) -> Calibration:
    """With the protocol's source model if it has one, else with one dipole."""
    if "eeg" not in evoked:
        raise AnalysisError("It needs EEG that was recorded together with the MEG.")
    fields, noise = evoked, heads.noise
    if "meg" not in evoked:  # the two came as separate streams
        session = heads.require_meg_session("It needs the MEG that was recorded together with this EEG.")
        fields, noise = session.average(evoked.comment)
        apply_filters(fields, methods.refilter)
    head = heads.head(fields.info, "meg")
    if heads.kind == "bem":
        # With one layer a moment is some 5 % off, which the conductivity would take up several times over.
        head = BemHead(SphereForward(fields.info, head.sphere, "meg"), heads.anatomy(fields.info).layers)
    meg = WhitenedForward([head], noise)
    steps = steps_of(methods.sources) if methods.sources else [Step(window=window, fit={"dipole": Source()})]
    return calibrate_skull(
        meg,
        fit_steps(meg, Average.of(fields), steps, side),
        lambda skull: WhitenedForward([heads.head(evoked.info, "eeg", skull)], heads.noise),
        Average.of(evoked),
        window,
    )


def locate(found: Finding, heads: Heads) -> Located:
    anatomy, atlas = heads.anatomy(found.info), heads.atlas
    frames = anatomy.frames
    located = Located(basis=frames.basis)
    for fit in found.fits.values():
        for name, source in fit.sources.items():
            located.places[name] = place_of(source.placed.position, frames, atlas)
            if anatomy.mri and fit is (found.fit or fit):
                located.slices[name] = slices_through(source.dipole, frames, anatomy.mri)
    for name, position in found.tomography_peaks.items():
        located.places[name] = place_of(position, frames, atlas)
    for name, cloud in found.clouds.items():
        if atlas:
            located.places[name]["cloud_areas_percent"] = mean_areas(cloud.positions, frames, atlas)
    return located


def follow(located: Located, heads: Heads, space: WhitenedForward, average: Average, window: Window) -> None:
    within, frames = samples_in(average.times, window), heads.anatomy(space.info).frames
    dipoles = GeneralFitter(space).fit(average.data[:, within], average.times[within], average.nave)
    located.path = [
        each.as_json() | place_of(np.array(each.position), frames, heads.atlas) for each in dipoles
    ]


def aim(located: Located, heads: Heads, found: Finding, name: str) -> None:
    if found.fit:
        anatomy, fiducials = heads.anatomy(found.info), fiducials_of(found.info["dig"])
        rows = target_rows(found.fit.sources[name].dipole, anatomy.scalp, fiducials, anatomy.frames)
        located.target = [dict(zip(HEADER, row, strict=True)) for row in rows]
