"""Functions of a path in expressions.

Without process noise, a path follows from the unknowns, the random effects and the controls. So each call becomes an
operation on those, which solves the equations for itself, and the methods treat it as any other arithmetic.
"""

import re
from collections.abc import Callable
from functools import cached_property
from itertools import count
from typing import TYPE_CHECKING

import numpy as np

from oedengine.arrays import Array
from oedengine.errors import ProblemError, quote
from oedengine.expressions.function import Function
from oedengine.expressions.graph import (
    PATH_FUNCTIONS,
    PATH_MARKS,
    TIME,
    Computed,
    Node,
    apply,
    number,
    rewrite,
    substitute,
    symbol,
    walk,
)
from oedengine.model.prior import median
from oedengine.problem.format import Problem
from oedengine.problem.names import Scope, expressions_of
from oedengine.problem.shapes import path_of
from oedengine.results import Notice
from oedengine.runtime import Runtime

if TYPE_CHECKING:
    from oedengine.model.system import System

_CALL = re.compile(rf"\b({'|'.join(PATH_FUNCTIONS)})\s*\(|controls=\{{'", re.IGNORECASE)
_SERIAL = count()
_CHECKED_DRAWS = 256  # On which `first_time` is tried, to see how often its test never holds.


def follows_paths(problem: Problem) -> bool:
    """Whether it may hold a function of a path, or a quantity under controls of its own."""
    observed = [sensor.observes for sensor in problem.sensors.values()]
    parts = (problem.definitions, observed, problem.objective.of, problem.constraints, problem.reaches)
    return bool(_CALL.search(repr(parts)))


class _Inside(Runtime):
    """One thread, since an expression may be evaluated on any. It stops when the run does."""

    outer: Runtime | None = None

    def check(self) -> None:
        if self.outer:
            self.outer.check()


class Measures:
    def __init__(self, system: "System", free_scope: Callable[[], Scope]) -> None:
        """In `free_scope`, the controls and the random effects are symbols."""
        self._system, self._free_scope, self._runtime = system, free_scope, _Inside(1)
        self._operations: dict[tuple[str, Node, int], tuple[Computed, list[str]]] = {}

    def obey(self, runtime: Runtime) -> None:
        self._runtime.outer = runtime

    @cached_property
    def _scope(self) -> Scope:
        return self._free_scope()

    def resolve(self, text: str, read_at: Array | None = None) -> Node:
        node, system = self._resolved(text, self._scope.compile(text), read_at), self._system
        return node if system.free else self._fixed(node, system.controls.typical())

    def under(self, text: str, settings: Array) -> Node:
        """For the typical subject under these settings, whatever the design's are."""
        node, system = self._resolved(text, self._scope.compile(text), None), self._system
        if not node.symbols.isdisjoint(system.states):
            node = self._call(text, "at", node, [TIME if system.problem.objective.running else number(system.end)])
        return self._fixed(node, settings)

    def _fixed(self, node: Node, settings: Array) -> Node:
        values = dict(zip(self._system.controls.variables, settings.tolist(), strict=True))
        return substitute([node], values | dict.fromkeys(self._system.effects.variables, 0.0))[0]

    def _fault(self, text: str, message: str) -> ProblemError:
        places = (place for place, own in expressions_of(self._system.problem.document()) if own == text)
        return ProblemError.at(path_of(next(places, ("of",))), message)

    def _resolved(self, text: str, root: Node, read_at: Array | None) -> Node:
        system = self._system

        def rule(node: Node) -> Node:
            if node.operation not in PATH_FUNCTIONS:
                return node
            _, inner, *bounds = node.arguments
            if node.operation != "at":
                bounds += [number(system.start), number(system.end) if read_at is None else TIME][len(bounds) :]
            self._check_bounds(text, node.operation, bounds, read_at)
            return self._call(text, node.operation, inner, bounds)

        return rewrite([root], rule, PATH_MARKS)[0]

    def _check_bounds(self, text: str, kind: str, bounds: list[Node], read_at: Array | None) -> None:
        system = self._system
        for name in sorted({name for bound in bounds for name in bound.symbols} & set(system.states)):
            raise self._fault(text, f"the times of {kind} cannot use the state {quote(name)}")
        for bound in bounds:
            if bound.is_number and bound.value < system.start - system.slack:
                raise self._fault(text, f"{kind} reaches back to {bound.value:g}, before time.start ({system.start:g})")
        times = np.array([system.end]) if read_at is None else read_at
        typical = [self._fixed(bound, system.controls.typical()) for bound in bounds]
        typical = substitute(typical, {name: median(system.prior.laws[name]) for name in system.parameters})
        if any(bound.symbols - {"t"} for bound in typical):
            return
        values = Function.of(typical, [], [""] * len(typical))(times)
        for first, last in values.T[values[0] > values[-1]][:1]:
            raise self._fault(text, f"{kind} ends ({last:g}) before it starts ({first:g})")
        for late in np.flatnonzero(values[-1] > times + system.slack)[:1] if read_at is not None else ():
            message = f"a reading at t = {times[late]:g} cannot use the later time {values[-1, late]:g}"
            raise self._fault(text, f"{message}; end {kind} at t, or give the sensor windows")

    def _call(self, text: str, kind: str, inner: Node, bounds: list[Node]) -> Node:
        from oedengine.model.courses import Course, placeholders

        system, problem = self._system, self._system.problem
        noise = any(state.diffusion for state in problem.states.values())
        if (
            problem.simulations
            or noise
            or (problem.linear and any(map(any, problem.linear.diffusion_covariance or [])))
        ):
            cause = "simulations; give it as an output" if problem.simulations else "process noise; make it a state"
            raise self._fault(text, f"{kind} follows the equations' own path, so it cannot be used with {cause}")
        # Inner calls and a site's coordinates are constants along the path, and reach it as further parameters.
        sites = [symbol(name) for name in sorted(inner.symbols) if self._scope.kinds.get(name) == "site coordinate"]
        givens = [node for node in walk([inner]) if isinstance(node.operation, Computed)] + sites
        if any("t" in node.symbols for node in givens):
            raise self._fault(text, f"a function of a path inside {kind} must have times that do not use t")
        names = placeholders(problem, len(givens))
        for given, name in reversed(list(zip(givens, names, strict=True))):
            inner = _replaced(inner, given, symbol(name))
        if (key := (kind, inner, len(givens))) not in self._operations:
            course = Course(problem, kind, inner, len(givens), self._runtime)
            self._operations[key] = Computed(f"{kind} {next(_SERIAL)}", course.values, course.slopes), course.sources
        operation, sources = self._operations[key]
        # `predict` keeps no origins, and starts from the medians.
        nodes = {name: number(median(system.prior.laws[name])) for name in system.states if name in system.prior.laws}
        nodes |= {state: symbol(name) for name, state in system.origins.items()} | dict(zip(names, givens, strict=True))
        return apply(operation, bounds[0], bounds[-1], *(nodes.get(name) or symbol(name) for name in sources))

    def notices(self, quantities: Function) -> tuple[Notice, ...]:
        """Whether some test of `first_time` never holds."""
        system = self._system
        calls = [node for node in walk(quantities.entries.values()) if node.operation.startswith("first_time")]
        if not calls:
            return ()
        shape = (system.prior.dimension, _CHECKED_DRAWS if system.prior.dimension else 1)
        x = system.initial(system.start, system.prior.draw(np.random.default_rng(0).standard_normal(shape)))
        times = Function.of(calls, system.variables, [""] * len(calls))(system.end, x)
        if not (share := float((times >= system.end - system.slack).any(axis=0).mean())):
            return ()
        when = f"For {max(share, 0.01):.0%} of the prior the" if share < 1 else "The"
        message = f"{when} test of first_time never holds, so its time is taken as the horizon's end ({system.end:g})."
        return (Notice(code="never_reached", message=f"{message} Lengthen the horizon, or change the test."),)


def _replaced(root: Node, old: Node, new: Node) -> Node:
    return rewrite([root], lambda node: new if node is old else node, old.symbols)[0]
