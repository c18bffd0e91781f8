"""The answer, what it buys and how far to trust it, in sentences."""

import math

from oedengine.objectives import objective_class
from oedengine.reports.wording.terms import (
    Clock,
    counted,
    estimate,
    is_device,
    listed,
    score,
    sensor_of,
    setting,
    uncertainty,
)
from oedengine.results import Optimisation, Outcome, Plan, Prediction, Scored, Simulation, Tracked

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
    return f"Spend {amount} around {clock.phrase(sorted({burst.time for burst in main}))}."


def _plan_headline(result: Optimisation, plan: Plan, clock: Clock) -> str:
    devices = list(dict.fromkeys(r.sensor for r in plan.readings if is_device(result, r.sensor)))
    readings = [reading for reading in plan.readings if reading.sensor not in devices]
    parts = [f"Install {counted(len(devices), 'device')}: {listed(devices)}."] if devices else []
    if readings:
        sensors = list(dict.fromkeys(sensor_of(r.sensor) if r.site else r.sensor for r in readings))
        sites = {reading.sensor for reading in readings if reading.site}
        source = listed(sensors, 3) + (f" from {counted(len(sites), 'site')}" if sites else "")
        what = counted(sum(reading.count for reading in readings), "reading")
        parts.append(f"Take {what} of {source}, at {clock.phrase(sorted({r.time for r in readings}))}.")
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
        _comparison(result),
        _replicates(result),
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
        return f"The least budget that reaches {goal} is {cost:.4g}."
    return f"No budget reaches {goal}. The best that is possible is about {value:.4g}, shown here."


def _uniform(result: Optimisation) -> str:
    multiple = result.budget_multiple
    if multiple is None:
        return "An evenly spread schedule cannot do as well, whatever it spends."
    if multiple < 1.005:
        return "An evenly spread schedule does about as well."
    return f"An evenly spread schedule would need {multiple:.3g} times the budget to do as well."


def _rounding(result: Optimisation) -> str:
    """Explains a plan whose score lies outside the range of the schedules."""
    if not (plan := result.plan):
        return ""
    sense = objective_class(result.objective).sense
    doubt = max(4 * math.hypot(uncertainty(plan), uncertainty(result)), 1e-3 * abs(plan.value))
    if sense * (plan.value - result.value) > result.certificate.gap + doubt:
        return (
            "The plan beats the schedule. It may leave the candidate times, and max_rate and relative_sd "
            "mean slightly different things for whole readings."
        )
    if result.uniform is None or sense * (result.uniform - plan.value) <= doubt:
        return ""
    return (
        "The plan scores worse than the even schedule, which can split its readings finely. To compare like "
        "with like, give your own list of readings as the schedule."
    )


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


def _replicates(result: Optimisation) -> str:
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
        if certificate.gap <= 1e-12 * abs(result.value):
            return f"{stop}No schedule on these candidate times is better."
        return f"{stop}No schedule on these candidate times is better by more than {about}{certificate.gap:.2g}."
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
