"""How far readings fall from what a filter on weighted atoms expected."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy import special

from oedengine.arrays import Array
from oedengine.model.sensors import Observation
from oedengine.model.system import System


def innovation_chi_square(system: System, observation: Observation, x: Array, mass: Array) -> float:
    """χ² of a reading, for the law of `x[variable, atom]` just before it."""
    rows = system.sensors.channels[observation.channel].rows
    misfit = observation.whitened[:, None] - system.sensors.whitened(observation.time, x)[rows]
    misfit *= np.sqrt(observation.count)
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
