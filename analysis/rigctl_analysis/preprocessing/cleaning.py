"""Cleans a recording: Butterworth filters, SSS, interpolation of bad channels, and ICA."""

import mne
import numpy as np
from scipy.stats import kurtosis

from ..arrays import Array
from ..averaging.settings import VOLTAGE_TYPES
from ..errors import AnalysisError
from ..forward.channels import FIFF_KINDS, has_position, modality_channels, removed_patterns
from ..forward.sphere import head_sphere

NOTCH_WIDTH = 2.0  # Hz
_SIGNALS = ("mag", "grad", "ref_meg", *VOLTAGE_TYPES)


def butterworth(
    signals: mne.io.BaseRaw | mne.BaseEpochs | mne.Evoked,
    above: float | None,
    below: float | None,
    order: int,
    *,
    forward: bool = False,
) -> None:
    """Passes, in place, what lies `above` and `below` these frequencies.

    `order` is that of one pass. Run only forward, the filter moves nothing earlier.
    """
    nyquist = signals.info["sfreq"] / 2
    if (highest := max(above or 0, below or 0)) >= nyquist:
        raise AnalysisError(f"{highest:g} Hz is not below half the sampling rate, {nyquist:g} Hz. Lower it.")
    picks = [index for index, kind in enumerate(signals.get_channel_types()) if kind in _SIGNALS]
    if forward and above:
        # MNE starts the filter at rest, so an amplifier's offset would enter as a step.
        signals.apply_function(lambda values: values - values[0], picks, verbose="error")
    signals.filter(
        above,
        below,
        picks,
        method="iir",
        iir_params={"order": order, "ftype": "butter", "output": "sos"},
        phase="forward" if forward else "zero",
        verbose="error",
    )


def notch(raw: mne.io.BaseRaw, frequency: float) -> None:
    if frequency <= NOTCH_WIDTH:
        raise AnalysisError(f"A notch at {frequency:g} Hz is too low for its width. Use a high-pass.")
    butterworth(raw, frequency + NOTCH_WIDTH / 2, frequency - NOTCH_WIDTH / 2, 2)


def sss(
    raw: mne.io.BaseRaw,
    *,
    temporal: float | None = None,
    calibration: str | None = None,
    cross_talk: str | None = None,
    find_bad: bool = True,
    head_pos: Array | None = None,
    destination: Array | None = None,
) -> tuple[mne.io.BaseRaw, list[str]]:
    """Signal-space separation: the new recording, and the bad MEG channels that it rebuilt.

    The head is brought from `head_pos`, a table as in MaxFilter's files, to `destination` or the header's.
    """
    if "meg" not in raw:
        raise AnalysisError("SSS needs MEG channels, and this recording has none. Remove the key.")
    if temporal and temporal > (length := raw.n_times / raw.info["sfreq"]):
        raise AnalysisError(f"The recording lasts {length:.3g} s, so temporal must be shorter than that.")
    placed = raw.info["dev_head_t"] is not None
    if destination is not None and not placed:
        raise AnalysisError("The recording has no head position, so it cannot be brought to another.")
    shared = {
        "origin": head_sphere(raw.info).origin if placed else (0.0, 0.0, 0.0),
        "coord_frame": "head" if placed else "meg",
        "calibration": calibration,
        "cross_talk": cross_talk,
        "verbose": "error",
    }
    if find_bad:  # SSS would spread one bad channel over all
        noisy, flat = mne.preprocessing.find_bad_channels_maxwell(raw, **shared)
        raw.info["bads"] = sorted({*raw.info["bads"], *noisy, *flat})
    target = None if destination is None else mne.Transform("meg", "head", destination)
    # Each position holds until the next. By default MNE would glide between rows, however far apart.
    cleaned = mne.preprocessing.maxwell_filter(
        raw, st_duration=temporal, head_pos=head_pos, destination=target, mc_interp="zero", **shared
    )
    cleaned.drop_channels(
        [name for name in cleaned.ch_names if name not in raw.ch_names]
    )  # MNE adds the path
    return cleaned, [name for name in raw.info["bads"] if name not in cleaned.info["bads"]]


def interpolate(raw: mne.io.BaseRaw) -> list[str]:
    """Rebuilds, in place, the bad MEG and EEG channels that have a position, and returns their names."""
    info, bads = raw.info, list(raw.info["bads"])
    sensors = [index for index, channel in enumerate(info["chs"]) if channel["kind"] in FIFF_KINDS.values()]
    unplaced = [raw.ch_names[index] for index in sensors if not has_position(info, index)]
    rebuilt = [name for name in bads if raw.ch_names.index(name) in sensors and name not in unplaced]
    if rebuilt:
        kept = [name for name in bads if name not in rebuilt]
        raw.interpolate_bads(origin=head_sphere(info).origin, exclude=[*{*kept, *unplaced}], verbose="error")
        raw.info["bads"] = kept
    return rebuilt


SLOWEST = 1.0  # Hz; drifts would take up the components
ENOUGH_RATE = 250.0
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
) -> tuple[dict[str, dict[str, int]], list[str]]:
    """Takes out blinks and heartbeat by ICA (Infomax, as in Papadelis et al.), in place, MEG and EEG apart.

    Returns how many components went, by modality and artefact, and the artefacts that no channel shows.
    """
    for name in (eye_channel, heart_channel):
        if name and name not in raw.ch_names:
            raise AnalysisError(f"The recording has no channel {name}. Name one that it has.")
    eyes = eye_channel or _eye_channels(raw)
    shown = {"blinks": bool(eyes), "heartbeat": bool(heart_channel or "ecg" in raw or "meg" in raw)}
    wanted = [kind for kind, is_wanted in (("blinks", blinks), ("heartbeat", heartbeat)) if is_wanted]
    removed, sought = {}, [kind for kind in wanted if shown[kind]]
    with mne.use_log_level("error"):
        steady = _thinned(raw).filter(
            SLOWEST, None, ["data", *{"eog", "ecg"} & {*raw.get_channel_types()}], method="iir"
        )
        for modality in FIFF_KINDS if sought else ():
            picks = modality_channels(raw.info, modality)
            projected = removed_patterns(raw.info, picks, reference=False).shape[1] if picks else 0
            if (count := min(components, len(picks) - 1 - projected)) < 2:
                continue
            ica = mne.preprocessing.ICA(count, method="infomax", random_state=0)
            ica.fit(steady, picks, decim=-(-steady.n_times // MOST_SAMPLES))
            found = {}
            if "blinks" in sought:
                found["blinks"] = ica.find_bads_eog(steady, eyes, LEAST_CORRELATION, measure="correlation")[0]
            if "heartbeat" in sought:
                found["heartbeat"] = ica.find_bads_ecg(steady, heart_channel)[0]
            spiky = kurtosis(ica.get_sources(steady).get_data(), axis=1) > LEAST_KURTOSIS
            found = {kind: [i for i in indices if spiky[i]][:MOST_REMOVED] for kind, indices in found.items()}
            exclude = sorted({index for indices in found.values() for index in indices})
            for start in range(0, raw.n_times if exclude else 0, MOST_SAMPLES):  # in parts, to spare memory
                ica.apply(raw, exclude=exclude, start=start, stop=min(start + MOST_SAMPLES, int(raw.n_times)))
            removed[modality] = {kind: len(indices) for kind, indices in found.items()}
    return removed, [kind for kind in wanted if not shown[kind]]


def _thinned(raw: mne.io.BaseRaw) -> mne.io.BaseRaw:
    """A copy. A long one has the means of a few samples each, which show blinks and beats as well."""
    step = max(int(min(raw.info["sfreq"] // ENOUGH_RATE, raw.n_times // MOST_SAMPLES)), 1)
    count, rate = raw.n_times // step, raw.info["sfreq"] / step
    rows = [
        raw.get_data([i])[0, : count * step].reshape(count, step).mean(axis=1)
        for i in range(raw.info["nchan"])
    ]
    info = mne.Info({**raw.info.copy(), "sfreq": rate, "lowpass": min(raw.info["lowpass"], rate / 2)})
    spans = raw.annotations
    return mne.io.RawArray(np.array(rows), info).set_annotations(
        mne.Annotations(spans.onset - raw.first_time, spans.duration, spans.description)
    )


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
    return []
