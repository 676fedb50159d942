"""A whole training run in one folder, which can be resumed."""

import copy
import dataclasses
import logging
import math
import os
import signal
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from lightning import Callback, LightningDataModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, ProgressBar, RichProgressBar
from lightning.pytorch.loggers import CSVLogger, Logger
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException
from numpy.typing import ArrayLike
from torch import Tensor

from jade_torch.model.array import Array
from jade_torch.model.array_file import array_to_dict
from jade_torch.model.geometry import check_counts
from jade_torch.model.sky.near import NO_SPAN
from jade_torch.names import TRAINING_DEFAULTS as DEFAULTS
from jade_torch.solver import legacy
from jade_torch.solver.correction import GUARD, WARY_GUARD
from jade_torch.solver.ialm import Solver
from jade_torch.solver.weights import load_weights, read, replaced_modules
from jade_torch.storage import PathLike, make_folder
from jade_torch.training import correcting
from jade_torch.training.data import SceneBatches, SceneDataModule, SceneRanges
from jade_torch.training.module import UnrolledModule
from jade_torch.training.recipe import (
    SHIPPED,
    AtomicCheckpoints,
    RunCheckpoint,
    first_solver,
    learning_rate_of,
    outline_of,
    ranges_of,
)
from jade_torch.training.recorded import RecordedDataModule, recorded_for
from jade_torch.training.report import comparison, draw_run, left_out
from jade_torch.training.resources import check_batch_fits, layout, room_on, strategy

# A validation costs about 25 steps, so a long run has longer epochs, and about so many.
_STEPS_PER_EPOCH, _LONGEST_EPOCH, _EPOCHS = 100, 500, 15
_ROUNDS_SHARE, _EARLIER_SHARE = 0.6, 0.25
_WEAK_DB = 15  # a spread of levels that shows the correction real sources as faint as ghosts
_NOTICEABLY_WORSE = 0.02  # in the loss, which is a logarithm


class NoGainWarning(UserWarning):
    """Training ended worse than it began."""


def train(
    array: Array | None,
    output: PathLike,
    *,
    layers: int = DEFAULTS.layers,
    focus_steps: int = DEFAULTS.focus_steps,
    ranges: SceneRanges | None = None,
    steps: int | None = None,
    batch_size: int = DEFAULTS.batch_size,
    learning_rate: float | None = None,
    seed: int = 0,
    accelerator: str = "cpu",
    devices: int = 1,
    num_nodes: int = 1,
    progress: bool = True,
    start: PathLike | None = None,
    data: ArrayLike | Tensor | None = None,
    labels: ArrayLike | Tensor | None = None,
    num_sources: int | None = None,
    learn_array: bool = False,
    solver: Solver | None = None,
    callbacks: Sequence[Callback] = (),
    logger: Logger | Sequence[Logger] | bool = True,
) -> Solver:
    """Train the unrolled solver, or resume the same run where it was stopped.

    Given more `steps`, a run goes on to those.

    Args:
        array: the sensors. None trains over random arrays of every shape, for any of them.
        output: a folder for `weights.pt` (the best on validation), `last.ckpt`, logs and plots.
        layers: iALM iterations: one for the first stage, and the others in rounds of 5.
        focus_steps: steps of Focus.
        ranges: the scenes to train on.
        steps: optimiser steps, rounded up to fill equal epochs: by default 3000, or 400 on `data`.
        batch_size: scenes in a step, on each device. More than fit in memory are refused.
        learning_rate: Adam's, at its peak: by default 0.02, or 0.004 from a `start`.
        seed: of the scenes and the first weights.
        accelerator, devices, num_nodes: Lightning's. More than one device means DDP, and so
            do `torchrun` and `srun`, whose processes take the place of both numbers.
        progress: whether to show progress bars, and at the end the error beside that of the
            starting weights and of `ml`.
        start: a weights file to go on from, or "shipped". It sets `layers` and `focus_steps`.
        data: recorded snapshots (P, N), to train on in place of `ranges`. An eighth validates.
            The run starts from the shipped weights, unless it is given others or another depth.
        labels: their sources' unit vectors (P, K, 3), or (u, v) (P, K, 2) for a level array.
        num_sources: K, where `data` has no labels; by default 1.
        learn_array: learn the array's response from `data`, and keep it with the weights.
        solver: one of your own to train in place, whose modules you may have replaced.
            `load_weights(path, solver=...)` reads its weights again.
        callbacks: Lightning's, which may watch "val_loss" or "rmsae_deg".
        logger: Lightning's, which gets those and the run's arguments. By default they go into CSV
            files in `output`.

    Returns:
        The solver with the best weights.
    """
    if array is not None and array.imperfections.span:
        raise ValueError(NO_SPAN.format("the solver"))
    recorded = recorded_for(array, ranges, data, labels, num_sources, learn_array)
    if steps is None:
        steps = DEFAULTS.recorded_steps if recorded else DEFAULTS.steps
    is_default = (layers, focus_steps, solver) == (DEFAULTS.layers, DEFAULTS.focus_steps, None)
    if recorded and is_default:
        start = start or SHIPPED
    counts = {"layers": layers, "focus_steps": focus_steps, "steps": steps}
    counts |= {"batch_size": batch_size}
    check_counts(**counts, devices=devices, num_nodes=num_nodes)
    if accelerator not in ("cpu", "cuda", "gpu"):
        raise ValueError(f"`accelerator={accelerator!r}` is not supported: use cpu or cuda")
    devices, num_nodes, environment = layout(devices, num_nodes, accelerator != "cpu")
    recipe = counts | dataclasses.asdict(ranges or SceneRanges())
    recipe |= {"array": array and array_to_dict(array), "start": start and os.fspath(start)}
    recipe |= {"data_sha256": recorded and recorded.fingerprint, "learn_array": learn_array or None}
    recipe |= {"solver": solver and outline_of(solver, array, recipe)}
    is_near = (start is not None if solver is None else solver.is_trained) and not learn_array
    recipe |= {"seed": seed, "learning_rate": learning_rate_of(learning_rate, is_near)}
    checkpoint = RunCheckpoint(Path(output), recipe)
    resumable, is_own = checkpoint.resume(), solver is not None
    solver = legacy.for_run(
        solver or first_solver(array, checkpoint.recipe, checkpoint.version), checkpoint.version
    )
    ranges, steps = ranges_of(checkpoint.recipe), checkpoint.recipe["steps"]
    starting, (epochs, epoch) = copy.deepcopy(solver), checkpoint.plan_epochs(_epochs)
    has_bar = any(isinstance(callback, ProgressBar) for callback in callbacks)
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    with warnings.catch_warnings():
        # Lightning advises data workers, but drawing scenes takes a small part of a step.
        warnings.filterwarnings("ignore", module="lightning")
        try:
            trainer = Trainer(
                accelerator="cpu" if accelerator == "cpu" else "cuda",  # "gpu" could pick MPS
                devices=devices,
                num_nodes=num_nodes,
                strategy=strategy(devices * num_nodes),
                max_epochs=epochs,
                reload_dataloaders_every_n_epochs=1,
                num_sanity_val_steps=0,
                log_every_n_steps=min(10, epoch),
                default_root_dir=Path(output),  # where Lightning seeks a requeued job's checkpoint
                logger=CSVLogger(Path(output), name="logs") if logger is True else logger,
                callbacks=[
                    checkpoint,
                    *callbacks,
                    *[RichProgressBar()] * (progress and not has_bar),
                ],
                plugins=[AtomicCheckpoints(), *environment],
                enable_checkpointing=any(isinstance(each, Checkpoint) for each in callbacks),
                enable_progress_bar=progress or has_bar,
                enable_model_summary=False,
            )
        except MisconfigurationException as error:
            raise ValueError(f"{error} Use `accelerator='cpu'`, or lower `devices=`") from None
        if recorded:
            ranges = SceneRanges(max_sources=recorded.num_sources)
        batches = SceneBatches(array, ranges, batch_size, 1, (0,))
        check_batch_fits(solver, batches, room_on(accelerator, devices))
        sizes = {"batch_size": batch_size, "steps_per_epoch": epoch, "seed": seed}
        feed = (
            RecordedDataModule(recorded, **sizes)
            if recorded
            else SceneDataModule(array, ranges, **sizes)
        )
        K = recorded.num_sources if recorded else None
        share = _EARLIER_SHARE if legacy.is_earlier(solver) else _ROUNDS_SHARE
        module = UnrolledModule(solver, steps, recipe["learning_rate"], K, share)
        make_folder(output)
        try:
            trainer.fit(module, feed, ckpt_path=resumable, weights_only=True)
        except SIGTERMException:  # Lightning would exit as if all were well
            raise SystemExit(128 + signal.SIGTERM) from None

    if not trainer.is_global_zero:
        return module.solver
    solver.cpu().load_state_dict(starting.state_dict())
    first, least = _validation_loss(module, feed), min(row[2] for row in checkpoint.history)
    if is_own and (replaced_modules(solver) or not learn_array):
        best = load_weights(checkpoint.weights, solver=solver.train())
    else:
        best = read(checkpoint.weights).solver
    if best.correction is not None and not checkpoint.is_finished:
        if recorded:
            scenes = correcting.recorded(best.array, recorded, batch_size)
        else:
            scenes = correcting.simulated(array, ranges, batch_size, steps, seed)
        correcting.fit_correction(best, scenes, steps, seed, progress)
        knows_weak = not recorded and ranges.level_spread_db >= _WEAK_DB
        best.correction.guard.fill_(GUARD if knows_weak else WARY_GUARD)
        checkpoint.finish(best)
    draw_run(checkpoint.history, best, Path(output))
    if progress:
        scenes = left_out(array, ranges, recorded, min(steps, 100))
        print(comparison({"start": starting.cpu(), "trained": best}, scenes, array))
    if not least < first + _NOTICEABLY_WORSE:
        began = (
            "those of `start=`" if start else "`solver=` was" if is_own else "the untrained solver"
        )
        warnings.warn(
            f"the weights in {output} are worse than {began} (validation loss {least:.2f} against "
            f"{first:.2f}): train again in another folder, with a lower `learning_rate=` or more "
            "`steps=`",
            NoGainWarning,
            stacklevel=2,
        )
    return best


def _epochs(steps: int, version: int) -> tuple[int, int]:
    """How many epochs a run has, and the steps in each."""
    longest = min(steps / _EPOCHS, _LONGEST_EPOCH) if version > 2 else 0
    epochs = math.ceil(steps / max(_STEPS_PER_EPOCH, math.ceil(longest)))
    return epochs, math.ceil(steps / epochs)


@torch.no_grad()
def _validation_loss(module: UnrolledModule, feed: LightningDataModule) -> float:
    losses, sizes = zip(
        *((float(module.eval().loss(batch)), len(batch[0])) for batch in feed.val_dataloader()),
        strict=True,
    )
    return float(np.average(losses, weights=sizes))
