"""The best design from many starts. The value is not concave in the controls or the times, so one is not enough."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from oedengine.journal import Progress, Stage, State, Stored
from oedengine.protocols.exchange import Exchange, Trial
from oedengine.protocols.polish import polished, tidied
from oedengine.protocols.protocol import Protocols, packed, unpacked
from oedengine.protocols.scorer import DesignScorer
from oedengine.protocols.space import Space
from oedengine.protocols.starts import FINE, ROUGH, adopted, climbed, random_design, shaken
from oedengine.runtime import Batch, Tally
from oedengine.solving.context import Context
from oedengine.solving.scoring import Stream

EFFORT = 7.0
"""Roughly the most seconds to spend on starts, as the scorer counts them."""
# Starts go on until this many have found the best design, and this share of the effort is spent.
AGREEING = 3
_LEAST_SHARE = 0.012
# The fewest starts: in any case, and for each control beyond the second that can take any value.
_FEWEST, _FOR_A_CONTROL = 4, 4
_MOST_STARTS = 256
# The first start gets this many seconds whatever the time limit, as a random design may identify nothing.
_GRACE = 0.15
# A round holds about this share of the effort. A run can pause, and other workers can help, between rounds.
_ROUND_SHARE, _LARGEST_ROUND = 0.15, 32
# Merits this close belong to the same design, unless solver.tolerance says otherwise.
_SAME = 1e-3
# So many of the best designs leave the lattice, if their merit is this near the best.
_FINALISTS, _NEAR = 3, 0.05


class Climb(State):
    design: Stored
    merit: float
    work: float = 0.0


@dataclass(frozen=True)
class Found:
    design: Protocols
    merit: float
    starts: int = 1
    agreed: int = 1
    """How many independent starts ended at this design's merit."""


Recorder = Callable[[Protocols, float], Progress]
"""Takes the best design so far, and the relative gain that made it so."""


class Search:
    """For one budget and size. `terms` lets another process build the same one."""

    def __init__(self, space: Space, scorer: DesignScorer, effort: float, terms: dict[str, Any]) -> None:
        self._space, self._scorer, self._effort, self._terms = space, scorer, effort, terms
        self._solver = space.study.problem.solver
        self._ranged = max(len(settings.ranged) for settings in space.settings)

    def _generator(self, *place: int) -> np.random.Generator:
        return np.random.default_rng([self._solver.seed, Stream.STARTS, *place])

    def climb(self, number: int, parent: Protocols | None, shake: bool) -> Tally:
        """Start `number`: at random, or from a parent as it is or shaken."""
        with self._scorer.lock:
            scorer, generator = self._scorer, self._generator(number, shake)
            scorer.work = 0.0
            exchange = Exchange(self._space, scorer, self._effort, _GRACE * (number == 0 and not shake))
            design = parent and (shaken(exchange, parent, generator) if shake else adopted(exchange, parent))
            first = exchange.tried(design or random_design(exchange, generator))
            found = climbed(exchange, first, generator, ROUGH if self._ranged or shake else None)
            return {"design": packed(found.design), "merit": np.array(found.merit), "work": np.array(scorer.work)}

    def _round(self, numbers: range, parent: Protocols | None) -> list[Climb]:
        terms = self._terms | {"first": numbers.start, "parent": parent and packed(parent).tolist()}
        batch = Batch(len(numbers), lambda index: self.climb(numbers[index], parent, bool(parent)), lambda: terms)
        return [_climb_of(tally) for tally in self._space.study.runtime.map_blocks(batch)]

    def _round_size(self, climbs: list[Climb], most: float) -> int:
        each = sum(climb.work for climb in climbs) / len(climbs)
        return int(
            max(min(_ROUND_SHARE * self._effort / max(each, 1e-9), _LARGEST_ROUND, max(len(climbs), 3), most), 1)
        )

    def _agreed(self, climbs: list[Climb], merit: float) -> int:
        same = _SAME if self._solver.tolerance is None else self._solver.tolerance
        return sum(climb.merit >= merit - same for climb in climbs)

    def _enough(self, climbs: list[Climb]) -> bool:
        work, best = sum(climb.work for climb in climbs), max(climb.merit for climb in climbs)
        fewest = _FEWEST + _FOR_A_CONTROL * max(self._ranged - 2, 0)
        settled = len(climbs) >= fewest and self._agreed(climbs, best) >= AGREEING
        return (settled and work >= _LEAST_SHARE * self._effort) or work > self._effort / (
            1 if len(climbs) < fewest else 2
        )

    def run(self, context: Context, key: str, given: Protocols | None, record: Recorder) -> Stage[Found]:
        """`given` is the first start. A sampled scorer can afford no other."""
        runtime, most = self._space.study.runtime, self._solver.max_iterations
        most = 1 if self._scorer.sampled else max(_MOST_STARTS if most is None else most, 1)
        best: Climb | None = None

        def stage(name: str, make: Callable[[], list[Climb]]) -> Stage[list[Climb]]:
            nonlocal best
            new = f"{context.choice.method.name} {key} {name}" not in context.journal
            found = context.open(f"{key} {name}", list[Climb], make)
            gain = max(climb.merit for climb in found) - (best.merit if best else math.inf)
            best = max([*([best] if best else []), *found], key=lambda climb: climb.merit)
            if new:
                yield record(unpacked(best.design), gain if 0 < gain < math.inf else 0.0)
            return found

        def may_go_on(name: str) -> bool:
            return f"{context.choice.method.name} {key} {name}" in context.journal or not runtime.out_of_time

        climbs = list((yield from stage("start 0", lambda: [_climb_of(self.climb(0, given, False))])))
        while len(climbs) < most and not self._enough(climbs) and may_go_on(name := f"start {len(climbs)}"):
            numbers = range(len(climbs), len(climbs) + self._round_size(climbs, most - len(climbs)))
            climbs += yield from stage(name, lambda: self._round(numbers, None))  # noqa: B023
        yield from stage("polish", lambda: self._finalists(climbs))
        assert best is not None
        first, polish, shakes = max(climb.merit for climb in climbs), best.merit, list[Climb]()
        doubtful = self._agreed(climbs, first) < max(AGREEING, len(climbs) / 4) and len(climbs) < most
        while doubtful and may_go_on(name := f"shake {len(shakes)}"):
            before, numbers = best, range(len(shakes), len(shakes) + self._round_size(climbs, _LARGEST_ROUND // 2))
            shakes += yield from stage(name, lambda: self._round(numbers, unpacked(before.design)))  # noqa: B023
            spent = sum(climb.work for climb in (*climbs, *shakes))
            doubtful = (best.merit > before.merit + _SAME or len(shakes) < _LARGEST_ROUND // 2) and spent < self._effort
        (last,) = yield from stage("finish", lambda: [self._finished(best)])
        agreed = self._agreed(climbs, first) if best.merit < polish + _SAME else 0
        return Found(unpacked(last.design), last.merit, len(climbs), max(agreed, 1))

    def refine(self, context: Context, key: str, design: Protocols, record: Recorder) -> Stage[Found]:
        """From the design that a cheaper scorer found, as the only start."""

        def climb() -> Climb:
            self._scorer.work = 0.0
            exchange = Exchange(self._space, self._scorer, self._effort)
            trial = polished(exchange, exchange.tried(design), ROUGH)
            trial = tidied(exchange, climbed(exchange, trial, self._generator(), ROUGH))
            return Climb(design=packed(trial.design), merit=trial.merit)

        new = f"{context.choice.method.name} {key} refined" not in context.journal
        found = context.open(f"{key} refined", Climb, climb)
        if new:
            yield record(unpacked(found.design), 0.0)
        return Found(unpacked(found.design), found.merit)

    def _finalists(self, climbs: list[Climb]) -> list[Climb]:
        ranked = sorted(climbs, key=lambda climb: -climb.merit)
        if self._ranged:
            return ranked[:1]
        distinct = [one for place, one in enumerate(ranked) if not place or one.merit < ranked[place - 1].merit - 1e-6]
        self._scorer.work = 0.0
        exchange, found = Exchange(self._space, self._scorer, self._effort / 2), []
        for climb in [one for one in distinct[:_FINALISTS] if one.merit >= ranked[0].merit - _NEAR]:
            trial = polished(exchange, Trial(unpacked(climb.design), climb.merit), ROUGH)
            found.append(Climb(design=packed(trial.design), merit=trial.merit))
        return found

    def _finished(self, climb: Climb) -> Climb:
        self._scorer.work = 0.0
        exchange, trial = (
            Exchange(self._space, self._scorer, self._effort / 2),
            Trial(unpacked(climb.design), climb.merit),
        )
        if self._scorer.smooth:
            trial = climbed(exchange, polished(exchange, trial, FINE), self._generator(), FINE)
        trial = tidied(exchange, trial)
        return Climb(design=packed(trial.design), merit=trial.merit)


def _climb_of(tally: Tally) -> Climb:
    return Climb(design=tally["design"], merit=float(tally["merit"]), work=float(tally["work"]))
