"""What mixes the channels: derivations, the EEG's reference, and the recording's projectors."""

import mne
import numpy as np
from mne.io.constants import FIFF
from numpy.typing import NDArray

from ..arrays import Array
from ..forward.channels import removed_patterns
from .settings import Settings

# Not "eeg", so that no fit, field power or average reference takes it in, here or in MNE.
DERIVATION_TYPE = "bio"


class Reference:
    """Works on epochs as (time, channel). `info` describes them afterwards, with the derivations last."""

    def __init__(self, info: mne.Info, settings: Settings) -> None:
        names, types = info["ch_names"], info.get_channel_types()
        self.derivations = settings.derivations_in(info)
        pairs = [[names.index(name) for name in pair] for pair in self.derivations.values()]
        self._plus, self._minus = np.array(pairs, dtype=np.intp).reshape(-1, 2).T
        self.limit_types = [*types, *(types[index] for index in self._plus)]
        self._eeg = np.flatnonzero(np.array(types) == "eeg")
        self.is_new = bool(settings.reference and len(self._eeg))
        chosen = settings.reference if self.is_new and isinstance(settings.reference, tuple) else ()
        self.named: list[int] = [names.index(name) for name in chosen]
        self.info = self._describe(info) if self.is_new or pairs else info

    def channels(self, bad: NDArray[np.bool_]) -> tuple[int, ...]:
        """Those whose mean is the reference."""
        return tuple(self.named or self._eeg[~bad[self._eeg]].tolist()) if self.is_new else ()

    def with_derivations(self, epoch: NDArray[np.float64]) -> NDArray[np.float64]:
        """From the recorded channels, since a new reference would not cancel between EEG and another type."""
        if not self.derivations:
            return epoch
        return np.ascontiguousarray(np.hstack([epoch, epoch[:, self._plus] - epoch[:, self._minus]]))

    def as_derivations_see(self, patterns: Array) -> Array:
        """Patterns over the channels, as columns, with the part of each that is in a derivation.

        One between two types of channel stays as recorded, as it does under a new reference.
        """
        types = np.array(self.limit_types)
        derived = patterns[self._plus] - patterns[self._minus]
        derived[types[self._plus] != types[self._minus]] = 0.0
        return np.vstack([patterns[: len(patterns) - len(derived)], derived])

    def with_spoilt_derivations(self, bad: NDArray[np.bool_]) -> NDArray[np.bool_]:
        bad = bad.copy()
        bad[len(bad) - len(self._plus) :] |= bad[self._plus] | bad[self._minus]
        return bad

    def apply(self, epoch: NDArray[np.float64], bad: NDArray[np.bool_]) -> None:
        """In place. Bad channels get the new reference too, so that they can be compared with the rest."""
        if channels := list(self.channels(bad)):
            epoch[:, self._eeg] -= epoch[:, channels].mean(axis=1, keepdims=True)

    def against_median(self, epoch: NDArray[np.float64]) -> NDArray[np.float64]:
        eeg, referenced = epoch[:, self._eeg], epoch.copy()
        referenced[:, self._eeg] -= np.median(eeg - eeg.mean(axis=0), axis=1, keepdims=True)
        return referenced

    def _describe(self, recorded: mne.Info) -> mne.Info:
        content = dict(recorded.copy())
        if self.derivations:
            added = mne.create_info(list(self.derivations), recorded["sfreq"], DERIVATION_TYPE)["chs"]
            for number, channel in enumerate(added, recorded["nchan"] + 1):
                content["chs"].append({**channel, "scanno": number, "logno": number})
            content["ch_names"] = [channel["ch_name"] for channel in content["chs"]]
            content["nchan"] = len(content["chs"])
        if self.is_new:
            content["custom_ref_applied"] = FIFF.FIFFV_MNE_CUSTOM_REF_ON
            # The file's own average reference would undo the new one.
            content["projs"] = [p for p in content["projs"] if not _is_average_reference(p)]
        return mne.Info(content)


def _is_average_reference(projector: mne.Projection) -> bool:
    return bool(
        projector["kind"] == FIFF.FIFFV_PROJ_ITEM_EEG_AVREF or projector["desc"] == "Average EEG reference"
    )


class Projectors:
    """The projectors that a recording holds and has not applied. `info` has them as applied."""

    def __init__(self, info: mne.Info) -> None:
        self._are_due = not all(projector["active"] for projector in info["projs"])
        self.info = info.copy() if self._are_due else info
        for projector in self.info["projs"]:
            projector["active"] = True
        self._patterns: Array = np.empty((info["nchan"], 0))
        self._bad: NDArray[np.bool_] | None = None

    def patterns(self, bad: NDArray[np.bool_]) -> Array:
        """Orthonormal columns to take out. As in MNE, bad channels neither give nor take."""
        if self._are_due and (self._bad is None or (bad != self._bad).any()) and not bad.all():
            among_good = removed_patterns(self.info, np.flatnonzero(~bad).tolist(), reference=False)
            self._bad, self._patterns = bad, np.zeros((len(bad), among_good.shape[1]))
            self._patterns[~bad] = among_good
        return self._patterns
