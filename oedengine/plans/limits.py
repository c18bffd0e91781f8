"""Which limits hold a plan back, in the user's names."""

import numpy as np

from oedengine.designs.candidates import Candidates
from oedengine.plans.lattice import Lattice, Placement
from oedengine.results import Notice

# A gap that exceeds the spacing of listed times by less than this share was probably meant to equal it.
_NEAR_MISS = 1e-3
_MOST_NAMED = 6


def named_limits(candidates: Candidates, for_plan: bool) -> str:
    """Those that can leave budget unspent. `min_gap` and `replicates` bind only a plan."""
    problem, named = candidates.study.problem, []
    for channel in candidates.study.system.sensors.channels:
        sensor = channel.sensor
        limits = {"max_readings": sensor.max_readings, "max_rate": sensor.max_rate}
        named += [f"{channel.path}.{key} ({value:g})" for key, value in limits.items() if value is not None]
        named += [f"{channel.path}.permanent"] if sensor.permanent else []
    if for_plan and (settings := problem.plan_settings):
        named += [f"plan.min_gap ({settings.min_gap:g})"] if settings.min_gap else []
        named += ["plan.replicates (false)"] if settings.replicates is False else []
    if any(sensor.windows for sensor in candidates.sensors):
        named.append("the sensors' windows")
    named = list(dict.fromkeys(named))[:_MOST_NAMED] or ["the sensors' limits"]
    return " and ".join(filter(None, [", ".join(named[:-1]), named[-1]]))


def limit_notices(lattice: Lattice, plan: Placement) -> list[Notice]:
    candidates, spare = lattice.rules.candidates, lattice.spare(plan)
    notices = _near_misses(lattice)
    # What a schedule cannot spend either is reported for the schedule.
    if spare - max(lattice.budget - candidates.capacity, 0) >= lattice.costs.min() * (1 - _NEAR_MISS):
        message = (
            f"The plan spends only {lattice.budget - spare:.6g} of {lattice.budget:g}: there is no room for another "
            f"reading, because of {named_limits(candidates, for_plan=True)}."
        )
        notices.append(Notice(code="plan_unspent", message=message))
    return notices


def _near_misses(lattice: Lattice) -> list[Notice]:
    rules = lattice.rules
    if not rules.candidates.listed:
        return []
    times = rules.candidates.times
    for gap in np.unique(rules.gaps[rules.gaps > 0]).tolist():
        spacings = times[np.maximum(times.searchsorted(times + gap - rules.tolerance) - 1, 0)] - times
        if (spacing := spacings.max()) > gap * (1 - _NEAR_MISS):
            channel = rules.study.system.sensors.channels[int(np.argmax(rules.gaps == gap))]
            by_rate = gap > rules.settings.min_gap
            limit = f"{channel.path}.max_rate" if by_rate else "plan.min_gap"
            message = (
                f"{limit} keeps readings {gap:.9g} apart, which just rules out listed times that are {spacing:.9g} "
                f"apart. To allow them, write {'1/' if by_rate else ''}{spacing:.12g}."
            )
            return [Notice(code="gap_just_missed", message=message)]
    return []
