"""What an XDF file holds. Stamps and collection times are on the sender's clock."""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..header import FORMATS, Header

MAGIC = b"XDF:"
BOUNDARY = bytes.fromhex("43A546DCCBF5410FB30ED5467383CBE4")


class Tag(IntEnum):
    FILE_HEADER = 1
    STREAM_HEADER = 2
    SAMPLES = 3
    CLOCK_OFFSET = 4
    BOUNDARY = 5
    STREAM_FOOTER = 6


class Opened(NamedTuple):
    stream: int
    header: Header


class Samples(NamedTuple):
    stream: int
    stamps: NDArray[np.float64]
    values: NDArray[Any]  # (time, channel); strings are objects


class Offset(NamedTuple):
    stream: int
    time: float
    value: float  # added to a stamp, it gives the recorder's clock


Chunk = Opened | Samples | Offset


def stamped_sample(header: Header) -> np.dtype[np.void]:
    return np.dtype(
        [("marker", "u1"), ("stamp", "<f8"), ("values", FORMATS[header.format], (header.channels,))]
    )
