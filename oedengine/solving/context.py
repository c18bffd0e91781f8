"""What the stages of one run share."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from oedengine import __version__
from oedengine.designs.candidates import Candidates, tidied
from oedengine.designs.design import Design, design_of
from oedengine.designs.kinks import NEAR, Kink, barred_spans, find_kinks
from oedengine.designs.time_scales import TimeScales, time_scales
from oedengine.journal import Found, Journal, Progress, Stage, State
from oedengine.methods.base import Method
from oedengine.plans.limits import named_limits
from oedengine.plans.planner import Planner
from oedengine.plans.rules import Rules
from oedengine.problem.format import Problem
from oedengine.problem.question import MethodName
from oedengine.problem.request import Request
from oedengine.problem.schedules import ScheduleInput
from oedengine.results import Iterate, Notice, Step, distinct
from oedengine.solving.choice import Choice
from oedengine.solving.scoring import Scorer, Stream
from oedengine.study import Study

_MOST_HISTORY = 500
_MEASURING = ("scoring", "comparing", "planning")


class History(State):
    """The iterates so far, thinned to every `stride`-th."""

    count: int = 0
    stride: int = 1
    steps: list[Step] = []


@dataclass
class Context:
    request: Request
    study: Study
    journal: Journal
    choice: Choice
    seconds: Callable[[], float]
    _latest: Scorer | None = field(default=None, init=False)

    @cached_property
    def candidates(self) -> Candidates:
        return Candidates(self.study)

    @cached_property
    def scorer(self) -> Scorer:
        study, solver = self.study, self.study.problem.solver
        may_give_up = solver.method == "auto" and not solver.atoms and not study.system.runs
        return Scorer(self.choice.method(study, self.candidates.times), may_give_up)

    @cached_property
    def time_scales(self) -> TimeScales:
        return time_scales(self.study)

    @cached_property
    def kinks(self) -> list[Kink]:
        return find_kinks(self.study)

    @cached_property
    def first_candidates(self) -> Candidates:
        """Those that a search starts on. Listed times are the user's choice, so none of them is barred."""
        if self.candidates.listed:
            return self.candidates
        fast = tidied(self.study, self.time_scales.times)
        return Candidates(self.study, fast).barring(barred_spans(self.study, self.kinks, NEAR))

    def scorer_on(self, candidates: Candidates) -> Scorer:
        """It keeps its methods on these times, for as long as no other times are asked for."""
        if np.array_equal(candidates.times, self.candidates.times):
            return self.scorer
        if self._latest is None or not np.array_equal(candidates.times, self._latest.base.times):
            self._latest = self.scorer.at(candidates.times)
        return self._latest

    @property
    def budget(self) -> float | None:
        budget = self.study.problem.budget
        return budget if isinstance(budget, float | int) else None

    def design(self, schedule: ScheduleInput | None, path: str = "schedule") -> Design:
        return design_of(schedule or "uniform", self.candidates, self.budget, path)

    def stage(self, phase: str, key: str, kind: Any, make: Callable[[], Found]) -> Stage[Found]:
        """Once time is up, stages that measure take a rough way. One that is caught on the other begins again."""
        make = partial(self.study.runtime.unless_late, make, make) if phase in _MEASURING else make
        return self.journal.stage(phase, f"{self.choice.method.name} {key}", kind, make)

    def open(self, key: str, kind: Any, make: Callable[[], Found]) -> Found:
        return self.journal.open(f"{self.choice.method.name} {key}", kind, make)

    def planner(self, key: str, rules: Rules, method: Method, budget: float) -> Planner:
        return Planner(self.journal, f"{self.choice.method.name} {key}", rules, method, budget, (Stream.PLAN,))

    @property
    def history(self) -> History:
        return self.journal.open("history", History, History)

    def record(self, value: float, standard_error: float | None, relative_gap: float, weights: Any) -> Progress:
        """Number an iterate. The numbers run on through every search of a run."""
        history = self.history
        fields: Any = {"iteration": history.count, "value": value, "standard_error": standard_error}
        fields |= {"relative_gap": relative_gap, "seconds": self.seconds()}
        if history.steps and history.steps[-1].iteration % history.stride:
            history.steps.pop()
        history.steps.append(Step(**fields))
        if len(history.steps) >= _MOST_HISTORY:
            history.stride, history.steps = 2 * history.stride, [*history.steps[:-1:2], history.steps[-1]]
        history.count += 1
        return Progress("optimising", Iterate.model_construct(weights=weights.tolist(), **fields))

    def outcome(self, notices: list[Notice]) -> dict[str, Any]:
        """The fields that every result has."""
        notices = [*self.study.system.notices, *self.choice.notices, *notices]
        if (late := self.study.runtime.out_of_time) and all(notice.code != late for notice in notices):
            cause = "reached its time limit" if late == "time_limit" else "was interrupted"
            notices.append(Notice(code=late, message=f"The run {cause}, so its figures may be rougher than usual."))
        return outcome_fields(self.study.problem, self.choice.method.name, self.choice.reason, notices, self.seconds())

    def unspent(self, spent: float) -> list[Notice]:
        if self.budget is None or math.isclose(spent, self.budget, rel_tol=1e-9) or spent > self.budget:
            return []
        limits = named_limits(self.candidates, for_plan=False)
        message = f"A schedule can spend only {spent:g} of the budget of {self.budget:g}, because of {limits}."
        return [Notice(code="budget_unspent", message=message)]


def outcome_fields(
    problem: Problem, method: MethodName | None, reason: str, notices: list[Notice], seconds: float
) -> dict[str, Any]:
    """The fields of `results.Outcome`."""
    large = problem.simulations or (problem.linear and len(problem.linear.states) > 200)
    return {
        "name": problem.name,
        "time_unit": problem.time.unit,
        "method": method,
        "method_reason": reason,
        "warnings": distinct(notices),
        "seed": problem.solver.seed,
        "seconds": seconds,
        "engine": __version__,
        "problem": None if large else problem.document(),
    }
