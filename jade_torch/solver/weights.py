"""Weights files of the unrolled solver. Reading one needs neither Lightning nor a pickle."""

import dataclasses
import math
import warnings
import zipfile
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch

from jade_torch.model.array import Array, with_view_of
from jade_torch.model.array_file import array_from_dict, array_to_dict
from jade_torch.model.geometry import ring_positions
from jade_torch.names import SPEED_OF_LIGHT
from jade_torch.solver.ialm import Solver
from jade_torch.solver.settings import SINGLE_STAGE, Settings
from jade_torch.storage import PathLike, atomic, envelope, existing_file, opened

_KIND, _VERSION = "weights", 3
# Weights suit an array whose distances between sensors are within this share of their own.
_TOLERANCE = 0.03


def save_weights(solver: Solver, path: PathLike) -> None:
    """Write a learnable solver: its array, settings and parameters."""
    parameters = {name: value.cpu() for name, value in solver.state_dict().items()}
    if not parameters:
        raise ValueError("this solver has no weights: build it with learnable=True")
    description = describe(solver)
    if description is None:
        raise ValueError(
            "a weights file holds the solver that its settings build, and this one has had modules "
            "replaced or removed: save solver.state_dict(), and load it into one built the same way"
        )
    with atomic(path) as scratch, scratch.open("wb") as file:
        torch.save(description | {"parameters": parameters}, file)


def describe(solver: Solver) -> dict[str, Any] | None:
    """Plain values from which `rebuild` makes the same solver, or None if there are no such."""

    def parts(whole: Solver) -> list[tuple]:
        modules = list(whole.named_modules(remove_duplicate=False))[1:]
        return [(name, type(m), m.extra_repr(), getattr(m, "defaults", ())) for name, m in modules]

    if parts(solver) != parts(_build(solver.array, solver.settings)):
        return None
    values = {"array": array_to_dict(solver.array), "settings": dataclasses.asdict(solver.settings)}
    return envelope(_KIND, _VERSION) | values


def rebuild(description: object, source: PathLike) -> Solver:
    """The learnable solver that `source` describes, with its parameters if they are there."""
    with opened(description, source, _KIND, _VERSION) as values:
        implied = SINGLE_STAGE if values["version"] == 1 else {}
        array, settings = array_from_dict(values["array"]), Settings(**implied | values["settings"])
        parameters = values.get("parameters")
        if not all(value.isfinite().all() for value in (parameters or {}).values()):
            raise ValueError("its parameters are not finite")
        return _build(array, settings, parameters)


def load_weights(path: PathLike | None = None, array: Array | None = None) -> Solver:
    """The unrolled solver, as a module of your own that you may go on training.

    Args:
        path: a file from `save_weights` or `jade train`. None takes the shipped weights.
        array: the array to solve for; by default, the one in the file. It may be that array
            turned, mirrored, renumbered or calibrated, and within 3% of its size in wavelengths.
            It takes the field of view of the weights, unless it has a narrower one.
    """
    if path is None:
        if array is None:
            raise ValueError("give a weights file, or an array to find shipped weights for")
        candidates, fault = _shipped(), "no shipped weights were trained for"
    else:
        candidates = (_read(path),)
        array, fault = array or candidates[0].array, f"{path} was not trained for"
    for trained in candidates:
        if _alike(trained.array, array):
            array = with_view_of(array, trained.array)
            if not trained.array.sky.covers(array.sky):
                raise ValueError(
                    f"{path} was trained for {trained.array.sky.view}, not for {array.sky.view}: "
                    "narrow the field of view, or train for this one"
                )
            return _build(array, trained.settings, trained.state_dict())
    raise ValueError(
        f"{fault} this array ({array.num_sensors} sensors, radius {array.radius:.4g} wavelengths). "
        f"Train your own with `{_training_command(array)}`, and pass jade-training/weights.pt "
        "as the weights"
    )


def _build(
    array: Array, settings: Settings, parameters: dict[str, torch.Tensor] | None = None
) -> Solver:
    with torch.random.fork_rng(devices=[]), torch.inference_mode(False):
        solver = Solver(array, settings, learnable=True)
        if parameters is not None:
            solver.load_state_dict(parameters)
    return solver


def load_archive(path: PathLike) -> object:
    """The tensors and plain values that `torch.save` wrote, or None if the file holds no such."""
    file = existing_file(path)
    try:
        # torch does not check the archive's checksums, and would load flipped bits as weights.
        with zipfile.ZipFile(file) as archive, warnings.catch_warnings(action="ignore"):
            return None if archive.testzip() else torch.load(file, "cpu", weights_only=True)
    except Exception:  # a damaged archive can raise nearly anything
        return None


def _read(path: PathLike) -> Solver:
    content = load_archive(path)
    return rebuild({"parameters": {}} | content if isinstance(content, dict) else None, path)


def shipped_files() -> list[Path]:
    """The weights that come with the package."""
    package = Path(__file__).parents[1]
    # A wheel carries the folder inside the package; a checkout has it alongside.
    folder = package / "checkpoints"
    return sorted((folder if folder.is_dir() else package.parent / "checkpoints").glob("*.pt"))


@cache
def _shipped() -> tuple[Solver, ...]:
    return tuple(map(_read, shipped_files()))


def _alike(first: Array, second: Array) -> bool:
    if (first.num_sensors, first.sky.dimensions) != (second.num_sensors, second.sky.dimensions):
        return False
    ours, theirs = (
        np.sort(np.linalg.norm(points[:, None] - points, axis=-1), axis=None)
        for points in (first.sky.sensors, second.sky.sensors)
    )
    return bool(np.abs(ours - theirs).max() <= _TOLERANCE * ours.max())


def _training_command(array: Array) -> str:
    N, radius = array.num_sensors, array.radius
    with warnings.catch_warnings(action="ignore"):
        if _alike(Array(ring_positions(N, radius)), array):
            return f"jade train --uca {N} --radius {radius:.4g}"
    if math.isclose(array.wavelength, 1):
        return "jade train --positions POSITIONS.csv"
    hertz = SPEED_OF_LIGHT / array.wavelength
    return f"jade train --positions POSITIONS.csv --frequency {hertz:.6g}"
