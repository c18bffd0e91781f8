"""The ways to write a schedule down."""

from collections.abc import Mapping
from os import PathLike
from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field, Tag, TypeAdapter, ValidationError

from oedengine.errors import ProblemError
from oedengine.problem.parts import Placed
from oedengine.problem.shapes import Expression, NonNegative, Number, Positive, Shape, choose, entry, faults_of


class Density(Shape):
    """Spending per unit of time, as an expression in t. It is scaled to the budget."""

    density: Expression


class Weights(Shape):
    """Shares of the budget, [channel][time]. They are scaled to the budget."""

    weights: Annotated[list[list[NonNegative]], Field(min_length=1)]
    times: list[Number] | None = None
    """The problem's candidate times if left out."""
    channels: list[str] | None = None
    """The problem's channels, in order, if left out."""
    budget: Positive | None = None
    """What to scale to if the problem's budget is `reach`."""


class Reading(Placed):
    count: NonNegative = 1.0


class Readings(Shape):
    """Readings at exact times. They are scored as they stand."""

    readings: list[Reading]


def _form(value: Any) -> str | None:
    if isinstance(value, str):
        return "<uniform>" if value == "uniform" else None
    return next((f"<{key}>" for key in ("density", "weights", "readings") if entry(value, key) is not None), None)


ScheduleInput = Annotated[
    Annotated[Literal["uniform"], Tag("<uniform>")]
    | Annotated[Density, Tag("<density>")]
    | Annotated[Weights, Tag("<weights>")]
    | Annotated[Readings, Tag("<readings>")],
    choose(_form, 'must be "uniform", {density: …}, {weights: …} or {readings: …}'),
]
ScheduleLike = BaseModel | Mapping[str, Any] | str | PathLike[str]

_ADAPTER: TypeAdapter[ScheduleInput] = TypeAdapter(ScheduleInput)
# What a result's schedule and plan hold beside their input, so that both can be passed back.
_REPORTED = {
    "gain",
    "cost",
    "value",
    "standard_error",
    "discretisation_error",
    "precision",
    "budget_multiple",
    "window",
}


def _without_reported(value: Any) -> Any:
    if isinstance(value, BaseModel):
        value = value.model_dump(exclude_none=True)
    if not isinstance(value, Mapping):
        return value
    kept = {key: item for key, item in value.items() if key not in _REPORTED}
    if isinstance(kept.get("readings"), list):
        kept["readings"] = [_without_reported(reading) for reading in kept["readings"]]
    return kept


def parse_schedule(value: Any, path: str = "schedule") -> ScheduleInput:
    """Check the shape of a schedule that came as values. It never opens a file."""
    try:
        return _ADAPTER.validate_python(value.casefold() if isinstance(value, str) else _without_reported(value))
    except ValidationError as error:
        raise ProblemError(faults_of(error, path)) from None
