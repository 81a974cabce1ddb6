import re
from pathlib import Path

import pytest

from rigctl.protocol.analysis.averaging import FilterSection, Limits
from rigctl.protocol.block import Block, StopRule
from rigctl.protocol.rig import Buttons, Stream, Trigger
from rigctl.protocol.site import CEILINGS, SHOW_LIMIT, Ranges, Site
from rigctl.protocol.stimulus import Stimulus
from rigctl.protocol.thresholds import SiteThresholds


def page(name):
    return (Path(__file__).parents[2] / "docs" / f"{name}.md").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("name", "tables"),
    [
        ("protocols", [Stimulus, Block, StopRule, FilterSection, Limits, SiteThresholds]),
        ("rigs", [Site, Ranges, Trigger, Stream, Buttons]),
    ],
)
def test_every_key_is_described(name, tables):
    assert {key for table in tables for key in table.model_fields} <= set(re.findall(r"`(\w+)", page(name)))


def test_the_ceilings_are_current():
    for column, ceilings in enumerate(CEILINGS.values(), 2):
        for key, ceiling in ceilings.items():
            row = next(line for line in page("rigs").splitlines() if line.startswith(f"| `{key}`"))
            stated = row.split("|")[column].partition(";")[0].replace(" ", "")
            assert stated == SHOW_LIMIT[key](ceiling).removesuffix("pulses").replace(" ", "")
