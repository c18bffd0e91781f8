"""The library's functions. Each takes a Problem, a dict or the path of a file."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from oedengine.files.documents import as_schedule
from oedengine.problem.format import Problem, ProblemLike, as_problem
from oedengine.problem.request import Request, Trial, Wanted, parse_keys
from oedengine.problem.schedules import ScheduleInput, ScheduleLike
from oedengine.results import (
    Comparison,
    Description,
    Evaluation,
    Filtering,
    Fit,
    Iterate,
    Optimisation,
    Prediction,
    Simulation,
    Verification,
)
from oedengine.run import Run, describe


def _problem(problem: ProblemLike, seed: int | None) -> Problem:
    checked = as_problem(problem)
    if seed is None:
        return checked
    return as_problem(checked.model_copy(update={"solver": checked.solver.model_copy(update={"seed": seed})}))


def _schedule(problem: Problem, schedule: ScheduleLike | None, path: str = "schedule") -> ScheduleInput | None:
    return None if schedule is None else as_schedule(schedule, path, problem)


def _finish(run: Run, on_iterate: Callable[[Iterate], object] | None = None) -> Any:
    for progress in run.steps():
        if on_iterate and progress.iterate:
            on_iterate(progress.iterate)
    return run.result


def optimise(
    problem: ProblemLike,
    *,
    start: ScheduleLike | None = None,
    compare_with: ScheduleLike | None = None,
    on_iterate: Callable[[Iterate], object] | None = None,
    seed: int | None = None,
) -> Optimisation:
    """The best schedule, a plan of whole readings, and the evidence for both.

    The search begins at `start`, or else at `compare_with`, or else at the uniform schedule. `compare_with`, such as
    your current protocol, is scored beside the answer in `comparison`.
    """
    checked = _problem(problem, seed)
    request = Request(checked, "optimise", _schedule(checked, compare_with), _schedule(checked, start, "start"))
    return _finish(Run(request), on_iterate)


optimize = optimise


def evaluate(problem: ProblemLike, schedule: ScheduleLike = "uniform", *, seed: int | None = None) -> Evaluation:
    """The value of a schedule or of a list of readings."""
    checked = _problem(problem, seed)
    return _finish(Run(Request(checked, "evaluate", _schedule(checked, schedule))))


def simulate(problem: ProblemLike, schedule: ScheduleLike = "uniform", *, seed: int | None = None) -> Simulation:
    """One experiment: a true signal, the readings under this schedule, and what the filter makes of them."""
    checked = _problem(problem, seed)
    return _finish(Run(Request(checked, "simulate", _schedule(checked, schedule))))


def filter(problem: ProblemLike, *, seed: int | None = None) -> Filtering:
    """What the problem's `data` say about its states and parameters over time."""
    return _finish(Run(Request(_problem(problem, seed), "filter")))


def predict(
    problem: ProblemLike,
    design: ScheduleLike | None = None,
    times: Iterable[float] | None = None,
    of: str | Sequence[str] | None = None,
) -> Prediction:
    """The model's paths without noise, at the guesses or the priors' medians, under the design's controls."""
    checked, wanted = as_problem(problem), parse_keys(Wanted, {"times": times, "of": of})
    return _finish(Run(Request(checked, "predict", _schedule(checked, design), None, wanted.times, wanted.of)))


def fit(problem: ProblemLike, *, seed: int | None = None) -> Fit:
    """Estimate the unknowns from `data` and `earlier`. The result's `problem` is ready to plan from."""
    return _finish(Run(Request(_problem(problem, seed), "fit")))


def verify(
    problem: ProblemLike,
    design: ScheduleLike | None = None,
    runs: int = 500,
    truth: Mapping[str, Any] | None = None,
    *,
    seed: int | None = None,
) -> Verification:
    """Simulate the whole study so often, analyse each as its owner would, and hold the errors against the promise.

    `truth` gives parameters other values or distributions than the problem's. Without a design, a plan is made first.
    """
    checked, trial = _problem(problem, seed), parse_keys(Trial, {"runs": runs, "truth": truth})
    return _finish(Run(Request(checked, "verify", _schedule(checked, design), runs=trial.runs, truth=trial.truth)))


def compare(
    problem: ProblemLike, schedule: ScheduleLike, baseline: ScheduleLike, *, seed: int | None = None
) -> Comparison:
    """Score two schedules on common random numbers, which makes their difference far more precise than either."""
    checked = _problem(problem, seed)
    first, second = _schedule(checked, schedule), _schedule(checked, baseline, "baseline")
    return _finish(Run(Request(checked, "evaluate", first), baseline=second or "uniform"))


def check(problem: ProblemLike) -> Description:
    """What the engine understands of a problem, and which method it would use, without solving it."""
    return describe(Request(as_problem(problem)))
