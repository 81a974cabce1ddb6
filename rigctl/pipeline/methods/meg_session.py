"""What an earlier analysis of the same person's MEG found."""

import json
from pathlib import Path
from typing import Any

import mne
import numpy as np

from rigctl.protocol.analysis.methods import FromMegSection
from rigctl.protocol.spelling import nearest
from rigctl_analysis.errors import AnalysisError
from rigctl_analysis.forward import Sphere
from rigctl_analysis.inverse import SourceGeometry


class MegSession:
    """A folder with a results.json: a session's, or one that `analyze` or `fit` wrote."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        try:
            stored = json.loads((folder / "results.json").read_text(encoding="utf-8"))
            self._conditions = {name: dict(found) for name, found in stored["conditions"].items()}
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            raise AnalysisError(
                f"{folder} has no results.json of rigctl's. Give the folder of an analysed MEG session."
            ) from None

    def seeds(self, table: FromMegSection, sphere: Sphere | None) -> dict[str, SourceGeometry]:
        """Given this head's `sphere`, each source keeps its place in the sphere; else in the head frame."""
        found = self._condition(table.condition)
        sources = {source["name"]: source for source in found["sources"]}
        seeds = {}
        for name in table.sources:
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
                evoked = mne.read_evokeds(self._folder / "average-ave.fif", condition, allow_maxshield="yes")
                return evoked, mne.read_cov(self._folder / "noise-cov.fif")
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
