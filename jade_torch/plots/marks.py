"""What is drawn of a result: its marks, how azimuths are read out, and series in time."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import Formatter, FuncFormatter, MultipleLocator

from jade_torch.estimation.result import Result
from jade_torch.model.view import Limits
from jade_torch.plots.style import ECHO
from jade_torch.tensors import Values, on_host

Angles = TypeVar("Angles", float, np.ndarray)


class Dial(NamedTuple):
    """Azimuths, or compass bearings if `heading` gives that of +x. All are in degrees."""

    heading: float | None = None
    signed: bool = False  # whether azimuths run from −180; bearings never do

    @property
    def name(self) -> str:
        """The name of the angle that the dial reads."""
        return "azimuth" if self.heading is None else "compass bearing"

    @property
    def middle(self) -> float:
        """The middle of the dial's range of readings."""
        return 0.0 if self.signed and self.heading is None else 180.0

    def read(self, azimuth: np.ndarray, middle: float | None = None) -> np.ndarray:
        """The readings (...) of azimuths (...), within half a turn of `middle`."""
        reading = azimuth if self.heading is None else self.heading - azimuth
        return _about(reading, self.middle if middle is None else middle)

    def azimuth(self, reading: np.ndarray) -> np.ndarray:
        """Turn a reading back into an azimuth, up to whole turns."""
        return reading if self.heading is None else self.heading - reading

    def text(self, reading: float) -> str:
        """A reading as a tick's label, brought into the dial's range."""
        shown = reading if abs(reading - self.middle) <= 180 else _about(reading, self.middle)
        return f"{shown:zg}".replace("-", "\N{MINUS SIGN}")


def _about(angle: Angles, middle: float) -> Angles:
    return (angle - middle + 180) % 360 + middle - 180


# What is drawn of a result.

_TRACK_COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#332288"]
_TRACK_COLOURS += ["#882255", "#999933"]


class Marks(NamedTuple):
    """The marks of T estimates. Angles and bars are (T, K) in degrees, and NaN where unused."""

    azimuth: np.ndarray
    azimuth_std: np.ndarray
    elevation: np.ndarray
    elevation_std: np.ndarray
    broadside: np.ndarray
    broadside_std: np.ndarray
    distance: np.ndarray  # (T, K); NaN unless it was searched
    direction: np.ndarray  # (T, K, 3)
    covariance: np.ndarray  # (T, K, 2, 2), of the first two cosines
    amplitude: np.ndarray  # (T, K) magnitudes
    doubt: np.ndarray  # (T, K): 0 for none, 1 for a poor fit, 2 if ambiguous, 3 if weak
    signal: np.ndarray  # (T, K)
    track: np.ndarray | None  # (T, K)
    when: np.ndarray  # (T,)
    clock: str  # what `when` counts

    @property
    def used(self) -> np.ndarray:
        """Which slots (T, K) hold a source."""
        return np.isfinite(self.direction).all(-1)

    @property
    def leaders(self) -> np.ndarray:
        """The slot (T, K) of the strongest source that carries the same signal as each."""
        return (self.signal[..., None] == self.signal[:, None]).argmax(-1)

    @property
    def echoes(self) -> np.ndarray:
        """Which sources (T, K) carry the signal of a stronger one."""
        return self.used & (self.leaders != np.arange(self.signal.shape[1]))

    def tracks(self) -> list[tuple[np.ndarray, dict[str, Any]]]:
        """The marks (T, K) and the look of each of the longest tracks, then of all the others."""
        assert self.track is not None
        lengths = np.bincount(self.track.ravel())[1:]
        longest = [n + 1 for n in np.argsort(-lengths, kind="stable") if lengths[n]]
        named = sorted(longest[: len(_TRACK_COLOURS)])
        found = [
            (self.track == number, {"color": colour, "label": f"track {number}"})
            for number, colour in zip(named, _TRACK_COLOURS, strict=False)
        ]
        others = (self.track > 0) & ~np.isin(self.track, named)
        return found + [(others, {"color": "0.55", "label": "shorter tracks"})] * bool(others.any())


def marks_of(result: Result, stride: int = 1) -> Marks:
    """The marks of a result of any leading shape, which holds every `stride`-th estimate."""
    fields = result.amplitude, result.weak, result.ambiguous, result.poor_fit
    amplitude, weak, ambiguous, poor = (np.asarray(on_host(v)) for v in fields)
    K = amplitude.shape[-1]
    doubt = np.select([weak, ambiguous[..., None], poor[..., None]], [3, 2, 1]).reshape(-1, K)
    track, when, clock = None, stride * np.arange(len(doubt)), "snapshot"
    if result.track is not None:
        track = result.track.reshape(-1, K)
    if result.time is not None:
        when, clock = np.ravel(result.time), "time (s)"
        if np.isnan(when).any():
            when, clock = np.ravel(result.start), "the window's first sample"

    def rows(values: Values, *shape: int) -> np.ndarray:
        if values is None:
            return np.full(doubt.shape, np.nan)
        return np.asarray(on_host(values), float).reshape(-1, K, *shape)

    return Marks(
        azimuth=rows(result.azimuth),
        azimuth_std=rows(result.azimuth_std),
        elevation=rows(result.elevation),
        elevation_std=rows(result.elevation_std),
        broadside=rows(result.broadside),
        broadside_std=rows(result.broadside_std),
        distance=rows(result.distance),
        direction=rows(result.direction, 3),
        covariance=rows(result.uv_covariance, 2, 2),
        amplitude=rows(np.abs(amplitude)),
        doubt=doubt,
        signal=np.reshape(on_host(result.signal), (-1, K)),
        track=track,
        when=when,
        clock=clock,
    )


# Directions against time.


class Series(NamedTuple):
    """One angle of every mark, in degrees; or its distance."""

    name: str
    angles: np.ndarray  # (T, K)
    limits: Limits
    ticks: Formatter | None = None  # for the ticks, if they are not to show their own numbers
    is_angle: bool = True

    @classmethod
    def around(
        cls, marks: Marks, dial: Dial, facing: float | None = None, reach: float = 180
    ) -> "Series":
        """The azimuths, on an axis that goes `reach` each way from the one an array is `facing`."""
        # The axis must not break at 0°, where a panel often looks.
        middle = dial.middle if facing is None else float(dial.read(np.array(facing)))
        limits = middle - reach, middle + reach
        ticks = FuncFormatter(lambda angle, _: dial.text(angle))
        return cls(dial.name, dial.read(marks.azimuth, middle), limits, ticks)


def draw_series(axes: Sequence[Axes], series: Sequence[Series], marks: Marks) -> None:
    """Each series on its own axes, with one colour for each track or slot."""
    used = marks.used

    def draw(chosen: np.ndarray, **look: Any) -> None:
        rows, slots = np.nonzero(chosen & used)
        for ax, each in zip(axes, series, strict=True) if len(rows) else ():
            ax.plot(marks.when[rows], each.angles[rows, slots], linestyle="", **look)

    slots = np.arange(used.shape[1])
    groups = [(slots == k, {"label": f"source {k + 1}"}) for k in slots]
    for index, (chosen, look) in enumerate(groups if marks.track is None else marks.tracks()):
        draw(chosen, marker="o^sv"[index % 4], markersize=3.5 if len(used) < 200 else 2, **look)
    draw(
        marks.doubt > 1, marker="x", color="black", markersize=5, mew=0.7, label="ambiguous or weak"
    )
    draw(marks.echoes, **ECHO, markersize=7 if len(used) < 200 else 4)

    span = marks.when[0], marks.when[-1]
    margin = 0.03 * (span[1] - span[0])
    for ax, (name, _, (low, high), ticks, is_angle) in zip(axes, series, strict=True):
        spare = 0.02 * (high - low)
        ax.set(ylabel=name + " (°)" * is_angle, ylim=(low - spare, high + spare))
        ax.set_xlim(span[0] - margin, span[1] + margin)
        ax.locator_params("x", integer=marks.when.dtype.kind == "i")
        if is_angle:
            ax.yaxis.set_major_locator(MultipleLocator(90 if high - low > 200 else 30))
        if ticks is not None:
            ax.yaxis.set_major_formatter(ticks)
        ax.grid(alpha=0.25)
    top = axes[0]
    axes[-1].set_xlabel(marks.clock)
    if len(top.lines) > 1:
        top.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False, fontsize=8)
