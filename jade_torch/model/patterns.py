"""The smooth functions of direction that a measured pattern is a sum of."""

import numpy as np
import torch

from jade_torch.model.departures import Pattern
from jade_torch.model.sky.base import Sky

_FEWEST_CENTRES, _MOST_CENTRES = 48, 256
# Combinations of bumps that are fainter than this would lose their sum to single precision.
_FAINTEST = 1e-6


def blank_pattern(sky: Sky, toward: np.ndarray, order: int) -> Pattern | None:
    """Bumps for harmonics up to this `order`, spread among unit vectors (P, 3), with no weights."""
    if not order:
        return None
    # On a great circle, a bump of this width has e⁻² of its power at that harmonic.
    axes, width = sky.frame[: sky.dimensions], 2 / order
    points = toward @ axes.T
    chosen, gaps = [0], np.linalg.norm(points - points[0], axis=1)
    while len(chosen) < _MOST_CENTRES and gaps.max() > 1e-4:
        if len(chosen) >= _FEWEST_CENTRES and gaps.max() < width / 2:
            break
        chosen.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, np.linalg.norm(points - points[chosen[-1]], axis=1))
    if len(chosen) == 1:
        return None
    centres = points[chosen]
    # By the third nearest neighbour, so that the holes among random directions count as covered.
    apart = np.sort(np.linalg.norm(centres[:, None] - centres, axis=-1))
    reach = float(np.median(apart[:, min(3, len(chosen) - 1)]))
    return Pattern(axes, centres, width, reach, np.empty((len(chosen) + 1, 0), complex))


def bumps_at(pattern: Pattern, toward: np.ndarray) -> np.ndarray:
    """(P, J + 1) toward unit vectors (P, 3)."""
    points = torch.from_numpy(toward)
    bumps = pattern.bumps(np.eye(3), points)
    return torch.cat([bumps(block, slopes=False)[0] for block in points.split(4096)]).numpy()


def whitening(pattern: Pattern) -> np.ndarray:
    """Sums (J, R) of the bumps, whose weights are independent in a Gaussian process."""
    squared = np.square(pattern.centres[:, None] - pattern.centres).sum(-1)
    values, vectors = np.linalg.eigh(np.exp(-0.5 * squared / pattern.width**2))
    kept = values > _FAINTEST * values[-1]
    return vectors[:, kept] / np.sqrt(values[kept])
