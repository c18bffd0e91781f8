"""Which unknowns all subjects share, and the draws and covariates that a Fisher matrix is averaged over."""

import numpy as np
from scipy import special

from oedengine.arrays import Array
from oedengine.methods.gaussian.fitting import normal_points
from oedengine.model.controls import Controls
from oedengine.model.prior import quantile
from oedengine.problem.distributions import Samples
from oedengine.protocols.guesses import precisions
from oedengine.study import Study

# Gauss–Hermite nodes beyond this many lie where a normal covariate has no subjects.
_MOST_NODES = 24
_MOST_LISTED = 1024


class SharedUnknowns:
    """Indices are among the prior's unknowns. With several subjects, an unknown initial state is each one's own."""

    def __init__(self, study: Study) -> None:
        self._study, system = study, study.system
        self._prior = prior = system.prior
        count = len(system.parameters) if study.problem.is_population else len(prior.names)
        self.shared, self.own = np.arange(count), np.arange(count, len(prior.names))
        tangents = prior.tangents(np.zeros((prior.dimension, 1)))[:, :, 0]
        lengths = _lengths(tangents)
        correlation = tangents @ tangents.T / np.outer(lengths, lengths)
        self.own_scales, self.own_correlation = lengths[count:], correlation[count:, count:]
        proper = np.flatnonzero(~prior.flat[:count])
        self.precision = np.zeros((count, count))
        """Of the priors, in the coordinates that `scales` gives. A guess has none."""
        self.precision[np.ix_(proper, proper)] = np.linalg.inv(
            correlation[np.ix_(proper, proper)] + 1e-14 * np.eye(len(proper))
        )
        self.names = prior.names[:count]
        own, weak = (values * lengths[:count] ** 2 for values in precisions(study.problem, self.names))
        self.added, self.weak = own, weak
        """`[shared]`, likewise: the precision of each guess's own prior, and of the weak one that it may be given."""
        self.drawn = bool(prior.mixing[:count].any())
        """Whether any shared unknown has a distribution."""

    def points(self, count: int) -> Array:
        """`z[dimension, draw]` of the prior."""
        return normal_points(self._study, self._prior.dimension, count if self.drawn else 1)

    def at(self, z: Array) -> tuple[Array, Array]:
        """`[unknown, draw]`: the values, with own ones at their medians; and `[shared, draw]`: the unit of each."""
        values = self._prior.draw(z)
        values[self.own] = self._prior.medians[self.own, None]
        return values, _lengths(self._prior.tangents(z))[self.shared]


def _lengths(tangents: Array) -> Array:
    """A prior without any spread gets a tiny one, which leaves its unknown as good as known."""
    return np.maximum(np.sqrt(np.square(tangents).sum(axis=1)), 1e-150)


def covariate_nodes(study: Study, controls: Controls, count: int) -> tuple[Array, Array]:
    """`[setting, node]` and `[node]`: values of the covariates that subjects draw, and the weight of each."""
    laws = controls.laws
    sources = {row: (law.group if isinstance(law, Samples) else None) or row for row, law in laws.items()}
    leaders, first = list(dict.fromkeys(sources.values())), next(iter(laws.values()), None)
    if len(leaders) == 1 and not isinstance(first, Samples):
        scores, weights = special.roots_hermitenorm(min(count, _MOST_NODES))
        scores, weights = scores[None, weights > 1e-9], weights[weights > 1e-9]
    else:
        listed = len(first.values) if len(leaders) == 1 and isinstance(first, Samples) else None
        # Listed values are few enough to take them all, unless a search wants far fewer.
        count = listed if listed and listed <= min(4 * count, _MOST_LISTED) else count
        scores = normal_points(study, len(leaders), count if laws else 1)
        weights = np.ones(scores.shape[1])
    values = np.zeros((len(controls.variables), len(weights)))
    for row, law in laws.items():
        values[row] = quantile(law, scores[leaders.index(sources[row])])
    if not laws:
        return values, weights
    values, place = np.unique(values, axis=1, return_inverse=True)
    return values, np.bincount(place.ravel(), weights) / weights.sum()


def filled(settings: Array, covariates: Array) -> Array:
    """`[setting, protocol, node]`, from `settings[protocol, setting]` and the covariates' values."""
    return np.where(np.isnan(settings.T)[:, :, None], covariates[:, None], settings.T[:, :, None])
