"""Figures and the HTML report, made from a result alone."""

from typing import TYPE_CHECKING

from oedengine.plots.page import report
from oedengine.plots.panels import panels_of
from oedengine.plots.style import combine
from oedengine.results import Outcome
from oedengine.wording import headline

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

__all__ = ["plot", "report"]


def plot(result: Outcome) -> "Figure":
    """The report's figures, under its answer, as one Plotly figure."""
    from plotly.graph_objects import Figure

    return Figure(combine(panels_of(result), headline(result)))
