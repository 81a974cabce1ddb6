"""What an operator must confirm before a stimulator may fire. Each answer is logged."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

from rigctl.errors import Refusal, Stopped
from rigctl.protocol.cues import Cue, Dose
from rigctl.protocol.pain import Pain
from rigctl.protocol.plan import ArmingDose
from rigctl.protocol.reading.units import show_current, show_rate, show_time
from rigctl.protocol.rig import Drive, Rig

from .states import Action, Phase
from .supervisor import Supervisor

SWITCH_OFF_FIRST = "Switch off the stimulator's output before you take off the electrodes or the coil."
_WORST_RANGE_ERROR = 50
_LARGEST_TEST_CURRENT = 1e-3
_READING_TOLERANCE = 0.3


class Arming:
    """`--yes` stands in for the operator only where the stimulator is simulated."""

    def __init__(self, supervisor: Supervisor, pain: Pain | None = None) -> None:
        self._supervisor, self._link, self._lab = supervisor, supervisor.link, supervisor.lab
        self._rig: Rig = supervisor.lab.rig
        self.pain = pain or Pain()
        self._checked: set[str] = set()
        self._painful: set[Dose] = set()  # that the operator has confirmed as such
        self._leads: dict[str, str] = {}  # the site that each stimulator was last confirmed for

    def require_operator(self) -> None:
        if self._rig.stimulators() and not (self._lab.simulated or self._link.present):
            raise Refusal(
                f"{self._rig.file} has a real stimulator at {', '.join(self._rig.stimulators())}, and only "
                "a person can arm one: --yes never does. Run this in a terminal, or rehearse with --sim."
            )

    def confirm_outputs_off(self) -> None:
        """Before any port is opened: lines can go high as a device starts."""
        if sites := self._rig.stimulators():
            self._confirm(
                f"Switch off the output of the stimulator at {', '.join(sites)}. Type off when it is.", "off"
            )

    def confirm_pain(self, doses: Iterable[Dose]) -> None:
        """Once for each dose that is known to hurt."""
        for dose in (replace(dose, polarity=1) for dose in doses):
            if dose not in self._painful and (warning := self.pain.warning(dose)):
                self._confirm(f"{warning} Type pain to give it all the same, or press Esc.", "pain")
                self._painful.add(dose)
                self._link.warn(f"{warning} This was confirmed.")

    def confirm_leads_may_move(self, sites: Iterable[str]) -> None:
        """Before anybody is told to take a stimulator from one site to another."""
        for site in sites:
            stimulator = self._rig.stimulator_of(site)
            if (last := self._leads.get(stimulator, site)) != site:
                part = "coil" if self._rig.sites[site].kind == "tms" else "leads"
                self._confirm(
                    f"Switch off the output of {stimulator}, and only then move its {part} from {last} to "
                    f"{site}. Type off when it is off.",
                    "off",
                )
            self._leads[stimulator] = site

    def confirm_skipped(self, text: str) -> None:
        """A block may have been skipped because it hurt."""
        if self._rig.stimulators() or (self._link.present and not self._link.assume_yes):
            self._confirm(f"{text} Type again to go back into it, or press Esc.", "again")
        self._link.tell_and_log(f"{text} The session goes back into it.")

    def arm(self, settings: Sequence[ArmingDose]) -> None:
        """Once each has been confirmed."""
        self._supervisor.arm([setting.dose for setting in settings])
        for setting in settings:
            self._link.log(f"armed: {setting.dose.site}, {setting.dose}")

    def give(self, dose: Dose, lead: float = 0.0, word: str = "arm") -> Action | None:
        """One pulse that has been confirmed. If a pause comes first, it is confirmed again.

        Returns what the operator asked for meanwhile.
        """
        supervisor, action = self._supervisor, None
        before = supervisor.ledger.given.total() - supervisor.taken_back
        while True:
            self._supervisor.arm([dose])
            self._supervisor.run([(0.0, Cue(doses=(dose,)))], lead)
            action = self._link.take_action() or action
            if supervisor.ledger.given.total() - supervisor.taken_back > before:
                return action
            self._link.enter(Phase.ARMING)
            self._confirm(f"Paused and disarmed. Type {word} to give {dose} at {dose.site}.", word)

    def note_leads(self, sites: Iterable[str]) -> None:
        """Where the stimulators were used before this session was resumed, in that order."""
        self._leads.update({self._rig.stimulator_of(site): site for site in sites})

    def confirm(self, setting: ArmingDose, *, rising: bool = False) -> None:
        dose, drive = setting.dose, self._rig.drive(setting.dose.site)
        self._link.enter(Phase.ARMING)
        self.confirm_leads_may_move([dose.site])
        if dose.site not in self._checked:
            if dose.kind == "tms":
                self._confirm(
                    "Has this participant passed the TMS safety screening? Type screened if so.", "screened"
                )
            if drive is Drive.DS5:
                self._check_ds5(dose)
            self._checked.add(dose.site)
        if drive is Drive.HAND_SET:
            self._confirm_dial(setting)
        else:
            reach = "rising pulses, at most " if rising else "" if dose.kind == "tms" else "up to "
            text = f"{self._leads_words(dose.site)}{dose.site} will get {reach}{dose.single()}."
            self._confirm(f"{text} {_train_words(dose)}Type arm to arm.", "arm")
        self._lab.dial_was_set(dose)

    def _leads_words(self, site: str) -> str:
        stimulator = self._rig.stimulator_of(site)
        is_shared = sum(self._rig.stimulator_of(other) == stimulator for other in self._rig.sites) > 1
        return f"Check that {stimulator} is on {site}. " if is_shared else ""

    def _confirm_dial(self, setting: ArmingDose) -> None:
        dose = setting.dose
        polarity = ", polarity negative" if dose.polarity < 0 else ""
        if setting.alternating:
            polarity = ", polarity alternating"
        value, unit = (dose.power, "%") if dose.kind == "tms" else (dose.current * 1e3, "mA")
        self._confirm(
            f"{self._leads_words(dose.site)}"
            f"Set the stimulator at {dose.site} to {dose.single()}{polarity}, and switch its output on. "
            f"{_train_words(dose)}{'Leave it on one pulse for each trigger. ' * (dose.pulses > 1)}"
            f"To arm, type what its dial shows, in {unit}.",
            # A dial has two decimals at most, so it may stand that much below.
            lambda text: value - 0.0101 <= _number(text, unit) <= value + 1e-9,
        )

    def _check_ds5(self, dose: Dose) -> None:
        site = self._rig.sites[dose.site]
        assert site.ds5
        for name, value, unit in (("input", site.ds5.input, "V"), ("output", site.ds5.output * 1e3, "mA")):
            self._confirm(
                f"The rig expects the DS5 at {dose.site} to have an {name} range of {value:g} {unit}. "
                f"Type the {name} range that its panel shows, in {unit}.",
                lambda text, value=value, unit=unit: math.isclose(_number(text, unit), value),  # type: ignore[misc]
            )
        # So small that the worst wrong range still keeps it within the site's limit.
        current = min(dose.current, site.limit("max_current") / _WORST_RANGE_ERROR, _LARGEST_TEST_CURRENT)
        test = replace(dose.single(), current=current)
        self.confirm_pain([test])
        self._confirm(
            "Switch the DS5's output on. "
            f"Type test to give one pulse of {show_current(current)} for {show_time(dose.length)}.",
            "test",
        )
        self._link.action = self.give(test, word="test")  # a pause or a skip holds for the block too
        self._link.enter(Phase.ARMING)
        self._link.log(f"test pulse: {dose.site}, {test}")
        if self._is_asked:
            question = "What peak current does the DS5 show, in mA?"
            while math.isnan(shown := _number(self._supervisor.ask_person(question), "mA")):
                self._link.tell("Give the current in digits.")
            if not math.isclose(shown / 1e3, current, rel_tol=_READING_TOLERANCE):
                raise Stopped(
                    f"the DS5 showed {shown:g} mA for a test pulse of {show_current(current)}: "
                    "check its ranges"
                )

    @property
    def _is_asked(self) -> bool:
        return not self._lab.simulated or (self._link.present and not self._link.assume_yes)

    def _confirm(self, text: str, expected: str | Callable[[str], bool]) -> None:
        if not self._is_asked:
            self._link.log(f"simulated, so taken as confirmed: {text}")
            return
        prefix = ""
        while True:
            answer = self._supervisor.ask_person(prefix + text)
            if answer.casefold() == expected if isinstance(expected, str) else expected(answer):
                return
            prefix = f'"{answer}" does not match, so nothing is armed. '


def _train_words(dose: Dose) -> str:
    if dose.pulses == 1:
        return ""
    train = f"{dose.pulses} pulses at {show_rate(1 / dose.period)}"
    return f"rigctl gives trains of up to {train}, which feel stronger than one pulse. "


def _number(text: str, unit: str) -> float:
    try:
        return float(text.strip().removesuffix(unit).replace(",", "."))
    except ValueError:
        return math.nan
