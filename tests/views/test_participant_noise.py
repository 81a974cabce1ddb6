"""The masking noise: its samples, its way through real PortAudio, and the setting of its level."""

import contextlib
import math
import os
import sys
import time
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
from pydantic import ValidationError
from scipy.signal import welch

from rigctl.errors import Failure, Refusal
from rigctl.protocol.rig import LOUDEST_DB, Masking
from rigctl.session.control.participant_display import Signal, set_masking_level
from rigctl.views.participant.psychopy_display import PsychoPyDisplay
from rigctl.views.participant.speaker import BAND, RAMP, MaskingNoise, Speaker
from tests.support.commands import wait_for

RATE = 48_000
MASKING = Masking(level="-40 dBFS", max_level="-30 dBFS")


def decibels(samples):
    return 10 * np.log10(np.mean(np.square(samples, dtype=float)))


def steady(level_db, rate=RATE):
    noise = MaskingNoise(rate)
    noise.fade_to(level_db)
    noise.take(rate)
    return noise


@pytest.mark.parametrize("rate", [16_000, 44_100, 48_000, 96_000, 192_000])
def test_the_loudest_level_is_met_and_does_not_clip(rate):
    samples = steady(LOUDEST_DB, rate).take(2**19)
    assert decibels(samples) == pytest.approx(LOUDEST_DB, abs=0.01)
    assert np.abs(samples).max() < 1


def test_the_noise_is_white_in_its_band_and_has_no_seam():
    noise = steady(-20)
    samples = np.concatenate([noise.take(1000) for _ in range(1200)])  # 25 s, across two loops
    frequencies, power = welch(samples, RATE, nperseg=2048)
    inside = 10 * np.log10(power[(frequencies > 2 * BAND[0]) & (frequencies < BAND[1] - 100)])
    assert np.ptp(inside) < 1.5
    # A seam is a click, and a click has power above the band.
    frames = np.lib.stride_tricks.sliding_window_view(samples, 512)[::128]
    above = np.abs(np.fft.rfft(frames * np.blackman(512)))[:, np.fft.rfftfreq(512, 1 / RATE) > 19_000]
    assert above.max() < 1e-3
    assert np.sqrt(np.mean(frames**2, axis=1)).min() > 0.08


def test_the_level_glides_even_when_a_fade_is_interrupted():
    noise, reference = MaskingNoise(RATE), MaskingNoise(RATE)
    reference.fade_to(0)
    assert not noise.take(RATE).any()
    reference.take(RATE)
    gains = []
    for level, seconds in [(-20, 0.5), (-40, RAMP / 3), (-math.inf, 0.5)]:
        noise.fade_to(level)
        gains.extend(noise.take(round(seconds * RATE)) / reference.take(round(seconds * RATE)))
    assert (gains[0], max(gains), gains[-1]) == (0, pytest.approx(0.1), 0)
    assert np.abs(np.diff(gains)).max() < 0.1 * 2 / (RAMP * RATE)
    assert noise.is_silent


@pytest.fixture
def alsa(tmp_path, monkeypatch):
    """Gives PortAudio these devices, and none of the machine's."""
    if sys.platform != "linux":
        pytest.skip("the stand-in sound card needs ALSA")
    try:
        import sounddevice  # noqa: F401
    except (ImportError, OSError):
        pytest.skip("sounddevice, which comes with PsychoPy, or PortAudio is not installed")
    monkeypatch.setenv("ALSA_CONFIG_PATH", str(tmp_path / "alsa.conf"))
    # PortAudio 19.6 aborts unless one device fails to open, as some always do in ALSA's own settings.
    return lambda devices: (tmp_path / "alsa.conf").write_text(f"pcm.absent {{ type absent }}\n{devices}")


@pytest.fixture
def card(alsa, tmp_path):
    """An ALSA device that plays into a pipe, as fast as the pipe is read. Gives what it has played since."""
    os.mkfifo(path := tmp_path / "sound")
    alsa(f'pcm.earphones {{ type file; slave.pcm {{ type null }}; file "{path}"; format raw }}')
    with os.fdopen(os.open(path, os.O_RDWR | os.O_NONBLOCK), "rb", buffering=0) as pipe:
        yield lambda: pipe.read(65536) or b""


def start(masking=MASKING):
    return contextlib.closing(PsychoPyDisplay(None, masking, {"masking"}))


def test_the_sound_card_gets_unbroken_noise_at_the_level_set(card):
    played = bytearray()

    def listen(frames):
        end = len(played) + frames * 8
        wait_for(lambda: played.extend(card()) or presenter.poll() or len(played) >= end, period=0)
        return np.frombuffer(bytes(played[end - frames * 8 : end]), np.float32).reshape(-1, 2)

    with start(MASKING.model_copy(update={"device": "earphones"})) as presenter:
        wait_for(lambda: played.extend(card()) or presenter.ready)
        assert not listen(1000).any()
        presenter.mask(True)
        listen(100_000)
        loop, again = listen(2 * 2**19).reshape(2, -1, 2)
        np.testing.assert_array_equal(loop, again)
        np.testing.assert_array_equal(loop[:, 0], loop[:, 1])
        assert decibels(loop) == pytest.approx(-40, abs=0.01)
        presenter.set_level(-31)
        assert decibels(listen(200_000)[100_000:]) == pytest.approx(-31, abs=0.1)
        presenter.mask(False)
        assert not listen(101_000)[100_000:].any()


def test_a_card_that_stops_taking_samples_is_a_failure(card, monkeypatch):
    with start(MASKING.model_copy(update={"device": "earphones"})) as presenter:
        wait_for(lambda: card() is None or presenter.ready)
        monkeypatch.setattr("rigctl.views.participant.psychopy_display._TIME_TO_ANSWER", 0.3)
        with pytest.raises(Failure, match="masking noise has not answered"):
            wait_for(presenter.poll)


def test_no_audio_device_is_a_failure_with_a_cure(alsa):
    alsa("")
    with start() as presenter, pytest.raises(Failure, match=r'No audio device.*masking = "external"'):
        wait_for(lambda: presenter.ready)


class PortAudioError(Exception):
    pass


@pytest.fixture
def audio(monkeypatch):
    """In place of the library, for faults that ALSA's stand-in cannot have."""
    device = {
        "index": 0,
        "name": "USB DAC",
        "hostapi": 0,
        "default_samplerate": RATE,
        "max_output_channels": 8,
    }

    def query_devices(name=None, kind=None):
        if name:
            raise ValueError(name)
        return device if kind else [device]

    library = SimpleNamespace(
        PortAudioError=PortAudioError,
        query_devices=query_devices,
        query_hostapis=lambda: [{"name": "ALSA"}],
        OutputStream=mock.Mock(**{"return_value.write.return_value": False}),
    )
    monkeypatch.setitem(sys.modules, "sounddevice", library)
    return library.OutputStream


def test_an_unknown_device_is_answered_with_those_there_are(audio):
    with pytest.raises(Failure, match='Choose from: "USB DAC, ALSA"'):
        Speaker("Headphones")


def test_a_rejected_format_is_named(audio):
    audio.side_effect = PortAudioError("Invalid sample rate")
    with pytest.raises(Failure, match="rejects 2 channels at 48000 Hz"):
        Speaker(None)


def test_running_dry_matters_only_while_masking(audio):
    audio.return_value.write.return_value = True
    speaker = Speaker(None)
    speaker.apply(-40)
    with pytest.raises(Failure, match="noise stopped for a moment"):
        speaker.turn()


def test_an_unplugged_device_is_a_failure(audio):
    speaker = Speaker(None)
    audio.return_value.write.side_effect = PortAudioError("Device unavailable")
    with pytest.raises(Failure, match='noise stopped on "USB DAC"'):
        speaker.turn()


def test_closing_fades_the_noise_out(audio):
    speaker = Speaker(None)
    speaker.apply(-20)
    for _ in range(20):
        speaker.turn()
    speaker.close()
    assert np.abs(audio.return_value.write.call_args.args[0][-10:]).max() == 0


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"max_level": -30}, "no unit"),
        ({"max_level": "70 dB"}, "not a sound pressure"),
        ({"level": "-20 dBFS", "max_level": "-30 dB FS"}, "above max_level"),
        ({"level": "-40 dBFS"}, "max_level"),
    ],
)
def test_a_rigs_levels_are_checked(table, cause):
    with pytest.raises(ValidationError, match=cause):
        Masking(**table)


def test_the_operator_sets_the_level_in_capped_steps():
    presenter, log = PsychoPyDisplay(None, MASKING, set()), []
    presenter.mask = mock.Mock()
    ask = mock.Mock(side_effect=["+", "+7", "loud", "+6 dB", "+", "-1.5", ""])
    set_masking_level(presenter, ask, log.append)
    questions = [call.args[0] for call in ask.call_args_list]
    assert "-37 dBFS" in questions[1]
    assert "at most 6 dB. The noise is at -37 dBFS" in questions[2]
    assert "not a step" in questions[3]
    assert "max_level of -30 dBFS. The noise is at -31 dBFS" in questions[5]
    assert log == ["masking noise set to -32.5 dBFS"]
    assert [presenter.mask.call_args_list[n].args for n in (0, -1)] == [(True,), (False,)]
    with pytest.raises(Refusal):
        presenter.set_level(math.nan)


def test_a_tone_sounds_at_its_time_level_and_pitch_unless_it_is_taken_back(monkeypatch):
    blocks = []
    stream = mock.Mock(latency=0.3, write=blocks.append)
    card = {"name": "card", "index": 0, "default_samplerate": RATE, "max_output_channels": 2}
    audio = SimpleNamespace(
        PortAudioError=OSError, query_devices=lambda *_: card, OutputStream=lambda **_: stream
    )
    monkeypatch.setitem(sys.modules, "sounddevice", audio)
    monkeypatch.setattr(time, "perf_counter", lambda: 100.0)
    speaker = Speaker(None)
    blocks.clear()
    speaker.apply((Signal(100.9, 0.1, None, 500.0), -30.0))
    speaker.apply(-math.inf)
    speaker.apply((Signal(100.5, 0.1, None, 1000.0), -30.0))
    for _ in range(50):
        speaker.turn()
    heard = np.concatenate(blocks)[:, 0]
    assert np.flatnonzero(np.abs(heard) > 1e-7)[[0, -1]] / RATE == pytest.approx([0.2, 0.3], abs=0.0002)
    steady = heard[round(0.21 * RATE) : round(0.29 * RATE)]
    assert 20 * np.log10(steady.std()) == pytest.approx(-30, abs=0.05)
    assert np.abs(np.fft.rfft(steady)).argmax() / 0.08 == 1000
