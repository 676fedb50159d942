"""Newtonised orthogonal matching pursuit."""

from torch import Tensor

from jade_torch.model.array import Array
from jade_torch.model.sources import Observation
from jade_torch.model.status import Status
from jade_torch.search.ml import locate
from jade_torch.search.records import Effort


def nomp(array: Array, Y: Tensor, num_sources: int) -> tuple[Tensor, Tensor]:
    """Add the direction that explains most of `Y` (B, N, L), descend all together, and repeat.

    Returns:
        The directions (B, K, D), and whether the last descent converged (B,).
    """
    observed = Observation(Y)
    for K in range(1, num_sources + 1):
        points, status, _ = locate(array, observed, K, Effort.LOCAL)
        observed = observed._replace(starts=points[:, None])
    return points, status == Status.OK
