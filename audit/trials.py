"""One problem put to the engine, and the verdict on what came back."""

import math
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from enum import Enum
from typing import Any

import oedengine
from audit.oracles import Truth, Unfit

# Relative errors that count as right.
EXACT = 0.001
SAMPLED = 0.005
# A sampled figure that states no error of its own, such as a precision.
UNSTATED = 0.02
# A sampled value is also allowed this many of its stated errors, which may be this wide at most.
ERRORS, WIDEST = 4, 0.03
# A plan must be worth this share of the budget of the oracle's best.
EFFICIENT = 0.98
# A plan's robustness must be told this closely, and have a warning below this.
ROBUSTNESS_ERROR, FRAGILE = 0.1, 0.5
# Information is judged relative to this many nats, when there is less.
LEAST_NATS = 0.3
# A correlation of estimates beyond this must be named.
STRONG = 0.95


class Verdict(Enum):
    RIGHT = "right"
    NEEDLESS = "right, with a needless warning"
    WARNED = "wrong, with a warning"
    WRONG = "wrong, without a warning"
    REFUSED = "falsely refused"
    UNFINISHED = "out of time"


def scale(kind: str, value: float, quantities: int = 1) -> float:
    """What an error in a value is relative to. An error in a log determinant is already relative."""
    return {"information": max(abs(value), LEAST_NATS), "logdet": 2.0 * quantities}.get(kind, abs(value))


def trusted(truth: Truth, size: float, tolerance: float = SAMPLED) -> Truth:
    """The oracle's answer, if its own error is well inside the tolerance."""
    if not truth.error <= tolerance * size / 4 or not math.isfinite(truth.value):
        raise Unfit
    return truth


def stated_error(scored: Any) -> float:
    return math.hypot(scored.standard_error, scored.discretisation_error)


def plan_times(plan: Any) -> list[float]:
    return sorted(reading.time for reading in plan.readings for _ in range(reading.count))


@dataclass
class Trial:
    """A family calls the engine through `run`, and then says what must hold."""

    calls: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[Any] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)
    passed: list[str] = field(default_factory=list)
    deserved: set[str] = field(default_factory=set)
    """Codes of warnings that the oracle has found to be true. They neither count as needless nor excuse a fault."""
    seconds: float = 0.0
    """Of processor time in the engine, over all calls."""

    def run(self, task: str, problem: dict[str, Any], design: Any = None) -> Any:
        self.calls.append({"task": task, "problem": problem} | ({} if design is None else {"design": design}))
        started = time.process_time()
        try:
            result = getattr(oedengine, task)(problem, *([] if design is None else [design]))
        finally:
            self.seconds += time.process_time() - started
        self.warnings += result.warnings
        pairs = getattr(result, "correlation", {})
        # That warning only points to figures, which the families of whole studies check.
        if any(abs(value) > STRONG for name, row in pairs.items() for other, value in row.items() if other != name):
            self.deserved.add("correlated")
        return result

    def require(self, holds: Any, claim: str) -> None:
        (self.passed if holds else self.faults).append(claim)

    def near(self, name: str, got: float | None, truth: Truth, allowed: float) -> None:
        holds = got is not None and abs(got - truth.value) <= allowed + 3 * truth.error
        shown = "null" if got is None else f"{got:.6g}"
        self.require(holds, f"{name} is {shown}, for {truth.value:.6g} within {allowed + 3 * truth.error:.2g}")

    def value(self, name: str, scored: Any, truth: Truth, size: float) -> None:
        """The value of a result or a plan is right, and its error bar is honest and narrow."""
        error = stated_error(scored)
        self.near(name, scored.value, truth, SAMPLED * size + ERRORS * error if error else EXACT * size)
        self.require(error <= WIDEST * size, f"{name} has an error bar of {error / size:.1%}")

    def precisions(self, scored: Any, when: str, sds: Iterable[tuple[str, Truth]]) -> None:
        tolerance = UNSTATED if stated_error(scored) else EXACT
        for name, truth in sds:
            got = getattr(scored.precision[name], when)
            self.near(f"precision of {name} {when}", got, truth, tolerance * truth.value)

    def allow_swamped(self, kind: str, variances: Sequence[float]) -> None:
        """It is fair to say that one quantity rules a sum of variances, where it does."""
        if kind == "variance" and len(variances) > 1 and max(variances) > 0.95 * sum(variances):
            self.deserved.add("swamped")

    @property
    def doubts(self) -> list[str]:
        return list(dict.fromkeys(f"[{w.code}] {w.message}" for w in self.warnings if w.code not in self.deserved))

    @property
    def verdict(self) -> Verdict:
        if self.faults:
            return Verdict.WARNED if self.doubts else Verdict.WRONG
        return Verdict.NEEDLESS if self.doubts else Verdict.RIGHT


Family = Callable[[Any, Trial], None]
"""Draws a problem from a NumPy generator, and puts it to the trial."""
