"""Mixtures of normal laws that cover a posterior, so that atoms can be laid there instead of across the prior."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from oedengine.arrays import Array

# A split must save this many nats of volume. Halving a normal law loses 0.19, and a uniform one nothing.
_WORTH_A_SPLIT = 0.2
_DEEPEST = 7
_NEGLIGIBLE = 30  # Points this far below the heaviest, in log-weight, are left out.


@dataclass(frozen=True)
class Proposal:
    """Arrays start with an axis of components. Each root is lower triangular."""

    shares: Array
    centres: Array
    roots: Array

    @classmethod
    def standard(cls, size: int) -> "Proposal":
        return cls(np.ones(1), np.zeros((1, size)), np.eye(size)[None])

    def __len__(self) -> int:
        return len(self.shares)

    def mixed(self, other: "Proposal", share: float) -> "Proposal":
        """With that share of its points from the other."""
        shares = np.concatenate([(1 - share) * self.shares, share * other.shares])
        return Proposal(shares, np.vstack([self.centres, other.centres]), np.vstack([self.roots, other.roots]))

    def log_ratio(self, points: Array) -> Array:
        """Of the density of N(0, I) to its own."""
        density = np.full(points.shape[1], -np.inf)
        for share, centre, root in zip(self.shares, self.centres, self.roots, strict=True):
            scores = np.linalg.solve(root, points - centre[:, None])
            density = np.logaddexp(density, np.log(share) - _volume(root) - np.square(scores).sum(axis=0) / 2)
        return -np.square(points).sum(axis=0) / 2 - density

    def place(self, points: Array, log_weights: Array, components: Array) -> tuple[Array, Array]:
        """Move points of rules for N(0, I) to their components, and weight them so that all stand for N(0, I)."""
        moved = np.empty_like(points)
        for index, (centre, root) in enumerate(zip(self.centres, self.roots, strict=True)):
            moved[:, components == index] = centre[:, None] + root @ points[:, components == index]
        return moved, log_weights + self.log_ratio(moved)

    @classmethod
    def fit(cls, points: Array, log_weights: Array, free: Array, width: float = 1.0, split: bool = True) -> "Proposal":
        """To weighted points, in the `free` coordinates. Modes and bent ridges get several components."""
        kept = log_weights > log_weights.max() - _NEGLIGIBLE
        weights = special.softmax(log_weights[kept])
        parts = _cover(points[free][:, kept], weights, np.eye(free.sum()), _DEEPEST * split)[1]
        # A light mode far away can rule a variance, so it gets more than its share.
        shares = np.sqrt([mass for mass, _, _ in parts])
        shares = 0.8 * shares / shares.sum() + 0.2 / len(parts)
        centres, roots = np.zeros((len(parts), len(free))), np.tile(np.eye(len(free)), (len(parts), 1, 1))
        for index, (_, centre, root) in enumerate(parts):
            centres[index, free], roots[index][np.ix_(free, free)] = centre, width * root
        return cls(shares, centres, roots)


def _volume(root: Array) -> float:
    return float(np.log(np.abs(root.diagonal())).sum())


def _cover(points: Array, weights: Array, parent: Array, depth: int) -> tuple[float, list[tuple[float, Array, Array]]]:
    """The entropy of the best cover, and its (mass, centre, root). It halves all the way down, and then prunes."""
    mass, size = float(weights.sum()), len(points)
    centre, effective = points @ weights / mass, mass**2 / float(weights @ weights)
    if effective < 3 * (size + 1):
        # Too few to show their own spread, so the next round of points must look again.
        return _volume(parent / 3), [(mass, centre, parent / 3)]
    deviations = points - centre[:, None]
    root = np.transpose(np.linalg.qr((deviations * np.sqrt(weights / mass)).T, mode="r")) + 1e-13 * np.eye(size)
    # A volume that is fitted to few points comes out too small, by about this much.
    whole = _volume(root) + size * (size + 3) / (2 * effective), [(mass, centre, root)]
    side = np.linalg.svd(root)[0][:, 0] @ deviations > 0
    if not depth or effective < 8 * (size + 1) or side.all() or not side.any():
        return whole
    halves = [_cover(points[:, half], weights[half], root, depth - 1) for half in (side, ~side)]
    shares = np.array([weights[side].sum(), weights[~side].sum()]) / mass
    entropy = float(shares @ ([entropy for entropy, _ in halves] - np.log(shares)))
    return (entropy, halves[0][1] + halves[1][1]) if entropy < whole[0] - _WORTH_A_SPLIT else whole
