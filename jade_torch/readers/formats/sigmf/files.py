"""The files of a SigMF recording, in a directory or an archive."""

import json
import posixpath
import tarfile
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path, PurePath
from typing import IO, Any

from jade_torch.readers.errors import Refusal

META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
SUFFIXES = (META, DATA, COLLECTION, *ARCHIVES)


def load_json(source: Path, name: str) -> Any:
    with open_file(source, name) as file:
        return json.load(file)


@contextmanager
def archive(path: Path) -> Iterator[dict[str, Any]]:
    """For each file in a tar or zip archive, its path and a function that opens it."""
    if path.name.lower().endswith(".zip"):
        with zipfile.ZipFile(path) as zipped:
            yield {
                posixpath.normpath(name): partial(zipped.open, name) for name in zipped.namelist()
            }
    else:
        with tarfile.open(path) as tar:
            yield {
                posixpath.normpath(m.name): partial(tar.extractfile, m) for m in tar if m.isfile()
            }


@contextmanager
def open_file(source: Path, name: str) -> Iterator[IO[bytes]]:
    """Open a file in the archive `source`, or else in its directory."""
    with ExitStack() as stack:
        if source.name.lower().endswith(ARCHIVES):
            members, name = stack.enter_context(archive(source)), posixpath.normpath(name)
            # An archive often gives each recording a folder that its collection does not name.
            alike = [found for found in members if PurePath(found).name == PurePath(name).name]
            opener = members.get(alike[0] if len(alike) == 1 and name not in members else name)
        else:
            path = source.parent / name
            spellings = filter(Path.is_file, (path, path.with_suffix(path.suffix.upper())))
            opener = next((partial(found.open, "rb") for found in spellings), None)
        if opener is None:
            raise Refusal(f"needs {name!r}, which is missing; keep a recording's files together")
        yield stack.enter_context(opener())
