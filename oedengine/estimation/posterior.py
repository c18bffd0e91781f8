"""One study's posterior, by adaptive importance sampling round its tops. Any guesses stay at their estimates."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from oedengine.arrays import Array
from oedengine.estimation.marginal import Quadrature
from oedengine.estimation.maximum import Care, Tops
from oedengine.estimation.quadrature import even_normals
from oedengine.estimation.reader import Need
from oedengine.estimation.surface import Surface
from oedengine.methods.ensemble.proposals import Proposal

# Microseconds, as a surface counts them, for one round; and its fewest and most draws.
_ROUND_EFFORT, _FEWEST, _MOST = 2e4, 256, 1024
# A top this many nats below the best may still hold much of the mass, if it is broad.
_WORTH_COVERING = 12.0
# A round is good if this share of its draws is effective. A result with fewer than `ENOUGH` is not used unannounced.
_GOOD_SHARE, ENOUGH = 0.25, 50
_WIDENING = 1.15
# The shares of the draws that go to wider copies of the components, and to the prior, so that no weight is huge.
_WIDE_SHARE, _PRIOR_SHARE = 0.15, 0.1


@dataclass(frozen=True)
class Draws:
    at: Array
    """`[draw, coordinate]`"""
    weights: Array
    """They sum to 1. There are none if the model fails for every draw."""

    @property
    def effective(self) -> float:
        return 1 / float(self.weights @ self.weights) if len(self.weights) else 0.0


def _guarded(proposal: Proposal) -> Proposal:
    prior = Proposal.standard(proposal.centres.shape[1])
    shares = [
        (1 - _WIDE_SHARE - _PRIOR_SHARE) * proposal.shares,
        _WIDE_SHARE * proposal.shares,
        _PRIOR_SHARE * prior.shares,
    ]
    centres = np.concatenate([proposal.centres, proposal.centres, prior.centres])
    return Proposal(
        np.concatenate(shares), centres, np.concatenate([proposal.roots, 2.5 * proposal.roots, prior.roots])
    )


def _round_the_tops(tops: Tops, study: int, guesses: int) -> Proposal:
    found = tops.rivals(study, _WORTH_COVERING)
    strengths, axes = np.linalg.eigh(found.information[:, guesses:, guesses:])
    strengths = np.maximum(strengths, 1)
    roots = np.linalg.qr((axes / np.sqrt(strengths)[:, None]).mT, mode="r").mT  # type: ignore[attr-defined]
    shares = special.softmax((found.log - np.log(strengths).sum(axis=1) / 2) / 2)
    return Proposal(shares, found.at[:, guesses:], _WIDENING * roots)


def _flattened(log_weights: Array, enough: float) -> Array:
    """Raised to a power below 1 if need be, so that enough points are left to fit a proposal to."""
    while 1 / np.square(special.softmax(log_weights)).sum() < min(enough, len(log_weights) / 2):
        log_weights = 0.7 * log_weights
    return log_weights


def sample(surface: Surface, tops: Tops, place: int, care: Care, generator: np.random.Generator) -> Draws:
    """For the study at this place among the tops."""
    best, guesses = tops.best.of(np.array([place])), surface.coordinates.guesses
    size, careful = surface.coordinates.size - guesses, care.effort > 1
    affordable = care.effort * _ROUND_EFFORT / surface.effort(1)
    power = int(np.log2(np.clip(affordable, _FEWEST * (1 + 3 * careful), _MOST * (1 + 31 * careful))))
    proposal = (
        _round_the_tops(tops, int(best.study[0]), guesses) if np.isfinite(best.log[0]) else Proposal.standard(size)
    )
    kept = Draws(best.at[:0], np.zeros(0))
    for turn in range(20 if careful else 8):
        whole, count = _guarded(proposal), 2**power
        scores = even_normals(generator, size, count).T
        components = np.searchsorted(np.cumsum(whole.shares)[:-1], (np.arange(count) + generator.random()) / count)
        points, log_weights = whole.place(scores, np.zeros(count), components)
        near = best.of(np.zeros(count, dtype=int))
        at = np.hstack([near.at[:, :guesses], points.T])
        log_weights = log_weights + surface.evaluate(near.study, at, Need.VALUE, Quadrature(1), near).likelihood
        log_weights += at @ tops.tilt[place]
        if np.count_nonzero(works := np.isfinite(log_weights)) <= 2 * size:
            break
        draws = Draws(at[works], special.softmax(log_weights[works]))
        # A later round may have found a mode that an earlier one missed, so it counts unless it is far worse.
        settled = turn >= 2 and ENOUGH * (1 + 9 * careful) < draws.effective < 1.2 * kept.effective
        kept = draws if draws.effective > kept.effective / 4 else kept
        if draws.effective > _GOOD_SHARE * count or settled or surface.runtime.out_of_time:
            break
        flat = _flattened(log_weights[works], max(8 * (size + 1), 32))
        proposal = Proposal.fit(points[:, works], flat, np.ones(size, dtype=bool), _WIDENING)
    return kept
