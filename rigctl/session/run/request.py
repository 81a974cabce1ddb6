"""A session as it was asked for, and what its folder keeps of the plan."""

import zlib
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rigctl.protocol.pain import Pain
from rigctl.protocol.plan import Plan, PlannedBlock, PlannedTrial
from rigctl.protocol.protocol import Stimulus
from rigctl.protocol.reading.units import show_time
from rigctl.protocol.rig import Site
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
    has_new_thresholds: bool = False
    is_scripted: bool = False  # a script asks for each trial
    pain: Pain | None = None  # by default, what the plan's thresholds hold
    pain_files: tuple[Path, ...] = ()  # where to look for it again on resuming
    simulated_sensors: str | None = None
    simulated_ideal: bool = False
    simulated_noise: str | None = None

    def known_pain(self) -> Pain:
        return self.pain or Pain([self.plan.thresholds])


def label_of(step: PlannedTrial, block_number: int) -> TrialLabel:
    trial = step.trial
    return TrialLabel(
        block=trial.block,
        block_number=block_number,
        trial=trial.number,
        stimulus=trial.stimulus,
        code=step.cue.code,
        sequence=trial.sequence,
        step=trial.step,
    )


def plan_facts(plan: Plan) -> dict[str, Any]:
    """For session.json. A resumed session is compared with them, so their wording is part of the format."""
    stimuli = plan.protocol.delivered().items()
    return {
        "thresholds": plan.thresholds.as_json() if plan.thresholds else None,
        "doses": {name: [f"{dose.site}: {dose}" for dose in cue.doses] for name, cue in plan.cues.items()},
        "design": {f"stimuli.{name}": _stimulus_words(stimulus) for name, stimulus in stimuli}
        | {f"block {number}": _block_words(planned) for number, planned in enumerate(plan.blocks, 1)},
        "wiring": {f"sites.{name}": _site_words(site) for name, site in plan.rig.sites.items()},
    }


def _stimulus_words(stimulus: Stimulus) -> str:
    words = [f"code {stimulus.code}", *stimulus.sites]
    if stimulus.kind == "electric":
        words += [show_time(stimulus.width), stimulus.polarity]
    for weights in (stimulus.current, stimulus.power):
        if isinstance(weights, dict):
            words += [f"{weight:g} x {name}" for name, weight in sorted(weights.items())]
    return ", ".join(words)


def _site_words(site: Site) -> str:
    return ", ".join(f"{key} {value}" for key, value in site.model_dump(exclude_defaults=True).items())


def _block_words(planned: PlannedBlock) -> str:
    counts = Counter(step.trial.stimulus for step in planned.steps)
    trials = " and ".join(f"{count} trials of {name}" for name, count in sorted(counts.items())) or "rest"
    order = zlib.crc32(" ".join(f"{t.stimulus} {t.onset:.4f}" for t, _ in planned.steps).encode())
    tasks = (
        f", {key} {task}" for key in ("response", "wait", "adapt") if (task := getattr(planned.block, key))
    )
    return f"{planned.block.name}: {trials} in {planned.duration:.3f} s, sequence {order:08x}{''.join(tasks)}"
