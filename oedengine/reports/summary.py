"""Results and descriptions as plain text for a terminal."""

import textwrap
import unicodedata

from oedengine.reports import wording
from oedengine.reports.wording import Table, counted, listed, printable
from oedengine.results import Description, Notice, Outcome

_WIDTH = 88
_MOST_ROWS = 30


def summarise(result: Outcome) -> str:
    """The answer, what it buys, and any warnings."""
    tables = (*wording.answer_tables(result), *wording.worth_tables(result))
    blocks = [
        _paragraph(result.name or ""),
        _paragraph(wording.headline(result)),
        *map(_table, tables),
        "\n".join(_paragraph(finding, "- ") for finding in wording.findings(result)),
        _warnings(result.warnings),
        _paragraph(wording.provenance(result)),
    ]
    return "\n\n".join(filter(None, blocks))


def summarise_description(description: Description) -> str:
    """What the engine understood of a problem."""
    times, fitting = description.times, description.task == "fit"
    noun, aim = ("time", "a fit") if fitting else ("candidate", "a prediction")
    span = f"from {times[0]:g} to {times[-1]:g}" if len(times) > 1 else f"at {times[0]:g}"
    study = {"Controls": description.controls, "Effects": description.random_effects, "Groups": description.groups}
    facts = {
        "Unknowns": listed(description.unknowns, 12) or "none",
        "States": listed(description.states, 12) or "none",
        **{label: listed(names, 12) for label, names in study.items() if names},
        "Channels": listed(description.channels, 12),
        "Times": f"{counted(len(times), noun)} {span} {description.time_unit or ''}",
        "Objective": f"{description.objective or aim} of {listed(description.of, 12)}",
        "Method": f"{description.method or 'none'}: {description.method_reason}",
        "Memory": f"about {description.memory_mib:,} MiB",
        **({"Takes": _roughly(description.expected_seconds)} if description.expected_seconds else {}),
    }
    blocks = [
        _paragraph(f"{description.name}: the problem is valid." if description.name else "The problem is valid."),
        "\n".join(_paragraph(fact, f"  {label:<11}") for label, fact in facts.items()),
        _warnings(description.warnings),
    ]
    return "\n\n".join(filter(None, blocks))


def _roughly(seconds: float) -> str:
    return f"roughly {seconds:g} s" if seconds < 100 else f"roughly {seconds / 60:,.0f} min"


def _paragraph(text: str, lead: str = "") -> str:
    indent = " " * len(lead)
    return textwrap.fill(printable(text), _WIDTH, initial_indent=lead, subsequent_indent=indent, break_on_hyphens=False)


def _warnings(warnings: list[Notice]) -> str:
    return "\n".join(_paragraph(warning.message, "Warning: ") for warning in warnings)


def _columns_taken(text: str) -> int:
    return sum(0 if unicodedata.combining(c) else 2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in text)


def _table(table: Table) -> str:
    rows = [[printable(cell) for cell in row] for row in (table.header, *table.rows[:_MOST_ROWS])]
    widths = [max(map(_columns_taken, column)) for column in zip(*rows, strict=True)]
    lines = [printable(table.title)]
    for row in rows:
        pads = [" " * (width - _columns_taken(cell)) for cell, width in zip(row, widths, strict=True)]
        cells = [cell + pads[i] if i in table.text_columns else pads[i] + cell for i, cell in enumerate(row)]
        lines.append(("  " + "   ".join(cells)).rstrip())
    if (hidden := len(table.rows) - _MOST_ROWS) > 0:
        lines.append(f"  … and {counted(hidden, 'more row')}, which the report and the JSON hold")
    return "\n".join([*lines, _paragraph(table.note, "  ")]).rstrip()
