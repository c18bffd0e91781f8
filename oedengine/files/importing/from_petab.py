"""A problem from a PEtab problem. Its measurements are `earlier`, and each experiment is a group that may be rerun."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

from oedengine.errors import ProblemError, quote, suggest
from oedengine.files.importing.drafts import Draft
from oedengine.files.importing.folders import Folder
from oedengine.files.importing.from_sbml import free_value
from oedengine.files.importing.petab_controls import Timetable, declare
from oedengine.files.importing.petab_experiments import Experiment, Vocabulary, condition_targets, read_experiments
from oedengine.files.importing.petab_math import is_id
from oedengine.files.importing.petab_observables import Observable, Settings, placeholders
from oedengine.files.importing.petab_parameters import guess_of, is_estimated
from oedengine.files.importing.petab_tables import Row, Tables, by_id
from oedengine.files.importing.sbml import blaming, read_model
from oedengine.files.text import fault
from oedengine.problem.limits import Limits

_READINGS = 10.0
_COMMENTS = {
    "time": "Decide: new readings are planned up to the last time that was measured. Would you go on for longer?",
    "parameters": "Each estimated parameter is a guess at its nominal value. All are to be learnt, unless you\n"
    "name those that matter: objective: {of: [...]}",
    "controls": "What differs between experiments or measurements. A name that ends in _choice picks a formula.",
    "groups": "Decide: each experiment may be run once more. Remove those that you would not run, or leave a control\n"
    "out of a group to have it chosen.",
    "budget": "Decide: how many more readings can you take?",
    "total_budget": "Decide: how many more readings can you take, in all the groups together?",
    "earlier": "The measurements. Each row is its place in the measurement table, counted from 0.",
}


def _known(chosen: Sequence[str], names: Sequence[str], path: str, what: str) -> None:
    for name in chosen:
        if name not in names:
            raise ProblemError.at(path, f"the PEtab problem has no {what} {quote(name)}{suggest(name, names)}")


class _Import:
    def __init__(self, folder: Folder, name: str, unknown: Sequence[str], observe: Sequence[str]) -> None:
        self._tables = tables = Tables(folder, name)
        self.model = model = read_model(folder, tables.model_file)
        names = Vocabulary(tables, model)
        self._guesses = self._parameters(names, unknown)
        for target in filter(is_id, map(names.own, condition_targets(tables))):
            # A condition may set a parameter that only an observable uses.
            if any(target in row["observableFormula"] or target in row["noiseFormula"] for row in tables.observables):
                declare(model, target)
        self._experiments = read_experiments(tables, names)
        if len(self._experiments) > Limits.max_protocols:
            raise fault(name, None, f"has more experiments than the limit max_protocols of {Limits.max_protocols:,}")
        self._observables = self._read_observables(names)
        _known(observe, list(self._observables), "observe", "observable")
        self._observed = observe or list(self._observables)
        self._timetable = Timetable(model, self._experiments, names.listed, tables.version)
        rests = [experiment.before is not None for experiment in self._experiments]
        self._rests = 2 * sum(rests) >= len(rests)
        """Whether the planned runs begin with a rest, as most of the earlier ones did."""

    def _parameters(self, names: Vocabulary, unknown: Sequence[str]) -> dict[str, Any]:
        rows, model, guesses = by_id(self._tables.parameters, "parameterId"), self.model, {}
        _known(unknown, list(rows), "unknown", "parameter")
        for name, row in rows.items():
            if not is_id(own := names.own(name)) or own in model.taken:
                raise row.refusal(f"{quote(name)} cannot be a parameter's id, or is the name of a reaction's own")
            if (quantity := declare(model, own)).rule is not None:
                raise row.refusal(f"{quote(name)} cannot be in the parameter table, since a rule of the model sets it")
            if is_estimated(row) or name in unknown:
                guess = guess_of(row, self._tables.version, model.notes)
                quantity.start = guess["guess"]
                if name in unknown or not unknown:
                    guesses[free_value(model, own)] = guess
            else:
                quantity.start = row.number("nominalValue")
        return guesses

    def _read_observables(self, names: Vocabulary) -> dict[str, Observable]:
        tables, found = self._tables, {}
        rows = by_id(tables.observables, "observableId")
        measured: dict[str, dict[int, Row]] = defaultdict(dict)
        for number, row in enumerate(tables.measurements):
            if (name := row.required("observableId")) not in rows:
                raise row.refusal(f"unknown observable {quote(name)}{suggest(name, rows)}")
            measured[name][number] = row
        for name, row in rows.items():
            if measured[name] or not any(placeholders(row, kind, tables.version) for kind in ("observable", "noise")):
                found[name] = Observable(row, measured[name], self.model, names, tables.version)
                if found[name].read_as_logarithm:
                    self.model.notes.append(
                        f"{quote(name)} has log-Laplace noise, so its sensor, its values and their likelihood are "
                        "those of its logarithm."
                    )
            else:
                self.model.notes.append(f"{quote(name)} is left out: no measurement gives its placeholders a value.")
        return found

    def _settings(self, place: int) -> dict[str, float]:
        name = self._timetable.equations.name
        return {name(control): values[place] for control, values in self._timetable.settings.items()}

    def _reading(self, experiment: Experiment, number: int) -> dict[str, Any]:
        row = self._tables.measurements[number]
        if (time := row.number("time")) < experiment.start:
            raise row.refusal(f"the time {time:g} lies before the experiment starts, at {experiment.start:g}")
        value = self._observables[row["observableId"]].value(row)
        return {
            "time": "steady" if time == math.inf else time,
            "sensor": row["observableId"],
            "value": value,
            "row": number,
        }

    def _runs(self, place: int, experiment: Experiment) -> list[dict[str, Any]]:
        """One, unless its measurements of one observable differ in their placeholders."""
        runs: list[dict[str, Any]] = []
        seen: dict[str, dict[Settings, int]] = defaultdict(dict)
        rests = experiment.before is not None
        start = {} if rests == self._rests else {"steady_state": rests and self._timetable.steady_state}
        for number in experiment.measurements:
            name = self._tables.measurements[number]["observableId"]
            settings = self._observables[name].settings[number]
            if (layer := seen[name].setdefault(settings, len(seen[name]))) == len(runs):
                runs.append({"controls": self._settings(place), **start, "readings": []})
            runs[layer]["controls"] |= dict(settings)
            runs[layer]["readings"].append(self._reading(experiment, number))
        return [{key: value for key, value in run.items() if value != {}} for run in runs]

    def _group(self, place: int, experiment: Experiment) -> dict[str, Any] | None:
        """It may use the sensors whose placeholders have a value under its conditions."""
        controls, sensors = self._settings(place), []
        for name in self._observed:
            observable = self._observables[name]
            own = [number for number in experiment.measurements if number in observable.settings]
            controls |= dict(observable.usual(own)) if own else {}
            if own or not any(observable.settings.values()):
                sensors.append(name)
        if not sensors:
            return None
        limited = {"sensors": sensors} if len(sensors) < len(self._observables) else {}
        waits = {"windows": [[experiment.start, self._end]]} if experiment.start > self._timetable.start else {}
        return ({"controls": controls} if controls else {}) | limited | waits

    @property
    def _end(self) -> float:
        times = [row.number("time") for row in self._tables.measurements]
        times += [time for experiment in self._experiments for time in experiment.later]
        last_start = max(experiment.start for experiment in self._experiments)
        return max((time for time in times if last_start < time < math.inf), default=last_start + 100)

    def _groups(self) -> dict[str, Any]:
        groups, uses = {}, Counter[str]()
        for place, experiment in enumerate(self._experiments):
            if (experiment.before is not None) != self._rests:
                differs = "lacks the others' pre-equilibration" if self._rests else "has a pre-equilibration of its own"
                self.model.notes.append(f"{quote(experiment.name)} {differs}, so no new readings are planned for it.")
            elif (group := self._group(place, experiment)) is not None:
                uses[experiment.name] += 1
                groups[experiment.name + "'" * (uses[experiment.name] - 1)] = group
        if not groups and self._observed:
            raise ProblemError.at("observe", "none of the experiments that can be planned for reads these observables")
        return groups

    def _controls(self) -> dict[str, Any]:
        timetable, controls = self._timetable, dict[str, Any](self._settings(0))
        for control in timetable.levels:
            name = timetable.equations.name(control)
            controls[name] = {"values": sorted(set(timetable.settings[control])), "value": controls[name]}
        for observable in self._observables.values():
            controls |= dict(observable.usual(list(observable.settings))) if observable.settings else {}
        return controls

    def document(self) -> dict[str, Any]:
        timetable, equations = self._timetable, self._timetable.equations
        document = {"name": self._tables.title.strip("_") or self.model.name, **timetable.sections()}
        document["parameters"] |= {equations.name(name): guess for name, guess in self._guesses.items()}
        for observable in self._observables.values():
            document["definitions"] |= observable.definitions(equations)
        time = {"start": timetable.start or None, "end": self._end, "unit": self.model.time_unit}
        groups = self._groups()
        return document | {
            "time": {key: value for key, value in time.items() if value is not None},
            "controls": self._controls(),
            "steady_state": timetable.steady_state if self._rests else None,
            "sensors": {name: observable.sensor(equations) for name, observable in self._observables.items()},
            "groups": groups if any(groups.values()) else {},
            "total_budget" if len(groups) > 1 and any(groups.values()) else "budget": _READINGS,
            "earlier": [run for pair in enumerate(self._experiments) for run in self._runs(*pair)],
        }


def draft_from_petab(folder: Folder, name: str, unknown: Sequence[str], observe: Sequence[str]) -> Draft:
    with blaming(name, None, "a formula"):
        imported = _Import(folder, name, unknown, observe)
        return Draft(imported.model.file, imported.document(), dict(_COMMENTS), imported.model.notes)
