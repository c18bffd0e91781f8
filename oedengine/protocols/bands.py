"""What the model predicts that a protocol's subjects will read."""

import numpy as np

from oedengine.arrays import Array
from oedengine.model.controls import Controls
from oedengine.model.effects import checked
from oedengine.model.prior import quantile
from oedengine.model.system import System
from oedengine.problem.distributions import Samples
from oedengine.solving.bands import MOST_BANDS


def subjects(system: System, controls: Controls, settings: Array, z: Array, scores: Array) -> Array:
    """`x[variable, draw]` of a free system, for the prior's `z` and for `scores[effects and covariates, draw]`."""
    count, values = len(system.effects.variables), system.prior.draw(z)
    columns = np.repeat(settings[:, None], scores.shape[1], axis=1)
    leaders: dict[object, int] = {}
    for place, (row, law) in enumerate(controls.laws.items()):
        leader = leaders.setdefault((law.group if isinstance(law, Samples) else None) or row, count + place)
        columns[row] = quantile(law, scores[leader]) if np.isnan(settings[row]) else settings[row]
    sources = system.sources(values, columns)
    if count:
        x = np.nan_to_num(system.initial_under(system.start, sources))
        matrices = checked(system.effects.covariance(system.scope, system.variables), system.start, x)
        # A Cholesky root keeps each effect with its own score, so that the draws move smoothly with the controls.
        padded = matrices * (1 + 1e-8 * np.eye(count)) + 1e-300 * np.eye(count)
        sources = system.sources(values, columns, np.einsum("mij,jm->im", np.linalg.cholesky(padded), scores[:count]))
    return system.initial_under(system.start, sources)


def shown_rows(system: System, channels: Array) -> Array:
    """The rows of the channels that are read, and then as many others as there is room for."""
    unread = ~np.isin(system.sensors.row_channel, channels)
    return np.sort(np.argsort(unread, kind="stable")[:MOST_BANDS])
