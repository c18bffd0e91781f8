"""One smooth stretch of the differential equations, for all draws stacked in one banded system.

LSODA turns to an implicit method where the system is stiff, and holds every entry to the tolerance on its own.
"""

import warnings
from typing import NoReturn

import numpy as np
from scipy.integrate import ODEintWarning, odeint

from oedengine.arrays import Array
from oedengine.errors import ProblemError, quote
from oedengine.model.system import System
from oedengine.runtime import Runtime

# Values this far below a state's largest are held to an absolute error, not a relative one.
_FLOOR = 1e-5
_MOST_CALLS = 400_000
_WIDEST_BAND, _NUDGE = 400, 1e-6


class Integrator:
    """Arrays are `[state, column, draw]`: column 0 holds the states, and the rest their tangents."""

    def __init__(self, system: System, runtime: Runtime, scale: Array, tolerance: float) -> None:
        self._system, self._scale, self._tolerance = system, scale, tolerance
        self._runtime, self._size = runtime, len(system.states)
        self._absolute = tolerance * scale * np.where(np.arange(scale.shape[1]) == 0, _FLOOR, 1e-3)
        self._residue = 1e3 * self._absolute[:, :1]

    def integrate(
        self, current: Array, rate: Array, first: float | Array, last: float | Array, fractions: Array
    ) -> Array:
        """`[state, column, fraction, draw]` at fractions of the way from first to last, which may differ by draw."""
        if current.shape[2] == 1:
            # The bands below need a next draw.
            return self.integrate(current.repeat(2, axis=2), rate, first, last, fractions)[..., :1]
        self._current, self._rate, self._first, self._length = current.copy(), rate, first, last - first
        self._calls, self._recent = 0, 0.0
        self._shape = (current.shape[2], current.shape[1], self._size)
        entries = self._size * current.shape[1]
        # One band more than is needed. SciPy 1.17 judges stiffness by rows that lie this far from the right ones,
        # so they must be the same states of the next draw, or it keeps returning to its explicit method.
        self._below = entries if entries <= _WIDEST_BAND and entries * current.size <= 2**23 else self._size
        system = self._system
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore", ODEintWarning)
            found, report = odeint(
                self._slope,
                current[: self._size].T.ravel(),
                np.append(0.0, fractions),
                Dfun=self._bands,
                ml=self._below,
                mu=self._size - 1,
                rtol=self._tolerance,
                atol=np.broadcast_to(self._absolute.T, self._shape).ravel(),
                tcrit=[1.0],
                # A forcing that comes and goes smoothly must not be stepped over either.
                hmax=min(1.0, 0.01 * (system.end - system.start) / np.max(self._length))
                if "t" in system.drift.symbols
                else 0.0,
                mxstep=_MOST_CALLS,
                full_output=True,
            )
        if report["message"] != "Integration successful.":
            self._give_up()
        found = found[1:].reshape(len(fractions), *self._shape).transpose(3, 2, 0, 1)
        states = found[:, 0]
        # A state that decays to zero must not end a rounding error below it, where its log or root would fail.
        states[(states < 0) & (states > -self._residue[:, :, None]) & (current[: self._size, :1] >= 0)] = 0
        return found

    def _time(self, fraction: float) -> float | Array:
        # Just inside the stretch, since the drift may jump at its ends.
        return self._first + min(max(fraction, 1e-11), 1 - 1e-11) * self._length

    def _load(self, stacked: Array, fraction: float) -> tuple[float | Array, Array]:
        self._current[: self._size] = stacked.reshape(self._shape).T
        self._recent = fraction
        return self._time(fraction), self._current[:, 0]

    def _slope(self, stacked: Array, fraction: float) -> Array:
        t, x = self._load(stacked, fraction)
        self._calls += 1
        if self._calls % 16 == 0:
            self._runtime.check()
            if self._calls > _MOST_CALLS or (np.abs(x[: self._size]) > 1e30 * self._scale[:, :1]).any():
                self._give_up()
        drift = self._system.drift(t, x)
        if not np.isfinite(drift.sum()):
            drift = self._drift_at_edge(t, x)
        slope = drift[:, None]
        if self._shape[1] > 1:
            slope = np.concatenate(
                [slope, (self._jacobian(t, x) @ self._current[:, 1:].transpose(2, 0, 1)).transpose(1, 2, 0)], axis=1
            )
        return ((slope + self._rate) * self._length).T.ravel()

    def _drift_at_edge(self, t: float | Array, x: Array) -> Array:
        """Trial steps overshoot zero by a little; a root or a power of such a state is that of zero."""
        states = x[: self._size]
        if not (np.abs(states) < 1e12 * self._scale[:, :1]).all():
            self._give_up()
        states[(states < 0) & (states > -1e-3 * self._scale[:, :1])] = 0
        return self._system.drift.finite(t, x)

    def _jacobian(self, t: float | Array, x: Array) -> Array:
        slopes = self._system.drift.jacobian(t, x)
        if not np.isfinite(slopes.sum()):
            slopes = np.nan_to_num(slopes, posinf=0, neginf=0)
        return slopes.transpose(2, 0, 1)

    def _bands(self, stacked: Array, fraction: float) -> Array:
        """Each draw's Jacobian, for Newton's iteration: the same block for the states and for each tangent."""
        size, (t, x) = self._size, self._load(stacked, fraction)
        slopes = self._jacobian(t, x)[:, :, :size]
        bands = np.zeros((size + self._below, *self._shape))
        for state in range(size):
            bands[size - 1 - state : 2 * size - 1 - state, :, :, state] = slopes[:, :, state].T[:, :, None]
        for column in range(1, self._below // size):
            # A tangent's slope also depends on the states. Without this, stiff nonlinear systems crawl.
            bend = (self._jacobian(t, x + _NUDGE * self._current[:, column])[:, :, :size] - slopes) / _NUDGE
            for state in range(size):
                top = (column + 1) * size - 1 - state
                bands[top : top + size, :, 0, state] = bend[:, :, state].T
        return (bands * np.reshape(self._length, (-1, 1, 1))).reshape(len(bands), -1)

    def _give_up(self) -> NoReturn:
        system, x = self._system, self._current[:, 0]
        t = np.broadcast_to(self._time(self._recent), x.shape[1:])
        pace = np.abs(system.drift(t, x)) / self._scale[:, :1]
        state, draw = divmod(int(np.nan_to_num(pace, nan=np.inf).argmax()), pace.shape[1])
        values = zip(system.parameters[:8], x[self._size :, draw], strict=False)
        which = ", ".join(f"{name} = {value:.4g}" for name, value in values)
        when = f"near t = {t[draw]:.4g}" + (f" for the draw {which}" if which else "")
        name = quote(system.states[state])
        if abs(x[state, draw]) < 1e6 * self._scale[state, 0] and self._calls > _MOST_CALLS:
            message = f"{name} changes too abruptly to follow {when}; smooth any switch that depends on a state"
        else:
            message = f"{name} blows up {when}; check the drift's signs, narrow the prior, or end the horizon earlier"
        raise ProblemError.at(system.drift.paths[state], message)
