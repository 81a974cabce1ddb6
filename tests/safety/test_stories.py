"""Random sessions keep every promise, and the stories notice when a cure is taken out."""

from dataclasses import replace

import pytest

from rigctl.errors import Stopped
from rigctl.protocol.limits import Given
from rigctl.session.control.arming import Arming
from rigctl.session.control.supervisor import Supervisor
from rigctl.session.run import resume
from rigctl.stimulation import outputs
from rigctl.stimulation.executor import Executor
from rigctl.stimulation.messages import Pressed
from rigctl.storage import folder, pulses, trial_log
from tests.safety import paradigm_stories, rigbox_stories
from tests.safety.stories import Violation, play, play_all

STORIES, PARTS = 320, 4


@pytest.mark.parametrize("part", range(PARTS))
def test_random_sessions_keep_every_promise(part):
    met, violations = play_all(range(part, STORIES, PARTS))
    assert violations == []
    assert min(met[kind] for kind in ("resumes", "ended completed", "ended failed", "ended stopped")) >= 5
    assert met["pulses"] > 300


@pytest.mark.parametrize("part", range(2))
def test_so_do_sessions_with_trains_sequences_and_tasks(part):
    met, violations = play_all(range(part, 120, 2), paradigm_stories.Story)
    assert violations == []
    assert min(met[kind] for kind in ("resumes", "cut rows", "answers", "pulses in bursts")) >= 3


@pytest.mark.parametrize("kind", ["Story", "ParadigmStory", "FirmwareStory", "FirmwareParadigmStory"])
def test_so_do_sessions_on_a_rigbox(kind):
    seeds = range(100, 116) if "Firmware" in kind else range(24)
    met, violations = play_all(seeds, getattr(rigbox_stories, kind))
    assert violations == []
    assert min(met[what] for what in ("resumes", "ended completed", "unconfirmed rows")) >= 3


def test_they_catch_an_account_that_forgets_what_was_queued(monkeypatch):
    for module in (pulses, resume):
        monkeypatch.setattr(module, "still_queued", lambda entries: [])
    with pytest.raises(Violation, match=r"^(row|total):"):
        [play(seed, rigbox_stories.Story) for seed in range(STORIES)]


@pytest.mark.parametrize("seed", [100041, 101186])
def test_a_pause_during_a_ds5s_test_pulse_holds_for_the_block(seed):
    assert play(seed)["pulses"]


def piped_input_arms(patch):
    patch(Supervisor, "ask_person", lambda self, text: self.ask(text, typed=True))


def pulses_queue_behind_unanswered_ones(patch):
    patch(Executor, "_is_answered", lambda self, trial: True)
    patch(Executor, "_is_held_back", lambda self, trial: False)


def a_failed_handshake_gives_no_alarm(patch):
    patch(outputs, "HandshakeFailed", type("NeverRaised", (Exception,), {}))


def pain_is_ignored(patch):
    patch(Arming, "confirm_pain", lambda self, doses: None)


def the_stop_button_goes_through_the_session(patch):
    start, tell = Executor.__init__, Supervisor.tell

    def tell_and_stop(self, news):
        tell(self, news)
        if isinstance(news, Pressed):
            raise Stopped("the participant pressed the stop button")

    patch(
        Executor,
        "__init__",
        lambda self, rig, *a, **k: start(self, rig.model_copy(update={"buttons": None}), *a, **k),
    )
    patch(Supervisor, "tell", tell_and_stop)


def sleep_goes_unnoticed(patch):
    patch(Executor, "_require_awake", lambda self: None)


def what_was_written_passes_for_delivered(patch):
    patch(Executor, "_outcome_so_far", lambda self, fault: "delivered")


def only_events_tsv_counts(patch):
    patch(resume, "read_accounts", lambda path: [])
    patch(trial_log, "read_accounts", lambda path: [])
    patch(folder, "close_last_account", lambda path: None)


def leads_move_without_a_word(patch):
    patch(Arming, "confirm_leads_may_move", lambda self, sites: None)


def resume_forgets_the_rate(patch):
    given_on = resume.Start.given_on
    patch(
        resume.Start,
        "given_on",
        lambda self, *at: given_on(replace(self, given=Given(self.given.pulses)), *at),
    )


@pytest.mark.parametrize(
    ("fault", "promises"),
    [
        (piped_input_arms, "armed|pain|leads"),
        (pulses_queue_behind_unanswered_ones, "rate|delivered"),
        (a_failed_handshake_gives_no_alarm, "alarm|at rest"),
        (pain_is_ignored, "pain"),
        (the_stop_button_goes_through_the_session, "stop"),
        (sleep_goes_unnoticed, "stop|delivered"),
        (what_was_written_passes_for_delivered, "delivered"),
        (only_events_tsv_counts, "row|total"),
        (leads_move_without_a_word, "leads"),
        (resume_forgets_the_rate, "rate"),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_the_stories_catch_a_fault_that_is_put_back(monkeypatch, fault, promises):
    fault(monkeypatch.setattr)
    with pytest.raises(Violation, match=f"^({promises}):"):
        list(map(play, range(STORIES)))
