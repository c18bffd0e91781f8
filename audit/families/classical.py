"""Guesses at the parameters of a model in closed form, scored by Fisher matrices."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.random import Generator

from audit import models
from audit.models import Model, as_readings, between, calculate, pick, short, some
from audit.oracles import Truth, Unfit
from audit.oracles.fisher import Criterion, best_plan, best_weights, sensitivities
from audit.oracles.priors import nodes
from audit.trials import (
    EFFICIENT,
    ERRORS,
    EXACT,
    FRAGILE,
    ROBUSTNESS_ERROR,
    SAMPLED,
    Trial,
    plan_times,
    scale,
    stated_error,
    trusted,
)

# The oracle's plans keep as far from a kink as an error of this much in one guess would move it.
GUESS_ERROR = 0.1
# The engine's own search keeps clear by this much, so its rival schedules do.
NEAR_ERROR = 0.02
# It is fair to warn that keeping further from a kink leaves less than this share of the efficiency.
CHEAP = 0.97
# The shares of that error at which robustness is measured.
SHARES = (-1, -0.5, 0.5, 1)
# Robustness is defined with this share of the budget spread evenly in time, so that it is continuous in the guess.
TRACE = 1e-6
# A window promises a loss below 1% of the budget. Its ends are found only so exactly.
WINDOW_EFFICIENCY = 0.988
# The grid on which robustness finds its rival schedules. It must resolve a rise that takes a thirtieth of its time.
RIVAL_TIMES = 480
# Beyond this condition number, central differences no longer give four digits.
WORST_CONDITION = 1e4


@dataclass(frozen=True)
class Study:
    model: Model
    guesses: list[str]
    sd: float
    kind: str
    of: list[str]

    def problem(self) -> dict[str, Any]:
        guesses = {name: {"guess": self.model.values[name]} for name in self.guesses}
        return self.model.problem(guesses, {"sd": self.sd}) | {"objective": {"kind": self.kind, "of": self.of}}

    def rows(self, times: Any) -> np.ndarray:
        return sensitivities(lambda values: self.model.signal(values, times), self.model.values, self.guesses) / self.sd

    def criterion(self) -> Criterion:
        def quantities(values: Any) -> np.ndarray:
            return np.array([calculate(name, values) for name in self.of])

        return Criterion(self.kind, sensitivities(quantities, self.model.values, self.guesses))

    def value(self, times: Any) -> float:
        return self.criterion().value(self.rows(times))

    def out_by(self, name: str, error: float) -> "Study":
        values = self.model.values | {name: self.model.values[name] * (1 + error)}
        return replace(self, model=replace(self.model, values=values))

    def clear_times(self, times: np.ndarray, error: float) -> np.ndarray:
        """These times and others right beside each kink's range, less those inside it."""
        moved = [self.out_by(name, side).model.values for name in self.guesses for side in (-error, error)]
        edges = [calculate(kink, values) for kink in self.model.kinks for values in moved]
        times = np.union1d(times, np.outer(edges, [1 - 1e-5, 1 + 1e-5]).clip(0, self.model.end))
        return times[~self.near_kinks(times, error)]

    def near_kinks(self, times: np.ndarray, error: float) -> np.ndarray:
        near = np.zeros(len(times), bool)
        for kink in self.model.kinks:
            moved = [self.out_by(name, side).model.values for name in self.guesses for side in (-error, error)]
            places = [calculate(kink, values) for values in moved]
            near |= (times > min(places)) & (times < max(places))
        return near

    def judge(self, trial: Trial, scored: Any, times: Sequence[float]) -> None:
        covariance = self.criterion().covariance(self.rows(times))
        value = float(self.criterion().score(covariance))
        trial.require(np.isfinite(value), f"readings at {times} determine the quantities")
        if np.isfinite(value):
            trial.value("the value", scored, Truth(value), scale(self.kind, value, len(self.of)))
            trial.precisions(scored, "after", zip(self.of, map(Truth, np.sqrt(np.diag(covariance))), strict=True))
            trial.allow_swamped(self.kind, np.diag(covariance))


def draw_study(rng: Generator) -> Study:
    model = models.draw_model(rng)
    guesses = some(rng, model.free, pick(rng, [1, 2, 3, 4, 4]))
    sd = short(np.abs(model.signal(model.values, model.fine_times(20))).max() * between(rng, 0.002, 0.1))
    kind = pick(rng, ["logdet", "variance"])
    of = guesses if rng.random() < 0.6 else some(rng, guesses, pick(rng, [1, 2]))
    if kind == "variance":
        of = [f"{of[0]} / {of[1]}"] if len(of) > 1 and rng.random() < 0.25 else [f"log({name})" for name in of]
    return Study(model, guesses, sd, kind, of)


def _well_posed(study: Study, times: Any) -> None:
    rows = study.rows(times)
    sizes = np.linalg.svd(rows, compute_uv=False)
    largest = np.abs(study.rows(study.model.fine_times(20))).max()
    if len(sizes) < rows.shape[1] or not sizes[-1] * WORST_CONDITION > largest:
        raise Unfit


def value(rng: Generator, trial: Trial) -> None:
    """The value and the precisions of a few readings."""
    study = draw_study(rng)
    study = replace(study, kind="eigenvalue") if rng.random() < 0.2 else study
    times = study.model.times(rng, len(study.guesses) + pick(rng, [0, 1, 2, 6]))
    _well_posed(study, times)
    if study.near_kinks(np.array(times), 1e-4).any():
        raise Unfit
    study.judge(trial, trial.run("evaluate", study.problem(), as_readings(times)), times)


def plan(rng: Generator, trial: Trial) -> None:
    """The best plan, sometimes under limits; and its windows, its bursts, its certificate and its robustness."""
    study = draw_study(rng)
    model, criterion = study.model, study.criterion()
    count = len(study.guesses) + pick(rng, [0, 0, 1, 2, 5])
    problem = study.problem() | {"budget": count}
    times, windows, gap, fixed = model.fine_times(160), [[0, model.end]], 0.0, []
    limit = pick(rng, ["none", "none", "none", "windows", "min_gap", "required"])
    if limit == "windows":
        shut = short(min(pick(rng, model.scales), model.end / 2) * between(rng, 0.4, 1))
        problem["sensors"]["y"]["windows"] = windows = [[0, shut], [short(1.8 * shut), model.end]]
    elif limit == "min_gap":
        gap = short(min(*model.scales, model.end / count) * between(rng, 0.05, 0.5))
        problem["plan"] = {"min_gap": gap}
    elif limit == "required" and count > len(study.guesses):
        problem["plan"], fixed = {"required": [{"time": model.end}]}, [-1]

    times = np.union1d(times, windows)

    def is_open(time: float) -> bool:
        return any(low - 1e-9 * high <= time <= high * (1 + 1e-9) for low, high in windows)

    def search(error: float) -> np.ndarray:
        clear = np.array([time for time in study.clear_times(times, error) if is_open(time)])
        _well_posed(study, clear)
        return np.sort(clear[best_plan(criterion, clear, study.rows(clear), count, fixed, gap, rng)])

    best = search(GUESS_ERROR)
    if model.kinks and criterion.efficiency(study.value(best), study.value(search(NEAR_ERROR))) < CHEAP:
        trial.deserved.add("clear_of_kink")
    rival = study.value(best)
    if not np.isfinite(rival) or (np.diff(best) < gap).any():
        raise Unfit

    result = trial.run("optimise", problem)
    found = plan_times(result.plan)
    study.judge(trial, result.plan, found)
    efficiency = criterion.efficiency(study.value(found), rival)
    trial.require(efficiency >= EFFICIENT, f"the plan at {np.array(found)} is {efficiency:.1%} as efficient as {best}")
    keeps = len(found) <= count and all(map(is_open, found)) and (np.diff(found) >= gap * (1 - 1e-6)).all()
    trial.require(keeps and (not fixed or found[-1] == model.end), "the plan keeps its limits")
    trial.require(all(is_open(burst.time) for burst in result.support), "each burst is at a time when the sensor reads")
    if result.certificate.global_:
        trial.require(result.certificate.gap_at_all_times is not None, "the certificate covers all times")
        bound = result.value - (result.certificate.gap_at_all_times or 0)
        claim = f"the certificate rules out a value below {bound:.6g}, and {best} scores {rival:.6g}"
        trial.require(criterion.efficiency(bound, rival) >= 1 - 10 * EXACT, claim)
    _judge_windows(trial, study, result.plan)
    grid = np.union1d(model.fine_times(RIVAL_TIMES), windows)
    _judge_robustness(trial, study, result, found, grid, is_open, bool(fixed))


def averaged(rng: Generator, trial: Trial) -> None:
    """The criterion averaged over a distribution for one guess."""
    study = draw_study(rng)
    name, times = pick(rng, study.guesses), study.model.times(rng, len(study.guesses) + 3)
    prior = models.draw_prior(rng, study.model.values[name])
    if study.model.kinks or prior.get("log_sd", 0) > 0.6:
        raise Unfit

    def average(count: int) -> float:
        places, weights = nodes(prior, count)
        draws = [study.out_by(name, place / study.model.values[name] - 1) for place in places]
        for draw in draws:
            _well_posed(draw, times)
        return float(weights @ [draw.value(times) for draw in draws])

    truth = Truth.of(average(31), average(48))
    size = scale(study.kind, truth.value, len(study.of))
    problem = study.problem()
    problem["parameters"][name] = {"guess": prior}
    trusted(truth, size)
    result = trial.run("evaluate", problem, as_readings(times))
    trial.near("the value", result.value, truth, SAMPLED * size + ERRORS * stated_error(result))
    trial.allow_swamped(study.kind, [precision.after**2 for precision in result.precision.values()])


def reach(rng: Generator, trial: Trial) -> None:
    """The least number of readings that reaches a value, which the oracle reaches with a known number."""
    study = draw_study(rng)
    if study.model.kinks:
        raise Unfit
    times, count = study.model.fine_times(100), len(study.guesses) + pick(rng, [0, 1, 3, 8])
    _well_posed(study, times)
    best = times[best_plan(study.criterion(), times, study.rows(times), count, [], 0, rng)]
    # A little short of the oracle's plan, so that rounding decides nothing.
    target = replace(study, sd=study.sd / EFFICIENT**0.5).value(best)
    if not np.isfinite(target):
        raise Unfit
    result = trial.run("optimise", study.problem() | {"budget": {"reach": target}})
    found = plan_times(result.plan)
    study.judge(trial, result.plan, found)
    trial.require(
        result.reached and study.criterion().efficiency(study.value(found), target) >= 1 - EXACT, "it reaches"
    )
    trial.require(len(found) <= count, f"it takes {len(found)} readings, and {best} would do")
    _judge_robustness(trial, study, result, found, study.model.fine_times(RIVAL_TIMES), lambda _: True)


def _judge_windows(trial: Trial, study: Study, found: Any) -> None:
    counts = [reading.count for reading in found.readings]
    times = np.array([reading.time for reading in found.readings])
    criterion, value = study.criterion(), study.value(np.repeat(times, counts))
    for i, reading in enumerate(found.readings):
        plans = (np.where(np.arange(len(times)) == i, time, times) for time in np.linspace(*reading.window, 23))
        worst = max(criterion.value(study.rows(np.repeat(moved, counts))) for moved in plans)
        kept = criterion.efficiency(worst, value)
        trial.require(kept >= WINDOW_EFFICIENCY, f"the window {reading.window} keeps {kept:.1%} of the efficiency")


def _judge_robustness(
    trial: Trial,
    study: Study,
    result: Any,
    times: Sequence[float],
    grid: np.ndarray,
    is_open: Callable[[float], bool],
    ends: bool = False,
) -> None:
    """Efficiency is against the best weights on a fine grid. With `ends`, they too must read at the end."""

    def efficiency(truth: Study) -> float:
        rows = truth.rows([*filter(is_open, truth.clear_times(grid, NEAR_ERROR))])
        durations = np.gradient(grid) * [*map(is_open, grid)]
        even = truth.rows(grid) * np.sqrt(TRACE * len(times) * durations / durations.sum())[:, None]
        value = truth.criterion().value(np.vstack([truth.rows(times), even]))
        last = truth.rows([study.model.end]) * ends
        return truth.criterion().efficiency(
            value, best_weights(truth.criterion(), rows * np.sqrt(len(times) - ends), last)
        )

    at_guess = efficiency(study)
    for name in study.guesses:
        # On a wave, the plan's own value may be worst at a smaller error.
        worst = max(
            np.linspace(-1, 1, 21), key=lambda share: study.out_by(name, 0.999 * GUESS_ERROR * share).value(times)
        )
        errors = 0.999 * GUESS_ERROR * np.unique([*SHARES, worst])
        kept = min(1.0, *(efficiency(study.out_by(name, error)) / at_guess for error in errors))
        trial.near(f"the robustness to {name}", result.robustness.get(name), Truth(kept), ROBUSTNESS_ERROR)
        if kept < FRAGILE + ROBUSTNESS_ERROR:
            trial.deserved.add("fragile")
    fragile = any(warning.code == "fragile" for warning in result.warnings)
    trial.require(fragile == (min(result.robustness.values()) < FRAGILE), "a fragile plan has its warning")
