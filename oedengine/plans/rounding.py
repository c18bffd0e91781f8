"""Whole readings that follow a schedule as closely as the limits allow."""

import numpy as np

from oedengine.arrays import Array, nearest
from oedengine.plans.board import Board, Placement


def _apportion(board: Board, wanted: Array, most: Array) -> Array:
    """Whole readings for each channel: round down, then up by largest remainder while the budget lasts."""
    totals = np.minimum(np.floor(wanted + 1e-6), most)
    while totals @ board.costs > board.spare(board.required):
        totals[np.argmax(np.where(totals > 0, totals - wanted, -np.inf))] -= 1
    for channel in np.argsort(totals - wanted, kind="stable"):
        affordable = totals @ board.costs + board.costs[channel] <= board.spare(board.required)
        totals[channel] += affordable and totals[channel] < min(wanted[channel] - 0.05, most[channel])
    return totals


def _most_apart(times: Array, gap: float) -> int:
    count, index = 0, 0
    while index < len(times):
        count, index = count + 1, int(times.searchsorted(times[index] + gap))
    return count


def _spread(times: Array, targets: Array, gap: float) -> list[int]:
    """Indices of ascending times at least `gap` apart, nearest to the targets in least squares."""
    latest = times.searchsorted(times - gap, "right")
    positions = np.arange(len(times))
    cost, leaders = np.zeros(len(times)), []
    for target in targets:
        cost = cost + np.square(times - target)
        least = np.minimum.accumulate(cost)
        leaders.append(np.maximum.accumulate(np.where(cost == least, positions, 0)).astype(np.int32))
        cost = np.append(np.inf, least)[latest]
    chosen, bound = [], len(times)
    for leader in reversed(leaders):
        chosen.append(int(leader[bound - 1]))
        bound = latest[chosen[-1]]
    return chosen


def round_schedule(board: Board, counts: Array, offset: float) -> Placement:
    """`counts` are on the candidates. A reading goes where the running total passes `offset`, then offset + 1, …"""
    rules, candidates, plan = board.rules, board.rules.candidates, dict(board.required)
    counts, free = np.maximum(counts - candidates.lower, 0), board.free(board.required, np.inf)
    wanted = counts.sum(axis=1) * candidates.prices[:, 0] / board.costs
    most = np.array(
        [max(board.room(plan, channel), 0) * free[channel].any() for channel in range(len(wanted))],
        dtype=float,
    )
    most[list(board.devices)] = np.minimum(most[list(board.devices)], 1)
    for channel, total in enumerate(_apportion(board, wanted, most).astype(int).tolist()):
        if not total:
            continue
        slots = np.flatnonzero(free[channel])
        times, gap = board.times[slots], max(rules.gaps[channel] - rules.tolerance, rules.model.slack)
        piles = rules.stacks[channel] or channel in board.devices
        total = total if piles else min(total, _most_apart(times, gap))
        passed = np.floor(np.cumsum(counts[channel]) * (total / counts[channel].sum()) + 1 - offset)
        heights = np.diff(passed, prepend=0).astype(int)
        targets, heights = candidates.times[heights > 0], heights[heights > 0]
        if piles:
            chosen = _piled(times, targets, rules.gaps[channel] and gap)
        else:
            chosen, heights = _spread(times, np.repeat(targets, heights), gap), np.ones(total, dtype=int)
        for index, height in zip(slots[chosen].tolist(), heights.tolist(), strict=True):
            plan[channel, index] = plan.get((channel, index), 0) + height
    return plan


def _piled(times: Array, targets: Array, gap: float) -> list[int]:
    """The nearest times; a reading too close to the one before joins it."""
    chosen = nearest(times, targets).tolist()
    for position in range(1, len(chosen)):
        if times[chosen[position]] - times[chosen[position - 1]] < gap:
            chosen[position] = chosen[position - 1]
    return chosen
