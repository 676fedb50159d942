"""What an estimate returns, and the edge of the library, where users' arrays come and go."""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from jade_torch.model.bound import angle_deviations, broadside_of
from jade_torch.model.directions import to_angles, to_direction, wrap_azimuth
from jade_torch.model.sky.base import CPU, Sky
from jade_torch.model.sources import Sources
from jade_torch.model.status import Status
from jade_torch.names import CONVENTION
from jade_torch.search.compiled import angles_of
from jade_torch.tensors import Values, constant, copied, detached, full_precision, on_host

_SHOWN = 6
_AS_THEY_ARE = (
    "amplitude",
    "count",
    "residual",
    "poor_fit",
    "status",
    "ambiguous",
    "truncated",
    "weak",
    "signal",
)
_of_sources = attrgetter(*_AS_THEY_ARE)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result:
    """The sources of snapshots of leading shape (...), strongest first. Unused slots are NaN.

    Attributes:
        azimuth: (..., K) degrees in [0, 360), counter-clockwise from +x.
        elevation: (..., K) degrees in [−90, 90], up from the x-y plane.
        azimuth_std, elevation_std: (..., K) degrees, one standard deviation; NaN for an angle that
            the array cannot measure.
        broadside, broadside_std: (..., K) degrees from the plane across a line of sensors, positive
            toward the last. None for other shapes.
        axis: the unit vector along that line, as a tuple; likewise.
        distance, distance_std: (..., K) from the centroid, in the positions' unit; infinite where
            the wave cannot be told from a far source's. None unless the array has a span.
        amplitude: (..., K) complex, in the snapshot's unit, with its phase at the origin.
        direction: (..., K, 3) unit vectors.
        uv: (..., K, 2) their first two cosines.
        direction_covariance, uv_covariance: (..., K, 3, 3) and (..., K, 2, 2), of those.
        count: (...) how many sources.
        residual: (...) the share of the power left unexplained.
        poor_fit: (...) whether much is unexplained, or a fault puts the answer in doubt.
        status: (...) values of `Status`.
        ambiguous: (...) whether other directions fit about as well, or the search never settled.
        truncated: (...) whether more stands out of the noise than the count's limits let through.
        weak: (..., K) whether the count would not have kept the source.
        signal: (..., K) a number from 1, which sources that carry one signal share; 0 if unused.
        dead_channels: those left out of a covariance, a combination or a sound, as silent or noise.
        mask: (..., N), True for the sensors that each estimate rests on; None if all rest on all.
        start: (...) the first sample of each window. Without windows, the last three are None.
        time: (...) the middle of each window in seconds; NaN without a sample rate.
        utc: (...) each estimate's middle as a `numpy.datetime64`, if its recording has a clock.
        track: (..., K) a number from 1 that follows a signal through the windows; 0 if unused.
        heading: (...) the compass bearing of +x, where a log of headings gave it; else None.
        method: the name of what ran, such as "ml" or "jade"; "wideband" for a sound.
        band: in Hz, if `estimate_recording` was given one.
    """

    azimuth: Values
    elevation: Values
    azimuth_std: Values
    elevation_std: Values
    amplitude: Values
    uv: Values
    uv_covariance: Values
    count: Values
    residual: Values
    poor_fit: Values
    status: Values
    dead_channels: tuple[int, ...] = ()
    ambiguous: Values = None
    weak: Values = None
    start: Values = None
    time: Values = None
    track: Values = None
    direction: Values = None
    broadside: Values = None
    broadside_std: Values = None
    signal: Values = None
    method: str | None = None
    truncated: Values = None
    distance: Values = None
    distance_std: Values = None
    direction_covariance: Values = None
    axis: tuple[float, ...] | None = None
    band: tuple[float, float] | None = None
    heading: Values = None
    mask: Values = None
    utc: Values = None

    def __post_init__(self) -> None:
        flags = {"ambiguous": self.count, "truncated": self.count, "weak": self.azimuth}
        for name, like in flags.items():
            if getattr(self, name) is None:
                object.__setattr__(self, name, like > math.inf)
        if self.signal is None:
            used = self.azimuth < math.inf
            object.__setattr__(self, "signal", used.cumsum(-1) * used)
        if self.direction is None:
            object.__setattr__(self, "direction", to_direction(self.azimuth, self.elevation))

    def __len__(self) -> int:
        if not self.count.shape:
            raise TypeError("the result of a single estimate has no length")
        return len(self.count)

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Any) -> "Result":
        """Pick some of the estimates. The index applies to the leading shape alone."""
        _ = self.count[index]  # refuses an index that would reach into the sources
        leading = index if isinstance(index, tuple) else (index,)
        picked = {
            name: value[(*leading, *[slice(None)] * (value.ndim - self.count.ndim))]
            for name, value in vars(self).items()
            if name not in ("dead_channels", "method", "axis", "band") and value is not None
        }
        if self.dead_channels and self.mask is not None:
            is_used = on_host(picked["mask"]).reshape(-1, self.mask.shape[-1]).all(0)
            picked["dead_channels"] = tuple(n for n in self.dead_channels if not is_used[n])
        return replace(self, **picked)

    def __iter__(self) -> Iterator["Result"]:
        return (self[index] for index in range(len(self)))

    def bearing(self, heading: ArrayLike | None = None) -> Values:
        """Compass bearings (..., K): degrees clockwise from north, when +x points at `heading`.

        That is one number, or one for each estimate (...). By default it is the result's own, or 0.
        """
        own = 0.0 if self.heading is None else self.heading
        given = np.asarray(on_host(own if heading is None else heading))
        if given.dtype.kind not in "iuf" or given.shape not in ((), tuple(self.count.shape)):
            raise ValueError(
                f"the heading must be a number of degrees, or one for each estimate of shape "
                f"{tuple(self.count.shape)}; got {given.dtype} of shape {given.shape}"
            )
        return wrap_azimuth(constant(given[..., None], self.azimuth) - self.azimuth)

    def __repr__(self) -> str:
        shape = tuple(self.count.shape)
        total = math.prod(shape)
        by = f", by the method {self.method}" if self.method else ""
        lines = [f"Result of {total} estimate{'s' * (total != 1)}{by}. {CONVENTION}"]
        for flat in range(min(total, _SHOWN)):
            index = tuple(int(i) for i in np.unravel_index(flat, shape))
            lines += self._describe(index)
        if total > _SHOWN:
            lines.append(f"... and {total - _SHOWN} more")
        if self.dead_channels:
            lines.append(f"dead channels, left out: {', '.join(map(str, self.dead_channels))}")
        return "\n".join(lines)

    @torch.no_grad()
    def _describe(self, index: tuple[int, ...]) -> list[str]:
        count, status = int(self.count[index]), Status(int(self.status[index]))
        title = f"{list(index)} " if index else ""
        if self.start is not None:
            title += f"from sample {int(self.start[index])}: "
        title += f"{count} source{'s' * (count != 1)}, "
        title += verdict(
            status.name.lower(), bool(self.poor_fit[index]), bool(self.ambiguous[index])
        )
        title += ", truncated" * bool(self.truncated[index])
        if not math.isnan(residual := self.residual[index].item()):
            title += f", residual {residual:.1%}"
        return [title] + [self._source((*index, k)) for k in range(count)]

    def _source(self, index: tuple[int, ...]) -> str:
        parts = []
        for name, width in {"azimuth": 6, "elevation": 5, "broadside": 6}.items():
            if (angles := getattr(self, name)) is not None:
                angle, bar = angles[index].item(), getattr(self, f"{name}_std")[index].item()
                angle = as_printed(angle) if name == "azimuth" else round(angle, 2) + 0.0
                spread = "" if math.isnan(bar) else f" ± {bar:4.2f}"
                parts.append(f"{name} {angle:{width}.2f}{spread}")
        if self.distance is not None:
            distance, bar = self.distance[index].item(), self.distance_std[index].item()
            parts.append(f"distance {distance:.4g} ± {bar:.2g}" if distance < math.inf else "far")
        parts.append(f"|amplitude| {abs(self.amplitude[index].item()):.3g}")
        if (self.signal[index[:-1]] == self.signal[index]).sum() > 1:
            parts.append(f"signal {int(self.signal[index])}")
        return "  " + "   ".join(parts + ["weak"] * bool(self.weak[index]))


_UNSET = {name: field.default for name, field in Result.__dataclass_fields__.items()}


def joined(results: Sequence[Result]) -> Result:
    """NumPy results of leading shape (B,), as one."""
    results = [replace(result, mask=None) for result in results]  # which only some may have
    names = [name for name, value in vars(results[0]).items() if isinstance(value, np.ndarray)]
    fields: dict[str, Any] = {
        name: np.concatenate([getattr(part, name) for part in results]) for name in names
    }
    return replace(results[-1], **fields)


def as_printed(azimuth: float) -> float:
    """Rounded to two decimals within [0, 360)."""
    return round(azimuth, 2) % 360


def verdict(status: str, poor_fit: bool, ambiguous: bool, weak: bool = False) -> str:
    """The status and the doubts in words. Nothing in doubt is called "ok"."""
    doubts = ["poor fit"] * (poor_fit and status != "no_source")
    doubts += ["ambiguous"] * ambiguous + ["weak"] * weak
    return ", ".join([status] * (status != "ok" or not doubts) + doubts)


# The edge of the library: users' arrays come in as tensors, and leave as a `Result`.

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
    """Convert NumPy or torch values to complex128, on the device where they are."""
    return values.to(torch.complex128) if isinstance(values, Tensor) else values.astype(complex)


def working_device(values: Any, device: Device | None) -> torch.device:
    """The device that was asked for, if it can be used; else the one that holds the values."""
    if device is None:
        if not isinstance(values, Tensor):
            return CPU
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
) -> Result:
    """Reshape to `leading`, and return NumPy arrays, or tensors as precise as `like`, beside it."""
    is_compiled = method == "ml" and not isinstance(sources.count, Tensor)
    if not isinstance(like, Tensor) and isinstance(sources.count, Tensor):
        sources = Sources(*map(on_host, sources))
    if not leading:
        sources = Sources(*[part[0, ...] for part in sources])
    elif len(leading) > 1:
        sources = Sources(*[part.reshape(leading + part.shape[1:]) for part in sources])
    fields = _places(sky, sources, is_compiled)
    fields.update(zip(_AS_THEY_ARE, _of_sources(sources), strict=True))
    if isinstance(like, Tensor):
        dtype = _complex_dtype(like)
        kinds = {torch.float64: dtype.to_real(), torch.complex128: dtype}
        tensors = {name: torch.as_tensor(v, device=like.device) for name, v in fields.items()}
        fields = {name: v.to(kinds.get(v.dtype, v.dtype)) for name, v in tensors.items()}
        fields["azimuth"] = fields["azimuth"] % 360  # single precision can round up to 360
    # A frozen class sets its fields one by one, which would be a tenth of a call.
    result, axis = object.__new__(Result), None if sky.axis is None else tuple(sky.axis.tolist())
    vars(result).update(_UNSET | fields, method=method, axis=axis)
    return result


def _complex_dtype(values: Tensor) -> torch.dtype:
    single = values.dtype in (torch.complex64, torch.float32, torch.float16, torch.bfloat16)
    return torch.complex64 if single else torch.complex128


def _places(sky: Sky, sources: Sources, is_compiled: bool) -> dict[str, Values]:
    """The fields of a `Result` that say where its sources are."""
    direction, used = sources.direction, None
    if isinstance(direction, Tensor):  # unused slots must not leak NaN into the gradient
        used = direction.isfinite().all(-1)
        direction = direction.where(used[..., None], 0)
    toward, covariance = sky.far.conventional(sky.toward_of(direction), sources.covariance)
    toward, covariance = copied(toward), copied(covariance)
    if is_compiled:
        angles: Any = angles_of(toward, covariance)
    else:
        angles = *to_angles(toward), *angle_deviations(detached(toward), covariance)
    fields = {
        "azimuth": angles[0],
        "elevation": angles[1],
        "azimuth_std": angles[2] * np.nan if sky.unmeasured[0] else angles[2],
        "elevation_std": angles[3] * np.nan if sky.unmeasured[1] else angles[3],
    }
    if sky.axis is not None:
        fields["broadside"], fields["broadside_std"] = broadside_of(toward, covariance, sky.axis)
    fields |= sky.ranges(direction, sources.nearness_variance)
    if used is not None:
        toward = toward.where(used[..., None], torch.nan)
        fields = {name: angle.where(used, torch.nan) for name, angle in fields.items()}
    fields["direction"], fields["uv"] = toward, copied(toward[..., :2])
    fields["direction_covariance"] = covariance
    fields["uv_covariance"] = copied(covariance[..., :2, :2])
    return fields
