"""PEtab's parameter table: known numbers, and guesses with their bounds, scales and priors."""

import math
from typing import Any

import numpy as np

from oedengine.errors import quote
from oedengine.files.importing.libraries import library
from oedengine.files.importing.petab_tables import Row

_SAMPLES = 200
_BASES = {"lin": None, "log": math.e, "log10": 10.0}
_FLAGS = {"1": True, "1.0": True, "true": True, "0": False, "0.0": False, "false": False}
_PLAIN = ("uniform", "normal", "laplace")
_LAWS_1 = (*_PLAIN, "logNormal", "logLaplace", *(f"parameterScale{law.title()}" for law in _PLAIN))
_OF_ONE_NUMBER = ("chisquare", "exponential", "rayleigh")
_LAWS_2 = (*_PLAIN, *(f"log-{law}" for law in _PLAIN), "cauchy", "gamma", *_OF_ONE_NUMBER)


def is_estimated(row: Row) -> bool:
    if (flag := _FLAGS.get(row["estimate"].lower())) is None:
        raise row.refusal(f'"estimate" must be 1, 0, true or false, not {quote(row["estimate"])}')
    return flag


def _samples(law: str, numbers: list[float], bounds: tuple[float, float]) -> dict[str, Any]:
    """Evenly spaced quantiles of a law that we lack, within the bounds."""
    kind = getattr(library("petab.v1.distributions"), law.removeprefix("log-").title())
    distribution = kind(*numbers, trunc=bounds, log=law.startswith("log-"))
    low, high = distribution.cdf(np.array([distribution.trunc_low, distribution.trunc_high]))
    values = distribution.ppf(low + (high - low) * (np.arange(_SAMPLES) + 0.5) / _SAMPLES)
    return {"distribution": "samples", "values": [float(f"{value:.6g}") for value in values]}


def _law(law: str, numbers: list[float], bounds: tuple[float, float]) -> dict[str, Any]:
    first, last = numbers[0], numbers[-1]
    match law:
        case "uniform" | "log-uniform":
            return {"distribution": law.replace("-", ""), "min": max(first, bounds[0]), "max": min(last, bounds[1])}
        case "normal":
            return {"distribution": "normal", "mean": first, "sd": last}
        case "log-normal":
            return {"distribution": "lognormal", "median": float(f"{math.exp(first):.12g}"), "log_sd": last}
        case "gamma" | "chisquare" | "exponential":
            shape, scale = {"gamma": (first, last), "chisquare": (first / 2, 2.0), "exponential": (1.0, first)}[law]
            return {"distribution": "gamma", "shape": shape, "scale": scale}
    return _samples(law, numbers, bounds)


def _prior(row: Row, version: int, base: float | None, bounds: tuple[float, float]) -> dict[str, Any] | None:
    keys = (
        ("objectivePriorType", "objectivePriorParameters") if version == 1 else ("priorDistribution", "priorParameters")
    )
    laws = _LAWS_1 if version == 1 else _LAWS_2
    numbers = [row.number(keys[1], item) for item in row.items(keys[1])]
    # Without numbers a uniform law is the bounds themselves.
    if not numbers and (not row[keys[0]] or row[keys[0]] in ("uniform", "parameterScaleUniform")):
        return None
    law = "parameterScaleUniform" if version == 1 and not row[keys[0]] else row.choice(keys[0], laws)
    if len(numbers) != (count := 1 if law in _OF_ONE_NUMBER else 2):
        raise row.refusal(f"the prior {quote(law)} takes {count} numbers, not {len(numbers)}")
    try:
        if law.startswith("parameterScale") and base:
            numbers = [base**number if law.endswith("Uniform") else number * math.log(base) for number in numbers]
        law = law.replace("parameterScale", "log" if base else "").lower().replace("log-", "log").replace("log", "log-")
        if law != "uniform" and numbers[-1] <= 0:
            raise ValueError("its spread must be greater than 0")
        with np.errstate(all="ignore"):
            return _law(law, numbers, bounds)
    except (ValueError, ArithmeticError) as error:
        raise row.refusal(f"the prior of {quote(row['parameterId'])} cannot be used: {error}") from None


def guess_of(row: Row, version: int, notes: list[str]) -> dict[str, Any]:
    name = quote(row["parameterId"])
    base = _BASES[row.choice("parameterScale", _BASES)]
    low = row.number("lowerBound") if row["lowerBound"] else -math.inf
    high = row.number("upperBound") if row["upperBound"] else math.inf
    if low >= high or (base and high <= 0):
        raise row.refusal(f"the bounds of {name}, {low:g} and {high:g}, leave it no room")
    # Version 2 has no scales. Bounds that span decades say the same.
    logarithmic = bool(base) if version == 1 else low > 0 and high >= 100 * low
    if row["nominalValue"]:
        value = row.number("nominalValue")
    else:
        value = math.sqrt(low * high) if logarithmic and low > 0 else (low + high) / 2
        if not math.isfinite(value):
            raise row.refusal(f'{name} needs a "nominalValue" to take as the guess')
        notes.append(f"{name} has no nominal value, so its guess is the middle of its bounds.")
    prior = _prior(row, version, base, (low, high))
    if not low <= value <= high:
        if not math.isclose(value, min(max(value, low), high), rel_tol=1e-6):
            notes.append(f"The nominal value of {name} lies outside its bounds, which are widened to hold it.")
        low, high = min(low, value), max(high, value)
    logarithmic = logarithmic and value > 0
    guess = {
        "guess": value,
        "min": low if math.isfinite(low) and (low > 0 or not logarithmic) else None,
        "max": high if math.isfinite(high) else None,
        "scale": "log" if logarithmic else None,
        "prior": prior,
    }
    return {key: item for key, item in guess.items() if item is not None}
