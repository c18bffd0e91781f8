"""Re-planning as readings arrive."""

import json
import os
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

from oedengine import tasks
from oedengine.errors import NothingToPlan, ProblemError, quote
from oedengine.model.controls import Controls
from oedengine.problem.channels import ChannelNames
from oedengine.problem.format import Problem, ProblemLike, as_problem
from oedengine.problem.question import Datum
from oedengine.problem.request import Request
from oedengine.problem.schedules import Weights
from oedengine.results import Filtering, Optimisation, PlannedReading, Result, Scored
from oedengine.run import describe

_FORMAT = "oedengine experiment"


def _with_data(problem: Problem, data: Sequence[Any], now: float | None) -> Problem:
    """The problem with these readings too. Faults are numbered as in the new readings' own list."""
    document = problem.document() | {"data": list(data), "now": None}
    fresh = Problem.model_validate(document).data
    present = problem.time.start if problem.now is None else problem.now
    latest = max([present, *(datum.time for datum in (*problem.data, *fresh))])
    return Problem.model_validate(document | {"data": [*problem.data, *fresh], "now": latest if now is None else now})


def _remaining(problem: Problem, fresh: Sequence[Datum], budget: float | None) -> tuple[dict[str, Any], float | None]:
    """The problem's document with the new readings taken off its limits, and what is left of its budget."""
    document, names = problem.document(), ChannelNames(problem)
    used = Counter(names.find(datum, "data") for datum in fresh)
    spent = 0.0
    for name, sensor in problem.all_sensors.items():
        counts = [count for channel, count in used.items() if names.sensors[channel] == name]
        spent += 0 if sensor.permanent else sensor.cost * sum(counts)
        if counts and sensor.max_readings is not None:
            for owner in (document, *document.get("models", {}).values()):
                owner.get("sensors", {}).get(name, {})["max_readings"] = max(sensor.max_readings - max(counts), 0)
    for name, resource in problem.resources.items():
        own = Counter(
            (datum.time, channel)
            for datum in fresh
            if names.sensors[channel := names.find(datum, "data")] in resource.sensors
        )
        times = {time: max(n for (at, _), n in own.items() if at == time) for time, _ in own}
        uses = sum((times if resource.together else own).values())
        spent += resource.cost * uses
        if resource.max_readings is not None:
            document["resources"][name]["max_readings"] = max(resource.max_readings - uses, 0)
    if (settings := problem.plan_settings) and settings.required:
        taken = Counter((names.find(datum, "data"), datum.time) for datum in fresh)
        due = (
            item.model_copy(update={"count": item.count - taken[names.find(item, ""), item.time]})
            for item in settings.required
        )
        document["plan"]["required"] = [item for item in due if item.count > 0 and item.time >= (problem.now or 0)]
    # Data belong to one subject, so every limit on its spending becomes the one budget.
    name, group = next(iter(problem.all_groups.items()))
    stated = document.get("groups", {}).get(name, {}).pop("budget", None)
    allowed = group.budget or problem.budget
    if (total := document.pop("total_budget", None)) is not None and isinstance(allowed, float):
        allowed = min(allowed if stated or "budget" in document else total, total - group.cost)
    document |= {"budget": stated} if stated else {}
    if budget is None and isinstance(allowed, float | int):
        budget = float(f"{allowed - spent:.12g}")
    return document, budget


def _rest_of(result: Result | None, now: float) -> Weights | None:
    """What an earlier schedule still has ahead of it."""
    if not isinstance(result, Scored):
        return None
    first = sum(time < now for time in result.schedule.times)
    weights = [row[first:] for row in result.schedule.weights]
    times, channels = result.schedule.times[first:], result.schedule.channels
    return Weights(weights=weights, times=times, channels=channels) if any(map(any, weights)) else None


def replan(
    request: Request, result: Result | None, data: Sequence[Any], now: float | None = None, budget: float | None = None
) -> Request:
    """The request that plans the rest of an experiment, starting from the old schedule.

    The new readings' cost is taken off the budget, unless the budget for the rest is given.
    """
    problem = _with_data(request.problem, data, now)
    document, left = _remaining(problem, problem.data[len(request.problem.data) :], budget)
    if left is not None and left <= 0 and budget is None:
        raise ProblemError.at("budget", "is used up by these readings; give a budget for the rest of the experiment")
    rest = Problem.model_validate(document if left is None else document | {"budget": left})
    return Request(rest, "optimise", None, _rest_of(result, rest.now or 0))


def _refuse_open_conditions(problem: Problem) -> None:
    """Readings are recorded without the settings that they were taken under."""
    if not problem.has_one_subject:
        raise ProblemError.at("groups", 'an experiment follows one subject; list finished ones under "earlier"')
    controls = Controls(problem, next(iter(problem.all_groups.values())))
    for name in [name for name, place in controls.places.items() if controls.chosen[place].any()][:1]:
        message = "must be fixed before an experiment begins; optimise first, and give it the plan's setting"
        raise ProblemError.at(f"controls.{name}", message)


def _cheapest(problem: Problem) -> float:
    return min(
        sensor.cost + sum(resource.cost for resource in problem.resources.values() if name in resource.sensors)
        for name, sensor in problem.all_sensors.items()
    )


class Experiment:
    """An experiment under way: ask for the next reading, record it, and the rest is planned anew.

    Recorded readings are paid from the problem's budget. Those in its own `data` are free.
    """

    def __init__(self, problem: ProblemLike) -> None:
        self.problem = as_problem(problem)
        if self.problem.plan_settings is None:
            raise ProblemError.at("plan", "is false, but an experiment needs whole readings; remove it")
        _refuse_open_conditions(self.problem)
        self.readings: list[Datum] = []
        self._latest: Optimisation | None = None
        self._earlier: Optimisation | None = None

    def _current(self) -> Problem:
        return _with_data(self.problem, self.readings, None) if self.readings else self.problem

    @property
    def budget_left(self) -> float | None:
        """None if the budget is `reach`."""
        return _remaining(self._current(), self.readings, None)[1]

    def plan(self) -> Optimisation:
        """The best use of what is left, given the readings so far."""
        if self._latest is None:
            request = replan(Request(self.problem), self._earlier, self.readings)
            self._latest = tasks.optimise(request.problem, start=request.start)
        return self._latest

    def next_reading(self) -> PlannedReading | None:
        """The first reading of the present plan; None once the budget, the sensors or the time have run out."""
        left = self.budget_left
        if left is not None and left < _cheapest(self.problem) * (1 - 1e-9):
            return None
        try:
            plan = self.plan().plan
        except NothingToPlan:
            return None
        return plan.readings[0] if plan else None

    def record(
        self,
        time: float,
        sensor: str | None,
        value: float | Sequence[float] | Mapping[str, float | str],
        site: Mapping[str, float] | None = None,
    ) -> None:
        """Add one reading, or as `{"below": 0.05}` one beyond a limit. A reading that is refused changes nothing."""
        listed = value.tolist() if hasattr(value, "tolist") else value
        outcome = dict(value) if isinstance(value, Mapping) else {"value": listed}
        datum = {**outcome, "time": time, "sensor": sensor, "site": site}
        checked = _with_data(self._current(), [datum], None)
        if not checked.is_population:
            describe(Request(checked, "filter"))
        self.readings.append(checked.data[-1])
        self._earlier, self._latest = self._latest or self._earlier, None

    def posterior(self) -> Filtering:
        """The means, sds and densities that the readings so far give."""
        return tasks.filter(self._current())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a JSON file. The old file stays whole until the new one is."""
        results = {"latest": self._latest, "earlier": self._earlier}
        stored = {
            "format": _FORMAT,
            "version": 1,
            "problem": self.problem.document(),
            "readings": [reading.model_dump(mode="json", exclude_none=True) for reading in self.readings],
            **{key: result and result.model_dump(mode="json", exclude={"problem"}) for key, result in results.items()},
        }
        partial = Path(f"{os.fspath(path)}.partial")
        with partial.open("w", encoding="utf-8") as file:
            json.dump(stored, file)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        from oedengine.files.documents import read_document

        stored = read_document(path)
        if stored.get("format") != _FORMAT or stored.get("version") != 1:
            message = f"{quote(Path(path).name)} is not an experiment that this release saved or can open"
            raise ProblemError.at("", message)
        experiment = cls(stored["problem"])
        data = _with_data(experiment.problem, stored["readings"], None).data
        experiment.readings = data[len(experiment.problem.data) :]
        results = (stored[key] and Optimisation.model_validate(stored[key]) for key in ("latest", "earlier"))
        experiment._latest, experiment._earlier = results
        return experiment
