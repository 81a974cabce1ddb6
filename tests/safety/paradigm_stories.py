"""The same stories, with trains, sequences, omissions, answers and an adaptive current.

`python -m tests.safety.paradigm_stories FIRST LAST` plays a range of seeds.
"""

import itertools
import sys
from collections import Counter

from tests.safety import stories
from tests.safety.stories import CLIP, SITES, UNSEEN_STALL, require
from tests.support.files import events_of
from tests.support.paradigms import nothing, sequence, shock, tap, train

ADAPT = 'response = { keys = { yes = 2 }, window = ["0 ms", "100 ms"] }\n'
ADAPT += 'adapt = { stimulus = "single", method = "staircase" }'
WAIT = 'wait = { key = 3, delay = "100 ms" }'


def draw_files(rng):
    """The rig's limits are just what the protocol needs."""
    kind = rng.choice(["rehamove3", "ds5", "triggerbox", "firmata"])
    driver, keys, lines = stories.STIMULATORS[kind]
    pulses, rate, current = rng.randint(2, 8), rng.choice([25, 50]), f"{rng.choice([2, 4, 7])} mA"
    text = "format = 1\n" + shock("single", 1, current) + shock("burst", 2, current, train(pulses, rate))
    text += tap("flutter", 3, train(6, 25)) + nothing("omitted", 4) + "[sequences]\n"
    text += sequence("pair", "single", ("single", f'"{1 / rate} s"'))
    text += sequence("both", "flutter", ("burst", '["0 ms", "100 ms"]'))
    costs = {"pair": (2, 0), "burst": (pulses, 0), "flutter": (0, 6), "both": (pulses, 6), "omitted": (0, 0)}
    need = Counter({SITES[0]: kind == "ds5"})
    for number in range(rng.randint(1, 3)):
        mix, each = rng.sample(list(costs), 2), rng.randint(1, 3)
        task = rng.choice(["", "", WAIT, ADAPT if "pair" in mix and kind in ("rehamove3", "ds5") else ""])
        text += f'[[blocks]]\nname = "b{number}"\ntrials = {2 * each}\ninterval = "0.8 s"\n{task}\n'
        text += f"mix = {{ {mix[0]} = 0.5, {mix[1]} = 0.5 }}\n"
        for name in mix:
            need.update({site: each * cost for site, cost in zip((SITES[0], CLIP), costs[name], strict=True)})
    spare = rng.choice([0, 0, 3, 30])
    rig = f"""format = 1
[devices.stim]\nport = "stim"\ndriver = {driver}
[devices.valves]\nport = "valves"\ndriver = "{rng.choice(["triggerbox", "bpod-valves"])}"
[devices.box]\nport = "box"\ndriver = "biosemi"
[devices.pad]\nport = "pad"\ndriver = "cedrus"\nlines = 0
[buttons]\ndevice = "pad"\nstop = 1
[trigger]\ndevice = "box"\nwidth = "8 ms"
[sites.{CLIP}]\nkind = "touch"\ndevice = "valves"\nlines = [1]\ndelay = "32 ms"
max_rate = "25 Hz"\nmax_pulses = {max(need[CLIP], 1) + spare}
[sites.{SITES[0]}]\ndevice = "stim"\nlines = [{lines[0]}]\ndelay = "0 ms"\n{keys}
max_rate = "2.5 Hz"\nmax_pulses = {max(need[SITES[0]], 1) + spare}
max_burst = {{ rate = "{rate} Hz", pulses = {pulses} }}"""
    return text, rig, 0.8


class Story(stories.Story):
    draw_files = staticmethod(draw_files)

    def _play_part(self, is_calm):
        self.bench.meanwhile = self._press
        return super()._play_part(is_calm)

    def _press(self):
        """An impatient participant, who keeps both answering and asking for trials."""
        bench = self.bench
        if bench.is_connected and self.rng.random() < 0.1:
            bench.emulators["pad"].press(self.rng.choice([2, 3, 3]), bench.clock.true_time())

    def _judge_rate(self, site, pulses):
        if not site.max_burst:
            super()._judge_rate(site, pulses)
            return
        in_burst = 1
        for first, second in itertools.pairwise(pulses):
            gap = second.time - first.time + UNSEEN_STALL
            in_burst = in_burst + 1 if gap < 1 / site.max_rate else 1
            require(gap >= 1 / site.max_burst.rate, "rate", f"{second} only {gap:.4f} s after the last")
            require(in_burst <= site.max_burst.pulses, "rate", f"{second} is pulse {in_burst} of a burst")
            self.met["pulses in bursts"] += in_burst > 1

    def _judge_rows(self):
        aside = self.out / "events-unsaved.tsv"
        rows = events_of(self.out, aside.name) if aside.exists() else self._rows()
        self.met.update(f"{row['status']} rows" for row in rows)
        self.met["answers"] += sum(row["response"] != "n/a" for row in rows)
        felt = Counter(pulse.site for pulse in self._trials(self.bench.felt))
        for site in self.plan.rig.sites:
            own = [(row["status"], int(row["pulses"])) for row in rows if row["dose"].startswith(site)]
            listed = sum(pulses for _, pulses in own)
            sure = sum(pulses for status, pulses in own if status in ("delivered", "mistimed"))
            require(felt[site] <= listed, "row", f"{felt[site]} pulses at {site}, {listed} in the rows")
            require(sure <= felt[site], "delivered", f"{sure} such pulses at {site}, {felt[site]} were felt")

    def _judge_times(self, rows, felt):
        super()._judge_times([row for row in rows if row["dose"] != "none"], felt)


if __name__ == "__main__":
    met, violations = stories.play_all(range(*map(int, sys.argv[1:])), Story)
    print(dict(sorted(met.items())), *violations, sep="\n")
