"""An export is written as a draft, and moved into place only when it is whole and nothing is in its way."""

import contextlib
import csv
import filecmp
import re
from collections.abc import Iterator
from pathlib import Path

from rigctl import system
from rigctl.errors import Refusal
from rigctl.storage.writing import replace_text

_SHARED = ("README", "dataset_description.json", "participants.json", ".bidsignore")
_GEOMETRY = re.compile(r"_(coordsystem|electrodes)\.\w+$")


@contextlib.contextmanager
def draft_of(out: Path) -> Iterator[tuple[Path, Path]]:
    """Gives the draft's folder, and one for scratch files."""
    try:
        out.mkdir(parents=True, exist_ok=True)
        with system.draft_folder(out, ".export-") as work:
            (draft := work / "draft").mkdir()
            yield draft, work
            _publish(draft, out)
    except OSError as error:
        raise Refusal(f"Cannot export to {out}: {error.strerror or error}. Choose another --out.") from None


def _publish(draft: Path, out: Path) -> None:
    files = [file.relative_to(draft) for file in draft.rglob("*") if file.is_file()]
    for file in files:
        is_shared = str(file) in _SHARED or _is_list(file)
        # Two tasks of one visit have the same electrodes and coordinate system.
        if (out / file).exists() and not (is_shared or _is_same_geometry(draft / file, out / file)):
            cure = "Export it as another --session" if _GEOMETRY.search(file.name) else "Choose another --out"
            raise Refusal(f"{out / file} exists already, and nothing is overwritten. {cure}.")
    for file in files:
        if not (any(out.glob("README*")) if str(file) == "README" else (out / file).exists()):
            (out / file).parent.mkdir(parents=True, exist_ok=True)
            (draft / file).rename(out / file)
        elif _is_list(file):
            _add_rows(draft / file, out / file)


def _is_list(file: Path) -> bool:
    return str(file) == "participants.tsv" or file.name.endswith("_scans.tsv")


def _is_same_geometry(ours: Path, theirs: Path) -> bool:
    return bool(_GEOMETRY.search(ours.name)) and filecmp.cmp(ours, theirs, shallow=False)


def _add_rows(ours: Path, theirs: Path) -> None:
    """Those whose first cell is new. The dataset's table may have gained columns by hand."""
    rows = list(csv.DictReader(ours.read_text(encoding="utf-8-sig").splitlines(), delimiter="\t"))
    header, *lines = theirs.read_text(encoding="utf-8-sig").splitlines() or ["\t".join(rows[0])]
    known = {cell for line in lines for cell in line.split("\t")}
    added = [
        "\t".join(row.get(column, "n/a") for column in header.split("\t"))
        for row in rows
        if next(iter(row.values())) not in known
    ]
    if added:
        replace_text(theirs, "\n".join([header, *filter(None, lines), *added, ""]))
