"""PEtab's observables as sensors. A placeholder that differs between measurements becomes a control."""

import math
import re
from collections import Counter
from typing import Any

from oedengine.errors import quote
from oedengine.files.importing import formulas
from oedengine.files.importing.equations import Equations
from oedengine.files.importing.formulas import Formula
from oedengine.files.importing.petab_controls import unify
from oedengine.files.importing.petab_experiments import Vocabulary
from oedengine.files.importing.petab_tables import Row
from oedengine.files.importing.sbml import Model, blaming

Settings = tuple[tuple[str, float], ...]
_LAWS = ("normal", "laplace", "log-normal", "log-laplace", "log10-normal", "log10-laplace")


def placeholders(row: Row, kind: str, version: int) -> list[str]:
    if version == 2:
        return row.items(f"{kind}Placeholders")
    name = row["observableId"]
    numbers = re.findall(rf"\b{kind}Parameter([1-9]\d?)_{re.escape(name)}\b", row[f"{kind}Formula"])
    return [f"{kind}Parameter{number}_{name}" for number in range(1, max(map(int, numbers), default=0) + 1)]


class Observable:
    def __init__(self, row: Row, measurements: dict[int, Row], model: Model, names: Vocabulary, version: int) -> None:
        self._row, self._model, self._names = row, model, names
        self.name = row["observableId"]
        self.settings: dict[int, Settings] = dict.fromkeys(measurements, ())
        """measurement → the settings of its placeholders' controls."""
        self._definitions: dict[str, Formula] = {}
        local: dict[str, Formula] = {}
        for kind in ("observable", "noise"):
            local |= self._fill(placeholders(row, kind, version), f"{kind}Parameters", measurements)
        self._signal = names.formula(row, "observableFormula", local=local)
        own = {} if self.name in model.quantities else {self.name: self._signal}
        self._spread = names.formula(row, "noiseFormula", local=own | local)
        scale, _, self._law = row.choice("noiseDistribution", _LAWS).rpartition("-")
        self._scale = scale or row.choice("observableTransformation", ("lin", "log", "log10"))
        self.read_as_logarithm = self._law == "laplace" and self._scale != "lin"

    def _fill(self, holders: list[str], column: str, measurements: dict[int, Row]) -> dict[str, Formula]:
        read: dict[str, list[Formula]] = {}
        for row in measurements.values():
            if len(items := row.items(column)) != len(holders):
                needs = f"{quote(self.name)} has {len(holders)} such placeholders"
                raise row.refusal(f"{quote(column)} holds {len(items)} values, but {needs}")
            if row[column] not in read:
                read[row[column]] = [self._names.formula(row, column, item) for item in items]
        local = {}
        for place, holder in enumerate(holders):
            if not holder.isidentifier():
                raise self._row.refusal(f"{quote(holder)} cannot be the name of a placeholder")
            formula, control, settings = unify(
                self._model, holder, [read[row[column]][place] for row in measurements.values()]
            )
            for number, setting in zip(measurements, settings, strict=False):
                self.settings[number] += ((control, setting),)
            if control and formula != control:
                self._definitions[name := self._model.fresh(holder)] = formula
                formula = name
            local[holder] = formula
        return local

    def usual(self, numbers: list[int]) -> Settings:
        """The commonest settings among these measurements, and of several the middle one."""
        counts = Counter(self.settings[number] for number in numbers)
        most = max(counts.values())
        commonest = sorted(settings for settings, count in counts.items() if count == most)
        return commonest[len(commonest) // 2]

    def value(self, row: Row) -> float:
        value = row.number("measurement")
        if self._scale != "lin" and value <= 0:
            raise row.refusal(f"the measurement {value:g} must be above 0, since {quote(self.name)} is on a log scale")
        return (math.log10 if self._scale == "log10" else math.log)(value) if self.read_as_logarithm else value

    def definitions(self, equations: Equations) -> dict[str, Any]:
        return {name: equations.write(value, quote(name)) for name, value in self._definitions.items()}

    def sensor(self, equations: Equations) -> dict[str, Any]:
        what, signal, spread = f"the observable {quote(self.name)}", self._signal, self._spread
        with blaming(self._row.file, self._row.line, what):
            if self.read_as_logarithm:
                signal = formulas.call(self._scale, signal)
            elif self._scale == "log10":
                spread = formulas.multiply(spread, formulas.call("log", 10.0))
        law, key = ("laplace", "scale") if self._law == "laplace" else ("lognormal", "log_sd")
        noise = {"sd": equations.write(spread, what)}
        if self._law == "laplace" or self._scale != "lin":
            noise = {"distribution": law, key: noise["sd"]}
        return {"observes": equations.write(signal, what), "noise": noise}
