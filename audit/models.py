"""Models whose signal is known in closed form, and random priors and times for them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import special

_FUNCTIONS = {"erf": special.erf, "__builtins__": {}} | {
    name: getattr(np, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh", "where", "abs")
}


def calculate(formula: str, values: Mapping[str, Any], t: Any = 0.0) -> np.ndarray:
    """One of the audit's own formulas, which read the same in Python as in a problem."""
    with np.errstate(all="ignore"):
        return np.asarray(eval(formula, _FUNCTIONS, {**values, "t": np.asarray(t, float)}), float)


def short(number: float) -> float:
    """As a user would type it."""
    return float(f"{number:.4g}")


def between(rng: Generator, low: float, high: float) -> float:
    """Evenly on a log scale."""
    return short(low * (high / low) ** rng.random())


def pick(rng: Generator, choices: Sequence[Any]) -> Any:
    return choices[rng.integers(len(choices))]


def some(rng: Generator, choices: Sequence[Any], count: int) -> list[Any]:
    return [choices[i] for i in sorted(rng.permutation(len(choices))[:count])]


@dataclass(frozen=True)
class Model:
    values: dict[str, float]
    """Each parameter's typical value."""
    solution: str
    end: float
    scales: list[float]
    """Times at which something happens."""
    states: dict[str, Any] = field(default_factory=dict)
    """The same model as equations, in which `x` is the solution."""
    inputs: list[dict[str, Any]] = field(default_factory=list)
    kinks: list[str] = field(default_factory=list)
    """Formulas for the times at which the solution bends sharply or jumps."""
    known: tuple[str, ...] = ()
    """Parameters that are never made unknown."""

    @property
    def free(self) -> list[str]:
        return [name for name in self.values if name not in self.known]

    def signal(self, values: Mapping[str, Any], times: Any) -> np.ndarray:
        return calculate(self.solution, values, times) + np.zeros(np.shape(times))

    def problem(self, parameters: Mapping[str, Any], noise: Mapping[str, float]) -> dict[str, Any]:
        sensor = {"observes": "x" if self.states else self.solution, "noise": dict(noise)}
        problem = {"time": {"end": self.end}, "parameters": {**self.values, **parameters}, "sensors": {"y": sensor}}
        return problem | {key: part for key, part in (("states", self.states), ("inputs", self.inputs)) if part}

    def times(self, rng: Generator, count: int) -> list[float]:
        """Where someone might read it."""

        def one() -> float:
            if rng.random() < 0.15:
                return pick(rng, [0.0, self.end])
            return min(short(pick(rng, self.scales) * between(rng, 0.25, 3)), self.end)

        return sorted(one() for _ in range(count))

    def fine_times(self, count: int) -> np.ndarray:
        """A grid that resolves every phase."""
        early = np.geomspace(min(self.scales) / 50, self.end, count)
        near = [scale * np.linspace(0.5, 1.5, count // 4) for scale in self.scales]
        times = np.unique(np.concatenate([np.linspace(0, self.end, count), early, *near]))
        return times[times <= self.end]


def _state(initial: Any, drift: str) -> dict[str, Any]:
    return {"initial": initial, "drift": drift}


# Each takes a typical time T and a typical size A.
def decay(rng: Generator, T: float, A: float) -> Model:
    end = T * between(rng, 2, pick(rng, [10, 1000]))
    return Model({"A": A, "k": 1 / T}, "A * exp(-k * t)", end, [T], {"x": _state("A", "-k * x")})


def plateau(rng: Generator, T: float, A: float) -> Model:
    values, states = {"A": A, "F": rng.uniform(0.3, 0.7), "k": 1 / T}, {"x": _state(0, "k * (A * F - x)")}
    return Model(values, "A * F * (1 - exp(-k * t))", T * between(rng, 3, 50), [T, 4 * T], states, known=("A",))


def second_order(rng: Generator, T: float, A: float) -> Model:
    states = {"x": _state("A", "-k * x**2")}
    return Model({"A": A, "k": 1 / (A * T)}, "A / (1 + A * k * t)", T * between(rng, 3, 100), [T], states)


def oral(rng: Generator, T: float, A: float) -> Model:
    fast = T / between(rng, 6, 1000)
    states = {"gut": _state("A", "-ka * gut"), "x": _state(0, "ka * gut - ke * x")}
    solution = "A * ka / (ka - ke) * (exp(-ke * t) - exp(-ka * t))"
    return Model({"A": A, "ka": 1 / fast, "ke": 1 / T}, solution, T * between(rng, 2, 8), [fast, T], states)


def two_phases(rng: Generator, T: float, A: float) -> Model:
    fast = T / between(rng, 10, 1e6)
    values = {"A": A, "B": A * between(rng, 0.3, 3), "k1": 1 / fast, "k2": 1 / T}
    states = {"u": _state("A", "-k1 * u"), "x": _state("A + B", "-k1 * u - k2 * (x - u)")}
    return Model(values, "A * exp(-k1 * t) + B * exp(-k2 * t)", T * between(rng, 2, 8), [fast, T], states)


def logistic(rng: Generator, T: float, A: float) -> Model:
    ratio = between(rng, 20, 1e4)
    values, middle = {"K": A, "x0": A / ratio, "r": 1 / T}, T * np.log(ratio)
    states = {"x": _state("x0", "r * x * (1 - x / K)")}
    return Model(values, "K / (1 + (K / x0 - 1) * exp(-r * t))", middle * between(rng, 1.5, 5), [middle], states)


def gompertz(rng: Generator, T: float, A: float) -> Model:
    values, states = {"K": A, "b": between(rng, 2, 8), "r": 1 / T}, {"x": _state("K * exp(-b)", "r * x * log(K / x)")}
    return Model(values, "K * exp(-b * exp(-r * t))", T * between(rng, 5, 20), [2 * T], states)


def hill(rng: Generator, T: float, A: float) -> Model:
    values = {"A": A, "half": T, "n": between(rng, 1, 4)}
    return Model(values, "A * t**n / (half**n + t**n)", T * between(rng, 3, 300), [T])


def wave(rng: Generator, T: float, A: float) -> Model:
    values = {"A": A, "w": 1 / T, "k": 1 / (T * between(rng, 3, 20))}
    states = {"x": _state("A", "-k * x - w * v"), "v": _state(0, "w * x - k * v")}
    return Model(values, "A * exp(-k * t) * cos(w * t)", T * between(rng, 5, 40), [T, 3 * T], states)


def tone(rng: Generator, T: float, A: float) -> Model:
    """Late readings leave several modes."""
    states = {"x": _state(0, "w * v"), "v": _state("A", "-w * x")}
    return Model({"A": A, "w": 1 / T}, "A * sin(w * t)", T * between(rng, 8, 30), [T, 8 * T], states)


def pulse(rng: Generator, T: float, A: float) -> Model:
    values = {"A": A, "centre": T, "width": T / between(rng, 3, 30)}
    states = {"x": _state(0, "A / width * exp(-((t - centre) / width)**2)")}
    solution = "A * 0.886226925452758 * (erf((t - centre) / width) + erf(centre / width))"
    return Model(values, solution, T * between(rng, 2, 10), [T], states)


def trend(rng: Generator, T: float, A: float) -> Model:
    values = {"a": A, "b": A / T, "c": A / T**2}
    return Model(values, "a + b * t - c * t**2", 2 * T, [T], {"x": _state("a", "b - 2 * c * t")})


def infusion(rng: Generator, T: float, A: float) -> Model:
    values = {"A": A, "D": T * between(rng, 0.1, 2), "k": 1 / T}
    solution = "A / (D * k) * where(t < D, 1 - exp(-k * t), (1 - exp(-k * D)) * exp(-k * (t - D)))"
    model = Model(values, solution, T * between(rng, 4, 12), [values["D"], values["D"] + T], kinks=["D"])
    if rng.random() < 0.5:
        return replace(model, states={"x": _state(0, "where(t < D, A / D, 0) - k * x")})
    inputs = [{"state": "x", "amount": "A", "time": 0, "duration": "D"}]
    return replace(model, states={"x": _state(0, "-k * x")}, inputs=inputs)


def lagged(rng: Generator, T: float, A: float) -> Model:
    fast = T / between(rng, 6, 30)
    values = {"A": A, "lag": fast * between(rng, 0.3, 3), "ka": 1 / fast, "ke": 1 / T}
    solution = "where(t > lag, A * ka / (ka - ke) * (exp(-ke * (t - lag)) - exp(-ka * (t - lag))), 0)"
    states = {"gut": _state(0, "-ka * gut"), "x": _state(0, "ka * gut - ke * x")}
    inputs = [{"state": "gut", "amount": "A", "time": "lag"}]
    return Model(values, solution, T * between(rng, 2, 6), [values["lag"] + fast, T], states, inputs, ["lag"])


def doses(rng: Generator, T: float, A: float) -> Model:
    every, repeat = float(f"{T * between(rng, 0.5, 30):.1g}"), int(rng.integers(2, 6))
    starts = [short(i * every) for i in range(repeat)]
    solution = " + ".join(f"where(t >= {start!r}, A * exp(-k * abs(t - {start!r})), 0)" for start in starts)
    inputs = [{"state": "x", "amount": "A", "time": 0, "every": every, "repeat": repeat}]
    scales, states = [T, starts[-1] + T], {"x": _state(0, "-k * x")}
    return Model({"A": A, "k": 1 / T}, solution, starts[-1] + 4 * T, scales, states, inputs, list(map(repr, starts)))


def threshold(rng: Generator, T: float, A: float) -> Model:
    values = {"A": A, "level": A / between(rng, 4, 10), "k": 1 / T, "slow": 0.2 / T}
    switch = "log(A / level) / k"
    solution = f"where(A <= level, A * exp(-slow * t), where(t < {switch}, A * exp(-k * t), "
    solution += f"level * exp(-slow * (t - {switch}))))"
    states = {"x": _state("A", "-where(x > level, k, slow) * x")}
    return Model(values, solution, T * between(rng, 6, 20), [T, 5 * T], states, kinks=[switch], known=("level",))


MODELS: list[Callable[[Generator, float, float], Model]] = [
    *(decay, plateau, second_order, oral, two_phases, logistic, gompertz, hill, wave, tone, pulse, trend),
    *(infusion, lagged, doses, threshold),
]


def draw_model(rng: Generator) -> Model:
    """In units of time and of size that range over a factor of a million, as a formula or as equations."""
    model = pick(rng, MODELS)(rng, between(rng, 1e-3, 1e3), between(rng, 1e-3, 1e3))
    model = replace(model, values={name: short(value) for name, value in model.values.items()}, end=short(model.end))
    return model if rng.random() < 0.5 else replace(model, states={}, inputs=[])


def draw_prior(rng: Generator, value: float) -> dict[str, Any]:
    """A prior about a positive value."""
    if rng.random() < 0.05:
        return {"distribution": "lognormal", "median": value, "log_sd": between(rng, 0.6, 1.3)}
    spread = between(rng, 0.08, 0.6)
    priors: list[dict[str, Any]] = [
        {"distribution": "normal", "mean": value, "sd": short(value * min(spread, 0.12))},
        *[{"distribution": "lognormal", "median": value, "log_sd": spread}] * 3,
        {"distribution": "uniform", "min": short(value * (1 - spread)), "max": short(value * (1 + spread))},
        {"distribution": "loguniform", "min": short(value / (1 + 3 * spread)), "max": short(value * (1 + 3 * spread))},
        {"distribution": "gamma", "shape": short(spread**-2), "scale": short(value * spread**2)},
        {"distribution": "samples", "values": [short(value * np.exp(spread * z)) for z in rng.normal(size=8)]},
    ]
    if 0.2 < value < 0.8:
        priors += [{"distribution": "beta", "a": short(20 * value), "b": short(20 * (1 - value))}] * 3
    return pick(rng, priors)


def as_readings(times: Sequence[float]) -> dict[str, Any]:
    return {"readings": [{"time": float(time)} for time in times]}
