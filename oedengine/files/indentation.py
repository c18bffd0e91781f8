"""Finds the wrongly indented line of a YAML file. A parser notices only later, when another line no longer fits."""

from collections.abc import Callable
from itertools import pairwise
from statistics import mode
from typing import Any

import yaml

from oedengine.errors import ProblemError
from oedengine.problem.request import Request

# Each guess reads and checks the whole text again.
_LONGEST_TEXT, _LINES_BACK, _MOST_LEVELS = 20_000, 4, 5


def _indent(line: str) -> int:
    return len(line) - len(line.lstrip(" "))


def _steps(indents: list[int]) -> list[int]:
    return [inner - outer for outer, inner in pairwise(indents) if inner > outer]


def _faults(document: Any) -> int:
    try:
        Request.from_document(document)
    except ProblemError as error:
        return len(error.errors)
    return 0


def find_misindented(lines: list[str], noticed: int, parse: Callable[[str], Any]) -> tuple[int, str] | None:
    """The line, up to the one `noticed`, whose move makes the soundest problem; and the spaces that it needs."""
    if sum(map(len, lines)) > _LONGEST_TEXT:
        return None
    filled = [index for index, line in enumerate(lines) if line.strip() and not line.lstrip().startswith("#")]
    suspects = [index for index in filled if index < noticed][-_LINES_BACK:]
    indents = [_indent(lines[index]) for index in filled]
    # The keys of an item in a list stand two columns after its dash.
    items = [_indent(lines[index]) + 2 for index in suspects if lines[index].lstrip().startswith("- ")]
    step = mode([2, *_steps(indents)])
    levels = {0, *items, *(_indent(lines[index]) + deeper for index in suspects for deeper in (0, step))}
    levels |= set(sorted(set(indents))[:_MOST_LEVELS])
    guesses = []
    for index in suspects:
        own = _indent(lines[index])
        for level in levels - {own}:
            mended = [*lines[:index], " " * level + lines[index][own:], *lines[index + 1 :]]
            try:
                document = parse("\n".join(mended))
            except (yaml.YAMLError, ValueError):
                continue
            # Among equals, the most regular text wins, and then the last line.
            irregular = sum(found != step for found in _steps([_indent(mended[place]) for place in filled]))
            guesses.append((_faults(document), irregular, -index, abs(level - own), level))
    if not guesses:
        return None
    _, _, place, _, level = min(guesses)
    return 1 - place, {0: "no space", 1: "1 space"}.get(level, f"{level} spaces")
