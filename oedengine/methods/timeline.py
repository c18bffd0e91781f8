"""The nodes that a filter steps through, and the weight of the utility at each."""

from dataclasses import dataclass

import numpy as np

from oedengine.arrays import Array, merge_times
from oedengine.study import Study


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


def timeline(study: Study, times: Array, extra: Array | None = None) -> Timeline:
    """Nodes at the times, now, the end, the model's breaks, and any `extra` that a running objective needs."""
    system = study.system
    wanted = np.concatenate([[study.now, system.end], system.breaks, [] if extra is None else extra])
    nodes = merge_times(times, wanted[(wanted >= study.now) & (wanted <= system.end)], system.slack)
    halves = study.objective.running * np.diff(nodes) / 2
    return Timeline(
        nodes, np.searchsorted(nodes, times), np.append(0.0, halves), np.append(halves, study.objective.final)
    )
