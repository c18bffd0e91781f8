"""`reach` in a study: the least budget or size whose best design meets a target."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from oedengine.journal import Stage
from oedengine.protocols.protocol import Protocols
from oedengine.protocols.quantities import Quantities
from oedengine.protocols.scorer import Appraisal
from oedengine.protocols.searching import Found
from oedengine.protocols.space import Space
from oedengine.results import Notice

# No more subjects in a group, or readings for a subject, are tried.
_MOST = 10**7
# One step grows the amount by at most this factor.
_LONGEST_STEP = 30
# If growing by a factor of e closes less than this share of the shortfall, the target is out of reach.
_LEVELLED = 1e-3


@dataclass(frozen=True)
class Attempt:
    amount: float
    found: Found
    appraisal: Appraisal
    short: float
    """The log of how many times too large the variances are; not positive if the target is met."""


class Reaching:
    def __init__(self, space: Space, quantities: Quantities) -> None:
        self._space, self._quantities = space, quantities
        self._path, reach = next(iter(space.study.problem.reaches.items()))
        self._target, self.of_size = reach.reach, self._path.endswith("size")
        self._unit, self._least = 1.0, 1
        if not self.of_size:
            sought = np.flatnonzero(np.isnan(space.budgets)).tolist()
            allowances = [space.allowances[group] for group in sought]
            costs = np.concatenate([[*own.costs, *(one.resource.cost for one in own.shared)] for own in allowances])
            costs = np.unique(costs[costs > 0]) if costs.any() else np.ones(1)
            self._unit = float(np.gcd.reduce(np.round(costs / costs[0] * 1000).astype(np.int64)) * costs[0] / 1000)
            self._least = max(math.ceil(max(space.cheapest(group) for group in sought) / self._unit - 1e-9), 1)

    def _short(self, appraisal: Appraisal) -> float:
        objective, goals = self._space.study.objective, self._quantities.goals
        missed = [-2 * float(goal.slack(appraisal.after).min()) for goal in goals.values()]
        if not math.isfinite(appraisal.value):
            return math.inf
        if isinstance(self._target, float):
            short = objective.sense * (self._target - appraisal.value) - 1e-12 * abs(self._target)
            if objective.logarithmic:
                missed.append(short * (1 + objective.relative_to_prior) / (objective.weight * len(objective.names)))
            else:
                missed.append(math.log1p(max(short / self._target, -0.999)) if self._target > 0 else 50.0)
        return max(missed)

    def _next(self, attempts: list[Attempt], low: float, high: float) -> int:
        """In units, where a line through the last two attempts meets the target, as logarithms."""
        last, slope = attempts[-1], 1.0
        if len(attempts) > 1 and math.isfinite(attempts[-2].short + last.short):
            slope = max((attempts[-2].short - last.short) / math.log(last.amount / attempts[-2].amount), 1e-6)
        step = float(np.clip(last.short / slope, -math.log(_LONGEST_STEP), math.log(_LONGEST_STEP)))
        units = math.ceil(last.amount / self._unit * (math.exp(step) if math.isfinite(last.short) else 2))
        if len(attempts) > 8 and high < math.inf:
            units = int(low + high) // 2
        return int(min(max(units, low + 1), high - 1, _MOST))

    def run(self, attempt: Callable[[float, Protocols | None], Stage[tuple[Found, Appraisal]]]) -> Stage[Attempt]:
        """The least attempt that meets the target, or else the last."""
        space, attempts, best = self._space, list[Attempt](), None
        unknowns = len(space.study.system.prior.names) + 1
        units = max(int(space.protocols.max()), 2 * unknowns) if self.of_size else self._least * unknowns
        low, high = self._least - 1.0, math.inf
        while True:
            amount = float(f"{units * self._unit:.13g}")
            found, appraisal = yield from attempt(amount, attempts[-1].found.design if attempts else None)
            attempts.append(last := Attempt(amount, found, appraisal, self._short(appraisal)))
            best, low, high = (last, low, units) if last.short <= 0 else (best, units, high)
            if high - low <= 1 or space.study.runtime.out_of_time or (best is None and self._hopeless(attempts, units)):
                return best or last
            units = self._next(attempts, low, high)

    def _hopeless(self, attempts: list[Attempt], units: int) -> bool:
        if units >= _MOST or len(attempts) < 3:
            return units >= _MOST
        before, last = attempts[-2:]
        if math.isinf(last.short):
            return len(attempts) > 5
        growth = math.log(last.amount / before.amount)
        return growth > 1 and before.short - last.short < _LEVELLED * growth * last.short

    def notices(self, attempt: Attempt) -> list[Notice]:
        if attempt.short <= 0:
            return []
        what = "size" if self.of_size else "budget"
        shown = f"This is the best design for a {what} of {attempt.amount:,.10g}"
        message = (
            f"No {what} reaches the target of {self._path}. {shown}; more hardly helps, or the limits allow no more."
        )
        if self._space.study.runtime.out_of_time:
            message = f"The run ended before it found a {what} that reaches the target of {self._path}. {shown}."
        return [Notice(code="unreachable", message=message)]
