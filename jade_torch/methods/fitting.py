"""From directions to everything else that a result holds."""

import torch
from torch import Tensor

from jade_torch.counting.weak_sources import faint, sift
from jade_torch.methods.registry import Method
from jade_torch.model.bound import source_covariances
from jade_torch.model.likelihood import fit_at
from jade_torch.model.linalg import energy, load_diagonal, power
from jade_torch.model.manifold import manifold_of
from jade_torch.model.status import Status
from jade_torch.model.steering import steering
from jade_torch.results.sources import Observation, Sources

# A fit is poor when the noise it implies passes this share of the power: an SNR under 9.5 dB.
_POOR = 0.1


def find_sources(
    method: Method, observed: Observation, K: int, hint: Tensor | None = None, counted: bool = False
) -> Sources:
    """Locate K sources, and fit their amplitudes and error bars, which carry no gradient.

    Args:
        method, observed, K: how, in what, and how many.
        hint: (B, K, D), another start for a method that searches.
        counted: whether K comes from the count, so that no source can be weak.
    """
    array, sky, looks, seen = method.array, method.array.sky, observed.looks, observed.seen
    manifold = manifold_of(array, torch.complex128, seen.Y.device)
    points, status, ambiguous = method.locate(seen._replace(Y=observed.Y), K, hint)
    points, N = sky.clip(points.double(), seen.zoom), array.num_sensors
    status = status.where(points.isfinite().flatten(1).all(-1), Status.NUMERICAL_FAILURE)
    with torch.no_grad():
        Y, signal = seen.Y, seen.Y[..., : observed.signal_columns]
        fit, total, weak = fit_at(manifold, signal, points), energy(signal), points[..., 0] > 2
        if method.searches and not counted:
            sifted, weak = sift(manifold, seen._replace(Y=signal), fit, looks)
            if sifted is not fit.points:
                points, fit = sifted, fit_at(manifold, signal, sifted)
        elif not counted:
            weak = faint(manifold, fit, total, looks)
        misfit = fit.misfit
        fit = fit if signal.shape == Y.shape else fit_at(manifold, Y, points)
        noise = misfit.clamp_min(0) / max(sky.freedom(K, looks), 0.5)
    covariance = source_covariances(fit) * noise[:, None, None, None]
    covariance = load_diagonal(covariance, array.departures.bias**2)
    direction, covariance = sky.reported(points, covariance, seen.zoom)
    with torch.no_grad():
        strength = power(fit.amplitude).sum(-1)
        if Y.shape[-1] == 1:  # the fit's phases refer to the centroid
            origin = direction.new_tensor(-array.positions.mean(0) / array.wavelength)
            toward = direction[..., : len(origin)] * (1 if seen.zoom is None else seen.zoom)
            amplitude = fit.amplitude[..., 0] * steering(origin[None], toward)[:, 0]
        else:  # many columns share no phase
            amplitude = strength.sqrt().to(Y.dtype)
        order = strength.argsort(descending=True, stable=True)
    return Sources(
        direction=direction.take_along_dim(order[..., None], 1),
        covariance=covariance.take_along_dim(order[..., None, None], 1),
        amplitude=amplitude.gather(1, order) / manifold.gain,
        count=torch.full_like(status, K),
        residual=(fit.misfit / N).clamp(0, 1),
        signal_residual=(misfit / total).clamp(0, 1),
        poor_fit=noise * N * looks > _POOR * total,
        status=status,
        ambiguous=ambiguous | (sky.has_mirror(direction) & ~weak).any(-1),
        weak=weak.gather(1, order),
        signal=torch.ones_like(order).cumsum(-1),
    )
