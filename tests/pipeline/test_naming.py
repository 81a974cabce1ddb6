"""A source carries an area's name only where the data place it there. All fields are MNE's."""

import json

import mne
import numpy as np
import pytest

from rigctl.pipeline.fitting import load_averages
from rigctl.pipeline.methods.comparisons import Comparison
from rigctl.pipeline.methods.heads import MegSession
from rigctl.pipeline.methods.runner import apply_methods
from rigctl.protocol.analysis.methods import FromMegSection
from rigctl.protocol.protocol import Protocol
from rigctl.sim.participant import load_sensors
from rigctl_analysis.inverse import Average, SeedSource, Source, Step, fit_steps, seeded, seeds_of
from rigctl_analysis.inverse.whitened_forward import space_of
from tests.analysis.simulated import FORWARDS, SI, SII, UP, bump, evoked_of, shipped, tangential, touch

TIMES = np.arange(-50, 201) / 1e3
PARIETAL = np.array([0.027, -0.036, 0.092])
HEAD = """format = 1
title = "t"
[stimuli.often]
code = 1
kind = "touch"
sites = ["left-index-1"]
duration = "25 ms"
[stimuli.seldom]
code = 2
kind = "touch"
sites = ["left-index-2"]
duration = "25 ms"
[analysis]
epoch = ["-50 ms", "200 ms"]
"""
MODEL = 'sources.model = "si-sii"\n'


@pytest.fixture(scope="module")
def meg():
    info = load_sensors("neuromag306")
    return mne.pick_info(info, mne.pick_types(info, meg="mag"))


@pytest.fixture(scope="module")
def space(meg):
    return space_of(meg, None)


@pytest.fixture(scope="module")
def parietal(meg):
    return evoked_of(meg, PARIETAL, FORWARDS, 15e-9 * bump(TIMES, 0.1, 0.015)).data


@pytest.fixture(scope="module")
def clean(meg):
    return touch(meg)


def noisy(evoked, name, nave, seed):
    made = evoked.copy()
    made.data = made.data + np.random.default_rng(seed).normal(0, 20e-15 / np.sqrt(nave), made.data.shape)
    made.comment, made.nave = name, nave
    return made


def miss(fit, name, position):
    return np.linalg.norm(fit.sources[name].placed.position - position)


def test_a_source_that_the_model_lacks_is_shown_unnamed_and_moves_no_other(space, clean, parietal):
    evoked, positions, waveforms = clean
    fit = fit_steps(
        space, Average(noisy(evoked, "", 20, 0).data + parietal, TIMES, 20), shipped("si-sii"), "left"
    )
    assert list(fit.sources) == [*positions, "unnamed-1"]
    for name, position in (positions | {"unnamed-1": PARIETAL}).items():
        assert miss(fit, name, position) < 0.002
    assert fit.named_waveforms()["SIIc"] == pytest.approx(waveforms["SIIc"], abs=3e-9)


def test_ones_own_step_after_the_model_takes_over_the_unnamed_source(space, clean, parietal):
    steps = [*shipped("si-sii"), Step(window=(0.08, 0.12), fit={"PPC": Source()})]
    fit = fit_steps(space, Average(clean[0].data + parietal, TIMES, 20), steps, "left")
    assert list(fit.sources) == ["SI", "SIIc", "SIIi", "PPC"]
    assert miss(fit, "PPC", PARIETAL) < 0.001


def test_what_rests_on_a_withheld_name_is_withheld_too(meg, parietal, tmp_path):
    evoked = evoked_of(meg, SI, FORWARDS, 16e-9 * bump(TIMES, 0.043, 0.012), nave=20)
    evoked.data, evoked.comment = evoked.data + parietal, "often"
    measures = """peaks.P80m = { of = "SIIc", window = ["60 ms", "120 ms"] }
    components.late.window = ["60 ms", "120 ms"]"""
    protocol = Protocol.parse(HEAD + MODEL + measures, "p.toml")
    findings = apply_methods(protocol.analysis, [evoked], None, {"often": "left"})
    found = findings.as_json("often")
    assert [source["name"] for source in found["sources"]] == ["SI", "unnamed-1"]
    assert found["sources"][1]["position_mm"] == pytest.approx(PARIETAL * 1e3, abs=2)
    assert set(found["source_model"]["withheld"]) == {"SIIc", "SIIi"}
    assert [peak["name"] for peak in found["peaks"]] == ["SI"]
    assert "often: no peak P80m. The name SIIc is withheld." in findings.warnings

    comparison = Comparison(protocol, [evoked], None)
    assert [row["waveform"] for row in comparison.measure().components] == ["SI"]
    assert list(seeds_of(comparison.pools["left"].fit)) == ["SI"]

    (tmp_path / "results.json").write_text(json.dumps({"conditions": {"often": found}}))
    table = FromMegSection(sources=["SI", "SIIc"], window=["10 ms", "100 ms"])
    assert list(MegSession(tmp_path).seeds(table, None)) == ["SI"]


def test_noise_gets_no_name_and_neither_does_an_absurd_size(meg, space):
    noise = np.random.default_rng(0).normal(0, 20e-15, (102, len(TIMES)))
    fit = fit_steps(space, Average(noise, TIMES, 1), shipped("si-sii"), "left")
    assert set(fit.withheld) == {"SI", "SIIc", "SIIi"}
    huge = evoked_of(meg, SII, tangential(meg, SII, UP), 1275e-9 * bump(TIMES, 0.09, 0.01))
    fit = fit_steps(space, Average.of(huge), [Step(window=(0.07, 0.11), fit={"SII": Source(area="SII")})])
    assert "1275 nAm" in fit.withheld["SII"]
    assert list(fit.sources) == ["unnamed-1"]


def test_the_regional_source_stays_where_there_is_no_radial_one_to_split_off():
    info = load_sensors("biosemi64")
    space = space_of(info, None)
    places = np.add(space.sphere.origin, [(0, -0.01, -0.03), (0.04, 0.0, 0.05)])
    waveforms = [20e-9 * bump(TIMES, 0.014, 0.0012), 12e-9 * bump(TIMES, 0.02, 0.0015)]
    evoked = evoked_of(info, places, [UP, tangential(info, places[1], FORWARDS)], waveforms, nave=20)
    fit = fit_steps(space, Average.of(evoked), shipped("sep-early"), "left")
    assert fit.labels == ["B", "cortex.1", "cortex.2", "cortex.3"]
    assert set(fit.withheld) == {"T", "R"}
    assert miss(fit, "cortex", places[1]) < 0.003


def test_a_condition_of_few_trials_is_read_at_the_pooled_sources(meg, clean):
    faint, positions, waveforms = clean[0].copy(), *clean[1:]
    faint.data *= 0.1
    evokeds = [noisy(faint, "often", 900, 1), noisy(faint, "seldom", 1, 2)]
    analysis = Protocol.parse(HEAD + MODEL, "p.toml").analysis
    findings = apply_methods(analysis, evokeds, None, {"often": "left", "seldom": "left"})
    often, seldom = (findings.as_json(name)["sources"] for name in ("often", "seldom"))
    assert not any("pooled" in source for source in often)
    assert [source["name"] for source in seldom] == list(positions)
    for source in seldom[1:]:
        assert source["pooled"]
        assert source["position_mm"] == pytest.approx(positions[source["name"]] * 1e3, abs=3)
    read, truth = findings.conditions["seldom"].fit.named_waveforms()["SIIi"], 0.1 * waveforms["SIIi"]
    assert read @ truth / (truth @ truth) == pytest.approx(1, abs=0.3)


def test_a_seed_that_is_a_little_off_keeps_its_whole_waveform(space, clean):
    evoked, positions, waveforms = clean
    place = (positions["SIIc"] + (0, 0.008, 0) - space.sphere.origin) / space.sphere.radius
    steps = seeded(shipped("si-sii"), {"SIIc": SeedSource(place, UP[None])}, space.sphere, space.confine)
    fit = fit_steps(space, Average(evoked.data, TIMES, 20), steps, "left")
    assert list(fit.sources) == list(positions)
    assert fit.named_waveforms()["SIIc"].max() == pytest.approx(waveforms["SIIc"].max(), rel=0.2)


def test_fit_warns_of_offsets_and_takes_the_protocols_baseline(clean, tmp_path):
    level = noisy(clean[0], "often", 20, 3).apply_baseline((None, 0))
    offsets = np.random.default_rng(0).normal(0, 100e-15, (102, 1))
    for name, data in (("level", level.data), ("offset", level.data + offsets)):
        mne.EvokedArray(data, level.info, level.tmin, "often").save(tmp_path / f"{name}-ave.fif")

    def loaded(name, protocol=None):
        told = []
        (evoked,) = load_averages(tmp_path / f"{name}-ave.fif", None, None, None, told.append, protocol)
        return evoked.data, " ".join(told)

    assert "offsets" not in loaded("level")[1]
    assert "Give --baseline -50.0ms 0ms" in loaded("offset")[1]
    longer = HEAD.replace("-50 ms", "-100 ms") + 'baseline = ["-100 ms", "0 ms"]'
    data, told = loaded("offset", Protocol.parse(longer, "p.toml"))
    assert data == pytest.approx(level.data, abs=1e-18)
    assert "holds -50.0 to 0.0 ms" in told
