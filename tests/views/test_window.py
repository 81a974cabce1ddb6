"""The window, driven with a mouse and a keyboard."""

import json
import multiprocessing
import os
from dataclasses import replace

import numpy as np
import pytest
from PySide6.QtCore import QPoint, QPointF, Qt
from PySide6.QtWidgets import QLabel

from rigctl.pipeline.components import Measure
from rigctl.pipeline.head import HeadMovement
from rigctl.pipeline.results import Condition
from rigctl.pipeline.verdict import Grade, Reason
from rigctl.session.control.messages import Answer, Draft, Edit, Note, Question, Status
from rigctl.session.control.states import Action
from rigctl.storage.alarms import Alarm
from rigctl.views.window.control_room import ControlRoom, SessionLink
from rigctl.views.window.updates import Update
from rigctl_analysis.movement import Origin
from tests.support.statuses import Amplifier, eeg, meg, status_after, unplaced

os.environ["QT_QPA_PLATFORM"] = "offscreen"

LEFT = Qt.MouseButton.LeftButton
EEG = eeg()
RUNNING = status_after(40, EEG)


class Bench:
    def __init__(self, qtbot):
        self.qtbot, self.sent, self.status = qtbot, [], RUNNING
        self.room = ControlRoom(self.sent.append)
        qtbot.addWidget(self.room)
        self.room.resize(1366, 768)
        self.room.show()
        qtbot.waitUntil(self.room.isActiveWindow)

    def show(self, status=None, page=None, **changes):
        self.status = replace(status or self.status, **changes) if changes else status or self.status
        if page:
            self.room.tabs.setCurrentWidget(page)
        self.room.present(self.status)
        self.qtbot.wait(1)

    def catch_up(self, **settings):
        overview = self.status.overview
        settings = replace(overview.settings, **settings)
        self.show(overview=replace(overview, settings=settings, bad_channels=settings.bad_channels))

    def click(self, widget, at=None):
        self.qtbot.mouseClick(widget, LEFT, pos=at or widget.rect().center())
        self.show()

    def drag(self, plot, start, end):
        port, (first, last) = plot.viewport(), (pixel(plot, x, 0.1) for x in (start, end))
        self.qtbot.mouseMove(port, first)
        self.qtbot.mousePress(port, LEFT, pos=first)
        for point in ((first + last) / 2, last):
            self.qtbot.wait(15)  # pyqtgraph drops moves that come faster
            self.qtbot.mouseMove(port, point)
            self.show(overview=replace(self.status.overview))  # a trial comes in meanwhile
        self.qtbot.mouseRelease(port, LEFT, pos=last)
        self.show()

    def type(self, field, text):
        field.selectAll()
        self.qtbot.keyClicks(field, text)

    @property
    def messages(self):
        return self.room.journal.lines.toPlainText()


def pixel(plot, x, y):
    return plot.mapFromScene(plot.box.mapViewToScene(QPointF(x, y)))


@pytest.fixture
def bench(qtbot):
    bench = Bench(qtbot)
    bench.show()
    return bench


@pytest.mark.parametrize("sensors", [meg, eeg, unplaced, lambda: unplaced("misc", 1)])
def test_every_tab_draws_before_and_after_the_first_trial(bench, sensors):
    info = sensors()
    for status in (Status(title="No recording", phase="running"), *(status_after(n, info) for n in (0, 9))):
        for page in bench.room.pages.values():
            bench.show(status, page)
    assert bench.room.size().toTuple() == (1366, 768)
    assert len(bench.room.sensors.picks) == info["nchan"] - 1
    assert bench.room.response.field_card.slot.currentIndex() == (info["nchan"] < 64)


def test_a_channel_of_nan_and_channels_without_positions_spoil_nothing(bench):
    info = eeg()
    for channel in info["chs"][3:6]:
        channel["loc"][:] = np.nan
    status = status_after(9, info)
    status.conditions["a/standard"].average[0] = np.nan
    for page in bench.room.pages.values():
        bench.show(status, page)
    assert np.isfinite(bench.room.sensors.cells).all()


def test_the_buttons_that_the_phase_allows_send_their_actions(bench):
    for phase in ("running", "paused", "saving"):
        bench.show(phase=phase)
        for button in bench.room.header.buttons.values():
            bench.click(button)
    leaving = [Action.REPEAT, Action.SKIP]
    assert bench.sent == [Action.PAUSE, *leaving, Action.RESUME, *leaving]


def test_abort_answers_on_the_press_whatever_else_is_shown(bench, qtbot):
    alarms = tuple(Alarm(f"kind-{n}", "A long alarm. " * 30) for n in range(9))
    bench.show(
        title="Long " * 200, phase="arming", question=Question(1, "Type arm. " * 40, True), alarms=alarms
    )
    abort = bench.room.header.abort
    assert bench.room.size().toTuple() == (1366, 768)
    assert bench.room.childAt(abort.mapTo(bench.room, abort.rect().center())) is abort
    qtbot.mousePress(abort, LEFT)
    qtbot.keyClick(bench.room.prompt.field, Qt.Key.Key_Escape)
    assert bench.sent == [Action.ABORT, Action.ABORT]


def test_watching_offers_only_a_stop(bench):
    bench.show(stimulates=False, phase="watching", progress=None)
    assert not any(button.isVisible() for button in bench.room.header.buttons.values())
    assert bench.room.header.abort.text().startswith("STOP")
    bench.click(bench.room.header.abort)
    assert bench.sent == [Action.ABORT]


def test_start_answers_once_and_never_to_a_key(bench, qtbot):
    bench.show(phase="waiting", question=Question(3, "Start block a?"))
    for key in (Qt.Key.Key_Return, Qt.Key.Key_Space):
        qtbot.keyClick(bench.room.focusWidget(), key)
    assert not bench.sent
    bench.click(bench.room.prompt.button)
    bench.click(bench.room.prompt.button)
    assert bench.sent == [Answer(3, "")]


def test_a_typed_answer_starts_empty_and_a_bare_enter_does_not_send_it(bench, qtbot):
    field = bench.room.prompt.field
    for number in (1, 2):
        bench.show(question=Question(number, "Type arm to arm.", typed=True))
        assert bench.room.focusWidget() is field
        field.undo()
        qtbot.keyClick(field, Qt.Key.Key_Return)
        assert (field.text(), len(bench.sent)) == ("", number - 1)
        qtbot.keyClicks(field, "arm")
        qtbot.keyClick(field, Qt.Key.Key_Return)
    assert bench.sent == [Answer(1, "arm"), Answer(2, "arm")]


def test_a_question_does_not_take_over_a_note(bench, qtbot):
    note = bench.room.journal.note
    bench.click(note)
    qtbot.keyClicks(note, "moved her ")
    bench.show(question=Question(1, "Type arm to arm.", typed=True))
    qtbot.keyClicks(bench.room.focusWidget(), "arm")
    qtbot.keyClick(bench.room.focusWidget(), Qt.Key.Key_Return)
    assert bench.sent[-2:] == [Draft("moved her arm"), Note("moved her arm")]
    assert all(isinstance(each, Draft) for each in bench.sent[:-1])


def test_unsafe_comes_first_and_alarms_go_with_their_cause(bench):
    noisy = Alarm("noisy", "Cz is noisy.")
    bench.show(alarms=(Alarm("disk-full", "Disk."), Alarm("unsafe", "Switch off the air."), noisy))
    assert [b.text() for b in bench.room.alarms.banners] == ["Switch off the air.", "Disk.", "Cz is noisy."]
    bench.show(RUNNING)
    assert not bench.room.alarms.isVisible()
    assert "Cz is noisy." in bench.messages


def test_only_a_simulation_has_the_badge(bench):
    assert bench.room.header.simulated.isVisible()
    bench.show(simulated=False)
    assert not bench.room.header.simulated.isVisible()


def test_text_is_never_rich(bench):
    text = "<b>bold</b>"
    condition = replace(RUNNING.conditions["a/standard"], name=text, sources={text: RUNNING.overview.times})
    bench.room.say(text)
    changes = {"title": text, "question": Question(1, text), "alarms": (Alarm("a", text),)}
    bench.show(page=bench.room.dipole, conditions={text: condition}, **changes)
    labels = [label for label in bench.room.findChildren(QLabel) if text in label.text()]
    assert len(labels) == 5
    assert {label.textFormat() for label in labels} == {Qt.TextFormat.PlainText}
    assert text in bench.messages


def test_marks_add_up_before_the_analysis_has_caught_up(bench):
    page = bench.room.sensors
    bench.show(page=page)
    for name in ("Cz", "Oz"):
        bench.click(page.top.viewport(), pixel(page.top, *page.cells[EEG["ch_names"].index(name), :2]))
    assert (page.pinned, bench.sent) == (["Cz", "Oz"], [])
    for closeup in (0, 1, 0):
        bench.click(page.closeups[closeup].mark)
    assert [edit.changes for edit in bench.sent] == [
        {"bad_channels": ["Cz"], "good_channels": []},
        {"bad_channels": ["Cz", "Oz"], "good_channels": []},
        {"bad_channels": ["Oz"], "good_channels": ["Cz"]},
    ]
    assert bench.room.rebuilding.text()
    bench.catch_up(bad_channels=("Oz",), good_channels=("Cz",))
    assert not bench.room.rebuilding.text()
    assert bench.room.bad_channels.text() == "Bad: Oz"
    bench.room.editor.toggle_channel("Cz")
    bench.show(phase="paused")
    assert bench.room.bad_channels.text() == "Bad: Cz, Oz"


def test_a_mark_can_be_undone(bench):
    bench.room.editor.toggle_channel("Cz")
    bench.catch_up(bad_channels=("Cz",))
    assert bench.room.undo.text() == "Undo: Cz bad"
    bench.click(bench.room.undo)
    assert bench.sent[-1] == Edit({"bad_channels": [], "good_channels": []})
    assert not bench.room.undo.isVisible()


def test_pinned_channels_have_one_scale_and_may_be_negative_up(bench):
    page = bench.room.sensors
    settings = replace(RUNNING.overview.settings, measured=("Fp1", "P3"), reference=("T7", "T8"))
    bench.show(page=page, overview=replace(RUNNING.overview, settings=settings))
    first, second = page.closeups[:2]
    assert [first.title.text(), second.title.text()] == ["Fp1", "P3"]
    assert first.plot.box.viewRange() == second.plot.box.viewRange()
    assert page.reference.text() == "EEG reference: the mean of T7, T8"
    assert pixel(first.plot, 0, 1).y() < pixel(first.plot, 0, -1).y()
    bench.click(page.negative_up)
    assert pixel(first.plot, 0, 1).y() > pixel(first.plot, 0, -1).y()
    bench.click(first.unpin)
    assert page.pinned == ["P3"]


@pytest.mark.parametrize("text", ["Start block a?", "Set the dial, and type arm. " * 20])
def test_nothing_moves_when_a_question_appears_and_all_of_it_shows(bench, text):
    def places():
        return [each.mapTo(bench.room, QPoint()) for each in (bench.room.tabs, bench.room.journal.note)]

    before, prompt = places(), bench.room.prompt
    bench.show(question=Question(1, text, typed=True))
    bench.show()
    assert places() == before
    assert prompt.text.height() >= prompt.text.heightForWidth(prompt.text.width())
    assert bench.room.childAt(prompt.button.mapTo(bench.room, prompt.button.rect().center())) is prompt.button


def test_the_verdict_and_the_components_show_on_every_tab(bench):
    reasons = (Reason(Grade.GOOD, "All is well."), Reason(Grade.DOUBTFUL, "Keep going."))
    measured = replace(
        RUNNING.conditions["a/standard"], components=(Measure("N20", "C4", "µV", -1.234, 20.1, 0.21),)
    )
    bench.show(
        page=bench.room.quality,
        overview=replace(RUNNING.overview, reasons=reasons, goals={"a": 130.0}),
        conditions={"a/standard": measured},
    )
    assert bench.room.verdict.text() == "Doubtful. Keep going."
    assert bench.room.prompt_place.text().splitlines() == [
        "a/standard:   N20 at C4: -1.23 ± 0.21 µV, 20.1 ms",
        "About 2 min more to the goal.",
    ]
    bench.show(alarms=(Alarm("stalled-stream", "The stream has stalled."),))
    assert bench.room.verdict.text() == "Bad. The stream has stalled. And 1 more."


def test_the_head_is_shown_against_its_start_or_an_earlier_session(bench):
    start, now, earlier = (np.eye(4) + np.outer([0, 0, mm / 1e3, 0], [0, 0, 0, 1]) for mm in (0, 7, 10))
    head = HeadMovement(
        origin=Origin.COILS,
        limit=0.005,
        start=start,
        now=now,
        times=np.arange(2.0),
        distances=np.array([0, 0.007]),
    )
    page = bench.room.head
    bench.show(head=head, earlier_head=earlier)
    bench.show(page=page)
    assert (page.finding.text(), page.advice.text()) == ("3.0 mm", "Ask the participant to move 3 mm down.")
    bench.click(page.goal.buttons["Start"])
    assert (page.finding.text(), page.advice.text()) == ("7.0 mm", "Ask the participant to move 7 mm up.")


def test_the_cap_shows_before_any_trial_or_analysis(bench, qtbot, tmp_path):
    amplifier = Amplifier(tmp_path / "recording.xdf", EEG)
    amplifier._samples[:, 5] *= 10
    amplifier.record(3)
    page, before = bench.room.setup, Status(title="", phase="waiting", recording=tmp_path / "recording.xdf")
    qtbot.waitUntil(lambda: bench.show(before) or bool(page.map.cells), timeout=20_000)
    assert bench.room.tabs.currentWidget() is page
    assert page.suspects.text().startswith(f"{EEG.ch_names[5]}: noisy")
    assert list(page.measures.buttons) == ["Noise", "Mains", "Drift", "Saturation", "Bridging"]
    bench.click(page.map, page.map.boxes()[EEG.ch_names.index("Cz")].center().toPoint())
    assert page.numbers.text().startswith("Cz: noise ")
    assert not bench.sent
    bench.show(RUNNING, recording=before.recording)
    assert bench.room.tabs.currentWidget() is bench.room.response


def test_a_bad_channel_of_the_protocol_can_be_overruled(bench):
    bench.catch_up(bad_channels=("Cz",))
    bench.room.editor.toggle_channel("Cz")
    assert bench.sent == [Edit({"bad_channels": [], "good_channels": ["Cz"]})]
    bench.catch_up(bad_channels=("Cz",), good_channels=("Cz",))
    assert not bench.room.editor.waiting
    assert not bench.room.editor.bad_channels


def test_dragging_the_fit_window_sends_one_edit(bench):
    bench.drag(bench.room.response.butterflies["eeg"], 30, 90)
    (edit,) = bench.sent
    assert json.loads(json.dumps(edit.changes)) == edit.changes
    assert edit.changes["dipole"] == pytest.approx([0.08, 0.11], abs=0.002)
    assert bench.room.response.power.fit_window.getRegion() == pytest.approx((80, 110), abs=2)


def test_the_field_map_follows_the_cursor(bench):
    page = bench.room.response
    assert page.field_card.detail.text() == "40 ms"
    at_peak = page.field.image.image
    bench.drag(page.butterflies["eeg"], 40, 150)
    assert [cursor.value() for cursor in page.cursors] == pytest.approx([150] * 5, abs=2)
    assert not np.array_equal(page.field.image.image, at_peak, equal_nan=True)
    bench.click(page.to_peak)
    assert page.field_card.detail.text() == "40 ms"
    assert not bench.sent


def test_filters_are_sent_and_an_impossible_one_is_put_back(bench):
    filters = bench.room.filters
    bench.type(filters.highpass.cutoff, "0")
    bench.type(filters.lowpass.cutoff, "40")
    bench.show(status_after(41, EEG))
    bench.click(filters.apply)
    bench.type(filters.lowpass.cutoff, "900")
    bench.click(filters.apply)
    assert bench.sent == [Edit({"highpass": None, "lowpass": [40.0, 2]})]
    assert "not below half the sampling rate" in bench.messages
    assert filters.lowpass.cutoff.value() == 40


def test_conditions_are_overlaid_and_a_contrast_can_be_chosen(bench):
    room, average = bench.room, RUNNING.conditions["a/deviant"].average
    contrast = Condition(name="mismatch", average=average, is_contrast=True)
    bench.show(conditions={**RUNNING.conditions, "mismatch": contrast})
    assert len(room.response.power.lines.paths) == 2
    rows = [room.conditions.visualItemRect(room.conditions.item(n)) for n in range(3)]
    bench.click(room.conditions.viewport(), QPoint(14, rows[1].center().y()))
    assert room.conditions.shown == ("a/standard",)
    assert len(room.response.power.lines.paths) == 1
    bench.click(room.conditions.viewport(), rows[2].center())
    for page in room.pages.values():
        bench.show(page=page)
    assert room.conditions.focus == "mismatch"
    assert room.quality.halves_card.slot.reason.text() == "A contrast has no trials"


def test_a_dipole_is_dim_until_it_is_clear(bench):
    opacities = []
    for trials in (4, 40):
        bench.show(status_after(trials, EEG), bench.room.dipole)
        opacities.append(bench.room.dipole.heads[0].dots.points()[-1].brush().color().alphaF())
    assert opacities[0] < 0.5 < opacities[1]
    assert not bench.room.dipole.sources_card.isVisible()


def test_quality_remembers_trials_that_came_behind_another_tab(bench):
    bench.show(status_after(41, EEG))
    bench.show(status_after(42, EEG), bench.room.quality)
    assert list(bench.room.quality.history["a/standard"]) == [40, 41, 42]
    assert bench.room.quality.reasons.counts == {"amplitude": 3, "gap": 1}
    assert bench.room.quality.channels.counts == {"Fp1": 3}


def test_raw_traces_follow_a_file_from_before_it_exists(bench, qtbot, tmp_path):
    page, path = bench.room.raw, tmp_path / "recording.xdf"
    bench.show(page=page, recording=path)
    qtbot.waitUntil(lambda: page.tail.problem is not None)
    amplifier = Amplifier(path, EEG)
    for _ in range(2):
        amplifier.record(2)
        qtbot.waitUntil(
            lambda: bool((e := page.tail.envelope) and e.end / e.rate > amplifier.written / 1e3 - 0.6)
        )
        bench.show()
    amplifier.writer.close()
    assert page.tail.envelope.events[0].column / page.tail.envelope.rate == pytest.approx(0.25)
    bench.click(page.traces, page.traces.area.topLeft() + QPoint(50, 5))
    assert (page.enlarged, bench.sent) == ("Fp1", [])
    bench.show()
    bench.click(page.mark)
    assert bench.sent == [Edit({"bad_channels": ["Fp1"], "good_channels": []})]
    bench.click(page.lanes.buttons["All"])
    assert len(page.traces.names) == 64


def test_the_window_shows_what_the_session_sends_and_closes_without_it(bench, qtbot):
    session, window = multiprocessing.Pipe()
    link = SessionLink(window)
    session.send(Update.between(None, Status(title="From afar")))
    session.send("Paused and disarmed.")
    qtbot.waitUntil(lambda: link.deliver(bench.room) or "disarmed" in bench.messages)
    assert bench.room.header.title.text() == "From afar"
    link.send(Action.ABORT)
    assert session.recv() is Action.ABORT
    session.close()
    qtbot.waitUntil(lambda: link.deliver(bench.room) or not bench.room.isVisible())
