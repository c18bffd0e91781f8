"""The task `verify`: a design's promise, held against many simulated studies."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from pydantic_core import to_jsonable_python

from oedengine.errors import ProblemError, quote, suggest
from oedengine.files.documents import as_schedule
from oedengine.fitting.fit import estimable
from oedengine.fitting.following import Following, needs_a_filter
from oedengine.fitting.refitting import Refitting
from oedengine.fitting.studies import Outcomes, SimulatedStudies
from oedengine.fitting.verdict import MOST_FAILING, verdict, verified
from oedengine.journal import Journal, Stage, Stored
from oedengine.methods.sampled import generator_for
from oedengine.problem.limits import Limits
from oedengine.problem.request import Request
from oedengine.problem.schedules import ScheduleInput, parse_schedule
from oedengine.problem.shapes import path_of
from oedengine.protocols.setup import Setup
from oedengine.results import Description, Notice, Optimisation, Scored, Verification
from oedengine.runtime import Batch, Runtime, Tally
from oedengine.solving.context import outcome_fields
from oedengine.solving.scoring import Stream
from oedengine.study import Study

RUNS = 500
# A run can pause between rounds. Each has at least so many blocks, and there are at most so many rounds.
_ROUND, _MOST_ROUNDS = 8, 40
_MOST_WITH_ERRORS = 12


class Verifier:
    """Making one checks the request. `promising` is the one whose answer holds the promise."""

    def __init__(self, request: Request, runtime: Runtime, limits: Limits) -> None:
        self._request, self._runtime, self._limits = request, runtime, limits
        self._problem, self._truth = estimable(request.problem, "verify"), request.truth or {}
        for name in [name for name in self._truth if name not in self._problem.parameters][:1]:
            message = f"there is no parameter {quote(name)}{suggest(name, self._problem.parameters)}"
            raise ProblemError.at(path_of(("truth", name)), message)
        given = request.schedule is not None
        if not given and request.problem.plan_settings is None:
            raise ProblemError.at("plan", 'cannot be false if "verify" is to make its own plan; or give a schedule')
        self.promising = replace(request, task="evaluate" if given else "optimise", runs=None, truth=None)
        self._made: tuple[Any, SimulatedStudies] | None = None
        if request.schedule is not None:
            self._studies(request.schedule)

    @cached_property
    def _study(self) -> Study:
        return Study(self._problem, self._runtime, free=True)

    def _studies(self, schedule: ScheduleInput) -> SimulatedStudies:
        if self._made is None or self._made[0] != schedule:
            system = self._study.system
            if needs_a_filter(self._study):
                request = replace(self._request, problem=self._problem, schedule=schedule)
                self._made = schedule, Following(request, self._truth, self._runtime, self._limits)
            elif system.noisy and not self._study.objective.quantities.symbols.isdisjoint(system.states):
                message = (
                    'follows a state through process noise, which "verify" can do only for one subject with priors'
                )
                raise ProblemError.at("objective.of", message)
            else:
                self._made = (
                    schedule,
                    Refitting(Setup(self._problem, self._runtime), schedule, self._truth, self._limits),
                )
        return self._made[1]

    def describe(self, promise: Description) -> Description:
        memory = max(promise.memory_mib, self._made[1].memory if self._made else 0)
        return promise.model_copy(update={"memory_mib": memory, "task": "verify"})

    def _block(self, studies: SimulatedStudies, number: int) -> Tally:
        count = min(studies.block, (self._request.runs or RUNS) - number * studies.block)
        found = studies.outcomes(count, generator_for(self._problem.solver.seed, Stream.VERIFY, number))
        return {name: np.asarray(part, dtype=float) for name, part in found._asdict().items()}

    def compute(self, terms: dict[str, Any], index: int) -> Tally:
        """One block of another process's run."""
        return self._block(self._studies(parse_schedule(terms["verify"])), terms["first"] + index)

    def _round(self, schedule: ScheduleInput, numbers: range) -> list[Any]:
        studies, tallies = self._studies(schedule), list[Tally]()
        terms = {"verify": to_jsonable_python(schedule, by_alias=False, exclude_none=True), "first": numbers.start}
        batch = Batch(len(numbers), lambda index: self._block(studies, numbers[index]), lambda: terms)
        take: Callable[[], Tally] = partial(next, self._runtime.map_blocks(batch), {})
        while tally := self._runtime.unless_late(take, Tally) if tallies or numbers.start else take():
            # A block that the deadline cut short holds fits that were not finished.
            if self._runtime.out_of_time and (tallies or numbers.start):
                break
            tallies.append(tally)
            runs = self._request.runs or RUNS
            done = min((numbers.start + len(tallies)) * studies.block, runs)
            self._runtime.tell(f"simulating studies: {done:,} of {runs:,} done")
        return [np.concatenate([tally[name] for tally in tallies]) for name in Outcomes._fields] if tallies else []

    def run(self, promise: Scored, journal: Journal, seconds: Callable[[], float]) -> Stage[Verification]:
        plan = promise.plan if isinstance(promise, Optimisation) else None
        schedule = self._request.schedule or as_schedule(plan, "plan", self._request.problem)  # type: ignore[arg-type]
        studies, rounds = self._studies(schedule), []
        blocks = -(-(self._request.runs or RUNS) // studies.block)
        size = max(_ROUND, -(-blocks // _MOST_ROUNDS))
        for first in range(0, blocks, size):
            if (key := f"verify {first}") not in journal and first and self._runtime.out_of_time:
                break
            numbers = range(first, min(first + size, blocks))
            phase = "simulating studies"
            rounds.append((yield from journal.stage(phase, key, list[Stored], lambda: self._round(schedule, numbers))))  # noqa: B023
        found = Outcomes(*map(np.concatenate, zip(*filter(None, rounds), strict=True)))
        return self._result(promise, studies, found, seconds())

    def _result(self, promise: Scored, studies: SimulatedStudies, found: Outcomes, seconds: float) -> Verification:
        runs, good = int(found.simulated.sum()), found.converged > 0
        if (runs < (1 - MOST_FAILING) * len(good) and len(good) - runs > 1) or not runs:
            message = f"the model has no value or no noise in {1 - runs / len(good):.0%} of the simulated studies"
            raise ProblemError.at("truth" if self._truth else "parameters", f"{message}; narrow the distributions")
        plan = promise.plan if isinstance(promise, Optimisation) else None
        precision, errors = (
            plan.precision if plan and plan.precision else promise.precision,
            found.estimates - found.truths,
        )
        quantities = {
            name: verified(precision[name].after, errors[good, row], found.covered[good, row], row < _MOST_WITH_ERRORS)
            for row, name in enumerate(studies.names)
        }
        failed, models = runs - int(good.sum()), self._models(found)
        delivers, words = verdict(quantities, runs, failed, bool(self._truth))
        notices = [*promise.warnings, *self._notices(found, runs, failed)]
        fields = outcome_fields(self._request.problem, promise.method, promise.method_reason, notices, seconds)
        return Verification(
            quantities=quantities,
            runs=runs,
            failed=failed,
            delivers=delivers,
            verdict=words,
            analysis=studies.analysis,
            truth=to_jsonable_python(self._truth, by_alias=False, exclude_none=True),
            protocols=studies.protocols,
            planned=self._request.schedule is None,
            models=models,
            **fields,
        )

    def _models(self, found: Outcomes) -> dict[str, dict[str, float]]:
        labels, table = list(self._problem.models), np.zeros([len(self._problem.models)] * 2)
        if labels:
            np.add.at(table, tuple(found.models[found.converged > 0].T.astype(int)), 1)
        return {
            label: dict(zip(labels, (row / row.sum()).tolist(), strict=True))
            for label, row in zip(labels, table, strict=True)
            if row.any()
        }

    def _notices(self, found: Outcomes, runs: int, failed: int) -> Iterator[Notice]:
        if (reason := self._runtime.out_of_time) and len(found.simulated) < (self._request.runs or RUNS) + (failed > 0):
            cause = "reached its time limit" if reason == "time_limit" else "was interrupted"
            yield Notice(code=reason, message=f"The run {cause} after {runs:,} simulated studies.")
        if left := len(found.simulated) - runs:
            message = f"The model had no value or no noise in {left:,} simulated studies, which are left out."
            yield Notice(code="failed_draws", message=message)
        if failed:
            message = f"{failed:,} of the {runs:,} analyses did not converge. They are left out of the errors."
            yield Notice(code="failed_fits", message=message)
