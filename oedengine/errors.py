"""What the engine raises."""

from collections.abc import Iterable
from dataclasses import dataclass
from difflib import get_close_matches


@dataclass(frozen=True)
class Fault:
    """One thing that is wrong, and where: `sensors.blood.noise.sd`, or "" for the whole input."""

    path: str
    message: str

    def __str__(self) -> str:
        return f"{self.path}: {self.message}" if self.path else self.message


class ProblemError(ValueError):
    """The problem, schedule or file cannot be used. `errors` lists every fault that was found."""

    def __init__(self, errors: Iterable[Fault]) -> None:
        self.errors = list(dict.fromkeys(errors))
        super().__init__(self.errors)

    @classmethod
    def at(cls, path: str, message: str) -> "ProblemError":
        return cls([Fault(path, message)])

    def __str__(self) -> str:
        return "\n".join(map(str, self.errors))


class NothingToPlan(ProblemError):
    """No sensor has a reading left in the time that remains."""


def quote(text: object) -> str:
    """Users' text as it appears in a message: short, on one line, without control characters."""
    shown = "".join(letter if letter.isprintable() else "?" for letter in str(text)[:61])
    return f'"{shown[:60]}…"' if len(shown) > 60 else f'"{shown}"'


def suggest(word: str, choices: Iterable[str]) -> str:
    """The end of a message about a wrong word: the nearest right one, or else a few to choose from."""
    known = list(choices)[:2000]
    folded = {choice.casefold(): choice for choice in known}
    if close := get_close_matches(word[:80].casefold(), folded, n=1):
        return f"; did you mean {quote(folded[close[0]])}?"
    listed = ", ".join(map(quote, known[:16])) + (", …" if len(known) > 16 else "")
    return f"; choose from {listed}" if known else ""
