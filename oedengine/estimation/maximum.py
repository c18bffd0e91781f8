"""The highest point of each study's surface, from several starts, and the covariance of the estimates there."""

from dataclasses import dataclass

import numpy as np

from oedengine.arrays import Array
from oedengine.estimation.climbing import Climbers, climb, pinned
from oedengine.estimation.marginal import COARSE, Quadrature
from oedengine.estimation.quadrature import LEVELS
from oedengine.estimation.reader import Need
from oedengine.estimation.surface import Points, Surface

# Microseconds, as a surface counts them, for one study's trial points; and how many are tried and climbed at most.
_TRIAL_EFFORT, _MOST_TRIALS, _MOST_STARTS, _FEWEST_STARTS = 2e4, 512, 12, 4
# Starts climb only to within this many nats of their tops, unless they are cheap. Tops that close count as equal.
_ROUGH = 0.02
# Far from the top the modes need not be reached. They come nearer with each step of a climb.
_GLANCE = Quadrature(steps=4)
# A rule serves if it moves the estimates less than so many standard errors from the last, and it errs far less.
_QUADRATURE = 0.3
# Under a quadrature: the most corrections by finer rules, and the least gain that a climb can see.
_MOST_CORRECTIONS, _FINEST_GAIN = 5, 1e-6
# Two tops are different ones if they lie this many standard errors apart.
_APART = 3.0
# With a unit diagonal, an information matrix shows nothing weaker than this.
_UNSEEN = 1e-10
# A positive parameter has vanished if its logarithm has a larger standard error than this, the others being known.
_VANISHED = 30.0
# Microseconds, as a surface counts them, that the curvature of a fit to real data may take.
_CURVATURE_EFFORT = 8e4
# In standard errors: the step of forward differences of the gradient, and of central ones where those are rough.
_STEP, _WIDE_STEP, _ASYMMETRY = 0.004, 0.3, 0.1


@dataclass(frozen=True)
class Care:
    """How exactly to fit. Gains are in nats: one of g moves the estimates by √(2g) standard errors."""

    tolerance: float
    settled: float
    """The finer rules are tried again if heeding them gained more than this."""
    effort: float
    """Multiplies what is spent on starts and on draws."""


FOR_DATA, FOR_SIMULATIONS = Care(1e-9, 0.1, 100.0), Care(2e-3, 0.3, 1.0)


@dataclass(frozen=True)
class Tops:
    """Arrays are `[study, ...]`."""

    best: Points
    converged: Array
    tilt: Array
    """What the finer quadrature adds to the gradient of the one at level 1."""
    starts: Points
    """Where each start ended, study by study."""

    def rivals(self, study: int, within: float) -> Points:
        """The different tops that are at most so many nats lower, with the best one first."""
        ends = self.starts.of(self.starts.study == study)
        kept = [int(np.argmax(ends.log >= ends.log.max() - _ROUGH))]
        for place in np.argsort(-ends.log, kind="stable"):
            offsets = ends.at[kept] - ends.at[place]
            # On a flat ridge two points may look far apart from one of them, but not from both.
            far = np.minimum(
                *(
                    np.vecdot(offsets, (own @ offsets[..., None])[..., 0])
                    for own in (ends.information[kept], ends.information[place])
                )
            )
            if ends.log[place] >= ends.log.max() - within and (far > _APART**2).all():
                kept.append(int(place))
        return ends.of(np.array(kept))

    def agreed(self, study: int) -> int:
        logs = self.starts.log[self.starts.study == study]
        return int(np.count_nonzero(logs >= logs.max() - 5 * _ROUGH))


def _starts(surface: Surface, studies: Array, care: Care, generator: np.random.Generator) -> Array:
    """`[study, start, coordinate]`: the guesses, and then the best of many points round them."""
    coordinates, affordable = surface.coordinates, care.effort * _TRIAL_EFFORT / surface.effort()
    count = int(np.clip(affordable / 16, _FEWEST_STARTS if care.effort > 1 else 1, _MOST_STARTS))
    count = min(count, _FEWEST_STARTS) if surface.marginal.latents else count
    first = np.tile(coordinates.origin, (len(studies), 1, 1))
    if count == 1:
        return first
    trials = coordinates.scattered(
        int(np.clip(affordable, 4 * count, _MOST_TRIALS // (1 + 31 * bool(surface.marginal.latents)))), generator
    )
    logs = surface.evaluate(
        np.repeat(studies, len(trials)), np.tile(trials, (len(studies), 1)), Need.VALUE, _GLANCE
    ).log
    return np.concatenate(
        [first, trials[np.argsort(-logs.reshape(len(studies), -1), kind="stable")[:, : count - 1]]], 1
    )


def maximise(surface: Surface, studies: Array, care: Care, generator: np.random.Generator) -> Tops:
    starts, latents = _starts(surface, studies, care, generator), surface.marginal.latents
    at = starts.reshape(-1, starts.shape[2])
    every = Climbers.at(surface.evaluate(np.repeat(studies, starts.shape[1]), at, Need.CURVATURE, _GLANCE))
    climb(surface, every, _GLANCE, _ROUGH if latents else _ROUGH / 100)
    logs = every.points.log.reshape(starts.shape[:2])
    # Of equal tops, such as mirror images, the one that the guesses lead to is the one that was meant.
    chosen = np.argmax(logs >= logs.max(axis=1, keepdims=True) - _ROUGH, axis=1)
    best = every.of(np.arange(len(studies)) * starts.shape[1] + chosen)
    if latents:
        best.points.put(
            np.arange(len(studies)),
            surface.evaluate(studies, best.points.at, Need.CURVATURE, Quadrature(1), best.points),
        )
        _refine(surface, best, care)
    else:
        climb(surface, best, COARSE, care.tolerance)
    return Tops(best.points, best.converged, best.tilt, every.points)


def _refine(surface: Surface, best: Climbers, care: Care) -> None:
    """Fine rules are dear, so they only correct a coarse one, on which the climbing is done."""
    climb(surface, best, Quadrature(1), _ROUGH)
    doubtful = np.flatnonzero(np.isfinite(best.points.log))
    for _ in range(_MOST_CORRECTIONS):
        if not len(doubtful) or surface.runtime.out_of_time:
            break
        own = best.of(doubtful)
        finer = surface.evaluate(own.points.study, own.points.at, Need.SCORE, fine(surface, care), own.points)
        own.correct(finer)
        climb(surface, own, Quadrature(1), max(care.tolerance, _FINEST_GAIN))
        best.put(doubtful, own)
        doubtful = doubtful[own.points.log - finer.log > care.settled]


def fine(surface: Surface, care: Care) -> Quadrature:
    """The subjects' errors may all point one way, so each must be smaller the more of them there are."""
    careful = care.effort > 1
    cheap = careful and surface.effort(LEVELS - 1) < _CURVATURE_EFFORT
    return Quadrature(1 + careful, _QUADRATURE / surface.subjects**0.5 / (100 if cheap else 1))


@dataclass(frozen=True)
class Spread:
    """Of the estimates, in the coordinates. Arrays are `[study, ...]`."""

    root: Array
    """Its product with its transpose is the covariance, along the directions that the data show."""
    unseen: Array
    """The other directions, as columns."""
    scale: Array
    at_edge: Array
    """`[study, coordinate]`: whether it lies on a bound, or is a size that has vanished."""

    def of(self, slopes: Array) -> tuple[Array, Array]:
        """The covariance of quantities with `slopes[study, quantity, coordinate]`, and which are unbounded."""
        reach, leak = slopes @ self.root, np.linalg.norm(slopes @ self.unseen, axis=-1)
        return reach @ reach.mT, leak > 1e-4 * np.linalg.norm(slopes / self.scale[:, None], axis=-1)


def _observed(surface: Surface, points: Points, root: Array, level: int, wide: bool) -> Array:
    """Minus the Hessian along the columns of `root`, from differences of the gradient."""
    count, size = root.shape[:2]
    steps = root.mT * (_WIDE_STEP if wide else _STEP)
    shrink = 1 / np.maximum(np.abs(steps).max(axis=2, keepdims=True) / 0.2, 1)
    steps = np.concatenate([steps * shrink, -steps * shrink if wide else 0 * steps[:, :1]], axis=1)
    near = points.of(np.repeat(np.arange(count), steps.shape[1]))
    found = surface.evaluate(
        near.study,
        near.at + steps.reshape(-1, size),
        Need.SCORE,
        Quadrature(level) if wide else Quadrature(level, steps=0),
        near,
    )
    slopes = np.where(np.isfinite(found.log)[:, None], found.gradient, np.nan).reshape(count, -1, size) @ root
    return (slopes[:, size:] - slopes[:, :size]) / (shrink * (2 * _WIDE_STEP if wide else _STEP))


def spread_of(surface: Surface, tops: Tops, care: Care) -> Spread:
    """From the Fisher information; or with latents, where that is known only roughly, from the observed one."""
    points, coordinates = tops.best, surface.coordinates
    information = points.information
    if not surface.marginal.latents:
        information = surface.evaluate(points.study, points.at, Need.FISHER).information
    scale = np.sqrt(np.maximum(np.einsum("sii->si", information), 1e-200))
    strengths, axes = np.linalg.eigh(information / scale[:, None] / scale[:, :, None])
    seen, axes = (strengths > _UNSEEN)[:, None], axes / scale[:, :, None]
    root = axes * seen / np.sqrt(np.maximum(strengths, _UNSEEN))[:, None]
    vanished = np.zeros(scale.shape, dtype=bool)
    vanished[:, : coordinates.guesses] = (
        coordinates.positive & (points.at < coordinates.origin - 3)[:, : coordinates.guesses]
    )
    at_edge = pinned(surface, points) | (vanished & (scale < 1 / _VANISHED))
    rough = np.flatnonzero(seen.all(axis=(1, 2)) & ~at_edge.any(axis=1) & tops.converged)
    for wide in (False, True) if surface.marginal.latents and not surface.runtime.out_of_time else ():
        if not len(rough):
            break
        affordable = (level for level in range(LEVELS) if surface.effort(level) * scale.shape[1] < _CURVATURE_EFFORT)
        level = max([1, *affordable]) if care.effort > 1 else int(wide)
        found = _observed(surface, points.of(rough), root[rough], level, wide)
        smooth = np.abs(found - found.mT).max(axis=(1, 2)) < _ASYMMETRY * (1 + 4 * wide)
        bends, turns = np.linalg.eigh(np.nan_to_num(found + found.mT) / 2)
        good = smooth & (bends[:, 0] > 0.01)
        root[rough[good]] = root[rough[good]] @ (turns[good] / np.sqrt(bends[good])[:, None])
        rough = rough[~good]
    return Spread(root, axes * ~seen, scale, at_edge)
