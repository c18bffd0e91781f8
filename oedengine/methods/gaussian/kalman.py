"""The scheduled Kalman–Bucy filter: exact for linear models with normal priors."""

from collections.abc import Sequence
from types import ModuleType

import numpy as np

from oedengine.arrays import Array
from oedengine.errors import quote
from oedengine.methods.base import Ask, Belief, Estimate, Settled
from oedengine.methods.gaussian.diagnosis import diagnose
from oedengine.methods.gaussian.refusals import refuse_unbounded
from oedengine.methods.gaussian.scoring import GaussianMethod, Scorer
from oedengine.methods.gaussian.slopes import quantity_slopes, sensor_slopes
from oedengine.methods.gaussian.static import Static
from oedengine.model.paths import Paths, solve
from oedengine.model.sensors import Observation
from oedengine.model.system import Model
from oedengine.problem.distributions import Normal
from oedengine.results import Notice


def nonlinearity(model: Model) -> str | None:
    """What is not linear in the states and the unknown parameters, as a clause."""
    checks = (
        (model.drift.affine, "the drift is not linear"),
        (model.diffusion.symbols <= {"t"}, "the diffusion depends on a state or an unknown parameter"),
        (model.inputs.affine, "an input is not linear in the unknown parameters"),
        (model.initial.affine, "an initial state is not linear in the unknown parameters"),
        (model.sensors.signal.affine, "a sensor's reading is not linear"),
        (not model.sensors.growing, "a sensor's noise grows with the signal"),
        (model.goal.quantities.affine, "a quantity in objective.of is not linear"),
    )
    return next((clause for holds, clause in checks if not holds), None)


def _linear() -> ModuleType:
    """The part that needs the compiled kernels."""
    from oedengine.methods.gaussian import linear

    return linear


class Kalman(GaussianMethod):
    name = "kalman"

    @classmethod
    def obstacle(cls, model: Model) -> str | None:
        if model.runs:
            return "the model is given by simulations, not equations"
        if clause := nonlinearity(model):
            return clause
        for (name, law), flat in zip(model.prior.laws.items(), model.prior.flat, strict=True):
            if flat or not isinstance(law, Normal):
                return f"{quote(name)} is a guess" if flat else f"the prior of {quote(name)} is not normal"
        refuse_unbounded(model)
        return None

    @classmethod
    def memory(cls, model: Model) -> float:
        size, goal, sensors = len(model.variables), model.goal, model.sensors
        times, rows = len(model.grid), len(sensors.row_channel)
        varying = bool(model.drift.jacobian.symbols or model.diffusion.symbols or model.inputs.symbols)
        nodes = times * (3 if goal.running and (varying or goal.kind != "variance") else 1)
        steps = nodes if varying else min(nodes, 3 * len(np.unique(np.diff(model.grid).astype(np.float32))))
        views = nodes if goal.running and (goal.quantities.jacobian.symbols or goal.kind != "variance") else 1
        at_rest = not model.noisy and goal.kind != "variance"
        readers = times if sensors.signal.jacobian.symbols or not sensors.steady_noise or at_rest else 1
        tables = size * (6 * steps * size + 2 * views * len(goal.names) + 4 * readers * rows)
        tape = min(2**24, 2 * nodes * size * (rows + size))
        return 8.0 * (tables + tape + nodes**0.5 * size * (2 * rows + 4 * size) + 4 * times * rows)

    @property
    def quadrature(self) -> int | None:
        level = super().quadrature
        return None if level is None or _linear().integrates_exactly(self.model) else level

    def _build(self) -> Scorer:
        model = self.model
        if model.drift.entries or model.noisy or model.inputs or model.data or model.goal.running:
            return _linear().chain(model, self.times, self.quadrature)
        z = np.zeros((model.prior.dimension, 1))
        x, tangents = model.keep("linear start", lambda: (model.begin(z), model.begin_tangents(z)))
        slopes = sensor_slopes(model, solve(model, x, self.times, tangents)).transpose(3, 1, 0, 2)
        views = quantity_slopes(model, solve(model, x, np.array([model.end]), tangents))[:, 0]
        return Static(model, slopes, views, np.eye(slopes.shape[1])[None])

    def estimate(self, counts: Array, ask: Ask) -> Estimate:
        """Without a gain to find, a long sweep steps straight from one reading to the next."""
        work = len(self.times) * (len(self.model.variables) + 4) ** 3
        if not ask.gain and work > 4e6 and self.quadrature is None and _linear().is_constant(self.model):
            used = counts.any(axis=0)
            if 4 * np.count_nonzero(used) < len(self.times):
                return self.at(self.times[used]).estimate(counts[:, used], ask)
        return super().estimate(counts, ask)

    def settle(self, counts: Array) -> Settled:
        return Settled(*self.refine_in_time(counts))

    def diagnose(self, counts: Array) -> list[Notice]:
        return diagnose(self.model, self.times, counts, unbounded=False)

    def filter(self, observations: Sequence[Observation], times: Array) -> Belief:
        return _linear().belief(self.model, observations, times)

    def sample_paths(self, times: Array, draws: int, generator: np.random.Generator) -> Paths:
        if not self.model.states:
            return super().sample_paths(times, draws, generator)
        return _linear().sample_paths(self.model, times, draws, generator)
