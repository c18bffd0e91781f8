"""Which scheme and which tolerances a system needs, found by solving a few draws again, a hundred times tighter."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from oedengine.arrays import Array
from oedengine.expressions.function import Function
from oedengine.model.starts import Starts
from oedengine.model.system import System
from oedengine.ode.equations import RESIDUE
from oedengine.ode.kernel.frame import Action
from oedengine.ode.solver import Settings, Solution, Solver, Start
from oedengine.results import Notice
from oedengine.runtime import Runtime

SIGNAL_ERROR, FISHER_ERROR = 0.01, 1e-4
"""What two solutions may differ by: a reading, in sds of its noise; a Fisher matrix, relative to its diagonal."""
# A quantity may differ by this share of its spread over the draws, or of its size.
_QUANTITY_ERROR = (1e-3, 1e-6)
_ROUGH, _FIRST, _TIGHTEST = 1e-4, 1e-5, 1e-13
# The first floor, as a share of a state's size, and what each tightening multiplies it by.
_FLOOR = 1e-6
# A state that falls by this factor in the pilot, and rises again, may fall below its floor for other draws.
_DIP = 100
# The pilot's draws reach a little further into the tails than the prior's own.
_DRAWS, _DRAWS_WITH_SENSITIVITIES, _WIDENING = 16, 4, 1.3
_MOST_STATES_FOR_MANY_DRAWS = 100
_EVEN_TIMES, _MOST_STEP_TIMES = 64, 128
# A stiff step costs about this many explicit ones.
_STIFF_COST = 2.5
# The steps that a rough pilot draw may take: a base, and more for each input.
_PILOT_STEPS = (200_000, 200)
# Other draws may take this many times the pilot's steps: by the explicit scheme, and then by the stiff one.
_EXPLICIT_ALLOWANCE, _STIFF_ALLOWANCE, _FEWEST_ALLOWED = 10, 100, 20_000


@dataclass(frozen=True)
class Accuracy:
    settings: Settings
    notices: tuple[Notice, ...] = ()


def tightened(settings: Settings, relative: float) -> Settings:
    """With a tolerance of at most `relative`, and room for the further steps that it takes."""
    more = max(settings.relative / relative, 1) ** 0.2
    return replace(
        settings,
        relative=min(relative, settings.relative),
        steps=settings.steps * (more if settings.scheme != "exponential" else 1),
        most_steps=settings.most_steps * more,
        most_explicit_steps=settings.most_explicit_steps * more,
    )


class Pilot:
    """The same draws are used whatever was solved before, so the settings depend on the problem alone."""

    def __init__(
        self, system: System, solver: Solver, starts: Starts, runtime: Runtime, quantities: Function | None
    ) -> None:
        self._system, self._solver, self._runtime, self._quantities = system, solver, runtime, quantities
        self._starts = starts
        self._size, dimension = len(system.states), system.prior.dimension
        draws = 1 if not dimension else _DRAWS if self._size <= _MOST_STATES_FOR_MANY_DRAWS else 2
        z = _WIDENING * np.random.default_rng(0).standard_normal((dimension, draws)) * (np.arange(draws) > 0)
        x = system.initial(system.start, system.prior.draw(z))
        self._z = z[:, np.isfinite(x).all(axis=0) & ~system.inputs.impossible(x) | (np.arange(draws) == 0)]
        self._times = system.start + (system.end - system.start) * (np.arange(_EVEN_TIMES) + 0.618) / _EVEN_TIMES
        self._times = np.append(self._times, system.end)
        self._solved = False

    def _start(self, z: Array, sensitivities: bool = False) -> Start:
        system, x = self._system, self._system.begin(z)
        tangents = system.begin_tangents(z) if sensitivities else None
        return self._starts.of(x, tangents, None, system.end, _FIRST, strict=False)

    def _solve(self, start: Start, settings: Settings, keep: bool = False, retry: bool = True) -> Solution:
        return self._solver.solve(start, self._times, settings, self._runtime, keep=keep, retry=retry)

    @cached_property
    def rough(self) -> Settings:
        """Finds each state's size, so that units do not affect the accuracy, and times that follow the fast phases."""
        system, start = self._system, self._start(self._z)
        x, hints = start.x[:, 0], system.size_hints(system.begin(self._z))
        limit, ones = _PILOT_STEPS[0] + _PILOT_STEPS[1] * len(start.doses.row), np.ones(self._size)
        # A state that is only the rounding error of a difference needs the higher floor.
        for floor in dict.fromkeys((hints.min(), hints.max())):
            settings = Settings("stiff", _ROUGH, hints.max() * ones, _FLOOR**2 * floor / hints.max() * ones)
            solution = self._solve(start, settings := replace(settings, most_steps=limit), keep=True)
            if not solution.failed.all():
                break
        else:
            return settings
        self._z, self._solved = self._z[:, ~solution.failed], True
        ends = solution.step_ends(int(solution.failed.argmin()))[0]
        middles = ((ends[1:] + ends[:-1]) / 2)[np.diff(ends) > 100 * system.slack]
        self._times = np.union1d(self._times, middles[:: 1 + len(middles) // _MOST_STEP_TIMES])
        values = solution.at(self._times)[0, :, 0][..., ~solution.failed]
        sizes = np.abs(np.concatenate([values, x[:, None, ~solution.failed]], axis=1)[: self._size]).max(axis=1)
        sizes = np.median(sizes, axis=1)
        sizes = np.where(sizes > _FLOOR**2 * floor, sizes, floor)
        floors = np.where(self._read_near_zero(values, sizes) | self._recovering(values, sizes, start), 0, _FLOOR)
        return replace(settings, sizes=sizes, floors=floors, steps=float(solution.steps[~solution.failed].max()))

    def _recovering(self, x: Array, sizes: Array, start: Start) -> Array:
        """`[state]`: whether it sinks and grows back, as an epidemic does between waves, and so magnifies its lows.

        A state that is dosed comes back whatever its lows were.
        """
        heights = np.abs(x[: self._size])
        earlier, later = (np.maximum.accumulate(heights[:, ::way], axis=1)[:, ::way] for way in (1, -1))
        recovers = (np.minimum(earlier, later) > _DIP * heights) & (later > sizes[:, None, None] / _DIP)
        # One that is still rising from zero sinks only by the solver's error.
        recovers &= (earlier > RESIDUE * sizes[:, None, None]) | start.x[: self._size].any(axis=2, keepdims=True)
        # One that changes sign passes zero as any other value, and may come to rest there within rounding.
        recovers &= x[: self._size].min(axis=1, keepdims=True) >= -RESIDUE * sizes[:, None, None]
        dosed = start.doses.row[start.doses.action == Action.ADD]
        return self._by_themselves(x, recovers) & ~np.isin(np.arange(self._size), dosed)

    def _by_themselves(self, x: Array, dipped: Array) -> Array:
        """`[state]`: whether it leaves a dip otherwise than by a feed, which would refill it from nothing as well."""
        emptied, times = x.copy(), self._times[:, None]
        emptied[: self._size] *= ~dipped.any(axis=1, keepdims=True)
        feed, net = (self._system.drift(times, own)[:, 1:] for own in (emptied, x))
        return np.asarray((dipped[:, :-1] & ~dipped[:, 1:] & ~(feed > np.abs(net) / 2)).any(axis=(1, 2)))

    def _read_near_zero(self, x: Array, sizes: Array) -> Array:
        """`[state]`: whether a reading or a quantity tells apart values below the usual floor, as a logarithm does."""
        steep, sensors = np.zeros(self._size, dtype=bool), self._system.sensors
        functions = [sensors.signal] if self._quantities is None else [sensors.signal, self._quantities]
        names = frozenset().union(*(function.jacobian.symbols for function in functions))
        for state, name in enumerate(self._system.states):
            if name in names or (sensors.departure and name in sensors.signal.symbols):
                # All that is small shrinks together, as the two parts of a ratio do.
                small = np.abs(x[: self._size]) <= _FLOOR * sizes[:, None, None]
                small[state] = True
                probes = [x[:, :, :1].copy(), x[:, :, :1].copy()]
                for probe, share in zip(probes, (_FLOOR**2, _FLOOR**3), strict=True):
                    probe[: self._size] = np.where(
                        small[:, :, :1], _FLOOR**3 * sizes[:, None, None], x[: self._size, :, :1]
                    )
                    probe[state] = share * sizes[state]
                steep[state] = self._disagreement(probes[0][:, None], probes[1][:, None]) > 0.01
        return steep

    def _whitened(self, x: Array) -> Array:
        sensors, times = self._system.sensors, self._times[:, None]
        return sensors.whiten(times, sensors.signal(times, x)) * sensors.open(times)[sensors.row_channel]

    def _disagreement(self, values: Array, reference: Array) -> float:
        """Between two `[variable, column, time, draw]`, as a multiple of what is allowed."""
        times = self._times[:, None]
        with np.errstate(all="ignore"):
            pairs = [(self._whitened(values[:, 0]), self._whitened(reference[:, 0]), np.float64(SIGNAL_ERROR))]
            if self._quantities is not None:
                found, right = (self._quantities(times, x[:, 0]) for x in (values, reference))
                finite = np.where(np.isfinite(right), right, 0)
                spread = finite.std(axis=2, keepdims=True) * _QUANTITY_ERROR[0]
                largest = np.abs(finite).max(axis=(1, 2), keepdims=True)
                pairs.append((found, right, spread + largest * _QUANTITY_ERROR[1] * 100))
            # Where the reference has no value either, the fault is the model's and not the solver's.
            errors = [
                np.where(np.isfinite(right / allowed), abs(found - right) / allowed, 0)
                for found, right, allowed in pairs
            ]
            return max(float(np.nan_to_num(error, nan=np.inf).max(initial=0)) for error in errors)

    def _fisher_disagreement(self, values: Array, reference: Array) -> float:
        sensors, times, matrices = self._system.sensors, self._times[:, None], []
        with np.errstate(all="ignore"):
            signal = sensors.signal(times, reference[:, 0])
            weights = sensors.open(times)[sensors.row_channel] / sensors.sd(times, signal)
            slopes = np.nan_to_num(
                sensors.signal.jacobian(times, reference[:, 0]) * weights[:, None], posinf=0, neginf=0
            )
            used = slopes.any(axis=(0, 2, 3))
            for x in (values, reference):
                rows = slopes[:, used].transpose(3, 2, 0, 1) @ np.nan_to_num(x[used, 1:]).transpose(3, 2, 0, 1)
                rows = rows.reshape(len(rows), -1, rows.shape[3])
                matrices.append(rows.swapaxes(1, 2) @ rows)
            diagonal = np.diagonal(matrices[1], axis1=1, axis2=2)
            # An unknown that the readings do not see at all has only rounding errors here.
            scale = np.sqrt(diagonal + 1e-12 * diagonal.max(axis=1, keepdims=True) + ~self._system.prior.flat)
            errors = np.abs(matrices[0] - matrices[1]) / (scale[:, :, None] * scale[:, None])
        return max(float(np.nan_to_num(errors).max(initial=0)) / FISHER_ERROR, self._disagreement(values, reference))

    def _with_steps(self, settings: Settings, solution: Solution) -> Settings:
        steps = float(solution.steps[~solution.failed].max(initial=1))
        most = max(_STIFF_ALLOWANCE * max(steps, self.rough.steps), _FEWEST_ALLOWED)
        return replace(settings, steps=steps, most_steps=most, most_explicit_steps=_EXPLICIT_ALLOWANCE * steps + 100)

    @cached_property
    def _stepping(self) -> Settings:
        """The explicit scheme, if it finishes most draws for less than the stiff one costs."""
        stiff = tightened(self.rough, _FIRST)
        limit = _STIFF_COST * stiff.steps
        explicit = replace(stiff, scheme="explicit", most_explicit_steps=limit)
        solution = self._solve(self._start(self._z), explicit, retry=False)
        return replace(explicit, most_explicit_steps=3 * limit) if solution.failed.mean() <= 0.25 else stiff

    def _settle(self, start: Start, settings: Settings, compare: Callable[[Array, Array], float]) -> Accuracy:
        while True:
            solution, stepping = self._solve(start, settings), settings
            if solution.failed.any() and not settings.floors.all():
                # Rounding errors cannot be followed without a floor.
                settings = replace(settings, floors=np.where(settings.floors > 0, settings.floors, _FLOOR**2))
                continue
            if settings.scheme == "exponential":
                stepping = tightened(self._stepping, _FIRST / 100)
            finer = replace(tightened(stepping, stepping.relative / 100), floors=stepping.floors * _FLOOR)
            reference = self._solve(start, finer)
            good = ~solution.failed & ~reference.failed
            excess = compare(solution.values[0][..., good], reference.values[0][..., good]) if good.any() else 0.0
            if excess <= 1:
                return Accuracy(self._with_steps(settings, solution))
            if finer.relative < 10 * _TIGHTEST:
                return Accuracy(self._with_steps(finer, reference), (_doubt(excess),))
            settings = replace(
                tightened(stepping, stepping.relative / (10 if excess < 5 else 100)), floors=finer.floors
            )

    @cached_property
    def of_paths(self) -> Accuracy:
        if not (self.rough and self._solved):
            return Accuracy(self.rough)
        linear = replace(tightened(self.rough, _FIRST), scheme="exponential", steps=10)
        return self._settle(
            self._start(self._z), linear if self._solver.is_linear else self._stepping, self._disagreement
        )

    @cached_property
    def of_sensitivities(self) -> Accuracy:
        plain = self.of_paths
        if plain.notices or not self._solved or not self._system.prior.names:
            return plain
        start = self._start(self._z[:, :_DRAWS_WITH_SENSITIVITIES], sensitivities=True)
        return self._settle(start, plain.settings, self._fisher_disagreement)


def _doubt(excess: float) -> Notice:
    return Notice(
        code="rough_solution",
        message=f"The equations could not be solved as exactly as the readings need: two tight solutions differ by "
        f"{min(excess, 1e9):.2g} times what is allowed, so the figures may be off. A chaotic model does this, and so "
        "does a noise that is tiny beside the signal. Shorten the horizon, or check the noise.",
    )
