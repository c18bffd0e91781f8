"""Schedules and data from a table's columns."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from oedengine.errors import quote
from oedengine.files.cells import is_limit, is_missing, is_number, unguard
from oedengine.files.columns import Column
from oedengine.files.nonmem import is_nonmem, runs_in
from oedengine.files.options import TableOptions
from oedengine.files.protocol_tables import ROLES, protocols_in, with_protocol_columns
from oedengine.files.sheets import Row, Table, find_table
from oedengine.files.spare import vet_spare_columns
from oedengine.files.times import times_of, with_time_columns
from oedengine.results import Notice


def schedule_from_table(content: bytes, name: str, options: TableOptions) -> tuple[dict[str, Any], list[Notice]]:
    """Readings from the columns time, sensor and count; or shares of the budget, if there is a weight."""
    table = with_protocol_columns(find_table(content, name, replace(options, sensors=())), of_subjects=False)
    table = with_time_columns(_with_sites(table))
    count, weight = table.one("count"), table.one("weight")
    read = ("sensor", "site", "count", "weight", "budget", *ROLES)
    vet_spare_columns(table, read, ("time", "sensor", "count", "weight", *options.controls))
    if count and weight:
        raise table.fault('give "count" for readings or "weight" for shares, not both')
    whole = next((column for role in ROLES for column in table.having(role)), None)
    if weight and whole:
        raise table.fault(f'a table of shares cannot have the column {quote(whole.title)}; give "count" for readings')
    if weight:
        return _weights(table, _placed(table), weight), table.notices
    if budget := table.one("budget"):
        table.passed_over(budget, "readings are scored as they stand")
    if not whole:
        return {"readings": _counted(table)}, table.notices
    protocols = protocols_in(table, _counted)
    # Settings alone apply to every group, as they do beside a list of readings.
    alone = len(protocols) == 1 and not {"group", "size"} & set(protocols[0])
    return protocols[0] if alone else {"protocols": protocols}, table.notices


def _counted(table: Table) -> list[dict[str, Any]]:
    placed, count = _placed(table), table.one("count")
    for row, reading in zip(table.rows, placed, strict=True):
        if count:
            reading["count"] = _amount(table, row, count)
    return placed


def earlier_from_table(content: bytes, name: str, options: TableOptions) -> tuple[list[dict[str, Any]], list[Notice]]:
    """A protocol for each subject or run, with readings as for data; or without values, as for a schedule."""
    if is_nonmem(table := find_table(content, name, options)):
        return runs_in(table), table.notices
    table = with_protocol_columns(table, of_subjects=True)
    if any(table.having(role) for role in ("value", "entry", "reading")):
        return protocols_in(_with_data_columns(table, ROLES), _data), table.notices
    table = with_time_columns(_with_sites(table))
    vet_spare_columns(
        table, ("sensor", "site", "count", *ROLES), ("time", "value", *options.sensors, *options.controls)
    )
    return protocols_in(table, _counted), table.notices


def data_from_table(content: bytes, name: str, options: TableOptions) -> tuple[list[dict[str, Any]], list[Notice]]:
    """Readings from the columns time, sensor and value; or from time and one column for each sensor."""
    table = _with_data_columns(find_table(content, name, options))
    return _data(table), table.notices


def _with_data_columns(table: Table, also_read: tuple[str, ...] = ()) -> Table:
    options = table.options
    value, entries = table.one("value"), table.having("entry")
    if value and entries:
        raise table.fault('give one "value" column or numbered ones, not both')
    table = with_time_columns(_with_sites(table) if value or entries else _with_readings(table))
    known = ("time", "sensor", "value") if value or entries or not options.sensors else tuple(options.sensors)
    vet_spare_columns(table, ("sensor", "site", "value", "entry", "reading", "count", *also_read), known)
    return table


def _data(table: Table) -> list[dict[str, Any]]:
    value, entries = table.one("value"), table.having("entry")
    entries.sort(key=lambda column: int("".join(filter(str.isdecimal, column.title))))
    # The columns of each reading that a row may hold.
    groups = [[value]] if value else [entries] if entries else [[column] for column in _sensor_columns(table)]

    def taken(row: Row) -> list[list[Column]]:
        return [group for group in groups if not all(is_missing(table.cell(row, column)) for column in group)]

    # A row without a reading needs no time.
    table = replace(
        table, rows=[row for row in table.rows if taken(row) or not is_missing(table.cell(row, table.time))]
    )
    if not any(map(taken, table.rows)):
        raise table.fault("every reading in the table is missing")
    data, count = [], table.one("count")
    for row, placed in zip(table.rows, _placed(table), strict=True):
        for group in taken(row):
            if count and table.number(row, count) != 1:
                raise table.fault(f"{quote(count.title)} must be 1: give each replicate its own row", row)
            sensor = {} if value or entries else {"sensor": group[0].title}
            if entries:
                data.append({**placed, "value": [_reading(table, row, column) for column in group]})
            elif is_limit(table.cell(row, group[0])):
                data.append({**placed, **sensor, **_reading(table, row, group[0], table.numbers.beyond)})
            else:
                data.append({**placed, **sensor, "value": _reading(table, row, group[0])})
    if missing := len(table.rows) * len(groups) - len(data):
        table.note("missing_readings", f"{missing} of {missing + len(data)} readings are missing, and left out")
    return data


def _reading(table: Table, row: Row, column: Column, parse: Callable[[Any], Any] | None = None) -> Any:
    if (row[0], column.place) in table.merged:
        raise table.fault(f"{quote(column.title)} is merged with the cell above; give each reading one row", row)
    return table.read(row, column, parse or table.numbers.number)


def _with_readings(table: Table) -> Table:
    """If the problem's sensors are not known, any column of numbers is taken for one."""
    if table.options.sensors:
        return table

    def holds_readings(column: Column) -> bool:
        unclaimed = column.title and column.role in (None, "count", "weight", "budget")
        return bool(unclaimed) and any(is_number(cell) or is_limit(cell) for cell in table.cells(column))

    return replace(table, columns=[replace(c, role="reading") if holds_readings(c) else c for c in table.columns])


def _sensor_columns(table: Table) -> list[Column]:
    columns, seen = table.having("reading"), set()
    if not columns or table.one("sensor"):
        raise table.fault('the readings need a column "value", or one column for each sensor, headed by its name')
    for column in columns:
        if column.title in seen:
            raise table.fault(f"the column {quote(column.title)} is given twice")
        seen.add(column.title)
    return columns


def _with_sites(table: Table) -> Table:
    columns = [
        replace(column, role="site", title=column.title.lower())
        if column.role is None and column.title.lower() in ("x", "y", "z")
        else column
        for column in table.columns
    ]
    return replace(table, columns=columns)


def _placed(table: Table) -> list[dict[str, Any]]:
    """Each row's time, sensor and site."""
    sensor, sites = table.one("sensor"), table.having("site")
    placed = []
    for row, time in zip(table.rows, times_of(table), strict=True):
        reading: dict[str, Any] = {"time": time}
        if sensor and table.cell(row, sensor) != "":
            reading["sensor"] = unguard(str(table.cell(row, sensor)))
        if site := {column.title: table.number(row, column) for column in sites if table.cell(row, column) != ""}:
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
            raise table.fault(f"the weight at time {reading['time']:g} is given twice for this sensor", row)
        if None in shares and len(shares) > 1:
            raise table.fault("some rows name their sensor and some do not; name it in every row", row)
        channel[reading["time"]] = _amount(table, row, column)
    times = sorted({reading["time"] for reading in placed})
    schedule: dict[str, Any] = {
        "times": times,
        "weights": [[row.get(time, 0.0) for time in times] for row in shares.values()],
    }
    if budget := table.one("budget"):
        schedule["budget"] = table.number(table.rows[0], budget)
        if other := next((row for row in table.rows if table.number(row, budget) != schedule["budget"]), None):
            raise table.fault("the budget must be the same in every row", other)
    return schedule if None in shares else {**schedule, "channels": list(shares)}
