"""The tasks `optimise` and `evaluate`."""

import math

import numpy as np

from oedengine.designs.design import Design, design_of
from oedengine.designs.feasible import FeasibleSet
from oedengine.designs.kinks import point_guesses
from oedengine.designs.time_scales import side_of
from oedengine.errors import ProblemError
from oedengine.journal import Stage
from oedengine.methods.base import Resolution
from oedengine.optimisers.loop import Loop
from oedengine.plans.even import even_plan
from oedengine.plans.planner import Draft
from oedengine.plans.rules import Rules
from oedengine.problem.question import Reach
from oedengine.problem.schedules import Readings, ScheduleInput
from oedengine.results import (
    Burst,
    Certificate,
    Comparison,
    Evaluation,
    EvenPlan,
    Notice,
    Optimisation,
    Plan,
    PlannedProtocol,
    PlannedReading,
    Schedule,
    StopReason,
)
from oedengine.solving.bursts import bursts
from oedengine.solving.context import Context
from oedengine.solving.efficiency import budget_factor, plan_efficiency, uniform_multiple, value_of
from oedengine.solving.evidence import at_all_times, blind_sensors, scored_fields
from oedengine.solving.precision import correlations
from oedengine.solving.reach import Answer, least_budget
from oedengine.solving.robustness import fragility_notices, further_from_kinks, robustness
from oedengine.solving.scoring import Score
from oedengine.solving.searching import Optimum, search


def evaluate(context: Context) -> Stage[Evaluation]:
    design = context.design(context.request.schedule)
    context.scorer.base.expect(design.times[design.counts.any(axis=0)])
    score = yield from context.stage("scoring", "score", Score, lambda: context.scorer.bounded(design))
    fields, notices = scored_fields(context, design, score)
    if not isinstance(context.request.schedule, Readings):
        notices += context.unspent(design.cost)
    if design.times.shape == context.candidates.times.shape and not design.whole:
        notices += blind_sensors(context.candidates, score.gain, score.value)[0]
    if design.counts.any() and all(notice.code != "singular" for notice in notices):
        notices += context.study.runtime.unless_late(
            lambda: context.scorer.base.at(design.times).diagnose(design.counts), list
        )
    fields["correlation"], strong = _correlation(context, design, score)
    notices += strong
    spread = yield from context.stage(
        "scoring", "spread", Schedule | None, lambda: at_all_times(context, design, score)
    )
    return Evaluation(at_all_times=spread, **fields, **context.outcome(notices))


def compare(context: Context, baseline: ScheduleInput) -> Stage[Comparison]:
    designs = context.design(context.request.schedule), context.design(baseline, "baseline")
    found = yield from context.stage("comparing", "comparison", Comparison, lambda: _compared(context, *designs))
    return found.model_copy(update={"warnings": context.outcome(found.warnings)["warnings"]})


def _correlation(context: Context, design: Design, score: Score) -> tuple[dict[str, dict[str, float]], list[Notice]]:
    """Tracked states are often correlated by their dynamics, so only the estimates of guesses get a warning."""
    study = context.study
    table, notices = correlations(study.objective.names, context.scorer.covariance(design, score.resolution))
    return table, notices if study.system.prior.flat.any() else []


def _compared(context: Context, design: Design, baseline: Design) -> Comparison:
    comparison, method = context.scorer.compare(design, baseline), context.scorer.base.at(baseline.times)
    method = method.at_resolution(context.scorer.refine(baseline).method.resolution)
    method = method.for_search() if method.costly_samples else method
    if baseline.counts.any():
        comparison.efficiency = budget_factor(method, lambda factor: factor * baseline.counts, value_of(method, design))
    return comparison


def _answer(context: Context) -> Stage[Answer]:
    request, problem = context.request, context.study.problem
    given = request.start or request.schedule
    path = "start" if request.start else "schedule"
    start = design_of(given, context.candidates, context.budget or _any_budget(context), path) if given else None
    if isinstance(problem.budget, Reach):
        assert isinstance(problem.budget.reach, float)  # a target on precision makes a whole study
        return (yield from least_budget(context, problem.budget.reach, start))
    optimum = yield from search(context, "best", problem.budget, start)
    draft, rules = None, Rules.of(optimum.feasible.candidates)
    if rules:
        draft = yield from context.planner("plan", rules, optimum.method, problem.budget).draft(optimum.design.counts)
        rules, draft = yield from further_from_kinks(context, optimum, rules, draft, problem.budget)
    return Answer(optimum, rules, draft, None, context.unspent(optimum.feasible.budget))


def _any_budget(context: Context) -> float:
    return max(context.candidates.committed, float(context.candidates.costs.min()))


def optimise(context: Context) -> Stage[Optimisation]:
    answer = yield from _answer(context)
    optimum, rules = answer.optimum, answer.rules
    design, feasible, weights = optimum.design, optimum.feasible, optimum.state.point.weights
    scorer, on_grid = context.scorer_on(feasible.candidates), FeasibleSet(context.candidates, feasible.budget)
    even = Design.of_weights(on_grid, on_grid.uniform)
    chosen = design
    if rules and answer.draft and answer.draft.readings:
        chosen = Design.of_readings(context.candidates, answer.draft.readings)
    scorer.base.expect(np.union1d(*(own.times[own.counts.any(axis=0)] for own in (design, chosen))))
    score = yield from context.stage(
        "scoring", "score", Score, lambda: scorer.bounded(design, like=optimum.method.resolution)
    )
    uniform = yield from context.stage(
        "scoring", "uniform", float, lambda: context.scorer.aside(even, score.resolution, optimum.method)
    )
    multiple = yield from context.stage(
        "scoring", "multiple", float | None, lambda: uniform_multiple(context, optimum.method, design)
    )
    support = yield from context.stage(
        "scoring", "support", list[Burst], lambda: bursts(optimum.method, feasible, weights)
    )
    plan, plan_notices = None, list[Notice]()
    if rules and answer.draft and answer.draft.readings:
        plan, plan_notices = yield from _plan(context, rules, optimum, answer.draft, chosen, score.resolution)
    kept = yield from robustness(context, optimum, chosen, "robustness", point_guesses(context.study))
    comparison, about_yours = yield from _comparison(context, chosen, feasible.budget)
    fields, notices = scored_fields(context, design, score)
    if plan and not context.study.problem.solver.precision:
        # It would be read as a doubt about the plan. The schedule's figures state their own errors.
        notices = [notice for notice in notices if notice.code != "imprecise"]
    fields["correlation"], strong = _correlation(context, chosen, score)
    fields["models"] = context.scorer.choices(chosen, score.resolution) if plan else fields["models"]
    notices += strong
    gain = feasible.per_weight(score.gain)
    fields["schedule"].gain = gain.tolist()
    gap, relative_gap = feasible.gap(gain, weights)
    gap += context.study.objective.smoothing * abs(score.value)
    notices += [*optimum.notices, *answer.notices, *(answer.draft.notices if answer.draft else []), *plan_notices]
    reason = optimum.state.stop_reason or "stalled"
    if reason == "converged" and optimum.method.deterministic and relative_gap > 1.01 * optimum.loop.tolerance:
        # The method that scored it is finer than any that it was searched on.
        reason = "stalled"
    certificate = Certificate.model_validate(
        {"gap": gap, "relative_gap": relative_gap, "global": optimum.method.convex}
    )
    certificate.excluded = [(first, last) for first, last in feasible.candidates.barred.tolist()]
    if optimum.scanned_gap is not None:
        scanned = optimum.scanned_gap * float(np.vdot(gain, weights))
        certificate.gap_at_all_times = max(gap, scanned if optimum.method.deterministic else gap + scanned)
    notices += [
        *about_yours,
        *fragility_notices(context, kept, chosen, "plan" if plan else "schedule"),
        *_stop_notices(context, reason, optimum.loop, relative_gap),
    ]
    return Optimisation(
        optimiser=optimum.loop.optimiser,
        uniform=uniform if math.isfinite(uniform) else None,
        budget_multiple=multiple,
        support=support,
        certificate=certificate,
        robustness=kept,
        converged=reason == "converged",
        stop_reason=context.study.runtime.out_of_time or reason,
        iterations=context.history.count - 1,
        history=context.history.steps,
        plan=plan,
        reached=answer.reached,
        comparison=comparison,
        **fields,
        **context.outcome(notices),
    )


def _plan(
    context: Context, rules: Rules, optimum: Optimum, draft: Draft, design: Design, like: Resolution
) -> Stage[tuple[Plan, list[Notice]]]:
    channels = context.study.system.sensors.channels
    score = yield from context.stage(
        "scoring", "plan score", Score, lambda: context.scorer.bounded(design, gain=False, like=like)
    )
    planner = context.planner("plan", rules, optimum.method, design.cost)
    windows, notices = yield from planner.windows(draft)
    efficiency = yield from context.stage(
        "planning", "efficiency", float | None, lambda: plan_efficiency(optimum.method, optimum.design, design)
    )
    even = yield from context.stage("planning", "even plan", EvenPlan | None, lambda: even_plan(planner, draft))
    readings = [
        PlannedReading(
            time=time,
            sensor=channels[channel].name,
            count=round(count),
            window=window,
            site=channels[channel].site,
            side=side_of(context.study, channel, time),
        )
        for (channel, time, count), window in zip(draft.readings, windows, strict=True)
    ]
    readings.sort(key=lambda reading: reading.time)
    controls = context.study.system.controls
    plan = Plan(
        readings=readings,
        protocols=[PlannedProtocol(group="all", size=1, controls=controls.named(controls.default), readings=readings)],
        total_cost=design.cost,
        cost=design.cost,
        value=score.value,
        standard_error=score.standard_error,
        discretisation_error=score.discretisation_error,
        precision=context.scorer.precision(score),
        efficiency=efficiency,
        even=even,
    )
    return plan, [*score.notices, *notices]


def _comparison(context: Context, design: Design, budget: float) -> Stage[tuple[Comparison | None, list[Notice]]]:
    if (schedule := context.request.schedule) is None:
        return None, []
    baseline = design_of(schedule, context.candidates, budget, "schedule")

    def compared() -> tuple[Comparison | None, list[Notice]]:
        try:
            comparison = _compared(context, design, baseline)
        except ProblemError as error:  # Ours has been scored already, so the fault is the baseline's.
            message = f"Your schedule has no score to compare with: {error.errors[0].message}."
            return None, [Notice(code="not_compared", message=message)]
        return comparison, comparison.warnings

    return (yield from context.stage("comparing", "comparison", tuple[Comparison | None, list[Notice]], compared))


def _stop_notices(context: Context, reason: StopReason, loop: Loop, relative_gap: float) -> list[Notice]:
    if out_of_time := context.study.runtime.out_of_time:
        cause = "reached its time limit" if out_of_time == "time_limit" else "was interrupted"
        return [
            Notice(
                code=out_of_time,
                message=f"The run {cause}. This is the best found so far, scored more roughly than usual.",
            )
        ]
    if reason == "converged" or loop.tolerance == 0:
        return []
    how = "ran out of iterations" if reason == "max_iterations" else "stopped improving"
    message = (
        f"The search {how} at a relative gap of {relative_gap:.2g}, above the tolerance of {loop.tolerance:g}. "
        "A better schedule may exist."
    )
    return [Notice(code="not_converged", message=message)]
