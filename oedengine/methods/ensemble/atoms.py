"""The weighted draws of the unknowns on which every posterior is held."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy import special

from oedengine.arrays import Array
from oedengine.methods.ensemble import rules
from oedengine.methods.ensemble.focus import Focus, discrete_sizes
from oedengine.methods.ensemble.posterior import CHUNK, FURTHEST, Adapter, Cover, log_likelihood
from oedengine.methods.ensemble.solved import Expected, Solved
from oedengine.methods.sampled import generator_for
from oedengine.model.paths import Paths
from oedengine.model.sensors import Observation
from oedengine.model.track import Track
from oedengine.problem.rivals import probabilities
from oedengine.results import Notice
from oedengine.study import Study

MOST_ATOMS = 2**16
_MOST_LISTED = 256  # Discrete values that each get a whole rule for the continuous unknowns.
# Values of the wanted unknowns. Fewer average badly over a kink, and two replicas of them often err alike.
_FEWEST_WANTED = 64
# The most weight that the lightest atoms may take with them: usually, and where a heavy tail makes them count.
_DROPPED, _DROPPED_FROM_TAILS = 1e-9, 1e-20
# The solver's steps are kept for up to so many atoms, and up to so many numbers are read from them at once.
_MOST_TRACKED, _MOST_NUMBERS = 2**14, 2**24


@dataclass(frozen=True)
class Atoms:
    z: Array
    """`[coordinate, atom]`, in the prior's coordinates."""
    weights: Array
    half: Array
    labels: Array | None
    """In a product design, which value of the wanted unknowns each atom has."""
    label_half: Array | None
    """Likewise, `[atom]`: which of two independent replicas that value belongs to."""
    complete: bool
    """The prior is discrete and every value is here, so there is no error to estimate."""
    notices: tuple[Notice, ...]
    track: Track | None
    """Their paths, if they are small enough to keep."""
    solved: Solved

    def __len__(self) -> int:
        return len(self.weights)

    @cached_property
    def order(self) -> Array:
        """Evenly spread places in this order are evenly spread atoms."""
        return rules.neighbour_order(self.z)

    def paths(self, study: Study, times: Array) -> Iterator[tuple[Array, Paths]]:
        """Some of the atoms at a time, the heaviest first, with the variables that sensors and quantities use."""
        whole = self._tracked(study, times)
        for part in self._parts(study, times):
            yield part, whole.of(part) if whole else study.ode.prior_paths(self.z[:, part], times)

    def signals(self, study: Study, times: Array) -> Iterator[tuple[Array, Array]]:
        """Likewise, with g as `[row, time, atom]`."""
        system = study.system
        if system.runs or (self.track and _numbers(study, times) * len(self) <= _MOST_NUMBERS):
            yield from ((part, paths.signals(system)) for part, paths in self.paths(study, times))
            return
        t = times[:, None]
        for part in self._parts(study, times):
            g = self.solved.signals(part, times)
            lacking = (law.undefined(t, g[rows]) for rows, law in system.sensors.laws)
            if not np.isfinite(g).all() or any(found and found[0].any() for found in lacking):
                # That is harmless outside a sensor's windows. Inside them, the paths show its cause.
                g = study.ode.prior_paths(self.z[:, part], np.append(times, system.end)).signals(system)[:, :-1]
            yield part, g

    def _tracked(self, study: Study, times: Array) -> Paths | None:
        return self.track.paths(times) if self.track and _numbers(study, times) * len(self) <= _MOST_NUMBERS else None

    def _parts(self, study: Study, times: Array) -> Iterator[Array]:
        order = np.argsort(-self.weights, kind="stable")
        size = int(np.clip(_MOST_NUMBERS // 4 // _numbers(study, times), 16, CHUNK))
        for part in np.split(order, range(size, len(order), size)):
            study.runtime.check()
            yield part


def _numbers(study: Study, times: Array) -> int:
    """That one atom's path or signals take."""
    return len(times) * max(len(study.system.variables), len(study.system.sensors.row_channel))


class AtomPlacer:
    """Lays atoms of any fineness over the posterior of some observations."""

    def __init__(
        self,
        study: Study,
        focus: Focus,
        observations: Sequence[Observation],
        quantities: Callable[[Array], Array],
        earlier: Cover | None = None,
        most: int = MOST_ATOMS,
    ) -> None:
        """`quantities(z)[quantity, draw]` are those whose tails the atoms must reach."""
        self._study, self._observations, self._most = study, observations, most
        self._sizes, self.expected = discrete_sizes(study.system), Expected()
        self.discrete = self._sizes > 0
        adapter = Adapter(study, observations, focus.rotation, ~self.discrete)
        bulk = adapter.to_data(earlier)
        self.cover: Cover = bulk, len(observations)
        self._proposal = adapter.to_tails(bulk, quantities)
        self.heavy_tailed, self.mixed = self._proposal is not bulk, len(self._proposal) > 1
        # Atoms of different components share no values, so a product design cannot serve.
        self.focus = Focus(focus.rotation, binned=True) if focus.leading and len(self._proposal) > 1 else focus
        self._free = int((~self.discrete).sum())
        self._values = math.prod(int(size) for size in self._sizes[self.discrete])
        independent = not self.discrete.any() or ((study.system.prior.mixing != 0).sum(axis=1) <= 1).all()
        few = self._values <= (_MOST_LISTED if self._free else MOST_ATOMS)
        self._lists = bool(independent and (few or study.system.runs))

    def size(self, level: int) -> int:
        """Roughly how many atoms that level has."""
        if self._lists and not self._free:
            return self._values
        if self._study.problem.solver.atoms:
            return self._study.problem.solver.atoms
        first = {1: 64, 2: 512}.get(self._free, 2048) if self._lists else 2048
        first = max(first, 2048) if self.focus.binned or self.focus.leading else first
        first *= min(len(self._proposal), 8)
        return min(first * (self._values if self._lists else 1) << level, self._most)

    def _rule(self, size: int, generator: np.random.Generator) -> tuple[rules.Rule, Array | None, Array | None]:
        if wanted := self.focus.leading:
            # A few values of the wanted unknowns resolve their margin; the rest needs more atoms for each.
            count = 2 ** round(math.log2(size) * min(max(wanted / self._free, 0.4), 0.6))
            count = max(count, min(_FEWEST_WANTED, size // 8))
            outer = rules.replicated(np.ones(wanted, bool), max(count, 2), generator)
            inner = rules.replicated(np.ones(self._free - wanted, bool), max(size // count, 2), generator)
            labels = np.repeat(np.arange(len(outer.half)), len(inner.half))
            return rules.product(outer, inner), labels, outer.half[labels]
        if not self._lists or (self.focus.binned and self._free > 1):
            return rules.replicated(~self.discrete, size, generator), None, None
        parts = [rules.listed(int(count)) for count in self._sizes[self.discrete]]
        if self._study.problem.models:
            # The model is the first unknown.
            parts[0] = rules.weighted(np.array(probabilities(self._study.problem)))
        if self._free:
            parts.append(rules.replicated(np.ones(self._free, bool), max(size // self._values, 2), generator))
        rule = reduce(rules.product, parts)
        back = np.argsort(np.argsort(~self.discrete, kind="stable"))
        return rules.Rule(rule.points[back], rule.log_weights, rule.half), None, None

    def atoms(self, level: int, screened: bool = True) -> Atoms:
        """Unless `screened`, atoms that have been weighed by data are not solved again for a track and its warnings."""
        study, shares = self._study, self._proposal.shares
        generator = generator_for(study.problem.solver.seed, 100)
        laid = [self._rule(max(round(share * self.size(level)), 2), generator) for share in shares]
        (_, labels, label_half), parts = laid[0], [rule for rule, _, _ in laid]
        components = np.repeat(np.arange(len(parts)), [len(rule.half) for rule in parts])
        rule_weights = np.concatenate([special.log_softmax(rule.log_weights) for rule in parts])
        points = np.hstack([rule.points for rule in parts])
        points, logs = self._proposal.place(points, rule_weights + np.log(shares)[components], components)
        z, kept = self.focus.rotation @ points, np.flatnonzero(np.abs(points).max(axis=0) <= FURTHEST)
        if self._observations:
            logs[kept] += log_likelihood(study, self._observations, z[:, kept])
        weights = special.softmax(logs[kept])
        least = (_DROPPED_FROM_TAILS if self.heavy_tailed else _DROPPED) / len(kept)
        kept = kept[(weights >= min(least, np.sort(weights)[-2])) & (logs[kept] > -np.inf)]
        track, notices, solved = None, tuple[Notice, ...](), Solved(study, z[:, kept], self.expected)
        if not study.system.runs and (screened or not self._observations):
            untracked = len(kept) > _MOST_TRACKED or not study.ode.keeps_steps(len(kept))
            if untracked and solved.keeps and (found := solved.screen()) is not None:
                notices = found + self._failed_draws
            else:
                usable, track = study.ode.screen(study.ode.starts(z[:, kept]), weights=special.softmax(logs[kept]))
                kept, notices = kept[usable], track.notices + self._failed_draws
                track, solved = (
                    None if untracked or not track.solution else track,
                    Solved(study, z[:, kept], self.expected),
                )
        labels, label_half = (None if part is None else part[kept] for part in (labels, label_half))
        weights, half = np.maximum(special.softmax(logs[kept]), 1e-25), np.concatenate([rule.half for rule in parts])
        complete = self._lists and not (self._free or study.system.runs)
        return Atoms(z[:, kept], weights, half[kept], labels, label_half, complete, notices, track, solved)

    @cached_property
    def _failed_draws(self) -> tuple[Notice, ...]:
        """With data the atoms avoid where the model fails, so the share that does is counted on the prior."""
        if not self._observations:
            return ()
        z = generator_for(0, 105).standard_normal((len(self.discrete), 2048))
        return self._study.ode.screen(self._study.ode.starts(z))[1].notices
