"""The paths that `linearised` linearises along, and how many of them there are."""

from dataclasses import dataclass

import numpy as np

from oedengine.arrays import Array
from oedengine.methods.gaussian.algebra import norms, triangular
from oedengine.methods.gaussian.fitting import Fit
from oedengine.methods.gaussian.kalman import nonlinearity
from oedengine.methods.gaussian.slopes import Entries, quantity_slopes, sensor_slopes, whitened
from oedengine.methods.gaussian.track import POINTS, Track
from oedengine.methods.gaussian.unknowns import normal_points
from oedengine.model.paths import solve
from oedengine.model.system import Model
from oedengine.problem.distributions import Law, Normal, Samples

GROWTH = 4
"""Each refinement multiplies the draws by this."""
_MOST_NUMBERS = 2e7


def numbers_per_draw(model: Model) -> float:
    """Roughly what one draw takes on the problem's grid."""
    variables, unknowns, rows = len(model.variables), len(model.prior.names), len(model.sensors.row_channel)
    nodes = len(model.grid) * (3 if model.goal.running else 1)
    points = POINTS * (40 + 4 * len(model.breaks)) if model.drift.entries else 0
    if model.noisy:
        return variables * ((nodes + points) * 4 * variables + nodes * (rows + len(model.goal.names)))
    return (1 + unknowns) * (2 * points * variables + nodes * variables) + len(model.grid) * rows * (
        variables + unknowns
    )


def _chosen(model: Model) -> int | None:
    """`solver.atoms`, unless it is meant for another method that this one only starts or stands in for."""
    solver = model.problem.solver
    return solver.atoms if solver.method == "linearised" or model.prior.flat.any() else None


def _exact_count(model: Model) -> int | None:
    """The number of draws that leaves no error, if there is one."""
    laws = [law for law in model.prior.laws.values() if isinstance(law, Law)]
    proper = (law for law, flat in zip(model.prior.laws.values(), model.prior.flat, strict=True) if not flat)
    if nonlinearity(model) is None and all(isinstance(law, Normal | Samples) for law in proper):
        return 1
    if not laws and not (model.noisy and model.data):
        return 1
    if model.prior.dimension == 1 and isinstance(laws[0], Samples) and not model.data:
        return len(laws[0].values) if len(laws[0].values) <= _most(model) else None
    return None


def _one_by_one(model: Model) -> bool:
    return model.noisy or model.inputs.timed_by_unknowns


def _most(model: Model) -> int:
    most = 128 if _one_by_one(model) else 512 if model.goal.running else 8192
    return int(max(8, min(most, _MOST_NUMBERS / numbers_per_draw(model))))


def draw_count(model: Model, growth: int) -> int:
    def first() -> int:
        usual = 8 if model.noisy else 32 if _one_by_one(model) or model.goal.running else 128
        exact = _exact_count(model)
        return 1 if exact == 1 else _chosen(model) or exact or min(usual, 1 << (_most(model).bit_length() - 1))

    return model.keep("draws at first", first) * GROWTH**growth


def draws_suffice(model: Model) -> bool:
    """Whether there is nothing to check."""
    return _exact_count(model) == draw_count(model, 0)


def room_for(model: Model, growth: int) -> bool:
    """Whether there is room to check against this many draws."""
    return draw_count(model, growth) <= _most(model)


def may_grow(model: Model) -> bool:
    return _chosen(model) is None


def prior_draws(model: Model, count: int) -> tuple[Array, Array]:
    """The variables at the start, and their tangents."""
    z = normal_points(model, model.prior.dimension, count)
    return model.begin(z), model.begin_tangents(z)


def guess_widths(model: Model) -> Array:
    """`[coordinate]`: 1 for a prior. For a guess, an sd so wide that one good reading outweighs it by far."""

    def widths() -> Array:
        x, tangents = prior_draws(model, 1)
        times = model.grid[:: 1 + len(model.grid) // 200]
        peaks = np.abs(sensor_slopes(model, solve(model, x, times, tangents))).max(axis=(0, 2, 3))
        return np.where(model.prior.flat, np.maximum(1e6 / np.where(peaks > 0, peaks, 1), 1e2), 1)

    return model.keep("widths of the guesses", widths) if model.prior.flat.any() else np.ones(len(model.prior.flat))


@dataclass(frozen=True)
class Draws:
    """Without process noise: from the prior, or from around the posterior's mode if there are data."""

    model: Model
    tracks: list[Track]
    known: Array
    """`[draw, coordinate, coordinate]`: R, with Rᵀ R the precision from the priors and the data."""
    final_views: Array

    @classmethod
    def of(cls, model: Model, count: int) -> "Draws":
        return model.keep(("linearised draws", count), lambda: cls._make(model, count))

    @classmethod
    def _make(cls, model: Model, count: int) -> "Draws":
        entries = Entries.of(model, model.data)
        if len(entries):
            fit = _fit(model)
            for notice in fit.notices:
                model.notice(notice.code, notice.message)
            x, tangents = fit.unknowns.begin(fit.draws(count))
        else:
            x, tangents = prior_draws(model, count)
        bundles = [slice(draw, draw + 1) for draw in range(count)] if _one_by_one(model) else [slice(None)]
        tracks = [Track(model, x[:, bundle], tangents[:, :, bundle]) for bundle in bundles]
        known = np.tile(np.diag(1.0 - model.prior.flat), (count, 1, 1))
        if len(entries):
            slopes = np.concatenate([entries.slopes(model, track.paths(entries.times)) for track in tracks])
            known = triangular(np.concatenate([slopes, known], axis=1))
        views = [quantity_slopes(model, track.paths(np.array([model.end])))[:, 0] for track in tracks]
        return cls(model, tracks, known, np.concatenate(views))

    def sensors(self, times: Array) -> Array:
        """`[draw, coordinate, row, time]`"""
        if not len(times):
            return np.empty((*self.known.shape[:2], len(self.model.sensors.row_channel), 0))
        return np.concatenate(
            [sensor_slopes(self.model, track.paths(times)).transpose(3, 1, 0, 2) for track in self.tracks]
        )

    def views(self, times: Array) -> Array:
        """`[draw, time, quantity, coordinate]`"""
        return np.concatenate([quantity_slopes(self.model, track.paths(times)) for track in self.tracks])


def bend(model: Model, times: Array, counts: Array) -> float:
    """How far, in noise sds, the readings leave their tangent within one sd of a typical posterior."""
    used = counts.any(axis=0)
    times, weights = times[used], np.sqrt(counts[model.sensors.row_channel][:, used, None])
    fit = _fit(model)
    x, tangents = fit.unknowns.begin(fit.mode[:, None])
    slopes = sensor_slopes(model, solve(model, x, times, tangents))[..., 0].swapaxes(1, 2) * weights
    stacked = np.vstack([fit.linearise(fit.mode[:, None])[1][0], slopes.reshape(-1, len(fit.mode))])
    _, strengths, directions = np.linalg.svd(stacked, full_matrices=False)
    steps = (directions.T / strengths)[:, -8:]
    x = fit.unknowns.begin(fit.mode[:, None] + np.hstack([0 * steps[:, :1], steps, -steps]))[0]
    h = whitened(model, solve(model, x, times)) * weights
    up, down = np.split(h[:, :, 1:] - h[:, :, :1], 2, axis=2)
    return float(norms((up + down).reshape(-1, steps.shape[1]), axis=0).max()) / 2


def _fit(model: Model) -> Fit:
    return model.keep("fit", lambda: Fit(model, Entries.of(model, model.data), spread_guesses=True))
