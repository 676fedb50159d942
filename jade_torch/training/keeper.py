"""The files of a training run: the best weights, and a checkpoint to resume from."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.plugins import TorchCheckpointIO

from jade_torch.solver import legacy
from jade_torch.solver.ialm import Solver
from jade_torch.solver.weights import Stored, load_archive, write
from jade_torch.storage import atomic, check_same_settings, envelope, make_folder, opened
from jade_torch.training.arrays import COVERAGE
from jade_torch.training.module import UnrolledModule
from jade_torch.training.recipe import Recipe

_KIND, _VERSION = "training", 5


class Keeper(Callback):
    """After each epoch, saves a checkpoint, and then the weights if they are the best."""

    def __init__(self, folder: Path, recipe: Recipe) -> None:
        self.weights, self.checkpoint = folder / "weights.pt", folder / "last.ckpt"
        self.recipe, self.version = recipe, _VERSION
        self.history: list[list[float]] = []  # rows of step, training loss and validation loss
        self.is_finished = False  # the correction has had its own training too
        self._done = 0, 0  # the epochs and the steps of a run that was then given more
        self._epochs: tuple[int, int] | None = None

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
            self.history, self.is_finished = content["history"], "finished" in content
            self._epochs = content.get("epochs")
        self.recipe = legacy.resumed(self.recipe, stored, self.version)
        if self.recipe["steps"] > stored["steps"]:  # the run goes on
            stored["steps"], self.is_finished = self.recipe["steps"], False
            self._done, self._epochs = (len(self.history), int(self.history[-1][0])), None
        check_same_settings(stored, self.recipe, self.checkpoint.parent)
        return self.checkpoint

    def plan_epochs(self, divide: Callable[[int, int], tuple[int, int]]) -> tuple[int, int]:
        """The run's epochs, and the steps in each from now on. `divide` shares out new steps."""
        if self._epochs is None:
            epochs, steps = self._done
            more, length = divide(max(self.recipe["steps"] - steps, 1), self.version)
            self._epochs = epochs + more, length
        return self._epochs

    def finish(self, solver: Solver) -> None:
        """Save the last weights, and mark the run as one that has nothing left to do."""
        self._write(solver)
        content = load_archive(self.checkpoint)
        assert isinstance(content, dict)
        AtomicCheckpoints().save_checkpoint(content | {"finished": True}, self.checkpoint)

    def on_fit_start(self, trainer: Trainer, module: LightningModule) -> None:
        plain = {name: value for name, value in self.recipe.items() if not isinstance(value, dict)}
        for logger in trainer.loggers:
            logger.log_hyperparams(plain)
        # It may have stopped between its two files, which earlier versions wrote the other way.
        if self.history and self.version > 3 and not self.is_finished:
            self._write_if_best(trainer, module)

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        losses = [float(trainer.callback_metrics[name]) for name in ("train_loss", "val_loss")]
        self.history.append([trainer.global_step, *losses])
        trainer.save_checkpoint(self.checkpoint, weights_only=False)
        self._write_if_best(trainer, module)

    def on_save_checkpoint(self, _: Trainer, __: LightningModule, checkpoint: dict) -> None:
        checkpoint |= envelope(_KIND, self.version)
        checkpoint |= {"recipe": self.recipe, "history": self.history, "epochs": self._epochs}

    def _write_if_best(self, trainer: Trainer, module: LightningModule) -> None:
        losses = [row[2] for row in self.history]
        if trainer.is_global_zero and losses[-1] <= min(losses):
            assert isinstance(module, UnrolledModule)
            self._write(module.solver)

    def _write(self, solver: Solver) -> None:
        write(Stored(solver, None if self.recipe["array"] else COVERAGE), self.weights)


class AtomicCheckpoints(TorchCheckpointIO):
    """A checkpoint replaces the last one only once it is whole."""

    def save_checkpoint(self, checkpoint: dict, path: Any, storage_options: Any = None) -> None:
        make_folder(Path(path).parent)
        with atomic(path) as scratch, scratch.open("wb") as file:
            torch.save(checkpoint, file)
