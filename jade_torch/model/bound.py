"""The deterministic Cramér-Rao bound, and error bars in angles."""

from typing import Literal

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from jade_torch.model.array import Array
from jade_torch.model.directions import height, to_direction
from jade_torch.model.likelihood import Fit, fit_at
from jade_torch.model.linalg import invert, load_diagonal
from jade_torch.model.manifold import manifold_of
from jade_torch.runtime import on_host


def cramer_rao_bound(
    array: Array,
    azimuth: ArrayLike,
    elevation: ArrayLike,
    amplitude: ArrayLike,
    noise_power: ArrayLike,
    *,
    of: Literal["uv", "direction"] = "uv",
) -> NDArray[np.float64]:
    """The least covariance of an unbiased estimate from one snapshot, with unknown amplitudes.

    It is given in direction cosines, where those that the array sees stay finite at its horizon.

    Args:
        array: the sensors.
        azimuth, elevation: (..., K) in degrees.
        amplitude: (..., K) complex.
        noise_power: (...) the variance of each sensor's complex noise.
        of: the first two cosines, or all three.

    Returns:
        Each source's covariance, (..., K, 2, 2) or (..., K, 3, 3). For a line, sources are taken
        to move toward and away from its ends.

    >>> bound = cramer_rao_bound(Array.uca(16, 1.0), [30], [45], [1], noise_power=0.01)
    >>> print(f"{bound[0, 0, 0] ** 0.5:.4f}")
    0.0040
    """
    azimuth, elevation, amplitude = np.broadcast_arrays(
        *map(on_host, (azimuth, elevation, amplitude))
    )
    if azimuth.ndim == 0:
        raise ValueError("expected angles and amplitudes of shape (..., K), got scalars")
    if of not in ("uv", "direction"):
        raise ValueError(f"the bound is of 'uv' or of 'direction', got {of!r}")
    bound = bound_over_snapshots(array, azimuth, elevation, amplitude[..., None, :], noise_power)
    return bound[..., :2, :2] if of == "uv" else bound


def bound_over_snapshots(
    array: Array, azimuth: NDArray, elevation: NDArray, amplitude: NDArray, noise_power: ArrayLike
) -> NDArray[np.float64]:
    """The bound (..., K, 3, 3) on unit vectors, from L snapshots of amplitudes (..., L, K)."""
    # The bound depends on the amplitudes through their K×K covariance alone.
    signal = np.linalg.qr(amplitude + 0j, mode="r") @ array.steering(azimuth, elevation)
    Y = torch.from_numpy(signal).reshape(-1, *signal.shape[-2:]).mT
    direction = to_direction(*torch.tensor(np.array([azimuth, elevation], float)))
    manifold, rows = manifold_of(array, Y.dtype, Y.device), direction.reshape(len(Y), -1, 3)
    # Fitting unit power keeps the curvature clear of the load that guards its inverse.
    size = torch.linalg.vector_norm(Y, dim=(1, 2), keepdim=True)
    blocks = source_covariances(fit_at(manifold, Y / size, array.sky.cosines(rows)))
    blocks = array.sky.covariance(rows, blocks / size[..., None] ** 2, is_linear=True)
    noise = np.asarray(on_host(noise_power))[..., None, None, None]
    return blocks.reshape(*direction.shape, 3).numpy() * noise


def source_covariances(fit: Fit) -> Tensor:
    """Each source's block (B, K, m, m) of the inverse Fisher matrix, at unit noise power."""
    inverse, K = invert(load_diagonal(2 * fit.curvature, 1e-12)), fit.points.shape[1]
    blocks = inverse.unflatten(-1, (-1, K)).unflatten(1, (-1, K))
    return blocks.diagonal(dim1=2, dim2=4).permute(0, 3, 1, 2)


def broadside_of(direction: Tensor, covariance: Tensor, axis: Tensor) -> tuple[Tensor, Tensor]:
    """Angles (...) from the plane across `axis` (3,), and their standard deviations, in degrees."""
    along = direction @ axis
    angle = torch.atan2(along, height(along[..., None])[..., 0])
    # A finite step inward, since the angle's slope is infinite at the line's ends.
    inward = along.detach().abs() - (axis @ covariance @ axis).abs().sqrt()
    return angle.rad2deg(), (angle.detach().abs() - inward.clamp(-1, 1).asin()).abs().rad2deg()


def angle_deviations(direction: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Standard deviations (...) of azimuth and elevation, in degrees.

    Args:
        direction: (..., 3) unit vectors.
        covariance: (..., 3, 3), of those.
    """
    uv, in_plane = direction[..., :2], covariance[..., :2, :2]
    radius = torch.linalg.vector_norm(uv, dim=-1).clamp(1e-12, 1)
    outward = uv / radius[..., None]
    radial = (in_plane * outward[..., None] * outward[..., None, :]).sum((-2, -1)).abs()
    sideways = (in_plane.diagonal(dim1=-2, dim2=-1).sum(-1) - radial).abs()
    chord = (radial + covariance[..., 2, 2].abs()).sqrt()
    elevation = 2 * (chord / 2).clamp_max(1).asin()
    return (sideways.sqrt() / radius).rad2deg().clamp_max(180), elevation.rad2deg().clamp_max(90)
