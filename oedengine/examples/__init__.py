"""The bundled problems."""

from pathlib import Path

from oedengine.errors import ProblemError, quote, suggest

_FOLDER = Path(__file__).parent


def names() -> list[str]:
    return sorted(file.stem for file in _FOLDER.glob("*.json"))


def path(name: str) -> Path:
    """The file of a bundled problem, which every call that takes a problem accepts."""
    if name not in names():
        raise ProblemError.at("", f"there is no example named {quote(name)}{suggest(name, names())}")
    return _FOLDER / f"{name}.json"
