"""Each effect against the table that it comes from."""

import copy
from collections import Counter

import mne
import numpy as np
import pytest
from scipy.optimize import curve_fit

from rigctl.sim.participant import Participant, Person, Sensation, load_sensors
from rigctl.sim.participant.cortex import areas_of

COHORT = [Person.called(f"s{number}", ideal=True) for number in range(200)]
TWELVE_MINUTES = np.arange(699) * 1.03


@pytest.fixture(scope="module")
def info():
    return load_sensors("biosemi16")


@pytest.fixture(scope="module")
def average(info):
    return Participant(info, seed=0, ideal=True)


@pytest.fixture(scope="module")
def null(info):
    return Participant(info, seed=0, effects=False, ideal=True)


def touches(*sites, time=0.0):
    return [Sensation(time, site, "touch", 1) for site in sites]


def sources_after(participant, sensations, attending=False):
    participant = copy.deepcopy(participant)
    participant.instruct(attending)
    for sensation in sensations:
        participant.feel(sensation)
    return participant.truth()["sources"]


def swings(participant, attending):
    block = [Sensation(time, "left-index-2", "touch", 1) for time in TWELVE_MINUTES]
    return {
        source["name"]: np.ptp(source["waveform_nAm"]) * source["responses"][0]["mean_gain"]
        for source in sources_after(participant, block, attending)
    }


def peaks(participant, *sites):
    """Summed as the study's one dipole for each region and hemisphere sums them."""
    sums = Counter()
    for source in sources_after(participant, touches(*sites)):
        sums[source["name"].rstrip("ci"), source["hemisphere"]] += source["peak_nAm"]
    return sums


def added_by(participant, act, length):
    acting, twin = copy.deepcopy(participant), copy.deepcopy(participant)
    act(acting)
    return acting.read(length).astype(float) - twin.read(length)


def test_attention_enlarges_sii_by_half_and_leaves_si(average):
    ignored, attended = swings(average, False), swings(average, True)
    # Table 4.3, between the two phalanges.
    assert ignored == pytest.approx({"SI": 17.5, "SIIc": 16.5, "SIIi": 10}, rel=0.01)
    assert attended["SI"] == ignored["SI"]
    for name in ("SIIc", "SIIi"):
        assert attended[name] / ignored[name] == pytest.approx(1.52, abs=0.03)
    ratio = average.truth()["effects"]["attention_ratio"]
    assert attended["SIIc"] / ignored["SIIc"] == pytest.approx(ratio, abs=0.01)


@pytest.mark.parametrize(("attending", "tau", "left"), [(False, 2.9, 4.8 / 15.4), (True, 7.1, 4.8 / 18.1)])
def test_sii_habituates_in_the_samples_as_in_table_4_4_and_recovers(average, attending, tau, left):
    minutes = np.arange(4)

    def two_blocks(participant):
        for times in (60.0 * minutes, [181.0]):
            participant.instruct(attending)
            for time in times:
                participant.feel(Sensation(time, "left-index-2", "touch", 1))

    sizes = np.linalg.norm(added_by(average, two_blocks, 182_000), axis=1)
    si, sii = (sizes[60_000 * minutes + latency] for latency in (33, 105))  # where each is alone
    (initial, final, fitted), _ = curve_fit(
        lambda t, initial, final, tau: final + (initial - final) * np.exp(-t / tau), minutes, sii / sii[0]
    )
    assert (fitted, final / initial) == pytest.approx((tau, left), rel=0.02)
    assert si == pytest.approx(si[0], rel=1e-3)
    assert sizes[181_105] == pytest.approx(sii[0], rel=1e-3)


# Table 5.2: the left thumb alone, the second site alone, and both, in nAm.
@pytest.mark.parametrize(
    ("site", "place", "table"),
    [
        ("left-thumb-2", ("SI", "right"), (14.5, 16.1, 17.2)),
        ("left-little-1", ("SI", "right"), (14.5, 11.4, 18.3)),
        ("right-thumb-1", ("SI", "right"), (14.5, 0, 14.2)),
        ("right-little-1", ("SI", "right"), (14.5, 0, 15.1)),
        ("left-thumb-2", ("SII", "right"), (20.0, 21.2, 20.5)),
        ("left-little-1", ("SII", "right"), (20.0, 16.3, 20.1)),
        ("right-thumb-1", ("SII", "right"), (20.0, 12.3, 23.5)),
        ("right-little-1", ("SII", "right"), (20.0, 9.2, 19.9)),
        ("left-thumb-2", ("SII", "left"), (10.1, 11.2, 12.2)),
        ("left-little-1", ("SII", "left"), (10.1, 8.5, 11.8)),
        ("right-thumb-1", ("SII", "left"), (10.1, 22.3, 21.9)),
        ("right-little-1", ("SII", "left"), (10.1, 19.8, 19.2)),
    ],
)
def test_two_sites_interact_as_in_table_5_2(average, site, place, table):
    thumb = "left-thumb-1"
    a, b, both = (peaks(average, *sites)[place] for sites in ([thumb], [site], [thumb, site]))
    assert both / (a + b) == pytest.approx(table[2] / (table[0] + table[1]), abs=0.09)


def test_it_does_not_matter_which_site_is_felt_first(average):
    def feeling(*sites):
        return added_by(average, lambda person: [person.feel(touch) for touch in touches(*sites)], 200)

    one, other = feeling("left-thumb-1", "right-little-1"), feeling("right-little-1", "left-thumb-1")
    np.testing.assert_allclose(one, other, atol=1e-4 * one.max())


def test_the_fingers_lie_as_buchner_found_them(average):
    one, three, five = (
        np.array(sources_after(average, [Sensation(0, site, "electric", 4.6e-3)])[0]["position_mm"])
        for site in ("left-thumb", "left-middle", "left-little")
    )
    assert np.linalg.norm([one - three, three - five], axis=1) == pytest.approx([11.4, 9.6], abs=0.05)
    assert np.sign(one - three).tolist() == np.sign(three - five).tolist() == [1, 1, -1]


def test_the_median_nerve_reaches_the_brain_stem_then_area_3b_then_area_1(average):
    sources = {
        s["name"]: s for s in sources_after(average, [Sensation(0, "left-wrist", "electric", 10.2e-3)])
    }
    latencies = {name: source["peak_latency_ms"] for name, source in sources.items()}
    assert latencies == {"SI": 20, "SIIc": 96, "SIIi": 99, "brain stem": 14, "P22": 22, "area 1": 25}
    assert [sources[name]["peak_nAm"] for name in ("SI", "SIIc", "SIIi")] == [8.1, 39.9, 35]
    assert sources["SI"]["waveform_nAm"][31] < 0
    origin = np.array(average.truth()["sphere"]["origin_mm"])
    for name, radial in [("SI", 0), ("area 1", 0), ("P22", 1)]:
        outwards = sources[name]["position_mm"] - origin
        assert outwards @ sources[name]["orientation"] / np.linalg.norm(outwards) == pytest.approx(
            radial, abs=1e-3
        )
    turn = np.degrees(np.arccos(np.dot(sources["SI"]["orientation"], sources["area 1"]["orientation"])))
    assert turn == pytest.approx(30, abs=2)
    assert sources["brain stem"]["position_mm"][2] < origin[2] - 25


def test_at_the_back_of_the_hand_si_is_alone_at_62_ms_and_sii_at_122(average):
    sources = sources_after(average, [Sensation(0, "right-dorsum", "electric", 16e-3)])
    si, sii, _ = (np.abs(source["waveform_nAm"]) for source in sources)
    assert si[62] > 10 * sii[62]
    assert sii[122] > 10 * si[122]
    assert min(si[90], sii[90]) > 10


def test_tms_wakes_the_same_places_as_the_nerve_of_the_other_side(info):
    nerve, coil = (Participant(info, seed, person="s1", ideal=True) for seed in (1, 2))
    by_nerve = sources_after(nerve, [Sensation(0, "left-wrist", "electric", 0.01)])[:3]
    by_coil = sources_after(coil, [Sensation(0, "right-si", "tms", 50)])
    assert [(s["name"], s["position_mm"]) for s in by_coil] == [
        (s["name"], s["position_mm"]) for s in by_nerve
    ]


def test_tms_responses_are_those_of_the_thesis(average):
    sources = sources_after(
        average, [Sensation(0, "right-si", "tms", 1.2 * average.person.thresholds["motor_power"])]
    )
    assert [(s["peak_latency_ms"], s["peak_nAm"]) for s in sources] == [(16, 33.7), (16, 26.8), (16, 17.1)]


def test_the_null_cohort_has_no_effect(null):
    assert null.truth()["effects"] is None
    assert swings(null, True) == swings(null, False)
    thumb, little = peaks(null, "left-thumb-1"), peaks(null, "left-little-1")
    assert thumb == little
    assert peaks(null, "left-thumb-1", "left-little-1") == thumb + little
    assert len(sources_after(null, touches("left-thumb-1", "left-little-1"))) == 3
    with_effects, without = Person.called("s1"), Person.called("s1", effects=False)
    assert (without.thresholds, without.sizes) == (with_effects.thresholds, with_effects.sizes)


def test_people_differ_within_bounds():
    for key, mean in {"sensory": 2.3e-3, "motor": 6.8e-3, "pain": 18e-3, "motor_power": 47}.items():
        relative = np.array([person.thresholds[key] for person in COHORT]) / mean
        assert 0.8 < relative.min() < 0.9 < 1.1 < relative.max() < 1.2
    ratios = [person.effects.describe()["attention_ratio"] for person in COHORT]
    assert np.mean(ratios) == pytest.approx(1.52, abs=0.03)
    assert 0.08 < np.std(ratios) < 0.2
    for person in COHORT:
        assert 39 < 43 * person.latency < 47
        assert person.sizes["SI"] > 0.8
        assert 0.9 < person.effects.ignored.tau < min(6.5, person.effects.attended.tau)
        for side in ("left", "right"):
            areas = areas_of(person, side, head_radius=0.075)
            assert max(np.linalg.norm(area.position) for area in areas.values()) < 0.89
            assert np.all(
                np.diff([abs(areas[name].position[0]) for name in ("little", "middle", "thumb")]) > 0
            )
    spread = np.std([areas_of(person, "right", 0.09)["SI"].position * 90 for person in COHORT], axis=0)
    assert 3 < np.linalg.norm(spread) < 8


@pytest.mark.parametrize(
    ("kind", "key", "report"),
    [("electric", name, name) for name in ("sensory", "motor", "pain")] + [("tms", "motor_power", "motor")],
)
def test_reports_rise_steeply_at_the_threshold(average, kind, key, report):
    def answers(factor):
        person, pulse = (
            copy.deepcopy(average),
            Sensation(0, "left-wrist", kind, factor * average.person.thresholds[key]),
        )
        return [report in person.reports(pulse) for _ in range(200)]

    assert [np.mean(answers(factor)) for factor in (0.9, 1, 1.1)] == pytest.approx([0, 0.5, 1], abs=0.08)
    assert answers(1) == answers(1)


def test_a_strong_current_of_either_sign_draws_every_report(average):
    assert copy.deepcopy(average).reports(Sensation(0, "left-wrist", "electric", -0.03)) == {
        "sensory",
        "motor",
        "pain",
    }


def test_the_eeg_passes_through_the_given_skull(info):
    skull = 0.01
    participant, touch = (
        Participant(info, seed=0, skull_conductivity=skull, ideal=True),
        touches("left-index-1"),
    )
    [si, *_], sphere = sources_after(participant, touch), participant.truth()["sphere"]
    assert sphere["conductivities_S_per_m"] == [0.33, 1.0, skull, 0.33]
    shells = mne.make_sphere_model("auto", "auto", info, sigmas=(0.33, 1, skull, 0.33), verbose="error")
    dipole = mne.Dipole([0], [np.array(si["position_mm"]) / 1e3], [1], [si["orientation"]], [100])
    field = mne.make_forward_dipole(dipole, shells, info, verbose="error")[0]["sol"]["data"][:, 0]
    expected = field * si["waveform_nAm"][33] * 1e-9
    observed = added_by(participant, lambda person: person.feel(*touch), 50)[33]
    np.testing.assert_allclose(observed, expected, atol=2e-3 * expected.max())


@pytest.mark.parametrize("skull", [0, -0.004, 4, float("nan")])
def test_an_impossible_skull_is_an_error(info, skull):
    with pytest.raises(ValueError, match="S/m"):
        Participant(info, seed=0, skull_conductivity=skull, ideal=True)
