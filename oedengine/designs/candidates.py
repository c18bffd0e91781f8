"""The times at which readings may be scheduled, and what each channel may do at them."""

import math
from functools import cached_property

import numpy as np

from oedengine.arrays import NOTHING, Array, merge_times, nearest
from oedengine.errors import NothingToPlan, ProblemError
from oedengine.model.system import System
from oedengine.study import Study


def trapezoid_widths(times: Array, horizon: float) -> Array:
    if len(times) == 1:
        return np.array([horizon])
    halves = np.diff(times) / 2
    return np.append(halves, 0) + np.append(0, halves)


def tidied(study: Study, times: Array) -> Array:
    """Between now and the end, and without the last digits' rounding noise."""
    digits = 14 - math.floor(math.log10(max(abs(study.system.start), abs(study.system.end))))
    return np.clip(np.round(times, digits), study.now, study.system.end)


class Candidates:
    """Arrays are `[channel, time]`, and in readings."""

    def __init__(self, study: Study, fast: Array = NOTHING, added: Array = NOTHING, barred: Array = NOTHING) -> None:
        """A search adds times for the model's `fast` phases and others for the gain, and bars `[span, 2]` at kinks."""
        system = study.system
        self.fast, self.added, self.barred = fast, added, barred.reshape(-1, 2)
        self.step = (system.end - system.start) / (len(system.grid) - 1 or 1)
        self.study, self.listed = study, study.problem.time.at is not None
        self.sensors = [channel.sensor for channel in system.sensors.channels]
        self.required_readings = self._required()
        """(channel, time, count) for each."""
        own = self._times()
        resolved = merge_times(own, fast, system.slack)
        self.times = merge_times(resolved, added, system.slack)
        self._durations = np.zeros(len(self.times))
        self._durations[np.isin(self.times, resolved)] = trapezoid_widths(resolved, system.end - system.start)
        self.on_grid = np.isin(self.times, own)
        self.widths = np.full(len(self.times), self.step)
        self.widths[self.on_grid] = trapezoid_widths(own, system.end - system.start)
        self.adaptable = np.array([not (self.listed or s.max_rate or s.permanent) for s in self.sensors])
        """`[channel]`: whether it may use any time. A limit on the rate needs times whose durations stay fixed."""
        self.permanent = np.array([sensor.permanent for sensor in self.sensors])
        usable = np.where(self.permanent[:, None], self.on_grid, self._durations > 0)
        self.allowed = system.sensors.open(self.times) & usable
        self.allowed[self.adaptable] = self.clear(self.times)[self.adaptable]
        if not self.allowed.any():
            raise NothingToPlan.at("now", f"no sensor may read at or after {study.now:g}, so there is nothing to plan")
        self.costs = np.array([sensor.cost for sensor in self.sensors])
        self.most_readings = np.array(
            [np.inf if sensor.max_readings is None else sensor.max_readings for sensor in self.sensors]
        )
        """`[channel]`"""

    def with_times(self, times: Array) -> "Candidates":
        added = merge_times(self.added, tidied(self.study, times), self.study.system.slack)
        return Candidates(self.study, self.fast, added, self.barred)

    def barring(self, barred: Array) -> "Candidates":
        """The ends of each barred span become candidates, as the best time is often there."""
        ends = NOTHING if self.listed else barred.ravel()
        return Candidates(self.study, self.fast, self.added, barred).with_times(ends)

    def clear(self, times: Array) -> Array:
        """`[channel, time]`: in one of the channel's windows, and not barred. No window is barred whole."""
        system = self.study.system
        clear = system.sensors.open(times)
        for first, last in self.barred:
            inside = (times > first + system.slack) & (times < last - system.slack)
            for index, channel in enumerate(system.sensors.channels):
                if not any(first < low and high < last for low, high in channel.likelihood.windows):
                    clear[index, inside] = False
        return clear

    @property
    def edges(self) -> Array:
        """Where some channel begins or ceases to be allowed."""
        channels = self.study.system.sensors.channels
        windows = [*{end for channel in channels for span in channel.likelihood.windows for end in span}]
        return tidied(self.study, np.concatenate([[self.study.now], windows, self.barred.ravel()]))

    def _required(self) -> list[tuple[int, float, int]]:
        study, settings, found = self.study, self.study.problem.plan_settings, []
        system = study.system
        for index, reading in enumerate(settings.required if settings else []):
            path = f"plan.required[{index}]"
            channel = system.sensors.names.find(reading, path)
            if reading.time < study.now - system.slack:
                raise ProblemError.at(
                    f"{path}.time", f"{reading.time:g} clashes with now ({study.now:g}): it has passed"
                )
            if not system.sensors.open(reading.time)[channel]:
                windows = f"{system.sensors.channels[channel].path}.windows"
                raise ProblemError.at(
                    f"{path}.time", f"{reading.time:g} clashes with {windows}: it lies in none of them"
                )
            check_simulated(system, reading.time, f"{path}.time")
            found.append((channel, min(max(reading.time, study.now), system.end), reading.count))
        return found

    def _times(self) -> Array:
        study = self.study
        system = study.system
        times = np.maximum(system.grid[system.grid >= study.now - system.slack], study.now)
        extra = [time for _, time, _ in self.required_readings]
        for _, law in () if system.runs else system.sensors.laws:
            for first, last in law.windows:
                first, last = max(first, study.now), min(last, system.end)
                if first <= last and not ((times >= first - system.slack) & (times <= last + system.slack)).any():
                    extra.append((first + last) / 2)
        times = merge_times(times, np.array(extra), system.slack)
        if not len(times):
            raise NothingToPlan.at(
                "now", f"no candidate time lies at or after {study.now:g}, so there is nothing to plan"
            )
        return times

    @cached_property
    def upper(self) -> Array:
        """The most readings at each time. A permanent device takes exactly these."""
        rates = np.array([sensor.max_rate or np.inf for sensor in self.sensors])[:, None]
        durations = np.where(self.permanent[:, None] | np.isinf(rates), self.widths, self._durations)
        upper = np.where(self.permanent[:, None] & np.isinf(rates), 1.0, rates * durations)
        upper = np.where(self.allowed & (self.most_readings[:, None] > 0), upper, 0.0)
        for channel in np.flatnonzero(self.permanent & (upper.sum(axis=1) > self.most_readings)):
            upper[channel] *= self.most_readings[channel] / upper[channel].sum()
        return np.where(self.permanent[:, None], upper, np.maximum(upper, self._fixed))

    @cached_property
    def _fixed(self) -> Array:
        counts = np.zeros(self.allowed.shape)
        for channel, time, count in self.required_readings:
            counts[channel, nearest(self.times, time)] += count
        return counts

    @cached_property
    def lower(self) -> Array:
        """The readings that are required. One on a permanent channel installs its device."""
        installed = self.permanent & self._fixed.any(axis=1)
        for channel in np.flatnonzero((self._fixed.sum(axis=1) > self.most_readings) & ~self.permanent):
            limit = f"{self.study.system.sensors.channels[channel].path}.max_readings ({self.most_readings[channel]:g})"
            raise ProblemError.at("plan.required", f"{self._fixed[channel].sum():g} readings clash with {limit}")
        return np.where(installed[:, None], self.upper, self._fixed)

    @cached_property
    def prices(self) -> Array:
        """`[channel, 1]`: the cost of one reading. A device's cost is spread over its readings."""
        readings = np.where(self.permanent, np.where(self.permanent[:, None], self.upper, 0).sum(axis=1), 1)
        return (self.costs / np.where(readings > 0, readings, 1))[:, None]

    @cached_property
    def capacity(self) -> float:
        """The most that the limits allow to be spent."""
        return float(self.prices[:, 0] @ np.minimum(self.upper.sum(axis=1), self.most_readings))

    @property
    def committed(self) -> float:
        """What the required readings cost."""
        return float((self.prices * self.lower).sum())


def check_simulated(system: System, time: float, path: str) -> None:
    if system.runs and np.abs(system.runs.times - time).min() > system.slack:
        raise ProblemError.at(path, f"the simulations hold no outputs at {time:g}; use a time from time.at")
