"""A file for each signal or track of a recording, written as its estimates come."""

import tempfile
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jade_torch.names import SPEED_OF_SOUND
from jade_torch.storage import PathLike, make_folder
from jade_torch.toolkit.recordings.findings import Finding, Ready
from jade_torch.toolkit.recordings.opening import Opened
from jade_torch.toolkit.recordings.staging import Staged
from jade_torch.toolkit.separation import Follower, NarrowBeams, SoundBeams, aim_of

MOST_FILES = 100
_BLOCK = 2**18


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
    findings: Iterator[Finding], bands: dict[Any, Staged], folder: Path
) -> Iterator[Finding]:
    """Pass them on. The files appear once all are whole."""
    with tempfile.TemporaryDirectory(prefix=".signals-", dir=folder) as scratch:
        outputs: dict[object, _Output] = {}
        for finding in findings:
            if isinstance(finding, Ready):
                band = finding.result.band
                if band not in outputs:
                    number = f"-band-{[*bands].index(band) + 1}" * (len(bands) > 1)
                    outputs[band] = _Output(bands[band], finding, Path(scratch), number)
                outputs[band].follow(finding)
            yield finding
        for output in outputs.values():
            yield from output.finish(folder)


class _Column(NamedTuple):
    """Raw samples on disk, where whatever was never written reads as 0."""

    path: Path
    dtype: np.dtype

    def add(self, first: int, values: np.ndarray) -> None:
        self.path.touch()
        total = (values + self.read(first, len(values))).astype(self.dtype)
        with self.path.open("r+b") as file:
            file.seek(first * self.dtype.itemsize)
            file.write(total.tobytes())

    def read(self, first: int, count: int) -> np.ndarray:
        with self.path.open("rb") as file:
            file.seek(first * self.dtype.itemsize)
            held = np.frombuffer(file.read(count * self.dtype.itemsize), self.dtype)
        return np.pad(held, (0, count - len(held)))


class _Output:
    """The signals of one band."""

    def __init__(self, staged: Staged, first: Ready, scratch: Path, suffix: str) -> None:
        stream = staged.stream()
        stretch = next(stream)
        self._by = "signal" if first.result.track is None else "track"
        self._scratch, self._suffix = scratch, suffix * (self._by == "signal")
        self._columns: dict[int, _Column] = {}
        self._first, self._step, self._has_more = stretch.first, stretch.step, False
        self._rate = (staged.opened.recording.sample_rate or 0) / self._step
        beams = _sound_beams(staged.opened) if first.array is None else NarrowBeams(first.array)
        blocks = (each.piece.samples for each in chain([stretch], stream))
        self._follower = Follower(blocks, beams, self._add)

    def follow(self, ready: Ready) -> None:
        if ready.array is not None:
            self._follower.beams = NarrowBeams(ready.array)
        for result in ready.result:
            start = 0 if result.start is None else (int(result.start) - self._first) // self._step
            self._follower.turn_to(aim_of(result, start, self._by))

    def finish(self, folder: Path) -> Iterator[str]:
        self._follower.finish()
        names = []
        for _, column in sorted(self._columns.items()):
            whole = self._converted(column, self._follower.length)
            names.append(whole.name)
            try:
                (folder / whole.name).touch(exist_ok=False)
            except FileExistsError:
                raise ValueError(
                    f"{folder / whole.name} has appeared meanwhile: choose another folder"
                ) from None
            whole.replace(folder / whole.name)
        listed = ", ".join(names if len(names) < 5 else [names[0], "…", names[-1]])
        rate = f", at {self._rate:.10g} Hz" * bool(self._rate)
        yield f"wrote {listed} in {folder}{rate}" if names else "there was no signal to write"
        if self._has_more:
            yield f"only the first {MOST_FILES} tracks were written"

    def _add(self, number: int, first: int, values: np.ndarray) -> None:
        if number not in self._columns and len(self._columns) < MOST_FILES:
            path = self._scratch / f"{self._by}-{number + 1}{self._suffix}"
            dtype = np.dtype("c8" if np.iscomplexobj(values) else "f4")
            self._columns[number] = _Column(path, dtype)
        self._has_more |= number not in self._columns
        if number in self._columns:
            self._columns[number].add(first, values)

    def _converted(self, column: _Column, length: int) -> Path:
        """As NumPy's file for complex samples, and as WAV for a sound."""
        import soundfile

        blocks = (column.read(at, min(_BLOCK, length - at)) for at in range(0, length, _BLOCK))
        if column.dtype.kind == "c":
            with (path := column.path.with_suffix(".npy")).open("wb") as file:
                header = {"descr": column.dtype.str, "fortran_order": False, "shape": (length,)}
                np.lib.format.write_array_header_1_0(file, header)
                file.writelines(block.tobytes() for block in blocks)
        else:
            path, kind = column.path.with_suffix(".wav"), "WAV" if length < 2**29 else "RF64"
            rate = max(round(self._rate), 1)
            with soundfile.SoundFile(path, "w", rate, 1, "FLOAT", format=kind) as sound:
                for block in blocks:
                    sound.write(block)
        column.path.unlink()
        return path


def _sound_beams(opened: Opened) -> SoundBeams:
    distance: Any = (
        None if np.ndim(opened.distance or 0) else opened.distance
    )  # or each has its own
    rate, speed = opened.recording.sample_rate or 0, opened.speed or SPEED_OF_SOUND
    return SoundBeams(opened.positions, rate, speed, opened.channels, distance)
