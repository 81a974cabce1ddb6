"""Leaves channels that are noisy in the average out of the methods that follow."""

from dataclasses import dataclass
from typing import Any

from rigctl.protocol.analysis.methods import NoisyChannelsSection
from rigctl_analysis.measures import noisy_channels

from .interface import ConditionData, MethodOutput


@dataclass(frozen=True)
class NoisyChannels(MethodOutput):
    channels: list[str]

    def add_json(self, content: dict[str, Any]) -> None:
        content["noisy_channels"] = self.channels


def run(section: NoisyChannelsSection, data: ConditionData) -> NoisyChannels | None:
    with data.attempt("search for noisy channels"):  # the data are still of use without it
        if noisy := noisy_channels(data.evoked, section.window):
            data.mark_bad(noisy)
            data.notes.append(f"left out of the source analysis as noisy: {', '.join(noisy)}.")
        return NoisyChannels(noisy)
    return None
