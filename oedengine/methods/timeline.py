"""The nodes that a filter steps through, and the weight of the utility at each."""

from dataclasses import dataclass

import numpy as np

from oedengine.arrays import Array, merge_times
from oedengine.model.system import Model


@dataclass(frozen=True)
class Timeline:
    nodes: Array
    """Ascending, from now to the end."""
    index: Array
    """The node of each of the method's times."""
    before: Array
    """`[node]`: the weight of the utility before the node's inputs and readings."""
    after: Array
    """`[node]`: the weight of the utility after them, `final` included."""


def timeline(model: Model, times: Array, extra: Array | None = None) -> Timeline:
    """Nodes at the times, now, the end, the model's breaks, and any `extra` that a running objective needs."""
    wanted = np.concatenate([[model.now, model.end], model.breaks, [] if extra is None else extra])
    nodes = merge_times(times, wanted[(wanted >= model.now) & (wanted <= model.end)], model.slack)
    halves = model.goal.running * np.diff(nodes) / 2
    return Timeline(nodes, np.searchsorted(nodes, times), np.append(0.0, halves), np.append(halves, model.goal.final))
