"""A methods paragraph. It tells what was done to this recording, and not what was asked for."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from importlib import metadata
from itertools import pairwise

from rigctl.acquisition.description import is_simulated
from rigctl.pipeline.figures.channels import unit_of
from rigctl.pipeline.head import ORIGINS
from rigctl.pipeline.methods.peaks import GFP, components_of
from rigctl.pipeline.results import Results
from rigctl.protocol.reading.units import show_count
from rigctl.storage.trial_log import TrialRow
from rigctl_analysis.arrays import Window
from rigctl_analysis.averaging import Filter
from rigctl_analysis.inverse import is_named

from ..words import reference_words

_SENSORS = {
    "grad": "planar gradiometers",
    "mag": "magnetometers",
    "axial": "axial gradiometers",
    "eeg": "EEG channels",
}
_AXIAL = (4002, 5001, 6001, 7501)  # coil types of BTi, CTF, KIT and Artemis
_LIMITED = {"grad": "gradiometers", "mag": "magnetometers", "eeg": "EEG", "eog": "EOG"}
_MOST_DOSES = 3  # of one stimulus, that are told


def methods_paragraph(results: Results, rows: Sequence[TrialRow], simulated: bool) -> str:
    parts = (
        _stimulation(rows),
        _recording(results),
        _averaging(results),
        _sources(results),
        _measures(results),
        _paradigms(results),
    )
    versions = {name: metadata.version(name) for name in ("rigctl", "mne")}
    return " ".join(
        [
            *(["These data are simulated."] if simulated or is_simulated(results.info) else []),
            *(sentence for part in parts for sentence in part),
            "The analysis used rigctl {rigctl} and MNE-Python {mne} (Gramfort et al. 2013).".format(
                **versions
            ),
        ]
    )


def _listed(items: Iterable[str]) -> str:
    *first, last = items
    return f"{', '.join(first)} and {last}" if first else last


def _span(window: Window) -> str:
    return f"{window[0] * 1e3:g} to {window[1] * 1e3:g} ms"


def _band(name: str, band: Filter, way: str = "zero-phase") -> str:
    return f"a {way} Butterworth {name} at {band.cutoff:g} Hz ({6 * band.order} dB/oct a pass)"


def _stimulation(rows: Sequence[TrialRow]) -> Iterator[str]:
    if not (sent := [row for row in rows if row.sent is not None]):
        return
    stimuli = []
    for name, count in Counter(row.trial_type for row in sent).items():
        doses = list(dict.fromkeys(row.dose for row in sent if row.trial_type == name))
        told = " or ".join(doses) if len(doses) <= _MOST_DOSES else f"{len(doses)} doses"
        stimuli.append(f"{count} × {name} ({'no touch' if told == 'none' else told})")
    # As planned, since a pause is no interval.
    gaps = [
        b.planned - a.planned
        for a, b in pairwise(row for row in sent if row.is_first)
        if (b.block_number, b.trial) == (a.block_number, a.trial + 1)
    ]
    blocks = show_count(len({row.block_number for row in sent}), "block")
    median = f", at a median interval of {sorted(gaps)[len(gaps) // 2]:.3g} s" if gaps else ""
    yield f"The stimuli were {_listed(stimuli)}, in {blocks}{median}."


def _recording(results: Results) -> Iterator[str]:
    info, head, analysis = results.info, results.overview.head, results.protocol.analysis
    assert analysis
    is_axial = any(int(channel["coil_type"]) % (1 << 16) in _AXIAL for channel in info["chs"])
    counts = Counter("axial" if kind == "mag" and is_axial else kind for kind in info.get_channel_types())
    sensors = [f"{counts[kind]} {name}" for kind, name in _SENSORS.items() if counts[kind]]
    sensors = sensors or [show_count(info["nchan"], "channel")]
    yield f"The recording had {_listed(sensors)}, at {info['sfreq']:g} Hz."
    if results.coils:
        frequencies = _listed(f"{each:g}" for each in results.coils)
        yield f"The signals of the head coils ({frequencies} Hz) were regressed out."
    if head:
        largest = f"{head.largest * 1e3:.1f} mm"
        yield f"The head's position was taken from {ORIGINS[head.origin]}, and changed by at most {largest}."
        if not analysis.clean.sss:
            yield "Its mean over the accepted trials was used."
        if results.moved:
            yield f"The averages of {_listed(results.moved)} were mapped to that mean (Uutela et al. 2001)."
    for stage in results.cleaning:
        temporal = "Taulu and Simola 2006" if stage.startswith("Temporal") else "Taulu and Kajola 2005"
        yield stage.replace("SSS", f"SSS ({temporal})", 1).replace(
            "ICA", "Infomax ICA (Bell and Sejnowski 1995)", 1
        )


def _averaging(results: Results) -> Iterator[str]:
    settings, info, bad = results.overview.settings, results.info, results.overview.bad_channels
    types = info.get_channel_types()
    if settings.artifact and any(outcome.event.artifact for outcome in results.outcomes):
        yield f"The stimulus artefact was bridged by a straight line from {_span(settings.artifact)}."
    continuous = [_band("high-pass", settings.highpass)] if settings.highpass else []
    if notches := settings.notches(info):
        continuous.append(f"notches at {_listed(f'{each:g}' for each in notches)} Hz")
    if continuous:
        yield f"The recording went through {_listed(continuous)}."
    steps = [f"were cut from {_span(settings.epoch)}"]
    steps += [f"went through {_band('low-pass', settings.lowpass)}"] if settings.lowpass else []
    steps += [f"lost their mean from {_span(settings.baseline)}"] if settings.baseline else []
    yield f"Epochs {_listed(steps)}."
    if "eeg" in types:
        yield f"The EEG's reference was {reference_words(settings.reference)}."
    if info["projs"]:
        yield f"The recording's own projectors ({len(info['projs'])}) were applied."
    limits = [
        f"{name} {limit * unit_of(kind).scale:g} {unit_of(kind).name} in {_LIMITED[kind]}"
        for name, by_type in (
            ("a range over", settings.amplitude),
            ("a step over", settings.step),
            ("a range under", settings.flat),
        )
        for kind, limit in by_type.items()
        if kind in types
    ]
    yield (
        f"Trials were rejected for {' or '.join(limits)}."
        if limits
        else "No trial was rejected for its amplitude."
    )
    if bad:
        yield f"Left out as bad: {_listed(bad)}."
    counts = [
        f"{c.accepted} of {c.presented} for {name}" for name, c in results.conditions.items() if c.presented
    ]
    yield from [f"The averages hold these trials: {_listed(counts)}."] if counts else ()


def _sources(results: Results) -> Iterator[str]:
    overview, analysis = results.overview, results.protocol.analysis
    assert analysis
    if (
        overview.settings.dipole
        and overview.sphere
        and any(c.check.dipole for c in results.conditions.values())
    ):
        head = (
            "a sphere (Sarvas 1987)"
            if overview.dipole_modality == "meg"
            else "four concentric shells (Berg and Scherg 1994)"
        )
        noise = "the baselines' noise covariance" if results.covariance else "ad hoc noise"
        yield f"One dipole was fitted from {_span(overview.settings.dipole)}, in {head} and with {noise}."
    found = list(results.findings.conditions.values()) if results.findings else []
    done = {key for each in found for key in each.outputs}
    if "tms" in done and analysis.tms:
        steps = {
            "SOUND (Mutanen et al. 2018)": analysis.tms.sound,
            "SSP-SIR (Mutanen et al. 2016)": analysis.tms.ssp_sir,
        }
        yield from (
            [f"The averages were cleaned by {_listed(used)}."]
            if (used := [name for name in steps if steps[name]])
            else ()
        )
    bands = [
        _band(name, Filter(band.cutoff, band.order), "forward" if band.forward else "zero-phase")
        for name, band in (("high-pass", analysis.refilter.highpass), ("low-pass", analysis.refilter.lowpass))
        if band
    ]
    if bands and done:
        yield f"For the source analysis and the measures, the averages went through {_listed(bands)}."
    if named := dict.fromkeys(
        name for each in found if each.fit for name in each.fit.sources if is_named(name)
    ):
        heads = _listed(dict.fromkeys(each.head_model for each in found if each.head_model) or ["a sphere"])
        how = (
            "were taken from the MEG"
            if analysis.from_meg
            else "were fitted as a spatio-temporal dipole model (Scherg and von Cramon 1985)"
        )
        yield f"Sources ({', '.join(named)}) {how}, with {heads}."
    if "scan" in done and analysis.scan:
        yield f"Scans covered {_span(analysis.scan.window)} ({', '.join(analysis.scan.methods)})."
    if "tomography" in done:
        yield "Distributed currents were estimated by magnetic field tomography (Ioannides et al. 1990)."


def _measures(results: Results) -> Iterator[str]:
    assert results.protocol.analysis
    measures = [measure for condition in results.conditions.values() for measure in condition.components]
    for title, component in components_of(results.protocol.analysis).items():
        if places := dict.fromkeys(
            "the global field power" if m.waveform == GFP else m.waveform
            for m in measures
            if m.component == title
        ):
            what = (
                "mean amplitude" if component.measure == "mean" else f"{component.polarity or 'largest'} peak"
            )
            parts = [f"{title} was the {what} of {_listed(places)} from {_span(component.window)}"]
            if component.swing_from:
                other = "mean" if component.measure == "mean" else "opposite peak"
                parts.append(f"counted from the {other} from {_span(component.swing_from)}")
            if component.read_at == "common":
                parts.append("at the latency that it has in all trials together")
            yield ", ".join(parts) + "."
    if any(measure.standard_error for measure in measures):
        yield "Standard errors are those of the single trials (Luck et al. 2021)."


def _paradigms(results: Results) -> Iterator[str]:
    analysis, tables = results.protocol.analysis, results.paradigms.tables
    assert analysis
    for row in tables.get("behaviour", ()):
        if adapt := next(block.adapt for block in results.protocol.blocks if block.name == row["block"]):
            how = (
                "the psi method (Kontsevich and Tyler 1999)"
                if adapt.method == "psi"
                else f"a {adapt.down}-down, 1-up staircase"
            )
            yield f"In {row['block']}, the current followed {how}."
        if row["threshold_mA"]:
            yield f"The threshold in {row['block']} is the midpoint of a fitted logistic function."
    if "pairs" in tables:
        yield "The first response alone was shifted by each pair's delay, and subtracted from the second."
    if "steady_state" in tables and analysis.steady_state:
        window = _span(analysis.steady_state.window)
        yield f"Sinusoids were fitted from {window}, and tested by T²circ (Victor and Mast 1991)."
    if results.paradigms.maps and analysis.time_frequency:
        yield (
            "Induced power and phase locking came from Morlet wavelets of f/2 cycles, and at least 3, with "
            f"a baseline from {_span(analysis.time_frequency.baseline)}."
        )
    for name in dict.fromkeys(row["of"] for row in tables.get("clusters", ())):
        table = analysis.clusters[name]
        yield (
            f"Clusters over sensors and time tested {name} from {_span(table.window)}, with "
            f"{table.permutations} permutations of the trials (Maris and Oostenveld 2007)."
        )
