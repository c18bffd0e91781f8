"""A population's first-order Fisher matrix from the readings' whole covariance, by central differences."""

from collections.abc import Callable, Collection

import numpy as np

Law = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]
"""From the parameters to one subject's mean, its slopes Z in the effects, their covariance, and the noise variances."""

_STEP = 1e-4


def slopes(function: Callable[[np.ndarray], np.ndarray], size: int) -> np.ndarray:
    """`[reading, effect]` at 0, by a complex step, so that it can be differenced again."""
    return np.array([function(1e-30j * row).imag / 1e-30 for row in np.eye(size)]).reshape(size, -1).T


def _moments(law: Law, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean, z, omega, noise = law(values)
    return mean, z @ omega @ z.T + np.diag(noise)


def fisher(law: Law, values: np.ndarray, blind: Collection[int]) -> np.ndarray:
    """The parameters in `blind` are taken not to move the covariance."""
    means, spreads = [], []
    for index, step in enumerate(np.diag(_STEP * values)):
        (up, wide), (down, narrow) = _moments(law, values + step), _moments(law, values - step)
        means.append((up - down) / (2 * step[index]))
        spreads.append((wide - narrow) / (2 * step[index]) * (index not in blind))
    inverse = np.linalg.inv(_moments(law, values)[1])
    scaled = inverse @ np.array(spreads)
    return np.array(means) @ inverse @ np.transpose(means) + np.einsum("aij,bji->ab", scaled, scaled) / 2


def shrinkage(law: Law, values: np.ndarray) -> np.ndarray:
    _, z, omega, _ = law(values)
    return np.diag(omega - omega @ z.T @ np.linalg.solve(_moments(law, values)[1], z @ omega)) / np.diag(omega)
