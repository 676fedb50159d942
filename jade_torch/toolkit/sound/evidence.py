"""How much each cell speaks for each direction.

With b = |aᴴy|² for whitened unit vectors, a cell's evidence is −log(1.05 − b), less what a field
without sources passes in 30% of its cells, and never negative.

A bin's cells share its echoes, so it counts about once, however full.
"""

from functools import cached_property, lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from jade_torch.model.linalg import energy, outer, power
from jade_torch.model.sky.base import Sky
from jade_torch.tensors import untraced
from jade_torch.toolkit.sound.cells import Cells, Delays, Field, Heard, Spectrum

_SOFTNESS, _CHANCE = 1.05, 0.3
_FAINT = 0.01  # of the mean power of a cell
# A gain passes the field's by so many standard deviations, and by what a real field's unevenness
# gives. A clean source alone gains about 2.
_SIGNIFICANT, _UNEVEN = 5.0, 0.04
# These bound the cost: the cells of a pool that search the grid, and that try other orders of the
# channels; the responses to hold, and to work on at once; the products to spend on whitening them.
_ON_GRID, _REORDERED, _HELD, _AT_ONCE, _WORK = 400, 60, 2**23, 2**16, 2**32
_BOTH = slice(2)


class Table(NamedTuple):
    """The evidence of M of the cells on the grid, at their bins' centres."""

    evidence: Tensor  # (M, G)
    weight: Tensor  # (2, M), which makes them stand for each pool
    places: Tensor  # (M,) among all the cells, flattened


class Evidence:
    """The cells of a sound, weighed in two pools: the onsets, and the steady cells.

    Attributes:
        cells: (2, F, T), whose weights sum to 1 in each pool that has any.
        coherence: (2, F, 1) from 0 to 1: how nearly a bin's cells are all one wave.
        grid: (G, D) directions in view.
        chance: (F, 1) the mean evidence of a cell from the field, for any direction.
        least_gain: (2,) what a direction must add to a pool beyond that, not to be the field's.
        scatter: (2,) the standard deviation of a gain, where the cells of a bin err alike.
    """

    def __init__(
        self, heard: Heard, delays: Delays, spectrum: Spectrum, sky: Sky, size: int
    ) -> None:
        device = heard.covariance.device
        self._setting = delays, spectrum, sky, size, device
        self._delays = torch.tensor(delays, dtype=torch.float32, device=device)
        self._centres = spectrum.centres(device)
        self.sky, self.grid = sky, _grid(sky, size, device)
        field = Field.fit(delays, spectrum, heard.covariance)
        self._whiteners = torch.stack([field.whitener_with(heard.background), field.whitener()])

        members = heard.pools.weight.clone()
        members[1] *= ~field.explains(heard.covariance, heard.frames)
        depth = max(int(members.sum(-1).max()), 1)
        cells = Cells(*(part[:, :, :depth] for part in heard.pools._replace(weight=members)))
        self._white = _unit(cells.y @ self._whiteners)
        self.coherence = _coherence(self._white, cells.weight)
        weight = _weights(cells, self.coherence, heard.band_power.mean())
        self.cells = cells._replace(weight=weight)
        # A tone lies off its bin's centre, which would shift its elevation.
        offset = ((cells.frequency - self._centres[:, None]) * weight).sum((0, 2))
        self._frequency = self._centres + offset / weight.sum((0, 2)).clamp_min(1e-30)

        # In a white field of n dimensions, b exceeds x with a chance of (1 − x)ⁿ⁻¹.
        exponent = 1 / (field.dimensions - 1).clamp_min(0.5)
        self._threshold = (_SOFTNESS - 1 + _CHANCE**exponent)[..., None]
        quantiles = (torch.arange(200, device=device) + 0.5) / 200
        typical = _evidence(1 - quantiles**exponent, self._threshold[..., 0])
        self.chance = typical.mean(-1, keepdim=True)
        variance = 2 * typical.var(-1)  # neighbouring cells overlap
        apart, together = weight.square().sum(-1), weight.sum(-1).square()
        alike = apart.lerp(together, self.coherence[..., 0])
        self.least_gain = (_SIGNIFICANT * (apart @ variance).sqrt()).clamp_min(_UNEVEN)
        self.scatter = (alike @ variance).sqrt().clamp_min(1e-9)

    def waves(self, points: Tensor, pools: slice = _BOTH) -> Tensor:
        """The whitened unit responses (2, F, K, N) to directions (K, D)."""
        a = responses(self.sky, self._delays, self._frequency, points)
        return _unit(a @ self._whiteners[pools])

    def beams(self, waves: Tensor) -> Tensor:
        """aᴴy (2, F, T, 1 + L, K) of each cell's history, for some `waves`."""
        history = self.cells.history
        return (history.flatten(2, 3) @ (self._whiteners @ waves.mH)).unflatten(
            2, history.shape[2:4]
        )

    def fit(self, points: Tensor, pools: slice = _BOTH) -> Tensor:
        """b, (2, F, T, K), for directions (K, D)."""
        return power(self._white[pools] @ self.waves(points, pools).mH)

    def at(self, points: Tensor, pools: slice = _BOTH) -> Tensor:
        """The evidence (2, F, T, K) for directions (K, D)."""
        return _evidence(self.fit(points, pools), self._threshold)

    def by_chance(self, taken: Tensor) -> Tensor:
        """What (2,) any direction would gain from the field, where no evidence is yet `taken`."""
        return (self.cells.weight * self.chance * (taken == 0)).sum((1, 2))

    def gain(self, before: Tensor, after: Tensor) -> Tensor:
        """What (2,) each pool gains beyond chance, from one evidence (2, F, T) to another."""
        return (self.cells.weight * (after - before)).sum((1, 2)) - self.by_chance(before)

    def misfit_by_channel(self, point: Tensor) -> Tensor:
        """How much (N,) of each channel a source at `point` (D,) leaves unexplained."""
        a = responses(self.sky, self._delays, self._frequency, point[None])
        aligned = _unit(self.cells.y) * a.conj()
        misfit = power(aligned - aligned.mean(-1, keepdim=True))
        return (misfit * self.cells.weight[..., None]).sum((0, 1, 2))

    @cached_property
    def table(self) -> Table:
        """The evidence for each direction of the grid, from a sample of each pool."""
        (_, F, T), parts, weights, places = self.cells.weight.shape, [], [], []
        for pool in range(2):
            bins, weight = self._sample(pool, _ON_GRID)
            rows, columns = weight.nonzero(as_tuple=True)
            white = self._white[pool, bins, : weight.shape[1]]
            parts.append(self._on_grid(white, bins, self._whiteners[pool])[rows, columns])
            weights.append(weight[None, rows, columns])
            places.append((pool * F + bins[rows]) * T + columns)
        return Table(torch.cat(parts), torch.block_diag(*weights), torch.cat(places))

    def reordered(self, orders: Tensor, pool: int) -> tuple[Tensor, float]:
        """The most evidence (P,) for one source with the channels in each of these orders (P, N).

        It comes from a few cells of one pool, so its standard deviation comes with it.
        """
        bins, weight = self._sample(pool, _REORDERED)
        whitener = self._whiteners[1]  # the background's holds for one order alone
        rows = self.cells.y[pool, bins, : weight.shape[1]][:, :, orders].flatten(1, 2)
        parts = self._on_grid(_unit(rows @ whitener[bins]), bins, whitener)
        total = weight.flatten() @ parts.view(weight.numel(), -1)
        return total.view(len(orders), -1).amax(-1), float(weight.norm())

    def _sample(self, pool: int, count: int) -> tuple[Tensor, Tensor]:
        """Bins (B,), and weights (B, T′) by which `count` of their cells stand for the pool.

        The bins lie at even steps of the summed weight, so that no part of the band is passed over.
        """
        weight, cost = self.cells.weight[pool], len(self.grid) * len(self._delays) ** 2
        steps = max(min(count // 5, _WORK // cost), 1)
        reached = (weight.sum(-1).cpu().cumsum(0) * steps).round()
        hits = reached.diff(prepend=reached.new_zeros(1)).to(weight.device)
        bins = hits.topk(max(int(hits.count_nonzero()), 1)).indices
        first = weight[bins, : count // len(bins)]
        first = first / first.sum(-1, keepdim=True).clamp_min(1e-30)
        return bins, first * hits[bins, None] / steps

    def _on_grid(self, white: Tensor, bins: Tensor, whitener: Tensor) -> Tensor:
        """The evidence (B, T, G) of whitened unit cells (B, T, N) of these bins."""
        size, parts = len(self._delays) * len(self.grid), []
        is_held, step = size * len(self._centres) <= _HELD, max(_AT_ONCE // size, 1)
        factors = bins, _as_real(whitener[bins].mT), _as_real(white.conj())
        for some, whiten, rows in zip(*(part.split(step) for part in factors), strict=True):
            if is_held:
                atoms = whiten @ _all_atoms(*self._setting).index_select(0, some)
            else:
                atoms = whiten @ _atoms(self.sky, self._delays, self._centres[some], self.grid)
            real, imaginary = (rows @ atoms).chunk(2, 1)
            b = real.square().addcmul_(imaginary, imaginary) / atoms.square_().sum(1, keepdim=True)
            parts.append(_evidence(b, self._threshold[some]))
        return torch.cat(parts)


def responses(sky: Sky, delays: Tensor, frequency: Tensor, points: Tensor) -> Tensor:
    """Return the responses (..., K, N) of sensors at `delays` in seconds, at frequencies in Hz."""
    return sky.waves(delays * frequency[..., None, None], points).mT


def _evidence(b: Tensor, threshold: Tensor) -> Tensor:
    """Overwrite `b` with its evidence."""
    return b.sub_(_SOFTNESS).div_(-threshold).clamp_max_(1).log_().neg_()


def _coherence(white: Tensor, members: Tensor) -> Tensor:
    """The mean of |yᴴz|² over pairs of a bin's unit cells, less that of chance: (2, F, 1)."""
    (T, N), rows, n = white.shape[-2:], white * members[..., None], members.sum(-1)
    alike = (energy(outer(rows.mT if N < T else rows)) - n) / (n * (n - 1)).clamp_min(1)
    # A lone cell says nothing either way.
    return torch.where(n > 1, (N * alike - 1) / (N - 1), n / 2).clamp(0, 1)[..., None]


def _weights(cells: Cells, coherence: Tensor, mean_power: Tensor) -> Tensor:
    """(2, F, T). The cells of a bin share its echoes, so a bin counts about once, however full.

    Of n steady cells with a coherence r, each brings a signal ∝ r and an error ∝ 1 + (n − 1)·r.
    """
    n, r = cells.weight.sum(-1, keepdim=True), coherence[1]
    # Far under the rest of the sound, a steady wave is a hum or the electronics' common hiss. It
    # has onsets too, by chance.
    audible = (power(cells.y).mean(-1) / (_FAINT * mean_power + 1e-30)).clamp_max(1).square()
    onsets = (1 - r * (1 - audible[0])).square() / (n[0] + 1)
    steady = audible[1] * r / (1 + (n[1] - 1).clamp_min(0) * r)
    weight = cells.weight * torch.stack([onsets, steady])
    return weight / weight.sum((1, 2), keepdim=True).clamp_min(1e-30)


def _unit(rows: Tensor) -> Tensor:
    return rows * (power(rows).sum(-1, keepdim=True) + 1e-30).rsqrt()


def _as_real(matrix: Tensor) -> Tensor:
    """Return the matrix (..., 2M, 2N) that acts like this one on real over imaginary parts."""
    real, imaginary = matrix.real, matrix.imag
    return torch.cat([torch.cat([real, -imaginary], -1), torch.cat([imaginary, real], -1)], -2)


def _atoms(sky: Sky, delays: Tensor, frequency: Tensor, grid: Tensor) -> Tensor:
    """The responses (F, 2N, G), with their real parts over their imaginary ones."""
    a = responses(sky, delays, frequency, grid).mT
    return torch.cat([a.real, a.imag], 1)


@lru_cache(maxsize=2)
@untraced
def _all_atoms(
    delays: Delays, spectrum: Spectrum, sky: Sky, size: int, device: torch.device
) -> Tensor:
    seconds = torch.tensor(delays, dtype=torch.float32, device=device)
    return _atoms(sky, seconds, spectrum.centres(device), _grid(sky, size, device))


@lru_cache(maxsize=2)
@untraced
def _grid(sky: Sky, size: int, device: torch.device) -> Tensor:
    return sky.grid(size, device).float()
