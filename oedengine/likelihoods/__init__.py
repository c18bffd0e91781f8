"""The laws of a reading's noise, one to a file."""

from oedengine.likelihoods.base import Likelihood
from oedengine.likelihoods.normal import Normal
from oedengine.problem.parts import Noise


def likelihood_class(noise: Noise) -> type[Likelihood]:
    return Normal
