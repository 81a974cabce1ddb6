"""Commands that work on a whole study."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from rigctl.errors import Refusal
from rigctl.storage import names

from .options import Out, VendorFiles
from .output import complain, progress_bars, say

_MOST_WARNINGS = 5


def group(
    sources: Annotated[
        list[Path],
        Argument(
            metavar="SOURCE...", help="Sessions, a folder of them, BIDS folders, or results of analyze."
        ),
    ],
    out: Annotated[Path, Option(metavar="DIR", help="A new folder, or that of an earlier run to update.")],
    protocol: Annotated[
        str | None, Option("--protocol", metavar="PROTOCOL", help="By default, the sessions' own.")
    ] = None,
    jobs: Annotated[
        int | None, Option(metavar="N", min=1, help="Participants at a time. By default, one for each core.")
    ] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="A Dask scheduler whose workers see the same files.")
    ] = None,
) -> None:
    """Combine participants: grand averages, peak tables and tests."""
    if jobs and scheduler:
        raise Refusal("--jobs is for this machine, and --scheduler for a cluster. Give one of them.")
    from rigctl.protocol.bundled import find_protocol
    from rigctl.protocol.reading.units import show_count
    from rigctl.study.group.members import find_members
    from rigctl.study.group.run import run_group
    from rigctl.study.parallel import open_workers
    from rigctl.views.report.group import write_group_report

    members, left_out = find_members(sources, find_protocol(protocol) if protocol else None)
    with open_workers(jobs, scheduler) as workers:
        if members:
            say(f"Analysing {show_count(len(members), 'participant')}.")
        found = run_group(members, out, workers, left_out, say)
    write_group_report(out, found)
    for warning in found.warnings[:_MOST_WARNINGS]:
        say(f"Warning: {warning}")
    if len(found.warnings) > _MOST_WARNINGS:
        say(f"The report has all {len(found.warnings)} warnings.")
    for origin, why in found.left_out.items():
        complain(f"Left out: {origin}: {why}")
    simulated = f", {len(found.simulated)} of them simulated" if found.simulated else ""
    say(f"Participants in the group: {len(found.individual)}{simulated}. Open {out / names.REPORT}")


def export(
    session: Annotated[Path, Argument(metavar="SESSION", help="A session folder.")],
    out: Out,
    more: Annotated[list[Path] | None, Argument(metavar="[FILE]...", hidden=True)] = None,
    format: Annotated[
        Literal["bids", "fif", "brainvision"],
        Option(metavar="bids|fif|brainvision", help="By default bids, which adds to a dataset in DIR."),
    ] = "bids",
    anonymize: Annotated[
        bool, Option("--anonymize", help="Leave out the ID, dates, notes and hosts.")
    ] = False,
    subject: Annotated[
        str | None,
        Option(metavar="LABEL", help="By default the session's ID; with --anonymize, the next free number."),
    ] = None,
    label: Annotated[
        str | None, Option("--session", metavar="LABEL", help="For a participant who has several sessions.")
    ] = None,
    task: Annotated[
        str | None, Option("--task", metavar="LABEL", help="By default the name of the protocol's file.")
    ] = None,
    recording: VendorFiles = None,
) -> None:
    """Write a session as BIDS, FIF or BrainVision."""
    if not (session / names.MANIFEST).exists():
        raise Refusal(f"{session} is not a session folder: it has no {names.MANIFEST}.")
    if more and not recording:
        raise Refusal("export takes one session. Run it for each, with the same --out.")
    from rigctl.pipeline.inputs import open_inputs
    from rigctl.study.export.exporting import export_session

    stored = open_inputs(session, None, [*(recording or ()), *(more or ())])
    with progress_bars() as progress:
        name, notes = export_session(
            stored,
            out,
            format,
            anonymize=anonymize,
            subject=subject,
            session=label,
            task=task,
            progress=progress,
        )
    for note in notes:
        say(f"Warning: {note}")
    simulated = "simulated " if stored.folder and stored.folder.simulated else ""
    say(f"The {simulated}session is in {out}, as {name}.")
