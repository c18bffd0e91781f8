"""Whether a problem's sections, each well formed, fit together and stay within the limits."""

from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import TYPE_CHECKING, Any

from oedengine.errors import Fault, ProblemError, quote, suggest
from oedengine.problem.channels import ChannelNames
from oedengine.problem.distributions import Law, Samples
from oedengine.problem.happening_checks import check_happenings, happening_sizes
from oedengine.problem.limits import Limits
from oedengine.problem.outcomes import check_outcome
from oedengine.problem.question import Datum
from oedengine.problem.sections import Guess, Window, Windows, spans
from oedengine.problem.shapes import MOST_FAULTS, path_of
from oedengine.problem.study_checks import check_study, study_sizes

if TYPE_CHECKING:
    from oedengine.problem.format import Problem


def check_problem(problem: "Problem", limits: Limits) -> list[Fault]:
    if oversize := list(_sizes(problem, limits)):
        return oversize
    if problem.timeless and (timed := _needs_time(problem)):
        return [Fault("time", f"is required, since the problem has {timed}")]
    checks = (_times, _kind_of_model, _linear, _simulations, _priors, _inputs, _sensors, _windows, _readings, _solver)
    return list(islice(chain.from_iterable(check(problem) for check in (*checks, check_study)), MOST_FAULTS))


def _needs_time(problem: "Problem") -> str | None:
    sensors = problem.sensors.values()
    uses = {
        "states": state_names(problem),
        "curves": problem.curves,
        "windows": list(_all_windows(problem)),
        "a control with steps": any(getattr(control, "steps", None) for control in problem.controls.values()),
        "occasions": any(effect.occasions for effect in problem.random_effects.values()),
        "a max_rate": any(item.max_rate for item in sensors) or any(r.max_rate for r in problem.resources.values()),
        "a timing_sd": any(sensor.timing_sd for sensor in sensors),
        "a running objective": problem.objective.running,
    }
    return next((what for what, used in uses.items() if used), None)


def _all_windows(problem: "Problem") -> Iterator[tuple[str, Windows]]:
    for section in ("sensors", "groups", "resources"):
        for name, owner in getattr(problem, section).items():
            if owner.windows:
                yield path_of((section, name, "windows")), owner.windows


def _window_count(problem: "Problem", windows: Windows) -> int:
    numbers = [window.repeats(problem.time) if isinstance(window, Window) else range(1) for window in windows]
    return sum(repeats.stop - repeats.start for repeats in numbers)


def state_names(problem: "Problem") -> list[str]:
    if problem.simulations:
        return list(problem.simulations.outputs)
    return problem.linear.states if problem.linear else list(problem.states)


def random_names(problem: "Problem") -> dict[str, Law]:
    """The parameters, guesses and initial states that have a distribution."""
    values: dict[str, Any] = {
        **{name: value.guess if isinstance(value, Guess) else value for name, value in problem.parameters.items()},
        **{name: state.initial for name, state in problem.states.items()},
    }
    return {name: value for name, value in values.items() if isinstance(value, Law)}


def _sizes(problem: "Problem", limits: Limits) -> Iterator[Fault]:
    channels = sum(len(next(iter(sensor.sites.values()))) if sensor.sites else 1 for sensor in problem.sensors.values())
    required = problem.plan_settings.required if problem.plan_settings else []
    for path, size, what, limit in (
        ("time.at" if problem.time.at else "time.points", problem.time.size, "candidate times", "max_times"),
        ("inputs", sum(dose.repeat or 1 for dose in problem.inputs), "inputs", "max_times"),
        ("data", len(problem.data), "readings", "max_times"),
        ("plan.required", len(required), "readings", "max_times"),
        ("sensors", channels, "channels", "max_channels"),
        ("states", len(state_names(problem)) + len(problem.parameters), "states and parameters", "max_states"),
        *((path, _window_count(problem, windows), "windows", "max_times") for path, windows in _all_windows(problem)),
        *study_sizes(problem),
        *happening_sizes(problem),
    ):
        if size > getattr(limits, limit):
            yield Fault(path, f"{size:,} {what} are over the limit {limit} of {getattr(limits, limit):,}")


def outside_horizon(problem: "Problem", path: str, time: float) -> Iterator[Fault]:
    start, end = problem.time.start, problem.time.end
    slack = 1e-9 * (end - start)
    if problem.timeless and time:
        yield Fault(path, f'must be 0, since the problem has no "time", not {time:g}')
    elif not start - slack <= time <= end + slack:
        yield Fault(path, f"{time:g} lies outside the horizon, which runs from {start:g} to {end:g}")


def _times(problem: "Problem") -> Iterator[Fault]:
    listed = problem.time.at or []
    for index, time in enumerate(listed):
        yield from outside_horizon(problem, f"time.at[{index}]", time)
    if len(set(listed)) < len(listed):
        yield Fault("time.at", "holds a time twice; list each once (a plan may still read twice at one time)")
    if problem.now is not None:
        yield from outside_horizon(problem, "now", problem.now)
        if (last := max((datum.time for datum in problem.data), default=problem.now)) > problem.now:
            yield Fault("now", f"is {problem.now:g}, but the data run to {last:g}; it must be at least that")


def _kind_of_model(problem: "Problem") -> Iterator[Fault]:
    given = [key for key in ("states", "linear", "simulations") if getattr(problem, key)]
    if len(given) > 1:
        yield Fault(given[1], f'cannot be combined with "{given[0]}"; state the model in one way')


def _shape(path: str, matrix: Sequence[Sequence[Any]] | None, rows: int, columns: int) -> Iterator[Fault]:
    if matrix is not None and (len(matrix) != rows or any(len(row) != columns for row in matrix)):
        found = next((len(row) for row in matrix if len(row) != columns), columns)
        yield Fault(path, f"must be {rows} × {columns}, not {len(matrix)} × {found}")


def _linear(problem: "Problem") -> Iterator[Fault]:
    if linear := problem.linear:
        size = len(linear.states)
        for key in ("drift", "diffusion_covariance", "initial_covariance"):
            yield from _shape(f"linear.{key}", getattr(linear, key), size, size)
        if linear.initial_mean is not None and len(linear.initial_mean) != size:
            yield Fault("linear.initial_mean", f"needs {size} entries, one a state, not {len(linear.initial_mean)}")


def _simulations(problem: "Problem") -> Iterator[Fault]:
    if not (runs := problem.simulations):
        return
    if not problem.time.at:
        yield Fault("time.at", "is required with simulations: it lists the times of the outputs")
        return
    count = len(next(iter(runs.outputs.values())))
    for section in ("parameters", "outputs"):
        for name, values in getattr(runs, section).items():
            if len(values) != count:
                yield Fault(path_of(("simulations", section, name)), f"has {len(values)} runs, but others have {count}")
    for name, paths in runs.outputs.items():
        for index, path in enumerate(paths):
            if path is not None and len(path) != len(problem.time.at):
                where = path_of(("simulations", "outputs", name, index))
                yield Fault(where, f"has {len(path)} values, but time.at has {len(problem.time.at)} times")
                break
    for name, value in problem.parameters.items():
        if isinstance(value, Guess):
            yield Fault(path_of(("parameters", name)), "a guess needs equations; with simulations give a prior")
        elif isinstance(value, Law) and name not in runs.parameters:
            yield Fault(path_of(("parameters", name)), "is unknown, so simulations.parameters must list its draws")
    if problem.inputs:
        yield Fault("inputs", "cannot change finished simulations; apply them in your simulator")


def _priors(problem: "Problem") -> Iterator[Fault]:
    laws = random_names(problem)
    groups: dict[str, int] = {}
    for name, law in laws.items():
        if isinstance(law, Samples) and law.group and groups.setdefault(law.group, len(law.values)) != len(law.values):
            where = path_of(("parameters" if name in problem.parameters else "states", name))
            yield Fault(where, f"has {len(law.values)} values, but others of its group have {groups[law.group]}")
    pairs = set()
    for index, correlation in enumerate(problem.correlations):
        path, pair = f"correlations[{index}].between", frozenset(correlation.between)
        for name in correlation.between:
            if name not in laws and name not in problem.random_effects:
                hint = suggest(name, [*laws, *problem.random_effects])
                yield Fault(path, f"{quote(name)} is no parameter or state with a distribution{hint}")
            elif getattr(laws.get(name), "group", None):
                yield Fault(path, f"{quote(name)} is in a group of joint draws, which fixes its correlations")
        if len(pair) == 1 or pair in pairs:
            yield Fault(path, "must name two different unknowns, and each pair only once")
        pairs.add(pair)


def _inputs(problem: "Problem") -> Iterator[Fault]:
    states = state_names(problem)
    yield from check_happenings(problem, states)
    earlier = {f"earlier[{index}].inputs": run.inputs or [] for index, run in enumerate(problem.earlier)}
    for path, doses in ({"inputs": problem.inputs} | earlier).items():
        for index, dose in enumerate(doses):
            if dose.state not in states:
                yield Fault(f"{path}[{index}].state", f"unknown state {quote(dose.state)}{suggest(dose.state, states)}")


def _sensors(problem: "Problem") -> Iterator[Fault]:
    for name, sensor in problem.sensors.items():
        path = path_of(("sensors", name))
        if not name.strip():
            yield Fault("sensors", "a sensor's name must not be empty")
        if sensor.matrix is not None and not problem.linear:
            yield Fault(f"{path}.matrix", 'needs a "linear" model; write "observes" instead')
        elif sensor.matrix is not None and problem.linear:
            rows = len(sensor.places) or len(sensor.matrix)
            yield from _shape(f"{path}.matrix", sensor.matrix, rows, len(problem.linear.states))
        yield from _shape(f"{path}.noise.covariance", sensor.noise.covariance, sensor.width, sensor.width)
        if sensor.permanent and sensor.max_rate is None and not problem.time.at:
            yield Fault(f"{path}.permanent", 'needs "max_rate", or a list "time.at", to say how often it reads')
        if sensor.permanent and sensor.timing_sd:
            yield Fault(f"{path}.timing_sd", "cannot be combined with permanent: a device keeps its own times")
    names = ChannelNames(problem).names
    if len(set(names)) < len(names):
        yield Fault("sensors", "a sensor has the same name as another sensor's site; rename it")


def _windows(problem: "Problem") -> Iterator[Fault]:
    for path, windows in _all_windows(problem):
        for index, window in enumerate(windows):
            first, last = spans([window], problem.time)[0]
            if last < first:
                yield Fault(f"{path}[{index}]", f"ends ({last:g}) before it starts ({first:g})")
            elif last < problem.time.start or first > problem.time.end:
                yield from outside_horizon(problem, f"{path}[{index}]", first)


def _readings(problem: "Problem") -> Iterator[Fault]:
    channels, settings = ChannelNames(problem), problem.plan_settings
    for section, readings in (("data", problem.data), ("plan.required", settings.required if settings else [])):
        for index, reading in enumerate(readings):
            path = f"{section}[{index}]"
            yield from outside_horizon(problem, f"{path}.time", reading.time)
            try:
                sensor = problem.sensors[channels.sensors[channels.find(reading, path)]]
            except ProblemError as error:
                yield from error.errors
                continue
            if isinstance(reading, Datum) and not reading.taken:
                yield Fault(f"{path}.value", "is required")
            elif isinstance(reading, Datum):
                yield from check_outcome(reading, sensor, path)


def _solver(problem: "Problem") -> Iterator[Fault]:
    if problem.solver.gradient == "published" and problem.solver.optimiser == "spectral":
        yield Fault("solver.optimiser", 'a line search needs the exact gradient; use "projected" with "published"')
