"""Levenberg-Marquardt descent of the least-squares misfit, inside the field of view."""

from typing import NamedTuple

import torch
from torch import Tensor

from jade_torch.batching import choose, iterate, map_tensors
from jade_torch.model.likelihood import Fit, fit_at
from jade_torch.model.linalg import Scalar, load_diagonal, solve
from jade_torch.model.manifold import Manifold
from jade_torch.model.sky.base import Sky, Zoom

# The misfit of normalised data is known no better than this.
_ROUNDING = 1e-13
# Hypotheses need only be ranked, so their descents stop early.
ROUGH = 1e-2
# How far a source is pushed to see whether the edge of the view holds it back.
_PROBE = 1e-7


class Seen(NamedTuple):
    """What a search has to explain."""

    Y: Tensor  # (B, N, L) complex, with ‖Y‖² = N
    zoom: Zoom = None

    def repeated(self, times: int) -> "Seen":
        """Each snapshot `times` over, for as many hypotheses."""
        if times == 1:
            return self
        return map_tensors(lambda tensor: tensor.repeat_interleave(times, 0), self)


class _Carry(NamedTuple):
    fit: Fit
    damping: Tensor  # (B, 1, 1), relative to the mean curvature
    target: Tensor  # (B, K, D): the directions to try next


def descend(
    manifold: Manifold,
    seen: Seen,
    points: Tensor,
    steps: int,
    tolerance: float,
    ridge: Scalar = 0.0,
) -> tuple[Fit, Tensor]:
    """Descend from `points` (B, K, D), in double precision.

    A snapshot stops once a step promises less than `tolerance` times its misfit, to which a
    `ridge` ρ adds ρ‖S‖².

    Returns:
        The fit, whose misfit is never above the start's, and whether it converged (B,).
    """
    # A linear model of the response holds for a fraction of a beamwidth.
    sky, reach = manifold.sky, 0.65 * manifold.sky.beamwidth

    def step_with(curvature: Tensor, fit: Fit) -> tuple[Tensor, Tensor]:
        step = solve(curvature, -fit.gradient)
        scale = (reach / torch.linalg.vector_norm(step, torch.inf, -1, keepdim=True)).clamp_max(1)
        return sky.moved(fit.points, step * scale), torch.linalg.vecdot(step, -fit.gradient)

    def propose(fit: Fit, damping: Tensor, seen: Seen) -> tuple[_Carry, Tensor]:
        size = fit.curvature.diagonal(dim1=-2, dim2=-1).mean(-1)[:, None, None] + _ROUNDING
        curvature = load_diagonal(fit.curvature, size * damping)
        moved, promised = step_with(curvature, fit)
        target = sky.clip(moved, seen.zoom)
        if not (sky.is_whole and seen.zoom is None and torch.equal(target, moved)):
            moved, promised = step_with(curvature + size * _wall(sky, seen, fit), fit)
            target = sky.clip(moved, seen.zoom)
        return _Carry(fit, damping, target), ~(promised > tolerance * fit.misfit + _ROUNDING)

    def advance(_: int, carry: _Carry, data: tuple[Seen, Scalar]) -> tuple[_Carry, Tensor]:
        seen, ridge = data
        trial = fit_at(manifold, seen.Y, carry.target, ridge)
        better = trial.misfit < carry.fit.misfit
        if better.all():
            return propose(trial, carry.damping / 5, seen)
        damping = torch.where(better[:, None, None], carry.damping / 5, carry.damping * 6 + 3e-3)
        return propose(choose(better, trial, carry.fit), damping, seen)

    start = fit_at(manifold, seen.Y, sky.clip(points, seen.zoom), ridge)
    first, _ = propose(start, points.new_full((len(points), 1, 1), 1e-3), seen)
    last, converged = iterate(advance, first, (seen, ridge), steps)
    assert converged is not None
    return last.fit, converged


def descend_each(manifold: Manifold, seen: Seen, hypotheses: Tensor, steps: int) -> Fit:
    """Roughly descend `hypotheses` (B, H, K, D). The fit's tensors have leading shape (B, H)."""
    seen = seen.repeated(hypotheses.shape[1])
    fit, _ = descend(manifold, seen, hypotheses.flatten(0, 1), steps, ROUGH)
    return map_tensors(lambda tensor: tensor.unflatten(0, hypotheses.shape[:2]), fit)


def _wall(sky: Sky, seen: Seen, fit: Fit) -> Tensor:
    """A stiff spring (B, mK, mK) on sources that push on the view's edge, to slide along it."""
    push = torch.nn.functional.normalize(
        -fit.gradient.unflatten(-1, (sky.num_angles, -1)), eps=1e-300
    )
    probe = sky.moved(fit.points, _PROBE * push.flatten(1))
    held = sky.slope(fit.points, probe - sky.clip(probe, seen.zoom))
    length = torch.linalg.vector_norm(held, dim=-1, keepdim=True)
    outward = (held / length).where(length > 1e-4 * _PROBE, 0)
    normals = torch.diag_embed(outward.mT).flatten(-3, -2)
    return 1e6 * normals @ normals.mT
