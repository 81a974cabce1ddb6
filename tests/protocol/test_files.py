import codecs
import contextlib
import re
import tomllib

import pytest
import tomlkit
from hypothesis import given, settings
from hypothesis import strategies as st

from rigctl.errors import Refusal
from rigctl.protocol.plan import make_plan
from rigctl.protocol.protocol import Protocol
from rigctl.protocol.reading.document import mend
from rigctl.protocol.rig import Rig
from rigctl.protocol.schedule import make_schedule
from rigctl.protocol.thresholds import Thresholds, thresholds_text
from tests.protocol.examples import ODDBALL, RIG, THRESHOLDS, changed, oddball, refused


def test_the_example_protocol():
    protocol = oddball()
    (block,) = protocol.blocks
    assert (block.size, block.interval) == (699, (1.03, 1.03))
    assert protocol.stimuli["standard"].duration == 0.025
    assert protocol.conditions() == {"attend/standard": "standard", "attend/deviant": "deviant"}
    assert protocol.analysis.epoch == (-0.1, 1.0)
    assert protocol.analysis.reject.amplitude.by_type() == {"grad": 1e-10, "eeg": 1e-4}
    assert (protocol.text, protocol.attachments) == (ODDBALL, {})


def test_a_protocol_for_a_foreign_recording():
    text = 'format = 1\nstimuli.a = { code = 3, delay = "32 ms" }\nstimuli.b = { marker = "Tap" }'
    protocol = Protocol.parse(text, "p.toml")
    assert protocol.conditions() == {"a": "a", "b": "b"}
    with refused("no [[blocks]]"):
        make_schedule(protocol)


def _curly(text, marks):
    return re.sub(r'"(.*?)"', rf"{marks[0]}\1{marks[1]}", text)


SAVED = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf16": lambda text: text.encode("utf-16"),
    "utf16-be": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf16-le-bare": lambda text: text.encode("utf-16-le"),
    "utf16-be-bare": lambda text: text.encode("utf-16-be"),
    "code-page": lambda text: ("# Größe\n" + _curly(text, "“”").replace("uV", "µV")).encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "no-space": lambda text: re.sub(r'(\d) (\S+")', r"\1\2", text).encode(),
    "nbsp": lambda text: re.sub(r"(?<=[\d=]) | (?==)", "\u00a0", text).encode(),
    "german-quotes": lambda text: _curly(text, "„“").encode(),
    "single-quotes": lambda text: _curly(text, "\u2018\u2019").encode(),
    "decimal-comma": lambda text: re.sub(r"(\d)\.(\d)", r"\1,\2", text).encode(),
    "upper-keys": lambda text: re.sub(r"[\w.]+(?= =)", lambda key: key[0].upper(), text).encode(),
    "upper-tables": lambda text: re.sub(r"(?m)^\[+\w+", lambda key: key[0].upper(), text).encode(),
    "upper-values": lambda text: re.sub(
        r'"(touch|deviant|valves|box|biosemi)"|left-[\w-]+|Hz|uV', lambda word: word[0].upper(), text
    ).encode(),
}


@pytest.mark.parametrize("how", SAVED)
@pytest.mark.parametrize(
    ("kind", "text"), [(Protocol, ODDBALL), (Rig, RIG), (Thresholds, THRESHOLDS)], ids=["p", "r", "t"]
)
def test_a_file_as_people_save_it_gives_the_clean_result(tmp_path, kind, text, how):
    (path := tmp_path / "f.toml").write_bytes(SAVED[how](text))
    loaded = kind.load(path)
    assert (
        loaded.model_dump() == kind.parse(text, "f").model_dump() == kind.parse(loaded.text, "f").model_dump()
    )


def test_a_letter_of_an_unknown_code_page_is_refused(tmp_path):
    (path := tmp_path / "f.toml").write_bytes(ODDBALL.replace("Spatial", "Größe").encode("cp1252"))
    with refused("f.toml, line 2", "Save the file as UTF-8"):
        Protocol.load(path)


def test_a_driver_and_the_choice_of_its_option_may_be_in_any_case():
    rig = Rig.parse('format = 1\n[devices.box]\nDriver = "MMBTS"\nport = "COM3"\nMode = " Simple"', "r")
    box = rig.devices["box"]
    assert (box.driver, box.port, box.options) == ("mmbts", "COM3", {"mode": "simple"})


def test_two_spellings_of_a_stimulator_are_one_stimulator():
    site = '[sites.{}-wrist]\nkind="electric"\ndevice="valves"\nlines=[8]\ndelay="0 s"\nmax_current="9 mA"\n'
    rig = Rig.parse(
        f'{RIG}{site.format("left")}stimulator="ds7"\n{site.format("right")}stimulator="DS7"', "r"
    )
    assert rig.stimulator_of("left-wrist") == rig.stimulator_of("right-wrist")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("interval =", "intervall =", ["p.toml, blocks[1].intervall", 'Did you mean "interval"?']),
        ("[analysis]", "[analisys]", ['"analysis"?']),
        ("eeg =", "eeeg =", ["analysis.reject.amplitude.eeeg", '"eeg"?']),
        ("sites =", "site =", ["stimuli.standard.site", '"sites"?']),
        ("deviant = 0.2", "devaint = 0.2", ["blocks[1].mix", '"deviant"?']),
        ('count = "deviant"', 'count = "x"', ["blocks[1].count", "not in the mix"]),
        ("code = 1", "code = 1\nCode = 3", ["given twice"]),
        ("code = 1", "code = 1\ncode = 3", ["once"]),
        ("code = 1", 'code = "1"', ["stimuli.standard.code", "without quotes"]),
        ("code = 1", "code = 2", ["taken by standard"]),
        ("code = 1", "", ["trigger code"]),
        ('"25 ms"', "25", ["stimuli.standard.duration", "no unit"]),
        ('"25 ms"', "25 ms", ["not valid TOML", "quotes"]),
        ('"25 ms"', '"-25 ms"', ["greater than 0"]),
        ('duration = "25 ms"', 'width = "25 ms"', ["needs duration"]),
        ("0.8", "0.7", ["add up to 0.9"]),
        ('"1.03 s"', '["2 s", "1 s"]', ["shorter interval first"]),
        ('duration = "12 min"', "trials = 1,000", ["comma"]),
        ('duration = "12 min"', "", ["either duration or trials"]),
        ('name = "attend"', 'name = "../x"', ["cannot be a name"]),
        ('name = "attend"', 'name = "a"\nrepeats = 2', ["repeats needs a table"]),
        ('name = "attend"', 'name = "a"\ntable = "C:\\data"', ["backslash"]),
        ("[analysis]", '[[blocks]]\nname = "Attend"\nduration = "1 s"\n[analysis]', ["letter case"]),
        ("[analysis]", '[analysis]\ncontrasts.c = { of = "devaint", minus = "standard" }', ['"deviant"?']),
        ("left-index-1", "index", ["not a site"]),
        ("format = 1", "format = 2", ["Upgrade rigctl"]),
        ("format = 1", "", ["must begin with format = 1"]),
    ],
)
def test_a_refusal_names_key_and_cause(old, new, words):
    with refused(*words):
        oddball(old, new)


def test_a_misspelt_key_among_a_drivers_options():
    with refused("devices.valves.port", '"prot"'):
        Rig.parse(changed(RIG, "port", "prot"), "r")


PAST_A_LIMIT = {
    "brackets": ("code = 1", "code = " + "[" * 50_000, "16 levels"),
    "dots": ("code = 1", "a." * 50_000 + "a = 1", "16 levels"),
    "digits": ("code = 1", "code = " + "9" * 5000, "100 characters"),
    "hex": ("code = 1", "code = 0x" + "f" * 5000, "100 characters"),
    "code": ("code = 1", f"code = {2**24}", "less than"),
    "trials": ('duration = "12 min"', "trials = 200001", "200000"),
    "interval": ('"1.03 s"', '"1 ns"', "200000"),
    "day": ('"12 min"', '"25 h"', "24 h"),
    "gap": ("deviant = 2", "deviant = 101", "100"),
    "epoch": ('"1000 ms"', '"1000 s"', "100 s"),
    "channels": ("[analysis]", f"[analysis]\nbad_channels = {['a'] * 4097}", "4096"),
    "blocks": ("[analysis]", "[[blocks]]\n" * 1000 + "[analysis]", "limit of 1000"),
    "stimuli": (
        "[analysis]",
        "".join(f"[stimuli.s{n}]\n" for n in range(999)) + "[analysis]",
        "limit of 1000",
    ),
    "session": ("format = 1", f"format = 1\nblock_order = [{['attend'] * 300}]", "200000 trials"),
}


@pytest.mark.parametrize("what", PAST_A_LIMIT)
def test_past_a_limit(what):
    old, new, limit = PAST_A_LIMIT[what]
    with refused(limit):
        oddball(old, new)


def test_what_is_no_protocol(tmp_path):
    for data, cause in ((b"#" * 1_000_001, "1 MB"), (bytes(range(256)), "not a text file"), (b"", "format")):
        (tmp_path / "f").write_bytes(data)
        with refused(cause):
            Protocol.load(tmp_path / "f")
    for path in (tmp_path, tmp_path / "absent", tmp_path / ("x" * 300), tmp_path / "a\0"):
        with refused("Cannot read"):
            Protocol.load(path)


def test_thresholds_read_back_as_written():
    thresholds = Thresholds.parse(THRESHOLDS.replace("sites", "Sites"), "t")
    assert thresholds.as_json() == {"left-wrist": {"sensory": "2.4 mA", "motor": "6.5 mA"}}
    assert Thresholds.parse(thresholds_text("P01", False, thresholds.sites), "t").sites == thresholds.sites


TRICKY = st.text("\"'\\#=,1 \n“”\u2018\u2019\u00a0−True", max_size=12)


@given(st.dictionaries(TRICKY, TRICKY | st.lists(TRICKY | st.integers(), max_size=3), max_size=3))
def test_mending_never_changes_a_valid_file(tables):
    text = tomlkit.dumps(tables) + "a = '''it's “x” = 1,5''' # “\n" + 'b = """\n"“x”" = True"""\nc = [1,5]\n'
    assert mend(text) == text


VALUES = st.sampled_from(
    [
        0,
        -1,
        2**40,
        1e308,
        float("nan"),
        True,
        "",
        "x",
        "0 s",
        "1e6 s",
        "1 ns",
        [],
        [[]],
        [1],
        ["x"],
        {},
        {"x": {}},
    ]
)


def _places(value):
    for key, item in value.items() if isinstance(value, dict) else enumerate(value):
        yield value, key
        if isinstance(item, dict | list):
            yield from _places(item)


@settings(max_examples=60)
@given(st.data())
def test_a_wrong_value_anywhere_is_planned_or_refused(data):
    files = [tomllib.loads(ODDBALL.replace("12 min", "20 s")), tomllib.loads(RIG)]
    places = [place for file in files for place in _places(file)]
    parent, key = places[data.draw(st.integers(0, len(places) - 1))]
    parent[key] = data.draw(VALUES)
    with contextlib.suppress(Refusal):
        protocol, rig = Protocol.parse(tomlkit.dumps(files[0]), "p"), Rig.parse(tomlkit.dumps(files[1]), "r")
        make_plan(protocol, rig, make_schedule(protocol, seed=0))


@given(st.integers(0, len(ODDBALL)), st.integers(0, 9), TRICKY | st.text(max_size=4))
def test_a_slip_of_the_keyboard_is_read_or_refused(at, lost, typed):
    with contextlib.suppress(Refusal):
        Protocol.parse(ODDBALL[:at] + typed + ODDBALL[at + lost :], "p")
