"""The search for a plan: round, exchange on a lattice, then move the times off it. It can pause after every move."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from oedengine.arrays import Array, merge_times
from oedengine.errors import quote
from oedengine.journal import Journal, Progress, Stage, State
from oedengine.methods.base import Method
from oedengine.plans import moves
from oedengine.plans.board import Board, Placement, added
from oedengine.plans.moves import Judge
from oedengine.plans.rounding import round_schedule
from oedengine.plans.rules import Rules, Taken
from oedengine.plans.windows import Leeway
from oedengine.results import Notice

_OFFSETS = (0.5, 0.2, 0.8)
_MOST_ZOOMS = 14


class Draft(State):
    """A plan before its score and windows. It has no readings if none could be made."""

    readings: list[Taken]
    merit: float
    notices: list[Notice] = []


class _Climb(State):
    readings: list[Taken]
    merit: float = -math.inf
    turn: int = 0
    idle: int = 0
    asked: int = 0
    finished: bool = False


def _effort(method: Method) -> int:
    """How many plans to score: some seconds' worth, judged from sizes so that the clock never changes a result."""
    model = method.model
    if not method.exact:
        return 120 if model.noisy else 500
    size = len(model.variables) if model.noisy or method.name == "kalman" else len(model.prior.names)
    draws = 200 if method.name == "linearised" and model.prior.dimension else 1
    seconds = 6e-5 + draws * len(method.times) * (2e-8 + 2e-9 * size**2 + 2e-10 * size**3 * model.noisy)
    return int(min(max(3 / seconds, 250), 30_000))


@dataclass
class Planner:
    """Plans for one budget. Its stages are kept in the journal under keys that start with `key`."""

    journal: Journal
    key: str
    rules: Rules
    method: Method
    budget: float
    stream: tuple[int, ...]

    def _judge_on(self, times: Array) -> Judge:
        return Judge(self.method.at(times), Board(self.rules, times, self.budget), self.stream)

    @cached_property
    def _judge(self) -> Judge:
        rules, out_of_time = self.rules, self.rules.model.runtime.out_of_time
        # With no time left, set up nothing new. A resumed search must find its readings on the same lattice.
        rough = self.journal.open("rough lattice", bool, lambda: bool(out_of_time))
        method = self.method if rough else self.method.for_search()

        def on_lattice() -> Method:
            times = rules.lattice(method, rough)
            return method if np.array_equal(times, method.times) else method.at(times)

        moved = rules.model.keep(("lattice", method.name, method.level), on_lattice)
        return Judge(moved, Board(rules, moved.times, self.budget), self.stream)

    @cached_property
    def _effort(self) -> int:
        return _effort(self._judge.method)

    def _stage(self, name: str, make: Callable[[], Draft]) -> Stage[Draft]:
        return self.journal.stage("planning", f"{self.key} {name}", Draft, make)

    def draft(self, counts: Array) -> Stage[Draft]:
        """`counts` are the best schedule's, on the candidates."""
        if f"{self.key} draft" not in self.journal:
            best = yield from self._on_lattice(counts)
            if self.method.exact and not self.rules.candidates.listed and math.isfinite(best.merit):
                best = yield from self._off_lattice(best)
        return (yield from self._stage("draft", lambda: self._concluded(best)))

    def _drafted(self, judge: Judge, plan: Placement) -> Draft:
        return Draft(readings=judge.board.readings(plan), merit=judge.merit(plan))

    def _exhaustive(self) -> Draft:
        judge = self._judge
        limit = self._effort // (1 if self.rules.candidates.listed else 10)
        plans = None if self.rules.model.runtime.out_of_time else judge.board.all_plans(limit)
        return self._drafted(judge, judge.best(plans[0], iter(plans))) if plans else Draft(readings=[], merit=-math.inf)

    def _starts(self, counts: Array) -> Iterator[Placement]:
        judge = self._judge
        yield moves.refill(judge, round_schedule(judge.board, counts, _OFFSETS[0]))
        yield moves.refill(judge, judge.board.required)
        yield from (moves.refill(judge, round_schedule(judge.board, counts, offset)) for offset in _OFFSETS[1:])

    def _on_lattice(self, counts: Array) -> Stage[Draft]:
        best: Draft = yield from self._stage("exhaustive", self._exhaustive)
        if best.readings:
            return best
        judge, spent, tried = self._judge, 0, []
        for number, start in enumerate(self._starts(counts)):
            if start in tried:
                continue
            tried.append(start)
            climb = yield from self._climb(
                f"start {number}", judge, judge.board.readings(start), self._effort - spent, True
            )
            if climb.merit > best.merit or not best.readings:
                best = Draft(readings=climb.readings, merit=climb.merit)
            spent += climb.asked
            out_of_time = self.rules.model.runtime.out_of_time
            if math.isfinite(best.merit) and (out_of_time or 2 * spent > self._effort or not self.method.exact):
                break
        return best

    def _climb(self, name: str, judge: Judge, readings: list[Taken], effort: int, exchanges: bool) -> Stage[_Climb]:
        """Take the slots in turn until none has a move that helps."""
        climb = self.journal.open(f"{self.key} {name}", _Climb, lambda: _Climb(readings=readings))
        while not climb.finished:
            plan, asked = judge.board.place(climb.readings), judge.asked
            better = plan if self.rules.model.runtime.out_of_time else self._move(judge, plan, climb.turn, exchanges)
            climb.readings, climb.merit = judge.board.readings(better), judge.merit(better)
            climb.turn, climb.idle = climb.turn + 1, climb.idle + 1 if better == plan else 0
            # A trial takes two requests, its own and that of the plan it is set against.
            climb.asked += (judge.asked - asked) // 2
            climb.finished = (
                climb.idle > len(better) or climb.asked > effort or bool(self.rules.model.runtime.out_of_time)
            )
            yield Progress("planning")
        return climb

    def _move(self, judge: Judge, plan: Placement, turn: int, exchanges: bool) -> Placement:
        slots = sorted(plan)
        breadth = min(max(2, self._effort // (8 * len(slots) or 1)), 12 if len(slots) > 8 else 400)
        breadth = breadth if self.method.exact else min(breadth, 2 if len(slots) > 4 else 4)
        if turn % (len(slots) + 1) == len(slots):
            return moves.trade_up(judge, plan, breadth) if exchanges else plan
        slot = slots[turn % (len(slots) + 1)]
        better = moves.shift(judge, plan, slot)
        if better == plan and exchanges:
            return moves.exchange(judge, plan, slot, breadth)
        return moves.refill(judge, better) if exchanges else better

    def _off_lattice(self, best: Draft) -> Stage[Draft]:
        """Search ever finer lattices around the readings."""
        model, readings, spacing, spent = self.rules.model, best.readings, self.rules.step / 4, 0
        for zoom in range(_MOST_ZOOMS if {channel for channel, _, _ in readings} - set(self.rules.devices) else 0):
            if model.runtime.out_of_time or spent > self._effort:
                break
            judge = self._judge_on(self.rules.around(readings, spacing * np.arange(-4, 5)))
            plan = judge.board.place(readings)
            before, scale = judge.merit(plan), judge.earned(plan)
            climb = yield from self._climb(f"zoom {zoom}", judge, readings, self._effort - spent, False)
            earlier = np.array([time for _, time, _ in readings])
            stride = max(np.abs(earlier - time).min() for _, time, _ in climb.readings)
            readings, spent = climb.readings, spent + climb.asked
            best = Draft(readings=readings, merit=climb.merit)
            if spacing < 1e-5 * (model.end - model.start) and climb.merit - before < 1e-6 * scale:
                break
            spacing = max(spacing if stride > 3.5 * spacing else spacing / 4, 100 * model.slack)
        return best

    def _concluded(self, best: Draft) -> Draft:
        if not best.readings:
            cheapest = self.rules.candidates.costs[self._judge.board.free({}, math.inf).any(axis=1)].min(
                initial=math.inf
            )
            cause = f"the cheapest reading costs {cheapest:g}, but the budget is {self.budget:g}"
            return self._without_plan(
                "budget_too_small", cause if cheapest < math.inf else "the limits allow no whole reading"
            )
        if not math.isfinite(best.merit):
            return self._without_plan("budget_too_small", self._shortfall())
        judge = self._judge_on(self.rules.around(best.readings, np.empty(0))) if self.method.exact else self._judge
        plan = moves.merge(judge, judge.board.place(best.readings))
        draft = self._drafted(judge, plan)
        spare, costs = judge.board.spare(plan), judge.board.costs
        if spare >= costs.min() and self.budget <= self.rules.candidates.capacity * (1 + 1e-9):
            message = (
                f"The plan spends only {self.budget - spare:.6g} of {self.budget:g}: "
                "the limits leave no room for another reading."
            )
            draft.notices.append(Notice(code="plan_unspent", message=message))
        return draft

    def _without_plan(self, code: str, cause: str) -> Draft:
        message = f"There is no plan, since {cause}. The schedule, which may split readings, still holds."
        return Draft(readings=[], merit=-math.inf, notices=[Notice(code=code, message=message)])

    def _shortfall(self) -> str:
        """Add the readings that tell most for their cost until the objective is bounded."""
        judge, board = self._judge, self._judge.board
        names = ", ".join(map(quote, self.rules.model.goal.names[:8]))
        plan = board.required
        for _ in range(4 * len(self.rules.model.variables) + 8):
            if not (free := board.free(plan, math.inf)).any():
                break
            plan = added(plan, moves.promising(board, judge.gain(plan), free, 1)[0])
            if math.isfinite(judge.merit(plan)):
                cost, count = board.budget - board.spare(plan), sum(plan.values())
                return (
                    f"a budget of {self.budget:g} is too small to identify {names}: that needs {count} readings, "
                    f"a budget of {cost:.6g}"
                )
        return f"no whole readings within the sensors' limits identify {names}"

    def windows(self, draft: Draft) -> Stage[tuple[list[tuple[float, float]], list[Notice]]]:
        """One for each of the draft's readings."""
        rules, runtime = self.rules, self.rules.model.runtime
        found = self.journal.open(f"{self.key} windows", list[tuple[float, float]], list[tuple[float, float]])
        moving = sum(channel not in rules.devices for channel, _, _ in draft.readings)
        quick, leeway = 8 * moving > self._effort, None
        for channel, time, _ in draft.readings[len(found) :]:
            if channel in rules.devices or runtime.out_of_time:
                found.append((time, time))
                continue
            leeway = leeway or Leeway(self._window_judge(draft), draft.readings)
            early, late = leeway.window(channel, time, quick)
            found.append((min(early, time), max(late, time)))
            yield Progress("planning")
        message = f"With {moving} times in the plan, their windows are first-order estimates."
        return found, [Notice(code="rough_windows", message=message)] if quick else []

    def _window_judge(self, draft: Draft) -> Judge:
        if not self.method.exact or self.rules.candidates.listed:
            return self._judge
        offsets = self.rules.step * 2.0 ** np.arange(-8, 2.5, 0.5 if len(draft.readings) <= 40 else 2)
        near = self.rules.around(draft.readings, np.concatenate([-offsets, offsets]))
        return self._judge_on(merge_times(near, self._judge.board.times, self.rules.model.slack))
