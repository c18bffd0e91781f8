"""The `ensemble` method."""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import cache, cached_property
from typing import Any

import numpy as np

from oedengine.arrays import Array
from oedengine.errors import ProblemError
from oedengine.methods.base import COARSEST, Belief, EstimateOptions, Refinement, Resolution
from oedengine.methods.ensemble.atoms import MOST_ATOMS, AtomPlacer, Atoms
from oedengine.methods.ensemble.filtering import data_notices, follow
from oedengine.methods.ensemble.focus import find_focus
from oedengine.methods.ensemble.resolution import AtomError, measure
from oedengine.methods.ensemble.sampler import EnsembleSampler
from oedengine.methods.ensemble.signals import Signals
from oedengine.methods.ensemble.targets import Targets, Terms, quantities_move
from oedengine.methods.gaussian.diagnosis import diagnose
from oedengine.methods.sampled import SampledMethod, Sampler
from oedengine.model.sensors import Observation
from oedengine.results import Notice
from oedengine.study import Study

# The relative error that the atoms may leave in a value.
_TOLERANCE = 3e-3
# With a bracket this wide, in nats, the atoms no longer tell good schedules from bad.
_HOPELESS = 2.0


class _Shared:
    def __init__(self, study: Study) -> None:
        self.focus = find_focus(study)
        self.placer = AtomPlacer(study, self.focus, study.data)
        self.atoms = cache(self.placer.atoms)
        self.targets: dict[int, Targets] = {}
        """By level, for quantities that are the same at all times."""


class Ensemble(SampledMethod):
    name = "ensemble"
    group_size = 64
    shared: _Shared

    @classmethod
    def share(cls, study: Study) -> _Shared:
        return _Shared(study)

    def __init__(self, study: Study, times: Array, resolution: Resolution = COARSEST, shared: Any = None) -> None:
        super().__init__(study, times, resolution, shared)
        self._focus, self._placer, self.level = self.shared.focus, self.shared.placer, resolution.atoms
        self._squares: dict[Any, tuple[Array, Array]] = {}
        # Other utilities than information about everything pass over each posterior several times.
        effort = self._placer.size(self.level) * (1 if self.convex and not study.objective.running else 4)
        work = 1 << (effort - 1).bit_length()
        self.block_size = min(max(2**21 // work, 64), 4096)
        self.most_samples = min(max(2**26 // work, 4096), 65_536)
        self.report_samples = min(max(2**28 // work, 8192), 262_144)

    @classmethod
    def obstacle(cls, study: Study) -> str | None:
        if study.system.noisy:
            return "the states have process noise"
        return (
            "a guess has no prior to draw from" if study.system.prior.flat.any() else study.objective.obstacle("atoms")
        )

    @classmethod
    def memory(cls, study: Study) -> float:
        atoms = len(study.system.runs) if study.system.runs else study.problem.solver.atoms or MOST_ATOMS / 8
        columns = len(study.system.sensors.row_channel) * study.problem.time.size
        frames = study.problem.time.size + 256 if quantities_move(study) else 1
        return 8.0 * (atoms * (3 * min(columns, 300) + 3 * frames * len(study.objective.names) + 256) + 600 * columns)

    @property
    def convex(self) -> bool:
        return self.study.objective.relative_to_prior and not self._focus.binned and not self._focus.leading

    @cached_property
    def atoms(self) -> Atoms:
        return self.shared.atoms(self.level)

    @cached_property
    def signals(self) -> Signals:
        return Signals(self.study, self.atoms, self.times)

    @cached_property
    def terms(self) -> Terms:
        return Terms(self.study, self.times)

    @cached_property
    def targets(self) -> Targets:
        kept = {} if quantities_move(self.study) else self.shared.targets
        if self.level not in kept:
            kept[self.level] = Targets(self.study, self.atoms, self._focus, self.terms)
        return kept[self.level]

    @cached_property
    def control(self) -> Array:
        """`[atom]`: −log of a normal fit to the prior, less its mean.

        Its posterior mean averages to 0, and is all the noise in the KL of a linear model. So it is taken off.
        """
        atoms = self.atoms
        z = atoms.z[~self._placer.discrete]
        z = z - (z @ atoms.weights)[:, None]
        halved = np.vecdot(z.T @ np.linalg.pinv((z * atoms.weights) @ z.T, hermitian=True), z.T) / 2
        return halved - halved @ atoms.weights

    def squares(self, kind: Any) -> tuple[Array, Array]:
        if kind not in self._squares:
            self._squares[kind] = (self.signals.squares[0].astype(kind), self.signals.squares[1])
        return self._squares[kind]

    def sampler(self, counts: Array, options: EstimateOptions) -> Sampler:
        return EnsembleSampler(self, counts, options)

    @property
    def search_samples(self) -> int:
        return min(max(self.most_samples // 16, 1024), 4096)

    def for_search(self) -> "Ensemble":
        """Half the atoms, which `refine` has already shown to be a fair rule on their own."""
        return self.finer("atoms", -min(self.level, 1))

    def _excess(self, found: AtomError) -> float:
        """The error as a multiple of what is allowed."""
        if self.study.objective.relative_to_prior:
            return found.error / (_TOLERANCE * max(found.information, 0.05))
        return max(found.error, self.targets.disagreement() / 2) / _TOLERANCE

    def refine(self, counts: Array) -> Refinement:
        method, study, error = self, self.study, 0.0
        while not method.atoms.complete:
            found = measure(method, counts)
            excess = method._excess(found)
            error = (
                found.error / max(found.information, 0.2) if study.objective.relative_to_prior else excess * _TOLERANCE
            )
            finer = method.level + min(max(math.ceil(math.log2(max(excess, 1)) / 2), 1), 3)
            if excess <= 1:
                break
            if self._placer.size(finer) == self._placer.size(method.level) or study.runtime.out_of_time:
                hopeless = found.bracket > _HOPELESS and not study.runtime.out_of_time
                failure = f"the posterior is too narrow for {len(method.atoms):,} atoms" if hopeless else None
                return Refinement(method, [method._doubt(found)], failure, min(error, 1))
            method = method.finer("atoms", finer - method.level)
        return Refinement(method, error=error)

    @cached_property
    def notices(self) -> list[Notice]:
        return [*self.signals.notices, *data_notices(self.study, self.study.data, self.atoms, self._placer.discrete)]

    def diagnose(self, counts: Array) -> list[Notice]:
        """By the linearised model, since atoms have no notion of direction."""
        if len(self.system.parameters) > 1 and not self.system.runs and not self.study.runtime.out_of_time:
            # That needs derivatives, which a sound model may lack.
            with suppress(ProblemError):
                return diagnose(self.study, self.times, counts, unbounded=False)
        return []

    def _doubt(self, found: AtomError) -> Notice:
        study, size = self.study, len(self.atoms)
        what, remedy = (
            ("runs", "Supply more runs")
            if study.system.runs
            else ("atoms", 'Raise solver.atoms, or try the method "linearised"')
        )
        total = self.terms.weights.sum()
        if not study.objective.relative_to_prior and found.error <= _TOLERANCE:
            extent = (
                f"the quantities' variances are uncertain by about {self.targets.disagreement():.1%}; "
                "they may have heavy tails"
            )
        elif not study.objective.relative_to_prior:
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
            code="unresolved", message=f"{size:,} {what} do not fully resolve the posterior: {extent}. {remedy}."
        )

    def filter(self, observations: Sequence[Observation], times: Array) -> Belief:
        return follow(self.study, observations, times)
