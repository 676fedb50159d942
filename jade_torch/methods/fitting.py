"""Amplitudes, error bars and doubts for directions that were found without the search.

All is in PyTorch, so that it stays on the device and never waits for it.
"""

import torch

from jade_torch.counting.penalty import penalties, under_floor
from jade_torch.model.array import Array
from jade_torch.model.bound import source_covariances
from jade_torch.model.likelihood import fit_at, losses
from jade_torch.model.linalg import energy, load_diagonal, power
from jade_torch.model.manifold import manifold_of
from jade_torch.model.status import Status
from jade_torch.results.sources import Located, Observation, Sources, sources_at


def fitted(array: Array, observed: Observation, located: Located, sifts: bool) -> Sources:
    """The sources at the `located` directions, which alone keep their gradient.

    `observed.Y` has ‖Y‖² = N. If it `sifts`, a source is weak where it would fail the count's test
    as the last one added, with none moved.
    """
    sky, looks, Y = array.sky, observed.looks, observed.Y.detach().to(torch.complex128)
    manifold, points = manifold_of(array, Y.dtype, Y.device), sky.clip(located.points.double())
    status = located.status.where(points.isfinite().flatten(1).all(-1), Status.NUMERICAL_FAILURE)
    K, signal = points.shape[1], Y[..., : observed.signal_columns]
    fit, total = fit_at(manifold, signal, points.detach()), energy(signal)
    misfit, weak = fit.misfit.clamp_min(0), points[..., 0] > torch.inf
    if sifts:
        known, loss = observed.noise is not None, losses(manifold, fit) / total[:, None]
        earlier, asked = penalties(sky, K, looks, observed.rule.false_alarm, known)[-2:].tolist()
        left = (misfit / total if observed.noise is None else observed.noise).clamp_min(1e-12)[
            :, None
        ]
        weak = under_floor(manifold, observed.rule.floors(array), signal, fit, loss)
        weak |= (loss / left if known else (loss / left).log1p()) < asked - earlier
    fit = fit if signal.shape == Y.shape else fit_at(manifold, Y, points.detach())

    degrees = max(sky.freedom(K, looks), 0.5)
    noise = misfit / degrees
    if observed.noise is not None:  # it holds, unless the array misfits
        stated = observed.noise / looks
        noise = stated.where(noise < stated * (1 + 3 / degrees**0.5 + 3 / degrees), noise)
    of_tangents = source_covariances(fit) * noise[:, None, None, None]
    of_tangents = load_diagonal(of_tangents, array.departures.bias**2)
    direction, covariance = sky.reported(points, of_tangents)
    strength = power(fit.amplitude).sum(-1)
    # Many columns share no phase.
    amplitude = fit.amplitude[..., 0] if Y.shape[-1] == 1 else strength.sqrt().to(Y.dtype)
    order = strength.argsort(descending=True, stable=True)
    return sources_at(
        array,
        observed,
        direction.take_along_dim(order[..., None], 1),
        covariance.take_along_dim(order[..., None, None], 1),
        amplitude.gather(1, order) / manifold.gain,
        weak.gather(1, order),
        count=torch.full_like(status, K),
        status=status,
        residual=(fit.misfit / array.num_sensors).clamp(0, 1),
        signal_residual=(misfit / total).clamp(0, 1),
        ambiguous=located.ambiguous,
        truncated=torch.zeros_like(located.ambiguous),
    )
