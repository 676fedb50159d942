"""What a training run is made of, and the files from which it resumes."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.plugins import TorchCheckpointIO

from jade_torch.model.array import Array
from jade_torch.names import TRAINING_DEFAULTS as DEFAULTS
from jade_torch.solver import legacy
from jade_torch.solver.ialm import Solver
from jade_torch.solver.settings import SINGLE_STAGE, UNTRAINED
from jade_torch.solver.weights import (
    Stored,
    load_archive,
    load_weights,
    replaced_modules,
    shipped_for_any,
    untrained,
    with_prior,
    write,
)
from jade_torch.storage import atomic, check_same_settings, envelope, make_folder, opened
from jade_torch.training.data import COVERAGE, SceneRanges
from jade_torch.training.module import UnrolledModule

Recipe = dict[str, Any]  # the arguments of `train` that shape a run, as plain values
SHIPPED = "shipped"


def learning_rate_of(given: float | None, is_near: bool) -> float:
    """Trained weights are near an optimum, which bold steps would leave."""
    if given is None:
        return DEFAULTS.later_learning_rate if is_near else DEFAULTS.learning_rate
    if not 0 < given < math.inf:
        raise ValueError(f"`learning_rate=` must be positive, got {given}")
    return given


def ranges_of(recipe: Recipe) -> SceneRanges:
    """The scenes that the run draws."""
    names = [field.name for field in dataclasses.fields(SceneRanges)]
    return SceneRanges(**{name: recipe[name] for name in names if name in recipe})


def outline_of(solver: Solver, array: Array | None, recipe: Recipe) -> Recipe:
    """What tells a user's own solver from another, if the run's other arguments allow one."""
    if not isinstance(solver, Solver):
        raise ValueError(f"`solver=` takes a jade_torch.Solver, got {type(solver).__name__}")
    if not any(parameter.requires_grad for parameter in solver.parameters()):
        raise ValueError("`solver=` has nothing to learn: build it with learnable=True")
    if array not in (None, solver.array):
        raise ValueError(f"`solver=` was built for another array: {solver.array}")
    if bool(recipe["learn_array"]) != (solver.sensors is not None):
        raise ValueError("give learn_array=True both to `solver=` and to the run, or to neither")
    if recipe["start"] is not None:
        raise ValueError("`solver=` is itself the start: load the weights of `start=` into it")
    _check_depth(solver, recipe, "`solver=` has")
    return dataclasses.asdict(solver.settings) | {"replaced": replaced_modules(solver)}


def _check_depth(solver: Solver, recipe: Recipe, subject: str) -> None:
    depth = {"layers": solver.settings.iterations, "focus_steps": solver.settings.focus_steps}
    for name, value in depth.items():
        if recipe[name] not in (value, getattr(DEFAULTS, name)):
            raise ValueError(f"{subject} `{name}={value}`: leave it out")


def first_solver(array: Array | None, recipe: Recipe, version: int) -> Solver:
    """The solver before the first step. For any array, its own is the paper's ring."""
    start = recipe["start"]
    if array is None and start == SHIPPED:  # that ring has weights of its own
        start = shipped_for_any()
    array = array or Array.uca(16, radius=1.0)
    learn_array = bool(recipe.get("learn_array"))
    if start is not None:
        solver = load_weights(None if start == SHIPPED else start, array, learn_array=learn_array)
        _check_depth(legacy.for_run(solver, version), recipe, "the weights of `start=` have")
        if solver.focus is None:
            raise ValueError("the weights of `start=` have no Focus to train: choose others")
        with _seeded(recipe["seed"]):
            return with_prior(solver, version > 3)
    layers, focus_steps = recipe["layers"], recipe["focus_steps"]
    settings = dataclasses.replace(UNTRAINED, iterations=layers, focus_steps=focus_steps)
    if version <= legacy.LAST_VERSION:
        settings = legacy.run_settings(version, layers, focus_steps)
    elif layers == 1:
        settings = dataclasses.replace(settings, **SINGLE_STAGE)
    with _seeded(recipe["seed"]):
        return untrained(array, settings, learn_array, version)


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        yield


# The files of a training run: the best weights, and a checkpoint to resume from.

_KIND, _VERSION = "training", 5


class RunCheckpoint(Callback):
    """After each epoch, saves a checkpoint, and then the weights if they are the best."""

    def __init__(self, folder: Path, recipe: Recipe) -> None:
        self.weights, self.path = folder / "weights.pt", folder / "last.ckpt"
        self.recipe, self.version = recipe, _VERSION
        self.history: list[list[float]] = []  # rows of step, training loss and validation loss
        self.is_finished = False  # the correction has had its own training too
        self._done = 0, 0  # the epochs and the steps of a run that was then given more
        self._epochs: tuple[int, int] | None = None

    def resume(self) -> Path | None:
        """Adopt the checkpoint's run, if there is one; refuses to overwrite any other run."""
        if not self.path.exists():
            if self.weights.exists():
                raise ValueError(
                    f"{self.weights} exists already: choose another folder with `output=`"
                )
            return None
        with opened(load_archive(self.path), self.path, _KIND, _VERSION) as content:
            stored, self.version = dict(content["recipe"]), content["version"]
            self.history, self.is_finished = content["history"], "finished" in content
            self._epochs = content.get("epochs")
        self.recipe = legacy.resumed(self.recipe, stored, self.version)
        if self.recipe["steps"] > stored["steps"]:  # the run goes on
            stored["steps"], self.is_finished = self.recipe["steps"], False
            self._done, self._epochs = (len(self.history), int(self.history[-1][0])), None
        check_same_settings(stored, self.recipe, self.path.parent)
        return self.path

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
        content = load_archive(self.path)
        assert isinstance(content, dict)
        AtomicCheckpoints().save_checkpoint(content | {"finished": True}, self.path)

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
        trainer.save_checkpoint(self.path, weights_only=False)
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
