"""What a run bought: the error before it, after it and of the search, on scenes it left out."""

from collections import defaultdict
from collections.abc import Iterator

import torch
from torch import Tensor

from jade_torch.estimation.doubts import ignoring_doubts
from jade_torch.estimation.estimate import estimate
from jade_torch.model.array import Array
from jade_torch.model.pairing import angular_errors
from jade_torch.solver.ialm import Solver
from jade_torch.training.correcting import Labelled
from jade_torch.training.data import SceneBatches, SceneRanges
from jade_torch.training.labels import unit_vectors
from jade_torch.training.recorded import Recorded

_TAG, _SCENES_IN_A_BATCH = 0x7A14, 40


def left_out(
    array: Array | None, ranges: SceneRanges, data: Recorded | None, batches: int
) -> Iterator[Labelled]:
    """Labelled scenes that no step trained on: new ones, or those of `data` that validate."""
    if data is None:
        source = SceneBatches(array, ranges, _SCENES_IN_A_BATCH, batches, (_TAG,))
        for index in range(batches):
            drawn, K = source.array_and_count(index)
            yield drawn, *source.scenes(drawn, K, index, source.size)
    elif data.labels is not None and array is not None:
        yield array, data.y[data.split[0]], data.labels[data.split[0]]


@torch.no_grad()
@ignoring_doubts()
def comparison(solvers: dict[str, Solver], scenes: Iterator[Labelled], own: Array | None) -> str:
    """A table with a row for each K. The search knows nothing that was learned of `own` array."""
    errors: dict[int, list[Tensor]] = defaultdict(list)
    for array, y, labels in scenes:
        truth, K = unit_vectors(array.sky, labels.double()), labels.shape[1]
        methods = [solver if own else solver.for_array(array) for solver in solvers.values()]
        found = [
            *(estimate(y, each.array, K, method=each) for each in methods),
            estimate(y, array, K),
        ]
        each = [angular_errors(truth, result.direction.double()) for result in found]
        errors[K].append(torch.stack(each, -1).square().mean(1).sqrt())
    if not errors:
        return "The snapshots have no labels, so their errors cannot be measured."
    lines = [
        "Errors in degrees, on scenes that training left out:",
        "sources  scenes  " + "".join(f"{name:>9}: rms  median" for name in (*solvers, "ml")),
    ]
    for K, parts in sorted(errors.items()):
        both = torch.cat(parts)
        cells = (f"{e.square().mean().sqrt():14.2f}{e.median():8.2f}" for e in both.unbind(-1))
        lines.append(f"{K:7}{len(both):8}  {''.join(cells)}")
    return "\n".join(lines)
