"""Cheaper explanations of narrowband data than one more source: a sign, an exchange, a speed."""

import math
from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from jade_torch.estimation.screening.faults import Channels, Fault
from jade_torch.model.array import Array
from jade_torch.model.counting import FALSE_ALARM, FLOOR, MARGIN
from jade_torch.model.linalg import energy, orthonormal, power
from jade_torch.model.manifold import Manifold, manifold_of
from jade_torch.model.response import steering
from jade_torch.model.sky.base import CPU, Sky
from jade_torch.model.sources import Observation
from jade_torch.search.ml import locate
from jade_torch.search.records import Effort

_TOLERATED = 1.04  # the factor by which the weather changes the speed of sound
_STEPS = 4
_MOST_PHASES = 2**22  # that a search computes


class Phases(NamedTuple):
    """A wave's *slowness* (D,) is its direction's cosines, times the given speed over its own.

    Attributes:
        u: (B, F, N) complex: what the sensors hold, each weighted by its trust.
        scale: (F,) each frequency, over the one at which the `sky` is measured.
        sky: of the array.
    """

    u: np.ndarray
    scale: np.ndarray
    sky: Sky

    @property
    def positions(self) -> np.ndarray:
        """The sensors' positions (N, D) in wavelengths."""
        return self.sky.positions[:, : self.sky.dimensions]

    def aligned(self, leads: np.ndarray) -> np.ndarray:
        """`u` (B, F, N), less the phases of a wave that is early by `leads` (B, N) wavelengths."""
        return self.u * np.exp(-2j * np.pi * self.scale[:, None] * leads[:, None])

    def searched(self, factors: ArrayLike = 1.0) -> np.ndarray:
        """The best slownesses (B, D) among the sky's points, times each of these `factors`."""
        tried, beams = self._beams(factors)
        return tried[beams.sum(1).argmax(-1)].double().numpy()

    def explained(self, waves: int, factor: float = 1.0) -> float:
        """The power that a few waves explain in the first scene, if each bin takes its best."""
        beams = self._beams(factor)[1][0]
        taken = torch.zeros_like(beams[:, :1])
        for _ in range(waves):
            taken = taken.maximum(beams[:, beams.maximum(taken).sum(0).argmax(), None])
        return float(taken.sum())

    def polished(self, slowness: np.ndarray, in_sky: bool) -> np.ndarray:
        """Gauss-Newton steps from `slowness` (B, D), which keep the given speed if `in_sky`."""
        rate, inverse = 2 * np.pi * self.scale[:, None], np.linalg.pinv(self.positions)
        slowness = self._in_sky(slowness) if in_sky else slowness
        for _ in range(_STEPS):
            aligned = self.aligned(slowness @ self.positions.T)
            turned = aligned * aligned.sum(-1, keepdims=True).conj()
            stiffness = (rate**2 * np.abs(turned)).sum(1).mean(-1, keepdims=True)
            slowness = slowness + (rate * turned.imag).sum(1) / (stiffness + 1e-30) @ inverse.T
            slowness = self._in_sky(slowness) if in_sky else slowness
        return slowness

    def speed_factor(self, slowness: np.ndarray) -> float | None:
        """The true speed over the given one that slownesses (B, D) call for, if it is far from 1.

        To a flat array or a line, a fast wave is only one from higher up.
        """
        lengths = np.linalg.norm(slowness, axis=-1)
        is_solid = self.sky.dimensions == 3
        length = float(np.quantile(lengths, 0.5 if is_solid else 0.8))
        is_far = length > _TOLERATED or (is_solid and length < 1 / _TOLERATED)
        return 1 / max(length, 1e-3) if is_far else None

    def _beams(self, factors: ArrayLike) -> tuple[Tensor, Tensor]:
        """Slownesses (G, D), and the power (B, F', G) toward each in as many bins as is cheap."""
        (_, F, N), sky, factors = self.u.shape, self.sky.unlimited, np.atleast_1d(factors)
        points = sky.grid(min(sky.grid_size, _MOST_PHASES // (N * len(factors))), CPU).numpy()
        tried = torch.tensor(np.concatenate([points * f for f in factors]), dtype=torch.float32)
        u, positions = torch.tensor(self.u, dtype=torch.complex64), tried.new_tensor(self.positions)
        bins = range(0, F, math.ceil(F * N * len(tried) / _MOST_PHASES))
        beams = [u[:, f].conj() @ steering(positions * self.scale[f], tried) for f in bins]
        return tried, power(torch.stack(beams, 1))

    def _in_sky(self, slowness: np.ndarray) -> np.ndarray:
        return self.sky.unlimited.clip(torch.from_numpy(slowness)).numpy()


# The explanations, and the choice among them.

MOST_SOURCES = 3  # that are fitted to find a fault
_SUSPECTS = 8  # channels that fit worst
# An explanation must leave no more than this share of the misfit, however sure it is. Another that
# leaves under so many times as much is its equal.
_DECISIVE, _EQUAL = 0.3, 2.0
_FITTING = 0.1  # a fit that leaves more of the power is a poor one
_DEAF = 0.25  # a channel that carries under this share of what the others predict is noise
_FACTORS = np.geomspace(0.5, 2.5, 15)  # on the slowness


class _Explanation(NamedTuple):
    misfit: float
    cost: float  # complex numbers that it spends
    fault: Fault


@torch.inference_mode()
def explain(array: Array, scenes: np.ndarray, counts: range) -> list[Fault] | None:
    """The one fault, if any, with which few sources fit far better; None if nothing fits at all.

    Args:
        array: the sensors.
        scenes: (B, N, L) the signal columns of B scenes, none of them zero.
        counts: the numbers of sources to try in turn.
    """
    manifold, (B, N, _) = manifold_of(array, torch.complex128, CPU), scenes.shape
    Y = torch.from_numpy(scenes).to(torch.complex128)
    Y = Y * (N / energy(Y)).sqrt()[:, None, None]
    # Repeats of one scene, and columns far under the first, are no further evidence.
    looks, variety = round(_effective_rank(Y[0])), _effective_rank(Y[..., 0].mT)
    plain = math.inf
    for K in counts:
        if (residual_dof := array.sky.residual_dof(K, looks)) <= looks:
            break
        residual = residual_of(manifold, Y, K)
        if energy(residual).sum() < MARGIN * FLOOR * B * N:
            return []
        suspects = sorted(power(residual).sum((0, 2)).topk(min(N, _SUSPECTS)).indices.tolist())
        strays, starts = _strays(manifold, Y, K, suspects)
        tried = [*_rewirings(manifold, Y, K, suspects), *strays]
        # A search that has merely missed two close sources must not blame a channel.
        again = energy(residual_of(manifold, Y, K, starts))
        plain = float(again.minimum(energy(residual)).sum().clamp_min(1e-12))
        if K == 1 and not array.imperfections.facts:
            tried += _other_speed(array, Y)
        # Noise in ν complex numbers lies within a share ρ of a given pattern with a chance of ρ^ν.
        chance = FALSE_ALARM / (len(tried) * array.sky.peaks(-math.log(FALSE_ALARM)) ** 0.5)
        passed = [
            each
            for each in tried
            if each.misfit / plain
            < min(chance ** (1 / max((residual_dof - each.cost * looks) * variety, 0.1)), _DECISIVE)
        ]
        if passed:
            return [_simplest(passed, FLOOR * B * N / 2)]
    return [] if plain < _FITTING * B * N else None


def _simplest(passed: list[_Explanation], negligible: float) -> Fault:
    bound = _EQUAL * min(each.misfit for each in passed) + negligible
    best, *others = sorted(
        (each for each in passed if each.misfit < bound), key=lambda each: (each.cost, each.misfit)
    )
    rivals = tuple(o.fault.channels for o in others if o.cost == best.cost == 1)
    rivals = rivals or tuple(o.fault.channels for o in others if o.fault.kind == best.fault.kind)
    # Only a channel that is surely the one can be left out as noise.
    kind = "mismatched" if rivals and best.fault.kind == "noisy" else best.fault.kind
    return best.fault._replace(kind=kind, rivals=rivals)


def _rewirings(
    manifold: Manifold, Y: Tensor, K: int, suspects: list[int]
) -> Iterator[_Explanation]:
    """One channel inverted, or two exchanged."""
    changes: list[Channels] = [*combinations(suspects, 1), *combinations(suspects, 2)]
    mended = Y.repeat(len(changes), 1, 1, 1)
    for copy, channels in zip(mended, changes, strict=True):
        copy[:, channels] = Y[:, channels[::-1]] * (-1 if len(channels) == 1 else 1)
    misfits = energy(residual_of(manifold, mended.flatten(0, 1), K)).view(len(changes), -1).sum(-1)
    for channels, misfit in zip(changes, misfits.tolist(), strict=True):
        yield _Explanation(misfit, 0, Fault("swapped" if channels[1:] else "inverted", channels))


def _strays(
    manifold: Manifold, Y: Tensor, K: int, suspects: list[int]
) -> tuple[list[_Explanation], Tensor]:
    """One channel that may hold anything; and the sources (B, S, K, D) that the rest then show."""
    kept = 1 - torch.eye(Y.shape[1], dtype=torch.float64)[suspects]
    kept, held = kept.repeat_interleave(len(Y), 0)[..., None], Y.repeat(len(suspects), 1, 1)
    filled = held * kept
    starts = None
    for _ in range(3):
        points = _descended(manifold, filled, K, starts)
        starts = points[:, None]
        A = manifold.response(points)
        predicted = A @ torch.linalg.lstsq(A * kept, held * kept).solution
        filled = held * kept + predicted * (1 - kept)
    # A loud stray channel must not make the others' misfit look small.
    misfits = energy((held - predicted) * kept) / energy(held * kept).clamp_min(1e-30)
    misfits = Y.shape[1] * misfits.view(len(suspects), -1).sum(-1)
    found = []
    for n, misfit, expected in zip(suspects, misfits, predicted.split(len(Y)), strict=True):
        ours, theirs = Y[:, n].flatten(), expected[:, n].flatten()
        sizes = power(ours).sum(), power(theirs).sum()
        is_deaf = power(ours.vdot(theirs)) < _DEAF * sizes[1] * max(sizes)
        found += [_Explanation(float(misfit), 1, Fault("noisy" if is_deaf else "mismatched", (n,)))]
    return found, points.unflatten(0, (len(suspects), -1)).transpose(0, 1)


def _other_speed(array: Array, Y: Tensor) -> Iterator[_Explanation]:
    """One source, beyond the horizon."""
    phases, N = Phases(Y.mT.numpy(), np.ones(Y.shape[-1]), array.sky.far), Y.shape[1]

    def misfits(slowness: np.ndarray) -> np.ndarray:
        beams = phases.aligned(slowness @ phases.positions.T).sum(-1)
        return N - (np.abs(beams) ** 2).sum(-1) / N

    # Aliases, and sources out of view, fit at the given speed too.
    given = phases.polished(phases.searched(), in_sky=True)
    free = phases.polished(phases.searched(_FACTORS), in_sky=False)
    free = np.where((misfits(given) < _EQUAL * misfits(free) + FLOOR * N)[:, None], given, free)
    if factor := phases.speed_factor(free):
        yield _Explanation(float(misfits(free).sum()), 0.5, Fault("speed", value=factor))


def _descended(manifold: Manifold, Y: Tensor, K: int, starts: Tensor | None) -> Tensor:
    """Points (B, K, D), from the best of `starts` (B, S, K, D) or else from the greedy path."""
    observed = Observation(Y, starts=starts)
    return locate(manifold.array, observed, K, Effort.LOCAL).points.nan_to_num()


def residual_of(manifold: Manifold, Y: Tensor, K: int, starts: Tensor | None = None) -> Tensor:
    """What K sources leave of `Y` (B, N, L)."""
    basis = orthonormal(manifold.response(_descended(manifold, Y, K, starts)), 1e-9)
    return Y - basis @ (basis.mH @ Y)


def _effective_rank(columns: Tensor) -> float:
    """How many equal and orthogonal columns these (N, L) amount to."""
    gram = columns.mH @ columns
    return max(float(gram.trace().real ** 2 / power(gram).sum()), 1.0)
