"""Keeps a participant's averages from one run to the next, while nothing that decides them changes."""

import contextlib
import hashlib
import shutil
from importlib import metadata
from pathlib import Path

from rigctl.pipeline.inputs import AnalysisInputs
from rigctl.pipeline.offline import analyse_stored
from rigctl.pipeline.request import AnalysisRequest
from rigctl.system import draft_folder

DRAFT = ".draft-"
_STAMP = "inputs.sha256"


def renew_averages(stored: AnalysisInputs, folder: Path) -> bool:
    """Returns whether there was anything to do."""
    stamp = _fingerprint(stored.job)
    with contextlib.suppress(OSError):
        if (folder / _STAMP).read_text() == stamp and (folder / "average-ave.fif").exists():
            return False
    with draft_folder(folder.parent, DRAFT) as work:
        draft = work / "results"
        for _ in analyse_stored(stored, draft, lambda *_: None):
            (draft / _STAMP).write_text(stamp)
        shutil.rmtree(folder, ignore_errors=True)
        draft.rename(folder)
    return True


def _fingerprint(job: AnalysisRequest) -> str:
    """Of all that decides the averages. Files count by size and date, as reading them is the slow part."""
    beside = {file for path in job.recordings for file in _companions(path)}
    if job.reading.sensors and Path(job.reading.sensors).is_file():
        beside.add(Path(job.reading.sensors))
    files = [(str(file), file.stat().st_size, file.stat().st_mtime_ns) for file in sorted(beside)]
    # How participants are combined does not change their averages.
    analysis = job.protocol.analysis and [item for item in job.protocol.analysis if item[0] != "group"]
    protocol = (job.protocol.stimuli, job.protocol.blocks, analysis, job.protocol.attachments)
    rest = {key: value for key, value in vars(job).items() if key != "protocol"}
    return hashlib.sha256(repr((metadata.version("rigctl"), protocol, rest, files)).encode()).hexdigest()


def _companions(recording: Path) -> list[Path]:
    """A CTF recording is a folder; BIDS and BrainVision spread one over files of like names."""
    if recording.suffix == ".xdf":
        return [recording]
    start = recording.stem.partition("_")[0]
    return [
        file
        for path in recording.parent.iterdir()
        if path.name.startswith(start)
        for file in (path.rglob("*") if path.suffix == ".ds" else [path])
        if file.is_file()
    ]
