import contextlib
import io
import os
import pickle
import zipfile
from collections import Counter

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rigctl.errors import Refusal
from rigctl.protocol.protocol import Protocol
from rigctl.protocol.schedule import make_schedule
from tests.protocol.examples import STIMULI, refused

CLEAN = "stimulus,interval (ms)\nstandard,500.5\ndeviant,1250\nstandard,700\n"
TRIALS = [("standard", 0), ("deviant", 0.5005), ("standard", 1.7505)]
ROWS = [
    ["My trials"],
    [],
    ["n", "Stimulus", "Interval (ms)"],
    [1, "standard", 500.5],
    [],
    [2, "deviant", 1250],
]
ROWS += [[3, "standard", 700.0]]


def workbook(**sheets):
    book, data = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(data)
    return data.getvalue()


def load(folder, table, keys="", name="trials.csv"):
    (path := folder / name.replace("\\", "/")).parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(table if isinstance(table, bytes) else table.encode())
    text = f"format = 1\n{STIMULI}[[blocks]]\nname = 'a'\nTable = '{name}'  # mine\n{keys}\n"
    (folder / "p.toml").write_text(text + "[stimuli.unused]\ncode = 9\n", encoding="utf-8")
    return Protocol.load(folder / "p.toml")


def trials(protocol, **options):
    return [(t.stimulus, t.onset) for t in make_schedule(protocol, **{"seed": 1, **options}).trials]


SAVED = {
    "clean": (CLEAN, ""),
    "semicolons": ("sep=;\r\n" + CLEAN.replace(",", ";").replace(".", ","), ""),
    "unicode-text": (CLEAN.replace(",", "\t").encode("utf-16"), ""),
    "title-and-blanks": ("Run 1, stimulus list\n\n" + CLEAN.replace("\n", "\n,\n"), ""),
    "extra-column": (CLEAN.replace("\n", ',"Größe, x"\n').encode("cp1252"), ""),
    "upper-case": (CLEAN.upper().replace(",", " , "), ""),
    "units-row": (CLEAN.replace(" (ms)", "\n,ms"), ""),
    "unit-as-suffix": (CLEAN.replace(" (ms)", "_ms"), ""),
    "units-in-cells": ("stimulus,interval\nstandard,500.5ms\ndeviant,1.25 s\nstandard,1 s", ""),
    "named-columns": (
        CLEAN.replace("stimulus,interval (ms)", "cond,ISI"),
        'columns = { stimulus = "Cond", interval = "isi" }\ninterval_unit = "ms"',
    ),
    "excel": (workbook(notes=[["hello"]], run=ROWS), ""),
    "named-sheet": (workbook(other=ROWS[:4], run=ROWS), 'sheet = "Run"'),
}


@pytest.mark.parametrize("how", SAVED)
@pytest.mark.parametrize("name", ["t.xlsx", "../lists/é t.csv", "lists\\events.tsv"])
def test_a_table_gives_its_trials_also_from_the_session_folder(tmp_path, how, name):
    (tmp_path / "study").mkdir()
    protocol = load(tmp_path / "study", *SAVED[how], name=name)
    assert trials(protocol) == TRIALS

    (session := tmp_path / "elsewhere" / "session").mkdir(parents=True)
    for file, text in {"protocol.toml": protocol.text, **protocol.attachments}.items():
        (session / file).write_text(text, encoding="utf-8")
    again = Protocol.load(session / "protocol.toml")
    assert trials(again) == TRIALS
    assert (again.text, again.attachments) == (protocol.text, protocol.attachments)
    assert "# mine" in again.text


@pytest.mark.parametrize("name", ["session.json", "../rig.toml", "a/CON", ".csv"])
def test_an_attachment_is_a_plain_name_of_its_own(tmp_path, name):
    if name == "a/CON" and os.name == "nt":
        pytest.skip("Windows cannot have such a file")
    (tmp_path / "study").mkdir()
    (attached,) = load(tmp_path / "study", CLEAN, name=name).attachments
    assert attached.startswith("table-1-")
    assert attached.removesuffix(".csv").replace("-", "").isalnum()


def test_the_block_describes_its_table(tmp_path):
    protocol = load(tmp_path, CLEAN, "repeats = 2")
    (block,) = protocol.blocks
    assert (block.size, block.interval) == (6, (0.5005, 1.25))
    assert block.mix == {"standard": 2 / 3, "deviant": 1 / 3}
    assert trials(protocol, most_trials=3) == TRIALS
    assert trials(pickle.loads(pickle.dumps(protocol))) == trials(protocol)


def test_repeats_of_rows_and_of_the_table(tmp_path):
    protocol = load(
        tmp_path, "stimulus;repeats\nstandard;2\ndeviant;0\ndeviant;1", 'repeats=2\ninterval="1 s"'
    )
    assert [name[0] for name, _ in trials(protocol)] == list("ssdssd")


def test_shuffled_rows_keep_counts_gaps_and_their_intervals(tmp_path):
    protocol = load(tmp_path, CLEAN, 'repeats = 20\norder = "shuffled"\nmin_gap.deviant = 1')
    schedule = make_schedule(protocol, seed=1)
    names, onsets = zip(*trials(protocol), strict=True)
    intervals = (round(b - a, 6) for a, b in zip(onsets, [*onsets[1:], schedule.duration], strict=True))
    rows = [("standard", 0.5005), ("deviant", 1.25), ("standard", 0.7)]
    assert Counter(zip(names, intervals, strict=True)) == dict.fromkeys(rows, 20)
    assert "deviantdeviant" not in "".join(names)
    assert trials(protocol) != trials(protocol, seed=2)
    assert Counter(name for name, _ in trials(protocol, most_trials=6)) == {"standard": 4, "deviant": 2}


def test_a_listed_order_must_keep_its_gaps(tmp_path):
    with refused("blocks[1].min_gap", "trial 3"):
        trials(load(tmp_path, CLEAN, "min_gap.standard = 2"))


def bomb():
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(20_000_001))
    return data.getvalue()


BAD = {
    'row 3: there is no stimulus "devaint". Did you mean "deviant"?': (
        CLEAN.replace("deviant", "devaint"),
        "",
    ),
    "row 3: it names no stimulus": (CLEAN.replace("deviant", ""), ""),
    'no column "stimulus". Did you mean "stimuli"?': (CLEAN.replace("stimulus", "stimuli"), ""),
    'no column "ISI"': (CLEAN, 'columns.interval = "ISI"'),
    "two columns": (CLEAN.replace("(ms)", "(ms),Stimulus"), ""),
    "has no unit": (CLEAN.replace(" (ms)", ""), ""),
    'interval_unit is "s"': (CLEAN, 'interval_unit = "s"'),
    "above zero": (CLEAN.replace("700", "0"), ""),
    "more cells than the header": (CLEAN.replace(".", ","), ""),
    "decimals or thousands": (CLEAN.replace("1250", '"1,250"'), ""),
    "may mark thousands": (CLEAN.replace("1250", "1.250"), ""),
    "Check the quotes": (CLEAN.replace("500.5", '500.5,"5 inch'), ""),
    "UTF-8": (CLEAN.replace("deviant", "größer").encode("cp1252"), ""),
    "no rows": ("stimulus\n", ""),
    "Keep one": (CLEAN, 'interval = "1 s"'),
    "give the block an interval": ("stimulus\nstandard", ""),
    "remove trials": (CLEAN, "trials = 3"),
    "whole number": ("stimulus,repeats\nstandard,1.5", ""),
    "1 to 200000": ("stimulus,repeats\nstandard,999999999", ""),
    "needs a kind": (CLEAN.replace("deviant", "unused"), ""),
    "250000 rows": (CLEAN + "\n" * 250_000, ""),
    "10 MB": (b" " * 10_000_001, ""),
    "unpacks to more": (bomb(), ""),
    "cannot be read as Excel": (workbook(run=ROWS)[:900], ""),
    "old or locked": (b"\xd0\xcf\x11\xe0", ""),
    "several sheets: one, two": (workbook(one=ROWS, two=ROWS), ""),
    'no sheet "nur"': (workbook(run=ROWS), 'sheet = "nur"'),
    "no stored result": (workbook(run=[*ROWS, [None, "=B4", "=C4"]]), ""),
}


@pytest.mark.parametrize("cause", BAD)
def test_a_bad_table_is_refused_with_its_cause(tmp_path, cause):
    with refused("p.toml, ", cause):
        load(tmp_path, *BAD[cause])


def test_a_missing_table(tmp_path):
    load(tmp_path, CLEAN)
    (tmp_path / "trials.csv").unlink()
    with refused("blocks[1].table", "no such file"):
        Protocol.load(tmp_path / "p.toml")


@given(st.integers(0, len(CLEAN)), st.text(',;"\t\n\r\0 (#=1é', max_size=5))
def test_a_damaged_table_is_read_or_refused(tmp_path_factory, at, typed):
    with contextlib.suppress(Refusal):
        trials(load(tmp_path_factory.getbasetemp(), CLEAN[:at] + typed + CLEAN[at:]))
