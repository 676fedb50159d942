"""The field that holds no source: diffuse sound, and each sensor's own noise."""

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from jade_torch.model.linalg import energy
from jade_torch.runtime import untraced
from jade_torch.sound.spectra import Spectrum

Delays = tuple[tuple[float, ...], ...]  # each sensor's position over the speed, in seconds
# Microphones differ, so whitening takes their noise to be at least this share of the diffuse.
LEAST_LOAD = 0.02
_NEIGHBOURS = 31  # bins
_LOADS = (1e-6, 1e-5, 1e-4, 3e-4, 1e-3, 3e-3, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 100)


class Field(NamedTuple):
    """In each of F bins, a covariance ∝ Γ + load·I, with Γₘₙ = sinc(2f·dₘₙ/c)."""

    values: Tensor  # (F, N): Γ's eigenvalues
    modes: Tensor  # (F, N, N): its eigenvectors
    load: Tensor  # (F, 1)

    @classmethod
    def diffuse(cls, delays: Delays, spectrum: Spectrum, device: torch.device) -> "Field":
        """With the least load."""
        values, modes = coherence(delays, spectrum, device)
        return cls(values, modes, torch.full_like(values[:, :1], LEAST_LOAD))

    @classmethod
    def fit(cls, delays: Delays, spectrum: Spectrum, R: Tensor) -> "Field":
        """The likeliest load for covariances (F, N, N)."""
        values, modes = coherence(delays, spectrum, R.device)
        seen = ((R.real @ modes) * modes).sum(-2)[:, None]
        loads = values.new_tensor(_LOADS)
        expected = values[:, None] + loads[:, None]
        cost = ((seen / expected).mean(-1) + 1e-30).log() + expected.log().mean(-1)
        # A tone would pass for diffuse sound in its own bins, but not in their neighbours.
        width = min(_NEIGHBOURS, len(R))
        typical = loads[cost.argmin(-1)].unfold(0, width, 1).median(-1, keepdim=True).values
        nearest = (torch.arange(len(R), device=R.device) - width // 2).clamp(0, len(typical) - 1)
        return cls(values, modes, typical[nearest])

    def gains(self, least_load: float) -> Tensor:
        """The factors (F, N) that whiten its modes."""
        return (self.values + self.load.clamp_min(least_load)).rsqrt()

    def dimensions(self, least_load: float) -> Tensor:
        """How many (F, 1) it fills once whitened: N, unless the load was raised."""
        left = (self.values + self.load) * self.gains(least_load).square()
        return left.sum(-1, keepdim=True) / left.amax(-1, keepdim=True)

    def whitener(self, least_load: float = 0.0) -> Tensor:
        """Real W (F, N, N) that makes rows y·W of this field white."""
        return self.modes * self.gains(least_load)[:, None]

    def explains(self, R: Tensor, frames: int) -> Tensor:
        """Whether (F, 1) the covariances of so many frames are as near to it as chance would be."""
        W, N = self.whitener().to(R.dtype), R.shape[-1]
        white = W.mT @ R @ W
        unevenness = N * energy(white) / white.diagonal(dim1=1, dim2=2).real.sum(-1).square() - 1
        return ~(unevenness > min((N + 10) / frames + 0.1, 0.6 * (N - 1)))[:, None]


@lru_cache(maxsize=2)
@untraced
def coherence(delays: Delays, spectrum: Spectrum, device: torch.device) -> tuple[Tensor, Tensor]:
    """The eigenvalues (F, N) and eigenvectors (F, N, N) of Γ."""
    points = torch.tensor(delays, dtype=torch.float64, device=device)
    apart = (points[:, None] - points).norm(dim=-1)
    values, modes = torch.linalg.eigh((2 * spectrum.centres(device)[:, None, None] * apart).sinc())
    return values.clamp_min(0), modes
