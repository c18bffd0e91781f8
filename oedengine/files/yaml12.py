"""YAML by the rules of version 1.2, as plain JSON values.

libyaml parses; the values are built here from its events, so that `on` is a name, `1e-3` is a number, no
tag makes an object, and aliases and nesting are refused before they can grow.
"""

import hashlib
import json
import re
from collections.abc import Iterator
from typing import Any

import yaml

from oedengine.errors import ProblemError, quote
from oedengine.files.indentation import find_misindented
from oedengine.files.text import fault

DEEPEST = 40
_MOST_REPEATED = 1_000_000
_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_WORDS_AS_NUMBERS = {".inf": "inf", "+.inf": "inf", "-.inf": "-inf", ".nan": "nan"}
_DECIMAL = re.compile(r"[-+]?(\.[0-9]+|[0-9]+(\.[0-9]*)?)([eE][-+]?[0-9]+)?")
# What follows & or * where a value may begin. Inside other text it does no harm.
_ANCHOR = re.compile(r"""(?<=[&*])(?<![^\s\[{,][&*])(?:[^\s,\[\]{}"'\\:]|:(?![\s,\[\]{}"'\\]|\Z))++""")
_OUT_OF_PLACE = "mapping values|expected key|block end|document start|'-' indicator|entries are not"
_TEXT_KEYS = {"name", "description", "unit", "sensor", "state", "group"}
_TAGS = {
    None,
    "!",
    *(f"tag:yaml.org,2002:{tag}" for tag in ("str", "int", "float", "bool", "null", "map", "seq")),
}


def _events(text: str) -> Iterator[Any]:
    """libyaml follows version 1.1, whose anchors have no dots or accents, and whose lines also end at U+2028.

    So those characters are spelt in letters for it, and put back in what it finds.
    """
    loader = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
    mark = "Q" + hashlib.sha256(text.encode(errors="replace")).hexdigest()[:8]

    def spelt(found: re.Match[str]) -> str:
        return f"{mark}{ord(found[0]):06x}"

    def restored(words: str) -> str:
        return re.sub(f"{mark}([0-9a-f]{{6}})", lambda found: chr(int(found[1], 16)), words)

    plain = _ANCHOR.sub(
        lambda name: re.sub(r"[^-\w\0-\x1f\x7f-\x9f\ud800-\udfff]", spelt, name[0], flags=re.ASCII), text
    )
    plain = re.sub("[\x85\u2028\u2029]", spelt, plain)
    if plain == text:
        yield from yaml.parse(text, loader)
        return
    for event in yaml.parse(plain, loader):
        for part in ("value", "anchor"):
            if words := getattr(event, part, None):
                setattr(event, part, restored(words))
        yield event


def parse_yaml(text: str, name: str) -> Any:
    try:
        return _Builder(_events(text), name).document()
    except yaml.MarkedYAMLError as error:
        raise _syntax_fault(error, text, name) from None
    except (yaml.YAMLError, UnicodeError):
        odd = re.search("[\0-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]", text)
        line = text.count("\n", 0, odd.start()) + 1 if odd else None
        raise fault(name, line, "this is not valid YAML: it holds a control character") from None


def _syntax_fault(error: yaml.MarkedYAMLError, text: str, name: str) -> ProblemError:
    lines = text.split("\n")
    mark, opening = error.problem_mark, error.context_mark
    if opening and "simple key" in (error.context or ""):
        return fault(name, opening.line + 1, 'this is not valid YAML: a key needs ": " after it')
    line = min(mark.line + 1 if mark else 1, len(text.rstrip().split("\n")))
    if re.match(r" *\t", lines[line - 1]):
        return fault(name, line, "YAML is indented with spaces, and this line has a tab")
    message = f"this is not valid YAML: {error.problem}"
    if opening and re.search("flow|quoted", error.context or ""):
        message += f"; see the bracket or quote that opens on line {opening.line + 1}"
    elif re.search(_OUT_OF_PLACE, error.problem or ""):
        if misplaced := find_misindented(lines, line, lambda mended: _Builder(_events(mended), name).document()):
            return fault(name, misplaced[0], f"this line is wrongly indented; start it with {misplaced[1]}")
        message += '; check the indentation, and put quotes round text that holds ": "'
    return fault(name, line, message)


def _resolve(text: str) -> Any:
    word = text.lower().replace("−", "-")
    if word in _WORDS:
        return _WORDS[word]
    if re.fullmatch(r"[-+]?[0-9]{1,100}", word):
        return int(word)
    if re.fullmatch(r"0x[0-9a-f]{1,100}|0o[0-7]{1,100}", word):
        return int(word, 0)
    if word in _WORDS_AS_NUMBERS or _DECIMAL.fullmatch(word):
        return float(_WORDS_AS_NUMBERS.get(word, word))
    return text


class _Builder:
    def __init__(self, events: Iterator[Any], name: str) -> None:
        self.events = events
        self.name = name
        self.anchors: dict[str, tuple[Any, int]] = {}
        self.size = 0  # values and characters so far, with aliases written out
        self.repeated = 0

    def refuse(self, event: Any, message: str) -> ProblemError:
        return fault(self.name, event.start_mark.line + 1, message)

    def document(self) -> Any:
        found = None
        for event in self.events:
            if isinstance(event, yaml.DocumentStartEvent):
                value = self.value(next(self.events), 0)
                if found is not None and value is not None:
                    raise self.refuse(event, 'a second document starts at this "---"; keep one in a file')
                found = found if value is None else value
        return found

    def value(self, event: Any, depth: int, as_text: bool = False) -> Any:
        if isinstance(event, yaml.AliasEvent):
            return self.alias(event)
        if depth > DEEPEST:
            raise self.refuse(event, f"the nesting is deeper than {DEEPEST} levels")
        if event.tag not in _TAGS:
            raise self.refuse(event, f"the tag {quote(event.tag)} is not supported; write a plain value")
        before = self.size
        self.size += 1
        value: Any
        if isinstance(event, yaml.ScalarEvent):
            self.size += len(event.value) // 8
            quoted = event.tag.endswith(("str", "!")) if event.tag else bool(event.style)
            value = event.value if quoted else _resolve(event.value)
            value = event.value if as_text and value is not None else value
        elif isinstance(event, yaml.SequenceStartEvent):
            value = [self.value(item, depth + 1) for item in self.until(yaml.SequenceEndEvent)]
        else:
            value = self.mapping(depth, event.flow_style)
        if event.anchor:
            self.anchors[event.anchor] = value, self.size - before
        return value

    def until(self, end: type) -> Iterator[Any]:
        while not isinstance(event := next(self.events), end):
            yield event

    def alias(self, event: Any) -> Any:
        if event.anchor not in self.anchors:
            raise self.refuse(event, f"the alias {quote('*' + event.anchor)} has no finished anchor before it")
        value, size = self.anchors[event.anchor]
        self.size += size
        self.repeated += size
        if self.repeated > _MOST_REPEATED:
            raise self.refuse(event, f"the aliases repeat more than {_MOST_REPEATED:,} values")
        return value

    def mapping(self, depth: int, in_braces: bool) -> dict[str, Any]:
        found: dict[str, Any] = {}
        lines: dict[str, int] = {}
        for event in self.until(yaml.MappingEndEvent):
            if not isinstance(event, yaml.ScalarEvent):
                raise self.refuse(event, "a key must be a plain name")
            key = event.value
            if key in lines:
                raise self.refuse(event, f"the key {quote(key)} is given twice; first on line {lines[key]}")
            lines[key] = event.start_mark.line + 1
            value = self.value(start := next(self.events), depth + 1, key.lower() in _TEXT_KEYS)
            if value is None and in_braces and not key.isidentifier() and getattr(start, "value", None) == "":
                raise self.refuse(event, _torn(key))
            if key != "<<" or event.style:
                found[key] = value
                continue
            for merged in value if isinstance(value, list) else [value]:
                if not isinstance(merged, dict):
                    raise self.refuse(event, '"<<" merges mappings only')
                found |= {name: item for name, item in merged.items() if name not in found}
        return found


def _torn(key: str) -> str:
    """Inside braces a comma ends a value, and what follows it turns into a key."""
    if ":" in key:
        return f"put a space after the colon in {quote(key)}"
    if key[:1].isdigit() and ")" not in key:
        return f"a comma cut off {quote(key)}; write decimals with a point"
    return f"a comma cut off {quote(key)}; inside braces, put quotes round an expression that holds commas"


def write_yaml(document: dict[str, Any]) -> str:
    """JSON values as YAML that a person would write: short things on one line, long ones indented."""
    return "\n".join(_block(document, "")) + "\n"


def _block(mapping: dict[str, Any], indent: str) -> Iterator[str]:
    for key, value in mapping.items():
        lead = f"{indent}{_inline(key)}:"
        line = f"{lead} {_inline(value, in_braces=False)}"
        items = list(value.values()) if isinstance(value, dict) else value if isinstance(value, list) else []
        nested = any(isinstance(item, dict) for item in items)
        if isinstance(value, dict) and value and (nested or len(line) > 72):
            yield lead
            yield from _block(value, indent + "  ")
        elif isinstance(value, list) and (nested or (len(line) > 72 and isinstance(items[0] if items else 0, list))):
            yield lead
            yield from (f"{indent}  - {_inline(item)}" for item in value)
        else:
            yield line


def _inline(value: Any, in_braces: bool = True) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_inline(key)}: {_inline(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_inline, value)) + "]"
    if not isinstance(value, str):
        return json.dumps(value).removesuffix(".0")
    plain = re.fullmatch(rf"-?[\w(][\w ()+\-*/^.<>='{'' if in_braces else ',;'}]*(?<! )", value)
    if plain and isinstance(_resolve(value), str):
        return value
    letters = (c if c.isprintable() else f"\\U{ord(c):08x}" for c in json.dumps(value, ensure_ascii=False))
    return "".join(letters)
