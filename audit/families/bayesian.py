"""Priors on the parameters of a model in closed form, scored by the exact density of the outcomes."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import integrate

from audit import models
from audit.models import Model, as_readings, between, calculate, pick, short, some
from audit.oracles import Truth, Unfit
from audit.oracles.outcomes import Noise, Outcomes
from audit.oracles.priors import Values, nodes, prior_points
from audit.trials import EFFICIENT, UNSTATED, Trial, plan_times, scale, trusted

# Each of two replicas has 2 to this power of points; a search ranks plans on fewer.
POWER, ROUGH = 16, 12
# A few points in far modes can rule a posterior's sd, and two replicas may then agree by chance.
POSTERIOR_REPLICAS = 8
KINDS = ["information", "information", "variance", "variance", "logdet"]


@dataclass(frozen=True)
class Study:
    model: Model
    priors: dict[str, Any]
    correlations: list[dict[str, Any]]
    noise: Noise
    kind: str
    of: list[str]
    data: tuple[tuple[float, float], ...] = ()

    def problem(self) -> dict[str, Any]:
        noise = {"sd": self.noise.sd} | ({"relative_sd": self.noise.relative} if self.noise.relative else {})
        data = [{"time": time, "sensor": "y", "value": value} for time, value in self.data]
        extra = {"objective": {"kind": self.kind, "of": self.of}, "correlations": self.correlations, "data": data}
        return self.model.problem(self.priors, noise) | {key: part for key, part in extra.items() if part}

    def points(self, power: int, seed: int) -> tuple[Values, np.ndarray]:
        """Weighted points for what is known after the data."""
        values, weights = prior_points({**self.model.values, **self.priors}, self.correlations, power, seed)
        if self.data:
            times, seen = np.array(self.data).T
            weights = weights * self.noise.likelihood(self.model.signal(values, times), seen)
        return values, weights / weights.sum()

    def figures(self, times: Sequence[float], points: tuple[Values, np.ndarray]) -> np.ndarray:
        """The value, then each quantity's variance before the readings, then each after."""
        values, weights = points
        quantities = np.hstack([calculate(name, values) for name in self.of])
        before = weights @ (quantities - weights @ quantities) ** 2
        outcomes = Outcomes(self.model.signal(values, times), weights, self.noise)
        after, logdet = outcomes.summary(quantities)
        value = {"information": outcomes.information(), "variance": after.sum(), "logdet": logdet}[self.kind]
        return np.array([value, *before, *after])

    def truths(self, times: Sequence[float]) -> list[Truth]:
        replicas = (self.figures(times, self.points(POWER, seed)) for seed in (1, 2))
        return [Truth.of(*pair) for pair in zip(*replicas, strict=True)]

    def size(self, truth: Truth) -> float:
        return scale(self.kind, truth.value, len(self.of))

    def judge(self, trial: Trial, scored: Any, truths: list[Truth]) -> None:
        trial.value("the value", scored, truths[0], self.size(truths[0]))
        for when, variances in (("before", truths[1:]), ("after", truths[1 + len(self.of) :])):
            trial.precisions(scored, when, zip(self.of, (truth.root() for truth in variances), strict=False))
        trial.allow_swamped(self.kind, [truth.value for truth in truths[1 + len(self.of) :]])


def draw_study(rng: Generator, unknowns: int | None = None, quietest: float = 0.03) -> Study:
    """The noise is between `quietest`, or a tenth of that for one unknown, and twice the signal's prior spread."""
    model = models.draw_model(rng)
    names = some(rng, model.free, unknowns or pick(rng, [1, 2, 2, 2, 3]))
    priors = {name: models.draw_prior(rng, model.values[name]) for name in names}
    smooth = [name for name in names if priors[name]["distribution"] != "samples"]
    correlations = []
    if len(smooth) > 1 and rng.random() < 0.2:
        correlations = [{"between": smooth[:2], "value": round(rng.uniform(-0.8, 0.8), 2)}]
    values, _ = prior_points({**model.values, **priors}, correlations, 8, 0)
    low, high = np.quantile(model.signal(values, model.scales), [0.2, 0.8], axis=0)
    if not (spread := (high - low).max() / 2) > 1e-3 * np.abs(high).max():
        raise Unfit
    quietest /= 10 if len(names) == 1 else 1
    noise = Noise(short(spread * between(rng, quietest, 2)), between(rng, 0.03, 0.15) if rng.random() < 0.15 else 0)
    # The log determinant of a quantity that has few values can be unbounded.
    kind = pick(rng, KINDS if smooth == names else KINDS[:-1])
    of = names if kind == "information" else some(rng, names, pick(rng, [1, 2]))
    if kind != "information" and rng.random() < 0.4:
        of = [f"log({name})" for name in of]
    return Study(model, priors, correlations, noise, kind, of)


def with_data(rng: Generator, study: Study, times: Sequence[float]) -> Study:
    """Readings of a subject who is drawn from the prior."""
    values, weights = study.points(8, int(rng.integers(1000)))
    signal = study.model.signal(values, times)[rng.choice(len(weights), p=weights)]
    seen = signal + np.sqrt(study.noise.variance(signal)) * rng.normal(size=len(times)).clip(-2, 2)
    return replace(study, data=tuple((time, float(f"{y:.6g}")) for time, y in zip(times, seen, strict=True)))


def _telling(study: Study, times: Sequence[float]) -> None:
    """Leaves out readings that cannot see some unknown, since a warning about it would be fair."""
    values, _ = study.points(6, 0)
    signals = study.model.signal(values, times)
    for name in study.priors:
        if not np.abs(study.model.signal(values | {name: values[name][::-1]}, times) - signals).max() > (
            0.01 * study.noise.sd
        ):
            raise Unfit


def _checked(study: Study, times: Sequence[float]) -> list[Truth]:
    truths = study.truths(times)
    trusted(truths[0], study.size(truths[0]))
    for variance in truths[1:]:
        trusted(variance, variance.value, UNSTATED)
    # Readings that all but settle an unknown with few values leave a variance that rests on rare outcomes.
    count = len(study.of)
    if any(
        not after.value > 1e-4 * before.value for before, after in zip(truths[1:], truths[1 + count :], strict=False)
    ):
        raise Unfit
    return truths


def value(rng: Generator, trial: Trial) -> None:
    """The value and the precisions of a few readings, a quarter of the time after earlier data."""
    study = draw_study(rng)
    earlier = pick(rng, [0] * 6 + [1, 2])
    times = study.model.times(rng, earlier + pick(rng, [1, 2, 2, 3, 5]))
    _telling(study, times)
    if earlier:
        study, times = with_data(rng, study, times[:earlier]), times[earlier:]
    if times[0] == study.model.end and earlier:
        raise Unfit
    truths = _checked(study, times)
    study.judge(trial, trial.run("evaluate", study.problem(), as_readings(times)), truths)


def subset(rng: Generator, trial: Trial) -> None:
    """Information about one of two unknowns: that about both, less that about the other once the one is known."""
    study = draw_study(rng, 2, quietest=0.1)
    name = pick(rng, list(study.priors))
    study = replace(study, kind="information", of=[name], correlations=[])
    times = study.model.times(rng, pick(rng, [1, 2]))
    _telling(study, times)

    def replica(seed: int, count: int) -> float:
        def information(priors: dict[str, Any], power: int) -> float:
            values, weights = replace(study, priors=priors).points(power, seed)
            return Outcomes(study.model.signal(values, times), weights, study.noise).information()

        places, weights = nodes(study.priors[name], count)
        rest = [information(study.priors | {name: place}, 11) for place in places]
        return information(study.priors, POWER) - weights @ rest

    truth = Truth.of(replica(1, 15), replica(2, 20))
    trusted(truth, study.size(truth))
    trial.value("the value", trial.run("evaluate", study.problem(), as_readings(times)), truth, study.size(truth))


def running(rng: Generator, trial: Trial) -> None:
    """The running variance of a signal in proportion to the one unknown: its variance times ∫ shape²."""
    study = draw_study(rng, 1)
    model, (name,) = study.model, study.priors
    grid = model.fine_times(60)
    shape = model.signal(model.values | {name: 1.0}, grid)
    typical = model.signal(model.values, grid)
    if not np.allclose(typical, model.values[name] * shape, rtol=1e-9, atol=1e-12 * np.abs(typical).max()):
        raise Unfit
    study = replace(study, kind="variance", of=[name])
    times = model.times(rng, pick(rng, [1, 2]))
    _telling(study, times)
    steps = [_checked(study, times[: i + 1]) for i in range(len(times))]
    variances = [steps[0][1], *(truths[0] for truths in steps)]
    breaks = np.union1d(grid, [calculate(kink, model.values) for kink in model.kinks])

    def squared(time: float) -> float:
        return float(model.signal(model.values | {name: 1.0}, time)) ** 2

    def area(start: float, stop: float) -> float:
        edges = [start, *breaks[(breaks > start) & (breaks < stop)], stop]
        return sum(integrate.fixed_quad(np.vectorize(squared), *span, n=6)[0] for span in itertools.pairwise(edges))

    areas = [area(*span) for span in itertools.pairwise([0, *times, model.end])]
    truth = Truth(*(np.array(areas) @ np.array(variances)))
    objective = {"kind": "variance", "of": ["x" if model.states else model.solution], "running": 1}
    result = trial.run("evaluate", study.problem() | {"objective": objective}, as_readings(times))
    trial.value("the value", result, truth, truth.value)


def posterior(rng: Generator, trial: Trial) -> None:
    """The mean and sd of each unknown after some data."""
    study = draw_study(rng)
    times = study.model.times(rng, pick(rng, [1, 2, 4, 8]))
    _telling(study, times)
    study = with_data(rng, study, times)

    def moments(seed: int) -> np.ndarray:
        values, weights = study.points(POWER, seed)
        columns = np.hstack([values[name] for name in study.priors])
        return np.array([weights @ columns, np.sqrt(weights @ (columns - weights @ columns) ** 2)]).T

    found = {}
    for name, *replicas in zip(study.priors, *map(moments, range(1, POSTERIOR_REPLICAS + 1)), strict=True):
        mean, sd = map(Truth.of, *replicas)
        if sd.value < 1e-4 * abs(mean.value):
            raise Unfit
        found[name] = trusted(mean, sd.value, UNSTATED), trusted(sd, sd.value, UNSTATED)
    result = trial.run("filter", {key: part for key, part in study.problem().items() if key != "objective"})
    for name, (mean, sd) in found.items():
        trial.near(f"the mean of {name}", result.mean[name][-1], mean, UNSTATED * sd.value)
        trial.near(f"the sd of {name}", result.sd[name][-1], sd, UNSTATED * sd.value)


def plan(rng: Generator, trial: Trial) -> None:
    """One reading at any time, two among listed times, or three by exchanges; a quarter of the time after a datum."""
    study, count = draw_study(rng, pick(rng, [1, 2]), quietest=0.1), pick(rng, [1, 1, 2, 2, 3])
    times = sorted(set(study.model.times(rng, 7))) if count == 2 else list(study.model.fine_times(24 // count))
    if rng.random() < 0.25:
        study, times = with_data(rng, study, [float(times[1])]), times[2:]
    if len(times) < 3:
        raise Unfit
    problem = study.problem() | {"budget": count}
    if count == 2:
        problem["time"]["at"] = times
    _telling(study, times)
    sense, points = -1 if study.kind == "information" else 1, study.points(ROUGH, 0)
    loss = cache(lambda chosen: sense * study.figures(chosen, points)[0])
    best = (times[len(times) // 2],) * count
    if count < 3:
        best = min(itertools.combinations_with_replacement(times, count), key=loss)
    for _ in range(2 * count * (count == 3)):
        best = min(((*best[1:], time) for time in times), key=lambda chosen: loss(tuple(sorted(chosen))))
    rival = _checked(study, best)[0]
    found = trial.run("optimise", problem).plan
    truths = study.truths(plan_times(found))
    study.judge(trial, found, truths)
    # In nats, a share of the budget is worth at most half that share for each direction that is learnt.
    worth = {"information": 0.5 * min(count, len(study.of)), "variance": rival.value, "logdet": len(study.of)}
    allowed = (1 - EFFICIENT) * worth[study.kind] + 3 * (rival.error + truths[0].error)
    claim = f"the plan at {plan_times(found)} scores {truths[0].value:.5g}, and {np.array(best)} {rival.value:.5g}"
    trial.require(sense * (truths[0].value - rival.value) <= allowed, claim)
    if count != 2:
        _judge_windows(trial, study, found, sense, (1 - EFFICIENT) * worth[study.kind])


def _judge_windows(trial: Trial, study: Study, found: Any, sense: int, allowed: float) -> None:
    """At the ends and the middle of the widest window, on one set of points."""
    times, points = plan_times(found), study.points(ROUGH + 2, 0)
    reading, value = max(found.readings, key=lambda item: np.ptp(item.window)), study.figures(times, points)[0]
    moved = ([time if time != reading.time else other for time in times] for other in np.linspace(*reading.window, 3))
    lost = max(sense * (study.figures(chosen, points)[0] - value) for chosen in moved)
    trial.require(lost <= allowed, f"the window {reading.window} loses {lost:.3g}, of {allowed:.3g} allowed")
