"""The manual's commands run, and its links lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest
import typer

import rigctl_analysis
import rigctl_drivers
from rigctl.cli.app import app
from tests.support.commands import rigctl

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


def test_the_first_experiment_runs_as_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("DISPLAY", raising=False)
    lines = [
        line for block in blocks(ROOT / "docs" / "first-experiment.md", "sh") for line in block.splitlines()
    ]
    assert len(lines) > 10
    for line in lines:
        result = rigctl(*shlex.split(line)[1:])
        assert result.status == 0, (line, result.err)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_commands_and_options_exist(page):
    commands, text = typer.main.get_command(app).commands, page.read_text(encoding="utf-8")
    for target in re.findall(r"\]\(([^):#]+)(?:#[^)]*)?\)", text):
        assert (page.parent / target).exists(), target
    for name, rest in re.findall(
        r"(?:^|`)rigctl ([a-z]+)([^`\n]*)", "\n".join(re.findall(r"```.*?```|`[^`]+`", text, re.S)), re.M
    ):
        options = {option for parameter in commands[name].params for option in parameter.opts}
        assert set(re.findall(r"--[a-z-]+", rest)) <= options | {"--help"}, (name, rest)


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []


def test_every_public_name_is_on_the_api_page():
    page = (ROOT / "docs" / "python-api.md").read_text(encoding="utf-8")
    names = [*rigctl_analysis.__all__, *rigctl_drivers.__all__]
    assert [name for name in names if not re.search(rf"`{name}[`(]", page)] == []
