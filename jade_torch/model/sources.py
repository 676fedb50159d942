"""What was observed and the sources found in it, in batches, as tensors or NumPy arrays."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from jade_torch.model.array import Array
from jade_torch.model.counting import DEFAULT, Rule
from jade_torch.model.sky.base import Sky
from jade_torch.model.status import Status
from jade_torch.tensors import Values, constant, detached, library_of, transformed

# A fit is poor when the noise it implies passes this share of the power: an SNR under 9.5 dB.
_POOR = 0.1


class Observation(NamedTuple):
    """All that is known of each snapshot.

    Attributes:
        Y: (B, N, L) complex. One snapshot, or the root of a covariance: orthogonal columns, the
            strongest first.
        signal_columns, looks: when noise is measured, so many of the leading columns, or all, count
            as so many snapshots.
        frequency: (B,) over the array's own, as a NumPy array. Only the search heeds it.
        starts: (B, S, k, D) points, S guesses of k sources each, from which the search descends.
            Those that are not finite are left out.
        noise: (B,) its power at each sensor in the unit of Y, if that is known.
        mask: (B, N), True for the sensors that are present. Y is 0 at the others.
        rule: the limits on a count.
    """

    Y: Values
    signal_columns: int | None = None
    looks: int = 1
    frequency: np.ndarray | None = None
    starts: Values | None = None
    noise: Values | None = None
    mask: Values | None = None
    rule: Rule = DEFAULT


class Located(NamedTuple):
    """The directions that a method found, before their amplitudes and error bars."""

    points: Tensor  # (B, K, D)
    status: Tensor  # (B,)
    ambiguous: Tensor  # (B,)


class Sources(NamedTuple):
    """The sources of a batch, strongest first, in float64. Unused slots are NaN."""

    direction: Values  # (B, K, 3) in the user's frame: unit vectors, or those of a `NearSky`
    covariance: Values  # (B, K, 3, 3) of the unit vectors
    amplitude: Values  # (B, K) complex
    count: Values  # (B,)
    residual: Values  # (B,) the share of all the power left unexplained
    signal_residual: Values  # (B,) likewise, of the signal columns
    poor_fit: Values  # (B,)
    status: Values  # (B,)
    ambiguous: Values  # (B,)
    truncated: Values  # (B,)
    weak: Values  # (B, K)
    signal: Values  # (B, K) from 1, shared by sources that carry one signal; 0 in unused slots
    nearness_variance: Values  # (B, K) as in `Sky`


def sources_at(
    array: Array,
    observed: Observation,
    direction: Values,
    covariance: Values,
    amplitude: Values,
    weak: Values,
    *,
    count: Values,
    status: Values,
    residual: Values,
    signal_residual: Values,
    ambiguous: Values,
    truncated: Values,
    nearness_variance: Values = None,
) -> Sources:
    """Complete a fit, in which the phase of each `amplitude` is that at the sensors' centroid."""
    xp, sky, looks = library_of(direction), array.sky, observed.looks
    toward = sky.toward_of(detached(direction))
    if observed.Y.shape[-1] == 1 and array.centroid is not None:
        lead = transformed(toward, array.centroid)
        lead = lead if observed.frequency is None else lead * observed.frequency[:, None]
        amplitude = amplitude * xp.exp(-2j * math.pi * lead)
    covariance = sky.far.widened(toward, covariance)
    if sky.is_two_sided:
        ambiguous = ambiguous | (sky.has_mirror(direction, covariance) & ~weak).any(-1)
    poor_fit = signal_residual > constant(_poor_residuals(sky, looks), signal_residual)[count]
    if observed.mask is not None:
        present = observed.mask.sum(-1)
        poor_fit = signal_residual * present > _POOR * (
            sky.residual_dof(count) - array.num_sensors + present
        ).clip(0.5)
    signal = constant(_numbered(weak.shape[1]), count)[count]
    overall = count, residual, signal_residual, poor_fit, status, ambiguous, truncated
    variance = 0 * toward[..., 0] if nearness_variance is None else nearness_variance
    return Sources(direction, covariance, amplitude, *overall, weak, signal, variance)


@lru_cache(maxsize=64)
def _numbered(slots: int) -> np.ndarray:
    """The signals (slots + 1, slots) of 0, 1, … sources that each carry their own."""
    return np.tri(slots + 1, slots, -1, int) * np.arange(1, slots + 1)


@lru_cache(maxsize=64)
def _poor_residuals(sky: Sky, looks: int) -> np.ndarray:
    """The share of the power over which a fit of 0, 1, … sources is poor."""
    N = len(sky.sensors)
    return _POOR * sky.residual_dof(np.arange(N + 1), looks).clip(0.5) / (N * looks)


def on_device(sources: Sources, device: torch.device) -> Sources:
    """Return the sources as tensors on this device."""
    return Sources(*(torch.as_tensor(part, device=device) for part in sources))


def no_sources(batch: int, slots: int, device: torch.device) -> Sources:
    """Return rows with nothing found and all the power unexplained, which is a poor fit."""
    nan = torch.full((batch, slots, 3, 3), torch.nan, dtype=torch.float64, device=device)
    one, zero = nan.new_ones(batch), torch.zeros(batch, dtype=torch.long, device=device)
    direction, amplitude = nan[..., 0].clone(), torch.complex(nan[..., 0, 0], nan[..., 0, 0])
    flags = zero == 0, zero + Status.NO_SOURCE, zero.bool(), zero.bool(), direction[..., 0] == 0
    signal, variance = zero.new_zeros(batch, slots), nan[..., 0, 0].clone()
    return Sources(direction, nan, amplitude, zero, one, one.clone(), *flags, signal, variance)


def unusable(status: Tensor, slots: int) -> Sources:
    """Return rows with nothing found and nothing measured, for the reasons in `status` (B,)."""
    blank = no_sources(len(status), slots, status.device)
    return blank._replace(
        residual=blank.residual * torch.nan, poor_fit=blank.ambiguous, status=status
    )


def too_few(batch: int, slots: int, device: torch.device) -> Sources:
    """Return rows without an estimate, since too few of their sensors were usable."""
    return unusable(torch.full((batch,), Status.TOO_FEW_SENSORS, device=device), slots)


def padded(sources: Sources, slots: int) -> Sources:
    """Add or drop unused slots, so that the sources have so many."""
    B, K = sources.weak.shape
    if slots == K:
        return sources
    spare = no_sources(B, max(slots - K, 0), sources.weak.device)
    names = "direction", "covariance", "amplitude", "weak", "signal", "nearness_variance"
    pairs = {name: [getattr(sources, name)[:, :slots], getattr(spare, name)] for name in names}
    return sources._replace(**{name: torch.cat(pair, 1) for name, pair in pairs.items()})
