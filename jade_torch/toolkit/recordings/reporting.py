"""The last step: results, notes, a warning and a plot, in what `estimate_recording` returns."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
import torch

from jade_torch.estimation import doubts
from jade_torch.estimation.result import Result, joined
from jade_torch.estimation.screening.faults import Fault
from jade_torch.toolkit.recordings.findings import Estimated, Finding, Ready
from jade_torch.toolkit.sound.listen import CAUSES

if TYPE_CHECKING:
    from matplotlib.figure import Figure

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
        """Take in the results (B,) that come next."""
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
        """Yield a line for each of the tracks that were heard longest."""
        for number in self._longest(_MOST_TRACKS):
            track = self._tracks[number]
            spells = [f"{start:z.1f} to {end:.1f} s" for start, end in track.spells]
            spells[_MOST_SPELLS:] = [f"…, {last}" for last in spells[_MOST_SPELLS:]]
            yield f"track {number}, first at {track.where}, was heard from {', '.join(spells)}"

    def _longest(self, count: int) -> list[int]:
        return sorted(sorted(self._tracks, key=lambda n: -self._tracks[n].seconds)[:count])


def with_warnings(findings: Iterable[Finding]) -> Iterator[Finding]:
    """Pass the findings on, and warn as they come if most of them are in doubt."""
    tally = None
    for finding in findings:
        if isinstance(finding, Ready):
            tally = tally or doubts.Tally(doubts_silence=finding.diagnose is not None)
            causes = CAUSES if finding.array is None else doubts.causes_for(finding.array)
            tally.add(finding.batch, causes, finding.diagnose)
            tally.judge()
        yield finding
    if tally is not None:
        tally.judge(is_last=True)


# What the user iterates over.

_MOST_PLOTTED = 2000  # estimates; a longer sequence is thinned evenly
_MOST_NOTES = 100
# An offset is alike in all channels, like a source whose cosines in the sky are zero.
_SQUARE_ON = math.sin(math.radians(15))


class Estimates:
    """The results of a recording, which come as it is read. Iterate once, for a `Result` each.

    Attributes:
        notes: things to tell the user; more may come with each result.
        unit: of lengths, "metres" or "wavelengths".
    """

    def __init__(self, estimated: Estimated) -> None:
        self._opened, self._sound_band = estimated.opened, estimated.sound_band
        self.notes, self.unit = list(self._opened.notes), self._opened.unit
        self._note(estimated.advice)
        self._batches = self._followed(estimated)
        self._latest: Ready | None = None
        self._plotted: list[Result] = []
        self._stride, self._seen = 1, 0
        self._faults: set[tuple] = set()  # the kinds and channels that have been noted

    def __iter__(self) -> Iterator[Result]:
        return (result for batch in self._batches for result in batch)

    def batches(self) -> Iterator[Result]:
        """Iterate over the results in batches of leading shape (B,), as many as are ready."""
        return self._batches

    @property
    def tells_signals(self) -> bool:
        """Whether the latest result rests on enough samples for its `signal` to mean anything."""
        return self._latest is not None and self._latest.diagnose is None

    def describe(self) -> str:
        """The array, the band and the side reported, in a line; whole once a result has come."""
        opened, array = self._opened, self._latest.array if self._latest else None
        facts = [f"{len(opened.positions)} sensors, lengths in {self.unit}"]
        if self._sound_band is not None:
            facts.append("{:g} to {:g} Hz".format(*(float(f"{f:.3g}") for f in self._sound_band)))
        elif array is not None:
            metres = f"{array.radius * array.wavelength:.4g} m, or " * (self.unit == "metres")
            facts.append(f"radius {metres}{array.radius:.3g} wavelengths")
            facts += array.imperfections.facts
        facts += [str(opened.view)] * (not opened.view.is_whole)
        return "; ".join(facts + ([self._latest.sky.description] if self._latest else []))

    def plot(self, heading: float | None = None, *, signed: bool = False) -> "Figure":
        """Draw the results so far, as `plot_sky` does.

        Args:
            heading: the bearing of +x, to draw compass bearings in place of azimuths.
            signed: whether azimuths run from −180 to 180.
        """
        from jade_torch.plots.marks import Dial, marks_of
        from jade_torch.plots.sky import draw_sky

        if self._latest is None:
            raise ValueError("there is no result to draw yet: iterate over the estimates first")
        results = joined(self._plotted)
        if results.heading is not None:  # the array's own map and view turn, and so are left out
            return draw_sky(marks_of(_northward(results), self._stride), None, None, Dial(0.0))
        marks = marks_of(results, self._stride)
        return draw_sky(marks, self._latest.sky_map(), self._latest.sky, Dial(heading, signed))

    def _followed(self, estimated: Estimated) -> Iterator[Result]:
        presence = Presence()
        for finding in with_warnings(estimated.findings):
            if isinstance(finding, str):
                self._note([finding])
                continue
            self._latest = finding
            self._note(_remarks(finding, self._opened.recording.kind == "sound"))
            self._note_faults(finding.faults)
            self._keep(finding.result)
            if finding.array is None and finding.result.track is not None:
                presence.add(finding.result)
            yield finding.result
        self.notes += presence.lines()

    def _note(self, texts: Iterable[str]) -> None:
        for text in texts:
            if text not in self.notes and len(self.notes) < _MOST_NOTES:
                self.notes.append(text)

    def _note_faults(self, faults: Iterable[Fault]) -> None:
        """Once each, though its value may drift. Dead channels have a remark of their own."""
        new = {f.identity: f for f in faults if f.identity not in self._faults and f.kind != "dead"}
        if len(self.notes) < _MOST_NOTES:
            self._faults |= set(new)
        self._note(map(str, new.values()))

    def _keep(self, result: Result) -> None:
        """Every `_stride`-th result, for the plot."""
        if result.broadside is None:  # near a line, it may come and go with the wavelength
            blank = np.full_like(result.azimuth, np.nan)
            result = replace(result, broadside=blank, broadside_std=blank)
        if len(rows := np.arange(-self._seen % self._stride, len(result), self._stride)):
            self._plotted.append(result[rows])
        self._seen += len(result)
        while self._seen > 2 * _MOST_PLOTTED * self._stride:
            kept, self._stride = joined(self._plotted), 2 * self._stride
            self._plotted = [kept[np.arange(0, len(kept), 2)]]


def _northward(results: Result) -> Result:
    """As an array would have them whose +x is north."""
    azimuth = (results.azimuth - results.heading[:, None]) % 360
    return replace(results, azimuth=azimuth, direction=None, broadside=None, broadside_std=None)


def _remarks(ready: Ready, is_sound: bool) -> Iterator[str]:
    """On dead channels, and on sources that may be one that moves, or an offset."""
    result = ready.result
    if result.dead_channels:
        yield f"dead channels, left out: {', '.join(map(str, result.dead_channels))}"
    if is_sound and result.start is None and result.count[0] > 3 and not ready.faults:
        yield "a source that moves looks like several: to follow it, add `window='0.5s'`"
    aside = ready.sky.far.cosines(torch.tensor(result.direction)).norm(dim=-1).numpy()
    if ((np.abs(result.amplitude) < 2 * ready.offset) & (aside < _SQUARE_ON)).any():
        where = "overhead" if ready.sky.frame[2, 2] > 1 - _SQUARE_ON else "straight ahead"
        yield f"a source {where} is constant: if it is an offset, add `remove_dc=True`"
