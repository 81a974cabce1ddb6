"""Source models, scans and uncertainty. Every simulated field comes from MNE's forward model."""

import subprocess
import sys

import mne
import numpy as np
import pytest

import rigctl_analysis as api
from rigctl.sim.participant import load_sensors
from rigctl_analysis import AnalysisError, Source, Step
from rigctl_analysis.inverse.noise import baseline_noise
from rigctl_analysis.inverse.scans import MneScans, eigenmaps
from rigctl_analysis.inverse.sequence import fit_steps
from rigctl_analysis.inverse.uncertainty import against_chance, cloud_of, split_half, stability
from rigctl_analysis.inverse.whitened_forward import Average, space_of
from tests.analysis import simulated
from tests.analysis.simulated import FORWARDS, SI, SII, UP, bump, evoked_of, shipped, tangential, touch

TIMES = np.arange(-50, 201) / 1e3
FIRST = Step(window=(0.02, 0.045), fit={"SI": Source()})


@pytest.fixture(scope="module")
def both():
    return load_sensors("neuromag306+biosemi64")


@pytest.fixture(scope="module")
def meg():
    info = load_sensors("neuromag306")
    return mne.pick_info(info, mne.pick_types(info, meg="mag"))


@pytest.fixture(scope="module")
def space(meg):
    return space_of(meg, None)


@pytest.fixture(scope="module")
def clean(meg):
    return touch(meg)


def fit(space, evoked, *steps, side=None):
    return fit_steps(space, Average.of(evoked), steps, side)


def miss(result, name, position):
    return np.linalg.norm(result.sources[name].placed.position - position)


def test_a_simulated_attend_block_gives_si_and_both_sii():
    info = load_sensors("neuromag306")
    slower = mne.EvokedArray(np.zeros((306, 10)), info).decimate(2, verbose="error").info  # half the work
    block = simulated.attend_block(slower, seed=0)
    result = fit(space_of(block.evoked.info, block.noise), block.evoked, *shipped("si-sii"), side="left")
    for name, (distance, correlation) in simulated.errors(result, block).items():
        assert distance < simulated.LIMITS[name]
        assert correlation > 0.95
    assert not result.notes


@pytest.mark.parametrize("modality", ["meg", "eeg", "both"])
def test_without_noise_the_model_is_exact(both, modality):
    evoked, positions, waveforms = touch(both)
    dipoles, residual = api.fit_sources(evoked, None, shipped("si-sii"), side="left", modality=modality)
    assert [dipole.name for dipole in dipoles] == list(positions)
    for dipole in dipoles:
        assert dipole.pos[0] == pytest.approx(positions[dipole.name], abs=1e-4)
        assert dipole.amplitude == pytest.approx(waveforms[dipole.name], abs=0.1e-9)
    for kind in residual.get_channel_types(unique=True):
        assert np.abs(residual.get_data(kind)).max() < 0.005 * np.abs(evoked.get_data(kind)).max()


def test_an_unknown_side_comes_from_the_field_and_a_given_one_is_kept(space, clean):
    assert fit(space, clean[0], *shipped("si-sii")).side == "left"
    wrong = fit(space, clean[0], shipped("si-sii")[0], side="right")
    assert wrong.side == "right"
    assert "SI" in wrong.withheld
    assert wrong.notes


def test_a_mirrored_pair_is_symmetric_and_holds_the_earlier_source(space, clean):
    evoked, positions, _ = clean
    seeded = Step(window=(0.02, 0.04), fit={"SI": Source(position=tuple(SI))})
    pair = Step(window=(0.06, 0.11), fit={"c": Source(side="right"), "i": Source(mirror="c")})
    result = fit(space, evoked, seeded, pair)
    assert miss(result, "SI", SI) == 0
    assert result.sources["SI"].evidence is None
    assert result.sources["SI"].dipole.orientation @ tangential(evoked.info, SI, FORWARDS) > 0.999
    assert miss(result, "c", SII) < 2e-4
    assert miss(result, "i", positions["SIIi"]) == pytest.approx(miss(result, "c", SII), abs=1e-6)


def test_a_subset_of_sensors_is_all_that_a_step_sees(meg, space):
    evoked = evoked_of(meg, SI, FORWARDS, 20e-9 * bump(TIMES, 0.04, 0.01))
    left = [channel["loc"][0] < 0 for channel in meg["chs"]]
    evoked.data[left] = np.random.default_rng(0).normal(0, 1e-12, evoked.data[left].shape)
    right = [name.replace(" ", "") for name, spoilt in zip(meg.ch_names, left, strict=True) if not spoilt]
    assert miss(fit(space, evoked, Step(window=(0.02, 0.06), fit=FIRST.fit, sensors=right)), "SI", SI) < 1e-5


def test_subtracting_an_earlier_source_uncovers_the_next(meg, space):
    far = SII * (-1, 1, 1)
    waveforms = [
        30e-9 * (bump(TIMES, 0.03, 0.008) + bump(TIMES, 0.09, 0.01)),
        10e-9 * bump(TIMES, 0.09, 0.01),
    ]
    evoked = evoked_of(meg, [SI, far], [FORWARDS, UP], waveforms)
    later = {
        how: Step(window=(0.07, 0.11), fit={"SII": Source()}, earlier=how) for how in ("subtract", "ignore")
    }
    assert miss(fit(space, evoked, FIRST, later["subtract"]), "SII", far) < 0.002
    assert miss(fit(space, evoked, FIRST, later["ignore"]), "SII", SI) < 0.01


def test_oblique_projection_separates_two_components_at_one_place(meg, space):
    ways = [tangential(meg, SII, UP), tangential(meg, SII, UP + FORWARDS)]
    waveforms = [20e-9 * bump(TIMES, 0.08, 0.01), 12e-9 * bump(TIMES, 0.13, 0.01)]
    source = Source(regional=True, project={"P80": 0.08, "P130": 0.13})
    result = fit(
        space, evoked_of(meg, [SII, SII], ways, waveforms), Step(window=(0.05, 0.16), fit={"SII": source})
    )
    assert result.labels == ["SII.P80", "SII.P130"]
    assert result.waveforms == pytest.approx(np.array(waveforms), abs=1e-11)


def test_buchners_model_finds_brain_stem_tangential_and_radial_sources():
    info = load_sensors("biosemi64")
    space = space_of(info, None)
    offsets = {"B": (0, -0.01, -0.03), "T": (0.04, -0.005, 0.045), "R": (0.038, 0.006, 0.052)}
    places = {name: np.add(space.sphere.origin, offset) for name, offset in offsets.items()}
    ways = [UP, tangential(info, places["T"], FORWARDS), offsets["R"] / np.linalg.norm(offsets["R"])]
    waveforms = [
        size * bump(TIMES, at, 0.0012) for size, at in ((20e-9, 0.014), (12e-9, 0.02), (8e-9, 0.022))
    ]
    result = fit(
        space, evoked_of(info, list(places.values()), ways, waveforms), *shipped("sep-early"), side="left"
    )
    assert result.steps[2].window == pytest.approx((0.014, 0.014))
    for name, place in places.items():
        assert miss(result, name, place) < 0.001


def test_two_sources_a_quarter_cycle_apart_are_scanned_while_one_dipole_wanders(meg):
    phase = 2 * np.pi * 9.5 * TIMES
    ways = [tangential(meg, SI, FORWARDS), tangential(meg, SII, UP)]
    evoked = evoked_of(meg, [SI, SII], ways, 30e-9 * (TIMES >= 0) * [np.sin(phase), np.cos(phase)], nave=20)
    found = np.unique([dipole.pos[0] for dipole in api.scan_sources(evoked, None, (0, 0.2))[0]], axis=0)
    assert found == pytest.approx(np.array([SI, SII]), abs=0.001)
    path = api.fit_moving_dipole(evoked.crop(0, 0.105), None).pos
    distances = np.linalg.norm(path[:, None] - [SI, SII], axis=2)
    assert (distances.min(axis=0) < 0.002).all()
    assert distances.min(axis=1).max() > 0.01


def test_one_dipole_passes_between_two_sources_5_mm_apart(meg):
    places = np.array([SI, SI + 0.005 * FORWARDS])

    def moving(lag):
        waveforms = [30e-9 * bump(TIMES, 0.03 + delay, 0.003) for delay in (0, lag)]
        evoked = evoked_of(meg, places, [FORWARDS, FORWARDS], waveforms, nave=50).crop(0.028, 0.032 + lag)
        dipole = api.fit_moving_dipole(evoked, None)
        assert dipole.gof.min() > 96
        return np.linalg.norm(dipole.pos[:, None] - places, axis=2)

    serial = moving(0.006)
    assert max(serial[0, 0], serial[-1, 1]) < 0.001
    assert serial[5] == pytest.approx(0.0025, abs=0.001)
    assert moving(0) == pytest.approx(0.0025, abs=0.001)


def test_distances_between_phantom_wires_are_right_to_one_percent(meg, space):
    angles = np.array([-1.3, -0.5, 0.0, 0.3, 1.3])
    places = space.sphere.origin + 0.075 * np.column_stack([np.sin(angles), 0 * angles, np.cos(angles)])
    current, found = 20e-9 * np.sin(2 * np.pi * 20 * TIMES), []
    for seed, place in enumerate(places):
        wire = place + np.outer(np.linspace(-0.0028, 0.0028, 5), FORWARDS)  # five pieces of 7 mm in all
        evoked = evoked_of(meg, wire, [FORWARDS] * 5, [current] * 5, nave=10, seed=seed)
        found.append(fit(space, evoked, Step(window=(0, 0.2), fit=FIRST.fit)).sources["SI"].placed.position)
    first, second = np.triu_indices(len(places), 1)
    true, measured = (np.linalg.norm(p[first] - p[second], axis=1) for p in (places, np.array(found)))
    assert measured == pytest.approx(true, rel=0.01)


def test_mnes_scans_find_the_sources(meg, space):
    waveforms = [30e-9 * bump(TIMES, 0.04, 0.01), 20e-9 * bump(TIMES, 0.09, 0.01)]
    far = SII * (-1, 1, 1)
    average = Average.of(evoked_of(meg, [SI, far], [FORWARDS, UP], waveforms, nave=10))
    maps, scans = eigenmaps(space, average, (0.02, 0.12)), MneScans(space, 0.012)
    assert maps.significant == 2
    music = scans.rap_music(average, (0.02, 0.12), 2)
    for place in (SI, far):
        assert min(miss(music, name, place) for name in music.sources) < 0.012
    currents = scans.minimum_norm(average, (0.02, 0.06))
    assert np.linalg.norm(currents.positions[currents.peak[0]] - SI) < 0.01


def test_the_ellipsoid_holds_the_truth_in_correlated_noise(meg):
    assert 0.9 <= simulated.ellipsoid_hits(meg, 200, 100) <= 0.98


def test_the_cloud_has_the_spread_that_mne_gives(meg):
    evoked = evoked_of(meg, SI, FORWARDS, [10e-9], tmin=0, nave=4)
    noise = mne.make_ad_hoc_cov(meg)
    cloud = api.dipole_cloud(evoked, noise, 0.0)
    per_average = mne.Covariance(noise.data / 4, meg.ch_names, [], [], 1)
    evoked.nave = 1
    theirs = mne.fit_dipole(evoked, per_average, mne.make_sphere_model((0, 0, 0.04), None), verbose="error")[
        0
    ]
    assert cloud.pos.mean(axis=0) == pytest.approx(theirs.pos[0], abs=3e-4)
    limits = [theirs.conf[axis][0] for axis in ("depth", "long", "trans")]
    assert 1.96 * np.linalg.norm(cloud.pos.std(axis=0)) == pytest.approx(np.linalg.norm(limits), rel=0.1)


def test_a_real_source_passes_the_checks_that_noise_fails(meg, space):
    def checked(size):
        halves = [
            evoked_of(meg, SI, FORWARDS, size * bump(TIMES, 0.04, 0.01), nave=5, seed=s) for s in (1, 2)
        ]
        average = Average((halves[0].data + halves[1].data) / 2, TIMES, 10)
        result = fit_steps(space, average, [FIRST])
        halves = tuple(map(Average.of, halves))
        chance = against_chance(space, average, result, 500, halves)["SI"]
        return result, average, split_half(space, halves, result)["SI"], chance

    result, average, distances, chance = checked(20e-9)
    assert not result.notes
    assert max(distances) < 0.001
    assert stability(space, average, result, 0.003)["SI"].stable
    assert chance.percentile > 99
    assert not against_chance(space, average, result, 500)
    assert cloud_of(space, result.sources["SI"], 100).semi_axes[0] < 0.002
    result, _, distances, _ = checked(0.0)
    assert "does not stand out" in result.notes[0]
    assert max(distances) > 0.01


def test_the_real_field_has_si_opposite_the_stimulus_and_no_merged_pair(recordings):
    evoked = mne.read_evokeds(recordings / "sef-ctf151-ave.fif", "average", verbose="error")
    result = fit(space_of(evoked.info, baseline_noise(evoked, -0.005)), evoked, *shipped("si-sii"))
    assert result.side == "right"
    assert miss(result, "SI", (-0.0552, 0.0051, 0.0958)) < 0.015  # MNE's single dipole at 42 ms
    # The later fields come from near SI, and nothing in them places SII.
    assert set(result.withheld) == {"SIIc", "SIIi"}
    assert np.abs(result.waveforms).max() < 100e-9


def test_the_real_potential_has_a_deep_source_at_14_ms(recordings):
    evoked = mne.read_evokeds(recordings / "sep-eeg256-ave.fif", 0, verbose="error")
    evoked.apply_baseline((None, -0.005), verbose="error")
    space = space_of(evoked.info, None)
    result = fit(space, evoked, *shipped("sep-early"), side="right")
    assert {"T", "R"} <= set(result.withheld)
    stem = result.sources["B"].dipole
    assert stem.latency == pytest.approx(0.0137, abs=0.0005)
    assert stem.position[2] < space.sphere.origin[2]


@pytest.mark.parametrize(
    ("step", "cause"),
    [
        (Step(window=(0.1, 0.5), fit=FIRST.fit), "does not lie within"),
        (Step(window=(0, 0.1), fit={}), "fits no source"),
        (Step(window=(0, 0.1), fit={"a": Source(at="b")}), "No earlier step"),
        (Step(window=(0, 0.1), fit={"a": Source(mirror="a")}), "same step"),
        (Step(window=(0, 0.1), fit={"a": Source(position=(45, 5, 90))}), "outside the brain"),
        (Step(window=(0, 0.1), fit={"a": Source(orientation="radial")}), "no radial"),
        (
            Step(window=(0, 0.1), fit={"a": Source(regional=True, project={"x": 0.04, "y": 0.04})}),
            "independent",
        ),
        (Step(window=(0, 0.1), fit=FIRST.fit, sensors=["EEG*"]), "No channel matches"),
        (Step(window=(0, 0.1), fit=FIRST.fit, sensors=["MEG 011?"]), "Choose more sensors"),
    ],
)
def test_impossible_steps_are_refused(space, clean, step, cause):
    with pytest.raises(AnalysisError, match=cause):
        fit(space, clean[0], step)


def test_the_package_and_the_tables_import_nothing_heavy():
    code = (
        "import sys, rigctl.protocol.analysis.methods, rigctl_analysis.errors\n"
        "assert not {'mne', 'numpy', 'numba'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
    assert all(getattr(api, name).__doc__ for name in api.__all__)
