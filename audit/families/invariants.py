"""What must hold of any problem, so that models without a closed form are covered too."""

import copy
import math
import re
from typing import Any

import numpy as np
from numpy.random import Generator

from audit.models import as_readings, between, pick, short, some
from audit.oracles import Truth
from audit.oracles.fisher import Criterion
from audit.trials import ERRORS, EXACT, FRAGILE, ROBUSTNESS_ERROR, SAMPLED, Trial, scale, stated_error

Problem = dict[str, Any]

# Typical values, each state's start and drift, what is read, and the horizon. Every parameter shows in the reading.
SYSTEMS: list[tuple[dict[str, float], dict[str, tuple[float, str]], str, float]] = [
    ({"top": 2, "half": 3}, {"x": (10, "-top * x / (half + x)")}, "x / 10", 12),
    ({"b": 0.6, "g": 0.15}, {"s": (0.99, "-b * s * i"), "i": (0.01, "b * s * i - g * i")}, "2 * i", 40),
    ({"a": 1, "b": 0.5, "c": 0.8}, {"x": (2, "x * (a - b * y)"), "y": (1, "y * (0.4 * x - c)")}, "x / 4", 10),
    ({"mu": 0.5, "h": 2}, {"s": (8, "-2 * mu * x * s / (h + s)"), "x": (0.2, "mu * x * s / (h + s)")}, "x / 4", 14),
    ({"k": 0.3, "u": 0.5, "w": 0.4}, {"x": (1, "-k * x"), "y": (0, "k * x - u * y + w * sin(t)**2")}, "y", 15),
]  # fmt: skip


def draw_problem(rng: Generator, guessed: bool | None = None) -> tuple[Problem, list[float]]:
    """A problem, and times that determine its unknowns."""
    values, equations, observes, end = pick(rng, SYSTEMS)
    parameters: dict[str, Any] = {name: short(value * between(rng, 0.8, 1.25)) for name, value in values.items()}
    guessed = rng.random() < 0.6 if guessed is None else guessed
    names = some(rng, list(values), 3 if guessed else 2)
    for name in names:
        prior = {"distribution": "lognormal", "median": parameters[name], "log_sd": between(rng, 0.05, 0.3)}
        parameters[name] = {"guess": parameters[name]} if guessed else prior
    states = {name: {"initial": start, "drift": drift} for name, (start, drift) in equations.items()}
    kind = pick(rng, ["variance", "logdet"] if guessed else ["variance", "logdet", "information"])
    problem = {
        "time": {"start": 0, "end": end},
        "parameters": parameters,
        "states": states,
        "sensors": {"y1": {"observes": observes, "noise": {"sd": between(rng, 0.02, 0.2)}}},
        "objective": {"kind": kind, "of": [f"log({name})" for name in names] if kind == "variance" else names},
    }
    if rng.random() < 0.4:
        first = next(iter(equations))
        problem["inputs"] = [{"state": first, "amount": short(0.3 * equations[first][0]), "time": short(0.37 * end)}]
    return problem, _times(rng, end, 4)


def _times(rng: Generator, end: float, count: int) -> list[float]:
    return [short(end * 0.7 * (i + rng.uniform(0.3, 1)) / count) for i in range(count)]


def _on_another_clock(problem: Problem, factor: float, start: float) -> Problem:
    """The same experiment, with each time t called start + factor × t."""
    moved = copy.deepcopy(problem)
    moved["time"] = {"start": start, "end": start + factor * problem["time"]["end"]}
    for state in moved["states"].values():
        drift = re.sub(r"\bt\b", f"((t - ({start})) / {factor})", state["drift"])
        state["drift"] = f"({drift}) / {factor}"
    for dose in moved.get("inputs", []):
        dose["time"] = start + factor * dose["time"]
    return moved


def _allowed(problem: Problem, first: Any, second: Any) -> float:
    size = scale(problem["objective"]["kind"], first.value, len(problem["objective"]["of"]))
    error = math.hypot(stated_error(first), stated_error(second))
    return SAMPLED * size + ERRORS * error if error else EXACT * size


def _advantage(problem: Problem, first: Any, second: Any) -> float:
    return (first.value - second.value) * (1 if problem["objective"]["kind"] == "information" else -1)


def _confirm_fragility(trial: Trial, problem: Problem, result: Any) -> None:
    """A warning of a fragile plan is deserved if the plan made for a guess that is 10% out does far better there."""
    if not any(warning.code == "fragile" for warning in result.warnings):
        return
    name, objective = min(result.robustness, key=result.robustness.get), problem["objective"]
    criterion = Criterion(objective["kind"], np.eye(len(objective["of"])))
    for factor in (0.9, 1.1):
        guess = {name: {"guess": factor * problem["parameters"][name]["guess"]}}
        wrong = problem | {"parameters": problem["parameters"] | guess}
        kept, best = trial.run("evaluate", wrong, result.plan), trial.run("optimise", wrong).plan
        if criterion.efficiency(kept.value, best.value) < FRAGILE + ROBUSTNESS_ERROR:
            trial.deserved.add("fragile")


def _same(rng: Generator, trial: Trial, problems: list[Problem], times: list[list[float]]) -> None:
    """Two ways to write one experiment score the same. With guesses, so do their best plans."""
    if "guess" in str(problems[0]["parameters"]) and rng.random() < 0.5:
        results = [trial.run("optimise", problem | {"budget": 4}) for problem in problems]
        _confirm_fragility(trial, problems[0] | {"budget": 4}, results[0])
        first, second = (result.plan for result in results)
    else:
        first, second = (trial.run("evaluate", p, as_readings(t)) for p, t in zip(problems, times, strict=True))
    trial.near(
        "the value, written another way,", second.value, Truth(first.value), _allowed(problems[0], first, second)
    )


def units(rng: Generator, trial: Trial) -> None:
    """Other units for time, for one state and for the sensor."""
    problem, times = draw_problem(rng)
    factor, size, gain = (pick(rng, [1e-6, 1e-3, 1 / 60, 24, 3600, 1e6]) for _ in range(3))
    other = _on_another_clock(problem, factor, 0)
    name, sensor = next(iter(other["states"])), other["sensors"]["y1"]
    for part, key in [*((state, "drift") for state in other["states"].values()), (sensor, "observes")]:
        part[key] = re.sub(rf"\b{name}\b", f"({name} / {size})", part[key])
    state = other["states"][name]
    state |= {"initial": state["initial"] * size, "drift": f"{size} * ({state['drift']})"}
    for dose in other.get("inputs", []):
        dose["amount"] *= size
    sensor |= {"observes": f"{gain} * ({sensor['observes']})", "noise": {"sd": gain * sensor["noise"]["sd"]}}
    _same(rng, trial, [problem, other], [times, [factor * time for time in times]])


def shift(rng: Generator, trial: Trial) -> None:
    """A clock that starts elsewhere."""
    problem, times = draw_problem(rng)
    start = pick(rng, [-100, -3.5, 8, 2026, 46000])
    _same(rng, trial, [problem, _on_another_clock(problem, 1, start)], [times, [start + time for time in times]])


def order(rng: Generator, trial: Trial) -> None:
    """The names, the quantities and the readings in reverse."""
    problem, times = draw_problem(rng)
    other = problem | {key: dict(reversed(problem[key].items())) for key in ("parameters", "states")}
    other["objective"] = problem["objective"] | {"of": problem["objective"]["of"][::-1]}
    _same(rng, trial, [problem, other], [times, times[::-1]])


def one_more(rng: Generator, trial: Trial) -> None:
    """One more reading never hurts."""
    problem, times = draw_problem(rng)
    extra = pick(rng, [0, times[0], short(problem["time"]["end"] * rng.random())])
    fewer, more = (trial.run("evaluate", problem, as_readings(chosen)) for chosen in (times, [*times, extra]))
    claim = f"one more reading takes the value from {fewer.value:.6g} to {more.value:.6g}"
    trial.require(_advantage(problem, more, fewer) >= -_allowed(problem, more, fewer), claim)


def random_plans(rng: Generator, trial: Trial) -> None:
    """The plan scores the same when it is passed back, and no worse than plans drawn at random."""
    problem, _ = draw_problem(rng, guessed=rng.random() < 0.75)
    count = pick(rng, [3, 4, 6])
    result = trial.run("optimise", problem | {"budget": count})
    _confirm_fragility(trial, problem | {"budget": count}, result)
    found = result.plan
    again = trial.run("evaluate", problem, found)
    trial.near("the plan, passed back,", again.value, Truth(found.value), _allowed(problem, found, again))
    for _ in range(3):
        times = _times(rng, problem["time"]["end"], count)
        rival = trial.run("evaluate", problem, as_readings(times))
        claim = f"the plan scores {found.value:.6g}, and {times} {rival.value:.6g}"
        trial.require(_advantage(problem, found, rival) >= -_allowed(problem, found, rival), claim)
