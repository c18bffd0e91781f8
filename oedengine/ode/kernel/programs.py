"""Three ways to run a model's own arithmetic on the work space. The first two give the same digits."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from oedengine.arrays import Array
from oedengine.ode.kernel.code import INTEGER, Code, Memory, Target, Value, module
from oedengine.ode.kernel.elementary import OPERATIONS

_NUMBERED = {name: place for place, name in enumerate(OPERATIONS)}
Instruction = tuple[str, int, tuple[int, ...]]
"""An operation, the slot for its result, and its arguments' slots."""


@dataclass(frozen=True)
class Program:
    instructions: list[Instruction]
    results: frozenset[int]
    """The slots that others read afterwards."""

    @cached_property
    def table(self) -> Array:
        """For the interpreter: the count, then five numbers for each instruction."""
        rows = [(_NUMBERED[name], slot, *(*arguments, 0, 0)[:3]) for name, slot, arguments in self.instructions]
        return np.append(len(rows), np.array(rows, dtype=np.int64))


def straight_line(programs: Mapping[str, Program], target: Target) -> str:
    """A function for each program, with its intermediate values in registers."""
    functions = []
    for name, program in programs.items():
        code = Code(name, target)
        work, known = Memory(code.arguments[0]), dict[int, Value]()
        for operation, slot, arguments in program.instructions:
            values = (known[argument] if argument in known else work[argument] for argument in arguments)
            known[slot] = OPERATIONS[operation][1](*values)
            if slot in program.results:
                work[slot] = known[slot]
        functions.append(code)
    return module(*functions)


def _interpreter(target: Target) -> Code:
    """Runs a program's `table`, which needs no compiling."""
    code, operations = Code("interpret", target), list(OPERATIONS.values())
    work, table = Memory(code.arguments[0]), Memory(code.arguments[1], INTEGER, wide=False)
    with code.loop(table[0]) as index:
        row = table.after(index * 5 + 1)
        for case in code.cases(row[0], len(operations)):
            count, operation = operations[case]
            work[row[1]] = operation(*(work[row[2 + place]] for place in range(count)))
    return code


def _row_operations(target: Target) -> Code:
    """Runs a table of (target, factor, source, length, adds): it sets or adds a multiple of one row to another."""
    code = Code("combine_rows", target)
    work, table = Memory(code.arguments[0]), Memory(code.arguments[1], INTEGER, wide=False)
    with code.loop(table[0]) as index:
        row = table.after(index * 5 + 1)
        into, factor, source, length = work.after(row[0]), work[row[1]], work.after(row[2]), row[3]
        for adds in code.cases(row[4], 2):
            with code.loop(length) as entry:
                into[entry] = code.multiply_add(factor, source[entry], into[entry]) if adds else factor * source[entry]
    return code


def runners(target: Target) -> str:
    return module(_interpreter(target), _row_operations(target), Code("skip", target))
