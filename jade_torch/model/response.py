"""Each sensor's response to a direction: the plane wave, and the gains that multiply it.

Each gives a *jet* (..., 1 + P, K, N) toward cosines (..., K, P): its value, and then its slope
along each axis. Without `slopes`, the jet is (..., 1, K, N).
"""

import math
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor
from torch.nn.functional import pad

from jade_torch.model.linalg import Scalar


def steering(positions: Tensor, toward: Tensor) -> Tensor:
    """aₙ = exp(+j2π pₙ·d), with d toward the source.

    Args:
        positions: (N, P) in wavelengths.
        toward: (..., K, P) the cosines of d along the same axes.

    Returns:
        (..., N, K) complex.
    """
    phase = toward @ (2 * math.pi * positions.mT)
    return torch.complex(phase.cos(), phase.sin()).mT


def rates_of(positions: Tensor) -> Tensor:
    """Return the factors (1 + P, 1, N) that turn `steering` into itself and its slopes."""
    wavenumbers = 2j * math.pi * positions.mT[:, None]
    return torch.cat([torch.ones_like(wavenumbers[:1]), wavenumbers])


# Gains g(d) that depend on direction, and so multiply each sensor's plane wave.

# Coverage is whole within about two reaches of a centre, and gone beyond four.
COVERAGE = 20.0
_NEGLIGIBLE = -40.0  # an exponent, clear of denormals


class Gain(Protocol):
    """A function from direction cosines to a jet."""

    def __call__(self, toward: Tensor, slopes: bool) -> Tensor: ...


def product(first: Tensor, second: Tensor) -> Tensor:
    """The jet of the product of two jets."""
    value, other = first[..., :1, :, :], second[..., :1, :, :]
    if first.shape[-3] == 1:
        return value * other
    slopes = value * second[..., 1:, :, :] + first[..., 1:, :, :] * other
    return torch.cat([value * other, slopes], -3)


class Facing(NamedTuple):
    """g = 1 − b + b·cos(the angle from where the sensor faces)."""

    omnidirectional: Tensor  # (N,): 1 − b
    faces: Tensor  # (N, P): unit vectors, times b

    def __call__(self, toward: Tensor, slopes: bool) -> Tensor:
        value = self.omnidirectional + toward @ self.faces.mT
        return along(self.faces, value, torch.ones_like(value) if slopes else None)


class Near(NamedTuple):
    """A spherical wave over the plane wave from the same direction. Lengths are in wavelengths."""

    offsets: Tensor  # (N, P) of the sensors, from the point that the distance is measured from
    squared: Tensor  # (N,) their whole squared lengths
    distance: float
    wavenumber: Scalar = 2 * math.pi

    def __call__(self, toward: Tensor, slopes: bool) -> Tensor:
        wavefront = toward @ self.offsets.mT, self.squared, 1 / self.distance
        value, by_lead, _ = spherical(*wavefront, self.wavenumber, slopes)
        return along(self.offsets, value, value * by_lead if slopes else None)


def spherical(
    lead: Tensor, squared: Tensor, curvature: Scalar, wavenumber: Scalar, slopes: bool
) -> tuple[Tensor, Any, Any]:
    """A spherical wave over the plane one (..., K, N), and the slopes of its logarithm, or None.

    Those are along the `lead` p·d (..., K, N) of each sensor, whose ‖p‖² is `squared` (N,), and
    along the `curvature` 1/r (..., K, 1).
    """
    gap = curvature * squared - 2 * lead
    ratio = (1 + curvature * gap).clamp_min(1e-6).sqrt()  # of the path to r
    # path − r, without subtracting two large numbers
    phase = -wavenumber * (gap / (1 + ratio) + lead)
    value = torch.complex(phase.cos(), phase.sin()) / ratio
    if not slopes:
        return value, None, None
    growth = (curvature * squared - lead) / ratio
    later = (squared - gap * growth / (1 + ratio)) / (1 + ratio)
    by_lead = curvature / ratio**2 - 1j * wavenumber * (1 - 1 / ratio)
    return value, by_lead, -growth / ratio - 1j * wavenumber * later


class Displaced(NamedTuple):
    """The phase that a sensor gains by being away from its stated place."""

    offsets: Tensor  # (N, P) in wavelengths

    def __call__(self, toward: Tensor, slopes: bool) -> Tensor:
        phase = 2 * math.pi * toward @ self.offsets.mT
        value = torch.complex(phase.cos(), phase.sin())
        return along(self.offsets, value, 2j * math.pi * value if slopes else None)


class Bumps(NamedTuple):
    """J Gaussian bumps and a constant, which all fade away from the centres, however wide."""

    axes: Tensor  # (D, P): the cosines that they depend on
    centres: Tensor  # (J, D)
    width: float
    reach: float

    def __call__(self, toward: Tensor, slopes: bool) -> Tensor:
        """A real jet, with J + 1 in place of N."""
        offsets = (toward @ self.axes.mT)[..., None, :] - self.centres
        squared = offsets.square().sum(-1)[..., None, :, :]
        wide, close = (
            (squared * (-0.5 / size**2)).clamp_min(_NEGLIGIBLE).exp()
            for size in (self.width, self.reach)
        )
        uncovered = (-COVERAGE * close.sum(-1, keepdim=True)).clamp_min(_NEGLIGIBLE).exp()
        wide = pad(wide, (0, 1), value=1)
        value = (1 - uncovered) * wide
        if not slopes:
            return value
        inward = -(offsets @ self.axes).movedim(-1, -3)
        entering = uncovered * (close * inward).sum(-1, keepdim=True) * (COVERAGE / self.reach**2)
        return torch.cat([value, value * pad(inward, (0, 1)) / self.width**2 + wide * entering], -3)


class Measured(NamedTuple):
    """g = 1 + a weighted sum of bumps."""

    bumps: Bumps
    weights: Tensor  # (J + 1, N) complex

    def __call__(self, toward: Tensor, slopes: bool) -> Tensor:
        parts = self.bumps(toward, slopes) @ torch.view_as_real(self.weights).flatten(-2)
        jet = torch.view_as_complex(parts.unflatten(-1, (-1, 2)))
        return torch.cat([jet[..., :1, :, :] + 1, jet[..., 1:, :, :]], -3)


def along(vectors: Tensor, value: Tensor, slope: Tensor | None) -> Tensor:
    """The jet of a function (..., K, N) of each sensor's vector (N, P) times the direction."""
    value = value[..., None, :, :]
    if slope is None:
        return value
    return torch.cat([value, slope[..., None, :, :] * vectors.mT[:, None]], -3)
