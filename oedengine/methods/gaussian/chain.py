"""One linear Gaussian model on fixed nodes: its value, its gain and its variances, in bounded memory."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from typing import Any

import numpy as np

from oedengine.errors import ProblemError
from oedengine.expressions.function import NOTHING, Array
from oedengine.methods.gaussian import covariance_sweeps
from oedengine.methods.gaussian.algebra import on_range, roots
from oedengine.methods.gaussian.covariance_sweeps import Arrays
from oedengine.methods.gaussian.flow import NO_MATRICES, Flow, Steps, by_length, integrate
from oedengine.methods.gaussian.nodes import Nodes
from oedengine.methods.gaussian.refusals import known_combination
from oedengine.model.compiled import Model

TAPE_BYTES = 2**27
"""A longer sweep keeps checkpoints, and repeats each stretch on the way back."""
_FLOPS_BETWEEN_CHECKS = 2e9
# Covariances serve until they magnify rounding errors this much, which leaves nine digits.
_MOST_LOSS = 1e7
_NO_TAPE = (NO_MATRICES,) * 4


@dataclass(frozen=True)
class Layout:
    """A linear Gaussian model on nodes. Where `sensors` or `views` has one entry, it serves throughout."""

    nodes: Nodes
    steps: Steps
    sensors: Array
    """`[time, row, variable]`: the whitened H."""
    views: Array
    """`[scored node, quantity, variable]`: G at the nodes that have a width, and at the last."""
    flow: Flow | None = None
    exact: bool = False
    """Whether a running variance is integrated exactly within the steps, rather than on Gauss points."""


def scored(nodes: Nodes) -> Array:
    """The nodes at which the quantities are needed."""
    return np.append(np.flatnonzero(nodes.widths[:-1]), len(nodes.times) - 1)


class Chain:
    """Sweeps covariances, and turns to their square roots where rounding would show."""

    def __init__(self, model: Model, layout: Layout, root: Array, diffuse: bool = False) -> None:
        """`root` is that of the covariance now. `diffuse` says that it is huge, in the place of a flat prior."""
        self._model, self._layout, self.root, self._diffuse = model, layout, root, diffuse
        goal, nodes, steps = model.goal, layout.nodes, layout.steps
        self._covariance, self._length = root @ root.T, len(nodes.times)
        self._sensing = (np.ascontiguousarray(layout.sensors), nodes.slots, model.sensors.row_channel)
        self._no_counts = (len(model.sensors.channels), len(nodes.slots[nodes.slots >= 0]))
        integrals, self._constant = NO_MATRICES, 0.0
        if layout.exact:
            integrals, constants = _running_variance(model, layout)(steps.lengths)
            self._constant = float(constants[steps.index[1:]].sum())
        self._motion = (steps.transitions, steps.noises, integrals, steps.index)
        weights = goal.running * nodes.widths
        weights[-1] += goal.final
        self._utility = self._utility_of(layout.views, weights, goal.kind != "variance")
        self._factor = 1.0
        if goal.kind == "information":
            self._constant, self._factor = -self._baseline(), -0.5

    def _utility_of(self, views: Array, weights: Array, logs: bool, ranks: Array | None = None) -> Arrays:
        view_of = np.zeros(self._length, dtype=np.int64)
        if len(views) > 1:
            view_of[scored(self._layout.nodes)] = np.arange(len(views))
        ranks = np.full(len(views), views.shape[1]) if ranks is None else ranks
        return np.ascontiguousarray(views), view_of, ranks, weights, logs

    def _baseline(self) -> float:
        """log det without readings. If that is singular, the quantities give way to a basis of its range."""
        value, sound = self._sweep(np.zeros(self._no_counts), self._utility, careful=False)
        if sound:
            return value
        views, ranks = self._ranges()
        self._utility = self._utility_of(views, self._utility[3], True, ranks)
        return 0.0

    def _ranges(self) -> tuple[Array, Array]:
        """`on_range` at each scored node, for the covariance without readings."""
        layout, size = self._layout, len(self.root)
        places, everything = scored(layout.nodes), np.eye(size)[None]
        utility = self._utility_of(everything, np.ones(self._length), False)
        root, found = self.root.copy(), []
        for first, last in self._stretches(size * size):
            tape = (NO_MATRICES, NO_MATRICES, np.empty((last - first, size, size)), NO_MATRICES)
            self._forward(True, root, first, last, utility, np.zeros(self._no_counts), tape, np.zeros(size))
            if not np.isfinite(np.square(root).sum()):
                raise self.blow_up()
            inside = (places >= first) & (places < last)
            views = layout.views[inside] if len(layout.views) > 1 else layout.views
            found.append(on_range(views, tape[2][places[inside] - first]))
        return np.concatenate([views for views, _ in found]), np.concatenate([ranks for _, ranks in found])

    def refuse_singular(self) -> None:
        """Raise a ProblemError if log det is −∞ whatever is read."""
        if not self._sweep(np.zeros(self._no_counts), self._utility, careful=False)[1]:
            places = scored(self._layout.nodes)
            lacking = (self._ranges()[1] < self._layout.views.shape[1]) & (self._utility[3][places] > 0)
            if lacking.any():
                raise known_combination(float(self._layout.nodes.times[places[lacking.argmax()]]))

    def blow_up(self) -> ProblemError:
        flow = self._layout.flow
        return (
            flow.blow_up() if flow else ProblemError.at("objective", "its variances are too large to compute")
        )

    def score(self, counts: Array, with_gain: bool) -> tuple[float, Array]:
        for careful in (True,) if self._diffuse else (False, True):
            gain = np.zeros(counts.shape) if with_gain else None
            value, sound = self._sweep(counts, self._utility, careful, gain)
            if sound:
                break
        else:
            if value == -math.inf:
                message = "these readings are too precise to score against so wide a prior; narrow the prior"
                raise ProblemError.at("objective", message)
            if self._factor != 1:
                raise self.blow_up()
            return math.inf, np.zeros(counts.shape)
        value = self._factor * (value + self._constant)
        if self._factor != 1:
            return max(value, 0.0), NOTHING if gain is None else gain / 2
        return value, NOTHING if gain is None else gain

    def variances(self, counts: Array, average: bool = False) -> Array:
        """Of each quantity: at the end, or on average if asked or the end has no weight."""
        model, layout = self._model, self._layout
        average = (average or not model.goal.final) and self._length > 1
        weights = layout.nodes.widths / (model.end - model.now) if average else np.zeros(self._length)
        weights[-1] += not average
        utility = self._utility_of(layout.views, weights, False)
        for careful in (True,) if self._diffuse else (False, True):
            spreads, root = np.zeros(layout.views.shape[1]), self._start(careful)
            sums = np.zeros_like(layout.steps.noises) if average and layout.exact else NO_MATRICES
            value, loss = self._forward(
                careful, root, 0, self._length, utility, counts, _NO_TAPE, spreads, sums
            )
            if loss < _MOST_LOSS and math.isfinite(value):
                break
        if len(sums) and layout.flow and math.isfinite(value):
            lengths, uses = layout.steps.lengths, np.bincount(layout.steps.index[1:], minlength=len(sums))
            areas = integrate(model, layout.flow.drift, layout.flow.diffusion, lengths, areas=True)[2]
            total = integrate(model, layout.flow.drift, sums, lengths)[1].sum(axis=0) + np.tensordot(
                uses, areas, 1
            )
            spreads = ((layout.views[0] @ total) * layout.views[0]).sum(axis=1) / (model.end - model.now)
        elif len(sums):
            spreads[:] = np.inf
        return np.where(np.isnan(spreads), np.inf, np.maximum(spreads, 0))

    def _start(self, careful: bool) -> Array:
        return (self.root if careful else self._covariance).copy()

    @cached_property
    def _careful(self) -> tuple[Any, Arrays]:
        transitions, _, integrals, index = self._motion
        noises = self._layout.steps.noise_roots if len(transitions) else NO_MATRICES
        motion = (transitions, noises, roots(integrals) if len(integrals) else integrals, index)
        return import_module("oedengine.methods.gaussian.root_sweeps"), motion

    def _stretches(self, floats: int) -> list[tuple[int, int]]:
        """Runs of nodes whose tape fits, at this many numbers a node."""
        length = max(TAPE_BYTES // (8 * floats), math.isqrt(self._length))
        return [(first, min(first + length, self._length)) for first in range(0, self._length, length)]

    def _spans(self, careful: bool, first: int, last: int) -> Iterator[tuple[int, int, int]]:
        """Parts of a stretch, short enough that a stop is soon noticed."""
        size, rows = len(self.root), len(self._sensing[2])
        length = 1 + int(_FLOPS_BETWEEN_CHECKS / ((40 if careful else 8) * (size + 4) ** 2 * (size + rows)))
        for begin in range(first, last, length):
            yield begin, min(begin + length, last), first

    def _forward(
        self,
        careful: bool,
        state: Array,
        first: int,
        last: int,
        utility: Arrays,
        counts: Array,
        tape: Arrays,
        spreads: Array,
        sums: Array = NO_MATRICES,
    ) -> tuple[float, float]:
        sweeps, motion = self._careful if careful else (covariance_sweeps, self._motion)
        value, loss = 0.0, 1.0
        for span in self._spans(careful, first, last):
            self._model.runtime.check()
            part, lost = sweeps.forward(
                state, span, motion, self._sensing, utility, counts, tape, spreads, sums
            )
            value, loss = value + part, max(loss, lost)
        return value, loss

    def _sweep(
        self, counts: Array, utility: Arrays, careful: bool, gain: Array | None = None
    ) -> tuple[float, bool]:
        """The weighted sum of the utilities, and whether it and the gain can be trusted."""
        state, size, quantities = self._start(careful), len(self.root), utility[0].shape[1]
        spreads = np.zeros(quantities)
        if gain is None:
            value, loss = self._forward(careful, state, 0, self._length, utility, counts, _NO_TAPE, spreads)
            return value, loss < _MOST_LOSS and math.isfinite(value)
        rows = len(self._sensing[2])
        heights = (
            rows,
            rows,
            quantities * (careful or utility[4]),
            careful * size * (1 + self._layout.exact),
        )
        stretches = self._stretches(size * sum(heights))
        tape = tuple(np.empty((stretches[0][1] if height else 0, height, size)) for height in heights)
        value, loss, checkpoints = 0.0, 1.0, []
        for first, last in stretches:
            checkpoints.append(state.copy())
            kept = tape if last == self._length else _NO_TAPE
            part, lost = self._forward(careful, state, first, last, utility, counts, kept, spreads)
            value, loss = value + part, max(loss, lost)
        if not (loss < _MOST_LOSS and math.isfinite(value)):
            return value, False
        sweeps, motion = self._careful if careful else (covariance_sweeps, self._motion)
        adjoint, peaks, cancelled = np.zeros((size, size)), np.zeros(size), 0.0
        for (first, last), checkpoint in zip(stretches[::-1], checkpoints[::-1], strict=True):
            if last < self._length:
                self._forward(careful, checkpoint, first, last, utility, counts, tape, spreads)
            for span in list(self._spans(careful, first, last))[::-1]:
                self._model.runtime.check()
                terms = sweeps.backward(
                    adjoint, span, motion, self._sensing, utility, counts, tape, gain, peaks
                )
                cancelled = max(cancelled, terms)
        largest = gain.max(initial=0.0)
        return value, math.isfinite(largest) and cancelled <= 10 * _MOST_LOSS * largest


def _running_variance(model: Model, layout: Layout) -> Callable[[Array], list[Array]]:
    """For steps of given lengths, M and c such that the objective's integral is ⟨M, C⟩ + c from a start at C."""
    flow, view = layout.flow, layout.views[0]
    assert flow

    def compute(lengths: Array) -> list[Array]:
        weight = model.goal.running * view.T @ view
        # The adjoint dynamics give M, and ∫M gives c.
        _, integrals, areas = integrate(model, flow.drift.swapaxes(1, 2), weight[None], lengths, areas=True)
        return [integrals, (areas * flow.diffusion).sum(axis=(1, 2))]

    return model.keep("running variance of a step", lambda: by_length(flow.size, compute))
