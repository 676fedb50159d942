"""What a benchmark compares, and the trials of one block."""

import dataclasses
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from jade_torch.diagnosis import doubts
from jade_torch.estimation.estimate import estimate
from jade_torch.methods.registry import bind
from jade_torch.model.array import Array, check_num_sources
from jade_torch.model.array_file import array_from_dict, array_to_dict
from jade_torch.model.bound import bound_over_snapshots
from jade_torch.model.directions import great_circle, to_direction
from jade_torch.model.geometry import whole_number
from jade_torch.model.pairing import angular_errors, paired_costs, squared_distances
from jade_torch.model.scenes import Scenes, simulate
from jade_torch.names import BENCHMARK_METHODS
from jade_torch.storage import PathLike

# (snapshots (B, N) or (B, L, N), array, K) to a `Result`, or to angles (B, K) in degrees.
Estimator = Callable[[np.ndarray, Array, int], Any]
BLOCK = 100  # scenes that are drawn, timed and saved together
_MAX_TRIALS, _MAX_SNAPSHOTS = 1_000_000, 10_000


@dataclass(frozen=True)
class Study:
    """The scenes of a benchmark. Every method sees the same ones, and so does every SNR.

    Attributes:
        array: the sensors.
        num_sources: K.
        snr_db: the SNRs to compare at.
        trials: scenes at each SNR.
        num_snapshots: L. With more than one, a method gets (B, L, N) and combines each scene's.
        min_elevation: by default 20°, since the bound on an angle is infinite at the sky's rim. A
            solid array has no rim, and takes 0.
        seed, and the rest: as in `simulate`.
    """

    array: Array
    num_sources: int = 2
    _: dataclasses.KW_ONLY
    snr_db: tuple[float, ...] = (0.0, 10.0, 20.0, 30.0)
    trials: int = 120
    seed: int = 0
    level_spread_db: float = 0.0
    min_separation: float = 0.3
    pair_separation: float | None = None
    min_elevation: float | None = None
    gain_error: float = 0.0
    phase_error: float = 0.0
    num_snapshots: int = 1

    def __post_init__(self) -> None:
        check_num_sources(self.num_sources, self.array)
        if not 2 <= whole_number(self.trials, "`trials=`") <= _MAX_TRIALS:
            raise ValueError(f"`trials=` must be from 2 to {_MAX_TRIALS:,}, got {self.trials}")
        if not 1 <= whole_number(self.num_snapshots, "the number of snapshots") <= _MAX_SNAPSHOTS:
            raise ValueError(
                f"the number of snapshots must be from 1 to {_MAX_SNAPSHOTS:,}, "
                f"got {self.num_snapshots}"
            )
        levels = sorted({float(level) for level in np.ravel(self.snr_db)})
        if not levels or not all(abs(level) <= 200 for level in levels):
            raise ValueError(f"expected SNRs from -200 to 200 dB, got {self.snr_db}")
        object.__setattr__(self, "snr_db", tuple(levels))
        if self.min_elevation is None:
            has_rim = self.array.sky.dimensions == self.array.sky.num_angles
            object.__setattr__(self, "min_elevation", 20.0 * has_rim)
        self.scenes(levels[0], block=0)  # impossible scenes fail here, before any work

    @property
    def num_blocks(self) -> int:
        """At each SNR."""
        return math.ceil(self.trials / BLOCK)

    def scenes(self, snr_db: float, block: int) -> Scenes:
        """The scenes of one block, which depend on nothing but the study and these arguments."""
        return simulate(
            self.array,
            self.num_sources,
            min(BLOCK, self.trials - block * BLOCK),
            snr_db=snr_db,
            level_spread_db=self.level_spread_db,
            min_separation=self.min_separation,
            pair_separation=self.pair_separation,
            min_elevation=self.min_elevation or 0,
            gain_error=self.gain_error,
            phase_error=self.phase_error,
            seed=(self.seed, block),
            num_snapshots=self.num_snapshots if self.num_snapshots > 1 else None,
        )

    def describe(self) -> str:
        """The scenes, in one line."""
        K, L, array = self.num_sources, self.num_snapshots, self.array
        return (
            f"{K} source{'s' * (K > 1)}, {L} snapshot{'s' * (L > 1)}, {array.num_sensors} sensors "
            f"of radius {array.radius:.3g} λ, {self.trials} trials"
        ) + f", {array.sky.view}" * (not array.sky.is_whole)


def study_to_dict(study: Study) -> dict[str, Any]:
    """Plain values."""
    values = {name: np.asarray(value).tolist() for name, value in vars(study).items()}
    return values | {"array": array_to_dict(study.array)}


def study_from_dict(values: dict[str, Any]) -> Study:
    """Undo `study_to_dict`."""
    others = {name: value for name, value in values.items() if name != "array"}
    return Study(array_from_dict(values["array"]), **others)


def built_in(name: str, array: Array, weights: PathLike | None, device: torch.device) -> Estimator:
    """The estimator that `name` stands for, if it suits the array."""
    if name not in BENCHMARK_METHODS:
        raise ValueError(f"unknown method {name!r}: expected {', '.join(BENCHMARK_METHODS)}")
    method, refine = name.removesuffix("-unrefined"), not name.endswith("-unrefined")
    weights = weights if method == "unrolled" else None
    bind(method, array, refine, weights)
    return estimator_of(method=method, refine=refine, weights=weights, device=device)


def estimator_of(**how: Any) -> Estimator:
    """`estimate` with these options, for one snapshot of each scene or for many."""

    def estimator(y: np.ndarray, array: Array, K: int) -> Any:
        if y.ndim == 2:
            return estimate(y, array, K, **how)
        found = [estimate(scene, array, K, combine=True, **how) for scene in y]
        return np.stack([(each.azimuth, each.elevation) for each in found], 1)

    return estimator


def run_block(name: str, estimator: Estimator, study: Study, scenes: Scenes) -> dict[str, Any]:
    """Time one method on one block, and score each of its scenes."""
    with doubts.ignoring_doubts():
        start = time.perf_counter()
        answer = estimator(scenes.snapshots.copy(), study.array, study.num_sources)
        seconds = time.perf_counter() - start
    pair = (answer.azimuth, answer.elevation) if hasattr(answer, "azimuth") else answer
    angles = [torch.as_tensor(angle).detach().cpu().double() for angle in pair]
    if [angle.shape for angle in angles] != [scenes.azimuth.shape] * 2:
        raise ValueError(
            f"{name} must return a Result, or azimuth and elevation of shape "
            f"{scenes.azimuth.shape} each"
        )
    truth, found = torch.from_numpy(scenes.direction), to_direction(*angles)
    errors = angular_errors(truth, found)
    seen_bound, angle_bound = _bounds(study.array, scenes)
    # A pair is resolved when each estimate is nearer its source than halfway to the other.
    apart = great_circle(truth[:, :, None], truth[:, None])
    first, second = np.triu_indices(study.num_sources, 1)
    resolved = errors[:, first].maximum(errors[:, second]) < apart[:, first, second] / 2
    seen = map(study.array.sky.cosines, (truth, found))
    over_bound = paired_costs(squared_distances(*seen)).sum(-1).numpy() / seen_bound
    return {
        "seconds": seconds,
        "error_deg": _rounded(errors.numpy()),
        "over_bound": _rounded(over_bound),
        "resolved_pairs": resolved.sum(-1).tolist(),
        "bound_deg2": float(angle_bound.mean()),
    }


def _bounds(array: Array, scenes: Scenes) -> tuple[np.ndarray, np.ndarray]:
    """Each scene's bound (B,) on its points' summed squared error, and its mean in degrees²."""
    amplitude = scenes.amplitude.reshape(len(scenes.uv), -1, scenes.uv.shape[1])
    blocks = bound_over_snapshots(
        array, scenes.azimuth, scenes.elevation, amplitude, scenes.noise_power
    )
    axes = array.sky.frame[: array.sky.dimensions]
    seen = np.einsum("di,bkij,dj->b", axes, blocks, axes)
    return seen, np.degrees(1) ** 2 * np.einsum("bkii->bk", blocks).mean(-1)


def _rounded(values: np.ndarray) -> list:
    """Four significant digits, which keeps results files small."""
    return np.char.mod("%.4g", values).astype(float).tolist()
