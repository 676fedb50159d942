"""The loss and the optimiser."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

import torch
from lightning import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor

from jade_torch.model.array import Array
from jade_torch.model.bound import source_covariances
from jade_torch.model.likelihood import fit_at
from jade_torch.model.manifold import manifold_of
from jade_torch.model.normalise import normalise
from jade_torch.model.pairing import paired_costs, squared_distances
from jade_torch.solver.focus import Focused
from jade_torch.solver.ialm import Solver
from jade_torch.solver.schedule import Schedule

# Errors in (u, v) under a source's softness hardly matter, and those over it as their logarithm.
# A solver without rounds does no better than about the first; with them it is two error bars.
_SOFTNESS, _LEAST_SOFTNESS, _ERROR_BARS = 0.01, 1e-4, 2.0
_FOCUS_WEIGHT, _HOPELESS = 0.4, -12.0
_MAX_GRADIENT_NORM = 0.5
# The most that one scene's loss may be said to change with the logarithm of one constant.
_MAX_SLOPE = 2.0


def direction_loss(found: Tensor, truth: Tensor, softness: Tensor | float = _SOFTNESS) -> Tensor:
    """The mean of log(d² + softness²), over distances between (B, K, 2) under the best pairing."""
    return paired_costs((squared_distances(truth, found) + softness**2).log()).mean()


@torch.no_grad()
def error_bars(array: Array, y: Tensor, truth: Tensor) -> Tensor:
    """The rms error (B, K, 1) in (u, v) that the noise in `y` (B, N) allows each true source."""
    manifold, (K, N) = manifold_of(array, torch.complex128, y.device), (truth.shape[1], y.shape[1])
    fit = fit_at(manifold, normalise(y.to(manifold.dtype)).y[..., None], truth.double())
    variance = source_covariances(fit.curvature).diagonal(dim1=-2, dim2=-1).sum(-1, keepdim=True)
    return (variance * fit.misfit[:, None, None] / (N - K)).abs().sqrt().to(truth.dtype)


def focus_loss(focused: Focused, truth: Tensor, width: float) -> Tensor:
    """Minus the log of Focus's share of power within about `width` of each source (B, K, 2).

    A source that Focus drops sends no gradient through the head, but it does through this.
    """
    closeness = -(torch.cdist(truth, focused.grid_uv) / width).square() / 2
    log_share = (focused.grid_log_gamma.log_softmax(-1)[:, None] + closeness).logsumexp(-1)
    return -log_share.clamp_min(_HOPELESS).mean()


@contextmanager
def bounded_influence(solver: Solver) -> Iterator[None]:
    """Clip each scene's gradient at each learned constant, for the solves inside this block.

    Rounds that start in a wrong basin are chaotic, and one such scene would drown its batch.
    """

    def clip(value: Tensor, gradient: Tensor | None) -> Tensor | None:
        limit = _MAX_SLOPE / (len(value) * value)
        return None if gradient is None else gradient.nan_to_num(0).clamp(-limit, limit)

    def watch(_: Schedule, __: tuple, constants: tuple) -> None:
        for value in constants:
            if isinstance(value, Tensor) and value.requires_grad:
                value.register_hook(partial(clip, value.detach()))

    with ExitStack() as hooks:
        for module in solver.modules() if solver.rounds is not None else ():
            if isinstance(module, Schedule):
                hooks.enter_context(module.register_forward_hook(watch))
        yield


class UnrolledModule(LightningModule):
    """Trains a learnable `Solver` through its ESPRIT head, on batches of (snapshots, directions).

    Args:
        solver: built with `learnable=True`, or from `load_weights`.
        steps: how many the run takes; the learning rate rises, then falls to nothing over them.
        learning_rate: Adam's, at its peak.
    """

    def __init__(self, solver: Solver, steps: int, learning_rate: float = 0.02) -> None:
        super().__init__()
        self.solver, self.steps, self.learning_rate = solver, steps, learning_rate

    def training_step(self, batch: tuple[Tensor, Tensor], index: int) -> Tensor:
        loss = self._loss(batch, "train_loss")
        self._require_finite(loss, "loss")
        return loss

    def validation_step(self, batch: tuple[Tensor, Tensor], index: int) -> Tensor:
        return self._loss(batch, "val_loss")

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """Clip the gradient. One that is not finite stops the run: no step is ever skipped."""
        norm = torch.nn.utils.clip_grad_norm_(self.parameters(), _MAX_GRADIENT_NORM)
        self._require_finite(norm, "gradient")
        self.log("gradient_norm", norm)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        optimizer = torch.optim.Adam(self.parameters(), self.learning_rate)
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: min((step + 1) / 20, max(1 - step / self.steps, 0))
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def _require_finite(self, value: Tensor, name: str) -> None:
        if not value.isfinite():
            raise ValueError(
                f"the {name} is not finite at step {self.global_step}: "
                "train again with a lower learning rate"
            )

    def _loss(self, batch: tuple[Tensor, Tensor], name: str) -> Tensor:
        y, truth = batch
        with bounded_influence(self.solver):
            solution = self.solver(y, truth.shape[1])
        width = manifold_of(self.solver.array, y.dtype, y.device).beamwidth / 8
        softness: Tensor | float = _SOFTNESS
        if self.solver.rounds is not None:
            softness = _ERROR_BARS * error_bars(self.solver.array, y, truth)
            softness = softness.clamp(_LEAST_SOFTNESS, width)
        loss = direction_loss(solution.uv, truth, softness)
        loss = loss + _FOCUS_WEIGHT * focus_loss(solution.focused, truth, width)
        self.log(name, loss, True, on_step=False, on_epoch=True, sync_dist=True, batch_size=len(y))
        return loss
