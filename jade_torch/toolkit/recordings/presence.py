"""Who was heard when: the stretches of time in which each track of a sound was present."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from jade_torch.estimation.result import Result

_MOST_TRACKS, _MOST_SPELLS = 20, 8  # that are listed
_KEPT = 1000  # tracks, of an endless stream


@dataclass
class _Track:
    where: str
    seconds: float = 0.0
    spells: list[list[float]] = field(default_factory=list)  # the first few, and the latest


class Presence:
    """Takes the results of windows in order."""

    def __init__(self) -> None:
        self._tracks: dict[int, _Track] = {}
        self._half: float | None = None  # of a window, in seconds

    def add(self, results: Result) -> None:
        """Those (B,) that come next."""
        half = self._half = self._half or float(results.time[0])
        for row, slot in np.argwhere((results.track > 0) & ~results.weak).tolist():
            name = "azimuth" if results.broadside is None else "broadside"
            where = f"{name} {getattr(results, name)[row, slot]:z.0f}°"
            track = self._tracks.setdefault(int(results.track[row, slot]), _Track(where))
            start, end = results.time[row] - half, results.time[row] + half
            # A window or two without it are a breath, and no pause.
            if not track.spells or start - track.spells[-1][1] > 4.01 * half:
                track.spells[_MOST_SPELLS:] = [[start, start]]
            track.seconds += end - max(start, track.spells[-1][1])
            track.spells[-1][1] = end
        if len(self._tracks) > 2 * _KEPT:
            self._tracks = {number: self._tracks[number] for number in self._longest(_KEPT)}

    def lines(self) -> Iterator[str]:
        """One for each of the tracks that were heard longest."""
        for number in self._longest(_MOST_TRACKS):
            track = self._tracks[number]
            spells = [f"{start:z.1f} to {end:.1f} s" for start, end in track.spells]
            spells[_MOST_SPELLS:] = [f"…, {last}" for last in spells[_MOST_SPELLS:]]
            yield f"track {number}, first at {track.where}, was heard from {', '.join(spells)}"

    def _longest(self, count: int) -> list[int]:
        return sorted(sorted(self._tracks, key=lambda n: -self._tracks[n].seconds)[:count])
