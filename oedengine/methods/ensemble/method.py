"""The `ensemble` method."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from oedengine.arrays import Array
from oedengine.methods.base import Ask, Belief, Settled
from oedengine.methods.ensemble.atoms import MOST_ATOMS, Atoms, Layout
from oedengine.methods.ensemble.filtering import data_notices, follow
from oedengine.methods.ensemble.focus import Focus, find_focus
from oedengine.methods.ensemble.resolution import Resolution, measure
from oedengine.methods.ensemble.sampler import EnsembleSampler
from oedengine.methods.ensemble.signals import Signals
from oedengine.methods.ensemble.targets import Targets, Terms, quantities_move
from oedengine.methods.sampled import SampledMethod, Sampler
from oedengine.model.sensors import Observation
from oedengine.model.system import Model
from oedengine.results import Notice

# The relative error that the atoms may leave in a value.
_TOLERANCE = 3e-3
# With a bracket this wide, in nats, the atoms no longer tell good schedules from bad.
_HOPELESS = 2.0


class Ensemble(SampledMethod):
    name = "ensemble"
    group_size = 64

    def __init__(self, model: Model, times: Array, level: int = 0) -> None:
        super().__init__(model, times, level)
        self._focus: Focus = model.keep("focus", lambda: find_focus(model))
        self._layout: Layout = model.keep("layout", lambda: Layout(model, self._focus, model.data))
        self._levels = {level: self}
        self._squares: dict[Any, tuple[Array, Array]] = {}
        # Other utilities than information about everything pass over each posterior several times.
        effort = self._layout.size(level) * (1 if self.convex and not model.goal.running else 4)
        work = 1 << (effort - 1).bit_length()
        self.block_size = min(max(2**21 // work, 64), 4096)
        self.most_samples = min(max(2**26 // work, 4096), 65_536)
        self.report_samples = min(max(2**28 // work, 8192), 262_144)

    @classmethod
    def obstacle(cls, model: Model) -> str | None:
        if model.noisy:
            return "the states have process noise"
        return "a guess has no prior to draw from" if model.prior.flat.any() else None

    @classmethod
    def memory(cls, model: Model) -> float:
        atoms = len(model.runs) if model.runs else model.problem.solver.atoms or MOST_ATOMS / 8
        columns = len(model.sensors.row_channel) * model.problem.time.size
        frames = model.problem.time.size + 256 if quantities_move(model) else 1
        return 8.0 * (atoms * (3 * min(columns, 300) + 3 * frames * len(model.goal.names) + 256) + 600 * columns)

    @property
    def convex(self) -> bool:
        return self.model.goal.kind == "information" and not self._focus.binned and not self._focus.leading

    @cached_property
    def atoms(self) -> Atoms:
        return self.model.keep(("atoms", self._layout.size(self.level)), lambda: self._layout.atoms(self.level))

    @cached_property
    def signals(self) -> Signals:
        return Signals(self.model, self.atoms, self.times)

    @cached_property
    def terms(self) -> Terms:
        return Terms(self.model, self.times)

    @cached_property
    def targets(self) -> Targets:
        def make() -> Targets:
            return Targets(self.model, self.atoms, self._focus, self.terms)

        return (
            make() if quantities_move(self.model) else self.model.keep(("targets", self._layout.size(self.level)), make)
        )

    @cached_property
    def control(self) -> Array:
        """`[atom]`: −log of a normal fit to the prior, less its mean.

        Its posterior mean averages to 0, and is all the noise in the KL of a linear model. So it is taken off.
        """
        atoms = self.atoms
        z = atoms.z[~self._layout.discrete]
        z = z - (z @ atoms.weights)[:, None]
        halved = np.vecdot(z.T @ np.linalg.pinv((z * atoms.weights) @ z.T, hermitian=True), z.T) / 2
        return halved - halved @ atoms.weights

    def squares(self, kind: Any) -> tuple[Array, Array]:
        if kind not in self._squares:
            self._squares[kind] = (self.signals.squares[0].astype(kind), self.signals.squares[1])
        return self._squares[kind]

    def sampler(self, counts: Array, ask: Ask) -> Sampler:
        return EnsembleSampler(self, counts, ask)

    @property
    def search_samples(self) -> int:
        return min(max(self.most_samples // 16, 1024), 4096)

    def for_search(self) -> "Ensemble":
        """Half the atoms, which `settle` has already shown to be a fair rule on their own."""
        return self._at_level(max(self.level - 1, 0))

    def _at_level(self, level: int) -> "Ensemble":
        if level not in self._levels:
            self._levels[level] = Ensemble(self.model, self.times, level)
            self._levels[level]._levels = self._levels
        return self._levels[level]

    def _excess(self, found: Resolution) -> float:
        """The error as a multiple of what is allowed."""
        if self.model.goal.kind == "information":
            return found.error / (_TOLERANCE * max(found.information, 0.05))
        return max(found.error, self.targets.disagreement() / 2) / _TOLERANCE

    def settle(self, counts: Array) -> Settled:
        method, model, error = self, self.model, 0.0
        while not method.atoms.complete:
            found = measure(method, counts)
            excess = method._excess(found)
            error = (
                found.error / max(found.information, 0.2) if model.goal.kind == "information" else excess * _TOLERANCE
            )
            finer = method.level + min(max(math.ceil(math.log2(max(excess, 1)) / 2), 1), 3)
            if excess <= 1:
                break
            if self._layout.size(finer) == self._layout.size(method.level) or model.runtime.out_of_time:
                hopeless = found.bracket > _HOPELESS and not model.runtime.out_of_time
                failure = f"the posterior is too narrow for {len(method.atoms):,} atoms" if hopeless else None
                return Settled(method, [*method._data_notices(), method._doubt(found)], failure, min(error, 1))
            method = method._at_level(finer)
        return Settled(method, method._data_notices(), error=error)

    def _data_notices(self) -> list[Notice]:
        return data_notices(self.model, self.model.data, self.atoms, self._layout.discrete)

    def _doubt(self, found: Resolution) -> Notice:
        model, size = self.model, len(self.atoms)
        what, remedy = (
            ("runs", "Supply more runs")
            if model.runs
            else ("atoms", 'Raise solver.atoms, or try the method "linearised"')
        )
        total = self.terms.weights.sum()
        if model.goal.kind != "information" and found.error <= _TOLERANCE:
            extent = (
                f"the quantities' variances are uncertain by about {self.targets.disagreement():.1%}; "
                "they may have heavy tails"
            )
        elif model.goal.kind != "information":
            extent = f"variances may be too small by about {min(2 * found.error, 0.99):.0%}"
        elif not self.convex:
            extent = f"the information may be off by about {2 * total * found.error:.2g} nats"
        elif found.bracket > 50:
            extent = (
                "the information is only a lower estimate, "
                f"which cannot exceed log {size:,} = {math.log(size):.1f} nats"
            )
        else:
            extent = f"the information is a lower estimate, and the upper one is {total * found.bracket:.2g} nats more"
        return Notice(
            code="unresolved",
            message=f"{size:,} {what} do not fully resolve the posterior: {extent}. {remedy}.",
        )

    def filter(self, observations: Sequence[Observation], times: Array) -> Belief:
        return follow(self.model, observations, times)
