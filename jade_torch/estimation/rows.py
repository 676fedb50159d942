"""A batch of snapshots or covariances, with all that a call says of each row."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike

from jade_torch.batching import alike
from jade_torch.estimation.result import Result
from jade_torch.model.counting import MOST_COUNTED
from jade_torch.model.sky.base import Sky
from jade_torch.tensors import Values, on_host

NARROWBAND = 1.05  # the widest ratio between wavelengths that are combined
Colour = tuple[tuple[complex, ...], ...]  # a covariance of noise, over its mean power


class Noise(NamedTuple):
    """The noise that a call states, as a power and a colour for each row."""

    power: np.ndarray  # (B,) the mean over the sensors
    colour: np.ndarray  # (B,) indices into `colours`
    colours: list[Colour | None]  # None is white


class Rows(NamedTuple):
    """B things to estimate. Whatever is not known of them is None.

    Attributes:
        values: snapshots (B, N), as NumPy or torch; or covariances (B, N, N) in complex128.
        wavelength: (B,) in place of the array's own.
        mask: (B, N), True for the sensors that the user says are present.
        left_out: (B, N), True for the channels that were found to be of no use.
        starts: (B, K, 3) directions from which to descend; NaN where there are none.
        noise: as it was stated.
        looks: (B,) how many snapshots each covariance averages; 0 if that is not known.
        scale: (B,) by which those snapshots were divided.
        snapshots: (B, L, N) those snapshots, where a gradient is to reach them.
    """

    values: Values
    wavelength: np.ndarray | None = None
    mask: np.ndarray | None = None
    left_out: np.ndarray | None = None
    starts: np.ndarray | None = None
    noise: Noise | None = None
    looks: np.ndarray | None = None
    scale: np.ndarray | None = None
    snapshots: Values | None = None

    @property
    def are_alike(self) -> bool:
        """Whether all are single snapshots of every sensor, in white noise of unknown power."""
        return self.looks is self.mask is self.left_out is self.noise is None


def flagged(channels: tuple[int, ...], rows: int, num_sensors: int) -> np.ndarray:
    """Return booleans (B, N) that are True at these channels in every row."""
    flags = np.zeros((rows, num_sensors), bool)
    flags[:, channels] = True
    return flags


def numbers_of(flags: ArrayLike) -> tuple[int, ...]:
    """Return the channels at which `flags` (N,) are True."""
    return tuple(np.flatnonzero(flags).tolist())


def sensors_present(y: Any, mask: ArrayLike | None, shape: tuple[int, ...]) -> np.ndarray | None:
    """Return booleans of this `shape`, from `mask` and from `y` if it is a masked array."""
    present = ~np.ma.getmaskarray(y) if isinstance(y, np.ma.MaskedArray) else None
    if mask is None:
        return present
    given = np.asarray(on_host(mask))
    if given.dtype != bool or given.shape[-1:] != shape[-1:] or not _fits(given.shape, shape):
        raise ValueError(
            f"mask must hold True for each sensor that is present, in booleans of shape {shape} or "
            f"({shape[-1]},); got {given.dtype} of shape {given.shape}"
        )
    return np.broadcast_to(given if present is None else given & present, shape)


def with_gaps(y: Values, present: np.ndarray) -> Values:
    """Return `y`, with zeros in place of whatever the missing sensors hold."""
    if isinstance(y, torch.Tensor):
        return y.where(torch.tensor(present, device=y.device), 0)
    return np.where(present, y, 0)


def starting_directions(init: Any, leading: tuple[int, ...], sky: Sky) -> np.ndarray | None:
    """Return directions (B, K, 3) from `init`, for estimates of this `leading` shape."""
    if init is None:
        return None
    given = np.asarray(on_host(init.direction if isinstance(init, Result) else init))
    is_shaped = given.ndim >= 2 and given.shape[-1] == 3 and 0 < given.shape[-2] <= MOST_COUNTED
    if not (given.dtype.kind in "iuf" and is_shaped and _fits(given.shape[:-2], leading)):
        raise ValueError(
            f"init must be a Result, or unit vectors of shape (..., K, 3) with the leading shape "
            f"{leading} or none; got {given.dtype} of shape {given.shape}"
        )
    length = np.linalg.norm(given, axis=-1, keepdims=True)
    if (abs(length - 1) > 0.1).any():
        raise ValueError("init must hold unit vectors, such as a result's direction, and no angles")
    placed = sky.placed(given / length, on_host(getattr(init, "distance", None)))
    return np.broadcast_to(placed, leading + given.shape[-2:]).reshape(-1, *given.shape[-2:])


def wavelengths(
    wavelength: ArrayLike | None, leading: tuple[int, ...], looks: int | None = None
) -> np.ndarray | None:
    """Return a wavelength (B,) for each estimate, which may combine so many `looks`.

    Those may each have their own, and their mean is then taken.
    """
    if wavelength is None:
        return None
    given = np.asarray(on_host(wavelength), float)
    if given.shape in ((), leading):
        return np.broadcast_to(given, leading).ravel()
    if looks is None or given.shape != (*leading, looks):
        each = f"snapshot with shape {leading}"
        each = f"scene or snapshot of {(*leading, looks)}" if looks else each
        raise ValueError(f"expected one wavelength, or one per {each}, got {given.shape}")
    if (given.max(-1) > NARROWBAND * given.min(-1)).any():
        raise ValueError(
            "the wavelength changes by over 5% among snapshots that are to be combined: combine "
            "each band by itself, or drop `combine=`"
        )
    return given.mean(-1).ravel()


def stated_noise(noise: ArrayLike | None, leading: tuple[int, ...], N: int) -> Noise | None:
    """Check the `noise` of estimates of this `leading` shape, each from N sensors."""
    if noise is None:
        return None
    given, B = np.asarray(on_host(noise)), math.prod(leading)
    is_numbers, is_own = given.dtype.kind in "iufc", _fits(given.shape, (*leading, N))
    # With N estimates, (N, N) may be either. Only a covariance is Hermitian.
    if is_numbers and given.shape == (N, N) and (not is_own or _is_hermitian(given)):
        return Noise(np.full(B, given.trace().real / N), np.zeros(B, int), [_colour(given)])
    if not (is_numbers and is_own):
        each = f", those of each estimate, {(*leading, 1)} or {(*leading, N)}" * bool(leading)
        raise ValueError(
            f"`noise=` must be a power, one for each of the {N} sensors{each}, or a covariance of "
            f"shape ({N}, {N}); got {given.dtype} of shape {given.shape}"
        )
    if not ((given.real > 0) & (abs(given.imag) <= 1e-5 * given.real) & np.isfinite(given)).all():
        raise ValueError(_NOT_POSITIVE)
    powers = np.atleast_1d(given.real.astype(float))
    power, colour = powers.mean(-1), np.zeros(powers.shape[:-1], int)
    colours: list[Colour | None] = [None]
    if powers.shape[-1] > 1:
        # Rows that differ only in level, but for rounding, share their whitening.
        shapes = (powers / power[..., None]).astype(np.float32).reshape(-1, N)
        for _, rows in alike(map(bytes, shapes)):
            colour.flat[rows] = len(colours)
            colours.append(_colour(np.diag(powers.reshape(-1, N)[rows[0]])))
    flat = [np.broadcast_to(part, leading).ravel() for part in (power, colour)]
    return Noise(flat[0], flat[1], colours)


_NOT_POSITIVE = (
    "`noise=` must be positive and finite, and a covariance Hermitian and of full rank: average "
    "more snapshots of the noise, or add to its diagonal"
)


def _colour(matrix: np.ndarray) -> Colour | None:
    if not (_is_hermitian(matrix) and np.linalg.eigvalsh(matrix)[0] > 1e-12 * abs(matrix).max()):
        raise ValueError(_NOT_POSITIVE)
    if np.array_equal(matrix, matrix[0, 0] * np.eye(len(matrix))):
        return None
    return tuple(map(tuple, (matrix / matrix.diagonal().real.mean() + 0j).tolist()))


def _is_hermitian(matrix: np.ndarray) -> bool:
    size = np.abs(matrix).max()
    return bool(size < math.inf and np.abs(matrix - matrix.conj().T).max() <= 1e-5 * size)


def _fits(shape: tuple[int, ...], whole: tuple[int, ...]) -> bool:
    pairs = zip(shape[::-1], whole[::-1], strict=False)
    return len(shape) <= len(whole) and all(size in (1, full) for size, full in pairs)
