"""The participant's head, as the protocol and the command line describe it.

The modules for anatomy are imported where they are first needed, since a live session needs none of them.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import mne
import numpy as np

from rigctl.protocol.analysis.methods import AnatomySection as AnatomyTable
from rigctl.protocol.analysis.methods import Methods, SubjectAnatomy
from rigctl_analysis import inverse
from rigctl_analysis.errors import AnalysisError
from rigctl_analysis.forward import SPHERE_SKULL_CONDUCTIVITY, LeadFields, SphereForward, head_sphere
from rigctl_analysis.inverse import WhitenedForward, modalities

from .meg_session import MegSession

if TYPE_CHECKING:
    from rigctl_analysis.anatomy import Anatomy, Atlas


class Heads:
    """Keeps the head model from one condition to the next while their sensors are the same."""

    def __init__(
        self, methods: Methods, noise: mne.Covariance | None, origin: Sequence[float] | None
    ) -> None:
        self.noise, self.kind = noise, methods.chosen_head
        self._methods, self._files, self._origin = methods, methods.participant, origin
        self._anatomy: Anatomy | None = None
        self._space: WhitenedForward | None = None
        self._scans: inverse.MneScans | None = None

    def space(self, info: mne.Info) -> WhitenedForward:
        keys = ("ch_names", "bads", "dev_head_t")
        if self._space is None or any(info[key] != self._space.info[key] for key in keys):
            kinds = modalities(self._methods.chosen_modality)
            self._space = WhitenedForward([self.head(info, kind, self.skull) for kind in kinds], self.noise)
            self._scans = None
        return self._space

    def scans(self, info: mne.Info, spacing: float) -> inverse.MneScans:
        space = self.space(info)
        self._scans = self._scans or inverse.MneScans(space, spacing)
        return self._scans

    def head(self, info: mne.Info, modality: str | None, skull: float | None = None) -> LeadFields:
        """`skull` is its conductivity, or None for the model's own."""
        spherical = SphereForward(
            info, head_sphere(info, self._origin), modality, skull or SPHERE_SKULL_CONDUCTIVITY
        )
        if self.kind_for(spherical.modality) == "sphere":
            return spherical
        from rigctl_analysis.forward import BemHead, LocalSpheres

        layers = self.anatomy(info).layers
        if spherical.modality == "meg":
            return (BemHead if self.kind == "bem" else LocalSpheres)(spherical, layers.for_meg)
        return BemHead(spherical, layers.with_skull(skull) if skull else layers)

    def kind_for(self, modality: str) -> str:
        """Local spheres are a model for MEG alone."""
        return "sphere" if (self.kind, modality) == ("local-spheres", "eeg") else self.kind

    def describe(self, *heads: LeadFields) -> str:
        return "; ".join(map(self._words, heads))

    def own_head(self, calibrated: Sequence[float]) -> SubjectAnatomy | None:
        """For all conditions together, given each one's skull. None if the protocol says it all."""
        files = self._files
        skull = files.skull or (float(np.median(calibrated)) if calibrated else self.skull)
        if not (files.head or files.trans or skull):
            return None
        return SubjectAnatomy(
            head=self.kind, bem=files.bem, trans=files.trans, freesurfer=files.freesurfer, skull=skull
        )

    def _words(self, head: LeadFields) -> str:
        kind, words = self.kind_for(head.modality), {"bem": "a BEM", "local-spheres": "local spheres"}
        shape = f"{words[kind]} of {self.anatomy(head.info).layers.basis}" if kind in words else "a sphere"
        skull = (
            f", with a skull of {self.skull * 1e3:.1f} mS/m" if self.skull and head.modality == "eeg" else ""
        )
        return f"{head.modality.upper()} in {shape}{skull}"

    @cached_property
    def skull(self) -> float | None:
        return self._files.skull or (
            self.meg_session.skull(self.kind_for("eeg")) if self.meg_session else None
        )

    def adopt_skull(self, conductivity: float) -> None:
        if not self._files.skull:
            self.skull = conductivity
            if self._space and any(head.modality == "eeg" for head in self._space.heads):
                self._space = None

    def anatomy(self, info: mne.Info) -> "Anatomy":
        from rigctl_analysis.anatomy import Anatomy

        self._anatomy = self._anatomy or Anatomy(
            info, self._files.bem, self._files.trans, self._files.freesurfer
        )
        return self._anatomy

    @cached_property
    def atlas(self) -> "Atlas | None":
        if not (path := self._files.atlas):
            return None
        from rigctl_analysis.anatomy import Atlas, reading

        with reading(path, "an atlas"):
            return Atlas(path, self._files.atlas_labels, (self._methods.anatomy or AnatomyTable()).areas)

    @cached_property
    def meg_session(self) -> MegSession | None:
        return MegSession(folder) if (folder := self._files.meg_session) else None

    def open_files(self) -> None:
        """Raises if one of the participant's files cannot be used."""
        _ = self.meg_session, self.atlas
        if self._files.trans:
            anatomy = self.anatomy(mne.create_info(1, 1.0))  # a person's own files need no recording
            _ = anatomy.mri and anatomy.frames, self.kind != "sphere" and anatomy.layers

    def require_meg_session(self, why: str) -> MegSession:
        if not self.meg_session:
            raise AnalysisError(f"{why} Run rigctl analyze on this session with --meg-session DIR.")
        return self.meg_session
