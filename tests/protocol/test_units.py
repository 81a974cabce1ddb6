import contextlib
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rigctl.protocol.reading.units import (
    factor,
    parse,
    parse_current,
    parse_percent,
    parse_time,
    show_current,
)


@pytest.mark.parametrize(
    ("si", "value", "spellings"),
    [
        (
            "s",
            0.025,
            ["25 ms", "25ms", " 25\u00a0ms ", "25\u202fmS", "25 MS", "0,025 s", "2.5e4 us", "25 msec"],
        ),
        ("s", -0.1, ["-100 ms", "−100 ms", "–100 ms", "-.1 S"]),
        ("s", 720, ["12 min", "12 MIN", "0.2 h", "12 Minutes"]),
        ("V", 1e-4, ["100 uV", "100 µV", "100 μV", "100 UV", "100 uv", "0.1 mv", "100 microvolts"]),
        ("A", 0.0078, ["7.8 mA", "7,8 ma", "7800 uA"]),
        ("T/m", 1e-10, ["1000 fT/cm", "1000 ft / CM", "100 pT/m"]),
        ("Hz", 0.3, ["0.3 Hz", "0,3 HZ", "300 mHz"]),
        ("dB/oct", 12, ["12 dB/oct", "12 DB/Octave"]),
    ],
)
def test_spellings_of_one_value(si, value, spellings):
    assert {parse(text, si, "") for text in spellings} == {value}


@pytest.mark.parametrize(
    ("text", "si", "cause"),
    [
        (25, "s", "no unit"),
        ("25", "s", "no unit"),
        (True, "s", "not a quantity"),
        ("nan s", "s", "not a quantity"),
        ("25 mA", "s", "not a unit"),
        ("25 mss", "s", "not a unit"),
        ("25 m", "s", "not a unit"),
        ("7.8 MA", "A", "mega"),
        ("70 MHz", "Hz", "mega"),
        ("1 MV", "V", "mega"),
        ("25 Ms", "s", "mega"),
        ("1,030 s", "s", "1.030 or 1030"),
        ("1 000 ms", "s", "thousands"),
        ("1.000,5 ms", "s", "thousands"),
        ("1e999 s", "s", "too large"),
        ("1e-300 s", "s", "too small"),
        ("9" * 5000 + " s", "s", "not a quantity"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_refusals_name_the_cause(text, si, cause):
    with pytest.raises(ValueError, match=cause):
        parse(text, si, "")


@given(st.sampled_from(["ms", "mA", "mV", "mHz", "mT", "mC", "mm"]), st.randoms())
def test_no_letter_case_turns_milli_into_anything_else(unit, rng):
    spelling = "".join(rng.choice([letter.lower(), letter.upper()]) for letter in unit)
    assert factor(spelling, unit[1:]) in (1e-3, None)


@given(st.integers(1, 10**6))
def test_the_unit_does_not_change_the_value(micro):
    assert parse_time(f"{micro} us") == parse_time(f"{micro / 1000} ms") == micro / 10**6


@given(st.integers(1, 50_000))
def test_a_shown_current_reads_back(micro):
    assert parse_current(show_current(micro / 1e6)) == micro / 1e6


@given(st.text("0123456789.,-+eE msµ/%\u00a0²٣", max_size=12) | st.text())
def test_any_text_is_a_finite_value_or_refused(text):
    for read in (parse_time, parse_percent):
        with contextlib.suppress(ValueError):
            assert math.isfinite(read(text))


def test_percentages():
    assert parse_percent("45,5%") == 45.5
    for text in ("0 %", "101 %", 45, "45 ms"):
        with pytest.raises(ValueError, match=r"%"):
            parse_percent(text)
