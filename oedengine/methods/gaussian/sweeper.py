"""Runs the compiled sweeps in bounded memory, and in parts short enough that a stop is soon noticed."""

import math
import time
from collections.abc import Callable
from importlib import import_module
from typing import Any

import numpy as np

from oedengine.arrays import Array
from oedengine.methods.gaussian import blocks
from oedengine.methods.gaussian.covariance_sweeps import Arrays, Span
from oedengine.methods.gaussian.flow import NO_MATRICES
from oedengine.runtime import Runtime

TAPE_BYTES = 2**27
"""A longer sweep keeps checkpoints, and repeats each stretch on the way back."""
NO_TAPE = (NO_MATRICES,) * 4
_KEPT_TAPE_BYTES = 2**17
_FLOPS_BETWEEN_CHECKS = 2e9
# Covariances serve until they magnify rounding errors this much, which leaves nine digits.
_MOST_LOSS = 1e7
# After a thread has been without a core for so many seconds, this many spans are swept without help.
_MOST_DELAY, _SPANS_ALONE = 5e-3, 3


class Sweeper:
    """Sweeps covariances, or with `use_roots` their square roots. Index arrays hold −1 for "none".

    The model is three tuples:
    motion:  F[step], Q[step], M[step] of a running variance's exact integral (or empty), each node's step
    sensing: H[time] (or one for all), each node's time, each row's channel
    utility: G[view], each node's view, each view's number of rows, each node's weight, whether it is log det
    """

    def __init__(self, runtime: Runtime, use_roots: bool, start: Array, model: Arrays) -> None:
        motion, sensing, utility = model
        self._kernels = import_module(f"oedengine.methods.gaussian.{'root' if use_roots else 'covariance'}_sweeps")
        self._runtime, self.start, self._model = runtime, start, model
        self._in_blocks = len(start) >= blocks.FEWEST_IN_BLOCKS and not use_roots
        self._alone = 0
        size, rows, self._quantities, length = len(start), len(sensing[2]), utility[0].shape[1], len(motion[3])
        factors = self._quantities * (use_roots or utility[4])
        rotations = use_roots * size * (1 + bool(len(motion[2])))
        each = 8 * size * (2 * rows + factors + rotations)
        stretch = min(max(TAPE_BYTES // each, math.isqrt(length)), length)
        part = 1 + int(_FLOPS_BETWEEN_CHECKS / ((40 if use_roots else 8) * (size + 4) ** 2 * (size + rows)))
        self.stretches: list[list[Span]] = []
        for first in range(0, length, stretch):
            last = min(first + stretch, length)
            self.stretches.append([(begin, min(begin + part, last), first) for begin in range(first, last, part)])
        self._shapes = [(stretch * bool(height), height, size) for height in (rows, rows, factors, rotations)]
        self._tape = tuple(map(np.empty, self._shapes)) if each * stretch <= _KEPT_TAPE_BYTES else None
        self.variances = np.zeros(self._quantities)
        """Sums up the weighted variances of every sweep."""

    def _sweep(self, sweep: Callable[..., Any], added: Array, matrix: Array, span: Span, *arrays: Any) -> Any:
        """One of the kernels, whose steps add `added`, with the help of any idle threads."""
        self._runtime.check()
        if not self._in_blocks:
            return sweep(matrix, span, self._model, *arrays, blocks.NO_TEAM)
        team, threads = blocks.new_team(len(matrix)), min(self._runtime.threads, blocks.block_count(len(matrix)))

        def work(role: int) -> tuple[Any, bool]:
            began, used = time.perf_counter(), time.thread_time()
            found = blocks.assist(matrix, added, team) if role else sweep(matrix, span, self._model, *arrays, team)
            if not role:
                team[0][blocks.ENDED] = 1
            return found, time.perf_counter() - began - (time.thread_time() - used) > _MOST_DELAY

        # On a busy machine a thread is set aside in the middle of a block, and the others can only wait for it.
        results, delayed = zip(*self._runtime.map(work, range(1 if self._alone else threads)), strict=True)
        self._alone = _SPANS_ALONE if any(delayed) else max(self._alone - 1, 0)
        return results[0]

    def forward(
        self, state: Array, spans: list[Span], counts: Array, tape: Arrays = NO_TAPE, sums: Array = NO_MATRICES
    ) -> tuple[float, bool]:
        value, sound, noises = 0.0, True, self._model[0][1]
        for span in spans:
            part, loss = self._sweep(self._kernels.forward, noises, state, span, counts, tape, self.variances, sums)
            value, sound = value + part, sound and loss < _MOST_LOSS
        return value, sound and math.isfinite(value)

    def value(self, counts: Array, sums: Array = NO_MATRICES) -> tuple[float, bool]:
        """The weighted sum of the utilities, and whether it is sound. `sums[step]` adds up where each step starts."""
        spans = self.stretches[0] if len(self.stretches) == 1 else [span for part in self.stretches for span in part]
        return self.forward(self.start.copy(), spans, counts, NO_TAPE, sums)

    def value_and_gain(self, counts: Array, gain: Array) -> tuple[float, bool]:
        """The same, adding to `gain`, which must be trustworthy too."""
        state, tape = self.start.copy(), self._tape or tuple(map(np.empty, self._shapes))
        value, checkpoints, integrals = 0.0, [], self._model[0][2]
        for spans in self.stretches:
            last = spans is self.stretches[-1]
            checkpoints.append(None if last else state.copy())
            part, sound = self.forward(state, spans, counts, tape if last else NO_TAPE)
            value += part
            if not sound:
                return value, False
        adjoint, peaks, cancelled, largest = np.zeros(state.shape), np.zeros(len(state)), 0.0, 0.0
        for spans in reversed(self.stretches):
            if (checkpoint := checkpoints.pop()) is not None:
                self.forward(checkpoint, spans, counts, tape)
            for span in reversed(spans):
                terms, most = self._sweep(self._kernels.backward, integrals, adjoint, span, counts, tape, gain, peaks)
                cancelled, largest = max(cancelled, terms), max(largest, most)
        return value, cancelled <= 10 * _MOST_LOSS * largest < math.inf
