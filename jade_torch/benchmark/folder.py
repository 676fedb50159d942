"""A benchmark's output folder: held by one run, which writes over no file but its own."""

import hashlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from jade_torch.storage import atomic, write_text

_LOCK = ".jade-benchmark.lock"
_LEDGER = ".jade-benchmark.sha256"  # of every table and figure that a run has written here


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Hold `folder` for one run. The lock ends with its process, however that ends."""
    lock = FileLock(folder / _LOCK)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise ValueError(
            f"another benchmark is running in {folder}: wait for it, or choose another `output=`"
        ) from None
    except (NotImplementedError, OSError):
        pass  # some network file systems have no locks
    try:
        yield
    finally:
        with suppress(OSError):  # Windows removes it on release
            Path(lock.lock_file).unlink()
        lock.release()


def check_own(folder: Path, names: Iterable[str], results: Path) -> None:
    """Refuse to go on if a file of these names is not as a run left it.

    Releases before 0.5 kept no ledger, so their `results` file vouches for the others.
    """
    if results.exists() and not (folder / _LEDGER).exists():
        return
    for path in (folder / name for name in names):
        if path.exists() and (path.is_dir() or _digest(path.read_bytes()) not in _ledger(folder)):
            raise ValueError(
                f"{path} would be overwritten, and is not as a benchmark wrote it: move it, or "
                "choose another `output=`"
            )


def publish(folder: Path, files: Mapping[str, bytes]) -> None:
    """Write the files by name, and note them as the run's own."""
    digests = _ledger(folder) | set(map(_digest, files.values()))
    write_text(folder / _LEDGER, "".join(f"{digest}\n" for digest in sorted(digests)))
    for name, content in files.items():
        with atomic(folder / name) as scratch:
            scratch.write_bytes(content)


def _ledger(folder: Path) -> set[str]:
    path = folder / _LEDGER
    return set(path.read_text("ascii", "replace").split()) if path.exists() else set()


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
