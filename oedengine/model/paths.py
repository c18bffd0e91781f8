"""The paths of many draws without process noise, solved together, with their sensitivities if wanted."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from oedengine.arrays import Array
from oedengine.model.dynamics import Edges
from oedengine.model.prior import pick
from oedengine.model.sensors import Observation
from oedengine.model.system import System
from oedengine.results import Notice
from oedengine.runtime import Runtime


@dataclass(frozen=True)
class Paths:
    times: Array
    x: Array
    """`[variable, time, draw]`, after any input at that time."""
    tangents: Array | None = None
    """`[variable, coordinate, time, draw]`"""
    before: "Paths | None" = None
    """The same just before the inputs; None if no input falls on one of the times."""
    notices: tuple[Notice, ...] = ()
    """Warnings about these paths. Whoever derives a value from them passes them on with it."""

    def per_row(self, system: System, read: Callable[["Paths"], Array]) -> Array:
        """`read(paths)[row, ...]`, with each sensor's rows taken from its own side of the inputs."""
        values, early = read(self), system.sensors.before_inputs
        if self.before is not None and early.any():
            values[early] = read(self.before)[early]
        return values

    def log_likelihood(self, system: System, observation: Observation) -> Array:
        """`[draw]`, for an observation at one of the times."""
        early = system.sensors.channels[observation.channel].sensor.before_inputs
        x = (self.before if early and self.before else self).x
        return system.sensors.log_likelihood(
            observation, x[:, np.searchsorted(self.times, observation.time - system.slack)]
        )

    def signals(self, system: System) -> Array:
        """g as `[row, time, draw]`."""
        return self.per_row(system, lambda paths: system.sensors.read(paths.times[:, None], paths.x))


class OdeSolver:
    """Solves one system, and keeps what it has learnt about it. That must not depend on the order of the calls."""

    def __init__(self, system: System, runtime: Runtime) -> None:
        self.system, self.runtime = system, runtime

    def prior_paths(self, z: Array, times: Array, tolerance: float = 1e-7) -> Paths:
        """The paths of the prior's draws `z[dimension, draw]` at ascending times."""
        if runs := self.system.runs:
            return Paths(times, runs.at(times, pick(z[0], len(runs))))
        return self.solve(self.system.begin(z), times, tolerance=tolerance)

    def solve(
        self,
        x: Array,
        times: Array,
        tangents: Array | None = None,
        tolerance: float = 1e-9,
        resume: float | None = None,
    ) -> Paths:
        """Follow the drift and the inputs from `x[variable, draw]` at the system's start, to ascending times.

        `tangents[variable, coordinate, draw]` are carried along by the exact sensitivity equations.
        With `resume`, x holds at that time instead, after any input there.
        """
        columns = x[:, None] if tangents is None else np.concatenate([x[:, None], tangents], axis=1)
        if not self.system.drift.entries and not self.system.inputs:
            shape = (*columns.shape[:2], len(times), columns.shape[2])
            return _unpack(times, np.broadcast_to(columns[:, :, None], shape), None)
        scale = np.repeat(self._scale, columns.shape[1], axis=1)
        solved = _Integration(self.system, self.runtime, columns, times, scale, tolerance, resume)
        solved.run()
        return _unpack(times, solved.after, solved.before, solved.notices)

    @cached_property
    def _scale(self) -> Array:
        """How large each state gets, from a rough solution, so that units do not affect the accuracy."""
        system, size = self.system, len(self.system.states)
        pilot = system.begin(np.linspace(-1, 1, 3) * np.ones((system.prior.dimension, 1)))
        pushes = np.abs(np.nan_to_num(system.drift(system.start, pilot), posinf=0, neginf=0)) * (
            system.end - system.start
        )
        sizes = np.concatenate(
            [np.abs(part).ravel() for part in (pilot[:size], system.inputs.edges(pilot).jump, pushes)]
        )
        guess = np.full((size, 1), sizes[sizes > 0].min() if sizes.any() else 1.0)
        for _ in range(4):
            solved = _Integration(
                system, self.runtime, pilot[:, None], np.linspace(system.start, system.end, 65), guess, 1e-4
            )
            solved.run()
            found = np.where(solved.largest > 0, solved.largest, guess)
            if (found > 1e-3 * guess).all():
                break
            guess = found
        return found


def _unpack(times: Array, after: Array, before: Array | None, notices: tuple[Notice, ...] = ()) -> Paths:
    early = None if before is None else _unpack(times, before, None)
    return Paths(times, after[:, 0], after[:, 1:] if after.shape[1] > 1 else None, early, notices)


@dataclass
class _Integration:
    """Goes from stop to stop: a stop is wherever the solver must restart. Arrays are `[variable, column, draw]`."""

    system: System
    runtime: Runtime
    initial: Array
    times: Array
    scale: Array
    tolerance: float
    resume: float | None = None
    before: Array | None = field(default=None, init=False)
    notices: tuple[Notice, ...] = field(default=(), init=False)

    def __post_init__(self) -> None:
        from oedengine.model.integrator import Integrator

        size = len(self.system.states)
        self.current = self.initial.copy()
        self.after = np.empty((*self.initial.shape[:2], len(self.times), self.initial.shape[2]))
        self.after[size:] = self.initial[size:, :, None]
        self.rate = np.zeros_like(self.initial[:size])
        self.largest = np.zeros_like(self.scale)
        self.integrator = Integrator(self.system, self.runtime, self.scale, self.tolerance)
        self.edges: Edges = self.system.inputs.edges(
            self.initial[:, 0], self.initial[:, 1:] if self.initial.shape[1] > 1 else None
        )
        self._arrived: list[tuple[int, Array | slice, Array]] = []

    def _stops(self) -> tuple[Array, Array, Array]:
        """The stops that all draws share, each edge's time, and which edges differ between draws."""
        system, last = self.system, self.times[-1]
        when = self.edges.time[:, 0]
        if (when < system.start - system.slack).any():
            message = "For some draws an input falls before time.start; it is given at the start."
            self.notices = (Notice(code="early_input", message=message),)
        when = _snap(np.maximum(when, system.start), self.times, system.slack)
        first = system.start if self.resume is None else self.resume
        if self.resume is not None:
            past = when <= first + system.slack
            np.add.at(self.rate, self.edges.state, self.edges.rate * past[:, None])
            when = np.where(past, np.inf, when)
        moving = (when != when[:, :1]).any(axis=1)
        shared: list[Array | list[float]] = [
            [first, last],
            _snap(system.switches, self.times, system.slack),
            when[~moving, 0],
        ]
        for row in when[moving]:
            # Draws pass a moving edge in different orders, so every time within its reach is a stop.
            shared += [[row.min(), row.max()], self.times[(self.times >= row.min()) & (self.times <= row.max())]]
        stops = np.unique(np.concatenate(shared))
        return (stops[(stops >= first) & (stops <= last)], when, moving & (when.min(axis=1, initial=np.inf) <= last))

    def run(self) -> None:
        stops, when, moving = self._stops()
        draws, movers = self.initial.shape[2], np.flatnonzero(moving)
        marks = (
            np.concatenate([when[movers], np.broadcast_to(stops[:, None], (len(stops), draws if len(movers) else 1))])
            if len(movers)
            else stops[:, None]
        )
        order = np.argsort(marks, axis=0, kind="stable")
        marks = np.minimum(np.take_along_axis(marks, order, axis=0), stops[-1])
        fixed = np.flatnonzero((when == when[:, :1]).all(axis=1))
        previous = marks[0]
        for mark, kinds in zip(marks, order, strict=True):
            self._advance(previous, mark)
            for kind in np.unique(kinds):
                chosen: Array | slice = slice(None) if len(kinds) == 1 else kinds == kind
                if kind < len(movers):
                    self._apply(int(movers[kind]), chosen, mark)
                else:
                    stop = stops[kind - len(movers)]
                    self._arrive(stop, fixed[when[fixed, 0] == stop], chosen, mark)
            previous = mark
        if self._arrived:
            self.before = self.after.copy()
            for index, chosen, values in self._arrived:
                self.before[:, :, index, chosen] = values

    def _advance(self, first: Array, last: Array) -> None:
        if (first == last).all():
            return
        shared = np.ptp(first) == 0 and np.ptp(last) == 0
        inside = np.flatnonzero((self.times > first[0]) & (self.times < last[0]) & shared)
        ends = (float(first[0]), float(last[0])) if shared else (first, last)
        fractions = (self.times[inside] - first[0]) / (last[0] - first[0]) if shared else np.empty(0)
        found = self.integrator.integrate(self.current, self.rate, ends[0], ends[1], np.append(fractions, 1.0))
        size = len(self.rate)
        if len(inside):
            self.after[:size, :, inside[0] : inside[-1] + 1] = found[:, :, :-1]
        self.current[:size] = found[:, :, -1]
        if self.initial.shape[2] <= 3:
            self.largest = np.maximum(self.largest, np.abs(found).max(axis=(2, 3)))

    def _arrive(self, stop: float, edges: Array, chosen: Array | slice, mark: Array) -> None:
        index = int(np.searchsorted(self.times, stop))
        wanted = index < len(self.times) and self.times[index] == stop
        if wanted and self.edges.jump[edges].any():
            self._arrived.append((index, chosen, self.current[:, :, chosen].copy()))
        for edge in edges:
            self._apply(edge, chosen, mark)
        if wanted:
            self.after[:, :, index, chosen] = self.current[:, :, chosen]

    def _apply(self, edge: int, chosen: Array | slice, mark: Array) -> None:
        state, shift = self.edges.state[edge], self.edges.time[edge, 1:]
        slope = self.system.drift(mark, self.current[:, 0]) + self.rate[:, 0] if shift.any() else None
        self.current[state][:, chosen] += self.edges.jump[edge][:, chosen]
        self.rate[state][:, chosen] += self.edges.rate[edge][:, chosen]
        if slope is not None:
            # A later edge leaves the old drift in force for longer.
            slope -= self.system.drift(mark, self.current[:, 0]) + self.rate[:, 0]
            self.current[: len(slope), 1:] += slope[:, None] * shift
        self.largest[state, 0] = max(self.largest[state, 0], np.abs(self.current[state, 0]).max())


def _snap(values: Array, times: Array, slack: float) -> Array:
    """Move values that differ from one of the times by rounding alone onto it."""
    nearest = times[np.minimum(np.searchsorted(times, values - slack), len(times) - 1)]
    return np.where(np.abs(nearest - values) <= slack, nearest, values)
