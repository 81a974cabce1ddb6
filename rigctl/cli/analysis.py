"""Commands that work on stored data."""

import json
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from rigctl.errors import Refusal

from . import participant as own
from .options import (
    Delay,
    Out,
    Sensors,
    SourceId,
    StreamDelay,
    TriggerChannel,
    TriggerMask,
    Unit,
    mask_of,
    origin_of,
    time_of,
)
from .output import complain, progress_bars, say


class Modality(StrEnum):
    MEG = "meg"
    EEG = "eeg"


class Side(StrEnum):
    LEFT = "left"
    RIGHT = "right"


def analyze(
    source: Annotated[
        Path, Argument(help="A session or BIDS folder, an XDF file, or any recording that MNE reads.")
    ],
    out: Out,
    more: Annotated[
        list[Path] | None,
        Argument(metavar="FILE...", help="Further recordings, pooled in order."),
    ] = None,
    protocol: Annotated[
        str | None, Option("--protocol", metavar="PROTOCOL", help="By default, the session's own.")
    ] = None,
    recording: Annotated[
        list[Path] | None,
        Option(metavar="FILE...", help="The vendor's files of a session that only stimulated."),
    ] = None,
    trigger_channel: TriggerChannel = None,
    trigger_mask: TriggerMask = None,
    delay: Delay = None,
    sensors: Sensors = None,
    stream: Annotated[
        str | None, Option(metavar="NAME", help="Which signal of an XDF file to analyse.")
    ] = None,
    source_id: SourceId = None,
    stream_delay: StreamDelay = None,
    unit: Unit = None,
    head: own.Head = None,
    bem: own.Bem = None,
    trans: own.Trans = None,
    freesurfer: own.Freesurfer = None,
    skull: own.Skull = None,
    mni: own.Mni = False,
    atlas: own.Atlas = None,
    atlas_labels: own.AtlasLabels = None,
    meg_session: own.MegSession = None,
) -> None:
    """Average a recording, fit it, and write the report."""
    from rigctl.pipeline.fitting import for_participant
    from rigctl.pipeline.inputs import open_inputs
    from rigctl.pipeline.offline import analyse_stored
    from rigctl.protocol.bundled import find_protocol
    from rigctl.study.bids import is_bids, open_bids
    from rigctl.views.report import write_report

    from .results import print_results

    person = own.participant_of(head, bem, trans, freesurfer, skull, mni, atlas, atlas_labels, meg_session)
    loaded, files = find_protocol(protocol) if protocol else None, [*(recording or ()), *(more or ())]
    reading: dict[str, Any] = {
        "delay": time_of(delay, "--delay"),
        "trigger_channel": trigger_channel,
        "trigger_mask": mask_of(trigger_mask),
        "sensors": sensors,
        "stream": stream,
        "source_id": source_id,
        "stream_delay": time_of(stream_delay, "--stream-delay"),
        "unit": unit,
    }
    found = (
        open_bids(source, loaded, **reading)
        if is_bids(source)
        else {"": open_inputs(source, loaded, files, **reading)}
    )
    for name, plain in found.items():
        chosen = for_participant(plain.job.protocol, person)
        others = {key: replace(job, protocol=chosen) for key, job in plain.others.items()}
        stored = replace(plain, job=replace(plain.job, protocol=chosen), others=others)
        with progress_bars() as progress:
            analysed = list(analyse_stored(stored, out / name, progress))
        for folder, results in analysed:
            title = stored.job.protocol.title or source.name
            write_report(
                folder, title, results, session=stored.folder, rows=stored.rows, warnings=stored.warnings
            )
            print_results(results, stored.warnings)
            say(f"Open {folder / 'report.html'}")


def fit(
    average: Annotated[Path, Argument(help="An -ave.fif file, or a folder with average-ave.fif.")],
    at: Annotated[str | None, Option(metavar="T", help="One time, such as 42ms.")] = None,
    window: Annotated[
        tuple[str, str] | None, Option(metavar="T0 T1", help="One dipole for all of this window.")
    ] = None,
    moving: Annotated[bool, Option("--moving", help="With --window: a dipole for each sample.")] = False,
    condition: Annotated[str | None, Option(metavar="NAME", help="By default, each in the file.")] = None,
    origin: Annotated[
        tuple[str, str, str] | None, Option(metavar="X Y Z", help="Of the sphere, in mm.")
    ] = None,
    noise: Annotated[
        str | None,
        Option(
            metavar="baseline|adhoc|FILE",
            help="By default the noise-cov.fif of a rigctl average, or else adhoc.",
        ),
    ] = None,
    modality: Annotated[
        Modality | None, Option(metavar="meg|eeg", help="By default MEG, if there is any.")
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print a list of dipoles.")] = False,
    protocol: Annotated[
        str | None, Option("--protocol", metavar="PROTOCOL", help="Run its source model, scans and measures.")
    ] = None,
    side: Annotated[
        Side | None,
        Option(metavar="left|right", help="With --protocol: the stimulated side, if it does not tell."),
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="With --protocol: a new folder for tables and a report.")
    ] = None,
    head: own.Head = None,
    bem: own.Bem = None,
    trans: own.Trans = None,
    freesurfer: own.Freesurfer = None,
    skull: own.Skull = None,
    mni: own.Mni = False,
    atlas: own.Atlas = None,
    atlas_labels: own.AtlasLabels = None,
    meg_session: own.MegSession = None,
) -> None:
    """Fit dipoles to an average."""
    if sum(map(bool, (at, window, protocol))) != 1 or (moving and not window):
        raise Refusal("Give one of --at T, --window T0 T1 (which may be --moving), and --protocol PROTOCOL.")
    if protocol and modality:
        raise Refusal("With --protocol, the modality is the protocol's. Leave out --modality.")
    if (side or out) and not protocol:
        raise Refusal("--side and --out go with --protocol.")
    centre, average = origin_of(origin), average / "average-ave.fif" if average.is_dir() else average
    person = own.participant_of(head, bem, trans, freesurfer, skull, mni, atlas, atlas_labels, meg_session)
    if protocol:
        from .methods import run_methods

        run_methods(average, protocol, condition, centre, noise, side and side.value, out, as_json, person)
        return
    start, stop = (time_of(text, "--window" if window else "--at") or 0.0 for text in window or (at, at))
    from rigctl.pipeline.fitting import fit_averages
    from rigctl.views.words import dipole_words, volume_words

    tell = complain if as_json else say
    fits = list(
        fit_averages(
            average,
            (start, stop),
            moving,
            condition,
            centre,
            noise,
            modality and modality.value,
            person,
            tell,
        )
    )
    if as_json:
        say(
            json.dumps(
                [{**dipole.as_json(), **place, "condition": name} for name, dipole, place in fits], indent=2
            )
        )
    for name, dipole, place in () if as_json else fits:
        say(f"{name}: {dipole_words(dipole)}, 95 % volume {volume_words(dipole)} mm³")
        if place:
            say(f"  {own.place_words(place)}")
