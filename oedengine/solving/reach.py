"""`budget: {reach: v}`: the least budget whose objective reaches a value."""

import math
from dataclasses import dataclass

import numpy as np

from oedengine.designs.design import Design
from oedengine.journal import Stage
from oedengine.plans.planner import Draft
from oedengine.plans.rules import Rules
from oedengine.results import Notice
from oedengine.solving.context import Context
from oedengine.solving.scoring import Score
from oedengine.solving.searching import Optimum, search

# The largest budget that is tried, in readings. Rounding errors grow too large far beyond it.
_MOST_READINGS = 1e9


@dataclass(frozen=True)
class Answer:
    optimum: Optimum
    rules: Rules | None
    draft: Draft | None
    reached: bool | None
    notices: list[Notice]


@dataclass(frozen=True)
class _Trial:
    optimum: Optimum
    value: float
    short: float
    """How far the value is from the target; not positive if it is reached."""
    slope: float
    """The improvement for each relative increase of the budget."""

    @property
    def budget(self) -> float:
        return self.optimum.feasible.budget


def _trial(context: Context, key: str, target: float, budget: float, start: Design | None) -> Stage[_Trial]:
    optimum = yield from search(context, key, budget, start)
    design = optimum.design
    scorer = context.scorer_on(optimum.feasible.candidates)
    score = yield from context.stage("scoring", f"{key} score", Score, lambda: scorer.score(design, variances=False))
    short = context.study.objective.sense * (target - score.value)
    return _Trial(optimum, score.value, short, float(np.vdot(score.gain, design.counts)))


def _schedule_reaching(context: Context, target: float, start: Design | None) -> Stage[_Trial]:
    """Newton's method in the logarithm of the budget, within a bracket. The best trial is the least that reaches."""
    candidates = context.candidates
    cheapest = float(candidates.prices.min())
    most = min(candidates.capacity, _MOST_READINGS * float(candidates.costs.max()))
    least = min(max(candidates.committed, 1e-6 * cheapest), most)
    budget, low, best, last = min(max(least, float(candidates.costs.min())), most), 0.0, None, None
    for number in range(60):
        trial = yield from _trial(context, f"reach {number}", target, budget, start)
        close, start = 1e-4 if trial.optimum.method.deterministic else 2e-2, trial.optimum.design
        best, low = (trial, low) if trial.short <= 0 else (best, budget)
        step = trial.short / trial.slope if trial.slope > 0 else math.copysign(math.inf, trial.short)
        levelled = last is not None and trial.slope < min(0.5 * last.slope, 1e-4 * trial.short)
        if context.study.runtime.out_of_time or (best is None and (budget >= most or levelled)):
            break
        if best and (best.budget <= max(least, low * (1 + close)) or (best is trial and step > -close)):
            break
        # Aim a little beyond the target, so as to end on the side that reaches it.
        budget = min(max(budget * math.exp(min(max(step + close / 2, -3), 3)), least), most)
        if best and not low < budget < best.budget:
            budget = math.sqrt(max(low, least) * best.budget)
        last = trial
    return best or trial


def _plan_reaching(context: Context, target: float, found: _Trial, rules: Rules) -> Stage[tuple[float, Draft, bool]]:
    """Bisect among budgets a whole step apart, upward from the schedule's, below which no plan can reach."""
    candidates, optimum = context.candidates, found.optimum
    costs = np.unique(candidates.costs)
    unit = float(np.gcd.reduce(np.round(costs / costs[0] * 1000).astype(np.int64)) * costs[0] / 1000)
    # Where noise grows with the signal or a rate is limited, whole readings can do a little better than a schedule.
    loose = (
        context.study.system.sensors.departure
        or not optimum.method.deterministic
        or any(sensor.max_rate for sensor in candidates.sensors)
    )
    first = max(math.ceil(max(found.budget * (1 - 1e-3), candidates.committed, costs[0]) / unit - 1e-9), 1)
    floor = max(math.ceil(max(candidates.committed, costs[0]) / unit - 1e-9) - 1, 0)
    low, high, units, stride, best = floor if loose or not candidates.listed else first - 1, math.inf, first, 1, None
    while True:
        budget = units * unit
        counts = optimum.design.counts * (budget / found.budget)
        draft = yield from context.planner(f"reach plan {units}", rules, optimum.method, budget).draft(counts)
        design, reached = Design.of_readings(candidates, draft.readings), False
        if draft.readings:
            score = yield from context.stage(
                "planning",
                f"reach plan {units} score",
                Score,
                lambda: context.scorer.score(design, gain=False, variances=False),  # noqa: B023
            )
            reached = context.study.objective.sense * (score.value - target) >= -1e-12 * abs(target)
        if reached:
            best, high = (design.cost, draft, True), min(units, math.ceil(design.cost / unit - 1e-9))
        else:
            low = units
        full = budget > 2 * (design.cost if draft.readings else math.inf) + costs[-1] or budget > 1e3 * max(
            found.budget, costs[-1]
        )
        if high - low <= 1 or context.study.runtime.out_of_time or (best is None and full):
            return best or (design.cost or budget, draft, False)
        units = low + stride if best is None else max(int(high) - stride, (low + int(high)) // 2)
        stride *= 2


def least_budget(context: Context, target: float, start: Design | None) -> Stage[Answer]:
    found = yield from _schedule_reaching(context, target, start)
    rules = Rules.of(found.optimum.feasible.candidates)
    optimum, draft, reached, value = found.optimum, None, found.short <= 0, found.value
    if rules and reached:
        budget, draft, reached = yield from _plan_reaching(context, target, found, rules)
        optimum = yield from search(context, "best", budget, optimum.design)
        value = context.study.objective.sense * draft.merit if draft.readings else value
    elif rules:
        draft = yield from context.planner("plan", rules, optimum.method, found.budget).draft(optimum.design.counts)
    if reached:
        return Answer(optimum, rules, draft, True, [])
    budget = optimum.feasible.budget
    if context.study.runtime.out_of_time:
        message = (
            f"The run ended before it found a budget that reaches {target:g}. It got to {value:.6g} with {budget:.6g}."
        )
    else:
        why = (
            "the limits allow no more"
            if found.short <= 0 or budget >= context.candidates.capacity
            else "more hardly helps"
        )
        why = why if budget < _MOST_READINGS * context.candidates.costs.max() else "larger budgets were not tried"
        message = (
            f"No budget can reach {target:g}. The best possible is about {value:.6g}, with a budget of {budget:.6g}; "
            f"{why}."
        )
    return Answer(optimum, rules, draft, False, [Notice(code="unreachable", message=message)])
