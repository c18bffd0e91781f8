"""The `ensemble` method: on atoms, and for narrow posteriors round each one's mode."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from scipy import special

from oedengine.arrays import Array
from oedengine.designs.design import gathered
from oedengine.errors import ProblemError
from oedengine.methods.base import COARSEST, Axis, Belief, Estimate, EstimateOptions, Inaccuracy, Resolution
from oedengine.methods.beliefs import moments
from oedengine.methods.ensemble.atoms import MOST_ATOMS
from oedengine.methods.ensemble.filtering import data_notices, follow
from oedengine.methods.ensemble.focus import quantities_move
from oedengine.methods.ensemble.modes.sampler import LEVELS, ModeSampler
from oedengine.methods.ensemble.replicas import inaccuracy
from oedengine.methods.ensemble.rivals import choices, choices_round_modes
from oedengine.methods.ensemble.rules import sobol
from oedengine.methods.ensemble.sampler import EnsembleSampler, Tables
from oedengine.methods.ensemble.shared import MODE_SAMPLES, Shared
from oedengine.methods.ensemble.targets import Targets
from oedengine.methods.ensemble.terms import TOLERANCE, Terms
from oedengine.methods.gaussian.diagnosis import diagnose
from oedengine.methods.gaussian.linearised import Linearised
from oedengine.methods.refinement import excess, refine
from oedengine.methods.sampled import WIDEST_ERROR, SampledMethod, Sampler, generator_for
from oedengine.model.sensors import Observation
from oedengine.results import Notice
from oedengine.study import Study

# The relative error that the atoms may leave in a value.
_TOLERANCE = 3e-3
# The panels of an integral over time, and the values of the quantities on all atoms: 0.8 GB.
_MOST_PANELS, _MOST_TARGETS = 2000, 1e8
# The atoms fail from about a nat below log M. The margin above it allows for a linearisation that promises too much.
_OUT_OF_REACH = math.log(MOST_ATOMS) + 1
# From so many nats, atoms cost more than: a search on the linearised model; nearly normal posteriors; any others.
_GUIDED, _NORMAL, _NARROW = 3.5, 4.0, 5.2
# With so few unknowns, atoms are a lattice, and serve for this many more nats.
_FEW_UNKNOWNS, _BY_LATTICE = 2, 3.0
# Atoms that are out by this multiple of their tolerance at first will end at their most, and cost more than modes.
_FAR_TOO_FEW = 20
# Once time is up, a few experiments are held round their modes if the usual number would take only so many seconds.
_AFFORDED_LATE = 1.0
# A model is small with up to so many unknowns, if the solves for a value round modes take only so many seconds.
_SMALL_UNKNOWNS, _SMALL_SECONDS = 3, 0.15
# Beyond so many nats atoms end with a warning, so a model that is too costly for points round modes is linearised.
_COSTLY_OUT_OF_REACH = 8.0
# The linearised model guides a search if its value is within this share of the scale, on so many of the readings.
_ALIKE, _COMPARED_READINGS = 0.1, 32
# Where it cannot, the gain comes from so many atoms.
_GUIDING_ATOMS = 2**13
# Up to so many, a search for plans gets as many as the best schedule needs.
_CHEAP_ATOMS = 2**12
# Fewer save little time, and can miss the second mode that whole readings leave where a schedule does not.
_FEWEST_FOR_PLANS = 512
_FEWEST_IN_PLANE, _FEWEST_IN_MIXTURE = 2**11, 2**14
# If this share of the studies leaves two rivals nearly level, as one count can, so many atoms choose between them.
_CLOSE_SHARE, _CLOSE_ATOMS = 0.02, 2**14
_LINEAR, _ROUND_MODES = Resolution(modes=1), Resolution(modes=2)


class Ensemble(SampledMethod):
    name, form = "ensemble", "atoms"
    group_size = 64
    shared: Shared
    shared_class = Shared

    def __init__(self, study: Study, times: Array, resolution: Resolution = COARSEST, shared: Any = None) -> None:
        super().__init__(study, times, resolution, shared)
        self._focus, self._placer, self.level = self.shared.placer.focus, self.shared.placer, resolution.atoms
        self._narrowed: Ensemble | None = None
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

    def prior_variances(self) -> Array | None:
        return None if self.study.objective.running else self.at(self.times[-1:]).tables.targets.sd[-1] ** 2

    def estimate(self, counts: Array, options: EstimateOptions) -> Estimate:
        """With many atoms, their signals at times without readings would cost most. Fewer then give the gain."""
        used = np.count_nonzero(counts, axis=0) > 0
        if not self._is_costly or used.all() or not used.any() or options.published:
            return super().estimate(counts, options)
        found = self._only_at(used).estimate(counts[:, used], replace(options, gain=False))
        if not options.gain:
            return found
        fewer = self.at_resolution(Resolution(atoms=self._level_of(_GUIDING_ATOMS)))
        samples = min(options.samples, fewer.most_samples // 2)
        guided = fewer.estimate(counts, replace(options, variances=False, paired=False, samples=samples))
        return replace(found, gain=guided.gain, gain_error=guided.gain_error)

    @property
    def variances_with_value(self) -> bool:
        """Without heavy tails, the variances need no truths of their own."""
        return super().variances_with_value or (self._is_costly and self.at(self.times[-1:]).tables.tilted is None)

    def _level_of(self, atoms: int) -> int:
        return next((level for level in range(16) if self._placer.size(level) >= atoms), 16)

    @property
    def _is_costly(self) -> bool:
        return self.level > self._level_of(_GUIDING_ATOMS) and not self.study.objective.running

    def _only_at(self, used: Array) -> "Ensemble":
        if self._narrowed is None or not np.array_equal(self._narrowed.times, self.times[used]):
            self._narrowed = self.at(self.times[used])
        return self._narrowed

    @property
    def search_samples(self) -> int:
        return min(max(self.most_samples // 16, 1024), 4096)

    def for_search(self) -> "Ensemble":
        """Half the atoms: as many as in each replica, which refinement has shown to be fair on its own."""
        return self.finer("atoms", -min(self.level, 1))

    def for_report(self) -> "Ensemble":
        """Two small replicas too often err alike: lattices in the plane, and mixtures that data have shaped."""
        free = (~self._placer.discrete).sum()
        if free < 2 or self.study.problem.solver.atoms or self.study.system.runs:
            return self
        fewest = _FEWEST_IN_MIXTURE if self.study.data and self._placer.mixed else _FEWEST_IN_PLANE
        fewest = _FEWEST_IN_PLANE if quantities_move(self.study) else fewest
        return self.finer("atoms", max(self._level_of(fewest) - self.level, 0))

    def for_optimum(self, counts: Array) -> "Ensemble":
        """Too few atoms undervalue the best plans most, and so rank them wrongly."""
        method, most = self, self._level_of(_CHEAP_ATOMS)
        while method.level < most and not (self.resolution.modes or self.study.runtime.out_of_time):
            axis = next((axis for axis in method.axes() if axis.name == "atoms" and axis.can_refine), None)
            few = method.level < self._level_of(_FEWEST_FOR_PLANS)
            if axis is None or not (few or excess(axis, method.inspect(axis, counts, False)) > 1):
                break
            method = method.finer("atoms")
        return method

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
        used = np.count_nonzero(counts, axis=0) > 0
        if used.any() and not used.all() and not self.study.objective.running:
            return self._only_at(used).inspect(axis, counts[:, used], precisions)
        found = inaccuracy(self.tables, counts, precisions)
        # Each doubling of the atoms leaves about a third of the error. Tables over many times grow one at a time.
        lacking = math.ceil(math.log(max(excess(axis, found), 1), 3))
        return replace(found, levels=min(max(lacking, 1), 1 if quantities_move(self.study) else 3))

    @cached_property
    def notices(self) -> list[Notice]:
        study, atoms = self.study, self.shared.atoms(self.level)
        return [*atoms.notices, *data_notices(study, study.data, atoms.z, atoms.weights, self._placer.discrete)]

    def out_of_reach(self, counts: Array, improve: Callable[[Array, Array], Array] | None = None) -> str | None:
        # With few unknowns, atoms are cheap to try. No other method serves rivals.
        if self._placer.discrete.any() or self.system.prior.dimension <= _FEW_UNKNOWNS:
            return None
        nats = self.shared.reach.nats(self.times, counts, improve)[0]
        if nats > _OUT_OF_REACH:
            return f"the readings can give {nats:.0f} nats or more, and {MOST_ATOMS:,} atoms hold about 10"
        if nats > _COSTLY_OUT_OF_REACH and self.shared.branches and not self.shared.affords(1):
            return f"the readings can give {nats:.0f} nats or more, which would take minutes to sample with this model"
        return None

    def expect(self, times: Array) -> None:
        self._placer.expected.times = times

    def _class_at(self, resolution: Resolution) -> Any:
        return (Ensemble, _Linear, _RoundModes)[min(resolution.modes, 2)]

    def _narrowness(self, counts: Array, improve: Callable[[Array, Array], Array] | None) -> tuple[float, Array]:
        """As `Reach.nats`, less what a lattice of atoms is better by."""
        branches, late = self.shared.branches, self.study.runtime.out_of_time
        if branches is None or (late and LEVELS[0].seconds(self.study, branches, MODE_SAMPLES) > _AFFORDED_LATE):
            return 0.0, counts
        nats, counts = self.shared.reach.nats(self.times, counts, improve)
        nats -= _BY_LATTICE * (branches.free.sum() <= _FEW_UNKNOWNS)
        # Draws that fail leave a prior whose density is not known.
        whole_prior = nats <= _GUIDED or all(notice.code != "failed_draws" for notice in self.shared.atoms(0).notices)
        return nats * whole_prior, counts

    def shortcut(self, counts: Array, precisions: bool) -> "Ensemble | None":
        nats, near = self._narrowness(counts, None)[0], self.at_resolution(_ROUND_MODES)
        if nats > _NARROW or (nats > _NORMAL and near._excess(counts, precisions) <= 1):
            return near
        # A product of atoms, for information about some of the unknowns, needs many more of them.
        product = nats > _GUIDED and self._focus.leading and self.shared.affords(1)
        return near if product and self._excess(counts, precisions) > _FAR_TOO_FEW else None

    def _excess(self, counts: Array, precisions: bool) -> float:
        return max((excess(axis, self.inspect(axis, counts, precisions)) for axis in self.axes()), default=0.0)

    def guide(self, counts: Array, improve: Callable[[Array, Array], Array]) -> "Ensemble | None":
        nats, counts = self._narrowness(counts, improve)
        if nats <= _GUIDED:
            return None
        near: Any = self.at_resolution(_ROUND_MODES)
        if self._placer.discrete.any():
            return near.for_search() if nats > _NARROW else None
        return near.for_search() if near.is_nearly_linear(gathered(counts, _COMPARED_READINGS)) else None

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
        table, close = choices(self.tables, counts, whole)
        lacking = self._level_of(_CLOSE_ATOMS) - self.level
        if close > _CLOSE_SHARE and lacking > 0 and not self.study.runtime.out_of_time:
            return choices(self.finer("atoms", lacking).tables, counts, whole)[0]
        return table

    def filter(self, observations: Sequence[Observation], times: Array) -> Belief:
        return follow(self.study, observations, times)

    @classmethod
    def filter_data(cls, study: Study, times: Array) -> Belief:
        return follow(study, study.data, times)


class _Linear(Ensemble):
    """Each posterior as the normal law of the model linearised at the truth. It only guides searches."""

    convex, noiseless, plan_effort = False, True, 4000

    @cached_property
    def _linearised(self) -> Linearised:
        return Linearised(self.study, self.times, COARSEST, self.shared.linearisation)

    def estimate(self, counts: Array, options: EstimateOptions) -> Estimate:
        return self._linearised.estimate(counts, options)

    def additions(self, counts: Array, count: float) -> Array | None:
        return self._linearised.additions(counts, count)

    def for_search(self) -> Self:
        return self

    def axes(self) -> list[Axis]:
        return []


class _RoundModes(Ensemble):
    """Each simulated experiment has points of its own, so no number of nats is too many."""

    convex, costly_samples = False, True

    def __init__(self, study: Study, times: Array, resolution: Resolution, shared: Any = None) -> None:
        super().__init__(study, times, resolution, shared)
        self._points = LEVELS[resolution.modes - _ROUND_MODES.modes]
        self.block_size, self.most_samples = 256, 4096
        self.report_samples = MODE_SAMPLES * (1 if self._points.reserve else 2)
        if branches := self.shared.branches:
            quick = self._points.seconds(study, branches, MODE_SAMPLES) <= _SMALL_SECONDS
            self.small = quick and branches.free.sum() <= _SMALL_UNKNOWNS

    def _sampler(self, counts: Array, whole: bool | None = None) -> ModeSampler:
        """Unless `whole` says, counts that could be whole readings are taken for such."""
        whole = bool((counts % 1 == 0).all()) if whole is None else whole
        used, level = counts.any(axis=0), LEVELS.index(self._points)
        exact = whole and self.system.sensors.departure is not None
        return self.shared.round_modes(
            self.times[used].tobytes(), counts[:, used].astype(float).tobytes(), level, exact
        )

    def sampler(self, counts: Array, options: EstimateOptions) -> Sampler:
        return partial(self._sampler(counts, options.whole).tally, options)

    @cached_property
    def _on_atoms(self) -> Ensemble:
        return self.at_resolution(Resolution(atoms=self._level_of(_GUIDING_ATOMS)))

    def for_search(self) -> Any:
        return self._on_atoms if self._placer.discrete.any() else self.at_resolution(_LINEAR)

    def prior_variances(self) -> Array | None:
        study, quantities = self.study, self.study.objective.quantities
        if self._placer.discrete.any() or not quantities.symbols.isdisjoint(self.system.states):
            return refine(
                self.at(self.times[-1:]).at_resolution(COARSEST), np.zeros((len(self.system.sensors.channels), 1))
            ).method.prior_variances()
        z, log_weights = sobol(~self._placer.discrete, MOST_ATOMS // 2, generator_for(study.problem.solver.seed, 114))
        values = quantities(self.system.end, study.ode.starts(z))
        works = np.isfinite(values).all(axis=0)
        return moments(values[:, works], special.softmax(log_weights[works]))[1] ** 2

    def is_nearly_linear(self, counts: Array, value: float | None = None) -> bool:
        """Whether the linearised model gives these counts nearly their value."""
        if self._placer.discrete.any() or Linearised.obstacle(self.study):
            return False
        try:
            linear = self.for_search().estimate(counts, EstimateOptions(gain=False)).value
        except ProblemError:
            return False
        values = (self.finer("modes", more)._sampler(counts, False).rough_value for more in (0, 1))
        scale = self.study.objective.scale
        return any(abs(linear - own) <= _ALIKE * scale(own) for own in (values if value is None else [value]))

    def estimate(self, counts: Array, options: EstimateOptions) -> Estimate:
        if not counts.any():
            return self._on_atoms.estimate(counts, options)
        found = super().estimate(counts, replace(options, gain=False, published=False))
        if not options.gain:
            return found
        # A gain of its own would need every point's signals at every time.
        guide = self.for_search() if self.is_nearly_linear(counts, found.value) else self._on_atoms
        samples = min(options.samples, self.report_samples)
        guided = guide.estimate(counts, replace(options, variances=False, paired=False, samples=samples, enough=None))
        return replace(found, gain=guided.gain, gain_error=guided.gain_error, published=guided.published)

    def axes(self) -> list[Axis]:
        means = f"{self._points.points + self._points.taken} points for each posterior"
        warning = ("unresolved", means, "The posteriors are narrow, and far from normal")
        # The samples are few, so it does not pay to refine far below their own error. That is twice as large
        # for a variance, and for information about some unknowns, which is a difference of two figures.
        noisier = self._focus.leading or not self.study.objective.logarithmic
        tolerance = 2 * _TOLERANCE if noisier else _TOLERANCE
        room = self.shared.affords(LEVELS.index(self._points) + 1)
        return [Axis("modes", tolerance, WIDEST_ERROR, room, warning, precision_tolerance=4 * _TOLERANCE)]

    def inspect(self, axis: Axis, counts: Array, precisions: bool) -> Inaccuracy:
        # Without a reserve, the precisions are the surest sign of posteriors that are not normal.
        sampler, precisions = self._sampler(counts), precisions or not self._points.reserve
        found = sampler.inaccuracy(precisions, other_modes=False)
        # With a reserve no search starts from the truth, so the truth's weight shows any mode that is missed.
        return found if self._points.reserve or excess(axis, found) > 1 else sampler.inaccuracy(precisions, True)

    def choices(self, counts: Array, whole: bool) -> Array:
        return choices_round_modes(self.study, self._sampler(counts, whole))
