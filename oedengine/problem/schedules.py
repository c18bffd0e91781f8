"""The ways to write a schedule down."""

from collections.abc import Mapping
from os import PathLike
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, Tag, TypeAdapter, ValidationError

from oedengine.errors import ProblemError
from oedengine.problem.question import Placed
from oedengine.problem.shapes import Count, Expression, NonNegative, Number, Positive, Shape, choose, entry, faults_of
from oedengine.problem.subjects import Setting


class Uniform(Shape):
    """The uniform schedule, under these settings of the controls."""

    controls: dict[str, Setting]
    """name → its setting."""


class _Form(Shape):
    controls: dict[str, Setting] | None = None
    """Each control's `value` if left out."""


class Density(_Form):
    """Spending per unit of time, as an expression in t. It is scaled to the budget."""

    density: Expression
    """An expression in t, such as exp(-t)."""


class Weights(_Form):
    """Shares of the budget, [channel][time]. They are scaled to the budget."""

    weights: Annotated[list[list[NonNegative]], Field(min_length=1)]
    """One list for each channel, with a share for each time."""
    times: list[Number] | None = None
    """The problem's candidate times if left out."""
    channels: list[str] | None = None
    """The problem's channels, in order, if left out."""
    budget: Positive | None = None
    """What to scale to if the problem's budget is `reach`."""


class Reading(Placed):
    count: NonNegative = 1.0
    """How many are taken at this time."""


class Readings(_Form):
    """Readings at exact times. They are scored as they stand."""

    readings: list[Reading]
    """Each with its time, and its sensor if there are several."""


class Protocol(Readings):
    """What each of `size` subjects undergoes."""

    group: str | None = None
    """May be left out if there is only one."""
    size: Count | None = None
    """May be left out if the group has one protocol."""


class Protocols(Shape):
    """A whole design. It is scored as it stands."""

    protocols: Annotated[list[Protocol], Field(min_length=1)]
    """Each with its size, its controls and its readings."""


def _form(value: Any) -> str | None:
    if isinstance(value, str):
        return "<uniform>" if value == "uniform" else None
    keys = ("protocols", "density", "weights", "readings", "controls")
    return next((f"<{key}>" for key in keys if entry(value, key) is not None), None)


ScheduleInput = Annotated[
    Annotated[Literal["uniform"], Tag("<uniform>")]
    | Annotated[Density, Tag("<density>")]
    | Annotated[Weights, Tag("<weights>")]
    | Annotated[Readings, Tag("<readings>")]
    | Annotated[Uniform, Tag("<controls>")]
    | Annotated[Protocols, Tag("<protocols>")],
    choose(_form, 'must be "uniform", {density: …}, {weights: …}, {readings: …} or {protocols: …}'),
]
ScheduleLike = BaseModel | Mapping[str, Any] | str | PathLike[str]

_ADAPTER: TypeAdapter[ScheduleInput] = TypeAdapter(ScheduleInput, config=ConfigDict(defer_build=True))
# What a result's schedule and plan hold beside their input, so that both can be passed back.
_REPORTED = {
    "gain",
    "cost",
    "value",
    "standard_error",
    "discretisation_error",
    "precision",
    "budget_multiple",
    "efficiency",
    "even",
    "window",
    "side",
    "total_cost",
    "protocol",
}


def _without_reported(value: Any) -> Any:
    if isinstance(value, BaseModel):
        value = value.model_dump(exclude_none=True)
    if not isinstance(value, Mapping):
        return value
    kept = {key: item for key, item in value.items() if key not in _REPORTED}
    for key in ("readings", "protocols"):
        if isinstance(kept.get(key), list):
            kept[key] = [_without_reported(item) for item in kept[key]]
    return _one_form(kept) if isinstance(kept.get("protocols"), list) and "readings" in kept else kept


def _one_form(plan: dict[str, Any]) -> dict[str, Any]:
    """A plan lists its readings twice. With one protocol the outer list counts, since programs may edit that one."""
    readings, protocols = plan.pop("readings"), plan.pop("protocols")
    if len(protocols) > 1 or not all(isinstance(protocol, Mapping) for protocol in protocols):
        return plan | {"protocols": protocols}
    if not protocols or (protocols[0].get("group"), protocols[0].get("size")) == ("all", 1):
        controls = protocols[0].get("controls") if protocols else None
        return plan | {"readings": readings} | ({"controls": controls} if controls else {})
    return plan | {"protocols": [{**protocols[0], "readings": readings}]}


def parse_schedule(value: Any, path: str = "schedule") -> ScheduleInput:
    """Check the shape of a schedule that came as values. It never opens a file."""
    try:
        return _ADAPTER.validate_python(value.casefold() if isinstance(value, str) else _without_reported(value))
    except ValidationError as error:
        raise ProblemError(faults_of(error, path)) from None
