"""Focus: find where the energy is, so that the iALM constrains T only there.

For small arrays, each step is two real matrix products with a table of the outer products. On a
large one, the first start works in the span of the responses and slopes at the K + 2 strongest
peaks. The whole grid is then taken from its 2048 strongest directions, which are halved at each
step.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from jade_torch.batching import repeated, with_leading_shape
from jade_torch.model.array import Array
from jade_torch.model.linalg import (
    Scalar,
    energy,
    invert_positive,
    is_one,
    load_diagonal,
    times_column,
)
from jade_torch.model.manifold import Dictionary, Manifold, manifold_of
from jade_torch.solver.focus.clusters import SPARE_PEAKS, Focused, in_span, shortlist
from jade_torch.solver.focus.restarts import FixedStarts, MeasuredNoise, Passes, Restarts
from jade_torch.solver.focus.starts import Course, Starts
from jade_torch.solver.schedule import ARRAY_FEATURES, FOCUS_FEATURES, Schedule, array_features
from jade_torch.tensors import exact

STEPS, NOISE_LEVEL, EXPONENT = 12, 0.018, 1.3  # as the solver has them by default
# Bounds on log γ: clear of denormals below, and of a singular Σ in complex64 above.
_LOWEST, _HIGHEST = -25.0, 2.0
# A grid too large to tabulate is cut to this many directions, and halved at each step.
_FIRST_CUT = 2048
_PER_PEAK = 4  # directions kept from a shortlist
# A start's σ is at least this share of Σ's trace, or complex64 could not invert Σ.
_LEAST_LOAD = 1e-6


class _Opening(NamedTuple):
    """What sets one pass apart."""

    gamma: Tensor  # (B, G), up to a factor
    scene: Tensor  # (B, 2 or 5): the features that no step changes
    boost: Scalar  # on σ
    course: Course | None  # of a start

    def at(self, index: Tensor) -> "_Opening":
        """Select each snapshot's own directions, by index (B, J)."""
        course = self.course and self.course._replace(
            perturbation=self.course.perturbation.gather(-1, index)
        )
        return self._replace(gamma=self.gamma.gather(-1, index), course=course)


class Focus(nn.Module):
    """Sparse Bayesian learning on the array's grid. From γ ∝ |aᴴy|², each step takes

        Σ = A·diag(γ)·Aᴴ + σI,    γ ← γ·(|aᴴΣ⁻¹y|²/aᴴΣ⁻¹a)^exponent

    Args:
        array: the sensors.
        steps: how many steps.
        keep: how many directions J to return.
        noise_level: σ, as a share of the power per sensor.
        learnable: whether each step learns its σ, and exponents that bend the update.
        exponent: over 1, it takes fewer steps to the same end.
        passes: how often to run. Later passes take σ from the least misfit so far, those after the
            second start from a scattered γ, and the pass that leaves the least is kept. None runs
            starts in their place: one at `noise_level`, and then, at the noise that it leaves, as
            many as K needs. Where one is enough and that noise is as assumed, no other runs.
        shortlisted: where sensors are many and sources few, weigh only the directions about the
            strongest peaks. Where `passes` is None, the first start does so unless this is False,
            and the others run on the whole grid if it may have missed a source.
        starts: in place of passes, run from as many starts as K needs, and keep the one that leaves
            the least. They have this many sets of constants among them.
        may_wait: whether it may ask the device which snapshots need a second start. Otherwise all
            run one, to the same answers.
        clustered: return, evenly weighted, only the grid's directions about each of the K
            clusters among the J. The nearest to each cluster come first.
    """

    def __init__(
        self,
        array: Array,
        steps: int = STEPS,
        keep: int = 24,
        noise_level: float = NOISE_LEVEL,
        learnable: bool = False,
        *,
        exponent: float = 1.0,
        passes: int | None = 1,
        shortlisted: bool | None = None,
        starts: int | None = None,
        may_wait: bool = True,
        clustered: bool = False,
    ) -> None:
        super().__init__()
        self.array, self.steps, self.keep, self.clustered = array, steps, keep, clustered
        self.restarts: Restarts
        if passes is None:
            starts = starts or 1
            # DDP needs every parameter to be used, so a Focus that learns skips nothing.
            self.restarts = MeasuredNoise(shortlisted, may_wait and not learnable)
        else:
            self.restarts = FixedStarts(shortlisted) if starts else Passes(shortlisted, passes)
        defaults = noise_level, exponent, 1.0, 1.0, 1.0, 1.0
        typical = FOCUS_FEATURES + ARRAY_FEATURES if starts else FOCUS_FEATURES
        self.schedule = Schedule(defaults, steps, learnable, typical)
        self.starts = Starts(starts, steps, len(defaults), learnable) if starts else None

    @exact
    def forward(self, y: Tensor, num_sources: int = 1, manifold: Manifold | None = None) -> Focused:
        """Focus on snapshots `y` (..., N), scaled so that ‖y‖² = N, that hold K sources.

        A solver that learns its array gives the `manifold`; it is otherwise the array's own.
        """
        Y, manifold = y.reshape(-1, y.shape[-1], 1), manifold or self._manifold(y)
        found, centres = self.restarts(self, manifold, Y, num_sources)
        found = _about(manifold, Y, found, centres) if self.clustered else found
        return with_leading_shape(found, y.shape[:-1])

    @property
    def noise_level(self) -> float:
        """σ in the first run, as a share of the power per sensor."""
        return self.schedule.defaults[0]

    def run(
        self,
        Y: Tensor,
        start: Tensor,
        num_sources: int,
        boost: Scalar = 1.0,
        manifold: Manifold | None = None,
    ) -> Focused:
        """One pass over columns `Y` (B, N, L), from γ ∝ `start` (B, G), with σ times `boost`."""
        manifold = manifold or self._manifold(Y)
        scene = self._scene(start, num_sources)
        return self._pass(manifold, Y, _Opening(start, scene, boost, None), num_sources)

    def from_starts(
        self,
        manifold: Manifold,
        Y: Tensor,
        num_sources: int,
        among: range,
        which: Tensor | None = None,
        boost: Scalar = 1.0,
    ) -> Focused:
        """Run `Y` (B, N, L) from each of S starts, in B·S rows of which the start counts fastest.

        Given `which` (B,), snapshot b runs from start `among[which[b]]` alone. σ is multiplied by
        `boost`, a number or (B, 1, 1).
        """
        assert self.starts is not None
        beams = manifold.beam_powers(Y)
        if which is None:
            which = torch.arange(len(among), device=Y.device).repeat(Y.shape[0])
            Y, beams, boost = repeated((Y, beams, boost), len(among))
        scene = self._scene(beams, num_sources)
        gamma, course = self.starts(manifold, beams, scene, among, which)
        return self._pass(manifold, Y, _Opening(gamma, scene, boost, course), num_sources)

    def _manifold(self, like: Tensor) -> Manifold:
        return manifold_of(self.array, like.dtype, like.device)

    def _scene(self, beams: Tensor, num_sources: int) -> Tensor:
        """The features (B, 2 or 5) of every step: K, the power beyond the peak, the array."""
        beyond_peak = 1.02 - beams.amax(-1) / self.array.num_sensors
        given = num_sources, *(array_features(self.array.sky) if self.starts else ())
        K, *others = (torch.full_like(beyond_peak, value) for value in given)
        return torch.stack([K, beyond_peak, *others], -1)

    def _pass(self, manifold: Manifold, Y: Tensor, opening: _Opening, num_sources: int) -> Focused:
        if not self.restarts.shortlists(self.array, num_sources, is_first=opening.course is None):
            found = self._weigh(manifold.grid, Y, opening, self.keep, manifold.has_gaps)
            return found._replace(A=manifold.masked(Y, found.A))
        index, basis = shortlist(manifold, Y, opening.gamma, num_sources)
        near = in_span(manifold.grid.select(index), basis)
        keep = min(self.keep, _PER_PEAK * (num_sources + SPARE_PEAKS))
        found = self._weigh(near, basis.mH @ Y, opening.at(index), keep)
        return found._replace(A=manifold.masked(Y, manifold.response(found.uv)))

    def _weigh(
        self, grid: Dictionary, Y: Tensor, opening: _Opening, keep: int, has_gaps: bool = False
    ) -> Focused:
        start, scene, boost, _ = opening
        log_gamma = (start / start.sum(-1, keepdim=True)).log()
        change, features = torch.zeros_like(log_gamma), None
        pairs = (Y[..., :1] != 0) & (Y[..., :1] != 0).mT if has_gaps else None
        if self.schedule.learnable:  # the noise features are not known before the first step
            features = _with_noise_features(scene, scene.new_ones(scene.shape[0], 5))

        for step in range(self.steps):
            left = max(_FIRST_CUT >> step, 4 * self.keep)
            if grid.outer is None and left < log_gamma.shape[-1]:
                log_gamma, index = log_gamma.topk(left, sorted=False)
                grid, opening = grid.select(index), opening.at(index)
                change = change.gather(-1, index)
            course = opening.course
            sigma, *learned = self.schedule(step, features, course and course.offsets[:, step])
            sigma, gamma = sigma if is_one(boost) else sigma * boost, log_gamma.exp()
            total = gamma.sum(-1)
            if course is not None:
                sigma = sigma + _LEAST_LOAD * self.array.num_sensors * total[:, None, None]
            covariance = grid.covariance(gamma)
            precision = invert_positive(
                load_diagonal(covariance if pairs is None else covariance * pairs, sigma)
            )
            precision = precision if pairs is None else precision * pairs
            whitened = times_column(precision, Y)
            inverse_capon = grid.quadratic(precision).clamp_min(1e-6)
            log_ratio = (grid.beams(whitened) / inverse_capon + 1e-12).log()
            if course is not None:
                log_ratio = torch.addcmul(
                    log_ratio, course.lean[:, step, None], course.perturbation
                )
            if features is None:
                log_gamma = log_gamma.add(log_ratio, alpha=self.schedule.defaults[1])
            else:
                change = _learned_change(learned, log_ratio, inverse_capon, log_gamma, change)
                features = _with_noise_features(
                    scene, _noise_features(Y, whitened, precision, sigma, total)
                )
                log_gamma = log_gamma + change
            log_gamma = log_gamma.clamp(_LOWEST, _HIGHEST)

        kept_log_gamma, index = log_gamma.topk(min(keep, log_gamma.shape[-1]), sorted=False)
        kept, grid_uv = grid.select(index), grid.points.expand(Y.shape[0], -1, -1)
        return Focused(kept.points, kept.atoms, kept_log_gamma, grid_uv, log_gamma, features)

    def extra_repr(self) -> str:
        return f"steps={self.steps}, keep={self.keep}, restarts={type(self.restarts).__name__}"


def _about(manifold: Manifold, Y: Tensor, found: Focused, centres: Tensor) -> Focused:
    """Keep of `found` only the grid's directions that surround the `centres` (B, K, D).

    Their weights are all but equal, since a weak source's own would leave it out of the first W.
    Were they exactly so, rounding would choose among them.
    """
    sky, grid = manifold.sky, manifold.grid
    # Left to choose its mode, `cdist` would ask the size of an exported batch.
    apart = torch.cdist(
        sky.scaled(centres.nan_to_num()),
        sky.scaled(grid.points),
        compute_mode="use_mm_for_euclid_dist",
    )
    near = grid.select(apart.topk(sky.num_angles + 2, largest=False).indices.mT.flatten(1))
    B, J, _ = near.points.shape
    even = torch.linspace(0, -0.02, J, dtype=apart.dtype, device=Y.device).expand(B, J)
    return found._replace(uv=near.points, A=manifold.masked(Y, near.atoms), log_gamma=even)


def whole_sky(manifold: Manifold, y: Tensor, count: int) -> Focused:
    """Stand in for Focus with `count` evenly weighted points over the view, as in the paper."""
    points = manifold.sky.grid(count, y.device).to(manifold.positions).expand(y.shape[0], -1, -1)
    even = torch.zeros_like(points[..., 0])
    return Focused(
        points,
        manifold.masked(y[..., None], manifold.response(points)),
        even,
        points,
        even,
        cues=None,
    )


def _learned_change(
    constants: list[Any], log_ratio: Tensor, inverse_capon: Tensor, log_gamma: Tensor, last: Tensor
) -> Tensor:
    """The change (B, G) of log γ, which is the classical `log_ratio` when every constant is 1.

    The constants are an exponent on the ratio, a momentum, an exponent on aᴴΣ⁻¹a, one on γ itself,
    and a gain. The factors make each about as sensitive as the others, and the exponent on γ
    pivots on log γ = −3, a typical peak.
    """
    exponent, *others = constants
    momentum, on_inverse_capon, on_gamma, gain = torch.cat(others, -1).log().unbind(-1)
    change = torch.addcmul(gain + 0.6 * on_gamma, exponent[:, 0], log_ratio)
    change = torch.addcmul(change, momentum, last)
    change = torch.addcmul(change, on_inverse_capon, inverse_capon.log(), value=0.3)
    return torch.addcmul(change, on_gamma, log_gamma, value=0.2)


def _with_noise_features(scene: Tensor, noise: Tensor) -> Tensor:
    """All the features, with the array's last."""
    return torch.cat([scene[:, :2], noise, scene[:, 2:]], -1)


def _noise_features(
    y: Tensor, whitened: Tensor, precision: Tensor, sigma: Any, total: Tensor
) -> Tensor:
    """Five positive numbers (B, 5) that together estimate the noise.

    A clean scene takes no more dimensions of Σ than it has sources, and leaves little unexplained.
    """
    sigma = sigma.flatten()
    dimensions = y.shape[-2] - sigma * precision.real.diagonal(dim1=-2, dim2=-1).sum(-1)
    surprise = (y.conj() * whitened).real.sum((-2, -1))
    return torch.stack([dimensions, surprise, energy(whitened), sigma, total], -1)
