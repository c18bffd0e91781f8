"""Where to measure: the chosen sites, and a map of site against time."""

from collections import Counter
from typing import Any

from oedengine.reports.plots.schedules import planned, pooled, spanning
from oedengine.reports.plots.style import BLUE, GREY, ORANGE, Panel, Trace, axis, faded, label
from oedengine.results import Scored

_MOST_SENSORS = 3
_MOST_CELLS = 60_000


def sites(result: Scored) -> list[Panel]:
    """One panel for each sensor that has sites."""
    sensors: dict[str, list[str]] = {}
    for channel in result.schedule.channels:
        if channel in result.sites:
            sensors.setdefault(channel.rpartition("[")[0], []).append(channel)
    return [_sites(result, name, channels) for name, channels in list(sensors.items())[:_MOST_SENSORS]]


def _sites(result: Scored, sensor: str, channels: list[str]) -> Panel:
    share = dict(zip(result.schedule.channels, map(sum, result.schedule.weights), strict=True))
    axes = list(result.sites[channels[0]])[:2]
    flat = len(axes) == 1
    counts: Counter[str] = Counter()
    for reading in planned(result):
        counts[reading.sensor] += reading.count

    def marks(names: list[str], name: str, height: Any, marker: dict[str, Any]) -> Trace:
        return {
            "type": "scatter",
            "mode": "markers",
            "name": name,
            "x": [result.sites[site][axes[0]] for site in names],
            "y": [height(site) if flat else result.sites[site][axes[1]] for site in names],
            "text": [f"{label(site)}: {share[site]:.1%} of the budget, {counts[site]} planned" for site in names],
            "hoverinfo": "text",
            "marker": marker,
            "cliponaxis": False,
        }

    most = max(share[site] for site in channels) or 1
    used = [site for site in channels if share[site] > 0.005 * most]
    spent = marks(used, "Schedule", share.get, {"color": BLUE, "size": 8})
    if flat:
        stems = {"type": "data", "array": [0] * len(used), "arrayminus": spent["y"], "width": 0, "color": BLUE}
        spent["error_y"] = stems
    else:
        spent["marker"] = {"color": faded(BLUE, 0.45), "size": [8 + 24 * (share[s] / most) ** 0.5 for s in used]}
    traces = [marks(channels, "Candidates", lambda _: 0, {"color": GREY, "size": 5, "symbol": "circle-open"}), spent]
    if chosen := [site for site in channels if counts[site]]:
        traces.append(marks(chosen, "Plan", lambda _: 0, {"color": ORANGE, "size": 11, "symbol": "diamond"}))
    caption = f"The {'stems' if flat else 'discs'} show each site's share of the budget."
    caption += " Diamonds are the sites that the plan uses." if chosen else ""
    upward = axis("Share of budget", tickformat=".2~%", rangemode="tozero") if flat else axis(axes[1])
    return Panel(f"Where to read {sensor}", caption, traces, axis(axes[0]), upward, height=260 if flat else 420)


def _rows(result: Scored) -> tuple[list[float], dict[str, Any]]:
    """Each channel's height on the map: its coordinate if all lie along one line, or else its number."""
    channels = result.schedule.channels
    places = [tuple(result.sites.get(channel, {}).items()) for channel in channels]
    if all(len(place) == 1 and place[0][0] == places[0][0][0] for place in places) and len(set(places)) == len(places):
        return [place[0][1] for place in places], axis(places[0][0][0], showgrid=False)
    ticks = list(range(0, len(channels), -(-len(channels) // 20)))
    named = {"tickvals": ticks, "ticktext": [label(channels[tick]) for tick in ticks], "showgrid": False}
    return list(range(len(channels))), named


def timetable(result: Scored) -> Panel:
    schedule = result.schedule
    heights, upward = _rows(result)
    order = sorted(range(len(heights)), key=heights.__getitem__)
    most = min(240, _MOST_CELLS // len(order))
    rows = [pooled(schedule.times, schedule.weights[row], most) for row in order]
    traces: list[Trace] = [
        {
            "type": "heatmap",
            "x": rows[0][0],
            "y": [heights[row] for row in order],
            "z": [[round(weight, 7) for weight in weights] for _, weights in rows],
            "zmin": 0,
            "colorscale": [[0, "#f6f8fa"], [0.1, "#b9d0ea"], [1, "#123f73"]],
            "showscale": False,
            "hovertemplate": "%{z:.2%} at time %{x:.4g}<extra></extra>",
        }
    ]
    height = dict(zip(schedule.channels, heights, strict=True))
    if readings := planned(result):
        traces.append(
            {
                "type": "scatter",
                "mode": "markers",
                "name": "Plan",
                "showlegend": True,
                "x": [reading.time for reading in readings],
                "y": [height[reading.sensor] for reading in readings],
                "text": [f"{label(r.sensor)} at {r.time:.4g}, ×{r.count}" for r in readings],
                "hoverinfo": "text",
                "marker": {
                    "color": ORANGE,
                    "size": 10 if len(readings) <= 60 else 5,
                    "symbol": "diamond",
                    "line": {"color": "white", "width": 1},
                },
            }
        )
    title = "Where and when" if result.sites else "Which sensor, and when"
    caption = "The darker a cell, the more of the budget the schedule spends there."
    return Panel(title, caption, traces, spanning(schedule.times, result.time_unit), upward, height=380)
