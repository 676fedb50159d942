"""The search's two calls: one for whole sources, and one for their directions alone."""

from functools import lru_cache

import numpy as np
import torch

from jade_torch.model.array import Array
from jade_torch.model.counting.penalty import MARGIN, penalties
from jade_torch.model.counting.rule import Rule
from jade_torch.model.sources import Located, Observation, Sources, sources_at
from jade_torch.runtime import on_host
from jade_torch.search import compiled, records
from jade_torch.search.records import Effort
from jade_torch.search.tables import packed, tables_of

_NONE, _ALL = np.empty(0), np.empty((0, 0), bool)


def search(
    array: Array,
    observed: Observation,
    slots: int,
    effort: Effort = Effort.GLOBAL,
    *,
    counts: bool = False,
    sifts: bool = False,
) -> Sources:
    """The sources of each snapshot, as NumPy arrays.

    Args:
        array, observed: the sensors, and what they heard.
        slots: K, or if it `counts`, the most sources.
        effort: how far to look beyond the starts, or beyond the greedy path if there are none.
        counts: whether to find K too.
        sifts: whether to mark the sources that a count would not have kept.
    """
    if observed.mask is not None:
        observed = observed._replace(mask=on_host(observed.mask))
    found, verdicts = _run(array, observed, slots, effort, counts, sifts)
    return sources_at(
        array,
        observed,
        found["direction"],
        found["covariance"],
        found["amplitude"].copy(),
        found["weak"].copy(),
        nearness_variance=found["nearness_variance"],
        **{name: verdicts[name].copy() for name in verdicts.dtype.names or ()},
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
    array: Array, observed: Observation, slots: int, effort: Effort, counts: bool, sifts: bool
) -> tuple[np.ndarray, np.ndarray]:
    Y = np.ascontiguousarray(on_host(observed.Y), complex)
    B, signal_columns = len(Y), observed.signal_columns or Y.shape[-1]
    frequency = _NONE if observed.frequency is None else observed.frequency
    noise = _NONE if observed.noise is None else np.array(on_host(observed.noise), float)
    given = observed.starts
    starts = np.empty((B, 0, 0, 3)) if given is None else packed(on_host(given))
    asked = slots, effort, counts, sifts, signal_columns, observed.looks
    mask = _ALL if observed.mask is None else np.array(on_host(observed.mask), order="C")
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
    sifts: bool,
    columns: int,
    looks: int,
) -> np.ndarray:
    """One for each number of sensors that may be missing."""
    sky, tasks = array.sky, np.zeros(1 + has_gaps * array.num_sensors, records.TASK)
    for missing in range(len(tasks)):
        reach = sky.identifiable(1, records.MOST_SOURCES + 1, missing)
        reach = reach if counts else min(slots, reach) if missing else slots
        asked = np.zeros(records.TASK["penalty"].shape)
        if reach:
            alarms = rule.false_alarm, knows_noise, missing
            asked[: reach + 2] = penalties(sky, reach + 1, looks, *alarms)
        limits = *rule.floors(array), MARGIN, asked
        tasks[missing] = effort, slots, reach, counts, sifts, columns, looks, *limits
    return tasks
