"""All experiments as one model, whose controls say which is being run. So any of them can also be planned for."""

from collections.abc import Iterable, Sequence
from typing import Any

from oedengine.errors import quote
from oedengine.files.importing import formulas
from oedengine.files.importing.equations import Equations
from oedengine.files.importing.formulas import TIME, Formula, call
from oedengine.files.importing.petab_experiments import Changes, Experiment
from oedengine.files.importing.sbml import Model, Quantity

_LONGEST_CHAIN = 12


def _selected(control: str, options: Sequence[Formula], first: int = 0) -> Formula:
    if len(options) > _LONGEST_CHAIN:
        half = len(options) // 2
        early, late = _selected(control, options[:half], first), _selected(control, options[half:], first + half)
        return call("where", call("<", control, float(first + half)), early, late)
    pieces = [(call("==", control, float(first + place)), option) for place, option in enumerate(options[:-1])]
    return formulas.piecewise(pieces, options[-1])


def unify(model: Model, name: str, values: Sequence[Formula], own: bool = False) -> tuple[Formula, str, list[float]]:
    """One formula that can be each of the values, its control (or ""), and the setting that gives each.

    Numbers are the control itself, which is called `name` if that is its `own`. Among formulas it picks by place.
    """
    options = list(dict.fromkeys(values))
    if len(options) == 1:
        return options[0], "", []
    if len(numbers := [value for value in values if isinstance(value, float)]) == len(values):
        control = name if own else model.fresh(name)
        return control, control, numbers
    control, places = model.fresh(f"{name}_choice"), {option: float(place) for place, option in enumerate(options)}
    return _selected(control, options), control, [places[value] for value in values]


class Timetable:
    """Making one rewrites the model's starts."""

    def __init__(self, model: Model, experiments: list[Experiment], listed: set[str], version: int) -> None:
        """`listed` names the parameters of the parameter table."""
        self._model, self._experiments = model, experiments
        self.settings: dict[str, list[float]] = {}
        """control → its setting in each experiment."""
        self.levels: list[str] = []
        """The controls that are quantities of the model, and could be chosen."""
        self._resting: dict[str, Any] = {}
        self.start = min(experiment.start for experiment in experiments)
        self._resets = self._find_resets(listed, version)
        targets = [name for experiment in experiments for name in (*experiment.first, *experiment.at_start)]
        for name in dict.fromkeys(targets):
            self._vary_start(name)
        starts = [experiment.start for experiment in experiments]
        self._begins = self._vary("start_time", starts, [self.start] * len(starts))
        later = [name for experiment in experiments for changes in experiment.later.values() for name in changes]
        self.equations = Equations(model, {*self._resets, *later}, self._begins)

    def _is_dynamic(self, name: str) -> bool:
        quantity = self._model.quantities[name]
        is_set = any(name in event.values for event in self._model.events)
        return quantity.kind == "species" or quantity.rate is not None or is_set

    def _behind(self, roots: Iterable[Formula]) -> set[Formula]:
        """All that these formulas are worked out from."""
        seen: set[Formula] = set()
        waiting = [leaf for root in roots for leaf in formulas.leaves(root)]
        while waiting:
            if (leaf := waiting.pop()) not in seen:
                seen.add(leaf)
                if isinstance(leaf, str) and (quantity := self._model.quantities.get(leaf)):
                    waiting += formulas.leaves(quantity.rule or quantity.start or 0.0)
        return seen

    def _find_resets(self, listed: set[str], version: int) -> list[str]:
        """What must be a state that is set after the rest, because a control that differs until then would not do."""
        quantities, roots = self._model.quantities, [event.trigger for event in self._model.events]
        if version == 2:  # It works out initial assignments once, before the rest.
            roots += [own.start or 0.0 for own in quantities.values() if own.rate is None and not own.flows]
        watched = self._behind(roots)
        later = {name for item in self._experiments for changes in item.later.values() for name in changes}
        resets = [
            name
            for experiment in self._experiments
            for name, value in (experiment.at_start.items() if experiment.before is not None else ())
            if self._is_dynamic(name)
            or name in watched
            or name in later
            or any(not isinstance(leaf, float) and leaf not in listed for leaf in formulas.leaves(value))
        ]
        return list(dict.fromkeys(resets))

    def _vary(
        self, name: str, values: Sequence[Formula], resting: Sequence[Formula] = (), own: bool = False
    ) -> Formula:
        """One formula for a value in each experiment, which may be another until the rest is reached."""
        formula, control, settings = unify(self._model, name, [*values, *resting], own)
        if control:
            self.settings[control], before = settings[: len(values)], settings[len(values) :]
            rests = [place for place, experiment in enumerate(self._experiments) if experiment.before is not None]
            if before and any(before[place] != settings[place] for place in rests):
                kept = [before[place if place in rests else rests[0]] for place in range(len(values))]
                self._resting[control] = self._vary(f"{control}_before", kept)
        return formula

    def _vary_start(self, name: str) -> None:
        quantity, experiments = self._model.quantities[name], self._experiments
        if quantity.start is None and any(name not in experiment.first for experiment in experiments):
            lacking = next(experiment for experiment in experiments if name not in experiment.first)
            raise self._model.refusal(f"{quote(name)} has no value in the model, nor under {quote(lacking.name)}")
        first = [experiment.first.get(name, quantity.start or 0.0) for experiment in experiments]
        is_set = any(name in changes for experiment in experiments for changes in experiment.later.values())
        if self._is_dynamic(name) or name in self._resets or is_set:
            start = self._vary(f"{name}_initial", first)
        else:
            values = [item.at_start.get(name, value) for item, value in zip(experiments, first, strict=True)]
            start = self._vary(name, values, first, own=True)
        if isinstance(start, str) and start in self.settings:
            self.levels.append(start)
        quantity.start = 0.0 if start == name else start

    def _assigned(self, changes: Changes) -> dict[str, Any]:
        equations = self.equations
        values = equations.assign(changes, keep_concentrations=True)
        return {equations.name(name): equations.write(value, "a condition") for name, value in values.items()}

    def _after_rest(self, document: dict[str, Any]) -> None:
        changes = {
            name: self._vary(
                f"{name}_reset",
                [name if item.before is None else item.at_start.get(name, name) for item in self._experiments],
            )
            for name in self._resets
        }
        values = self.equations.assign(changes, keep_concentrations=True)
        tangled = any(self.equations.states_in([value]) & values.keys() - {name} for name, value in values.items())
        written = self._assigned(changes)
        if len(values) > 1 and (tangled or self._model.events):
            # Inputs act one after another, and events may fire between them. One event sets all at once.
            flag = self._model.fresh("rested")
            document["states"][flag] = {"initial": 0.0}
            document["events"].append({"when": f"{flag} > 0.5", "set": written})
            written = {flag: 1.0}
        document["inputs"] = [{"state": name, "set": value, "time": self.start} for name, value in written.items()]

    def _later_periods(self, document: dict[str, Any]) -> None:
        periods = [(time, tuple(changes.items())) for item in self._experiments for time, changes in item.later.items()]
        timed = TIME in self._behind(event.trigger for event in self._model.events)
        for number, (time, items) in enumerate(dict.fromkeys(period for period in periods if period[1]), 1):
            applies = [float(experiment.later.get(time) == dict(items)) for experiment in self._experiments]
            # PEtab changes the conditions first, and fires the model's own events of that instant after.
            due = call(">=", TIME, float(f"{time - timed * 1e-10 * (time - self.start):.15g}"))
            test = formulas.every(due, self._vary(f"makes_change_{number}", applies))
            document["events"].append(
                {"when": self.equations.write(test, "a period"), "set": self._assigned(dict(items))}
            )

    def sections(self) -> dict[str, Any]:
        """The model's keys, with the changes that the experiments make. Call it once."""
        equations = self.equations
        if isinstance(self._begins, str):
            if self._model.events:
                raise self._model.refusal("has events, so the experiments must all start at the same time")
            begun = call(">=", TIME, self._begins)
            equations.drift = {name: call("where", begun, rate, 0.0) for name, rate in equations.drift.items()}
        document = equations.sections()
        self._after_rest(document)
        self._later_periods(document)
        for control in self.settings:
            document["parameters"].pop(equations.name(control), None)
        return document

    @property
    def steady_state(self) -> bool | dict[str, Any]:
        """Of the experiments that begin with a rest."""
        controls = {self.equations.name(name): value for name, value in self._resting.items()}
        return {"controls": controls} if controls else True


def declare(model: Model, name: str) -> Quantity:
    """A parameter that only the tables have, unless the model has it."""
    return model.quantities.setdefault(name, Quantity("parameter"))
