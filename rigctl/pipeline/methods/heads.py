"""The participant's head: as the protocol and the command line describe it, and as earlier analyses found it.

The modules for anatomy are imported where they are first needed, since a live session needs none of them.
"""

import json
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_args

import mne
import numpy as np

from rigctl.protocol.analysis.methods import AnatomySection, FromMegSection, Methods, SubjectAnatomy
from rigctl.protocol.analysis.sections import HeadKind
from rigctl.protocol.reading.document import FORMAT
from rigctl.protocol.reading.spelling import nearest
from rigctl.storage import names
from rigctl.storage.writing import require_known_format, write_json
from rigctl_analysis.arrays import Array
from rigctl_analysis.errors import AnalysisError
from rigctl_analysis.forward import (
    SPHERE_SKULL_CONDUCTIVITY,
    BemHead,
    LeadFields,
    LocalSpheres,
    Sphere,
    SphereForward,
    has_head_shape,
    head_sphere,
)
from rigctl_analysis.inverse import MneScans, SourceGeometry, WhitenedForward, modalities

if TYPE_CHECKING:
    from rigctl_analysis.anatomy import Anatomy, Atlas, Frames

_PATHS = ("bem", "trans", "freesurfer")


class MegSession:
    """What an analysis of the same person's MEG found.

    It is a folder with a results.json: a session's, or one that `analyze` or `fit` wrote.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        try:
            stored = json.loads((folder / names.RESULTS).read_text(encoding="utf-8"))
            self._conditions = {name: dict(found) for name, found in stored["conditions"].items()}
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            raise AnalysisError(
                f"{folder} has no {names.RESULTS} of rigctl's. Give the folder of an analysed MEG session."
            ) from None

    def seeds(self, table: FromMegSection, sphere: Sphere | None) -> dict[str, SourceGeometry]:
        """Given this head's `sphere`, each source keeps its place in the sphere; else in the head frame.

        A source whose name the MEG's analysis withheld is left out.
        """
        found = self._condition(table.condition)
        sources = {source["name"]: source for source in found["sources"]}
        seeds = {}
        withheld = found.get("source_model", {}).get("withheld", {})
        if not (wanted := [name for name in table.sources if name not in withheld]):
            raise AnalysisError(f"The MEG of {self._folder} does not place {' or '.join(table.sources)}.")
        for name in wanted:
            if name not in sources:
                raise AnalysisError(f"{self._folder} has no source {name}. {nearest(name, sources)}")
            position = np.array(sources[name]["position_mm"]) / 1e3
            if sphere and (theirs := found.get("source_model", {}).get("sphere")):
                place = (position * 1e3 - theirs["origin_mm"]) / theirs["radius_mm"]
                position = sphere.origin + sphere.radius * place
            seeds[name] = SourceGeometry(position, np.array([sources[name]["orientation"]]))
        return seeds

    def skull(self, head: str) -> float | None:
        """The conductivity that was calibrated there, if for this kind of head: it holds for no other."""
        found = [each["skull"] for each in self._conditions.values() if "skull" in each]
        values = [each["conductivity_mS_per_m"] for each in found if each["head"] == head]
        return float(np.median(values)) / 1e3 if values else None

    def average(self, condition: str) -> tuple[mne.Evoked, mne.Covariance]:
        try:
            with mne.use_log_level("error"):
                evoked = mne.read_evokeds(self._folder / names.AVERAGES, condition, allow_maxshield="yes")
                return evoked, mne.read_cov(self._folder / names.NOISE_COVARIANCE)
        except (OSError, ValueError):
            raise AnalysisError(
                f'{self._folder} has no average "{condition}" with its noise. '
                "Give the MEG that was recorded together with this EEG."
            ) from None

    def _condition(self, name: str | None) -> dict[str, Any]:
        fitted = {key: found for key, found in self._conditions.items() if found.get("sources")}
        if not fitted:
            raise AnalysisError(f"{self._folder} has no sources. Analyse it with [analysis.sources] first.")
        if name is None and len(fitted) == 1:
            return next(iter(fitted.values()))
        if name not in fitted:
            raise AnalysisError(f"Set from_meg.condition to one of {', '.join(fitted)}.")
        return fitted[name]


class Heads:
    """Keeps the head model from one condition to the next while their sensors are the same."""

    def __init__(
        self,
        methods: Methods,
        noise: mne.Covariance | None,
        origin: Sequence[float] | None,
        info: mne.Info | None = None,
    ) -> None:
        """`info` shows whether there is a head shape."""
        self.noise, self._shape = noise, info
        self.methods, self._files, self._origin = methods, methods.participant, origin
        self._anatomy: Anatomy | None = None
        self._space: WhitenedForward | None = None
        self._scans: MneScans | None = None
        self._calibrated: list[float] = []  # each condition's skull

    @cached_property
    def kind(self) -> HeadKind:
        if chosen := self.methods.chosen_head:
            return chosen
        if self._origin or self._shape is None:
            return "sphere"
        preferred = self.methods.head_for_a_shape if has_head_shape(self._shape) else None
        return self.calibrated_kind or preferred or "sphere"

    @property
    def calibrated_kind(self) -> HeadKind | None:
        """The skull that the MEG session calibrated holds only in this kind of head."""
        kinds: tuple[HeadKind, ...] = ("sphere", "bem")
        return next((kind for kind in kinds if self.meg_session and self.meg_session.skull(kind)), None)

    def space(self, info: mne.Info) -> WhitenedForward:
        keys = ("ch_names", "bads", "dev_head_t")
        if self._space is None or any(info[key] != self._space.info[key] for key in keys):
            kinds = modalities(self.methods.chosen_modality)
            self._space = WhitenedForward([self.head(info, kind, self.skull) for kind in kinds], self.noise)
            self._scans = None
        return self._space

    def scans(self, info: mne.Info, spacing: float) -> MneScans:
        space = self.space(info)
        self._scans = self._scans or MneScans(space, spacing)
        return self._scans

    def head(self, info: mne.Info, modality: str | None, skull: float | None = None) -> LeadFields:
        """`skull` is its conductivity, or None for the model's own."""
        spherical = SphereForward(
            info, head_sphere(info, self._origin), modality, skull or SPHERE_SKULL_CONDUCTIVITY
        )
        if self.kind_for(spherical.modality) == "sphere":
            return spherical
        layers = self.anatomy(info).layers
        if spherical.modality == "meg":
            return (BemHead if self.kind == "bem" else LocalSpheres)(spherical, layers.for_meg)
        return BemHead(spherical, layers.with_skull(skull) if skull else layers)

    def kind_for(self, modality: str) -> str:
        """Local spheres are a model for MEG alone."""
        return "sphere" if (self.kind, modality) == ("local-spheres", "eeg") else self.kind

    def describe(self, *heads: LeadFields) -> str:
        return "; ".join(map(self._words, heads))

    def own_head(self) -> SubjectAnatomy | None:
        """For all conditions together, with the median of their skulls. None if the protocol says it all."""
        files, calibrated = self._files, self._calibrated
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
        self._calibrated.append(conductivity)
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
            return Atlas(path, self._files.atlas_labels, (self.methods.anatomy or AnatomySection()).areas)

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


def place_of(position: Array | tuple[float, ...], frames: "Frames", atlas: "Atlas | None") -> dict[str, Any]:
    areas = {"areas_percent": mean_areas(np.array([position]), frames, atlas)} if atlas else {}
    return {**frames.describe(position), **areas}


def mean_areas(positions: Array, frames: "Frames", atlas: "Atlas") -> dict[str, float]:
    return {
        area: 100 * float(each.mean())
        for area, each in atlas.probabilities(frames.to("mni", positions)).items()
    }


def write_head(folder: Path, own: SubjectAnatomy) -> None:
    """Notes a person's own head beside their averages, so that a group fits them in it too."""
    paths = {key: str(path.resolve()) for key in _PATHS if (path := getattr(own, key))}
    skull = {"skull_mS_per_m": own.skull * 1e3} if own.skull else {}
    (folder / names.HEAD).parent.mkdir(exist_ok=True)
    write_json(folder / names.HEAD, {"format": FORMAT, "head": own.head, **paths, **skull})


def read_head(folder: Path) -> SubjectAnatomy:
    if not (file := folder / names.HEAD).exists():
        return SubjectAnatomy()
    try:
        stored = json.loads(file.read_text(encoding="utf-8"))
        require_known_format(stored["format"], file)
        if stored["head"] not in get_args(HeadKind):
            raise ValueError(f"there is no head {stored['head']!r}")
        paths: dict[str, Any] = {key: Path(stored[key]) for key in _PATHS if key in stored}
        return SubjectAnatomy(
            head=stored["head"], skull=stored.get("skull_mS_per_m", 0) / 1e3 or None, **paths
        )
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise AnalysisError(f"{file} cannot be read: {error}. Analyse the recording again.") from None
