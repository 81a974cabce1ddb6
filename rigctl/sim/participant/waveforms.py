"""The average person's responses. Knots are (ms, nAm)."""

from .sensation import Sensation
from .transients import Waveform

BACK_OF_THE_HAND = ("dorsum", "hand")

# Hoechstetter, tables 4.2 and 4.3: one valve, averaged over 12 minutes of ignoring it.
TOUCH = {
    "SI": Waveform((15, 0), (21, -1.5), (27, 0), (43, 16), (54, 9), (62, 7), (100, 0)),
    "SIIc": Waveform((36, 0), (43, -0.8), (50, -3.5), (76, 13), (110, 4), (170, 0)),
    "SIIi": Waveform((42, 0), (49, -0.5), (56, -2), (83, 8), (117, 2.5), (177, 0)),
}
# The Aalto thesis, table 2, at 150 % of the motor threshold; latencies also from Papadelis and Buchner.
NERVE = {
    "SI": Waveform((15, 0), (20, -8.1), (25, 0), (31, 7), (38, 4), (45, 6), (100, 0)),
    "SIIc": Waveform((55, 0), (96, 39.9), (135, 12), (200, 0)),
    "SIIi": Waveform((58, 0), (99, 35), (138, 10.5), (203, 0)),
    "P22": Waveform((17, 0), (19, 1), (22, 5), (28, -1.5), (36, 0)),
    "brain stem": Waveform((11, 0), (14, 14), (18, -4), (26, 0)),
}
MEDIAN_NERVE = NERVE | {"area 1": Waveform((22, 0), (25, -2.5), (29, 0))}
# Elbert: SI is nearly alone at 62 ms and SII at 122 ms, and each swings back afterwards.
DORSUM = {
    "SI": Waveform((18, 0), (24, -3), (34, 0), (70, 25), (122, 0), (165, -8), (260, 0)),
    "SIIc": Waveform((56, 0), (66, 2), (110, 30), (170, 0), (215, -8), (320, 0)),
    "SIIi": Waveform((63, 0), (73, 1.3), (117, 20), (177, 0), (222, -5), (327, 0)),
}
# The Aalto thesis, table 2, which gives sizes and no signs. SIIc is the SII under the coil.
TMS = {
    "SI": Waveform((8, 0), (16, 33.7), (45, -10.3), (100, 0)),
    "SIIc": Waveform((9, 0), (16, 26.8), (30, 4), (46, 18.4), (90, 0), (144, -17.9), (230, 0)),
    "SIIi": Waveform((10, 0), (16, 17.1), (33, -13.6), (63, 12.3), (88, -11.4), (160, 0)),
}


def waveforms_of(sensation: Sensation) -> dict[str, Waveform]:
    """By the name of the source."""
    if sensation.kind == "touch":
        return TOUCH
    if sensation.kind == "tms":
        return TMS if sensation.part == "si" else {}
    if sensation.part in BACK_OF_THE_HAND:
        return DORSUM
    return MEDIAN_NERVE if sensation.part == "wrist" else NERVE
