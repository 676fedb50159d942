"""What is drawn of a result."""

from typing import Any, NamedTuple

import numpy as np

from jade_torch.results.result import Result
from jade_torch.runtime import on_host

_TRACK_COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#332288"]
_TRACK_COLOURS += ["#882255", "#999933"]


class Marks(NamedTuple):
    """Of T estimates."""

    uv: np.ndarray  # (T, K, 2)
    covariance: np.ndarray  # (T, K, 2, 2)
    doubt: np.ndarray  # (T, K): 0 for none, 1 for a poor fit, 2 if ambiguous, 3 if weak
    track: np.ndarray | None  # (T, K)
    when: np.ndarray  # (T,)
    clock: str  # what `when` counts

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
    fields = result.uv, result.uv_covariance, result.weak, result.ambiguous, result.poor_fit
    uv, covariance, weak, ambiguous, poor = (np.asarray(on_host(v)) for v in fields)
    K = uv.shape[-2]
    doubt = np.select([weak, ambiguous[..., None], poor[..., None]], [3, 2, 1]).reshape(-1, K)
    track, when, clock = None, stride * np.arange(len(doubt)), "snapshot"
    if result.track is not None:
        track, when, clock = result.track.reshape(-1, K), np.ravel(result.time), "time (s)"
        if np.isnan(when).any():
            when, clock = np.ravel(result.start), "the window's first sample"
    uv, covariance = uv.reshape(-1, K, 2).astype(float), covariance.reshape(-1, K, 2, 2)
    return Marks(uv, covariance, doubt, track, when, clock)
