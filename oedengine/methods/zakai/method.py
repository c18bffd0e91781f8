"""The `zakai` method. What needs the kernels is imported when it is first used."""

from collections import OrderedDict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from oedengine.arrays import Array
from oedengine.designs.design import gathered
from oedengine.methods.base import COARSEST, Axis, Belief, Estimate, EstimateOptions, Inaccuracy, Resolution
from oedengine.methods.refinement import refine
from oedengine.methods.sampled import WIDEST_ERROR, SampledMethod, Sampler, paired_error
from oedengine.methods.zakai.shape import grid_shape
from oedengine.model.sensors import Observation
from oedengine.results import Notice
from oedengine.study import Study

if TYPE_CHECKING:
    from oedengine.methods.zakai.filtering import Posterior
    from oedengine.methods.zakai.sampler import ChainUtility
    from oedengine.methods.zakai.workspace import Workspaces

# By dimension: samples in a block and in a replicate, and the work that one iteration may take.
_BLOCK = {1: 512, 2: 64, 3: 32}
_GROUP = {1: 128, 2: 32, 3: 32}
_ITERATION_WORK = {1: 2.5e9, 2: 1.5e10, 3: 1.5e10}
# Chains are kept for reuse while their work adds up to less than this.
_KEPT_WORK = 2.5e7
_MOST_BYTES = 2e9
# By dimension: the errors to leave in the cells and in the steps, the samples that show them, and the work of a
# chain beyond which it is not refined.
_TOLERANCES = {1: (1.3e-3, 1.3e-3), 2: (5e-3, 2.6e-3), 3: (2e-2, 1.3e-2)}
_CHECK_SAMPLES = {1: 2048, 2: 256, 3: 128}
_MOST_WORK = {1: 4e6, 2: 1.6e7, 3: 2e7}
_MOST_HALVINGS, _MOST_REFINED_BYTES = 4, 3e8
# A posterior's sd, in cells, below which it is in doubt, and below which it is lost.
_NARROW, _LOST = 0.6, 0.3
# The probability that may pass the grid's edge without a warning.
_MOST_LOST = 1e-3
# A search may run on fewer cells if that changes a value by less than this share of the budget does.
_GUIDE_ERROR, _FEWEST_CELLS = 5e-3, 12
# The steps towards the best schedule with which that is tried.
_IMPROVEMENTS, _STREAM = 3, 7927
_ADVICE = 'Raise solver.atoms, or compare with solver.method "linearised"'


class _Shared:
    def __init__(self, study: Study) -> None:
        self.shape = grid_shape(study)
        self.present: dict[Resolution, Posterior] = {}
        self.recent: OrderedDict[tuple[bytes, Resolution], ChainUtility] = OrderedDict()

    @cached_property
    def spaces(self) -> "Workspaces":
        from oedengine.methods.zakai.workspace import Workspaces

        return Workspaces()


class Zakai(SampledMethod):
    name, form = "zakai", "grid"
    convex = keeps_resolutions = False
    shared: _Shared
    shared_class = _Shared

    def __init__(self, study: Study, times: Array, resolution: Resolution = COARSEST, shared: Any = None) -> None:
        super().__init__(study, times, resolution, shared)
        self._dimension = self.shared.shape.dimension
        self.block_size, self.group_size = _BLOCK[self._dimension], _GROUP[self._dimension]
        self.check_samples = _CHECK_SAMPLES[self._dimension]

    @classmethod
    def obstacle(cls, study: Study) -> str | None:
        system = study.system
        if system.runs or not system.states:
            return "the model has no equations for its states"
        if grid_shape(study).dimension > 3:
            return "more than three states and parameters are uncertain"
        if not study.problem.linear and system.diffusion.function.shape[1] > 6:
            return "there are more than six sources of noise"
        too_large = cls.memory(study) > _MOST_BYTES
        return "its grid would not fit in memory over so many times" if too_large else super().obstacle(study)

    @classmethod
    def memory(cls, study: Study) -> float:
        shape = grid_shape(study)
        atoms = shape.cells(0) ** shape.dimension * max(len(study.system.grid), 32)
        entries = (20, 60, 120)[shape.dimension - 1]
        return 0.8 * atoms * (1150 + 8 * len(study.system.sensors.row_channel) + 22 * entries)

    @cached_property
    def utility(self) -> "ChainUtility":
        from oedengine.methods.zakai.chain import Chain
        from oedengine.methods.zakai.filtering import follow
        from oedengine.methods.zakai.sampler import ChainUtility

        study, resolution, present, kept = self.study, self.resolution, self.shared.present, self.shared.recent
        if resolution not in present:
            cells = self.shared.shape.cells(resolution.atoms)
            present[resolution] = follow(study, cells, study.data, np.array([study.now]), resolution.steps)
        key = (self.times.tobytes(), resolution)
        kept[key] = found = kept.pop(key, None) or ChainUtility(
            Chain(study, self.times, resolution.steps, present[resolution]), self.shared.spaces
        )
        while len(kept) > 8 or sum(utility.chain.work for utility in kept.values()) > _KEPT_WORK:
            kept.popitem(last=False)
        return found

    @cached_property
    def most_samples(self) -> int:  # type: ignore[override]
        shape = self.shared.shape
        # A guide is there to save time, so it gets the samples of the first level. Its rows are shorter too.
        saving = max(shape.cells(0) / shape.cells(self.resolution.atoms), 1) ** (self._dimension + 0.5)
        affordable = _ITERATION_WORK[self._dimension] / (saving * self.utility.chain.work)
        return int(2 ** np.clip(np.floor(np.log2(affordable)), 7, 14))

    @cached_property
    def report_samples(self) -> int:  # type: ignore[override]
        return 2 * self.most_samples

    @property
    def fewest_report_samples(self) -> int:
        return min(super().fewest_report_samples, self.most_samples)

    @property
    def notices(self) -> list[Notice]:
        chain = self.utility.chain
        lost = max(chain.propagator.lost, chain.present.propagator.lost)
        message = (
            f"The states have such long tails that {lost:.1%} of the probability passes the grid's edge, "
            "where it is held back. Variances may be too small."
        )
        edge = [Notice(code="grid_edge", message=message)] * (lost > _MOST_LOST)
        return [*self.study.sde.notices, *chain.present.notices, *edge]

    def sampler(self, counts: Array, options: EstimateOptions) -> Sampler:
        from oedengine.methods.zakai.sampler import GridSampler

        return GridSampler(self.utility, counts, options).prepared()

    def prior_variances(self) -> Array:
        """Without readings all samples are alike."""
        counts = np.zeros((len(self.system.sensors.channels), len(self.times)))
        return self.estimate(counts, EstimateOptions(gain=False, variances=True, samples=1)).variances

    def guide(self, counts: Array, improve: Callable[[Array, Array], Array]) -> "Zakai | None":
        """The coarsest grid that scores these readings, and far better whole ones, as the grid that they need does."""
        solver, runtime = self.study.problem.solver, self.study.runtime
        if solver.atoms or runtime.out_of_time:
            return None
        refined = refine(self, counts, precisions=False, rough=True)
        if refined.failure or refined.notices:
            return None
        guide = fine = self.at_resolution(refined.method.resolution)
        options = EstimateOptions(samples=self.check_samples // 2, stream=(_STREAM,), paired=True)
        better = counts
        for _ in range(_IMPROVEMENTS):
            better = improve(better, fine.finer("atoms", -1).estimate(better, options).gain)
        designs = [counts, gathered(better, max(round(better.sum()), 1))]
        right = [fine.estimate(design, options) for design in designs]
        share = min(_GUIDE_ERROR, (solver.tolerance or 1) / 2)

        def agrees(coarse: Zakai, design: Array, reference: Estimate) -> bool:
            found = coarse.estimate(design, replace(options, gain=False))
            error = abs(found.value - reference.value) + paired_error(found, reference)
            return (
                error <= share * float(np.vdot(reference.gain, design)) and coarse._posterior_width(design) >= _NARROW
            )

        while self.shared.shape.cells(guide.resolution.atoms - 1) >= _FEWEST_CELLS and not runtime.out_of_time:
            coarse = guide.finer("atoms", -1)
            if not all(agrees(coarse, *pair) for pair in zip(designs, right, strict=True)):
                break
            guide = coarse
        return guide

    def _posterior_width(self, counts: Array) -> float:
        from oedengine.methods.zakai.sampler import GridSampler

        return GridSampler(self.utility, counts, EstimateOptions(gain=False)).posterior_width()

    def axes(self) -> list[Axis]:
        chain, (of_cells, of_steps), level = self.utility.chain, _TOLERANCES[self._dimension], self.resolution
        room = chain.work < _MOST_WORK[self._dimension] and chain.bytes < _MOST_REFINED_BYTES
        warning = ("grid_unsettled", f"{chain.propagator.cells} cells along each axis of the grid", _ADVICE)
        finer = room and level.atoms < self.shared.shape.last_level
        cells = Axis("atoms", of_cells, max(WIDEST_ERROR, of_cells), finer, warning, coarser_first=True)
        if self._dimension == 3 and not self.study.objective.running:
            return [cells]
        # The first halving is tried whatever it costs in time, since nothing else checks the steps.
        room = level.steps < _MOST_HALVINGS and (room or (not level.steps and chain.bytes < 2 * _MOST_REFINED_BYTES))
        warning = ("grid_unsettled", f"{len(chain.nodes):,} steps in time", "Shorten the horizon")
        # Each step blurs a little, so many more of them may need finer cells.
        return [cells, Axis("steps", of_steps, WIDEST_ERROR, room, warning), cells]

    def inspect(self, axis: Axis, counts: Array, precisions: bool) -> Inaccuracy | None:
        if axis.name == "steps":
            return None
        width = self._posterior_width(counts)
        message = (
            f"The readings narrow the posterior to within a few cells of the grid, so the value and the schedule "
            f"may be inaccurate. {_ADVICE}."
        )
        failure = "the posterior is narrower than the cells of its grid" if width < _LOST else None
        faults = [Notice(code="narrow_posterior", message=message)]
        return Inaccuracy(faults=faults, failure=failure) if width < _NARROW else None

    def filter(self, observations: Sequence[Observation], times: Array) -> Belief:
        from oedengine.methods.zakai.filtering import belief

        shape = self.shared.shape
        level = max(self.resolution.atoms, min((3, 1, 0)[self._dimension - 1], shape.last_level))
        return belief(self.study, shape.cells(level), observations, times)
