"""The head's path from its coils, against MNE's simulation, MNE's fits and real recordings."""

import mne
import numpy as np
import pytest
from mne.io.constants import FIFF

from rigctl_analysis.averaging import BadSpan, Event, Settings
from rigctl_analysis.forward import SphereForward
from rigctl_analysis.movement import Compensation, HeadPath, Origin, displacement, mean_position
from tests.support.head_coils import (
    differences,
    helmet,
    mne_path,
    noise,
    positions_of,
    real_path,
    tracked,
    with_coils,
)


@pytest.fixture(scope="module")
def info(recordings):
    return helmet(recordings)


@pytest.fixture(scope="module")
def quiet(info):
    return noise(info, 3)


@pytest.fixture(scope="module")
def humming(quiet):
    return with_coils(quiet)


def shifted(position, by):
    moved = position.copy()
    moved[:3, 3] += by
    return moved


def rebuilt(raw, data=None, **fields):
    return mne.io.RawArray(raw.get_data() if data is None else data, mne.Info({**raw.info.copy(), **fields}))


def coils_of(info):
    return [point for point in info["dig"] if point["kind"] == FIFF.FIFFV_POINT_HPI]


def test_the_quickest_second_of_a_real_path_is_as_mne_has_it(recordings, info):
    path = real_path(recordings)
    path = path[(path[:, 0] >= 7) & (path[:, 0] < 9)] - np.eye(10)[0] * 7
    raw = with_coils(noise(info, 2), path).crop(0.7, 1.7)
    theirs = mne_path(raw, t_window=0.2, t_step_min=0.1)
    ours = tracked(raw)[0].path.at((theirs[:, 0] * 1000).round() - raw.first_samp)
    assert np.ptp(theirs[:, 4:7], axis=0).max() > 0.01
    assert differences(ours, positions_of(theirs)).max() < 0.5


def test_a_real_phantoms_coils_are_where_mne_finds_them(recordings):
    folder = recordings / "movement"
    raw = mne.io.read_raw_artemis123(
        next(folder.glob("*.bin")), pos_fname=next(folder.glob("Phantom*.pos")), verbose="error"
    )
    theirs = raw.info["dev_head_t"]["trans"]  # which the reader has fitted with mne.chpi
    stale = mne.Transform("meg", "head", shifted(theirs, 0.01))
    tracker, _ = tracked(rebuilt(raw, dev_head_t=stale))
    assert tracker.path.origin is Origin.COILS
    assert differences(tracker.path.positions, [theirs] * len(tracker.path)).max() < 0.5
    assert tracker.path.table(1000)[:, 7].min() > 0.99


def test_real_hlc_channels_give_mnes_path(recordings):
    raw = mne.io.read_raw_ctf(next((recordings / "vendors").glob("*.ds")))
    theirs = mne.chpi.compute_head_pos(raw.info, mne.chpi.extract_chpi_locs_ctf(raw), verbose="error")
    path = tracked(raw, chunk=77)[0].path
    rows = np.searchsorted(theirs[:, 0], path.samples / raw.info["sfreq"] + 1e-9) - 1
    assert len(path) >= 20
    assert differences(path.positions, positions_of(theirs)[rows]).max() < 0.01


def test_hlc_channels_alone_define_the_head_frame(recordings):
    raw = mne.io.read_raw_ctf(next((recordings / "vendors").glob("*.ds")))
    path = tracked(rebuilt(raw, dig=None, dev_head_t=None, hpi_results=[]))[0].path
    assert path.origin is Origin.CHANNELS
    assert displacement(path.positions, raw.info["dev_head_t"]["trans"]).max() < 0.005


def test_hlc_channels_that_are_off_give_no_position(recordings):
    raw = mne.io.read_raw_ctf(next((recordings / "vendors").glob("*.ds")))
    assert not tracked(rebuilt(raw, np.zeros_like(raw.get_data())))[0].path.is_informative


def test_the_signals_go_and_the_rest_stays(quiet, humming):
    meg = slice(0, 306)
    cleaned, before = tracked(humming)[1], quiet.get_data()
    assert np.abs(humming.get_data() - before)[meg].max() > 1000 * before[meg].std()
    assert ((cleaned - before)[meg].std(axis=1) < 0.4 * before[meg].std(axis=1)).all()
    assert np.array_equal(cleaned[306], humming.get_data()[306])
    low = [mne.filter.filter_data(each[meg], 1000, None, 200)[:, 100:-100] for each in (cleaned, before)]
    assert ((low[0] - low[1]).std(axis=1) < 0.01 * low[1].std(axis=1)).all()


def test_coils_that_the_header_lists_and_that_do_not_run_change_nothing(quiet):
    tracker, samples = tracked(quiet)
    assert np.array_equal(samples, quiet.get_data())
    assert not tracker.path.is_informative


@pytest.mark.parametrize("chunk", [1, 37, 100])
def test_nothing_depends_on_the_chunks(humming, chunk):
    short = humming.copy().crop(0, 1.23)
    (whole, expected), (tracker, samples) = tracked(short, 5000), tracked(short, chunk)
    assert np.array_equal(samples, expected)
    assert np.array_equal(tracker.path.table(1000), whole.path.table(1000))


def test_a_stimulus_artefact_does_not_ring_at_the_coils_frequencies(humming):
    data = humming.get_data()
    data[:306, 1500:1503] += 1e-9
    options = {
        "settings": Settings(epoch=(-0.1, 0.3), artifact=(-0.002, 0.006)),
        "events": [Event(sample=1500, condition="a")],
    }
    struck, plain = (tracked(raw, **options)[1] for raw in (rebuilt(humming, data), humming))
    assert np.abs(np.delete(struck - plain, range(1500, 1503), axis=1)).max() < 1e-16


def test_a_gap_leaves_nothing_of_the_signals(quiet, humming):
    joined, before = (np.delete(raw.get_data(), range(1234, 1301), axis=1) for raw in (humming, quiet))
    cleaned = tracked(rebuilt(humming, joined), spans=[BadSpan(1234, 1234, "gap")])[1]
    assert (np.abs(cleaned - before)[:306].max(axis=1) < 6 * before[:306].std(axis=1)).all()


def test_dead_wild_and_missing_channels_do_not_move_the_head(info, humming):
    data = humming.get_data()
    dead, wild, missing = np.argsort(-data[:306].std(axis=1))[:3]
    data[dead], data[missing, 500:900] = 0.0, np.nan
    data[wild] += np.random.default_rng(1).normal(0, 1e-7, data.shape[1])
    tracker, cleaned = tracked(rebuilt(humming, data))
    assert displacement(tracker.path.positions, info["dev_head_t"]["trans"]).max() < 1e-4
    assert np.array_equal(np.isnan(cleaned), np.isnan(data))


@pytest.mark.parametrize("header", ["stale", "missing"])
def test_the_coils_beat_the_header_in_whatever_order_they_were_digitised(info, humming, header):
    true = info["dev_head_t"]["trans"]
    stale = mne.Transform("meg", "head", shifted(true, 0.012)) if header == "stale" else None
    raw = rebuilt(humming, dev_head_t=stale, hpi_results=[])
    places = [point["r"].copy() for point in coils_of(raw.info)]
    for point, place in zip(coils_of(raw.info), np.roll(places, 1, axis=0), strict=True):
        point["r"] = place
    assert displacement(tracked(raw)[0].path.positions, true).max() < 1e-4


def test_another_persons_digitisation_is_not_believed(info, humming):
    raw = rebuilt(humming)
    for point, factor in zip(coils_of(raw.info), (0.7, 1.2, 0.8, 1.3), strict=True):
        point["r"] = point["r"] * factor
    tracker = tracked(raw)[0]
    assert tracker.is_unmatched
    assert displacement(tracker.path.positions, info["dev_head_t"]["trans"]).max() < 1e-4


def test_after_sss_the_header_stands(humming):
    history = [{"max_info": {"sss_info": {"in_order": 8}}}]
    assert not tracked(rebuilt(humming, proc_history=history))[0].path.is_informative


@pytest.mark.parametrize("seconds", [0.01, 2.0])
def test_a_coil_that_comes_loose_is_left_out_without_a_jump(info, quiet, humming, seconds):
    """It slides by 12 mm, at once or slowly. All coils were digitised a millimetre or two off."""
    share = np.interp(quiet.times, [0.8, 0.8 + seconds], [0, 6])
    data = np.zeros_like(quiet.get_data())
    for step in range(7):
        loose = rebuilt(quiet)
        coils_of(loose.info)[0]["r"] += np.array([0.002, 0, 0], np.float32) * step
        data += with_coils(loose).get_data() * np.maximum(1 - np.abs(share - step), 0)
    raw = rebuilt(humming, data)
    for point, error in zip(
        coils_of(raw.info), np.random.default_rng(0).normal(0, 0.001, (4, 3)), strict=True
    ):
        point["r"] = point["r"] + error
    tracker = tracked(raw)[0]
    positions = tracker.path.positions
    assert len(tracker.loose) == 1
    assert displacement(positions[-1], positions[0]) < 1e-4
    assert displacement(positions, positions[0]).max() < 0.0015


def test_compensation_gives_mnes_field_at_the_other_position(info):
    model = SphereForward(info)
    there = shifted(info["dev_head_t"]["trans"], (0.004, -0.004, -0.008))
    dipole = mne.Dipole([0.0], [[0.042, 0.005, 0.092]], [2e-8], [[0, 1, 0]], [100])
    sphere = mne.make_sphere_model(model.sphere.origin, None)
    wanted, seen = (
        mne.make_forward_dipole(dipole, sphere, mne.Info({**info, "dev_head_t": own}))[0]["sol"]["data"][:, 0]
        for own in (info["dev_head_t"], mne.Transform("meg", "head", there))
    )
    left = seen + seen @ Compensation(model).matrix(there) - wanted
    assert np.linalg.norm(seen - wanted) > 0.25 * np.linalg.norm(wanted)
    assert np.linalg.norm(left) < 0.03 * np.linalg.norm(wanted)


def test_each_run_has_the_best_of_its_own_positions():
    path, at = HeadPath(), lambda mm: shifted(np.eye(4), (0, 0, mm / 1e3))
    for sample, mm, origin in (
        (0, 1, Origin.HEADER),
        (10, 2, Origin.STREAM),
        (100, 5, Origin.HEADER),
        (50, 3, Origin.COILS),
        (60, 9, Origin.STREAM),
        (200, 6, Origin.HEADER),
        (250, 7, Origin.COILS),
    ):
        path.add(sample, at(mm), origin)
    assert path.at([0, 99, 100, 199, 200, 300])[:, 2, 3] * 1e3 == pytest.approx([3, 3, 5, 5, 7, 7])
    assert mean_position(path.at([0, 100]))[2, 3] == pytest.approx(0.004)
