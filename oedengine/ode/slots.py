"""From expression graphs to programs on numbered slots.

Every number becomes a slot, so models that differ only in their numbers share their compiled code.
"""

from collections import Counter
from collections.abc import Mapping, Sequence

from oedengine.expressions.graph import Node, apply, number, walk
from oedengine.ode.kernel.programs import Instruction, Program

# Up to this whole exponent, a power is a few products.
_MOST_PRODUCTS = 16


class Slots:
    """Hands out slots. What depends on the `steady` symbols alone is computed once for each draw, by `prepare`."""

    def __init__(self, steady: frozenset[str]) -> None:
        self.count = 0
        self.numbers: dict[float, int] = {}
        self.arrays: dict[str, int] = {}
        self.symbols: dict[str, int] = {}
        self.steady = steady
        self._prepared: dict[Node, int] = {}

    def take(self, count: int = 1) -> int:
        self.count += count
        return self.count - count

    def array(self, name: str, count: int, symbols: Sequence[Node] = ()) -> range:
        """Named slots in a row. The symbols read them."""
        first = self.arrays[name] = self.take(count)
        self.symbols |= {symbol.value: first + place for place, symbol in enumerate(symbols)}
        return range(first, first + count)

    def number(self, value: float) -> int:
        if value not in self.numbers:
            self.numbers[value] = self.take()
        return self.numbers[value]

    def prepared(self, node: Node) -> int:
        if node.is_number:
            return self.number(node.value)
        if node.operation == "symbol":
            return self.symbols[node.value]
        if node not in self._prepared:
            self._prepared[node] = self.take()
        return self._prepared[node]

    def program(self, outputs: Mapping[int, Node], symbols: Mapping[str, int] | None = None) -> Program:
        """Stores each expression in its slot. `symbols` moves some symbols to other slots."""
        return _Lowering(self, {**self.symbols, **(symbols or {})}, hoists=True).program(outputs)

    def prepare(self, outputs: Mapping[int, Node]) -> Program:
        """To be made last: it also computes what the other programs left to it."""
        prepared = {slot: node for node, slot in self._prepared.items()}
        return _Lowering(self, self.symbols, hoists=False).program(prepared | dict(outputs))


class _Lowering:
    def __init__(self, slots: Slots, symbols: Mapping[str, int], hoists: bool) -> None:
        self._slots, self._symbols, self._hoists = slots, symbols, hoists
        self._instructions: list[Instruction] = []
        self._places: dict[Node, int] = {}
        self._computed: dict[tuple[str, tuple[int, ...]], int] = {}

    def _is_ready(self, node: Node) -> bool:
        return not node.arguments or (self._hoists and node.symbols <= self._slots.steady)

    def _place(self, node: Node) -> int:
        if node.operation == "symbol":
            return self._symbols[node.value]
        return self._slots.prepared(node) if self._is_ready(node) else self._places[node]

    def _emit(self, operation: str, *arguments: int) -> int:
        if (operation, arguments) not in self._computed:
            self._computed[operation, arguments] = slot = self._slots.take()
            self._instructions.append((operation, slot, arguments))
        return self._computed[operation, arguments]

    def program(self, outputs: Mapping[int, Node]) -> Program:
        nodes = [node for node in walk(outputs.values()) if not self._is_ready(node)]
        uses = Counter([*outputs.values(), *(argument for node in nodes for argument in node.arguments)])
        fused = {node: product for node in nodes if (product := self._lone_product(node, uses))}
        skipped, read = set(fused.values()), {self._symbols[name] for node in outputs.values() for name in node.symbols}
        # A result is stored as soon as it is known, which frees its register, unless its slot is still to be read.
        early: dict[Node, list[int]] = {}
        for slot, node in outputs.items():
            if slot not in read and not self._is_ready(node):
                early.setdefault(node, []).append(slot)
        for node in nodes:
            if node not in skipped:
                self._places[node] = self._lower(node, fused.get(node))
                self._instructions += [("copy", slot, (self._places[node],)) for slot in early.get(node, ())]
        late = [(slot, node) for slot, node in outputs.items() if slot not in early.get(node, ())]
        self._instructions += [("copy", slot, (self._place(node),)) for slot, node in late]
        return Program(self._instructions, frozenset(outputs))

    def _lone_product(self, node: Node, uses: Counter[Node]) -> Node | None:
        """A term of this sum that nothing else uses, so that one instruction can multiply and add."""
        terms = {"+": node.arguments[::-1], "-": node.arguments[1:]}.get(node.operation, ())
        return next(
            (term for term in terms if term.operation == "*" and uses[term] == 1 and not self._is_ready(term)), None
        )

    def _lower(self, node: Node, product: Node | None) -> int:
        first, last = node.arguments[0], node.arguments[-1]
        if product:
            name = "add product" if node.operation == "+" else "subtract product"
            return self._emit(name, *map(self._place, (*product.arguments, first if product is last else last)))
        if node.operation == "/" and self._hoists and self._is_ready(last) and last.symbols <= self._slots.steady:
            return self._emit("*", self._place(first), self._place(apply("/", 1, last)))
        if node.operation == "^":
            return self._power(self._place(first), last)
        return self._emit(node.operation, *map(self._place, node.arguments))

    def _power(self, base: int, exponent: Node) -> int:
        power = exponent.value if exponent.is_number else None
        if power is None or abs(power) > _MOST_PRODUCTS or (power % 1 and abs(power) != 0.5):
            return self._emit("power", base, self._place(exponent), self._emit("log", self._emit("abs", base)))
        one = self._place(number(1))
        if power <= 0:
            return self._emit("/", one, self._power(base, number(-power))) if power else one
        if power <= 1:
            return base if power == 1 else self._emit("sqrt", base)
        half = self._power(base, number(power // 2))
        return self._emit("*", self._emit("*", half, half), base) if power % 2 else self._emit("*", half, half)
