"""Small protocols with trains, sequences and tasks, and rigs for them."""

from .files import PAD, electric_rig, touch_rig

BURST = 'max_burst = { rate = "100 Hz", pulses = 10 }'
DS5 = 'ds5 = { input = "10 V", output = "25 mA" }'
YES_NO = 'response = { keys = { yes = 1, no = 2 }, window = ["100 ms", "1 s"] }'
TWO_HANDS = touch_rig().replace("left-index-2", "right-index-1")
TASK_RIG = electric_rig("pulsepal", site=f"{DS5}\n{BURST}", more=PAD)


def shock(name, code, current="5 mA", more="", site="left-wrist", width="0.2 ms"):
    keys = f'sites = ["{site}"]\nwidth = "{width}"\ncurrent = "{current}"\n{more}'
    return f'[stimuli.{name}]\ncode = {code}\nkind = "electric"\n{keys}\n'


def tap(name, code, more="", site="left-index-1", duration="10 ms"):
    keys = f'sites = ["{site}"]\nduration = "{duration}"\n{more}'
    return f'[stimuli.{name}]\ncode = {code}\nkind = "touch"\n{keys}\n'


def nothing(name, code):
    return f'[stimuli.{name}]\ncode = {code}\nkind = "none"\n'


def train(pulses, rate):
    return f'train = {{ pulses = {pulses}, rate = "{rate} Hz" }}'


def sequence(name, first, *later):
    """Each later step is a stimulus and its delay, as TOML."""
    steps = [
        f'{{ stimulus = "{first}" }}',
        *(f'{{ stimulus = "{s}", after = {after} }}' for s, after in later),
    ]
    return f"{name} = [{', '.join(steps)}]\n"


def protocol(stimuli, block, sequences="", trials=4, interval='"1 s"', more=""):
    """`block` is the name of its only stimulus or sequence, or else its keys."""
    keys = block if "=" in block else f"mix = {{ {block} = 1.0 }}"
    return (
        f"format = 1\n{stimuli}[sequences]\n{sequences}"
        f'[[blocks]]\nname = "one"\ntrials = {trials}\ninterval = {interval}\n{keys}\n{more}'
    )


TAGGING = protocol(
    tap("left", 1, train(20, 20)) + tap("right", 2, train(26, 26), "right-index-1"),
    "both",
    sequence("both", "left", ("right", '"0 ms"')),
    interval='"1.5 s"',
)
