"""Reading, analysing and simulating, from a script or a notebook."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import mne

from rigctl.errors import Refusal
from rigctl.pipeline.inputs import AnalysisInputs, open_inputs
from rigctl.pipeline.offline import analyse_stored
from rigctl.protocol.reading.spelling import nearest
from rigctl.sim.faults import Fault
from rigctl.storage import names
from rigctl.storage.folder import SessionFolder, is_session

from .analysing import analyse_and_report, find_inputs
from .arguments import (
    PathLike,
    flag_of,
    in_python_words,
    optional_count,
    optional_file,
    optional_path,
    optional_seconds,
    optional_text,
    path_of,
    text_of,
)
from .launch import launch, make_request, raise_unless_completed, virtual_lab
from .session import Session, scratch_folder

__all__ = ["Session", "analyze", "read_session", "simulate"]


def read_session(folder: PathLike, *, stream: str | None = None) -> Session:
    """Open the folder of a session, or one that `analyze` wrote. Nothing in it is changed.

    Parameters
    ----------
    folder : path
    stream : str, optional
        For a rig with several signals, the key of a further one under its `[streams]`, such as "eeg".

    Returns
    -------
    Session
        With `raw()`, `epochs()` and `evokeds()` as MNE objects, `events` and `results`.
    """
    path, key = path_of("folder", folder).absolute(), optional_text("stream", stream)
    if not is_session(path):
        if not (path / names.RESULTS).exists():
            cause = "is no folder that rigctl wrote" if path.exists() else "does not exist"
            raise Refusal(f"{folder} {cause}. For a recording, use `rigctl.analyze`.")
        return Session(path / (key or ""), None, trials_in=path)
    with in_python_words():
        SessionFolder.open(path)
        if key is None:
            return Session(path, lambda: open_inputs(path, None))
        stored = open_inputs(path, None)
    if key not in stored.others:
        others = nearest(key, stored.others) if stored.others else "It has only one, so leave `stream` out."
        raise Refusal(f'{folder} has no further signal "{key}". {others}')
    return Session(path / key, lambda: replace(stored, job=stored.others[key]), trials_in=path)


def analyze(
    source: PathLike | mne.io.BaseRaw,
    protocol: PathLike | None = None,
    *,
    out: PathLike | None = None,
    recordings: Sequence[PathLike] = (),
    stream: str | None = None,
    markers: str | None = None,
    trigger_channel: str | None = None,
    trigger_mask: int | None = None,
    delay: float | None = None,
    sensors: PathLike | None = None,
    unit: str | None = None,
) -> Session:
    """Average a recording and fit its sources, as `rigctl analyze` does.

    Parameters
    ----------
    source : path or mne.io.Raw
        A session's folder, one BIDS recording, an XDF file, or any recording that MNE reads. A Raw is
        copied to a temporary file, and is not changed.
    protocol : path, optional
        The protocol file, or the name of a bundled one. By default a session's own.
    out : path, optional
        A folder for the results and the report. Without it they are temporary, and no report is drawn.
    recordings : list of paths
        Further recordings to pool with `source`, or the vendor's files of a session that only stimulated.
    stream, markers : str, optional
        The names of the signal and of the marker stream, where an XDF file has several.
    trigger_channel : str, optional
        The channel that carries the codes.
    trigger_mask : int, optional
        The bits of it that carry codes, such as 255.
    delay : float, optional
        Seconds from each event to its stimulus at the skin.
    sensors : path, optional
        Sensor positions: a FIF file, an electrode file, or the name of a montage such as "biosemi64".
    unit : str, optional
        The signal's unit, such as "uV", where the file gives none.

    Returns
    -------
    Session
    """
    if isinstance(recordings, str | Path):
        raise TypeError(f"recordings must be a list of paths, as in [{str(recordings)!r}]")
    seconds = optional_seconds("delay", delay)
    if abs(seconds or 0.0) > 1:
        raise ValueError(f"delay is in seconds, and {delay} is longer than any tube. For ms, divide by 1000")
    more, folder = [path_of("recordings", each).absolute() for each in recordings], optional_path("out", out)
    reading = {
        "stream": optional_text("stream", stream),
        "markers": optional_text("markers", markers),
        "trigger_channel": optional_text("trigger_channel", trigger_channel),
        "trigger_mask": optional_count("trigger_mask", trigger_mask, 1),
        "delay": seconds,
        "sensors": optional_file("sensors", sensors),
        "unit": optional_text("unit", unit),
    }
    chosen = optional_file("protocol", protocol)
    with in_python_words():
        given = {key: value for key, value in reading.items() if value is not None}
        stored = _only(find_inputs(path := _as_file(source), chosen, more, **given))
        if folder:
            (folder, results), *_ = analyse_and_report(stored, folder.absolute(), path.name, lambda *_: None)
        else:
            (folder, results), *_ = analyse_stored(stored, scratch_folder(), lambda *_: None)
    return Session(folder, lambda: stored, outcomes=(results.outcomes, results.info["sfreq"]))


def _as_file(source: object) -> Path:
    if isinstance(source, mne.BaseEpochs | mne.Evoked):
        raise TypeError(
            f"source must be a path or a continuous mne.io.Raw, not {type(source).__name__}. "
            "For an average, see rigctl_analysis.fit_sources"
        )
    if not isinstance(source, mne.io.BaseRaw):
        return path_of("source", source).absolute()
    source.save(path := scratch_folder() / "raw.fif", fmt="double", verbose="error")
    return path


def _only(found: dict[str, AnalysisInputs]) -> AnalysisInputs:
    if len(found) > 1:
        raise Refusal(
            f"This holds {len(found)} recordings, such as {next(iter(found))}. Give the path of one."
        )
    return next(iter(found.values()))


def simulate(
    protocol: PathLike,
    *,
    subject: str,
    out: PathLike | None = None,
    rig: PathLike | None = None,
    seed: int | None = None,
    trials: int | None = None,
    thresholds: PathLike | None = None,
    sensors: PathLike | None = None,
    faults: Sequence[str] = (),
    ideal: bool = False,
) -> Session:
    """Make a whole session on simulated hardware without the waiting, as `rigctl simulate` does.

    Parameters
    ----------
    protocol : path
        The protocol file, or the name of a bundled one, such as "oddball-spatial".
    subject : str
        The ID. Each ID is another virtual participant, whose true sources are in the folder's truth.json.
    out : path, optional
        A new folder for the session. Without it the session is temporary.
    rig : path, optional
        The rig file, or the name of an example. By default one is made to fit the protocol.
    seed : int, optional
        For the order of the trials and the noise. By default one is drawn.
    trials : int, optional
        At most this many trials in each block.
    thresholds : path, optional
        By default the virtual participant's own.
    sensors : path, optional
        "neuromag306", "ctf151", "ctf275", an EEG montage such as "biosemi64", or a FIF file.
    faults : list of str
        What is to go wrong, such as ["slipped-clip"].
    ideal : bool
        A spherical head with point sources in a quiet lab, in place of a realistic one.

    Returns
    -------
    Session
    """
    known = {str(fault): fault for fault in Fault}
    if isinstance(faults, str):
        raise TypeError(f"faults must be a list, as in [{faults!r}]")
    for name in faults:
        if text_of("a fault", name) not in known:
            raise ValueError(f'There is no fault "{name}". {nearest(name, known)}')
    with in_python_words():
        request = make_request(
            str(path_of("protocol", protocol)),
            text_of("subject", subject),
            sim=True,
            out=optional_path("out", out) or scratch_folder(),
            rig=optional_file("rig", rig),
            seed=optional_count("seed", seed, 0),
            trials=optional_count("trials", trials, 1),
            thresholds=optional_path("thresholds", thresholds),
            sensors=optional_file("sensors", sensors),
            ideal=flag_of("ideal", ideal),
        )
        lab = virtual_lab(request, [known[name] for name in faults])
        finished = launch(request, lab, sim=True, yes=True, window=False, listens=False)
    raise_unless_completed(finished.ending, finished.folder.path)
    return read_session(finished.folder.path)
