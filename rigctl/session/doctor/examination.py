"""Sends test pulses through a rig, and reads them back from the amplifier."""

import contextlib
import statistics
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rigctl.acquisition.aligned.triggers import as_codes, choose_channel
from rigctl.acquisition.aligned.xdf_source import XdfSource
from rigctl.acquisition.description import channel_labels, channel_types
from rigctl.acquisition.header import Header
from rigctl.errors import Failure, Refusal, Stopped
from rigctl.protocol.cues import Cue, Dose
from rigctl.protocol.limits import Ledger, OverLimit
from rigctl.protocol.plan import span_of
from rigctl.protocol.spelling import nearest
from rigctl.protocol.units import show_time
from rigctl.stimulation.account import Entry, Settled
from rigctl.stimulation.messages import Connected, Pressed, Report
from rigctl_drivers.errors import Unsupported

from ..analysis.job import reading_of
from ..control.arming import Arming
from ..control.desk import Desk
from ..control.lab import Lab
from ..control.lifecycle import carry_out
from ..control.monitor import await_samples
from ..control.preflight import rehearsal_stream
from ..control.states import Phase
from ..control.supervisor import Supervisor
from ..files.folder import Ending
from .readings import Finding, echo_of, judge_line, onset_of

_INTERVAL = 0.3
_ROUNDS = 2
_PUFFS, _PUFF, _PUFF_INTERVAL = 10, 0.025, 0.6
_DELAY_TOLERANCE = 0.002
_PRESS_PATIENCE, _UNATTENDED_PRESS_PATIENCE = 30.0, 5.0
_MARKERS = Header(name="rigctl-doctor", type="Markers", channels=1, sfreq=0, format="string")


class _Trace(NamedTuple):
    values: NDArray[Any]
    sfreq: float
    sent: list[float]  # the sample at which each test cue was due at the skin


class Examination:
    """`tell` gets each finding as it is made. `site` is the one whose delay is measured."""

    def __init__(self, lab: Lab, desk: Desk, site: str | None, tell: Callable[[Finding], None]) -> None:
        self._lab, self._rig, self._site, self._tell = lab, lab.rig, site, tell
        self._supervisor = Supervisor(lab, desk)
        self._headers: list[Header] = []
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
            self._tell(Finding(False, str(refusal)))
        for header in self._headers:
            self._tell(
                Finding(True, f'Stream "{header.name}": {header.channels} channels at {header.sfreq:g} Hz.')
            )
        if not self._lab.simulated and (problem := rehearsal_stream(self._headers)):
            self._tell(Finding(False, problem))
        arming.confirm_outputs_off()
        with tempfile.TemporaryDirectory() as folder, contextlib.closing(self._supervisor):
            return carry_out(lambda: self._examine(Path(folder, "test.xdf"), puff), self._supervisor)

    def _examine(self, path: Path, puff: Cue | None) -> str | None:
        connected = self._supervisor.connect(needs_all=False)
        self._supervisor.desk.enter(Phase.TESTING)
        self._tell_of_devices(connected)
        if connected.failures:
            self._tell(Finding(True, "No line was walked, since the ports may be mixed up."))
        else:
            self._test_lines(path, puff)
        if connected.unknown:  # the alarm must not wait for a press
            return f"the handshake with {', '.join(connected.unknown)} failed"
        if (buttons := self._rig.buttons) and buttons.stop and buttons.device in connected.identities:
            self._tell(self._test_stop_button(buttons.device, buttons.stop))
        if self._rig.screen and self._rig.screen.stop:
            self._tell(Finding(True, "The screen's stop key was not tested. Try it in a short session."))
        return None

    def _tell_of_devices(self, connected: Connected) -> None:
        for name, why in connected.failures.items():
            device = self._rig.devices[name]
            self._tell(
                Finding(False, f"Device {name} ({device.driver}) on {device.port}: {why.rstrip('.')}.")
            )
        for name, identity in connected.identities.items():
            device = self._rig.devices[name]
            says = f"it says that it is {identity}" if identity else "it cannot say what it is"
            if name in connected.round_trips:
                says += f", and confirms a command in {connected.round_trips[name] * 1e3:.0f} ms"
            self._tell(Finding(True, f"Device {name} ({device.driver}) opened on {device.port}; {says}."))
        cure = connected.priority_cure
        self._tell(
            Finding(
                True,
                f"No real-time priority, so onsets may be late. {cure}"
                if cure
                else "Real-time priority is allowed.",
            )
        )

    def _test_stop_button(self, device: str, stop: int) -> Finding:
        supervisor, clock, keys = self._supervisor, self._lab.clock, list[int]()
        supervisor.listeners.append(lambda news: keys.append(news.key) if isinstance(news, Pressed) else None)
        is_attended = supervisor.desk.present
        patience = _PRESS_PATIENCE if is_attended else _UNATTENDED_PRESS_PATIENCE
        supervisor.desk.say(f"Press the participant's stop button now: key {stop} of {device}.")
        self._lab.press_was_asked_for(stop)
        end = clock.now() + patience
        try:
            supervisor.wait(lambda: keys or clock.now() > end)
        except Stopped:
            if not (supervisor.ended and supervisor.ended.by_participant):
                raise
            return Finding(True, "The stop button stops the stimulation.")
        if keys:
            return Finding(False, f"That was key {keys[0]}, and the rig has stop = {stop} under [buttons].")
        if is_attended:
            return Finding(False, f"No press of the stop button arrived in {show_time(patience)}.")
        return Finding(True, "Nobody is at the terminal, so the stop button was not tested.")

    def _test_lines(self, path: Path, puff: Cue | None) -> None:
        if not any(header.is_signal for header in self._headers):
            self._tell(
                Finding(True, "With no stream to read them back from, the trigger lines were not walked.")
            )
            return
        walk = [Cue(code=code) for _ in range(_ROUNDS) for code in self._lines]
        if puff and not self._supervisor.desk.assume_yes:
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
            Ledger(rig).admit_all([(number * _PUFF_INTERVAL, cue) for number in range(_PUFFS)])
            span_of(cue, rig)
        except (OverLimit, Unsupported) as error:
            raise rig.refusal(f"sites.{name}", f"its delay cannot be measured: {error}") from None
        return cue

    def _record(self, path: Path, series: Sequence[tuple[Sequence[Cue], float]]) -> None:
        supervisor, recorder = self._supervisor, self._lab.recorder(_MARKERS)

        def mark(news: Report | Entry) -> None:
            if isinstance(news, Settled):
                recorder.mark("test", news.sent)

        supervisor.listeners.append(mark)
        recorder.start(path)
        try:
            await_samples(supervisor, recorder)
            for cues, interval in series:
                supervisor.run([(number * interval, cue) for number, cue in enumerate(cues)], lead=0.5)
                supervisor.desk.enter(Phase.TESTING)
            supervisor.sleep(1.2)
        finally:
            recorder.close()

    def _read_back(self, path: Path, walk: list[Cue]) -> Iterator[Finding]:
        latencies: list[float] = []
        if walk:
            trace = self._trace(path, self._rig.trigger.channel, "trigger channel")
            codes = as_codes(trace.values, self._rig.trigger.mask or (1 << len(self._rig.code_lines())) - 1)
            echoes = [
                echo_of(codes, at, round(_INTERVAL * trace.sfreq), trace.sfreq)
                for at in trace.sent[: len(walk)]
            ]
            for place, (code, line) in enumerate(self._lines.items()):
                yield judge_line(line, code, echoes[place :: len(self._lines)], self._lines)
            if latencies := [echo.latency for echo in echoes if echo.latency is not None]:
                low, middle, high = (1e3 * pick(latencies) for pick in (min, statistics.median, max))
                yield Finding(
                    True,
                    f"Latency from the write to its sample: {middle:z.1f} ms ({low:z.1f} to {high:z.1f}).",
                )
            if self._rig.trigger.width * trace.sfreq < 2:
                yield Finding(False, "trigger.width is shorter than two samples, so codes can be missed.")
        if self._site:
            trace = self._trace(path, self._rig.sites[self._site].sensor, "sensor")
            yield self._delay(
                self._site, trace, trace.sent[len(walk) :], statistics.median(latencies or [0.0])
            )

    def _delay(self, name: str, trace: _Trace, sent: list[float], latency: float) -> Finding:
        site, rest = self._rig.sites[name], round(0.1 * trace.sfreq)
        starts = np.array(sent) + (latency - site.delay) * trace.sfreq - rest
        pulses = [trace.values[start : start + 5 * rest] for start in starts.round().astype(int)]
        onset = onset_of(np.mean(pulses, axis=0), rest)
        if onset is None:
            return Finding(
                False, f"{site.sensor} shows no pressure pulse. Check the air, the valve and the sensor."
            )
        delay = (onset - rest + float(np.mean(starts.round() - starts))) / trace.sfreq
        text = f"The delay of {name} is {delay * 1e3:.1f} ms, and the rig says {show_time(site.delay)}."
        if abs(delay - site.delay) <= max(_DELAY_TOLERANCE, 1 / trace.sfreq):
            return Finding(True, text)
        return Finding(False, f'{text} Write delay = "{delay * 1e3:.0f} ms" under sites.{name}.')

    def _trace(self, path: Path, named: str | None, role: str) -> _Trace:
        signals = [header for header in self._headers if header.is_signal]
        for header in [h for h in signals if named in channel_labels(h)] or signals:
            if channel := choose_channel(channel_labels(header), channel_types(header), named):
                stream = next(stream for stream in self._rig.streams.values() if stream.name == header.name)
                source = XdfSource(path, replace(reading_of(self._rig, stream), trigger_channel=channel))
                column, stretches = source.info["ch_names"].index(channel), list(source.read(final=True))
                marks = [mark for stretch in stretches for mark in stretch.marks if mark.text == "test"]
                if any(mark.lost for mark in marks):
                    raise Failure(
                        f'the stamps of "{header.name}" do not cover the test pulses. Check its clock'
                    )
                values = np.concatenate([stretch.samples[:, column] for stretch in stretches])
                return _Trace(values, header.sfreq, [mark.sample for mark in marks])
        raise Failure(f"no stream has a {role}. Name it in the rig")
