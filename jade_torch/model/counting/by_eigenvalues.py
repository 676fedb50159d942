"""What the eigenvalues of covariances say of the count, before any direction is sought."""

import numpy as np

from jade_torch.model.array import Array
from jade_torch.model.counting.penalty import FALSE_ALARM, FLOOR, penalties

# Real channels differ in noise, so a signal eigenvalue must clear the theoretical edge by this.
_MARGIN = 2.0


def signal_rank(
    eigenvalues: np.ndarray,
    num_snapshots: int,
    most: int,
    floor: float = FLOOR,
    known: np.ndarray | None = None,
) -> np.ndarray:
    """How many (...) of the falling eigenvalues (..., N), up to `most`, stand clear of the noise.

    Each must hold a share `floor` of the power. The noise is `known` (...), or that of the rest.
    """
    N = eigenvalues.shape[-1]
    ranks, tails = np.arange(1, min(most, N - 1) + 1), _tails(eigenvalues)
    noise = tails[..., ranks] / (N - ranks) if known is None else known[..., None]
    edge = (1 + np.sqrt((N - ranks + 1) / num_snapshots)) ** 2  # of the Marchenko-Pastur law
    threshold = np.maximum(_MARGIN * edge * noise, noise + floor * tails[..., :1])
    return (ranks * (eigenvalues[..., ranks - 1] > threshold)).max(-1, initial=0)


def most_countable(
    array: Array, eigenvalues: np.ndarray, looks: int, most: int, false_alarm: float = FALSE_ALARM
) -> np.ndarray:
    """The largest counts (...), up to `most`, that could cost less than no source.

    K directions explain no more than the K largest of the falling eigenvalues (..., N) do.
    """
    counts, tails = np.arange(1, most + 1), _tails(eigenvalues)
    least_cost = np.log(np.maximum(tails[..., counts] / tails[..., :1], 1e-12))
    least_cost += penalties(array.sky, most, looks, false_alarm)[1:]
    return (counts * (least_cost < 0)).max(-1, initial=0)


def _tails(eigenvalues: np.ndarray) -> np.ndarray:
    """The sums (..., N) from each eigenvalue on."""
    return eigenvalues[..., ::-1].cumsum(-1)[..., ::-1]
