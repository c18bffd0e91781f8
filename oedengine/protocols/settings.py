"""The settings of one group's controls that pass the constraints."""

from functools import cached_property

import numpy as np

from oedengine.arrays import Array
from oedengine.errors import Fault, ProblemError, quote
from oedengine.model.controls import Controls
from oedengine.protocols.constraints import DEAR, Constraints
from oedengine.results import Notice
from oedengine.study import Study

# Settings that are tried for one that passes: if a test is arithmetic alone, and if it needs the model solved.
_TRIALS, _DEAR_TRIALS = 4096, 64
# So many of the nearest misses are then moved towards passing.
_RESCUES = 4
_STEP = 1e-6
# An optimiser aims this far inside each margin, in units of its slope, so that rounding leaves it passed.
INSIDE = 1e-8


class Settings:
    def __init__(self, controls: Controls, constraints: Constraints, group: str | None) -> None:
        """`group` is its name, if the problem has groups."""
        self.controls, self.constraints, self._group = controls, constraints, group
        self.chosen = np.flatnonzero(controls.chosen).tolist()
        self.ranged = [row for row in self.chosen if row not in controls.levels]
        """The rows that may take any value in a range."""

    def drawn(self, generator: np.random.Generator, count: int) -> Array:
        """`[protocol, setting]`. A good share lies at the ends of the ranges, where optima often are."""
        controls, shares = self.controls, generator.uniform(-0.15, 1.15, (count, len(self.controls.low))).clip(0, 1)
        settings = np.where(shares == 1, controls.high, controls.low + shares * (controls.high - controls.low))
        for row, levels in controls.levels.items():
            settings[:, row] = generator.choice(levels, count)
        return np.where(controls.chosen, settings, controls.default)

    def levels(self, row: int, count: int) -> Array:
        """About so many values to try. A range over several powers of ten gets some in equal ratios too."""
        low, high = self.controls.low[row], self.controls.high[row]
        if row in self.controls.levels:
            return self.controls.levels[row]
        wide = count > 5 and low >= 0 and high > 30 * low
        ratios = np.geomspace(max(low, high / 1e4), high / count, count // 3) if wide else np.empty(0)
        return np.union1d(np.linspace(low, high, count), ratios)

    def nearest(self, settings: Array) -> Array:
        """Within the ranges and lists."""
        controls = self.controls
        kept = np.where(
            controls.chosen & np.isfinite(settings), settings.clip(controls.low, controls.high), controls.default
        )
        for row, levels in controls.levels.items():
            kept[row] = levels[np.abs(levels - kept[row]).argmin()]
        return kept

    @cached_property
    def anchor(self) -> Array:
        """Settings that pass, or a ProblemError that names the tests that none does."""
        constraints, controls = self.constraints, self.controls
        if constraints.hold(controls.default):
            return controls.default
        count = (_DEAR_TRIALS if constraints.seconds > DEAR else _TRIALS) * bool(self.chosen)
        trials = np.vstack([controls.default, controls.low, controls.high, self.drawn(np.random.default_rng(0), count)])
        misses = np.hstack([-np.minimum(constraints.margins(trials), 0), np.abs(constraints.differences(trials))])
        misses = np.nan_to_num(misses, nan=1e30)
        order = np.argsort((misses / np.maximum(np.median(misses, axis=0), 1e-100)).sum(axis=1), kind="stable")
        for settings in trials[order[:_RESCUES]]:
            for found in (settings, self._projected(settings)):
                if constraints.hold(found):
                    return found
        group = f" in the group {quote(self._group)}" if self._group else ""
        cause = "no setting of the controls was found that meets" if self.chosen else "the fixed controls do not meet"
        others = " together with the other constraints" if len(self.constraints) > 1 and self.chosen else ""
        broken = constraints.broken(trials[order[0]])
        raise ProblemError(Fault(path, f"{cause} {quote(text)}{group}{others}") for path, text in broken)

    def _projected(self, settings: Array) -> Array:
        """Moved as little as it takes to pass, if that can be done by following the margins' slopes."""
        from scipy.optimize import minimize

        rows, constraints = self.ranged, self.constraints
        if not rows:
            return settings
        low, width = self.controls.low[rows], (self.controls.high - self.controls.low)[rows]
        first = (settings[rows] - low) / width

        def at(shares: Array) -> Array:
            moved = settings.copy()
            moved[rows] = low + shares * width
            return self.nearest(moved)[None]

        limits = []
        for kind, measure in (("ineq", constraints.margins), ("eq", constraints.differences)):
            ends = np.vstack([measure(at(np.full(len(rows), share))) for share in (0, 1)] + [measure(at(first))])
            scale = np.where(np.ptp(ends, axis=0) > 0, np.ptp(ends, axis=0), np.maximum(np.abs(ends[0]), 1e-100))
            inside = INSIDE * (kind == "ineq") * (np.ptp(ends, axis=0) > 0)
            limits += [{"type": kind, "fun": lambda x, m=measure, s=scale, i=inside: m(at(x))[0] / s - i}] * bool(
                scale.size
            )
        found = minimize(
            lambda shares: np.square(shares - first).sum(),
            first,
            jac=lambda shares: 2 * (shares - first),
            method="SLSQP",
            bounds=[(0, 1)] * len(rows),
            constraints=limits,
            options={"eps": _STEP, "ftol": 1e-12, "maxiter": 50},
        )
        return at(found.x)[0]

    def passing(self, settings: Array) -> Array:
        """These settings, or the nearest that pass on the way to the anchor."""
        if self.constraints.hold(settings):
            return settings
        if self.constraints.differences(settings[None]).size and self.constraints.hold(
            found := self._projected(settings)
        ):
            return found
        way = np.array([self.nearest(settings + share * (self.anchor - settings)) for share in (0.25, 0.5, 0.75)])
        return self.anchor if (first := self.constraints.first_to_hold(way)) is None else way[first]


def pin_past(study: Study, controls: Controls) -> list[Notice]:
    """Fix each control that has acted on the subject at hand before now. Its readings were taken under its `value`."""
    system, problem, pinned = study.system, study.problem, []
    if not (problem.data or study.now > system.start) or not controls.chosen.any():
        return []
    rows, typical = np.flatnonzero(controls.chosen), controls.typical()
    trials = np.repeat(typical[:, None], 1 + 2 * len(rows), axis=1)
    trials[rows, 1 + 2 * np.arange(len(rows))], trials[rows, 2 + 2 * np.arange(len(rows))] = (
        controls.low[rows],
        controls.high[rows],
    )
    data = np.array([observation.time for observation in study.data])
    times = np.union1d(np.linspace(system.start, max(study.now - 1e3 * system.slack, system.start), 16), data)
    x = study.ode.solve(system.begin_under(system.prior.medians[:, None], trials), times, strict=False).x
    read = [f(data[:, None], x[:, times.searchsorted(data)]) for f in (system.sensors.signal, system.sensors.variance)]
    past = np.vstack([part.reshape(-1, trials.shape[1]) for part in (x[: len(system.states)], *read)])
    moves = ~np.isclose(past[:, 1:], past[:, :1], rtol=1e-7, atol=0, equal_nan=True).all(axis=0)
    for row in rows[moves.reshape(-1, 2).any(axis=1)]:
        name = next(name for name, place in controls.places.items() if place.start <= row < place.stop)
        owners = (problem.controls[name], *(group.controls.get(name) for group in problem.groups.values()))
        if all(getattr(owner, "value", None) is None for owner in owners):
            message = f'has acted before now ({study.now:g}), so it needs a "value" that says how it was set'
            raise ProblemError.at(f"controls.{name}", message)
        controls.low[row] = controls.high[row] = controls.default[row]
        controls.levels.pop(row, None)
        pinned.append(quote(controls.variables[row]))
    message = f"Only later controls are planned. These have acted already, and keep their values: {', '.join(pinned)}."
    return [Notice(code="past_controls", message=message)] if pinned else []
