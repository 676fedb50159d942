"""Channels that are silent or noise, and those that only seem so."""

import warnings
from collections.abc import Iterable
from functools import lru_cache

import numpy as np
import torch
from numpy.typing import ArrayLike

from jade_torch.batching import alike
from jade_torch.estimation.options import NEED_ALL_SENSORS
from jade_torch.estimation.rows import numbers_of
from jade_torch.estimation.screening.explanations import MOST_SOURCES, residual_of
from jade_torch.estimation.screening.faults import Fault
from jade_torch.model.array import AmbiguityWarning, Array
from jade_torch.model.counting import FLOOR, MOST_COUNTED, signal_rank
from jade_torch.model.geometry import places
from jade_torch.model.likelihood import fit_at
from jade_torch.model.linalg import energy, power
from jade_torch.model.manifold import manifold_of
from jade_torch.model.sky.base import CPU
from jade_torch.model.sky.shape import sky_of
from jade_torch.model.sources import Observation
from jade_torch.model.view import View
from jade_torch.search.ml import locate

# A live channel has at least this share of the median channel's power.
_DEAD = 0.02
# In fewer snapshots, a quiet channel may only be where the sources cancel.
_ENOUGH_SNAPSHOTS = 8


class TooFewChannels(ValueError):
    """Dead channels leave no array."""


def mean_power(pieces: Iterable[np.ndarray]) -> tuple[np.ndarray, int]:
    """Each channel's mean power (N,) over pieces (T, N), with gaps as zeros; and how many rows."""
    total, count = 0.0, 0
    for piece in pieces:
        total += np.square(np.nan_to_num(np.abs(piece), nan=0, posinf=0), dtype=float).sum(0)
        count += len(piece)
    return np.asarray(total) / max(count, 1), count


def dead_channels(channel_power: ArrayLike, num_snapshots: int) -> tuple[int, ...]:
    """The channels whose mean power (N,) over `num_snapshots` shows that they carry no signal."""
    dead = are_dead(np.asarray(channel_power, float)[None], np.array([num_snapshots]))
    return tuple(np.flatnonzero(dead).tolist())


def are_dead(channel_power: np.ndarray, num_snapshots: np.ndarray) -> np.ndarray:
    """Tell which channels (B, N) are dead, from mean powers (B, N) over so many snapshots (B,)."""
    level = np.nan_to_num(channel_power, nan=0, posinf=0)
    falling, live = -np.sort(-level), (level > 0).sum(-1, keepdims=True)
    median = np.take_along_axis(falling, np.hstack([(live - 1) // 2, live // 2]), -1).mean(-1)
    return (level < _DEAD * median[:, None]) & (num_snapshots >= _ENOUGH_SNAPSHOTS)[:, None]


def live_channels(array: Array, dead: tuple[int, ...], method: object = "ml") -> list[int]:
    """The other channels, if `method` can find with them all that the whole array does."""
    live = [channel for channel in range(array.num_sensors) if channel not in dead]
    found = f"dead channels ({', '.join(map(str, dead))})"
    if dead and _dimensions(array.sky.sensors[live]) < _dimensions(array.sky.sensors):
        raise TooFewChannels(
            f"{found} leave too few to tell apart the directions that this array does: check the "
            "wiring and the channels, or give the live channels alone with their positions"
        )
    if dead and method in NEED_ALL_SENSORS:
        raise TooFewChannels(f"{found} break the array that this method needs: use the method 'ml'")
    return live


def check_identifies(array: Array, rank: int, K: int | None, slots: int) -> int:
    """Return as many of the `slots` as the channels that remain can fill from data of this rank."""
    most = array.sky.identifiable(rank, MOST_COUNTED)
    if K is not None and most < K:
        raise TooFewChannels(
            f"the {array.num_sensors} usable sensors identify at most {most} "
            f"source{'s' * (most > 1)} in these data, not {K}: check the channels, or ask for fewer"
        )
    return min(slots, most)


@lru_cache(maxsize=64)
def can_spare(array: Array, channels: tuple[int, ...], method: object = "ml") -> bool:
    """Whether `live_channels` allows these to be left out."""
    try:
        live_channels(array, channels, method)
    except ValueError:
        return False
    return True


def working_array(array: Array, live: list[int]) -> Array | None:
    """The array of the `live` channels, if they still see what all of them do."""
    if not (others := tuple(n for n in range(array.num_sensors) if n not in live)):
        return array
    if not can_spare(array, others):
        return None
    with warnings.catch_warnings(action="ignore", category=AmbiguityWarning):
        return array.subset(live)


def _dimensions(sensors: np.ndarray) -> int:
    """Count the dimensions of the sky of sensors (N, 3). Nearly a line counts as a line."""
    if len(sensors) < 2 or len(places(sensors)) < 2:
        return 0
    sky = sky_of(sensors - sensors.mean(0), View())
    return sky.far.dimensions if sky.axis is None else 1


# Channels that are quiet for a good reason: they face away, or coherent sources cancel there.

_QUIET = 0.05  # a fit must leave under this share of the power, and give a null as little
_NOTHING = 1e-12  # of the loudest channel's power: no receiver has so little noise


@torch.inference_mode()
def are_silent(R: np.ndarray, looks: np.ndarray, array: Array) -> np.ndarray:
    """`are_dead` (B, N) for covariances (B, N, N), but not where a few sources put a null."""
    level, N = R.diagonal(axis1=1, axis2=2).real, array.num_sensors
    silent = are_dead(level, looks)
    faint = silent & (level > _NOTHING * level.max(-1, keepdims=True))
    if not (rows := faint.any(-1) & np.isfinite(R).all((1, 2))).any():
        return silent
    manifold = manifold_of(array, torch.complex128, CPU)
    values, vectors = torch.linalg.eigh(torch.from_numpy(R[rows]))
    excess = (values - values[:, [(N - 1) // 2]]).clamp_min(1e-12 * values[:, -1:])
    Y = (vectors * (N * excess / excess.sum(-1, keepdim=True)).sqrt()[:, None])[..., -MOST_SOURCES:]
    for K in range(1, MOST_SOURCES + 1):
        if K > 1 and array.sky.residual_dof(K) < N / 2:  # so many could put a null anywhere
            break
        residual = residual_of(manifold, Y, K)
        does_fit = energy(residual) < _QUIET * N
        are_nulls = (power(Y - residual).sum(-1) < _QUIET) & does_fit[:, None]
        silent[rows] &= ~are_nulls.numpy()
    return silent


# Channels that the others do not predict, while they predict each other.

# A channel is apart when it shares under this part of what the median channel shares.
_APART = 0.15
# The median channel must share so much of its power, and so many times what chance gives.
_COHERENT, _SURE = 0.25, 6.0
_LOUDER = 5.0  # times the median channel's own noise
_LOADING = 1e-9


def shared_power(R: np.ndarray, looks: np.ndarray) -> np.ndarray:
    """The share (B, N) of each channel's power that the others predict, less that of chance.

    Args:
        R: (B, N, N) finite covariances.
        looks: (B,) how many snapshots each averages.
    """
    own = _own_share(_correlation(R), _LOADING)
    chance = np.minimum((R.shape[-1] - 1) / looks[:, None], 1 - 1e-6)
    return np.clip(1 - own / (1 - chance), 0, 1) * (looks[:, None] >= R.shape[-1])


def are_noisy(R: np.ndarray, looks: np.ndarray) -> np.ndarray:
    """Which channels (B, N) are apart from the rest, or have far more noise of their own.

    The arguments are those of `shared_power`, with silent channels already left out.
    """
    C, N = _correlation(R), R.shape[-1]
    power, own = R.diagonal(axis1=1, axis2=2).real, _own_share(C, _LOADING)
    typical = 1 - _median(own)
    are_coherent = typical > np.maximum(_COHERENT, _SURE * N / looks[:, None])
    # Where coherent sources cancel, a sound channel is apart too, but quiet.
    is_loud = power > _median(power) * (1 - typical / 2)
    are_apart = are_coherent & is_loud & (1 - own - N / looks[:, None] < _APART * typical)

    are_louder = _stand_out(own, power) & (looks[:, None] >= 2 * N)
    if (rows := are_louder.any(-1)).any():
        # With nearly as many sources as sensors, one channel may be hard to predict by chance.
        # Noise of its own shows only against a floor that several eigenvalues share.
        floor = np.linalg.eigvalsh(C[rows])[:, max(N // 3, 1), None].clip(_LOADING)
        are_louder[rows] &= _stand_out(_own_share(C[rows], floor), power[rows])
    return are_apart | are_louder


def best_coherence(cells: np.ndarray) -> np.ndarray:
    """Each channel's highest squared coherence (F, N) with another, less that of chance.

    `cells` (F, L, N) are the L frames of F bins of a sound.
    """
    (_, L, N), C = cells.shape, _correlation(cells.swapaxes(1, 2) @ cells.conj())
    best = (np.abs(C) ** 2 * (1 - np.eye(N))).max(-1)
    chance = min(2 * (1 + np.log(N)) / L, 1 - 1e-6)  # frames overlap, and few of them are loud
    return np.clip((best - chance) / (1 - chance), 0, 1)


def are_noisy_in_sound(coherence: np.ndarray) -> np.ndarray:
    """Which channels (N,) are apart in most of the bins (F, N) where the others are coherent."""
    typical = _median(coherence)
    witnesses = typical[:, 0] > 2 * _COHERENT
    votes = (coherence < 2 * _APART * typical)[witnesses].sum(0)
    return votes > max(witnesses.sum() / 2, 2)


def _stand_out(own: np.ndarray, power: np.ndarray) -> np.ndarray:
    """Both as a share and as a power, so that neither a gain nor a null does it."""
    noise = own * power
    could_be_counted = noise > FLOOR * power.sum(-1, keepdims=True)
    return could_be_counted & (own > _LOUDER * _median(own)) & (noise > _LOUDER * _median(noise))


def _own_share(C: np.ndarray, loading: float | np.ndarray) -> np.ndarray:
    """What a regression on the other channels leaves (B, N) of each, in correlations (B, N, N)."""
    loaded = C + np.asarray(loading)[..., None] * np.eye(C.shape[-1])
    return 1 / np.abs(np.linalg.inv(loaded).diagonal(axis1=1, axis2=2))


def _correlation(R: np.ndarray) -> np.ndarray:
    """Normalise covariances in double precision. A silent channel is correlated with none."""
    power = R.diagonal(axis1=1, axis2=2).real.astype(float)
    weight = np.where(power > 0, power, np.inf) ** -0.5
    C = R * weight[:, None] * weight[..., None]
    np.einsum("bnn->bn", C)[:] = 1
    return C


def _median(values: np.ndarray) -> np.ndarray:
    """Return the median (B, 1) over the channels."""
    ordered, N = np.sort(values), values.shape[-1]
    return (ordered[:, (N - 1) // 2, None] + ordered[:, N // 2, None]) / 2


# A channel's own noise is one more eigenvalue, as a source is. The array's model tells which.

_SMALL = 16  # sensors: the most for which a scene of any number of sources is fitted
_UNEVEN = 1.5  # the most that half of the eigenvalues differ by, where they are all noise
_LOOKS = 1000  # snapshots, beyond which the grid and the array's own errors set a fit's misfit
_HISS = 0.4  # a whitened misfit; noise of its own on one channel leaves more


def confirmed(
    noisy: np.ndarray, R: np.ndarray, looks: np.ndarray, array: Array, heard: list[int]
) -> np.ndarray:
    """`noisy` (B, n), but not where sources in place of that noise fit the whole array better.

    Sources that fill half of the dimensions can leave a sound channel hard to predict.

    Args:
        noisy: from `are_noisy`.
        R, looks: its arguments.
        array, heard: the sensors, and the n of them that `R` holds.
    """
    suspects, noisy, n = np.flatnonzero(noisy.any(-1)), noisy.copy(), len(heard)
    ranks = [
        int(signal_rank(np.linalg.eigvalsh(R[row])[::-1].clip(0), looks[row], n - 1))
        for row in suspects
    ]
    for (rank, _), members in alike(zip(ranks, map(bytes, noisy[suspects]), strict=True)):
        rows = suspects[members]
        rest = np.flatnonzero(~noisy[rows[0]])
        fewer = rank - (n - len(rest))
        if fewer < 1 or 2 * rank < n:
            continue
        whole, without = (working_array(array, [heard[k] for k in ks]) for ks in (range(n), rest))
        if whole is not None and without is not None and rank <= whole.sky.identifiable(rank):
            as_noise = _misfit(without, R[np.ix_(rows, rest, rest)], fewer)
            noisy[rows[_misfit(whole, R[rows], rank) < as_noise]] = False
    for row in np.flatnonzero(noisy.any(-1)) if n <= _SMALL else ():
        values = np.linalg.eigvalsh(R[row])
        has_floor = values[(n - 1) // 2] < _UNEVEN * values[0]
        if not has_floor and (whole := working_array(array, heard)) is not None:
            by_chance = 2 * n**2 / min(looks[row], _LOOKS)
            noisy[row] &= _crowd_misfit(whole, R[row]) > min(by_chance, _HISS)
    return noisy


@torch.inference_mode()
def _crowd_misfit(array: Array, R: np.ndarray) -> float:
    """‖W·(R − M)·Wᴴ‖², where W whitens `R` and M is the nearest scene of uncorrelated sources.

    They may outnumber the sensors, as on a nested array.
    """
    from scipy.optimize import nnls

    values, vectors = np.linalg.eigh(R / R.trace().real)
    W = (vectors / np.sqrt(values.clip(1e-9))).conj().T
    grid = array.sky.grid(min(4 * array.sky.grid_size, 2048), CPU)
    a = (W @ manifold_of(array, torch.complex128, CPU).response(grid).numpy()).T
    parts = np.concatenate([a[..., None] * a.conj()[:, None], [W @ W.conj().T]])
    # The real part of a Hermitian matrix is orthogonal to its imaginary part, so they can be added.
    columns = (parts.real + parts.imag).reshape(len(parts), -1).T
    return float(nnls(columns / np.linalg.norm(columns, axis=0), np.eye(len(R)).ravel())[1] ** 2)


@torch.inference_mode()
def _misfit(array: Array, R: np.ndarray, K: int) -> np.ndarray:
    """The power (B,) that K sources leave of the K leading dimensions of `R`, less their noise."""
    manifold = manifold_of(array, torch.complex128, CPU)
    values, vectors = torch.linalg.eigh(torch.from_numpy(R).to(torch.complex128))
    excess = (values[:, -K:] - values[:, :-K].mean(-1, keepdim=True)).clamp_min(0)
    Y = (vectors[..., -K:] * excess.sqrt()[:, None]).flip(-1)
    points = locate(array, Observation(Y), K).points.nan_to_num()
    return fit_at(manifold, Y, points).misfit.numpy()


# The channels that each of a batch of covariances is better without.


def unusable_channels(
    R: np.ndarray, num_snapshots: np.ndarray, array: Array, method: object, absent: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Find the channels (B, N) of covariances (B, N, N) that are silent, noise, or `absent` (B, N).

    Each averages `num_snapshots` (B,), or 0 if that is unknown. Noise stays in where `method`
    cannot do without it, and each such row gets a cause for doubt (B,).
    """
    causes, are_out, noisy = np.full(len(R), "", object), absent.copy(), np.zeros_like(absent)
    looks = np.where(num_snapshots, num_snapshots, np.inf)
    for _, rows in alike(map(bytes, absent)):
        heard = np.flatnonzero(~absent[rows[0]])
        if (working := working_array(array, heard.tolist())) is not None:
            are_out[np.ix_(rows, heard)] = are_silent(_among(R, rows, heard), looks[rows], working)
    is_finite = np.isfinite(R).all((1, 2))
    for _, rows in alike(map(bytes, are_out)):
        heard, rows = np.flatnonzero(~are_out[rows[0]]), rows[is_finite[rows]]
        if len(heard) > 1:
            among = _among(R, rows, heard)
            found = are_noisy(among, looks[rows])
            noisy[np.ix_(rows, heard)] = confirmed(found, among, looks[rows], array, heard.tolist())
    suspect = np.flatnonzero(noisy.any(-1))
    for _, members in alike(map(bytes, np.hstack([are_out, noisy])[suspect])):
        rows = suspect[members]
        if can_spare(array, numbers_of(are_out[rows[0]] | noisy[rows[0]]), method):
            are_out[rows] |= noisy[rows]
        else:
            causes[rows] = str(Fault("noisy", numbers_of(noisy[rows[0]])))
    return are_out, causes


def _among(R: np.ndarray, rows: np.ndarray, heard: np.ndarray) -> np.ndarray:
    return R[rows] if len(heard) == R.shape[-1] else R[np.ix_(rows, heard, heard)]
