"""A whole study in words and tables: for each protocol its size, its settings and its times."""

from collections.abc import Iterator
from itertools import groupby

from oedengine.objectives import objective_class
from oedengine.reports.wording.tables import Table, channel_name, like, sides_note, window_of
from oedengine.reports.wording.terms import (
    Clock,
    counted,
    cut_short,
    estimate,
    is_device,
    listed,
    objective_name,
    percent,
    score,
    sensor_of,
    setting,
)
from oedengine.results import Optimisation, Scored, ScoredProtocol

# So many controls without steps get a column each. Beyond that they are listed one to a row.
_MOST_COLUMNS = 6
# A power above this is as good as certain, and a table of such powers is left out.
_CERTAIN = 0.9995
# Starts that agree on the best design, from which it counts as found.
_CONVINCING = 3
_SAME_EFFICIENCY, _SAME_VALUE = 1.005, 1e-6


def is_timeless(result: Scored) -> bool:
    return bool(result.problem) and setting(result, "time") is None


def subjects_in(result: Scored) -> int:
    return sum(protocol.size for protocol in result.protocols)


def _noun(result: Scored) -> str:
    """Subjects differ from each other, and runs do not."""
    return "subject" if result.shrinkage else "run"


def _figure(value: float) -> str:
    return f"{value:z.5g}"


def _chosen(result: Scored, protocol: ScoredProtocol) -> dict[str, float | list[float]]:
    """Without the controls that have the same fixed value for everyone."""
    return {name: value for name, value in protocol.controls.items() if setting(result, "controls", name) != value}


def _carried_out(result: Scored) -> list[tuple[int, ScoredProtocol]]:
    """With their numbers. A plan may leave a group without readings, and then it need not be run."""
    numbered = list(enumerate(result.protocols))
    return [pair for pair in numbered if pair[1].readings or not isinstance(result, Optimisation)] or numbered


def headline(result: Scored) -> str:
    count, noun, protocols = subjects_in(result), _noun(result), result.protocols
    if not isinstance(result, Optimisation):
        who = f" of {counted(count, noun)}" if count > 1 else ""
        return f"This design{who} scores {score(result)}, for a cost of {result.total_cost:.6g}."
    if len(used := _carried_out(result)) < len(protocols):
        groups = list(dict.fromkeys(protocol.group for _, protocol in used))
        return f"Spend the readings on {listed(groups, 4)}, as below; the other groups get none."
    if len(protocols) > 1:
        return f"Follow the {len(protocols)} protocols below, with {counted(count, noun)} in all."
    chosen, readings = _chosen(result, protocols[0]), result.plan.readings if result.plan else []
    values = [f"{name} to {_figure(value)}" for name, value in chosen.items() if not isinstance(value, list)]
    values += [f"{name} in the steps below" for name, value in chosen.items() if isinstance(value, list)]
    devices = list(dict.fromkeys(own.sensor for own in readings if is_device(result, own.sensor)))
    readings = [own for own in readings if own.sensor not in devices]
    parts = [f"set {listed(values, 4)}"] * bool(values) + [f"install {listed(devices)}"] * bool(devices)
    if readings:
        sensors = listed(list(dict.fromkeys(sensor_of(own.sensor) for own in readings)), 3)
        when = "" if is_timeless(result) else f", at {Clock(result).phrase(readings)}"
        parts.append(f"take {counted(sum(own.count for own in readings), 'reading')} of {sensors}{when}")
    sentence = (f"for each of {counted(count, noun)}, " if count > 1 else "") + "; then ".join(
        parts or ["read nothing"]
    )
    return f"{sentence[0].upper()}{sentence[1:]}."


def tables(result: Scored) -> list[Table]:
    """The design, as those who carry it out need it."""
    names = list(dict.fromkeys(name for protocol in result.protocols for name in protocol.controls))
    columns = [name for name in names if name not in result.control_changes]
    columns = columns if len(columns) <= _MOST_COLUMNS else []
    found = [_protocols(result, columns), _steps(result, [name for name in names if name not in columns])]
    return [table for table in (*found, None if is_timeless(result) else _readings(result)) if table and table.rows]


def _lead(result: Scored, *cells: str) -> list[str]:
    """The first cell, which names the protocol, is left out if there is only one."""
    return list(cells[len(result.protocols) == 1 :])


def _protocols(result: Scored, columns: list[str]) -> Table | None:
    timeless, grouped = is_timeless(result), len({protocol.group for protocol in result.protocols}) > 1
    if subjects_in(result) == 1 and not columns and not timeless:
        return None
    header = _lead(
        result, "Protocol", *["Group"] * grouped, f"{_noun(result).capitalize()}s", *columns, "Readings each"
    )
    rows = []
    for number, protocol in _carried_out(result):
        settings = [protocol.controls.get(name) for name in columns]
        cells = [_figure(value) if isinstance(value, float) else "as drawn" for value in settings]
        each = [f"{own.count:g} of {own.sensor}" for own in protocol.readings]
        readings = listed(each, 4) if timeless else f"{sum(own.count for own in protocol.readings):.6g}"
        rows.append(_lead(result, str(number), *[protocol.group] * grouped, f"{protocol.size:,}", *cells, readings))
    return Table("Protocols", header, rows, (*[1] * grouped, *[len(header) - 1] * timeless))


def _steps(result: Scored, names: list[str]) -> Table:
    clock, rows = Clock(result), []
    for number, protocol in _carried_out(result):
        for name in [name for name in names if name in protocol.controls]:
            value, starts = protocol.controls[name], ["the start", *map(clock, result.control_changes.get(name, []))]
            pieces = zip(starts, map(_figure, value if isinstance(value, list) else [value]), strict=True)
            for shown, same in groupby(pieces, key=lambda piece: piece[1]):
                rows.append(_lead(result, str(number), name, next(same)[0], shown))
    header = _lead(result, "Protocol", "Control", clock.heading("From"), "Setting")
    return Table("Controls", header, rows, (len(header) - 3,))


def _readings(result: Scored) -> Table | None:
    if not isinstance(result, Optimisation) or not result.plan:
        return None
    clock, rows = Clock(result), []
    for number, protocol in enumerate(result.plan.protocols):
        for (channel, device), own in groupby(
            sorted(protocol.readings, key=lambda own: is_device(result, own.sensor) * (own.sensor,)),
            key=lambda own: (channel_name(own.sensor, own.site), is_device(result, own.sensor)),
        ):
            cells = [
                [clock.when(one.time, one.side), channel, str(one.count), window_of(result, clock, one)] for one in own
            ]
            cells = [["throughout", channel, str(len(cells)), "installed"]] if device else cells
            rows += [_lead(result, str(number), *row) for row in cells]
    header = _lead(result, "Protocol", clock.heading("Time"), "Sensor", "Readings", "Window")
    whose = f", for all the protocol's {_noun(result)}s," if subjects_in(result) > 1 else ""
    note = f"Moving one reading within its window{whose} loses less than cutting the budget by 1%."
    return Table("Readings", header, rows, (len(header) - 3, len(header) - 1), note + sides_note(result.plan))


def precision_table(result: Scored) -> Table:
    found = {name: own for name, own in result.precision.items() if not (result.models and name == "model")}
    columns = {
        "Quantity": list(found),
        "Expected value": ["" if own.estimate is None else f"{own.estimate:z.4g}" for own in found.values()],
        "sd before": ["unbounded" if own.before is None else f"{own.before:.3g}" for own in found.values()],
        "sd after": ["unbounded" if own.after is None else f"{own.after:.3g}" for own in found.values()],
        "Relative": ["" if own.relative is None else percent(own.relative) for own in found.values()],
        "Power": ["" if own.power is None else f"{own.power:.1%}" for own in found.values()],
    }
    if all(own.before is None for own in found.values()):
        del columns["sd before"]
        columns = {"Standard error" if key == "sd after" else key: cells for key, cells in columns.items()}
    if not _tests_power(result) or all(own.power is None or own.power > _CERTAIN for own in found.values()):
        del columns["Power"]
    note = "Power is that of a two-sided test, at 5%, that the quantity is 0." if "Power" in columns else ""
    return Table("What it buys", list(columns), [list(row) for row in zip(*columns.values(), strict=True)], (0,), note)


def _targets(result: Scored) -> Iterator[object]:
    for owner in (result.problem or {}, *(setting(result, "groups") or {}).values()):
        yield from (owner[key].get("reach") for key in ("budget", "size") if isinstance(owner.get(key), dict))


def _tests_power(result: Scored) -> bool:
    asked = (*_targets(result), *(setting(result, "constraints") or []))
    return any(isinstance(own, dict) and "power" in own for own in asked)


def shrinkage_table(result: Scored) -> Table:
    note = "The share of each effect's variance that a subject's own readings leave unknown."
    rows = [[name, f"{share:.1%}"] for name, share in result.shrinkage.items()]
    return Table("Shrinkage", ["Random effect", "Shrinkage"], rows, (0,), note)


def score_table(result: Scored) -> Table:
    rows = [["Plan" if isinstance(result, Optimisation) else "This design", score(result)]]
    if isinstance(result, Optimisation):
        rows += (
            [["Even schedule", like(result.uniform, result)]]
            if result.uniform is not None and _beats_uniform(result)
            else []
        )
        rows += [["Your design", like(result.comparison.baseline, result)]] if result.comparison else []
    if (exact := result.exact) and not exact.reported and exact.value is not None:
        rows.insert(1, ["The same, by the exact likelihood", estimate(exact.value, exact.standard_error)])
    sense = "higher" if objective_class(result.objective).sense > 0 else "lower"
    return Table(f"Score ({sense} is better)", ["Design", objective_name(result)], rows, (0, 1))


def findings(result: Optimisation) -> list[str]:
    return [_reach(result), _cost(result), _uniform(result), _comparison(result), _optimality(result)]


def _more_of(result: Scored) -> str:
    return f"{_noun(result)}s" if subjects_in(result) > 1 else "budget"


def _reach(result: Optimisation) -> str:
    if result.reached is None:
        return ""
    sought = [name for name, group in (setting(result, "groups") or {}).items() if isinstance(group.get("size"), dict)]
    if not result.reached:
        why = "the run ended before it found one that does" if cut_short(result) else "no larger one was found to"
        return f"This design does not reach the target, and {why}."
    least = "A" if cut_short(result) else "The least"
    if not sought:
        return f"{least} budget that reaches the target is {result.budget:.6g}."
    size = sum(protocol.size for protocol in result.protocols if protocol.group == sought[0])
    each = f" in each of {listed(sought)}" if len(sought) > 1 else ""
    return f"{least} size that reaches the target is {counted(size, _noun(result))}{each}."


def _cost(result: Optimisation) -> str:
    total = setting(result, "total_budget")
    if total is None and subjects_in(result) == 1:
        return ""
    return f"The study costs {result.total_cost:,.10g}" + (
        f" of the total budget of {total:,.10g}." if total else " in all."
    )


def _beats_uniform(result: Optimisation) -> bool:
    """A schedule splits readings and need not keep the constraints, so it says little if it does as well."""
    return (result.budget_multiple or 0) > _SAME_EFFICIENCY


def _uniform(result: Optimisation) -> str:
    if not _beats_uniform(result):
        return ""
    settable = any(
        isinstance(own, dict) and "distribution" not in own for own in (setting(result, "controls") or {}).values()
    )
    even = "An evenly spread schedule" + (", with each control at its value," if settable else "")
    return f"{even} would need {result.budget_multiple:.3g} times the {_more_of(result)} to do as well."


def _comparison(result: Optimisation) -> str:
    if (comparison := result.comparison) is None:
        return ""
    difference = estimate(abs(comparison.advantage), comparison.standard_error)
    if abs(comparison.advantage) <= max(2 * comparison.standard_error, 1e-6 * abs(comparison.value)):
        return "Your design does as well as the plan, within the accuracy of the comparison."
    if comparison.advantage < 0:
        return f"Your design beats the plan by {difference}; check that it keeps the same budget and limits."
    if comparison.efficiency is None:
        return f"The plan beats your design by {difference}."
    return f"Your design would need {comparison.efficiency:.3g} times the {_more_of(result)} to do as well as the plan."


def _optimality(result: Optimisation) -> str:
    certificate = result.certificate
    if not certificate.global_:
        return _starts(result)
    rivals = (
        "" if is_timeless(result) else " on the candidate times" + " clear of the kinks" * bool(certificate.excluded)
    )
    if certificate.relative_gap <= _SAME_VALUE:
        return f"No design{rivals} is better."
    bound = f"No design{rivals} is better by more than {certificate.gap:.2g}"
    if certificate.relative_gap <= _SAME_EFFICIENCY - 1:
        return f"{bound}."
    return f"{bound}, even one that splits {_noun(result)}s among any number of protocols. {_starts(result)}"


def _starts(result: Optimisation) -> str:
    certificate = result.certificate
    starts, agreed = certificate.starts or 1, certificate.agreed or 1
    if cut_short(result):
        return f"The search was cut short after {counted(starts, 'start')}, so a better design may exist."
    if starts == 1:
        return "The search had one start, so a quite different design cannot be ruled out."
    doubt = "though a better one cannot be ruled out" if agreed >= _CONVINCING else "so a slightly better one may exist"
    return f"{agreed} of {starts} starts led to a design this good, {doubt}."
