"""Sessions on the virtual clock, with a scripted operator."""

from dataclasses import replace

from rigctl.session.control.messages import Answer, Status
from rigctl.session.control.operator_link import OperatorLink
from rigctl.session.run.request import SessionRequest
from rigctl.session.run.running import run_session
from rigctl.sim.virtual_clock import VirtualLab
from rigctl.sim.world import Scene

FEW_SENSORS = "biosemi16"


class ScriptedOperator:
    """`answers` gives the text for a question. `acts` may return requests at any turn."""

    def __init__(self, answers=None, acts=None):
        self.present = answers is not None
        self._answers, self._acts = answers, acts
        self.status, self.asked, self.said = None, [], []

    def show(self, status):
        self.status = status

    def say(self, text):
        self.said.append(text)

    def requests(self):
        requests = list(self._acts(self.status) or ()) if self._acts and self.status else []
        question = self.status and self.status.question
        if question and not requests:
            self.asked.append(question.text)
            assert len(self.asked) < 500, self.asked[-1]
            requests.append(Answer(question.number, self._answers(question.text) if self.present else None))
        return requests


def link_for(operator=None, yes=None):
    operator = operator or ScriptedOperator()
    return OperatorLink(
        operator, Status(title="test"), assume_yes=not operator.present if yes is None else yes
    )


def lab_for(order, sensors=FEW_SENSORS, faults=(), look_every=None, ideal=True):
    """The ideal participant is quicker to make, and serves unless a test is about the brain."""
    return VirtualLab(replace(Scene.of(order, sensors, faults), ideal=ideal), look_every=look_every)


def simulate(plan, out, *, operator=None, yes=None, subject="s1", ideal=True, **lab):
    order = SessionRequest(plan=plan, subject=subject, out=out, simulated_ideal=ideal)
    return run_session(order, lab_for(order, ideal=ideal, **lab), link_for(operator, yes))
