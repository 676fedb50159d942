"""The Cramér-Rao bound, error bars in angles, and the bias that a blind calibration leaves."""

import math
import warnings
from typing import Literal

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor
from torch.nn.functional import pad

from jade_torch.model.array import AmbiguityWarning, Array, changed, check_array
from jade_torch.model.directions import rest, to_angles, to_direction
from jade_torch.model.geometry import warn_of_gradient
from jade_torch.model.likelihood import Fit, fit_at
from jade_torch.model.linalg import invert, load_diagonal
from jade_torch.model.manifold import manifold_of
from jade_torch.model.sky.base import BARS
from jade_torch.tensors import Values, along_axis, detached, library_of, on_host, transformed


def cramer_rao_bound(
    array: Array | Tensor,
    azimuth: ArrayLike,
    elevation: ArrayLike,
    amplitude: ArrayLike,
    noise_power: ArrayLike,
    *,
    of: Literal["uv", "direction", "distance"] = "uv",
    combine: bool = False,
    distance: ArrayLike | None = None,
) -> Values:
    """The least covariance of an unbiased estimate of each scene, with unknown amplitudes.

    It is given in direction cosines, where those that the array sees stay finite at its horizon.

    Args:
        array: the sensors; or a tensor (N, 2 or 3) of ideal ones' positions in wavelengths, for a
            bound that is a tensor with a gradient in them. That of a line lies along it.
        azimuth, elevation: (..., K) in degrees.
        amplitude: (..., K) complex; or (..., L, K), for L snapshots of each scene.
        noise_power: (...) the variance of each sensor's complex noise.
        of: the first two cosines, all three, or the distance, for an array with a span.
        combine: whether the amplitudes are (..., L, K). It is needed only where they would also
            broadcast against the angles, as for one scene, or for as many scenes as snapshots.
        distance: (..., K) of each source, which an array with a span does not know; by default far.

    Returns:
        Each source's covariance, (..., K, 2, 2) or (..., K, 3, 3), or its distance's variance
        (..., K). For a line, sources are taken to move toward and away from its ends.

    >>> bound = cramer_rao_bound(Array.uca(16, 1.0), [30], [45], [1], noise_power=0.01)
    >>> print(f"{bound[0, 0, 0] ** 0.5:.4f}")
    0.0040
    """
    positions = array if isinstance(array, Tensor) else None
    array = _ideal(array) if isinstance(array, Tensor) else check_array(array)
    for values in (azimuth, elevation, amplitude, noise_power, distance):
        warn_of_gradient(values, "the scene")
    azimuth, elevation = np.broadcast_arrays(on_host(azimuth), on_host(elevation))
    amplitude = np.asarray(on_host(amplitude))
    if not combine:
        try:
            azimuth, elevation, amplitude = np.broadcast_arrays(azimuth, elevation, amplitude)
            amplitude = amplitude[..., None, :] if amplitude.ndim else amplitude
        except ValueError:
            combine = True
    if combine and (amplitude.ndim < 2 or amplitude[..., 0, :].shape != azimuth.shape):
        raise ValueError(
            f"expected an amplitude for each of the angles {azimuth.shape}, or one for each of L "
            f"snapshots of shape (..., L, K); got {amplitude.shape}"
        )
    if azimuth.ndim == 0:
        raise ValueError("expected angles and amplitudes of shape (..., K), got scalars")
    if of not in ("uv", "direction", "distance"):
        raise ValueError(f"the bound is of 'uv', 'direction' or 'distance', got {of!r}")
    if (of == "distance" or distance is not None) and not array.imperfections.span:
        raise ValueError("distances are unknown only to an array with a span: give it `distance=`")
    ranges = np.broadcast_to(np.inf if distance is None else on_host(distance), azimuth.shape)
    given = azimuth, elevation, amplitude, noise_power, ranges if array.imperfections.span else None
    of_direction, of_distance = bound_over_snapshots(array, *given, positions)
    return {"uv": of_direction[..., :2, :2], "direction": of_direction, "distance": of_distance}[of]


def _ideal(positions: Tensor) -> Array:
    with warnings.catch_warnings(action="ignore", category=AmbiguityWarning):  # the bound is local
        return Array(positions.detach())


def bound_over_snapshots(
    array: Array,
    azimuth: NDArray,
    elevation: NDArray,
    amplitude: NDArray,
    noise_power: ArrayLike,
    distance: NDArray | None = None,
    positions: Tensor | None = None,
) -> tuple[Values, Values]:
    """The bounds on unit vectors (..., K, 3, 3) and on any `distance` (..., K).

    They are for L snapshots, of amplitudes (..., L, K). Given the array's own `positions` as a
    tensor, the first has a gradient in them.
    """
    # The bound depends on the amplitudes through their K×K covariance alone.
    signal = np.linalg.qr(amplitude + 0j, mode="r") @ array.steering(azimuth, elevation, distance)
    Y = torch.from_numpy(signal).reshape(-1, *signal.shape[-2:]).mT
    direction = to_direction(*torch.tensor(np.array([azimuth, elevation], float)))
    placed = array.sky.placed(direction, None if distance is None else torch.tensor(distance))
    manifold, rows = manifold_of(array, Y.dtype, Y.device), placed.reshape(len(Y), -1, 3)
    points = array.sky.cosines(rows)
    if positions is not None:
        offsets = pad((positions - positions.detach()).cpu().double(), (0, 3 - positions.shape[1]))
        manifold, signals = manifold.moved(offsets), fit_at(manifold, Y, points).amplitude
        Y = manifold.response(points) @ signals
    # Fitting unit power keeps the curvature clear of the load that guards its inverse.
    size = torch.linalg.vector_norm(Y.detach(), dim=(1, 2), keepdim=True)
    blocks = source_covariances(fit_at(manifold, Y / size, points))
    blocks, noise = blocks / size[..., None] ** 2, np.asarray(on_host(noise_power))[..., None]
    bound = array.sky.covariance(rows, blocks, is_linear=True).reshape(*direction.shape, 3)
    bound = bound * torch.tensor(noise[..., None, None])
    if positions is not None:
        return bound.to(positions.device, torch.result_type(positions, 1.0)), None
    if distance is None or not (span := array.imperfections.span):
        return bound.numpy(), None
    variance = array.sky.nearness_variance(blocks).reshape(distance.shape).numpy() * noise
    return bound.numpy(), variance * (distance**2 / span[0]) ** 2


def source_covariances(fit: Fit) -> Tensor:
    """Each source's block (B, K, m, m) of the inverse Fisher matrix, at unit noise power."""
    inverse, K = invert(load_diagonal(2 * fit.curvature, 1e-12)), fit.points.shape[1]
    blocks = inverse.unflatten(-1, (-1, K)).unflatten(1, (-1, K))
    return blocks.diagonal(dim1=2, dim2=4).permute(0, 3, 1, 2)


def student_factor(residual_dof: Tensor) -> Tensor:
    """On a variance whose noise was measured from so many complex numbers, to first order."""
    return 1 + 1 / residual_dof


def noise_for_bars(
    measured: Tensor, residual_dof: Tensor, stated: Tensor | None, is_few: bool = True
) -> Tensor:
    """Return the noise (B,) that error bars rest on: the `stated` one, unless the array misfits."""
    noise = measured * student_factor(residual_dof) if is_few else measured
    if stated is None:
        return noise
    return stated.where(measured < stated * (1 + 3 / residual_dof**0.5 + 3 / residual_dof), noise)


def broadside_of(direction: Values, covariance: Values, axis: np.ndarray) -> tuple[Values, Values]:
    """Angles (...) from the plane across `axis` (3,), and their standard deviations, in degrees."""
    xp, along = library_of(direction), transformed(direction, axis)
    angle = xp.arctan2(along, rest(along * along))
    # Finite steps, as in `Sky.covariance`, since the angle's slope is infinite at the line's ends.
    at, size = abs(detached(along)), abs(detached(angle))
    step = abs(along_axis(covariance, axis)) ** 0.5
    inward = abs(size - xp.arcsin((at - step).clip(-1, 1)))
    outward = (xp.arcsin((at + BARS * step).clip(-1, 1)) - size) / BARS
    return xp.rad2deg(angle), xp.rad2deg(xp.maximum(inward, outward))


def angle_deviations(direction: Values, covariance: Values) -> tuple[Values, Values]:
    """Standard deviations (...) of azimuth and elevation, in degrees.

    Args:
        direction: (..., 3) unit vectors.
        covariance: (..., 3, 3), of those.
    """
    xp, u, v = library_of(direction), direction[..., 0], direction[..., 1]
    uu, uv, vv = covariance[..., 0, 0], covariance[..., 0, 1], covariance[..., 1, 1]
    squared = (u * u + v * v).clip(1e-24, 1)
    radial = abs(u * u * uu + 2 * u * v * uv + v * v * vv) / squared
    azimuth = xp.rad2deg(xp.sqrt(abs(uu + vv - radial) / squared))
    half_chord = xp.sqrt((radial + abs(covariance[..., 2, 2])).clip(0, 2)) / 2
    return azimuth.clip(0, 180), xp.rad2deg(2 * xp.arcsin(half_chord)).clip(0, 90)


# The error that is left in an array that was learned without known directions.

_TYPICAL = 0.2  # radians: the error of a channel that was never calibrated
_TELLING = 3  # so many errors must be seen, to stand for those that are not


def unseen_bias(array: Array, toward: Tensor) -> float:
    """Estimate the bias that a blind calibration cannot see, toward unit vectors (P, 3).

    The part of the phase errors that tilts the array is taken to be as large as the parts seen.
    Few sensors show few parts or none. The rest count as typical, or as large as the gains' errors.
    """
    nominal, angles, sky = changed(array, array.imperfections.known), to_angles(toward), array.sky
    ratio = array.steering(*angles) * nominal.steering(*angles).conj()
    phases = np.angle(ratio * ratio.sum(-1, keepdims=True).conj())
    N, seen = array.num_sensors, max(array.num_sensors - 1 - sky.num_angles, 0)
    gains = np.abs(ratio).reshape(-1, N).mean(0)
    scatter = np.var(gains / gains.mean(), ddof=1)
    assumed = max(_TELLING - seen, 0) * max(_TYPICAL**2, scatter)
    variance = (N * np.mean(phases**2) + assumed) / max(seen, _TELLING)
    return math.sqrt(variance / N) / (math.sqrt(2) * math.pi * sky.radius)
