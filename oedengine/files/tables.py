"""Schedules and data from a table's columns."""

from dataclasses import replace
from typing import Any

from oedengine.errors import quote, suggest
from oedengine.files.cells import is_number, unguard
from oedengine.files.sheets import Column, Row, Table, find_table
from oedengine.files.text import fault

_NOT_TAKEN = ("", "na", "n/a", "-")


def schedule_from_table(content: bytes, name: str, time_unit: str | None) -> dict[str, Any]:
    """Readings from the columns time, sensor and count; or shares of the budget, if there is a weight."""
    table = _with_sites(find_table(content, name))
    _refuse_strays(table, ("time", "sensor", "count", "weight"))
    count, weight = table.one("count"), table.one("weight")
    if count and weight:
        raise fault(table.name, table.header_line, 'give "count" for readings or "weight" for shares, not both')
    placed = _placed(table, time_unit)
    if weight:
        return _weights(table, placed, weight)
    for row, reading in zip(table.rows, placed, strict=True):
        if count:
            reading["count"] = _amount(table, row, count)
    return {"readings": placed}


def data_from_table(content: bytes, name: str, time_unit: str | None) -> list[dict[str, Any]]:
    """Readings from the columns time, sensor and value; or from time and one column for each sensor."""
    table = find_table(content, name)
    value, entries = table.one("value"), table.having("entry")
    if not value and not entries:
        return _wide_data(table, time_unit)
    if value and entries:
        raise fault(table.name, table.header_line, 'give one "value" column or numbered ones, not both')
    table = _with_sites(table)
    _refuse_strays(table, ("time", "sensor", "value"))
    entries.sort(key=lambda column: int("".join(filter(str.isdecimal, column.title))))
    data, count = _placed(table, time_unit), table.one("count")
    for row, datum in zip(table.rows, data, strict=True):
        if count and table.read(row, count) != 1:
            raise fault(table.name, row[0], f"{quote(count.title)} must be 1: give each replicate its own row")
        datum["value"] = table.read(row, value) if value else [table.read(row, entry) for entry in entries]
    return data


def _wide_data(table: Table, time_unit: str | None) -> list[dict[str, Any]]:
    columns = [
        column
        for column in table.columns
        if column.role in (None, "count", "weight", "budget") and _holds_numbers(table, column)
    ]
    if not columns or table.one("sensor"):
        message = 'the readings need a column "value", or one column for each sensor, headed by its name'
        raise fault(table.name, table.header_line, message)
    titles = [column.title for column in columns]
    if twice := next((title for title in titles if titles.count(title) > 1), None):
        raise fault(table.name, table.header_line, f"the column {quote(twice)} is given twice")
    return [
        {**placed, "sensor": column.title, "value": table.read(row, column)}
        for row, placed in zip(table.rows, _placed(table, time_unit), strict=True)
        for column in columns
        if str(row[1][column.place]).casefold() not in _NOT_TAKEN
    ]


def _holds_numbers(table: Table, column: Column) -> bool:
    return any(is_number(cells[column.place]) for _, cells in table.rows)


def _with_sites(table: Table) -> Table:
    columns = [
        replace(column, role="site", title=column.title.lower())
        if column.role is None and column.title.lower() in ("x", "y", "z")
        else column
        for column in table.columns
    ]
    return replace(table, columns=columns)


def _refuse_strays(table: Table, known: tuple[str, ...]) -> None:
    """Columns of remarks are passed over. A column of numbers may matter, so it must be understood."""
    for column in table.having(None):
        advice = suggest(column.title, known)
        misspelt = "did you mean" in advice and not any(quote(role) in advice for role in known if table.having(role))
        if misspelt or _holds_numbers(table, column):
            aside = f"To have it passed over, head it {quote('#' + column.title)}"
            message = f"unknown column {quote(column.title)}{advice}{'' if advice[-1] == '?' else '.'} {aside}"
            raise fault(table.name, table.header_line, message)


def _placed(table: Table, time_unit: str | None) -> list[dict[str, Any]]:
    """Each row's time, sensor and site."""
    time, sensor, sites = table.one("time"), table.one("sensor"), table.having("site")
    assert time is not None  # it is what makes a row the header
    placed = []
    for row in table.rows:
        reading: dict[str, Any] = {
            "time": table.read(row, time, lambda cell: table.numbers.time(cell, time.unit, time_unit))
        }
        if sensor and row[1][sensor.place] != "":
            reading["sensor"] = unguard(str(row[1][sensor.place]))
        if site := {column.title: table.read(row, column) for column in sites if row[1][column.place] != ""}:
            reading["site"] = site
        placed.append(reading)
    return placed


def _amount(table: Table, row: Row, column: Column) -> float:
    def parse(cell: Any) -> float:
        percent = column.role == "weight" and isinstance(cell, str) and cell.endswith("%")
        amount = table.numbers.number(cell[:-1]) / 100 if percent else table.numbers.number(cell)
        if amount < 0:
            raise ValueError(f"must not be negative, and is {amount:g}")
        return amount

    return table.read(row, column, parse)


def _weights(table: Table, placed: list[dict[str, Any]], column: Column) -> dict[str, Any]:
    shares: dict[str | None, dict[float, float]] = {}
    for row, reading in zip(table.rows, placed, strict=True):
        channel = shares.setdefault(reading.get("sensor"), {})
        if reading["time"] in channel:
            raise fault(table.name, row[0], f"the weight at time {reading['time']:g} is given twice for this sensor")
        if None in shares and len(shares) > 1:
            raise fault(table.name, row[0], "some rows name their sensor and some do not; name it in every row")
        channel[reading["time"]] = _amount(table, row, column)
    times = sorted({reading["time"] for reading in placed})
    schedule: dict[str, Any] = {
        "times": times,
        "weights": [[row.get(time, 0.0) for time in times] for row in shares.values()],
    }
    if budget := table.one("budget"):
        schedule["budget"] = table.read(table.rows[0], budget)
        if other := next((row for row in table.rows if table.read(row, budget) != schedule["budget"]), None):
            raise fault(table.name, other[0], "the budget must be the same in every row")
    return schedule if None in shares else {**schedule, "channels": list(shares)}
