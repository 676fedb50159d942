"""Channels that the others do not predict, while they predict each other."""

import numpy as np

from jade_torch.model.counting.penalty import FLOOR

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
    """In double precision. A silent channel is correlated with none."""
    power = R.diagonal(axis1=1, axis2=2).real.astype(float)
    weight = np.where(power > 0, power, np.inf) ** -0.5
    C = R * weight[:, None] * weight[..., None]
    np.einsum("bnn->bn", C)[:] = 1
    return C


def _median(values: np.ndarray) -> np.ndarray:
    """(B, 1) over the channels."""
    ordered, N = np.sort(values), values.shape[-1]
    return (ordered[:, (N - 1) // 2, None] + ordered[:, N // 2, None]) / 2
