"""The 1° grid of azimuth and elevation that the grid methods search."""

from functools import lru_cache

import torch
from torch import Tensor

from jade_torch.model.array import Array
from jade_torch.model.directions import to_direction
from jade_torch.model.manifold import Dictionary, manifold_of
from jade_torch.runtime import untraced

# Rows of elevation from the horizon up, then the zenith as one point.
_ROWS, _COLUMNS = 90, 360
GRID_POINTS = _ROWS * _COLUMNS + 1
_HALF_CELL = 0.009  # in (u, v)


@lru_cache(maxsize=2)
@untraced
def angle_grid(array: Array, device: torch.device) -> Dictionary:
    """The grid's directions, and the responses in complex64: of unit norm in view, else zero."""
    index = torch.arange(GRID_POINTS, device=device)
    points = array.sky.cosines(
        to_direction((index % _COLUMNS).float(), (index // _COLUMNS).float())
    )
    atoms = manifold_of(array, torch.complex64, device).response(points)
    in_view = array.sky.contains(points, _HALF_CELL)
    return Dictionary(points, atoms * (in_view / torch.linalg.vector_norm(atoms, dim=0)))


def local_maxima(spectrum: Tensor) -> Tensor:
    """Which points (B, G) no neighbour exceeds. Azimuth wraps, and the zenith borders a row."""
    rows, zenith = spectrum[:, :-1].unflatten(-1, (_ROWS, _COLUMNS)), spectrum[:, -1:]
    across = rows.maximum(rows.roll(1, -1)).maximum(rows.roll(-1, -1))
    padded = torch.cat([across[:, :1], across, zenith[..., None].expand(-1, 1, _COLUMNS)], 1)
    highest = across.maximum(padded[:, :-2]).maximum(padded[:, 2:])
    top = zenith >= rows[:, -1].amax(-1, keepdim=True)
    return torch.cat([(rows >= highest).flatten(1), top], -1)
