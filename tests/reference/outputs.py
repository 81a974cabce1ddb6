"""What `analyze`, `fit` and `group` write for protocols that use every method, on seeded recordings.

`python -m tests.reference.outputs` stores them in outputs.json. Do that only for a result that is meant to
change, and say in the commit why the new one is right.
"""

import csv
import json
import re
import tempfile
from pathlib import Path
from unittest import mock

import mne
import numpy as np
from matplotlib.figure import Figure

from rigctl.sim.participant import load_sensors
from tests.analysis.simulated import touch
from tests.support.commands import rigctl

HERE = Path(__file__).parent
STORED = HERE / "outputs.json"
_INTERVAL, _TRIALS, _MOST_ROWS = 300, 72, 12
_NOISE = {"mag": 30e-15, "eeg": 1e-6}


def record(path, seed, picks, sizes):
    """SI and both SII from MNE's forward model, fading over the trials, in white noise."""
    info = load_sensors("neuromag306+biosemi32")
    info = mne.pick_info(info, mne.pick_types(info, **picks))
    response, rng = touch(info)[0].data, np.random.default_rng(seed)
    noise = np.array([_NOISE[kind] for kind in info.get_channel_types()])[:, None]
    data = noise * rng.standard_normal((len(noise), _INTERVAL * (_TRIALS + 2)))
    codes = np.zeros((1, data.shape[1]))
    for trial in range(_TRIALS):
        start, code = _INTERVAL * (trial + 1), trial % len(sizes)
        data[:, start : start + response.shape[1]] += sizes[code] * (1 + np.exp(-trial / 20)) * response
        codes[0, start + 50 : start + 55] = code + 1
    trigger = mne.io.RawArray(codes, mne.create_info(["STI101"], info["sfreq"], "stim"), verbose="error")
    raw = mne.io.RawArray(data, info, verbose="error").add_channels([trigger], force_update_info=True)
    raw.save(path, verbose="error")
    return path


def run(*arguments):
    with mock.patch.object(Figure, "savefig"):  # most of the time would go into pixels
        result = rigctl(*arguments)
    assert result.status == 0, result.err
    return result.out


def produce(folder):
    """By the name of each file, or of each command that only prints."""
    out, meg = folder / "out", HERE / "meg.toml"
    both = record(folder / "both_raw.fif", 0, {"meg": "mag", "eeg": True}, (1, 0.7, 1.3))
    eeg = record(folder / "eeg_raw.fif", 1, {"eeg": True}, (1,))
    run("analyze", both, "--protocol", meg, "--out", out / "meg")
    run("analyze", eeg, "--protocol", HERE / "tms.toml", "--meg-session", out / "meg", "--out", out / "tms")
    thumb = ("fit", out / "meg", "--condition", "thumb")
    run(*thumb, "--protocol", meg, "--side", "left", "--out", out / "fit")
    printed = {
        f"fit {options}": json.loads(run(*thumb, *options.split(), "--json"))
        for options in ("--window 35ms 50ms", "--window 35ms 50ms --head local-spheres", "--at 43ms --mni")
    }
    kept = ("epoch", "baseline", "sources", "contrasts", "components", "habituation", "group")
    head, _, keys = meg.read_text().partition("[analysis]\n")
    lines = [line for line in keys.splitlines(True) if line.startswith(kept)]
    (compared := folder / "group.toml").write_text("".join([head, "[analysis]\n", *lines]))
    people = [
        record(folder / f"p{n}_raw.fif", n, {"meg": "mag"}, (1, 0.5 + n / 20, 1.3)) for n in range(2, 6)
    ]
    run("group", *people, "--protocol", compared, "--jobs", 1, "--out", out / "group")
    paths = (path for path in sorted(out.rglob("*.*")) if "participants" not in path.parent.parts)
    return printed | {path.relative_to(out).as_posix(): _content(path) for path in paths}


def _content(path):
    if path.suffix == ".json":
        content = json.loads(path.read_text(encoding="utf-8"))
        return {key: value for key, value in content.items() if key not in ("versions", "participants")}
    if path.suffix == ".tsv":
        header, *rows = csv.reader(path.read_text(encoding="utf-8").splitlines(), delimiter="\t")
        some = rows[:: -(-len(rows) // _MOST_ROWS)]
        return {"rows": len(rows), **{key: [_number(r[n]) for r in some] for n, key in enumerate(header)}}
    if path.suffix == ".html":
        page = path.read_text(encoding="utf-8")
        captions = re.findall(r"<figcaption[^>]*>(.{0,20})", page)
        return {"figures": page.count("<img"), "captions": sorted(captions)}
    if path.name.endswith("-ave.fif"):
        evokeds = mne.read_evokeds(path, verbose="error")
        return [[e.comment, int(e.nave), float(np.linalg.norm(e.data))] for e in evokeds]
    if path.suffix == ".dip":
        return (mne.read_dipole(path, verbose="error").pos * 1e3).tolist()
    return float(np.trace(mne.read_cov(path, verbose="error").data))


def _number(text):
    try:
        return float(text)
    except ValueError:
        return text


def differences(new, old, path="", tolerance=1e-3):
    """Numbers may differ by `tolerance` of the largest in their list, as fits do between processors."""
    if isinstance(new, dict) and isinstance(old, dict):
        for key in old | new:
            yield from differences(new.get(key, "absent"), old.get(key, "absent"), f"{path}/{key}", tolerance)
    elif isinstance(new, list) and isinstance(old, list) and len(new) == len(old):
        scale = max((abs(value) for value in old if isinstance(value, float)), default=0)
        for place, (ours, theirs) in enumerate(zip(new, old, strict=True)):
            is_number = isinstance(ours, float) and isinstance(theirs, float)
            if not (is_number and abs(ours - theirs) <= tolerance * scale):
                yield from differences(ours, theirs, f"{path}/{place}", tolerance)
    elif new != old and not (
        isinstance(new, float) and isinstance(old, float) and abs(new - old) <= tolerance * abs(old)
    ):
        yield f"{path}: {str(new)[:150]}, and it was {str(old)[:150]}"


def _rounded(text):
    return float(f"{float(text):.6g}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        outputs = json.loads(json.dumps(produce(Path(name))), parse_float=_rounded)
    entries = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in outputs.items())
    STORED.write_text("{\n" + ",\n".join(entries) + "\n}\n", encoding="utf-8")
