"""The field that holds no source: diffuse sound, and each sensor's own noise."""

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from jade_torch.model.linalg import energy, eye_like
from jade_torch.runtime import untraced
from jade_torch.toolkit.sound.spectra import Spectrum

Delays = tuple[tuple[float, ...], ...]  # each sensor's position over the speed, in seconds
# Microphones differ, so whitening takes their noise to be at least this share of the diffuse.
LEAST_LOAD = 0.02
_NEIGHBOURS = 31  # bins


class Field(NamedTuple):
    """In each of F bins, a covariance ∝ Γ + load·I, with Γₘₙ = sinc(2f·dₘₙ/c)."""

    values: Tensor  # (F, N): Γ's eigenvalues
    modes: Tensor  # (F, N, N): its eigenvectors
    load: Tensor  # (F, 1)

    @classmethod
    def fit(cls, delays: Delays, spectrum: Spectrum, R: Tensor) -> "Field":
        """The likeliest load for covariances (F, N, N)."""
        values, modes = _coherence(delays, spectrum, R.device)
        seen = ((R.real.double() @ modes) * modes).sum(-2)[:, None]
        loads = torch.logspace(-6, 2, 25, dtype=values.dtype, device=R.device)
        expected = values[:, None] + loads[:, None]
        cost = ((seen / expected).mean(-1) + 1e-30).log() + expected.log().mean(-1)
        # A tone would pass for diffuse sound in its own bins, but not in their neighbours.
        width = min(_NEIGHBOURS, len(R))
        typical = loads[cost.argmin(-1)].unfold(0, width, 1).sort().values[:, (width - 1) // 2]
        nearest = (torch.arange(len(R), device=R.device) - width // 2).clamp(0, len(typical) - 1)
        return cls(values, modes, typical[nearest, None])

    @property
    def dimensions(self) -> Tensor:
        """How many (F, 1) it fills once whitened: N, unless the load was raised."""
        left = (self.values + self.load) / (self.values + self.load.clamp_min(LEAST_LOAD))
        return (left.sum(-1, keepdim=True) / left.amax(-1, keepdim=True)).float()

    def whitener(self, least_load: float = LEAST_LOAD) -> Tensor:
        """W (F, N, N) complex64 that makes rows y·W of this field white."""
        gains = (self.values + self.load.clamp_min(least_load)).rsqrt()
        return (self.modes.float() * gains[:, None].float()).to(torch.complex64)

    def whitener_with(self, background: Tensor) -> Tensor:
        """The same for equal parts of this field and of covariances (F, N, N) of any scale.

        It turns down a steady source that is in them, and so uncovers the others.
        """
        W = self.whitener()
        C = W.mH @ background.conj().to(W.dtype) @ W
        C /= C.diagonal(dim1=1, dim2=2).real.mean(-1).clamp_min(1e-30)[:, None, None]
        root = torch.linalg.cholesky_ex(C.add_(eye_like(C))).L
        return torch.linalg.solve_triangular(root.mH, W, upper=True, left=False)

    def explains(self, R: Tensor, frames: int) -> Tensor:
        """Whether (F, 1) the covariances of so many frames are as near to it as chance would be.

        This is John's test of sphericity: the unevenness of noise is (N ± √2)/frames.
        """
        W, N = self.whitener(0), R.shape[-1]
        white = W.mT @ R.to(W.dtype) @ W
        white /= white.diagonal(dim1=1, dim2=2).real.sum(-1)[:, None, None]
        return ~(N * energy(white) - 1 > min((N + 10) / frames, 0.6 * (N - 1)))[:, None]


@lru_cache(maxsize=2)
@untraced
def _coherence(delays: Delays, spectrum: Spectrum, device: torch.device) -> tuple[Tensor, Tensor]:
    """The eigenvalues (F, N) and eigenvectors (F, N, N) of Γ."""
    points = torch.tensor(delays, dtype=torch.float64, device=device)
    apart = (points[:, None] - points).norm(dim=-1)
    values, modes = torch.linalg.eigh((2 * spectrum.centres(device)[:, None, None] * apart).sinc())
    return values.clamp_min(0), modes
