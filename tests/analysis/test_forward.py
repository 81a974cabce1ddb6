import subprocess
import sys

import mne
import numpy as np
import pytest
from numpy.polynomial import legendre

from rigctl.sim.participant import load_sensors
from rigctl_analysis.errors import AnalysisError
from rigctl_analysis.forward.fields import lead, slope
from rigctl_analysis.forward.model import SphereForward
from rigctl_analysis.forward.sphere import Sphere, head_sphere
from tests.analysis.simulated import on_sphere

SPHERE = Sphere((0.0, 0.0, 0.04), 0.09, "a test", approximate=False)


def lead_field(model, positions):
    """(positions, channels, 3), as MNE has it."""
    return (model.readings(positions) @ model.mixing.T).mT


def ch_names(model):
    return [model.info["ch_names"][pick] for pick in model.picks]


def directions(count, lowest=-0.3):
    heights, angles = np.linspace(1, lowest, count), np.arange(count) * 2.39996
    rings = np.sqrt(1 - heights**2)
    return np.column_stack([rings * np.cos(angles), rings * np.sin(angles), heights])


def cap(positions):
    info = mne.create_info(len(positions), 1000.0, "eeg")
    for channel, position in zip(info["chs"], positions, strict=True):
        channel["loc"][:3] = position
    return info


def sources(sphere):
    return sphere.origin + directions(20) * np.linspace(0.85, 0.1, 20)[:, None] * sphere.radius


def mne_lead_field(info, model, positions):
    """MNE's forward model, through MNE's projectors."""
    meg = model.modality == "meg"
    conductor = mne.make_sphere_model(model.sphere.origin, None if meg else model.sphere.radius)
    space = mne.setup_volume_source_space(pos={"rr": positions, "nn": directions(len(positions))})
    forward = mne.make_forward_solution(
        on_sphere(info, model.sphere), None, space, conductor, meg=meg, eeg=not meg
    )
    gain = np.zeros((info["nchan"], 3 * len(positions)))
    gain[[info.ch_names.index(name) for name in forward.ch_names]] = forward["sol"]["data"]
    projected = mne.EvokedArray(gain, info).apply_proj().get_data(ch_names(model))
    return projected.reshape(-1, len(positions), 3).swapaxes(0, 1)


def worst_error(ours, theirs):
    return (np.linalg.norm(ours - theirs, axis=(1, 2)) / np.linalg.norm(theirs, axis=(1, 2))).max()


@pytest.mark.parametrize(
    ("file", "modality", "bads", "channels", "tolerance"),
    [
        ("vectorview-ave.fif.gz", "meg", ["MEG 2443", "MEG 0111"], 304, 1e-4),
        ("sef-ctf151-ave.fif", "meg", [], 144, 1e-4),
        ("ctf275_raw.fif", "meg", [], 274, 1e-4),
        ("vectorview-ave.fif.gz", "eeg", ["EEG 053"], 59, 0.01),
        ("sep-eeg256-ave.fif", "eeg", [], 256, 0.01),
    ],
)
def test_lead_fields_agree_with_mne(recordings, file, modality, bads, channels, tolerance):
    info = mne.io.read_info(recordings / file)
    assert_lead_fields_are_mnes(info, modality, bads, channels, tolerance)


@pytest.mark.parametrize(
    ("sensors", "modality", "bads", "channels", "tolerance"),
    [
        ("neuromag306+biosemi64", "meg", ["MEG 2443", "MEG 0111"], 304, 1e-4),
        ("ctf151", "meg", [], 151, 1e-4),
        ("neuromag306+biosemi64", "eeg", ["Cz"], 63, 0.01),
    ],
)
def test_lead_fields_of_standard_sensors_agree_with_mne(sensors, modality, bads, channels, tolerance):
    evoked = mne.EvokedArray(np.zeros(((info := load_sensors(sensors))["nchan"], 1)), info)
    if modality == "eeg":
        evoked.set_eeg_reference(projection=True)
    assert_lead_fields_are_mnes(evoked.info, modality, bads, channels, tolerance)


def assert_lead_fields_are_mnes(info, modality, bads, channels, tolerance):
    info["bads"] += bads
    model = SphereForward(info, modality=modality)
    positions = sources(model.sphere)
    ours, theirs = lead_field(model, positions), mne_lead_field(info, model, positions)
    assert len(ch_names(model)) == channels
    types = np.array(info.get_channel_types(ch_names(model)))
    for kind in set(types):  # gradiometers would hide the magnetometers' errors
        assert worst_error(ours[:, types == kind], theirs[:, types == kind]) < tolerance


def exact_shell_factor(n, radii=(0.9, 0.92, 0.97, 1.0), sigmas=(0.33, 1.0, 0.004, 0.33)):
    """The scalp potential of a source term r^-(n+1), by carrying potential and current inwards."""
    potential, current = 1.0, 0.0
    for shell in (3, 2, 1, 0):
        growing = ((n + 1) * potential + current / sigmas[shell]) / (2 * n + 1)
        decaying = potential - growing
        if shell:
            ratio = radii[shell - 1] / radii[shell]
            growing, decaying = growing * ratio**n, decaying * ratio ** -(n + 1)
            potential, current = growing + decaying, sigmas[shell] * (n * growing - (n + 1) * decaying)
    return 1 / (decaying * radii[0] ** (n + 1) * 4 * np.pi * sigmas[0])


def test_eeg_agrees_with_the_exact_series_for_four_shells():
    ways, degrees = directions(64), np.arange(1, 120)
    factors = np.array([exact_shell_factor(n) for n in degrees])

    def monopole(position):
        depth = np.linalg.norm(position)
        series = np.append(0, factors * (depth / SPHERE.radius) ** degrees)
        return legendre.legval(ways @ position / depth, series) / SPHERE.radius

    offsets = sources(SPHERE)[2:] - SPHERE.origin  # up to 77 % of the radius
    exact = np.array([[monopole(p + h) - monopole(p - h) for h in np.eye(3) * 1e-6] for p in offsets]) / 2e-6
    exact -= exact.mean(axis=2, keepdims=True)
    ours = lead_field(
        SphereForward(cap(SPHERE.origin + SPHERE.radius * ways), SPHERE), offsets + SPHERE.origin
    )
    assert worst_error(ours, exact.swapaxes(1, 2)) < 0.01


def neuromag(height=0.045):
    info = mne.channels.read_meg_canonical_info("neuromag")
    head_position = np.eye(4)
    head_position[2, 3] = height
    info["dev_head_t"] = mne.transforms.Transform("meg", "head", head_position)
    return info


@pytest.mark.parametrize("make_info", [neuromag, lambda: cap(SPHERE.origin + 0.09 * directions(32))])
def test_slopes_agree_with_finite_differences(make_info):
    sensors = SphereForward(make_info(), SPHERE).sensors
    position, moment = np.array([0.03, -0.02, 0.05]), np.array([0.3, 1.0, -0.6])
    steps = [moment @ (lead(sensors, position + h) - lead(sensors, position - h)) for h in np.eye(3) * 1e-6]
    expected = np.array(steps) / 2e-6
    assert np.abs(slope(sensors, position, moment) - expected).max() < 1e-6 * np.abs(expected).max()


@pytest.mark.parametrize(
    ("file", "basis"),
    [
        ("vectorview-ave.fif.gz", "fitted to 72 head points"),
        ("sep-eeg256-ave.fif", "fitted to 251 electrodes"),
    ],
)
def test_the_fitted_sphere_is_mnes(recordings, file, basis):
    info = mne.io.read_info(recordings / file)
    radius, origin, _ = mne.bem.fit_sphere_to_headshape(info)
    sphere = head_sphere(info)
    assert (*sphere.origin, sphere.radius) == pytest.approx((*origin, radius), abs=1e-5)
    assert (sphere.basis, sphere.approximate) == (basis, False)


def test_a_default_sphere_is_labelled_approximate_and_a_given_origin_is_not():
    assert head_sphere(neuromag()).approximate
    given = head_sphere(neuromag(), origin=(0.0, 0.01, 0.05))
    assert (given.origin, given.approximate) == ((0.0, 0.01, 0.05), False)


def test_a_patch_of_head_points_is_not_trusted():
    sphere = head_sphere(cap(SPHERE.origin + 0.09 * directions(40, lowest=0.85)))
    assert sphere.approximate
    assert "partial" in sphere.basis


def test_meg_is_preferred_until_it_is_unusable():
    info = load_sensors("neuromag306+biosemi64")
    assert SphereForward(info).modality == "meg"
    info["dev_head_t"] = None
    assert SphereForward(info).modality == "eeg"


def test_an_electrode_without_a_position_is_left_out():
    positions = SPHERE.origin + 0.09 * directions(32)
    positions[3], positions[5] = np.nan, 0
    assert set(cap(positions).ch_names) - set(ch_names(SphereForward(cap(positions)))) == {"3", "5"}


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: SphereForward(mne.create_info(32, 1000.0, "eeg")), "no sensor positions"),
        (lambda: SphereForward(mne.create_info(32, 1000.0, "mag")), "no sensor positions"),
        (lambda: SphereForward(mne.create_info(32, 1000.0, "misc")), "no good MEG or EEG"),
        (lambda: SphereForward(neuromag(height=0.0)), "no head position"),
        (lambda: SphereForward(neuromag(height=45.0)), "units"),
        (lambda: SphereForward(neuromag(), modality="eeg"), "Too few channels"),
        (lambda: SphereForward(neuromag(), modality="ecog"), "Choose"),
        (lambda: SphereForward(cap(0.09 * directions(7))), "Too few channels"),
        (lambda: SphereForward(cap(90 * directions(32))), "units"),
        (lambda: SphereForward(cap(9 * directions(32)), SPHERE), "units"),
        (lambda: SphereForward(cap(0.009 * directions(32))), "units"),
        (lambda: head_sphere(neuromag(), origin=(0, 0, 40)), "units"),
        (lambda: head_sphere(neuromag(), origin=(0, 0, np.nan)), "not a point"),
    ],
)
def test_impossible_geometry_is_refused(build, cause):
    with pytest.raises(AnalysisError, match=cause):
        build()


def test_a_real_file_without_a_head_position_is_refused(recordings):
    with pytest.raises(AnalysisError, match="no head position"):
        SphereForward(mne.io.read_info(recordings / "neuromag122_raw.fif"))


def test_compensation_needs_its_references_and_one_grade(recordings):
    evoked = mne.read_evokeds(recordings / "sef-ctf151-ave.fif", "average")
    with pytest.raises(AnalysisError, match="reference channels"):
        SphereForward(evoked.copy().pick("mag").info)
    evoked.info["chs"][SphereForward(evoked.info).picks[0]]["coil_type"] = 5001
    with pytest.raises(AnalysisError, match="mix compensation grades"):
        SphereForward(evoked.info)


def test_a_sphere_for_eeg_can_be_made_after_nibabel_was_imported():
    """It could not on Windows."""
    script = "import nibabel, rigctl_analysis.forward, mne; mne.make_sphere_model()"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True).returncode == 0
