"""The highest point of each draw's path, found on the solver's dense output."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from oedengine.arrays import Array
from oedengine.model.track import Track

_EVEN, _MOST_TIMES, _RIVALS = 128, 4096, 3
# A linear model takes one step from each dose to the next, so its own steps say nothing of where it turns.
_AFTER_A_BREAK = np.concatenate([[0], np.geomspace(1e-5, 0.1, 12), np.linspace(0.2, 0.9, 6), [1 - 1e-5]])
# Each round narrows a bracket fourfold. Differences of the time need more of them than the time itself.
_GRID, _ROUNDS, _FINE_ROUNDS = np.linspace(0, 1, 9)[:, None, None], 9, 16
_TIE = 1e-9  # Peaks this close, as a share of the path's range, are equal, and the earliest counts.
_DROP = 2e-6  # The curvature is measured where the path lies this share of its range below the peak.


class Peak(NamedTuple):
    """Each is `[draw]`."""

    time: Array
    height: Array
    range: Array


def _scan(track: Track, first: float, last: float) -> Array:
    """Times that resolve the paths, by the steps and breaks of a few draws."""
    draws = np.unique(np.linspace(0, track.begin.x.shape[2] - 1, 3).astype(int)).tolist()
    breaks = np.union1d(np.concatenate([track.breaks(draw) for draw in draws]), [track.start, track.stop])
    steps = max((track.step_ends(draw) for draw in draws), key=len)
    times = np.union1d(steps, breaks[:-1, None] + np.diff(breaks)[:, None] * _AFTER_A_BREAK)
    times = times[(times > first) & (times < last)]
    return np.union1d(times[:: 1 + len(times) // _MOST_TIMES], np.linspace(first, last, _EVEN + 1))


def highest(track: Track, read: Callable[[Array], Array], first: Array, last: Array, fine: bool) -> Peak:
    """Between each draw's own times. `read` takes and gives `[time, draw]`."""
    times = _scan(track, float(first.min()), float(last.max()))[:, None].clip(first, last)
    values, draws = read(times), np.arange(len(first))
    # Times that the clipping has repeated count once.
    repeated = np.diff(times, axis=0, prepend=-np.inf) == 0
    padded = np.pad(values, ((1, 1), (0, 0)), constant_values=-np.inf)
    turning = ((values > padded[:-2]) & (values >= padded[2:]) | repeated & (values > padded[2:])) & np.isfinite(values)
    span = np.ptp(values, axis=0)
    # The slight tilt puts the earliest of equal peaks first.
    merit = np.where(turning, values - _TIE * span * np.arange(len(times))[:, None] / 8, -np.inf)
    best = np.sort(np.argsort(-merit, axis=0, kind="stable")[: max(min(_RIVALS, turning.sum(axis=0).max()), 1)], axis=0)
    at = times[best, draws]
    low = np.where(times[:, None] < at, times[:, None], first).max(axis=0)
    high = np.where(times[:, None] > at, times[:, None], last).min(axis=0)
    height = values[best, draws]
    for _ in range(_FINE_ROUNDS if fine else _ROUNDS):
        grid = low + (high - low) * _GRID
        found = read(grid.reshape(-1, len(first))).reshape(grid.shape)
        place = found.argmax(axis=0)[None]
        time, top = (np.take_along_axis(part, place, axis=0)[0] for part in (grid, found))
        at, height = np.where(top > height, time, at), np.maximum(top, height)
        reach = (high - low) / 8
        low, high = np.maximum(at - reach, first), np.minimum(at + reach, last)
    chosen = (height >= height.max(axis=0) - _TIE * span).argmax(axis=0)
    return Peak(np.where(np.isfinite(span), at[chosen, draws], np.nan), height[chosen, draws] + 0 * span, span)


def shifts(peak: Peak, read: Callable[[Array, bool], Array], first: Array, last: Array) -> tuple[Array, Array]:
    """Which peaks are smooth, and `[column, draw]`: how their times move along the tangents, which is −∂ẋ / ẍ."""
    time, draws = np.where(np.isfinite(peak.time), peak.time, first), np.arange(len(first))
    steps = np.minimum((last - first) * 2.0 ** -np.arange(7, 27)[:, None], np.minimum(time - first, last - time) / 2)
    drops = peak.height - np.minimum(read(time - steps, False)[0], read(time + steps, False)[0])
    shallow = drops <= _DROP * peak.range
    step = steps[np.where(shallow.any(axis=0), shallow.argmax(axis=0), -1), draws]
    found = read(time + step * np.arange(-2, 3)[:, None], True)
    far_left, left, _, right, far_right = found[0, 2] - found[0]
    # A parabola falls four times as far in twice the distance, and a corner twice.
    smooth = (np.minimum(left, right) > 0) & (far_left > 3 * left) & (far_right > 3 * right)
    rise, bend = (
        8 * (found[1:, 3] - found[1:, 1]) - (found[1:, 4] - found[1:, 0]),
        16 * (left + right) - far_left - far_right,
    )
    return smooth, rise * step / bend
