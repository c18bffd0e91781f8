"""A schedule's bursts: runs of weighted times that their mean time could stand for."""

from dataclasses import dataclass
from functools import cached_property
from itertools import starmap

import numpy as np

from oedengine.arrays import Array, merge_times, nearest
from oedengine.designs.feasible import FeasibleSet
from oedengine.methods.base import Estimate, EstimateOptions, Method
from oedengine.methods.sampled import paired_error
from oedengine.results import Burst
from oedengine.solving.scoring import Stream

# A weight below this share of the largest is left out.
_FAINT = 1e-4
# A burst ends where the density changes by this factor, beside a weight of at least this.
_CLIFF, _HEAVY = 20, 0.05
# Reading a whole burst at its mean time may lose this share of the budget.
_LOSS = 0.01
# Bursts with a smaller share cannot lose much more than that, and are not scored.
_LIGHT = 0.01
# Trying a burst costs about as much as scoring this many plans on a lattice.
_TRIAL_COST, _MOST_TRIALS = 50, 60


def bursts(method: Method, feasible: FeasibleSet, weights: Array) -> list[Burst]:
    candidates, found = feasible.candidates, []
    trials = _Trials(method, feasible, weights, min(method.plan_effort // _TRIAL_COST, _MOST_TRIALS))
    waiting = [(channel, run) for channel in range(len(weights)) for run in _runs(feasible, weights, channel)]
    while waiting:
        waiting.sort(key=lambda item: weights[item].sum())
        channel, run = waiting.pop()
        share = float(weights[channel, run].sum())
        time = trials.mean_time(channel, run)
        early = candidates.times[run] <= time
        # A limit on the rate forces a burst to spread, so there its mean time stands for nothing.
        splittable = not early.all() and candidates.adaptable[channel] and share > _LIGHT
        halves = [(channel, run[early]), (channel, run[~early])]
        if splittable and not trials.interchangeable(channel, run, [*halves, *waiting[::-1]]):
            waiting += halves
        else:
            own = candidates.study.system.sensors.channels[channel]
            found.append((time, channel, Burst(sensor=own.name, time=time, share=share, site=own.site)))
    return [burst for *_, burst in sorted(found, key=lambda item: item[:2])]


def _runs(feasible: FeasibleSet, weights: Array, channel: int) -> list[Array]:
    """The indices of neighbouring weighted times, parted wherever the sensor cannot read."""
    candidates, row = feasible.candidates, weights[channel]
    (heavy,) = (row > _FAINT * weights.max()).nonzero()
    if not len(heavy):
        return []
    times, density = candidates.times[heavy], row[heavy] / candidates.widths[heavy]
    # Empty times that were added within one step of the grid do not part a burst; its value decides.
    skipped = np.cumsum(candidates.on_grid)
    apart = skipped[heavy[1:] - 1] > skipped[heavy[:-1]]
    cliff = np.maximum(density[1:], density[:-1]) > _CLIFF * np.minimum(density[1:], density[:-1])
    cliff &= (np.maximum(row[heavy][1:], row[heavy][:-1]) > _HEAVY) & (np.diff(times) > candidates.step / 2)
    if not candidates.permanent[channel]:
        apart |= cliff | candidates.listed
    edges = np.unique(candidates.edges)
    middles = (edges[1:] + edges[:-1]) / 2
    shut = middles[~candidates.clear(middles)[channel]]
    apart |= np.diff(shut.searchsorted(times)) > 0
    return np.split(heavy, np.flatnonzero(apart) + 1)


@dataclass
class _Trials:
    method: Method
    feasible: FeasibleSet
    weights: Array
    left: int
    _scored: tuple[Method, Array, Estimate] | None = None
    """The method on the times of the latest trials, and the schedule's counts and score there."""

    @cached_property
    def _options(self) -> EstimateOptions:
        return EstimateOptions(samples=self.method.search_samples, stream=(Stream.COMPARE,), paired=True)

    def mean_time(self, channel: int, run: Array) -> float:
        times, weights = self.feasible.candidates.times[run], self.weights[channel, run]
        return float(np.clip(times @ (weights / weights.sum()), times[0], times[-1]))

    def _score_with(self, means: list[float]) -> tuple[Method, Array, Estimate]:
        candidates, used = self.feasible.candidates, self.weights.any(axis=0)
        times = merge_times(candidates.times[used], np.array(means), self.method.system.slack)
        method, counts = self.method.at(times), np.zeros((len(self.weights), len(times)))
        counts[:, nearest(times, candidates.times[used])] = (self.weights * self.feasible.readings)[:, used]
        return method, counts, method.estimate(counts, self._options)

    def interchangeable(self, channel: int, run: Array, upcoming: list[tuple[int, Array]]) -> bool:
        """A method on new times is costly, so it also gets those of the runs that may be tried next."""
        study, candidates, time = self.method.study, self.feasible.candidates, self.mean_time(channel, run)
        if self.left <= 0 or study.runtime.out_of_time:
            return True
        self.left -= 1
        if not self._scored or np.abs(self._scored[0].times - time).min() > study.system.slack:
            heavy = [item for item in upcoming if self.weights[item].sum() > _LIGHT][: self.left]
            self._scored = self._score_with([time, *starmap(self.mean_time, heavy)])
        method, counts, before = self._scored
        gathered, own = counts.copy(), nearest(method.times, candidates.times[run])
        gathered[channel, own] = 0
        gathered[channel, nearest(method.times, time)] += counts[channel, own].sum()
        after = method.estimate(gathered, self._options)
        loss = study.objective.sense * (before.value - after.value)
        return bool(loss <= _LOSS * np.vdot(before.gain, counts) + 2 * paired_error(before, after))
