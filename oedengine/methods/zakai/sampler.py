"""One schedule on one chain: draw its readings, filter them, and sweep the adjoint back."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np

from oedengine.arrays import Array
from oedengine.lanes import WIDTH
from oedengine.methods.base import EstimateOptions
from oedengine.methods.steps import precision_weights
from oedengine.methods.zakai import kernels
from oedengine.methods.zakai.chain import Chain
from oedengine.methods.zakai.innovations import Innovations, draw_signs
from oedengine.methods.zakai.terms import NO_SIGNS, Variances, objective_terms, pooled
from oedengine.methods.zakai.whole import WholeFilter
from oedengine.methods.zakai.workspace import Workspace, Workspaces
from oedengine.runtime import Tally

_NO_TABLE: Array = np.empty((0, WIDTH), dtype=np.float32)
_NO_READINGS = 1e-25  # A smaller count would be subnormal in the kernels.
_NARROWED = 0.8  # An axis counts if the readings cut its overlap to this share.


class ChainUtility:
    """What all schedules on a chain share."""

    def __init__(self, chain: Chain, spaces: Workspaces) -> None:
        self.chain, self.spaces, (self.terms, unit) = chain, spaces, objective_terms(chain)
        self.unit = float(chain.weights.sum()) * unit
        self.scored = tuple(terms.weights > 0 for terms in self.terms)

    @cached_property
    def precision(self) -> list[Variances]:
        weights = precision_weights(self.chain.study, self.chain.weights)
        return [Variances(self.chain, side, weights[side]) for side in (0, 1)]

    @cached_property
    def baseline(self) -> Array:
        """What `GridUtility.evaluate` gives without new readings, from which information is counted."""
        if not self.chain.study.objective.relative_to_prior:
            return np.zeros((2, 1))
        counts = np.zeros((len(self.chain.study.system.sensors.channels), len(self.chain.index)))
        with GridSampler(self, counts, EstimateOptions(gain=False)).trial() as (_, utilities):
            return utilities[:, :1]


class GridSampler:
    def __init__(self, utility: ChainUtility, counts: Array, options: EstimateOptions) -> None:
        self.utility, self.chain, self.options = utility, utility.chain, options
        chain, sensors = self.chain, self.chain.study.system.sensors
        by_node = np.zeros((len(chain.nodes), len(sensors.row_channel)))
        np.add.at(by_node, chain.index, counts[sensors.row_channel].T)
        nodes, rows = np.nonzero(by_node > _NO_READINGS)
        # The reading that tells most leads its node.
        order = np.lexsort((-by_node[nodes, rows] * chain.signal_variances[rows, nodes], nodes))
        nodes, self.rows = nodes[order], rows[order].astype(np.int64)
        self.counts = by_node[nodes, self.rows].astype(np.float32)
        self.firsts = np.searchsorted(nodes, np.arange(len(chain.nodes) + 1)).astype(np.int64)
        normal = all(law.normal for _, law in sensors.laws)
        self._whole = WholeFilter(chain, counts) if options.whole and not normal else None
        whole = options.whole and sensors.departure and normal
        self.signals, self.sds = chain.exact_signals if whole else (chain.signals, _NO_TABLE)
        self.order = np.arange(chain.size, dtype=np.int64)
        for node in np.unique(nodes):
            signal = self.signals[self.rows[self.firsts[node]], chain.atoms(node)]
            self.order[chain.atoms(node)] = chain.starts[node] + np.argsort(signal, kind="stable")
        self._innovations = Innovations(self.rows, by_node[nodes, self.rows], len(sensors.row_channel))
        # Without a gain to find, a node at which nothing happens needs only one law. With no readings at all both
        # are kept, so that the value has the baseline's digits.
        read = np.diff(self.firsts) > 0
        everywhere = options.gain or options.published or not read.any()
        self._both = read | chain.jumps | (chain.weights[1] == 0) & (chain.weights[0] > 0) | everywhere
        self._weights = pooled(utility.terms[0].weights, utility.terms[1].weights, ~self._both)
        self._first_read, self._token = int(np.append(read, True).argmax()), object()
        # Most of the gain's noise comes from its signs. On a line a sweep costs far less than a filter, so it has
        # several, unless the gain only has to propose a plan's moves.
        self._sweeps = 3 if chain.propagator.shape.dimension == 1 and not options.paired else 1
        self._blend = np.array([1.0, 0.0])

    def filter(self, space: Workspace, normals: Array, scatter: Array = _NO_TABLE) -> None:
        # Up to the first reading every batch has the same laws, so a workspace that served this sampler has them.
        chain, first = self.chain, self._first_read * (space.served is self._token)
        if self._whole:
            self._whole(space, first, normals[self.firsts[self._whole.nodes] * 2], scatter)
        else:
            readings = self.firsts, self.rows, self.counts, self.order, self.signals, self.sds
            model = chain.starts, chain.transitions.forward.arrays, chain.initial, readings
            kernels.forward((first, len(chain.nodes)), *model, normals, scatter, self._both, space.laws, space.work[0])
        space.served = self._token

    def evaluate(self, space: Workspace, signs: list[Array]) -> Array:
        """`[2, sample]`, as `GridUtility.evaluate` gives it. Leaves the sources in the workspace."""
        parts = zip(self.utility.terms, self._weights, space.laws, signs, space.sources, strict=True)
        return np.add(*(terms.evaluate(*arrays) for terms, *arrays in parts))

    def covariances(self, space: Workspace, signals: Array, sources: Array | None = None) -> Array:
        """`[row, time, sample]`: of the signals with these sources at all nodes, or else with the objective's."""
        chain, given = self.chain, self.utility.scored if sources is None else (np.ones_like(self._both),) * 2
        out = np.empty((len(signals) * len(chain.index), WIDTH), dtype=np.float32)
        tables = space.laws, space.sources if sources is None else tuple(sources), given, chain.index, signals
        kernels.backward(chain.starts, chain.transitions.backward.arrays, *tables, space.work, out)
        return out.reshape(len(signals), -1, WIDTH)

    def published(self, space: Workspace) -> Array:
        """`[row, time, sample]`: the paper's gradient, with the true signal averaged over its law given the data."""
        chain, sources = self.chain, np.zeros_like(space.sources)
        sources[1, chain.atoms(len(chain.nodes) - 1)] = 1
        truth = self.covariances(space, chain.signals, sources)
        sources[:] = 0
        for terms, law, out in zip(self.utility.terms, space.laws, sources, strict=True):
            for node in terms.nodes:
                own = law[chain.atoms(node)]
                slope = terms.weights[node] * terms.slope(node, own)
                out[chain.atoms(node)] = slope - (own * slope).sum(axis=0)
        linear, square = (self.covariances(space, table, sources) for table in (chain.signals, chain.signals**2))
        return linear * truth - square / 2

    def _noise(self, generator: np.random.Generator, replicates: int, group: int) -> tuple[Array, Array]:
        """The normals and the scatter, each `[batch, row, sample]`."""
        normals, scatter = self._innovations.draw(generator, replicates, group), _NO_TABLE
        if len(self.sds):
            shape = np.maximum(self.counts[:, None] - 1, 0) / 2
            scatter = 2 * generator.standard_gamma(shape, (len(shape), replicates * group), dtype=np.float32)
        elif self._whole:
            scatter = generator.random((1, replicates * group), dtype=np.float32)
        batches = -(-replicates * group // WIDTH)

        def in_batches(table: Array) -> Array:
            padded = np.zeros((len(table), batches * WIDTH), dtype=np.float32)
            padded[:, : table.shape[1]] = table
            return np.ascontiguousarray(padded.reshape(len(table), batches, WIDTH).transpose(1, 0, 2))

        return in_batches(normals), in_batches(scatter)

    @contextmanager
    def trial(self) -> Iterator[tuple[Workspace, Array]]:
        """One batch on fixed random numbers, and its utility."""
        normals, scatter = self._noise(np.random.default_rng(0), 1, WIDTH)
        with self.utility.spaces.lent(self.chain) as space:
            self.filter(space, normals[0], scatter[0])
            yield space, self.evaluate(space, [NO_SIGNS] * 2)

    def posterior_width(self) -> float:
        """A typical posterior's sd in cells, along the axis and at the reading where it is least."""
        with self.trial() as (space, _):
            return self._least_width(space.laws[1])

    def _least_width(self, law: Array) -> float:
        chain, least = self.chain, 0.999
        for node in np.flatnonzero(np.diff(self.firsts)).tolist():
            prior = _overlaps(chain, node, chain.grids[node].mass[:, None])
            posterior = _overlaps(chain, node, law[chain.atoms(node)])
            # A prior of samples is spiky by its nature, and finer cells would not change that.
            least = posterior[posterior < _NARROWED * prior].min(initial=least)
        # For a normal law the overlap of neighbours is exp(−1 / 4 sd²).
        return float(np.sqrt(-0.25 / np.log(max(least, 1e-30))))

    def prepared(self) -> "GridSampler":
        """Ready for several threads, and with as much of the control variate as a trial finds best."""
        if self.options.gain or self.options.published:
            self.chain.transitions.backward  # noqa: B018
        if self.utility.baseline.any() and len(self.rows):
            with self.trial() as (_, utilities):
                covariance = np.cov(utilities)
            self._blend[1] = -np.clip(covariance[0, 1] / max(covariance[1, 1], 1e-30), 0, 1)
        return self

    def __call__(self, generator: np.random.Generator, replicates: int, group: int) -> Tally:
        utility, options, sensors = self.utility, self.options, self.chain.study.system.sensors
        normals, scatter = self._noise(generator, replicates, group)
        signs = [
            draw_signs(generator, len(normals) * self._sweeps, terms.features if options.gain else 0, terms.side, group)
            for terms in utility.terms
        ]
        batches = []
        with utility.spaces.lent(self.chain) as space:
            for batch in range(len(normals)):
                self.filter(space, normals[batch], scatter[batch])
                batches.append(self._batch(space, [words[batch :: len(normals)] for words in signs]))
        means = {}
        for name in batches[0]:
            samples = np.concatenate([batch[name] for batch in batches], axis=-1)[..., : replicates * group]
            mean = np.moveaxis(samples.reshape(*samples.shape[:-1], -1, group).mean(axis=-1, dtype=float), -1, 0)
            means[name] = mean if name == "variances" else mean * utility.unit
        return {name: sensors.by_channel(mean, 1) if mean.ndim == 3 else mean for name, mean in means.items()}

    def _batch(self, space: Workspace, signs: list[Array]) -> Tally:
        """`signs` are `[sampler, feature]` for each side."""
        first, *others = map(list, zip(*signs, strict=True))
        found = {"value": self._blend @ (self.evaluate(space, first) - self.utility.baseline)}
        if self.options.gain:
            gain = np.square(self.covariances(space, self.chain.signals))
            for sides in others:
                for terms, *arrays in zip(self.utility.terms, space.laws, sides, space.sources, strict=True):
                    terms.sign(*arrays)
                gain += np.square(self.covariances(space, self.chain.signals))
            found["gain"] = gain / self._sweeps
        if self.options.published:
            found["published"] = self.published(space)
        if self.options.variances:
            sides = self.utility.precision
            parts = zip(sides, pooled(sides[0].weights, sides[1].weights, ~self._both), space.laws, strict=True)
            found["variances"] = sum(side(weights, law) for side, weights, law in parts)
        return found


def _overlaps(chain: Chain, node: int, law: Array) -> Array:
    """`[axis]`: how much a typical sample's `law[atom, sample]` overlaps itself when shifted by a cell."""
    grid, slices = chain.grids[node], chain.propagator.slices
    dense = np.zeros((int(np.prod(slices.shape)) * grid.frame.size, law.shape[1]), dtype=np.float32)
    dense[grid.cells] = law
    dense = dense.reshape(*slices.shape, *grid.frame.shape, -1)
    of_slices = dense.sum(axis=tuple(range(len(slices.shape), dense.ndim - 1)))
    axes = [(of_slices, axis) for axis, listed in enumerate(slices.listed) if not listed]
    axes += [(dense, axis) for axis, cells in enumerate(grid.frame.shape, len(slices.shape)) if cells > 1]
    lines = [np.moveaxis(mass, axis, 0).reshape(mass.shape[axis], -1, law.shape[1]) for mass, axis in axes]
    return np.array([np.median((q[1:] * q[:-1]).sum(axis=(0, 1)) / (q * q).sum(axis=(0, 1))) for q in lines])
