"""Which of a covariance's sources carry one signal, as a source and its echoes do."""

import numpy as np
import torch
from torch import Tensor

from jade_torch.batching import alike
from jade_torch.estimation.covariances.eigenvalues import Kind
from jade_torch.model.array import Array
from jade_torch.model.counting.penalty import FALSE_ALARM
from jade_torch.model.linalg import energy, invert, load_diagonal, power
from jade_torch.model.manifold import manifold_of
from jade_torch.model.sources import Sources

_SHARED = 0.5  # of a source's power, that another must predict


def with_signals(found: Sources, kind: Kind, array: Array, num_snapshots: int | None) -> Sources:
    """`found`, numbered by the correlation of the signals that its beams separate."""
    N, L = array.num_sensors, num_snapshots
    if L == 1 or (kind.observed.looks >= 2 * N and not kind.distinct):
        return found  # sources under the noise were fitted as uncorrelated
    # Independent signals pass this squared correlation over L snapshots only as a false alarm.
    least = max(_SHARED, 1 - FALSE_ALARM ** (1 / (L - 1)) if L else 0)
    signal, Y = found.signal.clone(), kind.observed.Y
    for K, rows in alike(found.count.tolist()):
        if K > 1:
            points = array.sky.cosines(found.direction[rows, :K].nan_to_num())
            A = manifold_of(array, Y.dtype, Y.device).response(points)
            are_alike = (_coherence(A, Y[rows]) > least) & ~found.weak[rows, :K, None]
            numbers = _numbered(are_alike.numpy(force=True))
            signal[rows, :K] = torch.as_tensor(numbers, device=Y.device)
    return found._replace(signal=signal)


def _coherence(A: Tensor, Y: Tensor) -> Tensor:
    """The squared correlations (B, K, K) of the sources A (B, N, K) in roots Y (B, N, L)."""
    (N, K), spread = A.shape[1:], invert(load_diagonal(A.mH @ A, 1e-9))
    S = spread @ A.mH @ Y
    noise = (energy(Y - A @ S) / max(N - K, 1))[:, None, None]
    # The beams of near sources share their noise, which is no sign of a shared signal.
    P, total = S @ S.mH - noise * spread, power(S).sum(-1)
    own = P.diagonal(dim1=1, dim2=2).real.maximum(total / 2).clamp_min(1e-30)
    return power(P) / (own[:, None] * own[..., None])


def _numbered(are_alike: np.ndarray) -> np.ndarray:
    """Each source (B, K) takes the number of the first that it is like (B, K, K), or the next."""
    B, K, _ = are_alike.shape
    numbers, rows = np.eye(1, K, dtype=int).repeat(B, 0), np.arange(B)
    for k in range(1, K):
        earlier = are_alike[:, k, :k]
        numbers[:, k] = np.where(
            earlier.any(-1), numbers[rows, earlier.argmax(-1)], numbers.max(-1) + 1
        )
    return numbers
