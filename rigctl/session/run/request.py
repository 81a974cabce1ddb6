"""A session as it was asked for, and what its folder keeps of the plan."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rigctl.protocol.pain import Pain
from rigctl.protocol.plan import Plan, PlannedBlock
from rigctl.protocol.schedule import Trial
from rigctl.protocol.stimulus import Stimulus
from rigctl.protocol.units import show_time
from rigctl.stimulation.account import TrialLabel
from rigctl.storage.folder import SessionFolder


@dataclass(frozen=True, kw_only=True)
class SessionRequest:
    plan: Plan
    subject: str
    out: Path
    most_trials: int | None = None
    sensors: str | None = None
    resumes: SessionFolder | None = None
    thresholds_source: Path | None = None  # the file that this command was given
    pain: Pain | None = None  # by default, what the plan's thresholds hold
    facts: dict[str, object] = field(default_factory=dict)  # more for session.json


def label_of(trial: Trial, block_number: int) -> TrialLabel:
    return TrialLabel(
        block=trial.block,
        block_number=block_number,
        trial=trial.number,
        stimulus=trial.stimulus,
        code=trial.code,
    )


def plan_facts(plan: Plan) -> dict[str, Any]:
    """For session.json. A resumed session is compared with them, so their wording is part of the format."""
    stimuli = plan.protocol.delivered().items()
    return {
        "thresholds": plan.thresholds.as_json() if plan.thresholds else None,
        "doses": {name: [f"{dose.site}: {dose}" for dose in cue.doses] for name, cue in plan.cues.items()},
        "design": {f"stimuli.{name}": _stimulus_words(stimulus) for name, stimulus in stimuli}
        | {f"block {number}": _block_words(planned) for number, planned in enumerate(plan.blocks, 1)},
    }


def _stimulus_words(stimulus: Stimulus) -> str:
    words = [f"code {stimulus.code}", *stimulus.sites]
    if stimulus.kind == "electric":
        words += [show_time(stimulus.width), stimulus.polarity]
    for weights in (stimulus.current, stimulus.power):
        if isinstance(weights, dict):
            words += [f"{weight:g} x {name}" for name, weight in sorted(weights.items())]
    return ", ".join(words)


def _block_words(planned: PlannedBlock) -> str:
    length = planned.steps[-1].trial.onset if planned.steps else planned.duration
    return f"{planned.block.name}, {len(planned.steps)} trials in {length:.3f} s"
