"""Finding the table in a CSV file or a workbook: its separator, its sheet and its header."""

import csv
import io
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

from oedengine.errors import ProblemError, quote
from oedengine.files.cells import CLOCK_UNIT, Formula, Numbers, as_unit, is_number, seconds_in
from oedengine.files.columns import CONTROL_PREFIX, Column, columns_of
from oedengine.files.dates import Moment, time_of_day
from oedengine.files.options import TableOptions
from oedengine.files.text import decode_text, fault
from oedengine.results import Notice

Row = tuple[int, list[Any]]
"""A line's number and its cells. An empty cell is ""."""
Parsed = TypeVar("Parsed")

_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/A|#{3,}")
# The roles that mark a header. A title above it may well say "Subject" or "Operator".
_TELLING = ("time", "sensor", "count", "weight", "budget", "value", "entry", "site", "reading", "reported")
_NUMERIC = (None, "time", "count", "weight", "budget", "value", "entry", "site", "reading")
_HEADER_LINES, _MOST_COLUMNS, _MOST_CELLS = 200, 16_384, 5_000_000


@dataclass(frozen=True)
class Table:
    name: str
    header_line: int
    columns: list[Column]
    rows: list[Row]
    numbers: Numbers
    options: TableOptions
    merged: Collection[tuple[int, int]] = ()
    notices: list[Notice] = field(default_factory=list)
    """What was passed over, or assumed."""

    @cached_property
    def _by_role(self) -> dict[str | None, list[Column]]:
        found: dict[str | None, list[Column]] = {}
        for column in self.columns:
            found.setdefault(column.role, []).append(column)
        return found

    def having(self, role: str | None) -> list[Column]:
        return list(self._by_role.get(role, ()))

    def one(self, role: str) -> Column | None:
        found = self.having(role)
        if len(found) > 1:
            both = f"{quote(found[0].title)} and {quote(found[1].title)}"
            raise self.fault(f"the {role} is given twice, by the columns {both}")
        return found[0] if found else None

    @cached_property
    def time(self) -> Column:
        found = self.one("time")
        assert found is not None  # it is what makes a row the header
        return found

    def cell(self, row: Row, column: Column) -> Any:
        if isinstance(cell := row[1][column.place], Formula):
            raise self.fault(_unstored(cell), row)
        return cell

    def cells(self, column: Column) -> list[Any]:
        return [self.cell(row, column) for row in self.rows]

    def read(self, row: Row, column: Column, parse: Callable[[Any], Parsed]) -> Parsed:
        cell = self.cell(row, column)
        try:
            return parse(cell)
        except ValueError as error:
            raise self.fault(f"{quote(column.title)} {error}", row) from None

    def number(self, row: Row, column: Column) -> float:
        return self.read(row, column, self.numbers.number)

    def name_of(self, column: Column) -> str:
        return quote(column.title) if column.title else f"number {column.place + 1}"

    def fault(self, message: str, row: Row | None = None) -> ProblemError:
        return fault(self.name, row[0] if row else self.header_line, message)

    def note(self, code: str, message: str) -> None:
        if (notice := Notice(code=code, message=f"{fault(self.name, None, message)}.")) not in self.notices:
            self.notices.append(notice)

    def passed_over(self, column: Column, reason: str) -> None:
        self.note("passed_over", f"the column {self.name_of(column)} is passed over, as {reason}")


def _unstored(formula: Formula) -> str:
    return (
        f"the formula in cell {formula.address} has no stored value; "
        "open the workbook in a spreadsheet, have it recalculated, and save it"
    )


def find_table(content: bytes, name: str, options: TableOptions) -> Table:
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise fault(name, None, "this workbook is in the old .xls format or has a password; save it as .xlsx or CSV")
    if content.startswith(b"PK\x03\x04"):
        return _in_workbook(content, name, options)
    text = _with_commas(decode_text(content, name))
    if not text.strip():
        raise fault(name, None, "the file is empty")
    if re.fullmatch(r"(?:[ \n]*+[-−0-9.eE+]++ *+(?:\n|\Z))++[ \n]*+", text):
        return _table(name, [(0, ["time"]), *_split(text, ";", name)], "", options)
    top = "\n".join(text.split("\n", _HEADER_LINES)[:_HEADER_LINES])
    scores = {mark: _header(_timed(_split(top, mark, name, strict=False), options), options) for mark in ";,\t|"}
    separator = max(scores, key=lambda mark: scores[mark] or ())
    if not scores[separator]:
        raise _no_header(name, text[: len(text) - len(text.lstrip())].count("\n") + 1)
    return _table(name, _timed(_split(text, separator, name), options), separator, options)


def _with_commas(text: str) -> str:
    """NONMEM also parts its columns by spaces."""
    header = re.search(r"(?im)^[ #]*(?=.*\bID\b)(?=.*\bTIME\b)(?=.*\b(AMT|EVID|MDV)\b)[\w #]+$", text[:10_000])
    return re.sub(r"(?<=[^\s#]) +(?=\S)", ",", text) if header else text


def _timed(found: Iterable[Row], options: TableOptions) -> list[Row]:
    """For a problem without time, a table that has none gets zeros, below the first row to name a control."""
    rows = list(found)
    if not options.timeless or _header(rows, options):
        return rows
    names = {prefix + name.casefold() for name in options.controls for prefix in ("", CONTROL_PREFIX)}
    first = next(
        (at for at, row in enumerate(rows) if names & {own.title.casefold() for own in columns_of(row[1])}), None
    )
    if first is None:
        return rows
    width, filled = (
        len(rows[first][1]),
        [(line, cells) for line, cells in rows[first:] if any(cell != "" for cell in cells)],
    )
    return [
        (line, [*cells[:width], *[""] * (width - len(cells)), "0" if number else "time", *cells[width:]])
        for number, (line, cells) in enumerate(filled)
        if not (number and str(cells[0]).startswith("# "))
    ]


def _no_header(name: str, line: int | None) -> ProblemError:
    return fault(name, line, 'no header was found; the table needs a row of column names, one of them "time"')


def _split(text: str, separator: str, name: str, strict: bool = True) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    line, lines = 1, text.split("\n")
    try:
        for cells in reader:
            if strict and reader.line_num > line and "".join(lines[line - 1 : reader.line_num]).count('"') % 2:
                raise fault(name, line, "a quote opens on this line and never closes")
            yield line, [cell.strip() for cell in cells]
            line = reader.line_num + 1
    except csv.Error:
        if strict:
            raise fault(name, line, "a cell on this line is too long; is a quote left open?") from None


def _in_workbook(content: bytes, name: str, options: TableOptions) -> Table:
    from oedengine.files.workbooks import read_sheets

    sheets = read_sheets(content, name)
    rows = {
        title: _timed((row for row in enumerate(sheet.rows, 1) if row[1]), options) for title, sheet in sheets.items()
    }
    headers = {title: found for title in sheets if (found := _header(rows[title], options))}
    # A sheet of notes may well have a line headed "Date".
    timed = [title for title, found in headers.items() if _has_times(rows[title][-found[-1]][1])] or list(headers)
    if len(timed) > 1:
        raise fault(name, None, f"the sheets {' and '.join(map(quote, timed[:8]))} each hold a table; keep one")
    if not timed:
        raise _no_header(name, None)
    return _table(f"{name}, sheet {quote(timed[0])}", rows[timed[0]], "", options, sheets[timed[0]].merged)


def _has_times(titles: list[Any]) -> bool:
    return any(column.role == "time" and column.kind != "date" for column in columns_of(titles))


def _header(rows: list[Row], options: TableOptions) -> tuple[int, ...] | None:
    """The best header's score, which ends with minus its index. Titles above it score less."""
    scores = []
    for index, (_, row) in enumerate(rows[:_HEADER_LINES]):
        cells = row[:_MOST_COLUMNS]
        filled = [column for column in columns_of(cells, options.sensors) if column.title]
        if any(column.role == "time" for column in filled) and not any(map(_is_calendar, cells)):
            telling = sum(column.role in _TELLING for column in filled)
            scores.append((telling, len(filled), -sum(map(is_number, cells)), -index))
    return max(scores, default=None)


def _is_calendar(cell: Any) -> bool:
    return time_of_day(cell) is not None or Moment.of(cell) is not None


def _table(
    name: str, rows: list[Row], separator: str, options: TableOptions, merged: Collection[tuple[int, int]] = ()
) -> Table:
    index = -(_header(rows, options) or (0,))[-1]
    line, titles = rows[index]
    if formula := next((cell for cell in titles if isinstance(cell, Formula)), None):
        raise fault(name, line, _unstored(formula))
    below = [row for row in rows[index + 1 :] if any(cell != "" for cell in row[1])]
    # A workbook may have cells to the right of its header.
    width = max([len(titles), *(len(cells) for _, cells in below if not separator)])
    if width > _MOST_COLUMNS or width * len(below) > _MOST_CELLS:
        raise fault(name, line, f"the table has over {_MOST_COLUMNS:,} columns or {_MOST_CELLS:,} cells")
    columns = columns_of(titles + [""] * (width - len(titles)), options.sensors)
    time = next(column for column in columns if column.role == "time")
    named = max(column.place for column in columns if column.title) + 1
    body: list[Row] = []
    for number, cells in below:
        cells = cells + [""] * (width - len(cells))
        if _is_aside(cells, time):
            continue
        if not body and not any(map(is_number, cells)):
            unit = as_unit(str(cells[time.place]).strip("()[] "))
            if seconds_in(unit) or unit in (CLOCK_UNIT, "-"):  # a row of units
                columns[time.place] = replace(time, unit=time.unit if unit == "-" else unit)
                continue
            if (number, time.place) in merged:  # the header's second row
                continue
        if separator and any(cell != "" for cell in cells[named:]):
            advice = "; with decimal commas, separate the columns by semicolons" if separator == "," else ""
            raise fault(name, number, f"this row has more cells than the header on line {line}{advice}")
        body.append((number, cells))
    if not body:
        raise fault(name, line, "the table has a header but no rows")
    numeric = [c.place for c in columns if (c.title and c.role in _NUMERIC) or "window" in c.title]
    numbers = Numbers.of((cells[place] for _, cells in body for place in numeric), separator)
    return Table(name, line, columns, body, numbers, options, merged)


def _is_aside(cells: list[Any], time: Column) -> bool:
    """A comment or a row of totals. A row that has a time is neither, though it may start with a label such as #1."""
    first = str(next(cell for cell in cells if cell != ""))
    comment = first.startswith("#") and not _SPREADSHEET_ERROR.fullmatch(first)
    if not comment and first.casefold().rstrip(":") not in ("total", "sum"):
        return False
    when = cells[time.place]
    if isinstance(when, Formula):
        return not comment
    return (
        isinstance(when, str)
        and not re.fullmatch(r"[-+−]?[.,]?[0-9][0-9.,:eE+-]*+ ?\w*+", when)
        and not _is_calendar(when)
    )
