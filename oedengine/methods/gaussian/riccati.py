"""One linear Gaussian model on fixed nodes: its value, its gain and its variances."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import starmap

import numpy as np

from oedengine.arrays import NOTHING, Array
from oedengine.errors import ProblemError
from oedengine.methods.gaussian.additions import MOST_JOINT, JointLaw
from oedengine.methods.gaussian.algebra import on_range, ranks, roots
from oedengine.methods.gaussian.covariance_sweeps import Arrays
from oedengine.methods.gaussian.diagnosis import known_combination, range_notices
from oedengine.methods.gaussian.flow import NO_MATRICES, Flow, Steps, by_length, integrate
from oedengine.methods.gaussian.nodes import Nodes
from oedengine.methods.gaussian.sweeper import Sweeper
from oedengine.results import Notice
from oedengine.study import Study


@dataclass(frozen=True)
class StateSpace:
    """A linear Gaussian model on nodes. Where `sensors` or `projections` has one entry, it serves throughout."""

    nodes: Nodes
    steps: Steps
    sensors: Array
    """`[time, row, variable]`: the whitened H."""
    projections: Array
    """`[scored node, quantity, variable]`: G."""
    flow: Flow | None = None
    integrals: Callable[[Array], list[Array]] | None = None
    """From `running_variance`, if a running variance is integrated exactly within the steps, not on Gauss points."""
    offset: float | None = None
    """If given, log det is taken of the variables themselves, and the quantities' differs by this in all."""
    notices: Sequence[Notice] = ()


class Riccati:
    """Sweeps covariances, and turns to their square roots where rounding would show."""

    def __init__(self, study: Study, space: StateSpace, root: Array, diffuse: bool = False) -> None:
        """`root` is that of the covariance now. `diffuse` says that it is huge, in the place of a flat prior."""
        self._study, self._space, self.root = study, space, np.ascontiguousarray(root)
        objective, nodes, steps = study.objective, space.nodes, space.steps
        self._sensing = (np.ascontiguousarray(space.sensors), nodes.slots, study.system.sensors.row_channel)
        self._integrals, self._constant = NO_MATRICES, space.offset or 0.0
        self._information = objective.relative_to_prior
        self._projections = space.projections if space.offset is None else np.eye(len(root))[None]
        self.notices = [*space.notices, *(space.flow.notices if space.flow else ())]
        if space.integrals:
            self._integrals, constants = space.integrals(steps.lengths)
            self._constant = float(constants[steps.index[1:]].sum())
        weights = objective.running * nodes.widths
        weights[-1] += objective.final
        self._utility = self._utility_of(self._projections, weights, objective.logarithmic)
        self._forms, self._sweepers = (True,) if diffuse else (False, True), dict[bool, Sweeper]()
        if self._information:
            self._subtract_baseline()

    @property
    def no_counts(self) -> Array:
        return np.zeros((len(self._study.system.sensors.channels), np.count_nonzero(self._space.nodes.slots >= 0)))

    def _utility_of(self, projections: Array, weights: Array, logs: bool, heights: Array | None = None) -> Arrays:
        projection_of = np.zeros(len(weights), dtype=np.int64)
        if len(projections) > 1:
            projection_of[self._space.nodes.scored] = np.arange(len(projections))
        heights = np.full(len(projections), projections.shape[1]) if heights is None else heights
        return np.ascontiguousarray(projections), projection_of, heights, weights, logs

    def _sweeper(self, use_roots: bool, utility: Arrays) -> Sweeper:
        steps, integrals = self._space.steps, self._integrals
        if use_roots:
            motion = (steps.transitions, steps.noise_roots, roots(integrals), steps.index)
        else:
            motion = (steps.transitions, steps.noises, integrals, steps.index)
        start = self.root if use_roots else self.root @ self.root.T
        return Sweeper(self._study.runtime, use_roots, start, (motion, self._sensing, utility))

    def _own(self, use_roots: bool) -> Sweeper:
        if use_roots not in self._sweepers:
            self._sweepers[use_roots] = self._sweeper(use_roots, self._utility)
        return self._sweepers[use_roots]

    def _subtract_baseline(self) -> None:
        """Take off log det without readings. If that is singular, the quantities give way to a basis of its range."""
        value, sound = self._own(False).value(self.no_counts)
        if sound:
            self._constant = -value
        else:
            ranges = list(starmap(on_range, self._roots(self.no_counts)))
            projections, spreads = map(np.concatenate, zip(*ranges, strict=True))
            self.notices += range_notices(spreads)
            self._utility, self._sweepers = self._utility_of(projections, self._utility[3], True, ranks(spreads)), {}

    def _roots(self, counts: Array) -> Iterator[tuple[Array, Array]]:
        """G and the covariance's root at the scored nodes, a few at a time."""
        size, places = len(self.root), self._space.nodes.scored
        sweeper = self._sweeper(True, self._utility_of(np.eye(size)[None], np.ones_like(self._utility[3]), False))
        root = self.root.copy()
        for first, last, _ in (span for spans in sweeper.stretches for span in spans):
            found = np.empty((last - first, size, size))
            tape = NO_MATRICES, NO_MATRICES, found, NO_MATRICES
            if not sweeper.forward(root, [(first, last, first)], counts, tape)[1]:
                raise self._blow_up()
            inside = (places >= first) & (places < last)
            projections = self._projections[inside] if len(self._projections) > 1 else self._projections
            yield projections, found[places[inside] - first]

    def refuse_singular(self) -> None:
        """Raise a ProblemError if log det is −∞ whatever is read."""
        if not self._own(False).value(self.no_counts)[1]:
            nodes = self._space.nodes
            found = np.concatenate([ranks(on_range(*pair)[1]) for pair in self._roots(self.no_counts)])
            lacking = (found < self._projections.shape[1]) & (self._utility[3][nodes.scored] > 0)
            if lacking.any():
                raise known_combination(float(nodes.times[nodes.scored[lacking.argmax()]]))

    def _blow_up(self) -> ProblemError:
        flow = self._space.flow
        return flow.blow_up() if flow else ProblemError.at("objective", "its variances are too large to compute")

    def score(self, counts: Array, with_gain: bool) -> tuple[float, Array]:
        objective = self._study.objective
        if objective.sums_variances or objective.logarithmic:
            return self._swept(self._own, counts, with_gain)
        # Any other u(C) has the gain of the trace of W C Wᵀ, where WᵀW is its derivative at these counts.
        covariances = np.concatenate([(reach := G @ root) @ reach.mT for G, root in self._roots(counts)])
        (values, factors), weights = objective.on_covariance(covariances, with_gain), self._utility[3]
        trace = self._utility_of(factors @ self._projections, weights, False)
        gain = self._swept(lambda use_roots: self._sweeper(use_roots, trace), counts, True)[1] if with_gain else NOTHING
        return float(weights[self._space.nodes.scored] @ values), gain

    def _swept(self, make: Callable[[bool], Sweeper], counts: Array, with_gain: bool) -> tuple[float, Array]:
        for use_roots in self._forms:
            sweeper, gain = make(use_roots), np.zeros(counts.shape) if with_gain else NOTHING
            value, sound = sweeper.value_and_gain(counts, gain) if with_gain else sweeper.value(counts)
            if sound:
                value += self._constant
                return (max(-value / 2, 0.0), gain / 2) if self._information else (value, gain)
        if value == -math.inf:
            message = "these readings are too precise to score against so wide a prior; narrow the prior"
            raise ProblemError.at("objective", message)
        raise self._blow_up()

    @cached_property
    def _joint(self) -> JointLaw | None:
        space = self._space
        if self.no_counts.size > MOST_JOINT:
            return None
        with np.errstate(all="ignore"):
            return JointLaw(
                self._study, self.root, space.steps, space.nodes.slots, space.sensors, self._projections[-1]
            )

    def additions(self, counts: Array, count: float) -> Array | None:
        with np.errstate(all="ignore"):
            return self._joint.additions(counts, count) if self._joint else None

    def variances(self, counts: Array, average: bool = False) -> Array:
        """Of each quantity: at the end, or on average if asked or the end has no weight."""
        study, space = self._study, self._space
        average = (average or not study.objective.final) and len(space.nodes.times) > 1
        weights = space.nodes.widths / (study.system.end - study.now) if average else 0 * space.nodes.widths
        weights[-1] += not average
        for use_roots in self._forms:
            sweeper = self._sweeper(use_roots, self._utility_of(space.projections, weights, False))
            sums = np.zeros_like(space.steps.noises) if average and space.integrals else NO_MATRICES
            if sweeper.value(counts, sums)[1]:
                break
        spreads = self._integrated(sums) / (study.system.end - study.now) if len(sums) else sweeper.variances
        return np.where(np.isnan(spreads), np.inf, np.maximum(spreads, 0))

    def covariance(self, counts: Array) -> Array | None:
        """At the end, from the variances of the quantities' sums in pairs."""
        space, sd = self._space, np.sqrt(self.variances(counts))
        if not self._study.objective.final or not (np.isfinite(sd) & (sd > 0)).all():
            return None
        (first, second), scaled = np.triu_indices(len(sd), 1), space.projections / sd[:, None]
        at_end = np.arange(len(space.nodes.widths)) == len(space.nodes.widths) - 1
        for use_roots in self._forms:
            sums = np.ascontiguousarray(scaled[:, first] + scaled[:, second])
            sweeper = self._sweeper(use_roots, self._utility_of(sums, at_end.astype(float), False))
            if sweeper.value(counts, NO_MATRICES)[1]:
                break
        correlation = np.eye(len(sd))
        correlation[first, second] = correlation[second, first] = sweeper.variances / 2 - 1
        return correlation * np.outer(sd, sd) if np.isfinite(correlation).all() else None

    def _integrated(self, sums: Array) -> Array:
        """∫ variance dt, which is linear in the covariances that each kind of step starts from."""
        flow, steps, projection = self._space.flow, self._space.steps, self._space.projections[0]
        assert flow
        areas = integrate(self._study, flow.drift, flow.diffusion, steps.lengths, areas=True)[2]
        total = np.tensordot(np.bincount(steps.index[1:], minlength=len(sums)), areas, 1)
        with np.errstate(all="ignore"):
            total += integrate(self._study, flow.drift, sums, steps.lengths)[1].sum(axis=0)
            return ((projection @ total) * projection).sum(axis=1)


def running_variance(study: Study, flow: Flow, projection: Array) -> Callable[[Array], list[Array]]:
    """For steps of given lengths, M and c such that the objective's integral is ⟨M, C⟩ + c from a start at C."""

    def compute(lengths: Array) -> list[Array]:
        weight = study.objective.running * projection.T @ projection
        # The adjoint dynamics give M, and ∫M gives c.
        _, integrals, areas = integrate(study, flow.drift.swapaxes(1, 2), weight[None], lengths, areas=True)
        return [integrals, (areas * flow.diffusion).sum(axis=(1, 2))]

    return by_length(flow.size, compute)
