"""The columns that are not read. Each must be shown to be harmless, since it might change what the others mean."""

from collections.abc import Collection
from itertools import pairwise
from typing import Any

from oedengine.errors import quote, suggest
from oedengine.files.cells import LIMITS, is_limit, is_missing, is_number, seconds_in
from oedengine.files.columns import Column
from oedengine.files.sheets import Table

_TIMES = ("time", "time unit", "day", "date", "clock")
_BY_HEADER = {
    "marked": 'its header starts with "#"',
    "reported": "it holds what a plan reports",
    "row": "it numbers the rows",
    "remark": "it holds remarks",
    "person": "it says who did the work",
}
_UNREADABLE = {
    "dosing": "belongs to a NONMEM data set, which is read as earlier runs: give it with --earlier",
    "limit": "marks readings beyond a limit, so write <0.2 or BLQ in their own cells, and remove this column",
}


def vet_spare_columns(table: Table, read: Collection[str], known: Collection[str]) -> None:
    """Note each column whose role is not `read`, or refuse it. `known` are the headers that it might have meant."""
    spare = [column for column in table.columns if column.role not in (*_TIMES, *read)]
    # These explain the others: a NONMEM set has an ID too.
    for column in sorted(spare, key=lambda column: column.role not in _UNREADABLE):
        if column.title or any(cell != "" for cell in table.cells(column)):
            table.passed_over(column, _why_harmless(table, column, known))


def _why_harmless(table: Table, column: Column, known: Collection[str]) -> str:
    if column.role == "marked":
        return _BY_HEADER["marked"]
    name = table.name_of(column)
    filled = [(row, cell) for row in table.rows if not is_missing(cell := row[1][column.place])]
    if not filled:
        return "it is empty"
    if column.role in _UNREADABLE:
        raise table.fault(f"the column {name} {_UNREADABLE[column.role]}")
    limited = next(((row, cell) for row, cell in filled if is_limit(cell)), None)
    if limited and column.role in (None, "remark"):
        raise table.fault(f"the column {name} holds {quote(limited[1])}: {LIMITS}", limited[0])
    if column.role in _BY_HEADER:
        return _BY_HEADER[column.role]
    if column.role == "value":
        return "a schedule needs no readings"
    cells = [table.cell(row, column) for row in table.rows]
    if column.role in ("unit", "value unit"):
        return _one_unit_each(table, column)
    distinct = list({_plain(cell): cell for cell in cells}.values())
    if column.role in ("subject", "label"):
        return _one_subject(table, column, distinct)
    advice = suggest(column.title, known)
    misspelt = "did you mean" in advice and not any(quote(role) in advice for role in known if table.having(role))
    numeric = any(_is_quantity(cell) for _, cell in filled)
    if len(distinct) == 1 and not misspelt and (column.role == "weight" or not numeric):
        return "it is the same in every row"
    if not column.title and (reason := _unnamed(table, column, cells, numeric)):
        return reason
    aside = f"If it changes nothing, head it {quote('#' + column.title)}"
    raise table.fault(f"unknown column {name}{advice}{'' if advice.endswith('?') else '.'} {aside}")


def _plain(cell: Any) -> str:
    return str(cell).removesuffix(".0")


def _is_quantity(cell: Any) -> bool:
    """A number, also with a unit after it, or a unit of time."""
    first = str(cell).partition(" ")[0]
    return is_number(cell) or is_number(first.rstrip("%")) or bool(len(first) > 1 and seconds_in(str(cell)))


def _unnamed(table: Table, column: Column, cells: list[Any], numeric: bool) -> str | None:
    places = [other.place for other in table.columns if other.title]
    if column.place > max(places):
        return None if numeric else "it holds remarks beside the table"
    numbers = [int(text) for text in map(_plain, cells) if text.isascii() and text.isdecimal() and len(text) < 10]
    rising = len(numbers) == len(cells) and all(first < second for first, second in pairwise(numbers))
    return _BY_HEADER["row"] if column.place < min(places) and rising else None


def _one_unit_each(table: Table, column: Column) -> str:
    sensor, units = table.one("sensor"), dict[Any, str]()
    for row in table.rows:
        if not is_missing(cell := table.cell(row, column)):
            first = units.setdefault(sensor and table.cell(row, sensor), str(cell))
            # The litre has two signs, but the case of a prefix matters.
            if first.replace("L", "l") != str(cell).replace("L", "l"):
                both = f"{quote(first)} and {quote(cell)}"
                raise table.fault(
                    f"the column {quote(column.title)} mixes {both}; convert the readings to one unit", row
                )
    return "each sensor keeps to one unit, which must be the problem's"


def _one_subject(table: Table, column: Column, distinct: list[Any]) -> str:
    if len(distinct) == 1:
        return "it is the same in every row"
    if column.role == "label":
        # A sample is taken at one time, and a subject is seen at several.
        times: dict[str, set[tuple[str, ...]]] = {}
        when = [other for other in table.columns if other.role in _TIMES]
        for _, cells in table.rows:
            times.setdefault(_plain(cells[column.place]), set()).add(tuple(str(cells[other.place]) for other in when))
        if all(len(seen) == 1 for label, seen in times.items() if label):
            return "it labels the samples"
    message = (
        f"the column {quote(column.title)} tells {quote(distinct[0])} from {quote(distinct[1])}, but this table is for "
        "one subject or run; keep the rows of one, read other subjects as earlier runs, or if they are all one system, "
        f"head it {quote('#' + column.title)}"
    )
    raise table.fault(message)
