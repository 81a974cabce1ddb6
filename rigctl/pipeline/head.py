"""How the head has moved in the helmet, so far or in the end, and the file that holds its path."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mne
import numpy as np

from rigctl.errors import Refusal
from rigctl.storage import names
from rigctl_analysis.arrays import Array
from rigctl_analysis.movement import Origin, displacement, is_position, mean_position, shift_and_turn

from .averaging import AveragingRun

ORIGINS = {
    Origin.HEADER: "the headers of the runs",
    Origin.STREAM: "the stream of head positions",
    Origin.CHANNELS: "the HLC channels",
    Origin.COILS: "the coils' signals",
}
_MOST_POINTS = 600
_HELD = 1.0  # seconds over the limit, so that a cough is no alarm
_BACK = 0.8  # of the limit, under which the head is back
_UNSEEN = 5.0  # seconds without a position, from a source that gives one every second


@dataclass(frozen=True, kw_only=True, eq=False)
class HeadMovement:
    """Distances are in metres, from where the head was at the first trial. Before that, at the start."""

    origin: Origin
    limit: float
    start: Array
    now: Array
    times: Array
    distances: Array  # the largest since the time before
    is_away: bool = False
    is_unseen: bool = False
    loose: tuple[str, ...] = ()  # the coils that are left out now
    # Over the trials
    largest: float = 0.0
    share_away: float = 0.0
    share_unseen: float = 0.0
    from_header: float | None = None

    @property
    def distance(self) -> float:
        return float(displacement(self.now, self.start))

    def as_json(self) -> dict[str, Any]:
        return {
            "largest_mm": round(self.largest * 1e3, 2),
            "limit_mm": round(self.limit * 1e3, 2),
            "trials_over_limit_percent": round(self.share_away * 100, 1),
            "trials_untracked_percent": round(self.share_unseen * 100, 1),
            "start_from_header_mm": self.from_header and round(self.from_header * 1e3, 2),
            "origin": self.origin.name.lower(),
        }


def head_movement(current: AveragingRun) -> HeadMovement | None:
    """None where nothing but one header tells of the head."""
    tracker, info, analysis = current.head, current.recording.info, current.job.protocol.analysis
    if not (analysis and (path := tracker.path).is_informative):
        return None
    sfreq, limit, samples = info["sfreq"], analysis.head_limit, path.samples
    trials = np.array([outcome.event.sample for outcome in current.averager.outcomes], dtype=int)
    start = path.at(trials[0] if len(trials) else 0)
    distances, at_trials = displacement(path.positions, start), displacement(path.at(trials), start)
    is_steady = path.origin >= Origin.CHANNELS  # a stream may send only changes
    ages = (
        np.append(trials, tracker.samples)
        - samples[(np.searchsorted(samples, [*trials, tracker.samples]) - 1).clip(0)]
    )
    unseen = is_steady & (np.abs(ages) > _UNSEEN * sfreq)
    since_back = samples > samples[distances < _BACK * limit].max()
    over = samples[since_back & (distances > limit) & (samples >= (trials[0] if len(trials) else np.inf))]
    during = (samples >= trials.min()) & (samples <= trials.max()) if len(trials) else samples < 0
    parts = np.arange(0, len(samples), -(-len(samples) // _MOST_POINTS))
    header = info["dev_head_t"]
    return HeadMovement(
        origin=path.origin,
        limit=limit,
        start=start,
        now=path.positions[-1],
        times=samples[parts] / sfreq,
        distances=np.maximum.reduceat(distances, parts),
        is_away=bool(len(over) and tracker.samples - over[0] >= _HELD * sfreq),
        is_unseen=bool(unseen[-1]),
        loose=tuple(map(tracker.coil_name, tracker.loose)),
        largest=float(np.append(distances[during], at_trials).max(initial=0.0)),
        share_away=float((at_trials > limit).sum() / max(len(trials), 1)),
        share_unseen=float(unseen[:-1].sum() / max(len(trials), 1)),
        from_header=float(displacement(start, header["trans"])) if header else None,
    )


_WAYS = (("left", "right"), ("back", "forward"), ("down", "up"))
_TURNS = (("chin down", "chin up"), ("tilt left", "tilt right"), ("turn right", "turn left"))


def way_back(now: Array, goal: Array) -> str:
    """As the participant would be told, the largest part first. Left is their left."""
    shift, turn = shift_and_turn(goal, now)
    # One degree moves the cortex by about a millimetre.
    parts = [
        (size, f"{abs(size):.0f} mm {way[int(size > 0)]}")
        for size, way in zip(shift * 1e3, _WAYS, strict=True)
    ]
    parts += [
        (size, f"{way[int(size > 0)]} {abs(size):.0f}°") for size, way in zip(turn, _TURNS, strict=True)
    ]
    parts.sort(key=lambda part: -abs(part[0]))
    return ", ".join(words for size, words in parts[:3] if abs(size) >= 1) or "no further"


def earlier_position(source: Path) -> Array:
    """The mean position in a session's folder or a .pos file, or that in the header of a FIF file."""
    file = source / names.AVERAGES if source.is_dir() else source
    try:
        if file.suffix.casefold() == ".pos":
            shifts, turns, _ = mne.chpi.head_pos_to_trans_rot_t(mne.chpi.read_head_pos(file))
            positions = np.tile(np.eye(4), (len(shifts), 1, 1))
            positions[:, :3, :3], positions[:, :3, 3] = turns, shifts
            position = mean_position(positions) if len(positions) else None
        else:
            stored = mne.io.read_info(file, verbose="error")["dev_head_t"]
            position = stored["trans"] if stored and not np.allclose(stored["trans"], np.eye(4)) else None
    except Exception as error:  # MNE has no one error for a file that it cannot read
        raise Refusal(
            f"No head position can be read from {file} ({error}). "
            "Give an analysed MEG session's folder, a .pos file of MaxFilter's or a FIF file."
        ) from None
    if position is None or not is_position(position):
        raise Refusal(f"{file} holds no head position.")
    return position
