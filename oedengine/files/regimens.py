"""From the doses that a data set lists for one subject to that subject's inputs."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from oedengine.errors import quote
from oedengine.files.dosing import Route
from oedengine.files.sheets import Row, Table

# A reading and a dose at one instant are set this share of the horizon apart, where their order matters.
_MOMENT = 1e-6


@dataclass(frozen=True)
class Dose:
    row: Row
    time: float
    state: str
    amount: float
    duration: float | str
    every: float
    repeats: int
    steady: bool


class Regimens:
    def __init__(self, table: Table, dosed: set[str]) -> None:
        """`dosed` are the states into which any subject has a dose."""
        self.table, self._dosing, self._dosed = table, table.options.dosing, dosed
        for state in [
            state for state, route in self._dosing.routes.items() if state not in dosed and not route.at_start
        ]:
            table.note(
                "inputs_replaced", f"these subjects get only the table's doses, and so no input into {quote(state)}"
            )

    def in_order(self, doses: list[Dose], row: Row, reading: dict[str, Any]) -> Iterator[dict[str, Any]]:
        """The rows' order says whether a reading came before a dose at its instant. A repeat comes after it."""
        dosing, sensor, time = self._dosing, reading.get("sensor", ""), reading["time"]
        for dose in doses:
            repeat = round((time - dose.time) / dose.every) if dose.repeats > 1 else 0
            meets = 0 <= repeat < dose.repeats and abs(dose.time + repeat * dose.every - time) <= 1e-9 * abs(time)
            before = repeat > 0 or row[0] < dose.row[0]
            jumps = not dose.duration and dose.state in dosing.seen_by(sensor)
            if meets and jumps and before != dosing.reads_before_inputs(sensor):
                if before and time <= dosing.start:
                    self.table.note("before_the_start", "a reading just before a dose at the very start is left out")
                    return
                self.table.note(
                    "same_instant", "a reading at the instant of a dose is moved a moment, to keep their order"
                )
                moment = _MOMENT * (max(dosing.end, time) - dosing.start)
                yield reading | {"time": time - moment if before else time + moment}
                return
        yield reading

    def _inputs(self, state: str, doses: list[Dose], controls: dict[str, Any]) -> Iterator[dict[str, Any]]:
        """Where the problem's own amount is an expression in a control, the first dose becomes that control."""
        table, route = self.table, self._dosing.routes.get(state, Route())
        named = sorted(self._dosing.uses(route.amount) & set(table.options.controls))
        first = doses[0]
        if route.amount is not None and len(named) != 1:
            message = (
                f'"AMT" has no one place in {quote(route.amount)}, the amount that the problem gives {quote(state)}'
            )
            raise table.fault(f'{message}; write that with one control for the dose, as in "F * dose"', first.row)
        if route.lag and re.search(r"(?<![\w.])[0-9.]", route.lag):
            message = (
                f"the problem gives {quote(state)} its first input at {quote(route.lag)}, which must be a lag alone"
            )
            raise table.fault(f"{message}, to be added to each dose's time", first.row)
        if named and controls.setdefault(named[0], first.amount) != first.amount:
            raise table.fault(
                f'{quote(named[0])} differs from "AMT"; head the one that is not meant with "#"', first.row
            )
        if route.at_start:
            if first.time != self._dosing.start or first.duration or first.steady:
                message = f"the problem starts {quote(state)} at {quote(route.amount)}, so it cannot take this dose"
                raise table.fault(f'{message}; start it at 0, and give the dose under "inputs"', first.row)
            later = replace(first, time=first.time + first.every, repeats=first.repeats - 1)
            doses = [*[later] * bool(later.repeats), *doses[1:]]
        elif state in self._dosing.baselines:
            self.table.note(
                "dose_on_a_baseline", f"{quote(state)} does not start at 0, and the doses come on top of that"
            )
        for dose in doses:
            scaled = (
                route.amount if dose.amount == first.amount else f"{dose.amount / first.amount!r} * ({route.amount})"
            )
            own = {"state": state, "amount": dose.amount if route.amount in (None, *named) else scaled}
            own["time"] = f"{dose.time!r} + {route.lag}" if route.lag else dose.time
            own |= {"duration": dose.duration} if dose.duration else {}
            yield own | ({"every": dose.every, "repeat": dose.repeats} if dose.repeats > 1 else {})

    def of(self, doses: list[Dose], controls: dict[str, Any]) -> dict[str, Any]:
        """The keys of an earlier run. It adds to the controls."""
        run: dict[str, Any] = {"inputs": []}
        for dose in [dose for dose in doses if dose.steady]:
            alone = all(other is dose or other.time >= dose.time + dose.every for other in doses)
            if dose.time != self._dosing.start or not alone:
                message = '"SS" can be read only in a first dose at the start, with no other dose within its interval'
                raise self.table.fault(message, dose.row)
            run["steady_state"] = {"every": dose.every}
        for state in sorted(self._dosed):
            if own := [dose for dose in doses if dose.state == state]:
                run["inputs"] += self._inputs(state, own, controls)
            elif (route := self._dosing.routes.get(state, Route())).at_start:
                for name in self._dosing.uses(route.amount) & set(self.table.options.controls):
                    controls.setdefault(name, 0.0)
        return run
