"""The loss that teaches a solver its array, or trains it where no direction is known."""

import torch
from torch import Tensor

from jade_torch.model.likelihood import fit_at
from jade_torch.model.normalise import normalise
from jade_torch.runtime import full_precision
from jade_torch.solver.ialm import Solver
from jade_torch.training.labels import points_of

_NEGLIGIBLE = 1e-4  # of a snapshot's power


@full_precision()
def misfit_loss(solver: Solver, y: Tensor, labels: Tensor | int, through: bool = True) -> Tensor:
    """The mean log share of the power of snapshots (B, N) that their sources leave.

    The sources are at `labels` (B, K, 2 or 3), or for a number K, where the solver finds them. A
    snapshot tells N − K values of the response this way, and only 2K through its directions.
    Gradients pass `through` the solve, or else take its directions as fixed.
    """
    sky, is_blind = solver.array.sky, isinstance(labels, int)
    if isinstance(labels, int):
        with torch.set_grad_enabled(through and torch.is_grad_enabled()):
            points = sky.cosines(solver.uncorrected()(y, labels).direction.nan_to_num())
    else:
        points = points_of(sky, labels, len(y))
    if solver.sensors is not None and solver.training:
        solver.sensors.is_blind.fill_(is_blind)
    manifold = solver.manifold(torch.complex128, y.device)
    fit = fit_at(manifold, normalise(y.to(manifold.dtype)).y[..., None], points.double())
    return (fit.misfit / y.shape[-1] + _NEGLIGIBLE).log().mean().to(y.dtype.to_real())
