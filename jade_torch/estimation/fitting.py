"""Amplitudes, error bars and doubts for directions that were found without the search.

All is in PyTorch, so that it stays on the device and never waits for it.
"""

import torch
from torch import Tensor

from jade_torch.model.array import Array
from jade_torch.model.bound import source_covariances, student_factor
from jade_torch.model.counting.penalty import penalties, under_floor
from jade_torch.model.likelihood import fit_at, losses
from jade_torch.model.linalg import energy, load_diagonal, power
from jade_torch.model.manifold import Manifold, manifold_of
from jade_torch.model.sources import Located, Observation, Sources, sources_at
from jade_torch.model.status import Status
from jade_torch.values import constant


def fitted(array: Array, observed: Observation, located: Located, sifts: bool) -> Sources:
    """The sources at the `located` directions, which alone keep their gradient.

    `observed.Y` has ‖Y‖² = N. If it `sifts`, a source is weak where it would fail the count's test
    as the last one added, with none moved.
    """
    sky, looks, Y = array.sky, observed.looks, observed.Y.detach().to(torch.complex128)
    manifold, points = manifold_for(array, observed), sky.clip(located.points.double())
    status = located.status.where(points.isfinite().flatten(1).all(-1), Status.NUMERICAL_FAILURE)
    K, signal = points.shape[1], Y[..., : observed.signal_columns]
    fit, total = fit_at(manifold, signal, points.detach()), energy(signal)
    misfit, weak = fit.misfit.clamp_min(0), points[..., 0] > torch.inf
    if sifts:
        loss, left = losses(fit) / total[:, None], misfit / total
        with_it = cost_of(array, observed, left, K)[:, None]
        without = [cost_of(array, observed, left + each, K - 1) for each in loss.unbind(-1)]
        weak = under_floor(manifold, observed.rule.floors(array), signal, fit, loss)
        weak |= torch.stack(without, -1) < with_it
    fit = fit if signal.shape == Y.shape else fit_at(manifold, Y, points.detach())

    degrees = (sky.freedom(K, looks) - _missing(observed).double()).clamp_min(0.5)
    measured = misfit / degrees
    noise = measured * student_factor(degrees) if Y.shape[-1] == 1 else measured
    if observed.noise is not None:  # it holds, unless the array misfits
        stated = observed.noise / looks
        noise = stated.where(measured < stated * (1 + 3 / degrees**0.5 + 3 / degrees), noise)
    of_tangents = source_covariances(fit) * noise[:, None, None, None]
    # Many columns share no phase.
    strength = power(fit.amplitude).sum(-1)
    amplitude = fit.amplitude[..., 0] if Y.shape[-1] == 1 else strength.sqrt().to(Y.dtype)
    return sources_at(
        array,
        observed,
        *strongest_first(array, points, of_tangents, amplitude / manifold.gain, weak),
        count=torch.full_like(status, K),
        status=status,
        residual=(fit.misfit / array.num_sensors).clamp(0, 1),
        signal_residual=(misfit / total).clamp(0, 1),
        ambiguous=located.ambiguous,
        truncated=torch.zeros_like(located.ambiguous),
    )


def strongest_first(
    array: Array, points: Tensor, of_tangents: Tensor, amplitude: Tensor, *others: Tensor
) -> list[Tensor]:
    """Unit vectors, their covariances, amplitudes and any `others` (B, K), in a result's order."""
    of_tangents = load_diagonal(of_tangents.detach(), array.departures.bias**2)
    order = power(amplitude).argsort(descending=True, stable=True)
    parts = *array.sky.reported(points, of_tangents), amplitude.detach(), *others
    return [
        part.take_along_dim(order.view(*order.shape, *[1] * (part.dim() - 2)), 1) for part in parts
    ]


def cost_of(array: Array, observed: Observation, residual: Tensor, K: int) -> Tensor:
    """What the count minimises (B,), for K sources that leave this share of the power."""
    N, rule, missing = array.num_sensors, observed.rule, _missing(observed)
    asked = [
        penalties(array.sky, K, observed.looks, rule.false_alarm, observed.noise is not None, n)[-1]
        for n in range(1 if observed.mask is None else N)
    ]
    penalty = constant((*map(float, asked), 0.0), residual)[missing]
    if observed.noise is None:
        return residual.clamp_min(1e-10).log() + penalty
    return residual * N / ((N - missing) * observed.noise) + penalty


def manifold_for(array: Array, observed: Observation) -> Manifold:
    """In double precision, and with the gaps of its mask."""
    manifold = manifold_of(array, torch.complex128, observed.Y.device)
    return manifold if observed.mask is None else manifold.with_gaps()


def _missing(observed: Observation) -> Tensor:
    if observed.mask is None:
        return torch.zeros(len(observed.Y), dtype=torch.long, device=observed.Y.device)
    return (~observed.mask).sum(-1)
