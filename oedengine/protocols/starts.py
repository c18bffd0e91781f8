"""Where a search begins, and how it climbs from there to a design that no move improves."""

import math

import numpy as np

from oedengine.arrays import Array
from oedengine.protocols import pooling
from oedengine.protocols.exchange import Exchange, Trial
from oedengine.protocols.polish import polished
from oedengine.protocols.protocol import Protocol, Protocols, merged, resized, sizes_of
from oedengine.protocols.sizes import afforded, split, traded, transferred
from oedengine.protocols.space import Space

ROUGH, FINE = 1e-5, 1e-9
"""Tolerances on the merit: for telling starts apart, and for the answer."""
# A pass over a design that gains less merit than this is the last.
_SETTLED = 1e-4
_MOST_POLISHES = 4


def _apportioned(total: float, shares: Array) -> Array:
    """Whole numbers in about these proportions, by largest remainders."""
    exact = total * shares / shares.sum()
    sizes = np.floor(exact)
    sizes[np.argsort(sizes - exact, kind="stable")[: round(total - sizes.sum())]] += 1
    return sizes


def _filled_at_random(space: Space, protocol: Protocol, budget: float, generator: np.random.Generator) -> Protocol:
    while True:
        spare = budget * (1 + 1e-12) - space.cost(protocol)
        offers, devices = space.offers(protocol, spare), space.devices(protocol, spare)
        if not len(offers) and not devices:
            return protocol
        channels = np.unique(offers.channels)
        if (pick := int(generator.integers(len(channels) + len(devices)))) >= len(channels):
            protocol = devices[pick - len(channels)]
        else:
            protocol = protocol.plus(
                offers.reading(generator.choice(np.flatnonzero(offers.channels == channels[pick])))
            )


def random_design(exchange: Exchange, generator: np.random.Generator) -> Protocols:
    if exchange.space.pooled:
        return pooling.opened(exchange, generator)
    space, design = exchange.space, []
    unknowns = len(space.study.system.prior.names) + 1
    cheapest = np.array([space.cheapest(group) for group in range(len(space.names))])
    # With a total budget, each group gets a random share of what the fewest subjects and readings leave.
    extra = generator.dirichlet(np.full(len(cheapest), 4.0)) * (space.total - space.least @ (space.fees + cheapest))
    for group, settings in enumerate(space.settings):
        budget, size = min(space.budgets[group], cheapest[group] + extra[group] / space.least[group]), space.most[group]
        if space.most[group] > space.least[group]:
            usual = min(
                budget, cheapest[group] + 3 * unknowns * space.allowances[group].full_costs.max() + space.fees[group]
            )
            budget = generator.uniform(cheapest[group], max(usual, cheapest[group]))
            funds = extra[group] + space.least[group] * (space.fees[group] + cheapest[group])
            size = min(size, max(funds // max(space.fees[group] + budget, 1e-100), space.least[group]))
        count = int(min(space.protocols[group], size, 2 * unknowns))
        for own, values in zip(_apportioned(size, np.ones(count)), settings.drawn(generator, count), strict=True):
            design.append(
                _filled_at_random(space, space.required(group, own, settings.passing(values)), budget, generator)
            )
    return afforded(exchange, design) or design


def shaken(exchange: Exchange, design: Protocols, generator: np.random.Generator) -> Protocols:
    """With one protocol drawn afresh in part, to leave a local optimum without losing what the rest has found."""
    space, index = exchange.space, int(generator.integers(len(design)))
    old, settings = design[index], space.settings[design[index].group]
    share = 1.0 if len(design) > 2 else 0.5
    values = np.where(generator.random(len(old.settings)) < share, settings.drawn(generator, 1)[0], old.settings)
    kept = [reading for reading in old.readings if generator.random() >= share]
    fresh = _adopted(space, Protocol(old.group, old.size, values, tuple(kept)))
    fresh = _filled_at_random(
        space, fresh, min(space.budgets[old.group], space.cost(old) + space.spare(design, index)), generator
    )
    return [*design[:index], fresh, *design[index + 1 :]]


def _adopted(space: Space, protocol: Protocol) -> Protocol:
    """As much of it as the limits allow, in whole readings."""
    allowance, settings = space.allowances[protocol.group], space.settings[protocol.group]
    kept = space.required(protocol.group, protocol.size, settings.passing(settings.nearest(protocol.settings)))
    times = np.union1d(protocol.times, space.lattice)
    is_open = allowance.open(times) & (np.isin(times, space.lattice) | (not allowance.candidates.listed))
    for channel, time, count in sorted(protocol.readings, key=lambda reading: -reading[2]):
        place, had = times.searchsorted(time), sum(n for c, t, n in kept.readings if (c, t) == (channel, time))
        if (wanted := round(count) - had) > 0 and is_open[channel, place]:
            room = allowance.room(kept, times[[place]], is_open[:, [place]])[0][channel, 0]
            price = allowance.full_costs[channel]
            for more in (min(wanted, room), min(wanted, room, space.own_spare(kept) // price if price else 0)):
                if more >= 1 and space.own_spare(trial := kept.plus((channel, time, more))) >= 0:
                    kept = trial
                    break
    return kept


def adopted(exchange: Exchange, design: Protocols) -> Protocols | None:
    """The allowed design that is most like a user's, or like one for another budget or size."""
    space, found = exchange.space, []
    for group in range(len(space.names)):
        own = sorted((one for one in design if one.group == group), key=lambda one: -one.size)[: space.protocols[group]]
        own = own or [Protocol(group, 1, space.settings[group].anchor)]
        total = np.clip(sizes_of(own).sum(), space.least[group], space.most[group])
        found += [_adopted(space, one) for one in resized(own, _apportioned(total, sizes_of(own))) if one.size]
    return afforded(exchange, found)


def exchanged(exchange: Exchange, trial: Trial, generator: np.random.Generator) -> Trial:
    """Pass over the protocols and the sizes until a pass gains next to nothing."""
    while True:
        before = trial
        for index in range(len(trial.design)):
            trial = exchange.readings(exchange.settings(trial, index, generator), index)
        if exchange.space.pooled:
            trial = pooling.reshared(exchange, trial)
        else:
            trial = transferred(exchange, Trial(merged(trial.design), trial.merit))
            trial = traded(exchange, split(exchange, trial, generator))
        if exchange.over or not trial.merit > before.merit + _SETTLED:
            return trial


def climbed(exchange: Exchange, trial: Trial, generator: np.random.Generator, tolerance: float | None) -> Trial:
    """Exchange and polish in turn. Without a `tolerance`, the times stay on the lattice."""
    trial = exchanged(exchange, trial, generator)
    for _ in range(_MOST_POLISHES if tolerance else 0):
        smooth = polished(exchange, trial, tolerance or ROUGH)
        if exchange.over or not smooth.merit > trial.merit + _SETTLED:
            return smooth
        trial = exchanged(exchange, smooth, generator)
        if not trial.merit > smooth.merit + _SETTLED or math.isinf(trial.merit):
            break
    return trial
