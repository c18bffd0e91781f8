"""The grids from now to the end and the transitions between them, laid out for the kernels."""

from functools import cached_property

import numpy as np
from scipy import sparse

from oedengine.arrays import Array
from oedengine.methods.base import TooLarge
from oedengine.methods.steps import Timeline, fine_timeline
from oedengine.methods.zakai.filtering import Posterior
from oedengine.methods.zakai.grids import Grid
from oedengine.methods.zakai.propagator import Propagator
from oedengine.methods.zakai.transitions import Transitions, factored
from oedengine.study import Study

_MOST_BYTES = 3e9
# Transitions between grids this small are multiplied out, if nothing happens at the node between them.
_SMALL = 600


class Chain:
    """Arrays over atoms run through all the nodes; see `kernels`."""

    def __init__(self, study: Study, times: Array, halvings: int, present: Posterior) -> None:
        """`present` is the law now, given the study's data."""
        self.study, self.present = study, present
        self.propagator = Propagator(study, self.present.propagator.cells, self.present.propagator.box)
        fine = fine_timeline(study, times, halvings, self.propagator.shape.fineness)
        self.bytes = 0.0
        """The most that it needs, with the workspaces of two threads."""
        kept, self.grids, transitions = self._build(fine)
        self.nodes, self.index = fine.nodes[kept], np.searchsorted(kept, fine.index)
        self.starts = np.cumsum([0, *(len(grid.mass) for grid in self.grids)], dtype=np.int64)
        self.size = int(self.starts[-1])
        self.transitions = Transitions(list(map(factored, self.grids, transitions)))
        self.initial = self.grids[0].mass.astype(np.float32)
        jump = self.propagator.stepper.jump
        self.late = [jump(grid.x, float(time)) for grid, time in zip(self.grids, self.nodes, strict=True)]
        """Each node's atoms after its inputs."""
        self.jumps = np.array([late is not grid.x for late, grid in zip(self.late, self.grids, strict=True)])
        self.weights = np.array([fine.before[kept], fine.after[kept]])
        """`[side, node]`: of the utility before and after the node's inputs and readings."""

    def _build(self, fine: Timeline) -> tuple[list[int], list[Grid], list[sparse.csr_array]]:
        needed = (fine.before > 0) | (fine.after > 0)
        needed[fine.index] = True
        kept, grids, transitions = [0], [self.present.grid], list[sparse.csr_array]()
        for node in range(1, len(fine.nodes)):
            grid, matrix = self.propagator.step(grids[-1], float(fine.nodes[node - 1]), float(fine.nodes[node]), node)
            if transitions and not needed[node - 1] and max(matrix.shape) <= _SMALL:
                product = transitions[-1] @ matrix
                if product.nnz <= transitions[-1].nnz + matrix.nnz:
                    self.bytes -= self._bytes(transitions.pop())
                    matrix = product
                    del kept[-1], grids[-1]
            kept.append(node)
            grids.append(grid)
            parts = (matrix.data.astype(np.float32), matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32))
            transitions.append(sparse.csr_array(parts, shape=matrix.shape))
            self.bytes += self._bytes(matrix)
            if self.bytes > _MOST_BYTES:
                message = (
                    f"a grid of {len(grid.mass):,} cells over {len(fine.nodes):,} steps would not fit in memory; "
                    "lower solver.atoms or time.points, or choose another method"
                )
                raise TooLarge.at("solver.method", message)
        return kept, grids, transitions

    def _bytes(self, matrix: sparse.csr_array) -> float:
        return 22 * matrix.nnz + (1150 + 8 * len(self.study.system.sensors.row_channel)) * matrix.shape[1]

    @property
    def work(self) -> float:
        """Of one sample's two sweeps, in entries of the transition matrix."""
        return self.transitions.entries + (30 + len(self.study.system.sensors.row_channel)) * self.size

    def atoms(self, node: int) -> slice:
        return slice(self.starts[node], self.starts[node + 1])

    def readings(self, node: int) -> Array:
        """g as `[row, atom]`, each row from its own side of the inputs."""
        sensors, time = self.study.system.sensors, float(self.nodes[node])
        g = sensors.read(time, self.late[node])
        if self.jumps[node] and sensors.before_inputs.any():
            g[sensors.before_inputs] = sensors.read(time, self.grids[node].x)[sensors.before_inputs]
        return g

    @cached_property
    def signals(self) -> Array:
        """h as `[row, atom]`, less its mean so that single precision serves."""
        table = np.zeros((len(self.study.system.sensors.row_channel), self.size), dtype=np.float32)
        for node in self.index:
            h = self.study.system.sensors.whiten(float(self.nodes[node]), self.readings(node))
            table[:, self.atoms(node)] = np.clip(h - (h @ self.grids[node].mass)[:, None], -1e12, 1e12)
        return table

    @cached_property
    def signal_variances(self) -> Array:
        """`[row, node]`, without new readings."""
        mass = np.concatenate([grid.mass for grid in self.grids])
        return np.add.reduceat(np.square(self.signals) * mass, self.starts[:-1], axis=1)

    @cached_property
    def exact_signals(self) -> tuple[Array, Array]:
        """The signal and the sd of one whole reading, each `[row, atom]`, in units of a typical sd."""
        sensors = self.study.system.sensors
        signals, sds = np.ones((2, len(sensors.row_channel), self.size), dtype=np.float32)
        for node in self.index:
            time, g, mass = float(self.nodes[node]), self.readings(node), self.grids[node].mass
            sd = sensors.sd(time, g)
            g, unit = sensors.decorrelate(time, g), (sd @ mass)[:, None]
            signals[:, self.atoms(node)] = np.clip((g - (g @ mass)[:, None]) / unit, -1e9, 1e9)
            sds[:, self.atoms(node)] = np.maximum(sd / unit, 1e-6)
        return signals, sds
