"""Tests may skip where there are no real recordings, and only there."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

HERE = Path(__file__).parent
SUITE = """
import pytest

def test_opens_a_missing_file(recordings):
    (recordings / "gone.fif").read_bytes()

def test_skips_without_its_file(recordings):
    pytest.skip("gone.fif is missing")

@pytest.mark.skipif(True, reason="gone.fif is not in ../shared/data")
def test_is_marked_to_skip_without_its_file():
    pass

@pytest.mark.skipif(True, reason="needs another platform")
def test_skips_for_another_reason(recordings):
    pass
"""


@pytest.mark.parametrize(
    ("is_there", "code", "outcome"), [(False, 0, "4 skipped"), (True, 1, "2 failed, 1 skipped, 1 error")]
)
def test_a_missing_recording_fails_the_run_if_the_folder_is_there(tmp_path, is_there, code, outcome):
    (suite := tmp_path / "clone" / "suite").mkdir(parents=True)
    shutil.copy(HERE / "conftest.py", suite)
    (suite / "test_some.py").write_text(SUITE, encoding="utf-8")
    if is_there:
        (tmp_path / "shared" / "data").mkdir(parents=True)
    settings = os.environ | {"PYTHONPATH": str(HERE.parent), "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    command = [sys.executable, "-m", "pytest", "-q"]
    run = subprocess.run(command, cwd=suite, env=settings, capture_output=True, text=True)
    assert outcome in run.stdout.splitlines()[-1], run.stdout
    assert run.returncode == code
