"""Two results side by side."""

from oedengine.reports import wording
from oedengine.reports.plots import page, schedules
from oedengine.reports.plots.style import BLUE, ORANGE, Panel, axis
from oedengine.reports.wording import Table, verdicts
from oedengine.results import Change, Scored

_MOST_CHANNELS = 4
_MOST_QUANTITIES = 20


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
    closing = f'<section><h2>Verdict</h2><p class="verdict">{page.text(verdicts.verdict(first, second))}</p></section>'
    return page.table(table) + page.figures(panels[:_MOST_CHANNELS]) + closing


def change(original: Scored, found: Change) -> str:
    """What a change to the design of `original` does."""
    known = {own.message for own in original.warnings}
    news = "".join(f"<li>{page.text(own.message)}</li>" for own in found.warnings if own.message not in known)
    return (
        f'<p class="verdict">{page.text(verdicts.change_verdict(found))}</p>'
        + (f'<ul class="notice">{news}</ul>' if news else "")
        + page.table(verdicts.change_table(original, found))
    )


def _facts(result: Scored) -> dict[str, str]:
    facts = {
        "Problem": result.name or "Untitled",
        "Answer": wording.headline(result),
        "Objective": wording.objective_name(result),
        "Cost": f"{verdicts.cost_of(result):.6g}",
        "Score": wording.score(verdicts.answer_of(result)),
    }
    for name, sd in list(wording.precision_of(result).items())[:_MOST_QUANTITIES]:
        facts[f"sd of {name} after"] = "unbounded" if sd.after is None else f"{sd.after:.3g}"
    return facts | {"Method": result.method, "Warnings": str(len(result.warnings))}


def _differences(first: Scored, second: Scored) -> str:
    if first.problem is None or second.problem is None:
        return ""
    one, other = first.problem, second.problem
    keys = [key for key in one | other if one.get(key) != other.get(key)]
    if not keys:
        return "Both are results of the same problem."
    return f"The problems differ in {wording.listed(keys, 12)}."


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
