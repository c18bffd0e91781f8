"""The paths of a system without process noise, with their sensitivities if wanted. Every method gets them here."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from oedengine.arrays import NOTHING, Array
from oedengine.errors import ProblemError
from oedengine.expressions.function import Function
from oedengine.expressions.graph import ZERO
from oedengine.model import failures
from oedengine.model.accuracy import Accuracy, Pilot, tightened
from oedengine.model.paths import Paths
from oedengine.model.prior import pick
from oedengine.model.rest import Rest
from oedengine.model.starts import Starts
from oedengine.model.system import System
from oedengine.model.track import Track, unpack
from oedengine.ode.solver import Settings, Solution, Solver, Start
from oedengine.results import Notice
from oedengine.runtime import Runtime

_WORTH_LEAVING_OUT = 8
TIGHT = 1e-10
"""The tolerance for a few draws whose sensitivities must show a rank: it leaves them eight digits."""
AS_NEEDED = 1.0
"""No tolerance but the one that the readings need."""
# Paths that take more steps than this, times their states, are solved only as tightly as the readings need.
_COSTLY = 500_000
_MOST_KEPT_BYTES = 256 * 2**20
# Draws are checked in blocks of this many numbers, which stay in the cache.
_BLOCK = 2**21
# With fewer draws than this, the share that fails is counted on this many others.
_ENOUGH_TO_COUNT = 2048
_EARLY = Notice(
    code="early_input", message="For some draws an input falls before time.start; it is given at the start."
)


class OdeSolver:
    """Solves one system. The scheme and the tolerances are chosen at the first call, from the problem alone."""

    def __init__(
        self, system: System, runtime: Runtime, quantities: Function | None = None, scored_from: float | None = None
    ) -> None:
        """The `quantities` must be as exact as the readings, and have values from the time `scored_from` on."""
        self.system, self.runtime, self._quantities = system, runtime, quantities
        self._scored_from = system.end if scored_from is None else scored_from
        self._starts = Starts(system, runtime)

    @cached_property
    def _solver(self) -> Solver:
        system, size = self.system, len(self.system.states)
        drift = [system.drift.entries.get(row, ZERO) for row in range(size)]
        return Solver(
            drift,
            system.states,
            system.variables[size:],
            system.inputs.infused,
            [*system.inputs.events, *system.events],
        )

    @cached_property
    def _pilot(self) -> Pilot:
        return Pilot(self.system, self._solver, self._starts, self.runtime, self._quantities)

    @cached_property
    def _read_variables(self) -> Array:
        names = self.system.sensors.signal.symbols | (self._quantities.symbols if self._quantities else frozenset())
        # A message about a small model shows all its variables.
        return np.flatnonzero([name in names or len(self.system.variables) <= 9 for name in self.system.variables])

    @cached_property
    def _final_rest(self) -> Rest:
        return Rest(self.system, self.runtime, self.system.scope, self.system.end, None)

    def _settings(self, start: Start, tolerance: float) -> tuple[Settings, tuple[Notice, ...]]:
        accuracy: Accuracy = self._pilot.of_sensitivities if start.x.shape[1] > 1 else self._pilot.of_paths
        if start.x.shape[1] == 1 and accuracy.settings.steps * len(self.system.states) > _COSTLY:
            tolerance = AS_NEEDED
        return tightened(accuracy.settings, tolerance), accuracy.notices + (_EARLY,) * start.doses.early

    def _refuse_failures(self, start: Start, solution: Solution, settings: Settings) -> None:
        for draw in np.flatnonzero(solution.failed)[:1]:
            time, states = solution.end(draw)
            x = np.append(states, start.x[len(states) :, 0, draw])
            raise failures.unsolved(self.system, solution.status[draw], time, x, settings.sizes)

    def prior_paths(self, z: Array, times: Array, tolerance: float = AS_NEEDED) -> Paths:
        """The paths of the prior's draws `z[dimension, draw]` at ascending times."""
        if runs := self.system.runs:
            return Paths(times, runs.at(times, pick(z[0], len(runs))))
        return self.solve(self.system.begin(z), times, tolerance=tolerance)

    def glimpse(self, z: Array, times: Array) -> tuple[Paths, Array]:
        """As `prior_paths`, with only the variables that sensors and quantities use; and which draws worked."""
        x = self.starts(z)
        works = np.isfinite(x).all(axis=0) & ~self.system.inputs.impossible(x)
        if not works.all():
            x = np.where(works, x, self.starts(0 * z[:, :1]))
        start = self._starts.of(x, None, None, float(times[-1]), AS_NEEDED, strict=False)
        if not self.system.moves:
            return unpack(times, _still(start, times, before=False), ()), works
        settings, before = self._settings(start, AS_NEEDED)[0], start.doses.meet(times, start.slack)
        solution = self._solver.solve(start, times, settings, self.runtime, wanted=self._read_variables, before=before)
        return unpack(times, solution.values, ()), works & ~solution.failed

    def sample(self, generator: np.random.Generator, draws: int, times: Array) -> Paths:
        """Random paths from the prior. Spare draws take the place of any that fail."""
        z = generator.standard_normal((self.system.prior.dimension, draws))
        if self.system.runs:
            return self.prior_paths(z, times)
        z = np.hstack([z, generator.spawn(1)[0].standard_normal((len(z), 16 + draws // 8))])
        usable, track = self.screen(self.starts(z), whole=True)
        return track.of(usable & (np.cumsum(usable) <= draws)).paths(times)

    def solve(
        self,
        x: Array,
        times: Array,
        tangents: Array | None = None,
        tolerance: float = TIGHT,
        resume: float | None = None,
        strict: bool = True,
    ) -> Paths:
        """Follow the drift and the inputs from `x[variable, draw]` at the system's start, to ascending times.

        `tangents[variable, coordinate, draw]` are carried along. With `resume`, x holds at that time instead, after
        any input there. A draw that fails raises a ProblemError, or without `strict` is NaN from there on.
        An infinite time stands for the rest that the states reach after the horizon, with t staying at its end.
        """
        if tangents is not None and np.count_nonzero(idle := self._idle(tangents)) >= _WORTH_LEAVING_OUT:
            return _widened(self.solve(x, times, tangents[:, ~idle], tolerance, resume, strict), tangents, idle)
        steady = times == np.inf
        times = np.where(steady, self.system.end, times)
        start = self._starts.of(x, tangents, resume, float(times[-1]) if len(times) else -np.inf, tolerance, strict)
        if not self.system.moves:
            return unpack(times, _still(start, times, before=False), ())
        settings, notices = self._settings(start, tolerance)
        solution = self._solver.solve(start, times, settings, self.runtime, before=start.doses.meet(times, start.slack))
        if strict:
            self._refuse_failures(start, solution, settings)
        if steady.any():
            ended = replace(start, x=solution.values[0, :, :, -1], opens=False)
            solution.values[:, :, :, steady] = self._final_rest.reach(ended, tolerance, strict)[:, :, None]
        return unpack(times, solution.values, notices)

    @cached_property
    def driving(self) -> Array:
        """`[variable]`: whether the states' paths depend on it, as they do not on the scale of a sensor."""
        system = self.system
        used = {*system.states, *system.drift.symbols, *system.inputs.symbols}
        for event in (*system.events, *system.inputs.events):
            used = used.union(*(node.symbols for node in (*event.values.values(), event.test) if node))
        # A steady state's own controls may bring in further names.
        return np.isin(system.variables, list(used)) | (not isinstance(system.problem.steady_state, bool))

    def _idle(self, tangents: Array) -> Array:
        """`[coordinate]`: whether it moves no state. One is always kept."""
        idle = ~np.asarray(tangents[self.driving].any(axis=(0, 2)))
        return idle & (np.arange(len(idle)) > 0)

    def follow(
        self,
        x: Array,
        tangents: Array | None = None,
        tolerance: float = TIGHT,
        resume: float | None = None,
        stop: float | None = None,
        strict: bool = True,
    ) -> Track:
        """As `solve`, but to be read at any times up to `stop`."""
        start = self._starts.of(x, tangents, resume, self.system.end if stop is None else stop, tolerance, strict)
        return self._track(start, tolerance, None, strict)

    def _track(self, start: Start, tolerance: float, wanted: Array | None, strict: bool) -> Track:
        if not self.system.moves:
            return Track(start, None, lambda times, before: _still(start, times, before), ())
        settings, notices = self._settings(start, tolerance)

        def solve(times: Array, before: bool, keep: bool = False) -> Solution:
            return self._solver.solve(start, times, settings, self.runtime, wanted=wanted, before=before, keep=keep)

        _, columns, draws = start.x.shape
        if draws > 1 and self._solver.kept_bytes(columns, draws, settings, wanted) > _MOST_KEPT_BYTES:
            return Track(start, None, lambda times, before: solve(times, before).values, notices)
        solution = solve(NOTHING, before=False, keep=True)
        if strict:
            self._refuse_failures(start, solution, settings)
        return Track(start, solution, solution.at, notices)

    def keeps_steps(self, draws: int) -> bool:
        """Whether the track of so many screened draws can be read without solving them again."""
        if not self.system.moves:
            return False
        settings = self._pilot.of_paths.settings
        return self._solver.kept_bytes(1, draws, settings, self._read_variables) <= _MOST_KEPT_BYTES

    @property
    def seconds(self) -> float:
        """Roughly what one of many draws takes, judged from sizes alone."""
        return 1e-9 * self._solver.operations(self._pilot.of_paths.settings) if self.system.moves else 0.0

    def solve_across(self, x: Array, resume: float | None, last: float) -> Solution:
        """A short stretch, tightly enough to meet its switches, with the sensitivities to the one draw x."""
        start = self._starts.of(x, np.eye(len(x))[:, :, None], resume, last, TIGHT, strict=True)
        settings = tightened(self._pilot.of_paths.settings, 1e-12)
        return self._solver.solve(start, NOTHING, settings, self.runtime, keep=True)

    def screen(
        self,
        x: Array,
        tangents: Array | None = None,
        weights: Array | None = None,
        tolerance: float = AS_NEEDED,
        whole: bool = False,
    ) -> tuple[Array, Track]:
        """Which draws the model works for over the whole horizon, and their track, with a warning about the rest.

        Unless `whole`, it holds only the variables that the sensors and the quantities use. Raises if too many fail.
        """
        usable, track = self.usable(x, tangents, tolerance, whole)
        if usable.all():
            return usable, track
        weights = np.ones(len(usable)) if weights is None else weights
        share = float(weights[~usable].sum() / weights.sum())
        if 0 < usable.sum() < _ENOUGH_TO_COUNT and np.ptp(weights) == 0:
            share = min(share, self._share_failing) or share
        example = self.fault(x[:, [np.argmax(weights * ~usable)]])
        return usable, track.of(usable, failures.left_out(share, example))

    def starts(self, z: Array) -> Array:
        """As `System.begin`, but NaN where a draw has no start, for `screen` to leave out."""
        return self.system.initial(self.system.start, self.system.prior.draw(z))

    @cached_property
    def _share_failing(self) -> float:
        z = np.random.default_rng(0).standard_normal((self.system.prior.dimension, _ENOUGH_TO_COUNT))
        return 1 - float(self.usable(self.starts(z), None, AS_NEEDED)[0].mean())

    def usable(self, x: Array, tangents: Array | None, tolerance: float, whole: bool = False) -> tuple[Array, Track]:
        """As `screen`, with a track of all the draws and no verdict on how many fail."""
        system = self.system
        usable = np.isfinite(x).all(axis=0) & ~system.inputs.impossible(x)
        if tangents is not None:
            usable &= np.isfinite(tangents).all(axis=(0, 1))
        if not usable.any():
            raise self.fault(x[:, :1])
        if not usable.all():
            # A usable draw stands in, so that the others keep their places.
            stand_in = np.where(usable, np.arange(len(usable)), usable.argmax())
            x, tangents = x[:, stand_in], None if tangents is None else tangents[..., stand_in]
        start = self._starts.of(x, tangents, None, system.end, tolerance, strict=False)
        track = self._track(start, tolerance, None if whole else self._read_variables, strict=False)
        if track.solution is not None:
            return usable & ~track.solution.failed & self._defined(track.paths(self._checked_times)), track
        block = max(1, _BLOCK // (len(self._checked_times) * len(x)))
        for first in range(0, len(usable), block):
            paths = self.solve(x[:, first : first + block], self._checked_times, tolerance=AS_NEEDED, strict=False)
            usable[first : first + block] &= self._defined(paths)
        return usable, track

    def up_to(self, x: Array, times: Array) -> tuple[Array, Paths]:
        """Which draws the model works for until the last of these times, and their paths. No steps are kept."""
        system = self.system
        usable = np.asarray(np.isfinite(x).all(axis=0) & ~system.inputs.impossible(x))
        if not usable.any():
            raise self.fault(x[:, :1])
        paths = self.solve(x[:, usable], times, tolerance=AS_NEEDED, strict=False)
        lacking = paths.per_row(system, lambda side: system.sensors.undefined(side.times[:, None], side.x))
        usable[usable] = works = np.isfinite(paths.x[:, -1]).all(axis=0) & ~lacking.any(axis=(0, 1))
        return usable, paths if works.all() else paths.of(np.flatnonzero(works))

    @cached_property
    def _checked_times(self) -> Array:
        """The end alone, unless a reading or a quantity can lack a value where the states have one."""
        system, functions = self.system, [self.system.sensors.signal]
        if self._quantities is not None and self._scored_from < system.end:
            functions.append(self._quantities)
        times = np.union1d(system.grid[:: 1 + len(system.grid) // 256], [system.end])
        signals = np.ones((len(system.sensors.row_channel), len(times), 1))
        partial_laws = any(law.undefined(times[:, None], signals[rows]) for rows, law in system.sensors.laws)
        return times if partial_laws or any(function.restricted for function in functions) else times[-1:]

    def _scored(self, paths: Paths) -> tuple[Array, Array]:
        first = min(np.searchsorted(paths.times, self._scored_from, "right"), len(paths.times) - 1)
        return paths.times[first:, None], paths.x[:, first:]

    def _defined(self, paths: Paths) -> Array:
        """`[draw]`"""
        system = self.system
        lacking = paths.per_row(system, lambda side: system.sensors.undefined(side.times[:, None], side.x))
        defined: Array = np.isfinite(paths.x[:, -1]).all(axis=0) & (np.count_nonzero(lacking, axis=(0, 1)) == 0)
        if self._quantities is not None:
            defined &= np.isfinite(self._quantities(*self._scored(paths))).all(axis=(0, 1))
        return defined

    def fault(self, x: Array) -> ProblemError:
        """Why this one draw is not usable."""
        system = self.system
        try:
            if not np.isfinite(x).all():
                system.initial.finite(system.start, x[[system.variables.index(name) for name in system.prior.names]])
            paths = self.solve(x, self._checked_times, tolerance=AS_NEEDED)
            paths.signals(system)
            if self._quantities is not None:
                self._quantities.finite(*self._scored(paths))
        except ProblemError as error:
            return error
        return ProblemError.at("states", "the sensitivities to the unknowns grow too large to compute")


def _widened(paths: Paths, tangents: Array, idle: Array) -> Paths:
    """With the idle coordinates put back. They stay as they began."""
    assert paths.tangents is not None
    whole = np.repeat(tangents[:, :, None], len(paths.times), axis=2)
    whole[:, ~idle] = paths.tangents
    return replace(paths, tangents=whole, before=paths.before and _widened(paths.before, tangents, idle))


def _still(start: Start, times: Array, before: bool) -> Array:
    variables, columns, draws = start.x.shape
    return np.broadcast_to(start.x[None, :, :, None], (1 + before, variables, columns, len(times), draws))
