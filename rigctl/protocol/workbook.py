"""The cells of an Excel workbook, as text."""

import io
import warnings
import zipfile

import openpyxl

from rigctl.errors import Refusal

from .decoding import MEGABYTE

LARGEST_UNPACKED = 20 * MEGABYTE
MOST_CELLS = 2_000_000

Grid = list[tuple[int, list[str]]]  # the rows that hold something, with their numbers


def read_workbook(data: bytes, name: str, most_rows: int) -> dict[str, Grid]:
    """The visible sheets, by title."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            # zipfile never unpacks more than a member declares.
            if sum(member.file_size for member in archive.infolist()) > LARGEST_UNPACKED:
                raise Refusal(
                    f"{name} unpacks to more than the limit of {LARGEST_UNPACKED // MEGABYTE} MB. "
                    "Save the table alone, as .csv."
                )
        written = _grids(data, name, most_rows, computed=False)
        if any(cell.startswith("=") for grid in written.values() for _, row in grid for cell in row):
            for title, grid in _grids(data, name, most_rows, computed=True).items():
                written[title] = _with_results(written[title], dict(grid))
        return written
    except Refusal:
        raise
    except Exception as error:  # openpyxl raises whatever its parsers meet
        raise Refusal(f"{name} cannot be read as Excel ({error}). Save it again as .xlsx or .csv.") from None


def _with_results(written: Grid, results: dict[int, list[str]]) -> Grid:
    """A formula without a stored result stays a formula, so that its row is refused and not skipped."""
    return [
        (number, [result or cell for cell, result in zip(row, results.get(number, row), strict=True)])
        for number, row in written
    ]


def _grids(data: bytes, name: str, most_rows: int, *, computed: bool) -> dict[str, Grid]:
    grids: dict[str, Grid] = {}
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
                if number > most_rows or cells > MOST_CELLS:
                    raise Refusal(f"{name} is above the limit of {most_rows} rows or {MOST_CELLS} cells.")
                if any(value is not None for value in row):
                    grid.append((number, [_text(value) for value in row]))
    return grids


def _text(value: object) -> str:
    return "" if value is None else f"{value:.15g}" if isinstance(value, float) else str(value)
