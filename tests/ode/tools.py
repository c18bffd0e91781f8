"""Solving equations that are written as text, without a problem round them."""

import numpy as np

from oedengine.expressions.graph import symbol
from oedengine.expressions.parser import parse
from oedengine.ode.doses import Doses
from oedengine.ode.kernel.frame import Action
from oedengine.ode.solver import Settings, Solver, Start
from oedengine.runtime import Runtime

SCHEMES = ("explicit", "stiff")


class Equations:
    """`drift` maps each state to its slope. `doses` are (state, time, amount, duration) of known numbers."""

    def __init__(self, drift, parameters=(), doses=()):
        self.names, self.size = [*drift, *parameters], len(drift)
        scope = {name: symbol(name) for name in self.names}
        self.nodes = [parse(str(text), 10**6, 200).build(scope) for text in drift.values()]
        self._state = np.array([self.names.index(dose[0]) for dose in doses], dtype=int)
        self._doses = np.array([[*dose[1:], 0] for dose in doses], dtype=float).reshape(-1, 4)
        self._inputs = np.column_stack(np.broadcast_arrays(self._state, Action.ADD, 1, self._doses[:, 2] > 0))
        infused = np.unique(self._state[self._doses[:, 2] > 0]).tolist()
        self.solver = Solver(self.nodes, list(drift), list(parameters), infused)

    def solve(self, x, times, scheme="explicit", relative=1e-9, tangents=False, threads=1, floor=1e-6, **options):
        """`x` is `[variable]` or `[variable, draw]`. With `tangents`, there is a column for each variable."""
        x = np.array(x, dtype=float).reshape(len(self.names), 1, -1)
        if tangents:
            x = np.concatenate([x, np.eye(len(x))[:, :, None] * np.ones(x.shape[2])], axis=1)
        values = np.zeros((len(self._state), 4, x.shape[1], 1))
        values[:, :, 0, 0] = self._doses
        doses = Doses.of_inputs(self.size, self._inputs, values, 0.0)
        times = np.array(times, dtype=float)
        settings = Settings(scheme, relative, np.ones(self.size), np.full(self.size, floor), 1000, 100_000, 100_000)
        start = Start(x, doses, 0.0, times[-1], 1e-9 * times[-1])
        return self.solver.solve(start, times, settings, Runtime(threads), retry=False, **options)

    def path(self, *arguments, **options):
        """`[state, column, time]` of one draw."""
        solution = self.solve(*arguments, **options)
        assert not solution.failed.any(), (solution.status, solution.end(0))
        return solution.values[0, : self.size, :, :, 0]

    def differences(self, x, times, step=1e-5, **options):
        """`[state, variable, time]`: central differences of the path."""
        shifts = step * np.eye(len(x))
        both = self.solve(np.array(x)[:, None] + np.hstack([shifts, -shifts]), times, relative=1e-12, **options)
        up, down = np.split(both.values[0, : self.size, 0], 2, axis=2)
        return ((up - down) / (2 * step)).swapaxes(1, 2)
