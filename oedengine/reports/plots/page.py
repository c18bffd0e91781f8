"""The report. The dashboard shows the same article."""

import html
import json
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from oedengine.errors import ProblemError
from oedengine.reports import wording
from oedengine.reports.plots.panels import panels_of
from oedengine.reports.plots.style import Panel
from oedengine.reports.wording import Table, designs, model, printable
from oedengine.results import Optimisation, Outcome, Scored, Verification

ASSETS = Path(__file__).parent
_MOST_ROWS_IN_VIEW = 25
# Nothing may be fetched. The page evaluates no text, but browser automation does.
_POLICY = "default-src 'none'; script-src 'unsafe-inline' 'unsafe-eval'; style-src 'unsafe-inline'; img-src data: blob:"


def plotly_script() -> Path:
    """Plotly's JavaScript in the installed package, found without importing it."""
    spec = find_spec("plotly")
    assert spec is not None and spec.origin is not None  # noqa: PT018
    return Path(spec.origin).parent / "package_data" / "plotly.min.js"


def text(words: object) -> str:
    return html.escape(printable(words))


def report(result: Outcome, verifications: Sequence[Verification] = (), source: str = "") -> str:
    """One HTML file that needs no network."""
    if not all(designs.verifies(own, result) for own in verifications):
        raise ProblemError.at("", "this verification is of another problem or design than the result's")
    return page(result.name or "Measurement design", article(result, verifications, source))


def page(title: str, body: str) -> str:
    style, draw = ((ASSETS / name).read_text(encoding="utf-8") for name in ("report.css", "figures.js"))
    return f"""<!doctype html>
<html lang="en-GB">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<title>{text(title)}</title>
<style>{style}</style>
</head>
<body>
<main class="report">
<h1>{text(title)}</h1>
{body}
</main>
<script>{plotly_script().read_text(encoding="utf-8")}</script>
<script>{draw}
drawFigures(document);</script>
</body>
</html>
"""


def article(result: Outcome, verifications: Sequence[Verification] = (), source: str = "") -> str:
    """Everything under the report's title. `drawFigures`, of figures.js, draws its figures.

    `source` is the problem as it was typed, whose comments say what its parameters mean.
    """
    count = wording.counted(len(result.warnings), "warning")
    worth = "".join(map(table, [*wording.worth_tables(result), designs.robustness_table(result)]))
    parts = [
        f'<p class="answer">{text(wording.headline(result))}</p>',
        f'<p class="notice">This result has {count}; see below.</p>' if result.warnings else "",
        *map(_checked, verifications[:1]),
        *map(table, [*wording.answer_tables(result), designs.given_table(result)]),
        _bullets([*wording.findings(result), *designs.findings(result)]),
        figures(panels_of(result)),
        f'<div class="pair">{worth}</div>',
        _warnings(result),
        *map(_verification, verifications),
        _model(result, source),
        _repeat(result),
    ]
    return "\n".join(parts)


def table(content: Table | None) -> str:
    if not content or not content.rows:
        return ""

    def row(cells: list[str], tag: str) -> str:
        kinds = ("" if place in content.text_columns else ' class="number"' for place in range(len(cells)))
        row = "".join(f"<{tag}{kind}>{text(cell)}</{tag}>" for cell, kind in zip(cells, kinds, strict=True))
        return f"<tr>{row}</tr>"

    body = "\n".join(row(cells, "td") for cells in content.rows)
    long = " long" if len(content.rows) > _MOST_ROWS_IN_VIEW else ""
    note = f'<p class="note">{text(content.note)}</p>' if content.note else ""
    return (
        f'<section><h2>{text(content.title)}</h2><div class="scroll{long}" tabindex="0"><table>'
        f"<thead>{row(content.header, 'th')}</thead><tbody>{body}</tbody></table></div>{note}</section>"
    )


def figures(panels: list[Panel]) -> str:
    return f'<div class="figures">{"".join(map(_figure, panels))}</div>'


def _figure(panel: Panel) -> str:
    # With "<" escaped, no name can close the element that holds the data.
    data = json.dumps(panel.figure(), separators=(",", ":")).replace("<", "\\u003c")
    caption = f"<figcaption>{text(panel.caption)}</figcaption>" if panel.caption else ""
    return (
        f'<figure class="{"wide" if panel.wide else "half"}"><h2>{text(panel.title)}</h2>'
        f'<div class="plot" role="img" aria-label="{text(panel.title)}"></div>'
        f'<script type="application/json">{data}</script>{caption}</figure>'
    )


def _warnings(result: Outcome) -> str:
    items = "".join(f"<li>{text(w.message)} <code>{text(w.code)}</code></li>" for w in result.warnings)
    body = f'<ul class="notice">{items}</ul>' if items else '<p class="note">None.</p>'
    return f"<section><h2>Warnings</h2>{body}</section>"


def _bullets(sentences: list[str]) -> str:
    items = "".join(f"<li>{text(sentence)}</li>" for sentence in sentences)
    return f'<ul class="findings">{items}</ul>' if items else ""


def _checked(own: Verification) -> str:
    """The verdict's first clause. Its reasons follow in the verification's own part."""
    words = f"Checked by {own.runs:,} simulated studies. {own.verdict.partition(':')[0]}. See Verification, below."
    return f'<p class="notice{" calm" * own.delivers}">{text(words)}</p>'


def _verification(own: Verification) -> str:
    """Without its design and its model, which are the report's own."""
    return (
        f'<div class="verification"><h2 class="part">Verification</h2><p class="verdict">{text(own.verdict)}</p>'
        + _bullets([*wording.findings(own), *(warning.message for warning in own.warnings)])
        + "".join(map(table, wording.answer_tables(own)))
        + figures(panels_of(own)[:1])
        + "</div>"
    )


def _model(result: Outcome, source: str) -> str:
    if not result.problem:
        return ""
    about = result.problem.get("description")
    return (
        '<div class="model"><h2 class="part">The model and its assumptions</h2>'
        + (f"<p>{text(about)}</p>" if about else "")
        + "".join(map(table, model.model_tables(result, source)))
        + f"<section><h2>Assumptions and limits</h2>{_bullets(model.assumptions(result))}</section></div>"
    )


def _repeat(result: Outcome) -> str:
    from oedengine.files.yaml12 import write_yaml

    task = getattr(result, "task", "optimise")
    command = f"oed run problem.yaml --seed {result.seed}" + ("" if task == "optimise" else f" --task {task}")
    given = getattr(result, "given", None)
    if isinstance(result, Verification):
        given = None if result.planned else designs.as_given(result.protocols)
        command += f" --runs {result.runs}"
    if given:
        command += f" --schedule {given if isinstance(given, str) else 'schedule.yaml'}"
    elif task == "simulate" or getattr(result, "comparison", None):
        command += " --schedule YOUR_SCHEDULE"
    facts: dict[str, Any] = {
        "Engine": f"oedengine {result.engine}",
        "Method": f"{result.method or 'none'}: {result.method_reason}",
    }
    if isinstance(result, Optimisation):
        steps = wording.counted(result.iterations, "iteration")
        facts["Optimiser"] = f"{result.optimiser}, {steps}, {result.stop_reason.replace('_', ' ')}"
    if isinstance(result, Scored):
        facts["Budget"] = f"{result.budget:.6g}"
    facts |= {"Seed": result.seed, "Run time": f"{result.seconds:.3g} s"}
    listing = "".join(f"<dt>{name}</dt><dd>{text(fact)}</dd>" for name, fact in facts.items())
    listing += f"<dt>Command</dt><dd><code>{command}</code></dd>"
    source = '<p class="note">The problem is too large to repeat here; keep its file with this report.</p>'
    if result.problem:
        truth = getattr(result, "truth", None)
        source = "".join(
            f"<details><summary>{name}.yaml</summary><pre>{html.escape(write_yaml(keys))}</pre></details>"
            for name, keys in (("problem", result.problem | ({"truth": truth} if truth else {})), ("schedule", given))
            if isinstance(keys, dict)
        )
    return f"<section><h2>To repeat this run</h2><dl>{listing}</dl>{source}</section>"
