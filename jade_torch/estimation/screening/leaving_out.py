"""The channels that each of a batch of covariances is better without."""

from collections.abc import Sequence

import numpy as np

from jade_torch.batching import alike
from jade_torch.estimation.screening.dead_channels import can_spare
from jade_torch.estimation.screening.faults import Channels, Fault
from jade_torch.estimation.screening.hiss_or_source import confirmed
from jade_torch.estimation.screening.noisy_channels import are_noisy
from jade_torch.estimation.screening.nulls import are_silent
from jade_torch.model.array import Array


def unusable_channels(
    R: np.ndarray,
    num_snapshots: Sequence[int | None],
    array: Array,
    method: object = "ml",
    known: Channels = (),
) -> tuple[np.ndarray, list[str]]:
    """Those (B, N) that are silent, noise or `known` to be bad, in covariances (B, N, N).

    Noise stays in where `method` cannot do without it. Each such row gets a cause for doubt (B,).
    """
    N, causes = array.num_sensors, [""] * len(R)
    looks = np.array([L or np.inf for L in num_snapshots])
    are_out = are_silent(R, looks, array)
    is_finite, noisy = np.isfinite(R).all((1, 2)), np.zeros_like(are_out)
    for _, rows in alike(map(bytes, are_out)):
        heard, rows = np.flatnonzero(~are_out[rows[0]]), rows[is_finite[rows]]
        among = R[rows] if len(heard) == N else R[np.ix_(rows, heard, heard)]
        found = are_noisy(among, looks[rows]) & ~np.isin(heard, known)
        noisy[np.ix_(rows, heard)] = confirmed(found, among, looks[rows], array, heard.tolist())
    noisy[:, list(known)] = ~are_out[:, list(known)]
    suspect = np.flatnonzero(noisy.any(-1))
    for _, members in alike(map(bytes, np.hstack([are_out, noisy])[suspect])):
        rows = suspect[members]
        if can_spare(array, _numbers(are_out[rows[0]] | noisy[rows[0]]), method):
            are_out[rows] |= noisy[rows]
        else:
            for row in rows:
                causes[row] = str(Fault("noisy", _numbers(noisy[row])))
    return are_out, causes


def _numbers(chosen: np.ndarray) -> Channels:
    return tuple(np.flatnonzero(chosen).tolist())
