"""Place sensors so as to trade the Cramér-Rao bound against the risk of a side lobe.

For one source, the mean square error is near the bound plus d²·½·erfc √(N·SNR·(1 − ρ)/2) for each
side lobe of height ρ at a distance d. That is differentiable in the positions.
"""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from jade_torch.estimation.doubts import ignoring_doubts
from jade_torch.model.array import Array
from jade_torch.model.directions import spiral, sunflower
from jade_torch.model.geometry import (
    check_sensor_count,
    distances,
    line_positions,
    positive,
    ring_positions,
    whole_number,
)
from jade_torch.model.linalg import load_diagonal
from jade_torch.model.response import steering
from jade_torch.model.sky.base import CPU, Sky
from jade_torch.progress import progress_bar
from jade_torch.tensors import untraced
from jade_torch.toolkit.layout.describe import Description, describe
from jade_torch.toolkit.layout.side_lobes import Pattern

_STEPS, _SOURCES, _LOBES = 250, 16, 12  # at each step, so many new sources and lobes of each
# Starts times directions times sensors, for which the steps take about a quarter of a minute.
_WORK, _MOST_STARTS = 2.5e6, 12
_SIMULATED = 3  # of the best designs, and of the best uniform layouts
_PLACES = {1: "on a line of half-length", 2: "in a disc of radius", 3: "in a ball of radius"}


def design(
    num_sensors: int,
    radius: float,
    wavelength: float = 1.0,
    *,
    min_spacing: float = 0.0,
    snr_db: float = 10.0,
    dimensions: int = 2,
    azimuth_range: ArrayLike | None = None,
    elevation_range: ArrayLike | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Array:
    """Find the layout with the least error for one source anywhere in view, outliers included.

    The best few are simulated beside the best uniform layout, which is returned if it wins.

    Args:
        num_sensors: N.
        radius: how far from the origin a sensor may be, in the unit of `wavelength`.
        wavelength: 1 by default, so that lengths are in wavelengths.
        min_spacing: the least distance between two sensors, in that unit.
        snr_db: at each sensor, in one snapshot. The lower it is, the lower the side lobes must be.
        dimensions: 1 for a line along y, 2 for a disc in the x-y plane, and 3 for a ball.
        azimuth_range, elevation_range: the field of view, as in `Array`.
        seed: of the starts and of the simulation.
        progress: whether to show a progress bar.
    """
    view: dict[str, Any] = {"azimuth_range": azimuth_range, "elevation_range": elevation_range}
    limits = num_sensors, radius, wavelength, min_spacing, snr_db, dimensions
    return designed(*limits, seed, progress, **view)[0].array


@untraced
def designed(
    num_sensors: int,
    radius: float,
    wavelength: float,
    min_spacing: float,
    snr_db: float,
    dimensions: int,
    seed: int,
    progress: bool,
    **view: Any,
) -> tuple[Description, Description | None]:
    """Describe what `design` finds, and the best uniform layout if any keeps the spacing."""
    _check(num_sensors, dimensions, min_spacing, snr_db)
    reach = positive(radius, "the radius") / positive(wavelength, "the wavelength")
    spacing, rng = min_spacing / wavelength, np.random.default_rng(seed)

    def built(positions: Tensor) -> Array:
        points = positions.double().numpy() * wavelength
        with ignoring_doubts():
            return Array(np.pad(points, [(0, 0), (dimensions == 1, 0)]), wavelength, **view)

    uniform = _uniform(num_sensors, dimensions)
    sky = built(reach * _uniform(max(num_sensors, 12), dimensions)[0]).sky
    model = _Model(sky, num_sensors * 10 ** (snr_db / 10), rng)
    count = int(np.clip(_WORK / len(model.grid) / num_sensors, 1, _MOST_STARTS))
    # Small layouts have low lobes, and grow from there as far as it pays.
    sizes = reach * rng.uniform(0.3, 1, (4 * _MOST_STARTS, 1, 1))
    starts = torch.from_numpy(sizes * rng.uniform(-1, 1, (len(sizes), num_sensors, dimensions)))
    starts = torch.cat([_confined(starts, reach, spacing, 500), reach * uniform])
    if not len(feasible := _spaced(starts, spacing)):
        widest = max(distances(each.numpy()).min() for each in starts) * wavelength
        raise ValueError(
            f"no way was found to keep {num_sensors} sensors {min_spacing:g} apart "
            f"{_PLACES[dimensions]} {radius:g}, where the widest spacing found is {widest:.3g}: "
            "lower `min_spacing=`, or give a larger `radius=` or fewer sensors"
        )

    with progress_bar("design", _STEPS, progress) as advance, torch.enable_grad():
        positions = model.best(feasible, count).float().requires_grad_()
        optimiser = torch.optim.Adam([positions])
        for step in range(_STEPS):
            optimiser.param_groups[0]["lr"] = 0.06 * min(reach, 2) * (1 - step / _STEPS)
            optimiser.zero_grad()
            model.log_error(positions, _SOURCES).sum().backward()
            optimiser.step()
            positions.data = _confined(positions.data, reach, spacing, 3)
            advance(1)
    found = _spaced(_confined(positions.detach().double(), reach, spacing, 500), spacing)

    def simulated(layouts: Tensor) -> Description | None:
        told = (
            describe(built(each), snr_db, seed=seed) for each in model.best(layouts, _SIMULATED)
        )
        return min(told, key=lambda each: each.rms_error, default=None)

    tightest = max(spacing / distances(uniform[0].numpy()).min(), 0.1)
    radii = torch.from_numpy(np.geomspace(min(tightest, reach), reach, 24))
    rival = simulated(_spaced((radii[:, None, None, None] * uniform).flatten(0, 1), spacing))
    ours = simulated(found if len(found) else feasible)
    assert ours is not None
    return (rival if rival and rival.rms_error < ours.rms_error else ours), rival


def _check(num_sensors: int, dimensions: int, min_spacing: float, snr_db: float) -> None:
    check_sensor_count(whole_number(num_sensors, "the number of sensors"))
    if dimensions not in _PLACES:
        raise ValueError(
            f"`dimensions=` is 1 for a line, 2 for a disc or 3 for a ball; got {dimensions}"
        )
    if num_sensors <= dimensions:
        raise ValueError(
            f"{num_sensors} sensors cannot span {dimensions} dimensions: give more, or lower "
            "`dimensions=`"
        )
    if not 0 <= min_spacing < math.inf:
        raise ValueError(f"`min_spacing=` must be finite and not negative, got {min_spacing}")
    if not abs(snr_db) <= 200:
        raise ValueError(f"`snr_db=` must be from -200 to 200 dB, got {snr_db}")


class _Model:
    """The mean square error of one source in a sky's view, at `gain` = N·SNR."""

    def __init__(self, sky: Sky, gain: float, rng: np.random.Generator) -> None:
        self._sky, self._gain, self._rng = sky, gain, rng
        self.grid = sky.grid(sky.grid_size, CPU).float()

    def log_error(self, positions: Tensor, num_sources: int) -> Tensor:
        """Return its logarithm (S,) for layouts (S, N, D), over so many new sources."""
        sky, (S, N, D) = self._sky, positions.shape
        pattern = Pattern(sky, positions, lambda points: steering(positions, points) / N**0.5)
        drawn = sky.draw(self._rng, num_sources, 0).float()
        tangents = sky.tangents(drawn, D) if D == 3 else torch.eye(D)[None]
        assert tangents is not None
        spread = load_diagonal(tangents @ pattern.spread[:, None] @ tangents.mT, 1e-4)
        bound = spread.inverse().diagonal(dim1=-2, dim2=-1).sum(-1).mean(-1) / (2 * self._gain)
        # Besides its highest lobes, a source has one of height 1/√N for each beam's area in view.
        beams = sky.share * sky.measure * (spread / math.pi).det().sqrt().mean(-1)
        low = beams * self._chance(torch.tensor(N**-0.5)) * 2 * self.grid.var(0).sum()

        lobes = pattern.lobes(drawn.expand(S, -1, -1), self.grid, _LOBES)
        sources = drawn.repeat_interleave(_LOBES, 0).expand(S, -1, -1)
        lobes = pattern.climbed(sources, lobes, 2)
        # Points that have climbed the same lobe share it.
        own = lobes.unflatten(1, (-1, _LOBES))
        offsets = (own[:, :, None] - own[:, :, :, None]).flatten(1, 3)
        twins = (~pattern.are_apart(2 * offsets)).view(S, -1, _LOBES).sum(-1)
        chance = self._chance((pattern.likeness(sources, lobes) + 1e-9).sqrt()) / twins
        squared = (lobes - sources).square().sum(-1) * pattern.are_apart(lobes - sources)
        return (bound + low + (chance * squared).sum(-1) / num_sources).log()

    def _chance(self, height: Tensor) -> Tensor:
        """Return the chance that noise lifts a lobe of this height over the source."""
        return (self._gain * (1 - height).clamp_min(1e-6) / 2).sqrt().erfc() / 2

    @torch.no_grad()
    def best(self, layouts: Tensor, count: int) -> Tensor:
        """Keep so many of `layouts` (S, N, D), by their error."""
        some = layouts.float().split(_MOST_STARTS) if len(layouts) else ()
        errors = [self.log_error(each, 4 * _SOURCES) for each in some]
        return layouts[torch.cat([torch.empty(0), *errors]).argsort()[:count]]


def _uniform(count: int, dimensions: int) -> Tensor:
    """Return layouts (S, N, D) of radius 1: a line; a ring, or else an even disc; or a sphere."""
    if dimensions == 1:
        layouts = [torch.from_numpy(line_positions(count, 1.0)[:, 1:])]
    elif dimensions == 2:
        layouts = [torch.from_numpy(ring_positions(count, 1.0)), sunflower(count, CPU)]
    else:
        layouts = [spiral(count, CPU)]
    return torch.stack([each / each.norm(dim=-1).max() for each in layouts])


def _confined(positions: Tensor, reach: float, spacing: float, sweeps: int) -> Tensor:
    """Push sensors (S, N, D) that are too near apart, and pull those that are too far out in."""
    for _ in range(sweeps):
        positions = positions * (reach / positions.norm(dim=-1, keepdim=True)).clamp_max(1)
        if positions.shape[-1] == 1:  # neighbours that push could never pass each other
            return _confined_on_line(positions, reach, spacing)
        offsets = positions[:, :, None] - positions[:, None]
        apart = offsets.norm(dim=-1, keepdim=True)
        if (apart + spacing * torch.eye(apart.shape[1])[..., None]).min() >= spacing:
            break
        overlap = (1.002 * spacing - apart).clamp_min(0)
        positions = positions + (offsets * overlap / apart.clamp_min(1e-9)).sum(2) / 2
    return positions * (reach / positions.norm(dim=-1, keepdim=True)).clamp_max(1)


def _confined_on_line(positions: Tensor, reach: float, spacing: float) -> Tensor:
    """Less the spacing that they need, the places (S, N, 1) have only to keep their order."""
    ordered, order = positions.sort(1)
    needed = spacing * torch.arange(order.shape[1], dtype=ordered.dtype)[:, None]
    free = ordered - needed
    free = (free.cummax(1).values + free.flip(1).cummin(1).values.flip(1)) / 2
    placed = (free.clamp(-reach, reach - float(needed[-1])) + needed).clamp(-reach, reach)
    return positions.scatter(1, order, placed)


def _spaced(layouts: Tensor, spacing: float) -> Tensor:
    """Keep the `layouts` (S, N, D) in which no two sensors are nearer than `spacing`."""
    return layouts[
        [bool(distances(each.numpy()).min() >= spacing * (1 - 1e-9)) for each in layouts]
    ]
