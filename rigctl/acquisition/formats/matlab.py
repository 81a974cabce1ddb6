"""FieldTrip's raw and timelock structures, in a MATLAB file.

MNE's readers of them are not used: they start every average at 0 ms, take microvolts for volts and any
frame for the head's, and lose the direction of planar gradiometers.
"""

from pathlib import Path
from typing import Any

import mne
import numpy as np
import scipy.io
from mne.io.constants import FIFF
from numpy.typing import NDArray

from rigctl.errors import Refusal
from rigctl.protocol.reading.units import factor

from .epochs import StoredEpoch, end_to_end
from .findings import add_note, no_average, no_recording

Structure = dict[str, Any]

_OF_GRAD = {"megmag": "mag", "meggrad": "mag", "megaxial": "mag", "megplanar": "grad"}
_OF_PREFIX = {"EEG": "eeg", "EOG": "eog", "ECG": "ecg", "EMG": "emg", "STI": "stim", "UPP": "stim"}
_VOLTAGES = ("eeg", "eog", "ecg", "emg")
# The usual standard deviation of EEG: between these two if it is in volts, and above this in microvolts.
_VOLTS, _MICROVOLTS = (1e-9, 1e-3), 0.1
_LARGEST_FIELD = 1e-7  # T or T/m
_COIL_HEIGHT = 0.0003  # of a Neuromag coil above its sensor's origin


def read_raw(path: Path) -> mne.io.BaseRaw:
    found = {name: data for name, data in _structures(path).items() if "trial" in data}
    if not found:
        raise no_recording(path.name)
    if len(found) > 1:
        raise Refusal(f"{path.name} holds several sets of trials: {', '.join(found)}. Save one to a file.")
    (data,) = found.values()
    times, trials = _trials(data)
    info, scale = _channels(path.name, data, times[0], trials[0])
    if len(trials) == 1 and times[0][0] >= 0:
        return mne.io.RawArray(trials[0] * scale, info, verbose="error")
    markers: list[list[str]] = [[] for _ in trials]
    if np.size(data.get("trialinfo", ())):
        codes = np.asarray(data["trialinfo"], float).reshape(len(trials), -1)[:, 0]
        markers = [[f"{code:.15g}"] for code in codes]
        add_note(info, f"The codes of {path.name} are the first column of its trialinfo.")
    each = zip(trials, times, markers, strict=True)
    return end_to_end(path.name, info, [StoredEpoch(x * scale, time[0], texts) for x, time, texts in each])


def read_averages(path: Path) -> list[mne.Evoked]:
    """Each is named after its variable."""
    evokeds = []
    for name, data in _structures(path).items():
        if "avg" in data:
            samples = np.reshape(data["avg"], (len(_words(data["label"])), len(data["time"])))
            info, scale = _channels(path.name, data, data["time"], samples)
            trials = max(int(np.median(data.get("dof", 1))), 1)
            evokeds.append(
                mne.EvokedArray(samples * scale, info, data["time"][0], name, trials, verbose="error")
            )
    if not evokeds:
        raise no_average(path.name)
    return evokeds


def _structures(path: Path) -> dict[str, Structure]:
    try:
        variables = scipy.io.loadmat(path, simplify_cells=True)
    except NotImplementedError:  # saved with -v7.3
        import pymatreader

        variables = pymatreader.read_mat(path, ignore_fields=["previous"])
    found = {
        name: data
        for name, data in variables.items()
        if isinstance(data, dict) and {"label", "time"} <= data.keys() and {"trial", "avg"} & data.keys()
    }
    if not found:
        raise Refusal(
            f"{path.name} holds no FieldTrip structure with label, time, and trial or avg. "
            "Save the result of ft_preprocessing or ft_timelockanalysis as a variable of its own."
        )
    return found


def _words(cell: Any) -> list[str]:
    return [str(word) for word in np.atleast_1d(cell)]


def _trials(data: Structure) -> tuple[list[NDArray[Any]], list[NDArray[Any]]]:
    """The times and the samples of each. A cell or a dimension of length one is lost in loading."""
    channels, time, trial = len(_words(data["label"])), data["time"], data["trial"]
    if np.ndim(time[0]):
        return list(time), [np.reshape(x, (channels, len(t))) for x, t in zip(trial, time, strict=True)]
    trials = list(np.reshape(trial, (-1, channels, len(time))))
    return [time] * len(trials), trials


def _channels(name: str, data: Structure, times: Any, samples: Any) -> tuple[mne.Info, NDArray[np.float64]]:
    """With the column that takes the samples to SI. A structure does not state their units."""
    labels, grad, elec = _words(data["label"]), data.get("grad", {}), data.get("elec", {})
    of_grad = zip(_words(grad.get("label", [])), _words(grad.get("chantype", [])), strict=False)
    known = dict.fromkeys(_words(elec.get("label", [])), "eeg")
    known |= {label: _OF_GRAD.get(kind, "ref_meg" if "ref" in kind else "misc") for label, kind in of_grad}
    other = "misc" if grad else "eeg"
    kinds = np.array([known.get(n) or _OF_PREFIX.get(n[:3].upper(), other) for n in labels], object)
    spread, scale, notes = np.nanstd(samples, axis=1), np.ones((len(labels), 1)), []
    if (is_meg := np.isin(kinds, ("mag", "grad"))).any() and np.nanmedian(spread[is_meg]) > _LARGEST_FIELD:
        raise Refusal(f"The MEG values of {name} are too large for tesla. Save them in T and T/m.")
    if (is_voltage := np.isin(kinds, _VOLTAGES)).any():
        usual = np.nanmedian(spread[is_voltage])
        if usual > _MICROVOLTS:
            scale[is_voltage] = 1e-6
            notes.append(f"{name} states no unit. By their size, its voltages are in µV.")
        elif usual > _VOLTS[1]:
            raise Refusal(f"{name} states no unit, and its EEG could be in V, mV or µV. Save it in µV.")
        elif 0 < usual < _VOLTS[0]:  # MEG without its grad
            kinds[kinds == "eeg"] = "misc"
    sfreq = round((len(times) - 1) / float(times[-1] - times[0]), 6)
    info = mne.create_info(labels, sfreq, kinds.tolist(), verbose="error")
    if grad.get("coordsys") == "neuromag":
        _place_coils(info, grad)
    if elec and elec.get("coordsys", grad.get("coordsys")) == "neuromag":
        points = zip(_words(elec["label"]), elec["chanpos"] * _metres(elec), strict=True)
        placed = {label: point for label, point in points if np.isfinite(point).all()}
        montage = mne.channels.make_dig_montage(placed, coord_frame="head")
        info.set_montage(montage, on_missing="ignore", verbose="error")
    for note in notes:
        add_note(info, note)
    return info, scale


def _metres(sensors: Structure) -> float:
    if not (scale := factor(sensors["unit"], "m")):
        raise ValueError(f'its sensors are in the unknown unit "{sensors["unit"]}".')
    return scale


def _place_coils(info: mne.Info, grad: Structure) -> None:
    """Only Neuromag-306 sensors, unmixed: once FieldTrip has cleaned the data, each is a sum of all coils."""
    if grad.get("type") != "neuromag306" or "tra" not in grad:
        return
    tra = grad["tra"].toarray() if hasattr(grad["tra"], "toarray") else grad["tra"]
    if (np.count_nonzero(tra, axis=1) > 2).any():
        return
    rows = dict(zip(_words(grad["label"]), tra, strict=True))
    for index in mne.pick_types(info, meg=True, ref_meg=False):
        channel = info["chs"][index]
        weights = rows[channel["ch_name"]]
        coils = np.flatnonzero(weights)
        points, normal = grad["coilpos"][coils] * _metres(grad), grad["coilori"][coils[0]]
        if len(coils) == 2:  # x runs along the gradient
            x = np.sign(weights[coils]) @ points
            channel["coil_type"] = FIFF.FIFFV_COIL_VV_PLANAR_T1
        else:
            x = np.cross(normal, np.eye(3)[np.abs(normal).argmin()])
            channel["coil_type"] = FIFF.FIFFV_COIL_VV_MAG_T3
        x = x / np.linalg.norm(x)
        channel["loc"] = np.concatenate(
            [points.mean(axis=0) - _COIL_HEIGHT * normal, x, np.cross(normal, x), normal]
        )
    info["dev_head_t"] = mne.Transform("meg", "head")  # FieldTrip has moved the sensors to the head's frame
