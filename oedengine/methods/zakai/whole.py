"""The filter for whole readings whose laws are not normal. The kernel moves the law, and each law weighs it."""

import numpy as np
from scipy import special

from oedengine.arrays import Array
from oedengine.methods.zakai import kernels
from oedengine.methods.zakai.chain import Chain
from oedengine.methods.zakai.workspace import Workspace


class WholeFilter:
    def __init__(self, chain: Chain, counts: Array) -> None:
        self._chain, channels = chain, chain.study.system.sensors.channels
        by_node = np.zeros((len(chain.nodes), len(channels)))
        np.add.at(by_node, chain.index, counts.T)
        self.nodes = np.flatnonzero((by_node > 0.5).any(axis=1))
        index, table = np.zeros(len(chain.nodes) + 1, dtype=np.int64), np.empty((0, 0), dtype=np.float32)
        self._no_readings = index, index, table.ravel(), index, table, table
        self._both, self._readings = np.ones(len(chain.nodes), dtype=bool), []
        for node in self.nodes.tolist():
            g, used = chain.readings(node), np.flatnonzero(by_node[node] > 0.5)
            parts = [(channels[own].likelihood, g[channels[own].rows], by_node[node, own]) for own in used]
            self._readings.append((np.argsort(parts[0][1][0], kind="stable"), parts))

    def __call__(self, space: Workspace, done: int, normals: Array, seed: Array) -> None:
        """Fill in the laws past `done` nodes. `normals[node, sample]` pick true atoms, and `seed` the readings."""
        chain, generator, laws = self._chain, np.random.default_rng(seed.view(np.uint32).ravel()), space.laws
        model = chain.starts, chain.transitions.forward.arrays, chain.initial, self._no_readings

        def advance(last: int) -> None:
            kernels.forward((done, last), *model, seed, seed, self._both, laws, space.work[0])

        for node, scores, (order, parts) in zip(self.nodes.tolist(), normals, self._readings, strict=True):
            advance(node + 1)
            done, t, predicted = node + 1, np.array(chain.nodes[node]), laws[0][chain.atoms(node)]
            reached = np.cumsum(predicted[order], axis=0, dtype=float)
            truths = order[(reached[:-1] < special.ndtr(scores).clip(1e-7, 1 - 1e-7) * reached[-1]).sum(axis=0)]
            logs = np.log(predicted, out=np.full(predicted.shape, -np.inf), where=predicted > 0)
            for law, g, count in parts:
                truth = g[:, None, truths]
                statistics = law.statistics(t, truth, truth, count, generator)
                logs += law.log_likelihood(t, g[:, :, None], truth, statistics, count).sum(axis=0)
            posterior = special.softmax(logs, axis=0)
            laws[1][chain.atoms(node)] = np.where(posterior > 1e-30, posterior, 0)
        advance(len(chain.nodes))
