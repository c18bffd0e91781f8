"""The sections of a problem. Their docstrings become the JSON Schema's descriptions."""

import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, FiniteFloat, Tag, model_validator

from oedengine.problem.distributions import Distribution
from oedengine.problem.noise import Noise
from oedengine.problem.shapes import (
    Count,
    Expression,
    Expressions,
    Matrix,
    Natural,
    NonNegative,
    Number,
    Positive,
    Shape,
    choose,
    entry,
)

Kind = Literal["information", "variance", "logdet", "eigenvalue"]
MethodName = Literal["kalman", "ensemble", "zakai", "particle", "linearised"]
OptimiserName = Literal["projected", "spectral", "fisher-rao"]


def plain_or_keyed(value: Any) -> str:
    return "<keyed>" if isinstance(value, Mapping | BaseModel) else "<plain>"


def plain_or_list(value: Any) -> str:
    return "<list>" if isinstance(value, list | tuple) else "<plain>"


class Time(Shape):
    """The horizon, and the candidate times for readings."""

    start: Number = 0.0
    end: Number
    unit: str | None = None
    """A label for tables and plots, such as "h"."""
    points: Annotated[Count, Field(ge=2)] | None = None
    """Equally spaced candidates from start to end; 121 if left out."""
    at: Annotated[list[Number], Field(min_length=1)] | None = None
    """A list of candidates instead. Plans keep to them."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.end <= self.start:
            raise ValueError(f"end ({self.end:g}) must be later than start ({self.start:g})")
        if self.end - self.start < 1e-9 * abs(self.end) or self.end - self.start < 1e-100:
            raise ValueError("start and end are too close to tell times apart; count time from the start")
        if self.at is not None and self.points is not None:
            raise ValueError('give "points" or "at", not both')
        return self

    @property
    def size(self) -> int:
        return len(self.at) if self.at else self.points or 121


class NoTime(Time):
    """Stands in where `time` is left out: each subject is read at time 0."""


NO_TIME = NoTime.model_construct(end=1.0, at=[0.0])


class Window(Shape):
    """A span of time, which comes again after `every` until the horizon ends."""

    model_config = ConfigDict(serialize_by_alias=True)

    first: Number = Field(alias="from")
    last: Number = Field(alias="to")
    every: Positive | None = None

    def repeats(self, time: Time) -> range:
        """The numbers of those of its spans that can meet the horizon."""
        if self.every is None or self.last - self.first >= self.every:
            return range(1)
        earliest = max(math.ceil((time.start - self.last) / self.every), 0)
        return range(earliest, max(math.floor((time.end - self.first) / self.every + 1e-9), earliest) + 1)


def _windows(value: Any) -> Any:
    return [value] if isinstance(value, Mapping) else value


Windows = Annotated[
    list[
        Annotated[
            Annotated[tuple[Number, Number], Tag("<plain>")] | Annotated[Window, Tag("<keyed>")],
            choose(plain_or_keyed, "must be [from, to] or {from, to, every}"),
        ]
    ],
    Field(min_length=1),
    BeforeValidator(_windows),
]


def spans(windows: Sequence[tuple[float, float] | Window] | None, time: Time) -> list[tuple[float, float]]:
    """The windows as (from, to), with their repeats written out."""
    found = []
    for window in windows or []:
        if not isinstance(window, Window):
            found.append(window)
        elif window.every and window.last - window.first >= window.every:
            found.append((window.first, max(window.last, time.end)))
        else:
            shifts = (number * (window.every or 0) for number in window.repeats(time))
            found += [(window.first + shift, window.last + shift) for shift in shifts]
    return found


class Guess(Shape):
    """An unknown without a prior: the design is made for this value, or averaged over this distribution."""

    guess: Annotated[
        Annotated[Number, Tag("<plain>")] | Annotated[Distribution, Tag("<keyed>")],
        choose(plain_or_keyed, "must be a number or a distribution"),
    ]
    min: Number | None = None
    max: Number | None = None
    """The bounds give the width of a weak prior, which is added only if the readings leave parameters free."""
    scale: Literal["linear", "log"] = "linear"
    """On which the bounds' width is measured."""
    prior: Distribution | None = None
    """Its precision is added to the readings'."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        low, high = -math.inf if self.min is None else self.min, math.inf if self.max is None else self.max
        if low >= high:
            raise ValueError(f"min ({low:g}) must be less than max ({high:g})")
        if not isinstance(self.guess, float):
            if self.adds_precision or self.scale != "linear":
                raise ValueError('"min", "max", "scale" and "prior" go with a guess that is a number')
        elif not low <= self.guess <= high:
            raise ValueError(f"the guess {self.guess:g} lies outside its bounds, {low:g} and {high:g}")
        elif self.scale == "log" and (self.guess <= 0 or -math.inf < low <= 0):
            raise ValueError('on the scale "log", the guess and its "min" must be greater than 0')
        return self

    @property
    def adds_precision(self) -> bool:
        """Whether it has a prior, or bounds that could give it a weak one."""
        return any(key is not None for key in (self.min, self.max, self.prior))


Parameter = Annotated[
    Annotated[Number, Tag("<plain>")] | Annotated[Guess, Tag("<guess>")] | Annotated[Distribution, Tag("<keyed>")],
    choose(
        lambda value: "<guess>" if entry(value, "guess") is not None else plain_or_keyed(value),
        "must be a number, a distribution or a guess",
    ),
]


class Correlation(Shape):
    """A correlation of the Gaussian copula between two parameters or initial states, or of two random effects."""

    between: tuple[str, str]
    value: Annotated[Number, Field(gt=-1, lt=1)] | None = None
    covariance: Expression | None = None
    """For random effects, in place of `value`."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.value is None) == (self.covariance is None):
            raise ValueError('give exactly one of "value" and, for random effects, "covariance"')
        return self


class State(Shape):
    """dX = drift dt + diffusion dW, in Itô's sense."""

    initial: Annotated[
        Annotated[Expression, Tag("<plain>")] | Annotated[Distribution, Tag("<keyed>")],
        choose(plain_or_keyed, "must be an expression or a distribution"),
    ]
    drift: Expression = 0.0
    diffusion: Annotated[
        Annotated[Expression, Tag("<plain>")] | Annotated[dict[str, Expression], Tag("<keyed>")],
        choose(plain_or_keyed, "must be an expression, or a mapping of noise sources to expressions"),
    ] = 0
    """An expression, or a mapping from names of noise sources, which states may share, to expressions."""


class Linear(Shape):
    """dX = L X dt + Σ^½ dW as matrices. Entries of L and Σ may be expressions in t."""

    states: Annotated[list[str], Field(min_length=1)]
    drift: Matrix
    diffusion_covariance: Matrix | None = None
    initial_mean: list[Number] | None = None
    """Zeros if left out."""
    initial_covariance: list[list[Number]] | None = None
    """Zeros, a known start, if left out."""


class Input(Shape):
    """A dose or kick: `amount` is added to a state at once, or evenly over `duration`."""

    state: str
    amount: Expression | None = None
    set: Expression | None = None
    """In place of `amount`: the value that the state takes. It may use states."""
    time: Expression
    duration: Expression = 0.0
    every: Expression | None = None
    repeat: Count | None = None
    """How many there are in all, the first included."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.amount is None) == (self.set is None):
            raise ValueError('give exactly one of "amount", to add to the state, and "set", its new value')
        if self.set is not None and self.duration:
            raise ValueError('"set" acts at once, so it takes no "duration"')
        if (self.repeat or 1) > 1 and self.every is None:
            raise ValueError('"repeat" needs "every", the time from one input to the next')
        if self.every is not None and self.repeat is None:
            raise ValueError('"every" needs "repeat", the number of inputs in all')
        return self


class Simulations(Shape):
    """Runs of your own simulator on `time.at`. A run that holds a null counts as failed."""

    parameters: dict[str, list[FiniteFloat | None]] = {}
    """name → [run]"""
    outputs: Annotated[dict[str, list[list[FiniteFloat | None] | None]], Field(min_length=1)]
    """name → [run][time]"""


def _rows(value: Any) -> Any:
    flat = isinstance(value, list) and value and not isinstance(value[0], list)
    return [value] if flat else value


class Sensor(Shape):
    observes: (
        Annotated[
            Annotated[Expression, Tag("<plain>")] | Annotated[list[Expression], Field(min_length=1), Tag("<list>")],
            choose(plain_or_list, "must be an expression or a list of them"),
        ]
        | None
    ) = None
    """An expression, or a list of them that is read together."""
    matrix: Annotated[Matrix, BeforeValidator(_rows)] | None = None
    """For a `linear` model: rows of H, read together, or one row for each site."""
    noise: Noise
    cost: NonNegative = 1.0
    """Of one reading, or of one device if `permanent`."""
    windows: Windows | None = None
    """[from, to] pairs or {from, to, every}, ends included, outside which the sensor cannot read."""
    timing_sd: NonNegative = 0.0
    """How far from its planned time a reading is taken. The true time is recorded."""
    max_rate: Positive | None = None
    """Readings per unit of time, on each channel."""
    max_readings: NonNegative | None = None
    """On each channel."""
    before_inputs: bool = False
    """A reading at the instant of an input is taken just before it."""
    sites: Annotated[dict[str, Annotated[list[Number], Field(min_length=1)]], Field(min_length=1)] | None = None
    """coordinate → [site]. Each site is a channel, `sensor[i]`."""
    permanent: bool = False
    """Each channel is a device that costs `cost` once, and reads at `max_rate` or at all of `time.at`."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.observes is None) == (self.matrix is None):
            raise ValueError('give exactly one of "observes" and, for a linear model, "matrix"')
        if self.sites and len({len(values) for values in self.sites.values()}) > 1:
            raise ValueError("the lists in sites must be equally long: each has one entry for each site")
        return self

    @property
    def places(self) -> list[dict[str, float]]:
        """The coordinates of each site."""
        sites = self.sites or {}
        return [dict(zip(sites, place, strict=True)) for place in zip(*sites.values(), strict=True)]

    @property
    def width(self) -> int:
        """How many numbers one reading holds."""
        if self.matrix is not None:
            return 1 if self.sites else len(self.matrix)
        return len(self.observes) if isinstance(self.observes, list) else 1


class Target(Shape):
    """A precision that is wanted: a relative standard error, or the power of a two-sided Wald test against 0."""

    relative: Positive | None = None
    power: Annotated[Number, Field(gt=0, lt=1)] | None = None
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
    sensor: str | None = None
    """A sensor or a channel such as "probe[3]"; may be left out if there is only one."""
    site: dict[str, Number] | None = None


Limit = Annotated[
    Annotated[Number, Tag("<plain>")] | Annotated[Literal["limit"], Tag("<keyed>")],
    choose(lambda value: "<keyed>" if value == "limit" else "<plain>", 'must be a number or "limit"'),
]


class Outcome(Placed):
    """What a reading showed, if that is known."""

    value: Value | None = None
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


class PlanSettings(Shape):
    min_gap: NonNegative = 0.0
    """The least time between two readings on one channel."""
    replicates: bool | None = None
    """Whether a channel may read several times at once; true unless there is a min_gap."""
    required: list[Required] = []
    """Readings that every plan holds and pays for."""


class Solver(Shape):
    method: Literal["auto", MethodName] = "auto"
    optimiser: OptimiserName | None = None
    """spectral for exact gradients and fisher-rao for sampled ones, if left out."""
    gradient: Literal["exact", "published"] = "exact"
    """published is the paper's biased gradient, kept to reproduce its runs."""
    fisher: Literal["reduced", "full"] = "reduced"
    """reduced ignores what the readings' variance tells of the parameters that their mean depends on."""
    step: Positive | None = None
    """The step of projected, the first step of spectral, or the fixed power of fisher-rao."""
    tolerance: NonNegative | None = None
    """On relative_gap: 1e-4 exact, 1e-2 sampled. 0 runs every iteration."""
    max_iterations: Natural | None = None
    samples: Count | None = None
    """Per iteration; they grow as needed if left out."""
    atoms: Annotated[Count, Field(ge=2)] | None = None
    """Atoms, grid cells, particles or prior draws, by method; chosen as needed if left out."""
    precision: Positive | None = None
    """The standard error wanted for the reported value."""
    seed: Natural = 0
    time_limit: Positive | None = None
    """In seconds. The best schedule so far is returned."""
