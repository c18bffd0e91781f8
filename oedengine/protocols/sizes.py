"""Improving how many subjects follow each protocol, and trading subjects against readings within a total budget."""

import math

import numpy as np

from oedengine.arrays import Array
from oedengine.protocols.exchange import Exchange, Trial
from oedengine.protocols.protocol import Protocols, changed, merged, resized, sizes_of
from oedengine.protocols.scorer import merits

# A new protocol must gain this much merit, about 0.01% of efficiency for each unknown, to be worth a clinic's while.
_WORTH_A_PROTOCOL = 1e-4
# So many of a group's largest protocols are tried as the parent of a new one.
_PARENTS = 2


def _best_sizes(exchange: Exchange, trial: Trial, sizes: Array) -> Trial:
    sizes = sizes[exchange.space.allows_sizes(trial.design, sizes)]
    if not len(sizes):
        return trial
    scores = merits(exchange.scorer.assess_sizes(trial.design, sizes))
    best = Trial(merged(resized(trial.design, sizes[scores.argmax()])), float(scores.max()))
    return best if best.beats(trial) else trial


def transferred(exchange: Exchange, trial: Trial) -> Trial:
    """Move subjects from one protocol to another for as long as that helps, in strides that suit any size."""
    space = exchange.space
    while not exchange.over:
        design, options = trial.design, []
        sizes, costs, left = sizes_of(design), space.unit_costs(design), space.left(design)
        totals, flexible = sizes @ space.members(design), space.most > space.least
        for giver, one in enumerate(design):
            strides = {one.size, 1.0, *(one.size // 3**power for power in range(1, 15))} - {0}
            for taker, other in enumerate(design):
                related = one.group == other.group or (flexible[one.group] and flexible[other.group])
                for stride in sorted(strides) if related and taker != giver else ():
                    room = space.most[other.group] - totals[other.group] + stride * (one.group == other.group)
                    affordable = (
                        (left + stride * costs[giver]) // costs[taker] if costs[taker] and left < math.inf else room
                    )
                    options.append(sizes.copy())
                    options[-1][[giver, taker]] += -stride, min(room, affordable)
        if not options or (better := _best_sizes(exchange, trial, np.array(options))) is trial:
            break
        trial = better
    return trial


def split(exchange: Exchange, trial: Trial, generator: np.random.Generator) -> Trial:
    """Where a group may have another protocol, let a few subjects leave one and find the best for themselves."""
    for group, allowed in enumerate(exchange.space.protocols):
        own = [index for index, protocol in enumerate(trial.design) if protocol.group == group]
        parents = [index for index in own if trial.design[index].size > 1] if len(own) < allowed else []
        for index in sorted(parents, key=lambda index: -trial.design[index].size)[:_PARENTS]:
            if exchange.over:
                return trial
            parent, last = trial.design[index], len(trial.design)
            leaving = max(parent.size // (8 if exchange.scorer.batched else 2), 1)
            design = [*changed(trial.design, index, parent.sized(parent.size - leaving)), parent.sized(leaving)]
            found = exchange.readings(exchange.settings(Trial(design, trial.merit), last, generator), last)
            found = transferred(exchange, found) if found.beats(trial) else found
            if found.merit > trial.merit + _WORTH_A_PROTOCOL:
                trial = Trial(merged(found.design), found.merit)
                break
    return trial


def _stepped(exchange: Exchange, design: Protocols, direction: int) -> Protocols | None:
    """With more subjects where they tell most for their cost, or fewer where they tell least. None if none can be."""
    space = exchange.space
    sizes, costs, left = sizes_of(design), np.maximum(space.unit_costs(design), 1e-100), space.left(design)
    members = space.members(design)
    room = members @ ((space.most if direction > 0 else space.least) - sizes @ members) * direction
    room = np.minimum(room, left // costs if direction > 0 else sizes)
    strides = np.minimum(room, np.maximum(abs(left) // costs // (2 if len(design) > 1 else 1), 1))
    if not len(own := np.flatnonzero(strides >= 1)):
        return None
    options = sizes + direction * np.diag(strides)[own]
    if len(own) > 1:
        scores = merits(exchange.scorer.assess_sizes(design, np.vstack([sizes, options])))
        with np.errstate(invalid="ignore"):
            options = options[[np.nan_to_num((scores[1:] - scores[0]) / (strides * costs)[own]).argmax()]]
    return [protocol for protocol in resized(design, options[0]) if protocol.size]


def afforded(exchange: Exchange, design: Protocols, spared: tuple[object, ...] | None = None) -> Protocols | None:
    """Within the total budget, by fewer subjects or else fewer readings; and then with as many subjects as it buys.

    The protocol with the key `spared` keeps its readings. None if the design cannot be afforded.
    """
    space = exchange.space
    while space.left(design) < 0:
        if fewer := _stepped(exchange, design, -1):
            design = fewer
            continue
        shed = (exchange.shed(design, index) for index, own in enumerate(design) if own.key != spared)
        savings = [(trial, space.spent(design) - space.spent(trial.design)) for trial in shed if trial]
        if not savings:
            return None
        base = exchange.scorer.merit(design) if len(savings) > 1 else 0.0
        design = max(savings, key=lambda pair: np.nan_to_num(pair[0].merit - base) / pair[1])[0].design
    while space.total < math.inf and (more := _stepped(exchange, design, 1)):
        design = more
    return design


def traded(exchange: Exchange, trial: Trial) -> Trial:
    """Give a protocol one reading more or less, and let the sizes and the other protocols make up the difference."""
    space, index = exchange.space, 0
    while space.total < math.inf and index < len(trial.design) and not exchange.over:
        own = trial.design[index]
        spare = min(space.own_spare(own), max(space.cost(own) / 8, space.allowances[own.group].full_costs.max()))
        options = [found for _, found in exchange.additions(trial.design, index, spare, 1 + own.counts.sum() // 8)]
        options += filter(None, [exchange.shed(trial.design, index)])
        found = [_settled(exchange, option.design, option.design[index].key) for option in options]
        best = max(filter(None, found), key=lambda own: own.merit, default=trial)
        trial, index = (best, index) if best.beats(trial) else (trial, index + 1)
    return trial


def _settled(exchange: Exchange, design: Protocols, key: tuple[object, ...]) -> Trial | None:
    if not (paid := afforded(exchange, design, key)):
        return None
    trial = exchange.tried(paid)
    # The others come first, or the protocol would buy back what it gave up.
    for index in sorted(range(len(paid)), key=lambda index: paid[index].key == key):
        trial = exchange.readings(trial, index) if paid[index].key == key else exchange.filled(trial, index)
    return trial
