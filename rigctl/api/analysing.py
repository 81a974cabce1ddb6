"""From a recording or a folder to its results and its report."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from rigctl.pipeline.inputs import AnalysisInputs, open_inputs
from rigctl.pipeline.methods.interface import Progress
from rigctl.pipeline.offline import analyse_stored
from rigctl.pipeline.results import Results
from rigctl.protocol.bundled import find_protocol
from rigctl.study.bids import is_bids, open_bids


def find_inputs(
    source: Path, protocol: str | None, recordings: Sequence[Path], **reading: Any
) -> dict[str, AnalysisInputs]:
    """By a name that suits a sub-folder, or "" if there is just one."""
    loaded = find_protocol(protocol) if protocol else None
    if is_bids(source):
        return open_bids(source, loaded, **reading)
    return {"": open_inputs(source, loaded, recordings, **reading)}


def analyse_and_report(
    stored: AnalysisInputs, out: Path, name: str, progress: Progress
) -> Iterator[tuple[Path, Results]]:
    """`name` is the report's title if the protocol has none."""
    from rigctl.views.report.session import write_report

    for folder, results in analyse_stored(stored, out, progress):
        progress("Drawing the report", 0.0)
        title = stored.job.protocol.title or name
        write_report(folder, title, results, session=stored.folder, rows=stored.rows)
        progress("Drawing the report", 1.0)
        yield folder, results
