"""Arrays of expressions, evaluated for many times and draws at once."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from oedengine.arrays import NOTHING, Array
from oedengine.errors import ProblemError
from oedengine.expressions.derivatives import STEPS, gradients, is_affine
from oedengine.expressions.graph import ZERO, Curve, Node, apply, explain, implementation, walk

_RESTRICTED = ("log", "log10", "log2", "log1p", "sqrt", "^", "asin", "acos", "acosh", "atanh")


class Function:
    """An array of expressions in t and a list of variables.

    Call it with `t`, a number or an array, and `x[variable, *batch]`. It returns `[*shape, *batch]`, where the
    batch is that of `x` broadcast against `t`.
    """

    def __init__(
        self,
        entries: Mapping[int, Node],
        shape: tuple[int, ...],
        variables: Sequence[str],
        paths: Sequence[str],
    ) -> None:
        """`entries` are by flat index, and zero where left out. `paths` says where each row was written."""
        self.entries = {index: node for index, node in entries.items() if node is not ZERO}
        self.shape, self.variables, self.paths = shape, list(variables), paths
        self.symbols: frozenset[str] = frozenset().union(*(node.symbols for node in self.entries.values()))
        self._constant = np.zeros(math.prod(shape))
        varying = {}
        for index, node in self.entries.items():
            if node.is_number:
                self._constant[index] = node.value
            else:
                varying[index] = node
        self._nodes = walk(varying.values())
        slot = {node: position for position, node in enumerate(self._nodes)}
        self._outputs = [(index, slot[node]) for index, node in varying.items()]
        self._numbers = [node.value if node.is_number else None for node in self._nodes]
        row = {name: position for position, name in enumerate(self.variables)} | {"t": -1}
        self._inputs = [(slot[node], row[node.value]) for node in self._nodes if node.operation == "symbol"]
        last_use = {argument: node for node in self._nodes for argument in node.arguments}
        last_use |= dict.fromkeys(varying.values(), ZERO)
        # Each step lets go of what it was the last to use, so that large batches reuse their memory.
        self._steps: list[tuple[int, Callable[..., Any], list[int], list[int]]] = [
            (
                slot[node],
                implementation(node),
                [slot[argument] for argument in node.arguments],
                [slot[argument] for argument in node.arguments if last_use[argument] is node],
            )
            for node in self._nodes
            if node.arguments
        ]

    @classmethod
    def of(cls, nodes: Sequence[Node], variables: Sequence[str], paths: Sequence[str]) -> "Function":
        return cls(dict(enumerate(nodes)), (len(nodes),), variables, paths)

    def __call__(self, t: float | Array, x: Array = NOTHING) -> Array:
        batch = x.shape[1:] if isinstance(t, float) else np.broadcast_shapes(np.shape(t), x.shape[1:])
        values = self._numbers.copy()
        for slot, row in self._inputs:
            values[slot] = t if row < 0 else x[row]
        with np.errstate(all="ignore"):
            for slot, function, arguments, spent in self._steps:
                values[slot] = function(*[values[argument] for argument in arguments])
                for argument in spent:
                    values[argument] = None
        out = np.empty((len(self._constant), *batch))
        if len(self._outputs) < len(out):
            out.T[...] = self._constant
        for index, slot in self._outputs:
            out[index] = values[slot]
        return out.reshape(*self.shape, *batch)

    def finite(self, t: float | Array, x: Array = NOTHING) -> Array:
        """The values, or a ProblemError that says which expression failed, why, when and for which draw."""
        out = self(t, x)
        self.refuse(~np.isfinite(out), t, x)
        return out

    def refuse(self, bad: Array, t: float | Array, x: Array, reason: str | None = None) -> None:
        """Raise a ProblemError about the first place that `bad[*shape, *batch]` marks, if there is one."""
        if not bad.any():
            return
        batch = bad.shape[len(self.shape) :]
        index, *place = np.unravel_index(int(bad.argmax()), (len(self._constant), *batch))
        node = self.entries.get(int(index), ZERO)
        columns = {"t": t, **dict(zip(self.variables, x, strict=False))}
        values = {name: float(np.broadcast_to(column, batch)[tuple(place)]) for name, column in columns.items()}
        shown = [name for name in values if name in node.symbols or len(values) <= 9][:9]
        where = ", ".join(f"{name} = {values[name]:.4g}" for name in shown)
        path = self.paths[int(index) * self.shape[0] // len(self._constant)]
        raise ProblemError.at(path, f"at {where} it {reason or explain(node, values)}")

    @cached_property
    def jacobian(self) -> "Function":
        """The derivatives in the variables, with shape `[*shape, variable]`."""
        column = {name: position for position, name in enumerate(self.variables)}
        slopes = gradients(list(self.entries.values()), frozenset(self.variables))
        entries = {
            index * len(column) + column[name]: slope
            for index, gradient in zip(self.entries, slopes, strict=True)
            for name, slope in gradient.items()
        }
        paths = [f"{path} (its derivative)" for path in self.paths]
        return Function(entries, (*self.shape, len(column)), self.variables, paths)

    @cached_property
    def narrow_jacobian(self) -> tuple[Array, "Function"]:
        """The variables that it depends on, and the Jacobian in those alone."""
        whole, count = self.jacobian, len(self.variables)
        used = sorted({index % count for index in whole.entries})
        column = {variable: place for place, variable in enumerate(used)}
        entries = {index // count * len(used) + column[index % count]: node for index, node in whole.entries.items()}
        return np.array(used, dtype=int), Function(entries, (*self.shape, len(used)), self.variables, whole.paths)

    def row_symbols(self, row: int) -> frozenset[str]:
        width = len(self._constant) // self.shape[0]
        found = (self.entries.get(row * width + column, ZERO).symbols for column in range(width))
        return frozenset().union(*found)

    @cached_property
    def affine(self) -> bool:
        """Whether it is linear in the variables plus a term without them. Both may depend on t."""
        return is_affine(list(self.entries.values()), frozenset(self.variables))

    @cached_property
    def restricted(self) -> bool:
        """Whether it takes a log, a root or the like of a variable, and so may have no value for a range of them."""
        return any(
            node.operation in _RESTRICTED
            and node.arguments[0].symbols - {"t"}
            and not (node.operation == "^" and node.arguments[1].is_number and node.arguments[1].value % 1 == 0)
            for node in self._nodes
        )

    @property
    def steps(self) -> list[Node]:
        """Its parts that are flat between jumps, such as comparisons."""
        return [node for node in self._nodes if node.operation in STEPS or node.operation == "mod"]

    def switches(self, start: float, end: float) -> Array:
        """The times strictly between start and end at which a comparison in t alone changes, or a curve has a knot."""
        parts = [
            apply("floor", node.arguments[0] / node.arguments[1]) if node.operation == "mod" else node
            for node in self.steps
            if node.symbols == {"t"} and node.operation not in ("and", "or", "==", "!=")
        ]
        found = [NOTHING, *(node.operation.times for node in self._nodes if isinstance(node.operation, Curve))]
        for part in parts:
            outcome = Function.of([part], [], [""])
            grid = np.linspace(start, end, 20_001)
            sampled = outcome(grid)[0]
            (changes,) = np.nonzero(np.abs(np.diff(sampled)) > 0)
            early, late = grid[changes], grid[changes + 1]
            for _ in range(52):
                middle = (early + late) / 2
                same = outcome(middle)[0] == sampled[changes]
                early, late = np.where(same, middle, early), np.where(same, late, middle)
            found.append(late)
        times, margin = np.unique(np.concatenate(found)), 1e-12 * (end - start)
        return times[(times > start + margin) & (times < end - margin)]
