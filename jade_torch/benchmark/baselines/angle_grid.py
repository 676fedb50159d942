"""The grid of angles that the grid methods search: 1° steps, and for a line 0.1° or finer."""

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from jade_torch.model.array import Array
from jade_torch.model.manifold import Dictionary, manifold_of
from jade_torch.model.peaks import highest_apart
from jade_torch.model.sky.base import Sky
from jade_torch.runtime import untraced

GRID_POINTS = 90 * 360 + 1  # of a flat array, which sets the size of a batch
_HALF_CELL = 0.009  # in cosines


class AngleGrid(NamedTuple):
    """The points of a sky's `lattice`, ring by ring and then its poles."""

    dictionary: Dictionary  # in complex64: responses of unit norm in view, and zero elsewhere
    rings: int
    columns: int
    sky: Sky

    def local_maxima(self, spectrum: Tensor) -> Tensor:
        """Which points (B, G) no neighbour exceeds. A ring wraps, and a pole borders all of one."""
        size = self.rings * self.columns
        rows, poles = spectrum[:, :size].unflatten(-1, (self.rings, -1)), spectrum[:, size:]
        across = rows.maximum(rows.roll(1, -1)).maximum(rows.roll(-1, -1))
        ends = across[:, [-1, 0]]
        at_poles = poles >= ends[:, : poles.shape[1]].amax(-1)
        ends[:, : poles.shape[1]] = poles[..., None]
        padded = torch.cat([ends[:, 1:], across, ends[:, :1]], 1)
        highest = across.maximum(padded[:, :-2]).maximum(padded[:, 2:])
        return torch.cat([(rows >= highest).flatten(1), at_poles], -1)

    def peaks(self, spectrum: Tensor, count: int) -> Tensor:
        """The highest local maxima (B, count, D) of a `spectrum` (B, G) that is not negative."""
        height = spectrum / spectrum.amax(-1, keepdim=True).clamp_min(1e-30)
        # In double precision, so that faint peaks keep their order above all that is no peak.
        score = height.double() + self.local_maxima(spectrum) * (spectrum > 0)
        # A ridge across the grid's cells shows as several maxima, a few cells apart.
        return highest_apart(self.sky, self.dictionary.points, score, count, self.sky.beamwidth / 8)


@lru_cache(maxsize=2)
@untraced
def angle_grid(array: Array, device: torch.device) -> AngleGrid:
    """The cached grid of an array."""
    rings, poles = array.sky.lattice()
    points = torch.cat([rings.flatten(0, 1), poles]).to(device)
    atoms = manifold_of(array, torch.complex64, device).response(points)
    in_view = array.sky.contains(points, _HALF_CELL)
    atoms = atoms * (in_view / torch.linalg.vector_norm(atoms, dim=0))
    return AngleGrid(Dictionary(points, atoms), len(rings), rings.shape[1], array.sky)
