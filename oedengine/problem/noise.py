"""A sensor's `noise`: the law of one reading."""

from typing import Any, Literal, Self

from pydantic import field_validator, model_validator

from oedengine.problem.shapes import Expression, Matrix, Shape

Family = Literal["normal", "lognormal", "laplace", "student", "poisson", "negative_binomial", "binomial"]
COUNTS = ("poisson", "negative_binomial", "binomial")
_LIMITS = ("lower_limit", "upper_limit")
_KEYS: dict[Family, tuple[str, ...]] = {
    "normal": ("sd", "variance", "relative_sd", "relative_variance", "covariance", *_LIMITS),
    "lognormal": ("log_sd", "log_variance", *_LIMITS),
    "laplace": ("scale", *_LIMITS),
    "student": ("scale", "dof", *_LIMITS),
    "poisson": (),
    "negative_binomial": ("dispersion",),
    "binomial": ("trials",),
}
_REQUIRED = ("scale", "dof", "dispersion")
NOISE_ENTRIES = tuple(dict.fromkeys(key for keys in _KEYS.values() for key in keys))


class Noise(Shape):
    """The law of one reading. Each entry may be an expression in parameters, controls, states and t."""

    distribution: Family = "normal"
    """`observes` is the centre, a lognormal's median, an expected count, or a binomial's probability."""
    sd: Expression | None = None
    """The standard deviation of one reading's additive error."""
    variance: Expression | None = None
    """The square of `sd`."""
    relative_sd: Expression | None = None
    """Adds (relative_sd · signal)² to the variance."""
    relative_variance: Expression | None = None
    """Adds relative_variance · signal² to the variance."""
    covariance: Matrix | None = None
    """For a sensor that reads a list. Its entries may use only t and known numbers."""
    log_sd: Expression | None = None
    """Of the logarithm of a lognormal reading."""
    log_variance: Expression | None = None
    """The square of `log_sd`."""
    scale: Expression | None = None
    """Of laplace or student noise."""
    dof: Expression | None = None
    """The degrees of freedom of student noise."""
    dispersion: Expression | None = None
    """k of a negative binomial, whose variance is μ + μ²/k."""
    trials: Expression | None = None
    """Of a binomial; 1 if left out."""
    lower_limit: Expression | None = None
    """Below it, a continuous reading says only that it lay below."""
    upper_limit: Expression | None = None
    """Above it, a continuous reading says only that it lay above."""

    @field_validator("sd", "variance", "relative_sd", "relative_variance")
    @classmethod
    def _refuse_negative(cls, value: float | str | None) -> float | str | None:
        if isinstance(value, float) and value < 0:
            raise ValueError(f"is negative ({value:g}); it must be greater than 0")
        return value

    @field_validator("log_sd", "log_variance", "scale", "dof", "dispersion", "trials")
    @classmethod
    def _require_positive(cls, value: float | str | None) -> float | str | None:
        if isinstance(value, float) and value <= 0:
            raise ValueError(f"must be greater than 0, not {value:g}")
        return value

    @field_validator("trials")
    @classmethod
    def _require_whole(cls, value: float | str | None) -> float | str | None:
        if isinstance(value, float) and (value % 1 or value > 1e15):
            raise ValueError(f"must be a whole number up to 1e15, not {value:g}")
        return value

    @model_validator(mode="before")
    @classmethod
    def _refuse_bare(cls, data: Any) -> Any:
        if isinstance(data, str) and data in _KEYS:
            raise ValueError(f"write {{distribution: {data}}}")
        if isinstance(data, int | float | str):
            raise ValueError("a bare number could be an sd or a variance; write {sd: …} or {variance: …}")
        return data

    def _given(self, *keys: str) -> list[str]:
        return [key for key in keys if getattr(self, key) is not None]

    @model_validator(mode="after")
    def _check(self) -> Self:
        own = _KEYS[self.distribution]
        for key in self._given(*(key for key in NOISE_ENTRIES if key not in own)):
            takes = ", ".join(f'"{key}"' for key in own) or "no other key"
            owner = next(family for family, keys in _KEYS.items() if key in keys)
            hint = "" if "distribution" in self.model_fields_set else f'; or add "distribution": "{owner}"'
            raise ValueError(f'{self.distribution} noise has no "{key}"; it takes {takes}{hint}')
        for key in own:
            if key in _REQUIRED and getattr(self, key) is None:
                raise ValueError(f'{self.distribution} noise needs "{key}"')
        if self.distribution == "lognormal" and len(self._given("log_sd", "log_variance")) != 1:
            raise ValueError('give exactly one of "log_sd" and "log_variance"')
        if self.distribution == "normal":
            self._check_normal()
        return self

    def _check_normal(self) -> None:
        given, relative = self._given("sd", "variance", "covariance"), self._given("relative_sd", "relative_variance")
        if len(given) > 1:
            raise ValueError(f'give "{given[0]}" or "{given[1]}", not both')
        if len(relative) > 1:
            raise ValueError('give "relative_sd" or "relative_variance", not both')
        if not given and not relative:
            raise ValueError('give "sd", "variance", "relative_sd", "relative_variance" or "covariance"')
        if self.covariance is not None and (others := [*relative, *self._given(*_LIMITS)]):
            raise ValueError(f'"{others[0]}" goes with "sd" or "variance", not with "covariance"')

    @property
    def limited(self) -> bool:
        return bool(self._given(*_LIMITS))

    @property
    def plain(self) -> bool:
        """Whether it is normal, without limits."""
        return self.distribution == "normal" and not self.limited
