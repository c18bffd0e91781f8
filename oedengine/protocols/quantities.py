"""What a study is to learn: the objective's quantities, and those that a target names."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from oedengine.arrays import Array
from oedengine.errors import ProblemError, quote
from oedengine.expressions.function import Function
from oedengine.expressions.graph import Node, substitute
from oedengine.problem.question import Target
from oedengine.problem.study_checks import targets_of
from oedengine.solving.precision import DEFAULT_ALPHA, estimates, power, sizes
from oedengine.study import Study


@dataclass(frozen=True)
class Goal:
    """A target, as the largest sd that each of some quantities may have."""

    path: str
    rows: Array
    sds: Array

    def slack(self, variances: Array) -> Array:
        """`[..., row]`: the log of how many times its sd could be; negative where the target is missed."""
        return np.log(self.sds) - np.log(np.clip(variances[..., self.rows], 1e-300, 1e300)) / 2


class Quantities:
    """The objective's come first. All are those of the typical subject at the end."""

    def __init__(self, study: Study) -> None:
        self._study, objective, system = study, study.objective, study.system
        self._targets = targets_of(study.problem)
        nodes: dict[str, Node] = dict(zip(objective.names, objective.quantities.entries.values(), strict=True))
        paths = list(objective.quantities.paths)
        for path, target in self._targets.items():
            for name in [name for name in target.of or [] if name not in nodes]:
                nodes[name] = system.scope.compile(name)
                paths.append(f"{path}.of")
        self.names = list(nodes)
        self.function = Function.of(list(nodes.values()), system.variables, paths)
        typical = substitute(list(nodes.values()), dict.fromkeys(system.effects.variables, 0.0))
        for name, node, path in zip(self.names, typical, paths, strict=True):
            if node.symbols.isdisjoint([*system.states, *system.parameters, *system.origins]):
                raise unlearnable(name, path)

    @cached_property
    def estimates(self) -> Array:
        return estimates(self._study, self.function)

    @cached_property
    def goals(self) -> dict[str, Goal]:
        return {path: self._goal(path, target) for path, target in self._targets.items()}

    @cached_property
    def binding(self) -> list[Goal]:
        """Those among the constraints."""
        return [goal for path, goal in self.goals.items() if path.startswith("constraints")]

    def _goal(self, path: str, target: Target) -> Goal:
        rows = np.array([self.names.index(name) for name in target.of or self._study.objective.names])
        if target.relative is not None:
            sds = target.relative * sizes(self.function, self.estimates)[rows]
        else:
            sds = np.abs(self.estimates[rows]) / _needed_ratio(target.power or 0, target.alpha or DEFAULT_ALPHA)
        for row in rows[~(sds > 0)][:1]:
            lacks = "no relative error" if target.relative else "no power beyond alpha"
            message = f"{quote(self.names[row])} is expected to be 0, so it has {lacks}; guess the size that matters"
            raise ProblemError.at(f"{path}.of", message)
        return Goal(path, rows, sds)

    def projections(self, values: Array) -> Array:
        """`[draw, quantity, unknown]`: the slopes in the prior's unknowns, at `values[unknown, draw]`."""
        study, function = self._study, self.function
        system = study.system
        x, tangents = system.initial.finite(system.start, values), system.initial.jacobian(system.start, values)
        if not function.symbols.isdisjoint(system.states):
            # The solver judges its error by tangents that are about as large as the states.
            units = np.where(values != 0, np.abs(values), 1)
            paths = study.ode.solve(x, np.array([system.end]), tangents * units)
            assert paths.tangents is not None
            x, tangents = paths.x[:, 0], paths.tangents[:, :, 0] / units
        function.finite(system.end, x)
        moving = len(system.states) + len(system.parameters) + len(system.origins)
        slopes = function.jacobian(system.end, x)
        function.jacobian.refuse(~np.isfinite(slopes) & (np.arange(len(x)) < moving)[:, None], system.end, x)
        return np.einsum("qvm,vum->mqu", slopes[:, :moving], np.nan_to_num(tangents[:moving]))


def unlearnable(name: str, path: str) -> ProblemError:
    message = "moves with no unknown that the subjects share; quantities are those of a subject whose effects are 0"
    return ProblemError.at(path, f"{quote(name)} {message}")


def _needed_ratio(wanted: float, alpha: float) -> float:
    """Of an estimate to its sd, for the power. The far tail adds so little that Newton's method needs few steps."""
    critical = -float(special.ndtri(alpha / 2))
    ratio = critical + float(special.ndtri(wanted))
    for _ in range(50):
        density = math.exp(-((ratio - critical) ** 2) / 2) - math.exp(-((ratio + critical) ** 2) / 2)
        ratio -= (power(ratio, alpha) - wanted) * math.sqrt(2 * math.pi) / density
    return ratio
