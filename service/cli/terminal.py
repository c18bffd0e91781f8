"""Text for people. Users' text never passes through markup, and carries no control characters."""

import codecs
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pydantic import BaseModel

    from oedengine.results import Iterate


def printable(text: object) -> str:
    return "".join(letter if letter.isprintable() else "?" for letter in str(text))


def json_text(record: "BaseModel") -> str:
    """JSON is UTF-8. Where standard output is not, as on Windows, escapes keep it to what both share."""
    return record.model_dump_json(ensure_ascii=codecs.lookup(sys.stdout.encoding).name != "utf-8")


def print_table(rows: Sequence[Sequence[object]]) -> None:
    cells = [[printable("-" if cell is None else cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print("  ".join(map(str.ljust, row, widths)).rstrip())


@contextmanager
def progress_bar() -> Iterator[Callable[[str, "Iterate | None"], None]]:
    """Gives a function that shows the phase and the latest iterate. It is silent when piped."""
    if not sys.stderr.isatty():
        yield lambda phase, iterate: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(20),
        TimeElapsedColumn(),
        TextColumn("{task.fields[state]}"),
    )
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as progress:
        # No method knows how many iterations it will need, so the bar pulses and the gap shows the way.
        task = progress.add_task("starting", total=None, state="")

        def show(phase: str, iterate: "Iterate | None") -> None:
            progress.update(task, description=phase)
            if iterate is not None:
                state = f"iteration {iterate.iteration}  value {iterate.value:.6g}"
                progress.update(task, state=f"{state}  gap {iterate.relative_gap:.2g}")

        yield show
