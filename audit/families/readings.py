"""Counts, limits and heavy tails; functions of a path; and rival models."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import integrate, optimize, special

from audit import models
from audit.models import Model, as_readings, between, pick, short, some
from audit.oracles import Truth, Unfit
from audit.oracles.laws import Law
from audit.trials import EXACT, Trial, scale, trusted

_LAWS = ("normal", "lognormal", "laplace", "student", "poisson", "negative_binomial", "binomial")


def _draw(rng: Generator) -> tuple[Model, list[float], Law, Any]:
    """A model and some times, a law, and the formula of its signal in x. The signal stays positive."""
    model, family = models.draw_model(rng), pick(rng, _LAWS)
    times, size = model.times(rng, 4), short(np.abs(model.signal(model.values, model.fine_times(20))).max())
    gain = between(rng, 2, 60)
    entries: dict[str, Any] = {
        "normal": {"sd": between(rng, 0.05, 0.4) * gain},
        "lognormal": {"log_sd": between(rng, 0.08, 0.6)},
        "laplace": {"scale": between(rng, 0.05, 0.4) * gain},
        "student": {"scale": between(rng, 0.05, 0.4) * gain, "dof": pick(rng, [1, 3, 8])},
        "negative_binomial": {"dispersion": between(rng, 1, 30)},
        "binomial": {"trials": pick(rng, [1, 5, 40])},
    }.get(family, {})
    if family == "normal" or (family in _LAWS[:4] and rng.random() < 0.5):
        limits = {
            "lower_limit": short(gain * rng.uniform(0.2, 0.6)),
            "upper_limit": short(gain * rng.uniform(0.8, 1.2)),
        }
        entries |= {key: limits[key] for key in some(rng, list(limits), pick(rng, [1, 1, 2]))}
    formula = f"{gain} * (0.05 + ({{x}} / {size})**2)"
    formula = f"1 / (1 + exp(2 - 4 * {{x}} / {size}))" if family == "binomial" else formula
    return model, times, Law({"distribution": family, **entries}), formula


def _signal(model: Model, formula: str, values: dict[str, Any], times: Sequence[float]) -> np.ndarray:
    signal = models.calculate(formula.format(x="x"), {"x": model.signal(model.values | values, times)})
    if not np.isfinite(signal).all():
        raise Unfit
    return signal


def _problem(model: Model, formula: str, law: Law, parameters: dict[str, Any]) -> dict[str, Any]:
    problem = model.problem(parameters, law.noise)
    problem["sensors"]["y"]["observes"] = formula.format(x=f"({problem['sensors']['y']['observes']})")
    return problem


def _joint(law: Law, signals: np.ndarray, weights: np.ndarray, bins: int) -> np.ndarray:
    """`[outcome, draw]` for `signals[draw, reading]`."""
    each = [law.chances(own, law.outcomes(own[weights > 1e-6 * weights.max()], bins)) for own in signals.T]
    if np.prod([len(own) for own in each]) * len(weights) > 3e7:
        raise Unfit
    return reduce(lambda a, b: (a[:, None] * b).reshape(-1, len(weights)), each) * weights


def _prior(model: Model, name: str, log_sd: float, count: int) -> tuple[dict[str, Any], np.ndarray, np.ndarray]:
    z = np.linspace(-5, 5, count)
    law = {"distribution": "lognormal", "median": model.values[name], "log_sd": log_sd}
    return law, model.values[name] * np.exp(log_sd * z), special.softmax(-(z**2) / 2)


def law_value(rng: Generator, trial: Trial) -> None:
    """The information about one unknown, or its variance, after one or two readings."""
    (model, times, law, formula), kind = _draw(rng), pick(rng, ["information", "variance"])
    name, log_sd, times = pick(rng, model.free), between(rng, 0.1, 0.4), some(rng, times, pick(rng, [1, 2]))

    def replica(count: int, bins: int) -> float:
        _, values, weights = _prior(model, name, log_sd, count)
        joint = _joint(law, _signal(model, formula, {name: values[:, None]}, times), weights, bins)
        total = joint.sum(axis=1) + 1e-300
        if (information := special.rel_entr(joint, total[:, None] * weights).sum()) < 0.02:
            raise Unfit
        return information if kind == "information" else (joint @ values**2 - (joint @ values) ** 2 / total).sum()

    truth = Truth.of(replica(101, 120), replica(140, 170))
    size = scale(kind, truth.value)
    trusted(truth, size)
    problem = _problem(model, formula, law, {name: _prior(model, name, log_sd, 2)[0]}) | {"objective": {"kind": kind}}
    trial.value("the value", trial.run("evaluate", problem, as_readings(times)), truth, size)


def _slopes(function: Any, model: Model, names: Sequence[str], step: float) -> np.ndarray:
    """`[..., name]`: of a function of the changed values, by central differences."""
    ends = [[function({name: model.values[name] * (1 + way * step)}) for way in (1, -1)] for name in names]
    return np.array(
        [(up - down) / (2 * step * model.values[name]) for name, (up, down) in zip(names, ends, strict=True)]
    ).T


def _covariance(rng: Generator) -> tuple[Model, list[str], dict[str, Any], Any, list[np.ndarray]]:
    """A problem with guesses, its design, and two replicas of the guesses' covariance."""
    model, times, law, formula = _draw(rng)
    names, found = some(rng, model.free, pick(rng, [1, 2])), []
    if any(abs(time - models.calculate(kink, model.values)) < 1e-2 * time for time in times for kink in model.kinks):
        raise Unfit
    for step, bins in ((1e-5, 2000), (2e-5, 3000)):
        slopes = _slopes(lambda values: _signal(model, formula, values, times), model, names, step)
        weights = [law.information(float(own), bins) for own in _signal(model, formula, {}, times)]
        sizes = np.array([model.values[name] for name in names])
        fisher = (slopes.T * weights) @ slopes
        if np.linalg.eigvalsh(fisher * np.outer(sizes, sizes)).min() < 1e-2:
            raise Unfit
        found.append(np.linalg.inv(fisher))
    problem = _problem(model, formula, law, {name: {"guess": model.values[name]} for name in names})
    return model, names, problem, as_readings(times), found


def law_local(rng: Generator, trial: Trial) -> None:
    """The log determinant at guesses, for one subject or several."""
    _, names, problem, design, covariances = _covariance(rng)
    size = pick(rng, [1, 1, 6])
    truth = Truth.of(*(np.linalg.slogdet(own / size)[1] for own in covariances))
    trusted(truth, scale("logdet", 0, len(names)), EXACT)
    result = trial.run("evaluate", problem | ({"groups": {"all": {"size": size}}} if size > 1 else {}), design)
    trial.value("the value", result, truth, scale("logdet", 0, len(names)))


def path(rng: Generator, trial: Trial) -> None:
    """The variance of an area, a forecast, a peak or its time, by the delta method on the closed form."""
    model, names, problem, design, covariances = _covariance(rng)
    kind, (first, last) = (
        pick(rng, ["integral", "at", "peak", "time_of_peak"]),
        (0.0, short(model.end * rng.uniform(0.3, 1))),
    )
    grid = np.union1d(model.fine_times(400).clip(first, last), [last])

    def quantity(values: dict[str, Any]) -> float:
        def x(time: Any) -> Any:
            return model.signal(model.values | values, time)

        kinks = [float(models.calculate(kink, model.values | values)) for kink in model.kinks]
        edges = np.union1d(grid, np.clip(kinks, first, last))
        if kind == "at":
            return float(x(last))
        if kind == "integral":
            return float(
                integrate.fixed_quad(lambda u: x(edges[:-1, None] + np.diff(edges)[:, None] * u), 0, 1)[0]
                @ np.diff(edges)
            )
        best = int(x(edges).argmax())
        step = 1e-5 * (edges[min(best + 1, len(edges) - 1)] - edges[max(best - 1, 0)])
        if not 0 < best < len(edges) - 1 or model.kinks or (x(edges) > (1 - 1e-6) * x(edges[best])).sum() > 2:
            raise Unfit
        # The grid cannot tell which of several equal peaks is the first.
        if (np.diff(np.flatnonzero(x(edges) > 0.97 * x(edges[best]))) > 1).any():
            raise Unfit
        time = optimize.brentq(
            lambda t: x(t + 100 * step) - x(t - 100 * step), edges[best - 1], edges[best + 1], xtol=1e-6 * step
        )
        return float(x(time)) if kind == "peak" else time

    slopes = [_slopes(quantity, model, names, step) for step in (1e-3, 2e-3)]
    truth = Truth.of(*(own @ covariance @ own for own, covariance in zip(slopes, covariances, strict=True)))
    if not trusted(truth, truth.value, EXACT).value > (1e-4 * quantity({})) ** 2 > 1e-12 * model.values[names[0]] ** 2:
        raise Unfit
    inner = "x" if model.states else model.solution
    text = f"at({inner}, {last})" if kind == "at" else f"{kind}({inner}, {first}, {last})"
    result = trial.run("evaluate", problem | {"objective": {"kind": "variance", "of": {"wanted": text}}}, design)
    trial.value("the value", result, truth, truth.value)
    trial.near("the estimate", result.precision["wanted"].estimate, Truth(quantity({})), 1e-5 * abs(quantity({})))


def rivals(rng: Generator, trial: Trial) -> None:
    """Two rivals, in each of which one parameter is unknown about a value of its own."""
    model, times, law, formula = _draw(rng)
    times, chance = some(rng, times, pick(rng, [1, 2])), round(rng.uniform(0.2, 0.8), 2)
    owns = [(pick(rng, model.free), between(rng, 0.1, 0.3), factor) for factor in (1, between(rng, 0.5, 0.8))]

    def replica(count: int, bins: int, tie: float) -> np.ndarray:
        priors = [_prior(model, name, log_sd, count) for name, log_sd, _ in owns]
        signals = [
            _signal(model, formula, {name: factor * values[:, None]}, times)
            for (name, _, factor), (_, values, _) in zip(owns, priors, strict=True)
        ]
        shares = np.array([chance, 1 - chance])
        mass = _joint(law, np.vstack(signals), np.kron(shares, priors[0][2]), bins).reshape(-1, 2, count).sum(axis=2)
        lead = (mass - mass[:, ::-1]) / (mass.sum(axis=1, keepdims=True) + 1e-300)
        right = (mass * np.where(np.abs(lead) < tie, 0.5, lead > 0)).sum(axis=0) / shares
        return np.array([special.rel_entr(mass, mass.sum(axis=1, keepdims=True) * shares).sum(), *right])

    # The manual calls rivals within 0.001 of each other tied.
    value, *right = map(Truth.of, replica(61, 120, 0.0009), replica(80, 170, 0.0011))
    if trusted(value, scale("information", value.value)).value < 0.02:
        raise Unfit
    listed = {}
    for label, (name, log_sd, factor) in zip("ab", owns, strict=True):
        prior = _prior(model, name, log_sd, 2)[0] | {"median": factor * model.values[name]}
        listed[label] = {"parameters": {name: prior}} | ({"probability": chance} if label == "a" else {})
    result = trial.run("evaluate", _problem(model, formula, law, {}) | {"models": listed}, as_readings(times))
    trial.value("the value", result, value, scale("information", value.value))
    for label, truth in zip("ab", right, strict=True):
        trial.near(f"the chance of choosing {label} rightly", result.models[label][label], truth, 0.025)
