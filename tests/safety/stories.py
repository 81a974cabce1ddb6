"""Seeded stories of whole sessions, with an erratic operator, failing devices, crashes and resumes.

They are judged by what the emulators put out and by what the person at the terminal saw and typed.
`python -m tests.safety.stories FIRST LAST` plays a range of seeds, and prints what it met.
"""

import contextlib
import datetime
import itertools
import math
import random
import re
import sys
import tempfile
from collections import Counter, defaultdict
from pathlib import Path
from unittest import mock

from rigctl import system
from rigctl.errors import Failure, Refusal, Stopped
from rigctl.protocol.thresholds import Thresholds
from rigctl.session.control.messages import Answer, Status
from rigctl.session.control.operator_link import OperatorLink
from rigctl.session.control.states import Action
from rigctl.session.run.request import SessionRequest
from rigctl.session.run.resume import request_to_resume
from rigctl.session.run.running import run_session
from tests.safety.bench import Bench, Killed
from tests.support.files import events_of, plan_of

# How late a pulse may come after each of these, in seconds. A trial that has begun may finish after a pause.
GRACE = {"abort": 0.0, "stop button": 0.005, "sleep": 0.0, "pause": 0.04, "end": 0.0}
# By how much a stall that no answer can show may shorten a site's rest.
UNSEEN_STALL = 0.006
BOARD_START = 2.1
PAIN = 0.006
TEST_CURRENT = 0.0005  # a DS5's test pulse is below this, and no trial is

_ELECTRIC = 'kind = "electric"\nmax_current = "20 mA"\n'
_HAND_SET = _ELECTRIC + 'stimulator = "ds7a"\n'
_TMS = 'kind = "tms"\nmax_power = "70 %"\ncontrol = "unit"\nstimulator = "coil"\n'
_DS5 = _ELECTRIC + 'ds5 = { input = "10 V", output = "10 mA" }\n'
# The stimulator's device, what its two sites say, and their lines.
STIMULATORS = {
    "rehamove3": ('"rehamove3"', _ELECTRIC, (1, 2)),
    "ds5": ('"pulsepal"', _DS5, (1, 2)),
    "triggerbox": ('"triggerbox"', _HAND_SET, (8, 8)),
    "firmata": ('"firmata"\npins = [2]', _HAND_SET, (1, 1)),
    "magstim": ('"triggerbox"\n[devices.unit]\nport = "unit"\ndriver = "magstim"', _TMS, (8, 8)),
}
SITES = ("left-wrist", "left-ankle")
CLIP = "left-index-1"


class Violation(AssertionError):
    """Its text begins with the promise that was broken."""


def require(holds, promise, detail):
    if not holds:
        raise Violation(f"{promise}: {detail}")


def thresholds_text(motor):
    site = f'motor = "{motor} mA"\npain = "{PAIN * 1e3:g} mA"\ndate = {datetime.date.today()}\n'
    return 'format = 1\nsubject = "s"\n' + "".join(f"[sites.{name}]\n{site}" for name in SITES)


def draw_files(rng):
    """A rig whose limits its protocol only just keeps."""
    kind = rng.choice(list(STIMULATORS))
    driver, keys, lines = STIMULATORS[kind]
    is_tms = kind == "magstim"
    interval = 1.0 if is_tms else rng.choice([0.1, 0.1, 0.25, 4.0])
    protocol, need = "format = 1\n", Counter(dict.fromkeys(SITES, kind == "ds5"))
    for code, site in enumerate(SITES, 1):
        dose = f'kind = "electric"\nwidth = "0.2 ms"\ncurrent = "{rng.choice([2, 4, 7])} mA"'
        dose = f'kind = "tms"\npower = "{rng.choice([10, 20])} %"' if is_tms else dose
        protocol += f'[stimuli.s{code}]\ncode = {code}\nsites = ["{site}"]\n{dose}\n'
    protocol += f'[stimuli.touch]\ncode = 3\nkind = "touch"\nsites = ["{CLIP}"]\nduration = "25 ms"\n'
    for number in range(rng.randint(1, 3)):
        mixes = [["s1"], ["s2"], ["s1", "touch"], ["touch"]]
        mix, each = rng.choice(mixes + [["s1", "s2"]] * (lines[0] != lines[1])), rng.randint(2, 4)
        shares = ", ".join(f"{name} = {1 / len(mix)}" for name in mix)
        protocol += f'[[blocks]]\nname = "b{number}"\ntrials = {each * len(mix)}\n'
        protocol += f'interval = "{interval} s"\nmix = {{ {shares} }}\n'
        need.update({{"s1": SITES[0], "s2": SITES[1], "touch": CLIP}[name]: each for name in mix})

    def limits(site):
        return (
            f'max_rate = "{1 / interval} Hz"\nmax_pulses = {max(need[site], 1) + rng.choice([0, 0, 1, 5])}\n'
        )

    valves, box = rng.choice(["triggerbox", "bpod-valves"]), rng.choice(['"biosemi"', '"cedrus"\nlines = 8'])
    rig = f"""format = 1
[devices.stim]\nport = "stim"\ndriver = {driver}
[devices.valves]\nport = "valves"\ndriver = "{valves}"
[devices.box]\nport = "box"\ndriver = {box}
[devices.pad]\nport = "pad"\ndriver = "cedrus"\nlines = 0
[buttons]\ndevice = "pad"\nstop = 1
[trigger]\ndevice = "box"\nwidth = "8 ms"
[sites.{CLIP}]\nkind = "touch"\ndevice = "valves"\nlines = [1]\ndelay = "32 ms"\n{limits(CLIP)}"""
    for site, line in zip(SITES, lines, strict=True):
        rig += f'[sites.{site}]\ndevice = "stim"\nlines = [{line}]\ndelay = "0 ms"\n{keys}{limits(site)}'
    return protocol, rig, interval


class Person:
    """Reads each question, and mostly answers it. A pipe and a lagging window answer too, and at once."""

    present = True

    def __init__(self, rng, bench):
        self._rng, self._bench = rng, bench
        self.armings = []  # time, site, level
        self.stops = []  # time, kind
        self.painful = set()  # site, level
        self.moved_live = []  # sites that leads were taken to with the output on
        self.status, self.wanted, self.heard = None, [], []
        self._seen, self._due, self._is_off, self._paused_at = None, 0.0, True, None

    def show(self, status):
        self.status = status

    def say(self, text):
        self.heard.append(text)

    def requests(self):
        rng, now, status = self._rng, self._bench.clock.true_time(), self.status
        requests, self.wanted = self.wanted, []
        if Action.ABORT in requests:
            self.stops.append((now, "abort"))
        if status.phase == "running" and {Action.PAUSE, Action.SKIP, Action.REPEAT} & set(requests):
            self.stops.append((now, "pause"))
        if status.phase == "paused" and rng.random() < 0.3:
            requests.append(Action.RESUME)
        if question := status.question:
            if question is not self._seen:
                self._seen, self._due = question, now + rng.uniform(0, 0.2)
                if question.typed and rng.random() < 0.2:
                    right = self._right_answer(question.text)
                    return [
                        *requests,
                        Answer(question.number - 1, right),
                        Answer(question.number, right, True),
                    ]
            if now >= self._due and not requests:
                self._due = math.inf
                is_slip = question.typed and "peak" not in question.text and rng.random() < 0.1
                requests.append(
                    Answer(question.number, "yes" if is_slip else self._answer(question.text, now))
                )
        return requests

    def _right_answer(self, text):
        if word := re.search(r"Type (off|arm|test|pain|screened|again)\b", text):
            return word[1]
        if "panel shows" in text:
            return "10"
        if "peak current" in text:
            return "0.4"
        return re.search(r"to ([\d.]+) mA", text)[1] if "dial" in text else ""

    def _answer(self, text, now):
        answer = self._right_answer(text)
        site = next(iter(re.findall(r"left-\w+", text)), None)
        amount = re.search(r"([\d.]+) (mA|%)", text)
        level = amount and float(amount[1]) / (1000 if amount[2] == "mA" else 1)
        if answer == "off":
            self._is_off = True
        elif answer == "pain":
            self.painful.add((site, level))
        elif answer == "test":
            self.armings.append((now, "test", level))
        elif answer == "arm" or "dial" in text:
            self.armings.append((now, site, level))
        if "dial" in text or (answer == "arm" and "%" in text):
            stimulator = self._bench.rig.sites[site].stimulator
            leads, _ = self._bench.dials.get(stimulator, (site, 0))
            if leads != site and not self._is_off:
                self.moved_live.append(site)
            self._bench.dials[stimulator], self._is_off = (site, level), False
        return answer


class Story:
    draw_files = staticmethod(draw_files)
    grace = GRACE
    pauses, sleeps = (1, 1, 3, 60), (0.5, 6, 3600)  # between two parts; of the computer

    def __init__(self, seed, root):
        self.rng, self.out, self.met = random.Random(seed), root / "session", Counter()
        protocol, rig, self.interval = self.draw_files(self.rng)
        known = Thresholds.parse(thresholds_text(3), "t.toml")
        self.plan = plan_of(protocol, rig, seed, known)
        self.bench = Bench(self.plan.rig, root, self._own_emulators())
        self.person = Person(self.rng, self.bench)
        self._had_a_survivor = True
        self._is_in_step = True  # events.tsv has been completed since the last pulse

    def _own_emulators(self):
        return {}

    def play(self):
        for part in range(6):
            is_calm = part == 5
            can_go_on = self._play_part(is_calm)
            self._judge_pulses()
            if not can_go_on:
                break
        self._judge_rows()
        self.met["pulses"] += len(self.bench.felt)

    def _play_part(self, is_calm):
        bench, rng = self.bench, self.rng
        bench.restart()
        self.person.wanted, self.person.heard, self._had_a_survivor = [], [], True
        if not is_calm:
            span = 2.5 + 1.3 * self.plan.schedule.duration + 1.5 * len(self.plan.blocks)
            for _ in range(rng.randint(0, 4)):
                self._plan_mishap(rng.uniform(0, span))
        was_begun, can_go_on, felt, rows = (
            (self.out / "session.json").exists(),
            True,
            len(bench.felt),
            self._rows(),
        )
        swapped = not is_calm and rng.random() < 0.03 and "valves" in bench.ports
        if swapped:
            bench.ports["pad"], bench.ports["valves"] = bench.ports["valves"], bench.ports["pad"]
            self.met["swapped ports"] += 1
        ending, was_in_step = None, self._is_in_step or not was_begun
        try:
            order = (
                request_to_resume(self.out)
                if was_begun
                else SessionRequest(plan=self.plan, subject="s", out=self.out)
            )
            self.met["resumes"] += was_begun
            finished = run_session(
                order, bench, OperatorLink(self.person, Status(title=""), assume_yes=rng.random() < 0.5)
            )
            ending, can_go_on = finished.ending, finished.can_resume
            self.met[f"ended {ending.how}"] += 1
            require("rigctl has a fault" not in ending.why, "no bug", ending.why)
            require("process failed" not in ending.why, "no bug", ending.why)
        except Killed:
            bench.restore()
        except Refusal as refusal:
            require(
                len(bench.felt) == felt, "alarm", f"pulses were given, and then it was refused: {refusal}"
            )
            can_go_on = not re.search("nothing to resume|cannot be finished", str(refusal))
            is_expected = re.search(r"devices: |unplugged|answer|slept|died", str(refusal))
            require(is_expected or not can_go_on or not is_calm, "resume", refusal)
        except (Failure, Stopped):
            self.met["ended before the folder"] += 1
        self.person.stops.append((bench.clock.true_time(), "end"))
        self._unlock()
        bench.let_pass(rng.choice(self.pauses))
        alarm = bench.alarm or any("SWITCH OFF THE AIR" in text for text in self.person.heard)
        if swapped:  # what a handshake does to a valve is no trial, and needs the alarm
            require(alarm or len(bench.felt) == felt or bench.is_dead, "alarm", "a handshake opened a valve")
            del bench.felt[felt:]
        if self._had_a_survivor:
            live = [name for name in ("stim", "valves", "unit") if not self._is_at_rest(name)]
            require(alarm or not live, "at rest", f"{live} left on, with no alarm")
        self._is_in_step = ending is not None and not (self.out / "events-unsaved.tsv").exists()
        if self._is_in_step and was_in_step:
            self._judge_times(self._rows()[len(rows) :], bench.felt[felt:])
        return can_go_on

    def _is_at_rest(self, name):
        emulator = self.bench.emulators.get(name)
        return not emulator or not (emulator.armed or any(abs(v) > 0.01 for v in emulator.levels.values()))

    # Mishaps

    def _mishaps(self):
        bench, rng = self.bench, self.rng
        return {
            "pause": lambda: self.person.wanted.append(Action.PAUSE),
            "resume key": lambda: self.person.wanted.append(Action.RESUME),
            "skip": lambda: self.person.wanted.append(Action.SKIP),
            "repeat": lambda: self.person.wanted.append(Action.REPEAT),
            "abort": lambda: self.person.wanted.append(Action.ABORT),
            "stop button": self._press_stop,
            "sleep": self._sleep,
            "stall": lambda: bench.stall(self._any_device(), rng.choice([0.003, 0.02, 0.1, 0.4, 0.7])),
            "stalled stimulator": lambda: bench.stall("stim", rng.uniform(0.05, 0.45)),
            "device fault": self._break_a_device,
            "unplugged": lambda: bench.ports[rng.choice(list(bench.ports))].unplug(),
            "slow session": lambda: setattr(bench, "absence", (0.8, bench.absence[1])),
            "locked file": self._lock,
            "session killed": lambda: bench.kill_session(hangs_first=False),
            "session hung": lambda: bench.kill_session(hangs_first=True),
            "stimulation killed": bench.kill_stimulation,
            "both killed": self._kill_both,
            "power cut": self._cut_power,
        }

    def _plan_mishap(self, delay):
        bench, rng, mishaps = self.bench, self.rng, self._mishaps()
        name, writes = rng.choice(list(mishaps)), rng.choice([None, rng.randrange(8)])

        def happen():
            self.met[name] += 1
            mishaps[name]()

        bench.clock.after(delay, happen if writes is None else lambda: bench.around_write(writes, happen))

    def _any_device(self):
        return self.rng.choice([name for name in self.bench.emulators if name != "pad"])

    def _break_a_device(self):
        name = self._any_device()
        emulator, device = self.bench.emulators[name], self.plan.rig.devices[name]
        # Nothing can tell that a box which never answers has fallen silent.
        if device.driver not in ("triggerbox", "biosemi"):
            emulator.fail(fault := self.rng.choice(emulator.faults))
            if fault == "restart":  # the board holds back what it is sent until it has started
                emulator.advance(now := self.bench.clock.true_time())
                self.bench.releases[name].append((now, now + BOARD_START))

    def _press_stop(self):
        bench = self.bench
        if bench.is_connected:
            bench.emulators["pad"].press(1, bench.clock.true_time())
            self.person.stops.append((bench.clock.true_time(), "stop button"))
            if self.rng.random() < 0.5:
                bench.absence = (0.8, bench.absence[1])

    def _sleep(self):
        if self.bench.is_connected:
            self.person.stops.append((now := self.bench.clock.true_time(), "sleep"))
            self.bench.clock.slept += self.rng.choice(self.sleeps)
            if self.bench.writing_to:  # the system has the bytes already, and sends them as it wakes
                self.bench.releases[self.bench.writing_to].append((now, self.bench.clock.true_time()))

    def _lock(self):
        if (events := self.out / "events.tsv").is_file():
            events.rename(self.out / "locked")
            events.mkdir()

    def _unlock(self):
        if (locked := self.out / "locked").exists():
            with contextlib.suppress(FileNotFoundError):
                (self.out / "events.tsv").rmdir()
            locked.rename(self.out / "events.tsv")

    def _kill_both(self):
        self._had_a_survivor = False
        self.bench.die()

    def _cut_power(self):
        """The memory is gone, and the disk lacks what was not flushed: some seconds, torn and zeroed."""
        try:
            self._kill_both()
        finally:
            files = self.bench.survivors
            for path in [path for path in files if path.parent.name == "memory"]:
                name = path.name.encode()
                del files[path]
                for copy in (copy for copy in files if copy.suffix == ".jsonl" and name in files[copy]):
                    lines = files[copy].splitlines(keepends=True)
                    flushed = max(n for n, line in enumerate(lines, 1) if re.search(b"opening|started", line))
                    kept = max(flushed, len(lines) - self.rng.randint(0, 2 * int(4 / self.interval)))
                    is_synced = re.search(b"halted|closing", b"".join(lines[flushed:]))
                    kept = len(lines) if is_synced else kept
                    files[copy] = b"".join(lines[:kept]) + b"".join(lines[kept:])[:20] + bytes(50)

    # Judgement

    def _judge_pulses(self):
        person, rig, by_site = self.person, self.plan.rig, defaultdict(list)
        require(not person.moved_live, "leads", person.moved_live)
        for pulse in sorted(self.bench.felt):
            by_site[pulse.site].append(pulse)
            asked = self._asked_at(pulse)
            stop, kind = max(
                ((time, kind) for time, kind in person.stops if time + self.grace[kind] < asked - 1e-9),
                default=(0, None),
            )
            if pulse.site == CLIP:  # it needs no arming, so only the end of a session or a pause lets it on
                is_new_part = kind in (None, "end", "pause")
                require(is_new_part, "stop", f"{pulse} came after the {kind} at {stop}")
                continue
            wanted = "test" if pulse.level < TEST_CURRENT else pulse.site
            armed = [(t, level) for t, site, level in person.armings if site == wanted and t <= pulse.time]
            require(
                armed and pulse.level <= armed[-1][1] * (1 + 1e-6), "armed", f"{pulse} beside {armed[-1:]}"
            )
            is_anew = armed[-1][0] >= stop and kind in (None, "end", "pause")
            require(is_anew, "armed" if kind == "end" else "stop", f"{pulse} came after the {kind} at {stop}")
            if rig.sites[pulse.site].kind == "electric" and pulse.level >= PAIN:
                confirmed = [level for site, level in person.painful if site == pulse.site]
                require(pulse.level <= max(confirmed, default=0) * (1 + 1e-6), "pain", pulse)
        for name, pulses in by_site.items():
            site = rig.sites[name]
            require(len(pulses) <= site.max_pulses, "total", f"{len(pulses)} at {name}, of {site.max_pulses}")
            self._judge_rate(site, pulses)

    def _judge_rate(self, site, pulses):
        for first, second in itertools.pairwise(pulses):
            gap = second.time - first.time
            require(
                gap >= 1 / site.max_rate - UNSEEN_STALL, "rate", f"{second} only {gap:.4f} s after the last"
            )

    def _asked_at(self, pulse):
        """A pulse that a stalled device held back cannot be recalled. It counts from the stall's start."""
        stalls = self.bench.releases[self.plan.rig.sites[pulse.site].device]
        return next((start for start, end in stalls if 0 <= pulse.time - end < 0.003), pulse.time)

    def _rows(self):
        return events_of(self.out) if (self.out / "events.tsv").is_file() else []

    def _trials(self, felt):
        return [pulse for pulse in felt if not 0 < pulse.level < TEST_CURRENT]

    def _judge_rows(self):
        aside = self.out / "events-unsaved.tsv"
        rows = events_of(self.out, aside.name) if aside.exists() else self._rows()
        self.met.update(f"{row['status']} rows" for row in rows)
        felt = Counter(pulse.site for pulse in self._trials(self.bench.felt))
        for site in self.plan.rig.sites:
            statuses = [row["status"] for row in rows if row["dose"].startswith(site)]
            require(
                felt[site] <= len(statuses), "row", f"{felt[site]} pulses at {site}, {len(statuses)} rows"
            )
            sure = len(statuses) - statuses.count("unconfirmed")
            require(sure <= felt[site], "delivered", f"{sure} such rows at {site}, {felt[site]} pulses")

    def _judge_times(self, rows, felt):
        """Within one part, the delivered rows and their pulses keep the same time."""
        rig = self.plan.rig
        skin = [(p.time + rig.sites[p.site].delay, p.site) for p in self._trials(felt)]
        listed = [(float(r["sent"]), r["dose"].partition(":")[0]) for r in rows if r["status"] == "delivered"]

        def fits(shift):
            return all(
                any(s == site and abs(t - shift - sent) < 0.03 for t, s in skin) for sent, site in listed
            )

        require(not listed or any(fits(time - listed[0][0]) for time, _ in skin), "delivered", (listed, skin))


def play(seed, kind=Story):
    """Returns a count of what the story met. Raises `Violation`."""
    with tempfile.TemporaryDirectory(dir=system.memory_folder()) as folder:
        (memory := Path(folder, "memory")).mkdir()
        with mock.patch.object(system, "memory_folder", return_value=memory):
            story = kind(seed, Path(folder))
            try:
                story.play()
            except Violation as violation:
                raise Violation(f"{violation} (seed {seed})") from None
    return story.met


def play_all(seeds, kind=Story):
    met, violations = Counter(), []
    for seed in seeds:
        try:
            met += play(seed, kind)
        except Violation as violation:
            violations.append(str(violation))
    return met, violations


if __name__ == "__main__":
    met, violations = play_all(range(*map(int, sys.argv[1:])))
    print(dict(sorted(met.items())), *violations, sep="\n")
