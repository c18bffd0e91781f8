"""Gaussian laws as a mean and a square root, and how well readings fit them."""

import math

import numpy as np
from scipy import special

from oedengine.arrays import Array
from oedengine.errors import quote
from oedengine.methods.gaussian.algebra import square
from oedengine.methods.gaussian.sensitivities import Entries
from oedengine.model.system import System
from oedengine.results import Marginal, Notice

SCORES = np.linspace(-4.5, 4.5, 101)
# About one honest data set in five thousand is doubted.
_IMPLAUSIBLE = 1e-4
UNCHANGED = 1e-2  # A bounded figure moves by less than this share when a stand-in prior is widened.
Law = tuple[Array, Array]  # Means and sds.


def predict(root: Array, transition: Array, noise_root: Array) -> Array:
    return square(np.concatenate([transition @ root, noise_root[:, noise_root.any(axis=0)]], axis=1))


def read(root: Array, sensor: Array) -> tuple[Array, Array, float]:
    """Potter's update for one number with unit noise: the new root, the Kalman gain, and the innovation's sd."""
    seen = sensor @ root
    spread, response = 1 + seen @ seen, root @ seen
    return (root - np.outer(response / (spread + math.sqrt(spread)), seen), response / spread, math.sqrt(spread))


def normal_marginals(names: list[str], prior: Law, posterior: Law) -> dict[str, Marginal]:
    """From each law's means and sds. A variable that is known, or unbounded after the readings, has none."""

    def density(x: Array, mean: float, sd: float) -> list[float]:
        return list(np.exp(-0.5 * ((x - mean) / sd) ** 2) / (sd * math.sqrt(2 * math.pi)))

    found = {}
    for name, before, after in zip(names, np.transpose(prior), np.transpose(posterior), strict=True):
        if before[1] > 0 and 0 < after[1] < math.inf:
            x = np.unique([mean + sd * SCORES for mean, sd in (before, after) if sd < math.inf])
            found[name] = Marginal(x=list(x), prior=density(x, *before), posterior=density(x, *after))
    return found


def misfit_notices(
    system: System, entries: Entries, misfits: Array, priors: float = 0, fitted: int = 0
) -> list[Notice]:
    """`misfits[entry]` are N(0, 1) if the model is right. A fit adds its `priors`' χ², and has `fitted` guesses."""
    if not len(entries):
        return []
    total, freedom = misfits @ misfits + priors, len(entries) - fitted
    worst = int(np.abs(misfits).argmax())
    single = 2 * len(entries) * special.ndtr(-abs(misfits[worst]))
    if min(single, special.chdtrc(max(freedom, 1), total)) >= _IMPLAUSIBLE:
        return []
    sensor = system.sensors.channels[system.sensors.row_channel[entries.row[worst]]].name
    message = (
        f"The model does not explain the data: χ² is {total:.3g} where about {max(freedom, 1)} is expected, and the "
        f"reading of {quote(sensor)} at t = {entries.times[entries.place[worst]]:.4g} is {abs(misfits[worst]):.3g} "
        "sd "
        "off. Check the readings, their units, the noise and the priors."
    )
    return [Notice(code="unexplained_data", message=message)]


def bounded(narrow: Array, wide: Array) -> Array:
    """Figures from a wide stand-in for a flat prior, or infinity where a ten times wider one changes them."""
    return np.where(np.abs(wide - narrow) <= UNCHANGED * np.abs(narrow), narrow, np.inf)
