from pathlib import Path

import pytest
from hypothesis import settings

from tests.support import environment

environment.prepare()

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

RECORDINGS = Path(__file__).parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def recordings():
    """The folder of real recordings, which are not ours to ship."""
    if not RECORDINGS.is_dir():
        pytest.skip("the real recordings are not in ../shared/data")
    return RECORDINGS


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """Where the recordings are, a test that skips for want of one fails: else it would never run again."""
    report = yield
    if report.skipped and not hasattr(report, "wasxfail") and RECORDINGS.is_dir():
        reason = report.longrepr[-1]
        # A test may use the recordings and still be marked for one platform.
        opens_one = "recordings" in item.fixturenames and not item.get_closest_marker("skipif")
        if opens_one or "shared/data" in reason:
            report.outcome = "failed"
            report.longrepr = f"{RECORDINGS} is there, so this test may not skip for want of it. {reason}"
    return report
