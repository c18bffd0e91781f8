"""Paths with process noise, on steps that a pilot run chooses."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from oedengine.arrays import ROUNDING, Array
from oedengine.errors import ProblemError, quote
from oedengine.model.paths import Paths
from oedengine.model.stepper import Stepper, positive_states
from oedengine.model.system import System
from oedengine.results import Notice
from oedengine.runtime import Runtime

# How far one step may end from two half steps, in sds of the state. Moments are then right to about 0.3%.
_TOLERANCE = 0.015
_PILOT_TOLERANCE = 0.06
_PILOT_DRAWS = 256
_MOST_PILOT_STEPS = 10_000
_SHORTEST, _BLOWN_UP = (
    1e-7,
    1e60,
)  # A step as a share of the horizon, and a state's growth, at which the pilot gives up.
_WARNED_SHARE, _REFUSED_SHARE = 0.02, 0.3  # Of the paths, if they go where the diffusion has no value.


@dataclass(frozen=True)
class SdeSolver:
    """Steps one system with process noise, as finely as a pilot run found necessary."""

    stepper: Stepper
    times: Array
    steps: Array
    """How many steps it takes to reach each of the times."""
    skewed: Array
    """`[state]`: whether it is positive with a long upper tail."""
    lognormal: Array
    """`[state]`: whether its logarithm is about symmetric."""
    runtime: Runtime
    notices: tuple[Notice, ...]

    @classmethod
    def of(cls, system: System, runtime: Runtime) -> "SdeSolver":
        return _Pilot(system, runtime).run()

    def cuts(self, nodes: Array, fineness: float = 1.0) -> Array:
        """The nodes, exactly as they are, with as many steps between them as accuracy needs."""
        marks = np.interp(nodes, self.times, self.steps)
        counts = np.ceil(fineness * np.diff(marks) - 0.1).astype(int)
        inner = [np.linspace(marks[gap], marks[gap + 1], counts[gap] + 1)[1:-1] for gap in np.flatnonzero(counts > 1)]
        return np.union1d(nodes, np.interp(np.concatenate([[], *inner]), self.steps, self.times))

    def sample_paths(self, times: Array, draws: int, generator: np.random.Generator) -> Paths:
        """True paths from the prior at ascending times."""
        system = self.stepper.system
        breaks = system.breaks[system.breaks < times[-1]]
        apart = np.searchsorted(times, breaks + system.slack, "right") == np.searchsorted(times, breaks - system.slack)
        nodes = np.union1d(times, breaks[apart])
        nodes = self.cuts(nodes if nodes[0] <= system.start + system.slack else np.append(system.start, nodes), 2)
        x = system.begin(generator.standard_normal((system.prior.dimension, draws)))
        before, after = np.empty((2, len(x), len(times), draws))
        for turn, time in enumerate(nodes):
            self.runtime.check()
            if turn:
                normals = generator.standard_normal((self.stepper.sources, draws))
                x = advance(self.stepper, x, float(nodes[turn - 1]), float(time), normals, turn)
            here = slice(np.searchsorted(times, time), np.searchsorted(times, time, "right"))
            before[:, here] = x[:, None]
            x = self.stepper.jump(x, float(time))
            after[:, here] = x[:, None]
        early = None if np.array_equal(before, after) else Paths(times, before)
        return Paths(times, after, None, early, self.notices)


def advance(stepper: Stepper, x: Array, first: float, last: float, normals: Array, turn: int) -> Array:
    """One step, or a ProblemError that says which state failed, when and for which draw."""
    moved = stepper.step(x, first, last, normals, turn)
    if not np.isfinite(moved.sum()):
        failed = np.flatnonzero(~np.isfinite(moved).all(axis=0))[:1]
        if len(failed):
            stepper.refuse(x[:, failed], first, last, normals[:, failed])
    return moved


class _Pilot:
    """Follows some paths, and compares each step with two half steps on the same noise."""

    def __init__(self, system: System, runtime: Runtime) -> None:
        self.system, self.runtime, self.generator = system, runtime, np.random.default_rng(0)
        self.size, self.horizon = len(system.states), system.end - system.start
        self.x = system.begin(self.generator.standard_normal((system.prior.dimension, _PILOT_DRAWS)))
        self.stepper = Stepper(system, np.full(self.size, np.inf), positive_states(system))
        self.notices: tuple[Notice, ...] = ()
        self.length = self.horizon / 64
        self.sd = np.zeros(self.size)
        self.skewed = np.zeros(self.size, dtype=bool)
        self.log_tails = np.zeros((2, self.size))
        self.history: list[tuple[float, float, Array, Array]] = []
        self.scale, self.first_scale = np.zeros(self.size), np.zeros(self.size)

    def run(self) -> SdeSolver:
        system = self.system
        system.diffusion.factor(system.start, self.x)
        stops = np.union1d([system.start, system.end], system.breaks)
        for first, last in pairwise(stops[np.diff(stops, prepend=-np.inf) > system.slack]):
            self.x, now = self.stepper.jump(self.x, float(first)), float(first)
            self.sd = np.maximum(self.sd, self._spread(self.x))
            while now < last:
                self.runtime.check()
                now = self._attempt(now, float(last if now + 1.2 * self.length >= last else now + self.length))
        lognormal = self.log_tails[0] < 1.4 * self.log_tails[1]
        skewed = self.skewed & self.stepper.positive
        return SdeSolver(self.stepper, *self._steps(), skewed, lognormal, self.runtime, self.notices)

    def _spread(self, x: Array) -> Array:
        """Each state's sd, or a little of its size if it is known."""
        sd, size = x[: self.size].std(axis=1), np.abs(x[: self.size]).max(axis=1)
        return np.where(sd > ROUNDING * size, sd, 1e-4 * size)

    def _attempt(self, first: float, last: float) -> float:
        stepper, middle, length = self.stepper, (first + last) / 2, last - first
        early, late = self.generator.standard_normal((2, stepper.sources, _PILOT_DRAWS))
        both = (early + late) / np.sqrt(2)
        whole = stepper.step(self.x, first, last, both)
        halfway = stepper.jump(stepper.step(self.x, first, middle, early), middle)
        halves = stepper.step(halfway, middle, last, late, 1)
        with np.errstate(all="ignore"):
            errors = np.sqrt(np.mean((whole - halves)[: self.size] ** 2, axis=1))
            sd = self._spread(halves)
            ratios = errors / np.maximum(np.maximum(sd, self.sd), 1e-300)
        # While a state spreads from a point, no step is short against its sd.
        ratios[(sd > 1.3 * self.sd) & (length < self.horizon / 500) & (ratios < 3)] = 0
        worst = np.nan_to_num(ratios, nan=1e9, posinf=1e9).max() / _PILOT_TOLERANCE
        self.length = min(self.horizon / 64, length * np.clip(0.8 * max(worst, 1e-9) ** (-2 / 3), 0.1, 2))
        if worst <= 1 or (length < _SHORTEST * self.horizon and np.isfinite(ratios).all()):
            self.length = max(self.length, 5e-8 * self.horizon)
            self._accept(stepper.jump(halves, last) if self._between_breaks(last) else halves, last, sd)
            self.history.append((first, length, errors, sd))
            return last
        if length < _SHORTEST * self.horizon:
            stepper.scale = np.where(self.first_scale > 0, self.first_scale, 1)
            stepper.refuse(self.x, first, last, both)
        return first

    def _between_breaks(self, time: float) -> bool:
        return not (np.abs(self.system.breaks - time) <= self.system.slack).any()

    def _accept(self, x: Array, time: float, sd: Array) -> None:
        system, states = self.system, x[: self.size]
        self.x, self.sd = x, sd
        self.scale = np.maximum(self.scale, np.maximum(sd, 0.02 * np.abs(states).max(axis=1)))
        self.stepper.scale = np.where(self.scale > 0, self.scale, 1e-300)
        self.first_scale = np.where(self.first_scale > 0, self.first_scale, self.scale)
        if (self.scale > _BLOWN_UP * self.first_scale).any():
            self.stepper.scale = np.where(self.first_scale > 0, self.first_scale, 1)
            self.stepper.refuse(x, time, time + system.slack, np.zeros((self.stepper.sources, 1)))
        if self.stepper.positive.any():
            low, middle, high = np.sort(states, axis=1)[:, [4, _PILOT_DRAWS // 2, -5]].T
            self.skewed |= high - middle > 2 * (middle - low)
            self.log_tails += np.diff(np.log(np.maximum([low, middle, high], 1e-300)), axis=0)
        if not system.diffusion.symbols <= {"t"}:
            self._check_domain(time)
        if len(self.history) > _MOST_PILOT_STEPS:
            state = int(np.argmax(self.history[-1][2] / np.maximum(sd, 1e-300)))
            message = (
                f"{quote(system.states[state])} changes too fast near t = {time:.4g} to follow with process noise "
                'over this horizon; shorten the horizon, or set solver.method to "linearised"'
            )
            raise ProblemError.at(system.drift.paths[state], message)

    def _check_domain(self, time: float) -> None:
        function = self.system.diffusion.function
        undefined = np.isnan(function(time, self.x))
        share = undefined.any(axis=(0, 1)).mean()
        if share > _REFUSED_SHARE:
            function.refuse(undefined, time, self.x)
        if share > _WARNED_SHARE:
            path = function.paths[int(undefined.any(axis=(1, 2)).argmax())]
            message = f"Near t = {time:.4g} some paths go where {path} has no value; there it counts as 0."
            self.notices = self.notices or (Notice(code="undefined_diffusion", message=message),)

    def _steps(self) -> tuple[Array, Array]:
        times, lengths, errors, sds = (np.array(column) for column in zip(*self.history, strict=True))
        # An error counts against the spread that the state is soon to have.
        soon = np.searchsorted(times, times + self.horizon / 16, "right")
        spreads = np.maximum(np.maximum(sds, sds[soon - 1]), 1e-300)
        ratios = np.maximum((errors / spreads).max(axis=1), 1e-12) / _TOLERANCE
        allowed = np.minimum(lengths * ratios ** (-2 / 3), self.horizon / 16)
        # Steps lengthen gradually, so that none runs into a brief pulse.
        ramp = (times - times[0]) / 2
        rising, falling = np.minimum.accumulate(allowed - ramp), np.minimum.accumulate((allowed + ramp)[::-1])[::-1]
        allowed = np.maximum(np.minimum(rising + ramp, falling - ramp), lengths / 8)
        return np.append(times, self.system.end), np.append(0, np.cumsum(lengths / allowed))
