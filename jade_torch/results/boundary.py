"""The edge of the library: users' arrays come in as tensors, and leave as a `Result`."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from jade_torch.model.bound import angle_deviations, broadside_of
from jade_torch.model.directions import to_angles
from jade_torch.model.sky.base import Sky
from jade_torch.results.result import Result
from jade_torch.results.sources import Sources
from jade_torch.runtime import full_precision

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
    single = values.dtype in (torch.complex64, torch.float32, torch.float16, torch.bfloat16)
    return values.to(device, torch.complex64 if single else torch.complex128)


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
    dead_channels: tuple[int, ...] = (),
) -> Result:
    """Reshape to `leading`, and return NumPy arrays, or tensors as precise as `like`, beside it."""
    fields = _angles(sky, sources.direction, sources.covariance) | {
        "amplitude": sources.amplitude,
        "count": sources.count,
        "residual": sources.residual,
        "poor_fit": sources.poor_fit,
        "status": sources.status,
        "ambiguous": sources.ambiguous,
        "weak": sources.weak,
        "signal": sources.signal,
    }
    shaped = {name: value.reshape(leading + value.shape[1:]) for name, value in fields.items()}
    if not isinstance(like, Tensor):
        arrays = {name: value.cpu().numpy() for name, value in shaped.items()}
        return Result(**arrays, dead_channels=dead_channels)
    dtype = as_complex(like.new_empty(0), like.device).dtype
    kinds = {torch.float64: dtype.to_real(), torch.complex128: dtype}
    tensors = {k: v.to(like.device, kinds.get(v.dtype, v.dtype)) for k, v in shaped.items()}
    tensors["azimuth"] = tensors["azimuth"] % 360  # single precision can round up to 360
    return Result(**tensors, dead_channels=dead_channels)


def _angles(sky: Sky, direction: Tensor, covariance: Tensor) -> dict[str, Tensor]:
    """The fields of a `Result` that say where its sources are."""
    used = direction.isfinite().all(-1)
    # Unused slots must not leak NaN into the gradient.
    toward = sky.conventional(direction.where(used[..., None], 0), covariance)
    fields = dict(zip(("azimuth", "elevation"), to_angles(toward), strict=True))
    bars = angle_deviations(toward.detach(), covariance)
    for name, bar, is_unmeasured in zip(list(fields), bars, sky.unmeasured, strict=True):
        fields[f"{name}_std"] = bar * torch.nan if is_unmeasured else bar
    if sky.axis is not None:
        fields["broadside"], fields["broadside_std"] = broadside_of(toward, covariance, sky.axis)
    toward = toward.where(used[..., None], torch.nan)
    return {name: angle.where(used, torch.nan) for name, angle in fields.items()} | {
        "direction": toward,
        "uv": toward[..., :2].clone(),
        "uv_covariance": covariance[..., :2, :2].clone(),
    }
