"""A block of simulated experiments: their posteriors on the atoms, and the value and gain that follow."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.random import Generator

from oedengine.arrays import Array
from oedengine.methods.base import EstimateOptions
from oedengine.methods.ensemble.atoms import Atoms
from oedengine.methods.ensemble.outcomes import STRATIFIED, Whitened, Whole
from oedengine.methods.ensemble.rules import shifted_nets
from oedengine.methods.ensemble.signals import Signals
from oedengine.methods.ensemble.targets import Targets
from oedengine.methods.ensemble.terms import Terms
from oedengine.methods.ensemble.weigher import FEWEST_MEMBERS, Groups, Weighed, Weigher
from oedengine.methods.sampled import generator_for
from oedengine.runtime import Tally
from oedengine.study import Study

# Posteriors are made this many entries at a time, to stay in the cache.
_ENTRIES = 2**18
# Above this sum of squared signal-to-noise ratios, single precision would blur the likelihood.
_SINGLE_PRECISION = 3e3
# This measure of the tails is 1.5 for a normal quantity, and passes 4 at a kurtosis of 13.
_HEAVY = 4.0
# Posterior variances rest on rare truths if their mean square is this many times their squared mean.
_RARE = 10.0
# The experiments that show that, and those to which the control variates of the variances are fitted.
_FITTED = 256


@dataclass
class Tables:
    """What one set of atoms gives on one set of times."""

    study: Study
    times: Array
    atoms: Atoms
    discrete: Array
    terms: Terms
    targets: Targets
    _squares: dict[Any, tuple[Array, Array]] = field(default_factory=dict)

    @cached_property
    def tilted(self) -> Array | None:
        """The atoms' chances of being the truth, if by weight alone a heavy tail would be drawn too rarely."""
        boost = (1 + self.targets.importance[0]) / 2
        return self.atoms.weights * boost if self.atoms.weights @ boost**2 > _HEAVY else None

    @cached_property
    def signals(self) -> Signals:
        return Signals(self.study, self.atoms, self.times, self.atoms.weights if self.tilted is None else self.tilted)

    @cached_property
    def control(self) -> Array:
        """`[atom]`: −log of a normal fit to the prior, less its mean.

        Its posterior mean averages to 0, and is all the noise in the KL of a linear model. So it is taken off.
        """
        atoms = self.atoms
        z = atoms.z[~self.discrete]
        z = z - (z @ atoms.weights)[:, None]
        halved = np.vecdot(z.T @ np.linalg.pinv((z * atoms.weights) @ z.T, hermitian=True), z.T) / 2
        return halved - halved @ atoms.weights

    def squares(self, kind: Any) -> tuple[Array, Array]:
        if kind not in self._squares:
            self._squares[kind] = (self.signals.squares[0].astype(kind), self.signals.squares[1])
        return self._squares[kind]


class _Choice:
    """Draws by weight, or by other `chances`. Evenly spread uniforms give evenly spread places in the order."""

    def __init__(self, weights: Array, chances: Array | None, order: Array) -> None:
        chances = weights if chances is None else chances
        self._order, self._cumulative = order, np.cumsum(chances[order])
        self.corrections = weights / np.maximum(chances, 1e-300) * self._cumulative[-1] / (weights.sum() or 1)

    def __call__(self, uniforms: Array) -> Array:
        return self._order[np.searchsorted(self._cumulative, uniforms * self._cumulative[-1])]


class EnsembleSampler:
    def __init__(self, tables: Tables, counts: Array, options: EstimateOptions) -> None:
        study, signals = tables.study, tables.signals
        self._tables, self._options, self._signals = tables, options, signals
        self._running = bool(study.objective.running)
        columns = counts[study.system.sensors.row_channel].ravel()
        whole = options.whole and study.system.sensors.departure and counts.any()
        self._outcomes = (Whole if whole else Whitened)(study.system, signals, tables.times, counts, self._running)
        strengths = np.square(signals.basis).sum(axis=0) * columns
        strength = strengths.sum()
        farthest = 0 if tables.tilted is None else strength * np.square(signals.scores).max()
        double = farthest > 1e3 * _SINGLE_PRECISION or bool(self._outcomes.direct)
        self._type = np.float64 if strength > _SINGLE_PRECISION or double else np.float32
        self._log_weights = np.log(tables.atoms.weights)
        rows = [self._outcomes.table, self._log_weights[None], np.ones((1, len(tables.atoms)))]
        self._of_all = study.objective.relative_to_prior and tables.targets.labels is None
        offsets = self._log_weights + (tables.control if self._of_all else 0)
        self.table = np.concatenate(rows)
        # Variances are sampled where they are large, and weighted back.
        self._tilts = tilt = not study.objective.logarithmic or (options.variances and not options.gain)
        self._truths = _Choice(tables.atoms.weights, tables.tilted if tilt else None, tables.atoms.order)
        weights, boost = tables.terms.weights, (0.2 + tables.targets.importance[1])[tables.terms.frame]
        if self._running and options.variances:
            # Precise readings leave most of a running variance in the short time before them. A search does
            # without this, since its random numbers must stay common as the counts move.
            left = 1 / (1 + np.append(0, strengths.reshape(signals.shape).sum(axis=0).cumsum())[tables.terms.seen])
            boost = boost / (weights @ boost) + left / (weights @ left)
        self._terms = _Choice(weights, weights * boost if tilt else None, np.arange(len(weights)))
        # The gain of information is a small difference of large squares.
        double = double or options.published or (options.gain and self._of_all)
        self._weigh = Weigher(self.table, offsets, self._type, self._outcomes.direct, double)
        self._slopes = None
        if options.variances and options.samples >= 16 * _FITTED and not self._running:
            atoms = tables.atoms
            if (options.rare or not study.objective.logarithmic) and self._rests_on_rare_truths():
                # The atoms are laid wider than the prior, so equal chances reach its tails.
                usual = atoms.weights if tables.tilted is None else tables.tilted
                self._truths = _Choice(atoms.weights, usual + 0.5 / len(atoms), atoms.order)
            elif not study.objective.sums_variances and tables.tilted is None:
                self._slopes = self._fitted_slopes()

    def _rests_on_rare_truths(self) -> bool:
        """As where readings saturate in a tail of the prior. Samples that miss the tail show no sign of it."""
        atoms, generator = self._tables.atoms, generator_for(self._tables.study.problem.solver.seed, 116)
        uniforms = shifted_nets(generator, 1 + STRATIFIED, 1, _FITTED)
        truths = atoms.order[(uniforms[:, 0] * len(atoms)).astype(int)]
        drawn = self._measured(truths, self._outcomes.coefficients(truths, None, uniforms[:, 1:], generator))
        variances = np.concatenate(
            [
                self._tables.targets.variances(self.posteriors(part), np.zeros(1, dtype=int))
                for part in np.split(drawn, 8)
            ]
        )
        weights = atoms.weights[truths] / atoms.weights[truths].sum()
        return bool((weights @ variances**2 > _RARE * (weights @ variances) ** 2).any())

    def _fitted_slopes(self) -> Array:
        """Of each posterior variance on its quantity's moments, which then serve as control variates.

        A variance often grows with its quantity. The experiments are others than those that are scored.
        """
        targets, first = self._tables.targets, np.zeros(1, dtype=int)
        drawn = self.draw(generator_for(self._tables.study.problem.solver.seed, 115), _FITTED // 32, 32)[2]
        parts = [(targets.surprises(q), targets.variances(q, first)) for q in map(self.posteriors, np.split(drawn, 8))]
        moments, variances = (np.concatenate(part) for part in zip(*parts, strict=True))
        moments = (moments - moments.mean(axis=0)).transpose(2, 0, 1)
        # The ridge leaves out a moment that the readings hardly move, and whose slope would be rounding error.
        normal = moments.mT @ moments + 1e-4 * _FITTED * np.eye(2)
        return np.linalg.solve(normal, moments.mT @ variances.T[..., None])[..., 0].T

    def draw(self, generator: Generator, replicates: int, group: int) -> tuple[Array, Array, Array]:
        """Each sample's true atom, its term of the objective, and its coefficients against the table."""
        tables = self._tables
        uniforms = shifted_nets(generator, 2 + STRATIFIED, replicates, group)
        truths = self._truths(uniforms[:, 0])
        terms = self._terms(uniforms[:, 1 if self._running else -1])
        seen = tables.terms.seen[terms] if self._running else None
        data = self._outcomes.coefficients(truths, seen, uniforms[:, 1:-1], generator)
        return truths, terms, self._measured(truths, data)

    def corrections(self, truths: Array, terms: Array) -> Array:
        """`[sample]`: the weights that make up for how they were drawn."""
        return self._truths.corrections[truths] * self._terms.corrections[terms]

    def _measured(self, truths: Array, data: Array) -> Array:
        """Add the prior, and take off the truth's own log-weight, so that none can overflow."""
        origin = np.vecdot(data, self._outcomes.table[:, truths].T) + self._log_weights[truths]
        return np.column_stack([data, np.ones(len(data)), -origin])

    def logs(self, coefficients: Array) -> Array:
        """`[sample, atom]`: of the weights, unbounded."""
        logs, direct = coefficients.astype(self._type) @ self._plain_table, self._outcomes.direct
        return logs + direct(coefficients) if direct else logs

    @cached_property
    def _plain_table(self) -> Array:
        return self.table.astype(self._type, copy=False)

    def posteriors(self, coefficients: Array) -> Array:
        q, mass = self._weigh.weights(coefficients)
        q *= (1 / mass).astype(q.dtype)[:, None]
        return q

    def __call__(self, generator: Generator, replicates: int, group: int) -> Tally:
        truths, terms, coefficients = self.draw(generator, replicates, group)
        corrections = self.corrections(truths, terms)
        # A variance can owe much to the rare outcomes that leave two modes.
        if self._options.rare and self._tilts and not self._running:
            data, weights = self._outcomes.widened(truths, coefficients[:, :-2])
            coefficients, corrections = self._measured(truths, data), corrections * weights / weights.mean()
        step = max(group, _ENTRIES // len(self._log_weights) // group * group, 32 // group * group)
        spans = (slice(first, first + step) for first in range(0, len(truths), step))
        parts = [
            self._score(truths[rows], terms[rows], coefficients[rows], corrections[rows], generator, group)
            for rows in spans
        ]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def _score(
        self, truths: Array, terms: Array, coefficients: Array, corrections: Array, generator: Generator, group: int
    ) -> Tally:
        tables, options = self._tables, self._options
        frames = tables.terms.frame[terms if len(tables.targets.values) > 1 else terms[:1]]
        general = not self._of_all and self._groups is None
        needs_laws = general or options.variances or options.published
        if self._of_all:
            q, mass, _ = weighed = self._weigh(coefficients, needs_laws or options.gain)
            found = self._information(weighed, group)
        else:
            q, mass = self._weigh.weights(coefficients)
            found = self._groups.score(q, options.gain) if self._groups else {}
        if needs_laws:
            q *= (1 / mass).astype(q.dtype)[:, None]
        if general:
            found = self._general(q, frames, generator)
        if options.published:
            found["published"] = self._published(q, frames, truths)
        total, tally, by_channel = tables.terms.weights.sum(), {}, tables.study.system.sensors.by_channel
        for name, values in found.items():
            if self._tilts:
                values = (values.T * corrections).T
            if name != "value" and self._running:
                values = values.reshape(len(values), *self._signals.shape)
                values = values * (np.arange(values.shape[2]) < tables.terms.seen[terms, None, None])
            means = total * values.reshape(len(truths) // group, -1, *values.shape[1:]).mean(axis=1, dtype=float)
            rows = (len(means), *self._signals.shape)
            tally[name] = means if name == "value" else by_channel(means.reshape(rows), axis=1)
        if options.variances:
            at_end = self._running and tables.study.objective.final
            corrections = self._truths.corrections[truths] if at_end else corrections
            variances = self._variances(q, frames, truths, generator) * corrections[:, None]
            tally["variances"] = variances.reshape(len(tally["value"]), group, -1).mean(axis=1)
        return tally

    def _variances(self, q: Array, frames: Array, truths: Array, generator: Generator) -> Array:
        tables = self._tables
        if self._running and tables.study.objective.final:
            # These posteriors are spread over time, but those at the end are wanted.
            everything = np.full(len(truths), len(tables.times))
            data = self._outcomes.coefficients(truths, everything, truths, generator)
            q, frames = self.posteriors(self._measured(truths, data)), tables.terms.frame[-1:]
        return tables.targets.variances(q, frames, self._slopes)

    @cached_property
    def _scores(self) -> Array:
        return self._signals.scores.astype(self._weigh.weights_kind)

    @cached_property
    def _groups(self) -> Groups | None:
        """If the objective is information, and the same atoms share their quantities at all times."""
        targets = self._tables.targets
        if not self._tables.study.objective.relative_to_prior or targets.labels is None or len(targets.labels) > 1:
            return None
        if len(self._log_weights) < FEWEST_MEMBERS * targets.reference.shape[1]:
            return None
        return Groups(targets.labels[0], targets.reference[0], self._scores, self._signals.basis)

    def _information(self, weighed: Weighed, group: int) -> Tally:
        """KL = E_q log(q / prior), less the control variate; and the gain is ½ Var_q h."""
        weights, mass, divergence = weighed
        found = {"value": divergence}
        if self._options.gain:
            (left, right), basis = self._tables.squares(self._type), self._signals.basis
            # Where every sample sees the same times, only each replicate's mean posterior is needed.
            size = 1 if self._running else group
            shares = (1 / (size * mass)).astype(self._type).reshape(-1, 1, size)
            second = ((shares @ weights.reshape(len(shares), size, -1))[:, 0] @ left) @ right
            means = weights @ self._scores / mass[:, None]
            first = np.square(means @ basis).reshape(len(shares), size, -1).mean(axis=1)
            found["gain"] = np.maximum(second - first, 0) / 2
        return found

    def _general(self, q: Array, frames: Array, generator: Generator) -> Tally:
        utility, scale, offset = self._tables.targets.utility(q, frames)
        found: Tally = {"value": scale * utility.value + offset}
        if self._options.gain:
            covariances = ((source @ self._scores) @ self._signals.basis for source in utility.sources(generator))
            found["gain"] = np.asarray(scale / 2 * sum(map(np.square, covariances)))
        return found

    def _published(self, q: Array, frames: Array, truths: Array) -> Array:
        """The paper's Σ λ (h · h(truth) − ½ h²). As λ sums to 0, centring h changes nothing."""
        scale = 1.0
        if self._of_all:
            influence = q * (np.log(np.maximum(q, 1e-30)) - self._log_weights)
            influence -= q * influence.sum(axis=1, keepdims=True)
        else:
            utility, scale, _ = self._tables.targets.utility(q, frames)
            influence = q * utility.influence()
        scores, basis, (left, right) = self._signals.scores, self._signals.basis, self._signals.squares
        return scale * ((influence @ scores @ basis) * (scores[truths] @ basis) - influence @ left @ right / 2)
