"""The parts of an answer, whether it is for one subject or for a whole study."""

from oedengine.reports.wording import fits, sentences, studies, tables
from oedengine.reports.wording.tables import Table
from oedengine.results import Fit, Optimisation, Outcome, Scored, Verification


def as_study(result: Outcome) -> Scored | None:
    return result if isinstance(result, Scored) and result.protocols else None


def headline(result: Outcome) -> str:
    """The answer, in one sentence."""
    if isinstance(result, Fit | Verification):
        return fits.headline(result)
    return studies.headline(study) if (study := as_study(result)) else sentences.headline(result)


def answer_tables(result: Outcome) -> list[Table]:
    """What to do, or what was found."""
    if isinstance(result, Fit | Verification):
        return fits.answer_tables(result)
    return studies.tables(study) if (study := as_study(result)) else _filled(tables.answer_table(result))


def worth_tables(result: Outcome) -> list[Table]:
    """What it buys, and its score."""
    if isinstance(result, Fit | Verification):
        return fits.worth_tables(result)
    if study := as_study(result):
        return _filled(
            studies.precision_table(study),
            studies.shrinkage_table(study),
            tables.models_table(study),
            studies.score_table(study),
        )
    return _filled(tables.precision_table(result), tables.models_table(result), tables.score_table(result))


def findings(result: Outcome) -> list[str]:
    """What the answer buys, and how far to trust it."""
    if isinstance(result, Fit | Verification):
        return fits.findings(result)
    if not (isinstance(result, Optimisation) and result.protocols):
        return sentences.findings(result)
    *first, last = studies.findings(result)
    return list(filter(None, [*first, sentences.robustness(result), sentences.replicates(result), last]))


def _filled(*found: Table | None) -> list[Table]:
    return [table for table in found if table and table.rows]
