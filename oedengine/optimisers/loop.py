"""The one loop. All that it remembers is in a `Descent`, so it can stop after any iteration and go on later."""

from dataclasses import dataclass

import numpy as np

from oedengine.arrays import Array
from oedengine.optimisers.newton import polish
from oedengine.optimisers.state import Descent, Landscape, Point
from oedengine.optimisers.steps import RULES
from oedengine.problem.parts import OptimiserName, Solver
from oedengine.results import StopReason

_FIRST_SAMPLES = 512
_TRUSTED_SAMPLES = 4096
_STEPS_A_BATCH = 6
_ROUNDS_AT_MOST = 3
_MOST_PRUNED = 0.05
_MOST_POLISHED = 96


@dataclass(frozen=True)
class Loop:
    landscape: Landscape
    solver: Solver

    @property
    def optimiser(self) -> OptimiserName:
        if self.solver.optimiser:
            return self.solver.optimiser
        if self.solver.gradient == "published":
            return "projected"
        return "spectral" if self.landscape.exact else "fisher-rao"

    @property
    def tolerance(self) -> float:
        default = 1e-4 if self.landscape.exact else 1e-2
        return default if self.solver.tolerance is None else self.solver.tolerance

    @property
    def max_iterations(self) -> int:
        default = 10_000 if self.landscape.exact else 100
        return default if self.solver.max_iterations is None else self.solver.max_iterations

    def begin(self, weights: Array) -> Descent:
        """Iteration 0."""
        samples = self.solver.samples or min(_FIRST_SAMPLES, self.landscape.most_samples)
        point = self.landscape.score(weights, samples, 0)
        if not np.isfinite(point.merit):
            point = self.landscape.score(0.9 * weights + 0.1 * self.landscape.feasible.uniform, samples, 0)
        state = Descent(point=point, samples=samples)
        self._judge(state)
        return state

    def reopen(self, state: Descent) -> bool:
        """Go on from a search that converged on a coarser landscape, if its point falls short on this one."""
        point = self.landscape.score(state.point.weights, state.samples, state.iteration)
        gap = self.landscape.feasible.gap(point.gain, point.weights)[1]
        if gap <= self.tolerance or state.iteration >= self.max_iterations or not np.isfinite(point.merit):
            return False
        state.point, state.recent, state.finished, state.iteration = point, [], False, state.iteration + 1
        self._judge(state)
        return True

    def advance(self, state: Descent) -> bool:
        """Make one more iteration, or else mark the state finished and return False."""
        state.stop_reason = state.stop_reason or self.landscape.out_of_time()
        point = None if state.stop_reason else self._step(state)
        if point is not None:
            state.previous, state.point = state.point, point
            state.iteration += 1
            self._judge(state)
            return True
        state.stop_reason, state.finished = state.stop_reason or "stalled", True
        last = self._tidy(state) if state.iteration < self.max_iterations else None
        state.previous, state.best, state.batch, state.moves, state.turns = None, None, [], [], []
        if last is not None:
            state.point, state.iteration = last, state.iteration + 1
            state.relative_gap = self.landscape.feasible.gap(last.gain, last.weights)[1]
        return last is not None

    def _step(self, state: Descent) -> Point | None:
        landscape = self.landscape

        def score(weights: Array) -> Point:
            return landscape.score(weights, state.samples, state.iteration + 1)

        if len(state.batch) >= _STEPS_A_BATCH:
            return self._next_batch(state)
        point = RULES[self.optimiser](landscape.feasible, state, score, landscape.exact, self.solver.step)
        if point is None and self.tolerance == 0:
            return state.point
        if point is not None and not landscape.exact and not self.solver.samples:
            state.batch.append(point.weights)
        return point

    def _next_batch(self, state: Descent) -> Point:
        """Double the samples; and if the last steps only jittered, go on from their mean."""
        recent, state.batch = state.batch[_STEPS_A_BATCH // 2 :], []
        mean = np.mean(recent, axis=0)
        drifting = np.vdot(state.point.gain, state.point.weights - mean) > 0
        state.rounds_at_most += state.samples >= self.landscape.most_samples
        state.samples = min(2 * state.samples, self.landscape.most_samples)
        return self.landscape.score(state.point.weights if drifting else mean, state.samples, state.iteration + 1)

    def _judge(self, state: Descent) -> None:
        point, feasible = state.point, self.landscape.feasible
        state.relative_gap = feasible.gap(point.gain, point.weights)[1]
        if self.landscape.exact and (state.best is None or point.merit >= state.best.merit):
            state.best = point
        state.stop_reason = self._reason_to_stop(state)

    def _reason_to_stop(self, state: Descent) -> StopReason | None:
        point, gap = state.point, state.relative_gap
        if not self.landscape.exact and state.samples >= min(_TRUSTED_SAMPLES, self.landscape.most_samples):
            # A maximum over noisy gains is too large, so discount each by its error.
            gap = self.landscape.feasible.gap(point.gain, point.weights, 2 * point.gain_error)[1]
        elif not self.landscape.exact and state.samples < 2 * _FIRST_SAMPLES:
            gap = np.inf
        if self.tolerance > 0 and gap <= self.tolerance:
            return "converged"
        if state.iteration >= self.max_iterations:
            return "max_iterations"
        gave_up = state.rounds_at_most >= _ROUNDS_AT_MOST and self.tolerance > 0 and not self.solver.max_iterations
        return "stalled" if gave_up else None

    def _tidy(self, state: Descent) -> Point | None:
        """A better last point, if there is one: the best seen, this one polished, or without its fading weights."""
        point, landscape = state.point, self.landscape
        if state.best is not None and state.stop_reason != "converged" and state.best.merit > point.merit:
            return state.best
        if self.optimiser == "spectral" and landscape.exact and state.stop_reason == "converged":
            return polish(landscape, point, min(max(state.iteration, 16), _MOST_POLISHED))
        if self.optimiser != "fisher-rao" or landscape.exact or landscape.out_of_time():
            return None
        weights, feasible = point.weights, landscape.feasible
        hopeful = feasible.rescale(
            weights * np.maximum(point.gain + 2 * point.gain_error, 1e-300) / max(point.earned, 1e-300)
        )
        fading = np.flatnonzero((hopeful < 0.97 * weights) | (weights < 1e-3 * feasible.uniform))
        fading = fading[np.argsort((weights / feasible.metric).flat[fading], kind="stable")]
        pruned = weights.copy()
        pruned.flat[fading[np.cumsum(weights.flat[fading]) <= _MOST_PRUNED]] = 0
        pruned = np.where((scaled := feasible.rescale(pruned)) > 1e-50, scaled, 0)
        trial = landscape.score(pruned, state.samples, state.iteration)
        # On common random numbers, the mean of the two gains gives the change of value to second order.
        return trial if np.vdot(trial.gain + point.gain, pruned - weights) > 0 else None
