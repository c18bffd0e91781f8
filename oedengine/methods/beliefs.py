"""What weighted atoms say about one variable, and whether the data fit the model."""

import numpy as np
from scipy import special

from oedengine.arrays import Array
from oedengine.results import Marginal, Notice

_POINTS = 201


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
    share = min(0.6, 0.5 * float(weights @ weights) ** 0.2)
    width = max(share * float(sd), 1e-4 * (x[-1] - x[0]))
    shrunk = mean + (values - mean) * np.sqrt(1 - share**2)
    reach = 12 * max(float(sd), width)
    mass, edges = np.histogram(shrunk, 2048, (float(mean - reach), float(mean + reach)), weights=weights)
    kernel = np.exp(-0.5 * ((x[:, None] - (edges[1:] + edges[:-1]) / 2) / width) ** 2)
    return kernel @ mass / (width * np.sqrt(2 * np.pi))


def marginal(prior: Array, prior_weights: Array, posterior: Array, posterior_weights: Array) -> Marginal | None:
    """Both densities on points that resolve both; None for a variable that is known."""
    ends = np.array([2e-4, 1 - 2e-4])
    spans = [quantiles(prior, prior_weights, ends), quantiles(posterior, posterior_weights, ends)]
    if np.ptp(spans[0]) <= 1e-12 * np.abs(spans[0]).max():
        return None
    pads = [max(0.1 * np.ptp(span), 1e-3 * np.ptp(spans[0])) for span in spans]
    x = np.unique([np.linspace(span[0] - pad, span[1] + pad, _POINTS) for span, pad in zip(spans, pads, strict=True)])
    return Marginal(
        x=x.tolist(),
        prior=_density(prior, prior_weights, x).tolist(),
        posterior=_density(posterior, posterior_weights, x).tolist(),
    )


def unexplained_data(chi_square: float, readings: int) -> list[Notice]:
    """A notice if the misfit, which should follow χ² with as many degrees as numbers read, is beyond chance."""
    if not readings or special.chdtrc(readings, chi_square) > 1e-3:
        return []
    message = (
        f"The model cannot explain the data: they miss it by {np.sqrt(chi_square / readings):.3g} sd on average, "
        "where about 1 is expected. Check the values, their units, "
        "the noise and the priors before trusting this result."
    )
    return [Notice(code="unexplained_data", message=message)]
