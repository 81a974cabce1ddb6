import pytest

from tests.support.files import ANALYSIS, STREAM, plan_of, touch_protocol, touch_rig
from tests.support.sessions import simulate


@pytest.fixture(scope="session")
def session_of(tmp_path_factory):
    """Simulates two blocks of a touch protocol."""

    def make(subject, trials=10, analysis="", streams=STREAM, **lab):
        second = (
            f'[[blocks]]\nname = "two"\ntrials = {trials}\ninterval = "250 ms"\n'
            "mix = { standard = 0.8, deviant = 0.2 }"
        )
        protocol = touch_protocol(trials, more=second, analysis=ANALYSIS + analysis)
        out = tmp_path_factory.mktemp("session") / "session"
        simulate(plan_of(protocol, touch_rig(more=streams)), out, subject=subject, **lab)
        return out

    return make
