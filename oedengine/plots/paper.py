"""The figures of Pathiraja, Schillings and Wacker (arXiv:2508.12288).

    python -m oedengine.plots.paper FOLDER

The paper states no settings but its horizon, so these come from the bundled `logistic` and `brownian-2d`.
"""

import argparse
import math
from itertools import pairwise
from pathlib import Path
from typing import Any

from plotly.colors import sample_colorscale

import oedengine
from oedengine import Iterate, Simulation, examples
from oedengine.files.documents import read_document
from oedengine.reports.plots import page, paths
from oedengine.reports.plots.style import BLUE, COLOURS, GREY, ORANGE, Panel, Trace, axis, line

_SEED = 1
_PAPERS_RUN = {"optimiser": "projected", "gradient": "published", "samples": 1, "step": 0.2, "max_iterations": 15}
_LINEAR_RUN = {"optimiser": "projected", "max_iterations": 100}


def _problem(name: str, **solver: Any) -> dict[str, Any]:
    return read_document(examples.path(name)) | {"plan": False, "solver": {"tolerance": 0, **solver}}


def _half(title: str, traces: list[Trace], x: str, y: str, legend: bool = True) -> Panel:
    traces = [{"showlegend": legend, **trace} for trace in traces]
    return Panel(title, "", traces, axis(x), axis(y), wide=False)


def _density(times: list[float], weights: list[float]) -> list[float]:
    edges = [times[0], *((time + later) / 2 for time, later in pairwise(times)), times[-1]]
    return [weight / (right - left) for weight, (left, right) in zip(weights, pairwise(edges), strict=True)]


def _blue_to_red(count: int) -> list[str]:
    return sample_colorscale([[0, "rgb(22,62,140)"], [0.5, "rgb(190,175,190)"], [1, "rgb(165,20,25)"]], count)


def _iterates(problem: dict[str, Any]) -> tuple[list[float], list[Iterate]]:
    iterates: list[Iterate] = []
    oedengine.optimise(problem, start="uniform", on_iterate=iterates.append)
    return oedengine.check(problem).times, iterates


def fan() -> list[Panel]:
    problem = _problem("logistic")
    prior = problem["parameters"]["rate"]
    times = [step / 20 for step in range(121)]
    rates = [prior["mean"] + prior["sd"] * step / 5 for step in range(-10, 11)]
    traces = [
        line(times, [1 / (1 + 99 * math.exp(-rate * time)) for time in times], f"rate {rate:.2f}", colour, 1.2)
        for rate, colour in zip(rates, _blue_to_red(len(rates)), strict=True)
    ]
    traces.append(line([math.log(99) / prior["mean"]] * 2, [0, 1], "Inflection at the mean rate", GREY, 1.2, "dash"))
    panel = _half("Growth at rates within two sd of the prior's mean", traces, "Time", "Population", legend=False)
    panel.wide = True
    return [panel]


def _compared(schedules: dict[str, Any], colours: list[str]) -> list[Panel]:
    """ξ, Z, the posterior and the utility under each schedule, for one true rate."""
    problem, legend = _problem("logistic"), len(schedules) <= 4
    densities, data, posteriors, values = [], [], [], []
    for (name, schedule), colour in zip(schedules.items(), colours, strict=False):
        score = oedengine.evaluate(problem, schedule)
        run = oedengine.simulate(problem, schedule, seed=_SEED)
        times, rate = score.schedule.times, run.densities["rate"]
        densities.append(line(times, _density(times, score.schedule.weights[0]), name, colour, 1.5))
        data.append(line(run.times, run.observations["density"], name, colour, 1.5))
        posteriors.append(line(rate.x, rate.posterior, name, colour, 1.5, showlegend=False))
        values.append(score.value)
    top = max(max(trace["y"]) for trace in posteriors)
    posteriors.append(line(rate.x, rate.prior, "Prior", GREY, 1.5, "dash"))
    posteriors.append(line([run.signal["rate"][-1]] * 2, [0, top], "True rate", GREY, 1, "dot"))
    utility = {"type": "bar", "x": list(schedules), "y": values, "marker": {"color": colours}, "width": 0.6}
    return [
        _half("Schedule ξ(t)", densities, "Time", "Density", legend),
        _half("Observations Z(t)", data, "Time", "Z(t)", legend=False),
        _half("Posterior of the rate", posteriors, "Rate", "Density"),
        _half("Expected information", [utility], "Schedule" if legend else "Iteration", "Nats", legend=False),
    ]


def two_schedules() -> list[Panel]:
    schedules = {"Exp(1)": "exp(-t)", "Unif[2, 3]": "where(t >= 2 and t <= 3, 1, 0)"}
    return _compared({name: {"density": density} for name, density in schedules.items()}, COLOURS)


def bells() -> list[Panel]:
    centres = (1.5, 2.5, 3.5, 4.5)
    return _compared({f"N({mean}, 0.5²)": {"density": f"exp(-2 * (t - {mean})^2)"} for mean in centres}, COLOURS)


def descent() -> list[Panel]:
    _, iterates = _iterates(_problem("logistic", **_PAPERS_RUN))
    return _compared({str(it.iteration): {"weights": it.weights} for it in iterates}, _blue_to_red(len(iterates)))


def _trace(run: Simulation) -> list[float]:
    return [sum((sd or 0) ** 2 for sd in sds) for sds in zip(*run.sd.values(), strict=True)]


def brownian() -> list[Panel]:
    problem = _problem("brownian-2d", **_LINEAR_RUN)
    times, iterates = _iterates(problem)
    runs = {
        "uniform": oedengine.simulate(problem, "uniform", seed=_SEED),
        "optimised": oedengine.simulate(problem, {"weights": iterates[-1].weights}, seed=_SEED),
    }
    panels = []
    for state in problem["states"]:
        pair = [paths.estimate(run, state) for run in runs.values()]
        reach = 1.05 * max(abs(y) for panel in pair for trace in panel.traces for y in trace["y"])
        for name, panel in zip(runs, pair, strict=True):
            panel.title, panel.y["range"] = f"{state} under the {name} schedule", [-reach, reach]
        panels += pair
    traces = [
        line(run.times, _trace(run), name, colour)
        for (name, run), colour in zip(runs.items(), (BLUE, ORANGE), strict=True)
    ]
    values = line([it.iteration for it in iterates], [it.value for it in iterates], "Utility", BLUE)
    densities = [
        line(times, _density(times, (it.weights or [])[0]), str(it.iteration), colour, 1.2)
        for it, colour in zip(iterates, _blue_to_red(len(iterates)), strict=True)
    ]
    evolution = _half("Schedule ξ(t), from the start (blue) to the end (red)", densities, "Time", "Density", False)
    evolution.wide = True
    return [
        *panels,
        _half("Trace of the filter's covariance", traces, "Time", "tr C(t)"),
        _half("Utility, which is minimised", [values], "Iteration", "∫ tr C(t) dt", legend=False),
        evolution,
    ]


SECTIONS = {
    "Logistic growth: the curves fan out most just after the inflection.": fan,
    "Z(t) moves only where the schedule spends.": two_schedules,
    "Four bells: those near the inflection narrow the posterior most.": bells,
    "Fifteen projected steps on one sample each, from uniform (blue) to red.": descent,
    "Two Brownian motions, seen one at a time: read each as soon as it shows.": brownian,
}


def draw(folder: Path) -> Path:
    """Write one self-contained page. Each figure's camera button saves it as SVG."""
    folder.mkdir(parents=True, exist_ok=True)
    body = "".join(
        f'<section><p class="answer">{page.text(title)}</p>{page.figures(panels())}</section>'
        for title, panels in SECTIONS.items()
    )
    file = folder / "paper.html"
    title = "The figures of Pathiraja, Schillings and Wacker (arXiv:2508.12288), redrawn"
    file.write_text(page.page(title, body), encoding="utf-8")
    return file


def main() -> None:
    parser = argparse.ArgumentParser("python -m oedengine.plots.paper", description="Redraw the paper's figures.")
    parser.add_argument("folder", type=Path, nargs="?", default=Path("figures"), help="where to write paper.html")
    try:
        print(draw(parser.parse_args().folder))
    except OSError as error:
        parser.error(f"{error.filename} cannot be written: {error.strerror}")


if __name__ == "__main__":
    main()
