"""With process noise a subject's readings are jointly normal: exactly so if the model is linear in its states."""

from dataclasses import replace

import numpy as np

from oedengine.arrays import Array
from oedengine.errors import ProblemError
from oedengine.estimation.cohorts import Cohort
from oedengine.estimation.reader import TOLERANCE, Need, Reader, Terms, filled, span_of, with_settings
from oedengine.expressions.derivatives import is_affine
from oedengine.likelihoods.base import Span
from oedengine.model.ode import TIGHT, OdeSolver
from oedengine.model.process_noise import is_steady, signal_covariance
from oedengine.model.system import System

# Of the central differences that give the slopes of the mean and the covariance, in a source's unit.
_STEP = 1e-4
_MOST_READINGS = 1000
_BLOCK = 2**22


def nonlinearity(system: System) -> str | None:
    """Why process noise does not leave the readings normal, as a clause; None if it does, or there is none."""
    states, sensors = frozenset(system.states), system.sensors
    causes = {
        "the drift is not linear in the states": not is_affine(list(system.drift.entries.values()), states),
        "the process noise depends on the states": system.diffusion.symbols & states,
        "a sensor is not linear in the states": not is_affine(list(sensors.signal.entries.values()), states),
        "a sensor's noise depends on the states": sensors.variance.symbols & states,
    }
    return next((clause for clause, holds in causes.items() if holds and system.noisy), None)


class NoisyReader(Reader):
    """All subjects of its cohort have the same readings."""

    def __init__(self, ode: OdeSolver, units: Array) -> None:
        super().__init__(ode, units)
        system = self.system
        for channel in system.sensors.channels:
            if not channel.likelihood.normal:
                message = "must be normal and without limits to be fitted together with process noise"
                raise ProblemError.at(f"{channel.path}.noise", f'{message}; for priors, use the task "filter"')
        if reason := system.forgets:
            raise ProblemError.at("states", f"process noise cannot be fitted if {reason}")
        self._tolerance = TOLERANCE if is_steady(system) else TIGHT

    def _moments(self, cohort: Cohort, subjects: Array, sources: Array) -> tuple[Array, Array, Array, Array]:
        """`[subject, node, ...]`: the decorrelated means and errors, their covariance, and the laws' constant."""
        system, (times, places), batch = self.system, cohort.timetable, sources.shape[1:]
        means, errors, variances, slots, constant = [], [], [], [], np.zeros(batch)
        for series, own, shown in zip(cohort.series, places, self.show(cohort, subjects, sources), strict=True):
            law, t, g, rows = shown.law, shown.t, shown.g, system.sensors.channels[series.channel].rows
            sd = np.broadcast_to(law.sd(t, g), g.shape)
            peak = (law.log_probability(t, g, Span(g, g)) + np.log(sd)).sum(axis=0)
            constant += np.where(shown.possible, peak, -np.inf).sum(axis=0)
            means.append(law.decorrelate(t, g).reshape(-1, *batch))
            errors.append(law.decorrelate(t, span_of(series, subjects).low - g).reshape(-1, *batch))
            variances.append(np.square(sd).reshape(-1, *batch))
            slots.append((np.arange(rows.start, rows.stop)[:, None] * len(times) + own[:, 0]).ravel())
        taken = np.concatenate(slots)
        if len(taken) > _MOST_READINGS or np.isinf(times[-1]):
            message = f"with process noise a subject may have at most {_MOST_READINGS:,} readings, and none at rest"
            raise ProblemError.at("data", message)
        x = system.initial_under(system.start, with_settings(cohort, subjects, sources))
        sound = np.isfinite(constant).ravel()
        covariance = np.zeros((len(sound), len(taken), len(taken)))
        if sound.any():
            found = signal_covariance(self.ode, x[:, sound], times, self._tolerance)
            covariance[sound] = found[:, taken[:, None], taken]
        mean, error, variance = (np.moveaxis(np.concatenate(part), 0, -1) for part in (means, errors, variances))
        covariance = covariance.reshape(*batch, len(taken), len(taken)) + variance[..., None] * np.eye(len(taken))
        usable = np.isfinite(constant) & np.isfinite(covariance).all(axis=(2, 3))
        covariance[~usable], constant[~usable] = np.eye(len(taken)), -np.inf
        return np.nan_to_num(mean), np.nan_to_num(error), covariance, constant

    def _block(self, cohort: Cohort, sources: Array, need: Need) -> int:
        copies = sources.shape[2] * (1 + 2 * len(sources) * (need > Need.VALUE))
        steps = 16 * cohort.slots if is_steady(self.system) else 4096
        each = (len(self.system.sensors.row_channel) * cohort.slots) ** 2 + steps * len(self.system.states) ** 2
        return max(_BLOCK // (each * copies), 1)

    def _terms(self, cohort: Cohort, subjects: Array, sources: Array, need: Need) -> Terms:
        batch, count = sources.shape[1:], len(sources) * (need > Need.VALUE)
        # A step must not take a small variance below 0, and must still show in an effect that is near 0.
        least = np.where(np.arange(len(sources)) < len(self.system.parameters), 1e-6, 1) * self.units
        steps = _STEP * np.maximum(np.abs(sources), least[:, None, None])
        shifts = np.eye(len(sources))[:, None, None, :count] * steps[..., None]
        copies = sources[..., None] + np.concatenate([np.zeros((*sources.shape, 1)), shifts, -shifts], axis=-1)
        found = self._moments(cohort, subjects, copies.reshape(len(sources), batch[0], -1))
        mean, error, covariance, constant = (part.reshape(*batch, -1, *part.shape[2:]) for part in found)
        variances, axes = np.linalg.eigh(covariance[:, :, 0])
        whitening = axes.mT / np.sqrt(variances)[..., None]
        white = (whitening @ error[:, :, 0, :, None])[..., 0]
        log = constant[:, :, 0] - (np.log(variances) + white**2).sum(axis=-1) / 2
        up, down, width = slice(1, 1 + count), slice(1 + count, None), 2 * np.moveaxis(steps[:count], 0, -1)[..., None]
        moved = (mean[:, :, up] - mean[:, :, down]) / width @ whitening.mT
        widened = whitening[:, :, None] @ (covariance[:, :, up] - covariance[:, :, down]) @ whitening.mT[:, :, None]
        widened = (widened / width[..., None]).reshape(*batch, count, white.shape[-1] ** 2)
        excess = (white[..., None] * white[..., None, :] - np.eye(white.shape[-1])).reshape(*batch, -1, 1)
        score = (moved @ white[..., None] + widened @ excess / 2)[..., 0]
        information = moved @ moved.mT + widened @ widened.mT / 2
        usable = np.isfinite(log) & np.isfinite(constant).all(axis=2)
        log[~usable], score[~usable], information[~usable] = -np.inf, 0, 0
        return Terms(log, score, information)

    def draw(self, cohort: Cohort, sources: Array, generator: np.random.Generator) -> tuple[Cohort, Array]:
        subjects, nodes, series = np.arange(sources.shape[1]), sources[:, :, None], []
        size, noises, works = self._block(cohort, nodes, Need.VALUE), [], []
        with np.errstate(all="ignore"):
            for part in np.array_split(subjects, -(-len(subjects) // size)):
                _, _, covariance, constant = self._moments(cohort, part, nodes[:, part])
                scores = generator.standard_normal((*covariance.shape[:3], 1))
                noises.append((np.linalg.cholesky(covariance) @ scores)[:, 0])
                works.append(np.isfinite(constant[:, 0]))
            noise = np.moveaxis(np.concatenate(noises), 0, 1)
            for own, shown in zip(cohort.series, self.show(cohort, subjects, nodes), strict=True):
                mine, noise = np.split(noise, [shown.g.shape[0] * shown.g.shape[1]])
                value = (shown.g + shown.law.decorrelate(shown.t, mine.reshape(shown.g.shape), undo=True))[..., 0]
                series.append(filled(own, Span(value, value)))
        return replace(cohort, series=series), np.concatenate(works)
