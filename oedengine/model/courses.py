"""The value of one function of a path, and its slopes, for many draws at once."""

import threading
from typing import Any

import numpy as np

from oedengine.arrays import Array
from oedengine.expressions.function import Function
from oedengine.expressions.graph import ONE, Node, symbol
from oedengine.model import peaks
from oedengine.model.ode import TIGHT, OdeSolver
from oedengine.model.system import System
from oedengine.model.track import Track
from oedengine.ode.equations import Event
from oedengine.problem.format import Problem
from oedengine.problem.question import Objective
from oedengine.problem.sections import Guess, State
from oedengine.runtime import Runtime

# Draws are solved this many at a time. More than a few are an average, which needs fewer digits.
_CHUNK, _FEW, _LOOSE = 2048, 64, 1e-8
_KEPT = 3  # Results. Each slope is an operation of its own, and asks for the same one.
_TIME_STEP, _SOURCE_STEP = 1e-7, 1e-4  # Of differences: as a share of the horizon, and of a source.


def placeholders(problem: Problem, count: int, stem: str = "given") -> list[str]:
    """Names that are longer than any of the problem's."""
    sections = (problem.parameters, problem.states, problem.definitions, problem.controls, problem.random_effects)
    taken = [name for section in (*sections, problem.curves) for name in section]
    taken += problem.linear.states if problem.linear else []
    longest = max((len(name) for name in taken if name.startswith(stem)), default=0)
    return [f"{stem}{'_' * longest}{index}" for index in range(count)]


def _with_states(problem: Problem, names: list[str]) -> dict[str, Any]:
    """The keys that add states which start at 0 and stay there."""
    if not (linear := problem.linear):
        return {"states": problem.states | dict.fromkeys(names, State(initial=0.0))}
    more, size = [0.0] * len(names), len(linear.states) + len(names)

    def padded(matrix: list[list[Any]] | None) -> list[list[Any]] | None:
        return matrix and [*(row + more for row in matrix), *[[0.0] * size] * len(names)]

    changes = {key: padded(getattr(linear, key)) for key in ("drift", "initial_covariance")}
    rest = {"states": linear.states + names, "initial_mean": linear.initial_mean and linear.initial_mean + more}
    return {"linear": linear.model_copy(update=changes | rest | {"diffusion_covariance": None})}


class Course:
    """Its arguments are two times, and then the `sources`. For `at`, both times are the same."""

    def __init__(self, problem: Problem, kind: str, inner: Node, givens: int, runtime: Runtime) -> None:
        hidden = placeholders(problem, {"integral": 1, "first_time": 2}.get(kind, 0), "total")
        parameters = problem.parameters | dict.fromkeys(placeholders(problem, givens), Guess(guess=1.0))
        bare = {"sensors": {}, "objective": Objective(), "data": [], "parameters": parameters}
        self._system = system = System(problem.model_copy(update=bare | _with_states(problem, hidden)), free=True)
        used = inner.symbols.union(*(node.symbols for node in system.path_nodes))
        self.sources = [name for name in system.initial_under.variables if name in used]
        self._columns = [system.initial_under.variables.index(name) for name in self.sources]
        self._row = row = len(system.states) - len(hidden)
        # The problem does not know of these changes, so the search for a steady state leaves the totals alone.
        if hidden:
            drift, slope = system.drift, inner if kind == "integral" else ONE - symbol(hidden[1])
            system.drift = Function(drift.entries | {row: slope}, drift.shape, drift.variables, drift.paths)
        if kind == "first_time":
            system.events = [*system.events, Event({row + 1: ONE}, inner, at_start=True)]
        self._kind, self._ode, self._inner = (
            kind,
            OdeSolver(system, runtime),
            Function.of([inner], system.variables, [kind]),
        )
        self._lock, self._results = threading.Lock(), dict[Any, Array]()
        self._last_track: tuple[Any, Track] | None = None

    def values(self, *arguments: Any) -> Array:
        return self._of(arguments, slopes=False)[0]

    def slopes(self, *arguments: Any) -> Array:
        return self._of(arguments, slopes=True)[1:]

    def _of(self, arguments: tuple[Any, ...], slopes: bool) -> Array:
        """The value and then any slopes, each of which broadcasts as the arguments do."""
        arrays = [np.asarray(argument, dtype=float) for argument in arguments]
        whole = np.broadcast_shapes(*(array.shape for array in arrays))
        if 0 in whole:
            return np.zeros((1 + len(arrays), *whole))
        arrays = [_collapsed(array.reshape((1,) * (len(whole) - array.ndim) + array.shape)) for array in arrays]
        key = (slopes, *((array.shape, array.tobytes()) for array in arrays))
        with self._lock, np.errstate(all="ignore"):
            if key not in self._results:
                self._results = dict(list(self._results.items())[1 - _KEPT :]) | {key: self._arranged(arrays, slopes)}
            found = self._results[key]
        return np.broadcast_to(found, (len(found), *whole))

    def _arranged(self, arrays: list[Array], slopes: bool) -> Array:
        """Axes along which a source varies count draws, and the others count readings of the same draw."""
        shape = np.broadcast_shapes(*(array.shape for array in arrays))
        varied = np.broadcast_shapes((1,) * len(shape), *(array.shape for array in arrays[2:]))
        order, draws = sorted(range(len(shape)), key=lambda axis: varied[axis] > 1), int(np.prod(varied))
        times = np.array([np.broadcast_to(array, shape).transpose(order).reshape(-1, draws) for array in arrays[:2]])
        sources = np.array([np.broadcast_to(array, varied).ravel() for array in arrays[2:]]).reshape(-1, draws)
        parts = (slice(first, first + _CHUNK) for first in range(0, draws, _CHUNK))
        tolerance = TIGHT if draws <= _FEW else _LOOSE
        found = np.concatenate([self._chunk(times[..., own], sources[:, own], slopes, tolerance) for own in parts], 2)
        return found.reshape(len(found), *np.take(shape, order).astype(int)).transpose(0, *np.argsort(order) + 1)

    def _follow(self, sources: Array, stop: float, slopes: bool, tolerance: float) -> tuple[Track | None, Array]:
        """The track, with tangents in units of each source's size, and which draws it stands for."""
        system = self._system
        whole = system.sources(
            np.repeat(system.prior.medians[:, None], sources.shape[1], 1), system.controls.typical()[:, None]
        )
        whole[self._columns] = sources
        x = system.initial_under(system.start, whole)
        sound = np.isfinite(x).all(axis=0) & ~system.inputs.impossible(x)
        key = (sources.shape, sources.tobytes(), stop, slopes, tolerance)
        if sound.any() and (self._last_track is None or self._last_track[0] != key):
            stand_in, tangents = np.where(sound, np.arange(len(sound)), sound.argmax()), None
            if slopes and len(sources):
                tangents = system.initial_under.jacobian(system.start, whole)[:, self._columns] * _sizes(sources)
                tangents = np.nan_to_num(tangents[..., stand_in], posinf=0, neginf=0)
            self._last_track = key, self._ode.follow(x[:, stand_in], tangents, tolerance, stop=stop, strict=False)
        return self._last_track[1] if sound.any() and self._last_track else None, sound

    def _chunk(self, times: Array, sources: Array, slopes: bool, tolerance: float) -> Array:
        """`[value and slopes, reading, draw]` for `times[2, reading, draw]` and `sources[source, draw]`."""
        system, known = self._system, np.isfinite(times).all(axis=0)
        inside = np.where(known, np.maximum(times, system.start), system.start)
        stop = max(float(inside.max()), system.end)
        track, sound = self._follow(sources, stop + 2 * _TIME_STEP * (stop - system.start), slopes, tolerance)
        if track is None:
            return np.full((1 + slopes * (2 + len(sources)), *known.shape), np.nan)
        if track.solution is None and system.moves:
            halves = zip(np.array_split(times, 2, axis=2), np.array_split(sources, 2, axis=1), strict=True)
            return np.concatenate([self._chunk(*half, slopes, tolerance) for half in halves], axis=2)
        if self._kind in ("peak", "time_of_peak"):
            pairs = zip(*inside, strict=True)
            found = np.stack([self._peak(track, first, last, sources, slopes) for first, last in pairs], axis=1)
        else:
            found = {"at": self._at, "integral": self._integral, "first_time": self._first}[self._kind](track, *inside)
        if slopes:
            found[1:3] *= times >= system.start
            found[3:] /= _sizes(sources)[:, None]
        return np.where(known & sound, found if slopes else found[:1], np.nan)

    def _read(self, track: Track, times: Array, slopes: bool = True) -> Array:
        """`[column, time, draw]`: the inner expression, and its slopes along any tangents."""
        x = track.each_at(times)
        value = self._inner(times, x[:, 0])
        if not slopes or x.shape[1] == 1:
            return value
        used, jacobian = self._inner.narrow_jacobian
        products = jacobian(times, x[:, 0])[0][:, None] * x[used, 1:]
        return np.concatenate([value, np.where(x[used, 1:] == 0, 0, products).sum(axis=0)])

    def _rate(self, track: Track, times: Array, side: Array | int = 1) -> Array:
        step = side * _TIME_STEP * (self._system.end - self._system.start)
        return (self._read(track, times + step, False) - self._read(track, times, False))[0] / step

    def _at(self, track: Track, first: Array, last: Array) -> Array:
        found = self._read(track, last)
        rate = self._rate(track, last) if len(found) > 1 or not self.sources else np.zeros_like(last)
        return np.concatenate([found[:1], [np.zeros_like(rate), rate], found[1:]])

    def _integral(self, track: Track, first: Array, last: Array) -> Array:
        early, late = track.each_at(first), track.each_at(last)
        total, rates = (
            late[self._row] - early[self._row],
            (self._inner(first, early[:, 0]), self._inner(last, late[:, 0])),
        )
        # Late in a long run the difference of two totals may be only their error, which must not change its sign.
        lost = (np.abs(total[0]) < 100 * _LOOSE * np.abs(late[self._row, 0])) & (
            total[0] * (rates[0] + rates[1])[0] < 0
        )
        total[0] = np.where(lost & (last > first), 0, total[0])
        return np.concatenate([total[:1], -rates[0], rates[1], total[1:]])

    def _first(self, track: Track, first: Array, last: Array) -> Array:
        # A steady state is reached with its events spent, so a test that holds in it has not fired.
        clock = track.each_at(last)[self._row] * (self._read(track, first, False) == 0)
        return np.concatenate([first + clock[:1], np.zeros((2, *first.shape)), clock[1:]])

    def _peak(self, track: Track, first: Array, last: Array, sources: Array, slopes: bool) -> Array:
        """`[value and slopes, draw]`"""
        wants_time = self._kind == "time_of_peak"

        def locate(own: Track, draws: Any = slice(None)) -> peaks.Peak:
            return peaks.highest(own, lambda times: self._read(own, times, False)[0], first[draws], last[draws], slopes)

        peak = locate(track)
        if not slopes:
            return (peak.time if wants_time else peak.height)[None]
        smooth, shifts = peaks.shifts(peak, lambda times, tangents: self._read(track, times, tangents), first, last)
        near = 10 * self._system.slack
        ends = np.array([peak.time < first + near, (peak.time > last - near) & (peak.time >= first + near)])
        heights, shifts = self._read(track, peak.time[None])[1:, 0], np.where(smooth & ~ends.any(axis=0), shifts, 0)
        if len(draws := np.flatnonzero(~smooth & ~ends.any(axis=0) & np.isfinite(peak.height))):
            # The peak is at a dose or a switch. Only if that moves do differences replace the tangents.
            for row, step in enumerate(_SOURCE_STEP * np.eye(len(sources))[:, :, None] * _sizes(sources[:, draws])):
                tracks = [self._follow(sources[:, draws] + way * step, track.stop, False, TIGHT)[0] for way in (1, -1)]
                up, down = (
                    locate(own, draws) if own else peaks.Peak(*np.full((3, len(draws)), np.nan)) for own in tracks
                )
                moved = ~(np.abs(up.time - down.time) < near)
                shifts[row, draws[moved]] = (up.time - down.time)[moved] / (2 * _SOURCE_STEP)
                heights[row, draws[moved]] = (up.height - down.height)[moved] / (2 * _SOURCE_STEP)
        if wants_time:
            return np.concatenate([[peak.time], ends, shifts])
        return np.concatenate(
            [[peak.height], ends * self._rate(track, peak.time[None], np.where(ends[1], -1, 1)), heights]
        )


def _sizes(sources: Array) -> Array:
    return np.where(sources != 0, np.abs(sources), 1)


def _collapsed(array: Array) -> Array:
    """With length 1 on each axis along which it does not change, as a parameter does not along a path."""
    for axis in np.flatnonzero(np.array(array.shape) > 1).tolist():
        first = array.take([0], axis)
        if not array.strides[axis] or ((array == first) | (np.isnan(array) & np.isnan(first))).all():
            array = first
    return array
