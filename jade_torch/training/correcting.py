"""The last part of a run: fit the correction to what the trained layers leave.

It needs many more steps than the layers, and each costs far less. So the scenes are solved once,
from the search's start and from Focus's, and the correction then trains on the answers.
"""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from jade_torch.batching import take
from jade_torch.model.array import Array
from jade_torch.model.normalise import normalise
from jade_torch.model.sky.base import Sky
from jade_torch.model.sources import Observation
from jade_torch.progress import progress_bar
from jade_torch.search.ml import locate
from jade_torch.solver.correction import Correction, Review
from jade_torch.solver.ialm import Solver
from jade_torch.training.data import SceneBatches, SceneRanges
from jade_torch.training.labels import points_of
from jade_torch.training.loss import correction_loss, reviewed
from jade_torch.training.recorded import Recorded

Labelled = tuple[Array, Tensor, Tensor]  # an array, its snapshots (B, N), and their labels
_TAG = 0x7A13  # opens the seeds, as in `data`
_LEARNING_RATE, _WEIGHT_DECAY = 4e-3, 0.05
# For each step of the run, up to a limit, one batch is solved and the correction takes so many.
_MOST_BATCHES, _STEPS_EACH = 1500, 6
_BATCHES_IN_A_STEP = 3
_HELD_OUT, _CHECKS = 8, 10  # one batch in so many says which of so many states to keep


class _Solved(NamedTuple):
    sky: Sky
    seen: Review
    truth: Tensor  # (B, K, D)


def simulated(
    array: Array | None, ranges: SceneRanges, batch_size: int, steps: int, seed: int
) -> Iterator[Labelled]:
    """Batches of two sources or more, each with about as many pairs of sources.

    Three in four keep to the lower SNRs, since a prior has little to add at the others. And pairs
    come closer than the layers could resolve, since those are the ones that leave a ghost.
    """
    low, high = np.min(ranges.snr_db), np.max(ranges.snr_db)
    noisy = replace(ranges, snr_db=(low, low + 0.6 * (high - low)))
    sources = [SceneBatches(array, each, batch_size, 1, (_TAG, seed)) for each in (ranges, noisy)]
    rng = np.random.default_rng((_TAG, seed))
    for index in range(min(steps, _MOST_BATCHES)):
        batches = sources[rng.random() < 0.75]
        drawn, K = batches.array_and_count(index)
        if K > 1:
            yield drawn, *batches.scenes(drawn, K, index, math.ceil(16 * batch_size / K**2), 0)


def recorded(array: Array, data: Recorded, batch_size: int) -> Iterator[Labelled]:
    """The snapshots that train, if they have labels and two sources or more."""
    rows = data.split[1]
    if data.labels is not None and data.num_sources > 1:
        for some in np.array_split(rows, max(len(rows) // (4 * batch_size), _HELD_OUT)):
            yield array, data.y[some], data.labels[some]


def fit_correction(
    solver: Solver, scenes: Iterator[Labelled], steps: int, seed: int, progress: bool
) -> None:
    """Train `solver.correction` in place, on the CPU. It never ends worse on left-out scenes."""
    correction, steps = solver.correction, min(steps, _MOST_BATCHES)
    if correction is None or not any(p.requires_grad for p in correction.parameters()):
        return
    solved = []
    with progress_bar("solving scenes for the correction", steps, progress) as advance:
        for array, y, labels in scenes:
            solved.append(
                _solved(solver if array == solver.array else solver.for_array(array), y, labels)
            )
            advance(1)
    # The batches come in a cycle of K, with which no fixed stride may fall in step.
    rng = np.random.default_rng(seed)
    order, count = rng.permutation(len(solved)), math.ceil(len(solved) / _HELD_OUT)
    held, used = ([solved[n] for n in part] for part in np.split(order, [count]))
    if not used:
        return

    total = _STEPS_EACH * steps
    optimizer = torch.optim.AdamW(
        correction.parameters(), _LEARNING_RATE, weight_decay=_WEIGHT_DECAY
    )
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda step: min((step + 1) / 50, 1 - step / total)
    )
    least, best = math.inf, correction.state_dict()
    with progress_bar("training the correction", total, progress) as advance:
        for step in range(total + 1):
            if step % math.ceil(total / _CHECKS) == 0 or step == total:
                with torch.no_grad():
                    if (loss := float(_loss(correction, held))) < least:
                        least, best = loss, copy.deepcopy(correction.state_dict())
            optimizer.zero_grad()
            chosen = rng.choice(len(used), _BATCHES_IN_A_STEP)
            _loss(correction, [used[n] for n in chosen]).backward()
            if torch.nn.utils.clip_grad_norm_(correction.parameters(), 1.0).isfinite():
                optimizer.step()
            schedule.step()
            advance(1)
    correction.load_state_dict(best)


def _loss(correction: Correction, batches: Sequence[_Solved]) -> Tensor:
    return torch.stack([correction_loss(correction, *batch) for batch in batches]).mean()


@torch.no_grad()
def _solved(solver: Solver, y: Tensor, labels: Tensor) -> _Solved:
    """Every scene from the search's start, and a quarter of them from Focus's, which is dearer."""
    sky, K, y = solver.array.sky, labels.shape[1], normalise(y).y
    truth, some = points_of(sky, labels, len(y)), math.ceil(len(y) / 4)
    start = locate(solver.learned_array, Observation(y[..., None]), K).points
    searched = solver.polish(solver.manifold(y.dtype, y.device), y[..., None], start)
    points = torch.cat([searched, sky.cosines(solver.uncorrected()(y[:some], K).direction)])
    rows = points.isfinite().flatten(1).all(-1).nonzero()[:, 0]
    y, truth, points = take(
        (torch.cat([y, y[:some]]), torch.cat([truth, truth[:some]]), points), rows
    )
    return _Solved(sky, reviewed(solver, y, points), truth)
