"""PEtab's conditions and experiments, of either version, as one kind of timetable."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

from oedengine.errors import quote, suggest
from oedengine.files.importing import formulas
from oedengine.files.importing.formulas import TIME, Formula
from oedengine.files.importing.petab_math import read_formula
from oedengine.files.importing.petab_tables import Row, Tables, by_id
from oedengine.files.importing.sbml import Model, blaming

Changes = dict[str, Formula]


@dataclass
class Experiment:
    name: str
    before: Changes | None = None
    """Under which the model first comes to rest, if it does."""
    start: float = 0.0
    at_start: Changes = field(default_factory=dict)
    later: dict[float, Changes] = field(default_factory=dict)
    measurements: list[int] = field(default_factory=list)
    """Its rows of the measurement table."""

    @property
    def first(self) -> Changes:
        """What takes the place of the model's own initial values."""
        return self.at_start if self.before is None else self.before


class Vocabulary:
    """The names that the tables' formulas may use."""

    def __init__(self, tables: Tables, model: Model) -> None:
        self._model = model
        self.aliases = {row["petabEntityId"]: row["modelEntityId"] for row in tables.mapping if row["modelEntityId"]}
        self.listed = {self.own(row["parameterId"]) for row in tables.parameters}
        """Those of the parameter table."""

    def own(self, name: str) -> str:
        return self.aliases.get(name, name)

    def formula(self, row: Row, column: str, text: str | None = None, local: Mapping[str, Formula] = {}) -> Formula:
        """Of a cell, or of a part of it."""

        def meaning(part: Formula) -> Formula | None:
            if not isinstance(part, str) or part in local:
                return local.get(part) if isinstance(part, str) else None
            if self.own(part) in self._model.quantities:
                return self.own(part)
            if part == "time":
                return TIME
            hint = suggest(part, [*local, *self._model.quantities])
            raise row.refusal(f"{quote(column)} uses {quote(part)}, which is not in the model or the parameters{hint}")

        with blaming(row.file, row.line, quote(column)):
            return formulas.replace(read_formula(row.required(column) if text is None else text), meaning)

    def target(self, row: Row, name: str) -> str:
        quantity = self._model.quantities.get(own := self.own(name))
        if own in self.listed:
            raise row.refusal(f"{quote(name)} is set both by a condition and by the parameter table")
        if quantity is None:
            raise row.refusal(f"the model has no {quote(name)} to set{suggest(name, self._model.quantities)}")
        if quantity.rule is not None:
            raise row.refusal(f"{quote(name)} cannot be set, since a rule of the model sets it")
        return own


def condition_targets(tables: Tables) -> list[str]:
    if tables.version == 2:
        return [row["targetId"] for row in tables.conditions]
    return [column for row in tables.conditions for column in row.cells if column not in _NOT_TARGETS]


_NOT_TARGETS = ("", "conditionId", "conditionName")


def _condition(conditions: dict[str, Changes], row: Row, column: str) -> Changes:
    if (name := row.required(column)) not in conditions:
        raise row.refusal(f"unknown condition {quote(name)}{suggest(name, conditions)}")
    return conditions[name]


def _version_1(tables: Tables, names: Vocabulary) -> list[Experiment]:
    conditions = {
        name: {
            names.target(row, key): names.formula(row, key) for key in row.cells if key not in _NOT_TARGETS and row[key]
        }
        for name, row in by_id(tables.conditions, "conditionId").items()
    }
    found: dict[tuple[str, str], Experiment] = {}
    for number, row in enumerate(tables.measurements):
        rest, own = row["preequilibrationConditionId"], row["simulationConditionId"]
        if (rest, own) not in found:
            before = _condition(conditions, row, "preequilibrationConditionId") if rest else None
            found[rest, own] = Experiment(own, before, at_start=_condition(conditions, row, "simulationConditionId"))
        found[rest, own].measurements.append(number)
    # A condition that nothing was measured under can still be planned for, if it is clear what comes before it.
    rests, used = {rest for rest, _ in found} or {""}, {name for pair in found for name in pair}
    for name in [name for name in conditions if name not in used] if len(rests) == 1 else ():
        found[min(rests), name] = Experiment(name, conditions.get(min(rests)), at_start=conditions[name])
    uses = Counter(own for _, own in found)
    for (rest, own), experiment in found.items():
        experiment.name = f"{own} after {rest}" if rest and uses[own] > 1 else own
    return list(found.values())


def _merge(changes: Changes, more: Changes, row: Row) -> None:
    for name, value in more.items():
        if changes.setdefault(name, value) != value:
            raise row.refusal(f"{quote(name)} is given two values at one time")


def _version_2(tables: Tables, names: Vocabulary) -> list[Experiment]:
    conditions: dict[str, Changes] = {}
    for row in tables.conditions:
        change = {names.target(row, row.required("targetId")): names.formula(row, "targetValue")}
        _merge(conditions.setdefault(row.required("conditionId"), {}), change, row)
    timetables: dict[str, dict[float, Changes]] = {}
    for row in tables.experiments:
        if (time := row.number("time")) == math.inf:
            raise row.refusal('"time" must be finite, or -inf for pre-equilibration')
        changes = timetables.setdefault(row.required("experimentId"), {}).setdefault(time, {})
        _merge(changes, _condition(conditions, row, "conditionId") if row["conditionId"] else {}, row)
    found = {}
    for name, periods in timetables.items():
        before, start = periods.pop(-math.inf, None), min(periods, default=0.0)
        found[name] = Experiment(name, before, start, periods.pop(start, {}), dict(sorted(periods.items())))
    for number, row in enumerate(tables.measurements):
        if (name := row["experimentId"]) and name not in found:
            raise row.refusal(f"unknown experiment {quote(name)}{suggest(name, found)}")
        found.setdefault(name, Experiment("unchanged model")).measurements.append(number)
    return list(found.values())


def read_experiments(tables: Tables, names: Vocabulary) -> list[Experiment]:
    return (_version_1 if tables.version == 1 else _version_2)(tables, names) or [Experiment("unchanged model")]
