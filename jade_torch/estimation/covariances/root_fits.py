"""Two ways to run a method on the roots Y (B, N, L) of covariances, strongest column first."""

import torch
from torch import Tensor

from jade_torch.estimation.methods import Method
from jade_torch.estimation.running import locate
from jade_torch.model.linalg import energy, power
from jade_torch.model.manifold import manifold_of
from jade_torch.model.sources import Located, Observation

_SWEEPS = 3
# A search costs as much again for each column, and the weakest add little.
_MOST_COLUMNS = 64


def jointly(method: Method, observed: Observation, num_sources: int) -> Located:
    """Fit all the sources at once to the K leading columns. They may be coherent."""
    Y = observed.Y if method.hears_noise else leading_columns(observed.Y, num_sources)
    return locate(method, Observation(Y, starts=observed.starts), num_sources)


def one_by_one(method: Method, observed: Observation, num_sources: int) -> Located:
    """Fit R ≈ σI + Σ pₖ·aₖaₖᴴ, each source in turn to what the others leave.

    This is for sources under the noise, which it takes to be uncorrelated. A joint fit, free to
    correlate them, would rather spend a source on the halo of a bright one than on a faint one.
    """
    Y = observed.Y
    manifold, N = manifold_of(method.array, Y.dtype, Y.device), Y.shape[-2]
    R, noise = Y @ Y.mH, power(Y).sum(-2).median(-1).values[:, None, None]
    parts = torch.zeros_like(R).repeat(num_sources, 1, 1, 1)
    points = Y.real.new_empty(len(Y), num_sources, manifold.sky.dimensions)
    ambiguous = {}
    for k in list(range(num_sources)) * (_SWEEPS if num_sources > 1 else 1):
        rest = R - parts.sum(0) + parts[k]
        eigenvalues, vectors = torch.linalg.eigh(rest)
        root = (vectors * eigenvalues.clamp_min(1e-12).sqrt()[:, None]).flip(-1)
        alone = Observation(leading_columns(root, min(N - 1, _MOST_COLUMNS)))
        found, status, ambiguous[k] = locate(method, alone, 1)
        a, points[:, k] = manifold.response(found.double()), found[:, 0]
        size = energy(a)[:, None, None]
        parts[k] = ((a.mH @ rest @ a).real / size - noise).clamp_min(0) / size * a @ a.mH
    return Located(points, status, torch.stack([*ambiguous.values()]).any(0))


def leading_columns(Y: Tensor, count: int) -> Tensor:
    """The strongest columns, less the noise that the others show, normalised again."""
    if Y.shape[-1] <= count:
        return Y
    eigenvalues = power(Y).sum(-2, keepdim=True)
    noise = eigenvalues[..., count:].sum(-1, keepdim=True) / (Y.shape[-2] - count)
    excess = eigenvalues[..., :count] - 0.999 * noise  # never all zero, so that it normalises
    share = excess / excess.sum(-1, keepdim=True)
    return Y[..., :count] * (share * Y.shape[-2] / eigenvalues[..., :count]).sqrt()
