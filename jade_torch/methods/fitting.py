"""From directions to everything else that a result holds."""

import torch
from torch import Tensor

from jade_torch.counting.weak_sources import faint, sift
from jade_torch.methods.registry import Method
from jade_torch.model.array import centroid
from jade_torch.model.bound import source_covariances
from jade_torch.model.likelihood import fit_at
from jade_torch.model.linalg import energy, power
from jade_torch.model.manifold import manifold_of
from jade_torch.model.status import Status
from jade_torch.model.steering import steering
from jade_torch.results.sources import Observation, Sources

# A fit is poor when the noise it implies passes this share of the power: an SNR under 9.5 dB.
_POOR = 0.1


def find_sources(
    method: Method, observed: Observation, K: int, hint: Tensor | None = None, counted: bool = False
) -> Sources:
    """Locate K sources, and fit their amplitudes and error bars. Only `uv` carries a gradient.

    Args:
        method, observed, K: how, in what, and how many.
        hint: (B, K, 2), another start for a method that searches.
        counted: whether K comes from the count, so that no source can be weak.
    """
    array, looks, seen = method.array, observed.looks, observed.seen
    manifold = manifold_of(array, torch.complex128, seen.Y.device)
    uv, status, ambiguous = method.locate(seen._replace(Y=observed.Y), K, hint)
    uv, N = seen.clip(manifold, uv.double()), array.num_sensors
    status = status.where(uv.isfinite().flatten(1).all(-1), Status.NUMERICAL_FAILURE)
    with torch.no_grad():
        Y, signal = seen.Y, seen.Y[..., : observed.signal_columns]
        fit, total, weak = fit_at(manifold, signal, uv), energy(signal), uv[..., 0] > 2
        if method.searches and not counted:
            sifted, weak = sift(manifold, seen._replace(Y=signal), fit, looks)
            if sifted is not fit.uv:
                uv, fit = sifted, fit_at(manifold, signal, sifted)
        elif not counted:
            weak = faint(manifold, fit, total, looks)
        misfit = fit.misfit
        fit = fit if signal.shape == Y.shape else fit_at(manifold, Y, uv)
        noise = misfit.clamp_min(0) / max((N - K) * looks - K, 0.5)
        covariance = source_covariances(fit.curvature) * noise[:, None, None, None]
        strength = power(fit.amplitude).sum(-1)
        if Y.shape[-1] == 1:  # the fit's phases refer to the centroid
            origin = torch.tensor(-centroid(array), device=uv.device)
            amplitude = fit.amplitude[..., 0] * steering(origin[None], uv)[:, 0]
        else:  # many columns share no phase
            amplitude = strength.sqrt().to(Y.dtype)
        order = strength.argsort(descending=True, stable=True)
    if seen.zoom is not None:
        uv, covariance = uv / seen.zoom, covariance / seen.zoom[..., None] ** 2
    return Sources(
        uv=uv.take_along_dim(order[..., None], 1),
        covariance=covariance.take_along_dim(order[..., None, None], 1),
        amplitude=amplitude.gather(1, order) / manifold.gain,
        count=torch.full_like(status, K),
        residual=(fit.misfit / N).clamp(0, 1),
        signal_residual=(misfit / total).clamp(0, 1),
        poor_fit=noise * N * looks > _POOR * total,
        status=status,
        ambiguous=ambiguous,
        weak=weak.gather(1, order),
    )
