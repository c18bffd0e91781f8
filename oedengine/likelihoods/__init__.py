"""The laws of a reading's noise, one to a file."""

from collections.abc import Callable

from oedengine.likelihoods.base import Likelihood
from oedengine.likelihoods.binomial import Binomial
from oedengine.likelihoods.gaussian import Gaussian
from oedengine.likelihoods.laplace import Laplace
from oedengine.likelihoods.lognormal import Lognormal
from oedengine.likelihoods.negative_binomial import NegativeBinomial
from oedengine.likelihoods.normal import Normal
from oedengine.likelihoods.poisson import Poisson
from oedengine.likelihoods.student import Student
from oedengine.problem.names import Scope
from oedengine.problem.sections import Sensor, Time

_LAWS: dict[str, Callable[[Sensor, Scope, str, Time], Likelihood]] = {
    "normal": Gaussian,
    "lognormal": Lognormal,
    "laplace": Laplace,
    "student": Student,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "binomial": Binomial,
}


def likelihood_of(sensor: Sensor, scope: Scope, path: str, time: Time) -> Likelihood:
    if sensor.noise.plain and not (law := Normal(sensor, scope, path, time)).modelled:
        return law
    return _LAWS[sensor.noise.distribution](sensor, scope, path, time)
