"""The step rules. Each returns the next point, or None if it can find no better one."""

from collections.abc import Callable

import numpy as np

from oedengine.arrays import Array
from oedengine.designs.feasible import FeasibleSet
from oedengine.optimisers.curvature import Face, quasi_newton
from oedengine.optimisers.state import Point, SearchState

Score = Callable[[Array], Point]
# The values that the line search looks back on, and the pairs that L-BFGS keeps: both the usual figures.
_MEMORY, _PAIRS = 10, 5
# The share of its last step that fisher-rao repeats, and the most that it raises the gain to.
_MOMENTUM, _LARGEST_POWER = 0.6, 32.0


def _first_step(feasible: FeasibleSet, point: Point) -> float:
    """A step that changes the density by about twice its size, whatever the units."""
    return 2 / (max(point.total_gain, 1e-300) * feasible.metric.sum(where=feasible.upper > 0))


def _towards(feasible: FeasibleSet, point: Point, step: float) -> Array:
    # Taking off the mean changes nothing but the rounding, which long steps would magnify.
    ascent = point.ascent - np.vdot(point.ascent, point.weights)
    return feasible.project(point.weights + step * feasible.metric * ascent)


def _no_worse(trial: Point, merit: float) -> bool:
    return trial.merit >= merit - 1e-14 * abs(merit)


def projected(
    feasible: FeasibleSet, state: SearchState, score: Score, deterministic: bool, step: float | None
) -> Point | None:
    """The paper's rule. An exact value that worsens halves the step, unless the step was given."""
    state.step = state.step or step or _first_step(feasible, state.point)
    for _ in range(50):
        trial = score(_towards(feasible, state.point, state.step))
        if np.isfinite(trial.merit) and (step or not deterministic or _no_worse(trial, state.point.merit)):
            return trial
        state.step /= 2
    return None


def _spectral_target(feasible: FeasibleSet, state: SearchState, first: float) -> Array:
    """The projected step of Barzilai–Borwein length, with the L-BFGS correction where that still leads uphill."""
    point, previous, scale = state.point, state.previous, _first_step(feasible, state.point)
    if previous is None:
        state.step = first or scale
        return _towards(feasible, point, state.step)
    # In units of ⟨gain, ξ⟩ the products below neither overflow nor vanish.
    unit = point.total_gain or 1.0
    state.moves = [*state.moves[1 - _PAIRS :], (point.weights - previous.weights).ravel()]
    state.turns = [*state.turns[1 - _PAIRS :], (previous.gain - point.gain).ravel()]
    moves, turns = np.array(state.moves), np.array(state.turns) / unit
    turn = Face(feasible, moves[-1] != 0, point.weights).gains(turns[-1:])[0] if moves[-1].any() else turns[-1, :0]
    curvature, size = float(moves[-1] @ turns[-1]), float(turn @ turn)
    length = curvature / size / unit if curvature > 0 and size > 0 else 1e2 * (state.step or scale)
    state.step = min(max(length, 1e-10 * scale), 1e9 * scale)
    target = _towards(feasible, point, state.step)
    if (free := (target > feasible.lower) & (target < feasible.upper)).sum() < 2:
        return target
    face, corrected = Face(feasible, free, target), target.copy()
    gains = face.gains(np.vstack([turns, point.gain.ravel() / unit]))
    step = quasi_newton(face.steps(moves), gains[:-1], gains[-1], state.step * unit)
    corrected.flat[face.index] = point.weights.flat[face.index] + np.clip(step * face.root, -1e3, 1e3)
    corrected = feasible.project(corrected)
    return corrected if np.vdot(point.gain - unit, corrected - point.weights) > 0 else target


def spectral(
    feasible: FeasibleSet, state: SearchState, score: Score, deterministic: bool, step: float | None
) -> Point | None:
    """Spectral steps, with a line search that only has to beat the worst of the last few values."""
    point = state.point
    if not deterministic:
        # Sampled gains are too noisy to measure curvature by.
        return projected(feasible, state, score, deterministic, step)
    target = _spectral_target(feasible, state, step or 0)
    state.recent = [*state.recent[1 - _MEMORY :], point.merit]
    slope, share = float(np.vdot(point.gain - point.total_gain, target - point.weights)), 1.0
    while slope > 0 and share > 1e-12:
        trial = score((1 - share) * point.weights + share * target)
        if _no_worse(trial, min(state.recent) + 1e-4 * share * slope):
            return trial
        shortfall = point.merit + share * slope - trial.merit
        share *= (
            min(max(share * slope / (2 * shortfall), 0.1), 0.5) if np.isfinite(shortfall) and shortfall > 0 else 0.5
        )
    return None


def fisher_rao(
    feasible: FeasibleSet, state: SearchState, score: Score, deterministic: bool, step: float | None
) -> Point | None:
    """Multiply by a power of the gain. The power grows while the last step still points uphill."""
    point, previous, power = state.point, state.previous, step or state.step or 1.0
    logs = np.log(np.maximum(point.weights, 1e-7 * feasible.uniform) + 1e-100)
    if previous is None:
        # A weight of 0 would stay 0.
        logs = np.log(0.9 * point.weights + 0.1 * feasible.uniform + 1e-100) if state.iteration == 0 else logs
    elif not step and np.vdot(point.gain, point.weights - previous.weights) > 0:
        power = min(1.4 * power, _LARGEST_POWER)
        earlier = np.log(np.maximum(previous.weights, 1e-7 * feasible.uniform) + 1e-100)
        logs = logs + _MOMENTUM * (logs - earlier)
    elif not step:
        power = max(power / 2.5, 0.5)
    ratios = np.log(np.maximum(point.ascent / max(point.total_gain, 1e-300), 1e-2))
    for _ in range(40):
        state.step, trial_logs = power, logs + power * ratios
        trial = score(
            feasible.rescale(np.exp(trial_logs - trial_logs.max(where=feasible.upper > 0, initial=-np.inf)).clip(max=1))
        )
        if np.isfinite(trial.merit) and (
            step or not deterministic or state.iteration == 0 or _no_worse(trial, point.merit)
        ):
            return trial
        power, logs = power / 2, np.log(point.weights + 1e-100)
    return None


RULES = {"projected": projected, "spectral": spectral, "fisher-rao": fisher_rao}
