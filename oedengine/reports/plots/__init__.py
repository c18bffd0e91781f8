"""Figures and the HTML report, made from a result alone."""

from typing import TYPE_CHECKING

from oedengine.reports.plots.page import report
from oedengine.reports.plots.panels import panels_of
from oedengine.reports.plots.style import combine
from oedengine.reports.wording import headline
from oedengine.results import Outcome

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

__all__ = ["plot", "report"]


def plot(result: Outcome) -> "Figure":
    """The report's figures, under its answer, as one Plotly figure."""
    from plotly.graph_objects import Figure

    return Figure(combine(panels_of(result), headline(result)))
