"""Fresh synthetic scenes for every training step."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from jade_torch.model.array import Array, check_num_sources
from jade_torch.model.geometry import check_counts
from jade_torch.model.scenes import simulate
from jade_torch.names import TRAINING_DEFAULTS
from jade_torch.training.arrays import random_array
from jade_torch.training.labels import label_width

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
        """Those of a batch."""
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
        """The same scenes for every seed."""
        return DataLoader(self._batches(_VALIDATION_BATCHES, (_VALIDATION,)), batch_size=None)
