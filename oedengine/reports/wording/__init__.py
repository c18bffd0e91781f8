"""A result in words and small tables. The terminal, the report and the dashboard all say the same."""

from oedengine.reports.wording.answer import answer_tables, findings, headline, worth_tables
from oedengine.reports.wording.sentences import provenance
from oedengine.reports.wording.tables import Table
from oedengine.reports.wording.terms import counted, listed, objective_name, precision_of, printable, score

__all__ = [
    "Table",
    "answer_tables",
    "counted",
    "findings",
    "headline",
    "listed",
    "objective_name",
    "precision_of",
    "printable",
    "provenance",
    "score",
    "worth_tables",
]
