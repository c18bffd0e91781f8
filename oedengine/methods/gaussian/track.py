"""Paths and their sensitivities at any time, from one solution kept on panels of Chebyshev points."""

import numpy as np

from oedengine.arrays import Array, merge_times
from oedengine.model.paths import Paths
from oedengine.results import Notice
from oedengine.study import Study

POINTS = 10
_UNIT = (1 - np.cos(np.linspace(0, np.pi, POINTS))) / 2
_TO_SERIES = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * _UNIT - 1, POINTS - 1))
_PASSES = 7
_MOST_NUMBERS = 60_000_000


def _columns(paths: Paths) -> Array:
    x = paths.x[:, None]
    return x if paths.tangents is None else np.concatenate([x, paths.tangents], axis=1)


class Track:
    """Draws `initial[variable, draw]` whose inputs come at the same times, without process noise."""

    def __init__(
        self,
        study: Study,
        initial: Array,
        tangents: Array | None = None,
        resume: float | None = None,
        stop: float | None = None,
    ) -> None:
        """They begin at the model's start before its inputs, or else at `resume` after those there."""
        system = study.system
        self._study, self.initial = study, initial
        self.start, self.stop = system.start if resume is None else resume, system.end if stop is None else stop
        self._first = initial[:, None] if tangents is None else np.concatenate([initial[:, None], tangents], axis=1)
        if resume is None:
            # Even a track without length passes the inputs at the start.
            self.stop = max(self.stop, self.start + 1000 * system.slack)
        self._still = not (system.drift.entries or system.inputs) or self.stop - self.start <= system.slack
        self.notices: list[Notice] = []
        self.bounds = np.array([self.start, self.stop])
        if not self._still:
            self._fit(tangents, resume)

    def _fit(self, tangents: Array | None, resume: float | None) -> None:
        study = self._study
        system = study.system
        breaks = np.concatenate([system.switches, system.inputs.edges(self.initial[:, :1]).time[:, 0, 0]])
        ends = np.array([self.start, self.stop])
        breaks = merge_times(ends, breaks[(breaks > self.start) & (breaks < self.stop)], system.slack)
        width = (system.end - system.start) / 24
        even = np.linspace(self.start, self.stop, 2 + int((self.stop - self.start) / width))
        # Fast transients follow the start and each input.
        early = breaks[:-1, None] + np.minimum(np.diff(breaks), width)[:, None] * 0.25 ** np.arange(1, 4)
        bounds = merge_times(breaks, np.append(even, early), 100 * system.slack)
        for _ in range(_PASSES):
            self.bounds, lengths = bounds, np.diff(bounds)
            times = np.append(bounds[:-1, None] + lengths[:, None] * _UNIT[:-1], self.stop)
            self._store(study.ode.solve(self.initial, times, tangents, resume=resume))
            rough = self._rough() & (lengths > 100 * system.slack)
            if not rough.any() or self._panels.size * (1 + 3 * rough.mean()) > _MOST_NUMBERS:
                break
            parts = np.where(np.isin(bounds[:-1], breaks)[:, None], [1 / 64, 1 / 16, 1 / 4], [1 / 4, 1 / 2, 3 / 4])
            bounds = np.union1d(bounds, (bounds[:-1, None] + lengths[:, None] * parts)[rough])
        if self._rough(1e-3)[np.diff(self.bounds) > 1e-4 * width].any():
            message = (
                "The solution changes too fast to follow closely at all times, "
                "so the value may be off by more than 0.1%."
            )
            self.notices.append(Notice(code="rough_solution", message=message))

    def _store(self, paths: Paths) -> None:
        """`_panels[panel, point, number]`, whose last point is before the inputs; `_last`, after those at the stop."""
        after, states = _columns(paths), len(self._study.system.states)
        before = after if paths.before is None else _columns(paths.before)
        self.notices = list(paths.notices)
        self._last = after[:, :, -1].copy()
        inner = np.moveaxis(after[:states, :, :-1], 2, 0).reshape(len(self.bounds) - 1, POINTS - 1, -1)
        ends = np.moveaxis(before[:states, :, POINTS - 1 :: POINTS - 1], 2, 0).reshape(len(inner), 1, -1)
        self._panels = np.concatenate([inner, ends], axis=1)

    def _rough(self, tolerance: float = 1e-6) -> Array:
        """The panels on which the last terms of the Chebyshev series still count."""
        tails = np.abs(_TO_SERIES[-2:] @ self._panels).max(axis=1)
        sizes = np.abs(self._panels).max(axis=1)
        by_state = sizes.max(axis=0).reshape(len(self._study.system.states), -1).max(axis=1)
        # The solver's own error is about 1e-12 of the largest entry of each state.
        floor = 1e-4 * np.repeat(by_state, sizes.shape[1] // len(by_state))
        return (tails > tolerance * (sizes + floor)).any(axis=1)

    def at(self, times: Array, before: bool = False) -> Array:
        """`[variable, column, time, draw]`: column 0 is the path, and the rest are its tangents."""
        found = np.repeat(self._first[:, :, None], len(times), axis=2)
        if self._still or not len(times):
            return found
        slack, states = self._study.system.slack, len(self._study.system.states)
        panel = np.searchsorted(self.bounds, times + (-slack if before else slack)) - 1
        inside = np.clip(panel, 0, len(self._panels) - 1)
        part = np.clip((times - self.bounds[inside]) / (self.bounds[inside + 1] - self.bounds[inside]), 0, 1)
        weights = np.cos(np.arccos(2 * part - 1)[:, None] * np.arange(POINTS)) @ _TO_SERIES
        # A state that starts at 0 must be exactly 0 there.
        weights[part == 0], weights[part == 1] = np.eye(POINTS)[[0, -1]]
        block = max(1, 2_000_000 // self._panels[0].size)
        for first in range(0, len(times), block):
            some = slice(first, first + block)
            points = self._panels[inside[some]]
            values = (weights[some, None] @ points)[:, 0]
            # Nor may one that stays above 0 dip below it between the points.
            if (values < 0).any():
                values[(values < 0) & (points.min(axis=1) >= 0)] = 0
            found[:states, :, some] = np.moveaxis(values.reshape(len(values), states, *self._first.shape[1:]), 0, 2)
        found[:, :, panel < 0] = self._first[:, :, None]
        found[:, :, panel >= len(self._panels)] = self._last[:, :, None]
        return found

    def paths(self, times: Array) -> Paths:
        def unpack(columns: Array, before: Paths | None) -> Paths:
            return Paths(times, columns[:, 0], columns[:, 1:] if columns.shape[1] > 1 else None, before)

        early = self._study.system.inputs and self._study.system.sensors.before_inputs.any()
        return unpack(self.at(times), unpack(self.at(times, before=True), None) if early else None)
