"""The covariance that process noise gives one subject's signals, to first order about the path without it."""

import numpy as np

from oedengine.arrays import Array, merge_times
from oedengine.model.ode import TIGHT, OdeSolver
from oedengine.model.system import System

# The steps over the horizon, in each of which the linearisation is held: for a search, and for a reported value.
_STEPS = (64, 1024)
# A step is halved until the drift moves a deviation by this share, which its series then follows to 1e-9.
_SMALL, _TERMS = 0.05, 5


def is_steady(system: System) -> bool:
    """Whether the linearisation and the noise are the same all along a path, so that one step is exact."""
    size, columns = len(system.states), len(system.variables)
    slopes = (node.symbols for index, node in system.drift.jacobian.entries.items() if index % columns < size)
    return system.diffusion.symbols.union(*slopes).isdisjoint({"t", *system.states})


def signal_covariance(ode: OdeSolver, x: Array, times: Array, tolerance: float) -> Array:
    """`[draw, slot, slot]` for the starts `x[variable, draw]`. A slot is a row at a time."""
    system, size = ode.system, len(ode.system.states)
    even = np.linspace(system.start, system.end, 2 if is_steady(system) else 1 + _STEPS[tolerance <= TIGHT])
    nodes = merge_times(times, np.append(even, system.breaks), system.slack)
    nodes = nodes[nodes <= times[-1]]
    middles = (nodes[1:] + nodes[:-1]) / 2
    both = np.union1d(nodes, middles)
    path = ode.solve(x, both, tolerance=tolerance, strict=False).x
    inside, t = path[:, np.searchsorted(both, middles)], np.repeat(middles[:, None], x.shape[1], axis=1)
    drift = np.nan_to_num(system.drift.jacobian(t, inside)[:, :size].transpose(2, 3, 0, 1), posinf=0, neginf=0)
    noise = system.diffusion.covariance(t, np.nan_to_num(inside, nan=1.0)).transpose(2, 3, 0, 1)
    moves, added = _steps(drift, noise, np.diff(nodes)[:, None, None, None])
    slopes = system.sensors.signal.jacobian(times[:, None], path[:, np.searchsorted(both, times)])[:, :size]
    slopes = system.sensors.decorrelate(times[:, None], np.nan_to_num(slopes, posinf=0, neginf=0)).transpose(2, 3, 0, 1)
    draws, rows = slopes.shape[1:3]
    own, shared = np.zeros((draws, size, size)), np.zeros((draws, size, len(times) * rows))
    found, step = np.zeros((draws, len(times) * rows, len(times) * rows)), 0
    for index, node in enumerate(np.searchsorted(nodes, times)):
        carried = np.eye(size)
        for move, more in zip(moves[step:node], added[step:node], strict=True):
            own, carried = move @ own @ move.mT + more, move @ carried
        shared, step = carried @ shared, node
        shared[:, :, index :: len(times)] = own @ slopes[index].mT
        found[:, index :: len(times)] = slopes[index] @ shared
    later = np.tile(np.arange(len(times)), rows)
    return np.where(later[:, None] >= later, found, found.mT)


def _steps(drift: Array, noise: Array, lengths: Array) -> tuple[Array, Array]:
    """How each step moves a deviation, and the covariance that it adds. Doubling keeps stiff steps stable."""
    largest = float((np.abs(drift) * lengths).sum(axis=-1).max(initial=0))
    halvings = int(np.ceil(np.log2(max(largest / _SMALL, 1))))
    small = drift * lengths / 2**halvings
    move = power = np.broadcast_to(np.eye(drift.shape[-1]), drift.shape)
    added = term = noise * lengths / 2**halvings
    for order in range(1, _TERMS + 1):
        power, term = small @ power / order, (small @ term + term @ small.mT) / (order + 1)
        move, added = move + power, added + term
    for _ in range(halvings):
        move, added = move @ move, added + move @ added @ move.mT
    return move, added
