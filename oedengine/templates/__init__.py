"""Common models, as commented problem files to start from."""

from oedengine.errors import ProblemError, quote, suggest
from oedengine.templates import drugs, processes
from oedengine.templates.template import Template

CATALOGUE: dict[str, Template] = {own.name: own for own in (*drugs.TEMPLATES, *processes.TEMPLATES)}


def text(name: str, population: bool = False) -> str:
    """A template as YAML. With `population`, its subjects differ from each other."""
    if name not in CATALOGUE:
        raise ProblemError.at("", f"there is no template named {quote(name)}{suggest(name, CATALOGUE)}")
    if population and not CATALOGUE[name].varying:
        raise ProblemError.at("", f"the template {quote(name)} has no population version")
    return CATALOGUE[name].text(population)
