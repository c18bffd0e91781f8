"""What is left of a study's plan if a guess is out."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from oedengine.arrays import Array, nearest
from oedengine.designs.kinks import FAR, Kink
from oedengine.errors import ProblemError
from oedengine.journal import Stage, Stored
from oedengine.protocols import evidence
from oedengine.protocols.exchange import Exchange
from oedengine.protocols.information import Information
from oedengine.protocols.protocol import Protocol, Protocols, sizes_of
from oedengine.protocols.setup import Setup
from oedengine.protocols.space import Space
from oedengine.protocols.starts import adopted, climbed
from oedengine.results import Notice
from oedengine.solving.context import Context
from oedengine.solving.robustness import FACTORS, TRACE, WORTH_MOVING, clear_of_kink, trough

# Where single moves leave the plan this share of its efficiency, no rival is searched for.
_SAFE = 0.98
# Roughly the seconds, as a scorer counts them, for all the rivals; and the least that one gets.
_EFFORT, _LEAST_EFFORT = 1.2, 0.1
# A reading is tried so many places along the lattice, and a setting at these shares of its range.
_STRIDES, _SHARES = np.array([1, 2, 4, 9]), np.array([0.01, 0.04, 0.12])
# Single moves are judged on so many draws of the priors and values of the covariates, and at most so many numbers.
_DRAWS, _NODES, _TOLERANCE, _MOST_NUMBERS = 4, 4, 1e-7, 3e7
_MOST_GUESSES, _MOST_SCANNED = 30, 20_000
# A rival's merit is settled to this.
_CLOSE = 1e-3

Error = tuple[str, float]
"""A guess, and the factor by which it is out."""


def robustness(
    context: Context, setup: Setup, space: Space, design: Protocols, key: str, guesses: list[str]
) -> Stage[dict[str, float]]:
    """For each guess, the least of the design's efficiency at a wrong value over its efficiency at the guess."""
    study = setup.study
    if not 0 < len(guesses) <= _MOST_GUESSES or (setup.adds and setup.population.dear) or study.runtime.out_of_time:
        return {}
    errors = yield from context.stage("scoring", f"{key} errors", list[Error], lambda: _errors(setup, design, guesses))
    kept = yield from context.stage(
        "scoring", f"{key} moves", Stored, lambda: _after_moves(setup, space, design, errors)
    )
    # Single moves keep clear of the kinks where they lie now, but a rival knows where they have gone.
    moves_kink = np.isin([name for name, _ in errors], [kink.guess for kink in setup.kinks])
    doubtful, kept = np.flatnonzero(~(kept >= _SAFE) | moves_kink), kept.copy()
    if len(doubtful):
        rival = partial(_against_rival, setup, space, design, max(_EFFORT / len(doubtful), _LEAST_EFFORT))
        right = yield from context.stage("scoring", f"{key} rival", float | None, partial(rival, None))
        for place in doubtful:
            share = yield from context.stage("scoring", f"{key} {place}", float | None, partial(rival, errors[place]))
            kept[place] = share / right if share is not None and right else np.nan
    if study.runtime.out_of_time:
        return {}
    shares = {name: kept[[own == name for own, _ in errors] & ~np.isnan(kept)] for name in guesses}
    return {name: min(float(own.min()), 1.0) for name, own in shares.items() if len(own)}


def clearance(
    context: Context, setup: Setup, space: Space, design: Protocols, safer: Protocols
) -> Stage[tuple[bool, list[Notice]]]:
    """Whether to follow the `safer` design, which keeps clear of where a guess that is 10% out would put each kink."""
    scorer, kink = setup.scorer(space), beside_kinks(setup, design)[0]
    needed = yield from context.stage(
        "scoring", "safer", float | None, lambda: evidence.efficiency(scorer, design, safer)
    )
    if not needed or 1 / needed >= WORTH_MOVING:
        return bool(needed), []
    left = yield from robustness(context, setup, space, design, "first robustness", [kink.guess])
    return left.get(kink.guess, 1.0) < 1 / needed, [clear_of_kink(kink, 1 / needed)]


def beside_kinks(setup: Setup, design: Protocols) -> list[Kink]:
    """Those that a guess which is out could move past one of the design's readings."""
    times, slack = np.concatenate([own.times for own in design]), setup.study.system.slack
    return [
        kink
        for kink in setup.kinks
        if ((times > kink.reach[FAR][0] + slack) & (times < kink.reach[FAR][1] - slack)).any()
    ]


def _under(setup: Setup, errors: list[Error]) -> Information:
    """Its draws come once at the guesses, and once for each error. One batch costs little more than one draw."""
    population, names = setup.population, setup.study.system.prior.names
    factors = np.ones((len(names), 1 + len(errors)))
    for copy, (name, factor) in enumerate(errors):
        factors[names.index(name), 1 + copy] = factor
    return Information(population, population.unknowns.points(_DRAWS), _NODES, _TOLERANCE, factors)


def _errors(setup: Setup, design: Protocols, guesses: list[str]) -> list[Error]:
    """The largest, and any smaller one at which the design's own value has a trough, as on a wave or at a kink."""
    errors = [(name, float(factor)) for name in guesses for factor in FACTORS[[0, -1]]]
    try:
        scanned = [(name, factor) for name in guesses for factor in FACTORS.tolist()]
        information = _under(setup, scanned) if setup.adds else None
        if information is None or information.breadth * len(design) > _MOST_SCANNED:
            beside = {kink.guess for kink in beside_kinks(setup, design)} & set(guesses)
            return errors + [(name, 1 + sign * FAR / 2) for name in sorted(beside) for sign in (-1, 1)]
        values = information.criterion.of_each_draw(np.tensordot(sizes_of(design), information.of(design), 1))
    except (ProblemError, np.linalg.LinAlgError):
        return errors
    values = values.reshape(1 + len(scanned), -1).mean(axis=1)
    merits = setup.study.objective.sense * values[1:].reshape(len(guesses), -1) / setup.study.objective.scale(values[0])
    return errors + [(name, factor) for name, own in zip(guesses, merits, strict=True) for factor in trough(own)]


def _moves(space: Space, protocol: Protocol) -> Iterator[list[Protocol]]:
    """For each time and each chosen setting, the protocol with that one alone changed."""
    allowance, settings = space.allowances[protocol.group], space.settings[protocol.group]
    for bundle in allowance.bundles(protocol):
        times = space.lattice[space.open[protocol.group][protocol.channels[bundle]].all(axis=0)]
        if len(times):
            places = nearest(times, protocol.times[bundle[:1]]) + np.concatenate([-_STRIDES, _STRIDES])
            moved = (protocol.moved(bundle, time) for time in np.unique(times.take(places, mode="clip")).tolist())
            yield [own for own in moved if allowance.allows(own)]
    for row in settings.chosen:
        low, high, value = settings.controls.low[row], settings.controls.high[row], protocol.settings[row]
        near = (value + (high - low) * np.concatenate([-_SHARES, _SHARES])).clip(low, high)
        values = np.unique(near) if row in settings.ranged else settings.levels(row, 0)
        changed = (protocol.set(row, own) for own in values[np.argsort(np.abs(values - value))[:8]].tolist())
        yield [own for own in changed if own.settings[row] != value and settings.constraints.hold(own.settings)]


def _after_moves(setup: Setup, space: Space, design: Protocols, errors: list[Error]) -> Array:
    """`[error]`: the share that is left beside a rival who adds up the best single moves. NaN if it is not known."""
    unknown = np.full(len(errors), np.nan)
    if not setup.adds:
        return unknown
    moves = [(index, own) for index, protocol in enumerate(design) for own in _moves(space, protocol) if own]
    owners = np.array([index for index, own in moves for _ in own], dtype=int)
    try:
        information = _under(setup, errors)
        if len(owners) * information.breadth * len(information.values) ** 2 > _MOST_NUMBERS:
            return unknown
        matrices = information.of([*design, *(variant for _, own in moves for variant in own)])
        (old, new), sizes = np.split(matrices, [len(design)]), sizes_of(design)[:, None, None, None]
        total = (sizes * old).sum(axis=0)
        totals = np.concatenate([[total, total * _SAFE], total + sizes[owners] * (new - old[owners])])
        values = information.criterion.of_each_draw(totals).reshape(len(totals), 1 + len(errors), -1).mean(axis=-1)
    except (ProblemError, np.linalg.LinAlgError):
        return unknown
    gains = setup.study.objective.sense * (values - values[0])
    best = [own.max(axis=0, initial=0) for own in np.split(gains[2:], np.cumsum([len(own) for _, own in moves]))]
    with np.errstate(all="ignore"):
        shares: Array = _SAFE ** (np.sum(best, axis=0) / -gains[1])
        # A plan that loses much, as a singular one does to any change of the slopes, may be beyond single moves.
        lost = -setup.study.objective.sense * (values[0] - values[0, 0]) / -gains[1, 0] * math.log(1 / _SAFE)
    return np.where(lost < 1, shares / shares[0], np.nan)[1:]


def _against_rival(setup: Setup, space: Space, design: Protocols, effort: float, error: Error | None) -> float | None:
    """The design's efficiency beside the one that a search from it finds, if it knows the error."""
    if setup.study.runtime.out_of_time:
        return None
    try:
        setup = setup.with_guess(*error) if error else setup
        space = setup.searched_space.at(space.amount)
        scorer = setup.guide(space) or setup.scorer(space)
        exchange = Exchange(space, scorer, effort)
        rival = climbed(exchange, exchange.tried(adopted(exchange, design) or design), np.random.default_rng(0), _CLOSE)
        usual = setup.usual(space)
        design = [own.plus(*((c, t, TRACE * n) for c, t, n in usual[own.group].readings)) for own in design]
        if rival.merit <= scorer.merit(design):
            return 1.0
        needed = evidence.efficiency(scorer, rival.design, design)
    except ProblemError:
        # The model does not hold there, so the truth does not lie there either.
        return None
    return min(1 / needed, 1.0) if needed else 0.0
