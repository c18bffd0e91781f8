"""How one subject's readings move with the shared unknowns, and with what is the subject's own."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from oedengine.arrays import Array
from oedengine.expressions.graph import substitute
from oedengine.model.effects import checked
from oedengine.model.ode import OdeSolver
from oedengine.model.paths import Paths
from oedengine.model.process_noise import signal_covariance
from oedengine.model.system import System
from oedengine.protocols.fisher import Roles, moments
from oedengine.protocols.laws import OtherLaws
from oedengine.protocols.unknowns import SharedUnknowns
from oedengine.results import Notice

# Central differences of Z take this step, in units of an unknown's scale. They are then right to about 1e-7.
_STEP = 1e-3


@dataclass(frozen=True)
class Response:
    """Arrays are `[settings, draw, covariates, slot, ...]`, in units of the noise. A slot is a row at a time."""

    times: Array
    slopes: Array
    noise: Array
    effects: Array
    spread: Array
    """With the three above: J, u, Z and B of `fisher`."""
    covariance: Array
    """Ω, which has no slots."""
    mean: Array
    sd: Array
    """NaN where a reading has no value or no noise. The arrays above are 0 there."""
    process: Array | None
    """`[..., 1 + unknown, slot, slot]`: the covariance from process noise, and its slope in each unknown of B."""
    notices: tuple[Notice, ...]
    paths: Paths
    """Its first draws are those of the arrays above, flattened."""

    def gathered(self, settings: Array, slots: Array) -> tuple[list[Array], Array]:
        """J, u, Z, B and Ω for `settings[protocol]` and `slots[protocol, reading]`, led by the axis of protocols."""
        arrays = (self.slopes, self.noise, self.effects, self.spread)
        parts = [np.moveaxis(array[settings[:, None], :, :, slots], 1, 3) for array in arrays]
        covariance = self.covariance[settings]
        if self.process is None:
            return parts, covariance
        # What process noise adds to each reading is one more effect, which only that reading sees.
        own = self.process[settings[:, None, None], :, :, :, slots[:, :, None], slots[:, None]]
        own, (size, count) = own.transpose(0, 3, 4, 5, 1, 2), (covariance.shape[-1], slots.shape[1])
        parts[2] = np.concatenate([parts[2], np.broadcast_to(np.eye(count), own[:, :, :, 0].shape)], axis=-1)
        parts[3] = np.concatenate([parts[3], own[:, :, :, 1:].swapaxes(3, 4) / 2], axis=-1)
        whole = np.zeros((*covariance.shape[:3], size + count, size + count))
        whole[..., :size, :size], whole[..., size:, size:] = covariance, own[:, :, :, 0]
        return parts, whole

    def moments(self, settings: Array, slots: Array, counts: Array) -> tuple[Array, Array]:
        """The moments and Ω, each `[protocol, draw, covariates, :, :]`."""
        (slopes, noise, effects, spread), covariance = self.gathered(settings, slots)
        return moments(slopes, noise, effects, spread, counts[:, None, None]), covariance


class Responder:
    """Solves a free system at η = 0. Each direction is scaled to about one sd, or to the size of a guess."""

    def __init__(self, ode: OdeSolver, unknowns: SharedUnknowns) -> None:
        self.ode, self.system, self._unknowns = ode, ode.system, unknowns
        system, sensors = self.system, self.system.sensors
        self._covariance = system.effects.covariance(system.scope, system.variables)
        self._effects = len(system.effects.variables)
        names = [system.prior.names[row] for row in unknowns.shared]
        with_effects, without = _path_symbols(system)
        in_mean = np.array([name in without or name in system.states for name in names], dtype=bool)
        varies = bool(self._effects or len(unknowns.own) or system.noisy)
        # Where subjects have nothing of their own, "full" is exact. Elsewhere "exact" searches as "reduced" does.
        counted = ~in_mean | (
            system.problem.solver.fisher in ("full", *["exact"] * (not self._effects + len(unknowns.own)))
        )

        def among(symbols: frozenset[str]) -> Array:
            return np.array([name in symbols for name in names], dtype=bool)

        bends = counted & (in_mean | among(with_effects | system.diffusion.symbols)) & varies
        noise = counted & (among(sensors.variance.symbols) | (in_mean & bool(sensors.variance.symbols - {"t"})))
        spread = bends | (counted & among(self._covariance.symbols))
        self._laws = OtherLaws(system)
        self.roles = Roles(len(names), *map(np.flatnonzero, (in_mean | among(self._laws.mixed), noise, spread)))
        self._bending = np.flatnonzero(bends)
        """The unknowns that move Z, or the process noise."""
        self._variable = np.array([system.variables.index(name) for name in names], dtype=int)
        widths = np.array([channel.sensor.width for channel in sensors.channels])
        firsts, within = np.cumsum(widths) - widths, np.arange(widths.max())
        self._rows, self._real = firsts[:, None] + np.minimum(within, widths[:, None] - 1), within < widths[:, None]

    @cached_property
    def _effect_scales(self) -> Array:
        system = self.system
        x = np.array([system.scope.typical.get(name, 0.0) for name in system.variables])
        variances = np.abs(np.nan_to_num(self._covariance(system.start, x).diagonal(), posinf=0, neginf=0))
        return np.sqrt(np.where(variances > 0, variances, 1))

    def slots(self, times: Array, channels: Array, at: Array, counts: Array) -> tuple[Array, Array]:
        """Readings `[protocol, reading]` at some of the times, as a slot and a count for each of their rows."""
        slots = self._rows[channels] * len(times) + np.searchsorted(times, at)[..., None]
        shape = (len(slots), slots.shape[1] * slots.shape[2])
        return slots.reshape(shape), (counts[..., None] * self._real[channels]).reshape(shape)

    def _start(self, values: Array, scales: Array, settings: Array) -> tuple[Array, Array]:
        """x and its tangents. `values[unknown, copy, 1, draw, 1]` and `scales` broadcast against the settings."""
        system, unknowns = self.system, self._unknowns
        sources = system.sources(values, settings[:, None, :, None])
        flat, first = sources.reshape(len(sources), -1), len(system.prior.names)
        columns = [*unknowns.shared[self.roles.mean], *range(first, first + self._effects), *unknowns.own]
        lengths = np.empty((len(columns), *sources.shape[1:]))
        lengths[: len(self.roles.mean)] = scales[self.roles.mean]
        lengths[len(self.roles.mean) :].T[...] = np.append(self._effect_scales, unknowns.own_scales)
        slopes = system.initial_under.jacobian(system.start, flat)[:, columns]
        return system.initial_under(system.start, flat), slopes * lengths.reshape(len(columns), flat.shape[1])

    def _solve(self, x: Array, tangents: Array, times: Array, tolerance: float) -> tuple[Paths, Array]:
        """The paths, and which draws have a start. Another stands in for one that has none."""
        sound = np.isfinite(x).all(axis=0) & np.isfinite(tangents).all(axis=(0, 1)) & ~self.system.inputs.impossible(x)
        if not sound.any():
            shape = (len(times), len(sound))
            return Paths(times, np.full((len(x), *shape), np.nan), np.zeros((*tangents.shape[:2], *shape))), sound
        if not sound.all():
            stand_in = np.where(sound, np.arange(len(sound)), sound.argmax())
            x, tangents = x[:, stand_in], tangents[..., stand_in]
        return self.ode.solve(x, times, tangents if tangents.shape[1] else None, tolerance, strict=False), sound

    def _read(self, covariance: Array, paths: Paths) -> Array:
        """`[row, column, time, draw]`: g, r, the slopes of g and then of r along the tangents, and r's own slopes.

        `covariance` is Ω, which is the same for each copy of the draws.
        """
        sensors, t = self.system.sensors, paths.times[:, None]
        parts = [sensors.signal(t, paths.x)[:, None], sensors.variance(t, paths.x)[:, None]]
        parts.append(sensors.decorrelate(t, _along(sensors.signal.jacobian(t, paths.x), paths.tangents)))
        spread = None
        if self._laws.averaged and (size := covariance.shape[-1]):
            each = covariance.reshape(-1, size, size)
            effects, each = parts[2][:, -size:], np.tile(each, (paths.x.shape[-1] // len(each), 1, 1))
            spread = np.sqrt(np.nan_to_num(np.einsum("retd,def,rftd->rtd", effects, each, effects)).clip(0))
            parts[1] = self._laws.variances(t, paths.x, parts[0][:, 0], spread, parts[1][:, 0])[:, None]
        if len(self.roles.noise):
            slopes = sensors.variance.jacobian(t, paths.x)
            for row, shift, own in self._laws.slopes(t, paths.x, parts[0][:, 0], spread):
                means = slice(len(self.roles.mean))
                parts[2][row, means] += _along(shift[None], paths.tangents)[0, means]
                slopes[row] = own * parts[1][row]
            parts += [_along(slopes, paths.tangents)[:, : len(self.roles.mean)], slopes[:, self._variable]]
        return np.concatenate(parts, axis=1)

    def respond(self, values: Array, scales: Array, settings: Array, times: Array, tolerance: float) -> Response:
        """For the draws `values[unknown, draw]` with `scales[shared, draw]`, and `settings[setting, :, covariates]`."""
        system, roles, bending = self.system, self.roles, self._bending
        batch, means = (settings.shape[1], values.shape[1], settings.shape[2]), len(roles.mean)
        copies = np.repeat(values[:, None], 1 + 2 * len(bending), axis=1)
        for copy, unknown in enumerate(bending):
            copies[self._unknowns.shared[unknown], 1 + 2 * copy : 3 + 2 * copy] += np.outer(
                [_STEP, -_STEP], scales[unknown]
            )
        with np.errstate(all="ignore"):
            x, tangents = self._start(copies[:, :, None, :, None], scales[:, None, None, :, None], settings)
            paths, sound = self._solve(x, tangents, times, tolerance)
            covariance, changes = self._covariances(x[:, : np.prod(batch)], scales, batch)
            read = paths.per_row(system, partial(self._read, covariance))
            read = read.transpose(3, 0, 2, 1).reshape(copies.shape[1], *batch, -1, read.shape[1])
            base, last = read[0], 2 + tangents.shape[1]
            usable = np.isfinite(read).all(axis=(0, -1)) & (base[..., 1] > 0)
            usable &= sound.reshape(-1, *batch, 1).all(axis=0)
            sd = np.where(usable, np.sqrt(base[..., 1]), np.nan)
            slopes = np.where(usable[..., None], read[..., 2:last] / sd[..., None], 0)
            if len(bending) and (relative := np.repeat(self._laws.relative, len(times))).any():
                # Lognormal noise is normal on the logarithm, so that is where Z bends.
                slopes[..., relative, :] *= np.nan_to_num(base[..., 0] / read[..., 0], posinf=0)[..., relative, None]
            noise = base[..., :0]
            if len(roles.noise):
                noise = base[..., last + means :] * scales.T[:, None, None]
                noise[..., roles.mean] = base[..., last : last + means]
                noise = np.where(usable[..., None], noise[..., roles.noise] / base[..., 1:2], 0)
        effects = slopes[0, ..., means:]
        spread = np.moveaxis(effects[..., None, :, :] @ changes, -3, -2) / 2
        bent = np.searchsorted(roles.spread, bending)
        if len(bending):
            spread[..., bent, :] += np.moveaxis(_differences(slopes[..., means:]) @ covariance, 0, -2)
        process = None
        if system.noisy:
            whole = signal_covariance(self.ode, x[:, np.where(sound, np.arange(len(sound)), 0)], times, tolerance)
            weights = np.nan_to_num(1 / sd)
            whole = whole.reshape(-1, *batch, *whole.shape[1:]) * weights[..., None] * weights[..., None, :]
            process = np.zeros((*batch, 1 + len(roles.spread), *whole.shape[-2:]))
            process[:, :, :, 0], process[:, :, :, 1 + bent] = whole[0], np.moveaxis(_differences(whole), 0, 3)
        parts = (slopes[0, ..., :means], noise, effects, spread)
        return Response(times, *parts, covariance, base[..., 0], sd, process, paths.notices, paths)

    def _covariances(self, x: Array, scales: Array, batch: tuple[int, int, int]) -> tuple[Array, Array]:
        """Ω of the scaled effects and own initial states, and `[..., unknown, :, :]`, its slope in each of `spread`."""
        count, spread = self._effects, self.roles.spread
        size = count + len(self._unknowns.own)
        covariance, changes = np.zeros((*batch, size, size)), np.zeros((*batch, len(spread), size, size))
        covariance[..., count:, count:] = self._unknowns.own_correlation
        if count:
            start, units = self.system.start, np.outer(self._effect_scales, self._effect_scales)
            covariance[..., :count, :count] = checked(self._covariance, start, x).reshape(*batch, count, count) / units
            slopes = self._covariance.jacobian(start, x)[:, :, self._variable[spread]].transpose(3, 2, 0, 1)
            slopes = np.nan_to_num(slopes.reshape(*batch, len(spread), count, count), posinf=0, neginf=0)
            changes[..., :count, :count] = slopes * scales[spread].T[:, None, :, None, None] / units
        return covariance, changes

    def refuse(self, values: Array, settings: Array, time: float, row: int) -> None:
        """Raise the ProblemError that says why this row has no response, unless its reading is certain."""
        system, times = self.system, np.array([time])
        sensors, x = system.sensors, system.begin_under(values[:, None], settings[:, None])
        paths = self.ode.solve(x, times)
        time = float(paths.times[0])
        x = (paths.before if paths.before and sensors.before_inputs[row] else paths).x[:, 0]
        mine = (np.arange(len(sensors.row_channel)) == row)[:, None]
        for function in (sensors.signal, sensors.variance):
            function.refuse(mine & ~np.isfinite(function(time, x)), time, x)
        if not (law := sensors.channels[sensors.row_channel[row]].likelihood).normal:
            found = law.undefined(np.array(time), sensors.signal(time, x))
            sensors.signal.refuse(mine & (found[0] if found else False), time, x, found[1] if found else None)
        sensors.variance.refuse(mine & (sensors.variance(time, x) < 0), time, x, "is negative")
        if sensors.variance(time, x)[row, 0] > 0:
            sensors.signal.refuse(mine, time, x, "has no finite derivative in the unknowns")
        sensors.variance.refuse(mine, time, x, "is 0, so the reading would be perfect; add a small sd, or use windows")


def _differences(copies: Array) -> Array:
    return (copies[1::2] - copies[2::2]) / (2 * _STEP)


def _along(slopes: Array, tangents: Array | None) -> Array:
    """`[row, variable, ...]` times `[variable, column, ...]`. An infinite slope in what stays put counts as 0."""
    total = np.zeros((len(slopes), 0 if tangents is None else tangents.shape[1], *slopes.shape[2:]))
    for variable in np.flatnonzero(slopes.any(axis=(0, 2, 3))) if tangents is not None else ():
        assert tangents is not None
        product = slopes[:, variable, None] * tangents[variable]
        total += product if np.isfinite(slopes[:, variable]).all() else np.where(tangents[variable] == 0, 0, product)
    return total


def _path_symbols(system: System) -> tuple[frozenset[str], frozenset[str]]:
    """What the readings' mean depends on: with the random effects, and once they are 0."""
    nodes = [*system.path_nodes, *system.sensors.signal.entries.values()]
    typical = substitute(nodes, dict.fromkeys(system.effects.variables, 0.0))
    first, second = (frozenset[str]().union(*(node.symbols for node in part)) for part in (nodes, typical))
    return first, second
