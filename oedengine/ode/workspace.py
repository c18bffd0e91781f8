"""One thread's memory for the kernel, with the model's programs bound to it."""

import ctypes
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache

import numpy as np

from oedengine.arrays import Array
from oedengine.ode import compiler
from oedengine.ode.equations import Equations
from oedengine.ode.factors import SparseFactors
from oedengine.ode.kernel import driver, programs
from oedengine.ode.kernel.code import Target
from oedengine.ode.kernel.crossings import SAMPLES
from oedengine.ode.kernel.driver import SchemeName
from oedengine.ode.kernel.exponential import MOST_SQUARINGS
from oedengine.ode.kernel.frame import FIELDS, PROGRAMS, STAGES, Table

_CACHE_LINE = 8


def aligned(*shape: int) -> Array:
    """Zeros that start on a cache line. Pages that are never written cost no memory."""
    size = int(math.prod(shape))
    memory = np.zeros(size + _CACHE_LINE)
    first = -(memory.ctypes.data // 8) % _CACHE_LINE
    return memory[first : first + size].reshape(shape)


def target_with(lanes: int) -> Target:
    return replace(compiler.host(), lanes=lanes)


@cache
def kernel(scheme: SchemeName, target: Target) -> compiler.Library:
    return compiler.Library(driver.source(scheme, target), target, optimise=True)


@cache
def runners(target: Target) -> compiler.Library:
    return compiler.Library(programs.runners(target), target, optimise=True)


def compile_kernels() -> None:
    """All that is the same for every model."""
    for target in (target_with(1), compiler.host()):
        runners(target)
        for scheme in driver.SCHEMES:
            kernel(scheme, target)


class Layout:
    """Where each array lies, for a number of columns of sensitivities. The kernel's own follow the model's slots."""

    def __init__(self, equations: Equations, scheme: SchemeName, columns: int) -> None:
        self.equations, self.columns = equations, columns
        states, variables = equations.size, equations.size + len(equations.drift.parameters)
        sizes = {
            **dict.fromkeys(("floor", "new"), states),
            **dict.fromkeys(("column_x", "column_point"), variables * columns),
            **dict.fromkeys(("column_right", "column_stage", "column_new"), states * columns),
            "stages": states * STAGES,
            "column_stages": states * columns * STAGES,
            "samples": (equations.guards + equations.watches) * SAMPLES,
            "delay": columns,
            "upcoming": 2,
            "cursors": 2,
            "powers": (MOST_SQUARINGS + 1) * states**2 * (1 + columns) * (scheme == "exponential"),
        }
        self.places, self.size = dict(equations.slots.arrays), equations.slots.count
        for name, size in sizes.items():
            self.places[name], self.size = self.size, self.size + size

    def slots(self, variables: Array) -> Array:
        """`[variable, column]`: the slots of these variables, and in further columns of their sensitivities."""
        places, states = self.places, self.equations.size
        values = np.where(variables < states, places["x"] + variables, places["parameter"] + variables - states)
        return np.column_stack([values, places["column_x"] + self._entries(variables)])

    def stage_slots(self, states: Array) -> Array:
        values = self.places["stages"] + states * STAGES
        return np.column_stack([values, self.places["column_stages"] + self._entries(states) * STAGES])

    def _entries(self, variables: Array) -> Array:
        return variables[:, None] * self.columns + np.arange(self.columns)

    def row_tables(self, moved: Array) -> dict[str, Array]:
        """The programs on sensitivities. `moved[parameter, column]` says which can be other than zero."""
        equations, places, columns = self.equations, self.places, self.columns
        if not columns:
            return {}
        moved = np.vstack([np.ones((equations.size, columns), dtype=bool), moved])
        first, stop = moved.argmax(axis=1), (columns - moved[:, ::-1].argmax(axis=1)) * moved.any(axis=1)

        def rows(entries: Array, target: str, source: str | Array, adds: bool | Array = True) -> Array:
            row, variable, slot = entries.T
            origin = places[source] if isinstance(source, str) else source
            into, read = places[target] + row * columns, origin + variable * columns
            skipped, length = first[variable], stop[variable] - first[variable]
            return np.column_stack([into + skipped, slot, read + skipped, length, adds + 0 * row])

        tables = {"column_drift": rows(equations.products["jacobian"], "column_right", "column_point")}
        if "curvature" in equations.products:
            tables["column_curvature"] = rows(equations.products["curvature"], "column_right", "column_x")
        if "assign_jacobian" in equations.products:
            tables["column_assign"] = rows(equations.products["assign_jacobian"], "column_right", "column_x")
        if equations.elimination:
            forward, backward = equations.elimination
            adds = backward[:, 0] != backward[:, 1]
            source = np.where(adds, places["column_stage"], places["column_right"])
            passes = rows(forward, "column_right", "column_right"), rows(backward, "column_stage", source, adds)
            tables["column_solve"] = np.vstack(passes)
        return {name: np.append(len(table), table).astype(np.int64) for name, table in tables.items()}


class Workspace:
    def __init__(
        self, layout: Layout, target: Target, functions: dict[str, tuple[int, Array | None]], check: Callable[[], None]
    ) -> None:
        """`functions` gives programs their address and their table. `check` raises to stop the work."""
        self._layout, self._callbacks, self._raised = layout, list[object](), list[BaseException]()
        self.memory = aligned(layout.size, target.lanes)
        numbers = layout.equations.slots.numbers
        self.memory[list(numbers.values())] = np.array(list(numbers))[:, None]
        functions = functions | {"poll": self._callback(check)} | self._sparse_solves()
        entries = [functions.get(name, (runners(target).address("skip"), None)) for name in PROGRAMS]
        addresses = [(address, 0 if table is None else table.ctypes.data) for address, table in entries]
        self.table = Table()
        self.table.update({name: self.memory[place:] for name, place in layout.places.items() if name in FIELDS})
        self.table.update({"work": self.memory, "programs": np.array(addresses, dtype=np.uint64)})

    def view(self, name: str, count: int) -> Array:
        return self.memory[self._layout.places[name] :][:count]

    def _callback(self, work: Callable[[], None]) -> tuple[int, None]:
        raised = self._raised

        def calls() -> Iterator[int]:
            # An exception cannot pass through the kernel, so it waits here until the kernel has returned. Ctrl-C is
            # raised as soon as Python runs again, which only for a generator is inside the `try`.
            while True:
                try:
                    while True:
                        yield len(raised)
                        work()
                except GeneratorExit:
                    return
                except BaseException as error:
                    raised.append(error)

        next(waiting := calls())
        self._callbacks.append(function := ctypes.CFUNCTYPE(ctypes.c_int64)(waiting.__next__))
        return ctypes.cast(function, ctypes.c_void_p).value or 0, None

    def _sparse_solves(self) -> dict[str, tuple[int, None]]:
        equations, columns = self._layout.equations, self._layout.columns
        if not equations.sparse_pattern:
            return {}
        size, factors = equations.size, SparseFactors(equations.size, equations.sparse_pattern)
        matrix, shift = self.view("matrix", len(equations.sparse_pattern))[:, 0], self.view("shift", 1)
        slope, right, stage = (self.view(name, size) for name in ("slope", "right", "stage"))
        many = [self.view(name, size * columns).reshape(size, columns) for name in ("column_right", "column_stage")]

        def solve() -> None:
            with np.errstate(all="ignore"):
                factors.solve(slope + right, stage)

        return {
            "decompose": self._callback(lambda: factors.decompose(matrix, shift[0, 0])),
            "solve": self._callback(solve),
            "column_solve": self._callback(lambda: factors.solve(*many)),
        }

    def call(self, address: int) -> int:
        done = compiler.Signature(address)(self.table.numbers.ctypes.data, None)
        if self._raised:
            raise self._raised[0]
        return done
