"""A PEtab problem's index and tables, as rows of text that know their file and line."""

import csv
import io
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from oedengine.errors import ProblemError, quote, suggest
from oedengine.files.documents import parse_document
from oedengine.files.importing.folders import Folder
from oedengine.files.importing.libraries import library
from oedengine.files.text import decode_text, fault
from oedengine.problem.limits import Limits

_COLUMNS = {
    "parameter": ["parameterId", "estimate"],
    "observable": ["observableId", "observableFormula", "noiseFormula"],
    "measurement": ["observableId", "measurement", "time"],
    "condition": ["conditionId"],
    "experiment": ["experimentId", "time", "conditionId"],
    "mapping": ["petabEntityId"],
}


@dataclass(frozen=True)
class Row:
    cells: dict[str, str]
    file: str
    line: int

    def __getitem__(self, column: str) -> str:
        """Empty if the cell is, or holds NaN, or if there is no such column."""
        text = self.cells.get(column, "")
        return "" if text.lower() == "nan" else text

    def refusal(self, message: str) -> ProblemError:
        return fault(self.file, self.line, message)

    def required(self, column: str) -> str:
        if not self[column]:
            raise self.refusal(f"{quote(column)} is empty")
        return self[column]

    def number(self, column: str, text: str | None = None) -> float:
        """Of the cell, or of a part of it."""
        text = self.required(column) if text is None else text
        try:
            if not math.isnan(value := float(text)):
                return value
        except ValueError:
            pass
        raise self.refusal(f"{quote(column)} must be a number, not {quote(text)}")

    def items(self, column: str) -> list[str]:
        return [item.strip() for item in self[column].split(";")] if self[column] else []

    def choice(self, column: str, choices: Iterable[str]) -> str:
        """The first of the choices if the cell is empty."""
        known = list(choices)
        if (text := self[column] or known[0]) not in known:
            raise self.refusal(f"unknown {column} {quote(text)}{suggest(text, known)}")
        return text


def by_id(rows: list[Row], column: str) -> dict[str, Row]:
    found: dict[str, Row] = {}
    for row in rows:
        if found.setdefault(row.required(column), row) is not row:
            raise row.refusal(f"the {column} {quote(row[column])} is given twice")
    return found


def _rows(folder: Folder, name: str, columns: list[str]) -> list[Row]:
    reader, rows = csv.reader(io.StringIO(decode_text(folder.read(name), name)), delimiter="\t"), []
    lines = (cells for cells in ([cell.strip() for cell in line] for line in reader) if any(cells))
    try:
        if (header := next(lines, None)) is None:
            raise fault(name, None, "the file is empty")
        if missing := [column for column in columns if column not in header]:
            hint = "; its cells must be separated by tabs" if len(header) == 1 else ""
            raise fault(name, reader.line_num, f"has no column {quote(missing[0])}{hint}")
        if len({*header} - {""}) < sum(map(bool, header)):
            raise fault(name, reader.line_num, "has two columns of the same name")
        for cells in lines:
            if any(cells[len(header) :]):
                raise fault(name, reader.line_num, f"has {len(cells)} cells, but there are {len(header)} columns")
            rows.append(Row(dict(zip(header, cells, strict=False)), name, reader.line_num))
            if len(rows) > Limits.max_times:
                raise fault(name, None, f"has more rows than the limit max_times of {Limits.max_times:,}")
    except csv.Error as error:
        raise fault(name, reader.line_num, f"this is not a readable table: {error}") from None
    return rows


def _index(folder: Folder, name: str) -> tuple[dict[str, Any], int]:
    index = parse_document(folder.read(name), name)
    if "format_version" not in index:
        raise fault(name, None, 'this is neither SBML nor a PEtab index, which has the key "format_version"')
    if (version := str(index["format_version"]).partition(".")[0]) not in ("1", "2"):
        raise fault(name, None, f"PEtab version {quote(index['format_version'])} is unknown; 1 and 2 can be read")
    schemas = library("petab.v1.yaml")
    try:
        # Given a dict, it opens no file but its own schema.
        schemas.validate_yaml_syntax(index | {"format_version": 1 if version == "1" else "2.0.0"})
    except schemas.jsonschema.ValidationError as error:
        place = "".join(f"{quote(key)}: " for key in list(error.absolute_path)[-1:] if isinstance(key, str))
        message = "".join(letter if letter.isprintable() else "?" for letter in error.message[-200:])
        raise fault(name, None, f"this is not a valid PEtab index: {place}{message}") from None
    return index, int(version)


class Tables:
    """Versions 1 and 2 alike. Each table is the rows of all its files, in order."""

    def __init__(self, folder: Folder, name: str) -> None:
        index, self.version = _index(folder, name)
        self.name, self.title = name, index.get("id") or name.rpartition("/")[2].rpartition(".")[0]
        if self.version == 1:
            parts = index.get("problems")
            if not isinstance(parts, list) or len(parts) != 1 or not isinstance(parts[0], dict):
                raise fault(name, None, 'must list exactly one entry under "problems"; import each on its own')
            index = parts[0] | {"parameter_files": index.get("parameter_file")}
            models = self._files(index, "sbml")
        else:
            models = self._models(index)
        if len(models) != 1:
            raise fault(name, None, f"names {len(models)} models; a problem can be imported with exactly one")
        self.model_file = folder.beside(name, models[0])
        self.parameters, self.observables, self.measurements, self.conditions, self.experiments, self.mapping = (
            [row for file in self._files(index, kind) for row in _rows(folder, folder.beside(name, file), columns)]
            for kind, columns in _COLUMNS.items()
        )

    def _files(self, index: dict[str, Any], kind: str) -> list[str]:
        files = index.get(f"{kind}_files") or []
        files = [files] if isinstance(files, str) else files
        if not isinstance(files, list) or not all(isinstance(file, str) for file in files):
            raise fault(self.name, None, f"its {kind} files must be a list of names")
        return files

    def _models(self, index: dict[str, Any]) -> list[str]:
        for name, extension in index.get("extensions", {}).items():
            if extension["required"]:
                raise fault(self.name, None, f"needs the PEtab extension {quote(name)}, which cannot be run")
        for model in index["model_files"].values():
            if model["language"].lower() != "sbml":
                raise fault(self.name, None, f"its model is in {quote(model['language'])}; export it as SBML")
        return [model["location"] for model in index["model_files"].values()]
