"""Blinks and heartbeat, taken out by independent component analysis (Infomax, as in Papadelis et al.)."""

import mne
import numpy as np
from scipy.stats import kurtosis

from ..errors import AnalysisError
from ..forward.channels import KINDS, good_channels, has_position

SLOWEST = 1.0  # Hz; drifts would take up the components
MOST_SAMPLES = 30_000
LEAST_CORRELATION = 0.5
LEAST_KURTOSIS = 3.0  # blinks and beats are rare and large; brain rhythms are not
MOST_REMOVED = 3  # of each kind


def remove_components(
    raw: mne.io.BaseRaw,
    *,
    blinks: bool,
    heartbeat: bool,
    components: int,
    eye_channel: str | None = None,
    heart_channel: str | None = None,
) -> dict[str, dict[str, int]]:
    """In place, MEG and EEG apart. Returns how many components went, by modality and artefact."""
    for name in (eye_channel, heart_channel):
        if name and name not in raw.ch_names:
            raise AnalysisError(f"The recording has no channel {name}. Name one that it has.")
    if heartbeat and not (heart_channel or "ecg" in raw or "meg" in raw):
        raise AnalysisError("Only an ECG or MEG channel shows the heartbeat. Give heart_channel.")
    removed = {}
    with mne.use_log_level("error"):
        eyes = (eye_channel or _eye_channels(raw)) if blinks else None
        steady = raw.copy().filter(
            SLOWEST, None, ["data", *{"eog", "ecg"} & {*raw.get_channel_types()}], method="iir"
        )
        for modality in KINDS:
            if len(picks := good_channels(raw.info, modality)) < 3:
                continue
            count = min(components, len(picks) - 1 - len(raw.info["projs"]))
            ica = mne.preprocessing.ICA(count, method="infomax", random_state=0)
            ica.fit(steady, picks, decim=-(-raw.n_times // MOST_SAMPLES))
            found = {}
            if blinks:
                found["blinks"] = ica.find_bads_eog(steady, eyes, LEAST_CORRELATION, measure="correlation")[0]
            if heartbeat:
                found["heartbeat"] = ica.find_bads_ecg(steady, heart_channel)[0]
            spiky = kurtosis(ica.get_sources(steady).get_data(), axis=1) > LEAST_KURTOSIS
            found = {kind: [i for i in indices if spiky[i]][:MOST_REMOVED] for kind, indices in found.items()}
            if exclude := sorted({index for indices in found.values() for index in indices}):
                ica.apply(raw, exclude=exclude)
            removed[modality] = {kind: len(indices) for kind, indices in found.items()}
    return removed


def _eye_channels(raw: mne.io.BaseRaw) -> list[str]:
    """The EOG, or else the sensors of the plainest kind that lie nearest to each eye."""
    types = raw.get_channel_types()
    good = [index for index, name in enumerate(raw.ch_names) if name not in raw.info["bads"]]
    if eog := [raw.ch_names[index] for index in good if types[index] == "eog"]:
        return eog
    for kind in ("eeg", "mag", "grad"):
        if picks := [index for index in good if types[index] == kind and has_position(raw.info, index)]:
            positions = np.array([raw.info["chs"][index]["loc"][:3] for index in picks])
            eyes = [(side, positions[:, 1].max(), -0.03) for side in (-0.035, 0.035)]
            return sorted({raw.ch_names[picks[np.linalg.norm(positions - e, axis=1).argmin()]] for e in eyes})
    raise AnalysisError(
        "There is no EOG, and no sensor position shows which is near the eyes. Give eye_channel."
    )
