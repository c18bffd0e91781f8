"""The mean and covariance that a reading leaves, where its law is too far from normal for the mode to serve."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from oedengine.arrays import Array
from oedengine.methods.gaussian.fitting import normal_points
from oedengine.study import Study

# So many points come from the prior, and as many from the law about the mode. Both are widened by this factor.
_POINTS, _WIDER = 512, 1.6
# A reading that sees more directions than this, or leaves fewer effective points, is left to its mode.
_MOST_DIRECTIONS, _FEWEST = 3, 100
_MOST_ROUNDS = 5
# A posterior is heavy if more than this share lies over so many sds from its mean: a hundred times a normal law's.
_TAIL, _FAR = 6e-3, 4


class Matched(NamedTuple):
    mean: Array
    root: Array
    heavy: bool
    """Whether the two describe it badly."""


def matched(study: Study, log_likelihood: Callable[[Array], Array], mode: Array, slopes: Array) -> Matched | None:
    """For the prior N(0, I), and the residuals' `slopes[row, coordinate]` at the mode. None if it cannot be found."""
    _, strengths, directions = np.linalg.svd(slopes, full_matrices=False)
    seen = strengths > 1e-8 * strengths[0]
    if not 0 < seen.sum() <= _MOST_DIRECTIONS:
        return None
    basis, sds = directions[seen].T, 1 / np.hypot(1, strengths[seen])[:, None]
    centre, scores = basis.T @ mode[:, None], normal_points(study, len(sds), _POINTS)
    rest, laws = mode - basis @ centre[:, 0], [(0 * centre, _WIDER + 0 * sds), (centre, _WIDER * sds)]
    for _ in range(_MOST_ROUNDS):
        points = np.hstack([middle + widths * scores for middle, widths in laws])
        each = [
            -np.square((points - middle) / widths).sum(axis=0) / 2 - np.log(widths).sum() for middle, widths in laws
        ]
        with np.errstate(all="ignore"):
            logs = log_likelihood(rest[:, None] + basis @ points) - np.square(points).sum(axis=0) / 2
        if not np.isfinite(logs := np.where(np.isfinite(logs), logs, -np.inf)).any():
            return None
        weights = special.softmax(logs - special.logsumexp(each, axis=0))
        best = points[:, [logs.argmax()]]
        if weights @ weights < 1 / _FEWEST and any((np.abs(best - middle) < 2 * sds).all() for middle, _ in laws[1:]):
            break
        # With heavy tails, the climb may have ended far from the highest mode.
        laws += [(best, _WIDER * sds), (best, np.sqrt(sds))]
    if weights @ weights > 1 / _FEWEST:
        return Matched(rest + basis @ best[:, 0], np.eye(len(mode)) + basis * (sds.T - 1) @ basis.T, True)
    offsets = points - (mean := points @ weights)[:, None]
    root = np.linalg.cholesky(offsets * weights @ offsets.T)
    heavy = weights @ (np.abs(np.linalg.solve(root, offsets)).max(axis=0) > _FAR) > _TAIL
    return Matched(rest + basis @ mean, np.eye(len(mode)) + basis @ (root - np.eye(len(root))) @ basis.T, bool(heavy))
