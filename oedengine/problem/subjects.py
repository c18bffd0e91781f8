"""The sections that make a whole study: controls, groups, resources, earlier runs and random effects."""

import math
from itertools import pairwise
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, PlainSerializer, Tag, model_validator

from oedengine.problem.distributions import Distribution
from oedengine.problem.happenings import AnySteadyState, Curve
from oedengine.problem.question import Budget, Outcome, Reach, Target
from oedengine.problem.sections import Input, Windows
from oedengine.problem.shapes import (
    Count,
    Expression,
    Natural,
    NonNegative,
    Number,
    Positive,
    Shape,
    choose,
    entry,
    plain_or_keyed,
    plain_or_list,
)

Numbers = Annotated[list[Number], Field(min_length=1)]
Setting = Annotated[
    Annotated[Number, Tag("<plain>")] | Annotated[Numbers, Tag("<list>")],
    choose(plain_or_list, "must be a number, or a list with one for each step"),
]


def _ascending(times: list[float], key: str) -> None:
    if any(later <= time for time, later in pairwise(times)):
        raise ValueError(f'the times in "{key}" must ascend, each once')


class Choice(Shape):
    """The values that a control may take: a range, or a list."""

    min: Number | None = None
    """The lowest setting that may be chosen."""
    max: Number | None = None
    """The highest setting that may be chosen."""
    values: Numbers | None = None
    """The settings to choose from, in place of a range."""
    value: Setting | None = None
    """Its setting in a design that gives none; the middle if left out."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.min is None) != (self.max is None):
            raise ValueError('give both "min" and "max"')
        if self.min is not None and self.values is not None:
            raise ValueError('give "min" and "max", or "values", not both')
        if self.min is None and self.values is None and self.value is None:
            raise ValueError('give "min" and "max", or "values", or a fixed "value"')
        if self.min is not None and self.max is not None and self.min > self.max:
            raise ValueError(f"min ({self.min:g}) must not be above max ({self.max:g})")
        return self

    def allows(self, value: float) -> bool:
        if self.values is not None:
            return value in self.values
        return self.min is None or self.max is None or self.min <= value <= self.max


class Control(Choice):
    """Something that the experimenter sets, such as a dose or a feed."""

    steps: (
        Annotated[
            Annotated[Count, Tag("<plain>")] | Annotated[Numbers, Tag("<list>")],
            choose(plain_or_list, "must be a number of equal pieces, or a list of times"),
        ]
        | None
    ) = None
    """A number of equal pieces, or the times at which it may change."""

    @model_validator(mode="after")
    def _check_steps(self) -> Self:
        _ascending(self.steps if isinstance(self.steps, list) else [], "steps")
        return self

    @property
    def pieces(self) -> int:
        return len(self.steps) + 1 if isinstance(self.steps, list) else self.steps or 1


def _control_form(value: Any) -> str:
    if entry(value, "distribution") is not None:
        return "<law>"
    return "<list>" if isinstance(value, list | tuple) else plain_or_keyed(value)


AnyControl = Annotated[
    Annotated[Number, Tag("<plain>")] | Annotated[Control, Tag("<keyed>")] | Annotated[Distribution, Tag("<law>")],
    choose(_control_form, "must be {min, max}, {values: [...]}, a number or a distribution"),
]
GroupControl = Annotated[
    Annotated[Number, Tag("<plain>")]
    | Annotated[Numbers, Tag("<list>")]
    | Annotated[Choice, Tag("<keyed>")]
    | Annotated[Distribution, Tag("<law>")],
    choose(_control_form, "must be {min, max}, {values: [...]}, a setting or a distribution"),
]


class Constraint(Shape):
    """A test that every protocol must pass."""

    holds: str
    """A test, such as conc <= 8."""
    probability: Annotated[Number, Field(gt=0, lt=1)] = 0.95
    """With which a test of states must hold, over the priors and the random effects."""


AnyConstraint = Annotated[
    Annotated[str, Tag("<plain>")] | Annotated[Constraint, Tag("<keyed>")] | Annotated[Target, Tag("<target>")],
    choose(
        lambda value: "<target>" if any(entry(value, key) for key in Target.model_fields) else plain_or_keyed(value),
        "must be a test, {holds, probability}, {relative, of} or {power, of}",
    ),
]


class SizeRange(Shape):
    """How many subjects a group may have, within `total_budget`."""

    min: Annotated[Count, Field(ge=1)] = 1
    """The fewest subjects."""
    max: Count
    """The most subjects."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.min > self.max:
            raise ValueError(f"min ({self.min}) must not be above max ({self.max})")
        return self


class Group(Shape):
    """Subjects or runs that are planned together."""

    size: Annotated[
        Annotated[Count, Tag("<plain>")] | Annotated[SizeRange, Tag("<keyed>")] | Annotated[Reach, Tag("<reach>")],
        choose(
            lambda value: plain_or_keyed(value) if entry(value, "reach") is None else "<reach>",
            "must be a number, {min, max} or {reach: target}",
        ),
    ] = 1
    """How many subjects; {min, max} within `total_budget`; or {reach: target} for the fewest that meet it."""
    protocols: Count = 1
    """At most how many different protocols its subjects follow."""
    controls: dict[str, GroupControl] = {}
    """Fixes or narrows the controls for this group."""
    budget: Budget | None = None
    """What one subject's readings may cost, in place of the problem's budget."""
    sensors: Annotated[list[str], Field(min_length=1)] | None = None
    """Those that it may use; all if left out."""
    windows: Windows | None = None
    """When its subjects can be read."""
    cost: NonNegative = 0.0
    """Of enrolling one subject."""


class Resource(Shape):
    """Something that each reading by one of its sensors uses once, such as a radar or a blood draw."""

    sensors: Annotated[list[str], Field(min_length=1)]
    """Those that use it."""
    cost: NonNegative = 0.0
    """Of one use."""
    max_readings: NonNegative | None = None
    """Uses, for each subject."""
    max_rate: Positive | None = None
    """Uses per unit of time."""
    windows: Windows | None = None
    """When it can be used."""
    together: bool = False
    """One use may serve one reading of each sensor at that instant."""


def _time_form(value: Any) -> str:
    return "<steady>" if isinstance(value, str) and value == "steady" else "<plain>"


if TYPE_CHECKING:
    TimeOrSteady = float
else:
    TimeOrSteady = Annotated[
        Annotated[Number, Tag("<plain>")]
        | Annotated[Literal["steady"], AfterValidator(lambda _: math.inf), Tag("<steady>")],
        choose(_time_form, 'must be a number, or "steady"'),
        PlainSerializer(lambda time: "steady" if time == math.inf else time),
    ]


class EarlierReading(Outcome):
    time: TimeOrSteady
    """Or "steady", which is held as infinity: the rest that the run reaches after its end."""
    count: Count = 1
    """How many readings without a value were taken at this time."""
    row: Natural | None = None
    """A label: its place in the table that it came from, counted from 0."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.taken and self.count > 1:
            raise ValueError('a reading with a value has a "count" of 1; list each replicate')
        return self

    @property
    def is_steady(self) -> bool:
        return self.time == math.inf


class Earlier(Shape):
    """A protocol that other subjects have been through."""

    size: Count = 1
    """How many subjects went through it."""
    controls: dict[str, Setting] = {}
    """Its settings; each control's `value` if left out."""
    inputs: list[Input] | None = None
    """In place of the problem's inputs."""
    curves: dict[str, Curve] = {}
    """In place of the problem's curves of these names."""
    steady_state: AnySteadyState | None = None
    """In place of the problem's."""
    readings: list[EarlierReading]
    """What was read. Each may have a value."""


class RandomEffect(Shape):
    """A normal with mean 0 that is drawn afresh for each subject."""

    sd: Expression | None = None
    """Its standard deviation between subjects: a number, or an expression in parameters."""
    variance: Expression | None = None
    """The square of `sd`."""
    occasions: Numbers | None = None
    """The times at which it is drawn again."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.sd is None) == (self.variance is None):
            raise ValueError('give exactly one of "sd" and "variance"')
        _ascending(self.occasions or [], "occasions")
        return self
