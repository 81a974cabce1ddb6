"""What is checked of a block without running it. A block of no known kind fails."""

import ast
import importlib
import importlib.util
import re
import tomllib
from pathlib import Path

import tomlkit
import typer

from rigctl.cli.app import app
from rigctl.protocol.analysis.averaging import Analysis
from rigctl.protocol.protocol import Block, Protocol
from rigctl.protocol.rig import Rig
from rigctl.protocol.thresholds import Thresholds
from tests.manual.pages import ROOT, blocks_of
from tests.support.files import touch_protocol, touch_rig

COMMANDS = typer.main.get_command(app).commands

_DIAGRAMS = {"architecture.md"}
# As a POSIX shell reads them, which drops the backslashes of Windows.
_NOT_RIGCTLS = ("sudo apt-get install ", "python -m venv ", ".venvScriptsactivate")


def check(block, folder):
    checks = {"sh": _commands, "text": _text, "toml": _toml, "csv": _table, "python": _python}
    assert block.language in checks, f'nothing checks a block of "{block.language}"'
    checks[block.language](block, folder)


def _text(block, folder):
    if not (block.page in _DIAGRAMS and "->" in block.text):
        _commands(block, folder)


def _commands(block, _):
    for words in block.commands():
        match words:
            case ["rigctl", name, *arguments]:
                COMMANDS[name].make_context(name, arguments)  # parses, and calls nothing
            case ["make", target, *settings]:
                makefile = (ROOT / "Makefile").read_text(encoding="utf-8")
                assert f"\n{target}:" in makefile, words
                assert all(f"$({setting.partition('=')[0]})" in makefile for setting in settings), words
            case ["pip", "install", what]:
                project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
                assert what in {".", *(f".[{extra}]" for extra in project["optional-dependencies"])}, words
            case ["python", "-m", module, *arguments] if module.startswith("tests."):
                spec = importlib.util.find_spec(module)
                source = Path(spec.origin.replace("__init__", "__main__")).read_text(encoding="utf-8")
                assert all(f'"{word}"' in source for word in arguments if word.startswith("--")), words
            case _:
                assert " ".join(words).startswith(_NOT_RIGCTLS), f"nothing checks {words}"


def _python(block, _):
    for node in ast.walk(ast.parse(block.text)):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("rigctl"):
            module = importlib.import_module(node.module)
            for alias in node.names:
                assert hasattr(module, alias.name), f"{node.module} has no {alias.name}"


def _table(block, folder):
    users = [other for other in blocks_of(block.page, "toml") if _table_named_in(other)]
    assert users, "nothing checks a table that no protocol on its page reads"
    for user in users:
        _toml(user, folder, block)


def _table_named_in(block):
    return (found := re.search(r'^table = "([\w-]+\.csv)"', block.text, re.M)) and found[1]


def _toml(block, folder, table=None):
    tables = tomllib.loads(block.text)
    if "project" in tables:
        return _package(block, tables["project"])
    if name := _table_named_in(block):
        (folder / name).write_text((table or blocks_of(block.page, "csv")[0]).text, encoding="utf-8")
    protocol = tomllib.loads(touch_protocol())
    protocol["analysis"]["epoch"] = ["-100 ms", "500 ms"]
    protocol["blocks"] = [{**protocol["blocks"][0], "name": name} for name in ("attend", "ignore")]
    rig, thresholds = tomllib.loads(touch_rig()), {"format": 1, "subject": "P01", "sites": {}}
    places = {
        Protocol: (Protocol, protocol, protocol),
        Rig: (Rig, rig, rig),
        Thresholds: (Thresholds, thresholds, thresholds),
        Analysis: (Protocol, protocol, protocol["analysis"]),
        Block: (Protocol, protocol, protocol["blocks"][0]),
    }
    # The place that knows most of the keys, so that a wrong key gets the message that a user would get.
    reader, base, place = places[max(places, key=lambda model: len(tables.keys() & model.model_fields))]
    _merge(tables, place)
    return reader.parse(block.text if "format" in tables else tomlkit.dumps(base), str(block), folder)


def _merge(fragment, base):
    for key, value in fragment.items():
        if isinstance(value, dict) and isinstance(base.get(key), dict):
            _merge(value, base[key])
        else:
            base[key] = value


def _package(block, project):
    """A pyproject.toml must publish drivers that its page defines."""
    for target in project["entry-points"]["rigctl.drivers"].values():
        module, name = target.split(":")
        sources = [other.text for other in blocks_of(block.page, "python") if module_in(other) == module]
        assert any(f"class {name}(" in source for source in sources), target


def module_in(block):
    """The module that a block is to be saved as, if its first line names one."""
    return (found := re.match(r"# (\w+)\.py\n", block.text)) and found[1]
