"""The one direction that adds most evidence to those of other sources, and its error."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from jade_torch.sound.evidence import Evidence

_MOST_STEPS, _LEAST_REACH = 10, 0.004
_BANDS, _MOMENT = 24, 3  # errors go together within each of so many bands, and so many frames
_ECHO_SPAN = 4.0  # bands over which an early echo errs alike
_RIVAL, _DIP = 0.9, 0.6  # shares of a peak's gain: that of a rival, and of the valley between them


class Source(NamedTuple):
    """A direction, and what speaks for it."""

    point: Tensor  # (D,)
    covariance: Tensor  # (m, m), of its moves
    evidence: Tensor  # (F, T)
    has_rival: bool


def explained(evidence: Evidence, sources: list[Source]) -> Tensor:
    nothing = torch.zeros_like(evidence.cells.weight)
    return torch.stack([nothing, *(source.evidence for source in sources)]).amax(0)


def best_peak(evidence: Evidence, others: list[Source], previous: Source | None = None) -> Source:
    """The direction that adds most to `others`; the `previous` one if that is still next to it."""
    taken, table, grid = explained(evidence, others), evidence.table, evidence.grid
    added = (table - taken[evidence.drawn][:, None]).clamp_min_(0) if others else table
    gains = evidence.drawn_weight @ added
    start = int(gains.argmax())
    sky, peak = evidence.sky, grid[start][None]
    spacing = float(sky.distances(peak, grid).kthvalue(4).values)
    if previous is not None and sky.distances(peak, previous.point[None]) < spacing:
        return previous
    # A rival is nearly as high, and has a valley before it.
    halfway = (grid[gains >= _RIVAL * gains[start]][:256] + grid[start]) / 2
    has_rival = bool(
        gains[torch.cdist(sky.scaled(halfway), sky.scaled(grid)).argmin(-1)].min()
        < _DIP * gains[start]
    )
    point, covariance = _climb(evidence, grid[start], max(spacing / 3, _LEAST_REACH), taken)
    return Source(point, covariance, evidence.at(point[None])[..., 0], has_rival)


def _climb(evidence: Evidence, point: Tensor, reach: float, taken: Tensor) -> tuple[Tensor, Tensor]:
    """Leave the grid by fitting parabolas to a hexagon of moves; also gives the covariance."""
    sky, m, weight = evidence.sky, evidence.sky.moves, evidence.cells.weight[..., None]
    turn = torch.arange(6, device=point.device) * math.pi / 3
    hexagon = torch.stack([turn.cos(), turn.sin()], -1)
    stencil = torch.nn.functional.pad(hexagon[:, :m], (0, 0, 1, 0))
    squares = (stencil[:, :, None] * stencil[:, None]).flatten(1) / 2
    # From the values on the stencil to the gradient and the Hessian.
    derivatives = torch.cat([stencil, squares, stencil[:, :1] ** 0], -1).pinverse(1e-5)[:-1]

    def moved(point: Tensor, steps: Tensor) -> Tensor:
        return sky.moved(point.expand(len(steps), 1, -1), steps)[:, 0]

    def newton(point: Tensor, reach: float) -> tuple[Tensor, Tensor, Tensor]:
        around = evidence.at(moved(point, reach * stencil))
        gains = (around - taken[..., None]).clamp_min(0) * weight
        values = gains.sum((0, 1))
        slope, bend = (derivatives @ (values - values[0])).split([m, m * m])
        curvatures, axes = torch.linalg.eigh(-bend.view(m, m))
        inverse = reach * axes / curvatures.abs().clamp_min(1e-9) @ axes.mT
        step = inverse @ slope
        step = step / (step.norm() / (2 * reach)).clamp_min(1)
        return sky.clip(moved(point, step[None])[0]), inverse, gains

    for _ in range(_MOST_STEPS):
        previous, (point, inverse, gains) = point, newton(point, reach)
        if sky.scaled(point - previous).norm() < reach / 4:
            break
    if not gains.any():  # nothing speaks for any place in the sky
        return point, torch.eye(m, device=point.device)
    # A finer hexagon places the peak better, but would measure its roughness as curvature.
    covariance = inverse @ _slope_covariance(evidence, gains @ derivatives[:m].mT) @ inverse
    return newton(point, reach / 3)[0], covariance


def _slope_covariance(evidence: Evidence, slopes: Tensor) -> Tensor:
    """Of the sum of `slopes` (F, T, m), from their scatter over time and over bands.

    An echo errs alike at all times, so it shows as more scatter over bands than over time.
    """
    weight, moment = evidence.cells.weight, evidence.cells.frame // _MOMENT
    slopes = slopes - weight[..., None] * slopes.sum((0, 1))
    bins = torch.arange(len(slopes), device=slopes.device)[:, None].expand_as(moment)
    band = bins * _BANDS // len(slopes)
    covariances = []
    for group in (band.flatten(), moment.flatten()):
        sums = slopes.new_zeros(int(group.max()) + 1, slopes.shape[-1])
        sums.index_add_(0, group, slopes.flatten(0, 1))
        covariances.append(sums.mT @ sums)
    by_band, by_time = covariances
    excess, axes = torch.linalg.eigh(by_band - by_time)
    return by_time + _ECHO_SPAN * axes * excess.clamp_min(0) @ axes.mT
