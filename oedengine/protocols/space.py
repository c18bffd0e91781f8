"""The designs that a study allows: each group's readings, settings and size, and what it may all cost."""

import math
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from oedengine.arrays import Array, merge_times
from oedengine.errors import ProblemError, quote
from oedengine.problem.question import Reach
from oedengine.problem.subjects import SizeRange
from oedengine.protocols.allowances import Allowance
from oedengine.protocols.protocol import Protocol, Protocols, sizes_of
from oedengine.protocols.settings import Settings
from oedengine.study import Study

# Readings may leave the lattice, so a finer one than this only costs time.
_MOST_TIMES = 600
# A protocol is filled in about this many steps, however large its budget.
_FILLING_STEPS = 16
_ROUNDING = 1 + 1e-12
# Among more groups than this, trading with each in turn costs too much.
_FEW_GROUPS = 3


@dataclass(frozen=True)
class Offers:
    """Readings that could be added, in the order of channel and time."""

    channels: Array
    times: Array
    counts: Array
    prices: Array
    """Of the whole count."""

    def __len__(self) -> int:
        return len(self.times)

    def reading(self, place: int) -> tuple[int, float, float]:
        return int(self.channels[place]), float(self.times[place]), float(self.counts[place])


class Space:
    """Arrays are `[group]`. Budgets and sizes that are sought by `reach` are NaN until `at` gives them."""

    def __init__(self, study: Study, allowances: list[Allowance], settings: list[Settings]) -> None:
        self.study, self.allowances, self.settings = study, allowances, settings
        problem, groups = study.problem, list(study.problem.all_groups.values())
        self.names = list(problem.all_groups)
        self.amount: float | None = None
        self.total = math.inf if problem.total_budget is None else problem.total_budget
        usual = problem.budget if problem.total_budget is None or "budget" in problem.model_fields_set else math.inf
        budgets = [group.budget or usual for group in groups]
        self.budgets = np.array([math.nan if isinstance(budget, Reach) else budget for budget in budgets])
        sizes = [math.nan if isinstance(group.size, Reach) else group.size for group in groups]
        ranges = [(size.min, size.max) if isinstance(size, SizeRange) else (size, size) for size in sizes]
        self.least, self.most = np.array(ranges, dtype=float).T
        self.protocols = np.array([group.protocols for group in groups])
        self.fees = np.array([group.cost for group in groups])

    def at(self, amount: float | None) -> "Space":
        if amount is None:
            return self
        space = copy(self)
        space.amount = amount
        space.budgets, space.least, space.most = (
            np.where(np.isnan(own), amount, own) for own in (self.budgets, self.least, self.most)
        )
        return space

    @cached_property
    def lattice(self) -> Array:
        """The times at which readings are tried."""
        slack, times = self.study.system.slack, np.empty(0)
        for allowance in self.allowances:
            times = merge_times(times, allowance.rules.fixed_times, slack)
        for allowance in self.allowances:
            candidates = allowance.candidates
            own = candidates.times[candidates.allowed.any(axis=0)]
            thinned = own if candidates.listed else own[:: -(-len(own) // _MOST_TIMES)]
            times = merge_times(times, thinned, slack)
        return times

    def on(self, lattice: Array) -> "Space":
        """With other times to try."""
        space = copy(self)
        space.lattice = lattice
        for stale in ("open", "_tried"):
            vars(space).pop(stale, None)
        return space

    @cached_property
    def open(self) -> list[Array]:
        return [allowance.open(self.lattice) for allowance in self.allowances]

    @cached_property
    def _tried(self) -> set[float]:
        return set(self.lattice.tolist())

    def required(self, group: int, size: float, settings: Array) -> Protocol:
        return Protocol(group, size, settings, self.allowances[group].required)

    def cheapest(self, group: int) -> float:
        """The least that a subject's readings can cost: the required ones, or else any one."""
        allowance = self.allowances[group]
        usable = self.open[group].any(axis=1) | np.isin(np.arange(len(allowance.costs)), list(allowance.rules.devices))
        return allowance.cost(self.required(group, 1, np.empty(0))) or float(allowance.full_costs[usable].min())

    @cached_property
    def pooled(self) -> bool:
        """Whether groups that each follow one protocol share the total, and are many or cannot all be read."""
        fixed = (self.least == self.most) & (np.minimum(self.protocols, self.most) == 1)
        if self.total == math.inf or len(self.names) == 1 or not fixed.all():
            return False
        cheapest = np.array([self.cheapest(group) for group in range(len(self.names))])
        return len(self.names) > _FEW_GROUPS or bool(self.least @ (self.fees + cheapest) > self.total * _ROUNDING)

    def check(self) -> None:
        """Raise a ProblemError if no design can be afforded, or no settings pass the constraints."""
        cheapest = np.array([self.cheapest(group) for group in range(len(self.names))])
        for group in np.flatnonzero(cheapest > self.budgets * _ROUNDING)[:1]:
            own, required = self.study.problem.all_groups[self.names[group]], self.allowances[group].required
            what = "the required readings cost" if required else "the cheapest reading costs"
            whose = f" in the group {quote(self.names[group])}" if len(self.names) > 1 else ""
            path = "plan.required" if required else f"groups.{self.names[group]}.budget" if own.budget else "budget"
            raise ProblemError.at(path, f"{what} {cheapest[group]:g}{whose}, but the budget is {self.budgets[group]:g}")
        if self.pooled:
            required = np.array([bool(allowance.required) for allowance in self.allowances])
            cheapest *= required if required.any() else np.arange(len(cheapest)) == (self.least * cheapest).argmin()
        if (least := float(self.least @ (self.fees + cheapest))) > self.total * _ROUNDING:
            message = f"is {self.total:g}, but the fewest subjects with the fewest readings cost {least:g}"
            raise ProblemError.at("total_budget", message)
        for settings in self.settings:
            settings.anchor  # noqa: B018

    def cost(self, protocol: Protocol) -> float:
        return self.allowances[protocol.group].cost(protocol)

    def unit_costs(self, design: Protocols) -> Array:
        """Of one subject of each protocol, enrolled and read."""
        return np.array([self.fees[protocol.group] + self.cost(protocol) for protocol in design])

    def spent(self, design: Protocols) -> float:
        return float(f"{self.unit_costs(design) @ sizes_of(design):.13g}")

    def left(self, design: Protocols) -> float:
        """Of the total budget."""
        return self.total * _ROUNDING - self.spent(design) if self.total < math.inf else math.inf

    def own_spare(self, protocol: Protocol) -> float:
        return float(self.budgets[protocol.group] * _ROUNDING - self.cost(protocol))

    def spare(self, design: Protocols, index: int) -> float:
        """What more each subject of this protocol may spend."""
        return min(self.own_spare(design[index]), self.left(design) / design[index].size)

    def offers(self, protocol: Protocol, spare: float, at_once: float | None = None) -> Offers:
        """Within `spare`. Each holds up to `at_once` readings, or else a step's share of what could be afforded."""
        allowance = self.allowances[protocol.group]
        times, is_open = self.lattice, self.open[protocol.group]
        if not self._tried.issuperset(time for _, time, _ in protocol.readings):
            # Where it reads already, another reading may be a replicate or share a resource.
            times = np.union1d(times, protocol.times)
            is_open = allowance.open(times)
        room, prices = allowance.room(protocol, times, is_open)
        channels, places = np.nonzero((room >= 1) & (prices <= spare))
        room, first, further = room[channels, places], prices[channels, places], allowance.full_costs[channels]
        with np.errstate(all="ignore"):
            affordable = np.minimum(room, 1 + np.floor(np.where(further > 0, (spare - first) / further, np.inf)))
        counts = np.minimum(affordable, at_once or 1 + (affordable + protocol.counts.sum()) // (2 * _FILLING_STEPS))
        return Offers(channels, times[places], counts, first + (counts - 1) * further)

    def devices(self, protocol: Protocol, spare: float) -> list[Protocol]:
        """The protocol with each device that it could add."""
        allowance = self.allowances[protocol.group]
        return [
            protocol.plus(*allowance.device(channel))
            for channel, times in allowance.rules.devices.items()
            if len(times) and allowance.costs[channel] <= spare and channel not in protocol.channels
        ]

    def members(self, design: Protocols) -> Array:
        """`[protocol, group]`"""
        return np.equal.outer([protocol.group for protocol in design], np.arange(len(self.names))).astype(float)

    def allows_sizes(self, design: Protocols, sizes: Array) -> Array:
        """For `sizes[design, protocol]`."""
        totals = sizes @ self.members(design)
        affordable = sizes @ self.unit_costs(design) <= self.total * _ROUNDING
        return affordable & (sizes >= 0).all(axis=1) & ((totals >= self.least) & (totals <= self.most)).all(axis=1)
