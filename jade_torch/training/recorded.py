"""Recorded snapshots, with or without their directions, as batches."""

import hashlib
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, TensorDataset

from jade_torch.estimation.result import as_complex, as_numbers
from jade_torch.model.array import Array, check_num_sources
from jade_torch.model.normalise import check_snapshots, normalise
from jade_torch.model.sky.base import CPU
from jade_torch.model.status import Status
from jade_torch.tensors import on_host
from jade_torch.training.data import SceneRanges
from jade_torch.training.labels import points_of

_HELD_OUT, _MOST_HELD_OUT = 8, 1000  # one snapshot in so many validates, up to so many


class Recorded(NamedTuple):
    """P usable snapshots of K sources each."""

    y: Tensor  # (P, N) complex64
    labels: Tensor | None  # (P, K, 2 or 3)
    num_sources: int

    @classmethod
    def of(cls, data: Any, given: Any, num_sources: int | None, array: Array) -> "Recorded":
        """Check the arguments of `train`, and drop snapshots that are all zero or hold a NaN."""
        values = as_numbers(data, "`data=`")
        check_snapshots(values.shape, array.num_sensors)
        y, _, status = normalise(as_complex(values, CPU).detach().reshape(-1, array.num_sensors))
        usable, labels = status == Status.OK, None
        if usable.sum() < 2 * _HELD_OUT:
            raise ValueError(
                f"`data=` has {int(usable.sum())} usable snapshots: record at least "
                f"{2 * _HELD_OUT}, and better some hundreds"
            )
        K = 1 if num_sources is None else num_sources
        if given is not None:
            labels = torch.tensor(on_host(given), dtype=torch.float32)
            points_of(array.sky, labels, len(y))
            labels, K = labels[usable], labels.shape[1]
            if num_sources not in (None, K):
                raise ValueError(f"the labels say that K is {K}: leave out `num_sources=`")
        return cls(y[usable].to(torch.complex64), labels, check_num_sources(K, array))

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        """What a batch takes rows of."""
        return (self.y,) if self.labels is None else (self.y, self.labels)

    @property
    def split(self) -> list[np.ndarray]:
        """The rows that validate, and those that train."""
        held = min(len(self.y) // _HELD_OUT, _MOST_HELD_OUT)
        return np.split(np.random.default_rng(0).permutation(len(self.y)), [held])

    @property
    def fingerprint(self) -> str:
        """Tells whether a resumed run has the same data."""
        digest = hashlib.sha256(bytes([self.num_sources]))
        for tensor in self.tensors:
            digest.update(tensor.numpy().tobytes())
        return digest.hexdigest()


def recorded_for(
    array: Array | None,
    ranges: SceneRanges | None,
    data: Any,
    labels: Any,
    num_sources: int | None,
    learn_array: bool,
) -> Recorded | None:
    """What these arguments of `train` give, or None if the run simulates its scenes."""
    if data is None:
        uses = {
            "learn_array=True": learn_array or None,
            "labels=": labels,
            "num_sources=": num_sources,
        }
        for name, value in uses.items():
            if value is not None:
                raise ValueError(f"`{name}` is for recorded snapshots: drop it, or add `data=`")
        return None
    if array is None:
        raise ValueError("`data=` comes from one array: give it")
    if ranges not in (None, SceneRanges()):
        raise ValueError("`data=` takes the place of simulated scenes: drop what describes those")
    return Recorded.of(data, labels, num_sources, array)


class RecordedDataModule(LightningDataModule):
    """Batches that depend on the seed and the epoch alone, and validation that never changes."""

    def __init__(self, data: Recorded, batch_size: int, steps_per_epoch: int, seed: int) -> None:
        super().__init__()
        self._data, self._size, self._steps, self._seed = data, batch_size, steps_per_epoch, seed
        self._held, self._used = data.split

    def train_dataloader(self) -> DataLoader:
        """Drawn with replacement, for all the ranks."""
        trainer = self.trainer
        epoch, ranks = (trainer.current_epoch, trainer.world_size) if trainer else (0, 1)
        rng = np.random.default_rng((self._seed, epoch))
        return self._loader(rng.choice(self._used, self._steps * ranks * self._size))

    def val_dataloader(self) -> DataLoader:
        """Snapshots that no step trains on."""
        return self._loader(self._held)

    def _loader(self, rows: np.ndarray) -> DataLoader:
        chosen = (tensor[torch.from_numpy(rows)] for tensor in self._data.tensors)
        return DataLoader(TensorDataset(*chosen), self._size)
