"""Moving a design's times and ranged controls freely: by gradients, or by shrinking steps where there are none."""

import math
import warnings
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from oedengine.arrays import Array
from oedengine.files.cells import seconds_in
from oedengine.protocols.exchange import Exchange, Trial
from oedengine.protocols.protocol import Change, Protocol, Protocols, changed, merged
from oedengine.protocols.scorer import merits
from oedengine.protocols.settings import INSIDE

# Differences take this step, in units of a handle's scale.
_STEP = 1e-5
_MOST_ITERATIONS = 150
# The shrinking steps run between these shares of the scale: for sampled merits, and for others.
_FIRST_STEP, _LAST_STEPS = 1 / 4, (1 / 64, 1 / 512)
# Handles this close, in units of their scale, are tried as one; and values are rounded to these shares of it.
_CLOSE, _TIDY = (3e-2, 1e-3), (1e-3, 1e-4, 1e-5)
# The merit that tidying may lose in all.
_TIDYING_LOSS = 1e-4


@dataclass(frozen=True)
class Handle:
    """One number that can move: a setting, or the time of some readings."""

    index: int
    row: int | None
    entries: list[int]
    value: float
    low: float
    high: float
    scale: float


class _Over(Exception):
    """The search has no time left."""


def _handles(exchange: Exchange, design: Protocols) -> list[Handle]:
    space, found = exchange.space, []
    study, system = space.study, space.study.system
    for index, protocol in enumerate(design):
        settings, allowance = space.settings[protocol.group], space.allowances[protocol.group]
        for row in settings.ranged:
            low, high, value = (
                float(own[row]) for own in (settings.controls.low, settings.controls.high, protocol.settings)
            )
            # Near the foot of a range over several powers of ten, a small change matters as much as a large one above.
            scale = min(high - low, max(4 * value, (high - low) / 1e3)) if low >= 0 else high - low
            found.append(Handle(index, row, [], value, low, high, scale))
        for bundle in [] if allowance.candidates.listed or exchange.scorer.sampled else allowance.bundles(protocol):
            time, (low, high) = float(protocol.times[bundle[0]]), allowance.range_of(protocol, bundle)
            onset = allowance.rules.jumps[allowance.rules.jumps <= time + system.slack].max(initial=system.start)
            scale = min(time - onset + allowance.rules.step_near(time), 30 * allowance.rules.step_near(time))
            if high - low > 4 * _STEP * scale and study.now < system.end:
                found.append(Handle(index, None, bundle, time, low, high, scale))
    return found


class _Chart:
    """The designs near one, as a vector with an entry for each handle."""

    def __init__(self, exchange: Exchange, design: Protocols) -> None:
        self.exchange, self.design, self.handles = exchange, design, _handles(exchange, design)
        table = np.array([(own.value, own.low, own.high, own.scale) for own in self.handles]).reshape(-1, 4).T
        self.values, self.low, self.high, self.scales = table
        self.owners = [
            [at for at, own in enumerate(self.handles) if own.index == index] for index in range(len(design))
        ]

    def protocol(self, index: int, values: Array) -> Protocol:
        old = self.design[index]
        settings, times = old.settings.copy(), old.times.tolist()
        for place in self.owners[index]:
            handle = self.handles[place]
            if handle.row is not None:
                settings[handle.row] = values[place]
            for entry in handle.entries:
                times[entry] = values[place]
        readings = ((channel, time, count) for (channel, _, count), time in zip(old.readings, times, strict=True))
        return Protocol(old.group, old.size, settings).reading(readings)

    def at(self, values: Array) -> Protocols:
        return [self.protocol(index, values) for index in range(len(self.design))]

    def moved(self, values: Array, place: int, value: float) -> Change:
        own = values.copy()
        own[place] = value
        return self.handles[place].index, self.protocol(self.handles[place].index, own)

    def allows(self, protocol: Protocol) -> bool:
        space = self.exchange.space
        return space.allowances[protocol.group].allows(protocol) and space.settings[protocol.group].constraints.hold(
            protocol.settings
        )

    def gaps(self) -> tuple[Array, Array]:
        """A and b, such that the readings keep their gaps if A · (values − first values) + b ≥ 0."""
        rows, spare = [], []
        for index, protocol in enumerate(self.design):
            places = {entry: place for place in self.owners[index] for entry in self.handles[place].entries}
            for first, second, gap in self.exchange.space.allowances[protocol.group].separations(protocol):
                row = np.zeros(len(self.handles))
                for entry, sign in ((first, -1), (second, 1)):
                    row[[places[entry]] if entry in places else []] += sign / gap
                if row.any():
                    rows.append(row)
                    spare.append((protocol.times[second] - protocol.times[first]) / gap - 1)
        return np.array(rows).reshape(len(rows), len(self.handles)), np.array(spare)


class _Descent:
    """Sequential quadratic programming. One batch gives the merit, the constraints and all their slopes."""

    def __init__(self, chart: _Chart, trial: Trial) -> None:
        self._chart, self.best = chart, trial
        self._last: tuple[bytes, dict[str, tuple[Array, Array]]] | None = None

    def _measures(self, x: Array) -> dict[str, tuple[Array, Array]]:
        """Values and slopes: of the merit, of what must not be negative, and of what must be 0."""
        if self._last and self._last[0] == x.tobytes():
            return self._last[1]
        chart, exchange = self._chart, self._chart.exchange
        if exchange.over or not np.isfinite(x).all():
            raise _Over
        values = (chart.values + x * chart.scales).clip(chart.low, chart.high)
        for end in (chart.low, chart.high):
            values = np.where(np.abs(values - end) < 1e-12 * chart.scales, end, values)
        steps = np.where(values + _STEP * chart.scales > chart.high, -_STEP, _STEP)
        design = chart.at(values)
        changes = [chart.moved(values, place, value) for place, value in enumerate(values + steps * chart.scales)]
        found = exchange.scorer.assess(design, [(0, design[0]), *changes], fresh=True)
        if not np.isfinite(found).all():
            found = np.where(np.isfinite(found[0]), np.where(np.isfinite(found), found, found[0]), -1e10)
        slopes = ((found[1:] - found[0]) / steps[:, None]).T
        parts = {"merit": [(found[0, :1], slopes[:1])], "ineq": [(found[0, 1:], slopes[1:])], "eq": []}
        for index, protocol in enumerate(design):
            constraints = exchange.space.settings[protocol.group].constraints
            own = [place for place in chart.owners[index] if chart.handles[place].row is not None]
            settings = np.array([protocol.settings, *(changes[place][1].settings for place in own)])
            for kind, measure in (
                (("ineq", constraints.margins), ("eq", constraints.differences)) if constraints and own else ()
            ):
                rows = measure(settings)
                full = np.zeros((rows.shape[1], len(values)))
                full[:, own] = ((rows[1:] - rows[0]) / steps[own, None]).T
                parts[kind].append((rows[0], full))
            exchange.scorer.work += constraints.seconds * len(settings)
        trial = Trial(design, float(merits(found[:1])[0]))
        if trial.merit > self.best.merit and all(map(chart.allows, design)):
            self.best = trial
        empty = (np.empty(0), np.empty((0, len(values))))
        measures = {kind: tuple(map(np.concatenate, zip(empty, *own, strict=True))) for kind, own in parts.items()}
        self._last = (x.tobytes(), measures)  # type: ignore[assignment]
        return measures  # type: ignore[return-value]

    def _limit(self, kind: str, origin: Array) -> list[dict[str, Any]]:
        """Each row is scaled by its slope at the start. One without any slope there keeps its own size."""
        values, slopes = self._measures(origin)[kind]
        lengths = np.linalg.norm(slopes, axis=1)
        kept = lengths > 0 if kind == "eq" else np.ones(len(values), dtype=bool)
        scale = np.maximum(np.maximum(lengths, np.abs(values) * (kind == "ineq")), 1e-100)[kept]
        inside = INSIDE * (lengths > 0)[kept] * (kind == "ineq")
        return [
            {
                "type": kind,
                "fun": lambda x: self._measures(x)[kind][0][kept] / scale - inside,
                "jac": lambda x: self._measures(x)[kind][1][kept] / scale[:, None],
            }
        ] * bool(kept.any())

    def run(self, tolerance: float) -> None:
        from scipy.optimize import minimize

        chart, origin = self._chart, np.zeros(len(self._chart.handles))
        matrix, spare = chart.gaps()
        matrix = matrix * chart.scales
        # Readings that fill their window cannot keep further apart than their gaps.
        spare = spare - np.minimum(1e-10, np.maximum(spare, 0))
        gaps = [{"type": "ineq", "fun": lambda x: matrix @ x + spare, "jac": lambda x: matrix}] * bool(len(spare))
        with suppress(_Over), warnings.catch_warnings(action="ignore"):  # about steps that it clips to the bounds
            minimize(
                lambda x: -self._measures(x)["merit"][0][0],
                origin,
                jac=lambda x: -self._measures(x)["merit"][1][0],
                method="SLSQP",
                bounds=list(
                    zip(*((own - chart.values) / chart.scales for own in (chart.low, chart.high)), strict=True)
                ),
                constraints=[*self._limit("ineq", origin), *self._limit("eq", origin), *gaps],
                options={"ftol": tolerance, "maxiter": _MOST_ITERATIONS},
            )


def _stepped(chart: _Chart, trial: Trial) -> Trial:
    exchange, values, step = chart.exchange, chart.values.copy(), _FIRST_STEP
    while step >= _LAST_STEPS[not exchange.scorer.sampled] and not exchange.over:
        before = trial
        for place in range(len(values)):
            near = (values[place] + np.array([-step, step]) * chart.scales[place]).clip(
                chart.low[place], chart.high[place]
            )
            options = {value: chart.moved(values, place, value) for value in near.tolist() if value != values[place]}
            options = {value: change for value, change in options.items() if chart.allows(change[1])}
            if options and not exchange.over:
                scores = merits(exchange.scorer.assess(trial.design, list(options.values())))
                value = list(options)[scores.argmax()]
                if (found := Trial(changed(trial.design, *options[value]), float(scores.max()))).beats(trial):
                    trial, values[place] = found, value
        step = step if trial is not before else step / 2
    return trial


def polished(exchange: Exchange, trial: Trial, tolerance: float) -> Trial:
    """`tolerance` is on the merit."""
    chart = _Chart(exchange, trial.design)
    if not chart.handles or not math.isfinite(trial.merit) or exchange.scorer.dear:
        return trial
    if not exchange.scorer.smooth:
        return _stepped(chart, trial)
    descent = _Descent(chart, trial)
    descent.run(tolerance)
    return descent.best


def tidied(exchange: Exchange, trial: Trial) -> Trial:
    """Where it loses next to nothing: values that nearly agree as one, and each with no more digits than matter."""
    if exchange.scorer.dear:
        return trial
    least = trial.merit - _TIDYING_LOSS

    def tried(chart: _Chart, values: Array) -> Trial | None:
        design = chart.at(values)
        found = exchange.tried(merged(design)) if all(map(chart.allows, design)) else None
        return found if found and found.merit >= least else None

    for closeness in _CLOSE:
        chart = _Chart(exchange, trial.design)
        if ((values := _joined(chart, closeness)) != chart.values).any():
            trial = tried(chart, values) or trial
    for of_times in (True, False):
        chart = _Chart(exchange, trial.design)
        places = [place for place, handle in enumerate(chart.handles) if (handle.row is None) == of_times]
        rounded = (tried(chart, _rounded(chart, places, share)) for share in (_TIDY if places else ()))
        trial = next(filter(None, rounded), trial)
    return Trial(merged(trial.design), trial.merit)


def _joined(chart: _Chart, closeness: float) -> Array:
    values, kinds = chart.values.copy(), [(chart.design[own.index].group, own.row) for own in chart.handles]
    for place, kind in enumerate(kinds):
        near = np.abs(chart.values - chart.values[place]) <= closeness * chart.scales[place]
        middle = np.median(chart.values[near & [own == kind for own in kinds]])
        values[place] = middle if chart.low[place] <= middle <= chart.high[place] else values[place]
    return values


def _rounded(chart: _Chart, places: list[int], share: float) -> Array:
    """All to the nearest round value if the limits allow; else each one whichever way they do, or not at all."""
    in_hours = seconds_in(chart.exchange.space.study.problem.time.unit) == 3600
    options = {}
    for place in places:
        handle = chart.handles[place]
        parts = 10.0 ** -math.floor(math.log10(share * handle.scale))
        # A plan in hours is shown, and kept, to the minute.
        parts = 60 if in_hours and handle.row is None and 10 < parts <= 1000 and share == _TIDY[0] else parts
        ends = sorted(
            (math.floor(handle.value * parts), math.ceil(handle.value * parts)),
            key=lambda end: abs(end / parts - handle.value),
        )
        inside = handle.low < handle.value < handle.high
        options[place] = [min(max(end / parts, handle.low), handle.high) if inside else handle.value for end in ends]
    values = chart.values.copy()
    values[places] = [options[place][0] for place in places]
    if all(map(chart.allows, chart.at(values))):
        return values
    values = chart.values.copy()
    for place in places:
        allowed = (value for value in options[place] if chart.allows(chart.moved(values, place, value)[1]))
        values[place] = next(allowed, values[place])
    return values
