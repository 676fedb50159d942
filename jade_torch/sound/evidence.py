"""How much each cell speaks for each direction.

With b = |aᴴy|² for whitened unit vectors, a cell's evidence is −log(1.05 − b), less what a field
without sources passes in 30% of its cells, and never negative.
"""

from functools import lru_cache

import torch
from torch import Tensor

from jade_torch.model.linalg import energy, power
from jade_torch.model.steering import steering
from jade_torch.model.view import View
from jade_torch.runtime import untraced
from jade_torch.sound.cells import Cells, Heard, Spectrum
from jade_torch.sound.field import LEAST_LOAD, Delays, Field, coherence

_SOFTNESS, _CHANCE = 1.05, 0.3
# Factors on the weight of a steady cell: in any bin, and in one that is a single wave. And on any
# cell of a bin that holds nothing but the field.
_ECHOING, _COHERENT, _EMPTY = 0.25, 5.0, 0.002
_TABLE, _ATOMS = 2**24, 2**21  # the most entries in a table of evidence, and in one of responses


class Evidence:
    """The cells of a sound, weighed.

    Attributes:
        cells: the T of each bin that have any weight, at least, with those weights summing to 1.
        coherence: (F, 1) from 0 to 1: how nearly each bin's cells are all one wave.
        grid: (G, 2) directions in view.
        chance: (F, 1) the mean evidence of a cell from the field, for any direction.
        scatter: the standard deviation of the weighted sum of such cells.
    """

    def __init__(
        self, heard: Heard, delays: Delays, spectrum: Spectrum, view: View, points: int
    ) -> None:
        device = heard.covariance.device
        self._setting = delays, spectrum, view, points, device
        self._delays = torch.tensor(delays, dtype=torch.float32, device=device)
        self.view, self.grid = view, view.grid(points, device).float()
        field = Field.fit(delays, spectrum, heard.covariance)
        self._whitener = field.whitener(LEAST_LOAD).to(torch.complex64)
        self._gains = field.gains(LEAST_LOAD).float()
        self.coherence = _coherence(heard.cells.y @ self._whitener)

        weight = _weights(heard, field, spectrum, self.coherence)
        used = max(int((weight > 0).sum(-1).max()), 1)
        order = (weight == 0).byte().argsort(stable=True)[:, :used]
        rows = torch.arange(len(order), device=device)[:, None]
        weighed = heard.cells._replace(weight=weight / weight.sum().clamp_min(1e-30))
        self.cells = Cells(*(part[rows, order] for part in weighed))
        self._white = _unit(self.cells.y @ self._whitener)

        # In a white field of n dimensions, b exceeds x with a chance of (1 − x)ⁿ⁻¹.
        exponent = 1 / (field.dimensions(LEAST_LOAD).float() - 1).clamp_min(0.5)
        self._threshold = _SOFTNESS - 1 + _CHANCE**exponent
        quantiles = (torch.arange(200, device=device) + 0.5) / 200
        typical = self._evidence(1 - quantiles**exponent)
        self.chance = typical.mean(-1, keepdim=True)
        variance = typical.var(-1, keepdim=True) * self.cells.weight.square()
        self.scatter = float((2 * variance.sum()).sqrt())  # neighbouring cells overlap

    def fit(self, uv: Tensor) -> Tensor:
        """b, (F, T, K), for directions (K, 2), at each cell's own frequency."""
        a = responses(self._delays, self.cells.frequency, uv)
        white = (a.flatten(1, 2) @ self._whitener).view(a.shape)
        return power((white * self._white[:, :, None].conj()).sum(-1)) / power(white).sum(-1)

    def at(self, uv: Tensor) -> Tensor:
        """The evidence (F, T, K) for directions (K, 2)."""
        return self._evidence(self.fit(uv))

    def misfit_by_channel(self, uv: Tensor) -> Tensor:
        """How much (N,) of each channel a source at `uv` (2,) leaves unexplained."""
        a = responses(self._delays, self.cells.frequency, uv[None])[:, :, 0]
        aligned = _unit(self.cells.y) * a.conj()
        misfit = power(aligned - aligned.mean(-1, keepdim=True))
        return (misfit * self.cells.weight[..., None]).sum((0, 1))

    def table(self, depth: int | None = None, channels: list[int] | None = None) -> Tensor:
        """The evidence (F, depth, G) of each bin's first cells on the grid, at the bin's centre.

        `channels` puts the sensors in another order first.
        """
        (F, _, N), G = self._white.shape, len(self.grid)
        depth = depth or max(_TABLE // (F * G), 2)
        white = self._white[:, :depth]
        if channels is not None:
            white = _unit(self.cells.y[:, :depth, channels] @ self._whitener)
        z, table = white * self._gains[:, None], white.real.new_empty(F, white.shape[1], G)
        real, imaginary = torch.cat([z.real, z.imag], -1), torch.cat([z.imag, -z.real], -1)
        step = max(_ATOMS // (N * G), 1)
        for first in range(0, F, step):
            bins = slice(first, first + step)
            atoms, powers = _atoms(*self._setting, first, first + step)
            other = imaginary[bins] @ atoms
            torch.bmm(real[bins], atoms, out=table[bins]).square_().addcmul_(other, other)
            table[bins] /= self._gains[bins, None].square() @ powers
        return self._evidence(table)

    def _evidence(self, b: Tensor) -> Tensor:
        """Overwrite `b` (F, …) with its evidence."""
        threshold = self._threshold.view(-1, *[1] * (b.dim() - 1))
        return b.sub_(_SOFTNESS).div_(-threshold).clamp_max_(1).log_().neg_()


def responses(delays: Tensor, frequency: Tensor, uv: Tensor) -> Tensor:
    """(..., K, N), of sensors at positions/c in seconds, to waves of frequencies (...) in Hz."""
    return steering(delays * frequency[..., None, None], uv).mT


def _weights(heard: Heard, field: Field, spectrum: Spectrum, coherent: Tensor) -> Tensor:
    """(F, T). An onset comes before its echoes, and so does much more than a steady cell."""
    cells, centre = heard.cells, spectrum.centres(coherent.device)[:, None]
    # Only in the field's own white does the choice of strong cells favour no direction.
    level = power(cells.y @ field.whitener().to(cells.y.dtype)).sum(-1)
    middle = level.masked_fill(cells.onset, torch.nan).nanmedian(-1, keepdim=True).values
    factor = torch.where(cells.onset, 1, (_ECHOING + _COHERENT * coherent**4) * (level >= middle))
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
    view: View,
    points: int,
    device: torch.device,
    first: int,
    stop: int,
) -> tuple[Tensor, Tensor]:
    """Some bins' responses in the field's modes: real over imaginary (F, 2N, G), and the powers."""
    seconds = torch.tensor(delays, dtype=torch.float32, device=device)
    a = responses(seconds, spectrum.centres(device)[first:stop], view.grid(points, device).float())
    atoms = (a @ coherence(delays, spectrum, device)[1][first:stop].to(a.dtype)).mT
    return torch.cat([atoms.real, atoms.imag], 1), power(atoms).contiguous()
