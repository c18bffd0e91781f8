"""The scheduled Kalman–Bucy filter: exact for linear models with normal priors."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from oedengine.arrays import Array
from oedengine.errors import quote
from oedengine.methods.base import Belief, Estimate, EstimateOptions
from oedengine.methods.gaussian.base import Criterion, GaussianMethod
from oedengine.methods.gaussian.diagnosis import diagnose, refuse_unbounded
from oedengine.methods.gaussian.sensitivities import quantity_sensitivities, sensor_sensitivities
from oedengine.methods.gaussian.static import Static
from oedengine.model.paths import Paths
from oedengine.model.sensors import Observation
from oedengine.problem.distributions import Normal
from oedengine.results import Notice
from oedengine.study import Study

if TYPE_CHECKING:
    from oedengine.methods.gaussian.linear import LinearModel


def nonlinearity(study: Study) -> str | None:
    """What is not linear in the states and the unknown parameters, as a clause."""
    system = study.system
    checks = (
        (system.drift.affine, "the drift is not linear"),
        (system.diffusion.symbols <= {"t"}, "the diffusion depends on a state or an unknown parameter"),
        (system.inputs.affine, "an input is not linear in the unknown parameters"),
        (not system.forgets, system.forgets),
        (system.initial.affine, "an initial state is not linear in the unknown parameters"),
        (system.sensors.signal.affine, "a sensor's reading is not linear"),
        (not system.sensors.departure, system.sensors.departure),
        (study.objective.quantities.affine, "a quantity in objective.of is not linear"),
    )
    return next((clause for holds, clause in checks if not holds), None)


_LONG_SWEEP = 4e6  # Times × variables³, above which it pays to set up a sweep over the readings alone.


class _Shared:
    def __init__(self, study: Study) -> None:
        self._study = study

    @cached_property
    def linear(self) -> "LinearModel":
        """The part that needs the compiled kernels."""
        from oedengine.methods.gaussian.linear import LinearModel

        return LinearModel(self._study)

    @cached_property
    def start(self) -> tuple[Array, Array]:
        system = self._study.system
        z = np.zeros((system.prior.dimension, 1))
        return system.begin(z), system.begin_tangents(z)


class Kalman(GaussianMethod):
    name, linear = "kalman", True
    shared: _Shared
    shared_class = _Shared

    @classmethod
    def obstacle(cls, study: Study) -> str | None:
        if study.system.runs:
            return "the model is given by simulations, not equations"
        if clause := nonlinearity(study):
            return clause
        for (name, law), flat in zip(study.system.prior.laws.items(), study.system.prior.flat, strict=True):
            if flat or not isinstance(law, Normal):
                return f"{quote(name)} is a guess" if flat else f"the prior of {quote(name)} is not normal"
        refuse_unbounded(study)
        return None

    @classmethod
    def memory(cls, study: Study) -> float:
        system = study.system
        size, objective, sensors = len(system.variables), study.objective, system.sensors
        times, rows = len(system.grid), len(sensors.row_channel)
        varying = bool(system.drift.jacobian.symbols or system.diffusion.symbols or system.inputs.symbols)
        plain = objective.sums_variances and not objective.quantities.jacobian.symbols
        nodes = times * (3 if objective.running and (varying or not plain) else 1)
        steps = nodes if varying else min(nodes, 3 * len(np.unique(np.diff(system.grid).astype(np.float32))))
        projections = nodes if objective.running and not plain else 1
        at_rest = not system.noisy and objective.logarithmic
        readers = times if sensors.signal.jacobian.symbols or not sensors.steady_noise or at_rest else 1
        tables = size * (6 * steps * size + 2 * projections * len(objective.names) + 4 * readers * rows)
        tape = min(2**24, 2 * nodes * size * (rows + size))
        return 8.0 * (tables + tape + nodes**0.5 * size * (2 * rows + 4 * size) + 4 * times * rows)

    @property
    def plan_effort(self) -> int:
        return self._plan_effort(len(self.system.variables), 1)

    @property
    def quadrature(self) -> int | None:
        level = super().quadrature
        return None if level is None or self.shared.linear.step_integrals else level

    def _build(self) -> Criterion:
        study = self.study
        system = study.system
        if system.drift.entries or system.noisy or system.inputs or study.data or study.objective.running:
            return self.shared.linear.riccati(self.times, self.quadrature)
        x, tangents = self.shared.start
        sensitivities = sensor_sensitivities(system, study.ode.solve(x, self.times, tangents)).transpose(3, 1, 0, 2)
        projections = quantity_sensitivities(study, study.ode.solve(x, np.array([system.end]), tangents))[:, 0]
        return Static(study, sensitivities, projections, np.eye(sensitivities.shape[1])[None])

    def estimate(self, counts: Array, options: EstimateOptions) -> Estimate:
        """Without a gain to find, a long sweep steps straight from one reading to the next."""
        work = len(self.times) * (len(self.system.variables) + 4) ** 3
        if not options.gain and work > _LONG_SWEEP and self.quadrature is None and self.shared.linear.flow.constant:
            used = counts.any(axis=0)
            if 4 * np.count_nonzero(used) < len(self.times):
                return self.at(self.times[used]).estimate(counts[:, used], options)
        return super().estimate(counts, options)

    def diagnose(self, counts: Array) -> list[Notice]:
        return diagnose(self.study, self.times, counts, unbounded=False)

    def filter(self, observations: Sequence[Observation], times: Array) -> Belief:
        return self.shared.linear.belief(observations, times)

    def normal_signals(self, times: Array) -> tuple[Array, Array] | None:
        return self.shared.linear.normal_signals(times) if self.system.noisy else None

    def sample_paths(self, times: Array, draws: int, generator: np.random.Generator) -> Paths:
        if not self.system.states:
            return super().sample_paths(times, draws, generator)
        return self.shared.linear.sample_paths(times, draws, generator)
