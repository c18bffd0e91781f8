"""The sections that say what a model does besides following its drift: events, a start from rest, and curves."""

from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import Field, Tag, model_validator

from oedengine.problem.shapes import Expression, Number, Positive, Shape, choose, plain_or_keyed


class Event(Shape):
    """Gives states new values each time a test turns true. All of them are worked out from the values before it."""

    when: str
    """A test, such as level < 2."""
    set: Annotated[dict[str, Expression], Field(min_length=1)]
    """state → its new value."""
    at_start: bool = False
    """It also fires if the test holds at the start."""


class SteadyState(Shape):
    """The run starts from the rest, or the dosing cycle, that the model reaches from its initial states."""

    controls: dict[str, Expression] = {}
    """Those that differ until the start."""
    every: Positive | None = None
    """The inputs of the first period this long have been repeated for ever."""


AnySteadyState = Annotated[
    Annotated[bool, Tag("<plain>")] | Annotated[SteadyState, Tag("<keyed>")],
    choose(plain_or_keyed, "must be true, {controls: {...}} or {every: period}"),
]


class Curve(Shape):
    """A measured input. It keeps its end values outside its times."""

    times: Annotated[list[Number], Field(min_length=1)]
    """When it was measured, ascending."""
    values: list[Number]
    """One for each time."""
    between: Literal["linear", "hold"] = "linear"
    """Whether it follows a straight line between its times, or holds the last value."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.values) != len(self.times):
            raise ValueError(f"has {len(self.times)} times but {len(self.values)} values")
        for time, later in pairwise(self.times):
            if later <= time:
                raise ValueError(f"its times must ascend, each once, but {later:g} follows {time:g}")
        return self
