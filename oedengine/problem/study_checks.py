"""Whether a study's controls, groups, resources, earlier runs and random effects fit the rest of the problem."""

from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

from oedengine.errors import Fault, ProblemError, quote, suggest
from oedengine.problem.channels import ChannelNames
from oedengine.problem.distributions import Law
from oedengine.problem.outcomes import check_outcome
from oedengine.problem.question import Reach, Target
from oedengine.problem.shapes import path_of
from oedengine.problem.subjects import Choice, Control, SizeRange

if TYPE_CHECKING:
    from oedengine.problem.format import Problem


def check_study(problem: "Problem") -> Iterator[Fault]:
    for check in (_controls, _groups, _targets, _resources, _earlier, _effects):
        yield from check(problem)


def study_sizes(problem: "Problem") -> Iterator[tuple[str, int, str, str]]:
    """The path, the size, what it counts, and the limit on it."""
    sizes = [getattr(group.size, "max", group.size) for group in problem.groups.values()]
    protocols = [
        min(group.protocols, size) if isinstance(size, int) else group.protocols
        for group, size in zip(problem.groups.values(), sizes, strict=True)
    ]
    draws = sum(1 + len(effect.occasions or []) for effect in problem.random_effects.values())
    yield "controls", sum(map(_pieces, problem.controls.values())), "controls, counting each step,", "max_controls"
    yield "random_effects", draws, "random effects, counting each occasion,", "max_controls"
    yield "groups", sum(size for size in sizes if isinstance(size, int)), "subjects", "max_subjects"
    yield "groups", sum(protocols), "protocols", "max_protocols"
    yield "earlier", len(problem.earlier), "protocols", "max_protocols"
    yield "earlier", sum(len(run.readings) for run in problem.earlier), "readings", "max_times"
    for index, run in enumerate(problem.earlier):
        yield f"earlier[{index}].inputs", sum(dose.repeat or 1 for dose in run.inputs or []), "inputs", "max_times"


def _pieces(control: Any) -> int:
    return control.pieces if isinstance(control, Control) else 1


def _inside(problem: "Problem", path: str, times: Iterable[float]) -> Iterator[Fault]:
    start, end = problem.time.start, problem.time.end
    for time in times:
        if not start < time < end:
            yield Fault(path, f"{time:g} must lie after the start ({start:g}) and before the end ({end:g})")


def check_settings(problem: "Problem", settings: Mapping[str, Any], path: str) -> Iterator[Fault]:
    """Each name is a control, and each list has one entry a step."""
    for name, setting in settings.items():
        where = f"{path}.{path_of((name,))}"
        if name not in problem.controls:
            hint = suggest(name, problem.controls) or '; the problem has no "controls"'
            yield Fault(where, f"unknown control {quote(name)}{hint}")
            continue
        pieces, value = _pieces(problem.controls[name]), getattr(setting, "value", setting)
        if isinstance(value, list) and len(value) != pieces:
            needs = f"{pieces} values, one for each step" if pieces > 1 else "one value, as it has no steps"
            yield Fault(where, f"needs {needs}, not {len(value)}")
        elif isinstance(setting, Law) and pieces > 1:
            yield Fault(where, "has steps, so it cannot be drawn from a distribution")


def _named_values(setting: Any) -> list[float]:
    if isinstance(setting, Choice):
        return [
            value for part in (setting.min, setting.max, setting.values, setting.value) for value in _named_values(part)
        ]
    return setting if isinstance(setting, list) else [setting] if isinstance(setting, float | int) else []


def _within(choice: Any, setting: Any, path: str, owner: str) -> Iterator[Fault]:
    if isinstance(choice, Choice):
        for value in [value for value in _named_values(setting) if not choice.allows(value)][:1]:
            allowed = "values" if choice.values else f"range, from {choice.min:g} to {choice.max:g}"
            yield Fault(path, f"{value:g} lies outside {owner} {allowed}")


def _controls(problem: "Problem") -> Iterator[Fault]:
    yield from check_settings(problem, problem.controls, "controls")
    for name, control in problem.controls.items():
        if isinstance(control, Control):
            path = path_of(("controls", name))
            yield from _within(control, control.value, f"{path}.value", "its")
            yield from _inside(problem, f"{path}.steps", control.steps if isinstance(control.steps, list) else [])
    if problem.simulations:
        for key in ("controls", "random_effects", "earlier"):
            if getattr(problem, key):
                yield Fault(key, "cannot be combined with finished simulations; write the model as equations")


def _known_sensors(problem: "Problem", names: list[str] | None, path: str) -> Iterator[Fault]:
    for name in names or []:
        if name not in problem.sensors:
            yield Fault(path, f"unknown sensor {quote(name)}{suggest(name, problem.sensors)}")
    if names and len(set(names)) < len(names):
        yield Fault(path, "lists a sensor twice")


def _groups(problem: "Problem") -> Iterator[Fault]:
    for name, group in problem.groups.items():
        path = path_of(("groups", name))
        if not name.strip():
            yield Fault("groups", "a group's name must not be empty")
        yield from _known_sensors(problem, group.sensors, f"{path}.sensors")
        yield from check_settings(problem, group.controls, f"{path}.controls")
        for control, setting in group.controls.items():
            where, whole = path_of(("groups", name, "controls", control)), problem.controls.get(control)
            yield from _within(whole, setting, where, "the control's")
            yield from _within(setting, getattr(setting, "value", None), f"{where}.value", "its")
            if isinstance(whole, Choice) and whole.values and isinstance(setting, Choice) and setting.min is not None:
                yield Fault(where, 'the control has "values", so narrow it with "values" too')
        if isinstance(group.size, SizeRange) and problem.total_budget is None:
            yield Fault(f"{path}.size", 'a range needs "total_budget"; without one, more subjects are always better')
    if (problem.data or problem.now is not None) and not problem.has_one_subject:
        message = 'belongs to the subject at hand, so it needs a study of one subject; list other subjects in "earlier"'
        yield Fault("data" if problem.data else "now", message)


def _targets(problem: "Problem") -> Iterator[Fault]:
    asked = problem.reaches
    for path, reach in list(asked.items())[1:]:
        first = next(iter(asked))
        if path.rpartition(".")[2] != first.rpartition(".")[2]:
            yield Fault(path, f"cannot be sought together with {first}; give one of them as a number")
        elif reach != asked[first]:
            yield Fault(path, f"must name the same target as {first}, since they grow in step")
    if asked and problem.total_budget is not None:
        yield Fault("total_budget", f'cannot be combined with "reach" in {next(iter(asked))}; give one or the other')


def _resources(problem: "Problem") -> Iterator[Fault]:
    for name, resource in problem.resources.items():
        path = path_of(("resources", name, "sensors"))
        yield from _known_sensors(problem, resource.sensors, path)
        for sensor in resource.sensors:
            if sensor in problem.sensors and problem.sensors[sensor].permanent:
                yield Fault(path, f"{quote(sensor)} is permanent, so its readings cannot be counted as uses")
    for name, own in problem.sensors.items():
        shared = [resource for resource in problem.resources.values() if name in resource.sensors]
        if not own.cost and not any(resource.cost or resource.max_readings is not None for resource in shared):
            message = "must be greater than 0, unless the sensor uses a resource with a cost or max_readings"
            yield Fault(path_of(("sensors", name, "cost")), message)


def _earlier(problem: "Problem") -> Iterator[Fault]:
    channels = ChannelNames(problem)
    for index, run in enumerate(problem.earlier):
        yield from check_settings(problem, run.controls, f"earlier[{index}].controls")
        for number, reading in enumerate(run.readings):
            path = f"earlier[{index}].readings[{number}]"
            if reading.time < problem.time.start:
                yield Fault(f"{path}.time", f"{reading.time:g} lies before time.start ({problem.time.start:g})")
            try:
                sensor = problem.sensors[channels.sensors[channels.find(reading, path)]]
            except ProblemError as error:
                yield from error.errors
                continue
            yield from check_outcome(reading, sensor, path)


def _effects(problem: "Problem") -> Iterator[Fault]:
    effects = problem.random_effects
    for name, effect in effects.items():
        yield from _inside(problem, path_of(("random_effects", name, "occasions")), effect.occasions or [])
    for index, correlation in enumerate(problem.correlations):
        path, (first, second) = f"correlations[{index}]", correlation.between
        if first in effects and second in effects:
            if effects[first].occasions != effects[second].occasions:
                yield Fault(f"{path}.between", "these random effects must have the same occasions to be correlated")
        elif first in effects or second in effects:
            yield Fault(f"{path}.between", "a random effect can be correlated only with another random effect")
        elif correlation.covariance is not None:
            yield Fault(f"{path}.covariance", 'is only for random effects; give the correlation as "value"')
        elif problem.is_population and (first in problem.parameters) != (second in problem.parameters):
            message = "a parameter is shared by all subjects, and an initial state is drawn for each"
            yield Fault(f"{path}.between", f"{message}, so they cannot be correlated")


def targets_of(problem: "Problem") -> dict[str, Target]:
    """Every target on precision, by its path."""
    reaches: dict[str, Reach] = problem.reaches
    found: dict[str, Any] = {f"{path}.reach": reach.reach for path, reach in reaches.items()}
    found |= {f"constraints[{index}]": item for index, item in enumerate(problem.constraints)}
    return {path: item for path, item in found.items() if isinstance(item, Target)}
