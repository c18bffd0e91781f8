"""From an SBML file to one flat libSBML document. libSBML sees only text that has passed the guards here."""

import re
import tempfile
from pathlib import Path
from typing import Any
from xml.parsers import expat

from oedengine.errors import quote
from oedengine.files.importing.folders import Folder
from oedengine.files.importing.libraries import library
from oedengine.files.text import decode_text, fault

# libSBML recurses once for each level, and for each term of a sum, with no limit of its own.
_DEEPEST, _MOST_TERMS, _MOST_ELEMENTS = 200, 2_000, 1_000_000
_MOST_FLATTENED, _MOST_LEVELS, _MOST_FILES = 20_000, 20, 100
_DECLARATION = '<?xml version="1.0" encoding="UTF-8"?>'
_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(\w+)/version\d+ required")
# Faults in notes, annotations, metaids, SBO terms and the ids of units do not touch the mathematics.
_HARMLESS = {*range(10307, 10310), 10311, *range(10401, 10405), *range(10801, 10806)}
_DRAWINGS = ("layout", "render", "groups")


class _Guard:
    def __init__(self, name: str) -> None:
        self._name, self._elements = name, 0
        self._open: list[list[int]] = []
        """For each open element: whether it is a formula's operation, and the terms from the top down to it."""
        self._parser = parser = expat.ParserCreate(namespace_separator=" ")
        parser.StartDoctypeDeclHandler = self._doctype
        parser.StartElementHandler, parser.EndElementHandler = self._start, lambda _: self._open.pop()

    def check(self, text: str) -> None:
        try:
            self._parser.Parse(text, True)
        except expat.ExpatError as error:
            raise fault(self._name, error.lineno, f"this is not valid XML: {expat.ErrorString(error.code)}") from None

    def _refuse(self, message: str) -> None:
        raise fault(self._name, self._parser.CurrentLineNumber, message)

    def _doctype(self, *_: Any) -> None:
        self._refuse("has a DOCTYPE, which could define entities or name other files; SBML needs none, so remove it")

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        tag, terms = tag.rpartition(" ")[2], 0
        self._elements += 1
        if self._open:
            self._open[-1][1] += self._open[-1][0]
            terms = self._open[-1][1]
        else:
            self._root(tag, attributes)
        self._open.append([tag in ("apply", "piecewise"), terms])
        if len(self._open) > _DEEPEST:
            self._refuse(f"the nesting is deeper than {_DEEPEST} levels")
        if terms > _MOST_TERMS:
            self._refuse(f"a formula has over {_MOST_TERMS:,} terms")
        if self._elements > _MOST_ELEMENTS:
            self._refuse(f"has over {_MOST_ELEMENTS:,} elements")

    def _root(self, tag: str, attributes: dict[str, str]) -> None:
        if tag != "sbml":
            self._refuse(f"this is not SBML: it begins with the element {quote(tag)}")
        if (level := attributes.get("level", "").strip()) not in ("2", "3"):
            self._refuse(f"this is SBML level {quote(level)}; convert it to level 2 or 3")
        for key, value in attributes.items():
            if (package := _PACKAGE.fullmatch(key)) and package[1] != "comp" and value.strip() in ("true", "1"):
                self._refuse(f"needs the SBML package {quote(package[1])}, which cannot be run")


def _refuse_errors(document: Any, name: str, lead: str) -> None:
    for error in map(document.getError, range(document.getNumErrors())):
        harmless = error.getErrorId() in _HARMLESS or error.getPackage() in _DRAWINGS
        if (error.isError() or error.isFatal()) and not harmless:
            # The rule comes first, then a reference, and last what is wrong in this file.
            detail = re.split(r"Reference:.*\n", error.getMessage())[-1].strip() or error.getShortMessage()
            shown = "".join(letter if letter.isprintable() else "?" for letter in " ".join(detail.split())[:300])
            raise fault(name, error.getLine(), f"{lead}: {shown}")


def _parsed(folder: Folder, name: str) -> Any:
    text = decode_text(folder.read(name), name)
    if not text.strip():
        raise fault(name, None, "the file is empty")
    text = _DECLARATION + re.sub(r"\A(\s*)<\?xml\s[^>]*\?>", r"\1", text)
    _Guard(name).check(text)
    document = library("libsbml").readSBMLFromString(text)
    _refuse_errors(document, name, "this is not valid SBML")
    if document.getModel() is None:
        raise fault(name, None, "holds no model")
    return document


class _Hierarchy:
    """Copies each external model that passes the guards to `scratch`, the only place where libSBML then looks."""

    def __init__(self, folder: Folder, scratch: Path) -> None:
        self._folder, self._scratch = folder, scratch
        self._documents: dict[str, Any] = {}
        self._copies: dict[str, Path] = {}
        self._sources: dict[tuple[str, str], tuple[str, str]] = {}
        self._sizes: dict[tuple[str, str], int] = {}

    def gather(self, name: str, document: Any) -> None:
        if len(self._documents) >= _MOST_FILES:
            raise fault(name, None, f"the model is spread over more than {_MOST_FILES} files")
        self._documents[name], self._copies[name] = document, self._scratch / f"{len(self._copies)}.xml"
        plugin = document.getPlugin("comp")
        for external in plugin.getListOfExternalModelDefinitions() if plugin else ():
            source = self._folder.beside(name, external.getSource().removeprefix("file:"))
            if source not in self._documents:
                self.gather(source, _parsed(self._folder, source))
            self._sources[name, external.getId()] = source, external.getModelRef()
            external.setSource(self._copies[source].name)
        self._copies[name].write_text(library("libsbml").writeSBMLToString(document), encoding="utf-8")
        document.setLocationURI(f"file:{self._copies[name].as_posix()}")

    def size(self, name: str, reference: str = "", level: int = 0) -> int:
        """How many elements a model has with its submodels written out."""
        if level > _MOST_LEVELS:
            raise fault(name, None, f"its submodels contain themselves, or are nested over {_MOST_LEVELS} levels deep")
        if (name, reference) in self._sources:
            return self.size(*self._sources[name, reference], level + 1)
        if (name, reference) not in self._sizes:
            model, plugin = self._documents[name].getModel(), self._documents[name].getPlugin("comp")
            if reference not in ("", model.getId()):
                model = plugin.getModelDefinition(reference) if plugin else None
            if model is None:
                raise fault(name, None, f"has no model {quote(reference)}, which a submodel refers to")
            parts = model.getPlugin("comp").getListOfSubmodels() if model.getPlugin("comp") else ()
            inner = sum(self.size(name, part.getModelRef(), level + 1) for part in parts)
            self._sizes[name, reference] = 1 + model.getListOfAllElements().getSize() + inner
        return self._sizes[name, reference]


def flat_document(folder: Folder, name: str) -> Any:
    document = _parsed(folder, name)
    plugin = document.getModel().getPlugin("comp")
    if plugin is None or not plugin.getNumSubmodels():
        return document
    libsbml = library("libsbml")
    with tempfile.TemporaryDirectory() as scratch:
        hierarchy = _Hierarchy(folder, Path(scratch))
        hierarchy.gather(name, document)
        if hierarchy.size(name) > _MOST_FLATTENED:
            raise fault(name, None, f"has over {_MOST_FLATTENED:,} elements with its submodels written out")
        options = libsbml.ConversionProperties()
        options.addOption("flatten comp", True)
        options.addOption("performValidation", False)
        document.getErrorLog().clearLog()
        if document.convert(options) != libsbml.LIBSBML_OPERATION_SUCCESS:
            _refuse_errors(document, name, "its submodels cannot be joined")
            raise fault(name, None, "its submodels cannot be joined")
    return document
