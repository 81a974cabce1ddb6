"""Other programs' files, against what was written into them and what MNE makes of them."""

import json
import sys

import mne
import mne_bids
import numpy as np
import pybv
import pytest
import scipy.io

from rigctl.acquisition.formats.findings import findings_of
from rigctl.acquisition.vendor_files import open_averages, open_raw, without_later_parts
from rigctl.errors import Refusal
from rigctl.pipeline.inputs import open_inputs
from rigctl.pipeline.offline import analyse
from rigctl.protocol.protocol import Protocol
from rigctl.study.bids import open_bids
from tests.acquisition import vendor_bytes as vendor
from tests.acquisition.vendor_bytes import cell
from tests.support.commands import rigctl

NAMES = ["Cz", "C3", "C4"]
TIMES = np.arange(-10, 31) / 100
TRIALS = np.random.default_rng(0).normal(0, 5, (6, 3, len(TIMES)))  # µV
CODES = [6, 7, 6, 6, 7, 7]


@pytest.fixture(autouse=True)
def quiet():
    with mne.use_log_level("error"):
        yield


def protocol_of(epoch=(-100, 300), **stimuli):
    tables = "".join(f"[stimuli.{name}]\n{keys}\n" for name, keys in stimuli.items())
    analysis = (
        f'[analysis]\nepoch = ["{epoch[0]} ms", "{epoch[1]} ms"]\nbaseline = ["{epoch[0]} ms", "20 ms"]\n'
    )
    return Protocol.parse(f"format = 1\n{tables}{analysis}", "test.toml")


def results_of(path, *epoch, **stimuli):
    return analyse(open_inputs(path, protocol_of(*epoch, **stimuli)).job)


def marks(raw):
    samples = np.rint(raw.annotations.onset * raw.info["sfreq"]).astype(int)
    return list(zip(samples.tolist(), raw.annotations.description, strict=True))


def pulses(idle_high):
    """Code 1 at sample 100, and code 6 at 300."""
    active = np.zeros((8, 600), bool)
    active[0, 100:130] = active[1:3, 300:330] = True
    return 4.5 * (active ^ np.isin(np.arange(8), idle_high)[:, None])


@pytest.mark.parametrize(("ending", "idle_high"), [(".sqd", []), (".con", range(8)), (".con", [1, 6, 7])])
def test_kit_codes_start_with_their_pulses_however_the_lines_idle(tmp_path, ending, idle_high):
    raw = open_raw(vendor.write_kit(tmp_path / f"run{ending}", pulses(idle_high)))
    assert mne.find_events(raw, initial_event=True).tolist() == [[100, 0, 1], [300, 0, 6]]


def test_kits_own_average_is_refused_in_plain_words(tmp_path):
    with pytest.raises(Refusal, match="KIT's own epochs or average"):
        open_raw(vendor.write_kit(tmp_path / "a.sqd", pulses([]), kind=2))


def test_a_real_kit_file_alone_and_through_bids(recordings, tmp_path):
    file, protocol = recordings / "vendors/kit.sqd", protocol_of(a="code = 1")
    path = mne_bids.BIDSPath("01", task="a", datatype="meg", root=tmp_path)
    mne_bids.write_raw_bids(mne.io.read_raw_kit(file), path)
    for inputs in (open_inputs(file, protocol), open_bids(tmp_path, protocol, trigger_channel="STI 014")[""]):
        chunks = inputs.job.open_labelled().chunks(final=True)
        assert [event.sample for chunk in chunks for event in chunk.events] == [269, 1552]


@pytest.mark.parametrize("dtype", ["<i2", "<i4"])
def test_neuroscan_samples_tell_their_size_and_never_reach_ants_reader(tmp_path, monkeypatch, dtype):
    monkeypatch.setattr(mne.io, "read_raw_ant", lambda *_, **__: pytest.fail("it would crash"))
    counts = np.random.default_rng(0).integers(-300, 300, (6, 400))
    raw = open_raw(vendor.write_neuroscan(tmp_path / "a.cnt", counts, dtype, [(50, 7), (120, 0), (200, 109)]))
    np.testing.assert_allclose(raw.get_data(), counts * 1e-7, rtol=1e-6)
    assert marks(raw) == [(50, "7"), (120, "BAD boundary"), (200, "109")]
    (tmp_path / "b.cnt").write_bytes(b"neither")
    with pytest.raises(Refusal, match="neither Neuroscan's nor ANT's"):
        open_raw(tmp_path / "b.cnt")


@pytest.mark.parametrize(
    ("name", "start", "package"),
    [("a.cnt", b"RIFF\0\0\0\0CNT ", "antio"), ("a.mat", b"MATLAB 7.3".ljust(124) + b"\0\2IM", "pymatreader")],
)
def test_a_missing_reader_is_named_with_its_command(tmp_path, monkeypatch, name, start, package):
    monkeypatch.setitem(sys.modules, package, None)
    (tmp_path / name).write_bytes(start + bytes(600))
    with pytest.raises(Refusal, match=f"-m pip install --upgrade {package}$"):
        open_raw(tmp_path / name)


@pytest.mark.parametrize(("bits", "span", "step"), [(0, 0, 1e-6), (12, 1024, 0.25e-6)])
def test_egi_events_are_markers_and_its_counts_microvolts(tmp_path, bits, span, step):
    samples, flags = np.arange(1200).reshape(2, 600) % 7, np.zeros((2, 600))
    flags[0, 100:103] = flags[0, 300] = flags[1, 200] = 1
    path = vendor.write_egi(tmp_path / "a.raw", samples, {"DIN1": flags[0], "resp": flags[1]}, bits, span)
    np.testing.assert_allclose(open_raw(path).get_data("eeg"), samples * step, rtol=1e-6)
    assert [outcome.event.sample for outcome in results_of(path, a='marker = "DIN1"').outcomes] == [100, 300]


def test_real_neuroscan_egi_and_ctf_files(recordings):
    folder = recordings / "vendors"
    texts = [text for _, text in marks(open_raw(folder / "neuroscan.cnt")) if text != "BAD boundary"]
    assert texts == ["7", "7", "109", "7", "109"]
    assert marks(open_raw(folder / "egi.raw")) == [(19, "TRSP"), (57, "XXX1")]
    (inside,) = folder.glob("*.ds/*.meg4")
    assert marks(open_raw(inside)) == [(1201, "BAD boundary")]


def write_epochs(folder, kind):
    if kind == "eeglab":  # each with an earlier and a later event, which it is not locked to
        events = [[(3, "cue"), (10, str(code)), (25, str(13 - code))] for code in CODES]
        return vendor.write_eeglab(folder / "a.set", TRIALS, NAMES, 100.0, 10, events)
    if kind == "fieldtrip":
        data = {"label": cell(NAMES), "trial": cell(TRIALS), "time": cell([TIMES] * 6)}
        scipy.io.savemat(folder / "a.mat", {"clean": data | {"trialinfo": np.c_[CODES, range(6)]}})
        return folder / "a.mat"
    events = np.c_[np.arange(6) * 20, np.zeros(6, int), CODES]
    info = mne.create_info(NAMES, 100.0, "eeg")
    mne.EpochsArray(TRIALS * 1e-6, info, events, -0.1, {"left": 6, "right": 7}).save(folder / "a-epo.fif")
    return folder / "a-epo.fif"


@pytest.mark.parametrize(
    ("kind", "keys"),
    [
        ("fif", "code = 6"),
        ("fif", 'marker = "left"'),
        ("fif", 'code = 6\nmarker = "left"'),
        ("eeglab", "code = 6"),
        ("fieldtrip", "code = 6"),
        ("fieldtrip", 'marker = "6"'),
    ],
)
def test_epochs_average_to_their_mean_and_a_longer_epoch_is_refused(tmp_path, kind, keys):
    path = write_epochs(tmp_path, kind)
    results = results_of(path, a=keys)
    (evoked,), mean = results.evokeds(), TRIALS[np.equal(CODES, 6)].mean(axis=0)
    assert (evoked.nave, len(results.outcomes)) == (3, 3)
    np.testing.assert_allclose(evoked.data * 1e6, mean - mean[:, :13].mean(axis=1, keepdims=True), atol=1e-4)
    assert "holds 6 epochs" in " ".join(results.overview.notes)
    for epoch, more in [((-110, 300), ""), ((-100, 310), ""), ((-100, 300), '\ndelay = "20 ms"')]:
        with pytest.raises(Refusal, match="holds epochs from -100 to 300 ms"):
            results_of(path, epoch, a=keys + more)


def test_one_fieldtrip_trial_is_a_continuous_recording(tmp_path):
    data = {"label": cell(NAMES), "trial": cell(TRIALS[:1]), "time": cell([TIMES + 0.1])}
    scipy.io.savemat(tmp_path / "a.mat", {"data": data})
    raw = open_raw(tmp_path / "a.mat")
    np.testing.assert_allclose(raw.get_data(), TRIALS[0] * 1e-6)
    assert (raw.info["sfreq"], marks(raw)) == (100, [])


def test_epochs_that_begin_at_their_event_keep_the_first(tmp_path):
    mne.read_epochs(write_epochs(tmp_path, "fif")).crop(0).save(path := tmp_path / "b-epo.fif")
    assert results_of(path, (0, 300), a="code = 6").evokeds()[0].nave == 3


def test_real_epochs_average_as_in_mne(recordings):
    path = recordings / "vendors/eeg-epo.fif"
    (ours,) = results_of(path, (-200, 980), a='marker = "related"').evokeds()
    theirs = mne.read_epochs(path)["related"].average().apply_baseline((-0.2, 0.02))
    np.testing.assert_allclose(ours.data, theirs.data, atol=1e-11)


def test_ctf_trials_are_parted_only_where_the_clock_jumps(tmp_path):
    clock = 12 * (np.arange(1, 301) + 5000 * (np.arange(300) >= 200)).reshape(3, 1, 100)
    assert marks(open_raw(vendor.write_ctf(tmp_path / "a.ds", clock, ["SCLK01"]))) == [(200, "BAD boundary")]
    cut = vendor.write_ctf(tmp_path / "b.ds", clock, ["UADC001"], before=20)
    assert marks(open_raw(cut)) == [(100, "BAD boundary"), (200, "BAD boundary")]


def test_a_ctf_average_has_its_time_and_trials_and_leaves_out_its_variance(tmp_path):
    trials = np.arange(200).reshape(2, 1, 100)
    path = vendor.write_ctf(tmp_path / "a.ds", trials, ["UADC001"], before=20, averaged=302)
    classes = "CLASSGROUPID:\n3\nNAME:\n{}\nCOMMENT:\n\nLIST OF TRIALS:\nTRIAL NUMBER\n     +{}\n\n\n"
    (path / "ClassFile.cls").write_text(classes.format("Average", 0) + classes.format("Variance", 1))
    (evoked,) = open_averages(path)
    assert (evoked.comment, evoked.nave, evoked.tmin) == ("Average", 302, pytest.approx(-0.02))
    np.testing.assert_allclose(evoked.data, trials[0])
    with pytest.raises(Refusal, match="Give it to rigctl fit"):
        open_raw(path)


def test_a_companion_stands_for_its_header_once(tmp_path):
    pybv.write_brainvision(
        data=TRIALS[0] * 1e-6, sfreq=100, ch_names=NAMES, fname_base="b", folder_out=tmp_path
    )
    header = write_epochs(tmp_path, "eeglab")
    assert [open_raw(tmp_path / name).n_times for name in ("b.eeg", "b.vmrk", "a.fdt")] == [41, 41, 246]
    assert without_later_parts(sorted(tmp_path.iterdir())) == [header, tmp_path / "b.vhdr"]
    (tmp_path / "b.vhdr").unlink()
    with pytest.raises(Refusal, match=r"no b\.vhdr beside it"):
        open_raw(tmp_path / "b.eeg")


def test_each_command_sends_the_others_file_to_it_whatever_its_name(tmp_path):
    epochs = write_epochs(tmp_path, "fif")
    mne.read_epochs(epochs).average().save(tmp_path / "mean.fif")
    open_raw(epochs).save(tmp_path / "run.fif")
    with pytest.raises(Refusal, match="Give it to rigctl fit"):
        open_raw(tmp_path / "mean.fif")
    for path in (epochs, tmp_path / "run.fif", *(write_epochs(tmp_path, k) for k in ("eeglab", "fieldtrip"))):
        with pytest.raises(Refusal, match="rigctl analyze"):
            open_averages(path)


@pytest.fixture(scope="module")
def planted():
    """MNE's potentials, in µV, of a dipole at (-40, 10, 80) mm at 100 ms, on top of an offset."""
    with mne.use_log_level("error"):
        info = mne.create_info(mne.channels.make_standard_montage("biosemi32").ch_names, 100.0, "eeg")
        sphere = mne.make_sphere_model("auto", "auto", info.set_montage("biosemi32"))
        dipole = mne.Dipole([0.1], [[-0.04, 0.01, 0.08]], [5e-8], [[0, 1, 0]], [100])
        field = mne.make_forward_dipole(dipole, sphere, info)[0]["sol"]["data"] * 5e-8 * 1e6
    return info.ch_names, field * np.isclose(TIMES, 0.1) + np.random.default_rng(0).normal(0, 9, (32, 1))


def write_average(path, names, samples):
    if path.suffix == ".mat":
        data = {"label": cell(names), "avg": samples, "time": TIMES, "dof": np.full(samples.shape, 40)}
        scipy.io.savemat(path, {"left": data})
    elif path.suffix == ".avr":
        first = f"Npts= {len(TIMES)} TSB= -100 DI= 10 SB= 1 SC= 200 Nchan= {len(names)} SegmentName= left"
        np.savetxt(path, samples, header=f"{first}\n{' '.join(names)}", comments="")
    else:
        pybv.write_brainvision(
            data=samples * 1e-6, sfreq=100, ch_names=names, fname_base="left", folder_out=path.parent
        )
        path.write_bytes(
            path.read_bytes().replace(b"DataFormat", b"Averaged=YES\nAveragedSegments=40\nDataFormat")
        )
        with path.with_suffix(".vmrk").open("a") as markers:
            markers.write("Mk1=Time 0,,11,1,0\n")


@pytest.mark.parametrize("ending", [".mat", ".avr", ".vhdr"])
def test_fit_finds_a_planted_dipole_in_a_vendors_average(tmp_path, planted, ending):
    write_average(path := tmp_path / f"left{ending}", *planted)
    assert "--sensors" in rigctl("fit", path, "--at", "100ms").err
    command = ("fit", path, "--at", "100ms", "--sensors", "biosemi32", "--json", "--baseline")
    (dipole,) = json.loads(rigctl(*command, "-100ms", "0ms").out)
    np.testing.assert_allclose(dipole["position_mm"], [-40, 10, 80], atol=0.5)
    assert (dipole["condition"], dipole["moment_nAm"]) == ("left", pytest.approx(50, rel=0.02))
    assert "--baseline" in rigctl(*command, "-200ms", "0ms").err
    with pytest.raises(Refusal, match="Give it to rigctl fit"):
        open_raw(path)


def test_a_real_besa_average_is_fitted_as_mne_reads_it(recordings):
    path = recordings / "vendors/besa.avr"
    np.testing.assert_array_equal(open_averages(path)[0].data, mne.read_evoked_besa(path).data)
    assert "--noise baseline" in rigctl(
        "fit", path, "--at", "200ms", "--sensors", "standard_1020"
    ).out.replace("\n", " ")


def test_a_fieldtrip_unit_that_its_size_does_not_tell_is_refused(tmp_path):
    write_average(tmp_path / "a.mat", NAMES, TRIALS[0] * 1e-3)
    with pytest.raises(Refusal, match="V, mV or µV"):
        open_averages(tmp_path / "a.mat")


def test_fieldtrips_real_sensors_see_a_dipole_as_the_scanners_own_do(recordings):
    (evoked,) = open_averages(recordings / "vendors/fieldtrip-average.mat")
    assert (evoked.nave, evoked.tmin, findings_of(evoked.info).notes) == (
        3,
        pytest.approx(-0.00999, abs=1e-5),
        (),
    )
    own = mne.io.read_info(recordings / "vectorview-ave.fif.gz")
    names = [evoked.ch_names[index] for index in mne.pick_types(evoked.info, meg=True)]
    dipole = mne.Dipole([0], [[-0.04, 0.01, 0.08]], [1], [[0, 1, 0]], [100])
    sphere = mne.make_sphere_model((0, 0, 0.04), None)
    ours, theirs = (
        mne.make_forward_dipole(dipole, sphere, mne.pick_info(i, mne.pick_channels(i.ch_names, names)))[0]
        for i in (evoked.info, own)
    )
    fields = theirs["sol"]["data"]
    np.testing.assert_allclose(ours["sol"]["data"], fields, atol=0.01 * np.abs(fields).max())
