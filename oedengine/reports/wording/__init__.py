"""A result in words and small tables. The terminal, the report and the dashboard all say the same."""

from oedengine.reports.wording.sentences import findings, headline, provenance
from oedengine.reports.wording.tables import Table, answer_table, precision_table, score_table
from oedengine.reports.wording.terms import counted, listed, objective_name, precision_of, printable, score

__all__ = [
    "Table",
    "answer_table",
    "counted",
    "findings",
    "headline",
    "listed",
    "objective_name",
    "precision_of",
    "precision_table",
    "printable",
    "provenance",
    "score",
    "score_table",
]
