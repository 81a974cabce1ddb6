"""What an amplifier sends besides its samples: the head's position, and the electrodes' impedances."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rigctl_analysis.arrays import Array

from .description import channel_labels, channel_units
from .header import Header

_OHMS = re.compile(r"(k|kilo)?-?(ohms?|ω)")
# As in "Fp1-Z", "Imp_Fp1" or "Impedance (Fp1)". A bare z would take the end off "Cz".
_AFFIX = re.compile(r"^(impedances?|imp|z)[ _:(-]+|[ _:(-]+(impedances?|imp|z)\)?$|\)$")


def head_position(row: NDArray[Any]) -> Array:
    """A row of MEGIN's stream is the rotation from device to head, and then the shift in metres."""
    position = np.eye(4)
    position[:3, :3], position[:3, 3] = row[:9].reshape(3, 3), row[9:]
    return position


class Impedances:
    """The latest of each channel of `signal`, in ohms. NaN where none is known."""

    def __init__(self, signal: Header) -> None:
        self._places = {label.casefold(): place for place, label in enumerate(channel_labels(signal))}
        self._columns: dict[int, list[tuple[int, int, float]]] = {}
        self.ohms = np.full(signal.channels, np.nan)
        for place, channel in enumerate(signal.desc.findall("channels/channel")[: signal.channels]):
            if re.fullmatch(r"\d+\.?\d*", stated := (channel.findtext("impedance") or "").strip()):
                self.ohms[place] = float(stated) * 1e3  # XDF's convention

    def take(self, stream: int, header: Header, row: NDArray[Any]) -> None:
        """From each channel that is in ohms and is named after an electrode."""
        if stream not in self._columns:
            self._columns[stream] = [
                (column, self._places[name], 1e3 if unit[1] else 1.0)
                for column, (label, text) in enumerate(
                    zip(channel_labels(header), channel_units(header), strict=True)
                )
                if (unit := _OHMS.fullmatch(text.casefold()))
                and (name := _AFFIX.sub("", label.casefold())) in self._places
            ]
        for column, place, scale in self._columns[stream]:
            self.ohms[place] = row[column] * scale if row[column] >= 0 else np.nan
