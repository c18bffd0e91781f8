"""A small language that writes LLVM IR, in which a real number is a vector with one draw in each lane.

Python's operators on a `Value` write instructions. `with code.loop(n)` and `with code.when(test)` write control flow,
while Python's own `for` and `if` are unrolled as the code is written.
"""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

REAL, INTEGER, TRUTH, POINTER = "double", "i64", "i1", "ptr"


@dataclass(frozen=True)
class Target:
    """The processor that the code is for."""

    triple: str
    processor: str
    features: str
    lanes: int

    @property
    def fuses(self) -> bool:
        """Whether it multiplies and adds with one rounding."""
        return "+fma" in self.features.split(",") or not self.triple.startswith(("x86", "i686"))


class Value:
    """A number, a truth or an address. A `wide` one has a lane for each draw."""

    def __init__(self, code: "Code", kind: str, wide: bool, name: str) -> None:
        self.code, self.kind, self.wide, self.name = code, kind, wide and code.lanes > 1, name

    @property
    def type(self) -> str:
        return self.code.type(self.kind, self.wide)

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    def __bool__(self) -> bool:
        raise TypeError("a Value is known only when the code runs; use Code.when or Code.select")

    def operate(self, other: "Operand", real: str, integer: str, kind: str = "", flip: bool = False) -> "Value":
        first, second = self.code.alike(other, self) if flip else self.code.alike(self, other)
        name = real if self.kind == REAL else integer
        return self.code.write(kind or self.kind, first.wide, f"{name} {first}, {second.name}")

    def __add__(self, other: "Operand") -> "Value":
        return self.operate(other, "fadd", "add")

    def __sub__(self, other: "Operand") -> "Value":
        return self.operate(other, "fsub", "sub")

    def __rsub__(self, other: float) -> "Value":
        return self.operate(other, "fsub", "sub", flip=True)

    def __mul__(self, other: "Operand") -> "Value":
        return self.operate(other, "fmul", "mul")

    def __truediv__(self, other: "Operand") -> "Value":
        return self.operate(other, "fdiv", "sdiv")

    def __rtruediv__(self, other: float) -> "Value":
        return self.operate(other, "fdiv", "sdiv", flip=True)

    def __neg__(self) -> "Value":
        return self * -1

    def __abs__(self) -> "Value":
        return self.code.intrinsic("fabs", self)

    def __lt__(self, other: "Operand") -> "Value":
        return self.operate(other, "fcmp olt", "icmp slt", TRUTH)

    def __le__(self, other: "Operand") -> "Value":
        return self.operate(other, "fcmp ole", "icmp sle", TRUTH)

    def __gt__(self, other: "Operand") -> "Value":
        return self.operate(other, "fcmp ogt", "icmp sgt", TRUTH)

    def __ge__(self, other: "Operand") -> "Value":
        return self.operate(other, "fcmp oge", "icmp sge", TRUTH)

    def equals(self, other: "Operand") -> "Value":
        return self.operate(other, "fcmp oeq", "icmp eq", TRUTH)

    def __and__(self, other: "Operand") -> "Value":
        return self.operate(other, "", "and")

    def __or__(self, other: "Operand") -> "Value":
        return self.operate(other, "", "or")

    def __invert__(self) -> "Value":
        return self.operate(1, "", "xor")

    def __lshift__(self, places: int) -> "Value":
        return self.operate(places, "", "shl")

    def __rshift__(self, places: int) -> "Value":
        return self.operate(places, "", "lshr")

    def cast(self, instruction: str, kind: str) -> "Value":
        return self.code.write(kind, self.wide, f"{instruction} {self} to {self.code.type(kind, self.wide)}")

    def lane(self, index: "Value | int") -> "Value":
        if not self.wide:
            return self
        return self.code.write(self.kind, False, f"extractelement {self}, {self.code.integer(index)}")

    def any(self) -> "Value":
        """Whether a test holds in some lane."""
        if not self.wide:
            return self
        packed = self.code.write(f"i{self.code.lanes}", False, f"bitcast {self} to i{self.code.lanes}")
        return ~packed.equals(0)


Operand = Value | float
Index = Value | int


class Memory:
    """An array in the running code."""

    def __init__(self, address: Value, kind: str = REAL, wide: bool = True) -> None:
        self.code, self.address, self._kind, self._wide = address.code, address, kind, wide
        self._type = self.code.type(kind, wide)

    def after(self, count: Index) -> "Memory":
        """The rest of the array, from this entry on."""
        offset = f"getelementptr {self._type}, {self.address}, {self.code.integer(count)}"
        return Memory(self.code.write(POINTER, False, offset), self._kind, self._wide)

    def __getitem__(self, index: Index) -> Value:
        return self.code.write(self._kind, self._wide, f"load {self._type}, {self.after(index).address}, align 8")

    def __setitem__(self, index: Index, value: Operand) -> None:
        stored = self.code.as_type(value, self._kind, self._wide)
        self.code.line(f"store {stored}, {self.after(index).address}, align 8")

    def put(self, index: Index, where: Value, value: Operand) -> None:
        """Store in some lanes, and leave the others."""
        self[index] = self.code.select(where, value, self[index])

    @property
    def numbers(self) -> "Memory":
        """The same memory, one lane at a time."""
        return Memory(self.address, self._kind, wide=False)


class Variable:
    """A value that changes as the code runs."""

    def __init__(self, code: "Code", first: Operand, kind: str = REAL, wide: bool = True) -> None:
        self._code, self._kind, self._wide = code, kind, wide
        with code.at_entry():
            self._address = code.write(POINTER, False, f"alloca {code.type(kind, wide)}")
        self.set(first)

    @property
    def value(self) -> Value:
        return self._code.write(
            self._kind, self._wide, f"load {self._code.type(self._kind, self._wide)}, {self._address}"
        )

    def set(self, value: Operand, where: Value | None = None) -> None:
        value = self._code.as_type(value, self._kind, self._wide)
        self._code.line(
            f"store {value if where is None else self._code.select(where, value, self.value)}, {self._address}"
        )


class Code:
    """One function, which takes two addresses and returns an integer."""

    def __init__(self, name: str, target: Target) -> None:
        self.name, self.target, self.lanes = name, target, target.lanes
        self.arguments = [Value(self, POINTER, False, f"%argument{index}") for index in range(2)]
        self.declarations: set[str] = set()
        self._entry: list[str] = []
        self._lines: list[str] = []
        self._count = 0
        self._exits: list[str] = []

    def __str__(self) -> str:
        head = f"define i64 @{self.name}({', '.join(map(str, self.arguments))}) nounwind {{"
        return "\n".join([head, *self._entry, *self._lines, "ret i64 0", "}"])

    def type(self, kind: str, wide: bool) -> str:
        return f"<{self.lanes} x {kind}>" if wide and self.lanes > 1 else kind

    def line(self, text: str) -> None:
        self._lines.append(text)

    def _label(self) -> str:
        self._count += 1
        return f"v{self._count}"

    def write(self, kind: str, wide: bool, instruction: str) -> Value:
        value = Value(self, kind, wide, f"%{self._label()}")
        self.line(f"{value.name} = {instruction}")
        return value

    @contextmanager
    def at_entry(self) -> Iterator[None]:
        """What is written here runs once, as the function begins."""
        lines, self._lines = self._lines, self._entry
        yield
        self._lines = lines

    def as_type(self, value: Operand, kind: str, wide: bool) -> Value:
        if not isinstance(value, Value):
            text = f"0x{struct.pack('>d', value).hex()}" if kind == REAL else str(int(value))
            return Value(self, kind, wide, f"splat ({kind} {text})" if wide and self.lanes > 1 else text)
        if value.wide or not wide or self.lanes == 1:
            return value
        vector = self.type(kind, True)
        first = self.write(kind, True, f"insertelement {vector} poison, {value}, i64 0")
        return self.write(kind, True, f"shufflevector {first}, {vector} poison, <{self.lanes} x i32> zeroinitializer")

    def integer(self, value: Index) -> Value:
        return self.as_type(value, INTEGER, False)

    def alike(self, *operands: Operand, wide: bool = False) -> list[Value]:
        values = [operand for operand in operands if isinstance(operand, Value)]
        kind, wide = values[0].kind if values else REAL, wide or any(value.wide for value in values)
        return [self.as_type(operand, kind, wide) for operand in operands]

    def select(self, test: Value, yes: Operand, no: Operand) -> Value:
        yes, no = self.alike(yes, no, wide=test.wide)
        return self.write(yes.kind, yes.wide, f"select {test}, {yes}, {no}")

    def larger(self, first: Value, second: Operand) -> Value:
        """The first, if either is NaN."""
        return self.select(first < second, second, first)

    def smaller(self, first: Value, second: Operand) -> Value:
        return self.select(first > second, second, first)

    def external(self, name: str, *arguments: Value) -> Value:
        """Call a function of reals that LLVM or the C library has."""
        result = arguments[0]
        self.declarations.add(f"declare {result.type} @{name}({', '.join(value.type for value in arguments)})")
        return self.write(REAL, result.wide, f"call {result.type} @{name}({', '.join(map(str, arguments))})")

    def intrinsic(self, name: str, *operands: Operand) -> Value:
        values = self.alike(*operands)
        return self.external(f"llvm.{name}.{f'v{self.lanes}' if values[0].wide else ''}f64", *values)

    def multiply_add(self, first: Value, second: Operand, third: Operand) -> Value:
        # Left to the optimiser, fusing would differ between versions of one computation, and so would their digits.
        return self.intrinsic("fma", first, second, third) if self.target.fuses else first * second + third

    def call(self, function: Value | str, first: Value, second: Value) -> Value:
        name = f"@{function}" if isinstance(function, str) else function.name
        return self.write(INTEGER, False, f"call i64 {name}({first}, {second})")

    def _branch(self, test: Value, yes: str, no: str) -> None:
        self.line(f"br {test}, label %{yes}, label %{no}")

    @contextmanager
    def when(self, test: Value) -> Iterator[None]:
        """Runs if the test holds in any lane."""
        body, end = self._label(), self._label()
        self._branch(test.any(), body, end)
        self.line(f"{body}:")
        yield
        self.line(f"br label %{end}\n{end}:")

    @contextmanager
    def repeat(self) -> Iterator[None]:
        """Runs until a `proceed_if` fails."""
        start, end = self._label(), self._label()
        self.line(f"br label %{start}\n{start}:")
        self._exits.append(end)
        yield
        self.line(f"br label %{start}\n{self._exits.pop()}:")

    def proceed_if(self, test: Value) -> None:
        """Leave the innermost loop unless the test holds in some lane."""
        onward = self._label()
        self._branch(test.any(), onward, self._exits[-1])
        self.line(f"{onward}:")

    @contextmanager
    def loop(self, stop: Index, first: Index = 0) -> Iterator[Value]:
        counter = Variable(self, first, INTEGER, wide=False)
        with self.repeat():
            index = counter.value
            self.proceed_if(index < stop)
            yield index
            counter.set(index + 1)

    def cases(self, choice: Value, count: int) -> Iterator[int]:
        """Yields each number below `count`, for the caller to write what runs if `choice` is that number."""
        labels, end = [self._label() for _ in range(count)], self._label()
        listed = " ".join(f"i64 {case}, label %{label}" for case, label in enumerate(labels))
        self.line(f"switch {choice}, label %{end} [{listed}]")
        for case, label in enumerate(labels):
            self.line(f"{label}:")
            yield case
            self.line(f"br label %{end}")
        self.line(f"{end}:")

    def finish(self, result: Index) -> None:
        self.line(f"ret {self.integer(result)}\n{self._label()}:")


def module(*functions: Code) -> str:
    declarations = sorted({line for function in functions for line in function.declarations})
    return "\n".join([*declarations, *map(str, functions)])
