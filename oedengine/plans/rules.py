"""The limits on whole readings, and the times that a plan is searched on."""

import math
from functools import cached_property
from itertools import pairwise

import numpy as np

from oedengine.arrays import NOTHING, Array, merge_times, subdivided
from oedengine.designs.candidates import Candidates, tidied
from oedengine.designs.time_scales import jumps
from oedengine.errors import ProblemError
from oedengine.methods.base import Method, Resolution
from oedengine.problem.question import PlanSettings

Taken = tuple[int, float, float]
"""(channel, time, count)"""

# On a lattice.
_MOST_TIMES = 2500
# A sampled method's lattice divides the intervals between added candidates into this many.
_FAST_PARTS = 4
# Without replicates, readings keep the step of the fastest phase apart, and at least this share of the grid's.
_SHORTEST_GAP = 1e-4


class Rules:
    """Arrays are `[channel]`."""

    def __init__(self, candidates: Candidates, settings: PlanSettings) -> None:
        self.candidates, self.study, self.settings = candidates, candidates.study, settings
        self._scales = merge_times(self.study.system.grid, candidates.fast, self.study.system.slack)
        study, sensors = self.study, candidates.sensors
        system = study.system
        self.tolerance = 1e-13 * max(abs(system.start), abs(system.end))
        self.step = candidates.step
        self.most_readings = np.floor(candidates.most_readings + 1e-9)
        replicates = not settings.min_gap if settings.replicates is None else settings.replicates
        by_rate = np.array([1 / sensor.max_rate if sensor.max_rate else 0.0 for sensor in sensors])
        self.replicable = replicates & (by_rate == 0)
        """Whether the channel may read several times at once."""
        self._stated = np.maximum(by_rate, settings.min_gap)
        # Off the grid, "no replicates" would otherwise be met by readings an instant apart.
        implied = not (replicates or settings.min_gap or candidates.listed)
        shortest = max(min(map(self.step_near, candidates.fast), default=self.step), _SHORTEST_GAP * self.step)
        self.gaps = np.where(implied & (by_rate == 0), shortest, self._stated)
        self.last = np.full(len(sensors), -np.inf)
        """When the channel last read, in the data."""
        for observation in study.data:
            self.last[observation.channel] = observation.time
        self.devices = {
            channel: self._device_times(channel) for channel in np.flatnonzero(candidates.permanent).tolist()
        }
        self._on_lattice: dict[Resolution, Method] = {}
        self._check_required(settings, by_rate)

    @classmethod
    def of(cls, candidates: Candidates) -> "Rules | None":
        settings = candidates.study.problem.plan_settings
        return None if settings is None else cls(candidates, settings)

    def barring(self, barred: Array) -> "Rules":
        return Rules(self.candidates.barring(barred), self.settings)

    def step_near(self, time: float) -> float:
        """A distance over which the signals change little, at most the grid's step."""
        at = int(self._scales.searchsorted(time - self.study.system.slack))
        return float(min(np.diff(self._scales[max(at - 1, 0) : at + 2]).max(initial=0) or self.step, self.step))

    @cached_property
    def jumps(self) -> Array:
        return jumps(self.study)

    def range_of(self, channel: int, time: float) -> tuple[float, float]:
        """How far a reading can slide before it leaves its window, or meets a jump or a barred span."""
        slack = self.study.system.slack
        spans = [(first, last) for first, last in self.spans(channel) if first - slack <= time <= last + slack]
        first, last = spans[0] if spans else (time, time)
        starts = np.append(self.jumps, self.candidates.barred[:, 1])
        ends = np.append(self.jumps - 4 * slack, self.candidates.barred[:, 0])
        first, last = starts[starts <= time + slack].max(initial=first), ends[ends >= time - slack].min(initial=last)
        return min(float(first), time), max(float(last), time)

    def _check_required(self, settings: PlanSettings, by_rate: Array) -> None:
        required = sorted(self.candidates.required_readings)
        for channel in {channel for channel, _, _ in required} - set(self.devices):
            times = [time for own, time, count in required if own == channel for _ in range(min(count, 2))]
            if by_rate[channel] > settings.min_gap or (by_rate[channel] and settings.replicates):
                limit = f"{self.study.system.sensors.channels[channel].path}.max_rate ({1 / by_rate[channel]:g})"
            else:
                limit = f"plan.min_gap ({settings.min_gap:g})" if settings.min_gap else "plan.replicates (false)"
            for first, second in pairwise(times):
                together = second - first <= self.study.system.slack
                if (
                    not self.replicable[channel]
                    if together
                    else second - first < self._stated[channel] - self.tolerance
                ):
                    which = f"two readings at {first:g}" if together else f"the readings at {first:g} and {second:g}"
                    raise ProblemError.at("plan.required", f"{which} clash with {limit}")

    def spans(self, channel: int) -> list[tuple[float, float]]:
        study = self.study
        windows = study.system.sensors.channels[channel].likelihood.windows or [(study.now, study.system.end)]
        earliest = max(study.now, self.last[channel] + self.gaps[channel])
        clipped = ((max(first, earliest), min(last, study.system.end)) for first, last in sorted(windows))
        return [(first, last) for first, last in clipped if first <= last]

    def _packed(self, channel: int) -> Array:
        """As many times as the channel's gap lets into its windows, each as early as it can be."""
        gap, times = self.gaps[channel], [np.array([-np.inf])]
        for first, last in self.spans(channel):
            first = max(first, times[-1][-1] + gap)
            if first <= last + self.tolerance:
                count = min(math.floor((last - first + self.tolerance) / gap) + 1, 100 * _MOST_TIMES)
                times.append(np.minimum(first + gap * np.arange(count), last))
        return np.concatenate(times)[1:]

    def _device_times(self, channel: int) -> Array:
        candidates, gap = self.candidates, self.gaps[channel]
        if candidates.listed:
            kept = [self.last[channel]]
            for time in candidates.times[candidates.allowed[channel]]:
                kept += [time] if time - kept[-1] >= max(gap - self.tolerance, self.study.system.slack) else []
            times = np.array(kept[1:])
        else:
            times = self._packed(channel)
        for own, time, _ in candidates.required_readings:
            if own == channel and np.abs(times - time).min(initial=np.inf) > self.study.system.slack:
                sensor = self.study.system.sensors.channels[channel].path
                raise ProblemError.at(
                    "plan.required", f"{time:g} clashes with {sensor}.permanent: the device does not read then"
                )
        count = int(min(len(times), self.most_readings[channel]))
        return times[np.linspace(0, len(times) - 1, count).round().astype(int)]

    @property
    def fixed_times(self) -> Array:
        """Times that every lattice holds exactly."""
        candidates = self.candidates
        ends = (
            []
            if candidates.listed
            else [end for channel in range(len(self.gaps)) for span in self.spans(channel) for end in span]
        )
        required = [time for _, time, _ in candidates.required_readings]
        barred = NOTHING if candidates.listed else tidied(self.study, candidates.barred.ravel())
        return merge_times(
            np.empty(0), np.concatenate([required, ends, barred, *self.devices.values()]), self.study.system.slack
        )

    def on_lattice(self, method: Method, rough: bool) -> Method:
        """The method on the times that plans are searched on. The plans for all budgets share it."""
        if method.resolution not in self._on_lattice:
            times = self._lattice_times(method, rough)
            self._on_lattice[method.resolution] = method if np.array_equal(times, method.times) else method.at(times)
        return self._on_lattice[method.resolution]

    def _lattice_times(self, method: Method, rough: bool) -> Array:
        """The candidates, subdivided to fit the gaps; and further for sampled methods, whose plans stay on it."""
        candidates, slack = self.candidates, self.study.system.slack
        moving = [channel for channel in range(len(self.gaps)) if channel not in self.devices]
        if candidates.listed or not moving:
            return merge_times(self.fixed_times, candidates.times, slack)
        size, gaps = len(self.study.system.grid) - 1, np.unique(self.gaps[moving][self.gaps[moving] > 0])
        # Each further time costs a filter with process noise a step of its own.
        wanted, most = (
            (1, _MOST_TIMES)
            if method.deterministic or rough
            else (80, 320)
            if self.study.system.noisy
            else (480, _MOST_TIMES)
        )
        least = -(-wanted // size)
        for parts in range(least, max(least, min(most // size, (1 if rough else 8) * least)) + 1):
            steps = gaps * parts / self.step
            if (np.ceil(steps - 1e-9) <= 1.01 * steps).all():
                break
        grid = np.interp(np.arange(size * parts + 1) / parts, np.arange(size + 1), self.study.system.grid)
        times = merge_times(self.fixed_times, tidied(self.study, grid[grid >= self.study.now]), slack)
        (fast,) = (~(candidates.on_grid[:-1] & candidates.on_grid[1:])).nonzero()
        parts = 1 if method.deterministic or rough else min(_FAST_PARTS, 1 + most // (len(fast) + 1))
        between = subdivided(candidates.times[fast], candidates.times[fast + 1], parts)
        times = merge_times(merge_times(times, candidates.times, slack), tidied(self.study, between), slack)
        packed = [self._packed(channel) for channel in moving if self.gaps[channel] > 0]
        return merge_times(times, np.concatenate([[], *(part for part in packed if len(part) <= most)]), slack)

    def around(self, readings: list[Taken], offsets: Array) -> Array:
        """The readings' own times, and others a gap away, or at these multiples of the step near each."""
        times = np.array([time for _, time, _ in readings])
        free = [(time, self.gaps[channel]) for channel, time, _ in readings if channel not in self.devices]
        near = [time + offset for time, gap in free for offset in (*offsets * self.step_near(time), -gap, gap)]
        return merge_times(
            merge_times(np.unique(times), self.fixed_times, self.study.system.slack),
            tidied(self.study, np.array(near)),
            self.study.system.slack,
        )
