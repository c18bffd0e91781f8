"""How much better any design could be, where the protocols are few enough to list.

The share of a group's subjects on each protocol is a convex problem. Its optimum bounds every design of whole subjects.
"""

import itertools
import math
import warnings
from collections.abc import Iterator

import numpy as np

from oedengine.arrays import Array
from oedengine.errors import ProblemError
from oedengine.protocols.constraints import DEAR
from oedengine.protocols.information import Information
from oedengine.protocols.protocol import Protocol, Protocols, sizes_of
from oedengine.protocols.space import Space

# Each range is listed at so many values: if it is the only one, and if there are two.
_LEVELS = {1: 201, 2: 41}
# Round the protocols that the optimum uses, the grid is made four times finer so many times.
_ZOOMS = 3
_MOST_READINGS, _MOST_PROTOCOLS, _MOST_NUMBERS, _MOST_SOLVED = 2000, 12_000, 2**23, 2000
_MOST_ROUNDS, _ADDED_AT_ONCE = 30, 4
_SETTLED = 1e-7


class _TooMany(Exception):
    """The protocols cannot all be listed."""


def _readings(space: Space, group: int) -> list[Protocol]:
    """Every allowed set of readings at the candidate times to which no more can be added."""
    allowance, lattice = space.allowances[group], space.lattice
    first = space.required(group, 1, np.empty(0))
    places, whole = int(space.open[group].sum()), int(space.own_spare(first) // max(allowance.full_costs.max(), 1e-100))
    # Without replicates the readings are fewer, and at most one to a place.
    each = math.comb(places + whole - 1, whole) if allowance.rules.replicable.any() and whole else 1
    if allowance.rules.devices or (each > _MOST_READINGS and np.isinf(allowance.rules.most_readings).all()):
        raise _TooMany
    found, waiting, seen = [], [first], {first.readings}
    while waiting:
        offers = space.offers(own := waiting.pop(), space.own_spare(own), 1 if places > 1 else math.inf)
        found += [] if len(offers) else [own]
        for place in np.flatnonzero(np.isin(offers.times, lattice)):
            if (more := own.plus(offers.reading(int(place)))).readings not in seen:
                seen.add(more.readings)
                waiting.append(more)
        if len(seen) > 2 * _MOST_READINGS:
            raise _TooMany
    return found


def _passing(space: Space, group: int, values: dict[int, Array], base: Array) -> Array:
    """`[protocol, setting]`: every combination of these rows' values that the constraints allow."""
    constraints, count = space.settings[group].constraints, math.prod(map(len, values.values()))
    if count > (_MOST_PROTOCOLS if constraints.seconds <= DEAR else _ADDED_AT_ONCE**2):
        raise _TooMany
    grid = np.tile(base, (count, 1))
    grid[:, list(values)] = list(itertools.product(*values.values()))
    return grid[(constraints.margins(grid) >= 0).all(axis=1)] if constraints else grid


def _listed(space: Space, group: int) -> list[Protocol]:
    settings, controls = space.settings[group], space.settings[group].controls
    if len(settings.ranged) > max(_LEVELS) or settings.constraints.differences(controls.default[None]).size:
        raise _TooMany
    count = _LEVELS.get(len(settings.ranged), 0)
    readings = _readings(space, group)
    grid = _passing(space, group, {row: settings.levels(row, count) for row in settings.chosen}, controls.default)
    if len(grid) * len(readings) > _MOST_PROTOCOLS or (space.study.system.states and len(grid) > _MOST_SOLVED):
        raise _TooMany
    return [Protocol(group, 1, row, own.readings) for row in grid for own in readings]


def _around(space: Space, protocol: Protocol, zoom: int) -> Iterator[Protocol]:
    settings = space.settings[protocol.group]
    if settings.ranged:
        low, high = settings.controls.low, settings.controls.high
        steps = np.linspace(-1, 1, 9) / (_LEVELS[len(settings.ranged)] - 1) / 4**zoom
        near = {
            row: np.unique((protocol.settings[row] + steps * (high - low)[row]).clip(low[row], high[row]))
            for row in settings.ranged
        }
        for row in _passing(space, protocol.group, near, protocol.settings):
            yield Protocol(protocol.group, 1, row, protocol.readings)


class _Mixture:
    """Shares of each group's subjects, on a growing list of protocols."""

    def __init__(self, information: Information, design: Protocols, totals: Array) -> None:
        self._information, self._totals = information, totals
        self.protocols, self._matrices = list(design), self._of(design)
        self._groups = np.array([own.group for own in design])
        self.shares = sizes_of(design) / totals[self._groups]

    def _of(self, protocols: Protocols) -> Array:
        """Of a whole group on each."""
        return self._information.of(protocols) * self._totals[[own.group for own in protocols], None, None, None]

    def add(self, protocols: Protocols) -> None:
        if (len(self.protocols) + len(protocols)) * self._matrices[0].size > _MOST_NUMBERS:
            raise _TooMany
        if protocols:
            self.protocols += protocols
            self._matrices = np.concatenate([self._matrices, self._of(protocols)])
            self._groups = np.array([own.group for own in self.protocols])
            self.shares = np.append(self.shares, np.zeros(len(protocols)))

    def tangent(self, places: Array, shares: Array, among: Array | slice) -> tuple[float, Array]:
        """The loss of a mixture, and the gain d of a whole group on each protocol."""
        loss, slope = self._information.criterion.tangent(np.tensordot(shares, self._matrices[places], 1))
        return loss, np.tensordot(self._matrices[among], slope, 3)

    def least_loss(self) -> float:
        """A bound from below. The steepest protocols join the mixture until none is steeper than its own."""
        objective, least = self._information.population.study.objective, -math.inf
        for _ in range(_MOST_ROUNDS):
            used = np.flatnonzero(self.shares > 1e-9)
            loss, gains = self.tangent(used, self.shares[used], slice(None))
            members = [np.flatnonzero(self._groups == group) for group in range(len(self._totals))]
            steep = [own[np.argsort(-gains[own], kind="stable")[:_ADDED_AT_ONCE]] for own in members]
            excess = max(sum(gains[own[0]] for own in steep) - gains[used] @ self.shares[used], 0)
            if objective.logarithmic:
                # Scaling all the information by a factor moves the loss by its logarithm, which tightens the tangent.
                rank = objective.final * len(objective.names) / (2 if objective.relative_to_prior else 1)
                excess = rank * math.log1p(excess / rank)
            least = max(least, loss - excess)
            if excess <= _SETTLED * objective.scale(loss):
                break
            self._improve(np.union1d(used, np.concatenate(steep)), objective.scale(loss))
        return least

    def _improve(self, places: Array, scale: float) -> None:
        from scipy.optimize import minimize

        members = np.equal.outer(np.arange(len(self._totals)), self._groups[places]).astype(float)

        def loss(shares: Array) -> tuple[float, Array]:
            value, gains = self.tangent(places, np.maximum(shares, 0), places)
            return value / scale, -gains / scale

        whole = {"type": "eq", "fun": lambda shares: members @ shares - 1, "jac": lambda shares: members}
        # A little of each keeps the first step clear of mixtures that identify too little.
        first = 0.99 * self.shares[places] + 0.01 * (1 / members.sum(axis=1)) @ members
        with warnings.catch_warnings(action="ignore"):  # about steps that it clips to the bounds
            options = {"ftol": 1e-14, "maxiter": 100}
            found = minimize(
                loss, first, jac=True, method="SLSQP", bounds=[(0, 1)] * len(places), constraints=whole, options=options
            )
        shares = np.maximum(found.x, 0) if np.isfinite(found.x).all() else first
        self.shares[:] = 0
        self.shares[places] = shares / ((members @ shares) @ members)


def gap(space: Space, information: Information, design: Protocols) -> float | None:
    """By how much at most any design at the candidate times is better; None if the protocols cannot be listed."""
    study = space.study
    if space.total < math.inf or information.population.quantities.binding or study.runtime.out_of_time:
        return None
    try:
        listed = [own for group in range(len(space.names)) for own in _listed(space, group)]
        mixture = _Mixture(information, design, space.most)
        total = np.tensordot(sizes_of(design), information.of(design), 1)
        ours = -study.objective.sense * float(information.criterion.exact(total[None])[0].mean())
        mixture.add(listed)
        least = mixture.least_loss()
        for zoom in range(_ZOOMS if any(own.ranged for own in space.settings) else 0):
            used = [mixture.protocols[place] for place in np.flatnonzero(mixture.shares > 1e-6)]
            mixture.add([near for own in used for near in _around(space, own, zoom)])
            least = mixture.least_loss()
    except (_TooMany, ProblemError, np.linalg.LinAlgError):
        return None
    return max(ours - least, 0.0) if math.isfinite(ours - least) else None
