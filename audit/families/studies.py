"""Whole studies: populations, doses, several protocols and shared resources, scored by dense Fisher matrices."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

from audit.models import between, calculate, pick, short, some
from audit.oracles import Truth, Unfit, mixed
from audit.trials import EFFICIENT, EXACT, Trial

# Beyond this condition number, differences of differences no longer give four digits.
WORST_CONDITION = 1e5
# It is fair to warn of the first order where an exact sd is at least this many times its own.
OVERPROMISED = 1.2
# Each has a formula, its equations and what they observe, and its parameters' powers of time and of size.
MODELS: list[tuple[str, dict[str, Any], str, dict[str, tuple[float, float, float]]]] = [
    (
        "dose / V * exp(-k * t)",
        {"x": {"initial": "dose", "drift": "-k * x"}},
        "x / V",
        {"V": (1, 0, -1), "k": (1, -1, 0)},
    ),
    (
        "dose / V * ka / (ka - k) * (exp(-k * t) - exp(-ka * t))",
        {"gut": {"initial": "dose", "drift": "-ka * gut"}, "x": {"initial": 0, "drift": "ka * gut - k * x"}},
        "x / V",
        {"V": (1, 0, -1), "k": (0.7, -1, 0), "ka": (5, -1, 0)},
    ),
    (
        "top / (1 + (top / (start * dose) - 1) * exp(-r * t))",
        {"x": {"initial": "start * dose", "drift": "r * x * (1 - x / top)"}},
        "x",
        {"top": (1, 0, 1), "start": (0.05, 0, 1), "r": (2, -1, 0)},
    ),
    (
        "base + rise * dose / (half + dose) * (1 - exp(-k * t))",
        {"x": {"initial": "base", "drift": "k * (base + rise * dose / (half + dose) - x)"}},
        "x",
        {"base": (0.5, 0, 1), "rise": (1, 0, 1), "half": (0.7, 0, 0), "k": (1, -1, 0)},
    ),
]


@dataclass(frozen=True)
class Population:
    model: int
    end: float
    typical: dict[str, float]
    omegas: dict[str, float]
    correlation: float
    sd: float
    relative: float
    full: bool
    as_equations: bool

    @property
    def guesses(self) -> dict[str, float]:
        found = {f"typical_{name}": value for name, value in self.typical.items()}
        return found | {f"omega_{name}": value for name, value in self.omegas.items()} | {"sigma": self.relative}

    def problem(self) -> dict[str, Any]:
        formula, states, observed, _ = MODELS[self.model]
        noise, pair = {"sd": self.sd, "relative_sd": "sigma"}, [f"eta_{name}" for name in self.omegas][:2]
        return {
            "time": {"end": self.end},
            "parameters": {name: {"guess": value} for name, value in self.guesses.items()},
            "random_effects": {f"eta_{name}": {"variance": f"omega_{name}"} for name in self.omegas},
            "correlations": [{"between": pair, "value": self.correlation}] * (len(pair) == 2),
            "definitions": {
                name: f"typical_{name}" + f" * exp(eta_{name})" * (name in self.omegas) for name in self.typical
            },
            "controls": {"dose": 1},
            "states": states if self.as_equations else {},
            "sensors": {"y": {"observes": observed if self.as_equations else formula, "noise": noise}},
            "solver": {"fisher": "full" if self.full else "reduced"},
        }

    def law(self, dose: float, times: Sequence[float]) -> mixed.Law:
        count, size = len(self.typical), len(self.omegas)

        def law(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
            def signal(effects: np.ndarray) -> np.ndarray:
                own = dict(zip(self.omegas, np.exp(effects), strict=True))
                named = {name: value * own.get(name, 1) for name, value in zip(self.typical, values, strict=False)}
                return eval(MODELS[self.model][0], {"exp": np.exp}, named | {"dose": dose, "t": np.array(times)})

            sd, mean = np.sqrt(values[count:-1]), signal(np.zeros(size))
            correlation = np.eye(size)
            if size > 1:
                correlation[0, 1] = correlation[1, 0] = self.correlation
            z = mixed.slopes(signal, size) if size else np.zeros((len(times), 0))
            return mean, z, correlation * np.outer(sd, sd), self.sd**2 + (values[-1] * mean) ** 2

        return law

    def fisher(self, dose: float, times: Sequence[float]) -> np.ndarray:
        """Of the logarithms of the guesses."""
        values = np.array(list(self.guesses.values()))
        blind = () if self.full else range(len(self.typical))
        return mixed.fisher(self.law(dose, times), values, blind) * np.outer(values, values)


def _population(rng: Generator, most_effects: int) -> Population:
    model, (time, size) = int(rng.integers(len(MODELS))), (between(rng, 1e-3, 1e3) for _ in range(2))
    powers = MODELS[model][3]
    typical = {name: short(a * time**b * size**c * rng.uniform(0.8, 1.25)) for name, (a, b, c) in powers.items()}
    varying = some(rng, list(typical), int(rng.integers(min(most_effects, len(typical)) + 1)))
    return Population(
        model,
        short(time * rng.uniform(3, 6)),
        typical,
        {name: between(rng, 0.01, 0.4) for name in varying},
        pick(rng, [0, short(rng.uniform(-0.7, 0.7))]),
        short(size * between(rng, 0.003, 0.05)),
        between(rng, 0.05, 0.3),
        bool(rng.random() < 0.3),
        bool(rng.random() < 0.6),
    )


def _conditioned(fisher: np.ndarray) -> np.ndarray:
    if not np.linalg.cond(fisher) < WORST_CONDITION:
        raise Unfit
    return fisher


def value(rng: Generator, trial: Trial) -> None:
    """Two or three groups on their own doses and times, sometimes after earlier subjects."""
    study = _population(rng, 3)
    arms = [
        (
            int(rng.integers(3, 40)),
            between(rng, 0.2, 4),
            sorted(short(t) for t in study.end * rng.random(rng.integers(2, 6))),
        )
        for _ in range(rng.integers(2, 5))
    ]
    covariance = np.linalg.inv(_conditioned(sum(size * study.fisher(dose, times) for size, dose, times in arms)))
    listed = [
        {"size": n, "controls": {"dose": dose}, "readings": [{"time": t} for t in times]} for n, dose, times in arms
    ]
    past = int(len(arms) > 2)
    problem = study.problem() | {
        "earlier": listed[:past],
        "groups": {"all": {"size": sum(n for n, _, _ in arms[past:])}},
    }
    result, values = (
        trial.run("evaluate", problem, {"protocols": listed[past:]}),
        np.array(list(study.guesses.values())),
    )
    logdet = np.linalg.slogdet(covariance)[1] + 2 * np.log(values).sum()
    trial.value("value", result, Truth(logdet, 0), 2.0 * len(values))
    sd, names = np.sqrt(covariance.diagonal()), list(study.guesses)
    for name, own in zip(names, sd, strict=True):
        trial.near(f"relative error of {name}", result.precision[name].relative, Truth(own, 0), EXACT * own)
    _confirm_overpromise(trial, study, sum(n for n, _, _ in arms), covariance)
    trial.near(
        "a correlation", result.correlation[names[0]][names[1]], Truth(covariance[0, 1] / sd[0] / sd[1], 0), EXACT
    )
    shares = [mixed.shrinkage(study.law(dose, times), values) for _, dose, times in arms[past:]]
    for place, name in enumerate(study.omegas):
        share = np.average([own[place] for own in shares], weights=[n for n, _, _ in arms[past:]])
        trial.near(f"shrinkage of {name}", result.shrinkage[f"eta_{name}"], Truth(share, 0), EXACT)


def _confirm_overpromise(trial: Trial, study: Population, subjects: int, covariance: np.ndarray) -> None:
    """No study knows a typical value better than one that sees every subject's own."""
    promised = dict(zip(study.guesses, covariance.diagonal(), strict=True))
    if any(omega / subjects > OVERPROMISED**2 * promised[f"typical_{name}"] for name, omega in study.omegas.items()):
        trial.deserved.add("first_order")


def _judge(trial: Trial, study: Population, plan: Any, best: np.ndarray) -> None:
    """The plan is worth what it says, and nearly as much as the best there is."""
    fisher = sum(
        own.size * study.fisher(own.controls["dose"], [one.time for one in own.readings for _ in range(one.count)])
        for own in plan.protocols
    )
    found, size = np.linalg.slogdet(fisher)[1], len(best)
    _confirm_overpromise(trial, study, sum(own.size for own in plan.protocols), np.linalg.pinv(fisher))
    trial.value("plan", plan, Truth(2 * np.log(list(study.guesses.values())).sum() - found, 0), 2.0 * size)
    efficiency = np.exp((found - np.linalg.slogdet(best)[1]) / size)
    trial.require(efficiency >= EFFICIENT, f"the plan's efficiency is {efficiency:.4f}")


def _best_pair(matrices: np.ndarray, subjects: int) -> np.ndarray:
    """Of every way to share the subjects between two protocols."""
    first, second = np.triu_indices(len(matrices))
    totals = (share * matrices[first] + (subjects - share) * matrices[second] for share in range(1, subjects))
    best = (own[np.where((pair := np.linalg.slogdet(own))[0] > 0, pair[1], -np.inf).argmax()] for own in totals)
    return _conditioned(max(best, key=lambda own: np.linalg.slogdet(own)[1]))


def _listed(rng: Generator, study: Population, count: int) -> list[float]:
    return sorted({short(study.end * share) for share in np.geomspace(0.03, 0.99, count) * rng.uniform(0.9, 1, count)})


def _planned(
    trial: Trial,
    study: Population,
    keys: dict[str, Any],
    doses: Sequence[float],
    allowed: Callable[..., bool],
    size: int,
) -> Any:
    times, budget = keys["time"].get("at") or keys["time"].pop("grid"), keys["budget"]
    choices = [own for own in itertools.combinations_with_replacement(times, budget) if allowed(own)]
    best = _best_pair(np.array([study.fisher(dose, own) for dose in doses for own in choices]), size)
    plan = trial.run("optimise", study.problem() | keys | {"groups": {"all": {"size": size, "protocols": 2}}}).plan
    _judge(trial, study, plan, best)
    trial.require(sum(own.size for own in plan.protocols) == size, "the sizes add up")
    trial.require(len(plan.protocols) <= 2 and plan.cost <= budget, "the plan keeps its protocols and its budget")
    return plan


def sparse_plan(rng: Generator, trial: Trial) -> None:
    """Two protocols with listed doses and times, against every design; some with a resource that limits the rate."""
    study, doses = _population(rng, 2), [0.5, 2]
    times = _listed(rng, study, 6)
    gap = pick(rng, [0, 0, short(study.end / 8)])
    keys = {
        "time": {"end": study.end, "at": times},
        "controls": {"dose": {"values": doses}},
        "budget": pick(rng, [2, 3]),
    }
    keys |= {"resources": {"nurse": {"sensors": ["y"], "max_rate": 1 / gap}}} if gap else {}
    plan = _planned(trial, study, keys, doses, lambda own: min(np.diff(own)) >= gap, int(rng.integers(4, 13)))
    apart = [np.diff([one.time for one in own.readings for _ in range(one.count)]) for own in plan.protocols]
    trial.require(all((own >= gap * (1 - 1e-9)).all() for own in apart), "the plan keeps the resource's rate")


def dose_plan(rng: Generator, trial: Trial) -> None:
    """Free doses and times under a limit on the level, against every design on a grid of them."""
    study = _population(rng, 0)
    dense = np.linspace(0, study.end, 2001)

    def peak(dose: float) -> float:
        return float(calculate(MODELS[study.model][0], study.typical | {"dose": dose}, dense).max())

    limit = short(peak(rng.uniform(1, 3)) * 1.001)
    doses = [dose for dose in np.geomspace(0.2, 4, 6) if peak(dose) <= limit]
    keys: dict[str, Any] = {"time": {"end": study.end, "grid": _listed(rng, study, 8)}, "budget": 2}
    keys |= {"controls": {"dose": {"min": 0.2, "max": 4}}}
    keys["constraints"] = [f"{study.problem()['sensors']['y']['observes']} <= {limit}"]
    plan = _planned(trial, study, keys, doses, lambda _: True, int(rng.integers(2, 9)))
    highest = max(peak(own.controls["dose"]) for own in plan.protocols)
    trial.require(highest <= limit * (1 + 1e-4), f"the level peaks at {highest / limit:.5f} of its limit")
