"""From simulated studies to figures, and from those to a verdict in plain words."""

import math
from collections.abc import Mapping

import numpy as np
from scipy import special

from oedengine.arrays import Array
from oedengine.errors import quote
from oedengine.results import Verified

# A design falls short where an error is this many times the promise, intervals cover less than this, or this share of
# the analyses fails. The first two must also lie beyond chance.
WORSE, LEAST_COVERAGE, MOST_FAILING = 1.2, 0.85, 0.05
_BEYOND_CHANCE, _FAR_WORSE = 2.5, 2.0
# A bias is named if it is this share of the error.
_LARGE_BIAS = 0.5
# With fewer studies than this, a realised error is uncertain by over a tenth.
_FEWEST = 50
_MOST_ERRORS, _NAMED = 500, 4


def verified(promised: float | None, errors: Array, covered: Array, keep: bool) -> Verified:
    if not len(errors):
        return Verified(promised=promised, realised=None, standard_error=None, bias=None, coverage=None)
    unit = float(np.abs(errors).max()) or 1.0
    squares = np.square(errors / unit)
    realised = math.sqrt(squares.mean())
    return Verified(
        promised=promised,
        realised=unit * realised,
        standard_error=unit * float(squares.std()) / (2 * (realised or 1) * math.sqrt(max(len(errors) - 1, 1))),
        bias=float(errors.mean()),
        coverage=float(covered.mean()),
        errors=[float(f"{error:.4g}") for error in errors[: _MOST_ERRORS * keep]],
    )


def _some(clauses: list[str]) -> str:
    more = [f"and {len(clauses) - _NAMED} more"] if len(clauses) > _NAMED else []
    return "; ".join([*clauses[:_NAMED], *more])


def _worse(own: Verified) -> bool:
    if not own.promised or own.realised is None:
        return False
    clear = own.realised - _BEYOND_CHANCE * (own.standard_error or 0) > own.promised
    # A few wild fits make the standard error as large as the error itself.
    return own.realised > own.promised * (WORSE if clear else _FAR_WORSE)


def _covers_too_seldom(coverage: float, runs: int, quantities: int) -> bool:
    """By the binomial's own tail, which is long for few runs. Each quantity is another chance of a false alarm."""
    chance = special.bdtr(round(coverage * runs), runs, 0.95) * quantities
    return coverage < LEAST_COVERAGE and bool(chance < special.ndtr(-_BEYOND_CHANCE))


def _faults(quantities: Mapping[str, Verified], runs: int, failed: int) -> list[str]:
    count, faults = runs - failed, []
    if failed > MOST_FAILING * runs:
        faults.append(f"{failed:,} of the {runs:,} analyses did not converge")
    if not count:
        return faults
    ratios = {name: (own.realised or 0) / (own.promised or 1) for name, own in quantities.items() if _worse(own)}
    for name in sorted(ratios, key=ratios.__getitem__, reverse=True):
        own = quantities[name]
        bias = ", much of it from bias" if abs(own.bias or 0) > _LARGE_BIAS * (own.realised or 0) else ""
        faults.append(f"the error of {quote(name)} is {ratios[name]:.3g} times as large as promised{bias}")
    faults += [
        f"the 95% intervals of {quote(name)} hold the truth only {own.coverage:.0%} of the time"
        for name, own in quantities.items()
        if own.coverage is not None and _covers_too_seldom(own.coverage, count, len(quantities))
    ]
    return faults


def _range(values: list[float], form: str) -> str:
    low, high = format(min(values), form), format(max(values), form)
    return low if low == high else f"{low} to {high}"


def verdict(quantities: Mapping[str, Verified], runs: int, failed: int, other_truth: bool) -> tuple[bool, str]:
    """Whether the design delivers, and why."""
    where = " under this truth" * other_truth
    if faults := _faults(quantities, runs, failed):
        advice = (
            "To guard against it, plan with a distribution for each guess that covers this truth."
            if other_truth
            else "Go by the realised errors; more or better spread readings bring them nearer to the promise."
        )
        return False, f"The design does not deliver what it promises{where}: {_some(faults)}. {advice}"
    studies = f"{runs - failed:,} simulated studies"
    ratios = [own.realised / own.promised for own in quantities.values() if own.promised and own.realised is not None]
    coverages = [own.coverage for own in quantities.values() if own.coverage is not None]
    facts = [f"the errors were {_range(ratios, '.2f')} times those promised"] if ratios else []
    facts += [f"95% intervals held the truth {_range(coverages, '.0%')} of the time"] if coverages else []
    found = f"in {studies} {', and '.join(facts)}." if facts else f"{studies} gave nothing to hold against it."
    if runs - failed < _FEWEST:
        return True, f"Nothing speaks against the design{where}, but so few runs would show only a gross fault: {found}"
    if max(ratios, default=0) > WORSE:
        return True, f"The design may fall short{where}, but more runs are needed to tell that from chance: {found}"
    if ratios and max(ratios) < 1 / WORSE:
        return True, f"The design does better than it promises{where}: {found}"
    return True, f"The design delivers what it promises{where}: {found}"
