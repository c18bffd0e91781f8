"""The `zakai` method. What needs the kernels is imported when it is first used."""

from collections import OrderedDict
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from oedengine.arrays import Array
from oedengine.methods.base import Ask, Belief, Settled
from oedengine.methods.sampled import SampledMethod, Sampler
from oedengine.methods.steps import split_level
from oedengine.methods.zakai.layout import Layout
from oedengine.model.sensors import Observation
from oedengine.model.system import Model

if TYPE_CHECKING:
    from oedengine.methods.zakai.sweep import Objective

# By dimension: samples in a block and in a replicate, and the work that one iteration may take.
_BLOCK = {1: 512, 2: 64, 3: 32}
_GROUP = {1: 128, 2: 32, 3: 32}
_ITERATION_WORK = {1: 2.5e9, 2: 1.5e10, 3: 1.5e10}
# Chains are kept for reuse while their work adds up to less than this.
_KEPT_WORK = 1.5e7
_MOST_BYTES = 2e9


class Zakai(SampledMethod):
    name = "zakai"
    convex = False

    def __init__(self, model: Model, times: Array, level: int = 0) -> None:
        super().__init__(model, times, level)
        self.halvings, self.cell_level = split_level(level)
        self._dimension = Layout.of(model).dimension
        self.block_size, self.group_size = _BLOCK[self._dimension], _GROUP[self._dimension]

    @classmethod
    def obstacle(cls, model: Model) -> str | None:
        if model.runs:
            return "the model is given by simulations, not equations"
        if model.prior.flat.any():
            return "a parameter is a guess, and has no prior"
        if not model.states:
            return "the model has no states"
        if Layout.of(model).dimension > 3:
            return "more than three states and parameters are uncertain"
        if not model.problem.linear and model.diffusion.function.shape[1] > 6:
            return "there are more than six sources of noise"
        if cls.memory(model) > _MOST_BYTES:
            return "its grid would not fit in memory over so many times"
        return None

    @classmethod
    def memory(cls, model: Model) -> float:
        layout = Layout.of(model)
        atoms = layout.cells(0) ** layout.dimension * max(len(model.grid), 32)
        entries = (20, 60, 120)[layout.dimension - 1]
        return 0.8 * atoms * (1400 + 8 * len(model.sensors.row_channel) + 16 * entries)

    @cached_property
    def objective(self) -> "Objective":
        from oedengine.methods.zakai.chain import Chain
        from oedengine.methods.zakai.sweep import Objective

        kept: OrderedDict[tuple[bytes, int], Objective] = self.model.keep("chains", OrderedDict)
        key = (self.times.tobytes(), self.level)
        found = kept.pop(key, None) or Objective(Chain(self.model, self.times, self.level))
        kept[key] = found
        while len(kept) > 8 or sum(objective.chain.work for objective in kept.values()) > _KEPT_WORK:
            kept.popitem(last=False)
        return found

    @cached_property
    def most_samples(self) -> int:  # type: ignore[override]
        affordable = _ITERATION_WORK[self._dimension] / self.objective.chain.work
        return int(2 ** np.clip(np.floor(np.log2(affordable)), 7, 14))

    @cached_property
    def report_samples(self) -> int:  # type: ignore[override]
        return 2 * self.most_samples

    def sampler(self, counts: Array, ask: Ask) -> Sampler:
        from oedengine.methods.zakai.sweep import Sweep

        return Sweep(self.objective, counts, ask).prepared()

    def settle(self, counts: Array) -> Settled:
        from oedengine.methods.zakai.resolution import settle

        return settle(self, counts)

    def filter(self, observations: Sequence[Observation], times: Array) -> Belief:
        from oedengine.methods.zakai.history import belief

        layout = Layout.of(self.model)
        level = max(self.cell_level, min((3, 1, 0)[self._dimension - 1], layout.last_level))
        return belief(self.model, layout.cells(level), observations, times)
