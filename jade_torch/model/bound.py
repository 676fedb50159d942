"""The deterministic Cramér-Rao bound, and error bars in angles."""

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from jade_torch.model.array import Array
from jade_torch.model.directions import to_cosines
from jade_torch.model.likelihood import fit_at
from jade_torch.model.linalg import invert, load_diagonal
from jade_torch.model.manifold import manifold_of
from jade_torch.runtime import on_host


def cramer_rao_bound(
    array: Array,
    azimuth: ArrayLike,
    elevation: ArrayLike,
    amplitude: ArrayLike,
    noise_power: ArrayLike,
) -> NDArray[np.float64]:
    """The least covariance of an unbiased estimate from one snapshot, with unknown amplitudes.

    It is given in the direction cosines (u, v), where it stays finite at the horizon.

    Args:
        array: the sensors.
        azimuth, elevation: (..., K) in degrees.
        amplitude: (..., K) complex.
        noise_power: (...) the variance of each sensor's complex noise.

    Returns:
        (..., K, 2, 2): each source's covariance of (u, v).

    >>> bound = cramer_rao_bound(Array.uca(16, 1.0), [30], [45], [1], noise_power=0.01)
    >>> print(f"{bound[0, 0, 0] ** 0.5:.4f}")
    0.0040
    """
    azimuth, elevation, amplitude = np.broadcast_arrays(
        *map(on_host, (azimuth, elevation, amplitude))
    )
    if azimuth.ndim == 0:
        raise ValueError("expected angles and amplitudes of shape (..., K), got scalars")
    return bound_over_snapshots(array, azimuth, elevation, amplitude[..., None, :], noise_power)


def bound_over_snapshots(
    array: Array, azimuth: NDArray, elevation: NDArray, amplitude: NDArray, noise_power: ArrayLike
) -> NDArray[np.float64]:
    """`cramer_rao_bound` from L snapshots, whose amplitudes (..., L, K) are all unknown."""
    # The bound depends on the amplitudes through their K×K covariance alone.
    signal = np.linalg.qr(amplitude + 0j, mode="r") @ array.steering(azimuth, elevation)
    uv = to_cosines(*torch.tensor(np.array([azimuth, elevation], float)))
    manifold = manifold_of(array, torch.complex128, uv.device)
    Y = torch.from_numpy(signal).reshape(-1, *signal.shape[-2:]).mT
    # Fitting unit power keeps the curvature clear of the load that guards its inverse.
    size = torch.linalg.vector_norm(Y, dim=(1, 2), keepdim=True)
    curvature = fit_at(manifold, Y / size, uv.reshape(len(Y), -1, 2)).curvature
    blocks = (source_covariances(curvature) / size[..., None] ** 2).reshape(*uv.shape, 2)
    return blocks.numpy() * np.asarray(on_host(noise_power))[..., None, None, None]


def source_covariances(curvature: Tensor) -> Tensor:
    """Each source's block (B, K, 2, 2) of the inverse Fisher matrix, at unit noise power."""
    inverse = invert(load_diagonal(2 * curvature, 1e-12))
    blocks = inverse.unflatten(-1, (2, -1)).unflatten(1, (2, -1))
    return blocks.diagonal(dim1=2, dim2=4).permute(0, 3, 1, 2)


def angle_deviations(uv: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Standard deviations (...) of azimuth and elevation, in degrees.

    Args:
        uv: (..., 2) directions.
        covariance: (..., 2, 2), of (u, v).
    """
    radius = torch.linalg.vector_norm(uv, dim=-1).clamp(1e-12, 1)
    outward = uv / radius[..., None]
    radial = (covariance * outward[..., None] * outward[..., None, :]).sum((-2, -1)).abs()
    sideways = (covariance.diagonal(dim1=-2, dim2=-1).sum(-1) - radial).abs()
    # A finite step inward, since the slope of elevation is infinite at the horizon.
    elevation = (radius - radial.sqrt()).clamp_min(-1).acos() - radius.acos()
    return (sideways.sqrt() / radius).rad2deg().clamp_max(180), elevation.rad2deg().clamp_max(90)
