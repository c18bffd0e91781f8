"""The sections of a problem that describe the model. Their docstrings become the JSON Schema's descriptions."""

import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, ConfigDict, Field, FiniteFloat, Tag, model_validator

from oedengine.problem.distributions import Distribution
from oedengine.problem.noise import Noise
from oedengine.problem.shapes import (
    Count,
    Expression,
    Matrix,
    NonNegative,
    Number,
    Positive,
    Shape,
    choose,
    entry,
    plain_or_keyed,
    plain_or_list,
)


class Time(Shape):
    """The horizon, and the candidate times for readings."""

    start: Number = 0.0
    """When the study begins."""
    end: Number
    """When the study ends. No reading is planned later."""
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
    """The interval at which it repeats."""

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
    """Your best idea of its value, for which the design is made; or a distribution to average over."""
    min: Number | None = None
    """The least that it can be."""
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
    """The two names."""
    value: Annotated[Number, Field(gt=-1, lt=1)] | None = None
    """The correlation, between -1 and 1."""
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
    """Its value at the start: an expression, or a distribution if that is unknown."""
    drift: Expression = 0.0
    """Its rate of change, as an expression."""
    diffusion: Annotated[
        Annotated[Expression, Tag("<plain>")] | Annotated[dict[str, Expression], Tag("<keyed>")],
        choose(plain_or_keyed, "must be an expression, or a mapping of noise sources to expressions"),
    ] = 0
    """An expression, or a mapping from names of noise sources, which states may share, to expressions."""


class Linear(Shape):
    """dX = L X dt + Σ^½ dW as matrices. Entries of L and Σ may be expressions in t."""

    states: Annotated[list[str], Field(min_length=1)]
    """Their names."""
    drift: Matrix
    """The matrix L of dX = L X dt."""
    diffusion_covariance: Matrix | None = None
    """Of the process noise, per unit of time."""
    initial_mean: list[Number] | None = None
    """Zeros if left out."""
    initial_covariance: list[list[Number]] | None = None
    """Zeros, a known start, if left out."""


class Input(Shape):
    """A dose or kick: `amount` is added to a state at once, or evenly over `duration`."""

    state: str
    """The state that receives it."""
    amount: Expression | None = None
    """How much is added."""
    set: Expression | None = None
    """In place of `amount`: the value that the state takes. It may use states."""
    time: Expression
    """When it is given, or first given."""
    duration: Expression = 0.0
    """Spread each amount evenly over this long, as an infusion."""
    every: Expression | None = None
    """The interval between repeats."""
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
    """The error of one reading, such as {sd: 0.1, relative_sd: 0.05}."""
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
