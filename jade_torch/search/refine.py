"""Refine: the search as a module, to follow the solver."""

import torch
from torch import Tensor, nn

from jade_torch.model.array import Array
from jade_torch.model.directions import lifted
from jade_torch.model.normalise import check_snapshots
from jade_torch.model.pairing import in_order_of
from jade_torch.model.sources import Observation
from jade_torch.model.status import Status
from jade_torch.runtime import exact
from jade_torch.search.ml import locate
from jade_torch.search.records import MOST_SOURCES


class Refine(nn.Module):
    """Find the directions that explain the snapshot best, starting from an estimate.

    It is the method `ml` with one more start. It runs on the CPU, gives its answer on the device of
    its input, and passes no gradient.
    """

    def __init__(self, array: Array) -> None:
        super().__init__()
        self.array = array

    @exact
    @torch.no_grad()
    def forward(self, Y: Tensor, uv: Tensor) -> tuple[Tensor, Tensor]:
        """Refine K directions on the L columns of `Y` (..., N, L), at any scale.

        Args:
            Y: the snapshots.
            uv: (..., K, 2) cosines (u, v) of directions above the horizon, or (..., K, 3) unit
                vectors.

        Returns:
            Directions in the same form and order, in float64; and whether the last descent
            converged (...).
        """
        (N, L), (K, width), sky = Y.shape[-2:], uv.shape[-2:], self.array.sky
        check_snapshots(Y.mT.shape, self.array.num_sensors)
        if Y.shape[:-2].numel() != uv.shape[:-2].numel() or not 1 <= K <= MOST_SOURCES:
            raise ValueError(
                f"expected 1 to {MOST_SOURCES} directions for each of the {tuple(Y.shape[:-2])} "
                f"snapshots, got {tuple(uv.shape)}"
            )
        Y, start = Y.reshape(-1, N, L).to(torch.complex128), uv.reshape(-1, K, width).double()
        if L > 1:  # the same covariance, in the form that an observation has
            U, values, _ = torch.linalg.svd(Y.nan_to_num(), full_matrices=False)
            Y = (U * values[:, None]).where(Y.isfinite().all((1, 2), True), torch.nan)
        starts = sky.cosines(lifted(start) if width == 2 else start)[:, None]
        points, status, _ = locate(self.array, Observation(Y, starts=starts), K)
        points = in_order_of(starts[:, 0], points)
        refined = sky.direction(points)[..., :width]
        return refined.reshape(uv.shape), (status == Status.OK).reshape(uv.shape[:-2])
