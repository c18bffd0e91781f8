"""The times at which a model's signals change faster than the problem's grid can follow."""

from dataclasses import dataclass

import numpy as np

from oedengine.arrays import NOTHING, Array, merge_times, subdivided
from oedengine.errors import ProblemError
from oedengine.model.track import Track
from oedengine.results import Side
from oedengine.study import Study

# Candidates are added until straight lines between them follow each curve to this share of its size.
_TOLERANCE = 0.07
# A search keeps a reading before a jump by fewer slacks than this.
_BESIDE = 100
# More candidates than this, or more weights, would make each iteration of a search slow.
_MOST_ADDED, _MOST_WEIGHTS = 2000, 200_000
# A scan holds at most this many numbers, and divides each step of the grid into at most this many parts.
_MOST_NUMBERS, _MOST_PARTS = 2e6, 12
# Without unknown parameters, a larger system is not scanned, nor one whose rates are below this for a step of the grid.
_MOST_STATES, _SLOW = 40, 0.5
# Unknowns that are moved one at a time, sensors' rows that are followed, and onsets that get a ladder.
_MOST_MOVED, _MOST_ROWS, _MOST_ONSETS = 12, 16, 200
# A guess is moved by this share of itself, and a prior by this many standard deviations.
_GUESS_MOVE, _PRIOR_MOVE = 0.01, 1.0
# A change below this share of the signal may be the solver's error.
_LEAST_CHANGE = 1e-6
# Each round scans the intervals that are still unresolved this many times more finely.
_ROUNDS, _ZOOM = 4, 8
# The shortest time scale that is looked for, in units of the system's slack.
_SHORTEST = 16


@dataclass(frozen=True)
class TimeScales:
    times: Array
    """To be added to the grid."""
    resolved: bool
    """False if the signals need more times than a search can afford."""


def ladder(study: Study, onsets: Array, ratio: float = 2.0) -> Array:
    """Times ever closer after each onset, from one step of the grid down to the shortest time scale."""
    system = study.system
    step = (system.end - system.start) / (len(system.grid) - 1)
    rungs = step * ratio ** -np.arange(1, np.log(step / (_SHORTEST * system.slack)) / np.log(ratio))
    return (onsets[:, None] + rungs).ravel()


def jumps(study: Study) -> Array:
    """The known times at which a signal may jump or bend sharply."""
    system = study.system
    return np.union1d(system.breaks, system.sensors.signal.switches(system.start, system.end))


def side_of(study: Study, channel: int, time: float) -> Side | None:
    """On which side of a jump a reading lies, if it is too near for its rounded time to show that."""
    system, own = study.system, study.system.sensors.channels[channel]
    sees_it = system.inputs.jumping & system.sensors.signal.row_symbols(own.rows.start)
    if ((system.slack < (ahead := jumps(study) - time)) & (ahead < _BESIDE * system.slack)).any():
        return "before"
    if sees_it and (np.abs(ahead) <= system.slack).any():
        return "before" if own.sensor.before_inputs else "after"
    return None


def scan_times(study: Study, parts: int = _MOST_PARTS) -> Array:
    """A set of times that is dense everywhere, and denser after the start and each jump."""
    system, known = study.system, jumps(study)
    # Uneven parts cannot all fall on one phase of a wave.
    shares = np.sort(np.arange(1, parts) * (5**0.5 - 1) / 2 % 1)
    inside = (system.grid[:-1, None] + np.diff(system.grid)[:, None] * shares).ravel()
    onsets = np.append(system.start, known[:_MOST_ONSETS])
    rungs = ladder(study, onsets, 2.0 if len(onsets) < _MOST_ONSETS / 10 else 8.0)
    times = np.concatenate([inside, rungs, known - _SHORTEST / 2 * system.slack])
    times = merge_times(merge_times(system.grid, np.append(known, study.now), system.slack), times, system.slack)
    return times[(times >= system.start) & (times <= system.end)]


def time_scales(study: Study) -> TimeScales:
    """Follows each signal, and its change with each unknown, along a few paths without process noise."""
    system, sensors = study.system, study.system.sensors
    if study.problem.time.at or not _worth_scanning(study):
        return TimeScales(NOTHING, True)
    values = _moved_values(study)
    parts = int(_MOST_NUMBERS / (values.shape[1] * (len(sensors.row_channel) + len(system.variables))))
    if (parts := min(parts // len(system.grid), _MOST_PARTS)) < 2:
        return TimeScales(NOTHING, True)
    most = min(_MOST_ADDED, _MOST_WEIGHTS // len(sensors.channels))
    try:
        track = study.ode.follow(system.initial.finite(system.start, values))
        steps = track.step_ends()
        times = merge_times(scan_times(study, parts), steps[:: 1 + len(steps) // _MOST_ADDED], system.slack)
        return _resolve(study, track, times[times >= study.now], most)
    except ProblemError:
        # If the fault is one of the search's own draws too, the search reports it.
        return TimeScales(NOTHING, True)


def _worth_scanning(study: Study) -> bool:
    """With unknown parameters, always. An unknown start alone shows a fast phase only if the equations have one."""
    system = study.system
    if system.parameters or not system.prior.names or len(system.states) > _MOST_STATES:
        return bool(system.parameters)
    if "t" in system.drift.symbols | system.sensors.signal.symbols or system.inputs or system.events:
        return True
    rates = system.drift.jacobian(system.start, system.begin(np.zeros((system.prior.dimension, 1))))
    return not np.abs(rates).max(initial=0) * (system.end - system.start) < _SLOW * len(system.grid)


def _resolve(study: Study, track: Track, times: Array, most: int) -> TimeScales:
    system = study.system
    for _ in range(_ROUNDS):
        on_grid = np.isin(times, system.grid)
        kept = on_grid.copy()
        kept[[0, -1]] = True
        is_open = np.asarray(system.sensors.open(times).any(axis=0))
        kept, resolved = _thin(times, _curves(study, track, times), kept, is_open, most)
        added = kept & ~on_grid & is_open
        added[0] &= added[1:2].any()
        found = TimeScales(times[added], resolved)
        # Where two neighbours of the scan are both needed, something may lie between them.
        coarse = kept[:-1] & kept[1:] & (added[:-1] | added[1:]) & (np.diff(times) > _ZOOM * _SHORTEST * system.slack)
        if not resolved or not coarse.any():
            break
        times = np.union1d(times, subdivided(times[:-1][coarse], times[1:][coarse], _ZOOM))
    return found


def _moved_values(study: Study) -> Array:
    """`[unknown, draw]`: the centre, and then each unknown moved either way. Beyond a dozen, several move at once."""
    prior = study.system.prior
    count = len(prior.names)
    moves = np.eye(count) if count <= _MOST_MOVED else np.cos(np.outer(np.arange(count), 1 + np.arange(_MOST_MOVED)))
    moves = np.hstack([np.zeros((count, 1)), moves, -moves])
    centre = prior.draw(np.zeros((prior.dimension, 1)))
    spread = prior.draw(_PRIOR_MOVE * np.linalg.pinv(prior.mixing) @ moves) if prior.dimension else centre
    point = ~prior.mixing.any(axis=1, keepdims=True)
    return np.where(point, centre + _GUESS_MOVE * np.where(centre, centre, 1) * moves, spread)


def _curves(study: Study, track: Track, times: Array) -> Array:
    """`[curve, time]`, each scaled to a size of 1, and NaN where its sensor cannot read."""
    system, sensors = study.system, study.system.sensors
    rows = np.unique(np.linspace(0, len(sensors.row_channel) - 1, _MOST_ROWS).round().astype(int))
    levels = sensors.whiten(times[:, None], track.paths(times).signals(system))[rows]
    is_open = sensors.open(times)[sensors.row_channel[rows], :, None]
    levels = np.where(is_open & np.isfinite(levels), levels, np.nan)
    centre = levels[:, :, :1]
    curves = np.concatenate([centre - np.fmin.reduce(centre, axis=1, keepdims=True), levels[:, :, 1:] - centre], axis=2)
    sizes, largest = (np.fmax.reduce(np.abs(part), axis=1, keepdims=True) for part in (curves, centre))
    curves = curves / np.where(sizes > _LEAST_CHANGE * largest, sizes, np.inf)
    return curves.transpose(0, 2, 1).reshape(-1, len(times))


def _thin(times: Array, curves: Array, kept: Array, is_open: Array, most: int) -> tuple[Array, bool]:
    """Keep the worst-fitted time of each interval until all fit (Douglas and Peucker), or `most` have been added."""
    kept, room = kept.copy(), most
    while True:
        (ends,) = kept.nonzero()
        interval = np.minimum(np.cumsum(kept) - 1, max(len(ends) - 2, 0))
        first, last = ends[interval], ends[np.minimum(interval + 1, len(ends) - 1)]
        share = (times - times[first]) / np.where(last > first, times[last] - times[first], 1)
        # Beside a closed window, the open end alone stands for the interval.
        early, late = curves[:, first], curves[:, last]
        early, late = (np.nan_to_num(np.where(np.isnan(a), b, a)) for a, b in ((early, late), (late, early)))
        errors = np.nan_to_num(np.abs(curves - early - share * (late - early))).max(axis=0) * (is_open & ~kept)
        worst = np.lexsort((-errors, interval))
        worst = worst[np.diff(interval[worst], prepend=-1) > 0]
        worst = worst[errors[worst] > _TOLERANCE]
        kept[worst[np.argsort(-errors[worst], kind="stable")[:room]]] = True
        if not len(worst) or len(worst) > room:
            return kept, not len(worst)
        room -= len(worst)
