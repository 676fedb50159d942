"""The files of a SigMF recording, in a directory or an archive."""

import io
import json
import posixpath
import shutil
import tarfile
import tempfile
import unicodedata
import zipfile
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any, cast

from jade_torch.toolkit.readers.errors import Refusal
from jade_torch.toolkit.readers.foreign import is_sidecar

META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
SUFFIXES = (META, DATA, COLLECTION, *ARCHIVES)
Opened = tuple[IO[bytes], int]  # a file, and the offset at which the wanted one starts in it


class Folder(ABC):
    """Where a recording's files are looked up by name."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def find(self, name: str) -> str:
        """The name under which a file is kept. The other methods take that."""
        if (found := self._find(name)) is None:
            raise Refusal(f"needs {name!r}, which is missing; keep a recording's files together")
        return found

    @abstractmethod
    def load_json(self, name: str) -> Any:
        """The content of a file of metadata."""

    @abstractmethod
    def size(self, name: str) -> int:
        """In bytes."""

    @abstractmethod
    def open(self, names: Sequence[str], stack: ExitStack) -> list[Opened]:
        """Files that can be read by turns, until `stack` closes."""

    @abstractmethod
    def _find(self, name: str) -> str | None: ...


class Directory(Folder):
    def load_json(self, name: str) -> Any:
        return json.loads((self.path / name).read_bytes())

    def size(self, name: str) -> int:
        return (self.path / name).stat().st_size

    def open(self, names: Sequence[str], stack: ExitStack) -> list[Opened]:
        return [(stack.enter_context((self.path / name).open("rb")), 0) for name in names]

    def _find(self, name: str) -> str | None:
        stem, suffix = posixpath.splitext(name)
        return next((n for n in (name, stem + suffix.upper()) if (self.path / n).is_file()), None)


class Archive(Folder):
    """It is listed once, since listing a compressed one takes as long as unpacking it."""

    members: dict[str, Any]
    texts: dict[str, bytes]  # of the metadata and collections

    def load_json(self, name: str) -> Any:
        return json.loads(self.texts[name])

    def _find(self, name: str) -> str | None:
        if (name := _plain(name)) in self.members:
            return name
        # An archive often gives each recording a folder that its collection does not name.
        alike = [n for n in self.members if posixpath.basename(n) == posixpath.basename(name)]
        return alike[0] if len(alike) == 1 else None


class Zip(Archive):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with zipfile.ZipFile(path) as zipped:
            self.members = {_plain(member.filename): member for member in zipped.infolist()}
            listed = filter(_is_metadata, self.members)
            self.texts = {name: zipped.read(self.members[name]) for name in listed}

    def size(self, name: str) -> int:
        return self.members[name].file_size

    def open(self, names: Sequence[str], stack: ExitStack) -> list[Opened]:
        zipped = stack.enter_context(zipfile.ZipFile(self.path))
        return [(stack.enter_context(zipped.open(self.members[name])), 0) for name in names]


class Tar(Archive):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.members, self.texts = {}, {}
        with tarfile.open(path) as tar:
            self._is_compressed = not isinstance(tar.fileobj, io.BufferedReader)
            for member in filter(tarfile.TarInfo.isfile, tar):
                self.members[name := _plain(member.name)] = member
                if _is_metadata(name):
                    self.texts[name] = self._member(tar, name).read()

    def size(self, name: str) -> int:
        return self.members[name].size

    def open(self, names: Sequence[str], stack: ExitStack) -> list[Opened]:
        tar = stack.enter_context(tarfile.open(self.path))  # noqa: SIM115
        if len(names) == 1 or not self._is_compressed:
            return [(self._member(tar, name), 0) for name in names]
        # Each step back would decompress from the start, so the files go to disk in one pass.
        copy, offsets = stack.enter_context(tempfile.TemporaryFile()), {}  # noqa: SIM115
        for name in sorted(names, key=lambda name: self.members[name].offset):
            offsets[name] = copy.tell()
            shutil.copyfileobj(self._member(tar, name), copy)
        return [(copy, offsets[name]) for name in names]

    def _member(self, tar: tarfile.TarFile, name: str) -> IO[bytes]:
        return cast(IO[bytes], tar.extractfile(self.members[name]))


def folder_of(path: Path) -> Folder:
    """The archive at `path`, or else the directory that holds it."""
    name = path.name.lower()
    if not name.endswith(ARCHIVES):
        return Directory(path.parent)
    return Zip(path) if name.endswith(".zip") else Tar(path)


def _plain(name: str) -> str:
    """macOS stores an accent apart from its letter, and JSON seldom does."""
    return posixpath.normpath(unicodedata.normalize("NFC", name))


def _is_metadata(name: str) -> bool:
    return name.endswith((META, COLLECTION)) and not is_sidecar(name)
