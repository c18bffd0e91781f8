"""The paths that `linearised` linearises along, and how many of them there are."""

import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from oedengine.arrays import Array
from oedengine.errors import ProblemError
from oedengine.methods.base import Axis
from oedengine.methods.gaussian.algebra import norms, triangular
from oedengine.methods.gaussian.fitting import Fit, normal_points
from oedengine.methods.gaussian.kalman import nonlinearity
from oedengine.methods.gaussian.sensitivities import Entries, quantity_sensitivities, sensor_sensitivities, whitened
from oedengine.model.ode import AS_NEEDED, TIGHT
from oedengine.model.track import Track
from oedengine.problem.distributions import Law, Normal, Samples
from oedengine.results import Notice
from oedengine.study import Study

GROWTH = 4
"""Each refinement multiplies the draws by this."""
_MOST_NUMBERS = 2e7  # Over all draws: 160 MB.
# With guesses the average is the criterion itself. With priors it is an approximation anyway, and may be rougher.
_CRITERION_TOLERANCE, _GUIDE_TOLERANCE, _LIMIT = 3e-3, 1.3e-2, 3e-2


def numbers_per_draw(study: Study) -> float:
    """Roughly what one draw takes on the problem's grid."""
    system = study.system
    variables, unknowns, rows = len(system.variables), len(system.prior.names), len(system.sensors.row_channel)
    nodes = len(system.grid) * (3 if study.objective.running else 1)
    if system.noisy:
        points = 10 * (40 + 4 * len(system.breaks)) if system.drift.entries else 0
        return variables * ((nodes + points) * 4 * variables + nodes * (rows + len(study.objective.names)))
    read = len(system.sensors.signal.symbols | study.objective.quantities.symbols)
    return (1 + unknowns) * nodes * read + len(system.grid) * rows * (variables + unknowns)


def _chosen(study: Study) -> int | None:
    """`solver.atoms`, unless it is meant for another method that this one only starts or stands in for."""
    solver = study.problem.solver
    return solver.atoms if solver.method == "linearised" or study.system.prior.flat.any() else None


def _exact_count(study: Study) -> int | None:
    """The number of draws that leaves no error, if there is one."""
    system = study.system
    laws = [law for law in system.prior.laws.values() if isinstance(law, Law)]
    proper = (law for law, flat in zip(system.prior.laws.values(), system.prior.flat, strict=True) if not flat)
    if nonlinearity(study) is None and all(isinstance(law, Normal | Samples) for law in proper):
        return 1
    if not laws and not (system.noisy and study.data):
        return 1
    if system.prior.dimension == 1 and isinstance(laws[0], Samples) and not study.data:
        return len(laws[0].values) if len(laws[0].values) <= _most(study) else None
    return None


def _most(study: Study) -> int:
    most = 128 if study.system.noisy else 512 if study.objective.running else 8192
    return int(max(8, min(most, _MOST_NUMBERS / numbers_per_draw(study))))


def draw_count(study: Study, growth: int) -> int:
    usual = 8 if study.system.noisy else 32 if study.objective.running else 128
    exact = _exact_count(study)
    first = 1 if exact == 1 else _chosen(study) or exact or min(usual, 1 << (_most(study).bit_length() - 1))
    return math.ceil(first * GROWTH**growth)


def axes(study: Study, growth: int) -> list[Axis]:
    if _exact_count(study) == draw_count(study, 0):
        return []
    tolerance = _CRITERION_TOLERANCE if study.system.prior.flat.any() and not study.system.noisy else _GUIDE_TOLERANCE
    warning = ("few_draws", f"{draw_count(study, growth):,} draws", "Raise solver.atoms, or narrow the distributions")
    room = draw_count(study, growth + 1) <= _most(study)
    return [Axis("atoms", tolerance, _LIMIT, room, warning, fixed=_chosen(study) is not None)]


def prior_draws(study: Study, count: int, strict: bool = True) -> tuple[Array, Array]:
    """The variables at the start, and their tangents. Without `strict`, NaN where there are none."""
    z = normal_points(study, study.system.prior.dimension, count)
    return study.system.begin(z) if strict else study.ode.starts(z), study.system.begin_tangents(z, strict)


@dataclass(frozen=True)
class Draws:
    """Without process noise: from the prior, or from around the posterior's mode if there are data."""

    study: Study
    track: Track
    known: Array
    """`[draw, coordinate, coordinate]`: R, with Rᵀ R the precision from the priors and the data."""
    final_projections: Array
    notices: list[Notice]

    def sensors(self, times: Array) -> Array:
        """`[draw, coordinate, row, time]`"""
        system = self.study.system
        found = np.empty((*self.known.shape[:2], len(system.sensors.row_channel), len(times)))

        def fill(part: slice) -> None:
            found[..., part] = sensor_sensitivities(system, self.track.paths(times[part])).transpose(3, 1, 0, 2)

        self.study.runtime.map(fill, self.track.parts(len(times)))
        return found

    @cached_property
    def peaks(self) -> Array:
        """`[draw, coordinate]`: about the largest sensitivity over the horizon; 0 if that cannot be told."""
        grid = self.study.system.grid
        # A fast phase may be over before the grid's second time.
        early = grid[0] + (grid[-1] - grid[0]) * np.geomspace(1e-9, 1e-2, 15)
        try:
            return np.abs(self.sensors(np.union1d(early, grid[:: 1 + len(grid) // 128]))).max(axis=(2, 3))
        except ProblemError:
            return np.zeros(self.known.shape[:2])

    def projections(self, times: Array) -> Array:
        """`[draw, time, quantity, coordinate]`"""
        return quantity_sensitivities(self.study, self.track.paths(times))


class Linearisation:
    """What all times share: the fit to the data, and the draws."""

    def __init__(self, study: Study) -> None:
        self.study, self.draws = study, cache(self._draws)

    @cached_property
    def fit(self) -> Fit:
        return Fit(self.study, Entries.of(self.study, self.study.data), spread_guesses=True)

    @cached_property
    def guess_widths(self) -> Array:
        """`[coordinate]`: 1 for a prior. For a guess, an sd so wide that one good reading outweighs it by far."""
        study, flat = self.study, self.study.system.prior.flat
        if not flat.any():
            return np.ones(len(flat))
        x, tangents = prior_draws(study, 1)
        times = study.system.grid[:: 1 + len(study.system.grid) // 200]
        peaks = np.abs(sensor_sensitivities(study.system, study.ode.solve(x, times, tangents))).max(axis=(0, 2, 3))
        return np.where(flat, np.maximum(1e6 / np.where(peaks > 0, peaks, 1), 1e2), 1)

    def _draws(self, count: int) -> Draws:
        study = self.study
        entries = Entries.of(study, study.data)
        x, tangents = (
            self.fit.unknowns.begin(self.fit.draws(count)) if len(entries) else prior_draws(study, count, strict=False)
        )
        # Whether guesses can be told apart is a question of rank, which needs more digits than a prior's average.
        usable, track = study.ode.screen(x, tangents, tolerance=TIGHT if study.system.prior.flat.any() else AS_NEEDED)
        known, notices = np.tile(np.diag(1.0 - study.system.prior.flat), (usable.sum(), 1, 1)), list(track.notices)
        if len(entries):
            rows = entries.sensitivities(study, track.paths(entries.times))
            known, notices = triangular(np.concatenate([rows, known], axis=1)), notices + self.fit.notices
        final = quantity_sensitivities(study, track.paths(np.array([study.system.end])))[:, 0]
        return Draws(study, track, known, final, notices)

    def curvature(self, times: Array, counts: Array) -> float:
        """How far, in noise sds, the readings leave their tangent within one sd of a typical posterior."""
        study, fit, used = self.study, self.fit, counts.any(axis=0)
        times, weights = times[used], np.sqrt(counts[study.system.sensors.row_channel][:, used, None])
        x, tangents = fit.unknowns.begin(fit.mode[:, None])
        rows = sensor_sensitivities(study.system, study.ode.solve(x, times, tangents))[..., 0].swapaxes(1, 2) * weights
        stacked = np.vstack([fit.linearise(fit.mode[:, None])[1][0], rows.reshape(-1, len(fit.mode))])
        _, strengths, directions = np.linalg.svd(stacked, full_matrices=False)
        steps = (directions.T / strengths)[:, -8:]
        x = fit.unknowns.begin(fit.mode[:, None] + np.hstack([0 * steps[:, :1], steps, -steps]))[0]
        h = whitened(study.system, study.ode.solve(x, times)) * weights
        up, down = np.split(h[:, :, 1:] - h[:, :, :1], 2, axis=2)
        return float(norms((up + down).reshape(-1, steps.shape[1]), axis=0).max()) / 2
