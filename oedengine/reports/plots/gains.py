"""The gain, which shows whether a schedule is optimal."""

from itertools import accumulate

from oedengine.reports.plots.schedules import busiest, spanning, widest
from oedengine.reports.plots.style import BLUE, COLOURS, GREY, INK, PALE, Panel, Trace, axis, label, line
from oedengine.reports.wording.terms import is_device, sensor_setting, setting
from oedengine.results import Optimisation, Schedule, Scored

_MOST_DOTS = 80
_RULE = (
    "An optimal schedule spends where the gain is highest, so nothing rises above the dashed line, except "
    "where a limit forbids spending more."
)


def gain(result: Scored) -> Panel:
    schedule = widest(result)
    if all(is_device(result, channel) for channel in schedule.channels):
        return _of_devices(result)
    order = busiest(schedule)
    count = len(order) if len(order) <= len(COLOURS) else 3
    traces = [
        line(schedule.times, _allowed(result, schedule, row), schedule.channels[row], colour, 1.8)
        for row, colour in zip(sorted(order[:count]), COLOURS, strict=False)
    ]
    if others := [_allowed(result, schedule, row) for row in order[count:]]:
        best = [max(filter(None, column), default=None) for column in zip(*others, strict=True)]
        traces.insert(0, line(schedule.times, best, f"Best of the other {len(others)}", PALE, 1.5))
    across = spanning(schedule.times, result.time_unit)
    return Panel(
        "Why these times" if isinstance(result, Optimisation) else "Where more readings would help",
        f"The gain is what a little more budget would buy at each time when the sensor can read. {_RULE}",
        [*traces, _level(schedule, across["range"]), *_used(schedule)],
        across,
        axis("Gain per unit of share", rangemode="tozero"),
        height=280,
    )


def _allowed(result: Scored, schedule: Schedule, row: int) -> list[float | None]:
    """A channel's gain, with gaps where it cannot read."""
    windows = sensor_setting(result, schedule.channels[row], "windows")
    now = setting(result, "now")
    if now is None:
        now = max((datum["time"] for datum in setting(result, "data") or ()), default=schedule.times[0])
    return [
        value if weight or (time >= now and (not windows or any(a <= time <= b for a, b in windows))) else None
        for time, weight, value in zip(schedule.times, schedule.weights[row], schedule.gain[row], strict=True)
    ]


def _cells(schedule: Schedule) -> list[tuple[float, float, float]]:
    """The time, weight and gain wherever there is weight."""
    rows = zip(schedule.weights, schedule.gain, strict=True)
    return [cell for row in rows for cell in zip(schedule.times, *row, strict=True) if cell[1] > 0]


def _level(schedule: Schedule, across: list[float]) -> Trace:
    mean = sum(weight * value for _, weight, value in _cells(schedule))
    return line(across, [mean] * 2, "Mean where used", GREY, 1.2, "dash")


def _used(schedule: Schedule) -> list[Trace]:
    cells = _cells(schedule)
    # The lightest cells, up to a hundredth of the budget, are left out. A wide, low burst may hold far more.
    ascending = sorted(weight for _, weight, _ in cells)
    floor = next((weight for weight, total in zip(ascending, accumulate(ascending), strict=True) if total > 0.01), 0)
    used = [(time, value) for time, weight, value in cells if weight >= floor]
    dots = {"type": "scatter", "mode": "markers", "name": "Used", "marker": {"color": INK, "size": 5}}
    return [dots | {"x": [x for x, _ in used], "y": [y for _, y in used]}] if len(used) <= _MOST_DOTS else []


def _of_devices(result: Scored) -> Panel:
    """A device is installed for the whole horizon, so it has one gain."""
    schedule = result.schedule
    shares = list(map(sum, schedule.weights))
    bars = {
        "type": "bar",
        "name": "Gain",
        "x": list(range(len(shares))),
        "y": [max(gains, default=0) for gains in schedule.gain],
        "hovertext": list(map(label, schedule.channels)),
        "marker": {"color": [BLUE if share > 0.01 * max(shares) else PALE for share in shares]},
        "showlegend": False,
    }
    title = "Why these sites" if isinstance(result, Optimisation) else "Where another device would help"
    caption = f"The gain is what a little more budget would buy at each device; those in use are blue. {_RULE}"
    traces = [bars, _level(schedule, [-0.5, len(shares) - 0.5])]
    return Panel(title, caption, traces, axis("Channel, from 0"), axis("Gain per unit of share"), height=280)
