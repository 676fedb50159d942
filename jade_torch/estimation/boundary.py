"""The edge of the library: users' arrays come in as tensors, and leave as a `Result`."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from jade_torch.estimation.result import Result
from jade_torch.model.bound import angle_deviations, broadside_of
from jade_torch.model.directions import to_angles
from jade_torch.model.sky.base import Sky
from jade_torch.model.sources import Sources
from jade_torch.runtime import full_precision, on_host
from jade_torch.values import Values, copied, detached

Device = str | torch.device


def as_numbers(values: Any, name: str) -> Any:
    """A tensor as it is, and anything else as a numeric NumPy array, without copying."""
    if isinstance(values, Tensor):
        return values
    values = np.asarray(values)
    if values.dtype.kind not in "iufc":
        raise ValueError(f"expected {name} to hold numbers, got dtype {values.dtype}")
    return values


def as_complex(values: Any, device: torch.device) -> Tensor:
    """A tensor on `device`: complex64 if the values are in single precision, else complex128."""
    if not isinstance(values, Tensor):
        single = values.dtype.char in "efF"
        values = torch.from_numpy(np.array(values, np.complex64 if single else np.complex128))
    return values.to(device, _complex_dtype(values))


def as_double(values: Any) -> Any:
    """In complex128, where they are."""
    return values.to(torch.complex128) if isinstance(values, Tensor) else values.astype(complex)


def working_device(values: Any, device: Device | None) -> torch.device:
    """The device that was asked for, if it can be used; else the one that holds the values."""
    if device is None:
        if not isinstance(values, Tensor):
            return torch.device("cpu")
        if values.device.type != "mps":
            return values.device
        device = values.device
    try:
        device = torch.device(device)
    except RuntimeError:
        raise ValueError(f"unknown device {device!r}: use cpu, cuda or cuda:N") from None
    if device.type not in ("cpu", "cuda"):
        raise ValueError(
            f"the device {device} is not supported, since the solver needs complex128 linear "
            "algebra: use cpu or cuda"
        )
    if device == torch.device("cuda") and "LOCAL_RANK" in os.environ:  # under torchrun
        device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise ValueError(
            f"the device {device} is not available (PyTorch sees {torch.cuda.device_count()} CUDA "
            "devices): use cpu, or install a CUDA build of PyTorch on a machine with a GPU"
        )
    return device


@contextmanager
def computing(values: Any, differentiable: bool) -> Iterator[None]:
    """Full precision, and the cheapest autograd mode that gives the caller what they may need."""
    is_tensor = isinstance(values, Tensor)
    wanted = differentiable and torch.is_grad_enabled()
    with full_precision(), torch.set_grad_enabled(wanted) if is_tensor else torch.inference_mode():
        yield


def to_result(
    sources: Sources,
    sky: Sky,
    like: Any,
    leading: tuple[int, ...],
    method: str,
    dead_channels: tuple[int, ...] = (),
) -> Result:
    """Reshape to `leading`, and return NumPy arrays, or tensors as precise as `like`, beside it."""
    if not isinstance(like, Tensor) and isinstance(sources.count, Tensor):
        sources = Sources(*map(on_host, sources))
    if len(leading) != 1:
        sources = Sources(*[part.reshape(leading + part.shape[1:]) for part in sources])
    fields = sources._asdict() | _places(sky, sources)
    del fields["covariance"], fields["signal_residual"], fields["nearness_variance"]
    if isinstance(like, Tensor):
        dtype = _complex_dtype(like)
        kinds = {torch.float64: dtype.to_real(), torch.complex128: dtype}
        tensors = {name: torch.as_tensor(v, device=like.device) for name, v in fields.items()}
        fields = {name: v.to(kinds.get(v.dtype, v.dtype)) for name, v in tensors.items()}
        fields["azimuth"] = fields["azimuth"] % 360  # single precision can round up to 360
    axis = None if sky.axis is None else tuple(sky.axis.tolist())
    return Result(**fields, method=method, dead_channels=dead_channels, axis=axis)


def _complex_dtype(values: Tensor) -> torch.dtype:
    single = values.dtype in (torch.complex64, torch.float32, torch.float16, torch.bfloat16)
    return torch.complex64 if single else torch.complex128


def _places(sky: Sky, sources: Sources) -> dict[str, Values]:
    """The fields of a `Result` that say where its sources are."""
    direction, used = sources.direction, None
    if isinstance(direction, Tensor):  # unused slots must not leak NaN into the gradient
        used = direction.isfinite().all(-1)
        direction = direction.where(used[..., None], 0)
    toward, covariance = sky.far.conventional(sky.toward_of(direction), sources.covariance)
    fields = dict(zip(("azimuth", "elevation"), to_angles(toward), strict=True))
    bars = angle_deviations(detached(toward), covariance)
    for name, bar, is_unmeasured in zip(list(fields), bars, sky.unmeasured, strict=True):
        fields[f"{name}_std"] = bar * np.nan if is_unmeasured else bar
    if sky.axis is not None:
        fields["broadside"], fields["broadside_std"] = broadside_of(toward, covariance, sky.axis)
    fields |= sky.ranges(direction, sources.nearness_variance)
    if used is not None:
        toward = toward.where(used[..., None], torch.nan)
        fields = {name: angle.where(used, torch.nan) for name, angle in fields.items()}
    copies = {"direction": toward, "uv": toward[..., :2], "uv_covariance": covariance[..., :2, :2]}
    copies["direction_covariance"] = covariance
    return fields | {name: copied(value) for name, value in copies.items()}
