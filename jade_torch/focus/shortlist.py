"""For few sources before many sensors: the few dozen directions that matter, and their span.

Focus's steps cost N² for each direction. In the span of the responses at the strongest peaks, and
of their slopes, they cost what a small array's do.
"""

import torch
from torch import Tensor

from jade_torch.model.array import Array
from jade_torch.model.linalg import orthonormal, power
from jade_torch.model.manifold import Dictionary, Manifold

# So many points of any sky's grid reach about two thirds of a beamwidth from a peak.
_ABOUT_A_PEAK = 12
_MANY_SENSORS = 48
# Among more sources than these, side lobes add up to false peaks that crowd out true ones.
FEW_SOURCES, SPARE_PEAKS = 3, 2


def is_roomy(array: Array, num_sources: int) -> bool:
    """Whether the sensors are many, and the sources few."""
    return array.num_sensors >= _MANY_SENSORS and num_sources <= FEW_SOURCES


@torch.no_grad()
def shortlist(
    manifold: Manifold, Y: Tensor, beams: Tensor, num_sources: int
) -> tuple[Tensor, Tensor]:
    """Take each peak in turn out of `Y` (B, N, L), whose beam map is `beams` (B, G).

    Returns:
        The indices (B, S) of the grid's points about the peaks, and a basis (B, N, n) of them.
    """
    grid, indices, basis = manifold.grid, [], Y[..., :0]
    for peak in range(num_sources + SPARE_PEAKS):
        if peak:
            beams = grid.beams(Y - basis @ (basis.mH @ Y)) / manifold.grid_norms
        at = grid.points[beams.argmax(-1)]
        apart = torch.cdist(manifold.sky.scaled(at), manifold.sky.scaled(grid.points))
        indices.append(apart.topk(_ABOUT_A_PEAK, largest=False, sorted=False).indices)
        new = manifold.response_and_slopes(at[:, None])
        new = new / power(new).sum(-2, keepdim=True).sqrt().clamp_min(1e-12)
        basis = torch.cat([basis, orthonormal(new - basis @ (basis.mH @ new), 1e-4)], -1)
    return torch.cat(indices, -1), basis


def in_span(directions: Dictionary, basis: Tensor) -> Dictionary:
    """Each snapshot's `directions`, with their responses in its `basis` (B, N, n)."""
    return directions._replace(atoms=basis.mH @ directions.atoms)
