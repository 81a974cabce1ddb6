"""The report of a group."""

import math
import statistics
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from rigctl.pipeline.figures.comparisons import (
    colours,
    habituation_figure,
    position_figure,
    spelled,
    waveform_figure,
)
from rigctl.storage.writing import grouped
from rigctl.study.group.findings import GroupFindings

from ..words import p_words, reference_words
from .html import write_page
from .paradigms import section_of
from .sensor_figures import electrode_waveforms, scalp_maps

_SHOWN = 0.35  # seconds, at least


def write_group_report(out: Path, found: GroupFindings) -> None:
    assert found.protocol.analysis
    conditions = [name for name in found.means if name not in found.parts]
    palette, tables = colours(conditions), found.tables
    minutes = [row | {"sem": (row["amplitude_sd"] or 0) / row["n"] ** 0.5} for row in tables["minute_means"]]
    latencies, plain = _latencies(found), [each for each in found.evokeds if each.comment in palette]
    content = dict(
        title=found.protocol.title or found.protocol.file,
        found=found,
        reference=reference_words(found.protocol.analysis.reference),
        settings=found.protocol.analysis.group,
        grand=waveform_figure(
            found.times,
            found.units,
            found.tables["components"],
            {c: found.means[c] for c in conditions},
            palette,
            found.bands,
        ),
        maps=scalp_maps(found.evokeds, latencies) if found.evokeds else None,
        electrodes=electrode_waveforms(
            plain, palette, max([_SHOWN, *(1.5 * each for each in latencies.values())])
        )
        if plain
        else None,
        contrasts=list(_contrasts(found, palette)),
        decline=habituation_figure(minutes, tables["habituation"], palette) if minutes else None,
        positions=position_figure(tables["pooled_sources"]) if tables["pooled_sources"] else None,
        paradigms=[section_of("clusters", tables["clusters"])] if tables.get("clusters") else [],
        **tables,
    )
    write_page(out, "group.html", content, number=_number, spread=_spread, p=p_words, spelled=spelled)


def _latencies(found: GroupFindings) -> dict[str, float]:
    """Of each component, the median over all that were measured."""
    rows = grouped(found.tables["components"], "component")
    return {name: statistics.median(row["latency_ms"] for row in own) / 1e3 for (name,), own in rows.items()}


def _contrasts(found: GroupFindings, palette: dict[str, str]) -> Iterator[dict[str, Any]]:
    assert found.protocol.analysis
    for title, parts in found.parts.items():
        contrast = found.protocol.analysis.contrasts[title]
        sides = (
            (" + ".join(contrast.separate), contrast.together)
            if contrast.together
            else (", ".join(contrast.of), ", ".join(contrast.minus))
        )
        lines = {name: found.means[name] for name in (*parts, title)}
        bands = {title: found.bands.get(title, {})}
        yield {
            "title": title,
            "sides": sides,
            "figure": waveform_figure(
                found.times, found.units, found.tables["components"], lines, palette, bands
            ),
            **{
                name: [row for row in found.tables[name] if row["contrast"] == title]
                for name in ("paired_tests", "interaction_means", "habituation_contrasts")
            },
        }


def _number(value: float | None, digits: int = 1) -> str:
    return "–" if value is None or not math.isfinite(value) else f"{value:z.{digits}f}".replace("-", "−")


def _spread(row: dict[str, Any], key: str) -> str:
    digits = 2 if abs(row[key]) < 3 and not key.endswith("mm") else 1
    return _number(row[key], digits) + (
        f" ± {_number(sd, digits)}" if (sd := row[f"{key}_sd"] or 0) > 1e-9 else ""
    )
