"""Arrays as plain values, and calibration files."""

import json
import math
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jade_torch.model.array import AmbiguityWarning, Array
from jade_torch.model.geometry import MAX_SENSORS, positive
from jade_torch.model.imperfections import Cables, Channels, Pattern, Unheard
from jade_torch.storage import PathLike, envelope, opened, read_json, write_text

_KIND, _VERSION = "calibration", 5
_RANGES = ("azimuth_range", "elevation_range")


def array_to_dict(array: Array) -> dict[str, Any]:
    """Lists and floats alone, so that neither JSON nor `torch.load` needs a pickle."""
    imperfections = {name: _plain(part) for name, part in vars(array.imperfections).items()}
    if span := imperfections["span"]:  # JSON has no infinity
        imperfections["span"] = [end for end in span if end < math.inf]
    layout = {"positions": array.positions.tolist(), "wavelength": array.wavelength}
    optional = imperfections | {name: list(getattr(array, name) or ()) for name in _RANGES}
    return layout | {"coupling": None} | {name: part for name, part in optional.items() if part}


def array_from_dict(values: dict[str, Any]) -> Array:
    """Return the array that `array_to_dict` gave these values for."""
    given = {name: values[name] for name in (*_RANGES, "directivity", "distance") if name in values}
    if "span" in values:
        given["distance"] = [*values["span"], math.inf][:2]
    coupling = values["coupling"] and _numbers(values["coupling"])
    with warnings.catch_warnings():
        if values.get("channels"):  # its wavelength is the top of a sound's band, which may alias
            warnings.simplefilter("ignore", AmbiguityWarning)
        array = Array(values["positions"], values["wavelength"], coupling=coupling, **given)
    N = array.num_sensors
    parts: dict[str, Any] = {k: float(_numbers(values.get(k, 0), ())) for k in ("bias", "misfit")}
    if not 0 <= parts["misfit"] <= 1:
        raise ValueError("its misfit is no share of the power")
    for name, size in {"centre": (3,), "offsets": (N, 3)}.items():
        if name in values:
            parts[name] = _numbers(values[name], size)
    if stored := values.get("pattern"):
        J, D = np.shape(stored["centres"])
        parts["pattern"] = Pattern(
            _numbers(stored["axes"], (D, 3)),
            _numbers(stored["centres"]),
            positive(stored["width"], "the width"),
            positive(stored["reach"], "the reach"),
            _numbers(stored["weights"], (J + 1, N)),
        )
    if stored := values.get("channels"):
        F = len(stored["frequencies"])
        shapes = zip(Channels._fields, [(F,), (F, N), (N,)], strict=True)
        parts["channels"] = Channels(*(_numbers(stored[name], shape) for name, shape in shapes))
    if stored := values.get("cables"):
        wavelength = positive(stored["wavelength"], "the wavelength")
        span = np.array([positive(end, "the span") for end in _numbers(stored["span"], (2,))])
        parts["cables"] = Cables(_numbers(stored["lengths"], (N,)), wavelength, span)
    if stored := values.get("unheard"):
        M, rows = len(stored["places"]), len(parts["pattern"].weights) if "pattern" in parts else 1
        if coupling is None or N + M > MAX_SENSORS:
            raise ValueError("its unheard sensors do not go with its others")
        sizes = zip(Unheard._fields, [(M, 3), (N, M), (M, 3), (rows, M)], strict=True)
        parts["unheard"] = Unheard(*(_numbers(stored[name], shape) for name, shape in sizes))
    array.imperfections = replace(array.imperfections, **parts).at(array.wavelength)
    return array


def _plain(value: Any) -> Any:
    if isinstance(value, Pattern | Channels | Cables | Unheard):
        return {name: _plain(part) for name, part in value._asdict().items()}
    if np.iscomplexobj(value):
        return {"real": value.real.tolist(), "imag": value.imag.tolist()}
    return np.asarray(value).tolist()


def _numbers(plain: Any, shape: tuple[int, ...] | None = None) -> np.ndarray:
    if isinstance(plain, dict):
        return _numbers(plain["real"], shape) + 1j * _numbers(plain["imag"], shape)
    values = np.array(plain, float)
    if shape not in (None, values.shape) or not np.isfinite(values).all():
        raise ValueError("some numbers are missing or not finite")
    return values


def save_calibration(array: Array, path: PathLike) -> None:
    """Write an array, with its response and its field of view, as JSON."""
    # The lowest version that holds it, so that earlier releases open all that they can.
    parts = array.imperfections
    version = _VERSION if parts.unheard else 4 if parts.cables or parts.span else 3
    write_text(path, json.dumps(envelope(_KIND, version) | {"array": array_to_dict(array)}) + "\n")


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
