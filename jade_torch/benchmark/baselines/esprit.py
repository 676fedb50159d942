"""ESPRIT in closed form: on a uniform line or panel, and in a uniform ring's phase modes."""

import math

import torch
from torch import Tensor

from jade_torch.benchmark.baselines.lattice import filled_lattice, smoothed
from jade_torch.benchmark.baselines.music import is_uniform_ring, real_beams
from jade_torch.model.array import Array
from jade_torch.model.linalg import load_diagonal, solve
from jade_torch.solver.esprit import phase_steps

_SUBARRAY = 2 / 3  # of each side, which gives one snapshot about its least error


def check_esprit(array: Array) -> None:
    """Refuse an array that has no invariance to shift."""
    is_ring = is_uniform_ring(array) and array.num_sensors > 4
    if not filled_lattice(array) and (not is_ring or array.departures.is_directional):
        raise ValueError(
            "esprit needs sensors that hear all directions alike, in a uniform line, a uniform "
            "panel or a level uniform ring of 5 or more; use music for this array"
        )


def esprit(array: Array, Y: Tensor, num_sources: int) -> Tensor:
    """Directions (B, K, D) from columns `Y` (B, N, L)."""
    if not (lattice := filled_lattice(array)):
        return _on_ring(array, Y, num_sources)
    subarrays = lattice.subarrays(_SUBARRAY, num_sources)
    signal = _leading(smoothed(array, Y, subarrays), num_sources)
    return array.sky.onto(lattice.points(phase_steps(signal, subarrays.shape[1:])))


def _on_ring(array: Array, Y: Tensor, num_sources: int) -> Tensor:
    """UCA-ESPRIT (Mathews and Zoltowski, 1994). One snapshot holds two sources at most.

    Mode m of a source is aₘ = Jₘ(kr·|μ|)·exp(jm·arg μ), with μ = u + jv. Bessel's recurrence makes
    that 2m/kr·aₘ = μ·aₘ₋₁ + μ̄·aₘ₊₁, and the same holds of the signal subspace with a matrix for μ.
    """
    kr, beams = 2 * math.pi * array.radius, Y.new_tensor(real_beams(array))
    z = beams @ Y
    signal = _leading(torch.cat([z.real, z.imag], -1), num_sources)
    modes = torch.complex(*signal[:, 1:].chunk(2, 1)) / math.sqrt(2)
    modes = torch.cat([-modes[:, :1].conj(), signal[:, :1], modes], 1)
    below, middle, above = modes[:, :-2], modes[:, 1:-1], modes[:, 2:]
    order = 2 / kr * torch.arange(middle.shape[1], device=Y.device)[:, None]
    system = torch.cat([below + above, 1j * (below - above), order * middle], -1)
    normal, size = (system.mH @ system).real, 2 * num_sources
    parts = solve(load_diagonal(normal[:, :size, :size], 1e-12), normal[:, :size, size:])
    mu = torch.linalg.eigvals(torch.complex(*parts.nan_to_num().chunk(2, 1)))
    return array.sky.cosines(torch.stack([mu.real, mu.imag, 0 * mu.real], -1))


def _leading(columns: Tensor, count: int) -> Tensor:
    """A basis (B, M, count) of the signal subspace, whatever the columns' rank."""
    basis = torch.linalg.eigh(columns @ columns.mH)[1].flip(-1)
    return torch.nn.functional.pad(basis, (0, count))[..., :count]
