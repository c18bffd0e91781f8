"""What weighted atoms say about one variable, and whether the data fit the model."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np
from scipy import special

from oedengine.arrays import ROUNDING, Array
from oedengine.model.sensors import Observation
from oedengine.model.system import System
from oedengine.results import Marginal, Notice

Law = tuple[Array, Array]
"""Values and their weights."""
_POINTS = 201  # Of a density.
_NARROWEST = 1e-150  # The variance of a narrower law underflows.
_IMPLAUSIBLE = 1e-3  # The chance of a misfit below which the data are doubted.


def moments(values: Array, weights: Array) -> tuple[Array, Array]:
    """The mean and sd over the last axis, for weights that sum to 1."""
    mean = values @ weights
    return mean, np.sqrt(np.square(values - mean[..., None]) @ weights)


def quantiles(values: Array, weights: Array, levels: Array) -> Array:
    order = np.argsort(values)
    return np.interp(levels, np.cumsum(weights[order]) - weights[order] / 2, values[order])


def _density(values: Array, weights: Array, x: Array) -> Array:
    """A Gaussian kernel estimate, on values shrunk towards their mean so that it keeps their variance."""
    mean, sd = moments(values, weights)
    share = min(0.6, 0.9 * float(weights @ weights) ** 0.2)
    width = max(share * float(sd), 1e-4 * (x[-1] - x[0]))
    # Measured from the mean, since a law may be so narrow that its bins would differ only by rounding.
    shrunk, x = (values - mean) * np.sqrt(1 - share**2), x - mean
    reach = 12 * max(float(sd), width)
    mass, edges = np.histogram(shrunk, 2048, (-reach, reach), weights=weights)
    kernel = np.exp(-0.5 * ((x[:, None] - (edges[1:] + edges[:-1]) / 2) / width) ** 2)
    return kernel @ mass / (width * np.sqrt(2 * np.pi))


def marginals(names: list[str], priors: Iterable[Law], posteriors: Iterable[Law]) -> dict[str, Marginal]:
    found = zip(names, map(_marginal, priors, posteriors), strict=True)
    return {name: marginal for name, marginal in found if marginal}


def _marginal(prior: Law, posterior: Law) -> Marginal | None:
    """Both densities on points that resolve both; None for a variable that is known."""
    ends = np.array([2e-4, 1 - 2e-4])
    spans = [quantiles(*law, ends) for law in (prior, posterior)]
    if np.ptp(spans[0]) <= max(ROUNDING * np.abs(spans[0]).max(), _NARROWEST):
        return None
    pads = [max(0.1 * np.ptp(span), 1e-3 * np.ptp(spans[0])) for span in spans]
    x = np.unique([np.linspace(span[0] - pad, span[1] + pad, _POINTS) for span, pad in zip(spans, pads, strict=True)])
    before, after = (_density(*law, x).tolist() for law in (prior, posterior))
    return Marginal(x=x.tolist(), prior=before, posterior=after)


def unexplained_data(chi_square: float, readings: int) -> list[Notice]:
    """A notice if the misfit, which should follow χ² with as many degrees as numbers read, is beyond chance."""
    if not readings or special.chdtrc(readings, chi_square) > _IMPLAUSIBLE:
        return []
    message = (
        f"The model cannot explain the data: they miss it by {np.sqrt(chi_square / readings):.3g} sd on average, "
        "where about 1 is expected. Check the values, their units, "
        "the noise and the priors before trusting this result."
    )
    return [Notice(code="unexplained_data", message=message)]


def innovation_chi_square(system: System, observation: Observation, x: Array, mass: Array) -> float:
    """χ² of a reading, for the law of `x[variable, atom]` just before it."""
    width = system.sensors.channels[observation.channel].sensor.width
    misfit = system.sensors.misfit(observation, x)[:width]
    if len(misfit) == 1:
        # From its exact tail probability, so that a skewed forecast raises no false alarm.
        tail = min(special.logsumexp(special.log_ndtr(side * misfit[0]), b=mass) for side in (1, -1))
        return float(special.ndtri_exp(tail) ** 2)
    mean = misfit @ mass
    spread = misfit - mean[:, None]
    variances, directions = np.linalg.eigh((spread * mass) @ spread.T)
    return float((mean @ directions) ** 2 @ (1 / (1 + np.maximum(variances, 0))))


def by_node(system: System, observations: Sequence[Observation], nodes: Array) -> dict[int, list[Observation]]:
    """The observations that belong to each node."""
    found = defaultdict(list)
    for observation in observations:
        if observation.count > 0:
            node = int(np.searchsorted(nodes, observation.time - system.slack))
            found[min(node, len(nodes) - 1)].append(observation)
    return found
