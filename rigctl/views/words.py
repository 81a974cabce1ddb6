"""Wording that the terminal, the window and the report share."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from rigctl.pipeline.components import Measure
from rigctl.pipeline.head import HeadMovement
from rigctl.pipeline.results import Condition
from rigctl.pipeline.verdict import Verdict
from rigctl.protocol.reading.units import show_count, show_minutes, show_time
from rigctl.session.control.messages import Status
from rigctl.session.control.states import Phase
from rigctl.storage.writing import Rows
from rigctl_analysis.inverse import Dipole, QuickFit

from .text import plain


def dipole_words(dipole: Dipole) -> str:
    x, y, z = (1e3 * value for value in dipole.position)
    return (
        f"({x:.0f}, {y:.0f}, {z:.0f}) mm at {dipole.latency * 1e3:.1f} ms, {dipole.moment * 1e9:.1f} nAm, "
        f"fit {dipole.gof * 100:.0f} %"
    )


def volume_words(dipole: Dipole) -> str:
    """The volume of the dipole's 95 % confidence region, in mm³."""
    if not dipole.has_region:
        return "–"
    volume = dipole.confidence_volume * 1e9
    return f"{volume:.0f}" if volume >= 10 else f"{volume:.2g}"


def region_words(dipole: Dipole) -> str:
    if dipole.radius is None:
        return "no 95 % volume without measured noise"
    radius = f"radius {dipole.radius * 1e3:.0f} mm with the head model's error"
    return f"95 % volume {volume_words(dipole)} mm³, {radius}"


def check_words(check: QuickFit) -> str:
    if check.dipole is None:
        return "no dipole"
    return dipole_words(check.dipole) + ("" if check.is_clear else " (this dipole could be noise)")


def snr_words(check: QuickFit) -> str:
    return "–" if check.snr is None else f"{check.snr:.1f}"


def condition_words(condition: Condition) -> str:
    counts = f"{condition.accepted} of {condition.presented} accepted"
    return f"{condition.name}: {counts}, SNR {snr_words(condition.check)}, {check_words(condition.check)}"


def amplitude_words(measure: Measure) -> str:
    """To the second digit of its standard error."""
    size = measure.standard_error or abs(measure.amplitude) / 10 or 1.0
    digits = max(1 - math.floor(math.log10(size)), 0) if math.isfinite(size) else 0
    error = f" ± {measure.standard_error:.{digits}f}" if measure.standard_error else ""
    return f"{measure.amplitude:z.{digits}f}{error} {measure.unit}"


def measure_words(measure: Measure) -> str:
    return (
        f"{measure.component} at {measure.waveform}: {amplitude_words(measure)}, {measure.latency_ms:.1f} ms"
    )


def verdict_words(verdict: Verdict, *, whole: bool = False) -> str:
    """Unless `whole`, only the gravest reason against a session is told."""
    first, *rest = verdict.decisive
    more = " ".join(rest) if whole or not verdict.grade else f"And {len(rest)} more." * bool(rest)
    return plain(f"{verdict.grade}. {first} {more}".rstrip())


def goal_words(status: Status) -> str:
    """Of the running block's `stop_at`."""
    goals = status.overview.goals if status.overview else {}
    block = status.progress.block if status.progress else next(reversed(goals), None)
    if block not in goals:
        return ""
    if (seconds := goals[block]) is None:
        return "the goal is not yet in sight"
    return f"about {show_minutes(seconds)} more to the goal" if seconds else "the goal is reached"


def p_words(p: float) -> str:
    return "< 0.001" if p < 0.001 else f"{p:.3f}"


def answer_words(tally: Mapping[str, Any]) -> str:
    parts = [show_count(tally["trials"], "trial")]
    if tally["hits"] is not None:
        catches = tally["false_alarms"] + tally["correct_rejections"]
        parts = ["hits {hits}, misses {misses}, false alarms {false_alarms} of {0}".format(catches, **tally)]
    for key, words in (
        ("unanswered", "unanswered {}"),
        ("response_time_ms", "median response time {:.0f} ms"),
        ("next_mA", "next {:.3g} mA"),
        ("threshold_mA", "threshold {:.3g} mA"),
    ):
        parts += [words.format(tally[key])] if tally.get(key) else []
    return ", ".join(parts)


def paradigm_words(tables: Mapping[str, Rows]) -> Iterator[str]:
    for row in tables.get("behaviour", ()):
        yield f"{row['block']}: {answer_words(row)}"
    for row in (row for row in tables.get("pairs", ()) if row["ratio"] is not None):
        yield "{sequence}: second / first {ratio:.2f} for {component} at {waveform}".format(**row)
    for row in tables.get("steady_state", ()):
        words = "{condition}: {frequency_hz:g} Hz at {channel}, {amplitude:.3g} {unit}, SNR {snr:.1f}"
        yield words.format(**row) + (" (could be noise)" if row["p"] >= 0.05 else "")
    for row in tables.get("bands", ()):
        yield "{condition}: {band} {change_percent:+.0f} % at {channel}, p {0}".format(
            p_words(row["p"]), **row
        )
    for row in tables.get("clusters", ()):
        words = (
            "a cluster from {start_ms:.0f} to {end_ms:.0f} ms" if row["p"] < 0.05 else "no cluster stands out"
        )
        yield f"{row['of']}: {words.format(**row)}, p {p_words(row['p'])}"


def task_words(status: Status) -> list[str]:
    """What the running block has shown of its paradigm."""
    answers = [answer_words(status.answers)] if status.answers else []
    return [*answers, *paradigm_words(status.overview.tables if status.overview else {})]


def head_words(head: HeadMovement) -> str:
    if head.is_unseen:
        return "the head cannot be tracked now"
    loose = f", without the coil at {' and '.join(head.loose)}" if head.loose else ""
    return f"the head is {head.distance * 1e3:.1f} mm from its start{loose}"


def reference_words(reference: str | tuple[str, ...] | None) -> str:
    if isinstance(reference, tuple):
        return f"the mean of {', '.join(reference)}" if len(reference) > 1 else reference[0]
    return "the average of the good EEG channels" if reference else "as recorded"


def title_words(status: Status) -> str:
    parts = (status.title, status.subject, "SIMULATED" if status.simulated else None)
    return plain(" · ".join(part for part in parts if part))


def progress_words(status: Status) -> str:
    if (progress := status.progress) is None:
        seconds = status.overview.samples / status.info["sfreq"] if status.overview and status.info else 0
        return f"{status.phase}, {show_time(round(seconds))} analysed" if seconds >= 1 else status.phase
    trials = f", trial {progress.trial} of {progress.trials}" if progress.trials else ""
    left = (
        f", {show_time(round(progress.time_left))} left"
        if progress.time_left >= 1 and status.phase != Phase.SAVING
        else ""
    )
    block = f"block {progress.block_number} of {progress.blocks} ({progress.block})"
    doses = f" · {progress.doses}" if progress.doses else ""
    return f"{status.phase}: {block}{trials}{left}{doses}"


def timing_words(errors: Sequence[float]) -> str:
    median, high, worst = np.percentile(np.abs(errors), [50, 95, 100]) * 1e3
    return f"onset error: median {median:.3f} ms, 95th percentile {high:.3f} ms, worst {worst:.3f} ms"


def capitalised(text: str) -> str:
    """Unlike `str.capitalize`, it leaves names and units as they are."""
    return text[:1].upper() + text[1:]


def two_digits(value: float) -> str:
    """1234 is 1200, and not 1.2e+03."""
    return f"{float(f'{value:.2g}'):g}"
