"""An imported problem before it is checked: its keys, the comments that go with them, and what was assumed."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from oedengine.errors import ProblemError, quote, suggest
from oedengine.files.text import fault
from oedengine.files.yaml12 import write_yaml
from oedengine.problem.shapes import LARGEST, path_of
from oedengine.results import Notice

_ORDER = "name description time parameters controls definitions states inputs events steady_state sensors"


def _words(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield from re.findall(r"[^\W\d]\w*", value)
    elif isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _words(item)


def listed(names: str | Sequence[str] | None) -> list[str]:
    """Items may also be joined by commas, outside brackets."""
    items, depth = [], 0
    for text in [names] if isinstance(names, str) else names or []:
        items.append("")
        for letter in text:
            depth += (letter == "(") - (letter == ")")
            if letter == "," and not depth:
                items.append("")
            else:
                items[-1] += letter
    return list(dict.fromkeys(filter(None, map(str.strip, items))))


@dataclass
class Draft:
    file: str
    document: dict[str, Any]
    comments: dict[str, str] = field(default_factory=dict)
    """key → what the user must know or decide about it."""
    notes: list[str] = field(default_factory=list)

    @property
    def notices(self) -> list[Notice]:
        return [Notice(code="import_assumption", message=note) for note in self.notes]

    def override(self, keys: Mapping[str, Any]) -> None:
        """Whole keys, but `parameters` name by name. A name that is declared anew loses its imported value."""
        keys = {key.lower(): value for key, value in keys.items()}
        document, given = self.document, keys.get("parameters")
        known = [*document["parameters"], *document["definitions"]]
        for section in ("parameters", "controls", "curves", "random_effects"):
            for name in keys[section] if isinstance(keys.get(section), Mapping) else ():
                document["definitions"].pop(name, None)
                if section != "parameters":
                    document["parameters"].pop(name, None)
        if isinstance(given, Mapping):
            keys["parameters"] = document["parameters"] | dict(given)
        document |= keys
        self.comments = {key: text for key, text in self.comments.items() if key not in keys}
        if isinstance(given, Mapping) and (new := given.keys() - {*known, *self._used()}):
            name = str(min(new, key=str))
            message = f"is not in the model, and nothing uses it{suggest(name, known)}"
            raise ProblemError.at(path_of(("parameters", name)), message)

    def _used(self) -> set[str]:
        return set(_words({key: value for key, value in self.document.items() if key not in ("name", "description")}))

    def _drop_valueless(self) -> None:
        parameters, used = self.document["parameters"], self._used()
        for name, value in list(parameters.items()) if isinstance(parameters, dict) else ():
            if value is None or (isinstance(value, float) and not abs(value) <= LARGEST):
                lack = "has no value" if value is None else f"is {value:g}, which a problem cannot hold"
                if name in used:
                    raise fault(self.file, None, f'{quote(name)} {lack}; give it one in the model or in "parameters"')
                del parameters[name]
                self.notes.append(f"{quote(name)} {lack}. Nothing uses it, so it is left out.")

    def finished(self) -> dict[str, Any]:
        """The document, in the order in which it is read. It has yet to be checked."""
        self._drop_valueless()
        if self.notes:
            self.document.setdefault("description", " ".join(self.notes))
        keys = [*(key for key in _ORDER.split() if key in self.document), *self.document]
        self.document = {key: self.document[key] for key in keys if self.document[key] not in (None, {}, [])}
        return self.document

    def text(self) -> str:
        """As YAML, with the comments."""
        parts: list[str] = []
        for key, value in self.document.items():
            comment = "".join(f"# {line}\n" for line in self.comments.get(key, "").splitlines())
            block = comment + write_yaml({key: value})
            parts.append(f"\n{block}" if parts and block.count("\n") > 1 else block)
        return "".join(parts)
