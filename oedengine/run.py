"""One request as work that can pause, be saved and go on. The library, the command line and workers drive it."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that its threads are limited too)
from threadpoolctl import ThreadpoolController

from oedengine.designs.candidates import check_simulated
from oedengine.designs.design import design_of
from oedengine.designs.feasible import FeasibleSet
from oedengine.errors import ProblemError
from oedengine.journal import Journal, Progress, Stage
from oedengine.methods.base import EstimateOptions, Resolution
from oedengine.methods.sampled import SampledMethod
from oedengine.plans.rules import Rules
from oedengine.problem.limits import NO_LIMITS, Limits
from oedengine.problem.request import Request
from oedengine.problem.rivals import merged
from oedengine.problem.schedules import ScheduleInput
from oedengine.protocols.routing import job_for, under_fixed_conditions
from oedengine.results import Description, Result, Scored
from oedengine.runtime import Batch, Runtime, Tally
from oedengine.solving import optimising, tracking
from oedengine.solving.choice import choose_method, fall_back, method_class
from oedengine.solving.context import Context
from oedengine.solving.duration import expected_seconds
from oedengine.solving.scoring import Unusable
from oedengine.study import Study

if TYPE_CHECKING:
    from oedengine.fitting.fit import Fitter
    from oedengine.fitting.verify import Verifier

__all__ = ["BlockServer", "Progress", "Run", "describe"]

_TASKS: dict[str, Callable[[Context], Stage[Any]]] = {
    "optimise": optimising.optimise,
    "evaluate": optimising.evaluate,
    "simulate": tracking.simulate,
    "filter": tracking.filter_data,
}
# What each phase is called for people. Others go by their own names.
_STAGES = {
    "setup": "setting up",
    "surveying": "solving the model",
    "optimising": "improving the design",
    "planning": "placing whole readings",
    "windows": "finding each reading's window",
    "scoring": "scoring the design",
    "comparing": "comparing the designs",
}
# What the optimiser, the iterates and the result hold for each channel and time.
_BYTES_A_WEIGHT = 400


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def _one_blas_thread() -> AbstractContextManager[Any]:
    """BLAS rounds differently for each number of threads, so threads take whole blocks instead."""
    return _thread_pools().limit(limits=1, user_api="blas")


class Run:
    """Iterate over `steps()`; then read `result`. After any step, `checkpoint()` lets another Run go on from there."""

    result: Result

    def __init__(
        self,
        request: Request,
        runtime: Runtime | None = None,
        checkpoint: dict[str, Any] | None = None,
        time_limit: float | None = None,
        baseline: ScheduleInput | None = None,
    ) -> None:
        """With a `baseline`, the result is a comparison of the request's schedule with it."""
        self.request, self.runtime = request, runtime or Runtime()
        self._baseline = baseline
        self._journal = Journal(checkpoint and checkpoint["journal"], self._enter)
        self._began = time.monotonic() - (checkpoint["seconds"] if checkpoint else 0)
        self._limit = min(time_limit or math.inf, request.problem.solver.time_limit or math.inf)

    def _seconds(self) -> float:
        return time.monotonic() - self._began

    def _enter(self, phase: str) -> None:
        self.runtime.tell(_STAGES.get(phase, phase))

    def checkpoint(self) -> dict[str, Any]:
        return {"version": 1, "seconds": self._seconds(), "journal": self._journal.dump()}

    def steps(self) -> Iterator[Progress]:
        self.runtime.deadline = self._began + self._limit if self._limit < math.inf else None
        with _one_blas_thread():
            self._enter("setup")
            for progress in self._solve():
                self._enter(progress.phase)
                yield progress
                self.runtime.check()

    def _solve(self) -> Iterator[Progress]:
        limits = _machine_limits()
        if self.request.task == "fit":
            fitter = _fitter(self.request, self.runtime, limits)
            yield Progress("setup")
            self.result = yield from fitter.run(self._seconds)
        elif self.request.task == "verify":
            verifier = _verifier(self.request, self.runtime, limits)
            promise = yield from self._answer(verifier.promising, limits)
            self.result = yield from verifier.run(promise, self._journal, self._seconds)
        else:
            self.result = yield from self._answer(self.request, limits)

    def _answer(self, asked: Request, limits: Limits) -> Stage[Any]:
        request = _merged(asked)
        if job := job_for(request, self.runtime, limits, self._baseline):
            yield Progress("setup")
            result = yield from job.run(self._journal, self._seconds)
        else:
            request = under_fixed_conditions(request, limits)
            result = yield from self._for_one_subject(request, limits)
        if self._baseline is not None:
            return result
        if (request is not asked or request.problem.objective.individual) and result.problem:
            result.problem = asked.problem.document()
        if isinstance(result, Scored) and result.problem and (given := asked.schedule):
            result.given = given if isinstance(given, str) else given.model_dump(mode="json", exclude_none=True)
        return result

    def _for_one_subject(self, request: Request, limits: Limits) -> Stage[Any]:
        study = Study(request.problem, self.runtime)
        task = _TASKS[request.task] if self._baseline is None else _comparing(self._baseline)
        context = Context(request, study, self._journal, choose_method(study), self._seconds)
        _check(context, limits)
        yield Progress("setup")
        try:
            if "fallback" not in self._journal:
                return (yield from task(context))
            failure = self._journal.open("fallback", str, str)
        except Unusable as error:
            failure = self._journal.open("fallback", str, error.__str__)
        return (yield from task(replace(context, choice=fall_back(study, context.choice, failure))))


def _fitter(request: Request, runtime: Runtime, limits: Limits) -> "Fitter":
    from oedengine.fitting.fit import Fitter

    return Fitter(request, runtime, limits)


def _verifier(request: Request, runtime: Runtime, limits: Limits) -> "Verifier":
    from oedengine.fitting.verify import Verifier

    return Verifier(request, runtime, limits)


def _merged(request: Request) -> Request:
    """With its rival models as one problem. `predict` keeps them apart."""
    if not request.problem.models or request.task == "predict":
        return request
    return replace(request, problem=merged(request.problem))


def _comparing(baseline: ScheduleInput) -> Callable[[Context], Stage[Any]]:
    return partial(optimising.compare, baseline=baseline)


def _machine_limits() -> Limits:
    """A request has passed its limits already, but for the memory that this machine has."""
    import psutil

    return replace(NO_LIMITS, max_memory_mib=int(psutil.virtual_memory().total) >> 20)


def _check(context: Context, limits: Limits) -> int:
    """Refuse what is wrong or too large before any long work. Returns the estimated memory in MiB."""
    study, request = context.study, context.request
    system = study.system
    weights = len(system.sensors.channels) * study.problem.time.size
    needed_bytes = context.choice.method.memory(study) + _BYTES_A_WEIGHT * weights
    needed = limits.afford(needed_bytes, "use fewer times, channels or atoms")
    for index, datum in enumerate(study.problem.data):
        check_simulated(system, datum.time, f"data[{index}].time")
    if request.task == "filter":
        return needed
    candidates = context.candidates
    system.sensors.whiten(candidates.times, np.ones((len(system.sensors.row_channel), len(candidates.times))))
    if request.task == "optimise":
        feasible = FeasibleSet(candidates, context.budget or max(candidates.committed, 1.0))
        Rules.of(candidates)
        for path, schedule in (("schedule", request.schedule), ("start", request.start)):
            design_of(schedule or "uniform", candidates, feasible.budget, path)
    elif request.start is not None:
        raise ProblemError.at("start", 'is only for the task "optimise"; give "schedule" instead')
    else:
        context.design(request.schedule)
    return needed


def describe(request: Request, limits: Limits | None = None) -> Description:
    """What the engine makes of a request, without solving it. Raises ProblemError if it would refuse it."""
    description = _described(request, limits)
    description.expected_seconds = expected_seconds(request, description)
    return description


def _described(request: Request, limits: Limits | None) -> Description:
    if request.task == "fit":
        return _fitter(request, Runtime(), limits or Limits()).describe()
    if request.task == "verify":
        verifier = _verifier(request, Runtime(), limits or Limits())
        return verifier.describe(describe(verifier.promising, limits))
    request = _merged(request)
    if job := job_for(request, Runtime(), limits or Limits()):
        return job.describe()
    request = under_fixed_conditions(request, limits or Limits())
    study = Study(request.problem)
    system = study.system
    context = Context(request, study, Journal(), choose_method(study), float)
    memory = _check(context, limits or Limits())
    return Description(
        name=study.problem.name,
        unknowns=[name for name in system.prior.names if name],
        states=system.states,
        channels=system.sensors.names.names,
        times=(system.grid if request.task == "filter" else context.candidates.times).tolist(),
        time_unit=study.problem.time.unit,
        objective=study.objective.kind,
        of=study.objective.names,
        method=context.choice.method.name,
        method_reason=context.choice.reason,
        memory_mib=memory,
        warnings=[*system.notices, *context.choice.notices],
        controls=list(study.problem.controls),
    )


class BlockServer:
    """Computes blocks of another process's run, with the same numbers that it would get itself."""

    def __init__(self, request: Request, runtime: Runtime | None = None) -> None:
        self._request, self._runtime = request, runtime
        self._method: SampledMethod | None = None
        self._batch: tuple[dict[str, Any], Batch] | None = None

    @cached_property
    def _study(self) -> Study:
        return Study(self._request.problem, self._runtime)

    @cached_property
    def _job(self) -> Any:
        request = self._verifier.promising if self._request.task == "verify" else self._request
        return job_for(request, self._runtime or Runtime(), NO_LIMITS)

    @cached_property
    def _verifier(self) -> "Verifier":
        return _verifier(self._request, self._runtime or Runtime(), NO_LIMITS)

    def _method_for(self, description: dict[str, Any]) -> SampledMethod:
        kind, times = method_class(description["method"]), np.array(description["times"])
        method = self._method if isinstance(self._method, kind) else kind(self._study, times)
        assert isinstance(method, SampledMethod)
        method = method if np.array_equal(method.times, times) else method.at(times)
        self._method = method = method.at_resolution(Resolution(**description["resolution"]))
        return method

    def compute(self, description: dict[str, Any], index: int) -> Tally:
        with _one_blas_thread():
            if "verify" in description:
                return self._verifier.compute(description, index)
            if "method" not in description:
                return self._job.compute(description, index)
            if self._batch is None or self._batch[0] != description:
                given, counts = description["options"], np.array(description["counts"])
                options = EstimateOptions(**given | {"stream": tuple(given["stream"])})
                self._batch = description, self._method_for(description).batch(counts, options)
            return self._batch[1].compute(index)
