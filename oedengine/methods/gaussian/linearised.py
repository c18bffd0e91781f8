"""The model linearised along draws of its unknowns: classical optimal designs, and an extended Kalman filter."""

import contextlib
import math
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from oedengine.arrays import Array
from oedengine.errors import ProblemError
from oedengine.methods.base import Axis, Belief, EstimateOptions
from oedengine.methods.gaussian import draws, fitting
from oedengine.methods.gaussian.base import Averaged, Criterion, GaussianMethod
from oedengine.methods.gaussian.diagnosis import diagnose, refuse_unbounded
from oedengine.methods.gaussian.kalman import nonlinearity
from oedengine.methods.gaussian.static import Static
from oedengine.model.paths import Paths
from oedengine.model.sensors import Observation
from oedengine.results import Notice
from oedengine.study import Study

if TYPE_CHECKING:
    from oedengine.methods.gaussian.averages import Averages

# Draws are scored in parts whose Fisher matrices have this many entries, which outweighs handing one to a thread.
_ENTRIES_IN_A_PART = 2**14
# So does a part with this many sensitivities.
_SLOPES_IN_A_PART = 2**21


class _Shared(draws.Linearisation):
    @cached_property
    def averages(self) -> "Averages":
        """The part that needs the compiled kernels."""
        from oedengine.methods.gaussian.averages import Averages

        return Averages(self)


class Linearised(GaussianMethod):
    name = "linearised"
    shared: _Shared
    shared_class = _Shared

    @classmethod
    def obstacle(cls, study: Study) -> str | None:
        if study.system.runs:
            return "the model is given by simulations, which have no derivatives"
        if study.problem.models:
            return "the models are rivals, which no straight line joins"
        quantities = study.objective.quantities
        if any(node.symbols - {"t"} for node in quantities.steps) and not quantities.jacobian.entries:
            return "the quantities in objective.of are flat between jumps, so they have no derivatives"
        refuse_unbounded(study)
        return None

    @classmethod
    def memory(cls, study: Study) -> float:
        count = draws.draw_count(study, 0)
        return 8.0 * 4 * count * draws.numbers_per_draw(study)

    @property
    def plan_effort(self) -> int:
        system = self.system
        size = len(system.variables if system.noisy else system.prior.names)
        return self._plan_effort(size, 200 if system.prior.dimension else 1)

    def _build(self) -> Criterion:
        study, count = self.study, draws.draw_count(self.study, self.resolution.atoms)
        if self.system.noisy:
            return self.shared.averages.with_noise(count, self.times, self.quadrature)
        if study.objective.running:
            return self.shared.averages.without_noise(count, self.times, self.quadrature)
        found = self.shared.draws(count)
        slopes = found.sensors(self.times)
        size = max(min(_ENTRIES_IN_A_PART // slopes.shape[1] ** 2, _SLOPES_IN_A_PART // (slopes[0].size or 1)), 1)
        parts = [slice(first, first + size) for first in range(0, len(slopes), size)]

        def static(part: slice) -> Static:
            own = (slopes[part], found.final_projections[part], found.known[part])
            return Static(study, *own, found.notices, lambda: found.peaks[part])

        return Averaged(study.runtime, study.runtime.map(static, parts), [len(slopes[part]) for part in parts])

    def prior_variances(self) -> Array | None:
        study = self.study
        if self.system.noisy or study.objective.running or self.system.prior.flat.any():
            return None
        found = self.shared.draws(draws.draw_count(study, self.resolution.atoms))
        return np.square(found.final_projections @ np.linalg.inv(found.known)).sum(axis=2).mean(axis=0)

    def axes(self) -> list[Axis]:
        return super().axes() + draws.axes(self.study, self.resolution.atoms)

    def caveats(self, counts: Array) -> list[Notice]:
        """Where this method was chosen for a problem with priors, whether a straight line is good enough."""
        study = self.study
        if study.problem.solver.method != self.name or study.system.noisy or study.system.prior.flat.any():
            return []
        if not counts.any() or (nonlinearity(study) is None and study.system.prior.gaussian):
            return []
        with contextlib.suppress(ProblemError):
            if (curvature := self.shared.curvature(self.times, counts)) > fitting.MOST_BEND:
                message = (
                    f"Within one sd of the posterior the readings bend away from a straight line by {curvature:.2g} "
                    f"noise sds, so this value is only a guide. {fitting.NO_LINEARISATION}"
                )
                return [Notice(code="nonlinear", message=message)]
        return []

    def diagnose(self, counts: Array) -> list[Notice]:
        study, guessed = self.study, bool(self.system.prior.flat.any())
        unbounded = guessed and math.isinf(self.estimate(counts, EstimateOptions(gain=False)).value)
        # Other methods also learn from the noise itself, which a path without noise does not show.
        if self.system.noisy and not guessed and study.problem.solver.method != self.name:
            return []
        return diagnose(study, self.times, counts, unbounded)

    def filter(self, observations: Sequence[Observation], times: Array) -> Belief:
        if not self.system.noisy:
            return fitting.belief(self.study, observations, times)
        from oedengine.methods.gaussian import extended

        return extended.belief(self.study, observations, times, self.shared.guess_widths)

    def sample_paths(self, times: Array, draws: int, generator: np.random.Generator) -> Paths:
        if self.system.noisy and nonlinearity(self.study) is None:
            from oedengine.methods.gaussian import linear

            return linear.LinearModel(self.study).sample_paths(times, draws, generator)
        return super().sample_paths(times, draws, generator)
