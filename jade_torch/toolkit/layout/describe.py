"""What an array can do for one source anywhere in its view."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from jade_torch.estimation.doubts import ignoring_doubts
from jade_torch.estimation.estimate import estimate
from jade_torch.model.array import Array, check_array, described
from jade_torch.model.bound import cramer_rao_bound
from jade_torch.model.manifold import manifold_of
from jade_torch.model.scenes import simulate
from jade_torch.model.sky.base import CPU
from jade_torch.tensors import untraced
from jade_torch.toolkit.layout.side_lobes import Pattern

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Scenes times directions times sensors that the search tries in about a second.
_WORK, _FEWEST_SCENES, _MOST_SCENES = 2e9, 200, 20_000
_SOURCES, _LOBES = 100, 4  # whose lobes are sought, and how many of each
_NOTABLE = 0.002  # a share of outliers
_HELD = 0.85  # of the bound, under which an error is no chance of the simulation


@dataclass(frozen=True, repr=False)
class Description:
    """An array's figures for one source anywhere in view. Printing it gives them in degrees.

    Widths and errors are in the direction cosines that the array sees, which are radians where it
    looks straight at the source.

    Attributes:
        array, snr_db: what was described.
        beamwidth, widest_beamwidth: between the half-power points, across the beam's narrowest
            and its widest way. They are infinite if the power never halves.
        side_lobe_db: the highest that any source has in view, under its peak; −inf if none has.
        rms_error: of the maximum-likelihood search in a simulation, outliers included.
        bound: the Cramér-Rao bound on that, which knows of no outliers and of no view.
        outliers: the share of the scenes whose estimate fell outside the source's main lobe.
        scenes: how many were simulated.
        max_sources: how many sources one snapshot identifies.
    """

    array: Array
    snr_db: float
    beamwidth: float
    widest_beamwidth: float
    side_lobe_db: float
    rms_error: float
    bound: float
    outliers: float
    scenes: int
    max_sources: int
    _worst: np.ndarray = field(compare=False)  # unit vectors (2, 3): a source, and that lobe of it

    def __repr__(self) -> str:
        narrow, wide = math.degrees(self.beamwidth), math.degrees(self.widest_beamwidth)
        width = f"{narrow:.3g}°"
        if wide > 1.1 * narrow:
            width += f" by {wide:.3g}°" if wide < math.inf else " by the whole sky"
        lobe = f"{self.side_lobe_db:z.1f} dB" if self.side_lobe_db > -math.inf else "none in view"
        figures = {
            "beamwidth at half power": width if narrow < math.inf else "the whole sky",
            "highest side lobe": lobe,
            "sources in one snapshot": f"up to {self.max_sources}",
            f"rms error at {self.snr_db:g} dB": f"{math.degrees(self.rms_error):.3g}°, "
            f"where the bound is {math.degrees(self.bound):.3g}°",
            "outliers": f"{self.outliers:.2%} of {self.scenes:,} simulated scenes",
        }
        lines = [f"{self.array} is {self.array.sky.description}."]
        lines += [f"  {name:25}{value}" for name, value in figures.items()]
        if self.outliers > _NOTABLE:
            lines.append(
                "Noise often lifts a side lobe over the source: raise the SNR, narrow the view, or "
                "choose a layout with lower lobes."
            )
        if self.rms_error < _HELD * self.bound:
            lines.append("The error is under the bound, because estimates are held to the view.")
        return "\n".join(lines)

    def plot(self) -> "Figure":
        """Draw the beam pattern for the source whose side lobe is highest."""
        from jade_torch.plots.pattern import plot_pattern

        source, lobe = self._worst
        is_none = self.side_lobe_db == -math.inf
        return plot_pattern(_far(self.array), source, None if is_none else lobe, self.side_lobe_db)


@untraced
def describe(array: Array, snr_db: float = 10.0, *, seed: int = 0) -> Description:
    """Say what an array can do for one source anywhere in its view, from one snapshot.

    Args:
        array: the sensors, with their view and their imperfections.
        snr_db: at each sensor.
        seed: of the simulation.

    >>> round(describe(Array.ula(64, azimuth_range=(-60, 60))).side_lobe_db, 1)
    -13.3
    """
    sky, far = check_array(array).sky.far, _far(array)
    manifold = manifold_of(far, torch.complex128, CPU)
    pattern = Pattern(
        sky,
        manifold.positions[None, : array.num_sensors, : sky.dimensions],
        lambda points: normalize(manifold.response(points), dim=1),
    )
    grid = sky.grid(sky.grid_size, CPU)
    count = int(np.clip(_WORK / len(grid) / array.num_sensors, _FEWEST_SCENES, _MOST_SCENES))
    scenes = simulate(array, 1, count, snr_db=snr_db, seed=seed)
    with ignoring_doubts():
        found = estimate(scenes.snapshots, array, 1).direction
    misses = sky.cosines(torch.from_numpy(found - scenes.direction))[None, :, 0]
    truth = scenes.azimuth[:1000], scenes.elevation[:1000], scenes.amplitude[:1000]
    bound = cramer_rao_bound(array, *truth, scenes.noise_power[0], of="direction")[:, 0]
    axes = sky.frame[: sky.dimensions]

    middle = grid[(grid - grid.mean(0)).norm(dim=-1).argmin()]
    height, worst = _highest_lobe(pattern, grid)
    return Description(
        array,
        float(snr_db),
        *_beamwidths(pattern, middle),
        side_lobe_db=10 * math.log10(height) if height else -math.inf,
        rms_error=float(misses.square().sum(-1).mean().sqrt()),
        bound=math.sqrt(np.trace(axes @ bound.mean(0) @ axes.T)),
        outliers=float(pattern.are_apart(misses).double().mean()),
        scenes=count,
        max_sources=array.max_sources,
        _worst=sky.direction(worst if height else middle.expand(2, -1)).numpy(),
    )


def _far(array: Array) -> Array:
    """Return the array without a span of distances, if it has one."""
    return described(array, None, math.inf) if array.imperfections.span else array


def _highest_lobe(pattern: Pattern, grid: Tensor) -> tuple[float, Tensor]:
    """Return the highest squared correlation off a beam, and the two points (2, D) that have it."""
    # Sources on the edge of the view reach the farthest lobes.
    outward = grid[(grid - grid.mean(0)).norm(dim=-1).argsort()[-len(grid) // 8 :]]
    sources = torch.cat([each[:: len(each) // _SOURCES + 1] for each in (grid, outward)])[None]
    lobes = pattern.lobes(sources, grid, _LOBES)
    sources = sources.repeat_interleave(_LOBES, 1)
    for _ in range(4):
        sources, lobes = pattern.climbed(sources, lobes, 3), sources
    heights = (pattern.likeness(sources, lobes) * pattern.are_apart(lobes - sources))[0]
    return float(heights.max()), torch.cat([sources, lobes])[:, heights.argmax()]


def _beamwidths(pattern: Pattern, middle: Tensor) -> tuple[float, float]:
    """Return the least and the greatest width at half power, of the beam toward `middle` (D,)."""
    sky, reach = pattern.sky, torch.logspace(-3.5, 0, 400, dtype=middle.dtype)
    turns = torch.arange(36 if sky.num_angles > 1 else 1).double().mul(5).deg2rad()
    gap, turn = torch.cartesian_prod(reach, turns).T
    points = sky.beside(middle.expand(len(gap), -1), gap, turn)[None]
    likeness = pattern.likeness(middle[None, None], points).view(len(reach), -1).numpy()
    falling = np.minimum.accumulate(likeness).T
    widths = [2 * np.interp(-0.5, -each, reach, right=math.inf) for each in falling]
    return float(min(widths)), float(max(widths))
