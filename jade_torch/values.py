"""For formulas that serve NumPy arrays and tensors alike, through the names that the two share.

On a few numbers, NumPy takes a fifth of PyTorch's time for each operation.
"""

from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from jade_torch.runtime import untraced

Values = Any  # a NumPy array or a tensor


def library_of(values: Values) -> Any:
    """`numpy` or `torch`."""
    return torch if isinstance(values, Tensor) else np


def constant(numbers: Any, like: Values) -> Values:
    """`numbers`, ready to be combined with `like`, and not to be written to.

    A tensor is made once for each dtype and device, since a copy to a GPU waits for it.
    """
    if not isinstance(like, Tensor):
        return numbers
    if isinstance(numbers, tuple):
        return _on_device(numbers, None, like.dtype, like.device)
    numbers = np.asarray(numbers)
    return _on_device(tuple(numbers.ravel().tolist()), numbers.shape, like.dtype, like.device)


@lru_cache(maxsize=512)
@untraced
def _on_device(
    numbers: tuple, shape: tuple[int, ...] | None, dtype: torch.dtype, device: torch.device
) -> Tensor:
    tensor = torch.tensor(numbers, dtype=dtype, device=device)
    return tensor if shape is None else tensor.view(shape)


def detached(values: Values) -> Values:
    """Without a gradient."""
    return values.detach() if isinstance(values, Tensor) else values


def copied(values: Values) -> Values:
    """In memory of its own."""
    return values.clone() if isinstance(values, Tensor) else values.copy()


def dot(first: Values, second: Values) -> Values:
    """The sum (...) of the products along the last axis of real (..., n)."""
    if isinstance(first, Tensor):
        return (first * second).sum(-1)
    return np.einsum("...i,...i->...", first, second)


def trace(matrices: Values) -> Values:
    """(...) of (..., 3, 3)."""
    return matrices[..., 0, 0] + matrices[..., 1, 1] + matrices[..., 2, 2]


def along_axis(matrices: Values, axis: np.ndarray) -> Values:
    """The quadratic form (...) of `matrices` (..., n, n) at one `axis` (n,)."""
    return transformed(transformed(matrices, axis), axis)


def transformed(vectors: Values, matrix: np.ndarray) -> Values:
    """`vectors` (..., n) times one `matrix` (n, k) or vector (n,)."""
    if isinstance(vectors, Tensor):
        return vectors @ constant(matrix, vectors)
    # NumPy would multiply a stack one small matrix at a time.
    rows = vectors.reshape(-1, len(matrix)).dot(matrix)
    return rows.reshape(vectors.shape[:-1] + matrix.shape[1:])
