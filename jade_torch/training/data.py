"""Fresh synthetic scenes for every training step, on one array or on random ones."""

import math
import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from lightning import LightningDataModule
from numpy.random import Generator
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from jade_torch.model.array import Array, check_num_sources
from jade_torch.model.geometry import check_counts, ring_positions
from jade_torch.model.scenes import simulate
from jade_torch.names import TRAINING_DEFAULTS
from jade_torch.solver.weights import Coverage, Sizes
from jade_torch.training.labels import label_width

COVERAGE: Coverage = {
    1: Sizes(4, 64, 0.5, 16.0),
    2: Sizes(4, 32, 0.25, 2.5),
    3: Sizes(6, 32, 0.25, 1.2),
}
_SHARES = 0.22, 0.6, 0.18  # of lines, flat arrays and solid ones
_USUAL_SENSORS = {1: 10, 2: 16, 3: 16}
_COUPLED = 0.2  # the share whose sensors differ in gain, and leak into their neighbours
_FACING_OUT = 0.15  # the share of flat and solid arrays whose sensors are directional


def random_array(rng: Generator) -> Array:
    """An array within `COVERAGE` that has no grating lobes."""
    shape = int(rng.choice(list(COVERAGE), p=_SHARES))
    sizes = COVERAGE[shape]
    limits = np.log([sizes.fewest - 0.5, _USUAL_SENSORS[shape], sizes.most + 0.5])
    while True:
        N = round(math.exp(rng.triangular(*limits)))
        positions = (_line, _flat, _solid)[shape - 1](rng, N)
        coupling = _coupling(rng, positions) if rng.random() < _COUPLED else None
        facing = rng.uniform(0, 0.5) * (shape > 1 and rng.random() < _FACING_OUT)
        with warnings.catch_warnings(action="ignore"):
            array = Array(positions, coupling=coupling, directivity=facing)
        if array.sky.dimensions == shape and sizes.holds(array) and not array.sky.lobes.are_grating:
            return array


def _line(rng: Generator, N: int) -> np.ndarray:
    """Uniform, or thinned to as little as a third."""
    slots = N if rng.random() < 0.6 else round(N * rng.uniform(1.2, 3))
    return np.outer(rng.choice(slots, N, replace=False), [0, rng.uniform(0.35, 0.5)])


def _flat(rng: Generator, N: int) -> np.ndarray:
    """A ring, a panel, or scattered sensors."""
    kind = rng.random()
    if kind < 0.45:
        return ring_positions(N, rng.uniform(0.28, 0.52) / (2 * math.sin(math.pi / N)))
    if kind < 0.65:
        rows = int(rng.integers(2, math.isqrt(N) + 1))
        return _lattice(rng, rows, N // rows)
    return rng.random((N, 2)) * math.sqrt(N) * rng.uniform(0.35, 0.7, 2)


def _solid(rng: Generator, N: int) -> np.ndarray:
    """Sensors on a sphere, two stacked rings, or a block."""
    kind = rng.random()
    if kind < 0.45:
        points = rng.normal(size=(N, 3))
        radius = math.sqrt(N) * rng.uniform(0.11, 0.2)
        return radius * points / np.linalg.norm(points, axis=1, keepdims=True)
    if kind < 0.8:
        ring = ring_positions(N, N * rng.uniform(0.025, 0.05))
        return np.column_stack([ring, np.arange(N) % 2 * rng.uniform(0.25, 0.5)])
    return _lattice(rng, 2, 2 + (N >= 18), max(N // (4 + 2 * (N >= 18)), 2))


def _lattice(rng: Generator, *sides: int) -> np.ndarray:
    return np.indices(sides).reshape(len(sides), -1).T * rng.uniform(0.35, 0.5)


def _coupling(rng: Generator, positions: np.ndarray) -> np.ndarray:
    """Draw a coupling (N, N): gains about 2 dB apart, and leaks of up to −12 dB that fall away."""
    N, apart = len(positions), np.linalg.norm(positions[:, None] - positions, axis=-1)
    leak = rng.uniform(0, 0.25) * np.exp(2j * np.pi * (rng.random() - apart))
    leak *= np.minimum(0.4 / (apart + 1e-9), 1) ** 2
    gains = np.exp(0.2 * rng.normal(size=N) + 2j * np.pi * rng.random(N))
    return gains[:, None] * np.where(np.eye(N, dtype=bool), 1, leak)


# The scenes of each step.

# Seeds open with these tags, which keeps the two streams apart from each other and from any figure.
_TRAINING, _VALIDATION = 0x7A11, 0x7A12
_VALIDATION_BATCHES = 20
_ARRAYS_TRIED = 500
_MOST_ON_ANY = 6  # sources on a random array


@dataclass(frozen=True, kw_only=True)
class SceneRanges:
    """What training draws, over the array's whole field of view.

    Half of the scenes have equal sources, a quarter unequal ones, and a quarter a close pair.

    Attributes:
        min_sources, max_sources: K runs from one to the other. None takes 5, or what the array can
            identify. Random arrays take 6, or about a third of their sensors.
        separation: if given, the first two sources of every scene lie so far apart, in the cosines
            that the array sees, and no others are closer than its lower limit.
        snr_db: the range of the strongest source's SNR.
        level_spread_db: unequal sources are weaker by up to this much.
        gain_error, phase_error: as in `simulate`.
    """

    max_sources: int | None = None
    snr_db: tuple[float, float] = TRAINING_DEFAULTS.snr_db
    level_spread_db: float = 20.0
    gain_error: float = 0.0
    phase_error: float = 0.0
    min_sources: int = 1
    separation: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        check_counts(min_sources=self.min_sources)
        if self.max_sources is not None and 0 < self.max_sources < self.min_sources:
            raise ValueError("`min_sources=` is over `max_sources=`: swap them")
        apart = self.separation
        if apart is not None and not (np.shape(apart) == (2,) and 0 <= apart[0] <= apart[1] < 2):
            raise ValueError(
                f"`separation=` takes the least and the greatest distance between two sources, in "
                f"direction cosines from 0 to under 2; got {apart}"
            )


class SceneBatches(Dataset):
    """Batch `index` depends on the seed and the index alone. K cycles from batch to batch.

    Without an array, each batch draws its own, and its K.
    """

    def __init__(
        self,
        array: Array | None,
        ranges: SceneRanges,
        size: int,
        length: int,
        seed: tuple[int, ...],
    ) -> None:
        self.array, self.ranges = array, ranges
        self.size, self.length, self.seed = size, length, seed
        least, most = ranges.min_sources, ranges.max_sources
        if array is None:
            self.max_sources = max(_MOST_ON_ANY, least) if most is None else most
            check_counts(max_sources=self.max_sources)
        else:
            most = max(min(5, array.max_sources), least) if most is None else most
            self.max_sources = check_num_sources(most, array)

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor] | tuple[Tensor, Tensor, Array]:
        """Snapshots (B, N) complex64, their labels, and their array if it was drawn."""
        array, K = self.array_and_count(index)
        scenes = self.scenes(array, K, index, self.size)
        return scenes if self.array is not None else (*scenes, array)

    def array_and_count(self, index: int) -> tuple[Array, int]:
        """Draw the array and the number of sources of one batch."""
        least = self.ranges.min_sources
        if self.array is not None:
            return self.array, least + index % (1 + self.max_sources - least)
        rng = np.random.default_rng((*self.seed, index, 3))
        for _ in range(_ARRAYS_TRIED):
            array = random_array(rng)
            most = min(self.max_sources, array.max_sources, (array.num_sensors + 1) // 3)
            if least <= most:  # the larger of two draws, since few sources are soon learned
                return array, int(rng.integers(least, most + 1, size=2).max())
        raise ValueError(f"random arrays seldom hold {least} sources: lower `min_sources=`")

    def scenes(
        self, array: Array, K: int, index: int, size: int, closest: float = 1 / 3
    ) -> tuple[Tensor, Tensor]:
        """Snapshots and labels: (u, v), or unit vectors if those say too little.

        A close pair is from `closest` to about 1 beamwidth apart.
        """
        ranges, quarter = self.ranges, size // 4
        apart = min(0.3 / max(array.sky.radius, 1), array.sky.room(K))  # about a beamwidth
        draw = partial(
            simulate,
            array,
            K,
            snr_db=ranges.snr_db,
            min_separation=ranges.separation[0] if ranges.separation else apart,
            pair_separation=ranges.separation if K > 1 else None,
            gain_error=ranges.gain_error,
            phase_error=ranges.phase_error,
        )
        has_pair = K > 1 and array.sky.share > 0.01 and not ranges.separation
        pair: dict[str, Any] = {"pair_separation": (apart * closest, apart)} if has_pair else {}
        parts = [
            draw(size - 2 * quarter, seed=(*self.seed, index, 0)),
            draw(quarter, level_spread_db=ranges.level_spread_db, seed=(*self.seed, index, 1)),
            draw(quarter, **pair, seed=(*self.seed, index, 2)),
        ]
        y, toward = np.vstack([p.snapshots for p in parts]), np.vstack([p.direction for p in parts])
        labels = toward[..., : label_width(array.sky)]
        return torch.from_numpy(y).to(torch.complex64), torch.from_numpy(labels).float()


class SceneDataModule(LightningDataModule):
    """Training scenes that never repeat, and validation scenes that never change.

    Give the `Trainer` `reload_dataloaders_every_n_epochs=1`, so that each epoch draws its own.

    Args:
        array: the sensors. None draws an array for each batch, and gives it after the labels.
        ranges: what to draw.
        batch_size: scenes in a batch, on each device.
        steps_per_epoch: batches on each device between validations.
        seed: of the training scenes.
    """

    def __init__(
        self,
        array: Array | None,
        ranges: SceneRanges | None = None,
        *,
        batch_size: int = 64,
        steps_per_epoch: int = 100,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self._batches = partial(SceneBatches, array, ranges or SceneRanges(), batch_size)
        self._steps, self._seed = steps_per_epoch, seed
        self._batches(1, (_TRAINING, seed))[0]  # bad ranges fail here, before any work

    def train_dataloader(self) -> DataLoader:
        """Lightning's distributed sampler deals these batches out among the ranks."""
        trainer = self.trainer
        epoch, ranks = (trainer.current_epoch, trainer.world_size) if trainer else (0, 1)
        batches = self._batches(self._steps * ranks, (_TRAINING, self._seed, epoch))
        return DataLoader(batches, batch_size=None)

    def val_dataloader(self) -> DataLoader:
        """Return the validation scenes, which are the same for every seed."""
        return DataLoader(self._batches(_VALIDATION_BATCHES, (_VALIDATION,)), batch_size=None)
