"""A fit and a verification, in words and tables."""

import math
from itertools import groupby

from oedengine.reports.wording.tables import Table
from oedengine.reports.wording.terms import counted, listed
from oedengine.results import Fit, Verification

_MOST_TIMES = 12


def _readings(result: Fit) -> str:
    readings = counted(sum(len(run.readings) for run in result.runs), "reading")
    noun = "subject" if any(run.effects for run in result.runs) else "run"
    return f"{readings} of {counted(len(result.runs), noun)}" if len(result.runs) > 1 else readings


def headline(result: Fit | Verification) -> str:
    if isinstance(result, Verification):
        return result.verdict
    fitted = f"{counted(len(result.estimates), 'unknown')} to {_readings(result)}"
    if not result.converged:
        return f"The fit of {fitted} did not converge."
    free = [name for name, error in result.standard_errors.items() if error is None]
    return f"Fitted {fitted}." + (f" The data cannot identify {listed(free)}." if free else "")


def _rounded(value: float, error: float | None) -> str:
    """With no more digits than its error supports, but at least two."""
    digits = 2 + math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) if error and value else 4
    return f"{float(f'{value:.{min(max(digits, 2), 12)}g}'):.12g}"


def _figure(value: float | None, form: str = ".3g", lacking: str = "") -> str:
    return lacking if value is None else format(value, form)


def _estimates(result: Fit) -> Table:
    rows = [
        [
            name,
            _rounded(value, error),
            _figure(error, lacking="not identified"),
            ""
            if error is None or not value
            else f"{error / abs(value):.1%}"
            if error < 10 * abs(value)
            else "over 1000%",
        ]
        for name, value in result.estimates.items()
        for error in [result.standard_errors[name]]
    ]
    which = "each unknown" if len(result.from_priors) == len(rows) else listed(result.from_priors)
    note = f"For {which}, these are the posterior's mean and sd." if result.from_priors else ""
    return Table("Estimates", ["Unknown", "Estimate", "Standard error", "Relative"], rows, (0,), note)


def _promises(result: Verification) -> Table:
    rows = [
        [
            name,
            _figure(own.promised, lacking="unbounded"),
            "" if own.realised is None else f"{own.realised:.3g} ± {own.standard_error:.2g}",
            _figure(own.realised / own.promised, ".2f") if own.realised is not None and own.promised else "",
            _figure(own.bias, "z.2g"),
            _figure(own.coverage, ".0%"),
        ]
        for name, own in result.quantities.items()
    ]
    note = "Realised is the root mean square error. Coverage is how often a 95% interval held the truth."
    header = ["Quantity", "Promised", "Realised", "Ratio", "Bias", "Coverage"]
    return Table("Promised and realised errors", header, rows, (0,), note)


def design_table(result: Verification) -> Table:
    rows = []
    for number, protocol in enumerate(result.protocols):
        settings = [
            f"{name} = {', '.join(f'{one:.4g}' for one in (value if isinstance(value, list) else [value]))}"
            for name, value in protocol.controls.items()
        ]
        lead = [str(number), f"{protocol.size:,}", "; ".join(settings)]
        for sensor, own in groupby(sorted(protocol.readings, key=lambda own: own.sensor), lambda own: own.sensor):
            times = [f"{one.time:.4g}" + (f" (×{one.count:.3g})" if one.count != 1 else "") for one in own]
            rows.append([*lead, sensor, listed(times, _MOST_TIMES)])
            lead = [""] * len(lead)
    header = [
        "Protocol",
        "Subjects",
        "Controls",
        "Sensor",
        f"Times ({result.time_unit})" if result.time_unit else "Times",
    ]
    several = len(result.protocols) > 1
    needed = (
        several,
        several or result.protocols[0].size > 1,
        any(own.controls for own in result.protocols),
        True,
        True,
    )
    kept = [column for column, shown in enumerate(needed) if shown]
    text = tuple(place for place, column in enumerate(kept) if column >= 2)
    title = "The plan that was made and simulated" if result.planned else "The design that was simulated"
    return Table(title, [header[column] for column in kept], [[row[column] for column in kept] for row in rows], text)


def answer_tables(result: Fit | Verification) -> list[Table]:
    return [_estimates(result) if isinstance(result, Fit) else _promises(result)]


def worth_tables(result: Fit | Verification) -> list[Table]:
    if isinstance(result, Fit):
        rows = [[name, f"{chance:.1%}"] for name, chance in result.models.items()]
        return [Table("Which model is true", ["Model", "Probability"], rows, (0,))] if rows else []
    rows = [[true, *(f"{share:.0%}" for share in row.values())] for true, row in result.models.items()]
    chosen = [f"{name} chosen" for row in list(result.models.values())[:1] for name in row]
    tables = [Table("Which model was chosen", ["True model", *chosen], rows, (0,))] if rows else []
    return [*tables, design_table(result)] if result.protocols else tables


def findings(result: Fit | Verification) -> list[str]:
    if isinstance(result, Verification):
        truth = [
            f"{name} = {own:g}" if isinstance(own, float | int) else f"{name} drawn afresh"
            for name, own in result.truth.items()
        ]
        under = f", with {listed(truth)}" if truth else ""
        return [f"The whole study was simulated {result.runs:,} times{under}. Each was analysed by {result.analysis}."]
    sentences = [f"{result.method_reason.capitalize()}. The log likelihood there is {result.log_likelihood:.6g}."]
    if len(result.from_priors) == len(result.estimates):
        return [*sentences, "The problem keeps its priors and these readings, so a plan made from it uses both."]
    return [
        *sentences,
        f"{result.agreed} of {counted(result.starts, 'start')} reached this fit.",
        "To plan from the estimates, press Plan from this fit in the dashboard, "
        "or write their problem with --save FILE.",
    ]
