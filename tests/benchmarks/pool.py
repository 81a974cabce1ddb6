import multiprocessing

import mne


def in_parallel(function, cases):
    """On every core, so not for anything that is timed. The first failure ends them all."""
    with multiprocessing.get_context("spawn").Pool(None, mne.set_log_level, ["error"]) as pool:
        return [result.get() for result in [pool.apply_async(function, case) for case in cases]]
