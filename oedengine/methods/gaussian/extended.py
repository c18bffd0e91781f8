"""The extended Kalman filter, on the states and the unknown parameters' scores."""

import contextlib
from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from oedengine.arrays import Array, merge_times
from oedengine.errors import ProblemError
from oedengine.methods.base import Belief
from oedengine.methods.gaussian import beliefs, moments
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
_NOT_NORMAL = Notice(
    code="nonlinear",
    message="After some readings the posterior has a long tail or a second mode, so its mean and sd are only a guide. "
    'The methods "zakai" and "particle" follow its shape.',
)


class ExtendedFilter:
    """Runs through ascending times, the entries' among them, and stands at the last.

    `roots[0]` moves the mean. With guesses two more follow, whose priors are wide, and ten times wider.
    """

    def __init__(self, study: Study, entries: Entries, times: Array, widths: Array, spread_guesses: bool) -> None:
        """`widths` are those of `Linearisation.guess_widths`."""
        system = study.system
        self._study, self._entries, self._states = study, entries, len(system.states)
        self.unknowns = unknowns = Unknowns(study, spread_guesses)
        x, tangents = unknowns.begin(np.zeros((len(unknowns.mixing), 1)))
        self._from_start = np.eye(self._states) if len(entries) and self._start_bends() else None
        """The states' slopes in their start, if that bends. The scores of unknown starts then join the coordinates."""
        scores = len(system.parameters if self._from_start is None else unknowns.mixing)
        self._size = self._states + len(system.parameters)
        self.mean = np.append(x[: self._states], np.zeros(scores))
        root = np.vstack([tangents[: self._states, :, 0], unknowns.mixing[:scores]])
        flat = system.prior.flat
        # A filter that linearises cannot start infinitely far from the truth: a guess is trusted to its own size.
        self.roots = [square(root * np.where(unknowns.free & (nonlinearity(study) is None), widths, 1))]
        if flat.any():
            self.roots += [square(root * widths), square(root * widths * np.where(flat, 10, 1))]
        self._innovations = np.zeros(len(entries))
        self.means, self.sds = np.empty((2, self._size, len(times)))
        self.notices: list[Notice] = []
        self._run(times)
        if len(self.mean) > self._size:
            self.mean, self.roots = self.mean[: self._size], [square(root[: self._size]) for root in self.roots]
        self.notices += beliefs.misfit_notices(system, entries, self._innovations)

    def variables(self, points: Array) -> tuple[Array, Array]:
        """The variables at `points[coordinate, draw]`, and the slope of each in its coordinate."""
        values, sensitivities = self.unknowns.at(points[self._states : self._size])
        states = points[: self._states]
        return np.vstack([states, values]), np.vstack([np.ones_like(states), sensitivities])

    def _run(self, times: Array) -> None:
        system, entries = self._study.system, self._entries
        stops = np.searchsorted(times, entries.times - system.slack)
        bounds, done, resume = np.searchsorted(stops[entries.place], np.arange(len(times) + 1)), 0, None
        for stop in np.union1d(stops, [len(times) - 1]):
            jump, before = self._advance(resume, times, done, stop + 1)
            self._early = self.mean[: self._size].copy(), before - self.mean[: self._size]
            here = [own for own in entries.exact if bounds[stop] <= own[0].start < bounds[stop + 1]]
            for entry in range(bounds[stop], bounds[stop + 1]):
                if not any(own.start <= entry < own.stop for own, _ in here):
                    self._read(entry, [], jump)
            # Replicates are one update, since a normal law forgets the shape that each of them leaves.
            for channel in dict.fromkeys(read.channel for _, read in here):
                replicates = [own for own in here if own[1].channel == channel]
                self._read(replicates[0][0].start, replicates, jump)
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
                if self._from_start is not None:
                    self._from_start, more = (
                        transition[:states, :states] @ self._from_start,
                        len(self.mean) - self._size,
                    )
                    transition, noise = block_diag(transition, np.eye(more)), np.pad(noise, ((0, more), (0, 0)))
                self.roots = [beliefs.predict(root, transition, noise) for root in self.roots]
                self.mean[:states] = path[:, node]
            if not np.isfinite(np.square(self.roots[-1]).sum()):
                raise flow.blow_up()
            place = int(np.searchsorted(times, nodes[node]))
            if first <= place < last and times[place] == nodes[node]:
                self._record(place)
        before = np.append(track.at(nodes[-1:], before=True)[:states, 0, 0, 0], self.mean[states : self._size])
        return flow.jumps_at(nodes[-1:])[1].sum(axis=0) * sensitivities.T, before

    def _record(self, place: int) -> None:
        x, sensitivities = self.variables(self.mean[:, None])
        sds = [norms(root[: self._size]) * sensitivities[:, 0] for root in self.roots]
        self.means[:, place], self.sds[:, place] = x[:, 0], beliefs.bounded(*sds[1:]) if sds[1:] else sds[0]

    def _start(self, scores: Array) -> tuple[Array, Array]:
        """`[state, draw]` at the start for `scores[unknown, draw]`, and the slopes in the first draw's scores."""
        system, (values, slopes) = self._study.system, self.unknowns.at(scores)
        tangents = system.initial.jacobian(system.start, values[:, :1])[: self._states, :, 0] * slopes[:, 0]
        return system.initial(system.start, values)[: self._states], tangents

    def _start_bends(self) -> bool:
        count = len(self.unknowns.mixing)
        steps = np.hstack([np.zeros((count, 1)), np.eye(count), -np.ones((count, 1))])
        with np.errstate(all="ignore"):
            starts, tangents = self._start(steps)
        return not np.allclose(starts - starts[:, :1], tangents @ steps, 0, 1e-9 * norms(tangents)[:, None])

    def _moved(self, moves: Array) -> tuple[Array, Array]:
        """The points for `moves[coordinate, draw]` of the root, and what the first one adds to the states' slopes.

        The tangent of a skewed start would cut off its tail, so the states follow the start itself.
        """
        points, states = self.mean[:, None] + self.roots[0] @ moves, self._states
        turn = np.eye(len(points))
        if self._from_start is not None:
            (old, slopes), (new, turned) = self._start(self.mean[states:, None]), self._start(points[states:])
            points[:states] += self._from_start @ (new - old - slopes @ (points - self.mean[:, None])[states:])
            turn[:states, states:] = self._from_start @ (turned - slopes)
        return points, turn

    def _seen(self, row: int, points: Array, jump: Array) -> tuple[Array, Array]:
        """The variables as this row's sensor meets them, and their slopes in the first of the points."""
        size, back = len(jump), np.eye(len(jump), len(points))
        points = points[:size]
        if self._study.system.sensors.before_inputs[row]:
            (mean, undone), back[:, :size] = self._early, back[:, :size] - jump
            points = points + undone[:, None] - jump @ (points - mean[:, None])
        x, sensitivities = self.variables(points)
        return x, sensitivities[:, :1] * back

    def _read(self, first: int, exact: list[tuple[slice, Observation]], jump: Array) -> None:
        """An iterated update: linearise again at the new mean, while that lowers the misfit.

        It takes the readings in `exact` together, or else the one entry.
        """
        entries, sensors = self._entries, self._study.system.sensors
        row, weight, time = entries.row[first], entries.weight[first], entries.times[entries.place[first]]

        def linearise(move: Array) -> tuple[Array, Array, float]:
            """The residuals, their slopes in the coordinates as they were, and the deviance."""
            point, turn = self._moved(move[:, None])
            x, back = self._seen(row, point, jump)
            if exact:
                misfit, slopes, deviance = map(
                    np.concatenate, zip(*(sensors.fitted(own, x) for _, own in exact), strict=True)
                )
            else:
                misfit = weight * (entries.value[first] - sensors.whitened(time, x)[[row]])
                slopes, deviance = weight * sensors.whitened_jacobian(time, x)[[row]], misfit**2
            return misfit[:, 0], slopes[:, :, 0] @ back @ turn, float(deviance.sum())

        move, share, unit = np.zeros(len(self.mean)), 1.0, np.eye(len(self.mean))
        misfit, sensor, cost = linearise(move)
        sign = np.sign(misfit[0])
        for _ in range(30):
            seen = sensor @ self.roots[0]
            left, strengths, right = np.linalg.svd(seen, full_matrices=False)
            step = (misfit + seen @ move) @ left * strengths / (1 + strengths**2) @ right - move
            if share**2 * (step @ step + np.square(seen @ step).sum()) < _CONVERGED:
                break
            trial, share = move + share * step, share / 2
            with contextlib.suppress(ProblemError, np.linalg.LinAlgError), np.errstate(all="ignore"):
                found = linearise(trial)
                if (new := found[2] + trial @ trial) < cost and np.isfinite(found[1]).all():
                    # Fisher's scoring takes far too short a step in a heavy tail, so a good step is doubled.
                    move, (misfit, sensor, _), cost, share = trial, found, new, 4 * share if exact else 1.0
        self._innovations[first] = sign * np.sqrt(max(cost, 0))
        x = self._seen(row, self._moved(move[:, None])[0], jump)[0]
        for own, read in exact:
            scores = sensors.misfit(read, x)[:, 0]
            self._innovations[own] = np.sqrt(scores**2 + move @ move / (len(exact) * len(scores)))

        def log_likelihood(moves: Array) -> Array:
            x = self._seen(row, self._moved(moves)[0], jump)[0]
            logs, possible = np.full(moves.shape[1], -np.inf), ~sensors.undefined(time, x).any(axis=0)
            logs[possible] = sum(sensors.log_likelihood(read, x[:, possible]) for _, read in exact)
            return logs

        matched = None
        if exact and len(self.roots) == 1:
            matched = moments.matched(self._study, log_likelihood, move, sensor @ self.roots[0])
        move, shrink = (matched.mean, matched.root) if matched else (move, unit)
        self.notices += [_NOT_NORMAL] if matched and matched.heavy and _NOT_NORMAL not in self.notices else []
        point, turn = self._moved(move[:, None])
        for one in () if matched else sensor:
            self.roots = [beliefs.read(root, one)[0] for root in self.roots]
        self.mean, self.roots = point[:, 0], [turn @ root @ shrink for root in self.roots]


def belief(study: Study, observations: Sequence[Observation], times: Array, widths: Array) -> Belief:
    trajectory = ExtendedFilter(study, Entries.of(study, observations), times, widths, spread_guesses=False)
    blind = ExtendedFilter(study, Entries.of(study, []), times[-1:], widths, spread_guesses=False)
    laws = ((part.means[:, -1], part.sds[:, -1]) for part in (blind, trajectory))
    densities, states = beliefs.normal_marginals(study.system.variables, *laws), len(study.system.states)
    densities |= trajectory.unknowns.marginals(trajectory.mean[states:], norms(trajectory.roots[-1])[states:])
    return Belief(trajectory.means, trajectory.sds, densities, trajectory.notices)
