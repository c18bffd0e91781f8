"""A filter's estimates over time, the data behind them, and the densities at the end."""

from oedengine.reports.plots.style import BLUE, COLOURS, GREY, ORANGE, Panel, axis, band, line, time_axis
from oedengine.results import Prediction, Simulation, Tracked

_MOST_VARIABLES = 8


def panels(result: Tracked) -> list[Panel]:
    names = list(result.mean)
    shown = names[:: -(-len(names) // _MOST_VARIABLES) or 1]
    found = [estimate(result, name) for name in shown]
    if found:
        found[-1].caption = "The filter's mean, in a band of two standard deviations."
        found[-1].caption += f" {len(shown)} of {len(names)} quantities are shown." if shown != names else ""
    if isinstance(result, Simulation) and result.observations:
        found.append(_observations(result))
    return found + [_density(result, name) for name in list(result.densities)[:_MOST_VARIABLES]]


def predicted(result: Prediction) -> list[Panel]:
    """The last names, which are the channels."""
    order = sorted(range(len(result.times)), key=result.times.__getitem__)
    times, protocols = [result.times[index] for index in order], result.protocols or [result.values]
    return [
        Panel(
            f"Prediction of {name}",
            "",
            [
                line(times, [values[name][index] for index in order], f"Protocol {number}", colour)
                for number, (values, colour) in enumerate(zip(protocols, COLOURS, strict=False))
            ],
            time_axis(result.time_unit),
            axis(name),
            wide=False,
        )
        for name in list(result.values)[-_MOST_VARIABLES:]
    ]


def estimate(result: Tracked, name: str) -> Panel:
    times, mean = result.times, result.mean[name]
    low, high = (
        [None if sd is None else centre + sign * 2 * sd for centre, sd in zip(mean, result.sd[name], strict=True)]
        for sign in (-1, 1)
    )
    traces = [band(times, low, high, "± 2 sd", BLUE), line(times, mean, "Mean", BLUE)]
    if isinstance(result, Simulation) and name in result.signal:
        traces.append(line(times, result.signal[name], "True path", ORANGE, 1.5))
    return Panel(f"Estimate of {name}", "", traces, time_axis(result.time_unit), axis(name), wide=False)


def _observations(result: Simulation) -> Panel:
    paths = sorted(result.observations.items(), key=lambda item: -max(map(abs, item[1])))
    caption = "The running sum of each channel's readings, Z(t). It is flat where nothing is read."
    coloured = zip(paths, COLOURS, strict=False)
    traces = [line(result.times, path, name, colour, 1.5, showlegend=True) for (name, path), colour in coloured]
    return Panel("Observations", caption, traces, time_axis(result.time_unit), axis("Z(t)"), wide=False)


def _density(result: Tracked, name: str) -> Panel:
    marginal = result.densities[name]
    traces = [
        line(marginal.x, marginal.prior, "Without readings", GREY, 1.5, "dash"),
        line(marginal.x, marginal.posterior, "With readings", BLUE),
    ]
    if isinstance(result, Simulation) and name in result.signal:
        top = max(marginal.posterior + marginal.prior, default=1)
        traces.append(line([result.signal[name][-1]] * 2, [0, top], "True value", ORANGE, 1.5))
    return Panel(
        f"Density of {name} at the end", "", traces, axis(name), axis("Density", rangemode="tozero"), wide=False
    )
