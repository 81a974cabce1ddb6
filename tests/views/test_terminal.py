import contextlib
import io
import queue
import threading
import time
from dataclasses import replace

import pytest
from rich.console import Console

from rigctl import system
from rigctl.pipeline.results import Condition
from rigctl.session.control.messages import Answer, BlockProgress, Question, Status
from rigctl.session.control.states import Action
from rigctl.storage.alarms import Alarm
from rigctl.views.terminal import frontend
from rigctl.views.terminal.display import Lines, dashboard
from rigctl.views.terminal.keyboard import KEYS, Keyboard
from rigctl_drivers import VirtualClock
from tests.support.commands import wait_for

STATUS = Status(
    title="[red]Touch\x1b[2J",
    subject="s1",
    simulated=True,
    phase="running",
    progress=BlockProgress("attend", 1, 2, 40, 699, 1400.0),
    conditions={"attend/standard": Condition(name="attend/standard", presented=32, accepted=30)},
    alarms=(Alarm("disk-full", "The disk is nearly full."),),
)


def test_the_dashboard_shows_progress_counts_and_alarms_and_a_title_as_text():
    console = Console(file=io.StringIO(), width=100)
    console.print(dashboard(STATUS, ""))
    text = console.file.getvalue()
    for part in (
        "[red]Touch",
        "SIMULATED",
        "trial 40 of 699",
        "23 min 20 s left",
        "Accepted",
        "30 of 32",
        "nearly full",
    ):
        assert part in text
    assert "\x1b" not in text


def test_plain_lines_tell_each_alarm_once():
    lines = Lines()
    assert sum("ALARM" in line for _ in range(3) for line in lines.changes(STATUS, [])) == 1


def test_keys_act_unless_an_answer_is_being_typed():
    keyboard, question = Keyboard(), Question(7, "Type arm.", typed=True)
    assert keyboard.take("p\x1b[A\n", None) == [Action.PAUSE]
    assert keyboard.take("arp\x7fm\n", question) == [Answer(7, "arm")]
    assert keyboard.take("\x1b", question) == [Action.ABORT]
    assert keyboard.take("p q", question) == [Action.PAUSE, Action.PAUSE, Action.ABORT]  # it is answered


def typed_slowly(keys, question=None, gap=0.15):
    clock, requests = VirtualClock(), []
    keyboard = Keyboard(clock.now)
    for key in [*keys, *[""] * 20]:
        requests += keyboard.take(key, question)
        clock.sleep(gap)
    return requests


@pytest.mark.parametrize("word", ["arm\n", "again\n", "screened\n", "Arm", "5mA", "ready\n"])
@pytest.mark.parametrize("question", [None, Question(1, "Start block two?")])
def test_a_word_typed_at_the_wrong_moment_neither_repeats_nor_resumes_nor_skips(word, question):
    assert typed_slowly(word, question) == []


@pytest.mark.parametrize(("key", "action"), KEYS.items())
def test_each_key_acts_on_its_own(key, action):
    expected = [Action.PAUSE, action] if action is Action.SKIP else [action]  # a skip does not wait to pause
    assert typed_slowly(key) == typed_slowly(key.upper() + "\n") == expected


def test_a_word_that_begins_with_n_pauses_and_skips_nothing():
    assert typed_slowly("no\n") == [Action.PAUSE]


def test_the_stop_keys_act_in_the_middle_of_a_word():
    assert typed_slowly("xpx xqx") == [Action.PAUSE, Action.PAUSE, Action.ABORT]


def test_a_frozen_screen_does_not_make_the_stop_keys_an_answer(monkeypatch):
    keys, is_frozen = queue.SimpleQueue(), threading.Event()

    def read(timeout):
        with contextlib.suppress(queue.Empty):
            return keys.get(timeout=timeout)

    def show(line, flush):
        while is_frozen.is_set():
            time.sleep(0.01)

    monkeypatch.setattr(system, "has_keyboard", lambda: True)
    monkeypatch.setattr(system, "single_keys", lambda: contextlib.nullcontext(read))
    monkeypatch.setattr(frontend, "print", show, raising=False)
    with frontend.TerminalFrontend() as terminal:
        terminal.show(asking := replace(STATUS, question=Question(1, "Type arm.", typed=True)))
        wait_for(lambda: terminal._shown is asking)
        is_frozen.set()
        terminal.say("Somebody has answered in the window.")
        terminal.show(STATUS)
        keys.put("p")
        assert wait_for(terminal.requests, 10) == [Action.PAUSE]
        terminal.show(replace(STATUS, question=Question(2, "Type arm.", typed=True)))
        keys.put("off\n")  # for a question that nobody can see
        keys.put("")  # the keyboard is lost
        assert wait_for(terminal.requests, 10) == [Action.ABORT]
        is_frozen.clear()


def test_what_was_typed_for_one_question_does_not_answer_the_next():
    keyboard = Keyboard()
    keyboard.take("arm", Question(1, "Type off.", typed=True))
    assert keyboard.take("\n", Question(2, "Type arm.", typed=True)) == [Answer(2, "")]


def test_no_and_enter_start_nothing():
    keyboard = Keyboard()
    assert keyboard.take("no", Question(1, "Start block a?")) == []
    assert keyboard.take("\n", Question(2, "Start block b?")) == []
    assert Keyboard().take("yes\n", Question(1, "Start block a?")) == [Answer(1, "")]
