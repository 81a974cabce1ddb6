"""What the simulator can make go wrong. Each raises the alarm of the same name."""

from enum import StrEnum


class Fault(StrEnum):
    SWAPPED_HANDS = "swapped-hands"
    NO_RESPONSE = "no-response"
    SLIPPED_CLIP = "slipped-clip"
    LOST_TRIGGERS = "lost-triggers"
    WRONG_CODE = "wrong-code"
    STALLED_STREAM = "stalled-stream"
    FLAT_CHANNEL = "flat-channel"
    NOISY_CHANNEL = "noisy-channel"
    MANY_REJECTED = "many-rejected"
    HEAD_MOVED = "head-moved"
    DISK_FULL = "disk-full"
