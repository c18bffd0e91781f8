"""The files that an import may read: those in one folder, on disk or in a zip; or one that was sent alone."""

import io
import os
import posixpath
import re
import zipfile
from abc import ABC, abstractmethod
from os import PathLike
from pathlib import Path

from oedengine.errors import quote
from oedengine.files.text import fault

MOST_BYTES = 64 << 20
"""Of all the files that one import reads."""
_MOST_FILES = 10_000


class Folder(ABC):
    """Names are relative to it, with forward slashes."""

    def __init__(self, label: str) -> None:
        self.label, self._left = label, MOST_BYTES

    @abstractmethod
    def names(self) -> list[str]:
        """The files among which to look for the main one."""

    @abstractmethod
    def _read(self, name: str, most: int) -> bytes: ...

    def read(self, name: str) -> bytes:
        content = self._read(name, self._left + 1)
        self._left -= len(content)
        if self._left < 0:
            raise fault(name, None, f"is too large: one import reads at most {MOST_BYTES >> 20} MiB")
        return content

    def beside(self, name: str, reference: str) -> str:
        """The file that `name` refers to. It must lie in the folder of `name`, or below it."""
        relative = posixpath.normpath(reference.replace("\\", "/"))
        if re.match(r"[A-Za-z][\w+.-]*:|/|\.\.(/|$)", relative):
            message = f"refers to {quote(reference)}, which lies outside its folder and is not read"
            raise fault(name, None, f"{message}; put the file beside it, and name it without a path")
        return posixpath.join(posixpath.dirname(name), relative)


class DiskFolder(Folder):
    def __init__(self, path: Path) -> None:
        super().__init__(str(path))
        self._root = Path(os.path.realpath(path))

    def names(self) -> list[str]:
        try:
            return sorted(os.listdir(self._root))
        except OSError as error:
            raise fault(self.label, None, f"the folder cannot be read: {error.strerror}") from None

    def _read(self, name: str, most: int) -> bytes:
        try:
            path = Path(os.path.realpath(self._root / name))
            if not path.is_relative_to(self._root):
                raise fault(name, None, "is a link to a file outside its folder, which is not read; copy the file in")
            if not path.is_file():
                raise fault(name, None, "this is not a file" if path.exists() else "there is no such file")
            with path.open("rb") as file:
                return file.read(most)
        except OSError as error:
            raise fault(name, None, f"the file cannot be read: {error.strerror}") from None

    def beside(self, name: str, reference: str) -> str:
        if not reference.isprintable():
            raise fault(name, None, f"{quote(reference)} cannot be the name of a file")
        return super().beside(name, reference)


class SentFile(Folder):
    def __init__(self, content: bytes, name: str) -> None:
        super().__init__(name)
        self._content = content

    def names(self) -> list[str]:
        return [self.label]

    def _read(self, name: str, most: int) -> bytes:
        if name != self.label:
            raise fault(name, None, f"is needed too; send a zip that holds it and {quote(self.label)}")
        return self._content[:most]


class ZipFolder(Folder):
    """Nothing is unpacked to disk. A damaged archive fails in many ways, so any error is a refusal."""

    def __init__(self, content: bytes, label: str) -> None:
        super().__init__(label)
        try:
            self._archive = zipfile.ZipFile(io.BytesIO(content))
        except Exception as error:
            raise fault(label, None, f"this is not a readable zip: {quote(error)}") from None
        members = self._archive.infolist()
        if len(members) > _MOST_FILES:
            raise fault(label, None, f"holds over {_MOST_FILES:,} files; zip the problem's folder alone")
        self._members = {posixpath.normpath(item.filename.replace("\\", "/")): item for item in members}

    def names(self) -> list[str]:
        return sorted(name for name in self._members if "__MACOSX" not in name)

    def _read(self, name: str, most: int) -> bytes:
        if name not in self._members:
            raise fault(name, None, f"there is no such file in {quote(self.label)}")
        # Python unpacks the other methods without a bound on one step's output.
        if self._members[name].compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise fault(name, None, 'is packed by an unusual method; zip it again with "deflate"')
        try:
            with self._archive.open(self._members[name]) as file:
                return file.read(most)
        except Exception as error:
            raise fault(name, None, f"cannot be unpacked: {quote(error)}") from None


def _unzipped(folder: Folder, name: str) -> tuple[Folder, str | None]:
    if folder._read(name, 2) == b"PK":
        return ZipFolder(folder.read(name), name), None
    return folder, name


def on_disk(path: str | PathLike[str]) -> tuple[Folder, str | None]:
    """The folder of a file, a folder or a zip, and the main file if the path names it."""
    try:
        place = Path(path).expanduser()
        if place.is_dir():
            return DiskFolder(place), None
        exists = place.exists()
    except (OSError, ValueError, RuntimeError) as error:
        raise fault(str(path), None, f"the file cannot be read: {getattr(error, 'strerror', error)}") from None
    if not exists:
        raise fault(str(path), None, "there is no such file or folder")
    # The user named this file, so a link to it is followed.
    place = place.resolve()
    return _unzipped(DiskFolder(place.parent), place.name)


def in_memory(content: bytes, name: str, main: str | None = None) -> tuple[Folder, str | None]:
    """Likewise for a file or a zip that was sent. `main` names a file in the zip."""
    folder, own = _unzipped(SentFile(content, name), name)
    return folder, own or main
