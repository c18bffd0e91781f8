"""Why an objective is unbounded, and which unknowns the readings cannot tell apart, in the user's names."""

from dataclasses import dataclass

import numpy as np

from oedengine.arrays import Array
from oedengine.designs.time_scales import time_scales
from oedengine.errors import ProblemError, quote
from oedengine.methods.gaussian.algebra import MARGIN, NEGLIGIBLE, norms, positive, triangular
from oedengine.methods.gaussian.sensitivities import Entries, quantity_sensitivities, sensor_sensitivities
from oedengine.model.prior import quantile
from oedengine.model.system import System
from oedengine.problem.distributions import Law
from oedengine.results import Notice
from oedengine.study import Study

# With more unknowns than this, initial states are taken as known: a large field is never seen in full.
_MOST_UNKNOWNS = 30
_MOST_TIMES = 400
# A change below this share of the largest signal may be the solver's error.
_LEAST_MOVE = 1e-6
_INVOLVED = 1e-5  # A smaller part in a null direction is the solver's error.


def least_sensitivity(system: System) -> float:
    """Relative to a sensitivity, the least that is not an error of rounding or of integration."""
    return 1e-8 if system.drift.entries else 1e-12


def sees_everything(study: Study) -> bool:
    """Whether the quantities are an invertible image of the unknowns at the start, however far some have decayed."""
    return not study.system.noisy and not study.system.forgets and study.objective.invertible


def range_notices(spreads: Array) -> list[Notice]:
    """Say so if information leaves out directions that no clear gap separates from the rest."""
    close = (spreads > NEGLIGIBLE / MARGIN) & (spreads < NEGLIGIBLE * MARGIN)
    if (close.any(axis=-1) & (spreads <= NEGLIGIBLE).any(axis=-1)).any():
        message = (
            "Some combinations of the quantities vary too little to tell from rounding, and information about them "
            'is left out. List fewer quantities in objective.of, or use the kind "variance".'
        )
        return [Notice(code="nearly_dependent", message=message)]
    return []


def known_combination(time: float) -> ProblemError:
    known = f"at t = {time:.4g} one of these quantities, or a combination of them, is known (to eight digits)"
    advice = 'list fewer quantities, or use the kind "variance"'
    return ProblemError.at("objective.of", f"{known} without any reading, so logdet is unbounded; {advice}")


def running_about_guess(name: str) -> ProblemError:
    cause = f"is unbounded, since {quote(name)} depends on a guess and so has no variance before the first readings"
    return ProblemError.at("objective.running", f'{cause}; use "final" alone, or give the guess a prior')


def refuse_unbounded(study: Study) -> None:
    """Raise a ProblemError where that is plain without solving the model."""
    system = study.system
    objective, prior = study.objective, system.prior
    if objective.running and not study.data:
        guesses = {name for name, flat in zip(prior.names, prior.flat, strict=True) if flat}
        for row, name in enumerate(objective.names):
            if objective.quantities.row_symbols(row) & guesses:
                raise running_about_guess(name)
    if not objective.logarithmic or objective.relative_to_prior:
        return
    z = np.linspace(0.1, 0.4, prior.dimension)[:, None]
    x = system.begin(z)
    if objective.running and study.now == system.start and not system.inputs.symbols:
        projections = objective.quantities.jacobian(system.start, x)[:, :, 0] @ system.begin_tangents(z)[:, :, 0]
        rows = projections / positive(norms(projections))[:, None] if np.isfinite(projections).all() else None
        if rows is not None and np.linalg.matrix_rank(rows) < len(rows):
            raise ProblemError.at(
                "objective.running",
                "logdet is unbounded at the start, where one of the quantities, or a combination of them, is known "
                'exactly; use the kind "variance" or "information", or give every initial state a distribution',
            )
    if len(objective.names) > len(system.variables):
        raise known_combination(system.end)


@dataclass(frozen=True)
class _NullChange:
    """A change of the unknowns that moves no reading, but does move a quantity."""

    names: list[str]
    changes: Array
    values: Array

    def __str__(self) -> str:
        names = [quote(name) for name in self.names]
        if len(names) == 1:
            return f"tell nothing about {names[0]}"
        relative = bool(self.values.all())
        changes = self.changes / np.abs(self.values) if relative else self.changes
        shares = changes / self.changes[0] * (abs(self.values[0]) if relative else 1)
        # A sum is plainer in units, and a product in per cent.
        if relative and not np.allclose(2 * shares, np.round(2 * shares), atol=1e-4):
            relative, shares = False, self.changes / self.changes[0]
        unit, pairs = "%" if relative else "", zip(names, shares, strict=True)
        moves = [f"{'raising' if share > 0 else 'lowering'} {name} by {abs(share):.3g}{unit}" for name, share in pairs]
        return f"cannot tell {_listed(names)} apart: to first order, {_listed(moves)} changes no reading"


def _listed(items: list[str]) -> str:
    shown = items if len(items) <= 8 else [*items[:7], f"{len(items) - 7} more"]
    return f"{', '.join(shown[:-1])} and {shown[-1]}"


def diagnose(study: Study, times: Array, counts: Array, unbounded: bool) -> list[Notice]:
    """Raises a ProblemError that says why, if the value is unbounded."""
    system = study.system
    if not unbounded and not system.parameters:
        return []
    spread = system.grid[system.grid >= study.now]
    spread = np.union1d(times[:: 1 + len(times) // _MOST_TIMES], spread[:: 1 + len(spread) // _MOST_TIMES])
    used = counts.any(axis=0)
    possible = np.union1d(spread, times[used][:_MOST_TIMES])
    blind = _unseen_change(study, possible, system.sensors.open(possible).astype(float), unbounded)
    if blind and len(fast := time_scales(study).times):
        possible = np.union1d(possible, fast)
        blind = _unseen_change(study, possible, system.sensors.open(possible).astype(float), unbounded)
    if blind and len(blind.names) == 1 and _moves_a_reading(study, blind.names[0], possible):
        if not unbounded:
            return []
        message = f"{quote(blind.names[0])} changes the readings only by jumps, which a guess cannot follow"
        raise ProblemError.at("parameters", f"{message}; give it a prior")
    if not unbounded:
        if blind is None:
            return []
        ending = "Only its prior bounds it." if len(blind.names) == 1 else "Only their priors separate them."
        return [Notice(code="unidentifiable", message=f"These sensors {blind}. {ending}")]
    if blind:
        hint = " (linearised does not learn from the size of process noise)" if system.noisy else ""
        cure = "fix {0} at a number, give {0} a prior".format("it" if len(blind.names) == 1 else "one")
        message = f"these sensors {blind}{hint}; {cure}, add a sensor, or list in objective.of only what can be told"
        raise ProblemError.at("parameters", message)
    blind = _unseen_change(study, times[used], counts[:, used], unbounded)
    guesses = int(system.prior.flat.sum())
    what = f"these readings {blind}" if blind else "these readings leave the objective unbounded"
    advice = "read at other times or with more sensors"
    readings = np.count_nonzero(counts[system.sensors.row_channel]) + len(study.data)
    if readings < guesses:
        # Such a design is singular: its slopes must span the quantities' exactly, which rounded times do not.
        exactly = " only at exactly the right times, if at all" if len(study.objective.names) <= readings else ""
        verb = "can determine the quantities" if exactly else "cannot determine the quantities"
        advice = f"fewer different readings than guesses ({readings} for {guesses}) {verb}{exactly}, so add more times"
    raise ProblemError.at("schedule", f"{what}; {advice}")


def _moves_a_reading(study: Study, name: str, times: Array) -> bool:
    """Whether a large change of this unknown shows. One that only picks a branch has no slope, but does show."""
    system, row = study.system, study.system.prior.names.index(name)
    law, scores = system.prior.laws[name], np.linspace(-3, 3, 13)
    values = np.tile(system.prior.draw(np.zeros((system.prior.dimension, 1))), len(scores))
    values[row] = quantile(law, scores) if isinstance(law, Law) else law * (1 + scores / 10)
    try:
        signals = study.ode.solve(system.initial.finite(system.start, values), times).signals(system)
    except ProblemError:
        return False
    signals = signals[system.sensors.open(times)[system.sensors.row_channel]]
    return bool(np.ptp(signals, axis=1).max(initial=0) > _LEAST_MOVE * np.abs(signals).max(initial=0))


def _unseen_change(study: Study, times: Array, counts: Array, guesses_only: bool) -> _NullChange | None:
    """Looks at three draws, so that a coincidence at one of them does not count."""
    system = study.system
    prior = system.prior
    chosen = np.array([name in system.parameters or len(prior.names) <= _MOST_UNKNOWNS for name in prior.names])
    (columns,) = np.nonzero(prior.flat if guesses_only else chosen)
    if not len(columns):
        return None
    z = np.outer(np.cos(1.0 + np.arange(prior.dimension)), [0.0, 0.7, -0.9] if prior.dimension else [0.0])
    values, sizes = prior.draw(z), norms(prior.tangents(z), axis=1)
    tangents = (system.initial.jacobian.finite(system.start, values) * sizes)[:, columns]
    sensitivities, projections = slopes_at(study, system.begin(z), tangents, times, counts)
    found = [_null_change(system, *pair) for pair in zip(sensitivities, projections, strict=True)]
    changes = [change for change in found if change is not None]
    if len(changes) < len(found):
        return None
    draw = max(range(len(changes)), key=lambda index: np.count_nonzero(changes[index]))
    involved = columns[changes[draw] != 0]
    names = [prior.names[index] for index in involved]
    if set(names).isdisjoint(system.parameters):
        return None
    return _NullChange(names, changes[draw][changes[draw] != 0] * sizes[involved, draw], values[involved, draw])


def slopes_at(study: Study, x: Array, tangents: Array, times: Array, counts: Array) -> tuple[Array, Array]:
    """Of the readings, the data's included, and of the quantities, each `[draw, row, unknown]`."""
    size, draws = tangents.shape[1:]
    parts = [np.zeros((draws, size, size))]
    if len(times):
        weights = np.sqrt(counts[study.system.sensors.row_channel])[:, None, :, None]
        sensitivities = sensor_sensitivities(study.system, study.ode.solve(x, times, tangents)) * weights
        parts.append(sensitivities.transpose(3, 0, 2, 1).reshape(draws, -1, size))
    if len(entries := Entries.of(study, study.data)):
        parts.append(entries.sensitivities(study, study.ode.solve(x, entries.times, tangents)))
    when = np.linspace(study.system.end, study.now, 8 if study.objective.running else 1, endpoint=False)[::-1]
    projections = quantity_sensitivities(study, study.ode.solve(x, np.unique(when), tangents))
    return np.concatenate(parts, axis=1), projections.reshape(draws, -1, size)


def _null_change(system: System, sensitivities: Array, projections: Array) -> Array | None:
    """Of the changes that move no reading but some quantity, one with few unknowns."""
    scale = positive(norms(sensitivities, axis=0))
    _, strengths, directions = np.linalg.svd(triangular(sensitivities / scale))
    null = directions[strengths < 10 * least_sensitivity(system)]
    # Elimination leaves each row without the others' pivots.
    for row in range(len(null)):
        pivot = np.abs(null[row]).argmax()
        null[row] /= null[row, pivot]
        others = np.arange(len(null)) != row
        null[others] -= np.outer(null[others, pivot], null[row])
    exact = null / scale
    matters = (np.abs(projections @ exact.T) > _INVOLVED * norms(projections / scale)[:, None]).any(axis=0)
    changes = np.where(np.abs(null) > _INVOLVED, exact, 0)[matters]
    return min(changes, key=np.count_nonzero) if len(changes) else None
