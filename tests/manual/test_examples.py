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
from tests.support.files import json_of

WALK_THROUGHS = ("meg-lab.md", "eeg-lab.md", "other-recording.md")

ON_FILES = {"list", "inspect", "new", "check", "plan", "simulate", "analyze", "fit", "export", "group"}
NOT_OURS = re.compile(
    r"--network|--scheduler|://|\w:\d{2,5}\b|\b\d+(\.\d+){3}\b"  # a host
    r"|\b(COM|LPT)\d"  # a port
    r"|rigctl\.connect\((?![^)]*sim=True)"  # the ports of a rig
    r"|(^|[\s\"'=])(/\w|~|\.\./|[A-Z]:[\\/])"  # a path outside the test's folder, as under /dev
)
PLACEHOLDERS = {"PROTOCOL", "SESSION", "SOURCE", "DIR", "FILE", "NAME", "ID"}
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


@pytest.fixture
def empty_folder(tmp_path, monkeypatch):
    for variable in ("DISPLAY", "WAYLAND_DISPLAY"):
        monkeypatch.delenv(variable, raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 1)  # keeps `group` in this process
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_the_eeg_walk_through_finds_the_n20(empty_folder, monkeypatch):
    assert run_page("eeg-lab.md", monkeypatch) == 4
    results = json_of(empty_folder / "rehearsal")
    n20 = results["conditions"]["left/median"]["components"]["N20"]["P4-Fz"]
    assert results["verdict"]["grade"] == "good"
    assert n20["amplitude"] < -2 * n20["standard_error"]
    assert 18 < n20["latency_ms"] < 22


def test_the_walk_through_of_another_recording_finds_its_source(empty_folder, monkeypatch):
    assert run_page("other-recording.md", monkeypatch) == 2
    pulse = json_of(empty_folder / "result")["conditions"]["pulse"]
    assert (pulse["dipole_above_noise"], pulse["dipole"]["position_mm"][0] > 20) == (True, True)


@pytest.mark.timeout(600)
def test_the_meg_walk_through_finds_si_and_sii_and_the_other_examples_run_on_it(empty_folder, monkeypatch):
    """One test, so that its session is simulated once however the suite is shared out."""
    assert run_page("meg-lab.md", monkeypatch) == 9
    session = empty_folder / "simulated"
    assert {"SI", "SIIc"} <= {
        each["name"] for each in json_of(session)["conditions"]["attend/standard"]["sources"]
    }
    for page in (page.name for page in PAGES if page.name not in WALK_THROUGHS):
        shutil.copytree(session, empty_folder / page / "sessions" / "p01", copy_function=os.link)
        monkeypatch.chdir(empty_folder / page)
        for name in ("average-ave.fif", "noise-cov.fif"):
            shutil.copy(session / name, name)
        run_page(page, monkeypatch)


def run_page(page, monkeypatch):
    """Returns how many commands it ran."""
    count = 0
    for block in blocks_of(page, "sh", "text", "python", "toml"):
        if block.language == "toml":
            if named := re.match(r"# (at the end of )?([\w-]+\.toml)\n", block.text):
                with Path(named[2]).open("a" if named[1] else "x", encoding="utf-8") as file:
                    file.write(block.text)
        elif block.language != "python":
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
    if block.page not in WALK_THROUGHS:  # an example may take it as given
        module.evoked = mne.read_evokeds("average-ave.fif", 0, verbose="error")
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
