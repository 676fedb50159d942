"""Writing files safely, and the envelope that every stored file shares."""

import json
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

PathLike = str | os.PathLike[str]
# Stored settings that are not one argument of the same name.
_SETTINGS = {"array": "the array", "weights_sha256": "`weights=`", "data_sha256": "`data=`"}
_SETTINGS |= {"scenes_sha256": "the scenes"}


def check_writable(path: PathLike) -> Path:
    """Refuse, before any work is done, a file that could not be written."""
    path = Path(path)
    if path.is_dir():
        raise ValueError(f"{path} is a folder: give the name of a file")
    if not path.parent.is_dir():
        raise ValueError(f"cannot write {path}: there is no folder {path.parent}; create it first")
    if not os.access(path.parent, os.W_OK):
        raise ValueError(f"cannot write {path}: choose a folder that you may write to")
    return path


def make_folder(path: PathLike) -> Path:
    """Create an output folder, if need be."""
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(
            f"cannot use {path} as a folder ({error.strerror}): name another"
        ) from None
    return Path(path)


def check_same_settings(stored: dict[str, Any], wanted: dict[str, Any], folder: PathLike) -> None:
    """Refuse to resume, or overwrite, a run that had other settings."""
    changed = [key for key in wanted if json.dumps(stored.get(key)) != json.dumps(wanted[key])]
    if changed:
        names = ", ".join(_SETTINGS.get(key, f"`{key}=`") for key in changed)
        raise ValueError(
            f"{folder} holds a run with other settings ({names}): repeat them to resume it, or "
            "choose another folder with `output=`"
        )


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` only once the block has ended well."""
    path = check_writable(path)
    scratch = path.with_name(f".{secrets.token_hex(6)}.{path.name[-40:]}")
    try:
        yield scratch
        scratch.replace(path)
    except OSError as error:  # it would name the scratch file
        cause = error.strerror or str(error).replace(str(scratch), str(path))
        raise ValueError(f"cannot write {path} ({cause}): make room, or choose another") from None
    finally:
        with suppress(OSError):
            scratch.unlink()


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def envelope(kind: str, version: int) -> dict[str, Any]:
    """The keys that open every stored file."""
    return {"format": f"jade_torch.{kind}", "version": version}


@contextmanager
def opened(content: object, path: PathLike, kind: str, version: int) -> Iterator[dict[str, Any]]:
    """Yield `content` if it has this or an earlier version; call it damaged if the block trips."""
    if not isinstance(content, dict) or content.get("format") != f"jade_torch.{kind}":
        raise ValueError(f"{path} is damaged or is not a jade_torch {kind} file: check the path")
    found = content.get("version")
    if isinstance(found, int) and found > version:
        raise ValueError(
            f"{path} has {kind} format {found}, newer than this jade_torch reads ({version}): "
            "upgrade jade_torch"
        )
    try:
        if found not in range(1, version + 1):
            raise KeyError("version")
        yield content
    except (LookupError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        cause = (str(error).splitlines() or [""])[0]
        raise ValueError(f"{path} is damaged ({cause}): restore it or make it again") from None


def existing_file(path: PathLike) -> Path:
    """Return `path` if it names a file, and refuse it otherwise."""
    if not Path(path).is_file():
        raise ValueError(f"there is no file {path}: check the path")
    return Path(path)


def read_json(path: PathLike) -> object:
    """A JSON file's content, or None if it holds none."""
    content = existing_file(path).read_bytes()
    try:
        return json.loads(content)
    except (ValueError, RecursionError):
        return None
