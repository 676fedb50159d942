"""Finds the data and its metadata among a file's variables."""

import math
from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np

from jade_torch.toolkit.readers.axes import Axes, are_hermitian, covariance_axes, sensor_axes
from jade_torch.toolkit.readers.errors import TRUNCATED, Refusal
from jade_torch.toolkit.readers.layout import Layout
from jade_torch.toolkit.readers.orientation import oriented
from jade_torch.toolkit.readers.quantities import POSITIONS
from jade_torch.toolkit.readers.recording import Piece, Recording
from jade_torch.toolkit.readers.variable import Variable, Variables

RATES = ("sample_rate", "sample_rate_hz", "sampling_rate", "samplerate", "sample_freq", "fs", "sr")
METADATA = ("positions_m", "frequency_hz", "azimuth_deg", "elevation_deg", *RATES)


def from_variables(variables: Variables, layout: Layout) -> Recording:
    """The snapshots, covariances or sound among `variables`, with every channel."""
    name = _choose(variables, layout)
    data, metadata = variables[name], _metadata(variables, name)
    if data.size == 0:
        raise Refusal("holds no samples; save it again with data")
    if data.is_hollow:
        raise Refusal(f"its {name!r} was never written, or {TRUNCATED}")
    rate = layout.sample_rate or _rate(metadata)
    if layout.iq and not data.is_complex:
        data = data.paired(layout.iq)
    is_covariance = layout.covariance or leaf(name) == "covariance"
    if is_covariance and not data.is_complex and data.shape[-1] == data.shape[-2]:
        raise Refusal("its covariance is real, and so has lost its phases; save it complex")
    # A last axis of two holds I and Q, whatever the file says of a rate, unless it is a pair's.
    is_pair = layout.sensors == 2 and not layout.channels and data.shape.count(2) == 1
    is_iq = data.shape[2:][-1:] == (2,) and not is_pair
    if not data.is_complex and (rate is None or is_covariance or is_iq):
        raise Refusal(
            "holds real numbers, and snapshots are complex; pass `iq='pairs'` (I0,Q0,I1,…) or "
            "`iq='blocks'` (all I, then all Q), or for a sound, `sample_rate=HZ`"
        )

    kind: Literal["snapshots", "covariance", "sound"] = "snapshots" if data.is_complex else "sound"
    named = None if is_covariance else layout.axes(data.shape)
    sizes = [math.prod(data.shape[axis] for axis in named)] if named else data.shape
    size = layout.num_channels or (None if layout.channels else layout.sensors)
    positions, notes = _positions(metadata, [size] if size else sizes)
    if is_covariance:
        kind, axes = "covariance", _covariances(data)
    else:
        axes, guesses = sensor_axes(data, layout, None if positions is None else len(positions))
        notes += guesses
    width = math.prod(data.shape[axis] for axis in axes)
    length, num_channels = data.size // width, math.isqrt(width) if kind == "covariance" else width
    frequency = None if kind == "sound" else _frequency(metadata, length)

    def read(size: int) -> Iterator[Piece]:
        first = 0
        for block in data.rows(1 if kind == "covariance" else size, axes):
            rows = slice(first, first := first + len(block))
            if kind == "covariance" and not are_hermitian(block := block.reshape(num_channels, -1)):
                raise Refusal(f"its matrix {rows.start} is not Hermitian; correct or remove it")
            yield Piece(block, None if frequency is None else frequency[rows].copy())

    return Recording(
        kind, num_channels, length, read, positions, rate, _directions(metadata, length), notes
    )


def leaf(name: str) -> str:
    """A variable's name without those of the structs or groups that hold it."""
    return name.rpartition(".")[2].lower()


def _choose(variables: Variables, layout: Layout) -> str:
    if not variables:
        raise Refusal("holds no numeric array; save the snapshots as one complex matrix")
    listing = ", ".join(f"{name!r} ({value})" for name, value in list(variables.items())[:30])
    if layout.variable is not None:
        for name in (layout.variable, layout.variable.strip("/").replace("/", ".")):
            if name in variables:
                return name
        raise Refusal(f"has no variable {layout.variable!r}; give `variable=` one of {listing}")
    usual = ("covariance", "snapshots") if layout.covariance else ("snapshots", "covariance")
    for name in sorted(filter(variables.__contains__, usual), key=lambda n: variables[n].is_hollow):
        return name
    names = [name for name in variables if leaf(name) not in METADATA]
    for is_plausible in (
        lambda name: not variables[name].is_hollow,
        lambda name: variables[name].size > 1,
        lambda name: variables[name].is_complex or layout.iq,
        lambda name: layout.sensors in variables[name].shape and not layout.channels,
        lambda name: leaf(name) == usual[0],
        lambda name: variables[name].is_complex or variables[name].size > 1000,  # not a geometry
    ):
        names = list(filter(is_plausible, names)) or names
    if len(names) != 1:
        raise Refusal(
            f"does not show which variable is the data; give `variable=` one of {listing}"
        )
    return names[0]


def _metadata(variables: Variables, data: str) -> Variables:
    """By name, what lies nearest to the data in the tree of structs, and belongs to no other."""
    path = data.split(".")
    variables = {name: v for name, v in variables.items() if v.size and not v.is_hollow}
    owners = {name.rpartition(".")[0] for name, value in variables.items() if value.is_complex}
    nearest: dict[str, dict[int, list[str]]] = {}
    for name in variables:
        *group, _ = name.split(".")
        is_above = group == path[: len(group)]
        if leaf(name) in METADATA and (is_above or ".".join(group) not in owners):
            shared = sum(group[: n + 1] == path[: n + 1] for n in range(len(group)))
            nearest.setdefault(leaf(name), {}).setdefault(2 * shared + is_above, []).append(name)
    found = {key: names[max(names)] for key, names in nearest.items()}
    return {key: variables[names[0]] for key, names in found.items() if len(names) == 1}


def _covariances(data: Variable) -> Axes:
    if axes := covariance_axes(data):
        return axes
    raise Refusal(
        f"its {data} array is not Hermitian, so it is no covariance; save all of E[y·yᴴ] and not "
        "one triangle, or if it holds snapshots, leave out `covariance=` and name it snapshots"
    )


def _real(metadata: Variables, name: str) -> np.ndarray | None:
    if name not in metadata:
        return None
    if metadata[name].is_complex:
        raise Refusal(f"its {name} is complex; save it as real numbers")
    return metadata[name].load().astype(np.float64)


def _per_snapshot(values: np.ndarray | None, length: int) -> np.ndarray | None:
    if values is None or values.size not in (1, length):
        return None
    return np.broadcast_to(values.ravel(), length)


def _rate(metadata: Variables) -> float | None:
    for name in RATES:
        if name in metadata and not metadata[name].is_complex:
            values = np.unique(metadata[name].load())
            if len(values) == 1 and 0 < values[0] < math.inf:
                return float(values[0])
    return None


def _positions(
    metadata: Variables, sizes: Sequence[int]
) -> tuple[np.ndarray | None, tuple[str, ...]]:
    """Read so that their number is one of `sizes`, if they can be; and notes."""
    matrix = _real(metadata, "positions_m")
    if matrix is None:
        return None, ()
    if matrix.ndim != 2 or min(matrix.shape) not in (2, 3) or not np.isfinite(matrix).all():
        raise Refusal("its positions_m is not a finite N×2 or N×3 matrix; correct or remove it")
    positions, other, guess = oriented(matrix, POSITIONS, metadata["positions_m"].is_matlab)
    if other is not None and (len(other) in sizes) != (len(positions) in sizes):
        return other if len(other) in sizes else positions, ()
    return positions, (guess,) if guess else ()


def _frequency(metadata: Variables, length: int) -> np.ndarray | None:
    values = _real(metadata, "frequency_hz")
    frequency = _per_snapshot(values, length)
    if values is not None and (frequency is None or not (np.isfinite(values) & (values > 0)).all()):
        raise Refusal(f"its frequency_hz is unusable; save one positive value, or {length} of them")
    return frequency


def _directions(metadata: Variables, length: int) -> np.ndarray | None:
    azimuth = _real(metadata, "azimuth_deg")
    elevation = _per_snapshot(_real(metadata, "elevation_deg"), length)
    if azimuth is None or azimuth.size != length or elevation is None:
        return None
    return np.column_stack([azimuth.ravel(), elevation])
