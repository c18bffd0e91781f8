"""Finding the table in a CSV file or a workbook: its separator, its sheet and its header."""

import csv
import io
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from oedengine.errors import ProblemError, quote
from oedengine.files.cells import Numbers, is_number, seconds_in, unguard
from oedengine.files.text import decode_text, fault

Row = tuple[int, list[Any]]
"""A line's number and its cells. An empty cell is ""."""

_NAMES = {
    "time": "time|times|t|time point|timepoint|sample time|sampling time",
    "sensor": "sensor|sensors|channel|sensor name",
    "count": "count|counts|n|replicates",
    "weight": "weight|weights|share",
    "budget": "budget",
    "value": "value|values|reading|measurement|observation|result",
    # What a plan reports, and row numbers.
    "ignored": "gain|window( .*)?|id|index|no|row|sample( id| no| number)?|notes?( .*)?|#.*|",
}
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/A|#{3,}")


@dataclass(frozen=True)
class Column:
    place: int
    title: str
    """As it was written, without its unit."""
    role: str | None
    """A key of _NAMES, "site", "entry" (of a list of values), or None."""
    unit: str | None = None


def _column(place: int, cell: Any) -> Column:
    title = unguard(str(cell))
    bracketed = re.fullmatch(r"(.+?) *[(\[（]([^\d()\[\]][^()\[\]]*|1/[^()]+)[)\]）]", title)
    title, unit = (bracketed[1], bracketed[2].strip()) if bracketed else (title, None)
    words = re.sub(r"[\s_./-]+", " ", unicodedata.normalize("NFKC", title).casefold()).strip(" :")
    if (spelt := re.fullmatch(r"(?:time|t)(?: in)? (\w+)", words)) and seconds_in(spelt[1]):
        return Column(place, title, "time", spelt[1])
    if len(words) > 2 and seconds_in(words):
        return Column(place, title, "unit of time", words)
    if site := re.fullmatch(r"site[ ._](.+)", title, re.IGNORECASE):
        return Column(place, site[1], "site")
    if re.fullmatch(r"value ?[0-9]+", words):
        return Column(place, title, "entry")
    role = next((role for role, names in _NAMES.items() if re.fullmatch(names, words)), None)
    return Column(place, title, role, unit)


def _columns(cells: list[Any]) -> list[Column]:
    """A column headed "hours" or "day" holds the times, unless another is headed "time"."""
    columns = [_column(place, cell) for place, cell in enumerate(cells)]
    role = None if any(column.role == "time" for column in columns) else "time"
    return [Column(c.place, c.title, role, c.unit) if c.role == "unit of time" else c for c in columns]


@dataclass
class Table:
    name: str
    header_line: int
    columns: list[Column]
    rows: list[Row]
    numbers: Numbers

    def having(self, role: str | None) -> list[Column]:
        return [column for column in self.columns if column.role == role]

    def one(self, role: str) -> Column | None:
        found = self.having(role)
        if len(found) > 1:
            both = f"{quote(found[0].title)} and {quote(found[1].title)}"
            raise fault(self.name, self.header_line, f"the {role} is given twice, by the columns {both}")
        return found[0] if found else None

    def read(self, row: Row, column: Column, parse: Callable[[Any], float] | None = None) -> float:
        try:
            return (parse or self.numbers.number)(row[1][column.place])
        except ValueError as error:
            raise fault(self.name, row[0], f"{quote(column.title)} {error}") from None


def find_table(content: bytes, name: str) -> Table:
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise fault(name, None, "this workbook is in the old .xls format or has a password; save it as .xlsx or CSV")
    if content.startswith(b"PK\x03\x04"):
        sheets = {title: rows for title, rows in _workbook(content, name).items() if _header(rows)}
        if len(sheets) > 1:
            raise fault(name, None, f"the sheets {' and '.join(map(quote, sheets))} each hold a table; keep one")
        for title, rows in sheets.items():
            return _table(f"{name}, sheet {quote(title)}", rows, "")
        raise _no_header(name, None)
    text = decode_text(content, name)
    if not text.strip():
        raise fault(name, None, "the file is empty")
    if re.fullmatch(r"[-−0-9.eE+\n]+", re.sub(r"(?m)^ +| +$", "", text)):
        return _table(name, [(0, ["time"]), *_split(text, ";", name)], "")
    top = "\n".join(text.split("\n", 200)[:200])
    scores = {mark: _header(list(_split(top, mark, name, strict=False))) for mark in ";,\t|"}
    separator = max(scores, key=lambda mark: scores[mark] or ())
    if not scores[separator]:
        raise _no_header(name, text[: len(text) - len(text.lstrip())].count("\n") + 1)
    return _table(name, list(_split(text, separator, name)), separator)


def _no_header(name: str, line: int | None) -> ProblemError:
    return fault(name, line, 'no header was found; the table needs a row of column names, one of them "time"')


def _split(text: str, separator: str, name: str, strict: bool = True) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if strict and reader.line_num > line and _unclosed(text, line, reader.line_num):
                raise fault(name, line, "a quote opens on this line and never closes")
            yield line, [cell.strip() for cell in cells]
            line = reader.line_num + 1
    except csv.Error:
        if strict:
            raise fault(name, line, "a cell on this line is too long; is a quote left open?") from None


def _unclosed(text: str, first: int, last: int) -> bool:
    return sum(line.count('"') for line in text.split("\n", last)[first - 1 : last]) % 2 == 1


def _workbook(content: bytes, name: str) -> dict[str, list[Row]]:
    from openpyxl import load_workbook

    def clean(cell: Any) -> Any:
        return "" if cell is None else unicodedata.normalize("NFC", cell).strip() if isinstance(cell, str) else cell

    sheets = {}
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles, which are not read
            for sheet in load_workbook(io.BytesIO(content), read_only=True, data_only=True).worksheets:
                if sheet.sheet_state == "visible":
                    sheet.reset_dimensions()  # some programs write them wrongly
                    rows = enumerate(sheet.iter_rows(values_only=True), 1)
                    sheets[sheet.title] = [(line, list(map(clean, cells))) for line, cells in rows if cells]
    except Exception as error:  # a damaged archive fails in the zip, XML and cell readers, each in its own way
        raise fault(name, None, f"this is not a readable .xlsx workbook: {quote(error)}") from None
    return sheets


def _header(rows: list[Row]) -> tuple[int, int, int] | None:
    """The best header's known columns, its filled cells, and minus its index. Titles above it score less."""
    scores = []
    for index, (_, cells) in enumerate(rows[:200]):
        filled = [column for column in _columns(cells) if column.title]
        if any(column.role == "time" for column in filled):
            scores.append((sum(column.role is not None for column in filled), len(filled), -index))
    return max(scores, default=None)


def _table(name: str, rows: list[Row], separator: str) -> Table:
    index = -(_header(rows) or (0, 0, 0))[2]
    line, titles = rows[index]
    columns = _columns(titles)
    time = next(column for column in columns if column.role == "time")
    width = max(column.place for column in columns if column.title) + 1
    body: list[Row] = []
    for number, cells in rows[index + 1 :]:
        cells = cells + [""] * (len(columns) - len(cells))
        if _is_aside(cells, time):
            continue
        unit = str(cells[time.place]).strip("()[] ")
        if not body and (seconds_in(unit) or unit == "-") and not any(map(is_number, cells)):  # a row of units
            columns[time.place] = Column(time.place, time.title, "time", unit.strip("-") or time.unit)
            continue
        if separator and any(cell != "" for cell in cells[width:]):
            advice = "; with decimal commas, separate the columns by semicolons" if separator == "," else ""
            raise fault(name, number, f"this row has more cells than the header on line {line}{advice}")
        body.append((number, cells))
    if not body:
        raise fault(name, line, "the table has a header but no rows")
    numeric = [c.place for c in columns if c.role != "sensor" and (c.role != "ignored" or "window" in c.title)]
    numbers = Numbers.of((cells[place] for _, cells in body for place in numeric), separator)
    return Table(name, line, columns, body, numbers)


def _is_aside(cells: list[Any], time: Column) -> bool:
    """An empty row, a comment or a row of totals."""
    first = str(next((cell for cell in cells if cell != ""), ""))
    if first.startswith("#") and not _SPREADSHEET_ERROR.fullmatch(first):
        return not is_number(cells[time.place])
    return not first or (first.casefold().rstrip(":") in ("total", "sum") and not is_number(cells[time.place]))
