"""A file for each signal or track of a recording, written as its estimates come."""

import json
import math
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import chain
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from jade_torch.names import SPEED_OF_SOUND
from jade_torch.storage import PathLike, atomic, make_folder
from jade_torch.toolkit.readers.clock import iso
from jade_torch.toolkit.recordings.findings import Finding, Ready
from jade_torch.toolkit.recordings.opening import Opened
from jade_torch.toolkit.recordings.staging import Staged, Stretch
from jade_torch.toolkit.recordings.timing import Timing
from jade_torch.toolkit.separation import Follower, NarrowBeams, SoundBeams, aim_of

MOST_FILES = 100
_BLOCK = 2**18
_LOUDEST = 4.0  # times full scale, beyond which a sound is in some other unit


def signals_folder(path: PathLike, staged: Staged, has_scenes: bool) -> Path:
    """The folder, if signals can be written there with nothing overwritten."""
    recording = staged.opened.recording
    staged.opened.check_takes({"signals=": True})
    if recording.length is None:
        raise ValueError("`signals=` reads the samples twice: save the stream to a file first")
    if not has_scenes and recording.kind == "snapshots":
        raise ValueError("`signals=` needs scenes that last: add `combine=True` or `window=`")
    folder = make_folder(path)
    for earlier in (*folder.glob("signal-*"), *folder.glob("track-*")):
        raise ValueError(f"{earlier} exists: move it away, or give another folder as `signals=`")
    return folder


def with_signals(
    findings: Iterator[Finding], bands: dict[Any, Staged], folder: Path, timing: Timing
) -> Iterator[Finding]:
    """Pass them on. The files appear once all are whole."""
    outputs: dict[object, _Output] = {}
    with ExitStack() as scratch:
        for finding in findings:
            if isinstance(finding, Ready):
                band = finding.result.band
                if band not in outputs:
                    number = f"-band-{[*bands].index(band) + 1}" * (len(bands) > 1)
                    outputs[band] = _Output(bands[band], finding, folder, number, scratch)
                with _writing(folder):
                    outputs[band].follow(finding)
            yield finding
        with ExitStack() as files, _writing(folder):
            notes = [note for output in outputs.values() for note in output.finish(files, timing)]
    yield from notes


@contextmanager
def _writing(folder: Path) -> Iterator[None]:
    import soundfile

    try:
        yield
    # A short write fails an assertion in soundfile.
    except (OSError, soundfile.LibsndfileError, AssertionError) as error:
        cause = getattr(error, "strerror", None) or "a write failed"
        raise ValueError(
            f"cannot write the signals in {folder} ({cause}): make room, or choose another folder"
        ) from None


class _Column(NamedTuple):
    """Raw samples in a file without a name, where whatever was never written reads as 0."""

    file: IO[bytes]
    dtype: np.dtype

    def add(self, first: int, values: np.ndarray) -> None:
        total = (values + self.read(first, len(values))).astype(self.dtype)
        self.file.seek(first * self.dtype.itemsize)
        self.file.write(total.tobytes())
        self.file.flush()

    def read(self, first: int, count: int) -> np.ndarray:
        self.file.seek(first * self.dtype.itemsize)
        held = np.frombuffer(self.file.read(count * self.dtype.itemsize), self.dtype)
        return np.pad(held, (0, count - len(held)))


class _Output:
    """The signals of one band."""

    def __init__(
        self, staged: Staged, first: Ready, folder: Path, suffix: str, scratch: ExitStack
    ) -> None:
        stream = staged.stream()
        stretch = next(stream)
        self._by = "signal" if first.result.track is None else "track"
        self._folder, self._suffix = folder, suffix * (self._by == "signal")
        self._staged, self._scratch = staged, scratch
        self._columns: dict[int, _Column] = {}
        self._tunings: list[tuple[int, float]] = []  # the row from which each frequency holds
        self._first, self._step = stretch.first, stretch.step
        self._peak, self._has_more = 0.0, False
        self._rate = (staged.opened.recording.sample_rate or 0) / self._step
        beams = _sound_beams(staged.opened) if first.array is None else NarrowBeams(first.array)
        self._follower = Follower(map(self._samples, chain([stretch], stream)), beams, self._add)

    def follow(self, ready: Ready) -> None:
        if ready.array is not None:
            self._follower.beams = NarrowBeams(ready.array)
        for result in ready.result:
            start = 0 if result.start is None else (int(result.start) - self._first) // self._step
            self._follower.turn_to(aim_of(result, start, self._by))

    def finish(self, files: ExitStack, timing: Timing) -> Iterator[str]:
        """Write each signal to a file that appears when `files` closes, and yield notes."""
        self._follower.finish()
        scale, names = self._staged.opened.recording._full_scale, []
        if self._peak > _LOUDEST * scale:
            scale = 2.0 ** math.ceil(math.log2(self._peak))
            yield f"the sounds were divided by {scale:g}, to lie within full scale"

        def opened(name: str) -> Path:
            if (self._folder / name).exists():
                raise ValueError(
                    f"{self._folder / name} has appeared meanwhile: choose another folder"
                )
            return files.enter_context(atomic(self._folder / name))

        for number, column in sorted(self._columns.items()):
            stem, length = f"{self._by}-{number + 1}{self._suffix}", self._follower.length
            blocks = (column.read(at, min(_BLOCK, length - at)) for at in range(0, length, _BLOCK))
            names.append(stem + (".npy" if column.dtype.kind == "c" else ".wav"))
            if column.dtype.kind != "c":
                _write_sound(opened(names[-1]), (b / scale for b in blocks), length, self._rate)
            else:
                header_bytes = _write_samples(opened(names[-1]), blocks, length)
                if self._rate or self._tunings:
                    text = json.dumps(self._metadata(names[-1], header_bytes, timing), indent=2)
                    opened(f"{stem}.sigmf-meta").write_text(text + "\n", "utf-8")
            column.file.close()
        listed = ", ".join(names if len(names) < 5 else [names[0], "…", names[-1]])
        rate = f", at {self._rate:.10g} Hz" * bool(self._rate)
        yield f"wrote {listed} in {self._folder}{rate}" if names else "there was no signal to write"
        if self._has_more:
            yield f"only the first {MOST_FILES} tracks were written"

    def _samples(self, stretch: Stretch) -> np.ndarray:
        """Return a stretch's samples, and note where its frequency changes."""
        if (hertz := stretch.piece.frequency_hz) is not None:
            last = self._tunings[-1][1] if self._tunings else np.nan
            rows = np.flatnonzero(np.diff(hertz, prepend=last))
            first = (stretch.first - self._first) // self._step
            self._tunings += zip((first + rows).tolist(), hertz[rows].tolist(), strict=True)
        return stretch.piece.samples

    def _add(self, number: int, first: int, values: np.ndarray) -> None:
        is_complex = np.iscomplexobj(values)
        if number not in self._columns and len(self._columns) < MOST_FILES:
            file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
            self._scratch.callback(_close, file)
            self._columns[number] = _Column(file, np.dtype("<c8" if is_complex else "f4"))
        self._has_more |= number not in self._columns
        if number in self._columns:
            self._peak = 0.0 if is_complex else max(self._peak, abs(values).max(initial=0))
            self._columns[number].add(first, values)

    def _metadata(self, dataset: str, header_bytes: int, timing: Timing) -> dict[str, Any]:
        """Describe a NumPy file of samples to SigMF's readers."""
        # A band's samples keep their frequencies, folded by the lower rate.
        offset = 0.0 if self._staged.channel is None else self._staged.channel.offset
        folded = math.remainder(offset, self._rate or math.inf)
        captures: list[dict[str, Any]] = [
            {"core:sample_start": row, "core:frequency": hertz - folded}
            for row, hertz in self._tunings
        ] or [{"core:sample_start": 0}]
        captures[0]["core:header_bytes"] = header_bytes
        rows = np.array([capture["core:sample_start"] for capture in captures], float)
        if (utc := timing.at(self._first + self._step * rows)[1]) is not None:
            captures = [c | {"core:datetime": iso(t)} for c, t in zip(captures, utc, strict=True)]
        about = {"core:datatype": "cf32_le", "core:version": "1.2.0", "core:dataset": dataset}
        rate = {"core:sample_rate": self._rate} if self._rate else {}
        return {"global": about | rate, "captures": captures, "annotations": []}


def _close(file: IO[bytes]) -> None:
    with suppress(OSError):  # what a full disk left unwritten has been reported
        file.close()


def _write_samples(path: Path, blocks: Iterator[np.ndarray], length: int) -> int:
    """Write NumPy's file of complex samples, and return the size of its header."""
    with path.open("wb") as file:
        header = {"descr": "<c8", "fortran_order": False, "shape": (length,)}
        np.lib.format.write_array_header_1_0(file, header)
        size = file.tell()
        file.writelines(block.tobytes() for block in blocks)
    return size


def _write_sound(path: Path, blocks: Iterator[np.ndarray], length: int, rate: float) -> None:
    import soundfile

    kind = "WAV" if length < 2**29 else "RF64"
    with soundfile.SoundFile(path, "w", max(round(rate), 1), 1, "FLOAT", format=kind) as sound:
        for block in blocks:
            sound.write(block)


def _sound_beams(opened: Opened) -> SoundBeams:
    distance: Any = (
        None if np.ndim(opened.distance or 0) else opened.distance
    )  # or each has its own
    rate, speed = opened.recording.sample_rate or 0, opened.speed or SPEED_OF_SOUND
    return SoundBeams(opened.positions, rate, speed, opened.channels, distance)
