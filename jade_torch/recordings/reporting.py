"""What `estimate_recording` returns."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from jade_torch.recordings.estimating import Job
from jade_torch.results.result import Result, joined

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PLOTTED = 2000  # estimates; a longer sequence is thinned evenly


class Estimates:
    """The results of a recording, which come as it is read. Iterate once, for a `Result` each.

    Attributes:
        notes: things to tell the user; more may come with each result.
        unit: of lengths, "metres" or "wavelengths".
    """

    def __init__(self, job: Job, run: Callable[[], Iterator[Result]]) -> None:
        self.notes, self.unit = job.feed.notes, job.setup.unit
        self._job, self._batches = job, self._followed(run)
        self._plotted: list[Result] = []
        self._stride, self._seen = 1, 0

    def __iter__(self) -> Iterator[Result]:
        return (result for batch in self._batches for result in batch)

    def batches(self) -> Iterator[Result]:
        """The same results, of leading shape (B,): as many as are ready together."""
        return self._batches

    def describe(self) -> str:
        """The array and the band, in a line. It is whole once a result has come."""
        array, listener, setup = self._job.array, self._job.listener, self._job.setup
        facts = [f"{len(setup.positions)} sensors, lengths in {self.unit}"]
        if listener is not None:
            facts.append("{:g} to {:g} Hz".format(*(float(f"{f:.3g}") for f in listener.band)))
        elif array is not None:
            metres = f"{array.radius * array.wavelength:.4g} m, or " * (self.unit == "metres")
            facts.append(f"radius {metres}{array.radius:.3g} wavelengths")
            facts += ["calibrated"] * (array.coupling is not None)
        return "; ".join(facts + [str(setup.view)] * (not setup.view.is_whole))

    def plot(self, heading: float | None = None) -> "Figure":
        """Draw the results so far; with the bearing of +x as `heading`, in compass bearings."""
        from jade_torch.plots.marks import marks_of
        from jade_torch.plots.sky import draw_sky

        if not self._plotted:
            raise ValueError("there is no result to draw yet: iterate over the estimates first")
        marks = marks_of(joined(self._plotted), self._stride)
        return draw_sky(marks, self._job.sky_map(), self._job.setup.view, heading=heading)

    def _followed(self, run: Callable[[], Iterator[Result]]) -> Iterator[Result]:
        for result in run():
            self._job.feed.remark_on(result)
            self._keep(result)
            yield result

    def _keep(self, result: Result) -> None:
        """Every `_stride`-th result, for the plot."""
        if len(rows := np.arange(-self._seen % self._stride, len(result), self._stride)):
            self._plotted.append(result[rows])
        self._seen += len(result)
        while self._seen > 2 * _MOST_PLOTTED * self._stride:
            kept, self._stride = joined(self._plotted), 2 * self._stride
            self._plotted = [kept[np.arange(0, len(kept), 2)]]
