"""Whether events, resets, a start from rest and curves fit the rest of the problem."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from oedengine.errors import Fault, quote, suggest
from oedengine.problem.happenings import SteadyState
from oedengine.problem.shapes import path_of

if TYPE_CHECKING:
    from oedengine.problem.format import Problem


def _runs(problem: "Problem") -> list[tuple[str, Any]]:
    """The problem and each earlier run, with the prefix of its paths."""
    return [("", problem), *((f"earlier[{index}].", run) for index, run in enumerate(problem.earlier))]


def happening_sizes(problem: "Problem") -> Iterator[tuple[str, int, str, str]]:
    yield "events", len(problem.events), "events", "max_states"
    for prefix, run in _runs(problem):
        yield f"{prefix}curves", sum(len(curve.times) for curve in run.curves.values()), "times", "max_times"


def check_happenings(problem: "Problem", states: list[str]) -> Iterator[Fault]:
    for index, event in enumerate(problem.events):
        for name in event.set:
            if name not in states:
                path = path_of(("events", index, "set", name))
                yield Fault(path, f"{quote(name)} is not a state, and only states can be set{suggest(name, states)}")
    for prefix, run in _runs(problem):
        for name in run.curves.keys() - problem.curves.keys():
            yield Fault(prefix + path_of(("curves", name)), 'must also be in "curves", for the runs to be planned')
        if run.steady_state:
            yield from _steady_state(problem, run, prefix, states)
    for key in ("events", "steady_state") if problem.simulations else ():
        if getattr(problem, key):
            yield Fault(key, 'cannot be combined with "simulations"; let the simulator do this')
    linear_noise = problem.linear and problem.linear.diffusion_covariance
    if linear_noise or any(state.diffusion for state in problem.states.values()):
        yield from _with_noise(problem)


def _steady_state(problem: "Problem", run: Any, prefix: str, states: list[str]) -> Iterator[Fault]:
    path, rest = f"{prefix}steady_state", run.steady_state
    if not states:
        yield Fault(path, "needs states that can come to rest")
    if isinstance(rest, SteadyState):
        for name in rest.controls.keys() - problem.controls.keys():
            hint = suggest(name, problem.controls) or '; the problem has no "controls"'
            yield Fault(f"{path}.{path_of(('controls', name))}", f"unknown control {quote(name)}{hint}")


def _with_noise(problem: "Problem") -> Iterator[Fault]:
    if problem.events:
        yield Fault(
            "events",
            "cannot be combined with process noise, as a noisy path crosses a threshold again and again; "
            'to set a state at a given time, use an input with "set"',
        )
    resets = any(dose.set is not None for _, run in _runs(problem) for dose in run.inputs or [])
    for name, sensor in problem.sensors.items():
        if sensor.before_inputs and resets:
            message = 'cannot be combined with process noise and an input with "set"; read a little earlier instead'
            yield Fault(path_of(("sensors", name, "before_inputs")), message)
    for prefix, run in _runs(problem):
        if run.steady_state:
            message = "cannot be combined with process noise, which never rests; give each state's start a distribution"
            yield Fault(f"{prefix}steady_state", message)
        if any(reading.is_steady for reading in (run.readings if prefix else [])):
            yield Fault(f"{prefix}readings", 'cannot be at the time "steady", since process noise never rests')
