"""Tables as spreadsheets save them: Excel or any delimiter, with titles, blank rows and extra columns."""

import csv
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from rigctl.errors import Refusal

from .decoding import CODE_PAGE, MEGABYTE, UNREADABLE, decode, read_bytes
from .spelling import nearest, spelt_as
from .units import factor, tidy

LARGEST_TABLE = 10 * MEGABYTE
LARGEST_UNPACKED = 20 * MEGABYTE
MOST_ROWS = 250_000
MOST_CELLS = 2_000_000
_HEADER_WITHIN = 50  # rows
_DELIMITERS = (",", ";", "\t", "|", " ")
_WITH_UNIT = re.compile(r"(.+?) ?(?:\((.+)\)|\[(.+)\]|(?: in |[ _/] ?)(\w+))")

_Headings = Mapping[str, Collection[str]]  # the headings that each column may have
_Line = tuple[int, list[str]]  # the number and the cells of a row that holds something


class NoHeader(Refusal):
    pass


class Column(NamedTuple):
    place: int
    heading: str
    unit: str | None


class Row(NamedTuple):
    number: int  # as an editor or a spreadsheet shows it
    cells: dict[str, str]


@dataclass(frozen=True)
class Sheet:
    name: str
    columns: dict[str, Column]
    rows: list[Row]

    def refusal(self, row: Row, message: str) -> Refusal:
        return Refusal(f"{self.name}, row {row.number}: {message}")


def read_table(path: Path, names: _Headings, required: Collection[str], sheet: str | None = None) -> Sheet:
    """The columns of `names` that a text file or an Excel workbook has."""
    data = read_bytes(path, LARGEST_TABLE)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise Refusal(f"{path.name} is an old or locked Excel file. Save it as .xlsx or .csv, unlocked.")
    if data.startswith(b"PK\x03\x04"):
        return _from_workbook(data, path.name, names, required, sheet)
    text = decode(data, path.name)
    tops = {d: list(itertools.islice(_lines(text, d, path.name, False), _HEADER_WITHIN)) for d in _DELIMITERS}
    # Spaces come last, since they also part the words of a title.
    tried = _DELIMITERS if len(required) > 2 else _DELIMITERS[:-1]
    delimiter = max(tried, key=lambda d: _header(tops[d], names)[0])
    if not _header(tops[delimiter], names)[0]:
        delimiter = max(_DELIMITERS[:-1], key=text.count)
    lines = _lines(text, delimiter, path.name, True)
    return _sheet(path.name, lines, names, required, is_ragged=delimiter not in ", ")


def _from_workbook(
    data: bytes, name: str, names: _Headings, required: Collection[str], sheet: str | None
) -> Sheet:

    grids = _read_workbook(data, name)
    if sheet is None:
        scores = {title: _header(lines[:_HEADER_WITHIN], names)[0] for title, lines in grids.items()}
        fitting = [title for title, score in scores.items() if score >= len(required)]
        if len(fitting) > 1:
            raise Refusal(
                f"{name} has such a table on several sheets: {', '.join(fitting)}. Name or keep one."
            )
        sheet = max(scores, key=scores.__getitem__, default="")
    if (sheet := spelt_as(sheet, grids)) not in grids:
        raise Refusal(f'{name} has no sheet "{sheet}". {nearest(sheet, grids)}')
    return _sheet(name, iter(grids[sheet]), names, required, is_ragged=True)


def _lines(text: str, delimiter: str, name: str, strict: bool) -> Iterator[_Line]:
    if delimiter == " ":
        text = re.sub(r"(?<=\S) (?=[(\[])", "", re.sub(r"[^\S\n]+", " ", text))
        text = re.sub(r"(?m)^ | $", "", text)
    # Strict, because an unclosed quote would silently swallow the rows after it.
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=strict)
    number = 0
    try:
        for number, cells in enumerate(reader, 1):
            if number > MOST_ROWS:
                raise Refusal(f"{name} is above the limit of {MOST_ROWS} rows.")
            if any(cells):
                yield number, cells
    except csv.Error as error:
        if strict:
            raise Refusal(f"{name}, row {number + 1}: {error}. Check the quotes in this row.") from None


def _sheet(
    name: str, lines: Iterator[_Line], names: _Headings, required: Collection[str], is_ragged: bool
) -> Sheet:
    """With `is_ragged`, a row may be longer than the header: its delimiter cannot be part of a value."""
    top = list(itertools.islice(lines, _HEADER_WITHIN))
    _, at, header = _header(top, names)
    found = _columns(header, names)
    for key in names:
        wanted = next(iter(names[key]))
        if len(found[key]) > 1:
            raise Refusal(f'{name}, row {at}: two columns could be "{wanted}". Rename one.')
        if key in required and not found[key]:
            seen = [tidy(cell)[:40] for cell in header or (cell for _, cells in top[:3] for cell in cells)]
            hint = (
                f"In its header, {CODE_PAGE}"
                if UNREADABLE in "".join(seen)
                else nearest(wanted, filter(None, seen))
            )
            raise NoHeader(f'{name} has no column "{wanted}". {hint}')
    sheet = Sheet(name, {key: columns[0] for key, columns in found.items() if columns}, [])
    for number, cells in itertools.chain((line for line in top if line[0] > at), lines):
        filled = [cell.strip() for cell in cells if cell.strip()]
        if not filled or cells == header or (cells[0].startswith("#") and len(filled) == 1):
            continue
        row = Row(number, {key: "".join(cells[c.place :][:1]).strip() for key, c in sheet.columns.items()})
        if not is_ragged and any(cell.strip() for cell in cells[len(header) :]):
            raise sheet.refusal(
                row,
                "it has more cells than the header. Is a decimal comma or a label split in two? Quote it.",
            )
        if any(UNREADABLE in cell for cell in row.cells.values()):
            raise sheet.refusal(row, CODE_PAGE)
        if sheet.rows or not _take_units(sheet, row):
            sheet.rows.append(row)
    if not sheet.rows:
        raise Refusal(f"{name} has no rows below its header.")
    return sheet


def _take_units(sheet: Sheet, row: Row) -> bool:
    """Whether this is a row of units below the header. If so, the columns get them."""
    label, *_ = row.cells.values()
    units = {key: unit for key, cell in row.cells.items() if _is_unit(unit := cell.strip("()[]"))}
    if label.strip("-") or not units or any(sheet.columns[k].unit not in (None, u) for k, u in units.items()):
        return False
    sheet.columns.update({key: sheet.columns[key]._replace(unit=unit) for key, unit in units.items()})
    return True


def _is_unit(text: str) -> bool:
    return bool(factor(text.lower(), "s") or factor(text.lower(), "m"))


def _header(lines: Iterable[_Line], names: _Headings) -> tuple[int, int, list[str]]:
    """The first row with the most of these columns: how many it has, its number, and its cells."""
    scored = ((sum(map(bool, _columns(cells, names).values())), number, cells) for number, cells in lines)
    return max(itertools.chain([(0, 0, [])], scored), key=lambda found: found[0])


def _columns(cells: list[str], names: _Headings) -> dict[str, list[Column]]:
    found: dict[str, list[Column]] = {key: [] for key in names}
    for place, cell in enumerate(cells[:1000]):
        heading = tidy(cell[:100]).lstrip("# ")
        stem, unit = _split_unit(heading)
        for key, spellings in names.items():
            if {heading.casefold(), stem.casefold()} & {tidy(name).casefold() for name in spellings}:
                found[key].append(Column(place, heading, unit))
    return found


def _split_unit(heading: str) -> tuple[str, str | None]:
    """From "ISI (ms)", "x [mm]" or "isi_ms"."""
    if match := _WITH_UNIT.fullmatch(heading):
        bracketed, trailing = match[2] or match[3], match[4]
        if bracketed or _is_unit(trailing):
            return match[1], bracketed or trailing
    return heading, None


def _read_workbook(data: bytes, name: str) -> dict[str, list[_Line]]:
    """The visible sheets, by title."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            # zipfile never unpacks more than a member declares.
            if sum(member.file_size for member in archive.infolist()) > LARGEST_UNPACKED:
                raise Refusal(
                    f"{name} unpacks to more than the limit of {LARGEST_UNPACKED // MEGABYTE} MB. "
                    "Save the table alone, as .csv."
                )
        written = _grids(data, name, computed=False)
        if any(cell.startswith("=") for grid in written.values() for _, row in grid for cell in row):
            for title, grid in _grids(data, name, computed=True).items():
                written[title] = _with_results(written[title], dict(grid))
        return written
    except Refusal:
        raise
    except Exception as error:  # openpyxl raises whatever its parsers meet
        raise Refusal(f"{name} cannot be read as Excel ({error}). Save it again as .xlsx or .csv.") from None


def _with_results(written: list[_Line], results: dict[int, list[str]]) -> list[_Line]:
    """A formula without a stored result stays a formula, so that its row is refused and not skipped."""
    return [
        (number, [result or cell for cell, result in zip(row, results.get(number, row), strict=True)])
        for number, row in written
    ]


def _grids(data: bytes, name: str, *, computed: bool) -> dict[str, list[_Line]]:
    import openpyxl  # slow to import, and few protocols have a workbook

    grids: dict[str, list[_Line]] = {}
    cells = 0
    with warnings.catch_warnings(action="ignore"):  # about styles and extensions
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=computed, keep_links=False)
        for sheet in book.worksheets:
            if sheet.sheet_state != "visible":
                continue
            sheet.reset_dimensions()  # some programs declare them wrongly
            grid = grids[sheet.title] = []
            for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
                cells += len(row) or 1
                if number > MOST_ROWS or cells > MOST_CELLS:
                    raise Refusal(f"{name} is above the limit of {MOST_ROWS} rows or {MOST_CELLS} cells.")
                if any(value is not None for value in row):
                    grid.append((number, [_text(value) for value in row]))
    return grids


def _text(value: object) -> str:
    return "" if value is None else f"{value:.15g}" if isinstance(value, float) else str(value)
