"""A drift rewritten so that it is smooth within a step: each switch's side is a symbol, which the kernel holds.

A switch has a function s. The side of a comparison is the sign of s, and that of `floor` its whole part. Where both
sides push into a switch the path slides along it, with the blend of their drifts that keeps s still (Filippov).
"""

from collections.abc import Sequence
from dataclasses import dataclass

from oedengine.expressions.derivatives import gradients
from oedengine.expressions.graph import ONE, TIME, ZERO, Node, apply, rewrite, substitute, symbol, total, walk

# Sliding along several switches that act on each other doubles the drift for each. No more is added past this.
_MOST_NODES = 50_000


def where(test: Node, yes: Node | float, no: Node | float) -> Node:
    return apply("where", test, yes, no)


@dataclass
class Switch:
    index: int
    function: Node
    whole: bool
    """Whether its side is the function's whole part, not its sign."""
    jumps: bool = False
    """Whether the drift may jump here. At a kink, as of `max`, it only bends."""
    speeds: tuple[Node, Node] | None = None
    """ds/dt below and above, if the path can slide. While it does, `side` is the lower side."""

    def __post_init__(self) -> None:
        names = ("side", "sliding", "remembered", "fired upward", "fired downward")
        self.side, self.sliding, self.remembered, self.up, self.down = (
            symbol(f"{name} {self.index}") for name in names
        )

    @property
    def above(self) -> Node:
        return self.side + 1 if self.whole else ONE

    @property
    def below(self) -> Node:
        return self.side - 1 if self.whole else -ONE

    @property
    def guards(self) -> tuple[Node, Node]:
        """What falls below zero when the path leaves this side upward, and downward."""
        s, side = self.function, self.side
        if self.whole:
            up, down = side + 1 - s, s - side
        else:
            up, down = where(apply("<=", side, 0), -s, 1), where(apply("<=", 0, side), s, 1)
        if self.speeds:
            return where(self.sliding, -self.speeds[1], up), where(self.sliding, self.speeds[0], down)
        return up, down

    def flipped(self) -> tuple[Node, Node]:
        """The side and `sliding` after one of its guards fired. A crossing counts as sliding until it is released."""
        if not self.speeds:
            return where(self.up, self.above, where(self.down, self.below, self.side)), ZERO
        entered = where(self.down, self.below, self.side if self.whole else where(self.up, -1, self.side))
        side = where(self.sliding, where(self.up, self.above, self.side), entered)
        return side, where(self.up + self.down, ONE - self.sliding, self.sliding)

    def followed(self, active: Node) -> tuple[Node, Node]:
        """The same after a dose or another switch may have made its function jump."""
        jumped = active * (ONE - apply("finite", apply("==", self.function, self.remembered)))
        side = apply("floor" if self.whole else "sign", self.function)
        return where(jumped, side, self.side), where(jumped, 0, self.sliding)

    def released(self, active: Node) -> tuple[Node, Node]:
        """The same after sliding has ended, if a side no longer pushes into the switch."""
        if not self.speeds:
            return self.side, self.sliding
        sinks, rises = (ONE - apply("finite", apply("<", *pair)) for pair in ((0, self.speeds[0]), (self.speeds[1], 0)))
        free = active * self.sliding
        rising = free * rises * (ONE - sinks * self.down)
        return where(rising, self.above, self.side), where(free * (rises + sinks), 0, self.sliding)


class SwitchedDrift:
    def __init__(self, drift: Sequence[Node], states: Sequence[str], tests: Sequence[Node] = ()) -> None:
        """The switches in the events' `tests` are followed too."""
        self._states = list(states)
        self._switches: dict[object, Switch] = {}
        self._moving = {"t", *states}
        self._roots: dict[Node, Node] = {}
        self.plain = rewrite(drift, self._hold, self._moving)
        """Without sliding."""
        self.tests = rewrite(tests, self._hold, self._moving)
        self.switches = list(self._switches.values())
        self.drift = self.plain
        for switch in self.switches:
            if switch.jumps and not switch.function.symbols.isdisjoint(states) and len(walk(self.drift)) < _MOST_NODES:
                self._allow_sliding(switch)

    def _side(self, key: object, function: Node, whole: bool, jumps: bool) -> Node:
        if key not in self._switches:
            self._switches[key] = Switch(len(self._switches), function, whole)
            self._moving.add(self._switches[key].side.value)
        self._switches[key].jumps |= jumps
        return self._switches[key].side

    def _sign(self, low: Node, high: Node, jumps: bool) -> Node:
        """Of high − low. `x < 20` and `x >= 20` share a switch, or the path could not slide along it."""
        if (high, low) in self._switches:
            return -self._sign(high, low, jumps)
        return self._side((low, high), high - low, False, jumps)

    def _floor(self, value: Node) -> Node:
        return self._side(value, value, True, True)

    def _hold(self, node: Node) -> Node:
        if not node.arguments or node.symbols.isdisjoint({"t", *self._states}):
            return node
        name, first, last = node.operation, node.arguments[0], node.arguments[-1]
        if name in ("<", "<=", "==", "!="):
            return apply(name, 0, self._sign(first, last, True))
        if name in ("min", "max"):
            ordered = apply("<=", 0, self._sign(first, last, False))
            return where(ordered, first, last) if name == "min" else where(ordered, last, first)
        if name in ("abs", "sign"):
            sign = self._sign(ZERO, first, name == "sign")
            return sign if name == "sign" else sign * first
        if name in ("floor", "ceil"):
            return self._floor(first) if name == "floor" else -self._floor(-first)
        if name == "mod":
            return first - last * self._floor(first / last)
        if name == "sqrt" or (name == "^" and not (last.is_number and last.value % 1 == 0)):
            return self._rooted(node)
        return node

    def _rooted(self, node: Node) -> Node:
        """A trial step may take a root's argument below zero. There it counts as zero, and `undefined` judges it."""
        base, *exponent = node.arguments
        if base.symbols.isdisjoint({"t", *self._states}):
            return node
        clipped = where(apply("<", base, 0), 0, base)
        if exponent:
            clipped = where(apply("==", exponent[0], apply("floor", exponent[0])), base, clipped)
        rooted = apply(node.operation, clipped, *exponent)
        self._roots[rooted] = base
        return rooted

    def _speed(self, function: Node, drift: Sequence[Node]) -> Node:
        (slopes,) = gradients([function], frozenset({"t", *self._states}), finite=True)
        moves = dict(zip(self._states, drift, strict=True)) | {"t": ONE}
        return total([slope * moves[name] for name, slope in slopes.items()])

    def _allow_sliding(self, switch: Switch) -> None:
        earlier = [other for other in self.switches if other.speeds]
        lower = [*self.drift, *(speed for other in earlier for speed in other.speeds or ())]
        upper = substitute(lower, {switch.side.value: switch.above})
        count = len(self.drift)
        below, above = (self._speed(switch.function, drift[:count]) for drift in (lower, upper))
        if below is above:
            return
        share = below / (below - above)
        blends = [
            low if low is high else where(switch.sliding, low + share * (high - low), low)
            for low, high in zip(lower, upper, strict=True)
        ]
        self.drift, switch.speeds = blends[:count], (below, above)
        for place, other in enumerate(earlier):
            other.speeds = blends[count + 2 * place], blends[count + 2 * place + 1]

    def blurs(self, values: Sequence[Node], errors: Sequence[Node]) -> list[Node]:
        """How far each value may be off, given the states' errors and the rounding of t."""
        error = dict(zip(self._states, errors, strict=True)) | {"t": apply("abs", TIME) * 1e-15}
        return [
            total([apply("abs", slope) * error[name] for name, slope in slopes.items()])
            for slopes in gradients(values, frozenset(error), finite=True)
        ]

    def undefined(self, errors: Sequence[Node]) -> Node:
        """Above zero if the drift uses the root of a number that is further below zero than these errors explain."""
        blurs = dict(zip(self._roots, self.blurs(list(self._roots.values()), errors), strict=True))
        faults: dict[Node, Node] = {}
        for node in walk(self.plain):
            inner = [faults[argument] for argument in node.arguments]
            if node.operation == "where":
                inner = [inner[0], where(node.arguments[0], inner[1], inner[2])]
            if node in self._roots:
                inner.append(apply("<", self._roots[node] + blurs[node], node.arguments[0]))
            faults[node] = total(list(dict.fromkeys(inner)))
        return total([faults[root] for root in self.plain])
