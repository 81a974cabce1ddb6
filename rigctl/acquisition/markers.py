"""rigctl's own marker stream: `BLOCK/STIMULUS #N` at each stimulus, and plain words for all else."""

import re
from dataclasses import dataclass
from typing import NamedTuple, Self

from rigctl.protocol.plan import Plan
from rigctl.protocol.protocol import condition_name

from .header import Header, marker_header, node

SUFFIX = "-rigctl"
_TRIAL = re.compile(r"([^\s/]+)/([^\s/]+)(?: #(\d{1,9}))?(?: (\w+))?")


class TrialMarker(NamedTuple):
    block: str
    stimulus: str
    flaw: str | None = None  # "mistimed" or "unconfirmed"
    number: int | None = None  # its row in events.tsv, from 1, so that a lost marker shifts no other

    def __str__(self) -> str:
        parts = (condition_name(self.block, self.stimulus), self.number and f"#{self.number}", self.flaw)
        return " ".join(part for part in parts if part)

    @classmethod
    def parse(cls, text: str) -> Self | None:
        match = _TRIAL.fullmatch(text)
        return cls(match[1], match[2], match[4], int(match[3] or 0) or None) if match else None


@dataclass(frozen=True, kw_only=True)
class Legend:
    """Travels in the stream's description, so that the recording explains itself without the rig file."""

    codes: dict[str, int]  # by stimulus
    sends_codes: bool
    channel: str | None
    mask: int | None
    shortest_interval: float

    @classmethod
    def of(cls, plan: Plan) -> Self:
        return cls(
            codes={name: cue.code for name, cue in plan.cues.items()},
            sends_codes=plan.rig.trigger.device is not None,
            channel=plan.rig.trigger.channel,
            mask=plan.rig.code_mask(),
            shortest_interval=min((b.block.interval[0] for b in plan.blocks if b.steps), default=1.0),
        )

    @classmethod
    def read(cls, header: Header) -> Self | None:
        legend = header.desc.find("rigctl/legend")
        if legend is None:
            return None
        return cls(
            codes={s.findtext("name", ""): int(s.findtext("code", "0")) for s in legend.iter("stimulus")},
            sends_codes=legend.findtext("sends_codes") == "True",
            channel=legend.findtext("channel") or None,
            mask=int(legend.findtext("mask") or 0) or None,
            shortest_interval=float(legend.findtext("shortest_interval", "1")),
        )

    def header(self, signal: str | None, source_id: str = "") -> Header:
        """The header of the marker stream that goes with the stream called `signal`."""
        desc = node(None, "desc")
        legend = node(
            node(desc, "rigctl"),
            "legend",
            sends_codes=self.sends_codes,
            channel=self.channel or "",
            mask=self.mask or "",
            shortest_interval=self.shortest_interval,
        )
        for name, code in self.codes.items():
            node(legend, "stimulus", name=name, code=code)
        return marker_header(signal + SUFFIX if signal else "rigctl", source_id=source_id, desc=desc)
