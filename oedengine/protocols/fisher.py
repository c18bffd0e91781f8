"""One subject's Fisher matrix to first order in its random effects, without forming the readings' covariance.

In units of the noise, V = Z Ω Zᵀ + I. A parameter a moves the mean by J_a, and V by B_a Zᵀ + Z B_aᵀ + diag(u_a).
The matrix JᵀV⁻¹J + ½ tr(V⁻¹ ∂_a V V⁻¹ ∂_b V) needs only sums of products over the readings, which are the moments.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from oedengine.arrays import Array


@dataclass(frozen=True)
class Roles:
    """Which of the shared unknowns move what, as indices among them."""

    size: int
    mean: Array
    noise: Array
    spread: Array
    """They move Ω or Z."""

    @cached_property
    def placing(self) -> Array:
        """`[unknown, role]`: 1 where the role, counted through all three lists, is that unknown's."""
        return np.eye(self.size)[:, np.concatenate([self.mean, self.noise, self.spread])]


def moments(slopes: Array, noise: Array, effects: Array, spread: Array, counts: Array) -> Array:
    """From J, u and Z as `[..., reading, column]`, and B as `[..., reading, unknown, effect]`.

    Each reading counts by its number. Dividing its variance by that instead would lose what replicates tell of the
    noise.
    """
    by_noise = noise[..., None] * effects[..., None, :]
    flat = [part.reshape(*part.shape[:-2], part.shape[-2] * part.shape[-1]) for part in (spread, by_noise)]
    rows = np.concatenate([slopes, noise, effects, *flat], axis=-1)
    return (rows * counts[..., None]).mT @ rows


def remaining(sums: Array, covariance: Array, roles: Roles) -> Array:
    """The covariance of a subject's effects given its readings."""
    first, size = len(roles.mean) + len(roles.noise), covariance.shape[-1]
    return np.linalg.solve(
        np.eye(size) + covariance @ sums[..., first : first + size, first : first + size], covariance
    )


def fisher(sums: Array, covariance: Array, roles: Roles) -> Array:
    """`[..., unknown, unknown]`, from the moments and from Ω as `[..., effect, effect]`."""
    means, noises, spreads, size = len(roles.mean), len(roles.noise), len(roles.spread), covariance.shape[-1]
    j, u, s = slice(0, means), slice(means, means + noises), slice(means + noises, means + noises + spreads)
    batch = sums.shape[:-2]
    blocks = np.zeros((*batch, s.stop, s.stop))
    blocks[..., j, j], blocks[..., u, u] = sums[..., j, j], sums[..., u, u] / 2
    if size:
        z = slice(u.stop, u.stop + size)
        b, y = slice(z.stop, z.stop + spreads * size), slice(z.stop + spreads * size, None)
        pulled = covariance @ sums[..., z, :]
        # Solving for each column loses fewer digits to precise readings than multiplying by the inverse would.
        both = np.concatenate([pulled, np.broadcast_to(covariance, (*batch, size, size))], axis=-1)
        both = np.linalg.solve(np.eye(size) + pulled[..., z], both)
        absorbed, left = both[..., :-size], both[..., -size:]
        marginal = sums[..., : b.stop] - sums[..., :, z] @ absorbed[..., : b.stop]
        blocks[..., j, j] = marginal[..., j, j]
        blocks[..., s, s] = _traces(marginal[..., z, b], spreads) + _weighed(marginal[..., b, b], marginal[..., z, z])
        blocks[..., u, s] = _weighed(marginal[..., y, b], np.eye(size) - absorbed[..., z])
        blocks[..., s, u] = blocks[..., u, s].mT
        blocks[..., u, u] += _traces(absorbed[..., y], noises) / 2 - _weighed(sums[..., y, y], left)
    return roles.placing @ blocks @ roles.placing.T


def _traces(side_by_side: Array, count: int) -> Array:
    """tr(X_a X_b) for so many square matrices X."""
    *batch, size, _ = side_by_side.shape
    each = side_by_side.reshape(*batch, size, count, size).swapaxes(-3, -2)
    return each.reshape(*batch, count, size * size) @ each.mT.reshape(*batch, count, size * size).mT


def _weighed(blocks: Array, weights: Array) -> Array:
    """Σ_ij weights_ij · block_ij, for each square block."""
    size, (*batch, rows, columns) = weights.shape[-1], blocks.shape
    each = blocks.reshape(*batch, rows // size, size, columns // size, size).swapaxes(-3, -2)
    summed = each.reshape(*batch, rows * columns // size**2, size * size) @ weights.reshape(*batch, size * size, 1)
    return summed.reshape(*batch, rows // size, columns // size)
