"""One step of the stochastic equations for many draws: half the drift, the noise, and the other half.

The splitting has weak order two. Arrays are `x[variable, draw]`.
"""

from copy import copy
from typing import TYPE_CHECKING, NoReturn

import numpy as np

from oedengine.arrays import Array
from oedengine.errors import ProblemError, quote
from oedengine.model.system import System
from oedengine.ode.doses import Doses
from oedengine.ode.kernel.frame import Action

if TYPE_CHECKING:
    from oedengine.expressions.interpreter import Interpreter

# A draw for which a step of the drift is too long takes four shorter ones, down to this depth.
_DEEPEST = 3
# The midpoint rule serves while the slope changes by less than this share of a state's scale per step.
_GENTLE = 0.15


class Stepper:
    """Draws that cannot be followed come out as NaN or infinite, unless it is `strict`."""

    def __init__(self, system: System, scale: Array, positive: Array, strict: bool = False) -> None:
        """`scale[state]` is how much each state varies, and `positive` marks those that cannot pass 0."""
        self.system, self.scale, self.positive, self._strict = system, scale, positive, strict
        self._size, self._light = len(system.states), False
        self._interpreter: Interpreter | None = None
        self.sources = system.diffusion.factor(system.start, system.begin(_median(system))).shape[1]
        self._additive = system.diffusion.symbols.isdisjoint(system.states)
        self._groups = [np.arange(self.sources)] if self._additive else _commuting_sources(system)
        shared = system.inputs and not system.inputs.symbols
        self._shared_doses = system.inputs.doses(np.zeros((len(system.variables), 1))) if shared else None

    def lighter(self) -> "Stepper":
        """One that follows the drift by the midpoint rule where that is safe, at half the cost."""
        from oedengine.expressions.interpreter import Interpreter

        light = copy(self)
        light._light, light._interpreter = True, Interpreter.of(self.system.drift)
        return light

    def step(self, x: Array, first: float, last: float, normals: Array, turn: int = 0) -> Array:
        """From just after any input at `first` to just before any at `last`, with `normals[source, draw]`.

        If the normals are `[source, 1, point]`, each draw takes all the points, and `draw · point` come back.
        `turn` counts the steps: sources that do not commute take turns to go first.
        """
        middle, slack = (first + last) / 2, self.system.slack
        with np.errstate(all="ignore"):
            x = self._flow(x, first, middle, first + slack, middle)
            x = x[:, :, None] if normals.ndim == 3 else x
            for sources in self._groups[:: -1 if turn % 2 else 1]:
                x = self._shake(x, middle, last - first, normals, sources)
            return self._flow(x.reshape(len(x), -1), middle, last, middle, last - slack)

    def jump(self, x: Array, time: float) -> Array:
        """After the boluses at this time; the same array if there are none."""
        if not self.system.inputs:
            return x
        return self._doses(x).apply(x, time - self.system.slack, time + self.system.slack, self.system.inputs.fire)

    def refuse(self, x: Array, first: float, last: float, normals: Array) -> NoReturn:
        """Say why a step from these draws fails."""
        moved = Stepper(self.system, self.scale, self.positive, strict=True).step(x, first, last, normals)
        self._blow_up(last, moved)

    def _blow_up(self, time: float, x: Array) -> NoReturn:
        system = self.system
        size = np.nan_to_num(np.abs(x[: self._size]) / self.scale[:, None], nan=np.inf)
        state, draw = divmod(int(size.argmax()), size.shape[1])
        values = zip(system.parameters[:8], x[self._size :, draw], strict=False)
        which = ", ".join(f"{name} = {value:.4g}" for name, value in values)
        where = f"near t = {time:.4g} " + (f"for the draw {which}" if which else "on some paths")
        advice = "check the drift's signs, narrow the prior or the noise, or end the horizon earlier"
        raise ProblemError.at(system.drift.paths[state], f"{quote(system.states[state])} blows up {where}; {advice}")

    def _doses(self, x: Array) -> Doses:
        return self._shared_doses or self.system.inputs.doses(x)

    def _moved(self, x: Array, change: Array) -> Array:
        moved = np.empty((len(x), *np.broadcast_shapes(x.shape[1:], change.shape[1:])), dtype=x.dtype)
        np.add(x[: self._size], change, out=moved[: self._size])
        moved[self._size :] = x[self._size :]
        return moved

    def _kept_positive(self, x: Array) -> Array:
        for state in np.flatnonzero(self.positive):
            x[state][x[state] < 0] = 1e-12 * self.scale[state]
        return x

    def _flow(self, x: Array, first: float, last: float, after: float, until: float) -> Array:
        """Follow the drift, and the inputs that act later than `after` and no later than `until`."""
        if not self.system.inputs:
            return self._runge_kutta(x, first, last - first, None) if self.system.drift.entries else x
        doses = self._doses(x)
        now, passed = np.full((2, doses.time.shape[2]), [[first], [after]])
        while True:
            following = doses.next_time(passed)
            due = following <= until
            stop = np.where(due, following, last)
            x = self._runge_kutta(x, now, stop - now, doses.flowing(passed)[:, 0])
            if not due.any():
                return x
            reached = np.where(due, following, passed)
            x = doses.apply(x, passed, reached, self.system.inputs.fire)
            now, passed = stop, reached

    def _slope(self, t: float | Array, x: Array, rate: Array | None, depth: int) -> Array:
        if depth:
            x = self._kept_positive(x.copy())
        if self._strict and depth == _DEEPEST:
            if not (np.abs(x[: self._size]) < 1e20 * self.scale[:, None]).all():
                self._blow_up(float(np.mean(t)), x)
            self.system.drift.finite(t, x)
        slope = self.system.drift(t, x)
        return slope if rate is None else slope + rate

    def _runge_kutta(
        self, x: Array, t: float | Array, length: float | Array, rate: Array | None, depth: int = 0
    ) -> Array:
        # The ends are taken from just inside, since the drift may jump there.
        half, inset = length / 2, 1e-6 * length
        if self._interpreter and rate is None and not depth:
            moved, bends = self._interpreter.midpoint(x, float(t + inset), float(t + half), float(length))
            if (bends * length < _GENTLE * self.scale).all():
                return self._kept_positive(moved)
        one = self._slope(t + inset, x, rate, depth)
        two = self._slope(t + half, self._moved(x, half * one), rate, depth)
        if self._light and not depth:
            bend = (
                np.abs(two - one) * length if np.ndim(length) else np.abs(two - one).max(axis=1, keepdims=True) * length
            )
            if (bend < _GENTLE * self.scale[:, None]).all():
                return self._kept_positive(self._moved(x, length * two))
        three = self._slope(t + half, self._moved(x, half * two), rate, depth)
        four = self._slope(t + length - inset, self._moved(x, length * three), rate, depth)
        moved = self._kept_positive(self._moved(x, (one + four + 2 * (two + three)) * (length / 6)))
        calm = (np.abs(three - two) * length < 0.05 * self.scale[:, None]) & np.isfinite(four)
        if depth < _DEEPEST and not calm.all():
            rough = ~calm.all(axis=0)
            t, length = (np.broadcast_to(part, rough.shape)[rough] for part in (t, length / 4))
            rate = None if rate is None else np.broadcast_to(rate, one.shape)[:, rough]
            x = x[:, rough]
            for quarter in range(4):
                x = self._runge_kutta(x, t + quarter * length, length, rate, depth + 1)
            moved[:, rough] = x
        return moved

    def _loadings(self, t: float, x: Array, sources: Array) -> Array:
        """σ, which is 0 where it has no value: a step may overshoot the edge of a square root's domain."""
        loadings = self.system.diffusion.function(t, x)
        loadings = loadings if len(sources) == self.sources else loadings[:, sources]
        return np.where(np.isnan(loadings), 0, loadings)

    def _shake(self, x: Array, t: float, length: float, normals: Array, sources: Array) -> Array:
        root, diffusion = float(np.sqrt(length)), self.system.diffusion
        if diffusion.symbols <= {"t"}:
            factor = (root * diffusion.factor(t, x[:, 0].ravel()[: len(x)])).astype(normals.dtype)
            return self._moved(x, factor @ normals if normals.ndim == 2 else np.tensordot(factor, normals, 1))
        normals, here = normals[sources], root * self._loadings(t, x, sources)
        if self._additive:
            return self._moved(x, (here * normals).sum(axis=1))
        # Platen's scheme of weak order two, which needs no derivatives.
        reach = here.sum(axis=1)
        up, down = (root * self._loadings(t, self._moved(x, side * reach), sources) for side in (1, -1))
        change = (up + down + 2 * here) * normals + (up - down) * (normals**2 - 1)
        return self._kept_positive(self._moved(x, change.sum(axis=1) / 4))


def _median(system: System) -> Array:
    return np.zeros((system.prior.dimension, 1))


def _commuting_sources(system: System) -> list[Array]:
    """All the sources together if none moves a state on which another depends; else each alone."""
    function = system.diffusion.function
    count = function.shape[1]
    terms = [(*divmod(index, count), node.symbols) for index, node in function.entries.items()]
    moves = {(system.states[state], source) for state, source, _ in terms}
    tangled = any(name in needs and mover != source for name, mover in moves for _, source, needs in terms)
    return list(np.arange(count)[:, None]) if tangled else [np.arange(count)]


def positive_states(system: System) -> Array:
    """Which states start at or above 0 and cannot cross it, since there the noise ends and the drift points up."""
    size, generator = len(system.states), np.random.default_rng(0)
    positive = np.zeros(size, dtype=bool)
    if system.problem.linear:
        return positive
    x = system.begin(3 * generator.standard_normal((system.prior.dimension, 256)).clip(-2, 2))
    positive[:] = (x[:size] >= 0).all(axis=1)
    edges = system.inputs.doses(x)
    order = np.argsort(edges.time[:, 0], axis=0, kind="stable")
    positive[[state for event in system.inputs.events for state in event.values]] = False
    for state in np.unique(edges.row[edges.action != Action.FIRE]):
        own = ((edges.row == state) & (edges.action != Action.FIRE))[:, None]
        rates = np.take_along_axis(own * edges.rate[:, 0], order, axis=0).cumsum(axis=0)
        positive[state] &= (own * edges.jump[:, 0]).min() >= 0 and rates.min() >= -1e-9 * rates.max()
    t = generator.uniform(system.start, system.end, 256)
    sizes, signs = 10 ** generator.uniform(-15, 15, (size, 256)), generator.choice([-1, 1], (size, 256))
    while True:
        known = positive.copy()
        for state in np.flatnonzero(known):
            x[:size] = np.where(positive[:, None], sizes, signs * sizes)
            x[state] = 1e-290
            falls = (system.drift(t, x)[state] < -1e-120).any()
            positive[state] = not (falls or (np.abs(system.diffusion.function(t, x)[state]) > 1e-60).any())
        if (known == positive).all():
            return positive
