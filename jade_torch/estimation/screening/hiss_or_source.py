"""A channel's own noise is one more eigenvalue, as a source is. The array's model tells which."""

import numpy as np
import torch

from jade_torch.batching import alike
from jade_torch.estimation.screening.dead_channels import working_array
from jade_torch.model.array import Array
from jade_torch.model.counting.by_eigenvalues import signal_rank
from jade_torch.model.likelihood import fit_at
from jade_torch.model.manifold import manifold_of
from jade_torch.model.sky.base import CPU
from jade_torch.model.sources import Observation
from jade_torch.search.ml import locate

_SMALL = 16  # sensors: the most for which a scene of any number of sources is fitted
_UNEVEN = 1.5  # the most that half of the eigenvalues differ by, where they are all noise
_LOOKS = 1000  # snapshots, beyond which the grid and the array's own errors set a fit's misfit
_HISS = 0.4  # a whitened misfit; noise of its own on one channel leaves more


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
    for row in np.flatnonzero(noisy.any(-1)) if n <= _SMALL else ():
        values = np.linalg.eigvalsh(R[row])
        has_floor = values[(n - 1) // 2] < _UNEVEN * values[0]
        if not has_floor and (whole := working_array(array, heard)) is not None:
            by_chance = 2 * n**2 / min(looks[row], _LOOKS)
            noisy[row] &= _crowd_misfit(whole, R[row]) > min(by_chance, _HISS)
    return noisy


@torch.inference_mode()
def _crowd_misfit(array: Array, R: np.ndarray) -> float:
    """‖W·(R − M)·Wᴴ‖², where W whitens `R` and M is the nearest scene of uncorrelated sources.

    They may outnumber the sensors, as on a nested array.
    """
    from scipy.optimize import nnls

    values, vectors = np.linalg.eigh(R / R.trace().real)
    W = (vectors / np.sqrt(values.clip(1e-9))).conj().T
    grid = array.sky.grid(min(4 * array.sky.grid_size, 2048), CPU)
    a = (W @ manifold_of(array, torch.complex128, CPU).response(grid).numpy()).T
    parts = np.concatenate([a[..., None] * a.conj()[:, None], [W @ W.conj().T]])
    # The real part of a Hermitian matrix is orthogonal to its imaginary part, so they can be added.
    columns = (parts.real + parts.imag).reshape(len(parts), -1).T
    return float(nnls(columns / np.linalg.norm(columns, axis=0), np.eye(len(R)).ravel())[1] ** 2)


@torch.inference_mode()
def _misfit(array: Array, R: np.ndarray, K: int) -> np.ndarray:
    """The power (B,) that K sources leave of the K leading dimensions of `R`, less their noise."""
    manifold = manifold_of(array, torch.complex128, CPU)
    values, vectors = torch.linalg.eigh(torch.from_numpy(R).to(torch.complex128))
    excess = (values[:, -K:] - values[:, :-K].mean(-1, keepdim=True)).clamp_min(0)
    Y = (vectors[..., -K:] * excess.sqrt()[:, None]).flip(-1)
    points = locate(array, Observation(Y), K).points.nan_to_num()
    return fit_at(manifold, Y, points).misfit.numpy()
