"""The Fisher matrices of protocols, at fixed draws of the shared unknowns."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from oedengine.arrays import Array
from oedengine.errors import ProblemError
from oedengine.model import failures
from oedengine.model.controls import Controls
from oedengine.model.ode import AS_NEEDED
from oedengine.protocols import guesses
from oedengine.protocols.criterion import Criterion
from oedengine.protocols.earlier import PastRun, earlier_runs, own_data
from oedengine.protocols.fisher import fisher, remaining
from oedengine.protocols.posterior import Posterior
from oedengine.protocols.protocol import Protocol
from oedengine.protocols.quantities import Quantities
from oedengine.protocols.responses import Responder, Response
from oedengine.protocols.unknowns import SharedUnknowns, covariate_nodes, filled
from oedengine.results import Notice
from oedengine.study import Study

# Protocols are scored in blocks of about this many numbers.
_BLOCK = 2**21
# With process noise each reading is an effect, so the work grows with the cube of their number.
_MOST_NOISY_READINGS = 1000
# Solving for more sensitivities than this, over all groups, takes seconds each time.
_MOST_SENSITIVITIES, _DEAR_TOLERANCE = 10_000, 1e-8


class Population:
    """What the Fisher matrices at any draws share."""

    def __init__(
        self, study: Study, quantities: Quantities, controls: Sequence[Controls], lattice: Callable[[], Array]
    ) -> None:
        self.study, self.quantities, self.controls = study, quantities, controls
        self.unknowns = unknowns = SharedUnknowns(study)
        self.responder = Responder(study.ode, unknowns)
        responders = {study.ode: self.responder}
        self.earlier: list[tuple[PastRun, Responder]] = []
        for run in earlier_runs(study.ode):
            if run.ode not in responders:
                responders[run.ode] = Responder(run.ode, unknowns)
            self.earlier += [(run, responders[run.ode])] if len(run.times) else []
        self.data = own_data(study.ode, controls[0].default)
        self.free: Array | None = None
        varies = unknowns.drawn or study.system.noisy or any(own.chosen.any() or own.laws for own in controls)
        size = len(study.system.states) * len(self.responder.roles.mean) * len(controls)
        self.dear = size > _MOST_SENSITIVITIES and not varies
        """Whether each group is solved only once, at all the times that anything will ask for."""
        self._lattice, self._solved = lattice, dict[bytes, Response]()

    @cached_property
    def _all_times(self) -> Array:
        listed = [own.times for own in guesses.everything(self.study, self.controls)]
        listed += [run.times for run, _ in self.earlier]
        times = np.unique(np.concatenate([self._lattice(), self.study.system.grid, [self.study.now], *listed]))
        return times[np.isfinite(times)]

    def respond(
        self, responder: Responder, values: Array, scales: Array, settings: Array, times: Array, tolerance: float
    ) -> Response:
        """As the responder does, but perhaps at further times."""
        alone = self.dear and responder is self.responder and settings[0:1].size <= 1
        if not alone or not np.isin(times, self._all_times).all():
            return responder.respond(values, scales, settings, times, tolerance)
        if (key := settings.tobytes()) not in self._solved:
            response = responder.respond(values, scales, settings, self._all_times, _DEAR_TOLERANCE)
            self._solved[key] = replace(response, paths=replace(response.paths, tangents=None, before=None))
        return self._solved[key]

    def working(self, z: Array, design: Sequence[Protocol], strict: bool = True) -> tuple[Array, tuple[Notice, ...]]:
        """Those points of the prior at which the model has values under the design's settings, and a warning.

        If too many fail it raises; or without `strict` keeps them all, since other settings may do better.
        """
        system = self.study.system
        if not self.unknowns.drawn or z.shape[1] == 1:
            return z, ()
        values = self.unknowns.at(self.posterior.moved(z))[0]
        runs = {own.key[:2]: self.controls[own.group].typical(own.settings) for own in design}
        usable, example = np.ones(z.shape[1], dtype=bool), None
        try:
            for settings in runs.values():
                with np.errstate(all="ignore"):
                    x = system.initial_under(system.start, system.sources(values, settings[:, None]))
                if not (own := self.study.ode.usable(x, None, AS_NEEDED)[0]).all():
                    usable, example = usable & own, self.study.ode.fault(x[:, [own.argmin()]])
            if example is None or not (strict or usable.mean() < 0.75):
                return z[:, usable], ()
            return z[:, usable], failures.left_out(1 - float(usable.mean()), example)
        except ProblemError:
            if strict:
                raise
            return z, ()

    @cached_property
    def posterior(self) -> Posterior:
        return Posterior(self.unknowns, [*self.earlier, (self.data, self.responder)], self.unknowns.points(64))


class Information:
    """Matrices are those of one subject, as `[protocol, draw, unknown, unknown]`. They include the subject's data."""

    def __init__(
        self, population: Population, z: Array, nodes: int, tolerance: float, factors: Array | None = None
    ) -> None:
        """`z` holds points of the prior, and `nodes` says about how many values of the covariates to average over.

        With `factors[unknown, copy]`, the draws come once for each copy, multiplied by its factors.
        """
        self.population, self._study, self._tolerance = population, population.study, tolerance
        self._responder, self._nodes = population.responder, nodes
        self.values, self._scales = population.unknowns.at(population.posterior.moved(z))
        if factors is not None:
            self.values = (factors[:, :, None] * self.values[:, None]).reshape(len(factors), -1)
            self._scales = np.tile(self._scales, factors.shape[1])
        self.notices: list[Notice] = list(population.posterior.notices)
        self._covariates = [covariate_nodes(self._study, controls, nodes) for controls in population.controls]
        self.on_lattice = lru_cache(maxsize=max(4, 256 // self.breadth))(self._on_lattice)

    @property
    def breadth(self) -> int:
        """How many subjects are solved for each protocol."""
        return self.values.shape[1] * max(len(weights) for _, weights in self._covariates)

    def respond(self, group: int, settings: Array, times: Array) -> Response:
        """For `settings[protocol, setting]`. The times of the data are added."""
        self._study.runtime.check()
        times = np.union1d(times, self.population.data.times) if len(self.population.data.times) else times
        whole = filled(settings, self._covariates[group][0])
        return self.population.respond(self._responder, self.values, self._scales, whole, times, self._tolerance)

    def _on_lattice(self, group: int, settings: bytes, times: bytes) -> Response:
        return self.respond(group, np.frombuffer(settings)[None], np.frombuffer(times))

    def slots(self, response: Response, channels: Array, times: Array, counts: Array) -> tuple[Array, Array]:
        """For readings `[protocol, reading]`, with the data."""
        data, parts = self.population.data, [channels, times, counts]
        if len(data.times):
            given = (data.channels, data.times, data.counts)
            parts = [np.hstack([part, np.tile(own, (len(part), 1))]) for part, own in zip(parts, given, strict=True)]
        return self._responder.slots(response.times, *parts)

    def from_moments(self, group: int, sums: Array, covariance: Array) -> Array:
        return _averaged(fisher(sums, covariance, self._responder.roles), self._covariates[group][1])

    def from_slots(self, group: int, response: Response, settings: Array, slots: Array, counts: Array) -> Array:
        block = max(1, _BLOCK // self.numbers(response, slots.shape[1]))
        parts = (slice(first, first + block) for first in range(0, len(slots), block))
        return np.concatenate(
            [self.from_moments(group, *response.moments(settings[own], slots[own], counts[own])) for own in parts]
        )

    def numbers(self, response: Response, slots: int) -> int:
        """Roughly how many one protocol's moments take."""
        roles, effects = self._responder.roles, response.covariance.shape[-1]
        if response.process is not None:
            effects += slots
            if slots > _MOST_NOISY_READINGS:
                message = f"with process noise a subject may have at most {_MOST_NOISY_READINGS:,} different readings"
                raise ProblemError.at("schedule", f"{message}; list fewer, or lower time.points")
        columns = len(roles.mean) + len(roles.noise) + effects * (1 + len(roles.noise) + len(roles.spread))
        return self.breadth * max(columns, roles.size) * (columns + slots + 1)

    def of_arrays(self, group: int, settings: Array, channels: Array, times: Array, counts: Array) -> Array:
        """Each array has a row for each protocol."""
        places: dict[bytes, int] = {}
        which = np.array([places.setdefault(row.tobytes(), len(places)) for row in settings])
        distinct = np.unique(times) if times.size else np.array([self._study.now])
        rows = len(self._study.system.variables) * (1 + self._responder.roles.size) * self.breadth
        if len(settings) > 1 and rows * len(places) * len(distinct) > 4 * _BLOCK:
            arrays = (settings, channels, times, counts)
            halves = (slice(None, len(settings) // 2), slice(len(settings) // 2, None))
            return np.concatenate([self.of_arrays(group, *(array[half] for array in arrays)) for half in halves])
        response = self.respond(group, settings[np.unique(which, return_index=True)[1]], distinct)
        return self.from_slots(group, response, which, *self.slots(response, channels, times, counts))

    def of(self, protocols: Sequence[Protocol]) -> Array:
        size = self._responder.roles.size
        found = np.empty((len(protocols), self.values.shape[1], size, size))
        for group in {protocol.group for protocol in protocols}:
            places = [place for place, protocol in enumerate(protocols) if protocol.group == group]
            found[places] = self.of_arrays(group, *self._padded([protocols[place] for place in places]))
        return found

    def of_response(self, protocols: Sequence[Protocol], response: Response) -> Array:
        """For protocols of one group and setting, whose times it holds."""
        slots = self.slots(response, *self._padded(protocols)[1:])
        return self.from_slots(protocols[0].group, response, np.zeros(len(protocols), dtype=int), *slots)

    def _padded(self, protocols: Sequence[Protocol]) -> tuple[Array, ...]:
        longest = max(protocols, key=lambda protocol: len(protocol.readings))
        tables = np.repeat(longest.table[None] * np.array([1, 1, 0])[:, None], len(protocols), axis=0)
        for table, protocol in zip(tables, protocols, strict=True):
            table[:, : len(protocol.readings)] = protocol.table
        return np.array([own.settings for own in protocols]), tables[:, 0].astype(int), tables[:, 1], tables[:, 2]

    def respond_to_all(
        self, settings: Array, channels: Array, times: Array, responder: Responder | None = None
    ) -> Response:
        """For `settings[setting, 1, node]`, or a ProblemError if one of these readings has no response."""
        responder = responder or self._responder
        # A few more times show whether a reading without noise is 0 throughout, as a placebo's level is.
        every = np.union1d(times, responder.system.grid[[0, len(responder.system.grid) // 2, -1]])
        response = self.population.respond(responder, self.values, self._scales, settings, every, self._tolerance)
        every = response.times
        slots = responder.slots(every, channels[None], times[None], times[None])[0][0]
        silent = (response.mean[0] == 0).reshape(*response.mean.shape[1:3], -1, len(every)).all(axis=-1)
        lacking = np.isnan(response.sd[0][:, :, slots]) & ~silent[:, :, slots // len(every)]
        for draw, node, slot in np.argwhere(lacking)[:1]:
            row, place = divmod(int(slots[slot]), len(every))
            responder.refuse(self.values[:, draw], settings[:, 0, node], float(every[place]), row)
        return response

    def _checked(
        self, responder: Responder, settings: Array, channels: Array, times: Array, counts: Array
    ) -> tuple[Array, Array, Response]:
        """The moments and Ω of one protocol."""
        response = self.respond_to_all(settings, channels, times, responder)
        slots, counts = responder.slots(response.times, channels[None], times[None], counts[None])
        self.numbers(response, slots.shape[1])
        return *response.moments(np.zeros(1, dtype=int), slots, counts), response

    def exactly(self, protocol: Protocol) -> tuple[Array, Array, tuple[Notice, ...]]:
        """One protocol's matrix, and `[effect]`: the share of each one's variance that its readings leave."""
        (covariates, weights), data = self._covariates[protocol.group], self.population.data
        pairs = ((protocol.channels, data.channels), (protocol.times, data.times), (protocol.counts, data.counts))
        settings = filled(protocol.settings[None], covariates)
        sums, covariance, response = self._checked(self._responder, settings, *map(np.concatenate, pairs))
        count = len(self._study.system.effects.variables)
        left, whole = (
            matrices[0].diagonal(0, -2, -1)[..., :count]
            for matrices in (remaining(sums, covariance, self._responder.roles), covariance)
        )
        shares = weights @ np.where(whole > 0, left / np.where(whole > 0, whole, 1), 1).mean(axis=0)
        return self.from_moments(protocol.group, sums, covariance)[0], shares, response.notices

    @cached_property
    def criterion(self) -> Criterion:
        population, study = self.population, self._study
        known = np.tile(
            population.unknowns.precision + np.diag(population.unknowns.added), (self.values.shape[1], 1, 1)
        )
        covariates, weights = covariate_nodes(study, study.system.controls, self._nodes)
        for run, responder in population.earlier:
            drawn = np.isnan(run.settings).any()
            settings = filled(run.settings[None], covariates if drawn else covariates[:, :1])
            sums, covariance, _ = self._checked(responder, settings, run.channels, run.times, run.counts)
            known += (
                run.size * _averaged(fisher(sums, covariance, responder.roles), weights if drawn else np.ones(1))[0]
            )
        projections = population.quantities.projections(self.values)[:, :, population.unknowns.shared]
        blank = Protocol(0, 1, population.controls[0].default)
        before = self.exactly(blank)[0] if len(population.data.times) else 0 * known
        if population.unknowns.weak.any() and (free := self._free((known + before).mean(axis=0))).size:
            known += np.diag(population.unknowns.weak)
            self.notices.append(guesses.weak_notice(population.unknowns.names, free))
        return Criterion(
            study, population.quantities, projections * self._scales.T[:, None], known, before, self._usual()
        )

    def _free(self, known: Array) -> Array:
        """The combinations of the unknowns that no plan can pin down, as columns. They are found once for a study."""
        population, problem = self.population, self._study.problem
        if population.free is None:
            free = guesses.free_directions(known, population.unknowns.weak)
            # A number that is read tells of two combinations at most: through its mean, and through its noise.
            each = max(sensor.width for sensor in problem.sensors.values()) * (
                1 + bool(self._responder.roles.noise.size)
            )
            if 0 < free.shape[1] <= each * guesses.most_readings(problem) or problem.random_effects:
                most = self.of(guesses.everything(self._study, population.controls)).sum(axis=0).mean(axis=0)
                free = guesses.free_directions(known + most, population.unknowns.weak)
            population.free = free
        return population.free

    def _usual(self) -> Array:
        """`[draw, unknown]`: what one reading tells of each, on average over channels, times and a few settings."""
        system, protocols = self._study.system, []
        times = system.grid[np.unique(np.linspace(0, len(system.grid) - 1, 7).astype(int))]
        channels = range(0, len(system.sensors.channels), 1 + len(system.sensors.channels) // 16)
        readings: list[Any] = [(own, time, 1 / len(times) / len(channels)) for own in channels for time in times]
        for group, controls in list(enumerate(self.population.controls))[:4]:
            for share in (0.3, 0.9) if controls.chosen.any() else (0,):
                settings = controls.low + share * (controls.high - controls.low)
                protocols.append(Protocol(group, 1, settings).reading(readings))
        return np.abs(self.of(protocols).diagonal(0, -2, -1)).mean(axis=0)


def _averaged(matrices: Array, weights: Array) -> Array:
    """Over the covariates of `[protocol, draw, covariates, :, :]`."""
    return matrices[:, :, 0] if len(weights) == 1 else np.einsum("pdkij,k->pdij", matrices, weights)
