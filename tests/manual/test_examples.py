"""Every fenced block of the manual is checked, and all that can run here is run."""

import os
import re
import shutil
import sys
from pathlib import Path
from types import ModuleType

import mne
import pytest

from rigctl.errors import Refusal
from tests.manual.checks import check, module_in
from tests.manual.pages import BLOCKS, PAGES, blocks_in, blocks_of
from tests.support.commands import rigctl

TUTORIAL = "first-experiment.md"

ON_FILES = {"list", "new", "check", "plan", "simulate", "analyze", "fit", "export", "group"}
NOT_OURS = re.compile(
    r"--network|--scheduler|://|\w:\d{2,5}\b|\b\d+(\.\d+){3}\b"  # a host
    r"|\b(COM|LPT)\d"  # a port
    r"|(^|[\s\"'=])(/\w|~|\.\./|[A-Z]:[\\/])"  # a path outside the test's folder, as under /dev
)
PLACEHOLDERS = {"PROTOCOL", "SESSION", "DIR", "FILE", "NAME", "ID"}
TOO_DEAR = {
    "--bem": "needs a person's MRI",
    "--freesurfer": "needs a person's MRI",
    "--real-noise": "needs a recording",
    "median-sii": "simulates minutes",
    "tms-si": "simulates minutes",
    "--meg-session": "needs those two sessions",
}


def can_run(words):
    return (
        words[0] == "rigctl"
        and (words[1] in ON_FILES or "--sim" in words)
        and not NOT_OURS.search(" ".join(words))
        and not set(words) & {*PLACEHOLDERS, *TOO_DEAR}
    )


@pytest.mark.parametrize("block", BLOCKS, ids=str)
def test_the_block_is_valid(block, tmp_path):
    check(block, tmp_path)


def test_the_examples_run(tmp_path, monkeypatch):
    """One test, so that the tutorial's session is simulated once however the suite is shared out."""
    for variable in ("DISPLAY", "WAYLAND_DISPLAY"):
        monkeypatch.delenv(variable, raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 1)  # keeps `group` in this process
    monkeypatch.chdir(tmp_path)
    assert run_page(TUTORIAL, monkeypatch) > 10
    session = tmp_path / "simulated"
    for page in (page.name for page in PAGES if page.name != TUTORIAL):
        shutil.copytree(session, tmp_path / page / "sessions" / "p01", copy_function=os.link)
        monkeypatch.chdir(tmp_path / page)
        for name in ("average-ave.fif", "noise-cov.fif"):
            shutil.copy(session / name, name)
        run_page(page, monkeypatch)


def run_page(page, monkeypatch):
    """Returns how many commands it ran."""
    count = 0
    for block in blocks_of(page, "sh", "text", "python"):
        if block.language != "python":
            for words in filter(can_run, block.commands()):
                run_command(words, block)
                count += 1
        elif not NOT_OURS.search(block.text):
            run_python(block, monkeypatch)
    return count


def run_command(words, block):
    expanded = [each for word in words[1:] for each in (sorted(Path().glob(word)) if "*" in word else [word])]
    result = rigctl(*expanded)
    assert result.status == 0, (str(block), words, result.err)


def run_python(block, monkeypatch):
    module = ModuleType(module_in(block) or "example")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    module.evoked = mne.read_evokeds("average-ave.fif", 0, verbose="error")  # an example may take it as given
    # Padded, so that a traceback gives the line of the page.
    exec(compile("\n" * block.line + block.text, block.page, "exec"), vars(module))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("```json\n{}\n```", "nothing checks"),
        ("```\nrigctl list\n```", "nothing checks"),
        ("- A list\n\n  ~~~text\n  Some output\n  ~~~", "nothing checks"),
        ("```sh\nrigctl list\nls\n```", "nothing checks"),
        ("```csv\nstimulus\nstandard\n```", "nothing checks"),
        ("```sh\nmake coffee\n```", "coffee"),
        ("```python\nfrom rigctl_drivers import Abacus\n```", "Abacus"),
        ('```toml\n[analysis]\nepok = ["0 ms", "1 s"]\n```', "no such key"),
        ("```toml\n[trigger]\nwidth = 8\n```", "trigger.width"),
    ],
)
def test_a_wrong_or_unknown_block_fails(text, cause, tmp_path):
    [block] = blocks_in(text, "new.md")
    with pytest.raises((AssertionError, Refusal), match=cause):
        check(block, tmp_path)


def test_a_wrong_option_fails(tmp_path):
    [block] = blocks_in("```sh\nrigctl plan touch.toml \\\n  [--sead 1]\n```", "new.md")
    with pytest.raises(Exception, match="--sead"):
        check(block, tmp_path)


@pytest.mark.parametrize(
    "command",
    [
        "rigctl run touch.toml --rig lab.toml --subject s01",
        "rigctl bridge acquisition-pc:1972",
        "rigctl replay s01/recording.xdf --network",
        "rigctl group s01 --out group --scheduler cluster",
        "rigctl export s01 --out /data/bids",
        "rigctl export s01 --out ../bids",
    ],
)
def test_what_would_leave_the_tests_folder_is_not_run(command):
    assert not can_run(command.split())
