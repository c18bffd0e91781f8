"""Improving one protocol of a design: exchanging its readings on the lattice, and its settings on a grid."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from oedengine.arrays import Array
from oedengine.protocols.constraints import DEAR
from oedengine.protocols.protocol import Protocol, Protocols, Reading, changed
from oedengine.protocols.scorer import DesignScorer, merits
from oedengine.protocols.space import Space

LEAST_GAIN = 1e-6
"""Of merit, for a move to count. It is well above the solver's error."""
# Each range is tried at this many values: without equations to solve, with them, and if each design is dear.
_LEVELS = (21, 7, 5)
# So many of the best settings are put to the constraints.
_MOST_TESTED = 12
_MOST_PRICES = 4


@dataclass(frozen=True)
class Trial:
    design: Protocols
    merit: float

    def beats(self, other: "Trial") -> bool:
        return self.merit > other.merit + LEAST_GAIN


class Exchange:
    """Every move returns a design that the space allows. It ends early once `allowed_work` is spent or time is up."""

    def __init__(self, space: Space, scorer: DesignScorer, allowed_work: float, grace: float = 0.0) -> None:
        """So much work as `grace` is done even after time is up, for the sake of having an answer."""
        self.space, self.scorer = space, scorer
        self._until, self._at_least = scorer.work + allowed_work, scorer.work + grace

    @property
    def over(self) -> bool:
        work = self.scorer.work
        return work > self._until or bool(work >= self._at_least and self.space.study.runtime.out_of_time)

    def tried(self, design: Protocols) -> Trial:
        return Trial(design, self.scorer.merit(design))

    def merits(self, design: Protocols, index: int, variants: list[Protocol]) -> Array:
        return merits(self.scorer.assess(design, [(index, variant) for variant in variants]))

    def additions(
        self, design: Protocols, index: int, spare: float, at_once: float | None
    ) -> list[tuple[float, Trial]]:
        """For each price of one reading, the best addition to the protocol and what it costs."""
        protocol, found = design[index], list[tuple[float, Trial]]()
        if spare < self.space.allowances[protocol.group].costs.min():
            return found
        if len(offers := self.space.offers(protocol, spare, at_once)):
            scores = merits(self.scorer.assess_additions(design, index, offers.channels, offers.times, offers.counts))
            each = offers.prices / offers.counts
            for price in np.unique(each):
                (own,) = np.nonzero(each == price)
                best = int(own[scores[own].argmax()])
                added = changed(design, index, protocol.plus(offers.reading(best)))
                found.append((float(offers.prices[best]), Trial(added, float(scores[best]))))
        if devices := self.space.devices(protocol, spare):
            scores = self.merits(design, index, devices)
            prices = np.array([self.space.cost(own) for own in devices]) - self.space.cost(protocol)
            for price in np.unique(prices):
                best = int(np.flatnonzero(prices == price)[scores[prices == price].argmax()])
                found.append((float(price), Trial(changed(design, index, devices[best]), float(scores[best]))))
        return found

    def by_worth(self, design: Protocols, additions: list[tuple[float, Trial]]) -> list[Trial]:
        """From the largest gain for its price."""
        if len(additions) > 1 and math.isfinite(base := self.scorer.merit(design)):
            additions = sorted(additions, key=lambda pair: (base - pair[1].merit) / max(pair[0], 1e-100))
        elif len(additions) > 1:
            additions = sorted(additions, key=lambda pair: -pair[1].merit)
        return [trial for _, trial in additions]

    def filled(self, trial: Trial, index: int) -> Trial:
        """With the readings added that tell most for their price, until no more fit."""
        while additions := self.additions(trial.design, index, self.space.spare(trial.design, index), None):
            trial = self.by_worth(trial.design, additions)[0]
        return trial

    def _removals(self, protocol: Protocol, reading: Reading, several: bool = True) -> Iterator[tuple[float, Protocol]]:
        """The protocol with some of these readings taken away, and how many."""
        allowance, (channel, time, _) = self.space.allowances[protocol.group], reading
        if channel in allowance.rules.devices:
            if allowance.movable(reading) and time == protocol.times[protocol.channels == channel][0]:
                yield 1, protocol.reading(own for own in protocol.readings if own[0] != channel)
            return
        most = allowance.movable(reading)
        amounts = {most, 1.0, *(most // 4**power for power in range(1, 9))} if several else {1 + most // 16}
        for amount in sorted(amounts - {0}, reverse=True) if most else ():
            yield amount, protocol.plus((channel, time, -amount))

    def shed(self, design: Protocols, index: int, kept: Reading | None = None) -> Trial | None:
        """Without the reading, or the use of a resource, that tells least for its price. None if all must stay."""
        protocol, allowance = design[index], self.space.allowances[design[index].group]
        own = [reading for reading in protocol.readings if kept is None or reading[:2] != kept[:2]]
        variants = [variant for reading in own for _, variant in self._removals(protocol, reading, several=False)]
        for bundle in allowance.bundles(protocol) if allowance.shared else ():
            if len(bundle) > 1 and all(protocol.readings[entry] in own for entry in bundle):
                variants.append(protocol.plus(*((*protocol.readings[entry][:2], -1.0) for entry in bundle)))
        savings = self.space.cost(protocol) - np.array([self.space.cost(variant) for variant in variants])
        if not (savings > 0).any():
            return None
        scores = self.merits(design, index, variants)
        with np.errstate(all="ignore"):
            losses = np.nan_to_num((self.scorer.merit(design) - scores) / savings, nan=1e300, posinf=1e300)
        best = int(np.where(savings > 0, losses, np.inf).argmin())
        return Trial(changed(design, index, variants[best]), float(scores[best]))

    def _exchanged(self, trial: Trial, index: int, reading: Reading) -> Trial:
        for amount, fewer in self._removals(trial.design[index], reading):
            design = changed(trial.design, index, fewer)
            additions = self.additions(design, index, self.space.spare(design, index), amount)
            for added in self.by_worth(design, additions)[:_MOST_PRICES]:
                moved = added.design[index].readings != trial.design[index].readings
                if moved and (refilled := self.filled(added, index)).beats(trial):
                    return refilled
        return trial

    def _for_dearer(self, trial: Trial, index: int) -> Trial:
        """Add a reading that cannot be afforded, and pay for it with several that tell less."""
        allowance, space = self.space.allowances[trial.design[index].group], self.space
        if np.ptp(allowance.full_costs) == 0 and not allowance.shared:
            return trial
        dearest = float(allowance.full_costs.max())
        for _, added in self.additions(trial.design, index, dearest, 1)[-_MOST_PRICES:]:
            new = next(iter(set(added.design[index].readings) - set(trial.design[index].readings)))
            paid: Trial | None = added
            while paid and space.spare(paid.design, index) < 0:
                paid = self.shed(paid.design, index, new)
            if paid and (paid := self.filled(paid, index)).beats(trial):
                return paid
        return trial

    def _shifted(self, trial: Trial, index: int) -> Trial:
        """Move the readings that share a use of a resource together."""
        protocol, space = trial.design[index], self.space
        allowance = space.allowances[protocol.group]
        for bundle in [bundle for bundle in allowance.bundles(protocol) if len(bundle) > 1]:
            times = space.lattice[space.open[protocol.group][protocol.channels[bundle]].all(axis=0)]
            times = times[:: -(-len(times) // (256 if self.scorer.batched else 12)) or 1]
            variants = [own for time in times if allowance.allows(own := protocol.moved(bundle, time))]
            if variants and (best := self._best(trial.design, index, variants)).beats(trial):
                return self.filled(best, index)
        return trial

    def _best(self, design: Protocols, index: int, variants: list[Protocol]) -> Trial:
        scores = self.merits(design, index, variants)
        return Trial(changed(design, index, variants[int(scores.argmax())]), float(scores.max()))

    def readings(self, trial: Trial, index: int) -> Trial:
        """One pass over the protocol's readings."""
        space, first = self.space, trial.design[index]
        if not self._can_move(first):
            return self.filled(trial, index)
        for place in [reading[:2] for reading in first.readings]:
            reading = next((own for own in trial.design[index].readings if own[:2] == place), None)
            trial = self._exchanged(trial, index, reading) if reading and not self.over else trial
        moves: list[Callable[[Trial, int], Trial]] = [self._for_dearer]
        for move in moves + [self._shifted] * bool(space.allowances[first.group].shared):
            trial = trial if self.over else move(trial, index)
        return self.filled(trial, index)

    def _can_move(self, protocol: Protocol) -> bool:
        """Not if it reads wherever it may already, as often as it may or at the only place there is."""
        allowance, is_open = self.space.allowances[protocol.group], self.space.open[protocol.group]
        if allowance.rules.devices or allowance.shared:
            return True
        taken = len(protocol.readings) == is_open.sum() and np.isin(protocol.times, self.space.lattice).all()
        return not (taken and (len(protocol.readings) == 1 or not allowance.rules.replicable.any()))

    def settings(self, trial: Trial, index: int, generator: np.random.Generator) -> Trial:
        """One pass over the protocol's controls, each alone; and where that is cheap, over random settings of all."""
        settings, cheap = self.space.settings[trial.design[index].group], not self.space.study.system.states
        count = _LEVELS[2 if not self.scorer.batched else 0 if cheap else 1]
        if cheap and self.scorer.batched and len(settings.chosen) > 1:
            own = trial.design[index]
            variants = [
                Protocol(own.group, own.size, row, own.readings) for row in settings.drawn(generator, 2 * count)
            ]
            trial = self._best_passing(trial, index, variants)
        for row in generator.permutation(settings.chosen).tolist():
            if not self.over:
                own = trial.design[index]
                values = [value for value in settings.levels(row, count).tolist() if value != own.settings[row]]
                trial = self._best_passing(trial, index, [own.set(row, value) for value in values])
        return trial

    def _best_passing(self, trial: Trial, index: int, variants: list[Protocol]) -> Trial:
        constraints = self.space.settings[trial.design[index].group].constraints
        if constraints and not self.scorer.batched:
            variants = [variant for variant in variants if constraints.hold(variant.settings)]
        scores = self.merits(trial.design, index, variants) if variants else np.empty(0)
        better = np.argsort(-scores, kind="stable")[: np.count_nonzero(scores > trial.merit + LEAST_GAIN)]
        better = better[: _MOST_TESTED if constraints.seconds > DEAR else None]
        first = constraints.first_to_hold(np.array([variants[place].settings for place in better]))
        self.scorer.work += constraints.seconds * (len(better) if first is None else 1 + first)
        if first is None:
            return trial
        return Trial(changed(trial.design, index, variants[better[first]]), float(scores[better[first]]))
