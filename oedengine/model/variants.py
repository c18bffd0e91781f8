"""A problem as an earlier run had it."""

from oedengine.model.controls import Controls
from oedengine.problem.format import Problem
from oedengine.problem.sections import Time
from oedengine.problem.subjects import Earlier


def varied(problem: Problem, run: Earlier) -> Problem:
    """As an earlier run had it: with its own inputs, curves and start, and a horizon that holds its readings."""
    changes: dict[str, object] = {} if run.inputs is None else {"inputs": run.inputs}
    changes |= {"curves": problem.curves | run.curves} if run.curves else {}
    changes |= {} if run.steady_state is None else {"steady_state": run.steady_state}
    times = [reading.time for reading in run.readings if not reading.is_steady]
    if (last := max(times, default=problem.time.end)) > problem.time.end:
        changes |= longer(problem, last)
    return problem.model_copy(update=changes) if changes else problem


def longer(problem: Problem, end: float) -> dict[str, object]:
    """The keys that change with a later end. Controls keep the times of their steps."""
    steps = Controls(problem).changes
    controls = {
        name: control.model_copy(update={"steps": steps[name]}) if steps[name] else control  # type: ignore[union-attr]
        for name, control in problem.controls.items()
    }
    return {"time": Time(start=problem.time.start, end=end, unit=problem.time.unit), "controls": controls}
