"""A block of simulated experiments, each with its posterior on points of its own."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.random import Generator
from scipy import special

from oedengine.arrays import Array
from oedengine.errors import ProblemError
from oedengine.methods.base import EstimateOptions, Inaccuracy
from oedengine.methods.ensemble.focus import Focus
from oedengine.methods.ensemble.modes.branches import Branches
from oedengine.methods.ensemble.modes.experiments import Data, Experiment
from oedengine.methods.ensemble.modes.figures import Figure, Posterior, Twins
from oedengine.methods.ensemble.modes.laplace import Laplace, draw_scores
from oedengine.methods.ensemble.modes.reserve import LARGEST, Pool, Reserve
from oedengine.methods.ensemble.rules import shifted_nets
from oedengine.methods.sampled import generator_for
from oedengine.methods.sobol import scrambled_sobol
from oedengine.runtime import Tally
from oedengine.study import Study


@dataclass(frozen=True)
class Level:
    points: int
    """Round each mode."""
    bent: bool = False
    """Whether they follow a bent ridge, which takes a second solve of each point."""
    reserve: int = 0
    taken: int = 0
    """From the reserve, for each posterior."""

    def seconds(self, study: Study, branches: Branches, samples: int) -> float:
        """Roughly what the solves for so many experiments take."""
        steps = (_STEPS_FROM_RESERVE if self.reserve else _STEPS_FROM_TRUTH) * (1 + int(branches.free.sum()))
        points = (1 + self.bent) * (self.points + self.taken) * _multiple(study)
        return len(branches.chances) * (self.reserve + samples * (points + steps)) * study.ode.seconds


def _multiple(study: Study) -> int:
    """Of the points. A determinant needs more, the more quantities it has."""
    objective = study.objective
    determinant = objective.logarithmic and not objective.relative_to_prior
    return 1 << (len(objective.names) // 2).bit_length() if determinant else 1


LEVELS = (Level(24), Level(16, True, 2**14, 16), Level(20, True, 2**16, 20), Level(64, True, LARGEST, 48))
# Steps towards a mode: from the truth, from the point of the reserve that fits best, and from elsewhere.
_STEPS_FROM_TRUTH, _STEPS_FROM_RESERVE, _STEPS_FROM_AFAR = 3, 4, 8
# The points that are solved at once have about this many numbers in their paths.
_NUMBERS = 2**22
# The experiments that show the errors.
_INSPECTED = 192
# A second search for each one's mode starts at one of so many points, which are this much wider than the prior.
_STARTS, _STARTS_WIDTH = 512, 1.3
# A mode counts as missed by e to the minus this, times the points that are expected within an sd of it.
_HITS = 10.0
_ATTEMPTS = 20


@dataclass(frozen=True)
class _Outcomes:
    truths: Array
    """`[sample, coordinate]`"""
    branches: Array
    data: Data


class ModeSampler:
    def __init__(
        self,
        study: Study,
        focus: Focus,
        branches: Branches,
        times: Array,
        counts: Array,
        level: int,
        exact: bool,
        pools: list[Pool],
    ) -> None:
        """`pools` has one for each branch, if the level has a reserve."""
        self._study, self._focus, self.branches = study, focus, branches
        self._experiment = Experiment(study, times, counts, focus.rotation)
        self._exact = exact
        self._level, self._multiple = LEVELS[level], _multiple(study)
        with np.errstate(all="ignore"):
            self._reserves = [Reserve(self._experiment, pool, self._level.reserve) for pool in pools]

    def _outcomes(self, generator: Generator, replicates: int, group: int) -> _Outcomes:
        """The truths come in mirrored pairs. One for which the model fails is drawn again."""
        branches, size = self.branches, len(self.branches.free)
        uniforms = shifted_nets(generator, size, replicates, max(group // 2, 1))
        if group > 1:
            uniforms = np.stack([uniforms, 1 - uniforms], axis=1).reshape(-1, size)
        for _ in range(_ATTEMPTS):
            picked = np.searchsorted(np.cumsum(branches.chances)[:-1], uniforms[:, branches.free.argmin()])
            truths = np.where(branches.free, special.ndtri(uniforms), branches.points[picked])
            predicted = self._experiment(truths[:, None])
            if not (failed := np.isnan(predicted.quantities[:, 0, 0])).any():
                return _Outcomes(truths, picked, Data(predicted, self._exact, generator))
            uniforms[failed] = generator.uniform(1e-9, 1 - 1e-9, (failed.sum(), size))
        raise ProblemError.at("states", "the model fails for most draws of the unknowns")

    def _fit(self, outcomes: _Outcomes, samples: Array, free: Array, reserves: list[Reserve]) -> Laplace:
        """With a case for each sample and branch.

        A search from the truth is quickest, but unless the posterior is nearly normal, its end betrays the truth.
        """
        count = len(self.branches.chances)
        starts = np.where(self.branches.free, outcomes.truths[samples, None], self.branches.points)
        for branch, reserve in enumerate(reserves):
            starts[:, branch, free] = reserve.nearest(outcomes.data.truths.whitened[samples, 0])
        cases = np.repeat(samples, count)
        steps = _STEPS_FROM_RESERVE if reserves else _STEPS_FROM_TRUTH if count == 1 else _STEPS_FROM_AFAR
        return Laplace(self._experiment, outcomes.data, cases, starts.reshape(len(cases), -1), free, steps)

    def _posteriors(
        self, outcomes: _Outcomes, samples: Array, free: Array, reserves: list[Reserve], generator: Generator
    ) -> tuple[Posterior, Twins | None]:
        laplace, level, chances = self._fit(outcomes, samples, free, reserves), self._level, self.branches.chances
        count, drawn = len(chances), level.points * self._multiple
        scores = draw_scores(generator, count * len(samples), drawn, int(free.sum()))
        others = np.repeat(outcomes.truths[samples][:, None, free], count, axis=0)
        targets, taken = (
            [laplace.signals[branch::count] for branch in range(len(reserves))],
            level.taken * self._multiple,
        )
        picks = [reserve.take(own, taken, generator) for reserve, own in zip(reserves, targets, strict=True)]
        if picks:
            fitting = np.stack([points for points, _ in picks], axis=1)
            others = np.concatenate([fitting.reshape(len(others), taken, -1), others], axis=1)
        points, round_mode = laplace.place(scores, others, level.bent)
        predicted, density = laplace.weigh(points)
        laid = round_mode = round_mode + math.log(drawn)
        for branch, (reserve, own, (_, bars)) in enumerate(zip(reserves, targets, picks, strict=True)):
            rows, laid = slice(branch, None, count), laid.copy()
            bars = bars[:, np.repeat([1, 0, 1], [drawn, taken, 1])]
            laid[rows] = np.logaddexp(
                laid[rows], reserve.log_density(points[rows], predicted.whitened[rows], own, bars)
            )
        shape, shares = (len(samples), count, -1), np.exp(round_mode - laid)
        weights = (density - laid).reshape(shape) + np.log(chances)[:, None]
        # The truth is the last point. It stands in for one of those round the mode, as often as it could be one.
        own = outcomes.branches[samples, None] == np.arange(count)
        weights[~own, -1] = -np.inf
        weights[own & (generator.random(own.shape) < shares[:, -1].reshape(own.shape)), 0] = -np.inf
        quantities = np.nan_to_num(predicted.quantities).reshape(*weights.shape, -1)
        actual = Posterior(weights, density.reshape(shape), quantities, shares.reshape(shape), drawn)
        return actual, None if reserves else Twins(scores, laplace.reach, actual.masses, generator)

    def _information(self, actual: Posterior, twins: Twins | None, size: int) -> Figure:
        found = actual.information(size)
        return Figure(found.value - twins.information(), found.error) if twins else found

    def _figures(self, outcomes: _Outcomes, samples: Array, generator: Generator) -> tuple[Figure, Figure, Array]:
        """u, the quantities' variances, and the branches' masses."""
        objective, branches, size = self._study.objective, self.branches, int(self.branches.free.sum())
        actual, twins = self._posteriors(outcomes, samples, branches.free, self._reserves, generator)
        variances = actual.variances()
        variances = Figure(variances.value - twins.variances(), variances.error) if twins else variances
        if objective.sums_variances:
            value = Figure(variances.value.sum(axis=1), variances.error.sum(axis=1))
        elif not objective.relative_to_prior:
            value = actual.log_determinant()
            if twins:
                noise = twins.log_determinant()
                value = Figure(value.value - noise.value, value.error - noise.error)
        elif branches.members is not None:
            value = actual.information_on(branches.members, branches.chances)
        else:
            value = self._information(actual, twins, size)
            if wanted := self._focus.leading:
                # It is the whole, less what the readings tell of the other unknowns given the wanted ones.
                others = self._posteriors(outcomes, samples, np.arange(size) >= wanted, [], generator)
                rest = self._information(*others, size - wanted)
                value = Figure(value.value - rest.value, value.error + rest.error)
        return value, variances, actual.masses

    def _parts(self, samples: int) -> list[Array]:
        points = (self._level.points + self._level.taken) * self._multiple
        each = max(self._experiment.numbers * points * len(self.branches.chances), self._level.reserve)
        return np.array_split(np.arange(samples), min(1 + samples * each // _NUMBERS, samples))

    def _all_figures(self, outcomes: _Outcomes, generator: Generator) -> Tally:
        with np.errstate(all="ignore"):
            parts = [self._figures(outcomes, part, generator) for part in self._parts(len(outcomes.truths))]
        columns = ((u.value, u.error, variances.value, variances.error, masses) for u, variances, masses in parts)
        names = ("value", "value error", "variances", "variance errors", "masses")
        return dict(zip(names, map(np.concatenate, zip(*columns, strict=True)), strict=True))

    def tally(self, options: EstimateOptions, generator: Generator, replicates: int, group: int) -> Tally:
        found = self._all_figures(self._outcomes(generator, replicates, group), generator)
        found["value"] *= self._study.objective.final
        names = ("value", "variances") if options.variances else ("value",)
        return {name: found[name].reshape(replicates, group, *found[name].shape[1:]).mean(axis=1) for name in names}

    def masses(self, generator: Generator, samples: int) -> Array:
        """`[sample, branch]`: posterior probabilities."""
        return self._all_figures(self._outcomes(generator, samples // 32, 32), generator)["masses"]

    @cached_property
    def _inspected(self) -> _Outcomes:
        return self._outcomes(generator_for(self._study.problem.solver.seed, 110), _INSPECTED // 32, 32)

    @cached_property
    def _means(self) -> Tally:
        found = self._all_figures(self._inspected, generator_for(self._study.problem.solver.seed, 111))
        return {name: values.mean(axis=0) for name, values in found.items()}

    @property
    def rough_value(self) -> float:
        return self._study.objective.final * float(self._means["value"])

    def inaccuracy(self, precisions: bool, other_modes: bool) -> Inaccuracy:
        objective, means = self._study.objective, self._means
        if not all(np.isfinite(mean).all() for mean in means.values()):
            return Inaccuracy(failure="the posteriors have no clear mode")
        with np.errstate(all="ignore"):
            nats, spread = self._other_modes if other_modes else (0.0, 0 * means["variances"])
        shares = (means["variance errors"] + spread) / np.maximum(means["variances"], 1e-300)
        missed = nats if objective.relative_to_prior else (spread if objective.sums_variances else shares).sum()
        error = objective.final * float(max(means["value error"], 0) + missed)
        return Inaccuracy(error, objective.scale(self.rough_value), precisions * float(shares.max()) / 2)

    def _fitting_starts(self, samples: Array) -> Array:
        """`[sample, branch, coordinate]`: of some points across the prior, those whose signals fit the truths'."""
        free, generator = self.branches.free, generator_for(self._study.problem.solver.seed, 113)
        spread = _STARTS_WIDTH * special.ndtri(scrambled_sobol(len(free), _STARTS, generator) + 2.0**-31)
        truths, starts = self._experiment(self._inspected.truths[samples, None]).whitened[:, 0], []
        for point in self.branches.points:
            own = np.where(free, spread, point)
            h = self._experiment(own[None]).whitened[0]
            distances = np.vecdot(h, h) - 2 * truths @ h.T + np.vecdot(own, own)
            starts.append(own[np.nan_to_num(distances, nan=np.inf).argmin(axis=1)])
        return np.stack(starts, axis=1)

    @cached_property
    def _other_modes(self) -> tuple[float, Array]:
        """The entropy, and each quantity's variance, that lie in modes which the points miss.

        A search from the truth always ends in the truth's own mode, so the weights cannot show these.
        """
        outcomes, branches, level, nats, spreads = self._inspected, self.branches, self._level, [], []
        count, free, samples = len(branches.chances), branches.free, np.arange(_INSPECTED // 2)
        starts = self._fitting_starts(samples)
        for part in self._parts(len(samples)):
            near, cases = self._fit(outcomes, part, free, []), np.repeat(part, count)
            far = Laplace(
                self._experiment, outcomes.data, cases, starts[part].reshape(len(cases), -1), free, _STEPS_FROM_AFAR
            )
            round_mode = near.place(np.empty((len(cases), 0, free.sum())), far.centres[:, None], False)[1][:, 0]
            hits = level.points * np.exp(round_mode) / np.sqrt(far.precisions).prod(axis=1)
            logs = np.stack([np.where(far.settled, far.log_mass - _HITS * hits, -np.inf), near.log_mass])
            shares = special.softmax(logs.reshape(2, -1, count) + np.log(branches.chances), axis=(0, 2))[0]
            apart = np.square(far.quantities - near.quantities).reshape(*shares.shape, -1)
            nats.append(special.entr(shares).sum(axis=1) + special.entr(1 - shares.sum(axis=1)))
            spreads.append(((shares * (1 - shares))[:, None] @ apart)[:, 0])
        return float(np.nan_to_num(np.concatenate(nats)).mean()), np.nan_to_num(np.vstack(spreads)).mean(axis=0)
