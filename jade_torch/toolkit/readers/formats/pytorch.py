"""What `torch.save` wrote: a tensor, or dictionaries of them. Nothing else is unpickled."""

import pickle
from pathlib import Path
from typing import Any

from jade_torch.toolkit.readers.errors import Refusal
from jade_torch.toolkit.readers.variable import Variables, numeric_fields


def read(path: Path) -> Variables:
    import torch

    def plain(value: Any) -> Any:
        if isinstance(value, list | tuple):
            value = dict(enumerate(value))
        if isinstance(value, dict):
            return {name: plain(member) for name, member in value.items()}
        if isinstance(value, torch.Tensor):
            widened = value.to(torch.promote_types(value.dtype, torch.float32))
            return widened.numpy(force=True)
        return value

    try:
        with path.open("rb") as file:
            content = plain(torch.load(file, "cpu", weights_only=True))
    except pickle.UnpicklingError:
        raise Refusal(
            "is damaged, or holds objects that only a pickle could load; save tensors and plain "
            "numbers alone, with torch.from_numpy for NumPy arrays"
        ) from None
    return dict(numeric_fields(content if isinstance(content, dict) else {"snapshots": content}))
