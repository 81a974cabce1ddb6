"""What the participant sees and hears as the session goes on."""

from collections.abc import Sequence

from rigctl.errors import Failure, Refusal, Stopped
from rigctl.protocol.block import Block
from rigctl.protocol.cues import Cue
from rigctl.protocol.plan import Plan

from ..control.participant_display import ParticipantDisplay, ScreenName, Signal, set_masking_level
from ..control.states import Phase
from ..control.supervisor import Supervisor

_CLICKS = 3
_LEAST_NOTICE = (0.05, 0.35)  # for a text, and for a tone, which goes through the sound card's buffer


def needs_of(plan: Plan) -> set[str]:
    """The screens that the plan uses, and "masking", "text" and "tone" if it has any."""
    blocks, stimuli = [planned.block for planned in plan.blocks], plan.protocol.delivered().values()
    return {
        *(block.screen for block in blocks if block.screen),
        *("masking" for block in blocks if block.masking),
        *(key for stimulus in stimuli for key in ("text", "tone") if getattr(stimulus, key)),
    }


class ParticipantSide:
    """Does nothing where the rig leaves screen and noise to other equipment, or the session is simulated."""

    def __init__(self, plan: Plan, supervisor: Supervisor) -> None:
        self._plan, self._supervisor = plan, supervisor
        self._screen = plan.rig.screen
        self._masks = bool(plan.rig.masking) and "masking" in needs_of(plan)
        self._sounds = bool(plan.rig.masking and {"masking", "tone"} & needs_of(plan))
        self._display: ParticipantDisplay | None = None

    def open(self) -> None:
        """Before any port is opened, so that a missing screen or sound card is a refusal."""
        if not (self._screen or self._sounds):
            return
        self._display = display = self._supervisor.lab.participant_display(needs_of(self._plan))
        if display:
            try:
                self._supervisor.wait(
                    lambda: display.ready, "Starting PsychoPy, for the participant's screen or sound."
                )
            except Failure as failure:
                raise Refusal(str(failure)) from None
            self._supervisor.watchers.append(lambda: self._poll(display))

    def set_level(self, to_come: Sequence[Cue]) -> None:
        link = self._supervisor.link
        if not (self._display and self._masks):
            return
        if link.assume_yes or not link.present:
            link.tell_and_log(f"The masking noise stays at the rig's {self._display.level_db:g} dBFS.")
            return
        clicks = self._clicks()
        question = "Set the masking noise with the participant?"
        self._supervisor.ask(f"{question} The clip will pulse." if clicks else question)

        def ask(text: str) -> str:
            if self._supervisor.ledger.lack_of_room([*(cue for _, cue in clicks), *to_come]):
                link.tell_and_log(
                    "The clip does not pulse, since the session needs all that max_pulses allows."
                )
            else:
                self._supervisor.run(clicks, lead=0.5)
                link.take_action()  # a pause has cut the clicks short, and the question holds the session
                link.enter(Phase.PREPARING)
            return self._supervisor.ask(text, typed=True) or ""

        set_masking_level(self._display, ask, link.log)

    def introduce(self, block: Block) -> None:
        self._present("rest", block.instructions, masking=False)

    def begin(self, block: Block) -> None:
        self._present(block.screen or "blank", None, masking=block.masking)

    def announce(self, name: str, time: float) -> None:
        """That a stimulus will come at this time. Only a cue is the display's to give."""
        stimulus = self._plan.protocol.stimuli[name]
        if self._display and stimulus.kind == "cue":
            self._display.signal(Signal(time, stimulus.duration, stimulus.text, stimulus.tone))
            if time - self._supervisor.lab.clock.now() < _LEAST_NOTICE[bool(stimulus.tone)]:
                self._supervisor.link.warn_once(
                    f"The computer stalled, so the cue {name} came after its code."
                )

    def rest(self) -> None:
        self._present("rest", None, masking=False)

    def close(self) -> None:
        display, self._display = self._display, None
        if display:
            display.close()

    def _present(self, screen: ScreenName, text: str | None, *, masking: bool) -> None:
        if self._display and self._screen:
            self._display.show(screen, text)
        if self._display and self._sounds:
            self._display.mask(masking)

    def _clicks(self) -> list[tuple[float, Cue]]:
        """The loudest touch that is to be masked, with no code."""
        touches = [
            (Cue(doses=cue.doses), planned.block.interval[1])
            for planned in self._plan.blocks
            for cue in (self._plan.cues[name] for name in self._plan.protocol.stimuli_in(planned.block))
            if planned.block.masking and cue.doses and all(dose.kind == "touch" for dose in cue.doses)
        ]
        if not touches:
            return []
        cue, interval = max(touches, key=lambda touch: sum(dose.valves for dose in touch[0].doses))
        return [(number * interval, cue) for number in range(_CLICKS)]

    def _poll(self, display: ParticipantDisplay) -> None:
        for press in display.poll():
            self._supervisor.pass_on(press)
            self._supervisor.tell(press)
            if self._screen and press.key == self._screen.stop_button:
                raise Stopped("the participant pressed the stop key")
