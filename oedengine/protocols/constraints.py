"""The tests that a protocol's controls must pass, as margins that are negative where a test fails."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from oedengine.arrays import Array, merge_times
from oedengine.designs.time_scales import jumps
from oedengine.errors import ProblemError, quote
from oedengine.expressions.function import Function
from oedengine.expressions.graph import TESTS, ZERO, Node, apply
from oedengine.methods.gaussian.fitting import normal_points
from oedengine.model.controls import Controls
from oedengine.problem.subjects import Constraint
from oedengine.protocols.bands import subjects
from oedengine.protocols.posterior import Posterior
from oedengine.study import Study

# The typical path is tested at this many even times and a few after each jump, and the draws at fewer.
_TIMES, _DRAWN_TIMES = 1024, 48
_AFTER_JUMPS = 0.5 ** np.arange(6, 20)
# A test over time is split into this many spans, so that an optimiser sees each near miss.
_SPANS = 32
# Quasi-random draws: at least this many, and enough that so many are expected to fail.
_DRAWS, _FAILING, _MOST_DRAWS = 512, 8, 8192
# Sides that differ by less than these shares are equal: for an inequality, and for an equation.
_ROUNDING, _EQUAL = 1e-12, 1e-7
_TOLERANCE = 1e-9
_FAILED = -1e30
DEAR = 1e-3
"""Tests that take more seconds than this need the model solved."""
# How many settings are solved in one call, and how many are remembered.
_TOGETHER, _MOST_KEPT = 32, 2048


def _margin(test: Node) -> Node:
    if test.operation in ("and", "or"):
        return apply("min" if test.operation == "and" else "max", *map(_margin, test.arguments))
    if test.operation not in TESTS or test.operation == "!=":
        return apply("!=", test, 0) - 0.5
    left, right = test.arguments
    size = apply("abs", left) + apply("abs", right)
    if test.operation == "==" and right is ZERO and left.operation in TESTS:
        return -_margin(left)
    if test.operation == "==":
        return (size + 1e-3) * _EQUAL - apply("abs", right - left)
    return right - left + (size * _ROUNDING + 1e-300) * (1 if test.operation == "<=" else -1)


def _is_equation(test: Node) -> bool:
    return test.operation == "==" and test.arguments[0].operation not in TESTS


def _conjuncts(test: Node) -> list[Node]:
    return [part for side in test.arguments for part in _conjuncts(side)] if test.operation == "and" else [test]


@dataclass(frozen=True)
class _Test:
    path: str
    text: str
    probability: float
    parts: Function
    """The margin of each part that must hold."""
    difference: Node | None
    """Of its two sides, if it is an equation in the controls alone."""


class Constraints:
    """Of one group. Margins are `[protocol, row]`, for `settings[protocol, setting]`."""

    def __init__(self, study: Study, controls: Controls, posterior: Posterior | None) -> None:
        self._study, self._controls, self._posterior = study, controls, posterior
        self._plain = {name for row, name in enumerate(controls.variables) if row not in controls.laws}
        self._tests = list(self._compiled())
        equations = [test.difference for test in self._tests if test.difference is not None]
        self._equations = Function.of(equations, controls.variables, [""] * len(equations))
        self._kept: dict[bytes, list[Array]] = {}

    def __len__(self) -> int:
        return len(self._tests)

    def _compiled(self) -> Iterator[_Test]:
        system = self._study.system
        for index, item in enumerate(self._study.problem.constraints):
            if not isinstance(item, str | Constraint):
                continue
            item, path = Constraint(holds=item) if isinstance(item, str) else item, f"constraints[{index}]"
            test = system.scope.compile(item.holds)
            if test.operation not in TESTS and not test.is_number:
                raise ProblemError.at(path, f'{quote(item.holds)} is not a test; write one such as "level <= 8"')
            if system.noisy and not test.symbols.isdisjoint(system.states):
                message = "a test of states cannot be kept under process noise; state it in the controls instead"
                raise ProblemError.at(path, message)
            if _FAILING / (1 - item.probability) > _MOST_DRAWS:
                raise ProblemError.at(f"{path}.probability", "must be at most 0.999, as it is judged from draws")
            parts = _conjuncts(test)
            for equation in [part for part in parts if _is_equation(part) and part.symbols <= self._plain]:
                parts.remove(equation)
                margin = Function.of([_margin(equation)], system.variables, [path])
                yield _Test(path, item.holds, item.probability, margin, apply("-", *equation.arguments))
            if parts:
                margins = Function.of(list(map(_margin, parts)), system.variables, [path] * len(parts))
                yield _Test(path, item.holds, item.probability, margins, None)

    @cached_property
    def _scores(self) -> tuple[Array, Array]:
        """Draws of the prior, and of the effects and covariates."""
        system = self._study.system
        size = system.prior.dimension + len(system.effects.variables) + len(self._controls.laws)
        needed = max(_DRAWS, *(_FAILING / (1 - test.probability) for test in self._tests))
        points = normal_points(self._study, size, 1 << int(np.ceil(np.log2(needed)))) if size else np.zeros((0, 1))
        z, rest = np.split(np.hstack([np.zeros((size, 1)), points]), [system.prior.dimension])
        return self._posterior.moved(z) if self._posterior else z, rest

    def _times(self, x: Array, count: int) -> Array:
        study, system = self._study, self._study.system
        if study.problem.timeless:
            return system.grid
        known = np.concatenate([[study.now], jumps(study), *(own for own in self._controls.changes.values())])
        known = np.union1d(known, system.inputs.doses(x[:, :1]).time[:, 0, 0])
        after = known[:, None] + (system.end - system.start) * _AFTER_JUMPS[:: 1 if count == _TIMES else 3]
        times = np.concatenate([np.linspace(study.now, system.end, count), after.ravel(), known - 4 * system.slack])
        times = merge_times(known, times, system.slack)
        return times[(times >= study.now) & (times <= system.end)]

    def _over_time(self, x: Array, count: int, tests: list[_Test]) -> tuple[Array, list[Array]]:
        """The times, and each test's `[part, time, draw]`. A draw that fails, fails the tests."""
        system = self._study.system
        sound = np.isfinite(x).all(axis=0) & ~system.inputs.impossible(x)
        if not sound.any():
            return np.array([system.end]), [np.full((test.parts.shape[0], 1, len(sound)), _FAILED) for test in tests]
        x = np.where(sound, x, x[:, [sound.argmax()]])
        times, moves = self._times(x, count), any(not test.parts.symbols.isdisjoint(system.states) for test in tests)
        path = self._study.ode.solve(x, times, tolerance=_TOLERANCE, strict=False).x if moves else x[:, None]
        found = [test.parts(times[:, None], path) for test in tests]
        return times, [np.where(sound & np.isfinite(margin), margin, _FAILED) for margin in found]

    def _of_subjects(self, settings: Array) -> list[Array]:
        """`[protocol, row]` of each test that needs more than the settings."""
        study, (z, rest) = self._study, self._scores
        tests = [test for test in self._tests if not test.parts.symbols <= self._plain]
        starts = [subjects(study.system, self._controls, own, z, rest) for own in settings]
        times, typical = self._over_time(np.transpose([x[:, 0] for x in starts]), _TIMES, tests)
        span = ((times - study.now) / (study.system.end - study.now or 1) * _SPANS).astype(int).clip(0, _SPANS - 1)
        used, firsts = np.unique(span, return_index=True)
        spans = used.searchsorted(np.arange(_SPANS)).clip(max=len(used) - 1)
        found = [np.minimum.reduceat(own, firsts, axis=1)[:, spans].reshape(-1, len(settings)).T for own in typical]
        if not z.size + rest.size:
            return found
        quantiles = np.empty((len(tests), len(settings), 1))
        for number, x in enumerate(starts):
            for place, drawn in enumerate(self._over_time(x, _DRAWN_TIMES, tests)[1]):
                worst = drawn.min(axis=(0, 1))
                # What the draws' few times miss of a peak is taken from the typical path.
                missed = min(found[place][number].min() - worst[0], 0)
                quantiles[place, number] = np.quantile(worst[1:], 1 - tests[place].probability) + missed
        return [np.hstack(pair) for pair in zip(found, quantiles, strict=True)]

    def _remembered(self, settings: Array) -> list[list[Array]]:
        """`[protocol][test]`. Protocols are solved together, unless the times of their inputs differ."""
        if len(self._kept) > _MOST_KEPT:
            self._kept.clear()
        new = np.array([own for own in settings if own.tobytes() not in self._kept])
        size = 1 if self._study.system.inputs.timed_by_unknowns else _TOGETHER
        for first in range(0, len(new), size):
            for own, *rows in zip(
                new[first : first + size], *self._of_subjects(new[first : first + size]), strict=True
            ):
                self._kept[own.tobytes()] = rows
        return [self._kept[own.tobytes()] for own in settings]

    def _by_test(self, settings: Array) -> Iterator[tuple[_Test, Array]]:
        system, place = self._study.system, 0
        x = np.vstack([np.zeros((len(system.variables) - settings.shape[1], len(settings))), settings.T])
        for test in self._tests:
            self._study.runtime.check()
            if test.parts.symbols <= self._plain:
                yield test, np.nan_to_num(test.parts(system.start, x).T, nan=_FAILED, neginf=_FAILED, posinf=-_FAILED)
            else:
                yield test, np.array([rows[place] for rows in self._remembered(settings)])
                place += 1

    def margins(self, settings: Array) -> Array:
        """Of all but the equations."""
        found = [rows for test, rows in self._by_test(settings) if test.difference is None]
        return np.hstack([np.empty((len(settings), 0)), *found])

    def differences(self, settings: Array) -> Array:
        """Between the sides of each equation."""
        return self._equations(0.0, settings.T).T

    def first_to_hold(self, settings: Array) -> int | None:
        """Its index. Where a test needs draws, no later one is tried."""
        size = 1 if self._tests and self._scores[0].shape[1] > 1 and self.seconds > DEAR else max(len(settings), 1)
        for first in range(0, len(settings), size):
            passes = [(rows >= 0).all(axis=1) for _, rows in self._by_test(settings[first : first + size])]
            if (held := np.all([np.ones(len(settings[first : first + size]), dtype=bool), *passes], axis=0)).any():
                return first + int(held.argmax())
        return None

    def hold(self, settings: Array) -> bool:
        return all((rows >= 0).all() for _, rows in self._by_test(settings[None]))

    def broken(self, settings: Array) -> list[tuple[str, str]]:
        """The path and the text of each test that these settings fail."""
        return [(test.path, test.text) for test, rows in self._by_test(settings[None]) if (rows < 0).any()]

    @cached_property
    def seconds(self) -> float:
        """Roughly what testing one setting takes."""
        if all(test.parts.symbols <= self._plain for test in self._tests):
            return 2e-5 * len(self._tests)
        return 1.5e-3 + 3e-5 * self._scores[0].shape[1]
