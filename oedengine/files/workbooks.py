"""The cells of an .xlsx workbook, as they show on the screen."""

import io
import re
import unicodedata
import warnings
import zipfile
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any
from xml.etree.ElementTree import iterparse

from openpyxl import load_workbook
from openpyxl.utils import coordinate_to_tuple, get_column_letter, range_boundaries

from oedengine.errors import ProblemError, quote
from oedengine.files.cells import Formula
from oedengine.files.text import fault

# A small archive can unpack to any size. These are far beyond a table of the most readings that a problem may have.
_MOST_BYTES, _MOST_CELLS = 200 << 20, 5_000_000
_LAST_ROW = 1_048_576
# A duration of a day or more, in the format of a time of day, is stored as a date in the first weeks of 1900.
_DAY_ZERO, _FIRST_REAL_DATE = datetime(1899, 12, 31), datetime(1900, 3, 1)


@dataclass
class Sheet:
    rows: list[list[Any]]
    merged: set[tuple[int, int]] = field(default_factory=set)
    """The line and the place of each cell that only continues the one above it."""


def read_sheets(content: bytes, name: str) -> dict[str, Sheet]:
    """The visible sheets, by title."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MOST_BYTES:
                raise _too_large(name)
            settings = archive.read("xl/workbook.xml") if "xl/workbook.xml" in archive.namelist() else b""
        # Programs that cannot work formulas out store 0 for each, and ask the spreadsheet to do it on opening.
        uncalculated = bool(re.search(rb"""fullCalcOnLoad=["'](1|true)""", settings))
        with warnings.catch_warnings(action="ignore"):  # about styles, which are not read
            book = load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            return {sheet.title: _read(sheet, uncalculated, _MOST_CELLS // len(visible), name) for sheet in visible}
    except ProblemError:
        raise
    except Exception as error:  # a damaged archive fails in the zip, XML and cell readers, each in its own way
        raise fault(name, None, f"this is not a readable .xlsx workbook: {quote(error)}") from None


def _too_large(name: str) -> ProblemError:
    return fault(name, None, "this workbook is too large to read; copy the table alone into a new one")


def _clean(cell: Any) -> Any:
    if isinstance(cell, datetime) and _DAY_ZERO <= cell < _FIRST_REAL_DATE:
        return cell - _DAY_ZERO
    return "" if cell is None else unicodedata.normalize("NFC", cell).strip() if isinstance(cell, str) else cell


def _read(source: Any, uncalculated: bool, room: int, name: str) -> Sheet:
    sheet = Sheet([])
    formulas, ranges = _formulas_and_merges(source, uncalculated)
    source.reset_dimensions()  # some programs write them wrongly
    for cells in source.iter_rows(values_only=True):
        if (room := room - len(cells) - 1) < 0:
            raise _too_large(name)
        sheet.rows.append(list(map(_clean, cells)))

    def put(line: int, place: int, cell: Any) -> None:
        row = sheet.rows[line - 1]
        row += [""] * (place + 1 - len(row))
        row[place] = cell

    for line, place in formulas:
        put(line, place, Formula(f"{get_column_letter(place + 1)}{line}"))
    # Only downwards: across columns, a title or a heading would seem to name each of them.
    for left, top, _, bottom in map(range_boundaries, ranges):
        if top <= len(sheet.rows) and left <= len(sheet.rows[top - 1]):
            for line in range(top + 1, min(bottom, len(sheet.rows)) + 1):
                if (room := room - left) < 0:
                    raise _too_large(name)
                put(line, left - 1, sheet.rows[top - 1][left - 1])
                sheet.merged.add((line, left - 1))
    return sheet


def _formulas_and_merges(source: Any, uncalculated: bool) -> tuple[list[tuple[int, int]], list[str]]:
    """The cells whose formula has no stored value, and the merged ranges. openpyxl's streaming reader gives neither."""
    formulas, ranges, line = [], [], 0
    with source._get_source() as stream:
        for _, element in iterparse(stream):
            tag = element.tag.rpartition("}")[2]
            if tag == "mergeCell":
                ranges.append(element.attrib["ref"])
            elif tag == "row":
                line, column = int(float(element.get("r", line + 1))), 0
                if line > _LAST_ROW:
                    raise ValueError(f"it has a row {line}")
                for cell in element.iterfind("{*}c"):
                    column = coordinate_to_tuple(cell.attrib["r"])[1] if "r" in cell.attrib else column + 1
                    stored = cell.findtext("{*}v")
                    # A formula may rightly give the empty text.
                    absent = stored is None or (stored == "" and cell.get("t") != "str")
                    if cell.find("{*}f") is not None and (absent or (uncalculated and stored in ("", "0"))):
                        formulas.append((line, column - 1))
                element.clear()
    return formulas, ranges
