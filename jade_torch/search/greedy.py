"""Ways to propose starting points for the descent.

Each takes columns `Y` (B, N, L), complex128, and returns H hypotheses per snapshot, (B, H, K, 2).
"""

from itertools import combinations

import torch
from torch import Tensor

from jade_torch.batching import map_tensors
from jade_torch.model.likelihood import Fit, fit_at
from jade_torch.model.linalg import load_diagonal, solve
from jade_torch.model.manifold import Manifold, manifold_of
from jade_torch.model.normalise import normalise, one_snapshot
from jade_torch.model.peaks import heaviest_clusters, highest_apart
from jade_torch.search.descent import descend
from jade_torch.solver.focus import Focus

# Hypotheses need only be ranked, so their descents stop early.
_ROUGH = 1e-2
# The most grid correlations to hold at once.
_MAX_BEAMS = 2**21


def descend_each(
    manifold: Manifold, Y: Tensor, hypotheses: Tensor, steps: int, ridge: float = 0.0
) -> Fit:
    """Roughly descend every hypothesis. The fit's tensors have leading shape (B, H)."""
    Y = Y.repeat_interleave(hypotheses.shape[1], 0)
    fit, _ = descend(manifold, Y, hypotheses.flatten(0, 1), steps, _ROUGH, ridge)
    return map_tensors(lambda tensor: tensor.unflatten(0, hypotheses.shape[:2]), fit)


def add_source(manifold: Manifold, Y: Tensor, hypotheses: Tensor, branches: int) -> Tensor:
    """Extend each hypothesis in `branches` ways, by the grid directions that explain the most."""
    single = manifold_of(manifold.array, torch.complex64, Y.device)
    grid, norms = single.grid, single.grid_norms
    B, H, K, _ = hypotheses.shape
    basis = torch.linalg.qr(single.response(hypotheses.flatten(0, 1).float())).Q
    residual = Y.to(single.dtype).repeat_interleave(H, 0)
    residual = residual - basis @ (basis.mH @ residual)
    rows = max(_MAX_BEAMS // (len(norms) * max(K, Y.shape[-1])), 1)
    added = []
    for Q, r in zip(basis.split(rows), residual.split(rows), strict=True):
        # Only the part of a response outside the span of the others can explain anything.
        explained = grid.beams(r) / (1.02 * norms - grid.beams(Q) if K else norms)
        added.append(highest_apart(grid.uv, explained, branches, 0.8 * manifold.beamwidth))
    new = torch.cat(added).view(B, H * branches, 1, 2).to(hypotheses.dtype)
    return torch.cat([hypotheses.repeat_interleave(branches, 1), new], 2)


def greedy(manifold: Manifold, Y: Tensor, num_sources: int, width: int = 1) -> Tensor:
    """Add one source at a time and descend, keeping the `width` best distinct hypotheses."""
    # Holding the amplitudes small keeps unfinished hypotheses from merging two sources.
    branches, ridge = (1, 0.0) if width == 1 else (3, 0.02 * Y.shape[-2])
    hypotheses = add_source(manifold, Y, Y.real.new_empty(len(Y), 1, 0, 2), width)
    if num_sources > 1:  # a strong source left on the grid would hide a weak one
        hypotheses = descend_each(manifold, Y, hypotheses, 2).uv
    for _ in range(num_sources - 1):
        fit = descend_each(manifold, Y, add_source(manifold, Y, hypotheses, branches), 3, ridge)
        signature = fit.uv.sum(2)  # the same for any order of the same sources
        alike = torch.cdist(signature, signature) < manifold.beamwidth / 8
        repeat = (alike & (fit.misfit[:, :, None] > fit.misfit[:, None])).any(-1)
        hypotheses = _lowest(fit.uv, fit.misfit.masked_fill(repeat, torch.inf), width)
    return hypotheses


def sharp_focus(manifold: Manifold, Y: Tensor, num_sources: int) -> Tensor:
    """The best choices of K among K + 2 clusters of a Focus that assumes almost no noise."""
    focus = Focus(manifold.array, steps=14, keep=max(64, 8 * num_sources), noise_level=1e-3)
    focused = focus(normalise(one_snapshot(Y)).y.to(torch.complex64))
    weight, radius = focused.log_gamma.exp(), 0.4 * manifold.beamwidth
    clusters = heaviest_clusters(focused.uv, weight, num_sources + 2, radius).to(Y.real.dtype)
    choices = clusters[:, list(combinations(range(num_sources + 2), num_sources))]
    fit = fit_at(manifold, Y.repeat_interleave(choices.shape[1], 0), choices.flatten(0, 1))
    # Rank by the misfit that one damped step promises, since the clusters lie off the sources.
    damping = 0.1 * Y.shape[-2] / manifold.beamwidth**2
    step = solve(load_diagonal(fit.curvature, damping), fit.descent[..., None])[..., 0]
    return _lowest(choices, (fit.misfit - (step * fit.descent).sum(-1)).view(len(Y), -1), 3)


def exchanges(manifold: Manifold, Y: Tensor, uv: Tensor) -> Tensor:
    """Neighbours of `uv` (B, K, 2): add a source then drop the weakest, or move one elsewhere."""
    wider = descend_each(manifold, Y, add_source(manifold, Y, uv[:, None], 1), 4).uv[:, 0]
    fewer = _leave_one_out(wider)
    misfit = fit_at(manifold, Y.repeat_interleave(fewer.shape[1], 0), fewer.flatten(0, 1)).misfit
    # A source's best place is where it just was, so each takes its second best.
    moved = add_source(manifold, Y, _leave_one_out(uv), 2)[:, 1::2]
    return torch.cat([_lowest(fewer, misfit.view(len(Y), -1), 1), moved], 1)


def _leave_one_out(uv: Tensor) -> Tensor:
    """(B, K, K − 1, 2), from (B, K, 2)."""
    return torch.stack([uv.roll(-k, 1)[:, 1:] for k in range(uv.shape[1])], 1)


def _lowest(hypotheses: Tensor, cost: Tensor, count: int) -> Tensor:
    index = cost.topk(min(count, cost.shape[-1]), largest=False).indices
    return hypotheses.take_along_dim(index[..., None, None], 1)
