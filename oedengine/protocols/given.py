"""From a design as the user wrote it to protocols."""

from oedengine.arrays import Array
from oedengine.errors import ProblemError, quote, suggest
from oedengine.model.controls import Controls
from oedengine.problem.format import Problem
from oedengine.problem.schedules import Protocols, ScheduleInput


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
    if not isinstance(design, Protocols):
        return [own.settings(getattr(design, "controls", None), f"{path}.controls") for own in controls.values()]
    return [
        controls[group_named(problem, protocol.group, where)].settings(protocol.controls, f"{where}.controls")
        for index, protocol in enumerate(design.protocols)
        for where in [f"{path}.protocols[{index}]"]
    ]
