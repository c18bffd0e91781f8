"""Dynamics with process noise: linear systems, and diffusions that are a function of one."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import special

from audit.models import as_readings, between, calculate, pick, short, some
from audit.oracles import Truth, Unfit
from audit.oracles.kalman import LinearSystem, Reading
from audit.oracles.outcomes import Noise, Outcomes
from audit.oracles.priors import normal_points
from audit.trials import EXACT, Trial, scale, trusted

KINDS = ["information", "variance", "logdet"]
_shorten = np.vectorize(short)


@dataclass(frozen=True)
class Study:
    system: LinearSystem
    end: float
    sensors: dict[str, tuple[np.ndarray, float]]
    """name → its row and its sd."""
    kind: str
    of: list[int]
    as_matrices: bool

    def problem(self) -> dict[str, Any]:
        system, names = self.system, [f"x{i}" for i in range(len(self.system.mean))]

        def combination(row: np.ndarray) -> str:
            return " + ".join(f"({entry}) * {name}" for entry, name in zip(row, names, strict=True) if entry)

        sensors = {
            name: {"observes": combination(row), "noise": {"sd": sd}} for name, (row, sd) in self.sensors.items()
        }
        objective = {"kind": self.kind, "of": [names[i] for i in self.of]}
        problem = {"time": {"end": self.end}, "sensors": sensors, "objective": objective}
        if self.as_matrices:
            matrices = {"drift": system.drift, "diffusion_covariance": system.diffusion}
            matrices |= {"initial_mean": system.mean, "initial_covariance": system.covariance}
            return problem | {"linear": {"states": names} | {key: part.tolist() for key, part in matrices.items()}}
        states = {
            name: {
                "initial": {"distribution": "normal", "mean": system.mean[i], "variance": system.covariance[i, i]},
                "drift": combination(system.drift[i]),
                "diffusion": float(np.sqrt(system.diffusion[i, i])),
            }
            for i, name in enumerate(names)
        }
        return problem | {"states": states}

    def readings(self, pairs: Sequence[tuple[float, str]]) -> list[Reading]:
        return [Reading(time, self.sensors[name][0], self.sensors[name][1] ** 2) for time, name in pairs]

    def value(self, pairs: Sequence[tuple[float, str]]) -> float:
        return self.system.utility(self.kind, self.of, self.readings(pairs), self.end)

    def draw_pairs(self, rng: Generator, count: int) -> list[tuple[float, str]]:
        return sorted((short(self.end * rng.random() ** 0.5), pick(rng, list(self.sensors))) for _ in range(count))


def draw_study(rng: Generator) -> Study:
    """A chain of up to four states whose rates may be a million apart; the first two may oscillate."""
    size, period, amount = pick(rng, [1, 2, 2, 3, 4]), between(rng, 1e-3, 1e3), between(rng, 1e-3, 1e3)
    rates = np.array([1, *(between(rng, 1.5, pick(rng, [10, 10, 1e6])) for _ in range(size - 1))]) / period
    drift = np.diag(-rates) + np.diag(rates[1:] * rng.uniform(0.3, 1, size - 1), -1)
    if size > 1 and rng.random() < 0.4:
        drift[0, 1] = -between(rng, 1, 30) / period
    diffusion = np.diag(rates * amount**2 * [between(rng, 0.05, 2) for _ in range(size)])
    covariance = np.diag([amount**2 * between(rng, 0.01, 100) for _ in range(size)])
    system = LinearSystem(*map(_shorten, (drift, diffusion, amount * rng.normal(size=size), covariance)))
    if np.linalg.cond(np.linalg.eig(system.drift)[1]) > 1e4:
        raise Unfit
    rows = [np.eye(size)[rng.integers(size)], _shorten(rng.uniform(0.2, 1, size))]
    sensors = {f"y{i}": (row, short(amount * between(rng, 0.003, 3))) for i, row in enumerate(rows)}
    kind, of = pick(rng, [*KINDS, *KINDS, "eigenvalue"]), some(rng, range(size), rng.integers(1, size + 1))
    return Study(system, short(period * between(rng, 0.3, 4)), sensors, kind, of, rng.random() < 0.3)


def _design(pairs: Sequence[tuple[float, str]]) -> dict[str, Any]:
    return {"readings": [{"time": time, "sensor": name} for time, name in pairs]}


def linear_value(rng: Generator, trial: Trial) -> None:
    """A final value, with or without a running one, and the precisions."""
    study = draw_study(rng)
    pairs = study.draw_pairs(rng, pick(rng, [1, 2, 4]))
    problem, truth = study.problem(), Truth(study.value(pairs))
    if rng.random() < 0.4:
        problem["objective"] |= {"running": 1 / study.end, "final": 1}
        orders = (study.system.running(study.kind, study.of, study.readings(pairs), study.end, n) for n in (4, 5))
        truth = Truth.of(*(truth.value + integral / study.end for integral in orders))
    size = scale(study.kind, truth.value, len(study.of))
    trusted(truth, size, EXACT)
    result = trial.run("evaluate", problem, _design(pairs))
    trial.value("the value", result, truth, size)
    for when, readings in (("before", []), ("after", study.readings(pairs))):
        sds = np.sqrt(np.diag(study.system.filter(readings, study.end)[1]))
        trial.precisions(result, when, [(f"x{i}", Truth(sds[i])) for i in study.of])
    trial.allow_swamped(study.kind, sds[study.of] ** 2)


def linear_filter(rng: Generator, trial: Trial) -> None:
    """Each state's mean and sd at the end, after some data."""
    study = draw_study(rng)
    pairs, readings = study.draw_pairs(rng, pick(rng, [1, 3, 8])), []
    for reading in study.readings(pairs):
        mean, covariance = study.system.filter(readings, reading.time)
        sd = np.sqrt(reading.row @ covariance @ reading.row + reading.variance)
        readings.append(reading._replace(value=float(reading.row @ mean + sd * np.clip(rng.normal(), -2, 2))))
    data = [{"time": r.time, "sensor": name, "value": r.value} for r, (_, name) in zip(readings, pairs, strict=True)]
    result = trial.run("filter", study.problem() | {"data": data})
    mean, covariance = study.system.filter(readings, study.end)
    for i, sd in enumerate(np.sqrt(np.diag(covariance))):
        trial.near(f"the mean of x{i}", result.mean[f"x{i}"][-1], Truth(mean[i]), EXACT * sd)
        trial.near(f"the sd of x{i}", result.sd[f"x{i}"][-1], Truth(sd), EXACT * sd)


def linear_plan(rng: Generator, trial: Trial) -> None:
    """Two sensors of different costs, against every plan on a few times. Half the problems allow any time."""
    study = draw_study(rng)
    times = sorted({study.end, *(short(study.end * (1 - between(rng, 0.003, 1))) for _ in range(4))})
    costs, budget = {"y0": pick(rng, [1, 2]), "y1": 1}, pick(rng, [2, 3])
    problem = study.problem() | {"budget": budget}
    problem["sensors"]["y0"]["cost"] = costs["y0"]
    if rng.random() < 0.5:
        problem["time"]["at"] = times
    choices = list(itertools.product(times, costs))
    plans = [p for n in range(1, budget + 1) for p in itertools.combinations_with_replacement(choices, n)]
    sense = -1 if study.kind == "information" else 1
    best = min((p for p in plans if sum(costs[name] for _, name in p) == budget), key=lambda p: sense * study.value(p))
    found = trial.run("optimise", problem).plan
    pairs = [(reading.time, reading.sensor) for reading in found.readings for _ in range(reading.count)]
    value, rival = study.value(pairs), study.value(best)
    size = scale(study.kind, value, len(study.of))
    trial.allow_swamped(study.kind, np.diag(study.system.filter(study.readings(pairs), study.end)[1])[study.of])
    trial.value("the plan's value", found, Truth(value), size)
    trial.require(sum(costs[name] for _, name in pairs) <= budget, "the plan keeps to its budget")
    trial.require(sense * (value - rival) <= 5 * EXACT * size, f"{pairs} scores {value:.6g}, and {best} {rival:.6g}")


def _information_at_the_end(covariance: np.ndarray, signal: Callable, sd: float, seed: int) -> float:
    """Of a normal Markov chain that is read at each of its times but the last, by Bayes' rule on a fine grid."""
    count, sds = len(covariance) - 1, np.sqrt(covariance.diagonal())
    scores, weights = normal_points(2 * count, 12, seed)
    read = signal(scores[:, :count] @ np.linalg.cholesky(covariance[:-1, :-1]).T) + sd * scores[:, count:]
    grid = np.linspace(-7, 7, 1201)
    law = np.exp(-(grid**2) / 2)
    for index in range(count):
        law = law * np.exp(-0.5 * np.minimum(((read[:, [index]] - signal(sds[index] * grid)) / sd) ** 2, 400))
        rho = covariance[index, index + 1] / sds[index] / sds[index + 1]
        if 1 - rho**2 < (2 * (grid[1] - grid[0])) ** 2:
            raise Unfit
        law = law @ np.exp(-0.5 * np.minimum((grid - rho * grid[:, None]) ** 2 / (1 - rho**2), 400))
        law /= law.sum(axis=1, keepdims=True)
    return float(special.entr(special.softmax(-(grid**2) / 2)).sum() - weights @ special.entr(law).sum(axis=1))


def diffusion(rng: Generator, trial: Trial) -> None:
    """A nonlinear sensor on an Ornstein-Uhlenbeck process z, or on exp(z), with one or two readings."""
    period, spread = between(rng, 1e-2, 1e2), between(rng, 0.2, 0.7)
    rate, end = short(1 / period), short(period * between(rng, 0.3, 2))
    sigma, start = short(spread * np.sqrt(2 * rate)), short(spread * between(rng, 0.3, 1.5))
    if rng.random() < 0.5:
        state, observes = "z", pick(rng, ["tanh(2 * x)", "x**3 + x", "(x + 0.5)**2", "exp(x)", "sin(2 * x)"])
        initial = {"distribution": "normal", "mean": 0, "sd": start}
        equation = {"initial": initial, "drift": f"-{rate} * x", "diffusion": sigma}
    else:
        state, observes = "exp(z)", pick(rng, ["x", "log(x)", "x / (1 + x)"])
        initial = {"distribution": "lognormal", "median": 1, "log_sd": start}
        equation = {"initial": initial, "drift": f"x * ({sigma}**2 / 2 - {rate} * log(x))", "diffusion": f"{sigma} * x"}
    times = sorted(short(end * rng.uniform(0.4, 0.999)) for _ in range(pick(rng, [1, 2])))
    noise, kind = Noise(short(spread * between(rng, 0.15, 1.5))), pick(rng, KINDS)
    moments = np.array([*times, end])
    stationary = sigma**2 / (2 * rate)
    variances = stationary + (start**2 - stationary) * np.exp(-2 * rate * np.minimum.outer(moments, moments))
    covariance = variances * np.exp(-rate * np.abs(moments[:, None] - moments))
    if len(set(moments)) < len(moments):
        raise Unfit

    def signal(z: np.ndarray) -> np.ndarray:
        return calculate(observes, {"x": calculate(state, {"z": z})})

    def replica(seed: int) -> float:
        if kind == "information":
            return _information_at_the_end(covariance, signal, noise.sd, seed)
        scores, weights = normal_points(len(moments), 16, seed)
        path = scores @ np.linalg.cholesky(covariance).T
        after, logdet = Outcomes(signal(path[:, :-1]), weights, noise).summary(calculate(state, {"z": path[:, -1:]}))
        return after[0] if kind == "variance" else logdet

    truth = Truth.of(replica(1), replica(2))
    trusted(truth, scale(kind, truth.value))
    sensors = {"y": {"observes": observes, "noise": {"sd": noise.sd}}}
    problem = {"time": {"end": end}, "states": {"x": equation}, "sensors": sensors, "objective": {"kind": kind}}
    trial.value("the value", trial.run("evaluate", problem, as_readings(times)), truth, scale(kind, truth.value))
