"""What is left of a plan if a guess is out."""

import math
from functools import partial

import numpy as np

from oedengine.arrays import Array, merge_times, nearest
from oedengine.designs.candidates import Candidates, trapezoid_widths
from oedengine.designs.design import Design
from oedengine.designs.feasible import FeasibleSet
from oedengine.designs.kinks import FAR, NEAR, Kink, barred_spans, find_kinks
from oedengine.errors import ProblemError, quote
from oedengine.journal import Stage
from oedengine.methods.gaussian.algebra import norms, positive
from oedengine.methods.gaussian.diagnosis import slopes_at
from oedengine.optimisers.loop import Loop
from oedengine.plans.planner import Draft
from oedengine.plans.rules import Rules
from oedengine.problem.question import Solver
from oedengine.problem.sections import Guess
from oedengine.results import Notice
from oedengine.solving.context import Context
from oedengine.solving.efficiency import budget_factor, plan_efficiency, value_of
from oedengine.solving.searching import Optimum, search_space
from oedengine.study import Study

FACTORS = 1 + FAR * (1 - 1e-3) * np.linspace(-1, 1, 21)
"""By which a guess may be out. They end just inside the error, as a plan may read exactly where a kink would lie."""
# A dip of this share of the objective's scale is worth a closer look.
_DEEP = 0.02
# A plan that keeps less than this share gets a warning.
_FRAGILE = 0.5
# A plan that keeps this share of its efficiency further from the kinks moves there, and needs no warning.
WORTH_MOVING = 0.92
# The best schedule for each wrong guess is found to this gap, within this many iterations.
_TOLERANCE, _MOST_ITERATIONS = 0.04, 30
# That search starts with this share of its weight spread evenly.
_SPREAD = 0.05
# This share of the budget is added at all times. Without it, a singular plan would lose everything to a slope of 1e-5.
TRACE = 1e-6


def further_from_kinks(
    context: Context, optimum: Optimum, rules: Rules, draft: Draft, budget: float
) -> Stage[tuple[Rules, Draft]]:
    """Plan again, clear of where a guess that is 10% out would put each kink, if that is better at worst."""
    wider = rules.barring(barred_spans(context.study, context.kinks, FAR)) if context.kinks else rules
    if wider is rules or not len(wider.candidates.barred) or not draft.readings or context.study.runtime.out_of_time:
        return rules, draft
    if all(wider.candidates.clear(np.array([time]))[channel, 0] for channel, time, _ in draft.readings):
        return wider, draft
    method, counts = optimum.method.at(wider.candidates.times), np.zeros(wider.candidates.allowed.shape)
    counts[:, nearest(wider.candidates.times, optimum.design.times)] = optimum.design.counts
    safer = yield from context.planner("safer plan", wider, method, budget).draft(counts)
    if not safer.readings:
        return rules, draft
    plan, rival = (Design.of_readings(context.candidates, item.readings) for item in (draft, safer))
    kept = budget_factor(method.at(plan.times), lambda factor: factor * plan.counts, value_of(method, rival))
    if kept is None or kept >= WORTH_MOVING:
        return (rules, draft) if kept is None else (wider, safer)
    name = next((kink.guess for kink in context.kinks if _beside_kinks(context, plan, kink.guess)), None)
    if name is None:
        return rules, draft
    left = yield from robustness(context, optimum, plan, "first robustness", [name])
    if left.get(name, 1.0) >= kept:
        return rules, draft
    notice = clear_of_kink(_beside_kinks(context, plan, name)[0], kept)
    return wider, safer.model_copy(update={"notices": [*safer.notices, notice]})


def clear_of_kink(kink: Kink, kept: float) -> Notice:
    first, last = kink.reach[FAR]
    message = (
        f"If the guess {quote(kink.guess)} is out by up to 10%, a kink lies anywhere from {first:.4g} to {last:.4g}. "
        f"The plan keeps clear of it, which costs {1 - kept:.0%} of the budget. If you are surer of that guess, put a "
        "nearer time in plan.required."
    )
    return Notice(code="clear_of_kink", message=message)


def trough(merits: Array) -> list[float]:
    """Of `FACTORS`, the one at which a design's merit dips furthest below its merits on both sides, if any does."""
    rims = np.minimum(np.maximum.accumulate(merits), np.maximum.accumulate(merits[::-1])[::-1])
    depths = np.nan_to_num(rims - merits)
    return [float(FACTORS[depths.argmax()])] if depths.max() > _DEEP else []


def robustness(
    context: Context, optimum: Optimum, design: Design, key: str, guesses: list[str]
) -> Stage[dict[str, float]]:
    """For each guess, the least of the design's efficiency at a wrong value over its efficiency at the guess."""
    found: dict[str, float] = {}
    if not guesses:
        return found
    right = yield from context.stage("scoring", key, float | None, partial(_efficiency, context.study, optimum, design))
    if not right:
        return found
    for name in guesses:
        worst = partial(_worst_efficiency, context, optimum, design, name)
        kept = yield from context.stage("scoring", f"{key} to {name}", float | None, worst)
        found |= {} if kept is None else {name: min(kept / right, 1.0)}
    return found


def _beside_kinks(context: Context, design: Design | Array, name: str) -> list[Kink]:
    times = design.times[design.counts.any(axis=0)] if isinstance(design, Design) else design
    slack = context.study.system.slack
    return [
        kink
        for kink in context.kinks
        if kink.guess == name and ((times > kink.reach[FAR][0] + slack) & (times < kink.reach[FAR][1] - slack)).any()
    ]


def _worst_efficiency(context: Context, optimum: Optimum, design: Design, name: str) -> float | None:
    """Away from kinks and troughs the loss grows with the error, so only the largest is tried."""
    problem, found = context.study.problem, []
    guess = context.study.system.prior.laws[name]
    assert isinstance(guess, float)
    errors = [FAR, FAR / 2, NEAR] if _beside_kinks(context, design, name) else [FAR]
    # Just inside the error, as a plan may read exactly where the kink would then lie.
    for error in [
        *np.outer(errors, [-1, 1]).ravel() * (1 - 1e-3),
        *np.subtract(_troughs(context.study, design, name), 1),
    ]:
        if context.study.runtime.out_of_time:
            return None
        parameters = problem.parameters | {name: Guess(guess=guess * (1 + error))}
        try:
            study = Study(problem.model_copy(update={"parameters": parameters}), context.study.runtime)
            found.append(_efficiency(study, optimum, design))
        except ProblemError:
            # The model does not hold there, so the truth does not lie there either.
            continue
    return min((share for share in found if share is not None), default=None)


def _troughs(study: Study, design: Design, name: str) -> list[float]:
    """One batch shows where a smaller error does more harm, as it does on a wave. It leaves process noise out."""
    system, used = study.system, design.counts.any(axis=0)
    prior, origin = system.prior, np.zeros((system.prior.dimension, 1))
    values = np.tile(prior.draw(origin), len(FACTORS))
    values[prior.names.index(name)] *= FACTORS
    try:
        x = system.initial.finite(system.start, values)
        tangents = system.initial.jacobian.finite(system.start, values) * norms(prior.tangents(origin), axis=1)
        rows, projections = slopes_at(study, x, tangents, design.times[used], design.counts[:, used])
    except ProblemError:
        return []
    fisher = rows.mT @ rows
    fisher += np.diag(~prior.flat + TRACE * positive(fisher.diagonal(0, 1, 2).max(axis=0)))
    variances = np.vecdot(projections, np.linalg.solve(fisher, projections.mT).mT)
    return trough(-np.log(positive(variances)).mean(axis=1))


def _efficiency(study: Study, optimum: Optimum, design: Design) -> float | None:
    """Against the best schedule for this study, which a short search from the optimum finds closely enough."""
    old = optimum.feasible.candidates
    candidates = Candidates(study, old.fast, old.added, old.barred)
    if len(old.barred):
        # The rival keeps as clear of its own kinks as the optimum does.
        candidates = candidates.barring(barred_spans(study, find_kinks(study), NEAR))
    feasible = FeasibleSet(candidates, optimum.feasible.budget)
    method = type(optimum.method)(study, candidates.times, optimum.method.resolution)
    iterations = min(method.plan_effort // (8 * len(study.system.prior.names)), _MOST_ITERATIONS)
    loop = Loop(search_space(method, feasible), Solver(tolerance=_TOLERANCE, max_iterations=iterations), polishes=False)
    state = loop.begin((1 - _SPREAD) * optimum.design.on_candidates(feasible) + _SPREAD * feasible.uniform)
    while not state.finished:
        loop.advance(state)
    times = merge_times(design.times, candidates.times, study.system.slack)
    counts = np.zeros((len(design.counts), len(times)))
    counts[:, nearest(times, design.times)] = design.counts
    # By duration, or else the many candidates in a fast phase would pin down a guess that the plan does not.
    durations = trapezoid_widths(candidates.times, study.system.end - study.system.start) * (feasible.upper > 0)
    even = feasible.uniform if candidates.listed else durations / durations.sum()
    counts[:, nearest(times, candidates.times)] += TRACE * even * feasible.readings
    traced = Design(times, counts, design.prices)
    return plan_efficiency(method, Design.of_weights(feasible, state.point.weights), traced)


def fragility_notices(context: Context, kept: dict[str, float], design: Design | Array, noun: str) -> list[Notice]:
    """The times of its readings may stand for the design."""
    fragile = sorted((name for name, share in kept.items() if share < _FRAGILE), key=kept.__getitem__)
    if not fragile:
        return []
    name, others = fragile[0], ", ".join(map(quote, fragile[1:6]))
    share = f"as little as {math.floor(100 * kept[name])}%" if kept[name] >= 0.01 else "under 1%"
    message = f"If the guess {quote(name)} is out by up to 10%, the {noun} keeps {share} of its "
    message += f"efficiency; it keeps under half for {others} too. " if others else "efficiency. "
    if kinks := _beside_kinks(context, design, name):
        first, last = kinks[0].reach[FAR]
        message += f"It reads near a kink that may lie anywhere from {first:.4g} to {last:.4g}. "
    message += (
        "To plan for a range of values, write that guess as a distribution: "
        "{guess: {distribution: uniform, min: …, max: …}}."
    )
    return [Notice(code="fragile", message=message)]
