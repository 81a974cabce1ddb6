"""Tests a rig before anybody sits in it: sends test pulses, and reads them back from the amplifier."""

import contextlib
import statistics
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rigctl.acquisition.aligned.survey import XdfSurvey
from rigctl.acquisition.aligned.triggers.detector import TriggerDetector
from rigctl.acquisition.aligned.xdf_recording import XdfRecording
from rigctl.acquisition.header import Header
from rigctl.acquisition.markers import Legend
from rigctl.errors import Failure, Refusal, Stopped
from rigctl.pipeline.request import reading_of
from rigctl.protocol.cues import Cue, Dose
from rigctl.protocol.limits import Ledger, OverLimit
from rigctl.protocol.reading.spelling import nearest
from rigctl.protocol.reading.units import show_time
from rigctl.protocol.timing import span_of
from rigctl.stimulation.account import AccountEntry, Settled
from rigctl.stimulation.messages import Connected, Pressed, Report
from rigctl.storage.manifest import Ending
from rigctl_drivers.errors import Unsupported

from .control.arming import Arming
from .control.lab import Lab
from .control.lifecycle import run_guarded
from .control.operator_link import OperatorLink
from .control.preflight import rehearsal_stream
from .control.recording import await_samples
from .control.states import Phase
from .control.supervisor import Supervisor
from .failsafes import FailsafeTest

_INTERVAL = 0.3
_ROUNDS = 2
_PUFFS, _PUFF, _PUFF_INTERVAL = 10, 0.025, 0.6
_DELAY_TOLERANCE = 0.002
_PRESS_PATIENCE, _UNATTENDED_PRESS_PATIENCE = 30.0, 5.0
_LEGEND = Legend(codes={}, sends_codes=True, channel=None, mask=None, shortest_interval=_INTERVAL)
_MARKERS = replace(_LEGEND.header(None), name="rigctl-doctor")
_CLEAR_PULSE = 8.0  # times the sensor's noise


class CheckResult(NamedTuple):
    good: bool
    text: str


class Echo(NamedTuple):
    """What the trigger channel did after one line was raised."""

    idle: int
    raised: int
    lowered: int
    latency: float | None


def echo_of(codes: NDArray[np.int64], at: float, reach: int, sfreq: float) -> Echo:
    """`at` is the sample at which the line was raised, by the stamps. They may be off a little either way."""
    first = max(round(at) - reach // 4, 0)
    window = codes[first : first + reach]
    levels, counts = np.unique(window, return_counts=True)
    idle = int(levels[counts.argmax()])
    changed = np.flatnonzero(window != idle)
    latency = (first + changed[0] - at) / sfreq if len(changed) else None
    return Echo(
        idle, int(np.bitwise_or.reduce(window & ~idle)), int(np.bitwise_or.reduce(~window & idle)), latency
    )


def judge_line(line: int, code: int, echoes: Sequence[Echo], lines: dict[int, int]) -> CheckResult:
    """`lines` gives the device's line for each code of one bit."""
    name, echo = f"Trigger line {line} (code {code})", echoes[0]
    if any(other[:3] != echo[:3] for other in echoes):
        return CheckResult(
            False, f"{name} is unreliable: it arrived as {', '.join(str(e.raised) for e in echoes)}."
        )
    if echo.raised == code and not echo.lowered:
        return CheckResult(True, f"{name} arrives.")
    if echo.lowered & code:
        return CheckResult(False, f"{name} is inverted: it rests high and pulses low.")
    if echo.idle & code and not echo.raised:
        return CheckResult(False, f"{name} is stuck high.")
    if not echo.raised:
        return CheckResult(False, f"{name} never arrives: it is stuck low, or not connected.")
    if echo.raised & code:
        return CheckResult(False, f"{name} is shorted to another line: it arrives as {echo.raised}.")
    other = f", the code of line {lines[echo.raised]}" if echo.raised in lines else ""
    return CheckResult(False, f"{name} is swapped: it arrives as {echo.raised}{other}.")


def onset_of(pulse: NDArray[Any], rest: int) -> float | None:
    """Where the line through 20 % and 80 % of the rise meets the resting level.

    The first `rest` samples rest.
    """
    level = pulse - pulse[:rest].mean()
    peak = int(np.abs(level).argmax())
    if abs(level[peak]) <= _CLEAR_PULSE * level[:rest].std() or peak < rest:
        return None
    rise = level[: peak + 1] / level[peak]

    def crossing(share: float) -> float:
        below = int(np.flatnonzero(rise < share)[-1])
        return float(below + (share - rise[below]) / (rise[below + 1] - rise[below]))

    return crossing(0.2) - (crossing(0.8) - crossing(0.2)) / 3


class _Trace(NamedTuple):
    values: NDArray[Any]
    sfreq: float
    sent: list[float]  # the sample at which each test cue was due at the skin
    notes: list[str]
    tells_codes: bool = True  # one analogue channel tells only the time


class Examination:
    """`tell` gets each finding as it is made. `site` is the one whose delay is measured."""

    def __init__(
        self, lab: Lab, link: OperatorLink, site: str | None, tell: Callable[[CheckResult], None]
    ) -> None:
        self._lab, self._rig, self._site, self._tell = lab, lab.rig, site, tell
        self._supervisor = Supervisor(lab, link)
        self._headers: list[Header] = []
        self._patience = _PRESS_PATIENCE if link.present else _UNATTENDED_PRESS_PATIENCE
        rig = lab.rig
        self._lines = {
            1 << bit: n
            for bit, n in enumerate(rig.code_lines())
            if (rig.code_mask() or 0) >> bit & 1 and not rig.site_on(rig.trigger.device, n)
        }

    def run(self) -> Ending:
        arming = Arming(self._supervisor)
        puff = self._puff(self._site) if self._site else None
        self._rig.require_stop_button()
        arming.require_operator()
        try:
            self._headers = self._lab.find_streams()
        except Refusal as refusal:
            self._tell(CheckResult(False, str(refusal)))
        for header in self._headers:
            self._tell(
                CheckResult(
                    True, f'Stream "{header.name}": {header.channels} channels at {header.sfreq:g} Hz.'
                )
            )
        if not self._lab.simulated and (problem := rehearsal_stream(self._headers)):
            self._tell(CheckResult(False, problem))
        arming.confirm_outputs_off()
        with tempfile.TemporaryDirectory() as folder, contextlib.closing(self._supervisor):
            return run_guarded(lambda: self._examine(Path(folder, "test.xdf"), puff), self._supervisor)

    def _examine(self, path: Path, puff: Cue | None) -> str | None:
        for name in self._rig.devices:
            for finding in FailsafeTest(self._lab, self._supervisor.link, name, self._patience).run():
                self._tell(CheckResult(*finding))
        connected = self._supervisor.connect(needs_all=False)
        self._supervisor.link.enter(Phase.TESTING)
        self._tell_of_devices(connected)
        if connected.failures:
            self._tell(CheckResult(True, "No line was walked, since the ports may be mixed up."))
        else:
            self._test_lines(path, puff)
        if connected.unknown:  # the alarm must not wait for a press
            return f"the handshake with {', '.join(connected.unknown)} failed"
        if (buttons := self._rig.buttons) and buttons.stop and buttons.device in connected.identities:
            self._tell(self._test_stop_button(buttons.device, buttons.stop))
        if self._rig.screen and self._rig.screen.stop:
            self._tell(CheckResult(True, "The screen's stop key was not tested. Try it in a short session."))
        return None

    def _tell_of_devices(self, connected: Connected) -> None:
        for name, why in connected.failures.items():
            device = self._rig.devices[name]
            self._tell(
                CheckResult(False, f"Device {name} ({device.driver}) on {device.port}: {why.rstrip('.')}.")
            )
        for name, identity in connected.identities.items():
            device = self._rig.devices[name]
            says = f"it says that it is {identity}" if identity else "it cannot say what it is"
            if name in connected.round_trips:
                says += f", and confirms a command in {connected.round_trips[name] * 1e3:.0f} ms"
            self._tell(CheckResult(True, f"Device {name} ({device.driver}) opened on {device.port}; {says}."))
        if self._rig.is_self_timed(self._rig.sites):
            text = "The rig keeps its own time, so it needs no real-time priority."
        elif cure := connected.priority_cure:
            text = f"No real-time priority, so onsets may be late. {cure}"
        else:
            text = "Real-time priority is allowed."
        self._tell(CheckResult(True, text))

    def _test_stop_button(self, device: str, stop: int) -> CheckResult:
        supervisor, clock, keys = self._supervisor, self._lab.clock, list[int]()
        supervisor.listeners.append(lambda news: keys.append(news.key) if isinstance(news, Pressed) else None)
        is_attended, patience = supervisor.link.present, self._patience
        supervisor.link.tell_and_log(f"Press the participant's stop button now: key {stop} of {device}.")
        self._lab.press_was_asked_for(stop)
        end = clock.now() + patience
        try:
            supervisor.wait(lambda: keys or clock.now() > end)
        except Stopped:
            if not (supervisor.ended and supervisor.ended.by_participant):
                raise
            return CheckResult(True, "The stop button stops the stimulation.")
        if keys:
            return CheckResult(
                False, f"That was key {keys[0]}, and the rig has stop = {stop} under [buttons]."
            )
        if is_attended:
            return CheckResult(False, f"No press of the stop button arrived in {show_time(patience)}.")
        return CheckResult(True, "Nobody is at the terminal, so the stop button was not tested.")

    def _test_lines(self, path: Path, puff: Cue | None) -> None:
        if not any(header.is_signal for header in self._headers):
            self._tell(
                CheckResult(True, "With no stream to read them back from, the trigger lines were not walked.")
            )
            return
        walk = [Cue(code=code) for _ in range(_ROUNDS) for code in self._lines]
        if puff and not self._supervisor.link.assume_yes:
            text = (
                f"Open a valve of {self._site} {_PUFFS} times, with the pressure sensor in the clip? "
                "Type yes."
            )
            if (self._supervisor.ask(text, typed=True) or "").strip().casefold() != "yes":
                raise Stopped("the operator did not want the valve opened")
        self._record(path, [(walk, _INTERVAL), ([puff] * _PUFFS if puff else [], _PUFF_INTERVAL)])
        for finding in self._read_back(path, walk):
            self._tell(finding)

    def _puff(self, name: str) -> Cue:
        rig = self._rig
        if name not in rig.sites or not rig.sites[name].sensor:
            cure = 'Name the channel of its pressure sensor there, as in sensor = "MISC001".'
            raise rig.refusal(
                f"sites.{name}",
                cure if name in rig.sites else f"there is no such site. {nearest(name, rig.sites)}",
            )
        cue = Cue(doses=(Dose(site=name, kind="touch", length=_PUFF),), code=next(iter(self._lines), 0))
        try:
            Ledger(rig).admit_all([(number * _PUFF_INTERVAL, [(0.0, cue)]) for number in range(_PUFFS)])
            span_of([(0.0, cue)], rig)
        except (OverLimit, Unsupported) as error:
            raise rig.refusal(f"sites.{name}", f"its delay cannot be measured: {error}") from None
        return cue

    def _record(self, path: Path, series: Sequence[tuple[Sequence[Cue], float]]) -> None:
        supervisor, recorder = self._supervisor, self._lab.recorder(_MARKERS)

        def mark(news: Report | AccountEntry) -> None:
            if isinstance(news, Settled):
                recorder.mark("test", news.sent)

        supervisor.listeners.append(mark)
        recorder.start(path)
        try:
            await_samples(supervisor, recorder)
            for cues, interval in series:
                supervisor.run([(number * interval, cue) for number, cue in enumerate(cues)], lead=0.5)
                supervisor.link.enter(Phase.TESTING)
                if supervisor.link.take_action():
                    raise Stopped("the operator paused it, and a test cannot go on from the middle")
            supervisor.sleep(1.2)
        finally:
            recorder.close()

    def _read_back(self, path: Path, walk: list[Cue]) -> Iterator[CheckResult]:
        latencies: list[float] = []
        if walk:
            trace = self._trace(path, self._rig.trigger.channel, "trigger channel")
            yield from (CheckResult(True, note) for note in trace.notes)
            echoes = [
                echo_of(trace.values, at, round(_INTERVAL * trace.sfreq), trace.sfreq)
                for at in trace.sent[: len(walk)]
            ]
            for place, (code, line) in enumerate(self._lines.items()):
                own = echoes[place :: len(self._lines)]
                as_codes = own if trace.tells_codes else [e._replace(raised=code * e.raised) for e in own]
                yield judge_line(line, code, as_codes, self._lines)
            if latencies := [echo.latency for echo in echoes if echo.latency is not None]:
                low, middle, high = (1e3 * pick(latencies) for pick in (min, statistics.median, max))
                yield CheckResult(
                    True,
                    f"Latency from the write to its sample: {middle:z.1f} ms ({low:z.1f} to {high:z.1f}).",
                )
            if self._rig.trigger.width * trace.sfreq < 2:
                yield CheckResult(False, "trigger.width is shorter than two samples, so codes can be missed.")
        if self._site:
            trace = self._trace(path, self._rig.sites[self._site].sensor, "sensor")
            yield self._delay(
                self._site, trace, trace.sent[len(walk) :], statistics.median(latencies or [0.0])
            )

    def _delay(self, name: str, trace: _Trace, sent: list[float], latency: float) -> CheckResult:
        site, rest = self._rig.sites[name], round(0.1 * trace.sfreq)
        starts = np.array(sent) + (latency - site.delay) * trace.sfreq - rest
        pulses = [trace.values[start : start + 5 * rest] for start in starts.round().astype(int)]
        onset = onset_of(np.mean(pulses, axis=0), rest)
        if onset is None:
            return CheckResult(
                False, f"{site.sensor} shows no pressure pulse. Check the air, the valve and the sensor."
            )
        delay = (onset - rest + float(np.mean(starts.round() - starts))) / trace.sfreq
        text = f"The delay of {name} is {delay * 1e3:.1f} ms, and the rig says {show_time(site.delay)}."
        if abs(delay - site.delay) <= max(_DELAY_TOLERANCE, 1 / trace.sfreq):
            return CheckResult(True, text)
        return CheckResult(False, f'{text} Write delay = "{delay * 1e3:.0f} ms" under sites.{name}.')

    def _trace(self, path: Path, named: str | None, role: Literal["trigger channel", "sensor"]) -> _Trace:
        """A sensor's samples, or the state of the trigger lines as the analysis would read it."""
        mask = self._rig.trigger.mask or (1 << len(self._rig.code_lines())) - 1
        signals = {header.name for header in self._headers if header.is_signal}
        for stream in (stream for stream in self._rig.streams.values() if stream.name in signals):
            reading = replace(reading_of(self._rig, stream), trigger_channel=named, trigger_mask=mask)
            survey = XdfSurvey(path, reading)
            if survey.lines and survey.trigger_stream == survey.signal:
                break
        else:
            raise Failure(f"no stream has a {role}. Name it in the rig")
        survey.update(final=True)
        recording, lines = XdfRecording(survey), survey.habits.lines
        notes, chunks = list(recording.notes), list(recording.read(final=True))
        tests = [marker for chunk in chunks for marker in chunk.markers if marker.text == "test"]
        if any(marker.lost for marker in tests):
            raise Failure(f'the stamps of "{stream.name}" do not cover the test pulses. Check its clock')
        values = np.concatenate([chunk.samples[:, survey.lines.columns] for chunk in chunks])
        trace = _Trace(values[:, 0], recording.info["sfreq"], [marker.sample for marker in tests], notes)
        if role == "sensor":
            return trace
        states = TriggerDetector(lines, trace.sfreq, mask).states(values)
        if survey.counts_markers:
            states[:] = 0
            for sample, code in (trigger for chunk in chunks for trigger in chunk.triggers):
                states[sample] = code
        if is_analogue := len(lines) == 1 and lines[0].ground is not None:
            notes += survey.lines.notes(lines)
        return trace._replace(values=states, tells_codes=not is_analogue)
