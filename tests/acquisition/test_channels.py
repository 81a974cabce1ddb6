"""Names, types, scales and positions of other people's channels."""

import datetime

import mne
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from rigctl.acquisition.description import channel_labels, channel_types, file_signal, read_signal
from rigctl.acquisition.header import node
from rigctl.acquisition.labels import PINS, evident_type
from rigctl.acquisition.options import ReadOptions
from rigctl.errors import Refusal
from rigctl.pipeline.inputs import open_inputs
from rigctl.pipeline.offline import analyse_stored
from rigctl.protocol.channels import Channels
from rigctl.protocol.protocol import Protocol
from rigctl.study.export.anonymous import write_anonymous_xdf
from tests.support.xdf import BY_MARKER, analysed, markers_at, signal_header, write_xdf

LIMITED = BY_MARKER + 'reject.amplitude = { eeg = "100 uV" }\n'


def eeg_header(*labels, **more):
    return signal_header([(label, "EEG", "uV") for label in labels], **more)


def of_stream(labels, reading):
    return read_signal(eeg_header(*labels), reading)


def of_file(labels, reading):
    return file_signal(mne.create_info(list(labels), 1000, "eeg"), reading)


either = pytest.mark.parametrize("read", [of_stream, of_file])


def table(**keys):
    return ReadOptions(channels=(Channels(**keys),))


def positions(info):
    return np.array([ch["loc"][:3] for ch in info["chs"]])


def mnes_positions(labels, montage):
    return positions(mne.create_info(list(labels), 1000, "eeg").set_montage(montage))


def recorded(path, header, peak, blink=0):
    """Three trials, with `peak` on every channel at time zero."""
    times, values = np.arange(4000) / 1000, np.zeros((4000, header.channels))
    values[::2], values[[1000, 2000, 3000]], values[3010] = 1, peak, blink
    return write_xdf(path, [(header, times, values, times), markers_at([1, 2, 3])])


def peaks(results):
    (evoked,) = results.evokeds()
    return evoked.nave, dict(zip(evoked.ch_names, (evoked.data[:, 50] * 1e6).round(6), strict=True))


@either
def test_the_table_renames_then_types_and_the_protocol_prevails(read):
    rigs = Channels(
        rename={"EEG *-Ref": "*", "X1": "Erb", "C3": "C4", "C4": "C3"}, types={"X?": "misc", "X2": "ecg"}
    )
    protocols = Channels(rename={"Erb": "EP"}, types={"X1": "bio", "X3": "emg", "EOG": "eeg"})
    labels = ["EEG Cz-Ref", "C3", "C4", "X1", "X2", "X3", "X4", "EOG"]
    reading = ReadOptions(channels=(rigs, protocols), mains=60.0)
    info, _, notes = read(labels, reading)
    assert info["ch_names"] == ["Cz", "C4", "C3", "EP", "X2", "X3", "X4", "EOG"]
    assert info.get_channel_types() == ["eeg", "eeg", "eeg", "bio", "ecg", "emg", "misc", "eeg"]
    assert (notes, info["line_freq"]) == ([], 60)
    assert channel_labels(eeg_header(*labels), reading) == info["ch_names"]
    assert channel_types(eeg_header(*labels), reading) == info.get_channel_types()


@either
def test_an_entry_that_matches_nothing_says_so(read):
    notes = read(["Cz", "Erb"], table(types={"erb": "bio"}, rename={"A*": "B*"})).notes
    assert '"A*" under rename in [channels] matches no channel' in notes[0]
    assert 'Did you mean "Erb"?' in notes[1]


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"rename": {"C3": "C4"}}, 'C3 and C4 would both be called "C4"'),
        ({"types": {"C*": "eog", "*3": "ecg"}}, "an entry of its own"),
        ({"montage": "biosemi-64"}, 'Did you mean "biosemi64"'),
        ({"montage": "GSN-HydroCel-32"}, "has the name of a recorded channel"),
    ],
)
def test_a_table_that_does_not_fit_the_recording_is_refused(keys, cause):
    with pytest.raises(Refusal, match=cause):
        of_stream(["C3", "C4"], table(**keys))


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ('types = { A = "eye" }', "'eog'"),
        ('rename = { A = "C", B = "C" }', "both A and B"),
        ('rename = { A = "C*" }', "for each one"),
        ('rename = { A = " " }', "empty"),
    ],
)
def test_a_table_that_fits_no_recording_is_refused_on_reading(line, cause):
    with pytest.raises(Refusal, match=cause):
        Protocol.parse(f"{BY_MARKER}[channels]\n{line}", "p.toml")


@either
def test_what_is_plainly_no_electrode_is_not_eeg(read):
    expected = {
        "eeg": ["Cz", "A1", "EXG1", "M1", "Index", "EEG Fp1-Ref"],
        "misc": [
            "Timestamp",
            "COUNTER",
            "SampleCounter",
            "Interpolate",
            "AccX",
            "GYRO_Y",
            "x_dir",
            "Battery Level",
        ],
        "eog": ["EOG1", "vEOG", "LOC"],
        "ecg": ["ECG", "EEG EKG1-REF"],
        "emg": ["EMG chin"],
        "bio": ["Right AUX"],
        "stim": ["Markers", "STETriggerIn", "triggerStream", "MkIdx", "Trig1", "DIN", "Digital IOs"],
    }
    types = {label: kind for kind, labels in expected.items() for label in labels}
    info, _, (note,) = read(types, ReadOptions())
    assert dict(zip(info["ch_names"], info.get_channel_types(), strict=True)) == types
    assert note.startswith("Not taken for EEG: Timestamp (misc)")


def test_no_electrode_of_mnes_montages_is_mistaken():
    names = ("colin27_1005", "biosemi256", "GSN-HydroCel-257", "mgh70", "brainproducts-RNP-BA-128")
    labels = {label for name in names for label in mne.channels.make_standard_montage(name).ch_names}
    assert [label for label in labels if evident_type(label)] == []


def test_service_channels_need_no_unit_and_reject_nothing(tmp_path):
    header = signal_header(
        [("Timestamp", "EEG", "seconds"), ("Counter", "EEG", ""), ("C3", "EEG", "microvolts")]
    )
    path = recorded(tmp_path / "a.xdf", header, [1e9, 127, 10])
    assert peaks(analysed(path, LIMITED)) == (3, {"C3": 10})


def test_an_untyped_stream_is_eeg_by_its_unit(tmp_path):
    path = recorded(tmp_path / "a.xdf", signal_header([], type="Data", count=1), 10, blink=500)
    assert peaks(analysed(path, LIMITED, unit="uV")) == (2, {"ch-1": 10})
    notes = read_signal(signal_header([], type="Data", count=1), ReadOptions()).notes
    assert "--unit uV" in notes[-1]


def test_an_analogue_input_among_magnetometers_is_not_one():
    header = signal_header([("00:01:50", None, "fT"), ("00:00:0", None, "V")], type="mag")
    info, scale, _ = read_signal(header, ReadOptions())
    assert (info.get_channel_types(), scale.tolist()) == (["mag", "misc"], [1e-15, 1])
    assert "has no effect" in read_signal(header, ReadOptions(unit="uV")).notes[0]


def test_the_named_trigger_channel_is_neither_eeg_nor_scaled():
    info, scale, _ = of_stream(["Cz", "Ch8"], ReadOptions(trigger_channel="Ch8"))
    assert (info.get_channel_types(), scale.tolist()) == (["eeg", "stim"], [1e-6, 1])


def counts(unit, **factor):
    header = signal_header([("C3", "EEG", unit)], format="int16")
    for tag, text in factor.items():
        node(header.desc.find("channels/channel"), tag).text = text
    return header


@pytest.mark.parametrize(
    ("header", "unit", "microvolts"),
    [
        (counts("microvolts", scaling_factor="0.100000"), None, 0.1),
        (counts("microvolts", scaling_factor="0,500000"), None, 0.5),
        (counts("INT_16", scalingfactor="0.1"), None, 0.1),
        (counts("INT_16", scalingfactor="0.1"), "uV", 0.1),
        (counts("INT_16"), "0.5 uV", 0.5),
        (counts("uV", scaling_factor="0"), "1 uV", 1),
    ],
)
def test_the_size_of_a_count(header, unit, microvolts):
    assert read_signal(header, ReadOptions(unit=unit)).scale[0] * 1e6 == pytest.approx(microvolts)


@pytest.mark.parametrize(
    "header", [counts("INT_16"), *(counts("uV", scaling_factor=x) for x in ("0", "nan", "x"))]
)
def test_a_count_of_unknown_size_is_refused(header):
    with pytest.raises(Refusal, match=r'"0\.1 uV"'):
        read_signal(header, ReadOptions())


def test_a_scaling_factor_reaches_the_average_and_an_anonymous_copy(tmp_path):
    path = recorded(tmp_path / "a.xdf", counts("microvolts", scaling_factor="0.1"), 100)
    results = analysed(path)
    write_anonymous_xdf(path, tmp_path / "b.xdf", {"EEG": results.info}, Protocol.parse(BY_MARKER, "p.toml"))
    assert peaks(results) == peaks(analysed(tmp_path / "b.xdf")) == (3, {"C3": 10})


@pytest.mark.parametrize(
    ("noise", "unit", "scale", "said"),
    [
        (10, "uV", 1e-6, "read as uV"),
        (1e-5, "uV", 1, "no effect"),
        (1e-2, "uV", 1, "no effect"),
        (10, "fT", 1, "no effect"),
    ],
)
def test_a_unit_for_a_file_applies_where_its_samples_bear_it_out(noise, unit, scale, said):
    samples = np.random.default_rng(0).normal(0, noise, (2, 500))
    signal = file_signal(
        mne.create_info(["Cz", "STI"], 1000, ["eeg", "stim"]), ReadOptions(unit=unit), samples
    )
    assert signal.scale.tolist() == [scale, 1]
    assert said in signal.notes[0]


@either
@pytest.mark.parametrize("montage", ["easycap-M1", "colin27_1005"])
def test_usual_spellings_match_a_montage(read, montage):
    sites = {"Fc5.": "FC5", "EEG Fp1-Ref": "Fp1", "T3": "T7", "EEG T8-LE": "T8", "cz": "Cz", "O1_avg": "O1"}
    info, _, (note,) = read([*sites, "Fp2-F8"], table(montage=montage))
    assert info["ch_names"][:-1] == list(sites)
    np.testing.assert_allclose(positions(info)[:-1], mnes_positions(sites.values(), montage), atol=1e-9)
    assert "no position for 1 channels: Fp2-F8" in note


def test_a_shared_reference_is_no_part_of_the_site():
    info = of_file(["C3-A2", "C4-A2", "Cz-A2"], table(montage="biosemi64")).info
    np.testing.assert_allclose(positions(info), mnes_positions(["C3", "C4", "Cz"], "biosemi64"))


def test_biosemis_pins_are_wired_as_its_caps_and_are_no_sites():
    info = of_stream(PINS[:96], table(montage="biosemi64", rename={"A1": "Fp1"})).info
    wired = {"Fp1": "Fp1", "A13": "C3", "A32": "CPz", "B1": "Fpz", "B16": "Cz", "B32": "O2"}
    found = positions(info)[[info["ch_names"].index(pin) for pin in wired]]
    np.testing.assert_allclose(found, mnes_positions(wired.values(), "biosemi64"))
    assert np.isnan(positions(info)[64:]).all()
    with pytest.raises(Refusal, match="has the name of a recorded channel"):
        of_stream(PINS[:96], table(montage="colin27_1020"))


def test_a_montage_changes_no_type_that_was_set():
    info = of_stream(["Cz", "Fp1"], table(montage="biosemi64", types={"Fp1": "misc"})).info
    assert info.get_channel_types() == ["eeg", "misc"]


CAP = {"T7": (-84, 14, 30), "T8": (84, 14, 30), "Cz": (0, 20, 140), "Fz": (0, 80, 105)}
LANDMARKS = {"fidnz": (0, 98, 0), "fidt9": (-78, 0, 0), "fidt10": (76, 0, 0)}
IN_METRES = np.array(list(CAP.values())) / 1e3


def turned(point):
    return Rotation.from_euler("xz", [20, 90], degrees=True).apply(point) + np.array([300, -20, 5])


def located(move, landmarks):
    header = eeg_header(*CAP)
    fiducials = node(header.desc, "fiducials")
    nodes = [
        *header.desc.findall("channels/channel"),
        *(node(fiducials, "fiducial", label=n) for n in landmarks),
    ]
    for element, point in zip(nodes, (CAP | landmarks).values(), strict=True):
        node(element, "location", **dict(zip("XYZ", move(np.array(point, float)), strict=True)))
    return read_signal(header, ReadOptions())


@pytest.mark.parametrize(("unit", "per_mm"), [("mm", 1), ("cm", 0.1), ("m", 1e-3)])
def test_a_streams_locations_give_positions(unit, per_mm):
    for info, _, (note,) in (
        located(lambda p: turned(p) * per_mm, LANDMARKS),
        located(lambda p: p * per_mm, {}),
    ):
        np.testing.assert_allclose(positions(info), IN_METRES, atol=1e-7)
        assert f"in {unit}," in note


def test_mirrored_locations_are_left_out_with_the_reason():
    info, _, (note,) = located(lambda point: point * [-1, 1, 1], {})
    assert np.isnan(positions(info)).all()
    assert "T8 does not lie to the right of T7" in note


def test_a_captrak_file(tmp_path):
    points = CAP | dict(zip(("Nasion", "LPA", "RPA"), LANDMARKS.values(), strict=True))
    electrodes = "".join(
        "<CapTrakElectrode><Name>{}</Name><X>{}</X><Y>{}</Y><Z>{}</Z></CapTrakElectrode>".format(
            name, *turned(point)
        )
        for name, point in points.items()
    )
    (path := tmp_path / "cap.bvct").write_text(
        f"<BrainVisionCapTrakFileV1><CapTrakElectrodeList>{electrodes}</CapTrakElectrodeList></BrainVisionCapTrakFileV1>"
    )
    np.testing.assert_allclose(
        positions(of_file(CAP, ReadOptions(sensors=str(path))).info), IN_METRES, atol=1e-7
    )


def test_a_real_captrak_file_equals_mne(recordings):
    path = recordings / "vendors" / "captrak.bvct"
    labels = ["T7", "FC5", "Cz", "O2"]
    ours = of_file(labels, ReadOptions(sensors=str(path))).info
    theirs = mne.create_info(labels, 1000, "eeg").set_montage(mne.channels.read_dig_captrak(path))
    for our, their in zip(ours["chs"], theirs["chs"], strict=True):
        np.testing.assert_allclose(our["loc"][:6], their["loc"][:6], atol=1e-7)  # with the reference's


def test_eeglabs_eye_channels_are_held_to_their_own_limit(recordings):
    protocol = BY_MARKER.replace('"touch"', '"square"') + 'reject.amplitude = { eog = "60 uV" }'
    outcomes = analysed(recordings / "eeglab_data.set", protocol).outcomes
    assert {outcome.channel for outcome in outcomes if outcome.reason} == {"EOG1", "EOG2"}


@pytest.mark.parametrize(
    ("name", "day", "warnings"), [("a_raw.fif", 1, 0), ("a_raw.fif", 2, 1), ("a.xdf", None, 1)]
)
def test_analyze_warns_once_of_another_days_head_position(tmp_path, name, day, warnings):
    info = mne.create_info(["MEG 0111"], 1000, "mag")
    info.set_meas_date(datetime.datetime(2020, 3, 1, 12, tzinfo=datetime.UTC))
    info["dev_head_t"] = mne.transforms.Transform("meg", "head")
    mne.io.write_info(sensors := tmp_path / "sensors.fif", info)
    if day:
        raw = mne.io.RawArray(np.zeros((1, 2000)), info, verbose="error").set_meas_date(
            info["meas_date"].replace(day=day)
        )
        raw.set_annotations(mne.Annotations([1], 0, "touch")).save(tmp_path / name, verbose="error")
    else:
        recorded(tmp_path / name, signal_header([("MEG0111", "mag", "fT")]), 100)
    stored = open_inputs(tmp_path / name, Protocol.parse(BY_MARKER, "p.toml"), sensors=str(sensors))
    ((_, results),) = analyse_stored(stored, tmp_path / "out", lambda *_: None)
    said = [text for text in results.session_warnings if "head position" in text]
    assert len(said) == warnings
    assert not any("does not state" in text for text in said)
