"""The answer, what it buys and how far to trust it, in sentences."""

import math

from oedengine.objectives import objective_class
from oedengine.reports.wording.terms import (
    Clock,
    counted,
    cut_short,
    estimate,
    is_device,
    listed,
    score,
    sensor_of,
    setting,
    uncertainty,
)
from oedengine.results import Optimisation, Outcome, Plan, Prediction, Scored, Simulation, Tracked

# Budgets within this factor count as the same.
_SAME_BUDGET = 1.005
# A plan that is worth less than this share of its schedule is said to fall short.
_FAR_BELOW = 0.9
_UP_TO = ", with up to a million times the budget"
_STOPS = {
    "max_iterations": "It reached solver.max_iterations",
    "stalled": "It could improve no further",
    "time_limit": "It reached solver.time_limit",
    "interrupted": "It was interrupted",
}


def headline(result: Outcome) -> str:
    """The answer, in one sentence."""
    if isinstance(result, Prediction):
        return "This is what the model predicts without noise, at the guesses or the priors' medians."
    if isinstance(result, Tracked):
        source = "one simulated experiment" if isinstance(result, Simulation) else "the readings so far"
        return f"This is what can be told from {source}."
    assert isinstance(result, Scored)
    if not isinstance(result, Optimisation):
        return f"This schedule scores {score(result)}, for a cost of {result.budget:.6g}."
    clock = Clock(result)
    if result.plan:
        return _plan_headline(result, result.plan, clock)
    main = sorted(result.support, key=lambda burst: -burst.share)[:6]
    if not main:
        return "Spread the budget as the schedule shows."
    share = sum(burst.share for burst in main)
    amount = "the budget" if share > 0.995 else f"{share:.0%} of the budget"
    return f"Spend {amount} around {clock.phrase(main)}."


def _plan_headline(result: Optimisation, plan: Plan, clock: Clock) -> str:
    devices = list(dict.fromkeys(r.sensor for r in plan.readings if is_device(result, r.sensor)))
    readings = [reading for reading in plan.readings if reading.sensor not in devices]
    parts = [f"Install {counted(len(devices), 'device')}: {listed(devices)}."] if devices else []
    if readings:
        sensors = list(dict.fromkeys(sensor_of(r.sensor) if r.site else r.sensor for r in readings))
        sites = {reading.sensor for reading in readings if reading.site}
        source = listed(sensors, 3) + (f" from {counted(len(sites), 'site')}" if sites else "")
        what = counted(sum(reading.count for reading in readings), "reading")
        parts.append(f"Take {what} of {source}, at {clock.phrase(readings)}.")
    return " ".join(parts) or "The plan holds no readings."


def findings(result: Outcome) -> list[str]:
    """What the answer buys, and how far to trust it."""
    if isinstance(result, Prediction) and result.log_likelihood is not None:
        return [f"The readings that have been taken have a log likelihood of {result.log_likelihood:.6g}."]
    if not isinstance(result, Optimisation):
        return []
    sentences = (
        _reach(result),
        _uniform(result),
        _rounding(result),
        robustness(result),
        _comparison(result),
        replicates(result),
        _optimality(result),
    )
    return [sentence for sentence in sentences if sentence]


def _reach(result: Optimisation) -> str:
    if result.reached is None:
        return ""
    target = setting(result, "budget", "reach")
    goal = "the target" if target is None else f"the target of {target:g}"
    cost, value = (result.plan.cost, result.plan.value) if result.plan else (result.budget, result.value)
    if result.reached:
        least = "A budget that reaches" if cut_short(result) else "The least budget that reaches"
        return f"{least} {goal} is {cost:.4g}."
    if cut_short(result):
        return f"The run ended before it reached {goal}."
    return f"No budget reaches {goal}. The best that is possible is about {value:.4g}, shown here."


def _uniform(result: Optimisation) -> str:
    """The plan is set against evenly spaced readings, and a schedule only against the even schedule."""
    if result.plan and not all(is_device(result, reading.sensor) for reading in result.plan.readings):
        return _even_plan(result.plan)
    multiple, ours = result.budget_multiple, "the best schedule" if result.plan else "this one"
    if multiple is None:
        unmeasured = cut_short(result)
        return "" if unmeasured else f"No evenly spread schedule within the limits does as well as {ours}{_UP_TO}."
    if multiple < _SAME_BUDGET:
        return f"An evenly spread schedule does about as well as {ours}."
    return f"An evenly spread schedule would need {multiple:.3g} times the budget to do as well as {ours}."


def _even_plan(plan: Plan) -> str:
    if (even := plan.even) is None:
        return ""
    cost = f"{even.budget_multiple:.3g} times the budget"
    if even.matches and even.budget_multiple < _SAME_BUDGET:
        return "The same readings, evenly spaced, do as well."
    if even.matches:
        return f"Evenly spaced, it would take {counted(even.readings, 'reading')} to do as well: {cost}."
    if even.budget_multiple < _SAME_BUDGET:
        return "The same readings, evenly spaced, do worse."
    return f"Evenly spaced, even {counted(even.readings, 'reading')} do worse, for {cost}."


def _rounding(result: Optimisation) -> str:
    """Explains a plan whose score is far from its schedule's."""
    if not (plan := result.plan):
        return ""
    sense = objective_class(result.objective).sense
    doubt = max(4 * math.hypot(uncertainty(plan), uncertainty(result)), 1e-3 * abs(plan.value))
    if sense * (plan.value - result.value) > result.certificate.gap + doubt:
        return f"The plan beats the schedule{_why_better(result)}."
    if plan.efficiency is None or plan.efficiency >= _FAR_BELOW or sense * (result.value - plan.value) <= doubt:
        return ""
    return (
        f"The plan falls short of the schedule, which would do as well for {plan.efficiency:.0%} of its cost. "
        "A schedule can split readings and has fewer limits, so no plan may be able to come nearer."
    )


def _why_better(result: Optimisation) -> str:
    sensors = (setting(result, "sensors") or {}).values()
    if any(sensor.get("max_rate") for sensor in sensors):
        return ": max_rate sets a gap between whole readings, but caps a schedule at each time"
    if any(sensor["noise"].get("relative_sd") for sensor in sensors) and uncertainty(result):
        return ": with relative_sd, whole readings also learn from their scatter"
    times = set(result.schedule.times)
    left = result.plan and any(reading.time not in times for reading in result.plan.readings)
    return ": it reads between the candidate times" if left else ""


def robustness(result: Optimisation) -> str:
    if not result.robustness:
        return ""
    name = min(result.robustness, key=result.robustness.__getitem__)
    kept, ours = min(math.floor(100 * result.robustness[name]), 99), "plan" if result.plan else "schedule"
    worst = f" The worst case is {name}." if len(result.robustness) > 1 and kept < 99 else ""
    share = f"at least {kept}%" if kept else "under 1%"
    return f"If one guess is out by up to 10%, the {ours} keeps {share} of its efficiency.{worst}"


def _comparison(result: Optimisation) -> str:
    if (comparison := result.comparison) is None:
        return ""
    ours, error = "plan" if result.plan else "best schedule", comparison.standard_error
    difference = estimate(abs(comparison.advantage), error)
    if abs(comparison.advantage) <= max(2 * error, 1e-9 * abs(comparison.value)):
        return f"Your schedule does as well as the {ours}, within the accuracy of the comparison."
    if comparison.advantage > 0:
        return f"The {ours} beats your schedule by {difference}."
    return f"Your schedule beats the {ours} by {difference}; check that it keeps the same budget and limits."


def replicates(result: Optimisation) -> str:
    if not setting(result, "time") and result.protocols:
        return ""
    if not result.plan or all(r.count == 1 or is_device(result, r.sensor) for r in result.plan.readings):
        return ""
    return (
        "Several readings at one time are replicates: independent repeats, which average out the noise "
        "where a reading tells most. To spread them, which also lets you check the model, set plan.min_gap, "
        "or set plan.replicates to false."
    )


def _optimality(result: Optimisation) -> str:
    certificate = result.certificate
    stop = (
        "" if result.converged else f"The optimiser did not converge. {_STOPS.get(result.stop_reason, 'It stopped')}. "
    )
    if certificate.global_:
        about = "about " if result.standard_error else ""
        gap, rivals = certificate.gap, "on these candidate times"
        if certificate.gap_at_all_times is not None:
            gap, rivals = certificate.gap_at_all_times, "at any times"
        rivals += " clear of the kinks" if certificate.excluded else ""
        if gap <= 1e-12 * abs(result.value):
            return f"{stop}No schedule {rivals} is better."
        return f"{stop}No schedule {rivals} is better by more than {about}{gap:.2g}."
    if result.converged:
        return "No small change improves the schedule, though a quite different one cannot be ruled out."
    return f"{stop}This is the best schedule so far; its relative gap is {certificate.relative_gap:.2g}."


def provenance(result: Outcome) -> str:
    steps = (
        f", {result.optimiser}, {counted(result.iterations, 'iteration')}" if isinstance(result, Optimisation) else ""
    )
    seconds = f"{result.seconds:.2g}" if result.seconds < 10 else f"{result.seconds:.0f}"
    if result.method is None:
        return f"Solved in {seconds} s."
    return f"Method {result.method}{steps}, seed {result.seed}, {seconds} s."
