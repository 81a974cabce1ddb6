"""What is known of the equipment. MNE and mne-bids would fill it in from the format of the file."""

import mne
import numpy as np
from mne.io.constants import FIFF

from rigctl.acquisition.xdf import Opened, XdfReader
from rigctl.pipeline.request import AnalysisRequest

# By MNE's numbers for coils, with the names that BIDS asks for.
_MAKERS = {
    "Neuromag/Elekta/MEGIN": (FIFF.FIFFV_COIL_NM_122, *range(3011, 3026)),
    "BTi/4D": range(4001, 4006),
    "CTF": range(5001, 5005),
    "KIT/Yokogawa": range(6001, 6003),
    "KRISS": (9001,),
}


def state_equipment(info: mne.Info, job: AnalysisRequest) -> None:
    """The rig's mains frequency, and that trigger codes are no voltages."""
    info["line_freq"] = job.reading.mains or info["line_freq"]
    for index in mne.pick_types(info, stim=True, exclude=()):
        info["chs"][index]["unit"] = FIFF.FIFF_UNIT_NONE


def manufacturer(info: mne.Info, job: AnalysisRequest) -> str | None:
    """As the MEG sensors show it, or else as the stream states it."""
    sensors = [info["chs"][index] for index in mne.pick_types(info, meg=True, exclude=())]
    # A sensor with no position has MNE's default coil. The upper half of CTF's is its compensation.
    coils = {sensor["coil_type"] & 0xFFFF for sensor in sensors if np.nan_to_num(sensor["loc"][:3]).any()}
    if coils and (makers := [name for name, own in _MAKERS.items() if coils <= set(own)]):
        return makers[0]
    if job.sent:  # the vendor's file
        return None
    for chunk in XdfReader(job.recordings[0]).chunks(final=True):
        if (
            isinstance(chunk, Opened)
            and chunk.header.is_signal
            and job.reading.stream in (None, chunk.header.name)
        ):
            return chunk.header.desc.findtext("acquisition/manufacturer", "").strip() or None
    return None
