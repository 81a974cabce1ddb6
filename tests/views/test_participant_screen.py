"""The real PsychoPy window on a virtual display, judged by that display's pixels."""

import contextlib
import importlib.util
import multiprocessing
import os
import shutil
import subprocess
import sys
import time

import numpy as np
import pytest
from PIL import ImageGrab

from rigctl.errors import Failure, Refusal
from rigctl.protocol.rig import Screen
from rigctl.session.control.participant_display import Signal
from rigctl.views.participant.psychopy_display import PsychoPyDisplay, require_psychopy
from tests.support.commands import wait_for

WIDTH, HEIGHT, GREY = 640, 480, 64
COLOURS = np.eye(3, dtype=np.uint8) * 255


@pytest.fixture(scope="module")
def display(tmp_path_factory):
    if importlib.util.find_spec("psychopy") is None:
        pytest.skip("PsychoPy is not installed")
    if not shutil.which("Xvfb"):
        pytest.skip("Xvfb is not installed")
    command = [
        "Xvfb",
        "-displayfd",
        "1",
        "-noreset",
        "-nolisten",
        "tcp",
        "-screen",
        "0",
        f"{WIDTH}x{HEIGHT}x24",
    ]
    with (
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as server,
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setenv("DISPLAY", f":{server.stdout.readline().strip()}")
        patch.setenv("HOME", str(tmp_path_factory.mktemp("home")))  # for PsychoPy's preferences
        yield
        server.terminate()


@pytest.fixture(scope="module")
def film(display, tmp_path_factory):
    """Red, green and blue for 0.3 s each, twice as wide as high, with a white mark at the top left."""
    from ffpyplayer.pic import Image
    from ffpyplayer.writer import MediaWriter

    path = tmp_path_factory.mktemp("film") / "film.mp4"
    stream = {"pix_fmt_in": "rgb24", "pix_fmt_out": "yuv420p", "width_in": 128, "height_in": 64}
    writer = MediaWriter(str(path), [{**stream, "codec": "mpeg4", "frame_rate": (10, 1)}])
    for number, colour in enumerate(COLOURS.repeat(3, axis=0)):
        frame = np.tile(colour, (64, 128, 1))
        frame[:16, :16] = 255
        writer.write_frame(Image([frame.tobytes()], "rgb24", (128, 64)), pts=number / 10, stream=0)
    writer.close()
    return path


def start(needs=(), **table):
    return contextlib.closing(PsychoPyDisplay(Screen(**table), None, set(needs)))


@pytest.fixture(scope="module")
def presenter(film):
    with start({"video"}, video=str(film), keys=["1", "B"], stop="escape", keyboard="xtest") as presenter:
        wait_for(lambda: presenter.ready)
        yield presenter


def pixels():
    return np.array(ImageGrab.grab(xdisplay=os.environ["DISPLAY"])).astype(int)


def drawn():
    return np.abs(pixels() - GREY).max(axis=2) > 2


def shown(presenter, *wish):
    """The rows and columns that differ from the background."""
    presenter.show("blank")
    wait_for(lambda: presenter.ready and not drawn().any(), period=0.02)
    presenter.show(*wish)
    wait_for(lambda: presenter.ready and drawn().any(), period=0.02)
    return np.nonzero(drawn())


def test_the_cross_is_white_and_central(presenter):
    rows, columns = shown(presenter, "fixation")
    assert (rows.mean(), columns.mean()) == pytest.approx((HEIGHT / 2, WIDTH / 2), abs=1)
    assert (np.ptp(rows), np.ptp(columns)) == pytest.approx((0.06 * HEIGHT,) * 2, abs=2)
    assert (pixels()[HEIGHT // 2, WIDTH // 2] == 255).all()
    assert not drawn()[rows.min() + 2, columns.min() + 2]


def test_a_cue_takes_the_place_of_the_cross_at_its_time_and_gives_it_back(presenter):
    def is_wide():
        return presenter.ready and np.ptp(np.nonzero(drawn())[1]) > 100

    shown(presenter, "fixation")
    presenter.signal(Signal(due := time.perf_counter() + 1, 2.0, "LEFT HAND", None))
    wait_for(is_wide, period=0.02)
    assert time.perf_counter() >= due
    wait_for(lambda: not is_wide(), period=0.02)
    assert time.perf_counter() >= due + 2


def test_instructions_and_the_rest_screen_show_their_words(presenter):
    rest = shown(presenter, "rest")
    assert np.array_equal(rest, shown(presenter, "blank", "Please rest."))
    rows, columns = shown(presenter, "fixation", "Zähle die Berührungen still mit.")
    assert np.ptp(columns) > 2 * np.ptp(rest[1]) > 8 * np.ptp(rows)


def test_long_instructions_fit_the_screen(presenter):
    rows, columns = shown(presenter, "blank", "Silently count the stronger touches. " * 45)
    assert 10 < rows.min() < HEIGHT / 4 < 3 * HEIGHT / 4 < rows.max() < HEIGHT - 10
    assert 10 < columns.min() < columns.max() < WIDTH - 10


def test_the_video_is_upright_keeps_its_shape_and_loops(presenter):
    rows, columns = shown(presenter, "video")
    assert (np.ptp(columns), np.ptp(rows)) == pytest.approx((WIDTH, WIDTH / 2), abs=2)
    assert pixels()[rows.min() + 20, 20].min() > 200
    seen = [-1]

    def has_seen_each_colour_twice():
        if (colour := pixels()[HEIGHT // 2, WIDTH // 2].argmax()) != seen[-1]:
            seen.append(colour)
        return presenter.ready and all(seen.count(colour) >= 2 for colour in range(3))

    wait_for(has_seen_each_colour_twice, period=0.05)
    assert len(shown(presenter, "fixation")[0]) < 1000


def test_keys_are_numbered_and_stamped_when_pressed(presenter):
    if not shutil.which("xdotool"):
        pytest.skip("xdotool is not installed")
    before = time.perf_counter()
    subprocess.run(["xdotool", "key", "b", "x", "1", "sleep", "0.2", "key", "Escape"], check=True)
    time.sleep(0.05)
    presses = []
    wait_for(lambda: presses.extend(presenter.poll()) or len(presses) >= 3)
    assert [press.key for press in presses] == [2, 1, Screen(keys=["1", "b"], stop="escape").stop_button]
    assert before < presses[0].time <= presses[1].time <= presses[2].time < time.perf_counter()


def test_a_process_that_dies_is_a_failure(display):
    others = multiprocessing.active_children()
    with start() as presenter:
        (process,) = set(multiprocessing.active_children()) - set(others)
        process.kill()
        presenter.show("fixation")
        with pytest.raises(Failure, match="screen died"):
            wait_for(presenter.poll)


def test_a_missing_display_is_not_replaced_by_the_operators(display):
    with start(display=2) as presenter, pytest.raises(Failure, match="no display 2; this computer has 1"):
        wait_for(lambda: presenter.ready)


def test_no_display_at_all_is_a_failure(display, monkeypatch):
    monkeypatch.delenv("DISPLAY")
    with start() as presenter, pytest.raises(Failure, match="finds no display"):
        wait_for(lambda: presenter.ready)


@pytest.mark.parametrize(
    ("arguments", "cure"),
    [("{'spase': 1}, None", 'Did you mean "space"'), ("{'1': 1}, 'fORP'", "Xvfb keyboard")],
    ids=["key", "keyboard"],
)
def test_an_unknown_key_or_keyboard_is_answered_with_those_there_are(display, arguments, cure):
    # Not in this process, which Xlib would end along with the display.
    code = f"from rigctl.views.participant.screen import Keys; Keys({arguments})"
    assert cure in subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr


@pytest.mark.parametrize(("content", "cause"), [(None, "no such file"), (b"not a film", "not a video")])
def test_an_unreadable_video_is_a_failure(display, tmp_path, content, cause):
    from rigctl.views.participant.screen import Video

    if content:
        (tmp_path / "film.mp4").write_bytes(content)
    with pytest.raises(Failure, match=cause):
        Video(tmp_path / "film.mp4")


def test_a_protocol_with_a_video_needs_one_in_the_rig():
    with pytest.raises(Refusal, match=r"under \[screen\]"):
        start({"video"})


def test_missing_psychopy_is_refused_with_the_cure(monkeypatch):
    monkeypatch.setitem(sys.modules, "psychopy", None)
    with pytest.raises(Refusal, match=r"install.*\[psychopy\]"):
        require_psychopy()


def test_an_incomplete_psychopy_is_a_failure_with_the_cure(tmp_path, monkeypatch):
    (tmp_path / "pyglet.py").write_text("raise ImportError('No module named pyglet')")
    monkeypatch.syspath_prepend(tmp_path)
    with start() as presenter, pytest.raises(Failure, match=r"pyglet.*install.*\[psychopy\]"):
        wait_for(lambda: presenter.ready)
