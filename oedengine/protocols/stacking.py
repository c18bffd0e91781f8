"""Several runs as one subject, who has a copy of the states and the sensors for each. Any method can serve that."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from oedengine.arrays import Array
from oedengine.expressions.parser import canonical
from oedengine.model.system import System
from oedengine.problem.channels import ChannelNames
from oedengine.problem.format import Problem
from oedengine.problem.limits import NO_LIMITS
from oedengine.problem.question import PlanSettings
from oedengine.problem.subjects import Control
from oedengine.study import Study

# A number, or a name that is not called.
_WORD = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|([^\W\d]\w*)\b(?!\s*\()")


def has_own_path(system: System) -> bool:
    """Whether a subject's path is random even when the parameters are known."""
    return system.noisy or len(system.prior.names) > len(system.parameters)


def _renamed(value: Any, names: Mapping[str, str]) -> Any:
    if isinstance(value, str):
        return _WORD.sub(lambda word: names.get(canonical(word[1] or ""), word[0]), value)
    if isinstance(value, dict):
        return {key: item if key in ("distribution", "group") else _renamed(item, names) for key, item in value.items()}
    return [_renamed(item, names) for item in value] if isinstance(value, list) else value


def _keyed(section: dict[str, Any], names: Mapping[str, str]) -> dict[str, Any]:
    return {names[canonical(name)]: _renamed(body, names) for name, body in section.items()}


def fixed_controls(system: System, settings: Array) -> dict[str, Any]:
    changes = system.controls.changes
    return {
        name: Control(steps=changes[name], value=value) if changes[name] else value
        for name, value in system.controls.named(system.controls.typical(settings)).items()
    }


def one_subject(study: Study, settings: Array) -> Problem:
    """The problem under these settings, without what only a search over protocols uses."""
    objective = study.problem.objective.model_copy(update={"of": study.problem.objective.of or study.objective.names})
    return study.problem.model_copy(
        update={"controls": fixed_controls(study.system, settings), "objective": objective, "plan": PlanSettings()}
        | {"groups": {}, "resources": {}, "constraints": [], "earlier": [], "budget": 1.0, "total_budget": None}
    )


def needs_typical_run(study: Study) -> bool:
    """Whether the quantities move with the controls, and so need a run of their own that nobody reads."""
    system = study.system
    moving = not study.objective.quantities.symbols.isdisjoint([*system.states, *system.controls.variables])
    return moving and bool(system.controls.variables) and not has_own_path(system)


def stacked(study: Study, runs: Sequence[Array]) -> Study:
    """For the settings of each run. Run r has the channels after r times the problem's, and earlier runs follow."""
    problem, system, typical = study.problem, study.system, needs_typical_run(study)
    if len(runs) == 1 and not typical and not problem.earlier:
        return Study(one_subject(study, runs[0]), study.runtime)
    base = one_subject(study, system.controls.default if typical else runs[0]).document()
    own = [*problem.states, *problem.definitions, *problem.controls]
    mark = "_" * (1 + max(name.count("_") for name in (*own, *problem.parameters, "")))
    document: dict[str, Any] = base | {key: dict(base.get(key, {})) for key in ("states", "definitions", "controls")}
    document |= {key: list(base.get(key, [])) for key in ("inputs", "events")} | {
        "sensors": {},
        "data": [],
        "now": None,
    }
    earlier = [system.controls.settings(run.controls, "earlier") for run in problem.earlier]
    channels = ChannelNames(problem)
    for number, settings in enumerate((*runs, *earlier)):
        run = problem.earlier[number - len(runs)] if number >= len(runs) else None
        names = {canonical(name): f"{name}{mark}{number}" for name in own} if number or typical else {}
        labels = {name: f"{name} (run {number})" if number else name for name in problem.sensors}
        document["sensors"] |= {
            labels[name]: _copied_sensor(base["sensors"][name], names, bool(run)) for name in labels
        }
        if names:
            sections = base | {"controls": fixed_controls(system, settings)}
            for key in ("states", "definitions", "controls"):
                document[key] |= _keyed(sections.get(key, {}), names)
            doses = (
                base.get("inputs", [])
                if run is None or run.inputs is None
                else [own.model_dump() for own in run.inputs]
            )
            document["inputs"] += _renamed(doses, names)
            document["events"] += [
                _renamed(event, names) | {"set": _keyed(event["set"], names)} for event in base.get("events", [])
            ]
            if isinstance(rest := base.get("steady_state"), dict):
                controls = document["steady_state"].get("controls", {}) | _keyed(rest.get("controls", {}), names)
                document["steady_state"] = rest | {"controls": controls}
        for reading in run.readings * run.size if run else problem.data if not number else []:
            channel = channels.find(reading, "")
            placed = {"sensor": labels[channels.sensors[channel]], "site": channels.sites[channel]}
            document["data"].append(placed | reading.model_dump(include={"time", "value", "below", "above"}))
    return Study(Problem.model_validate(document, limits=NO_LIMITS), study.runtime, now=study.now)


def _copied_sensor(sensor: dict[str, Any], names: Mapping[str, str], earlier: bool) -> dict[str, Any]:
    """Today's windows do not bind an earlier run. The costs are counted elsewhere."""
    return {**_renamed(sensor, names), "cost": 1} | ({"windows": None} if earlier else {})
