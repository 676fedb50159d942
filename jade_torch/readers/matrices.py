"""Finds the data, its sensor axis and its metadata among a file's variables."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from jade_torch.readers.errors import Refusal
from jade_torch.readers.recording import Piece, Recording
from jade_torch.readers.variable import IqLayout, Variable

Variables = Mapping[str, Variable]
SensorAxis = Literal["rows", "columns"]

METADATA = ("positions_m", "frequency_hz", "azimuth_deg", "elevation_deg")
MOST_SENSORS = 256  # Where the array's size is unknown, a longer axis is taken for time.


@dataclass(frozen=True)
class Layout:
    """What the user says about a file; the fields are those of `open_recording`."""

    sensors: int | None
    channels: Sequence[int] | None
    variable: str | None
    sensor_axis: SensorAxis | None
    iq: IqLayout | None
    covariance: bool


def from_variables(variables: Variables, layout: Layout) -> Recording:
    """The snapshots or the covariance among `variables`, with every channel."""
    name = _choose(variables, layout)
    data = variables[name]
    if data.size == 0:
        raise Refusal("holds no samples; save it again with data")
    if not data.is_complex:
        if layout.iq is None:
            raise Refusal(
                "holds real numbers, and snapshots are complex; pass --iq pairs (I0,Q0,I1,…) or "
                "--iq blocks (all I, then all Q), or save sound as WAV"
            )
        data = data.paired(layout.iq)

    positions = _positions(variables)
    is_covariance = layout.covariance or name == "covariance"
    notes: tuple[str, ...] = ()
    if is_covariance and not _is_hermitian(data):
        raise Refusal(
            f"its {_shape(data)} matrix is not Hermitian, so it is no covariance; "
            "for snapshots, leave out --covariance and name the variable snapshots"
        )
    if not is_covariance:
        axis, notes = _sensor_axis(data, layout, positions)
        data = data.transposed() if axis == "rows" else data
    length = 1 if is_covariance else data.size // data.shape[-1]

    frequency = _frequency(variables, length)

    def read(size: int) -> Iterator[Piece]:
        first = 0
        for block in [data.load()] if is_covariance else data.rows(size):
            rows = slice(first, first := first + len(block))
            yield Piece(block, None if frequency is None else frequency[rows].copy())

    return Recording(
        "covariance" if is_covariance else "snapshots",
        data.shape[-1],
        length,
        read,
        positions_m=positions,
        directions_deg=_directions(variables, length),
        notes=notes,
    )


def _shape(variable: Variable) -> str:
    return "×".join(map(str, variable.shape))


def _choose(variables: Variables, layout: Layout) -> str:
    if not variables:
        raise Refusal("holds no numeric array; save the snapshots as one complex matrix")
    listing = ", ".join(f"{name!r} ({_shape(value)})" for name, value in variables.items())
    if layout.variable is not None:
        if layout.variable in variables:
            return layout.variable
        raise Refusal(f"has no variable {layout.variable!r}; give --variable one of {listing}")
    for name in ("covariance", "snapshots") if layout.covariance else ("snapshots", "covariance"):
        if name in variables:
            return name
    names = [name for name in variables if name not in METADATA]
    for is_plausible in (
        lambda value: value.size > 1,
        lambda value: value.is_complex or layout.iq,
        lambda value: layout.sensors in value.shape and not layout.channels,
    ):
        names = [name for name in names if is_plausible(variables[name])] or names
    if len(names) != 1:
        raise Refusal(f"does not show which variable is the data; give --variable one of {listing}")
    return names[0]


def _is_hermitian(data: Variable) -> bool:
    if data.shape != (data.shape[0],) * 2:
        return False
    matrix = np.nan_to_num(data.load(), posinf=0, neginf=0)
    # Loose enough for a matrix printed with four digits.
    return bool(np.abs(matrix - matrix.conj().T).max() <= 1e-3 * np.abs(matrix).max())


def _sensor_axis(
    data: Variable, layout: Layout, positions: np.ndarray | None
) -> tuple[SensorAxis, tuple[str, ...]]:
    """The axis, and a note if it is a guess."""
    if len(data.shape) > 2:
        if layout.sensor_axis == "rows":
            raise Refusal(f"is {_shape(data)}; with more than two axes, save the sensors last")
        return "columns", ()
    if layout.sensor_axis:
        return layout.sensor_axis, ()
    rows, columns = data.shape
    shorter: SensorAxis = "rows" if rows < columns else "columns"
    if 1 in data.shape:
        return "rows" if columns == 1 else "columns", ()

    # With --channels, the file may be wider than the array.
    width = None if layout.channels else layout.sensors
    if width is None and positions is not None:
        width = len(positions)
    least = max(layout.channels or [0]) + 1
    fits = [size == width if width else size >= least for size in data.shape]
    if fits[0] != fits[1]:
        return "rows" if fits[0] else "columns", ()
    if not any(fits):
        raise Refusal(
            f"is {_shape(data)}, and neither axis fits {width or least} sensors; "
            "check --uca or --positions, or choose with --channels"
        )
    if data.sensors_last:
        return "columns", ()
    if rows == columns:
        if _is_hermitian(data):
            raise Refusal("holds a Hermitian matrix; if it is a covariance, pass --covariance")
    elif min(data.shape) == layout.sensors or min(data.shape) <= MOST_SENSORS < max(data.shape):
        return shorter, (f"took the {min(data.shape)} {shorter} for the channels",)
    raise Refusal(
        f"is {_shape(data)}, and either axis could be the sensors; "
        + "describe the array with --uca N --radius R or --positions, or " * (not layout.sensors)
        + "pass --sensor-axis rows or --sensor-axis columns"
    )


def _real(variables: Variables, name: str) -> np.ndarray | None:
    if name not in variables:
        return None
    if variables[name].is_complex:
        raise Refusal(f"its {name} is complex; save it as real numbers")
    return variables[name].load().astype(np.float64)


def _per_snapshot(values: np.ndarray | None, length: int) -> np.ndarray | None:
    if values is None or values.size not in (1, length):
        return None
    return np.broadcast_to(values.ravel(), length)


def _positions(variables: Variables) -> np.ndarray | None:
    positions = _real(variables, "positions_m")
    if positions is None:
        return None
    if positions.shape[-1] not in (2, 3):
        positions = positions.T  # MATLAB's arrays give one column per sensor.
    if positions.shape[1:] not in ((2,), (3,)) or not np.isfinite(positions).all():
        raise Refusal("its positions_m is not a finite N×2 or N×3 matrix; correct or remove it")
    return positions


def _frequency(variables: Variables, length: int) -> np.ndarray | None:
    values = _real(variables, "frequency_hz")
    frequency = _per_snapshot(values, length)
    if values is not None and (frequency is None or not (np.isfinite(values) & (values > 0)).all()):
        raise Refusal(f"its frequency_hz is unusable; save one positive value, or {length} of them")
    return frequency


def _directions(variables: Variables, length: int) -> np.ndarray | None:
    azimuth = _real(variables, "azimuth_deg")
    elevation = _per_snapshot(_real(variables, "elevation_deg"), length)
    if azimuth is None or azimuth.size != length or elevation is None:
        return None
    return np.column_stack([azimuth.ravel(), elevation])
