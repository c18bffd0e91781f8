"""The `ensemble` method."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, cached_property
from typing import Any

from oedengine.arrays import Array
from oedengine.errors import ProblemError
from oedengine.methods.base import COARSEST, Axis, Belief, EstimateOptions, Inaccuracy, Resolution
from oedengine.methods.ensemble.atoms import MOST_ATOMS, AtomPlacer
from oedengine.methods.ensemble.filtering import data_notices, follow
from oedengine.methods.ensemble.focus import find_focus, quantities_at, quantities_move
from oedengine.methods.ensemble.reach import Reach
from oedengine.methods.ensemble.replicas import inaccuracy
from oedengine.methods.ensemble.rivals import choices
from oedengine.methods.ensemble.sampler import EnsembleSampler, Tables
from oedengine.methods.ensemble.targets import Targets
from oedengine.methods.ensemble.terms import TOLERANCE, Mesh, Terms
from oedengine.methods.gaussian.diagnosis import diagnose
from oedengine.methods.refinement import excess
from oedengine.methods.sampled import WIDEST_ERROR, SampledMethod, Sampler
from oedengine.model.sensors import Observation
from oedengine.results import Notice
from oedengine.study import Study

# The relative error that the atoms may leave in a value.
_TOLERANCE = 3e-3
# The panels of an integral over time, and the values of the quantities on all atoms: 0.8 GB.
_MOST_PANELS, _MOST_TARGETS = 2000, 1e8


class _Shared:
    def __init__(self, study: Study) -> None:
        def quantities(z: Array) -> Array:
            return quantities_at(study, z).reshape(-1, z.shape[1])

        self.placer = AtomPlacer(study, find_focus(study), study.data, quantities)
        self.atoms = cache(self.placer.atoms)
        self.reach = Reach(study)
        self.mesh = cache(lambda level: Mesh.of(study, self.atoms(0), level))
        self.targets: dict[int, Targets] = {}
        """By level, for quantities that are the same at all times."""


class Ensemble(SampledMethod):
    name, form = "ensemble", "atoms"
    group_size = 64
    shared: _Shared
    shared_class = _Shared

    def __init__(self, study: Study, times: Array, resolution: Resolution = COARSEST, shared: Any = None) -> None:
        super().__init__(study, times, resolution, shared)
        self._focus, self._placer, self.level = self.shared.placer.focus, self.shared.placer, resolution.atoms
        # Other utilities than information about everything pass over each posterior several times.
        effort = self._placer.size(self.level) * (1 if self.convex and not study.objective.running else 4)
        work = 1 << (effort - 1).bit_length()
        self.block_size = min(max(2**21 // work, 64), 4096)
        self.most_samples = min(max(2**26 // work, 4096), 65_536)
        self.report_samples = min(max(2**28 // work, 8192), 262_144)

    @classmethod
    def obstacle(cls, study: Study) -> str | None:
        return "the states have process noise" if study.system.noisy else super().obstacle(study)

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
    def tables(self) -> Tables:
        study, atoms = self.study, self.shared.atoms(self.level)
        terms = Terms(study, self.times, self.shared.mesh(self.resolution.steps))
        kept = {} if quantities_move(study) else self.shared.targets
        if self.level not in kept:
            kept[self.level] = Targets(study, atoms, self._focus, terms)
        return Tables(study, self.times, atoms, self._placer.discrete, terms, kept[self.level])

    def sampler(self, counts: Array, options: EstimateOptions) -> Sampler:
        return EnsembleSampler(self.tables, counts, options)

    @property
    def search_samples(self) -> int:
        return min(max(self.most_samples // 16, 1024), 4096)

    def for_search(self) -> "Ensemble":
        """Half the atoms: as many as in each replica, which refinement has shown to be fair on its own."""
        return self.finer("atoms", -min(self.level, 1))

    def axes(self) -> list[Axis]:
        atoms, size = self.shared.atoms(self.level), self._placer.size
        mesh, axes = self.shared.mesh(self.resolution.steps), []
        numbers = (2 * (len(mesh.bounds) + len(self.times)) if len(mesh.bounds) else 1) * len(
            self.study.objective.names
        )
        if self.shared.mesh(0).error > TOLERANCE:
            warning = ("unsettled", f"{len(mesh.bounds):,} steps in the integral over time", "Shorten the horizon")
            axes.append(Axis("steps", TOLERANCE, WIDEST_ERROR, len(mesh.bounds) < _MOST_PANELS, warning))
        room = size(self.level) < size(self.level + 1) <= _MOST_TARGETS / numbers
        warning = ("unresolved", f"{len(atoms):,} atoms", 'Raise solver.atoms, or try the method "linearised"')
        warning = ("unresolved", f"{len(atoms):,} runs", "Supply more runs") if self.system.runs else warning
        return axes if atoms.complete else [*axes, Axis("atoms", _TOLERANCE, WIDEST_ERROR, room, warning)]

    def inspect(self, axis: Axis, counts: Array, precisions: bool) -> Inaccuracy:
        if axis.name == "steps":
            scale = self.study.objective.scale(self.estimate(counts, EstimateOptions(gain=False)).value)
            return Inaccuracy(self.shared.mesh(self.resolution.steps).error * scale, scale)
        found = inaccuracy(self.tables, counts, precisions)
        # Each doubling of the atoms leaves about a third of the error. Tables over many times grow one at a time.
        lacking = math.ceil(math.log(max(excess(axis, found), 1), 3))
        return replace(found, levels=min(max(lacking, 1), 1 if quantities_move(self.study) else 3))

    @cached_property
    def notices(self) -> list[Notice]:
        study, atoms = self.study, self.shared.atoms(self.level)
        return [*atoms.notices, *data_notices(study, study.data, atoms.z, atoms.weights, self._placer.discrete)]

    def out_of_reach(self, counts: Array, improve: Callable[[Array, Array], Array] | None = None) -> str | None:
        # No other method serves rivals.
        return None if self.study.problem.models else self.shared.reach.exceeded(self.times, counts, improve)

    def diagnose(self, counts: Array) -> list[Notice]:
        """By the linearised model, since atoms have no notion of direction."""
        if (
            len(self.system.parameters) > 1
            and not (self.system.runs or self.study.problem.models)
            and not self.study.runtime.out_of_time
        ):
            # That needs derivatives, which a sound model may lack.
            with suppress(ProblemError):
                return diagnose(self.study, self.times, counts, unbounded=False)
        return []

    def choices(self, counts: Array, whole: bool) -> Array:
        return choices(self.tables, counts, whole)

    def filter(self, observations: Sequence[Observation], times: Array) -> Belief:
        return follow(self.study, observations, times)

    @classmethod
    def filter_data(cls, study: Study, times: Array) -> Belief:
        return follow(study, study.data, times)
