"""The distributions that a prior may have."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import Field, Tag, model_validator

from oedengine.errors import quote, suggest
from oedengine.problem.shapes import Number, Positive, Shape, choose, entry


def _one_of(shape: Shape, first: str, second: str) -> None:
    if (getattr(shape, first) is None) == (getattr(shape, second) is None):
        raise ValueError(f'give exactly one of "{first}" and "{second}"')


class Normal(Shape):
    distribution: Literal["normal"]
    mean: Number
    """Its centre."""
    sd: Positive | None = None
    """Its standard deviation."""
    variance: Positive | None = None
    """The square of `sd`."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        _one_of(self, "sd", "variance")
        return self

    @property
    def spread(self) -> float:
        return self.sd or math.sqrt(self.variance or 0)


class Lognormal(Shape):
    distribution: Literal["lognormal"]
    median: Positive
    """The value with half of the probability on either side."""
    log_sd: Positive | None = None
    """The sd of the natural logarithm."""
    log_variance: Positive | None = None
    """The variance of the natural logarithm."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        _one_of(self, "log_sd", "log_variance")
        if self.spread > 20:
            raise ValueError("log_sd is the sd of the logarithm, and must be at most 20")
        return self

    @property
    def spread(self) -> float:
        return self.log_sd or math.sqrt(self.log_variance or 0)


class Uniform(Shape):
    """Uniform between min and max, or uniform in the logarithm."""

    distribution: Literal["uniform", "loguniform"]
    min: Number
    """The lower end."""
    max: Number
    """The upper end."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.min >= self.max:
            raise ValueError(f"min ({self.min:g}) must be less than max ({self.max:g})")
        if self.distribution == "loguniform" and self.min <= 0:
            raise ValueError(f"min must be greater than 0 for a loguniform distribution, not {self.min:g}")
        return self


class Gamma(Shape):
    distribution: Literal["gamma"]
    shape: Positive
    """The mean is shape / rate, or shape · scale."""
    rate: Positive | None = None
    """Give this or `scale`."""
    scale: Positive | None = None
    """1 / rate."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        _one_of(self, "rate", "scale")
        return self


class Beta(Shape):
    distribution: Literal["beta"]
    a: Positive
    """The first shape; the mean is a / (a + b)."""
    b: Positive
    """The second shape."""


class Samples(Shape):
    """Equally likely values, unsmoothed."""

    distribution: Literal["samples"]
    values: Annotated[list[Number], Field(min_length=2)]
    """Equally likely draws."""
    group: str | None = None
    """Unknowns with the same group are joint draws: their i-th values belong together."""


_KINDS = ("normal", "lognormal", "uniform", "loguniform", "gamma", "beta", "samples")


class _Unnamed(Shape):
    """Catches a distribution whose name is missing or misspelt, to say which was meant."""

    @model_validator(mode="before")
    @classmethod
    def _refuse(cls, data: Any) -> Any:
        name = entry(data, "distribution")
        if not isinstance(name, str):
            raise ValueError(f'needs the key "distribution", with one of {", ".join(_KINDS)}')
        raise ValueError(f"unknown distribution {quote(name)}{suggest(name, _KINDS)}")

    model_config = {"json_schema_extra": {"not": {}}}


def _kind(value: Any) -> str:
    name = entry(value, "distribution")
    name = name.casefold() if isinstance(name, str) else ""
    return f"<{name.replace('loguniform', 'uniform')}>" if name in _KINDS else "<unnamed>"


Law = Normal | Lognormal | Uniform | Gamma | Beta | Samples
Distribution = Annotated[
    Annotated[Normal, Tag("<normal>")]
    | Annotated[Lognormal, Tag("<lognormal>")]
    | Annotated[Uniform, Tag("<uniform>")]
    | Annotated[Gamma, Tag("<gamma>")]
    | Annotated[Beta, Tag("<beta>")]
    | Annotated[Samples, Tag("<samples>")]
    | Annotated[_Unnamed, Tag("<unnamed>")],
    choose(_kind, "must be a distribution"),
]
