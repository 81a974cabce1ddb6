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
