import mne
import numpy as np
import pytest

from rigctl_analysis.anatomy.person import Anatomy
from rigctl_analysis.anatomy.template import Template
from rigctl_analysis.errors import AnalysisError
from rigctl_analysis.forward import BemHead, LocalSpheres
from rigctl_analysis.forward.model import SphereForward
from rigctl_analysis.forward.surface import Layers, Surface, icosphere
from rigctl_analysis.inverse.fitters import GeneralFitter
from rigctl_analysis.inverse.scans import MneScans
from rigctl_analysis.inverse.whitened_forward import Average, WhitenedForward
from tests.analysis import known_heads as known
from tests.analysis.simulated import gain

POSITIONS = np.array([[0.035, 0.01, 0.075], [-0.04, 0.0, 0.06], [0.0, 0.02, 0.07]])


@pytest.fixture(autouse=True)
def _quiet():
    with mne.use_log_level("error"):
        yield


@pytest.fixture(scope="module", params=[("ctf151", 1), ("biosemi32", 3)], ids=["meg", "eeg"])
def bem(request, tmp_path_factory):
    sensors, layers = request.param
    info = known.sensors(sensors)
    with mne.use_log_level("error"):
        files = known.bem_files(info, tmp_path_factory.mktemp("bem"), layers, level=2)
    return BemHead(SphereForward(info), Anatomy(info, *files).layers), files


def ball(centre, radius):
    directions, triangles = icosphere(2)
    return Layers((Surface(centre + radius * directions, triangles, np.array(centre)),), (0.3,), "a ball")


def channel_fields(head, positions):
    return (head.readings(positions) @ head.mixing.T).mT


def assert_slopes_are_those_of_readings(head):
    moments = np.random.default_rng(0).normal(size=(3, 3))
    for axis, step in enumerate(1e-6 * np.eye(3)):
        change = (head.readings(POSITIONS + step) - head.readings(POSITIONS - step)) / 2e-6
        expected = np.einsum("pq,pqs->ps", moments, change)
        assert (
            np.abs(head.slopes(POSITIONS, moments)[:, axis] - expected).max() < 1e-5 * np.abs(expected).max()
        )


def test_bem_fields_are_mnes(bem):
    head, files = bem
    expected = known.bem_gain(head.info, POSITIONS, *files)
    if head.modality == "eeg":
        expected -= expected.mean(axis=1, keepdims=True)
    assert np.abs(channel_fields(head, POSITIONS) - expected).max() < 1e-5 * np.abs(expected).max()
    assert_slopes_are_those_of_readings(head)


def test_bem_fits_agree_with_mnes(bem):
    head, files = bem
    evoked, noise = known.wandering(head.info, *files, samples=1)
    fitter = GeneralFitter(WhitenedForward([head], noise))
    ours, theirs = fitter.fit(*Average.of(evoked)), mne.fit_dipole(evoked, noise, *files)[0]
    assert np.linalg.norm(theirs.pos - [dipole.position for dipole in ours], axis=1).max() < 0.002
    assert [dipole.moment for dipole in ours] == pytest.approx(theirs.amplitude, rel=0.03)
    one = fitter.fit_window(evoked.data[:, :1], evoked.times[:1], 1)
    assert np.linalg.norm(theirs.pos[0] - one.position) < 0.002


def test_mnes_scans_take_a_bem(bem):
    head, files = bem
    evoked, noise = known.wandering(head.info, *files, samples=1)
    space, average = (
        WhitenedForward([head], noise),
        Average(np.outer(evoked.data, [1, 2, 1]), np.arange(3) / 1e3, 1),
    )
    found = MneScans(space, 0.015).rap_music(average, (0, 0.002), 1).sources["music1"].placed.position
    assert np.linalg.norm(found - GeneralFitter(space).fit(*average)[0].position) < 0.015


def test_noise_alone_is_fitted_inside_the_skull(bem):
    head, _ = bem
    space = WhitenedForward([head], None)
    data = np.sqrt(space.noise.data)[:, None] * np.random.default_rng(0).normal(size=(len(head.picks), 20))
    dipoles = GeneralFitter(space).fit(data, np.arange(20) / 1e3, 1)
    assert space.allows(np.array([dipole.position for dipole in dipoles])).all()


def test_local_spheres_of_a_ball_are_its_sphere():
    spherical = SphereForward(known.sensors("neuromag306"))
    head = LocalSpheres(spherical, ball(spherical.sphere.origin, 0.08))
    expected = gain(spherical.info, POSITIONS)
    assert np.abs(channel_fields(head, POSITIONS) - expected).max() < 1e-5 * np.abs(expected).max()
    assert_slopes_are_those_of_readings(head)


def test_sources_are_kept_inside_a_surface():
    skull = ball((0, 0, 0.04), 0.08).inner_skull
    inside, outside = skull.confine(np.array([[0, 0, 0.04], [0.2, 0.1, 0.04]]), 0.005)
    assert inside == pytest.approx([0, 0, 0.04])
    assert 0.073 < np.linalg.norm(outside - skull.centre) <= 0.075  # a facet lies up to 2 % inside the ball


@pytest.mark.parametrize(
    ("sensors", "kind", "centre", "cause"),
    [
        ("biosemi32", BemHead, (0, 0, 0.04), "three layers"),
        ("biosemi32", LocalSpheres, (0, 0, 0.04), "model for MEG"),
        ("ctf151", BemHead, (0, 0.1, 0.04), "coregistration"),
    ],
)
def test_a_head_that_does_not_suit_is_refused(sensors, kind, centre, cause):
    with pytest.raises(AnalysisError, match=cause):
        kind(SphereForward(known.sensors(sensors)), ball(centre, 0.08))


@pytest.mark.parametrize("skull", [None, 0.006, 0.1], ids=["one layer", "isolated", "a good conductor"])
def test_the_boundary_element_solution_is_mnes(skull):
    layers = Template.scaled(np.array([0.9, 1.0, 0.95])).layers(1)
    ours = (layers.with_skull(skull) if skull else layers.for_meg).conductor
    theirs = mne.make_bem_solution(ours["surfs"])
    for key in ("solution", "gamma", "source_mult", "field_mult"):
        np.testing.assert_allclose(ours[key], theirs[key], atol=1e-5)
