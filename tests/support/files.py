"""Small protocols and rigs, and the files of a session."""

import csv
import json

from rigctl.protocol.plan import make_plan
from rigctl.protocol.protocol import Protocol
from rigctl.protocol.rig import Rig
from rigctl.protocol.schedule import make_schedule

ANALYSIS = """
[analysis]
epoch = ["-50 ms", "170 ms"]
baseline = ["-50 ms", "0 ms"]
lowpass = { cutoff = "70 Hz", slope = "12 dB/oct" }
dipole = ["20 ms", "50 ms"]
reject.amplitude = { grad = "1000 fT/cm", eeg = "100 uV" }
"""


def touch_protocol(trials=10, interval='"250 ms"', duration="25 ms", block="", more="", analysis=ANALYSIS):
    return f"""
format = 1
title = "Touch"
[stimuli.standard]
code = 1
kind = "touch"
sites = ["left-index-2"]
duration = "{duration}"
[stimuli.deviant]
code = 2
kind = "touch"
sites = ["left-index-1"]
duration = "{duration}"
[[blocks]]
name = "one"
trials = {trials}
interval = {interval}
mix = {{ standard = 0.8, deviant = 0.2 }}
{block}
{more}
{analysis}"""


def touch_rig(valves="valves-port", box="box-port", more=""):
    return f"""
format = 1
[devices.valves]
driver = "triggerbox"
port = "{valves}"
[devices.box]
driver = "biosemi"
port = "{box}"
[sites.left-index-1]
kind = "touch"
device = "valves"
lines = [1]
delay = "32 ms"
[sites.left-index-2]
kind = "touch"
device = "valves"
lines = [2]
delay = "32 ms"
sensor = "PRESSURE"
[trigger]
device = "box"
width = "8 ms"
channel = "STI101"
{more}"""


PAD = '[devices.pad]\ndriver = "cedrus"\nport = "pad"\nlines = 0\n[buttons]\ndevice = "pad"\nstop = 4\n'
TMS_RIG = """
format = 1
[devices.box]
driver = "triggerbox"
port = "a"
[devices.unit]
driver = "magstim"
port = "b"
[sites.right-si]
kind = "tms"
device = "box"
lines = [8]
delay = "0 ms"
control = "unit"
max_power = "60 %"
"""
STREAM = '[streams.eeg]\nname = "Amplifier"\n'


def electric_protocol(current='"5 mA"', trials=4, interval="200 ms", stimulus=""):
    return f"""
format = 1
[stimuli.median]
code = 1
kind = "electric"
sites = ["left-wrist"]
width = "0.2 ms"
current = {current}
{stimulus}
[[blocks]]
name = "one"
trials = {trials}
interval = "{interval}"
mix = {{ median = 1.0 }}
"""


def electric_rig(driver="triggerbox", port="stimulator-port", box="box-port", site="", more=""):
    return f"""
format = 1
[devices.stimulator]
driver = "{driver}"
port = "{port}"
[devices.box]
driver = "biosemi"
port = "{box}"
[sites.left-wrist]
kind = "electric"
device = "stimulator"
lines = [1]
delay = "0 ms"
max_current = "20 mA"
{site}
[trigger]
device = "box"
width = "8 ms"
{more}"""


def plan_of(protocol, rig, seed=1, thresholds=None):
    parsed = Protocol.parse(protocol, "test.toml")
    return make_plan(parsed, Rig.parse(rig, "lab.toml"), make_schedule(parsed, seed=seed), thresholds)


def write(folder, name, text):
    (folder / name).write_text(text, encoding="utf-8")
    return folder / name


def events_of(folder, name="events.tsv"):
    with (folder / name).open(encoding="utf-8") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def json_of(folder, name="results.json"):
    return json.loads((folder / name).read_text(encoding="utf-8"))
