"""Earlier runs from a data set in NONMEM's layout, with a row for each dose and each reading."""

from dataclasses import replace
from typing import Any

from oedengine.errors import quote, suggest
from oedengine.files.cells import is_limit, is_missing, is_number, unguard
from oedengine.files.columns import Column
from oedengine.files.dosing import Route
from oedengine.files.regimens import Dose, Regimens
from oedengine.files.sheets import Row, Table
from oedengine.files.spare import vet_spare_columns
from oedengine.files.times import times_of, with_time_columns

_ITEMS = (
    "id",
    "c",
    "amt",
    "dv",
    "evid",
    "mdv",
    "cmt",
    "rate",
    "dur",
    "addl",
    "ii",
    "ss",
    "cens",
    "blq",
    "limit",
    "dvid",
)
_ALIASES = {"#id": "id", "tinf": "dur", "ytype": "dvid", "bql": "blq"}
_DERIVED = ("tad", "tafd", "tsld", "tsfd", "ntim", "ntime", "nomtime")


def _key(column: Column) -> str:
    title = column.title.casefold().replace(" ", "")
    return _ALIASES.get(title, title)


def is_nonmem(table: Table) -> bool:
    keys = {_key(column) for column in table.columns if column.role != "reading"}
    return bool(keys & {"amt", "evid", "mdv"} or ("dv" in keys and keys & {"cens", "cmt", "dvid"}))


class _DataSet:
    def __init__(self, table: Table) -> None:
        controls = {name.casefold(): name for name in table.options.controls}

        def role(column: Column) -> str | None:
            if column.role != "time" and _key(column) in controls and _key(column) not in ("amt", "rate", "ii"):
                return "control"
            return _key(column) if _key(column) in _ITEMS else None if column.role == "reading" else column.role

        table = replace(table, columns=[replace(column, role=role(column)) for column in table.columns])
        if (comment := table.one("c")) and any(map(is_number, table.cells(comment))):
            table = replace(
                table, columns=[replace(own, role=None) if own is comment else own for own in table.columns]
            )
        elif comment:
            table = replace(table, rows=[row for row in table.rows if is_missing(table.cell(row, comment))])
        if not table.one("id") and (subject := table.one("subject")):
            table = replace(
                table, columns=[replace(own, role="id") if own is subject else own for own in table.columns]
            )
        self.table, self._dosing, self._controls = with_time_columns(table), table.options.dosing, controls
        for needed in ("id", "dv"):
            if not self.table.one(needed):
                raise table.fault(f"a NONMEM data set needs the column {quote(needed.upper())}")
        self._missing = 0

    def _cell(self, row: Row, item: str) -> Any:
        """None if it is missing."""
        cell = self.table.cell(row, column) if (column := self.table.one(item)) else ""
        return None if is_missing(cell) else cell

    def _number(self, row: Row, item: str) -> float:
        """NONMEM reads what is missing as 0."""
        column = self.table.one(item)
        return self.table.number(row, column) if column and self._cell(row, item) is not None else 0.0

    def subjects(self) -> list[list[tuple[Row, float]]]:
        table, found, label = self.table, dict[str, list[tuple[Row, float]]](), None
        for row, time in zip(table.rows, times_of(table), strict=True):
            if (cell := self._cell(row, "id")) is None and label is None:
                raise table.fault('"ID" is empty', row)
            last, label = label, label if cell is None else str(cell).removesuffix(".0")
            assert label is not None
            if label != last and label in found:
                message = f"the ID {quote(label)} comes again after another; sort by ID and time, or give each its own"
                raise table.fault(message, row)
            if (rows := found.setdefault(label, [])) and time < rows[-1][1]:
                raise table.fault(f"the time goes back within the ID {quote(label)}; sort its rows by time", row)
            rows.append((row, time))
        return list(found.values())

    def vet(self, subjects: list[list[tuple[Row, float]]]) -> None:
        """A column that describes the subject cannot change what the others mean, unless the model uses it."""
        table, columns = self.table, []
        for column in table.columns:
            spare = column.title and column.role in (None, "weight", "subject", "count", "label")
            own = (
                {str(cell) for row, _ in rows if not is_missing(cell := table.cell(row, column))} for rows in subjects
            )
            if spare and _key(column) in _DERIVED:
                table.passed_over(column, "it holds times that follow from the others")
            elif (
                spare
                and all(len(cells) <= 1 for cells in own)
                and "did you mean" not in suggest(column.title, table.options.controls)
            ):
                message = f"the column {quote(column.title)} describes the subjects, but no control has its name"
                table.note("unused_covariate", f"{message}, so it is passed over")
            else:
                columns.append(column)
        known = (*map(str.upper, _ITEMS), *table.options.controls)
        vet_spare_columns(replace(table, columns=columns), (*_ITEMS, "control"), known)

    def _covariates(self, rows: list[Row]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for column in self.table.having("control"):
            given = [
                (row, self.table.number(row, column)) for row in rows if not is_missing(self.table.cell(row, column))
            ]
            for row in [row for row, value in given if value != given[0][1]][:1]:
                message = f"{quote(column.title)} changes within one ID, but a control has one value for each subject"
                raise self.table.fault(f"{message}; give one, or give the run a curve of its own in YAML", row)
            found |= {self._controls[_key(column)]: given[0][1]} if given else {}
        return found

    def _named(self, row: Row, item: str, names: list[str], what: str) -> str | None:
        """The one that a cell gives by its name, or by its number from 1."""
        if (cell := self._cell(row, item)) is None or (is_number(cell) and not self._number(row, item)):
            return None
        if is_number(cell) and (number := self._number(row, item)) in range(1, len(names) + 1):
            return names[int(number) - 1]
        if alike := [name for name in names if name.casefold() == unguard(str(cell)).casefold()]:
            return alike[0]
        listed = ", ".join(f"{number} for {quote(name)}" for number, name in enumerate(names[:8], 1)) or "none"
        raise self.table.fault(f"{item.upper()} {quote(cell)} names no {what} of the problem, which has {listed}", row)

    def _dose(self, row: Row, time: float, event: float) -> Dose:
        table, states, routes = self.table, self._dosing.states, self._dosing.routes
        if not states:
            raise table.fault("this is a dose, but the problem has no state to take it", row)
        state = self._named(row, "cmt", states, "state") or (states[int(event) // 100 - 1] if event > 100 else None)
        if state is None:
            state = next(iter(routes)) if len(routes) == 1 else states[0]
            if len(states) > 1:
                self.table.note("dosed_state", f'without "CMT", the doses go into {quote(state)}')
        amount, rate, duration, more, steady = (
            self._number(row, item) for item in ("amt", "rate", "dur", "addl", "ss")
        )
        every = table.read(row, interval, self._interval) if (interval := table.one("ii")) else 0.0
        modelled = routes.get(state, Route()).duration
        faults = {
            '"AMT" must be greater than 0 in a dose': amount <= 0,
            '"ADDL" must be a whole number of further doses': more < 0 or more % 1,
            '"ADDL" and "SS" need "II", the time from one dose to the next': (more or steady) and every <= 0,
            '"SS" must be 0 or 1': steady not in (0, 1),
            'give "RATE" or "DUR", not both': rate > 0 and duration and abs(amount / rate - duration) > 1e-3 * duration,
            '"DUR" must not be negative': duration < 0,
            'a "RATE" below 0 must be -2, for an input whose duration is a parameter of the problem': rate < 0
            and (rate != -2 or not modelled),
        }
        for message in [message for message, holds in faults.items() if holds][:1]:
            raise table.fault(message, row)
        lasts = amount / rate if rate > 0 else duration or modelled or 0.0
        if rate > 0 or duration:
            lasts = table.numbers.time(lasts, table.time.unit, table.options.time_unit)
        return Dose(row, time, state, amount, lasts, every, int(more) + 1, bool(steady))

    def _interval(self, cell: Any) -> float:
        table = self.table
        return 0.0 if is_missing(cell) else table.numbers.time(cell, table.time.unit, table.options.time_unit)

    def _sensor(self, row: Row) -> str | None:
        sensors, states = list(self.table.options.sensors), self._dosing.states
        if not sensors:
            return None
        if named := self._named(row, "dvid", sensors, "sensor"):
            return named
        if (cell := str(self._cell(row, "cmt"))) in sensors or len(sensors) == 1:
            return cell if cell in sensors else sensors[0]
        state = self._named(row, "cmt", states, "state")
        if len(reading := [name for name in sensors if state in self._dosing.seen_by(name)]) != 1:
            message = 'more than one sensor could be meant; add a column "DVID" with the name or the number of each'
            raise self.table.fault(message, row)
        return reading[0]

    def _outcome(self, row: Row) -> dict[str, Any] | None:
        table, cell, side = self.table, self._cell(row, "dv"), self._number(row, "cens")
        if side not in (-1, 0, 1) or self._number(row, "blq") not in (0, 1):
            raise table.fault('"CENS" must be 0, 1 for below "DV" or -1 for above it; and "BLQ" 0 or 1', row)
        if side and str(self._cell(row, "limit")).casefold().lstrip("-") not in ("none", "inf", "0", "0.0"):
            raise table.fault('"LIMIT" would put the reading between two limits, which cannot be read; remove it', row)
        if self._number(row, "blq") and not side:
            return {"below": "limit"}
        if cell is None or self._number(row, "mdv"):
            return None
        if is_limit(cell):
            return dict(table.numbers.beyond(cell))
        return {("value", "below", "above")[int(side)]: self._number(row, "dv")}

    def _events(self, rows: list[tuple[Row, float]]) -> tuple[list[Dose], list[tuple[Row, dict[str, Any]]]]:
        doses, readings = [], []
        for place, (row, time) in enumerate(rows):
            amount = self._number(row, "amt")
            event = self._number(row, "evid") if self._cell(row, "evid") is not None else float(amount != 0)
            # nlmixr2's older code for a bolus is 100 times the compartment, plus 1.
            if event in (1, *range(101, 100 * len(self._dosing.states) + 2, 100)) or (event == 4 and not place):
                doses.append(self._dose(row, time, event))
                if self._cell(row, "dv") is not None and self._number(row, "dv"):
                    self.table.note(
                        "value_in_a_dose", 'a "DV" in the row of a dose is left out; give it a row of its own'
                    )
            elif event not in (0, 2) and (event != 3 or place):
                cause = "starts the subject afresh; give each period its own ID" if event in (3, 4) else "is not known"
                raise self.table.fault(f'"EVID" {event:g} {cause}', row)
            elif amount:
                raise self.table.fault(f'"AMT" gives a dose, but "EVID" {event:g} says that this is none', row)
            elif not event and (outcome := self._outcome(row)):
                sensor = self._sensor(row)
                readings.append((row, {"time": time, **({"sensor": sensor} if sensor else {}), **outcome}))
            else:
                self._missing += not event
        return doses, readings

    def runs(self, subjects: list[list[tuple[Row, float]]]) -> list[dict[str, Any]]:
        events = list(map(self._events, subjects))
        doses = [dose for own, _ in events for dose in own]
        places = {str(self._cell(row, "cmt")) for _, own in events for row, _ in own}
        if len(self.table.options.sensors) == 1 and len(places - {"None"}) > 1:
            raise self.table.fault('the readings have several values of "CMT", but the problem has one sensor')
        if missing := self._missing:
            total = missing + sum(len(own) for _, own in events)
            self.table.note("missing_readings", f"{missing} of {total} readings are missing, and left out")
        regimens, runs = Regimens(self.table, {dose.state for dose in doses}), []
        for rows, (own, read) in zip(subjects, events, strict=True):
            controls = self._covariates([row for row, _ in rows])
            given = regimens.of(own, controls) if self.table.one("amt") else {}
            readings = [one for row, reading in read for one in regimens.in_order(own, row, reading)]
            runs.append(({"controls": controls} if controls else {}) | given | {"readings": readings})
        return runs


def runs_in(table: Table) -> list[dict[str, Any]]:
    """A run for each ID that has readings."""
    data = _DataSet(table)
    subjects = data.subjects()
    data.vet(subjects)
    runs = data.runs(subjects)
    if not (kept := [run for run in runs if run["readings"]]):
        raise table.fault("every reading in the table is missing")
    if len(kept) < len(runs):
        table.note("missing_readings", f"{len(runs) - len(kept)} of {len(runs)} IDs have no reading, and are left out")
    return kept
