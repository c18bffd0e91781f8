"""The array type, and small tools for ascending times."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
NOTHING = np.empty(0)
ROUNDING = 1e-12  # Numbers that differ by less than this share of their size are taken as equal.


def nearest(times: Array, wanted: Array | float) -> Array:
    return np.searchsorted((times[1:] + times[:-1]) / 2, wanted)


def merge_times(times: Array, extra: Array, slack: float) -> Array:
    """The times, exactly as they are, and those of `extra` that are not within `slack` of another."""
    extra = np.unique(extra)
    extra = extra[np.diff(extra, prepend=-np.inf) > slack]
    taken = np.searchsorted(times, extra + slack, side="right") > np.searchsorted(times, extra - slack)
    return np.sort(np.concatenate([times, extra[~taken]]))


def subdivided(starts: Array, ends: Array, parts: int) -> Array:
    """The times that divide each interval into equal parts."""
    return (starts[:, None] + (ends - starts)[:, None] * np.arange(1, parts) / parts).ravel()
