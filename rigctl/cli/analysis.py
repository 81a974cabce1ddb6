"""Commands that work on stored data."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Argument, Option

from rigctl.errors import Refusal
from rigctl.storage import names

from .options import Out, SensorsFile, SignalOptions, VendorFiles, origin_of, quantity_of, time_of
from .output import complain, progress_bars, say

if TYPE_CHECKING:
    from rigctl.protocol.analysis.methods import SubjectAnatomy

LOWEST_SKULL, HIGHEST_SKULL = 0.0005, 0.1  # S/m


@dataclass(frozen=True)
class AnatomyOptions:
    """What `analyze` and `fit` are told about the participant's head."""

    head: Annotated[
        Literal["sphere", "local-spheres", "bem"] | None,
        Option(
            metavar="sphere|local-spheres|bem",
            help="By default the protocol's; else bem if one is given, or sphere.",
        ),
    ] = None
    bem: Annotated[
        Path | None, Option(metavar="FILE", help="MNE's BEM surfaces or solution. Needs --trans.")
    ] = None
    trans: Annotated[Path | None, Option(metavar="FILE", help="The coregistration of head and MRI.")] = None
    freesurfer: Annotated[
        Path | None, Option(metavar="DIR", help="A FreeSurfer subject's folder. Needs --trans.")
    ] = None
    skull: Annotated[str | None, Option(metavar="SIGMA", help="The skull's conductivity, such as 6mS/m.")] = (
        None
    )
    mni: Annotated[bool, Option("--mni", help="Give MNI and Talairach coordinates, even with no MRI.")] = (
        False
    )
    atlas: Annotated[
        Path | None, Option(metavar="PATH", help="Probability maps: a 4-D NIfTI file, or a folder.")
    ] = None
    atlas_labels: Annotated[Path | None, Option(metavar="FILE", help="The names of a 4-D atlas's maps.")] = (
        None
    )
    meg_session: Annotated[
        Path | None, Option(metavar="DIR", help="The same person's analysed MEG session.")
    ] = None

    def parsed(self) -> "SubjectAnatomy":
        """Refuses what can be seen to be wrong before any data are read."""
        from rigctl.protocol.analysis.methods import SubjectAnatomy

        for key, value in vars(self).items():
            if isinstance(value, Path) and not value.exists():
                raise Refusal(f"--{key.replace('_', '-')}: there is no {value}. Check the path.")
        given: dict[str, Any] = vars(self) | {"skull": quantity_of(self.skull, "--skull", _conductivity)}
        if bool(self.bem or self.freesurfer) != bool(self.trans):
            raise Refusal("--trans goes with --bem or --freesurfer, and they with it. Give both.")
        if bool(self.atlas and self.atlas.is_file()) != bool(self.atlas_labels):
            raise Refusal(
                "--atlas-labels goes with an --atlas that is one file, and that with it. Give both."
            )
        return SubjectAnatomy(**given)


def _conductivity(text: str) -> float:
    from rigctl.protocol.reading.units import split_quantity

    number, unit = split_quantity(text, "6 mS/m")
    conductivity = number * {"S/m": 1, "mS/m": 1e-3}.get(unit, 0)
    if not LOWEST_SKULL <= conductivity <= HIGHEST_SKULL:
        raise ValueError(
            f"no skull conducts {text}. Give {LOWEST_SKULL * 1e3:g} to {HIGHEST_SKULL * 1e3:g} mS/m"
        )
    return conductivity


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
    recording: VendorFiles = None,
    stream: Annotated[
        str | None, Option(metavar="NAME", help="Which signal of an XDF file to analyse.")
    ] = None,
    markers: Annotated[
        str | None, Option(metavar="NAME", help="Which marker stream has the events, or NAME:COLUMN.")
    ] = None,
    *,
    signal: SignalOptions,
    anatomy: AnatomyOptions,
) -> None:
    """Average a recording, fit it, and write the report."""
    from rigctl.api.analysing import analyse_and_report, find_inputs
    from rigctl.pipeline.fitting import for_participant

    from .results import print_results

    person = anatomy.parsed()
    reading: dict[str, Any] = signal.parsed() | {"stream": stream, "markers": markers}
    found = find_inputs(source, protocol, [*(recording or ()), *(more or ())], **reading)
    for name, plain in found.items():
        chosen = for_participant(plain.job.protocol, person)
        others = {key: replace(job, protocol=chosen) for key, job in plain.others.items()}
        stored = replace(plain, job=replace(plain.job, protocol=chosen), others=others)
        with progress_bars() as progress:
            analysed = list(analyse_and_report(stored, out / name, source.name, progress))
        for folder, results in analysed:
            print_results(results)
            say(f"Open {folder / names.REPORT}")


def fit(
    average: Annotated[
        Path, Argument(help="A folder with average-ave.fif, or an average from MNE or other software.")
    ],
    at: Annotated[str | None, Option(metavar="T", help="One time, such as 42ms.")] = None,
    window: Annotated[
        tuple[str, str] | None, Option(metavar="T0 T1", help="One dipole for all of this window.")
    ] = None,
    moving: Annotated[bool, Option("--moving", help="With --window: a dipole for each sample.")] = False,
    condition: Annotated[str | None, Option(metavar="NAME", help="By default, each in the file.")] = None,
    baseline: Annotated[
        tuple[str, str] | None, Option(metavar="T0 T1", help="Take the mean over this window off first.")
    ] = None,
    sensors: SensorsFile = None,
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
        Literal["meg", "eeg"] | None, Option(metavar="meg|eeg", help="By default MEG, if there is any.")
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print a list of dipoles.")] = False,
    protocol: Annotated[
        str | None, Option("--protocol", metavar="PROTOCOL", help="Run its source model, scans and measures.")
    ] = None,
    side: Annotated[
        Literal["left", "right"] | None,
        Option(metavar="left|right", help="With --protocol: the stimulated side, if it does not tell."),
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="With --protocol: a new folder for tables and a report.")
    ] = None,
    *,
    anatomy: AnatomyOptions,
) -> None:
    """Fit dipoles to an average."""
    if sum(map(bool, (at, window, protocol))) != 1 or (moving and not window):
        raise Refusal("Give one of --at T, --window T0 T1 (which may be --moving), and --protocol PROTOCOL.")
    if protocol and modality:
        raise Refusal("With --protocol, the modality is the protocol's. Leave out --modality.")
    if (side or out) and not protocol:
        raise Refusal("--side and --out go with --protocol.")
    centre, person = origin_of(origin), anatomy.parsed()
    quiet = _window_of(baseline, "--baseline") if baseline else None
    from rigctl.acquisition.formats.opening import FOLDERS
    from rigctl.pipeline.fitting import fit_averages, fit_by_protocol, for_participant, load_averages
    from rigctl.protocol.bundled import find_protocol
    from rigctl.storage.folder import require_free

    from .results import print_dipoles, print_sources, store_findings

    if average.is_dir() and average.suffix not in FOLDERS:
        average /= names.AVERAGES
    tell = complain if as_json else say
    if protocol:
        if out:
            require_free(out)
        chosen = for_participant(find_protocol(protocol), person)
        evokeds = load_averages(average, condition, sensors, quiet, tell, chosen)
        with progress_bars() as progress:
            findings = fit_by_protocol(average, evokeds, chosen, centre, noise, side, progress)
        print_sources(findings, as_json)
        if out:
            store_findings(findings, out, average.name)
        return
    times = _window_of(window or (at, at), "--window" if window else "--at")
    evokeds = load_averages(average, condition, sensors, quiet, tell)
    fits = fit_averages(average, evokeds, times, moving, centre, noise, modality, person, tell)
    print_dipoles(list(fits), as_json)


def _window_of(texts: tuple[str | None, str | None], option: str) -> tuple[float, float]:
    start, stop = (time_of(text, option) or 0.0 for text in texts)
    return start, stop
