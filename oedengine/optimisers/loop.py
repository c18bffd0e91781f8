"""The loop over any step rule. Its memory is a `SearchState`, so it can stop after any iteration and go on later."""

from dataclasses import dataclass

import numpy as np

from oedengine.arrays import Array
from oedengine.optimisers.newton import polish
from oedengine.optimisers.state import Point, SearchSpace, SearchState
from oedengine.optimisers.steps import RULES
from oedengine.problem.question import OptimiserName, Solver
from oedengine.results import StopReason

# Samples start at the first figure and double after each batch of steps. From the second, gains' errors are trusted.
_FIRST_SAMPLES, _TRUSTED_SAMPLES, _STEPS_A_BATCH = 512, 4096, 6
# Batches on the most samples allowed, after which the search has stalled.
_ROUNDS_AT_MOST = 3
# The share of the budget that may be taken from fading weights at the end.
_MOST_PRUNED = 0.05
# The most weights that Newton's method polishes, since each costs one more score.
_MOST_POLISHED = 96


@dataclass(frozen=True)
class Loop:
    space: SearchSpace
    solver: Solver
    polishes: bool = True
    """Whether to fix the last digits of the weights, which matter only in a schedule that is reported."""

    @property
    def optimiser(self) -> OptimiserName:
        if self.solver.optimiser:
            return self.solver.optimiser
        if self.solver.gradient == "published":
            return "projected"
        return "spectral" if self.space.deterministic else "fisher-rao"

    @property
    def tolerance(self) -> float:
        default = self.space.tolerance or (1e-4 if self.space.deterministic else 1e-2)
        return default if self.solver.tolerance is None else self.solver.tolerance

    @property
    def max_iterations(self) -> int:
        default = 10_000 if self.space.deterministic else 100
        return default if self.solver.max_iterations is None else self.solver.max_iterations

    def begin(self, weights: Array) -> SearchState:
        """Iteration 0."""
        samples = self.solver.samples or min(_FIRST_SAMPLES, self.space.most_samples)
        point = self.space.score(weights, samples, 0)
        if not np.isfinite(point.merit):
            point = self.space.score(0.9 * weights + 0.1 * self.space.feasible.uniform, samples, 0)
        state = SearchState(point=point, samples=samples)
        self._assess(state)
        return state

    def continue_from(self, state: SearchState) -> bool:
        """Go on from a search that converged with a coarser method, if its gap is too large with this one."""
        point = self.space.score(state.point.weights, state.samples, state.iteration)
        gap = self.space.feasible.gap(point.gain, point.weights)[1]
        if gap <= self.tolerance or state.iteration >= self.max_iterations or not np.isfinite(point.merit):
            return False
        state.point, state.recent, state.finished, state.iteration = point, [], False, state.iteration + 1
        self._assess(state)
        return True

    def advance(self, state: SearchState) -> bool:
        """Make one more iteration, or else mark the state finished and return False."""
        state.stop_reason = state.stop_reason or self.space.out_of_time()
        point = None if state.stop_reason else self._step(state)
        if point is not None:
            state.previous, state.point = state.point, point
            state.iteration += 1
            self._assess(state)
            return True
        state.stop_reason, state.finished = state.stop_reason or "stalled", True
        last = self._final_point(state) if state.iteration < self.max_iterations else None
        state.previous, state.best, state.batch, state.moves, state.turns = None, None, [], [], []
        if last is not None:
            state.point, state.iteration = last, state.iteration + 1
            state.relative_gap = self.space.feasible.gap(last.gain, last.weights)[1]
        return last is not None

    def _step(self, state: SearchState) -> Point | None:
        space = self.space

        def score(weights: Array) -> Point:
            return space.score(weights, state.samples, state.iteration + 1)

        if len(state.batch) >= _STEPS_A_BATCH:
            return self._next_batch(state)
        point = RULES[self.optimiser](space.feasible, state, score, space.deterministic, self.solver.step)
        if point is None and self.tolerance == 0:
            return state.point
        if point is not None and not space.deterministic and not self.solver.samples:
            state.batch.append(point.weights)
        return point

    def _next_batch(self, state: SearchState) -> Point:
        """Double the samples; and if the last steps only jittered, go on from their mean."""
        recent, state.batch = state.batch[_STEPS_A_BATCH // 2 :], []
        mean = np.mean(recent, axis=0)
        drifting = np.vdot(state.point.gain, state.point.weights - mean) > 0
        state.rounds_at_most += state.samples >= self.space.most_samples
        state.samples = min(2 * state.samples, self.space.most_samples)
        return self.space.score(state.point.weights if drifting else mean, state.samples, state.iteration + 1)

    def _assess(self, state: SearchState) -> None:
        point, feasible = state.point, self.space.feasible
        state.relative_gap = feasible.gap(point.gain, point.weights)[1]
        if self.space.deterministic and (state.best is None or point.merit >= state.best.merit):
            state.best = point
        state.stop_reason = self._reason_to_stop(state)

    def _reason_to_stop(self, state: SearchState) -> StopReason | None:
        point, gap = state.point, state.relative_gap
        if not self.space.deterministic and state.samples >= min(_TRUSTED_SAMPLES, self.space.most_samples):
            # A maximum over noisy gains is too large, so discount each by its error.
            gap = self.space.feasible.gap(point.gain, point.weights, 2 * point.gain_error)[1]
        elif not self.space.deterministic and state.samples < 2 * _FIRST_SAMPLES:
            gap = np.inf
        if self.tolerance > 0 and gap <= self.tolerance:
            return "converged"
        if state.iteration >= self.max_iterations:
            return "max_iterations"
        gave_up = state.rounds_at_most >= _ROUNDS_AT_MOST and self.tolerance > 0 and not self.solver.max_iterations
        return "stalled" if gave_up else None

    def _final_point(self, state: SearchState) -> Point | None:
        """A better last point, if there is one: the best seen, this one polished, or without its fading weights."""
        point, space = state.point, self.space
        if state.best is not None and state.stop_reason != "converged" and state.best.merit > point.merit:
            return state.best
        polishes = self.polishes and space.deterministic and not space.tolerance
        if polishes and self.optimiser == "spectral" and state.stop_reason == "converged":
            return polish(space, point, min(max(state.iteration, 16), _MOST_POLISHED))
        if self.optimiser != "fisher-rao" or space.deterministic or space.out_of_time():
            return None
        weights, feasible = point.weights, space.feasible
        optimistic = feasible.rescale(
            weights * np.maximum(point.gain + 2 * point.gain_error, 1e-300) / max(point.total_gain, 1e-300)
        )
        fading = np.flatnonzero((optimistic < 0.97 * weights) | (weights < 1e-3 * feasible.uniform))
        fading = fading[np.argsort((weights / feasible.metric).flat[fading], kind="stable")]
        pruned = weights.copy()
        pruned.flat[fading[np.cumsum(weights.flat[fading]) <= _MOST_PRUNED]] = 0
        pruned = np.where((scaled := feasible.rescale(pruned)) > 1e-50, scaled, 0)
        trial = space.score(pruned, state.samples, state.iteration)
        # On common random numbers, the mean of the two gains gives the change of value to second order.
        return trial if np.vdot(trial.gain + point.gain, pruned - weights) > 0 else None
