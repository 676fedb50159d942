"""Match estimates to true directions."""

from itertools import permutations

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from jade_torch.batching import along
from jade_torch.model.directions import great_circle
from jade_torch.tensors import constant

# No two directions are farther apart.
_WORST_DEG = 180.0
# Off the CPU, every pairing of up to so many sources is tried.
_MOST_TRIED = 7


def paired_costs(cost: Tensor) -> Tensor:
    """The entries (B, K) of each cost matrix (B, K, K) that pair rows and columns most cheaply."""
    return cost.gather(-1, _partners(cost))[..., 0]


def in_order_of(others: Tensor, points: Tensor) -> Tensor:
    """`points` (B, K, D), each in the place of the one of `others` that it pairs with."""
    return points.take_along_dim(_partners(squared_distances(others, points)), 1)


def _partners(cost: Tensor) -> Tensor:
    """The column (B, K, 1) of each row."""
    if not cost.is_cpu and (K := cost.shape[-1]) <= _MOST_TRIED:  # the host would wait for it
        pairings = constant(tuple(permutations(range(K))), cost.new_empty(0, dtype=torch.long))
        totals = along(cost.detach(), pairings.mT[None], -1).sum(-2)
        return pairings[totals.argmin(-1), :, None]
    columns = [linear_sum_assignment(matrix)[1].tolist() for matrix in cost.numpy(force=True)]
    return torch.tensor(columns, dtype=torch.long, device=cost.device).view(*cost.shape[:2], 1)


def squared_distances(truth: Tensor, found: Tensor) -> Tensor:
    """Square the distances (B, K, K) from true points to estimates; NaN is as far as can be."""
    return (truth[:, :, None] - found[:, None]).square().sum(-1).nan_to_num(4.0)


def angular_errors(truth: Tensor, found: Tensor) -> Tensor:
    """The great-circle error (B, K) in degrees of true unit vectors (B, K, 3), paired best."""
    angles = great_circle(truth[:, :, None], found[:, None]).nan_to_num(_WORST_DEG)
    return paired_costs(angles.square()).sqrt()
