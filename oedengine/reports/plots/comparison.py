"""Two results side by side."""

from oedengine.reports import wording
from oedengine.reports.plots import page, schedules
from oedengine.reports.plots.style import BLUE, ORANGE, Panel, axis
from oedengine.reports.wording import Table
from oedengine.results import Optimisation, Scored

_MOST_CHANNELS = 4
_MOST_QUANTITIES = 20
# The keys that leave the meaning of a score alone.
_DESIGN_KEYS = {"name", "description", "budget", "plan", "solver"}


def side_by_side(first: Scored, second: Scored) -> str:
    """An article, like the report's."""
    columns = [_facts(first), _facts(second)]
    rows = [[key, *(column.get(key, "") for column in columns)] for key in columns[0] | columns[1]]
    table = Table("Side by side", ["", "A", "B"], rows, (0, 1, 2), _differences(first, second))
    if first.time_unit != second.time_unit:
        panels = [schedules.channel(r, schedules.busiest(r.schedule)[0], explain=False) for r in (first, second)]
        for letter, panel in zip("AB", panels, strict=True):
            panel.title = f"{letter}: {panel.title}"
    else:
        busy = [[r.schedule.channels[row] for row in schedules.busiest(r.schedule)[:2]] for r in (first, second)]
        panels = [_overlay(first, second, name) for name in dict.fromkeys(busy[0] + busy[1])]
    return page.table(table) + page.figures(panels[:_MOST_CHANNELS])


def _facts(result: Scored) -> dict[str, str]:
    facts = {
        "Problem": result.name or "Untitled",
        "Answer": wording.headline(result),
        "Objective": wording.objective_name(result),
        "Budget": f"{result.budget:.6g}",
        "Schedule's score": wording.score(result),
    }
    if isinstance(result, Optimisation) and result.plan:
        facts["Plan's score"] = wording.score(result.plan)
    for name, sd in list(wording.precision_of(result).items())[:_MOST_QUANTITIES]:
        facts[f"sd of {name} after"] = "unbounded" if sd.after is None else f"{sd.after:.3g}"
    return facts | {"Method": result.method, "Warnings": str(len(result.warnings))}


def _differences(first: Scored, second: Scored) -> str:
    if first.problem is None or second.problem is None:
        return "Scores can be compared only if both problems have the same model and objective."
    one, other = first.problem, second.problem
    keys = [key for key in one | other if one.get(key) != other.get(key)]
    if not keys:
        return "Both are results of the same problem."
    caution = " Their scores may not measure the same thing." if set(keys) - _DESIGN_KEYS else ""
    return f"The problems differ in {wording.listed(keys, 12)}.{caution}"


def _overlay(first: Scored, second: Scored, name: str) -> Panel:
    traces = []
    for letter, result, colour, symbol in (("A", first, BLUE, "circle"), ("B", second, ORANGE, "diamond-open")):
        schedule = result.schedule
        if name in schedule.channels:
            weights = schedule.weights[schedule.channels.index(name)]
            traces.append(schedules.bars(schedule.times, weights, f"Schedule {letter}", colour, showlegend=True))
        if times := [reading.time for reading in schedules.planned(result) if reading.sensor == name]:
            marks = {"type": "scatter", "mode": "markers", "name": f"Plan {letter}", "cliponaxis": False}
            traces.append(
                marks | {"x": times, "y": [0] * len(times), "marker": {"color": colour, "size": 10, "symbol": symbol}}
            )
    across = schedules.spanning(first.schedule.times + second.schedule.times, first.time_unit)
    share = axis("Share of budget", tickformat=".2~%", rangemode="tozero")
    return Panel(f"Schedules of {name}", "", traces, across, share, layout={"barmode": "overlay"})
