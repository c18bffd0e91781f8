"""Which of two results is the better, and what a change to a design costs."""

import math
from typing import Any

from oedengine.objectives import objective_class
from oedengine.reports.wording.tables import Table
from oedengine.reports.wording.terms import estimate, listed, percent, precision_of, setting, uncertainty
from oedengine.results import Change, Optimisation, Plan, Precision, Scored

# The keys that say which designs are allowed, and so leave the meaning of a score alone.
_DESIGN_KEYS = {"name", "description", "budget", "total_budget", "plan", "groups", "constraints", "resources"}
_SENSOR_LIMITS = {"cost", "windows", "max_rate", "max_readings"}
# Ratios within this much of 1 count as the same.
_SAME = 0.005


def answer_of(result: Scored) -> Scored | Plan:
    """What would be carried out."""
    return result.plan if isinstance(result, Optimisation) and result.plan else result


def cost_of(result: Scored) -> float:
    answer = answer_of(result)
    return answer.total_cost or (answer.cost if isinstance(answer, Plan) else answer.budget)


def _meaning(problem: dict[str, Any]) -> dict[str, Any]:
    """What a score depends on, beside the design."""
    keys = {key: value for key, value in problem.items() if key not in _DESIGN_KEYS}
    keys["sensors"] = {
        name: {key: value for key, value in sensor.items() if key not in _SENSOR_LIMITS}
        for name, sensor in problem.get("sensors", {}).items()
    }
    keys["solver"] = problem.get("solver", {}).get("fisher")
    if "of" not in problem.get("objective", {}) and "earlier" not in problem:
        # No quantity and no earlier run then takes a control's default value.
        keys.pop("controls", None)
    return keys


def _unlike(first: Scored, second: Scored) -> str:
    """Why the two scores are not on one scale, if they are not."""
    if first.problem is None or second.problem is None:
        return "a problem is too large to be kept with its result"
    one, other = _meaning(first.problem), _meaning(second.problem)
    if keys := [key for key in one | other if one.get(key) != other.get(key)]:
        return f"the problems differ in {listed(keys, 12)}"
    return "they come from different methods" if first.method != second.method else ""


def verdict(first: Scored, second: Scored) -> str:
    """On the results A and B."""
    if reason := _unlike(first, second):
        parts = [f"The scores cannot rank these two, since {reason}.", _by_quantity(first, second)]
        return " ".join(filter(None, parts))
    one, other = answer_of(first), answer_of(second)
    lead = objective_class(first.objective).sense * (one.value - other.value)
    doubt = math.hypot(uncertainty(one), uncertainty(other))
    costs = {"A": cost_of(first), "B": cost_of(second)}
    same_cost = math.isclose(*costs.values(), rel_tol=1e-6)
    if abs(lead) <= max(2 * doubt, 1e-6 * abs(one.value)):
        cheaper = min(costs, key=costs.__getitem__)
        price = "for the same cost" if same_cost else f"so choose {cheaper}, which costs less"
        return f"A and B do equally well, within the accuracy of their scores, {price}."
    better, worse = "AB" if lead > 0 else "BA"
    ratio = costs[better] / costs[worse] if costs[worse] else math.inf
    price = "for the same cost" if same_cost else "and costs less" if ratio < 1 else "but costs more"
    price += "" if same_cost else f": {costs[better]:.6g} against {costs[worse]:.6g}"
    margin = estimate(abs(lead), doubt) if doubt else f"{abs(lead):.3g}"
    parts = [f"{better} is better, by {margin} in score, {price}."]
    objective = objective_class(first.objective)
    determinant = objective.logarithmic and not objective.relative_to_prior
    if determinant and first.precision and not setting(first, "objective", "running"):
        parts.append(f"{worse} has {math.exp(-abs(lead) / len(first.precision)):.1%} of its D-efficiency.")
    return " ".join(filter(None, [*parts, _by_quantity(first, second)]))


def _by_quantity(first: Scored, second: Scored) -> str:
    one, other = precision_of(first), precision_of(second)
    ratios = {
        name: ours / theirs
        for name in one
        if name in other and (ours := one[name].after) and (theirs := other[name].after)
    }
    ahead = {
        "A": [name for name, ratio in ratios.items() if ratio < 1 - _SAME],
        "B": [name for name, ratio in ratios.items() if ratio > 1 + _SAME],
    }
    parts = [f"{letter} has the smaller standard error for {listed(names)}" for letter, names in ahead.items() if names]
    return "; ".join(parts) + "." if parts else ""


def change_verdict(change: Change) -> str:
    (was, now), efficiency, error = change.costs, change.efficiency, change.standard_error
    price = "the same cost" if math.isclose(was, now, rel_tol=1e-6) else f"a cost of {now:.6g} against {was:.6g}"
    if abs(change.advantage) <= 2 * error or (efficiency and abs(efficiency - 1) < _SAME / 10):
        return f"This does as well as the original, for {price}."
    if efficiency is None:
        way = "better" if change.advantage > 0 else "worse"
        return f"This scores {estimate(abs(change.advantage), error)} {way} than the original, for {price}."
    share = f"{efficiency:.0%}" if error else f"{efficiency:.1%}"
    return f"This has {share} of the original's efficiency, for {price}."


def change_table(original: Scored, change: Change) -> Table:
    was, now = ({name: own[name] for name in precision_of(original)} for own in change.precisions)
    relative = all((own.before is None or original.shrinkage) and own.relative is not None for own in was.values())

    def figure(own: Precision) -> str:
        if own.after is None:
            return "unbounded"
        return percent(own.relative) if relative and own.relative is not None else f"{own.after:.3g}"

    rows = [
        [name, figure(old), figure(new), f"{new.after / old.after - 1:+z.0%}" if old.after and new.after else ""]
        for name, old, new in zip(was, was.values(), now.values(), strict=True)
    ]
    note = "Efficiency is the share of the original's subjects, or for one subject of its budget, that does as well."
    if original.exact and original.exact.reported:
        note += " These figures are to first order; a job gives the exact ones, as below."
    title = "Relative standard errors" if relative else "Standard errors"
    return Table(title, ["Quantity", "Was", "Now", "Change"], rows, (0,), note)
