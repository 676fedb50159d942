"""A channel's own noise is one more eigenvalue, as a source is. The array's model tells which."""

import numpy as np
import torch

from jade_torch.batching import alike
from jade_torch.counting.by_eigenvalues import signal_rank
from jade_torch.diagnosis.dead_channels import working_array
from jade_torch.model.array import Array
from jade_torch.model.likelihood import fit_at
from jade_torch.model.manifold import manifold_of
from jade_torch.model.sky.base import CPU
from jade_torch.results.sources import Observation
from jade_torch.search.ml import locate


def confirmed(
    noisy: np.ndarray, R: np.ndarray, looks: np.ndarray, array: Array, heard: list[int]
) -> np.ndarray:
    """`noisy` (B, n), but not where sources in place of that noise fit the whole array better.

    Sources that fill half of the dimensions can leave a sound channel hard to predict.

    Args:
        noisy: from `are_noisy`.
        R, looks: its arguments.
        array, heard: the sensors, and the n of them that `R` holds.
    """
    suspects, noisy, n = np.flatnonzero(noisy.any(-1)), noisy.copy(), len(heard)
    ranks = [
        int(signal_rank(np.linalg.eigvalsh(R[row])[::-1].clip(0), looks[row], n - 1))
        for row in suspects
    ]
    for (rank, _), members in alike(zip(ranks, map(bytes, noisy[suspects]), strict=True)):
        rows = suspects[members]
        rest = np.flatnonzero(~noisy[rows[0]])
        fewer = rank - (n - len(rest))
        if fewer < 1 or 2 * rank < n:
            continue
        whole, without = (working_array(array, [heard[k] for k in ks]) for ks in (range(n), rest))
        if whole is not None and without is not None and rank <= whole.sky.identifiable(rank):
            as_noise = _misfit(without, R[np.ix_(rows, rest, rest)], fewer)
            noisy[rows[_misfit(whole, R[rows], rank) < as_noise]] = False
    return noisy


@torch.inference_mode()
def _misfit(array: Array, R: np.ndarray, K: int) -> np.ndarray:
    """The power (B,) that K sources leave of the K leading dimensions of `R`, less their noise."""
    manifold = manifold_of(array, torch.complex128, CPU)
    values, vectors = torch.linalg.eigh(torch.from_numpy(R).to(torch.complex128))
    excess = (values[:, -K:] - values[:, :-K].mean(-1, keepdim=True)).clamp_min(0)
    Y = (vectors[..., -K:] * excess.sqrt()[:, None]).flip(-1)
    points = locate(array, Observation(Y), K).points.nan_to_num()
    return fit_at(manifold, Y, points).misfit.numpy()
