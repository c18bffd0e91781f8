"""A system's equations in libRoadRunner and in CasADi's CVODES."""

import operator
from collections.abc import Callable

import numpy as np

from oedengine.arrays import Array
from oedengine.expressions.graph import ZERO, walk
from oedengine.model.system import System

Peer = Callable[[Array, float], Array]
"""From `x[variable, draw]` at the start and a tolerance, to `[state, column, time, draw]` on the grid."""
# Both peers get our floor: an absolute tolerance that is this share of each state's size, times the relative one.
_FLOOR = 1e-6


def _drifts(system: System, leaf: Callable, operations: dict[str, Callable]) -> list:
    roots, found = [system.drift.entries.get(row, ZERO) for row in range(len(system.states))], {}
    for node in walk(roots):
        arguments = [found[argument] for argument in node.arguments]
        found[node] = operations[node.operation](*arguments) if arguments else leaf(node.value)
    return [found[root] for root in roots]


def roadrunner(system: System, sizes: Array) -> Peer:
    import libsbml
    import roadrunner

    names = {name: f"v{row}" for row, name in enumerate(system.variables)} | {"t": "time"}
    forms = {sign: f"({{}} {sign} {{}})" for sign in ("+", "-", "*", "/", "^", "<", "<=")}
    forms |= {"exp": "exp({})", "log": "ln({})", "where": "piecewise({1}, {0}, {2})"}
    drifts = _drifts(system, lambda leaf: names.get(leaf) or f"({leaf!r})", {k: v.format for k, v in forms.items()})
    document = libsbml.SBMLDocument(3, 1)
    model = document.createModel()
    for row, name in enumerate(system.variables):
        parameter = model.createParameter()
        parameter.setId(names[name]), parameter.setValue(1), parameter.setConstant(row >= len(drifts))
    for name, drift in zip(system.states, drifts, strict=True):
        rule = model.createRateRule()
        rule.setVariable(names[name]), rule.setMath(libsbml.parseL3Formula(drift))
    roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
    runner = roadrunner.RoadRunner(libsbml.writeSBMLToString(document))
    runner.timeCourseSelections = [names[name] for name in system.states]
    runner.integrator.maximum_num_steps = 10**6
    order = runner.model.getGlobalParameterIds()
    rows = [list(names.values()).index(name) for name in order]

    def solve(x: Array, tolerance: float) -> Array:
        # It scales a single absolute tolerance by each state's start, so they are set one by one.
        runner.integrator.relative_tolerance = tolerance
        for name, size in zip(system.states, sizes, strict=True):
            runner.integrator.setIndividualTolerance(names[name], tolerance * _FLOOR * size)
        found = []
        for start in x[rows].T:
            runner.model.setTime(system.start)
            runner.model.setGlobalParameterValues(start.copy())
            try:
                found.append(np.asarray(runner.simulate(system.start, system.end, len(system.grid))))
            except RuntimeError:
                found.append(np.full((len(system.grid), len(sizes)), np.nan))
        return np.transpose(found)[:, None]

    return solve


def cvodes(system: System, sizes: Array) -> Peer:
    """With forward sensitivities to all the prior's unknowns, which are its parameters and its start."""
    import casadi

    size = len(system.states)
    symbols = {name: casadi.SX.sym(f"v{row}") for row, name in enumerate([*system.variables, "t"])}
    operations = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv, "^": operator.pow}
    operations |= {"<": operator.lt, "<=": operator.le, "exp": casadi.exp, "log": casadi.log, "where": casadi.if_else}
    drifts = _drifts(system, lambda leaf: symbols[leaf] if isinstance(leaf, str) else casadi.SX(leaf), operations)
    stacked = casadi.vertcat(*symbols.values())
    equations = {"x": stacked[:size], "p": stacked[size:-1], "t": symbols["t"], "ode": casadi.vertcat(*drifts)}
    built: dict[float, Callable] = {}

    def solve(x: Array, tolerance: float) -> Array:
        """Here x is `[variable, column, draw]`."""
        columns = x.shape[1] - 1
        if tolerance not in built:
            options = {"reltol": tolerance, "abstol": tolerance * _FLOOR * sizes.min(), "max_num_steps": 10**6}
            options |= {"scale_abstol": False, "fsens_err_con": True, "disable_internal_warnings": True}
            integrator = casadi.integrator("paths", "cvodes", equations, system.start, system.grid, options)
            start, ways = casadi.MX.sym("start", len(x)), casadi.MX.sym("ways", len(x), columns)
            paths = integrator(x0=start[:size], p=start[size:])["xf"]
            built[tolerance] = casadi.Function("all", [start, ways], [casadi.jtimes(casadi.vec(paths), start, ways)])
        found = []
        for draw in x.T:
            try:
                found.append(np.asarray(built[tolerance](draw[0], draw[1:].T)))
            except RuntimeError:
                found.append(np.full((len(system.grid) * size, columns), np.nan))
        return np.reshape(found, (len(found), len(system.grid), size, columns)).transpose(2, 3, 1, 0)

    return solve
