"""Arrays as plain values, and calibration files."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from jade_torch.model.array import Array
from jade_torch.storage import PathLike, envelope, opened, read_json, write_text

_KIND, _VERSION = "calibration", 2
_RANGES = ("azimuth_range", "elevation_range")


def array_to_dict(array: Array) -> dict[str, Any]:
    """Lists and floats alone, so that neither JSON nor `torch.load` needs a pickle."""
    C = array.coupling
    return {
        "positions": array.positions.tolist(),
        "wavelength": array.wavelength,
        "coupling": None if C is None else {"real": C.real.tolist(), "imag": C.imag.tolist()},
    } | {name: list(getattr(array, name)) for name in _RANGES if getattr(array, name)}


def array_from_dict(values: dict[str, Any]) -> Array:
    """Undo `array_to_dict`."""
    C = values["coupling"]
    coupling = None if C is None else np.array(C["real"]) + 1j * np.array(C["imag"])
    view = {name: values.get(name) for name in _RANGES}
    return Array(values["positions"], values["wavelength"], coupling=coupling, **view)


def save_calibration(array: Array, path: PathLike) -> None:
    """Write an array, with its coupling and its field of view, as JSON."""
    write_text(path, json.dumps(envelope(_KIND, _VERSION) | {"array": array_to_dict(array)}) + "\n")


def load_calibration(path: PathLike) -> Array:
    """Read the array that `save_calibration` or `jade calibrate` wrote."""
    with opened(read_json(path), path, _KIND, _VERSION) as content:
        return array_from_dict(content["array"])


def is_replaceable(path: Path) -> bool:
    """Whether writing a calibration to `path` would lose nothing but an earlier one."""
    if not path.exists() or path.stat().st_size == 0:
        return True
    content = read_json(path) if path.stat().st_size < 2**26 else None
    return isinstance(content, dict) and content.get("format") == envelope(_KIND, 1)["format"]
