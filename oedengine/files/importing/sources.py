"""The way in: finds the main file, tells SBML from PEtab, and checks the problem that comes of it."""

import html
import io
import re
import zipfile
from collections.abc import Mapping
from typing import Any, Literal

from oedengine.errors import quote
from oedengine.files.documents import parse_document
from oedengine.files.importing.drafts import Draft, listed
from oedengine.files.importing.folders import Folder, in_memory, on_disk
from oedengine.files.text import decode_text, fault
from oedengine.problem.format import Names

__all__ = ["draft_of", "in_memory", "listed", "on_disk", "packed"]

Form = Literal["SBML", "PEtab"]
_SUFFIXES: dict[Form, tuple[str, ...]] = {"PEtab": (".yaml", ".yml"), "SBML": (".xml", ".sbml")}


def _form_of(folder: Folder, name: str) -> Form | None:
    text = decode_text(folder.read(name), name)
    if text.lstrip().startswith("<"):
        return "SBML" if re.search(r"<(\w+:)?sbml\b", text) else None
    return "PEtab" if re.search(r"\bformat_version\b", text) else None


def _main_file(folder: Folder, wanted: Form | None) -> tuple[str, Form]:
    """The only index nearest the top, or else the only model."""
    for form in [wanted] if wanted else _SUFFIXES:
        names = [name for name in folder.names() if name.lower().endswith(_SUFFIXES[form])]
        names = [name for name in names if not name.rpartition("/")[2].startswith(".")]
        for depth in sorted({name.count("/") for name in names}):
            found = [name for name in names if name.count("/") == depth and _form_of(folder, name) == form]
            if len(found) > 1:
                shown = ", ".join(map(quote, found[:5]))
                raise fault(folder.label, None, f"holds several {form} files ({shown}); name the one to import")
            if found:
                return found[0], form
    kinds = {"PEtab": "PEtab index (a YAML file with format_version)", "SBML": "SBML model"}
    raise fault(folder.label, None, "holds no " + (kinds[wanted] if wanted else " and no ".join(kinds.values())))


def _references(text: str, name: str) -> list[str]:
    if text.lstrip().startswith("<"):
        found = re.findall(r"""<[\w:]*externalModelDefinition\b[^<>]*?\bsource\s*=\s*["']([^"'<]*)""", text)
        return [html.unescape(source).removeprefix("file:") for source in found]
    if not re.search(r"\bformat_version\b", text):
        return []
    waiting: list[tuple[str, Any]] = [("", parse_document(text, name))]
    files: list[str] = []
    while waiting:
        key, value = waiting.pop()
        if isinstance(value, dict | list):
            waiting += value.items() if isinstance(value, dict) else [(key, item) for item in value]
        elif isinstance(value, str) and re.search("_files?$|^location$", key) and "visual" not in key:
            files.append(value)
    return files


def packed(source: tuple[Folder, str | None]) -> tuple[bytes, str]:
    """A zip of the main file and of those that it names, with its name. It needs neither library."""
    folder, main = source[0], source[1] or _main_file(source[0], None)[0]
    waiting, content = [main], io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        while waiting:
            if (name := waiting.pop()) not in archive.namelist():
                archive.writestr(name, own := folder.read(name))
                waiting += [folder.beside(name, other) for other in _references(decode_text(own, name), name)]
    return content.getvalue(), main


def draft_of(
    source: tuple[Folder, str | None],
    form: Form | None = None,
    unknown: Names = None,
    observe: Names = None,
    keys: Mapping[str, Any] | None = None,
) -> Draft:
    """`source` is a folder and its main file, if that is known. Without a `form`, the file's look decides."""
    # The client only packs files, and must not load the numerics that these do.
    from oedengine.files.importing.from_petab import draft_from_petab
    from oedengine.files.importing.from_sbml import draft_from_sbml

    folder, name = source
    if name is None:
        name, form = _main_file(folder, form)
    elif form is None:
        form = "SBML" if decode_text(folder.read(name), name).lstrip()[:1] in ("<", "") else "PEtab"
    draft = (draft_from_sbml if form == "SBML" else draft_from_petab)(folder, name, listed(unknown), listed(observe))
    draft.override(keys or {})
    return draft
