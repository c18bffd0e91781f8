"""What a switch, a reset or a dose at an unknown time does to small deviations from one path.

Each matrix is found by solving again across the break, so it follows the solver's own rules.
"""

import numpy as np

from oedengine.arrays import Array
from oedengine.model.ode import OdeSolver
from oedengine.model.track import Track

# The solve begins this share of the horizon before the break, and ends as long after it.
_REACH = 1e-6


def jumps_along(ode: OdeSolver, track: Track, plain: Array, others: Array) -> dict[float, Array]:
    """Time → what the break there adds to the identity, for a track of one draw.

    `plain` are the times of the inputs that only add to a state, which are left out, and `others` those of the rest.
    """
    slack, reach, breaks = ode.system.slack, _REACH * (ode.system.end - ode.system.start), track.breaks()
    switches = breaks[np.abs(breaks[:, None] - np.concatenate([plain, others, [np.inf]])).min(axis=1) > slack]
    switches = switches[np.diff(switches, prepend=-np.inf) > 2 * reach]
    others = others[(others >= track.start + slack * track.begin.resumes) & (others <= track.stop + slack)]
    return {time: _jump(ode, track, time - reach, time + reach) for time in np.union1d(switches, others).tolist()}


def _jump(ode: OdeSolver, track: Track, first: float, last: float) -> Array:
    first = max(first, track.start)
    opening = first == track.start and not track.begin.resumes
    x = track.initial if opening else track.at(np.array([first]))[:, 0, 0]
    solution = ode.solve_across(x, None if opening else first, last)
    ends, restarts = solution.step_ends(0)
    breaks = ends[restarts & (ends < last)][0 if opening else 1 :]
    if not len(breaks):
        return np.zeros((len(x), len(x)))
    after, before = solution.at(breaks[[0, -1]], before=True)[:, :, 1:, :, 0]
    return np.linalg.solve(before[:, :, 0].T, after[:, :, 1].T).T - np.eye(len(x))
