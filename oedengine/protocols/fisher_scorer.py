"""Scores designs by adding their subjects' Fisher matrices. It serves `linearised`, and `kalman` without noise."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from oedengine.arrays import Array
from oedengine.errors import quote
from oedengine.expressions.derivatives import is_affine
from oedengine.model.ode import TIGHT
from oedengine.model.process_noise import signal_covariance
from oedengine.protocols import bands, bound
from oedengine.protocols.information import Information, Population
from oedengine.protocols.protocol import Change, Protocol, Protocols, sizes_of
from oedengine.protocols.responses import Response
from oedengine.protocols.scorer import Appraisal, DesignScorer, merits, promising
from oedengine.protocols.space import Space
from oedengine.protocols.timing import Timing
from oedengine.results import Band, Notice
from oedengine.solving.bands import DRAWS, band_generator, band_times, bands_of

SEARCH_TOLERANCE = 1e-9
# How many draws of the priors, values of the covariates and outcomes of the timing a reported value averages over.
_DRAWS, _NODES, _OUTCOMES = 1024, 512, 512
_MOST_SUBJECTS_SOLVED = 8192
# An average that moves by more than this share when its draws are halved gets a warning.
_UNSTEADY = 1e-2
# Seconds, fitted to timings: for a call, for a call that solves the model, and for each number in the moments.
_CALL, _SOLVE, _NUMBER = 2e-4, 8e-4, 1.2e-8
_MOST_KEPT = 4096
# From this many on, scoring every addition exactly takes most of a search.
_MANY_UNKNOWNS = 20
_FEW_FOR_COVARIATES = 10
# No assay spans this share of its signal's peak.
_FAINT = 1e-5


class FisherScorer(DesignScorer):
    """A protocol's part is `[outcome, draw, unknown, unknown]`. Outcomes are those of the timing, or just one."""

    def __init__(self, population: Population, lattice: Array, draws: int, nodes: int, outcomes: int = 1) -> None:
        super().__init__(population.study, population.quantities, lattice)
        self._population, self._counts, self._outcomes = population, (draws, nodes), outcomes
        self._timing, self.smooth = Timing(self.study), outcomes == 1
        self.dear = population.dear and not self._timing
        self._kept: dict[Any, Array] = {}
        self._on_lattice, self._lattice_key = set(lattice.tolist()), lattice.tobytes()

    @cached_property
    def _information(self) -> Information:
        (draws, nodes), population = self._counts, self._population
        usual = [Protocol(group, 1, own.default) for group, own in enumerate(population.controls)]
        z = population.working(population.unknowns.points(draws), usual, strict=False)[0]
        return Information(population, z, nodes, SEARCH_TOLERANCE)

    def gap(self, space: Space, design: Protocols) -> float | None:
        return None if self._timing or self.dear else bound.gap(space, self._information, design)

    @cached_property
    def _draw_seconds(self) -> float:
        system = self.study.system
        size = len(system.states) * (1 + self._population.responder.roles.size + len(system.effects.variables))
        linear = not system.problem.events and is_affine(list(system.drift.entries.values()), frozenset(system.states))
        return (4e-6 if linear else 3e-5) * size * (1 + len(system.breaks) / 8) + 2e-4 * system.noisy

    def _solve_seconds(self, protocols: int) -> float:
        """The solver takes at least a vector's worth of draws."""
        return _SOLVE + self._draw_seconds * max(protocols * self._information.breadth, 8)

    def _response(self, protocol: Protocol) -> Response:
        """On the lattice, and at the protocol's own times."""
        own = [time for _, time, _ in protocol.readings if time not in self._on_lattice]
        times = np.union1d(self.lattice, own).tobytes() if own else self._lattice_key
        return self._information.on_lattice(protocol.group, protocol.settings.tobytes(), times)

    def _pools(self, information: Information, changes: Sequence[Change], outcomes: int) -> Array:
        """One subject's matrices, as `[protocol, outcome, ...]`."""
        if outcomes == 1:
            return information.of([protocol for _, protocol in changes])[:, None]
        return np.array(
            [
                information.of_arrays(
                    own.group, np.tile(own.settings, (outcomes, 1)), *self._timing.taken(own, index, outcomes)
                )
                for index, own in changes
            ]
        )

    def _pool(self, index: int, protocol: Protocol) -> Array:
        if (key := (protocol.key, index * (self._outcomes > 1))) not in self._kept:
            if len(self._kept) * self._outcomes * self._information.breadth > 16 * _MOST_KEPT:
                self._kept.clear()
            self._kept[key] = self._pools(self._information, [(index, protocol)], self._outcomes)[0]
        return self._kept[key]

    def _assess(self, totals: Array) -> Array:
        self.study.runtime.check()
        self.work += _CALL + 4 * _NUMBER * totals.size
        return self._assessment(*self._information.criterion.searched(totals, bool(self.quantities.binding)))

    def _keeps_conditions(self, design: Protocols, changes: Sequence[Change]) -> bool:
        """Whether the response that one protocol's exchanges use serves all these changes too."""
        old = design[changes[0][0]]
        times = self._on_lattice.union(old.times.tolist())
        return self._outcomes == 1 and all(
            own.key[:2] == old.key[:2] and times.issuperset(time for _, time, _ in own.readings) for _, own in changes
        )

    def assess(self, design: Protocols, changes: Sequence[Change], fresh: bool = False) -> Array:
        asked = [*changes, *(enumerate(design) if fresh and len(design) > 1 else ())]
        if not fresh and self._keeps_conditions(design, changes):
            pools = self._information.of_response([own for _, own in asked], self._response(design[asked[0][0]]))[
                :, None
            ]
        else:
            pools = self._pools(self._information, asked, self._outcomes)
            self.work += self._solve_seconds(len({own.settings.tobytes() for _, own in asked}))
        parts = [_part(pool, own.size) for pool, (_, own) in zip(pools, asked, strict=True)]
        self.work += 2 * _CALL + 40 * _NUMBER * pools.size + 2e-5 * len(asked)
        totals = np.array(parts[: len(changes)])
        if len(design) > 1:
            others = parts[len(changes) :] or [_part(self._pool(*pair), pair[1].size) for pair in enumerate(design)]
            totals += _all_but_each(np.array(others))[[index for index, _ in changes]]
        return self._assess(totals)

    def assess_sizes(self, design: Protocols, sizes: Array) -> Array:
        pools = np.array([self._pool(*pair) for pair in enumerate(design)])
        if self._outcomes == 1:
            return self._assess(np.tensordot(sizes, pools, 1))
        return self._assess(np.array([sum(map(_part, pools, own)) for own in sizes]))

    def _with_each(self, protocol: Protocol, response: Response, channels: Array, times: Array, counts: Array) -> Array:
        """One subject's matrix with each of these readings added."""
        information, group, first = self._information, protocol.group, np.zeros(len(times), dtype=int)
        own = information.slots(response, protocol.channels[None], protocol.times[None], protocol.counts[None])
        added = self._population.responder.slots(response.times, channels[:, None], times[:, None], counts[:, None])
        numbers = information.numbers(response, added[0].shape[1] + own[0].shape[1] * self.study.system.noisy)
        self.work += 2 * _CALL + _NUMBER * len(times) * numbers
        if response.process is not None:
            both = (np.hstack([np.repeat(old, len(new), axis=0), new]) for old, new in zip(own, added, strict=True))
            return information.from_slots(group, response, first, *both)
        sums, covariance = response.moments(first[:1], *own)
        block = max(1, 2**17 // numbers)
        parts = (slice(start, start + block) for start in range(0, len(times), block))
        more = (response.moments(first[part], added[0][part], added[1][part])[0] for part in parts)
        return np.concatenate([information.from_moments(group, sums + new, covariance) for new in more])

    def assess_additions(self, design: Protocols, index: int, channels: Array, times: Array, counts: Array) -> Array:
        if (best := self._screened(design, index, channels, times, counts)) is None:
            return self._assess_each(design, index, channels, times, counts)
        exact = self._assess_each(design, index, channels[best], times[best], counts[best])
        found = np.full((len(times), exact.shape[1]), -np.inf)
        found[best] = exact
        return found

    def _promise(
        self, design: Protocols, own: Protocol, response: Response, channels: Array, times: Array, counts: Array
    ) -> Array | None:
        """The gain of adding each reading to one protocol, if there are many unknowns and readings are independent."""
        responder = self._population.responder
        roles = responder.roles
        coupled = response.covariance.shape[-1] or response.process is not None or response.slopes.shape[2] > 1
        if roles.size < _MANY_UNKNOWNS or coupled or self._timing:
            return None
        slots, weights = responder.slots(response.times, channels[:, None], times[:, None], counts[:, None])
        rows = np.zeros((response.slopes.shape[1], 2, slots.size, roles.size))
        rows[:, 0][..., roles.mean] = response.slopes[0, :, 0][:, slots.ravel()]
        rows[:, 1][..., roles.noise] = response.noise[0, :, 0][:, slots.ravel()] / math.sqrt(2)
        rows *= np.sqrt(own.size * weights).reshape(-1, 1)
        total = np.sum([one.size * self._pool(place, one)[0] for place, one in enumerate(design)], axis=0)
        self.work += _CALL + _NUMBER * rows.size
        try:
            gains = self._information.criterion.promise(total, rows.reshape(len(rows), -1, roles.size))
        except np.linalg.LinAlgError:
            return None
        return gains.reshape(2, *slots.shape).sum(axis=(0, 2))

    def _screened(self, design: Protocols, index: int, channels: Array, times: Array, counts: Array) -> Array | None:
        """The places of the most promising additions; None if all must be scored."""
        own = design[index]
        gains = (
            None
            if self.quantities.binding
            else self._promise(design, own, self._response(own), channels, times, counts)
        )
        if gains is None:
            return None
        # Additions are compared price by price, so the best of each sensor's price must stay.
        sensors = self.study.system.sensors.channels
        kinds = channels if self.study.problem.resources else np.array([own.sensor.cost for own in sensors])[channels]
        order = np.lexsort((-gains, kinds))
        return np.union1d(order[np.unique(kinds[order], return_index=True)[1]], promising(gains, channels, 3))

    def _assess_each(self, design: Protocols, index: int, channels: Array, times: Array, counts: Array) -> Array:
        protocol = design[index]
        # Times off the lattice change with each move, and must then be solved for again.
        self.work += self._solve_seconds(1) * (0.1 if self._on_lattice.issuperset(protocol.times.tolist()) else 1)
        totals = protocol.size * self._with_each(protocol, self._response(protocol), channels, times, counts)[:, None]
        others = [_part(self._pool(place, own), own.size) for place, own in enumerate(design) if place != index]
        found = self._assess(totals + sum(others))
        if self._outcomes > 1:
            # The readings' planned times pick a few, which are then judged with their timing.
            best = promising(merits(found), channels, 6)
            readings = zip(channels[best], times[best], counts[best], strict=True)
            found[:, 0] = -np.inf
            found[best] = self.assess(design, [(index, protocol.plus(reading)) for reading in readings])
        return found

    def gain(self, design: Protocols, times: Array) -> Array:
        information, rows = self._information, len(self.study.system.sensors.channels)
        channels, at = np.repeat(np.arange(rows), len(times)), np.tile(times, rows)
        step = 1e-6 * min(min(own.counts.sum() or 1 for own in design), 1)
        if self.dear:
            every, steps = np.union1d(self.lattice, times).tobytes(), np.full(len(at), step * 1e-6)
            responses = ((own, information.on_lattice(own.group, own.settings.tobytes(), every)) for own in design)
            gains = [self._promise(design, *pair, channels, at, steps) for pair in responses]
            if all(own is not None for own in gains):
                return (np.sum(np.array(gains), axis=0) / steps).reshape(rows, len(times))
        counts, totals = np.append(0, np.full(len(at), step)), np.zeros(())
        for own in design:
            response = information.respond(own.group, own.settings[None], np.union1d(times, own.times))
            totals = totals + own.size * self._with_each(
                own, response, np.append(0, channels), np.append(at[0], at), counts
            )
        values = information.criterion.searched(totals[:, None], False)[0]
        return np.maximum(self.study.objective.sense * (values[1:] - values[0]) / step, 0).reshape(rows, len(times))

    @cached_property
    def _at_guesses(self) -> Information:
        return Information(self._population, self._population.unknowns.points(1), 1, TIGHT)

    def _finest(self, design: Protocols) -> list[Information]:
        """For reported values; and if that is an average, one with other draws and fewer nodes, to show its error."""
        population, solver = self._population, self.study.problem.solver
        covariates = any(controls.laws for controls in (*population.controls, self.study.system.controls))
        if self.dear and not covariates:
            return [self._information]
        if not population.unknowns.drawn and not covariates:
            return [self._at_guesses]
        rough = self.study.system.noisy or bool(self._timing) or self.study.runtime.out_of_time
        most = _MOST_SUBJECTS_SOLVED // (64 if rough else 1)
        draws = solver.atoms or min(_DRAWS, most // (16 if covariates else 1) * (4 if rough and covariates else 1))
        nodes = min(_NODES, max(most // (draws if population.unknowns.drawn else 1), 16))
        z, left_out = population.working(population.unknowns.points(draws), design)
        # The second set is mirrored, so that it shares no point with the first.
        others = population.working(-population.unknowns.points(max(draws // 2, 1)), design, strict=False)[0]
        best = Information(population, z, nodes, TIGHT)
        best.notices += left_out
        fewer = min(nodes // 2, 12 if len(population.controls[0].laws) == 1 else nodes)
        return [best, Information(population, others, fewer, TIGHT)]

    def _appraise(self, information: Information, design: Protocols) -> Appraisal:
        outcomes = max(_OUTCOMES // information.breadth, 32) if self._timing else 1
        found = [information.exactly(protocol) for protocol in design]
        pools = [own[0][None] for own in found]
        pools = list(self._pools(information, list(enumerate(design)), outcomes)) if self._timing else pools
        total = sum(map(_part, pools, sizes_of(design)))
        assert isinstance(total, np.ndarray)
        values, covariance = information.criterion.exact(total)
        shares = np.average([own[1] for own in found], axis=0, weights=sizes_of(design)) if found[0][1].size else None
        places, error = self.study.system.effects.places, 0.0
        if outcomes > 1 and np.isfinite(values).all():
            # Neighbouring outcomes share subjects, and each has a mirror image.
            pairs = values.mean(axis=1).reshape(2, -1).mean(axis=0)
            error = float(pairs.std() * math.sqrt(min(sizes_of(design).max(), len(pairs)) / len(pairs)))
        return Appraisal(
            value=max(float(values.mean()), self.study.objective.least),
            standard_error=error,
            before=information.criterion.before,
            after=covariance.diagonal().copy(),
            covariance=covariance,
            shrinkage={} if shares is None else {name: float(shares[place].mean()) for name, place in places.items()},
            notices=[*information.notices, *(notice for own in found for notice in own[2])],
        )

    def appraise(self, design: Protocols) -> Appraisal:
        best, *others = (self._appraise(information, design) for information in self._finest(design))
        if others and math.isfinite(best.value) and math.isfinite(others[0].value):
            error = abs(best.value - others[0].value)
            share = error / self.study.objective.scale(best.value)
            best.discretisation_error = error if share > 1e-9 else 0.0
            if share > _UNSTEADY:
                message = (
                    f"The average over the priors and covariates is unsteady: other draws change it by {share:.1%}. "
                    "Set solver.atoms higher, or narrow the distributions."
                )
                best.notices.append(Notice(code="few_draws", message=message))
        drawing = sum(own.size for own in design if np.isnan(own.settings).any())
        if 0 < drawing < _FEW_FOR_COVARIATES:
            message = (
                f"The information is averaged over the covariates, but the {drawing:g} subjects who draw them may "
                "cover their range badly. Give each one's values in a group of its own, if you know them."
            )
            best.notices.append(Notice(code="few_subjects", message=message))
        return best

    def caveats(self, design: Protocols) -> list[Notice]:
        """Noise on the logarithm makes a trace as telling as the peak, which draws a search to it."""
        channels, faint = self.study.system.sensors.channels, []
        for own in design if not self.study.system.noisy else ():
            laws = [(channels[channel], time) for channel, time, _ in own.readings]
            if laws := [
                pair for pair in laws if pair[0].likelihood.plain.relative and not pair[0].sensor.noise.limited
            ]:
                response = self._response(own)
                levels = np.nan_to_num(np.median(response.mean[0], axis=(0, 1))).reshape(-1, len(response.times))
                for channel, time in laws:
                    row = levels[channel.rows.start]
                    faint.append((row[response.times.searchsorted(time)] / (row.max() or 1), channel.name, time))
        if not (faint := [own for own in faint if 0 < own[0] < _FAINT]):
            return []
        share, name, time = min(faint)
        message = (
            f"The plan reads {quote(name)} at t = {time:.3g}, where its signal is {share:.1g} of its peak. Lognormal "
            "noise makes so faint a signal as precise as any, which no assay does; give the sensor a noise.lower_limit."
        )
        return [Notice(code="faint_signal", message=message)]

    def bands(self, protocol: Protocol) -> dict[str, Band]:
        study, controls = self.study, self._population.controls[protocol.group]
        system, generator = study.system, band_generator(study)
        others = len(system.effects.variables) + len(controls.laws)
        draws = DRAWS if system.prior.dimension + others or system.noisy else 1
        scores = generator.standard_normal((system.prior.dimension + others + 1, draws))
        z, rest = np.split(scores, [system.prior.dimension])
        x = bands.subjects(system, controls, protocol.settings, self._population.posterior.moved(z), rest)
        x, times = x[:, np.isfinite(x).all(axis=0) & ~system.inputs.impossible(x)], band_times(system)
        paths = study.ode.solve(x, times, tolerance=1e-6, strict=False).x
        signals = system.sensors.signal(times[:, None], paths)
        if system.noisy:
            typical = system.begin_under(system.prior.medians[:, None], controls.typical(protocol.settings)[:, None])
            sd = np.sqrt(np.abs(signal_covariance(study.ode, typical, times, 1e-6)[0].diagonal()))
            signals = signals + sd.reshape(*signals.shape[:2], 1) * rest[-1, : x.shape[1]]
        rows = bands.shown_rows(system, protocol.channels)
        return bands_of(system, times, paths, signals[rows], rows)


def _part(pool: Array, size: float) -> Array:
    """Of so many subjects. In each outcome of the study they take a different run of the pool's outcomes."""
    if len(pool) == 1:
        return size * pool
    run = int(size) % len(pool)
    sums = np.cumsum(np.concatenate([0 * pool[:1], pool, pool[:run]]), axis=0)
    return (size - run) * pool.mean(axis=0) + (pool if run == 1 else sums[run : run + len(pool)] - sums[: len(pool)])


def _all_but_each(parts: Array) -> Array:
    """Sums without a subtraction, which would leave rounding errors where the others see nothing."""
    none = 0 * parts[:1]
    earlier = np.concatenate([none, np.cumsum(parts[:-1], axis=0)])
    return earlier + np.concatenate([np.cumsum(parts[:0:-1], axis=0)[::-1], none])
