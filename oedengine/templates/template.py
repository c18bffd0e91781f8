"""A model with its meanings, and how it is written for one subject or for a population."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from textwrap import dedent

_PARAMETERS = "parameters:  # a guess is to be learnt; a plain number is known"
_GROUPS = """\
groups:
  subjects:
    # The fewest for 30% errors? size: {reach: {relative: 0.3}}
    size: 24
    protocols: 1  # how many different timetables they may follow"""


@dataclass(frozen=True)
class Template:
    name: str
    family: str
    title: str
    time: str
    guesses: Mapping[str, tuple[float | tuple[float, float], str]]
    """name → its value or range, and its meaning."""
    model: str
    """The YAML from the controls to the sensors. `ERROR` stands for the relative error of a reading."""
    design: str
    """The YAML of the budget and the limits."""
    known: dict[str, tuple[float, str]] = field(default_factory=dict)
    definitions: dict[str, str] = field(default_factory=dict)
    varying: tuple[str, ...] = ()
    """The guesses that differ between subjects. Without any, there is no population version."""
    error: float = 0.1

    def text(self, population: bool) -> str:
        varying = self.varying if population else ()
        definitions = {name: f"typical_{name} * exp(eta_{name})" for name in varying} | self.definitions
        blocks = [
            [f"name: {self.title}{', in a population' * population}", f"time: {self.time}"],
            [*[_GROUPS] * population, dedent(self.design).strip()],
            [_PARAMETERS, *self._parameters(varying)],
            _section(
                "random_effects:  # how subjects differ",
                {f"eta_{name}": f"{{variance: omega_{name}}}" for name in varying},
            ),
            _section("definitions:", definitions),
            [dedent(self.model).strip().replace("ERROR", "sigma" if population else f"{self.error:g}")],
        ]
        return "\n\n".join("\n".join(block) for block in blocks if block) + "\n"

    def _parameters(self, varying: tuple[str, ...]) -> Iterator[str]:
        guesses = {f"typical_{name}" if name in varying else name: own for name, own in self.guesses.items()}
        guesses |= {f"omega_{name}": (0.09, f"variance of log {name} between subjects") for name in varying}
        guesses |= {"sigma": (self.error, "relative error of a reading")} if varying else {}
        for name, (value, meaning) in guesses.items():
            if isinstance(value, tuple):
                yield f"  {name}:  # {meaning}"
                yield f"    guess: {{distribution: uniform, min: {value[0]:g}, max: {value[1]:g}}}"
            else:
                yield f"  {name}: {{guess: {value:g}}}  # {meaning}"
        for name, (value, meaning) in self.known.items():
            yield f"  {name}: {value:g}  # {meaning}"


def _section(heading: str, entries: dict[str, str]) -> list[str]:
    return [heading, *(f"  {name}: {value}" for name, value in entries.items())] if entries else []
