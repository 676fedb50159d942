"""The calls of the search: for whole sources, for directions alone, and as the module Refine."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor, nn

from jade_torch.model.array import Array
from jade_torch.model.counting import MARGIN, Rule, penalties
from jade_torch.model.directions import lifted
from jade_torch.model.normalise import check_snapshots
from jade_torch.model.pairing import in_order_of
from jade_torch.model.sources import Located, Observation, Sources, sources_at
from jade_torch.model.status import Status
from jade_torch.search import compiled, records
from jade_torch.search.records import MOST_SOURCES, Effort
from jade_torch.search.tables import packed, tables_of
from jade_torch.tensors import exact, on_host

_NONE, _ALL = np.empty(0), np.empty((0, 0), bool)


def search(
    array: Array,
    observed: Observation,
    slots: int,
    effort: Effort = Effort.GLOBAL,
    *,
    counts: bool = False,
    marks_weak: bool = False,
) -> Sources:
    """The sources of each snapshot, as NumPy arrays.

    Args:
        array, observed: the sensors, and what they heard.
        slots: K, or if it `counts`, the most sources.
        effort: how far to look beyond the starts, or beyond the greedy path if there are none.
        counts: whether to find K too.
        marks_weak: whether to mark the sources that a count would not have kept.
    """
    if observed.mask is not None:
        observed = observed._replace(mask=on_host(observed.mask))
    found, verdicts = _run(array, observed, slots, effort, counts, marks_weak)
    return sources_at(
        array,
        observed,
        found["direction"],
        found["covariance"],
        found["amplitude"].copy(),
        found["weak"].copy(),
        nearness_variance=found["nearness_variance"],
        **{name: np.ascontiguousarray(verdicts[name]) for name in records.VERDICT.names or ()},
    )


def locate(array: Array, observed: Observation, K: int, effort: Effort = Effort.GLOBAL) -> Located:
    """The directions of K sources, as tensors beside `observed.Y`."""
    found, verdicts = _run(array, observed, K, effort, False, False)
    sky = array.sky
    points = (
        found["point"][..., : sky.dimensions] if sky.far is sky else sky.cosines(found["direction"])
    )
    parts = points, verdicts["status"], verdicts["ambiguous"]
    return Located(*(torch.from_numpy(part.copy()).to(observed.Y.device) for part in parts))


def _run(
    array: Array, observed: Observation, slots: int, effort: Effort, counts: bool, marks_weak: bool
) -> tuple[np.ndarray, np.ndarray]:
    Y = np.ascontiguousarray(on_host(observed.Y), complex)
    B, signal_columns = len(Y), observed.signal_columns or Y.shape[-1]
    frequency = _NONE if observed.frequency is None else np.array(observed.frequency, float)
    noise = _NONE if observed.noise is None else np.array(on_host(observed.noise), float)
    given = observed.starts
    starts = np.empty((B, 0, 0, 3)) if given is None else packed(on_host(given))
    asked = slots, effort, counts, marks_weak, signal_columns, observed.looks
    mask = _ALL if observed.mask is None else np.array(on_host(observed.mask), bool, order="C")
    tasks = _tasks(array, observed.rule, observed.noise is not None, mask is not _ALL, *asked)
    found, verdicts = np.empty((B, slots), records.SOURCE), np.empty(B, records.VERDICT)
    compiled.run(tables_of(array), tasks, Y, frequency, noise, mask, starts, found, verdicts)
    return found, verdicts


@lru_cache(maxsize=256)
def _tasks(
    array: Array,
    rule: Rule,
    knows_noise: bool,
    has_gaps: bool,
    slots: int,
    effort: Effort,
    counts: bool,
    marks_weak: bool,
    columns: int,
    looks: int,
) -> np.ndarray:
    """Make the record of what is asked, once for each number of sensors that may be missing."""
    sky, tasks = array.sky, np.zeros(1 + has_gaps * array.num_sensors, records.TASK)
    for missing in range(len(tasks)):
        reach = sky.identifiable(1, records.MOST_SOURCES + 1, missing)
        reach = reach if counts else min(slots, reach) if missing else slots
        asked = np.zeros(records.TASK["penalty"].shape)
        if reach:
            alarms = rule.false_alarm, knows_noise, missing
            asked[: reach + 2] = penalties(sky, reach + 1, looks, *alarms)
        limits = *rule.floors(array), MARGIN, asked
        tasks[missing] = effort, slots, reach, counts, marks_weak, columns, looks, *limits
    return tasks


# Refine: the search as a module, to follow the solver.


class Refine(nn.Module):
    """Find the directions that explain the snapshot best, starting from an estimate.

    It is the method `ml` with one more start. It runs on the CPU, gives its answer on the device of
    its input, and passes no gradient.
    """

    def __init__(self, array: Array) -> None:
        super().__init__()
        self.array = array

    @exact
    @torch.no_grad()
    def forward(self, Y: Tensor, uv: Tensor) -> tuple[Tensor, Tensor]:
        """Refine K directions on the L columns of `Y` (..., N, L), at any scale.

        Args:
            Y: the snapshots.
            uv: (..., K, 2) cosines (u, v) of directions above the horizon, or (..., K, 3) unit
                vectors.

        Returns:
            Directions in the same form and order, in float64; and whether the last descent
            converged (...).
        """
        (N, L), (K, width), sky = Y.shape[-2:], uv.shape[-2:], self.array.sky
        check_snapshots(Y.mT.shape, self.array.num_sensors)
        if Y.shape[:-2].numel() != uv.shape[:-2].numel() or not 1 <= K <= MOST_SOURCES:
            raise ValueError(
                f"expected 1 to {MOST_SOURCES} directions for each of the {tuple(Y.shape[:-2])} "
                f"snapshots, got {tuple(uv.shape)}"
            )
        Y, start = Y.reshape(-1, N, L).to(torch.complex128), uv.reshape(-1, K, width).double()
        if L > 1:  # the same covariance, in the form that an observation has
            U, values, _ = torch.linalg.svd(Y.nan_to_num(), full_matrices=False)
            Y = (U * values[:, None]).where(Y.isfinite().all((1, 2), True), torch.nan)
        starts = sky.cosines(lifted(start) if width == 2 else start)[:, None]
        points, status, _ = locate(self.array, Observation(Y, starts=starts), K)
        points = in_order_of(starts[:, 0], points)
        refined = sky.direction(points)[..., :width]
        return refined.reshape(uv.shape), (status == Status.OK).reshape(uv.shape[:-2])
