"""What a channel's label tells: whether it is a scalp electrode at all, and which one."""

import re
from collections import Counter
from collections.abc import Sequence

# Whole labels, in lower case and without punctuation.
_TRIGGER = re.compile(
    r"(stim|triggers?|trig|trg|status|markers?|din|sti|uppt)\d*|mkidx|digitalios?"
    r"|(device|ste)?trigger(in|stream|channel)?|(stim|event|marker)channel|eventmarker"
)
_PHYSIOLOGY = {
    "eog": "eog|^(eeg)?([lr]oc|[vh]eo[ulr]?)$",
    "ecg": "e[ck]g",
    "emg": "emg",
    "bio": r"^((left|right)?aux|bip)\d*$",
}
# Single words of a label, as in "SampleCounter" or "ACC_X".
_NO_ELECTRODE = re.compile(
    r"time(stamps?)?|counter|(sample|packet|package)(s|counter|count|index|number)?|interpolated?|validation"
    r"|batt(ery)?|(acc|accel|accelerometer|acceleration|gyr|gyro|gyroscope)[xyz]?|mag[xyz]|quat(ernion)?"
    r"|(hardware)?markers?(hardware|index|type|value)?|triggers?|events?|sync|cq|quality|impedances?"
    r"|gsr|eda|erg|resp|respiration|plet|pleth|ppg|pulse|spo|sao|temp|temperature"
    r"|photo(diode|sensor|cell)?|photic|light|audio|microphone|dir|ana|dc"
)
_CAMEL_HUMP = re.compile("(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})")
_OTHER_UNITS = re.compile(
    r"m?s|sec|seconds?|m?g|milligs|m/s(\^?2|²)|dps|(deg|rad|°)/s|%|percent|k?(ohms?|ω)|hz|bpm|code|°c"
)
_OLD_NAMES = {"t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8"}
_REFERENCES = ("ref", "le", "ar", "av", "avg", "car")
PINS = [f"{bank}{number}" for bank in "ABCDEFGH" for number in range(1, 33)]  # BioSemi's, in their order


def is_trigger(label: str) -> bool:
    return bool(_TRIGGER.fullmatch(_bare(label).replace("-", "")))


def evident_type(label: str, unit: str = "") -> str | None:
    """The type of a channel that is plainly no scalp electrode."""
    if is_trigger(label):
        return "stim"
    if _OTHER_UNITS.fullmatch(unit.casefold()):
        return "misc"
    if kind := next((kind for kind, word in _PHYSIOLOGY.items() if re.search(word, _bare(label))), None):
        return kind
    words = re.findall("[a-z]+", _CAMEL_HUMP.sub(" ", label).casefold())
    return "misc" if any(map(_NO_ELECTRODE.fullmatch, words)) else None


def match_labels(ours: Sequence[str], theirs: Sequence[str]) -> dict[str, str]:
    """For each recorded label that has one, the sensor of `theirs` that it means."""
    # The pin C3 of a BioSemi amplifier is not the site C3.
    banks = banks_of(ours) - banks_of(theirs)
    ours = [label for label in ours if not (label in PINS and label[0] in banks)]
    reference = _shared_reference(ours)
    matched: dict[str, str] = {}

    def site(label: str) -> str:
        return _site(label, reference)

    for spelling in (str, _bare, site, lambda label: _OLD_NAMES.get(site(label), site(label))):
        taken = set(matched.values())
        sensors = _unique({label: spelling(label) for label in theirs if label not in taken})
        channels = _unique({label: spelling(label) for label in ours if label not in matched})
        matched |= {label: sensors[key] for key, label in channels.items() if key in sensors}
    return matched


def banks_of(labels: Sequence[str]) -> set[str]:
    """The letters under which these labels count pins. No site or CTF coil is numbered 14 to 20."""
    return {pin[0] for pin in {*labels} & {*PINS} if 14 <= int(pin[1:]) <= 20}


def _unique(spellings: dict[str, str]) -> dict[str, str]:
    """Each label by its spelling. Two that are spelt alike cannot be told apart, and are left out."""
    uses = Counter(spellings.values())
    return {spelling: label for label, spelling in spellings.items() if uses[spelling] == 1}


def _bare(label: str) -> str:
    return re.sub(r"[\s._]", "", label).casefold()


def _shared_reference(labels: Sequence[str]) -> str | None:
    """What most labels end in, as in "C3-A2". Other pairs are bipolar, and lie at no one site."""
    endings = Counter(_bare(label).partition("-")[2] for label in labels)
    return next((ending for ending, count in endings.items() if count > max(len(labels) / 2, 1)), None)


def _site(label: str, reference: str | None) -> str:
    name = re.sub(r"^eeg-?(?=[a-z])", "", _bare(label.replace("_", "-")))
    stem, _, ending = name.rpartition("-")
    is_serial_number = ending.isdigit() and len(ending) > 2  # CTF's
    return stem if stem and (is_serial_number or ending in (*_REFERENCES, reference)) else name
