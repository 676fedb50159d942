"""What training minimises, with labels and without."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from jade_torch.model.array import Array
from jade_torch.model.bound import source_covariances
from jade_torch.model.likelihood import fit_at
from jade_torch.model.linalg import load_diagonal, solve
from jade_torch.model.manifold import manifold_of
from jade_torch.model.normalise import normalise
from jade_torch.model.pairing import in_order_of, paired_costs, squared_distances
from jade_torch.model.sky.base import Sky
from jade_torch.solver.correction import Correction, Review, review
from jade_torch.solver.focus.clusters import Focused
from jade_torch.solver.focus.starts import TRAINED_STARTS
from jade_torch.solver.ialm import Solver
from jade_torch.solver.schedule import starts_needed
from jade_torch.tensors import full_precision
from jade_torch.training.labels import points_of

# Errors under a source's softness hardly matter, and those over it as their logarithm.
# A solver without rounds does no better than about the first; with them it is two error bars.
_SOFTNESS, _LEAST_SOFTNESS, _ERROR_BARS = 0.01, 1e-4, 2.0
_FOCUS_WEIGHT, _HOPELESS = 0.4, -12.0
# Of the soft minimum over a scene's starts.
_TEMPERATURE = 0.15
# `risk` is quadratic up to so many of a lone source's error bars, and linear beyond.
_QUADRATIC = 4.0
# In the solver's loss, its weight; and the least noise, so that no clean scene outweighs the rest.
_RISK_WEIGHT, _LEAST_NOISE = 0.3, 0.01
# In the correction's loss, the weight of the error bars, and the degrees of their Student's law.
_BARS_WEIGHT, _TAILS = 0.5, 12.0


def direction_loss(found: Tensor, truth: Tensor, softness: Tensor | float = _SOFTNESS) -> Tensor:
    """The mean of log(d² + softness²), over distances between (B, K, D) under the best pairing."""
    return paired_costs((squared_distances(truth, found) + softness**2).log()).mean()


def risk(sky: Sky, errors: Tensor, noise: Tensor) -> Tensor:
    """The mean of √(d²·SNR + c), for `errors` (B, K, D) and a `noise` (B,) of snapshots of power 1.

    A logarithm would forgive the scenes in which a source is lost, which are the ones to learn. A
    square would draw every estimate to the middle, and raise the median error.
    """
    K, N = errors.shape[1], len(sky.sensors)
    lone_source = sky.num_angles * K * noise / (N * (2 * math.pi * sky.radius) ** 2)
    over_bound = sky.scaled(errors).square().sum(-1).mean(-1) / lone_source
    return (over_bound + _QUADRATIC**2).sqrt().mean()


def correction_loss(correction: Correction, sky: Sky, seen: Review, truth: Tensor) -> Tensor:
    """The `risk` of the corrected points, and how unlikely their errors are under their bars."""
    points, covariance = correction.propose(sky, seen)
    errors = in_order_of(points.detach(), truth) - points
    along = sky.local(points, errors).detach()[..., None]
    covariance = load_diagonal(covariance, 1e-12)
    squared = (along * solve(covariance, along)).sum((-2, -1)).abs()
    surprise = covariance.slogdet()[1] + (_TAILS + sky.num_angles) * (squared / _TAILS).log1p()
    # The noise is what the estimate leaves, so the weight of a scene tells nothing of its truth.
    return risk(sky, errors, seen.noise) + _BARS_WEIGHT * surprise.mean() / 2


@torch.no_grad()
def error_bars(array: Array, y: Tensor, truth: Tensor) -> tuple[Tensor, Tensor]:
    """The rms error (B, K, 1) in scaled cosines that the noise (B,) in `y` (B, N) allows."""
    manifold, (K, N) = manifold_of(array, torch.complex128, y.device), (truth.shape[1], y.shape[1])
    fit = fit_at(manifold, normalise(y.to(manifold.dtype)).y[..., None], truth.double())
    variance = source_covariances(fit).diagonal(dim1=-2, dim2=-1).sum(-1, keepdim=True)
    noise = fit.misfit / (N - K)
    return (variance * noise[:, None, None]).abs().sqrt().to(truth.dtype), noise.to(truth.dtype)


def focus_loss(sky: Sky, focused: Focused, truth: Tensor, width: float) -> Tensor:
    """Minus the log (B,) of Focus's share of power within about `width` of each source (B, K, D).

    A source that Focus drops sends no gradient through the head, but it does through this.
    """
    closeness = -(torch.cdist(sky.scaled(truth), sky.scaled(focused.grid_uv)) / width).square() / 2
    # The floor spares the exponentials their slow path through denormals.
    terms = (focused.grid_log_gamma.log_softmax(-1)[:, None] + closeness).clamp_min(-60)
    return -terms.logsumexp(-1).clamp_min(_HOPELESS).mean(-1)


@full_precision()
def starts_loss(solver: Solver, y: Tensor, labels: Tensor) -> Tensor:
    """Focus's part of `loss_of`, if it has starts. Only a scene's best start is charged.

    So each start is free to fail wherever another succeeds, and they learn to differ.
    """
    sky, focus = solver.array.sky, solver.focus
    assert focus is not None
    truth = points_of(sky, labels, len(y)).to(y.dtype.to_real())
    K, manifold = truth.shape[1], solver.manifold(y.dtype, y.device)
    S = min(starts_needed(sky, K), TRAINED_STARTS)
    focused = focus.from_starts(manifold, normalise(y).y[..., None], K, range(S))
    each = focus_loss(sky, focused, truth.repeat_interleave(S, 0), sky.beamwidth / 8).view(-1, S)
    softest = -_TEMPERATURE * ((-each / _TEMPERATURE).logsumexp(-1) - math.log(S))
    return _FOCUS_WEIGHT * softest.mean()


@full_precision()
def loss_of(solver: Solver, y: Tensor, labels: Tensor) -> Tensor:
    """The whole loss of `solver` on snapshots (B, N) with `labels` (B, K, 2 or 3)."""
    sky = solver.array.sky
    truth = points_of(sky, labels, len(y))
    # Where starts compete, the rounds' gradient is too rough for them: it would drown their own.
    with _frozen(solver.focus if _compete(solver, truth.shape[1]) else None):
        solution = solver.uncorrected()(y, truth.shape[1])
    truth = truth.to(solution.uv.dtype)
    width, found = sky.beamwidth / 8, sky.cosines(solution.direction)
    # A solve that fails is charged as one that ends a beam off.
    found = found.where(found.isfinite(), sky.clip(truth + sky.beamwidth))
    bars, noise = error_bars(solver.array, y, truth)
    softness = (_ERROR_BARS * bars).clamp(_LEAST_SOFTNESS, width) if solver.rounds else _SOFTNESS
    loss = direction_loss(sky.scaled(found), sky.scaled(truth), softness)
    if solver.correction is not None:
        # The layers learn all that they can, and the correction what they leave.
        errors = in_order_of(found.detach(), truth) - found
        loss = loss + _RISK_WEIGHT * risk(sky, errors, noise.clamp_min(_LEAST_NOISE))
        seen = reviewed(solver, y, found)
        loss = loss + _RISK_WEIGHT * correction_loss(solver.correction, sky, seen, truth)
    if solver.settings.focus_starts:
        return loss + starts_loss(solver, y, labels)
    return loss + _FOCUS_WEIGHT * focus_loss(sky, solution.focused, truth, width).mean()


def network_loss(network: nn.Module, sky: Sky | None, y: Tensor, labels: Tensor) -> Tensor:
    """The `direction_loss` of a user's network, in the cosines of its solver's `sky` if it has one.

    What comes before that solver may change the snapshots, so their noise sets no softness.
    """
    found = network(y, labels.shape[1]).direction
    if sky is None:
        return direction_loss(found[..., : labels.shape[-1]], labels.to(found))
    truth = points_of(sky, labels, len(y)).to(found)
    return direction_loss(sky.scaled(sky.cosines(found)), sky.scaled(truth))


@torch.no_grad()
def reviewed(solver: Solver, y: Tensor, points: Tensor) -> Review:
    """What the correction sees of `points` (B, K, D) for snapshots (B, N), in their precision."""
    manifold = solver.manifold(torch.complex128, y.device)
    seen = review(manifold, normalise(y.to(manifold.dtype)).y[..., None], points.double())[0]
    return Review(*(part.to(points.dtype) for part in seen))


def brief_loss(solver: Solver, y: Tensor, labels: Tensor) -> Tensor:
    """Return `starts_loss`, or the whole loss where one start and a few rounds make it as cheap."""
    K = labels.shape[1] if labels.dim() == 3 else 1  # `loss_of` refuses any other shape
    return (starts_loss if _compete(solver, K) else loss_of)(solver, y, labels)


def _compete(solver: Solver, num_sources: int) -> bool:
    return bool(solver.settings.focus_starts) and starts_needed(solver.array.sky, num_sources) > 1


@contextmanager
def _frozen(module: nn.Module | None) -> Iterator[None]:
    learning = [p for p in (module.parameters() if module else ()) if p.requires_grad]
    try:
        for parameter in learning:
            parameter.requires_grad_(False)
        yield
    finally:
        for parameter in learning:
            parameter.requires_grad_(True)


# The loss that teaches a solver its array, or trains it where no direction is known.

_NEGLIGIBLE = 1e-4  # of a snapshot's power


@full_precision()
def misfit_loss(solver: Solver, y: Tensor, labels: Tensor | int, through: bool = True) -> Tensor:
    """The mean log share of the power of snapshots (B, N) that their sources leave.

    The sources are at `labels` (B, K, 2 or 3), or for a number K, where the solver finds them. A
    snapshot tells N − K values of the response this way, and only 2K through its directions.
    Gradients pass `through` the solve, or else take its directions as fixed.
    """
    sky, is_blind = solver.array.sky, isinstance(labels, int)
    if isinstance(labels, int):
        with torch.set_grad_enabled(through and torch.is_grad_enabled()):
            points = sky.cosines(solver.uncorrected()(y, labels).direction.nan_to_num())
    else:
        points = points_of(sky, labels, len(y))
    if solver.sensors is not None and solver.training:
        solver.sensors.is_blind.fill_(is_blind)
    manifold = solver.manifold(torch.complex128, y.device)
    fit = fit_at(manifold, normalise(y.to(manifold.dtype)).y[..., None], points.double())
    return (fit.misfit / y.shape[-1] + _NEGLIGIBLE).log().mean().to(y.dtype.to_real())
