"""The report's sections on answers, pairs, trains, rhythms and cluster tests."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from rigctl.pipeline.figures.channels import unit_of
from rigctl.pipeline.figures.comparisons import panels, spelled
from rigctl.pipeline.figures.style import COLOURS, GREY, label, plain_log_ticks
from rigctl.pipeline.paradigms.behaviour import asking_blocks, behaviour_rows, graded_reports
from rigctl.pipeline.paradigms.pairs import recovered
from rigctl.pipeline.results import Results, RhythmMap
from rigctl.protocol.protocol import Protocol
from rigctl.storage.trial_log import TrialRow
from rigctl.storage.writing import Rows, grouped
from rigctl_analysis.measures import chance_of_report

from ..words import p_words

_MOST_MAPS = 8
_CHOSEN = "Where no channel is named, the best is shown. Its p allows for that choice, and its size does not."
# By table: its title, what to know about it, and each column's key, heading and format.
_TABLES: dict[str, tuple[str, str, tuple[tuple[str, str, str], ...]]] = {
    "behaviour": (
        "Answers",
        "The threshold is halfway up the fitted psychometric function, with its 95 % credible interval.",
        (
            ("block", "Block", ""),
            ("hits", "Hits", "d"),
            ("misses", "Misses", "d"),
            ("false_alarms", "False alarms", "d"),
            ("correct_rejections", "Correct rejections", "d"),
            ("unanswered", "Unanswered", "d"),
            ("d_prime", "d-prime", ".2f"),
            ("response_time_ms", "Median time (ms)", ".0f"),
            ("threshold_mA", "Threshold (mA)", ".2f"),
            ("threshold_low_mA", "From", ".2f"),
            ("threshold_high_mA", "To", ".2f"),
        ),
    ),
    "pairs": (
        "Pairs",
        "The first response is taken out of the second, and both are read at one latency. "
        "A first response within two standard errors of zero gives no ratio.",
        (
            ("sequence", "Pair", ""),
            ("component", "Component", ""),
            ("waveform", "Waveform", ""),
            ("unit", "Unit", ""),
            ("delay_ms", "Delay (ms)", "g"),
            ("first", "First", ".3g"),
            ("second", "Second", ".3g"),
            ("ratio", "Ratio", ".2f"),
            ("standard_error", "Standard error", ".2f"),
        ),
    ),
    "steady_state": (
        "Steady state",
        f"SNR is the power over that of the neighbouring frequencies. {_CHOSEN}",
        (
            ("condition", "Condition", ""),
            ("channel", "Channel", ""),
            ("unit", "Unit", ""),
            ("frequency_hz", "Hz", "g"),
            ("amplitude", "Amplitude", ".3g"),
            ("standard_error", "Standard error", ".2g"),
            ("phase_deg", "Phase (°)", ".0f"),
            ("snr", "SNR", ".1f"),
            ("p", "p", "p"),
        ),
    ),
    "bands": (
        "Rhythms",
        f"Induced power, with the average taken out of each trial, against its baseline. {_CHOSEN}",
        (
            ("condition", "Condition", ""),
            ("band", "Band", ""),
            ("channel", "Channel", ""),
            ("change_percent", "Change (%)", "+.0f"),
            ("phase_locking", "Phase locking", ".2f"),
            ("p", "p", "p"),
        ),
    ),
    "clusters": (
        "Cluster tests",
        "A small p says that there is a difference in the window. A cluster's edges are not tested.",
        (
            ("of", "Of", ""),
            ("peak_channel", "Peak channel", ""),
            ("n", "n", "d"),
            ("start_ms", "From (ms)", ".0f"),
            ("end_ms", "To (ms)", ".0f"),
            ("channels", "Channels", "d"),
            ("peak_t", "Peak t", ".1f"),
            ("p", "p", "p"),
        ),
    ),
}


class Section(NamedTuple):
    title: str
    note: str
    head: tuple[list[str], list[str]]  # of the labels, and of the numbers
    lines: list[tuple[list[str], list[str], bool]]
    figures: list[Figure]


def section_of(key: str, rows: Rows, figures: Sequence[Figure] = ()) -> Section:
    title, note, columns = _TABLES[key]
    shown = [column for column in columns if any(row[column[0]] is not None for row in rows)]
    labels, numbers = ([each for each in shown if bool(each[2]) == is_number] for is_number in (False, True))

    def cells(row: Mapping[str, Any], own: Sequence[tuple[str, str, str]]) -> list[str]:
        return [
            "–" if row[key] is None else p_words(row[key]) if style == "p" else format(row[key], style)
            for key, _, style in own
        ]

    lines = [(cells(row, labels), cells(row, numbers), row.get("p", 1) < 0.05) for row in rows]
    return Section(
        title, note, ([each[1] for each in labels], [each[1] for each in numbers]), lines, list(figures)
    )


def paradigm_sections(
    protocol: Protocol | None, results: Results | None, rows: Sequence[TrialRow]
) -> Iterator[Section]:
    """The answers need no recording."""
    if protocol and (answers := behaviour_rows(protocol, rows)):
        yield section_of("behaviour", answers, list(_psychometric_figures(protocol, rows, answers)))
    if results is None:
        return
    tables = results.paradigms.tables
    if pairs := tables.get("pairs"):
        yield section_of("pairs", pairs, [_recovery_figure(pairs, tables.get("recovery", []))])
    if steady := tables.get("steady_state"):
        yield section_of("steady_state", steady, [_spectra(results, steady)])
    if maps := results.paradigms.maps:
        yield section_of(
            "bands", tables.get("bands", []), [_rhythm_figure(each) for each in maps[:_MOST_MAPS]]
        )
    if clusters := tables.get("clusters"):
        yield section_of("clusters", clusters)


def _psychometric_figures(protocol: Protocol, rows: Sequence[TrialRow], answers: Rows) -> Iterator[Figure]:
    for (block, own), fit in zip(asking_blocks(protocol, rows), answers, strict=True):
        reports = graded_reports(protocol, block, own)
        if len({report.current for report in reports}) < 2:
            continue
        currents, felt = np.array(reports).T
        figure, (course, curve) = panels([f"{block.name}: filled where it was felt", "Psychometric function"])
        course.scatter(
            np.arange(len(felt)) + 1, currents, 16, np.where(felt, COLOURS[0], "white"), edgecolors=COLOURS[0]
        )
        parts = (
            np.array_split(np.argsort(currents), 8)
            if block.adapt
            else [np.flatnonzero(currents == c) for c in set(currents)]
        )
        curve.plot(
            *np.transpose([(currents[p].mean(), felt[p].mean()) for p in parts if len(p)]),
            "o",
            color=COLOURS[0],
        )
        if threshold := fit["threshold_mA"]:
            levels = np.linspace(currents.min(), currents.max(), 200)
            curve.plot(
                levels,
                chance_of_report(levels, threshold, fit["width_mA"], fit["guess_rate"]),
                color=COLOURS[1],
            )
            curve.axvspan(
                fit["threshold_low_mA"], fit["threshold_high_mA"], color=COLOURS[1], alpha=0.15, linewidth=0
            )
        course.set(xlabel="Answered stimulus", ylabel="mA")
        curve.set(xlabel="mA", ylabel="Share felt", ylim=(-0.05, 1.05))
        yield figure


def _recovery_figure(pairs: Rows, curves: Rows) -> Figure:
    measures, fitted = grouped(pairs, "component", "waveform"), grouped(curves, "component", "waveform")
    figure, all_axes = panels([f"{component} of {spelled(name)}" for component, name in measures])
    for axes, (key, rows) in zip(all_axes, measures.items(), strict=True):
        delays, ratios, errors = (
            np.array([r[k] for r in rows], float) for k in ("delay_ms", "ratio", "standard_error")
        )
        axes.errorbar(delays, ratios, errors, fmt="o", color=COLOURS[0])
        axes.axhline(1, color=GREY, linewidth=0.6)
        for curve in fitted.get(key, ()):
            span = np.geomspace(delays.min(), delays.max())
            axes.plot(span, recovered(span, curve["depth"], curve["tau_ms"]), color=COLOURS[1])
            axes.set_title(
                f"τ = {curve['tau_ms']:.0f} ± {curve['tau_standard_error_ms']:.0f} ms",
                loc="right",
                fontsize=9,
            )
        axes.set(
            xscale="log",
            xlabel="Delay (ms)",
            ylabel="Second / first",
            xlim=(delays.min() / 1.5, delays.max() * 1.5),
        )
        plain_log_ticks(axes.xaxis)
    return figure


def _spectra(results: Results, rows: Rows) -> Figure:
    table = results.protocol.analysis and results.protocol.analysis.steady_state
    assert table
    times, shown = (
        results.overview.times,
        dict(list(grouped(rows, "condition", "channel").items())[:_MOST_MAPS]),
    )
    inside = (times >= table.window[0]) & (times < table.window[1])
    frequencies = np.fft.rfftfreq(inside.sum(), times[1] - times[0])
    near = (frequencies > 2) & (frequencies < 2.3 * max(row["frequency_hz"] for row in rows))
    figure, all_axes = panels([f"{condition}, {channel}" for condition, channel in shown])
    for axes, ((condition, channel), own) in zip(all_axes, shown.items(), strict=True):
        average = results.conditions[condition].average
        assert average is not None
        unit = unit_of(results.info.get_channel_types([channel])[0])
        spectrum = (
            2 * np.abs(np.fft.rfft(average[results.info.ch_names.index(channel), inside])) / inside.sum()
        )
        axes.plot(frequencies[near], spectrum[near] * unit.scale, color=COLOURS[0], linewidth=1)
        axes.plot(
            [r["frequency_hz"] for r in own],
            [r["amplitude"] for r in own],
            "o",
            color=COLOURS[1],
            fillstyle="none",
        )
        axes.set(xlabel="Hz", ylabel=unit.name, ylim=(0, None))
    return figure


def _rhythm_figure(found: RhythmMap) -> Figure:
    figure, (power, locking) = panels(["", ""])
    top = 100 * float(np.abs(found.change).max())
    for axes, title, values, colours, (low, high) in (
        (power, "induced power (%)", 100 * found.change, "RdBu_r", (-top, top)),
        (locking, "phase locking", found.locking, "viridis", (0, 1)),
    ):
        mesh = axes.pcolormesh(
            found.times * 1e3, found.frequencies, values, cmap=colours, vmin=low, vmax=high, shading="gouraud"
        )
        figure.colorbar(mesh, ax=axes)
        axes.axvline(0, color="black", linewidth=0.6)
        label(axes, "ms", "Hz", f"{found.condition}, {found.channel}: {title}")
    return figure
