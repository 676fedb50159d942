"""The loss and the optimiser."""

import torch
from lightning import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor

from jade_torch.model.manifold import manifold_of
from jade_torch.model.pairing import paired_costs, squared_distances
from jade_torch.solver.focus import Focused
from jade_torch.solver.ialm import Solver

# Errors in (u, v) under this hardly matter, and errors over it matter as their logarithm.
_SOFTNESS = 0.01
_FOCUS_WEIGHT, _HOPELESS = 0.4, -12.0
_MAX_GRADIENT_NORM = 0.5


def direction_loss(found: Tensor, truth: Tensor) -> Tensor:
    """The mean of log(d² + 0.01²), over distances between (B, K, 2) under the best pairing."""
    return paired_costs((squared_distances(truth, found) + _SOFTNESS**2).log()).mean()


def focus_loss(focused: Focused, truth: Tensor, width: float) -> Tensor:
    """Minus the log of Focus's share of power within about `width` of each source (B, K, 2).

    A source that Focus drops sends no gradient through the head, but it does through this.
    """
    closeness = -(torch.cdist(truth, focused.grid_uv) / width).square() / 2
    log_share = (focused.grid_log_gamma.log_softmax(-1)[:, None] + closeness).logsumexp(-1)
    return -log_share.clamp_min(_HOPELESS).mean()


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
        return self._loss(batch, "train_loss")

    def validation_step(self, batch: tuple[Tensor, Tensor], index: int) -> Tensor:
        return self._loss(batch, "val_loss")

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """Clip the gradient. One that is not finite stops the run: no step is ever skipped."""
        norm = torch.nn.utils.clip_grad_norm_(self.parameters(), _MAX_GRADIENT_NORM)
        if not norm.isfinite():
            raise ValueError(
                f"the gradient is not finite at step {self.global_step}: "
                "train again with a lower learning rate"
            )
        self.log("gradient_norm", norm)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        optimizer = torch.optim.Adam(self.parameters(), self.learning_rate)
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: min((step + 1) / 20, max(1 - step / self.steps, 0))
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def _loss(self, batch: tuple[Tensor, Tensor], name: str) -> Tensor:
        y, truth = batch
        solution = self.solver(y, truth.shape[1])
        width = manifold_of(self.solver.array, y.dtype, y.device).beamwidth / 8
        loss = direction_loss(solution.uv, truth)
        loss = loss + _FOCUS_WEIGHT * focus_loss(solution.focused, truth, width)
        self.log(name, loss, True, on_step=False, on_epoch=True, sync_dist=True, batch_size=len(y))
        return loss
