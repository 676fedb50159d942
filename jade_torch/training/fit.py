"""A whole training run in one folder, which can be resumed."""

import dataclasses
import logging
import math
import os
import signal
import warnings
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import RichProgressBar
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.plugins import TorchCheckpointIO
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException

from jade_torch.model.array import Array
from jade_torch.model.array_file import array_to_dict
from jade_torch.model.geometry import whole_number
from jade_torch.names import TRAINING_DEFAULTS as DEFAULTS
from jade_torch.plots.style import save_figure
from jade_torch.solver.ialm import Solver
from jade_torch.solver.settings import ONE_START, SINGLE_STAGE
from jade_torch.solver.weights import load_archive, load_weights, save_weights
from jade_torch.storage import PathLike, atomic, check_same_settings, envelope, make_folder, opened
from jade_torch.training.data import SceneDataModule, SceneRanges
from jade_torch.training.figures import plot_constants, plot_loss
from jade_torch.training.loss import loss_of
from jade_torch.training.module import UnrolledModule

_KIND, _VERSION = "training", 2
# A version 1 run that took these, the defaults of its day, resumes under today's defaults.
_DEFAULTS_1 = {"layers": 2, "steps": 2200, "snr_db": (0.0, 30.0)}
_STEPS_PER_EPOCH = 100
_NOTICEABLY_WORSE = 0.02  # in the loss, which is a logarithm


class NoGainWarning(UserWarning):
    """Training ended worse than it began."""


def train(
    array: Array,
    output: PathLike,
    *,
    layers: int = DEFAULTS.layers,
    focus_steps: int = DEFAULTS.focus_steps,
    ranges: SceneRanges | None = None,
    steps: int = DEFAULTS.steps,
    batch_size: int = DEFAULTS.batch_size,
    learning_rate: float = DEFAULTS.learning_rate,
    seed: int = 0,
    accelerator: str = "cpu",
    devices: int = 1,
    num_nodes: int = 1,
    progress: bool = True,
) -> Solver:
    """Train the unrolled solver, or resume the same run where it was stopped.

    Args:
        array: the sensors.
        output: a folder for `weights.pt` (the best on validation), `last.ckpt`, logs and plots.
        layers: iALM iterations: one for the first stage, and the others in rounds of 5.
        focus_steps: steps of Focus.
        ranges: the scenes to train on.
        steps: optimiser steps, rounded up to fill equal epochs of at most 100.
        batch_size: scenes in a step, on each device.
        learning_rate: Adam's, at its peak.
        seed: of the scenes and the first weights.
        accelerator, devices, num_nodes: Lightning's. More than one device means DDP, and so
            does `torchrun`, whose processes take the place of both numbers.
        progress: whether to show a progress bar.

    Returns:
        The solver with the best weights.
    """
    counts = {"layers": layers, "focus_steps": focus_steps, "steps": steps}
    counts |= {"batch_size": batch_size}
    for name, count in (counts | {"devices": devices, "num_nodes": num_nodes}).items():
        if whole_number(count, f"`{name}=`") < 1:
            raise ValueError(f"`{name}=` must be at least 1, got {count}")
    if not 0 < learning_rate < math.inf:
        raise ValueError(f"`learning_rate=` must be positive, got {learning_rate}")
    if accelerator not in ("cpu", "cuda", "gpu"):
        raise ValueError(f"`accelerator={accelerator!r}` is not supported: use cpu or cuda")
    devices, num_nodes = _layout(devices, num_nodes)
    recipe = counts | dataclasses.asdict(ranges or SceneRanges())
    recipe |= {"array": array_to_dict(array), "seed": seed, "learning_rate": learning_rate}
    keeper = _Keeper(Path(output), recipe)
    resumable = keeper.resume()
    module, data, epochs, epoch = _build(array, keeper.recipe, keeper.version)
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    with warnings.catch_warnings():
        # Lightning advises data workers, but drawing scenes takes a small part of a step.
        warnings.filterwarnings("ignore", module="lightning")
        try:
            trainer = Trainer(
                accelerator="cpu" if accelerator == "cpu" else "cuda",  # "gpu" could pick MPS
                devices=devices,
                num_nodes=num_nodes,
                strategy="ddp" if devices * num_nodes > 1 else "auto",
                max_epochs=epochs,
                reload_dataloaders_every_n_epochs=1,
                num_sanity_val_steps=0,
                log_every_n_steps=min(10, epoch),
                logger=CSVLogger(Path(output), name="logs"),
                callbacks=[keeper, *([RichProgressBar()] if progress else [])],
                plugins=[_AtomicCheckpoints()],
                enable_checkpointing=False,
                enable_progress_bar=progress,
                enable_model_summary=False,
            )
        except MisconfigurationException as error:
            raise ValueError(f"{error} Use `accelerator='cpu'`, or lower `devices=`") from None
        make_folder(output)
        try:
            trainer.fit(module, data, ckpt_path=resumable, weights_only=True)
        except SIGTERMException:  # Lightning would exit as if all were well
            raise SystemExit(128 + signal.SIGTERM) from None

    if not trainer.is_global_zero:
        return module.solver
    best = load_weights(keeper.weights)
    save_figure(plot_loss(keeper.history), Path(output) / "loss.png")
    save_figure(plot_constants(best), Path(output) / "constants.png")
    before, after = _untrained_loss(best, data), min(row[2] for row in keeper.history)
    if not after < before + _NOTICEABLY_WORSE:
        warnings.warn(
            f"the weights in {output} are worse than the untrained solver (validation loss "
            f"{after:.2f} against {before:.2f}): train again in another folder, with a lower "
            "`learning_rate=` or more `steps=`",
            NoGainWarning,
            stacklevel=2,
        )
    return best


def _layout(devices: int, num_nodes: int) -> tuple[int, int]:
    """The devices on each node and the nodes, which `torchrun` sets if it started this process."""
    if not torch.distributed.is_torchelastic_launched():
        return devices, num_nodes
    local = int(os.environ["LOCAL_WORLD_SIZE"])
    nodes = int(os.environ["WORLD_SIZE"]) // local
    if devices not in (1, local) or num_nodes not in (1, nodes):
        raise ValueError(
            f"torchrun started {local} processes on each of {nodes} nodes: leave out `devices=` "
            "and `num_nodes=`"
        )
    return local, nodes


@torch.no_grad()
def _untrained_loss(trained: Solver, data: SceneDataModule) -> float:
    fixed = Solver(trained.array, trained.settings)
    return float(torch.stack([loss_of(fixed, *batch) for batch in data.val_dataloader()]).mean())


def _build(
    array: Array, recipe: dict[str, Any], version: int
) -> tuple[UnrolledModule, SceneDataModule, int, int]:
    """The untrained module and its scenes, the number of epochs, and the steps in each."""
    steps, layers, seed = recipe["steps"], recipe["layers"], recipe["seed"]
    epochs = math.ceil(steps / _STEPS_PER_EPOCH)
    epoch = math.ceil(steps / epochs)
    ranges = SceneRanges(**{f.name: recipe[f.name] for f in dataclasses.fields(SceneRanges)})
    size = recipe["batch_size"]
    data = SceneDataModule(array, ranges, batch_size=size, steps_per_epoch=epoch, seed=seed)
    settings = dataclasses.replace(ONE_START, iterations=layers, focus_steps=recipe["focus_steps"])
    if version == 1 or layers == 1:
        settings = dataclasses.replace(settings, **SINGLE_STAGE)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        solver = Solver(array, settings, learnable=True)
    return UnrolledModule(solver, steps, recipe["learning_rate"]), data, epochs, epoch


class _Keeper(Callback):
    """After each epoch, saves the weights if they are the best, and a checkpoint to resume from."""

    def __init__(self, folder: Path, recipe: dict[str, Any]) -> None:
        self.weights, self.checkpoint = folder / "weights.pt", folder / "last.ckpt"
        self.recipe, self.version = recipe, _VERSION
        self.history: list[list[float]] = []  # rows of step, training loss and validation loss

    def resume(self) -> Path | None:
        """Adopt the checkpoint's run, if there is one; refuses to overwrite any other run."""
        if not self.checkpoint.exists():
            if self.weights.exists():
                raise ValueError(
                    f"{self.weights} exists already: choose another folder with `output=`"
                )
            return None
        with opened(load_archive(self.checkpoint), self.checkpoint, _KIND, _VERSION) as content:
            stored, self.version = dict(content["recipe"]), content["version"]
        if self.version == 1:
            today = vars(DEFAULTS) | dataclasses.asdict(SceneRanges())
            for name, value in _DEFAULTS_1.items():
                if self.recipe[name] == today[name] and stored.get(name) == value:
                    self.recipe[name] = stored[name]
        check_same_settings(stored, self.recipe, self.checkpoint.parent)
        return self.checkpoint

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        losses = [float(trainer.callback_metrics[name]) for name in ("train_loss", "val_loss")]
        self.history.append([trainer.global_step, *losses])
        if trainer.is_global_zero and losses[1] <= min(row[2] for row in self.history):
            assert isinstance(module, UnrolledModule)
            save_weights(module.solver, self.weights)
        trainer.save_checkpoint(self.checkpoint, weights_only=False)

    def on_save_checkpoint(self, _: Trainer, __: LightningModule, checkpoint: dict) -> None:
        checkpoint |= envelope(_KIND, self.version) | {
            "recipe": self.recipe,
            "history": self.history,
        }

    def on_load_checkpoint(self, _: Trainer, __: LightningModule, checkpoint: dict) -> None:
        self.history = checkpoint["history"]


class _AtomicCheckpoints(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: dict, path: Any, storage_options: Any = None) -> None:
        with atomic(path) as scratch, scratch.open("wb") as file:
            torch.save(checkpoint, file)
