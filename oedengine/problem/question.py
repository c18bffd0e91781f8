"""The sections of a problem that say what is asked, what has been read, and how to solve it."""

from typing import Annotated, Literal, Self

from pydantic import Field, Tag, model_validator

from oedengine.problem.shapes import (
    Count,
    Expressions,
    Natural,
    NonNegative,
    Number,
    Positive,
    Shape,
    choose,
    plain_or_keyed,
    plain_or_list,
)

Kind = Literal["information", "variance", "logdet", "eigenvalue"]
MethodName = Literal["kalman", "ensemble", "zakai", "particle", "linearised"]
OptimiserName = Literal["projected", "spectral", "fisher-rao"]


class Target(Shape):
    """A precision that is wanted: a relative standard error, or the power of a two-sided Wald test against 0."""

    relative: Positive | None = None
    """The largest relative standard error that will do, such as 0.2."""
    power: Annotated[Number, Field(gt=0, lt=1)] | None = None
    """The power wanted of a two-sided test that the quantity is 0."""
    of: Expressions | None = None
    """The quantities; those of the objective if left out."""
    alpha: Annotated[Number, Field(gt=0, lt=1)] | None = None
    """The level of the test; 0.05 if left out."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.relative is None) == (self.power is None):
            raise ValueError('give exactly one of "relative" and "power"')
        if self.alpha is not None and self.power is None:
            raise ValueError('"alpha" goes with "power"')
        if self.power is not None and self.power <= (self.alpha or 0.05):
            raise ValueError('"power" must be above "alpha", which a test has without any readings')
        return self


class Reach(Shape):
    """Asks for the least budget or size that reaches a value of the objective, or a precision."""

    reach: Annotated[
        Annotated[Number, Tag("<plain>")] | Annotated[Target, Tag("<keyed>")],
        choose(plain_or_keyed, "must be a number, {relative, of} or {power, of}"),
    ]
    """A value of the objective, {relative, of} or {power, of}. The least amount that meets it is sought."""


Budget = Annotated[
    Annotated[Positive, Tag("<plain>")] | Annotated[Reach, Tag("<keyed>")],
    choose(plain_or_keyed, "must be a number or {reach: value}"),
]


Value = Annotated[
    Annotated[Number, Tag("<plain>")] | Annotated[list[Number], Tag("<list>")],
    choose(plain_or_list, "must be a number or a list of numbers"),
]


class Quantity(Shape):
    """A quantity under stated controls."""

    of: str
    """An expression."""
    controls: dict[str, Value] = {}
    """Those left out have their `value`."""


Labelled = Annotated[
    Annotated[str, Tag("<plain>")] | Annotated[Quantity, Tag("<keyed>")],
    choose(plain_or_keyed, "must be an expression or {of, controls}"),
]


class Objective(Shape):
    kind: Kind | None = None
    """information if left out, or logdet if there are guesses."""
    of: (
        Annotated[
            Annotated[Expressions, Tag("<plain>")]
            | Annotated[dict[str, Labelled], Field(min_length=1), Tag("<keyed>")],
            choose(plain_or_keyed, "must be a list of expressions, or a mapping from labels to them"),
        ]
        | None
    ) = None
    """What you want to know, as a list or by label; the unknown parameters if left out, or else the states."""
    individual: bool = False
    """The quantities are those of the subject who is read, and not of one whose random effects are 0."""
    final: NonNegative | None = None
    """The weight of the end of the horizon: 1, or 0 if `running` is given."""
    running: NonNegative = 0.0
    """The weight of the integral over time."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.final == 0 and self.running == 0:
            raise ValueError('"final" and "running" are both 0, so there is nothing to improve')
        return self


class Placed(Shape):
    """A time on a channel."""

    time: Number
    """When it is taken."""
    sensor: str | None = None
    """A sensor or a channel such as "probe[3]"; may be left out if there is only one."""
    site: dict[str, Number] | None = None
    """Its coordinates, if the sensor has sites."""


Limit = Annotated[
    Annotated[Number, Tag("<plain>")] | Annotated[Literal["limit"], Tag("<keyed>")],
    choose(lambda value: "<keyed>" if value == "limit" else "<plain>", 'must be a number or "limit"'),
]


class Outcome(Placed):
    """What a reading showed, if that is known."""

    value: Value | None = None
    """What was read."""
    below: Limit | None = None
    """In place of `value`: it lay below this number, or below the sensor's `lower_limit` if this is "limit"."""
    above: Limit | None = None
    """Likewise, with `upper_limit`."""

    @model_validator(mode="after")
    def _check_outcome(self) -> Self:
        if sum(outcome is not None for outcome in (self.value, self.below, self.above)) > 1:
            raise ValueError('give only one of "value", "below" and "above"')
        return self

    @property
    def taken(self) -> bool:
        return (self.value, self.below, self.above) != (None, None, None)


class Datum(Outcome):
    """A reading that has been taken."""


class Required(Placed):
    count: Count = 1
    """How many must be taken at this time."""


class PlanSettings(Shape):
    min_gap: NonNegative = 0.0
    """The least time between two readings on one channel."""
    replicates: bool | None = None
    """Whether a channel may read several times at once; true unless there is a min_gap."""
    required: list[Required] = []
    """Readings that every plan holds and pays for."""


class Solver(Shape):
    method: Literal["auto", MethodName] = "auto"
    """How a design is scored. `auto` chooses one that suits the problem."""
    optimiser: OptimiserName | None = None
    """spectral for exact gradients and fisher-rao for sampled ones, if left out."""
    gradient: Literal["exact", "published"] = "exact"
    """published is the paper's biased gradient, kept to reproduce its runs."""
    fisher: Literal["reduced", "full", "exact"] = "reduced"
    """reduced ignores what the readings' variance tells of the parameters that their mean depends on.

    exact scores a population's design by simulating its subjects, without linearising in their effects.
    """
    step: Positive | None = None
    """The step of projected, the first step of spectral, or the fixed power of fisher-rao."""
    tolerance: NonNegative | None = None
    """On relative_gap: 1e-4 exact, 1e-2 sampled. 0 runs every iteration."""
    max_iterations: Natural | None = None
    """Of the optimiser; in a whole study, the most starts."""
    samples: Count | None = None
    """Per iteration; they grow as needed if left out."""
    atoms: Annotated[Count, Field(ge=2)] | None = None
    """Atoms, grid cells, particles or prior draws, by method; chosen as needed if left out."""
    precision: Positive | None = None
    """The standard error wanted for the reported value."""
    seed: Natural = 0
    """The same seed gives the same numbers on one machine."""
    time_limit: Positive | None = None
    """In seconds. The best schedule so far is returned."""
