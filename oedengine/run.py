"""One request as work that can pause, be saved and go on. The library, the command line and workers drive it."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from functools import cache, cached_property
from typing import Any

import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that its threads are limited too)
from threadpoolctl import ThreadpoolController

from oedengine.designs.candidates import check_simulated
from oedengine.designs.design import design_of
from oedengine.designs.feasible import FeasibleSet
from oedengine.errors import ProblemError, quote
from oedengine.journal import Journal, Progress, Stage
from oedengine.methods.base import Ask
from oedengine.methods.sampled import SampledMethod
from oedengine.model.system import Model
from oedengine.plans.rules import Rules
from oedengine.problem.limits import Limits
from oedengine.problem.request import Request
from oedengine.results import Description, Notice, Result
from oedengine.runtime import Batch, Runtime, Tally
from oedengine.solving import optimising, tracking
from oedengine.solving.choice import choose_method, method_class
from oedengine.solving.context import Context
from oedengine.solving.scoring import Unusable

__all__ = ["BlockServer", "Progress", "Run", "describe"]

_TASKS: dict[str, Callable[[Context], Stage[Any]]] = {
    "optimise": optimising.optimise,
    "evaluate": optimising.evaluate,
    "simulate": tracking.simulate,
    "filter": tracking.filter_data,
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
        task: Callable[[Context], Stage[Any]] | None = None,
    ) -> None:
        """`task` does other work than the request's own."""
        self.request, self.runtime = request, runtime or Runtime()
        self._task = task or _TASKS[request.task]
        self._journal = Journal(checkpoint and checkpoint["journal"])
        self._began = time.monotonic() - (checkpoint["seconds"] if checkpoint else 0)
        self._limit = min(time_limit or math.inf, request.problem.solver.time_limit or math.inf)

    def _seconds(self) -> float:
        return time.monotonic() - self._began

    def checkpoint(self) -> dict[str, Any]:
        return {"version": 1, "seconds": self._seconds(), "journal": self._journal.dump()}

    def steps(self) -> Iterator[Progress]:
        self.runtime.deadline = self._began + self._limit if self._limit < math.inf else None
        with _one_blas_thread():
            for progress in self._solve():
                yield progress
                self.runtime.check()

    def _solve(self) -> Iterator[Progress]:
        model = Model(self.request.problem, self.runtime)
        context = Context(self.request, model, self._journal, *choose_method(model), self._seconds)
        _check(context, Limits(max_memory_mib=_machine_mib()))
        yield Progress("setup")
        try:
            if "fallback" not in self._journal:
                self.result = yield from self._keeping_notices(context)
                return
            failure = self._journal.open("fallback", str, str)
        except Unusable as error:
            failure = self._journal.open("fallback", str, error.__str__)
        message = f"The method {quote(context.method)} cannot resolve this problem, since {failure}."
        if obstacle := method_class("linearised").obstacle(model):
            raise ProblemError.at("solver.method", f'{message} Nor can "linearised", since {obstacle}')
        message += " The model is linearised instead, so the figures are approximate."
        if context.method == "zakai" and not method_class("particle").obstacle(model):
            message += ' The method "particle" needs neither a grid nor a linearisation, and may do better.'
        model.notice("linearised", message)
        reason = f"{quote(context.method)} could not resolve the problem: {failure}"
        self.result = yield from self._keeping_notices(
            Context(self.request, model, self._journal, "linearised", reason, self._seconds)
        )

    def _keeping_notices(self, context: Context) -> Stage[Any]:
        """Notices may come from work that a resumed run skips, so the journal holds their list."""
        model = context.model
        kept = self._journal.open("notices", list[Notice], list)
        kept += [notice for notice in model.notices if notice not in kept]
        model.notices = kept
        return self._task(context)


def _machine_mib() -> int:
    import psutil

    return int(psutil.virtual_memory().total) >> 20


def _check(context: Context, limits: Limits) -> int:
    """Refuse what is wrong or too large before any long work. Returns the estimated memory in MiB."""
    model, request = context.model, context.request
    weights = len(model.sensors.channels) * model.problem.time.size
    needed = math.ceil((method_class(context.method).memory(model) + _BYTES_A_WEIGHT * weights) / 2**20)
    if needed > limits.max_memory_mib:
        message = (
            f"needs about {needed:,} MiB, over the limit max_memory_mib of {limits.max_memory_mib:,}; "
            "use fewer times, channels or atoms"
        )
        raise ProblemError.at("", f"this problem {message}")
    for index, datum in enumerate(model.problem.data):
        check_simulated(model, datum.time, f"data[{index}].time")
    if request.task == "filter":
        return needed
    candidates = context.candidates
    model.sensors.whiten(candidates.times, np.ones((len(model.sensors.row_channel), len(candidates.times))))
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
    model = Model(request.problem)
    context = Context(request, model, Journal(), *choose_method(model), float)
    memory = _check(context, limits or Limits())
    return Description(
        name=model.problem.name,
        unknowns=[name for name in model.prior.names if name],
        states=model.states,
        channels=model.sensors.names.names,
        times=(model.grid if request.task == "filter" else context.candidates.times).tolist(),
        time_unit=model.problem.time.unit,
        objective=model.goal.kind,
        of=model.goal.names,
        method=context.method,
        method_reason=context.reason,
        memory_mib=memory,
        warnings=model.notices,
    )


class BlockServer:
    """Computes blocks of another process's run, with the same numbers that it would get itself."""

    def __init__(self, request: Request, runtime: Runtime | None = None) -> None:
        self._request, self._runtime = request, runtime
        self._method: SampledMethod | None = None
        self._batch: tuple[dict[str, Any], Batch] | None = None

    @cached_property
    def _model(self) -> Model:
        return Model(self._request.problem, self._runtime)

    def _method_for(self, description: dict[str, Any]) -> SampledMethod:
        method, times = self._method, np.array(description["times"])
        wanted = (description["method"], description["level"])
        if method is None or (method.name, method.level) != wanted or not np.array_equal(method.times, times):
            made = method_class(wanted[0])(self._model, times, wanted[1])
            assert isinstance(made, SampledMethod)
            method = self._method = made
        return method

    def compute(self, description: dict[str, Any], index: int) -> Tally:
        with _one_blas_thread():
            if self._batch is None or self._batch[0] != description:
                ask = Ask(**{**description["ask"], "stream": tuple(description["ask"]["stream"])})
                self._batch = (
                    description,
                    self._method_for(description).batch(np.array(description["counts"]), ask),
                )
            return self._batch[1].compute(index)
