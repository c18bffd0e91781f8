"""Sharing a total budget among groups of fixed size, one reading at a time. A group may be left without any."""

import numpy as np

from oedengine.protocols.exchange import Exchange, Trial
from oedengine.protocols.protocol import Protocols, changed


def filled(exchange: Exchange, trial: Trial) -> Trial:
    """With the readings added, in whichever group, that tell most for their price."""
    while True:
        design = trial.design
        additions = [
            (price * own.size, found)
            for index, own in enumerate(design)
            for price, found in exchange.additions(design, index, exchange.space.spare(design, index), None)
        ]
        if not additions:
            return trial
        trial = exchange.by_worth(design, additions)[0]


def opened(exchange: Exchange, generator: np.random.Generator) -> Protocols:
    """A start: one reading at random, and then the best ones in turn."""
    space = exchange.space
    design = [
        space.required(group, space.least[group], settings.passing(settings.drawn(generator, 1)[0]))
        for group, settings in enumerate(space.settings)
    ]
    index = int(generator.integers(len(design)))
    if len(offers := space.offers(design[index], space.spare(design, index), 1)):
        design = changed(design, index, design[index].plus(offers.reading(int(generator.integers(len(offers))))))
    return filled(exchange, exchange.tried(design)).design


def reshared(exchange: Exchange, trial: Trial) -> Trial:
    """One pass in which each group gives up its weakest readings, for as long as they are better spent elsewhere."""
    trial, index = filled(exchange, trial), 0
    while index < len(trial.design) and not exchange.over:
        fewer = exchange.shed(trial.design, index)
        better = filled(exchange, fewer) if fewer else trial
        trial, index = (better, index) if better.beats(trial) else (trial, index + 1)
    return trial
