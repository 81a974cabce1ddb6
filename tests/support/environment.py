import os
import tempfile
from pathlib import Path

from rigctl.acquisition.live import lsl

_folder = tempfile.TemporaryDirectory()


def prepare():
    """LSL stays on loopback: here, and through its config file in every process started from here."""
    config = Path(_folder.name, "lsl_api.cfg")
    config.write_text(lsl.LOOPBACK)
    os.environ["LSLAPICFG"] = str(config)
    lsl.keep_on_this_machine()
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("MNE_USE_NUMBA", "false")
