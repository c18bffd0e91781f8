"""Linear dynamics, or dynamics linearised along one path, as steps x ← F x + N(0, Q) between any times."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from oedengine.arrays import NOTHING, Array
from oedengine.errors import ProblemError, quote
from oedengine.methods.gaussian.algebra import positive, roots
from oedengine.methods.gaussian.kernels import append_steps, exact_steps
from oedengine.model.jumps import jumps_along
from oedengine.model.track import Track
from oedengine.ode.kernel.frame import Action
from oedengine.results import Notice
from oedengine.study import Study

NO_MATRICES = np.empty((0, 0, 0))
_GAUSS = 0.5 + np.array([-1, 1]) * 3**0.5 / 6
# The fourth-order commutator-free Magnus scheme: two half steps, each with a blend of the Gauss points.
_BLENDS = 0.5 + np.array([[1, -1], [-1, 1]]) * 3**0.5 / 3
Step = tuple[Array, Array]  # F and Q.


@dataclass(frozen=True)
class Steps:
    """Tables of the distinct steps."""

    transitions: Array
    noises: Array
    index: Array
    """`[node]`: the step that leads to it, or −1 if nothing moves."""
    lengths: Array
    """Of each distinct step, if the coefficients are constant."""

    @cached_property
    def noise_roots(self) -> Array:
        return roots(self.noises)

    @classmethod
    def still(cls, nodes: int) -> "Steps":
        return cls(NO_MATRICES, NO_MATRICES, np.full(nodes, -1), NOTHING)


def integrate(study: Study, drifts: Array, diffusions: Array, lengths: Array, areas: bool = False) -> list[Array]:
    """F, Q and, if asked, ∫Q dt for constant coefficients. One L or Σ may serve all lengths."""
    size = drifts.shape[-1]
    found = [np.empty((len(lengths) * wanted, size, size)) for wanted in (True, True, areas)]
    block = max(1, 10**8 // (size + 6) ** 3)
    for first in range(0, len(lengths), block):
        study.runtime.check()
        part = slice(first, first + block)
        given = (np.ascontiguousarray(stack[part] if len(stack) > 1 else stack) for stack in (drifts, diffusions))
        exact_steps(*given, lengths[part], *(stack[part] for stack in found))
    return found


def by_length(size: int, compute: Callable[[Array], list[Array]]) -> Callable[[Array], list[Array]]:
    """Remember recent steps of a large model, since a plan's moves leave most lengths as they were."""
    if size < 16:
        return compute
    single = lru_cache(max(4, 4_000_000 // size**2))(lambda length: compute(np.array([length])))

    def gather(lengths: Array) -> list[Array]:
        found = [single(length) for length in lengths.tolist()] or [compute(lengths)]
        return [np.concatenate(stacks) for stacks in zip(*found, strict=True)]

    return gather


class Flow:
    """Steps for deviations of the model's variables from a track; without one, the model must be linear.

    With `offset`, a last variable that is always 1 carries forcing and inputs, so that F moves means too.
    """

    def __init__(self, study: Study, track: Track | None = None, offset: bool = False) -> None:
        system = study.system
        self._study, self._track, self._offset = study, track, offset
        self.size = len(system.variables) + offset
        self._span = (track.start, track.stop) if track else (system.start, system.end)
        self.notices = list(track.notices if track else ())
        """Complete once steps have been taken."""
        self._gather_inputs()
        symbols = system.drift.jacobian.symbols | system.diffusion.symbols
        self.constant = not (symbols or len(self._rate_times) or (offset and "t" in system.drift.symbols))
        if self.constant:
            self.drift, self.diffusion = self._coefficients(np.array([self._span[0]]))
            self._exact = by_length(self.size, lambda lengths: integrate(study, self.drift, self.diffusion, lengths))

    def _gather_inputs(self) -> None:
        """`jumps[i]` is what happens at `jump_times[i]`, less the identity; `_rates` what infusions add to L."""
        system, count, track = self._study.system, len(self._study.system.variables), self._track
        doses = system.inputs.doses(track.initial if track else np.zeros((count, 1)), np.eye(count)[:, :, None])
        columns = np.roll(np.arange(count + 1), -1)[: self.size]
        when, reached = doses.time[:, 0, 0], doses.time[:, 0, 0] <= self._span[1] + system.slack

        def square(rows: Array) -> Array:
            return np.pad(rows[:, columns, 0], ((0, self.size - len(rows)), (0, 0)))

        given = np.unique(when[reached & doses.jump[:, columns, 0].any(axis=1)])
        jumps = {time: square(doses.given(np.nextafter(time, -np.inf), time)) for time in given.tolist()}
        if track:
            plain = np.setdiff1d(when, when[doses.time[:, 1:, 0].any(axis=1) | (doses.action != Action.ADD)])
            jumps |= jumps_along(self._study.ode, track, plain, np.setdiff1d(when, plain))
        self.jump_times = np.array(sorted(jumps))
        self.jumps = np.array([jumps[time] for time in sorted(jumps)]).reshape(-1, self.size, self.size)
        self._rate_times = np.unique(when[reached & doses.rate[:, columns, 0].any(axis=1)])
        self._rates = np.array([square(doses.flowing(time)) for time in (-np.inf, *self._rate_times)])

    def jumps_at(self, times: Array) -> tuple[Array, Array]:
        """Which of the ascending times have a kick, and those kicks. The inverse of I + kick is I − kick."""
        slack = self._study.system.slack
        place = np.minimum(np.searchsorted(times, self.jump_times - slack), len(times) - 1)
        met = np.abs(times[place] - self.jump_times) <= slack
        which, place = np.unique(place[met], return_inverse=True)
        jumps = np.zeros((len(which), self.size, self.size))
        np.add.at(jumps, place, self.jumps[met])
        return which, jumps

    def _coefficients(self, times: Array) -> tuple[Array, Array]:
        system, states, count = self._study.system, len(self._study.system.states), len(self._study.system.variables)
        x = self._track.at(times)[:, 0, :, 0] if self._track else np.zeros((count, len(times)))
        drift = self._rates[np.searchsorted(self._rate_times, times)]
        diffusion = np.zeros_like(drift)
        if states:
            drift[:, :states, :count] += system.drift.jacobian.finite(times, x).transpose(2, 0, 1)
        if states and self._offset:
            drift[:, :states, count] += system.drift.finite(times, x).T
        if system.noisy:
            diffusion[:, :states, :states] = system.diffusion.covariance(times, x).transpose(2, 0, 1)
        return drift, diffusion

    def steps(self, nodes: Array) -> Steps:
        """Steps between ascending nodes, which must hold the kicks' times. Each ends after the kick there."""
        if self.constant:
            # Lengths that differ by rounding alone are one step.
            mantissa, exponent = np.frexp(np.diff(nodes))
            lengths, index = np.unique(np.ldexp(np.round(mantissa * 2.0**38), exponent - 38), return_inverse=True)
            transitions, noises = self._exact(lengths)[:2]
        else:
            lengths, index = NOTHING, np.arange(len(nodes) - 1)
            transitions, noises = self._varying(nodes)
        index = np.append(-1, index)
        if len(self.jump_times):
            which, jumps = self.jumps_at(nodes)
            jumps, which = jumps[which > 0], which[which > 0]
            plain = index[which]
            index[which] = len(transitions) + np.arange(len(which))
            transitions = np.concatenate([transitions, transitions[plain] + jumps @ transitions[plain]])
            carried = np.eye(self.size) + jumps
            noises = np.concatenate([noises, carried @ noises[plain] @ carried.swapaxes(1, 2)])
            lengths = np.append(lengths, lengths[plain]) if self.constant else lengths
        if not (np.isfinite(transitions).all() and np.isfinite(noises).all()):
            raise self.blow_up()
        return Steps(transitions, noises, index, lengths)

    def blow_up(self) -> ProblemError:
        """Names the state that grows fastest."""
        system, times = self._study.system, np.linspace(*self._span, 9)
        rates, shapes = np.linalg.eig(self._coefficients(times)[0])
        time, mode = np.unravel_index(rates.real.argmax(), rates.shape)
        state = int(np.abs(shapes[time, : len(system.states), mode]).argmax())
        growth = f"it grows like exp({rates.real.max():.3g} t) near t = {times[time]:.4g}"
        message = (
            f"{quote(system.states[state])} blows up: {growth}; check the drift's signs, or end the horizon earlier"
        )
        return ProblemError.at(system.drift.paths[state], message)

    def _magnus(self, left: Array, right: Array) -> tuple[Array, Array]:
        """One step of the scheme on each interval."""
        joined, block = self._identities(len(left)), max(1, 1_000_000 // self.size**2)
        for first in range(0, len(left), block):
            early, lengths = left[first : first + block], (right - left)[first : first + block]
            sampled = self._coefficients((early[:, None] + lengths[:, None] * _GAUSS).ravel())
            blends = ((_BLENDS @ stack.reshape(len(early), 2, -1)).reshape(stack.shape) for stack in sampled)
            halves = integrate(self._study, next(blends), next(blends), np.repeat(lengths / 2, 2))
            pieces = np.arange(2 * len(early))
            append_steps(halves[0], halves[1], pieces, first + pieces // 2, *joined)
        return joined

    def _identities(self, count: int) -> tuple[Array, Array]:
        return np.tile(np.eye(self.size), (count, 1, 1)), np.zeros((count, self.size, self.size))

    def _varying(self, nodes: Array) -> tuple[Array, Array]:
        """Join the mesh's cells, and compute afresh the parts of those that a node cuts."""
        if len(nodes) < 2:
            return self._identities(0)
        mesh, cell_transitions, cell_noises = self._mesh
        bounds = np.union1d(nodes, mesh[(mesh > nodes[0]) & (mesh < nodes[-1])])
        cell = np.clip(np.searchsorted(mesh, bounds[:-1], side="right") - 1, 0, len(mesh) - 2)
        whole = (mesh[cell] == bounds[:-1]) & (mesh[cell + 1] == bounds[1:])
        cut = self._magnus(bounds[:-1][~whole], bounds[1:][~whole])
        cell[~whole] = len(cell_transitions) + np.arange(len(cut[0]))
        tables = np.concatenate([cell_transitions, cut[0]]), np.concatenate([cell_noises, cut[1]])
        joined = self._identities(len(nodes) - 1)
        append_steps(*tables, cell, np.searchsorted(nodes, bounds[:-1], side="right") - 1, *joined)
        return joined

    @cached_property
    def _mesh(self) -> tuple[Array, Array, Array]:
        """Bounds of cells on which one step of the scheme is accurate, and those steps."""
        system, (start, stop) = self._study.system, self._span
        horizon = system.end - system.start
        even = np.linspace(start, stop, 1 + max(1, round(64 * (stop - start) / horizon)))
        breaks = [even, system.switches, self._rate_times, self._track.step_ends() if self._track else NOTHING]
        bounds = np.unique(np.clip(np.concatenate(breaks), start, stop))
        left, right, scales = bounds[:-1], bounds[1:], np.zeros((2, self.size, self.size))
        # Linearising costs more accuracy than these looser bounds do.
        tight, loose, short = (1e-6, 1e-3, horizon / 512) if self._track else (1e-8, 2e-4, horizon / 4096)
        done: list[tuple[Array, ...]] = []
        room = len(left) + min(100_000, 20_000_000 // self.size**2)
        while len(left):
            middle, steps = (left + right) / 2, self._magnus(left, right)
            error = _disagreement(steps, self._magnus(left, middle), self._magnus(middle, right), scales)
            good = (error < np.where(right - left < short, loose, tight)) | (right - left < system.slack)
            room -= int(np.count_nonzero(~good))
            if room < 0:
                if not error.max() < loose:
                    when = f"t = {middle[error.argmax()]:.4g}"
                    message = (
                        f"The drift or diffusion changes too fast to follow closely near {when}, "
                        "so the value may be off by more than 0.1%."
                    )
                    self.notices.append(Notice(code="rough_coefficients", message=message))
                good[:] = True
            done.append((left[good], steps[0][good], steps[1][good]))
            left, right = np.append(left[~good], middle[~good]), np.append(middle[~good], right[~good])
        lefts, transitions, noises = (np.concatenate(parts) for parts in zip(*done, strict=True))
        order = np.argsort(lefts)
        return np.append(lefts[order], stop), transitions[order], noises[order]


def _disagreement(whole: Step, first: Step, second: Step, scales: Array) -> Array:
    """How far each step is from its two halves, each entry against the largest seen, which `scales` keeps."""
    with np.errstate(all="ignore"):
        halves = second[0] @ first[0], second[0] @ first[1] @ second[0].swapaxes(1, 2) + second[1]
        sd = np.sqrt(np.abs(np.diagonal(halves[1], axis1=1, axis2=2)))
        sizes = np.abs(second[0]) @ np.abs(first[0]), sd[:, :, None] * sd[:, None]
        errors = []
        for one, two, size, scale in zip(whole, halves, sizes, scales, strict=True):
            difference = np.abs(one - two)
            # A cell that is far off must not set the scale for the others.
            np.maximum(scale, np.where(difference < 0.1 * size, size, 0).max(axis=0), out=scale)
            errors.append((difference / positive(np.maximum(scale, size))).max(axis=(1, 2)))
    return np.nan_to_num(np.maximum(*errors), nan=np.inf)
