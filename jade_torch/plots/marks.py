"""What is drawn of a result."""

from typing import Any, NamedTuple

import numpy as np

from jade_torch.estimation.result import Result
from jade_torch.runtime import on_host
from jade_torch.values import Values

_TRACK_COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#332288"]
_TRACK_COLOURS += ["#882255", "#999933"]


class Marks(NamedTuple):
    """Of T estimates. Angles and their bars are (T, K) in degrees, and NaN where there is none."""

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
