"""Stored arrays that are read a few rows at a time, and the data among a file's variables."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, Literal, NamedTuple

import numpy as np

from jade_torch.toolkit.readers.errors import TRUNCATED, Refusal
from jade_torch.toolkit.readers.recording import IqLayout, Layout, Piece, Recording, spans
from jade_torch.toolkit.readers.units import POSITIONS, Quantity


class Oriented(NamedTuple):
    """A matrix with a point on each row.

    Attributes:
        values: The likelier reading.
        other: A reading with another number of points, if there is one.
        guess: What was assumed, to be said unless the number of points settles it.
    """

    values: np.ndarray
    other: np.ndarray | None = None
    guess: str | None = None


def oriented(matrix: np.ndarray, quantity: Quantity, is_matlab: bool = False) -> Oriented:
    """Turn a matrix so that its rows are sensors. Only up to 3×3 can both ways be right."""
    (count, width), most = matrix.shape, len(quantity.axes)
    if not 2 <= count <= most or width < 2:
        return Oriented(matrix)
    if width > most:
        return Oriented(matrix.T)
    if quantity is not POSITIONS or np.array_equal(matrix, matrix.T):
        return Oriented(matrix)
    is_turned, is_sure = (_square if count == width else _pair_or_three)(matrix, is_matlab)
    values = matrix.T if is_turned else matrix
    way = "column" if is_turned else "row"
    guess = f"took each {way} of the {count}×{width} positions for a sensor"
    return Oriented(values, None if count == width else values.T, None if is_sure else guess)


def is_numbered(values: np.ndarray) -> bool:
    """Whether the first column counts the rows."""
    return values[0, 0] in (0, 1) and bool((np.diff(values[:, 0]) == 1).all())


def _pair_or_three(matrix: np.ndarray, is_matlab: bool) -> tuple[bool, bool]:
    """Whether to turn it, and whether that is beyond doubt."""
    is_tall = len(matrix) == 3
    if not _are_distinct(matrix if is_tall else matrix.T):
        return is_tall, True
    return not is_tall, is_tall and not is_matlab


def _square(rows: np.ndarray, is_matlab: bool) -> tuple[bool, bool]:
    """Whether to turn it, and whether that is beyond doubt."""
    columns = rows.T
    if not _are_distinct(columns):
        return False, True
    if _is_level(rows) and not _is_level(columns):
        is_turned = not _are_distinct(rows) and _is_aligned(columns)
        return is_turned, not is_turned
    if not _are_distinct(rows):
        return True, True
    if _is_level(columns):
        is_turned = not _is_level(rows)
        # A last row of zeros may also be a sensor at the origin.
        return is_turned, is_turned and (is_matlab or bool(rows[2].any()))
    favours_columns = _is_aligned(columns) and not _is_aligned(rows)
    return is_matlab and favours_columns, not (is_matlab or favours_columns)


def _are_distinct(points: np.ndarray) -> bool:
    return len(np.unique(points, axis=0)) == len(points)


def _is_level(points: np.ndarray) -> bool:
    return points.shape[1] == 3 and bool(np.ptp(points[:, 2]) < np.ptp(points) / 4)


def _is_aligned(points: np.ndarray) -> bool:
    """Whether they share a coordinate, as those of an upright panel do."""
    return bool((np.ptp(points, axis=0) == 0).any())


# Stored arrays that are read a few rows at a time.

_NUMBERS = np.ndarray, np.number, int, float
# Gives the part of an array that one slice for each axis selects.
Slicer = Callable[[tuple[slice, ...]], np.ndarray]


@dataclass(frozen=True)
class Variable:
    """A numeric array in a file, which offers slices, or a stream of rows, or both.

    Attributes:
        shape: At least two axes; a vector is one row.
        is_complex: Whether the values are.
        opened: Opens the file for slicing.
        streamed: Given a size, yields (≤ size, shape[-1]) blocks, with the leading axes flattened.
        sensors_last: Whether the format says that the last axis is the sensors'.
        is_hollow: Whether the file declares the array without holding its values.
        is_matlab: Whether the file is MATLAB's, whose users give each sensor a column.
    """

    shape: tuple[int, ...]
    is_complex: bool
    opened: Callable[[], AbstractContextManager[Slicer]] | None = None
    streamed: Callable[[int], Iterator[np.ndarray]] | None = None
    sensors_last: bool = False
    is_hollow: bool = False
    is_matlab: bool = False

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __str__(self) -> str:
        return "×".join(map(str, self.shape))

    def load(self) -> np.ndarray:
        """The whole array."""
        blocks = list(self.rows(4096)) if self.size else [np.empty(0)]
        return np.concatenate(blocks).reshape(self.shape)

    def rows(self, size: int, axes: tuple[int, ...] | None = None) -> Iterator[np.ndarray]:
        """Blocks of at most `size` rows. A row runs over `axes`, by default the last."""
        order = tuple(range(len(self.shape)))
        axes = axes or order[-1:]
        width = math.prod(self.shape[axis] for axis in axes)
        if self.streamed and axes == order[-len(axes) :]:
            for block in self.streamed(size * width // self.shape[-1]):
                yield block.reshape(-1, width)
            return
        others = [axis for axis in order if axis not in axes]
        with self.opened() if self.opened else nullcontext(self.load().__getitem__) as part:
            for key in _slices(self.shape, others, size):
                yield part(key).transpose(*others, *axes).reshape(-1, width)

    def paired(self, layout: IqLayout) -> "Variable":
        """The complex array whose I and Q parts lie along this one's last axis."""
        *leading, width = self.shape
        if width % 2:
            raise Refusal(f"has {width} columns, and `iq=` needs an even number; remove the extra")
        separate_axis = width == 2 and len(leading) > 1  # (T, N, 2)
        shape = tuple(leading) if separate_axis else (*leading, width // 2)

        def rows(size: int) -> Iterator[np.ndarray]:
            for block in self.rows(size, (len(shape) - 1, len(shape)) if separate_axis else None):
                if layout == "blocks" and not separate_axis:
                    block = np.stack(np.hsplit(block, 2), axis=-1)
                yield np.ascontiguousarray(block, np.float64).view(complex).reshape(-1, shape[-1])

        return Variable(shape, True, streamed=rows, sensors_last=self.sensors_last)


Variables = Mapping[str, Variable]


def in_memory(array: np.ndarray) -> Variable:
    array = np.atleast_2d(array)
    return Variable(array.shape, np.iscomplexobj(array), lambda: nullcontext(array.__getitem__))


def numeric_fields(fields: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, Variable]]:
    """The numbers and arrays in a mapping, with those of one inside it named `outer.inner`."""
    for name, value in fields.items():
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            value = dict(zip(value.dtype.names, value.item(), strict=True))
        if isinstance(value, Mapping):
            yield from numeric_fields(value, f"{prefix}{name}.")
        elif isinstance(value, _NUMBERS) and np.asarray(value).dtype.kind in "iufc":
            yield f"{prefix}{name}", in_memory(np.asarray(value))


def _slices(shape: tuple[int, ...], axes: list[int], size: int) -> Iterator[tuple[slice, ...]]:
    """Keys that walk over `axes` in order, and take at most `size` of their entries each."""
    key, sizes = [slice(None)] * len(shape), [shape[axis] for axis in axes]
    if not axes:
        yield tuple(key)
        return
    cut = next(n for n in range(len(axes)) if math.prod(sizes[n + 1 :]) <= size)
    for index in np.ndindex(*sizes[:cut]):
        for axis, at in zip(axes, index, strict=False):
            key[axis] = slice(at, at + 1)
        for first, count in spans(0, sizes[cut], size // math.prod(sizes[cut + 1 :])):
            key[axes[cut]] = slice(first, first + count)
            yield tuple(key)


# Which axes of a stored array are the sensors'.

MOST_SENSORS = 256  # Where the array's size is unknown, a longer axis is taken for time.
Axes = tuple[int, ...]


def sensor_axes(data: Variable, layout: Layout, stored: int | None) -> tuple[Axes, tuple[str, ...]]:
    """The axes, and a note if they are a guess. The file holds the places of `stored` sensors."""
    shape, last = data.shape, len(data.shape) - 1
    named = layout.axes(shape)
    if len(shape) == 2 and 1 in shape:
        return (0 if shape[1] == 1 else 1,), ()
    if named is not None:
        return named, ()
    # With `channels`, the file may be wider than the array.
    width = layout.num_channels or (None if layout.channels else layout.sensors) or stored
    least = max(layout.channels or [0]) + 1
    fits = [axis for axis, n in enumerate(shape) if (n == width if width else n >= least)]
    if not fits:
        raise Refusal(f"is {data}, and {_no_axis_fits(data, width or least)}")
    if len(fits) == 1:
        return (fits[0],), ()
    if len(shape) == 2 and data.sensors_last:
        return (1,), ()
    if covariance_axes(data):
        raise Refusal("holds a Hermitian matrix; if it is a covariance, pass `covariance=True`")

    shortest = min(fits, key=shape.__getitem__)
    if len(shape) > 2 and last in fits:
        unknown = not (width or layout.channels)
        if unknown or shape[last] <= max(shape[shortest], 2 * least):
            return (last,), (f"took the last axis of {data} for the channels",)
    stands_out = min(shape) == layout.sensors or min(shape) <= MOST_SENSORS < max(shape)
    stands_out |= bool(layout.channels) and min(shape) <= 2 * least < max(shape)
    if len(shape) == 2 and shape[0] != shape[1] and stands_out:
        name = ("rows", "columns")[shortest]
        return (shortest,), (f"took the {min(shape)} {name} for the channels",)
    choices = ("rows", "columns") if len(shape) == 2 else fits
    raise Refusal(
        f"is {data}, and more than one axis could be the sensors; "
        + "describe the array with `sensors=`, or " * (not layout.sensors)
        + "pass "
        + " or ".join(f"`sensor_axis={choice!r}`" for choice in choices)
    )


def covariance_axes(data: Variable) -> Axes | None:
    """The last two axes or, as MATLAB stacks them, the first two, if the matrices are Hermitian."""
    for axes in (len(data.shape) - 2, len(data.shape) - 1), (0, 1):
        size, other = (data.shape[axis] for axis in axes)
        if size == other <= MOST_SENSORS:
            matrices = next(data.rows(8, axes)).reshape(-1, size, size)
            if are_hermitian(matrices) and (len(matrices) == 1 or matrices.any()):
                return axes
    return None


def are_hermitian(matrices: np.ndarray) -> bool:
    """Test matrices (..., N, N), loosely enough for one that was printed with four digits."""
    finite = np.nan_to_num(matrices, posinf=0, neginf=0)
    excess = np.abs(finite - finite.conj().swapaxes(-1, -2)).max((-2, -1))
    return bool((excess <= 1e-3 * np.abs(finite).max((-2, -1))).all())


def _no_axis_fits(data: Variable, width: int) -> str:
    cause = f"{'neither' if len(data.shape) == 2 else 'no'} axis fits {width} sensors; "
    for first, second in combinations(range(len(data.shape)), 2):
        if data.shape[first] * data.shape[second] == width:
            return cause + (
                f"if they are a panel, pass `sensor_axis=({first}, {second})` where the positions "
                f"count through axis {second} first, or else `sensor_axis=({second}, {first})`"
            )
    if not data.is_complex and (2 * width in data.shape or data.shape[-1] == 2):
        return cause + "for I and Q pass `iq='pairs'` or `iq='blocks'`; for sound, `channels=`"
    return cause + "check the array's size, or choose with `sensor_axis=` and `channels=`"


# Finds the data and its metadata among a file's variables.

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

    directions = _directions(metadata, length)
    recording = Recording(kind, num_channels, length, read, positions, rate, directions, notes)
    if kind == "sound" and (dtype := next(iter(data.rows(1, axes))).dtype).kind in "iu":
        # NumPy's default integer says nothing of the converter that gave the samples.
        full_scale = 2.0 ** (8 * dtype.itemsize - 1) if dtype.itemsize < 8 else 1.0
        return replace(recording, _full_scale=full_scale)
    return recording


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
    """Name what lies nearest to the data in the tree of structs, and belongs to no other."""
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
