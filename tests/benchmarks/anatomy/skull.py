"""How well the skull's conductivity is recovered, in people's own heads and in the template."""

import itertools

import mne
import numpy as np

from rigctl.pipeline.methods.runner import apply_methods
from rigctl.pipeline.offline import analyse
from rigctl.protocol.analysis.methods import Methods
from rigctl.protocol.bundled import find_protocol
from rigctl_analysis.anatomy.person import Anatomy
from tests.analysis import known_heads as known
from tests.support.in_memory import changed, job_of, record, sensors_of

from ..pool import in_parallel
from ..tables import print_table


def _quickly(tables):
    tables["blocks"][0]["interval"] = ["550 ms", "650 ms"]
    tables["analysis"] |= {"epoch": ["-200 ms", "200 ms"], "baseline": ["-200 ms", "-3 ms"]}


def _in_person(true, seed, person):
    bundled, protocol = find_protocol("median-sii").analysis, changed("median-sii", _quickly)
    info = sensors_of(person, "neuromag306+biosemi32", 500)
    results = analyse(job_of(protocol, record(protocol, info, person, seed, skull_conductivity=true / 1e3)))
    methods = Methods(sources=bundled.sources, skull=bundled.skull)
    return _cell(methods, results.evokeds()[0], results.covariance, true)


def _in_bem(true):
    """One dipole in the scaled template, with MNE's three-layer fields and ad hoc noise."""
    info = known.sensors("neuromag306+biosemi32")
    noise, conductor = mne.make_ad_hoc_cov(info), Anatomy(info).layers.with_skull(true / 1e3).conductor
    data = np.outer(
        known.bem_gain(info, 0.9 * known.SI[None], conductor, None)[0] @ (0, 30e-9, 0), np.hanning(20)
    )
    data += np.sqrt(noise.data / 4)[:, None] * np.random.default_rng(0).normal(size=data.shape)
    evoked = mne.EvokedArray(data, info, comment="dipole", nave=4)
    return _cell(Methods(head="bem", skull={"window": ["0 ms", "19 ms"]}), evoked, noise, true)


def _cell(methods, evoked, noise, true):
    found = apply_methods(methods, [evoked], noise, {evoked.comment: "left"}).conditions[evoked.comment]
    if "skull" not in found.outputs:
        return "none"
    skull = found.outputs["skull"].calibration
    value = skull.conductivity * 1e3
    return f"{value:.1f} ({100 * (value / true - 1):+.0f} %, {skull.curve})"


def main(skulls=(4, 8, 15), people=("P1", "P2", "P3"), in_bem=(3, 15)):
    cases = enumerate(itertools.product(skulls, people), 100)
    cells = iter(in_parallel(_in_person, [(true, seed, person) for seed, (true, person) in cases]))
    print_table(["True (mS/m)", *people], [[true, *(next(cells) for _ in people)] for true in skulls])
    cells = in_parallel(_in_bem, [(true,) for true in in_bem])
    print_table(["True (mS/m)", "Calibrated in the BEM"], zip(in_bem, cells, strict=True))


if __name__ == "__main__":
    mne.set_log_level("error")
    main()
