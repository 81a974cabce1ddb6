"""Every simulated field here comes from MNE's forward model."""

import json
from functools import cache
from types import SimpleNamespace

import mne
import numpy as np
import pytest
from scipy import signal

from rigctl.sim.participant import load_sensors
from rigctl_analysis.errors import AnalysisError
from rigctl_analysis.forward.model import SphereForward
from rigctl_analysis.inverse.fitters import DipoleFitter
from rigctl_analysis.inverse.noise import baseline_noise, shrink
from tests.analysis.simulated import correlated_noise, on_sphere

SI = np.array([-0.045, 0.01, 0.095])
FORWARDS = np.array([0.0, 1.0, 0.0])
LOWPASS = signal.butter(2, 70, fs=1000, output="sos")
INDEPENDENT_PER_SAMPLE = 2 * 70 / 1000


@cache
def shells(sphere):
    return mne.make_sphere_model(sphere.origin, sphere.radius)


def gain(info, sphere, positions):
    """(positions, all channels, 3)"""
    positions = np.atleast_2d(positions)
    space = mne.setup_volume_source_space(pos={"rr": positions, "nn": np.tile(FORWARDS, (len(positions), 1))})
    forward = mne.make_forward_solution(on_sphere(info, sphere), None, space, shells(sphere))
    fields = np.zeros((info["nchan"], len(positions), 3))
    fields[[info.ch_names.index(name) for name in forward.ch_names]] = forward["sol"]["data"].reshape(
        -1, len(positions), 3
    )
    return fields.swapaxes(0, 1)


def empirical(info, samples):
    return mne.Covariance(samples @ samples.T / samples.shape[1], info.ch_names, [], [], samples.shape[1])


def miss(dipole, position=SI):
    return np.linalg.norm(dipole.position - position)


def coverage(dipoles):
    errors = [(dipole.position - SI, dipole.covariance) for dipole in dipoles]
    return np.mean([error @ np.linalg.solve(covariance, error) < 7.8147 for error, covariance in errors])


def simulated_vectorview():
    """Its sensors, its noise from all over the brain, and three projectors and the reference taken out."""
    info = load_sensors("neuromag306+mgh60")
    cov, colouring = correlated_noise(info)
    room = mne.EvokedArray(colouring[:, -3:], info)
    room.add_proj(mne.compute_proj_evoked(room, n_grad=0, n_mag=3, n_eeg=0))
    return room.set_eeg_reference(projection=True).info, cov


also_in_real_noise = pytest.mark.parametrize("lab", ["simulated", "real"], indirect=True)


@pytest.fixture
def lab(request):
    if getattr(request, "param", "simulated") == "simulated":
        return lab_of(None)
    return lab_of(request.getfixturevalue("recordings"))


@cache
def lab_of(recordings):
    """A Vectorview with EEG, a source in SI, and noise that has the lab's covariance."""
    if recordings:
        info = mne.io.read_info(recordings / "vectorview-ave.fif.gz")
        cov = mne.read_cov(recordings / "vectorview-cov.fif")
    else:
        info, cov = simulated_vectorview()
    deviations = np.sqrt(cov.data.diagonal())
    values, vectors = np.linalg.eigh(cov.data / np.outer(deviations, deviations))
    colouring = np.zeros((info["nchan"], len(values)))
    rows = [info.ch_names.index(name) for name in cov.ch_names]
    colouring[rows] = deviations[:, None] * vectors * np.sqrt(values.clip(0))
    filter_gain = np.linalg.norm(signal.sosfiltfilt(LOWPASS, signal.unit_impulse(201, "mid")))

    def noise(count, seed, filtered=False):
        white = np.random.default_rng(seed).standard_normal((len(values), count + 60))
        series = signal.sosfiltfilt(LOWPASS, white) / filter_gain if filtered else white
        return colouring @ series[:, 30:-30]

    models = {modality: SphereForward(info, modality=modality) for modality in ("meg", "eeg")}
    field = gain(info, models["meg"].sphere, SI)[0] @ FORWARDS * 20e-9
    fitters = {modality: DipoleFitter(model, cov) for modality, model in models.items()}
    return SimpleNamespace(
        info=info, cov=cov, noise=noise, models=models, fitters=fitters, field=field[:, None]
    )


def assert_like_mne(evoked, noise, model, distance):
    sphere = model.sphere
    conductor = shells(sphere) if model.modality == "eeg" else mne.make_sphere_model(sphere.origin, None)
    cov = noise or mne.make_ad_hoc_cov(evoked.info)
    moved = evoked.copy()
    moved.info = on_sphere(evoked.info, sphere)
    theirs = mne.fit_dipole(moved, cov, conductor)[0]
    (ours,) = DipoleFitter(model, noise).fit(evoked.data, evoked.times, evoked.nave)
    assert miss(ours, theirs.pos[0]) < distance
    assert ours.orientation @ theirs.ori[0] > 0.999
    assert ours.moment == pytest.approx(theirs.amplitude[0], rel=0.02)
    assert ours.gof * 100 == pytest.approx(theirs.gof[0], abs=0.1)


@pytest.mark.parametrize(
    ("file", "time", "distance", "from_baseline"),
    [
        ("sef-ctf151-ave.fif", 0.0424, 0.001, False),
        ("sef-ctf151-ave.fif", 0.055, 0.001, True),
        ("sep-eeg256-ave.fif", 0.0298, 0.002, False),
        ("sep-eeg256-ave.fif", 0.0137, 0.002, False),
    ],
)
def test_real_averages_fit_as_in_mne(recordings, file, time, distance, from_baseline):
    evoked = mne.read_evokeds(recordings / file, 0)
    noise = baseline_noise(evoked) if from_baseline else None
    assert_like_mne(evoked.crop(time, time), noise, SphereForward(evoked.info), distance)


@also_in_real_noise
def test_a_full_covariance_with_projectors_fits_as_in_mne(lab):
    evoked = mne.EvokedArray(lab.field + lab.noise(1, seed=0) / 10, lab.info, nave=100).pick("meg")
    assert_like_mne(evoked, lab.cov, SphereForward(evoked.info), 0.001)


@pytest.mark.parametrize("modality", ["meg", "eeg"])
def test_sources_anywhere_are_found_without_a_guess(lab, modality):
    rng, sphere = np.random.default_rng(1), lab.models[modality].sphere
    ways = rng.standard_normal((100, 3))
    ways[:, 2] = np.abs(ways[:, 2])
    ways /= np.linalg.norm(ways, axis=1, keepdims=True)
    positions = sphere.origin + ways * rng.uniform(0.01, 0.078, (100, 1))
    moments = 1e-8 * (np.cross(ways, rng.standard_normal((100, 3))) + ways * (modality == "eeg"))
    data = np.einsum("pck,pk->cp", gain(lab.info, sphere, positions), moments)
    dipoles = lab.fitters[modality].fit(data, np.arange(100), 1)
    for dipole, position, moment in zip(dipoles, positions, moments, strict=True):
        assert miss(dipole, position) < 1e-5
        assert np.multiply(dipole.orientation, dipole.moment) == pytest.approx(moment, abs=1e-11)
        assert dipole.gof == pytest.approx(1)


@pytest.mark.parametrize("modality", ["meg", "eeg"])
@also_in_real_noise
def test_the_confidence_ellipsoid_holds_the_truth_19_times_in_20(lab, modality):
    dipoles = lab.fitters[modality].fit(lab.field + lab.noise(500, seed=2) / 20, np.arange(500), 400)
    assert 0.92 <= coverage(dipoles) <= 0.98
    scatter = np.cov([dipole.position for dipole in dipoles], rowvar=False)
    volume = 4 / 3 * np.pi * np.sqrt(7.8147**3 * np.linalg.det(scatter))
    assert np.median([dipole.confidence_volume for dipole in dipoles]) == pytest.approx(volume, rel=0.2)


TIMES = np.arange(20, 51) / 1000
WAVE = np.exp(-0.5 * ((TIMES - 0.038) / 0.005) ** 2)


@pytest.mark.parametrize("filtered", [False, True])
@also_in_real_noise
def test_a_windows_ellipsoid_allows_for_filtered_noise(lab, filtered):
    noises = np.split(lab.noise(200 * len(TIMES), seed=3, filtered=filtered) / 10, 200, axis=1)
    dipoles = [lab.fitters["meg"].fit_window(lab.field * WAVE + noise, TIMES, 100) for noise in noises]
    assert 0.90 <= coverage(dipoles) <= 0.98


@pytest.mark.parametrize("sign", [1, -1])
def test_latency_sign_and_moment_are_those_of_the_peak(lab, sign):
    data = sign * lab.field * WAVE + lab.noise(len(TIMES), seed=4, filtered=True) / 20
    dipole = lab.fitters["meg"].fit_window(data, TIMES, 400)
    assert miss(dipole) < 0.002
    assert dipole.latency == pytest.approx(0.038, abs=0.0011)
    assert sign * dipole.orientation[1] > 0.98
    assert dipole.moment == pytest.approx(20e-9, rel=0.1)


def test_a_window_takes_the_stronger_of_two_sources(lab):
    other = gain(lab.info, lab.models["meg"].sphere, SI * (-1, 1, 1))[0] @ FORWARDS * 10e-9
    data = lab.field * WAVE + np.outer(other, np.exp(-0.5 * ((TIMES - 0.022) / 0.003) ** 2))
    assert miss(lab.fitters["meg"].fit_window(data, TIMES, 100)) < 0.001


@pytest.mark.parametrize("modality", ["meg", "eeg"])
def test_noise_alone_has_snr_one_and_fits_stay_in_the_head(lab, modality):
    fitter, data = lab.fitters[modality], lab.noise(200, seed=5) / 5
    assert fitter.snr(data, 25).mean() == pytest.approx(1, abs=0.03)
    for dipole in [*fitter.fit(data, np.arange(200), 25), fitter.fit_window(data, np.arange(200), 25)]:
        assert miss(dipole, np.array(fitter.model.sphere.origin)) <= fitter.model.reach + 1e-9
        json.dumps(dipole.as_json(), allow_nan=False)


def test_json_carries_its_units(lab):
    shown = lab.fitters["eeg"].fit_window(lab.field, [0.042], 100).as_json()
    assert shown["position_mm"] == pytest.approx([-45, 10, 95], abs=0.01)
    assert shown["orientation"] == pytest.approx([0, 1, 0], abs=1e-3)
    assert [shown[key] for key in ("latency_ms", "moment_nAm", "gof_percent")] == pytest.approx(
        [42, 20, 100], rel=1e-3
    )
    assert 1 < shown["confidence_volume_mm3"] < 1e5
    assert shown["whitened_rms"] > 1


def test_the_eeg_reference_does_not_matter(lab):
    info = mne.pick_info(lab.info, lab.models["eeg"].picks)
    info = mne.EvokedArray(np.zeros((60, 1)), info).del_proj().info
    data = (lab.field + lab.noise(1, seed=6) / 20)[lab.models["eeg"].picks]
    fitter = DipoleFitter(SphereForward(info), None)
    first, second = (fitter.fit_window(data - data[reference], [0], 400) for reference in (0, 30))
    assert fitter.space.rank == 59
    assert miss(first, np.array(second.position)) < 1e-6


@pytest.mark.parametrize("fault", ["bad", "flat"])
def test_a_bad_or_flat_channel_is_left_out(lab, fault):
    info, cov, data = lab.info.copy(), lab.cov.copy(), lab.field.copy()
    row = cov.ch_names.index("MEG 0431")
    cov.data[row] = cov.data[:, row] = data[info.ch_names.index("MEG 0431")] = np.nan if fault == "bad" else 0
    info["bads"] = ["MEG 0431"] if fault == "bad" else []
    fitter = DipoleFitter(SphereForward(info), cov)
    assert fitter.space.rank == 306 - 3 - 1
    assert miss(fitter.fit_window(data, [0], 1)) < 1e-5


@pytest.fixture(scope="module")
def after_sss():
    """The field and 3000 samples of noise after MNE's SSS, rounded as in a file."""
    lab = lab_of(None)
    raw = mne.io.RawArray(np.hstack([lab.field, lab.noise(3000, seed=7)]), lab.info).pick("meg").del_proj()
    raw = mne.preprocessing.maxwell_filter(raw, origin=lab.models["meg"].sphere.origin, regularize=None)
    data = raw.get_data().astype(np.float32).astype(float)
    rank = mne.compute_rank(raw, rank="info")["meg"]
    return SimpleNamespace(info=raw.info, field=data[:, :1], noise=data[:, 1:], rank=rank)


@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("shrunk", [True, False])
def test_sss_data_are_whitened_at_their_true_rank(lab, after_sss, header, shrunk):
    plain = mne.EvokedArray(lab.field, lab.info).pick("meg").del_proj().info
    info = after_sss.info if header else plain
    cov = empirical(info, after_sss.noise[:, :2500])
    fitter = DipoleFitter(SphereForward(info), shrink(cov, info, 2500) if shrunk else cov)
    assert fitter.space.rank == after_sss.rank == 80
    assert fitter.snr(after_sss.noise[:, 2500:], 1).mean() == pytest.approx(1, abs=0.05)
    assert miss(fitter.fit_window(after_sss.field, [0], 100)) < 0.002


def test_three_trials_keep_the_rank_that_sss_left(after_sss):
    cov = shrink(empirical(after_sss.info, after_sss.noise[:, :300]), after_sss.info, 42)
    deviations = np.sqrt(cov.data.diagonal())
    assert np.linalg.matrix_rank(cov.data / np.outer(deviations, deviations), tol=1e-8) == after_sss.rank


@pytest.mark.parametrize("trials", [3, 30])
@pytest.mark.parametrize(("modality", "rank"), [("meg", 303), ("eeg", 59)])
@also_in_real_noise
def test_shrinkage_whitens_fresh_noise_from_three_trials_up(lab, trials, modality, rank):
    cov = empirical(lab.info, lab.noise(100 * trials, seed=8, filtered=True))
    shrunk = shrink(cov, lab.info, 100 * trials * INDEPENDENT_PER_SAMPLE)
    fitter, fresh = DipoleFitter(lab.models[modality], shrunk), lab.noise(100, seed=9)
    assert fitter.space.rank == rank
    assert fitter.snr(fresh, 1).mean() == pytest.approx(1, abs=0.15)

    def typical_miss(fitter):
        return np.median([miss(dipole) for dipole in fitter.fit(lab.field + fresh / 20, np.arange(100), 400)])

    assert typical_miss(fitter) < 2.5 * typical_miss(lab.fitters[modality])
    for kind in {"meg": ("grad", "mag"), "eeg": ("eeg",)}[modality]:
        rows = np.array(lab.info.get_channel_types()) == kind
        assert 0.5 < np.median(shrunk.data.diagonal()[rows] / cov.data.diagonal()[rows]) < 2


def test_baseline_noise_is_that_of_a_single_trial(lab):
    data = np.hstack([lab.noise(500, seed=10) / 10, 100 * lab.field])
    evoked = mne.EvokedArray(data, lab.info, tmin=-499 / lab.info["sfreq"], nave=100)
    noise = baseline_noise(evoked)
    assert noise.ch_names == lab.cov.ch_names
    assert noise.data == pytest.approx(lab.cov.data.diagonal(), rel=0.3, abs=0)
    with pytest.raises(AnalysisError, match="Start the epoch earlier"):
        baseline_noise(evoked, tmax=-10.0)


@pytest.mark.parametrize("method", ["fit", "fit_window"])
def test_unusable_data_are_refused(lab, method):
    fit = getattr(lab.fitters["meg"], method)
    for arguments, cause in [
        ((lab.field[:, :0], [], 1), "window holds no sample"),
        ((lab.field * 0, [0], 1), "all zero"),
        ((lab.field * np.nan, [0], 1), "MEG 0113 holds values that are not finite"),
        ((lab.field[:306], [0], 1), "all 366 channels"),
        ((lab.field, [0, 1], 1), "2 times for 1 samples"),
        ((lab.field, [0], 0), "at least one trial"),
    ]:
        with pytest.raises(AnalysisError, match=cause):
            fit(*arguments)


def test_unusable_noise_is_refused(lab):
    samples = lab.noise(400, seed=11)
    for cov, cause in [
        (empirical(lab.info, samples * 0), "is zero"),
        (shrink(empirical(lab.info, samples * 0), lab.info, 400), "is zero"),
        (empirical(lab.info, samples * np.nan), "not finite"),
        (empirical(lab.info, samples[:, :4]), "rank 4"),
        (lab.cov.copy().pick_channels(lab.cov.ch_names[1:]), "lacks 1 of the channels, first MEG 0113"),
    ]:
        with pytest.raises(AnalysisError, match=cause):
            DipoleFitter(lab.models["meg"], cov)
    with pytest.raises(AnalysisError, match="more trials"):
        shrink(lab.cov, lab.info, 0)
