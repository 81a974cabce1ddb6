import re
from pathlib import Path

import pytest

from rigctl.protocol.analysis.averaging import Analysis, FilterSection, Limits
from rigctl.protocol.block import Block, StopRule
from rigctl.protocol.channels import Channels
from rigctl.protocol.protocol import Stimulus
from rigctl.protocol.rig import CEILINGS, SHOW_LIMIT, Buttons, Ranges, Site, Stream, Trigger
from rigctl.protocol.thresholds import SiteThresholds
from tests.surface.names import keys_of


def page(name):
    return (Path(__file__).parents[2] / "docs" / f"{name}.md").read_text(encoding="utf-8")


def section(name, heading):
    """With its subsections, and without its examples."""
    text = re.sub(r"(?s)```.*?```", "", page(name))
    return next(part for part in text.split("\n## ") if part.startswith(heading))


SECTIONS = [
    ("protocols", "`[stimuli.NAME]`", Stimulus),
    ("protocols", "`[[blocks]]`", Block),
    ("protocols", "`[channels]`", Channels),
    ("rigs", "`[channels]`", Channels),
    ("protocols", "Thresholds", SiteThresholds),
    ("rigs", "`[sites.SIDE-PART]`", Site),
    ("rigs", "`[trigger]`", Trigger),
    ("rigs", "`[streams.NAME]`", Stream),
]


@pytest.mark.parametrize(("name", "heading", "table"), SECTIONS)
def test_a_section_has_a_row_for_every_key_and_for_no_other(name, heading, table):
    tables = re.findall(r"(?m)^\| Key \|.*\n((?:\|.*\n)+)", section(name, heading))
    first_cells = "".join(row.split("|")[1] for rows in tables for row in rows.splitlines())
    of_the_file = {"subject", "simulated"} if table is SiteThresholds else set()
    assert set(re.findall(r"`(\w+)`", first_cells)) == table.model_fields.keys() | of_the_file


@pytest.mark.parametrize(
    ("name", "heading", "start", "table"),
    [
        ("protocols", "`[[blocks]]`", "| `stop_at`", StopRule),
        ("analysis", "Averaging", "| `highpass`", FilterSection),
        ("analysis", "Averaging", "| `reject.", Limits),
        ("rigs", "`[sites.SIDE-PART]`", "| `ds5`", Ranges),
        ("rigs", "`[buttons]`", "`device`", Buttons),
    ],
)
def test_the_keys_of_a_small_table_are_described_where_it_is(name, heading, start, table):
    line = next(line for line in section(name, heading).splitlines() if line.startswith(start))
    assert table.model_fields.keys() <= set(re.findall(r"`(\w+)", line))


def test_one_page_has_every_key_of_the_analysis():
    tables = "".join(line for line in page("analysis").splitlines() if line.startswith("|"))
    named = set(re.findall(r"\w+", " ".join(re.findall(r"`[^`]+`", tables))))
    keys = [key for key in keys_of(Analysis, "analysis") if " = " not in key]
    assert [key for key in keys if key.rpartition(".")[2] not in named] == []


def test_the_ceilings_are_current():
    for column, ceilings in enumerate(CEILINGS.values(), 2):
        for key, ceiling in ceilings.items():
            row = next(line for line in page("rigs").splitlines() if line.startswith(f"| `{key}`"))
            stated = row.split("|")[column].partition(";")[0].replace(" ", "")
            assert stated == SHOW_LIMIT[key](ceiling).removesuffix("pulses").replace(" ", "")
