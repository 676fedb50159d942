"""The loop behind every iteration in the package: step a batch, and retire what has finished."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import cache
from operator import itemgetter
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

Tree = TypeVar("Tree")  # a tensor with the batch first, None, or a tuple of trees
Key = TypeVar("Key", bound=Hashable)


def map_tensors(function: Callable[..., Tensor], *trees: Any) -> Any:
    """Apply `function` across the matching tensors of trees of one structure."""
    first = trees[0]
    if isinstance(first, Tensor | np.ndarray):
        return function(*trees)
    if not isinstance(first, tuple):
        return first
    leaves = [map_tensors(function, *group) for group in zip(*trees, strict=True)]
    return type(first)(*leaves) if hasattr(first, "_fields") else tuple(leaves)


def take(tree: Tree, rows: Tensor | np.ndarray) -> Tree:
    """The given rows of every tensor."""
    if isinstance(rows, np.ndarray):
        return map_tensors(lambda tensor: tensor[rows], tree)
    return map_tensors(lambda tensor: tensor.index_select(0, rows), tree)


def repeated(tree: Tree, times: int) -> Tree:
    """Each row of every tensor, so many `times` in succession."""
    return tree if times == 1 else map_tensors(lambda rows: rows.repeat_interleave(times, 0), tree)


def along(tensor: Tensor, index: Tensor, dim: int) -> Tensor:
    """Gather as `take_along_dim` does, but leave an exported batch's size free."""
    shape = list(tensor.shape)
    shape[dim] = index.shape[dim]
    return tensor.gather(dim, index.expand(shape))


def concatenate(trees: Sequence[Tree]) -> Tree:
    """Join batches."""
    return trees[0] if len(trees) == 1 else map_tensors(lambda *parts: torch.cat(parts), *trees)


def in_parts(tree: tuple, rows: int) -> list[Any]:
    """Batches of at most so many `rows`, from a tuple that begins with a tensor."""
    count = tree[0].shape[0]
    if not isinstance(count, int) or count <= rows:  # an exported batch has no size yet
        return [tree]
    spans = (slice(first, first + rows) for first in range(0, count, rows))
    return [map_tensors(itemgetter(span), tree) for span in spans]


def alike(keys: Iterable[Key]) -> list[tuple[Key, np.ndarray]]:
    """Each distinct key, with the rows that have it, in the order in which they first come."""
    groups = defaultdict(list)
    for row, key in enumerate(keys):
        groups[key].append(row)
    return [(key, np.array(rows)) for key, rows in groups.items()]


def in_order(parts: Sequence[tuple[np.ndarray, Tree]]) -> Tree:
    """One batch, from parts that each come with the rows that they are to fill."""
    rows, trees = zip(*parts, strict=True)
    return take(concatenate(trees), np.concatenate(rows).argsort())


def with_leading_shape(tree: Tree, leading: tuple[int, ...]) -> Tree:
    """Give every tensor the `leading` shape in place of its batch axis."""
    if len(leading) == 1:
        return tree
    return map_tensors(lambda tensor: tensor.reshape((*leading, *tensor.shape[1:])), tree)


def choose(mask: Tensor, chosen: Tree, otherwise: Tree) -> Tree:
    """Rows of `chosen` where `mask` (B,) holds, and rows of `otherwise` elsewhere."""
    return map_tensors(
        lambda a, b: torch.where(mask.view(-1, *[1] * (a.dim() - 1)), a, b), chosen, otherwise
    )


@cache
def reuse_freed_memory() -> None:
    """Spare a batch a third of its time, which goes on page faults in fresh temporaries.

    glibc hands every large block back to the system, until it has seen a larger one freed. This
    one is never touched, so it takes no memory.
    """
    torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")


def on_rows(mask: Tensor, change: Callable[[Tree, Tensor], Tree], tree: Tree, data: Tensor) -> Tree:
    """Apply `change(tree, data)` to the rows of `tree` where `mask` (B,) holds."""
    rows = mask.nonzero()[:, 0]
    if len(rows) == 0:
        return tree
    changed = change(*take((tree, data), rows))
    return map_tensors(lambda old, new: old.index_copy(0, rows, new), tree, changed)


class Retirement:
    """Takes the rows that have finished out of a batch, and puts them back at the end.

    So a row's answer does not depend on the others, and a finished row costs nothing more.
    """

    def __init__(self) -> None:
        self._retired: list[Any] = []
        self.rows: Any = slice(None)  # where the rows that are still running began

    def retire(self, finished: Tensor, results: Tree, data: Any) -> tuple[Tree, Any] | None:
        """Keep the `results` of the rows that have `finished` (B,), and return the other rows.

        If there are no others, it keeps nothing and returns None. It waits for the device.
        """
        if (count := int(finished.sum())) == len(finished):
            return None
        if count:
            if not self._retired:
                self.rows = torch.arange(len(finished), device=finished.device)
            running, done = finished.argsort(stable=True).tensor_split([len(finished) - count])
            self._retired.append(take((self.rows, results), done))
            self.rows, results, data = take((self.rows, results, data), running)
        return results, data

    def rejoined(self, results: Tree) -> Tree:
        """The whole batch in its first order, given the `results` of the rows that ran last."""
        if not self._retired:
            return results
        order, results = concatenate([*self._retired, (self.rows, results)])
        return take(results, order.argsort())


def iterate(
    step: Callable[[int, Tree, Any], tuple[Tree, Tensor | None]],
    state: Tree,
    data: Any,
    limit: int,
) -> tuple[Tree, Tensor | None]:
    """Repeat `state, finished = step(index, state, data)` up to `limit` times.

    A row retires once it is `finished` (B,). A step that returns None instead runs to the limit,
    and the loop then never waits for the device.

    Returns:
        Each row's last state, and whether it finished (B,), or None if no step said.
    """
    retirement, finished = Retirement(), None
    for index in range(limit):
        state, finished = step(index, state, data)
        if finished is None:
            continue
        if (running := retirement.retire(finished, (state, finished), data)) is None:
            break
        (state, finished), data = running
    return retirement.rejoined((state, finished))
