"""Steps that rebuild channels from the others."""

import mne

from ..errors import AnalysisError
from ..forward.channels import KINDS, has_position
from ..forward.sphere import head_sphere


def sss(
    raw: mne.io.BaseRaw,
    *,
    temporal: float | None = None,
    calibration: str | None = None,
    cross_talk: str | None = None,
    find_bad: bool = True,
) -> tuple[mne.io.BaseRaw, list[str]]:
    """Signal-space separation: the new recording, and the bad MEG channels that it rebuilt."""
    if "meg" not in raw:
        raise AnalysisError("SSS needs MEG channels, and this recording has none. Remove the key.")
    if temporal and temporal > (length := raw.n_times / raw.info["sfreq"]):
        raise AnalysisError(f"The recording lasts {length:.3g} s, so temporal must be shorter than that.")
    placed = raw.info["dev_head_t"] is not None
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
    cleaned = mne.preprocessing.maxwell_filter(raw, st_duration=temporal, **shared)
    return cleaned, [name for name in raw.info["bads"] if name not in cleaned.info["bads"]]


def interpolate(raw: mne.io.BaseRaw) -> list[str]:
    """Rebuilds, in place, the bad MEG and EEG channels that have a position, and returns their names."""
    info, bads = raw.info, list(raw.info["bads"])
    sensors = [index for index, channel in enumerate(info["chs"]) if channel["kind"] in KINDS.values()]
    unplaced = [raw.ch_names[index] for index in sensors if not has_position(info, index)]
    rebuilt = [name for name in bads if raw.ch_names.index(name) in sensors and name not in unplaced]
    if rebuilt:
        kept = [name for name in bads if name not in rebuilt]
        raw.interpolate_bads(origin=head_sphere(info).origin, exclude=[*{*kept, *unplaced}], verbose="error")
        raw.info["bads"] = kept
    return rebuilt
