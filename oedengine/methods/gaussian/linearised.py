"""The model linearised along draws of its unknowns: classical optimal designs, and an extended Kalman filter."""

import contextlib
import math
from collections.abc import Sequence
from typing import Self

import numpy as np

from oedengine.arrays import Array
from oedengine.errors import ProblemError
from oedengine.methods.base import Ask, Belief, Settled
from oedengine.methods.gaussian import draws, fitting
from oedengine.methods.gaussian.diagnosis import diagnose
from oedengine.methods.gaussian.kalman import nonlinearity
from oedengine.methods.gaussian.refusals import refuse_unbounded
from oedengine.methods.gaussian.scoring import GaussianMethod, Scorer
from oedengine.methods.gaussian.static import Static
from oedengine.model.paths import Paths
from oedengine.model.sensors import Observation
from oedengine.model.system import Model
from oedengine.results import Notice


class Linearised(GaussianMethod):
    name = "linearised"

    @classmethod
    def obstacle(cls, model: Model) -> str | None:
        if model.runs:
            return "the model is given by simulations, which have no derivatives"
        quantities = model.goal.quantities
        if any(node.symbols - {"t"} for node in quantities.steps) and not quantities.jacobian.entries:
            return "the quantities in objective.of are flat between jumps, so they have no derivatives"
        refuse_unbounded(model)
        return None

    @classmethod
    def memory(cls, model: Model) -> float:
        count = draws.draw_count(model, 0)
        return 8.0 * 4 * count * draws.numbers_per_draw(model)

    def _build(self) -> Scorer:
        model, count = self.model, draws.draw_count(self.model, self.growth)
        if model.noisy or model.goal.running:
            from oedengine.methods.gaussian import averages

            build = averages.with_noise if model.noisy else averages.without_noise
            return build(model, count, self.times, self.quadrature)
        found = draws.Draws.of(model, count)
        return Static(model, found.sensors(self.times), found.final_views, found.known)

    def settle(self, counts: Array) -> Settled:
        method, in_time = self.refine_in_time(counts)
        method, in_draws = method._refine_draws(counts)
        return Settled(method, in_time + in_draws + self._curvature(counts))

    def _refine_draws(self, counts: Array) -> tuple[Self, list[Notice]]:
        model, method, change = self.model, self, 0.0
        if draws.draws_suffice(model):
            return self, []
        # With a prior the linearisation is itself an approximation; with guesses the average is the criterion.
        wanted = 1e-3 if model.prior.flat.any() and not model.noisy else 1e-2
        while not model.runtime.out_of_time:
            if not draws.room_for(model, method.growth + 1):
                if method is self and self.growth:
                    change = self.change(self.grown(-1), counts)
                break
            larger = method.grown(1)
            change = method.change(larger, counts)
            if change < wanted or not draws.may_grow(model):
                break
            method = larger
        if change < 10 * wanted:
            return method, []
        count = draws.draw_count(model, method.growth)
        message = (
            f"The average over {count} draws is unsteady: with another number of them the value differs by "
            f"{change:.1%}. Set solver.atoms higher, or narrow the distributions."
        )
        return method, [Notice(code="few_draws", message=message)]

    def _curvature(self, counts: Array) -> list[Notice]:
        """Where this method was chosen for a problem with priors, whether a straight line is good enough."""
        model = self.model
        if model.problem.solver.method != self.name or model.noisy or model.prior.flat.any():
            return []
        if not counts.any() or (nonlinearity(model) is None and model.prior.gaussian):
            return []
        with contextlib.suppress(ProblemError):
            if (bend := draws.bend(model, self.times, counts)) > 0.5:
                message = (
                    f"Within one sd of the posterior the readings bend away from a straight line by {bend:.2g} noise "
                    'sds, so this value is only a guide. The method "ensemble" needs no linearisation.'
                )
                return [Notice(code="nonlinear", message=message)]
        return []

    def diagnose(self, counts: Array) -> list[Notice]:
        model = self.model
        unbounded = bool(model.prior.flat.any()) and math.isinf(self.estimate(counts, Ask(gain=False)).value)
        # Other methods also learn from the noise itself, which a path without noise does not show.
        if model.noisy and not model.prior.flat.any() and model.problem.solver.method != self.name:
            return []
        return diagnose(model, self.times, counts, unbounded)

    def filter(self, observations: Sequence[Observation], times: Array) -> Belief:
        if not self.model.noisy:
            return fitting.belief(self.model, observations, times)
        from oedengine.methods.gaussian import extended

        return extended.belief(self.model, observations, times)

    def sample_paths(self, times: Array, draws: int, generator: np.random.Generator) -> Paths:
        if self.model.noisy and nonlinearity(self.model) is None:
            from oedengine.methods.gaussian import linear

            return linear.sample_paths(self.model, times, draws, generator)
        return super().sample_paths(times, draws, generator)
