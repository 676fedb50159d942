"""From the grid to K sources: a shortlist of directions, their clusters, and the noise left."""

from typing import NamedTuple

import torch
from torch import Tensor

from jade_torch.batching import along
from jade_torch.model.array import Array
from jade_torch.model.beams import heaviest_clusters
from jade_torch.model.likelihood import fit_at, gauss_newton, losses
from jade_torch.model.linalg import energy, orthonormal, power
from jade_torch.model.manifold import Dictionary, Manifold
from jade_torch.model.sky.base import Sky
from jade_torch.solver.schedule import starts_needed

# Dampings of the step in `noise_left`: for passes, and for starts, whose clusters lie closer.
WARY, BOLD = 0.1, 0.02
_SPARE_CLUSTERS = 2  # in a crowd, a side lobe can outweigh a source
# On the amplitudes. The larger keeps two clusters of one source from hiding behind each other.
_RIDGE, _PRUNING_RIDGE = 1e-3, 0.02


class Focused(NamedTuple):
    """The J heaviest directions of each snapshot."""

    uv: Tensor  # (..., J, D) points of the array's sky, which for a level array are (u, v)
    A: Tensor  # (..., N, J) complex
    log_gamma: Tensor  # (..., J): the logarithm of each direction's power
    grid_uv: Tensor  # (..., G, D): the points that they were chosen from
    grid_log_gamma: Tensor  # (..., G)
    cues: Tensor | None  # (..., 7), or 10 with starts: a `Schedule`'s features, if it learns


def clusters(sky: Sky, focused: Focused, count: int) -> Tensor:
    """The centroids (B, count, D) of the heaviest clusters among the directions kept."""
    return heaviest_clusters(sky, focused.uv, focused.log_gamma.exp(), count, 0.4 * sky.beamwidth)


@torch.no_grad()
def noise_left(
    manifold: Manifold, Y: Tensor, focused: Focused, K: int, damping: float
) -> tuple[Tensor, Tensor]:
    """The K heaviest clusters (B, K, D), and the noise power (B,) that they leave in `Y` (B, N, L).

    The clusters lie off the sources, so that is the misfit after one Gauss-Newton step.
    """
    points = clusters(manifold.sky, focused, K)
    return points, _gauss_newton(manifold, Y, points, damping)[1]


def sources_in(manifold: Manifold, Y: Tensor, focused: Focused, K: int) -> tuple[Tensor, Tensor]:
    """The points (B, K, D) that the clusters suggest for `Y` (B, N, L), and the noise (B,) left.

    The clusters take one Gauss-Newton step. Where starts compete, there are spare ones at first,
    and after each step the one that is missed least goes.
    """
    sky = manifold.sky
    most = min(K + _SPARE_CLUSTERS * (starts_needed(sky, K) > 1), max(Y.shape[-2] - 1, K))
    points = clusters(sky, focused, most)
    while True:
        step, left = _gauss_newton(manifold, Y, points, BOLD)
        points = sky.clip(sky.moved(points, step))
        if points.shape[-2] == K:
            return points, left
        with torch.no_grad():
            missed = losses(fit_at(manifold, Y, points, _PRUNING_RIDGE))
        points = along(points, missed.topk(points.shape[-2] - 1).indices[..., None], 1)


def _gauss_newton(
    manifold: Manifold, Y: Tensor, points: Tensor, damping: float
) -> tuple[Tensor, Tensor]:
    """The step (B, mK) from `points` (B, K, D), and the noise (B,) that it leaves."""
    sky, fit = manifold.sky, fit_at(manifold, Y, points, _RIDGE)
    step, left = gauss_newton(fit, damping * Y.shape[-2] / sky.beamwidth**2)
    return step, left / max(sky.residual_dof(points.shape[-2]), 1)


# For few sources before many sensors: the few dozen directions that matter, and their span.
#
# Focus's steps cost N² for each direction. In the span of the responses at the strongest peaks, and
# of their slopes, they cost what a small array's do.

# So many points of any sky's grid reach about two thirds of a beamwidth from a peak.
_ABOUT_A_PEAK = 12
_MANY_SENSORS = 48
# Among more sources than these, side lobes add up to false peaks that crowd out true ones.
FEW_SOURCES, SPARE_PEAKS = 3, 2
_FALSE_ALARM = 0.01  # the chance that noise alone sends a snapshot back to the whole grid


def is_roomy(array: Array, num_sources: int) -> bool:
    """Whether the sensors are many, and the sources few."""
    return array.num_sensors >= _MANY_SENSORS and num_sources <= FEW_SOURCES


def is_worth_a_try(array: Array, num_sources: int) -> bool:
    """Whether the sensors are many, and the shortlist spans at most half of their dimensions.

    It may then miss a source, which `has_missed` tells.
    """
    span = (1 + array.sky.num_angles) * (num_sources + SPARE_PEAKS)
    return array.num_sensors >= max(_MANY_SENSORS, 2 * span)


@torch.no_grad()
def has_missed(manifold: Manifold, Y: Tensor, points: Tensor, is_noisy: Tensor) -> Tensor:
    """Whether (B,) `Y` (B, N, L) may hold a source that is near none of `points` (B, K, D).

    One would stand out of what they leave. Several could pass for noise, where it `is_noisy` (B,).
    """
    grid, norms, basis = manifold.grid, manifold.grid_norms, _span(manifold, Y, points, Y[..., :0])
    rest = Y - basis @ (basis.mH @ Y)
    outside = (norms - grid.beams(basis)).maximum(1e-2 * norms + 1e-12)
    share = (grid.beams(rest) / outside).amax(-1) / energy(rest)
    # Of noise in d dimensions, one direction takes over a share s with a chance of (1 − s)^(d − 1).
    dimensions = Y.shape[-2] - basis.shape[-1]
    stands_out = ~(share < 1 - (_FALSE_ALARM / len(norms)) ** (1 / (dimensions - 1)))
    return stands_out | is_noisy if points.shape[-2] > FEW_SOURCES else stands_out


@torch.no_grad()
def shortlist(
    manifold: Manifold, Y: Tensor, beams: Tensor, num_sources: int
) -> tuple[Tensor, Tensor]:
    """Take each peak in turn out of `Y` (B, N, L), whose beam map is `beams` (B, G).

    Returns:
        The indices (B, S) of the grid's points about the peaks, and a basis (B, N, n) of them.
    """
    grid, indices, basis = manifold.grid, [], Y[..., :0]
    scaled = manifold.sky.scaled
    for peak in range(num_sources + SPARE_PEAKS):
        if peak:
            beams = grid.beams(Y - basis @ (basis.mH @ Y)) / manifold.grid_norms
        at = grid.points[beams.argmax(-1)]
        # Left to choose its mode, `cdist` would ask the size of an exported batch.
        apart = torch.cdist(scaled(at), scaled(grid.points), compute_mode="use_mm_for_euclid_dist")
        indices.append(apart.topk(_ABOUT_A_PEAK, largest=False, sorted=False).indices)
        basis = torch.cat([basis, _span(manifold, Y, at[:, None], basis)], -1)
    return torch.cat(indices, -1), basis


def _span(manifold: Manifold, Y: Tensor, points: Tensor, known: Tensor) -> Tensor:
    """A basis of the responses and slopes at `points` (B, K, D), outside a `known` one."""
    new = manifold.masked(Y, manifold.response_and_slopes(points))
    new = new / power(new).sum(-2, keepdim=True).sqrt().clamp_min(1e-12)
    return orthonormal(new - known @ (known.mH @ new), 1e-4)


def in_span(directions: Dictionary, basis: Tensor) -> Dictionary:
    """Each snapshot's `directions`, with their responses in its `basis` (B, N, n)."""
    return directions._replace(atoms=basis.mH @ directions.atoms)
