"""The search for a plan: round, exchange on a lattice, then move the times off it. It can pause after every move."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from oedengine.arrays import NOTHING, Array, merge_times
from oedengine.errors import quote
from oedengine.journal import Journal, Progress, Stage, State
from oedengine.methods.base import Method
from oedengine.methods.sampled import generator_for
from oedengine.plans import basins, joint, moves, packing
from oedengine.plans.lattice import Lattice, Placement, added
from oedengine.plans.limits import limit_notices
from oedengine.plans.moves import PlanScorer
from oedengine.plans.rounding import on_bursts, round_schedule
from oedengine.plans.rules import Rules, Taken
from oedengine.plans.windows import WindowFinder
from oedengine.results import Notice

# Where in its share of the schedule each rounded reading is put, for each start.
_OFFSETS = (0.5, 0.2, 0.8)
# Each makes the lattice about four times finer.
_MOST_SUBDIVISIONS = 14
# Subdivision ends at this share of a step, once it gains less than this share of the budget.
_FINEST_SPACING, _NEGLIGIBLE = 1e-3, 1e-6
# A plan that is within this share of the budget of its schedule needs no further starts.
_NEAR_BOUND, _SAMPLED_NEAR_BOUND = 0.002, 0.01
# Above this number of times, each alone hardly matters.
_CROWD = 64
# The plans that are scored to polish such a crowd.
_CROWD_EFFORT = 200
# Random starts end after this many in a row that find nothing better, or this many in all.
_IDLE_STARTS, _MOST_STARTS = 4, 16
# They also end once the search has spent this share of its effort.
_RANDOM_EFFORT = 0.25
# A plan whose times were moved together replaces the best only if it gains this share of the budget.
_WORTHWHILE = 5e-4
# A singular plan leaves no latitude in its times, so it must gain more.
_WORTH_SINGULAR = 0.005


class Draft(State):
    """A plan before its score and windows. It has no readings if none could be made."""

    readings: list[Taken]
    merit: float
    notices: list[Notice] = []


class _LocalSearch(State):
    """One start's progress. `turn` counts moves, `idle` those since one helped, and `requests` the plans scored."""

    readings: list[Taken]
    merit: float = -math.inf
    turn: int = 0
    idle: int = 0
    requests: int = 0
    finished: bool = False


@dataclass
class Planner:
    """Plans for one budget. Its stages are kept in the journal under keys that start with `key`."""

    journal: Journal
    key: str
    rules: Rules
    method: Method
    budget: float
    stream: tuple[int, ...]

    def _scorer_on(self, times: Array) -> PlanScorer:
        return PlanScorer(self.method.at(times), Lattice(self.rules, times, self.budget), self.stream)

    @cached_property
    def scorer(self) -> PlanScorer:
        rules, out_of_time = self.rules, self.rules.study.runtime.out_of_time
        # When time is up the candidates serve as the lattice. A resumed search must make the same choice.
        rough = self.journal.open("rough lattice", bool, lambda: bool(out_of_time))
        method = self.method if rough else self.method.for_search()
        moved = rules.on_lattice(method, rough)
        return PlanScorer(moved, Lattice(rules, moved.times, self.budget), self.stream)

    @cached_property
    def _effort(self) -> int:
        return self.scorer.method.plan_effort

    def _stage(self, name: str, make: Callable[[], Draft]) -> Stage[Draft]:
        return self.journal.stage(
            "planning", f"{self.key} {name}", Draft, lambda: self.rules.study.runtime.unless_late(make, make)
        )

    def draft(self, counts: Array) -> Stage[Draft]:
        """`counts` are the best schedule's, on the candidates."""
        if f"{self.key} draft" not in self.journal:
            best = yield from self._on_lattice(counts)
            if (
                self.method.deterministic
                and not self.rules.candidates.listed
                and best.readings
                and not self._is_crowd(best)
            ):
                best = (yield from self._off_lattice(best)) if math.isfinite(best.merit) else best
                best = yield from self._stage("joint", lambda: self._moved_together(best, counts))
        return (yield from self._stage("draft", lambda: self._final_draft(best)))

    def _draft_of(self, scorer: PlanScorer, plan: Placement) -> Draft:
        return Draft(readings=scorer.lattice.readings(plan), merit=scorer.merit(plan))

    def _exhaustive(self) -> Draft:
        scorer = self.scorer
        limit = self._effort // (1 if self.rules.candidates.listed else 10)
        plans = None if self.rules.study.runtime.out_of_time else scorer.lattice.all_plans(limit)
        if not plans:
            return Draft(readings=[], merit=-math.inf)
        if self.method.deterministic:
            return self._draft_of(scorer, scorer.best(plans[0], iter(plans)))
        return self._draft_of(scorer, basins.best_of_all(scorer, plans))

    def _near_bound(self, best: Draft, counts: Array) -> bool:
        """Whether the plan is all but as good as the schedule, which no plan on the candidates can beat."""
        found = self.method.estimate(counts, replace(self.scorer.options, whole=False))
        short = self.rules.study.objective.sense * found.value - best.merit
        near = _NEAR_BOUND if self.method.deterministic else _SAMPLED_NEAR_BOUND
        return bool(short <= near * np.vdot(found.gain, counts))

    def _needs_no_moves(self, start: Draft, counts: Array) -> bool:
        """For many readings at listed times, rounding often loses less than sampling could show."""
        many = len(start.readings) > packing.MANY_READINGS and self.rules.candidates.listed
        return many and math.isfinite(start.merit) and self._near_bound(start, counts)

    def _start(self, number: int, counts: Array) -> Placement:
        """The schedule rounded, a greedy choice, other roundings, and then random plans."""
        lattice = self.scorer.lattice
        if number == 1:
            plan = lattice.required
        elif number <= len(_OFFSETS):
            plan = round_schedule(lattice, counts, _OFFSETS[max(number - 1, 0)])
        else:
            seed = self.rules.study.problem.solver.seed
            plan = moves.random_plan(self.scorer, counts, generator_for(seed, *self.stream, number))
        return moves.refill(self.scorer, plan)

    def _on_lattice(self, counts: Array) -> Stage[Draft]:
        best: Draft = yield from self._stage("exhaustive", self._exhaustive)
        if best.readings:
            return best
        scorer, spent, tried, idle = self.scorer, 0, [], 0
        for number in range(_MOST_STARTS):
            enough = idle >= len(_OFFSETS) + _IDLE_STARTS or spent > _RANDOM_EFFORT * self._effort
            if number > len(_OFFSETS) and (enough or self._near_bound(best, counts)):
                break
            start, idle = self._start(number, counts), idle + 1
            if start in tried:
                continue
            tried.append(start)
            if not number and len(start) > packing.MANY_READINGS and math.isfinite(scorer.merit(start)):
                moved = yield from self._stage(
                    "packed", lambda: self._draft_of(scorer, packing.packed(scorer, tried[0]))
                )
                start = scorer.lattice.place(moved.readings)
                if len(start) > _CROWD:
                    search = yield from self._local_search("crowd", scorer, moved.readings, _CROWD_EFFORT, True)
                    return Draft(readings=search.readings, merit=search.merit)
            if not (self.method.deterministic or self.rules.study.system.noisy):
                moved = yield from self._stage(
                    f"climbed {number}",
                    lambda: self._draft_of(scorer, packing.climbed(scorer, start)),  # noqa: B023
                )
                start = scorer.lattice.place(moved.readings)
            if not self.method.deterministic and self._needs_no_moves(draft := self._draft_of(scorer, start), counts):
                return draft
            search = yield from self._local_search(
                f"start {number}", scorer, scorer.lattice.readings(start), self._effort - spent, True
            )
            if search.merit > best.merit or not best.readings:
                idle = idle if math.isclose(search.merit, best.merit, rel_tol=_NEGLIGIBLE) else 0
                best = Draft(readings=search.readings, merit=search.merit)
            spent += search.requests
            out_of_time = self.rules.study.runtime.out_of_time
            if math.isfinite(best.merit) and (out_of_time or 2 * spent > self._effort or not self.method.deterministic):
                break
        if not self.method.deterministic and math.isfinite(best.merit):
            best = yield from self._among_basins(best, counts)
        return best

    def _among_basins(self, best: Draft, counts: Array) -> Stage[Draft]:
        """A sampled search has one start, and its gain may point to the wrong basin."""
        scorer = self.scorer

        def winner() -> Draft:
            if self.rules.study.runtime.out_of_time or (self.method.convex and self._near_bound(best, counts)):
                return best
            return self._draft_of(scorer, basins.best_basin(scorer, scorer.lattice.place(best.readings)))

        found = yield from self._stage("basins", winner)
        if found.readings == best.readings:
            return best
        search = yield from self._local_search("basin", scorer, found.readings, self._effort // 2, False)
        return Draft(readings=search.readings, merit=search.merit)

    def _moved_together(self, best: Draft, counts: Array) -> Draft:
        """Readings that only help together, as in a nearly singular plan, cannot be moved one at a time."""
        if self.rules.study.runtime.out_of_time:
            return best
        if math.isfinite(best.merit) and 1 < len(best.readings) < self.rules.study.system.prior.flat.sum():
            # It is singular already, so neighbours that only stand for one time lose nothing by becoming it.
            for fewer in joint.singular(self.method, self.rules, best.readings, self._effort):
                best = self._better(best, fewer, -_WORTHWHILE) if len(fewer) < len(best.readings) else best
        if self._near_bound(best, counts):
            return best
        rounded = self.scorer.lattice.readings(self._start(0, counts))
        for readings in (best.readings, joint.split(self.rules, rounded)):
            if len(readings) > 1:
                best = self._better(best, joint.descend(self.method, self.rules, readings, self._effort), _WORTHWHILE)
        if not self.rules.study.system.prior.flat.any():
            return best
        regular, lattice = best, self.scorer.lattice
        for readings in (rounded, lattice.readings(on_bursts(lattice, counts))):
            for singular in joint.singular(self.method, self.rules, readings, self._effort) if readings else ():
                best = self._better(best, singular, _WORTH_SINGULAR if best is regular else _WORTHWHILE)
            if self._near_bound(best, counts):
                break
        return best

    def _better(self, best: Draft, readings: list[Taken], margin: float) -> Draft:
        scorer = self._scorer_on(self.rules.around(readings, NOTHING))
        plan = scorer.lattice.place(readings)
        wins = scorer.merit(plan) > best.merit + margin * scorer.total_gain(plan)
        return self._draft_of(scorer, plan) if wins else best

    def _local_search(
        self, name: str, scorer: PlanScorer, readings: list[Taken], effort: int, exchanges: bool
    ) -> Stage[_LocalSearch]:
        """Take the slots in turn until none has a move that helps."""
        search = self.journal.open(f"{self.key} {name}", _LocalSearch, lambda: _LocalSearch(readings=readings))
        while not search.finished:
            plan, requests = scorer.lattice.place(search.readings), scorer.requests
            better = plan if self.rules.study.runtime.out_of_time else self._move(scorer, plan, search.turn, exchanges)
            search.readings, search.merit = scorer.lattice.readings(better), scorer.merit(better)
            search.turn, search.idle = search.turn + 1, search.idle + 1 if better == plan else 0
            # Each comparison requests two scores, of which one is remembered.
            search.requests += (scorer.requests - requests) // 2
            search.finished = (
                search.idle > len(better) or search.requests > effort or bool(self.rules.study.runtime.out_of_time)
            )
            yield Progress("planning")
        return search

    def _move(self, scorer: PlanScorer, plan: Placement, turn: int, exchanges: bool) -> Placement:
        slots = sorted(plan)
        breadth = min(max(2, self._effort // (8 * len(slots) or 1)), 12 if len(slots) > 8 else 400)
        breadth = breadth if self.method.deterministic else min(breadth, 2 if len(slots) > 4 else 4)
        if turn % (len(slots) + 1) == len(slots):
            return moves.exchange_for_dearer(scorer, plan, breadth) if exchanges else plan
        slot = slots[turn % (len(slots) + 1)]
        if exchanges and moves.exchange_covers_shifts(scorer, plan, slot):
            return moves.exchange(scorer, plan, slot, breadth)
        better = moves.shift(scorer, plan, slot)
        if better == plan and exchanges:
            return moves.exchange(scorer, plan, slot, breadth)
        return moves.refill(scorer, better) if exchanges else better

    def _off_lattice(self, best: Draft) -> Stage[Draft]:
        """Search ever finer lattices around the readings. Their spacing is a share of the step near each."""
        study, readings, spacing, spent = self.rules.study, best.readings, 1 / 4, 0
        for level in range(
            _MOST_SUBDIVISIONS if {channel for channel, _, _ in readings} - set(self.rules.devices) else 0
        ):
            if study.runtime.out_of_time or spent > self._effort:
                break
            scorer = self._scorer_on(self.rules.around(readings, spacing * np.arange(-4, 5)))
            plan = scorer.lattice.place(readings)
            before, scale = scorer.merit(plan), scorer.total_gain(plan)
            search = yield from self._local_search(f"zoom {level}", scorer, readings, self._effort - spent, False)
            earlier = np.array([time for _, time, _ in readings])
            stride = max(np.abs(earlier - time).min() / self.rules.step_near(time) for _, time, _ in search.readings)
            readings, spent = search.readings, spent + search.requests
            best = Draft(readings=readings, merit=search.merit)
            if spacing < _FINEST_SPACING and search.merit - before < _NEGLIGIBLE * scale:
                break
            spacing = spacing if stride > 3.5 * spacing else spacing / 4
        return best

    def _final_draft(self, best: Draft) -> Draft:
        if not best.readings:
            cheapest = self.rules.candidates.costs[self.scorer.lattice.free({}, math.inf).any(axis=1)].min(
                initial=math.inf
            )
            cause = f"the cheapest reading costs {cheapest:g}, but the budget is {self.budget:g}"
            return self._without_plan(
                "budget_too_small", cause if cheapest < math.inf else "the limits allow no whole reading"
            )
        if not math.isfinite(best.merit):
            return self._without_plan("budget_too_small", self._shortfall())
        on_lattice = not self.method.deterministic or self._is_crowd(best)
        scorer = self.scorer if on_lattice else self._scorer_on(self.rules.around(best.readings, NOTHING))
        plan = moves.merge(scorer, scorer.lattice.place(best.readings))
        draft = self._draft_of(scorer, plan)
        draft.notices = limit_notices(scorer.lattice, plan)
        return draft

    def _is_crowd(self, draft: Draft) -> bool:
        return f"{self.key} crowd" in self.journal and len(draft.readings) > _CROWD

    def _without_plan(self, code: str, cause: str) -> Draft:
        message = f"There is no plan, since {cause}. The schedule, which may split readings, still holds."
        return Draft(readings=[], merit=-math.inf, notices=[Notice(code=code, message=message)])

    def _shortfall(self) -> str:
        """Add the readings that tell most for their cost until the objective is bounded."""
        scorer, lattice = self.scorer, self.scorer.lattice
        names = ", ".join(map(quote, self.rules.study.objective.names[:8]))
        plan = lattice.required
        for _ in range(4 * len(self.rules.study.system.variables) + 8):
            if not (free := lattice.free(plan, math.inf)).any():
                break
            plan = added(plan, moves.best_slots(lattice, scorer.gain(plan), free, 1)[0])
            if math.isfinite(scorer.merit(plan)):
                cost, count = lattice.budget - lattice.spare(plan), sum(plan.values())
                return (
                    f"a budget of {self.budget:g} gave no readings that identify {names}: {count} readings do, "
                    f"for a budget of {cost:.6g}"
                )
        return f"no whole readings within the sensors' limits identify {names}"

    def windows(self, draft: Draft) -> Stage[tuple[list[tuple[float, float]], list[Notice]]]:
        """One for each of the draft's readings."""
        rules, runtime = self.rules, self.rules.study.runtime
        found = self.journal.open(f"{self.key} windows", list[tuple[float, float]], list[tuple[float, float]])
        moving = sum(channel not in rules.devices for channel, _, _ in draft.readings)
        quick, finder = 8 * moving > self._effort, None
        estimated = self.journal.open(f"{self.key} estimated windows", list[float], list[float])
        for channel, time, _ in draft.readings[len(found) :]:
            if channel in rules.devices or runtime.out_of_time:
                found.append((time, time))
                continue
            finder = finder or WindowFinder(self._window_scorer(draft), draft.readings)
            anywhere = finder.anywhere(channel, time)
            early, late = anywhere or finder.window(channel, time, quick)
            estimated += [time] * (quick and not anywhere and not finder.is_exact(channel, time))
            found.append((min(early, time), max(late, time)))
            yield Progress("windows")
        message = f"With {moving} times in the plan, their windows are first-order estimates."
        return found, [Notice(code="rough_windows", message=message)] if estimated else []

    def _window_scorer(self, draft: Draft) -> PlanScorer:
        if not self.method.deterministic or self.rules.candidates.listed or self._is_crowd(draft):
            return self.scorer
        offsets = 2.0 ** np.arange(-12, 2.5, 0.5 if len(draft.readings) <= 40 else 2)
        near = self.rules.around(draft.readings, np.concatenate([-offsets, offsets]))
        return self._scorer_on(merge_times(near, self.scorer.lattice.times, self.rules.study.system.slack))
