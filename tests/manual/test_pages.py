"""The manual's links lead somewhere, and the names in its prose exist."""

import re

import pytest

import rigctl
import rigctl_analysis
import rigctl_drivers
from rigctl.views.report.references import REFERENCES
from tests.manual.checks import COMMANDS
from tests.manual.pages import PAGES, ROOT


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_commands_and_options_exist(page):
    text = page.read_text(encoding="utf-8")
    for target in re.findall(r"\]\(([^):#]+)(?:#[^)]*)?\)", text):
        assert (page.parent / target).exists(), target
    for target, anchor in re.findall(r"\]\(([\w./-]*)#([^)]+)\)", text):
        other = (page.parent / target).read_text(encoding="utf-8") if target else text
        headings = (re.sub(r"[^\w -]", "", line).lower() for line in re.findall(r"(?m)^#+ (.*)", other))
        assert anchor in (heading.replace(" ", "-") for heading in headings), (target, anchor)
    for name, rest in re.findall(
        r"(?:^|`)rigctl ([a-z]+)([^`\n]*)", "\n".join(re.findall(r"```.*?```|`[^`]+`", text, re.S)), re.M
    ):
        options = {option for parameter in COMMANDS[name].params for option in parameter.opts}
        assert set(re.findall(r"--[a-z-]+", rest)) <= options | {"--help"}, (name, rest)


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []


def test_every_public_name_is_on_the_api_page():
    page = (ROOT / "docs" / "python-api.md").read_text(encoding="utf-8")
    names = [*rigctl.__all__, *rigctl_analysis.__all__, *rigctl_drivers.__all__]
    assert [name for name in names if not re.search(rf"`{name}[`(]", page)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_page_sends_its_reader_to_an_internal_module(page):
    text = page.read_text(encoding="utf-8")
    named = re.findall(r"(?:from|import|`) ?(rigctl\w*\.\w+)", text)
    assert [name for name in named if name.removeprefix("rigctl.") not in rigctl.__all__] == []


def test_every_work_that_is_cited_stands_in_full_among_the_references():
    listed = (ROOT / "docs" / "references.md").read_text(encoding="utf-8")
    assert [short for short, full in REFERENCES.items() if full not in listed] == []
    for page in (*PAGES, *(ROOT / "protocols").glob("*.toml")):
        text = " ".join(page.read_text(encoding="utf-8").split())
        for name, year in re.findall(
            r"(?<!\d )\b([A-Z][a-zäö]+)(?: et al\.)? ((?:19|20)\d\d)\b(?![-.]\d)", text
        ):
            assert re.search(rf"{name} .*\({year}\)", listed), (page.name, name, year)
