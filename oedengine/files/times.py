"""Each row's time, from the columns that give it together: a time, its unit, a day, a date and a clock."""

import math
import re
from dataclasses import replace
from datetime import date, timedelta
from functools import partial
from itertools import pairwise
from typing import Any

from oedengine.errors import quote
from oedengine.files.cells import CLOCK_UNIT, is_missing, is_number, normal, seconds_in
from oedengine.files.columns import Column
from oedengine.files.dates import ASK_FOR_START, Moment, Start, time_of_day
from oedengine.files.sheets import Row, Table

_DAY = 86_400.0
_NAMED_DAY = r"(?:(?:study )?day|d) ?(-?[0-9]{1,6})"
# A clock that is kept beside the times is read to the minute.
_CLOCK_SLACK = 60.0


def with_time_columns(table: Table) -> Table:
    """Finds days and units of time by their cells, and repeats a day or a date that is written only once."""
    columns = [replace(column, role=_role(table, column)) for column in table.columns]
    rows = [(line, list(cells)) for line, cells in table.rows]
    for column in columns:
        if column.role in ("day", "date", "subject"):
            for (_, above), (_, cells) in pairwise(rows):
                cells[column.place] = above[column.place] if cells[column.place] == "" else cells[column.place]
    return replace(table, columns=columns, rows=rows)


def _role(table: Table, column: Column) -> str | None:
    if column.role not in (None, "unit", "day", "date", "clock", "time unit"):
        return column.role
    cells = [cell for cell in table.cells(column) if not is_missing(cell)]
    if not cells:
        return None
    if column.role in (None, "date") and all(re.fullmatch(_NAMED_DAY, str(cell).lower()) for cell in cells):
        # "D1" may as well be a well or a dose.
        return "day" if all("day" in str(cell).lower() for cell in cells) else column.role
    if column.role == "day" and all(map(Moment.of, cells)):
        return "date"
    return _unit_role(table, column, list(map(str, cells))) if column.role in (None, "unit") else column.role


def _unit_role(table: Table, column: Column, cells: list[str]) -> str | None:
    """Readings may be durations too, so the column's place counts as well as its cells."""
    time, units = table.time, {seconds_in(cell) for cell in cells}
    follows_time = column.place == time.place + 1
    if None in units:
        # Then a unit that cannot be converted is refused, not passed over.
        of_time = len(units) > 1 or any(re.fullmatch(r"(?i)mo(nths?)?", cell) for cell in cells)
        return "time unit" if column.role == "unit" and follows_time and of_time else column.role
    follows_reading = column.place > 0 and table.columns[column.place - 1].role in ("value", "entry", "reading", None)
    varies_before_time = column.place == time.place - 1 and len(units) > 1
    if follows_time or (column.role == "unit" and (varies_before_time or not follows_reading)):
        return "time unit"
    if units == {seconds_in(time.unit or table.options.time_unit)}:
        return "value unit"
    advice = 'head it "time unit" or "value unit"'
    raise table.fault(f"the column {quote(column.title)} could give the unit of the times or of the readings; {advice}")


def times_of(table: Table) -> list[float]:
    """In the problem's unit."""
    time, day, dated, start = table.time, table.one("day"), table.one("date"), table.options.start
    cells = table.cells(time)
    if time.kind == "date" or any(map(Moment.of, cells)):
        if other := day or dated:
            raise table.fault(
                f"the dates are given twice, by {quote(time.title)} and {quote(other.title)}; {_aside(other)}"
            )
        return _in_unit(table, _since_start(table, time, None))
    clocks = [time_of_day(cell) for cell in cells]
    in_hours = time.kind == "elapsed" or (seconds_in(time.unit) and not (start and (day or dated)))
    if time.kind == "clock" or (None not in clocks and not in_hours and (start or dated)):
        return _in_unit(table, _by_the_clock(table))
    if any(isinstance(cell, str) and cell[-1:].lower() in "m." and time_of_day(cell) is not None for cell in cells):
        table.note("time_of_day", f"{quote(time.title)} is counted from midnight; if it should not be, give --start")
    times = _elapsed(table)
    if day or dated or table.having("clock"):
        return _beside_calendar(table, times)
    return times


def _aside(column: Column) -> str:
    return f"to have it passed over, head it {quote('#' + column.title)}"


def _unit_seconds(table: Table) -> float:
    if seconds := seconds_in(table.options.time_unit or table.time.unit):
        return seconds
    raise table.fault("days, dates and clock times need the problem to have a time.unit, such as h")


def _in_unit(table: Table, seconds: list[float]) -> list[float]:
    unit = _unit_seconds(table)
    return [value / unit for value in seconds]


def _elapsed(table: Table) -> list[float]:
    time, units, wanted = table.time, table.one("time unit"), table.options.time_unit
    if units and not wanted and len({seconds_in(str(cell)) or cell for cell in table.cells(units)}) > 1:
        raise table.fault(
            f"{quote(units.title)} has several units, but the problem has no time.unit to convert them to"
        )

    def read(row: Row, cell: Any) -> float:
        stated = time.unit
        if units and not is_missing(own := table.cell(row, units)):
            if stated and stated != CLOCK_UNIT and seconds_in(stated) != seconds_in(str(own)):
                raise ValueError(f"is in {quote(stated)} by its header, but in {quote(own)} by {quote(units.title)}")
            stated = str(own)
        elif units and not stated and is_number(cell) and table.numbers.number(cell) != 0:
            raise ValueError(f"has no unit in the column {quote(units.title)}")
        if time.kind == "day" and (named := re.fullmatch(_NAMED_DAY, normal(str(cell)).lower())):
            cell = named[1]
        if (clock := time_of_day(cell)) is not None and (table.having("day") or str(cell)[-1].lower() in "m."):
            cell, stated = clock, CLOCK_UNIT
        return table.numbers.time(cell, stated, wanted)

    return [table.read(row, time, partial(read, row)) for row in table.rows]


def _clocks(table: Table, column: Column) -> list[float]:
    def read(cell: Any) -> float:
        if (clock := time_of_day(cell)) is None:
            raise ValueError(f"must be a time of day, such as 14:30, not {quote(cell)}")
        return clock.total_seconds()

    return [table.read(row, column, read) for row in table.rows]


def _start(table: Table, column: Column, needs: str) -> Start:
    start = table.options.start
    if start is None or getattr(start, needs) is None:
        what = "dates" if needs == "day" else "times of day"
        raise table.fault(f"{quote(column.title)} holds {what}; {ASK_FOR_START}")
    return start


def _by_the_clock(table: Table) -> list[float]:
    """Seconds since the start, from times of day with their dates, their days, or neither."""
    time, day, dated = table.time, table.one("day"), table.one("date")
    clocks = _clocks(table, time)
    if dated:
        seconds = _since_start(table, dated, clocks)
        if day:
            counted = [
                value - clock - _DAY * n for value, clock, n in zip(seconds, clocks, _days(table, day), strict=True)
            ]
            _require_agreement(table, day, max(counted) - min(counted) < _CLOCK_SLACK)
        return seconds
    began = (_start(table, time, "clock").clock or timedelta()).total_seconds()
    if day:
        return [_DAY * n + clock - began for n, clock in zip(_days_passed(table, day), clocks, strict=True)]
    sensor, latest = table.one("sensor"), dict[Any, float]()
    for row, clock in zip(table.rows, clocks, strict=True):
        series = sensor and table.cell(row, sensor)
        if clock < latest.get(series, began):
            earlier = "an earlier row" if series in latest else "the start"
            advice = 'add a column "date" or "day"; or, for hours since the start, head it "time (h)"'
            raise table.fault(f"{quote(time.title)} is before {earlier}, so its day is unclear; {advice}", row)
        latest[series] = clock
    table.note("time_of_day", f"{quote(time.title)} is read as the time of day, on the day of the start")
    return [clock - began for clock in clocks]


def _moments(table: Table, column: Column) -> list[Moment]:
    def read(cell: Any) -> Moment:
        if (moment := Moment.of(cell)) is None:
            raise ValueError(f"must be a date, such as 2026-03-02, not {quote(cell)}")
        return moment

    return [table.read(row, column, read) for row in table.rows]


def _calendars(moments: list[Moment]) -> list[list[date]]:
    """The dates with the day first and with the month first, where every one of them can be read that way."""
    orders = dict.fromkeys(zip(*(moment.days for moment in moments), strict=True))
    return [list(days) for days in orders if None not in days]


def _since_start(table: Table, column: Column, clocks: list[float] | None) -> list[float]:
    moments = _moments(table, column)
    start = _start(table, column, "day")
    assert start.day is not None
    calendars = _calendars(moments)
    # No reading is taken long before the start, which often settles what 02/03/2026 means.
    likely = [days for days in calendars if (min(days) - start.day).days >= -1] or calendars
    if len(likely) != 1:
        raise table.fault(f"{quote(column.title)} could have the day or the month first; write dates as 2026-03-02")
    if any((moment.zone is None) != (start.zone is None) for moment in moments):
        raise table.fault(f"give a time zone both in {quote(column.title)} and in --start, or in neither")
    own = [(moment.clock or timedelta()).total_seconds() for moment in moments]
    if clocks and any(mine and abs(mine - clock) >= _CLOCK_SLACK for mine, clock in zip(own, clocks, strict=True)):
        _require_agreement(table, column, False)
    if clocks is None:
        clocks = _own_clocks(table, column, moments, start)
    elif start.clock is None:
        _start(table, table.time, "clock")
    began = (start.clock or timedelta()) - (start.zone or timedelta())
    return [
        (day - start.day - (moment.zone or timedelta()) - began).total_seconds() + clock
        for day, moment, clock in zip(likely[0], moments, clocks, strict=True)
    ]


def _own_clocks(table: Table, column: Column, moments: list[Moment], start: Start) -> list[float]:
    # A workbook stores a date alone as midnight.
    if not any(moment.clock for moment in moments):
        if start.clock:
            raise table.fault(f"{quote(column.title)} has no times of day; add them, or give --start as a date alone")
        return [0.0] * len(moments)
    _start(table, column, "clock")
    for row, moment in zip(table.rows, moments, strict=True):
        if moment.clock is None:
            raise table.fault(f"{quote(column.title)} has a time of day in other rows, but none here", row)
    return [(moment.clock or timedelta()).total_seconds() for moment in moments]


def _days(table: Table, column: Column) -> list[int]:
    def read(cell: Any) -> int:
        named = re.fullmatch(_NAMED_DAY, normal(str(cell)).lower())
        number = float(named[1]) if named else table.numbers.number(cell) if is_number(cell) else math.inf
        if abs(number) > 1e6 or number != int(number):
            raise ValueError(f'must be a whole number of days, such as 2 or "Day 2", not {quote(cell)}')
        return int(number)

    days = [table.read(row, column, read) for row in table.rows]
    # Clinical studies have no day 0: day -1 is the eve of day 1.
    return days if 0 in days else [day - (day > 0) for day in days]


def _days_passed(table: Table, column: Column) -> list[int]:
    days = _days(table, column)
    zero = any(re.fullmatch(r"\D*0+([.,]0*)?", str(cell)) for cell in table.cells(column))
    table.note("first_day", f"in {quote(column.title)}, day {0 if zero else 1} is taken as the day of time 0")
    return days


def _require_agreement(table: Table, column: Column, agrees: bool) -> None:
    """A second account of the times is harmless only if it tells the same story."""
    if not agrees:
        raise table.fault(f"{quote(column.title)} does not agree with {quote(table.time.title)}; {_aside(column)}")
    table.passed_over(column, f"it agrees with {quote(table.time.title)}")


def _beside_calendar(table: Table, times: list[float]) -> list[float]:
    """Times that are numbers, with a day, a date or a clock beside them."""
    time, day, dated, clock = table.time, table.one("day"), table.one("date"), table.one("clock")
    if dated and not (day or clock or seconds_in(table.options.time_unit or time.unit)):
        calendars = _calendars(_moments(table, dated))
        _require_agreement(table, dated, any(_keep_order(days, times) for days in calendars))
        return times
    unit = _unit_seconds(table)
    seconds = [value * unit for value in times]
    if day:
        days = _days(table, day)
        if all(_DAY * n <= value <= _DAY * (n + 1) for n, value in zip(days, seconds, strict=True)):
            _require_agreement(table, day, True)
        elif _restart_each_day(table, days, seconds):
            seconds = [_DAY * n + value for n, value in zip(_days_passed(table, day), seconds, strict=True)]
            times = _in_unit(table, seconds)
        else:
            advice = f"if from the start, head the days {quote('#' + day.title)}; or else write the times as h:mm"
            raise table.fault(
                f"{quote(time.title)} could count from the start or within each {quote(day.title)}; {advice}"
            )
    if dated:
        moments = _moments(table, dated)
        _require_agreement(table, dated, any(_one_start(days, seconds) for days in _calendars(moments)))
    if clock:
        shifts = [shown - value for shown, value in zip(_clocks(table, clock), seconds, strict=True)]
        drifts = (abs((shift - shifts[0] + _DAY / 2) % _DAY - _DAY / 2) for shift in shifts)
        _require_agreement(table, clock, max(drifts) <= _CLOCK_SLACK)
    return times


def _restart_each_day(table: Table, days: list[int], seconds: list[float]) -> bool:
    """Whether the times must count within their days: they are on a clock, or no one start fits them all."""
    if not all(0 <= value <= _DAY for value in seconds):
        return False
    on_a_clock = all(time_of_day(cell) is not None for cell in table.cells(table.time))
    lags = [_DAY * n - value for n, value in zip(days, seconds, strict=True)]
    return on_a_clock or table.time.kind == "unit of time" or max(lags) - min(lags) >= _DAY


def _keep_order(days: list[date], times: list[float]) -> bool:
    """Whether a later date always has a later time, which is all that times without a unit can show."""
    rows = sorted(zip(days, times, strict=True))
    return all(first[0] == second[0] or first[1] < second[1] for first, second in pairwise(rows))


def _one_start(days: list[date], seconds: list[float]) -> bool:
    """Whether some start puts every time on its date."""
    lags = [_DAY * day.toordinal() - value for day, value in zip(days, seconds, strict=True)]
    return max(lags) - min(lags) < _DAY
