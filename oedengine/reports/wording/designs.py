"""What only the report has room for: the design that was given, and how much hangs on each guess."""

from collections import Counter
from typing import Any

from oedengine.reports.wording.model import written
from oedengine.reports.wording.studies import is_timeless
from oedengine.reports.wording.tables import Table
from oedengine.reports.wording.terms import percent
from oedengine.results import Evaluation, Optimisation, Outcome, Scored, ScoredProtocol, Verification


def given_table(result: Outcome) -> Table | None:
    """The design that was scored, or that the plan was compared with."""
    if isinstance(result, Optimisation) and result.given:
        return design_table("Your design, which the plan is compared with", result.given, result.time_unit)
    if not isinstance(result, Evaluation) or is_timeless(result):
        return None
    title = "The design that was scored"
    if isinstance(result.given, dict) and not result.protocols and "readings" in result.given:
        return design_table(title, result.given, result.time_unit)
    return design_table(
        title, {"readings": _spent(result)} if not result.protocols else _scored(result), result.time_unit
    )


def _scored(result: Scored) -> dict[str, Any]:
    """Its sizes and controls have a table of their own."""
    return {"protocols": [{"readings": [one.model_dump() for one in own.readings]} for own in result.protocols]}


def _spent(result: Scored) -> list[dict[str, Any]]:
    schedule = result.schedule
    return [
        {"time": time, "sensor": channel, "share": weight}
        for channel, weights in zip(schedule.channels, schedule.weights, strict=True)
        for time, weight in zip(schedule.times, weights, strict=True)
        if weight
    ]


def design_table(title: str, design: dict[str, Any] | str, unit: str | None) -> Table:
    """One row for each sensor of each protocol."""
    if isinstance(design, str) or not design.keys() & {"protocols", "readings"}:
        return Table(title, ["Readings"], [[_spread(design)]], (0,))
    protocols, rows = design.get("protocols", [design]), []
    for number, protocol in enumerate(protocols):
        for sensor in dict.fromkeys(own.get("sensor") for own in protocol["readings"]):
            cells = {
                "Protocol": str(number) if len(protocols) > 1 else "",
                "Group": protocol.get("group", ""),
                "Size": str(protocol.get("size", "")),
                "Settings": "; ".join(f"{k} = {written(v)}" for k, v in protocol.get("controls", {}).items()),
                "Sensor": sensor or "",
            }
            own = [reading for reading in protocol["readings"] if reading.get("sensor") == sensor]
            rows.append(cells | {f"Times ({unit})" if unit else "Times": _times(own)})
    header = [key for key in (rows[0] if rows else ()) if any(row[key] for row in rows)]
    return Table(title, header, [[row[key] for key in header] for row in rows], tuple(range(len(header))))


def _spread(design: dict[str, Any] | str) -> str:
    keys = design if isinstance(design, dict) else {}
    if "weights" in keys:
        return "shares of the budget, which the problem's file lists"
    return f"spread over time as {written(keys['density'])}" if "density" in keys else "spread evenly over all times"


def _times(readings: list[dict[str, Any]]) -> str:
    readings = sorted(readings, key=lambda own: own["time"])
    amounts = [own.get("share", own.get("count", 1)) for own in readings]
    shares = "share" in readings[0]
    if len(readings) > 30 and (shares or any(amount % 1 for amount in amounts)):
        total = f"{sum(amounts):.0%} of the budget" if shares else f"{sum(amounts):.4g} readings"
        return (
            f"{total}, spread over {len(readings)} times from {readings[0]['time']:.5g} to {readings[-1]['time']:.5g}"
        )
    marks = [f" ({amount:.1%})" if shares else f" (×{amount:.4g})" * (amount != 1) for amount in amounts]
    return ", ".join(f"{own['time']:.5g}{mark}" for own, mark in zip(readings, marks, strict=True))


def as_given(protocols: list[ScoredProtocol]) -> dict[str, Any]:
    """A design that can be passed back."""
    listed = [own.model_dump(exclude={"cost", "predicted"}) for own in protocols]
    if [(own.group, own.size) for own in protocols] == [("all", 1)]:
        return {key: value for key, value in listed[0].items() if key in ("controls", "readings") and value}
    return {"protocols": listed}


def verifies(verification: Verification, result: Outcome) -> bool:
    """Whether it simulated this result's design, for the same problem."""
    if not isinstance(result, Scored) or not result.problem or not verification.problem:
        return False
    same = result.problem | {"solver": None} == verification.problem | {"solver": None}
    return same and _essence(_design_of(result), result) == _essence(as_given(verification.protocols), result)


def _design_of(result: Scored) -> dict[str, Any]:
    if result.protocols:
        return as_given(result.protocols)
    if isinstance(result, Optimisation):
        return {"readings": [own.model_dump() for own in result.plan.readings] if result.plan else []}
    return result.given if isinstance(result.given, dict) else {}


def _essence(design: dict[str, Any], result: Scored) -> list[Any]:
    """Free of the order of its readings, and of rounding. One subject's fixed controls are the problem's."""
    found = []
    for protocol in design.get("protocols", [design]):
        counts: Counter[tuple[str, str]] = Counter()
        for own in protocol.get("readings", []):
            counts[own.get("sensor", result.schedule.channels[0]), f"{own['time']:.8g}"] += round(own["count"], 8)
        controls = protocol.get("controls", {}) if result.protocols else {}
        found.append((protocol.get("group"), protocol.get("size"), controls, counts))
    return found


def findings(result: Outcome) -> list[str]:
    """A score alone says little to a reader."""
    if not isinstance(result, Evaluation) or any(own.before is not None for own in result.precision.values()):
        return []
    known = {name: own.relative for name, own in result.precision.items() if own.relative is not None}
    if not known:
        return []
    worst = max(known, key=known.__getitem__)
    return [f"The largest relative standard error is {percent(known[worst])}, for {worst}."]


def robustness_table(result: Outcome) -> Table | None:
    if not isinstance(result, Optimisation):
        return None
    rows = [[name, f"{min(share, 1):.1%}"] for name, share in result.robustness.items()]
    note = "What the plan keeps, at worst, if this guess alone is out by up to 10%."
    return Table("Robustness", ["Guess", "Efficiency kept"], rows, (0,), note)
