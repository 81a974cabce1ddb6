import os
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings

from rigctl.acquisition.live import lsl

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

RECORDINGS = Path(__file__).parents[2] / "shared" / "data"

# LSL stays on loopback: in this process, and through its config file in every process started from it.
_lsl_folder = tempfile.TemporaryDirectory()
Path(_lsl_folder.name, "lsl_api.cfg").write_text(lsl.LOOPBACK)
os.environ["LSLAPICFG"] = str(Path(_lsl_folder.name, "lsl_api.cfg"))
lsl.keep_on_this_machine()
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MNE_USE_NUMBA", "false")


@pytest.fixture(scope="session")
def recordings():
    """The folder of real recordings, which are not ours to ship."""
    if not RECORDINGS.is_dir():
        pytest.skip("the real recordings are not in ../shared/data")
    return RECORDINGS
