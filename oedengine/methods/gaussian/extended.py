"""The extended Kalman filter, on the states and the unknown parameters' scores."""

import contextlib
from collections.abc import Sequence

import numpy as np

from oedengine.arrays import Array, merge_times
from oedengine.errors import ProblemError
from oedengine.methods.base import Belief
from oedengine.methods.gaussian import beliefs
from oedengine.methods.gaussian.algebra import norms, square
from oedengine.methods.gaussian.fitting import Unknowns
from oedengine.methods.gaussian.flow import Flow
from oedengine.methods.gaussian.kalman import nonlinearity
from oedengine.methods.gaussian.linear import start_jump
from oedengine.methods.gaussian.sensitivities import Entries
from oedengine.model.sensors import Observation
from oedengine.results import Notice
from oedengine.study import Study

_CONVERGED = 1e-8  # The squared step, in sds, that ends an iterated update.


class ExtendedFilter:
    """Runs through ascending times, the entries' among them, and stands at the last.

    `roots[0]` moves the mean. With guesses two more follow, whose priors are wide, and ten times wider.
    """

    def __init__(self, study: Study, entries: Entries, times: Array, widths: Array, spread_guesses: bool) -> None:
        """`widths` are those of `Linearisation.guess_widths`."""
        system = study.system
        if any(system.sensors.channels[own].likelihood.modelled for own in system.sensors.row_channel[entries.row]):
            message = 'with process noise, "linearised" cannot filter readings whose noise is unknown'
            raise ProblemError.at("solver.method", f'{message}; give priors, and use "zakai" or "particle"')
        self._study, self._entries, self._states = study, entries, len(system.states)
        self.unknowns = unknowns = Unknowns(study, spread_guesses)
        x, tangents = unknowns.begin(np.zeros((len(unknowns.mixing), 1)))
        self.mean = np.append(x[: self._states], np.zeros(len(system.parameters)))
        root = np.vstack([tangents[: self._states, :, 0], unknowns.mixing[: len(system.parameters)]])
        flat = system.prior.flat
        # A filter that linearises cannot start infinitely far from the truth: a guess is trusted to its own size.
        self.roots = [square(root * np.where(unknowns.free & (nonlinearity(study) is None), widths, 1))]
        if flat.any():
            self.roots += [square(root * widths), square(root * widths * np.where(flat, 10, 1))]
        self._innovations = np.zeros(len(entries))
        self.means, self.sds = np.empty((2, len(self.mean), len(times)))
        self.notices: list[Notice] = []
        self._run(times)
        self.notices += beliefs.misfit_notices(system, entries, self._innovations)

    def variables(self, points: Array) -> tuple[Array, Array]:
        """The variables at `points[coordinate, draw]`, and the slope of each in its coordinate."""
        values, sensitivities = self.unknowns.at(points[self._states :])
        states = points[: self._states]
        return np.vstack([states, values]), np.vstack([np.ones_like(states), sensitivities])

    def _run(self, times: Array) -> None:
        system, entries = self._study.system, self._entries
        stops = np.searchsorted(times, entries.times - system.slack)
        bounds, done, resume = np.searchsorted(stops[entries.place], np.arange(len(times) + 1)), 0, None
        for stop in np.union1d(stops, [len(times) - 1]):
            jump, before = self._advance(resume, times, done, stop + 1)
            for entry in range(bounds[stop], bounds[stop + 1]):
                self._read(entry, jump, before - self.mean if entry == bounds[stop] else None)
            self._record(stop)
            done, resume = stop + 1, float(times[stop])

    def _advance(self, resume: float | None, times: Array, first: int, last: int) -> tuple[Array, Array]:
        """Move through `times[first:last]`. Returns the kick at the last of them, and the mean before its inputs."""
        study, states = self._study, self._states
        x, sensitivities = self.variables(self.mean[:, None])
        start = study.system.start if resume is None else resume
        track = study.ode.follow(x, resume=resume, stop=float(times[last - 1]))
        flow = Flow(study, track)
        jumps = flow.jump_times[(flow.jump_times > start) & (flow.jump_times < times[last - 1])]
        nodes = merge_times(times[first:last], np.append(start, jumps), study.system.slack)
        steps, path = flow.steps(nodes), track.at(nodes)[:states, 0, :, 0]
        self.notices += flow.notices
        for node, step in enumerate(steps.index):
            study.runtime.check()
            if step >= 0 or resume is None:
                transition = (steps.transitions[step] if step >= 0 else start_jump(study.system, flow)).copy()
                transition[:states] *= sensitivities.T
                noise = steps.noise_roots[step] if step >= 0 else transition[:, :0]
                self.roots = [beliefs.predict(root, transition, noise) for root in self.roots]
                self.mean[:states] = path[:, node]
            if not np.isfinite(np.square(self.roots[-1]).sum()):
                raise flow.blow_up()
            place = int(np.searchsorted(times, nodes[node]))
            if first <= place < last and times[place] == nodes[node]:
                self._record(place)
        before = np.append(track.at(nodes[-1:], before=True)[:states, 0, 0, 0], self.mean[states:])
        return flow.jumps_at(nodes[-1:])[1].sum(axis=0) * sensitivities.T, before

    def _record(self, place: int) -> None:
        x, sensitivities = self.variables(self.mean[:, None])
        sds = [norms(root) * sensitivities[:, 0] for root in self.roots]
        self.means[:, place], self.sds[:, place] = x[:, 0], beliefs.bounded(*sds[1:]) if sds[1:] else sds[0]

    def _read(self, entry: int, jump: Array, undone: Array | None) -> None:
        """An iterated update: linearise again at the new mean, while that lowers the misfit."""
        entries, sensors, size = self._entries, self._study.system.sensors, len(self.mean)
        row, weight, time = entries.row[entry], entries.weight[entry], entries.times[entries.place[entry]]
        if undone is not None:
            self._early = self.mean.copy(), undone

        exact = next(((entry - own.start, read) for own, read in entries.exact if own.start <= entry < own.stop), None)

        def linearise(move: Array) -> tuple[float, Array, float]:
            """The residual, its slopes, and the deviance."""
            point, back = self.mean + self.roots[0] @ move, np.eye(size)
            if sensors.before_inputs[row]:
                point, back = point + self._early[1] - jump @ (point - self._early[0]), back - jump
            x, sensitivities = self.variables(point[:, None])
            if exact:
                misfit, slopes, deviance = (part[exact[0]] for part in sensors.fitted(exact[1], x))
            else:
                misfit = weight * (entries.value[entry] - sensors.whitened(time, x)[row])
                slopes, deviance = weight * sensors.whitened_jacobian(time, x)[row], misfit**2
            return misfit[0], (slopes * sensitivities)[:, 0] @ back, deviance[0]

        move, share = np.zeros(size), 1.0
        misfit, sensor, cost = linearise(move)
        sign = np.sign(misfit)
        for _ in range(30):
            seen = sensor @ self.roots[0]
            step = seen * (misfit + seen @ move) / (1 + seen @ seen) - move
            if share**2 * (step @ step + (seen @ step) ** 2) < _CONVERGED:
                break
            trial, share = move + share * step, share / 2
            with contextlib.suppress(ProblemError):
                found = linearise(trial)
                if (new := found[2] + trial @ trial) < cost:
                    move, (misfit, sensor, _), cost, share = trial, found, new, 1.0
        self.mean = self.mean + self.roots[0] @ move
        self.roots = [beliefs.read(root, sensor)[0] for root in self.roots]
        if exact:
            cost = sensors.misfit(exact[1], self.variables(self.mean[:, None])[0])[exact[0], 0] ** 2 + move @ move
        self._innovations[entry] = sign * np.sqrt(cost)


def belief(study: Study, observations: Sequence[Observation], times: Array, widths: Array) -> Belief:
    trajectory = ExtendedFilter(study, Entries.of(study, observations), times, widths, spread_guesses=False)
    blind = ExtendedFilter(study, Entries.of(study, []), times[-1:], widths, spread_guesses=False)
    laws = ((part.means[:, -1], part.sds[:, -1]) for part in (blind, trajectory))
    densities, states = beliefs.normal_marginals(study.system.variables, *laws), len(study.system.states)
    densities |= trajectory.unknowns.marginals(trajectory.mean[states:], norms(trajectory.roots[-1])[states:])
    return Belief(trajectory.means, trajectory.sds, densities, trajectory.notices)
