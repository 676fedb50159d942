"""How much each cell speaks for each direction.

With b = |aᴴy|² for whitened unit vectors, a cell's evidence is −log(1.05 − b), less what a field
without sources passes in 30% of its cells, and never negative.
"""

from collections.abc import Iterator
from functools import cached_property, lru_cache

import torch
from torch import Tensor

from jade_torch.model.linalg import energy, power
from jade_torch.model.sky.base import Sky
from jade_torch.runtime import untraced
from jade_torch.sound.cells import Cells, Heard
from jade_torch.sound.field import LEAST_LOAD, Delays, Field, coherence
from jade_torch.sound.spectra import Spectrum

_SOFTNESS, _CHANCE = 1.05, 0.3
# Factors on the weight of a steady cell: in any bin, and in one that is a single wave. And on any
# cell of a bin that holds nothing but the field.
_ECHOING, _COHERENT, _EMPTY = 0.25, 5.0, 0.002
_ON_GRID, _REORDERED = 1000, 100  # how many cells search the grid, and try other orders of channels
_FAINT, _UNCHANGING = 0.01, 0.5  # of the mean power of a bin, and a coherence
_ATOMS = 2**21  # the most responses to hold at once


class Evidence:
    """The cells of a sound, weighed.

    Attributes:
        cells: the T of each bin that have any weight, at least, with those weights summing to 1.
        drawn: the bins and places (M,) of a sample of the cells, which has `drawn_weight` (M,).
        coherence: (F, 1) from 0 to 1: how nearly each bin's cells are all one wave.
        grid: (G, D) directions in view.
        chance: (F, 1) the mean evidence of a cell from the field, for any direction.
        scatter: the standard deviation of the weighted sum of such cells.
    """

    def __init__(
        self, heard: Heard, delays: Delays, spectrum: Spectrum, sky: Sky, size: int
    ) -> None:
        device = heard.covariance.device
        self._setting = delays, spectrum, sky, size, device
        self._delays = torch.tensor(delays, dtype=torch.float32, device=device)
        self.sky, self.grid = sky, sky.grid(size, device).float()
        field = Field.fit(delays, spectrum, heard.covariance)
        self._whitener = field.whitener(LEAST_LOAD).to(torch.complex64)
        self._gains = field.gains(LEAST_LOAD).float()
        self.coherence = _coherence(heard.cells.y @ self._whitener)

        weight = _weights(heard, field, spectrum, self.coherence)
        weight /= weight.sum().clamp_min(1e-30)
        drawn = _sampled(weight, _ON_GRID)
        # In each bin, the cells that were drawn come first, and those of no weight are dropped.
        rank = (weight == 0).byte() + (drawn == 0).byte()
        order = rank.argsort(stable=True)[:, : max(int((weight > 0).sum(-1).max()), 1)]
        rows = torch.arange(len(order), device=device)[:, None]
        self.cells = cells = Cells(*(p[rows, order] for p in heard.cells._replace(weight=weight)))
        self._white = _unit(cells.y @ self._whitener)
        drawn = drawn[rows, order]
        self.drawn, self.drawn_weight = drawn.nonzero(as_tuple=True), drawn[drawn > 0]
        # A tone lies off its bin's centre, which would shift its elevation.
        offset = (cells.frequency - (centre := spectrum.centres(device))[:, None]) * cells.weight
        self._frequency = centre + offset.sum(-1) / cells.weight.sum(-1).clamp_min(1e-30)

        # In a white field of n dimensions, b exceeds x with a chance of (1 − x)ⁿ⁻¹.
        exponent = 1 / (field.dimensions(LEAST_LOAD).float() - 1).clamp_min(0.5)
        self._threshold = _SOFTNESS - 1 + _CHANCE**exponent
        quantiles = (torch.arange(200, device=device) + 0.5) / 200
        typical = _evidence(1 - quantiles**exponent, self._threshold)
        self.chance = typical.mean(-1, keepdim=True)
        variance = typical.var(-1, keepdim=True) * self.cells.weight.square()
        self.scatter = float((2 * variance.sum()).sqrt())  # neighbouring cells overlap

    def fit(self, points: Tensor) -> Tensor:
        """b, (F, T, K), for directions (K, D)."""
        a = responses(self.sky, self._delays, self._frequency, points)
        return power(self._white @ _unit(a @ self._whitener).mH)

    def at(self, points: Tensor) -> Tensor:
        """The evidence (F, T, K) for directions (K, D)."""
        return _evidence(self.fit(points), self._threshold[..., None])

    def misfit_by_channel(self, point: Tensor) -> Tensor:
        """How much (N,) of each channel a source at `point` (D,) leaves unexplained."""
        a = responses(self.sky, self._delays, self._frequency, point[None])
        aligned = _unit(self.cells.y) * a.conj()
        misfit = power(aligned - aligned.mean(-1, keepdim=True))
        return (misfit * self.cells.weight[..., None]).sum((0, 1))

    @cached_property
    def table(self) -> Tensor:
        """The evidence (M, G) of the cells that were drawn, on the grid, at their bins' centres."""
        bins, places = self.drawn
        depth = int(places.max()) + 1 if len(places) else 1
        z, parts = _as_real(self._white[:, :depth] * self._gains[:, None]), []
        for first, atoms, norms in self._on_grid():
            mine = (bins >= first) & (bins < first + len(atoms))
            beams = (z[first : first + len(atoms)].flatten(1, 2) @ atoms).view(
                -1, 2, len(self.grid)
            )
            real, imaginary = beams[(bins[mine] - first) * depth + places[mine]].unbind(1)
            parts.append(real.square().addcmul_(imaginary, imaginary) / norms[bins[mine] - first])
        return _evidence(torch.cat(parts), self._threshold[bins])

    def reordered(self, orders: Tensor) -> tuple[Tensor, float]:
        """The most evidence (P,) for one source with the channels in each of these orders (P, N).

        It comes from a few cells, so its standard deviation comes with it.
        """
        drawn = _sampled(self.cells.weight, _REORDERED)
        (bins, places), weight = drawn.nonzero(as_tuple=True), drawn[drawn > 0]
        white = _unit(self.cells.y[bins, places][:, orders] @ self._whitener[bins])
        z = _as_real(white * self._gains[bins, None])
        total = weight.new_zeros(len(orders) * len(self.grid))
        for first, atoms, norms in self._on_grid():
            mine = (bins >= first) & (bins < first + len(atoms))
            beams = (z[mine].flatten(1, 2) @ atoms[bins[mine] - first]).unflatten(1, (-1, 2))
            b = beams[:, :, 0].square().addcmul_(beams[:, :, 1], beams[:, :, 1])
            b /= norms[bins[mine] - first, None]
            total += weight[mine] @ _evidence(b, self._threshold[bins[mine], None]).flatten(1)
        return total.view(len(orders), -1).amax(-1), float(weight.norm())

    def _on_grid(self) -> Iterator[tuple[int, Tensor, Tensor]]:
        """For each run of bins: its first, its `_atoms`, and their squared norms once whitened."""
        F, N = self._gains.shape
        step = max(_ATOMS // (N * len(self.grid)), 1)
        for first in range(0, F, step):
            atoms, powers = _atoms(*self._setting, first, first + step)
            yield first, atoms, (self._gains[first : first + step, None].square() @ powers)[:, 0]


def responses(sky: Sky, delays: Tensor, frequency: Tensor, points: Tensor) -> Tensor:
    """(..., K, N), of sensors at positions/c in seconds, to waves of frequencies (...) in Hz."""
    return sky.waves(delays * frequency[..., None, None], points).mT


def _evidence(b: Tensor, threshold: Tensor) -> Tensor:
    """Overwrite `b` with its evidence."""
    return b.sub_(_SOFTNESS).div_(-threshold).clamp_max_(1).log_().neg_()


def _as_real(rows: Tensor) -> Tensor:
    """(..., 2, 2N): rows that give the real and imaginary parts of aᴴz, on an atom's real form."""
    return torch.cat([rows.real, rows.imag, rows.imag, -rows.real], -1).unflatten(-1, (2, -1))


def _sampled(weight: Tensor, count: int) -> Tensor:
    """Weights that are zero for all but `count` cells, and whose sums stay the same on average."""
    random = torch.Generator().manual_seed(1)
    luck = torch.rand(weight.shape, generator=random, device="cpu").to(weight)
    priority = weight / luck.clamp_min(1e-6)
    bar = (
        priority.flatten().topk(count + 1, sorted=False).values.min()
        if weight.numel() > count
        else 0
    )
    return weight.clamp_min(bar) * (priority > bar)


def _weights(heard: Heard, field: Field, spectrum: Spectrum, coherent: Tensor) -> Tensor:
    """(F, T). An onset comes before its echoes, and so does much more than a steady cell."""
    cells, centre = heard.cells, spectrum.centres(coherent.device)[:, None]
    # Only in the field's own white does the choice of strong cells favour no direction.
    level = power(cells.y @ field.whitener().to(cells.y.dtype)).sum(-1)
    middle = level.masked_fill(cells.onset, torch.nan).nanmedian(-1, keepdim=True).values
    factor = torch.where(cells.onset, 1, (_ECHOING + _COHERENT * coherent**4) * (level >= middle))
    # Far under the rest of the band, one unchanging wave is often the electronics' common hiss.
    audible = (heard.band_power / (_FAINT * heard.band_power.mean() + 1e-300)).clamp(_FAINT, 1)
    factor *= torch.where(coherent > _UNCHANGING, audible[:, None].float() ** 2, 1)
    factor *= torch.where(field.explains(heard.covariance, heard.frames), _EMPTY, 1)
    # A cell far from its bin's centre holds leakage, as does one 80 dB under the strongest.
    raw, width = power(cells.y).sum(-1), spectrum.sample_rate / spectrum.frame
    is_own = ((cells.frequency - centre).abs() < width) & (raw > 1e-8 * raw.max())
    return cells.weight * factor * centre * is_own


def _coherence(white: Tensor) -> Tensor:
    """The mean of |yᴴz|² over pairs of a bin's unit cells, less that of chance: (F, 1)."""
    (_, T, N), unit = white.shape, _unit(white)
    alike = (energy(unit.mT @ unit.conj()) - T) / max(T * (T - 1), 1)
    return ((N * alike - 1) / (N - 1)).clamp(0, 1)[:, None]


def _unit(rows: Tensor) -> Tensor:
    return rows * (power(rows).sum(-1, keepdim=True) + 1e-30).rsqrt()


@lru_cache(maxsize=2)
@untraced
def _atoms(
    delays: Delays,
    spectrum: Spectrum,
    sky: Sky,
    size: int,
    device: torch.device,
    first: int,
    stop: int,
) -> tuple[Tensor, Tensor]:
    """Some bins' responses in the field's modes: real over imaginary (F, 2N, G), and the powers."""
    seconds = torch.tensor(delays, dtype=torch.float32, device=device)
    a = responses(
        sky, seconds, spectrum.centres(device)[first:stop], sky.grid(size, device).float()
    )
    atoms = (a @ coherence(delays, spectrum, device)[1][first:stop].to(a.dtype)).mT
    return torch.cat([atoms.real, atoms.imag], 1), power(atoms).contiguous()
