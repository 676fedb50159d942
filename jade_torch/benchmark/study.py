"""What a benchmark compares."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from jade_torch.model.array import Array, check_num_sources
from jade_torch.model.array_file import array_from_dict, array_to_dict
from jade_torch.model.geometry import whole_number
from jade_torch.model.scenes import Scenes, simulate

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
