"""The Lightning module: its steps and its optimiser."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from lightning import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn

from jade_torch.model.array import Array
from jade_torch.model.pairing import angular_errors
from jade_torch.model.sky.base import Sky
from jade_torch.solver.ialm import Solver
from jade_torch.solver.legacy import is_earlier
from jade_torch.solver.schedule import Schedule
from jade_torch.solver.state import Solution
from jade_torch.solver.weights import describe, rebuild
from jade_torch.training.labels import label_width, points_of, unit_vectors
from jade_torch.training.loss import brief_loss, loss_of, misfit_loss, network_loss

Batch = Tensor | Sequence[Any]  # snapshots, then perhaps their labels, then perhaps their array
_MAX_GRADIENT_NORM = 0.5
# The most that one scene's loss may be said to change with the logarithm of one constant.
_MAX_SLOPE = 2.0
# Of the iALM's learning rate to the starts'. In an earlier solver its gradient is far noisier.
_IALM_PACE, _EARLIER_PACE = 1.5, 0.4
# Of the correction's, likewise: it is a network, and the others are constants.
_CORRECTION_PACE = 0.05
# Of the solver's to the array's: it would forget the kinds of scene that a recording lacks.
_PACE_BESIDE_ARRAY = 0.2
# Its multiples fall evenly in [0, 1), and in step with no cycle of the batches, such as K's.
_GOLDEN = (5**0.5 - 1) / 2


@contextmanager
def bounded_influence(network: nn.Module, scenes: int | None = None) -> Iterator[None]:
    """Clip each scene's gradient at each learned constant, for the solves inside this block.

    Rounds that start in a wrong basin are chaotic, and one such scene would drown its batch.
    `scenes` is the size of the batch, where a scene may have a row for each of several starts.
    """

    def clip(value: Tensor, gradient: Tensor | None) -> Tensor | None:
        limit = _MAX_SLOPE / ((scenes or len(value)) * value)
        return None if gradient is None else gradient.nan_to_num(0).clamp(-limit, limit)

    def watch(_: Schedule, __: tuple, constants: tuple) -> None:
        for value in constants:
            if isinstance(value, Tensor) and value.requires_grad:
                value.register_hook(partial(clip, value.detach()))

    with ExitStack() as hooks:
        for solver in _solvers_in(network):
            for module in solver.modules() if solver.rounds is not None else ():
                if isinstance(module, Schedule):
                    hooks.enter_context(module.register_forward_hook(watch))
        yield


class UnrolledModule(LightningModule):
    """Trains a learnable `Solver` through its ESPRIT head.

    A batch is complex snapshots (B, N), and their sources' unit vectors (B, K, 3) in any order.
    For a level array, (u, v) (B, K, 2) will do. A third entry, an `Array`, replaces the solver's.
    Without directions, the loss is what the solver's own leave of the snapshots. A solver that
    learns its array always has that term.

    Args:
        solver: built with `learnable=True`, or from `load_weights`. A checkpoint describes it in
            plain values, so `load_from_checkpoint` needs it only if you have replaced its modules.
            It may also be a network of your own from `(y, num_sources)` to a `Solution`. That
            needs labels, and its loss is on the directions alone.
        steps: how many the run takes; the learning rate rises, then falls to nothing over them.
        learning_rate: Adam's, at its peak.
        num_sources: K, for snapshots that come without labels.
        rounds_share: of the steps, those that run the whole solver. Where Focus's starts compete,
            the others train it alone, which needs more steps and costs a quarter as much.
    """

    def __init__(
        self,
        solver: nn.Module | dict[str, Any],
        steps: int,
        learning_rate: float = 0.02,
        num_sources: int | None = None,
        rounds_share: float = 1.0,
    ) -> None:
        super().__init__()
        self.solver: Any = rebuild(solver, "the checkpoint") if isinstance(solver, dict) else solver
        self.steps, self.learning_rate, self.num_sources = steps, learning_rate, num_sources
        if not 0 < rounds_share <= 1:
            raise ValueError(f"rounds_share must be over 0 and at most 1, got {rounds_share}")
        self.rounds_share = rounds_share if self._has_starts else 1.0
        self._squared_errors: list[Tensor] = []

    def forward(self, y: Tensor, num_sources: int | None = None) -> Solution:
        """Solve snapshots (..., N)."""
        return self.solver(self._widened(y), self._sources(num_sources))

    def loss(self, batch: Batch, whole: bool = True) -> Tensor:
        """The mean over a batch. Unless `whole`, that of a cheaper solve."""
        y, truth, array = _parts(batch)
        if not isinstance(self.solver, Solver):
            if truth is None or array is not None:
                raise ValueError(
                    "a network of your own takes batches of snapshots and labels alone"
                )
            return network_loss(self.solver, self._sky(None), self._widened(y), truth)
        y, solver = self._widened(y), self._for(array)
        learns_array = solver.sensors is not None
        if truth is None:
            return misfit_loss(solver, y, self._sources(None), whole or not learns_array)
        loss = (loss_of if whole else brief_loss)(solver, y, truth)
        return loss + misfit_loss(solver, y, truth) if learns_array else loss

    def training_step(self, batch: Batch, index: int) -> Tensor:
        whole = index * _GOLDEN % 1 < self.rounds_share
        # DDP waits for a gradient of every parameter, and few steps reach them all.
        unused = sum(parameter.sum() for parameter in self.parameters())
        loss = self._loss(batch, "train_loss" if whole else "brief_loss", whole)
        # A loss that is not finite spoils the gradient too, which is checked.
        return loss + (0 * loss.detach()) * unused

    def validation_step(self, batch: Batch, index: int) -> Tensor:
        y, labels, array = _parts(batch)
        if labels is not None:
            found = self._for(array)(self._widened(y), labels.shape[1]).direction
            errors = angular_errors(unit_vectors(self._sky(array), labels).to(found), found)
            self._squared_errors.append(errors.square().mean(-1))
        return self._loss(batch, "val_loss")

    def on_validation_epoch_end(self) -> None:
        """Log the rms great-circle error in degrees, with no scene left out."""
        if self._squared_errors:
            self.log("rmsae_deg", torch.cat(self._squared_errors).mean().sqrt(), sync_dist=True)
            self._squared_errors.clear()

    def test_step(self, batch: Batch, index: int) -> Tensor:
        return self._loss(batch, "test_loss")

    def predict_step(
        self, batch: Tensor | Sequence[Tensor], index: int = 0, loader: int = 0
    ) -> Tensor:
        """Directions in no order, in the labels' form, or else the shortest that says all."""
        y, *labels = [batch] if isinstance(batch, Tensor) else batch
        sky = self._sky(None)
        K, width = labels[0].shape[1:] if labels else (None, label_width(sky) if sky else 3)
        return self(y, K).direction[..., :width]

    def on_before_batch_transfer(self, batch: Batch, dataloader_idx: int) -> Batch:
        """Check the labels while they are still on the host."""
        y, labels, array = _parts(batch)
        if labels is not None and (sky := self._sky(array)):
            points_of(sky, labels, len(y))
        return batch

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Store the arguments as plain values, which `weights_only` loading accepts."""
        arguments: dict[str, Any] = {
            "steps": int(self.steps),
            "learning_rate": float(self.learning_rate),
            "rounds_share": float(self.rounds_share),
        }
        arguments["num_sources"] = self.num_sources and int(self.num_sources)
        if isinstance(self.solver, Solver) and (description := describe(self.solver)):
            arguments["solver"] = description
        checkpoint[self.CHECKPOINT_HYPER_PARAMS_KEY] = arguments

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """Clip the gradient. One that is not finite stops the run: no step is ever skipped."""
        norm = torch.nn.utils.clip_grad_norm_(self.parameters(), _MAX_GRADIENT_NORM)
        gradients = {p: p.grad for p in self.parameters() if p.grad is not None}
        # This is the one value that a step reads from the device.
        flags = torch.stack([norm.isfinite(), *(each.any() for each in gradients.values())])
        is_finite, *reached = flags.tolist()
        if not is_finite:
            raise ValueError(
                f"the loss or its gradient is not finite at step {self.global_step}: "
                "train again with a lower learning rate"
            )
        for parameter, is_reached in zip(gradients, reached, strict=True):
            if self._has_starts and not is_reached:  # Adam would move it
                parameter.grad = None
        self.log("gradient_norm", norm)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        paces = dict.fromkeys(self.parameters(), 1.0)
        for solver in _solvers_in(self.solver):
            paces |= _paces_of(solver)
        groups = [
            {"params": [p for p in paces if paces[p] == pace], "lr": pace * self.learning_rate}
            for pace in sorted(set(paces.values()), reverse=True)
        ]
        optimizer = torch.optim.Adam(groups, self.learning_rate)
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: min((step + 1) / 20, max(1 - step / self.steps, 0))
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    @property
    def _has_starts(self) -> bool:
        return isinstance(self.solver, Solver) and bool(self.solver.settings.focus_starts)

    def _for(self, array: Array | None) -> Any:
        return self.solver.for_array(array) if array else self.solver

    def _sky(self, array: Array | None) -> Sky | None:
        """Return the sky of a batch's `array`, or else that of a solver in the network."""
        arrays = [array] if array else [solver.array for solver in _solvers_in(self.solver)]
        return arrays[-1].sky if arrays else None

    def _widened(self, y: Tensor) -> Tensor:
        """Lightning's "64-true" leaves complex batches as they are."""
        doubled = any(parameter.dtype == torch.float64 for parameter in self.solver.parameters())
        return y.to(torch.complex128) if doubled and y.is_complex() else y

    def _sources(self, given: int | None) -> int:
        if (K := self.num_sources if given is None else given) is None:
            raise ValueError("the number of sources is unknown: give num_sources, or labels")
        return K

    def _loss(self, batch: Batch, name: str, whole: bool = True) -> Tensor:
        with bounded_influence(self.solver, size := len(_parts(batch)[0])):
            loss = self.loss(batch, whole)
        self.log(name, loss, True, on_step=False, on_epoch=True, sync_dist=True, batch_size=size)
        return loss


def _solvers_in(network: nn.Module) -> list[Solver]:
    return [module for module in network.modules() if isinstance(module, Solver)]


def _paces_of(solver: Solver) -> dict[nn.Parameter, float]:
    """The factor on the learning rate of each of its parameters."""
    paces = dict.fromkeys(solver.parameters(), 1.0)
    if solver.settings.focus_starts:
        pace = _EARLIER_PACE if is_earlier(solver) else _IALM_PACE
        for stage in solver.children():
            if isinstance(stage, Schedule):
                paces |= dict.fromkeys(stage.parameters(), pace)
    if solver.correction is not None:
        paces |= dict.fromkeys(solver.correction.parameters(), _CORRECTION_PACE)
    if solver.sensors is not None:
        paces = {parameter: _PACE_BESIDE_ARRAY * pace for parameter, pace in paces.items()}
        paces |= dict.fromkeys(solver.sensors.parameters(), 1.0)
    return paces


def _parts(batch: Batch) -> tuple[Tensor, Tensor | None, Array | None]:
    parts: list[Any] = [batch] if isinstance(batch, Tensor) else list(batch)
    y, labels, array, *_ = parts + [None] * 2
    return y, labels, array
