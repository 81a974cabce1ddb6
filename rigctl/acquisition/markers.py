"""rigctl's own marker stream: `BLOCK/STIMULUS #N` at each stimulus, and plain words for all else."""

import re
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, Self

from rigctl.protocol.plan import Plan
from rigctl.protocol.protocol import condition_name

from .header import Header, marker_header, node

SUFFIX = "-rigctl"
_TRIAL = re.compile(
    r"([^\s/]+)/([^\s/]+)(?: #(\d{1,9}))?(?: \(step (\d{1,3}) of (\S+?)(, no code)?\))?(?: (\w+))?"
)
_ANSWER = re.compile(r"answer #(\d{1,9}) (\S+)")
_BLOCK_START = re.compile(r"block \S+ start")


class SequencePlace(NamedTuple):
    sequence: str
    step: int
    is_coded: bool = True

    def __str__(self) -> str:
        return f"(step {self.step} of {self.sequence}{'' if self.is_coded else ', no code'})"


class TrialMarker(NamedTuple):
    block: str
    stimulus: str
    flaw: str | None = None  # "mistimed", "cut" or "unconfirmed"
    number: int | None = None  # its row in events.tsv, from 1, so that a lost marker shifts no other
    place: SequencePlace | None = None

    def __str__(self) -> str:
        name = condition_name(self.block, self.stimulus)
        return " ".join(
            map(str, filter(None, (name, self.number and f"#{self.number}", self.place, self.flaw)))
        )

    @classmethod
    def parse(cls, text: str) -> Self | None:
        if not (match := _TRIAL.fullmatch(text)):
            return None
        place = SequencePlace(match[5], int(match[4]), not match[6]) if match[4] else None
        return cls(match[1], match[2], match[7], int(match[3] or 0) or None, place)


class AnswerMarker(NamedTuple):
    number: int  # of its trial's first row
    answer: str

    def __str__(self) -> str:
        return f"answer #{self.number} {self.answer}"

    @classmethod
    def parse(cls, text: str) -> Self | None:
        match = _ANSWER.fullmatch(text)
        return cls(int(match[1]), match[2]) if match else None


def block_start(name: str) -> str:
    return f"block {name} start"


def starts_a_block(text: str) -> bool:
    return bool(_BLOCK_START.fullmatch(text))


@dataclass(frozen=True, kw_only=True)
class Legend:
    """Travels in the stream's description, so that the recording explains itself without the rig file."""

    codes: dict[str, int]  # by stimulus
    sends_codes: bool
    channel: str | None
    mask: int | None
    shortest_interval: float  # from a trial's last step to the next trial; 0 if a script decides
    longest_trial: float = 0.0  # its markers come only at its end

    @classmethod
    def of(cls, plan: Plan) -> Self:
        steps = (pairwise(step.trial for step in b.steps) for b in plan.blocks if plan.protocol.sequences)
        between_steps = [b.onset - a.onset for own in steps for a, b in own if b.step == 1]
        between_trials = [b.block.interval[0] for b in plan.blocks if b.steps]
        lengths = (plan.protocol.length_of(name) for b in plan.blocks for name in b.block.mix)
        return cls(
            longest_trial=max(lengths, default=0.0),
            codes={name: cue.code for name, cue in plan.cues.items()},
            sends_codes=plan.rig.trigger.device is not None,
            channel=plan.rig.trigger.channel,
            mask=plan.rig.code_mask(),
            shortest_interval=min([*between_steps, *between_trials], default=1.0),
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
            longest_trial=float(legend.findtext("longest_trial", "0")),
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
            longest_trial=self.longest_trial,
        )
        for name, code in self.codes.items():
            node(legend, "stimulus", name=name, code=code)
        return marker_header(signal + SUFFIX if signal else "rigctl", source_id=source_id, desc=desc)
