"""The optional libraries, which load only when a file needs them."""

from importlib import import_module
from typing import Any

from oedengine.errors import ProblemError

_EXTRAS = {"libsbml": ("SBML", "sbml"), "petab": ("PEtab", "petab"), "antlr4": ("PEtab", "petab")}


def library(module: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        form, extra = _EXTRAS[module.partition(".")[0]]
        message = f'reading {form} needs the extra "{extra}" ({error}); run: pip install "oedengine[{extra}]"'
        raise ProblemError.at("", message) from None
