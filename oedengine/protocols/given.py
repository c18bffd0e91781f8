"""From a design as the user wrote it to protocols."""

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np

from oedengine.arrays import Array
from oedengine.designs.design import design_of
from oedengine.errors import ProblemError, quote, suggest
from oedengine.model.controls import Controls
from oedengine.problem.format import Problem
from oedengine.problem.limits import Limits
from oedengine.problem.schedules import Protocols as GivenProtocols
from oedengine.problem.schedules import Readings, ScheduleInput
from oedengine.protocols.protocol import Protocol, Protocols, sizes_of
from oedengine.protocols.space import Space
from oedengine.results import Notice


def group_named(problem: Problem, name: str | None, path: str) -> str:
    groups = list(problem.all_groups)
    if name in groups:
        return name
    if name is None and len(groups) == 1:
        return groups[0]
    complaint = "is required, since there are several groups" if name is None else f"unknown group {quote(name)}"
    raise ProblemError.at(f"{path}.group", f"{complaint}{suggest(name or '', groups)}")


def given_settings(problem: Problem, design: ScheduleInput | None, path: str = "schedule") -> list[Array]:
    """Those of each protocol; or of each group, for a design that applies to all."""
    controls = {name: Controls(problem, group) for name, group in problem.all_groups.items()}
    if not isinstance(design, GivenProtocols):
        return [own.settings(getattr(design, "controls", None), f"{path}.controls") for own in controls.values()]
    return [
        controls[group_named(problem, protocol.group, where)].settings(protocol.controls, f"{where}.controls")
        for index, protocol in enumerate(design.protocols)
        for where in [f"{path}.protocols[{index}]"]
    ]


def _shared_out(space: Space, group: int, path: str) -> float:
    """The size of a group, for a design that does not give it."""
    if space.least[group] != space.most[group]:
        message = f"the size of the group {quote(space.names[group])} is not fixed, so give protocols with their sizes"
        raise ProblemError.at(path, message)
    return float(space.least[group])


def _protocol(space: Space, group: int, size: float, given: ScheduleInput, path: str) -> tuple[Protocol, list[Notice]]:
    allowance, controls = space.allowances[group], space.settings[group].controls
    settings = controls.settings(getattr(given, "controls", None), f"{path}.controls")
    budget = min(space.budgets[group], space.total / np.nansum(space.least) - space.fees[group])
    found = design_of(given, allowance.candidates, float(budget) if 0 < budget < math.inf else None, path)
    channels, places = np.nonzero(found.counts)
    readings = zip(
        channels.tolist(), found.times[places].tolist(), found.counts[channels, places].tolist(), strict=True
    )
    return Protocol(group, size, settings).reading(readings), found.notices


def design_from(space: Space, given: ScheduleInput | None, path: str, limits: Limits) -> tuple[Protocols, list[Notice]]:
    """It is scored as it stands. The notices say which limits it breaks."""
    problem, found = space.study.problem, []
    if not isinstance(given, GivenProtocols):
        for group in range(len(space.names)):
            own = _for_group(space, group, given or "uniform", path)
            found.append(_protocol(space, group, _shared_out(space, group, path), own, path))
    else:
        subjects = sum(own.size or 1 for own in given.protocols)
        for count, what, limit in (
            (len(given.protocols), "protocols", "max_protocols"),
            (subjects, "subjects", "max_subjects"),
        ):
            if count > getattr(limits, limit):
                raise ProblemError.at(
                    f"{path}.protocols", f"{count:,} {what} are over the limit {limit} of {getattr(limits, limit):,}"
                )
        wheres = [f"{path}.protocols[{index}]" for index in range(len(given.protocols))]
        groups = [
            space.names.index(group_named(problem, own.group, at))
            for own, at in zip(given.protocols, wheres, strict=True)
        ]
        for own, where, group in zip(given.protocols, wheres, groups, strict=True):
            if own.size is None and groups.count(group) > 1:
                raise ProblemError.at(f"{where}.size", "is required, since its group has several protocols")
            found.append(_protocol(space, group, own.size or _shared_out(space, group, f"{where}.size"), own, where))
    design = [protocol for protocol, _ in found]
    if (problem.data or problem.now is not None) and sizes_of(design).sum() > 1:
        raise ProblemError.at(path, "has several subjects, but the problem's data and now belong to one")
    breaches = [
        f"{breach[0].upper()}{breach[1:]}. The design is scored as it stands."
        for breach in islice(_breaches(space, design), 3)
    ]
    others = [notice for _, own in found for notice in own if notice.code != "breaks_limits" or not breaches]
    return design, [*others, *(Notice(code="breaks_limits", message=message) for message in breaches)]


def _for_group(space: Space, group: int, given: ScheduleInput, path: str) -> ScheduleInput:
    """A list of readings that applies to every group gives each those of the sensors that it may use."""
    names, allowed = space.study.system.sensors.names, space.study.problem.all_groups[space.names[group]].sensors
    if not isinstance(given, Readings) or not allowed or len(space.names) == 1:
        return given
    sensors = [names.sensors[names.find(own, f"{path}.readings[{index}]")] for index, own in enumerate(given.readings)]
    kept = [own for own, sensor in zip(given.readings, sensors, strict=True) if sensor in allowed]
    return given.model_copy(update={"readings": kept})


def _breaches(space: Space, design: Protocols) -> Iterator[str]:
    for index, protocol in enumerate(design):
        settings, which = space.settings[protocol.group], f"protocol {index}" if len(design) > 1 else "the protocol"
        for name in settings.controls.outside(protocol.settings):
            yield f"in {which}, {quote(name)} has a setting that its control does not allow"
        for path, text in settings.constraints.broken(protocol.settings):
            yield f"{which} breaks {path}, {quote(text)}"
        yield from (f"in {which}, {fault}" for fault in space.allowances[protocol.group].given_faults(protocol))
    sizes = sizes_of(design) @ space.members(design)
    for group in np.flatnonzero((sizes < space.least) | (sizes > space.most)):
        stated = f"{space.least[group]:g}" + (
            f" to {space.most[group]:g}" if space.most[group] > space.least[group] else ""
        )
        yield f"the group {quote(space.names[group])} has {sizes[group]:g} subjects here, and {stated} in the problem"
    if space.left(design) < 0:
        yield f"this design costs {space.spent(design):g}, over the total_budget of {space.total:g}"
