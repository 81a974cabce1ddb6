"""Every sentence of docs/safety.md, and every row of its tables, has a test behind it.

safety_page.toml gives the first words of each, and the tests that hold it.
"""

import re
import tomllib
from pathlib import Path

from tests.manual.pages import ROOT

HELD_BY = tomllib.loads(Path(__file__).with_name("safety_page.toml").read_text(encoding="utf-8"))


def statements():
    text = (ROOT / "docs" / "safety.md").read_text(encoding="utf-8")
    text = re.sub(r"\]\([^)]*\)|[\[*`]", "", text)
    for paragraph in re.split(r"\n\n|\n- ", text):
        if paragraph.startswith("|"):
            yield from (row.strip("| ") for row in paragraph.splitlines()[2:])
        elif not paragraph.startswith("#"):
            yield from re.split(r"(?<=\.) ", " ".join(paragraph.removeprefix("- ").split()))


def test_each_statement_has_one_entry_and_each_entry_one_statement():
    found = [[start for start in HELD_BY if statement.startswith(start)] for statement in statements()]
    assert [
        statement for statement, starts in zip(statements(), found, strict=True) if len(starts) != 1
    ] == []
    assert sorted(start for (start,) in found) == sorted(HELD_BY)


def test_the_tests_that_are_named_exist():
    sources = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "tests").rglob("test_*.py"))
    existing = set(re.findall(r"def test_(\w+)", sources))
    assert {name for names in HELD_BY.values() for name in names} - existing == set()
    # Only the opening warning makes no claim that a test could hold.
    assert [start for start, names in HELD_BY.items() if not names] == list(HELD_BY)[:3]
