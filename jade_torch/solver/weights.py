"""Weights files of the unrolled solver, and which arrays each suits.

Reading one needs neither Lightning nor a pickle.
"""

import copy
import dataclasses
import math
import warnings
import zipfile
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from jade_torch.model.array import Array, with_calibration, with_view_of
from jade_torch.model.array_file import array_from_dict, array_to_dict
from jade_torch.model.geometry import line_positions, ring_positions
from jade_torch.names import SPEED_OF_LIGHT
from jade_torch.solver import legacy
from jade_torch.solver.ialm import Solver
from jade_torch.solver.settings import Settings, settings_trusted
from jade_torch.storage import PathLike, atomic, envelope, existing_file, opened

# Weights suit an array whose distances between sensors are within this share of their own.
_TOLERANCE = 0.03
_SHAPES = {1: "lines", 2: "flat arrays", 3: "solid arrays"}


class Sizes(NamedTuple):
    """The arrays of one shape. A radius runs from the centroid to the farthest sensor."""

    fewest: int  # sensors
    most: int
    smallest: float  # radius, in wavelengths
    largest: float

    def holds(self, array: Array) -> bool:
        """Whether `array` is of these sizes."""
        has_radius = self.smallest <= array.radius <= self.largest
        return has_radius and self.fewest <= array.num_sensors <= self.most


Coverage = dict[int, Sizes]  # by the number of dimensions that the sensors span


def warn_outside(coverage: Coverage, array: Array, source: str) -> None:
    """Say so if the weights of `source` were trained over no array of this size."""
    shape = array.sky.dimensions
    if not (sizes := coverage[shape]).holds(array):
        warnings.warn(
            f"{source} were trained on {_SHAPES[shape]} of {sizes.fewest} to {sizes.most} sensors "
            f"and a radius of {sizes.smallest:g} to {sizes.largest:g} wavelengths, and may lose "
            f"more scenes on {_size(array)}: check them with a benchmark, or go on training with "
            f"`{_training_command(array)}`",
            stacklevel=3,
        )


def suited(array: Array, trained: Array, source: str) -> Array:
    """`array` with the view of the `trained` one, if that one's weights suit it."""
    if not alike(trained, array):
        raise ValueError(
            f"{source} were not trained for {_size(array)}. Leave `weights=` out to take the "
            f"shipped ones, or train your own with `{_training_command(array)}`"
        )
    array = with_view_of(array, trained)
    if not trained.sky.covers(array.sky):
        raise ValueError(
            f"{source} were trained for {trained.sky.view}, not for {array.sky.view}: "
            "narrow the field of view, or train for this one"
        )
    return array


def _size(array: Array) -> str:
    return f"this array ({array.num_sensors} sensors, radius {array.radius:.4g} wavelengths)"


def alike(first: Array, second: Array) -> bool:
    """Whether two arrays are nearly the same, but for their placing, numbering and response."""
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
        if N > 2 and alike(Array(ring_positions(N, radius)), array):
            return f"jade train --uca {N} --radius {radius:.4g} --start shipped"
        if alike(Array(line_positions(N, spacing := 2 * radius / (N - 1))), array):
            return f"jade train --ula {N} --spacing {spacing:.4g} --start shipped"
    if math.isclose(array.wavelength, 1):
        return "jade train --positions POSITIONS.csv --start shipped"
    hertz = SPEED_OF_LIGHT / array.wavelength
    return f"jade train --positions POSITIONS.csv --frequency {hertz:.6g} --start shipped"


# Writing and reading the files.

_KIND, _VERSION = "weights", 5


class Stored(NamedTuple):
    """What a weights file holds."""

    solver: Solver
    coverage: Coverage | None  # of weights for any array, whose solver's own means nothing


def save_weights(solver: Solver, path: PathLike) -> None:
    """Write a learnable solver: its array with all that was learned of it, settings and weights.

    Of a module of your own, the file holds the parameters and the name, but no code.
    """
    write(Stored(solver, None), path)


def write(stored: Stored, path: PathLike) -> None:
    """Write weights for one array, or for any."""
    solver, coverage = stored
    replaced = replaced_modules(solver)
    if solver.sensors is not None and not replaced:
        solver = solver.for_array(solver.learned_array)
    parameters = {name: value.cpu() for name, value in solver.state_dict().items()}
    if not parameters:
        raise ValueError("this solver has no weights: build it with learnable=True")
    content = _plain_values(solver) | ({"replaced": replaced} if replaced else {})
    if coverage is not None:
        content["coverage"] = {shape: sizes._asdict() for shape, sizes in coverage.items()}
    with atomic(path) as scratch, scratch.open("wb") as file:
        torch.save(content | {"parameters": parameters}, file)


def describe(solver: Solver) -> dict[str, Any] | None:
    """Plain values from which `rebuild` makes the same solver, or None if there are no such."""
    return None if replaced_modules(solver) else _plain_values(solver)


def replaced_modules(solver: Solver) -> list[str]:
    """Each module that is not what the solver's settings build, as "name (Class)"."""

    def parts(whole: Solver) -> dict[str, tuple]:
        modules = list(whole.named_modules(remove_duplicate=False))[1:]
        return {name: (type(m), m.extra_repr(), getattr(m, "defaults", ())) for name, m in modules}

    own = parts(solver)
    stock = parts(
        untrained(solver.array, solver.settings, solver.sensors is not None, _version_of(solver))
    )
    changed = [name for name in own | stock if own.get(name) != stock.get(name)]
    return [
        f"{name} ({own[name][0].__name__ if name in own else 'removed'})"
        for name in changed
        if name.rpartition(".")[0] not in changed
    ]


def _plain_values(solver: Solver) -> dict[str, Any]:
    values = {"array": array_to_dict(solver.array), "settings": dataclasses.asdict(solver.settings)}
    learns = {"learn_array": True} if solver.sensors is not None else {}
    return envelope(_KIND, _version_of(solver)) | values | learns


def _version_of(solver: Solver) -> int:
    return legacy.LAST_VERSION if legacy.is_earlier(solver) else _VERSION


def rebuild(description: object, source: PathLike) -> Solver:
    """The learnable solver that `source` describes, with its parameters if they are there."""
    with opened(description, source, _KIND, _VERSION) as values:
        version, learn_array = values["version"], bool(values.get("learn_array"))
        settings = legacy.stored_settings(version, values["settings"])
        solver = untrained(array_from_dict(values["array"]), settings, learn_array, version)
        return _filled(solver, values.get("parameters"))


def load_weights(
    path: PathLike | None = None,
    array: Array | None = None,
    *,
    learn_array: bool = False,
    solver: Solver | None = None,
) -> Solver:
    """The unrolled solver, as a module of your own that you may go on training.

    Args:
        path: a file from `save_weights` or `jade train`. None takes the shipped weights, which
            serve any array, and warn of one that is unlike those they were trained over.
        array: the array to solve for; by default, the one in the file. For the weights of one
            array, it may be that array turned, mirrored, renumbered or calibrated, and within 3%
            of its size in wavelengths. It takes their field of view, unless it has a narrower one.
            Weights that learned their array bring its response, and take no other layout.
        learn_array: as in `Solver`.
        solver: one to load the file into, and return. Weights of replaced modules need this,
            since a file holds no code.
    """
    if solver is not None:
        if path is None or learn_array or array not in (None, solver.array):
            raise ValueError("`solver=` brings its own array: give it with a weights file alone")
        return _loaded_into(solver, path)
    if path is None:
        if array is None:
            raise ValueError("give a weights file, or an array to find shipped weights for")
        stored = next(s for s in _shipped() if s.coverage or alike(s.solver.array, array))
    else:
        stored = read(path)
    trained, source = (
        stored.solver,
        "the shipped weights" if path is None else f"the weights in {path}",
    )
    if stored.coverage is None:
        if array is not None and trained.array.imperfections.is_learned:
            array = _with_learned(array, trained.array, source)
        array = suited(array or trained.array, trained.array, source)
    elif array is None:
        raise ValueError(f"{path} holds weights for any array: say which with `array=`")
    else:
        warn_outside(stored.coverage, array, source)
    solver = untrained(array, trained.settings, learn_array, _version_of(trained))
    return _filled(solver, trained.state_dict())


def _loaded_into(solver: Solver, path: PathLike) -> Solver:
    content, coverage = _content(path)
    parameters, source = content["parameters"], f"the weights in {path}"
    stock = rebuild(content | {"parameters": None}, path)
    if coverage is not None:
        warn_outside(coverage, solver.array, source)
    elif stock.array != solver.array:
        if stock.array.imperfections.is_learned:
            raise ValueError(f"{source} learned their array: load them without `solver=`")
        suited(solver.array, stock.array, source)
    # The solver is to stay as it is if the file is refused.
    wanted = copy.deepcopy(solver)
    legacy.prepare(wanted, parameters)
    if (theirs := content.get("replaced", [])) != (own := replaced_modules(wanted)):
        raise ValueError(
            f"{source} replace {', '.join(theirs) or 'no module'}, and `solver=` replaces "
            f"{', '.join(own) or 'none'}: build it as the one that was saved"
        )
    shapes = (
        {name: v.shape for name, v in each.items()} for each in (parameters, wanted.state_dict())
    )
    if stock.settings != wanted.settings or next(shapes) != next(shapes):
        raise ValueError(
            f"{source} have other settings or sizes than `solver=`: build it as the one that was "
            "saved"
        )
    solver.load_state_dict(parameters)
    return solver


def with_prior(solver: Solver, wanted: bool) -> Solver:
    """A copy of a stock solver, which has lost its prior or gained an untrained one, if need be."""
    settings = dataclasses.replace(solver.settings, prior=wanted)
    other = untrained(solver.array, settings, solver.sensors is not None, _version_of(solver))
    own = solver.state_dict()
    other.load_state_dict({name: own.get(name, new) for name, new in other.state_dict().items()})
    return other


def array_of(path: PathLike) -> Array | None:
    """The array that a weights file was trained for, unless it is for any."""
    solver, coverage = read(path)
    return None if coverage else solver.array


def _with_learned(array: Array, learned: Array, source: str) -> Array:
    if array.imperfections.is_calibrated and not np.all(array.coupling == learned.coupling):
        raise ValueError(f"{source} hold the array's response: drop them, or the calibration")
    return with_calibration(array, learned)


def untrained(array: Array, settings: Settings, learn_array: bool, version: int) -> Solver:
    """The learnable solver that weights of this `version` belong to."""
    with torch.random.fork_rng(devices=[]), torch.inference_mode(False), settings_trusted():
        solver = Solver(array, settings, learnable=True, learn_array=learn_array)
        if version <= legacy.LAST_VERSION:
            legacy.convert(solver, settings)
    return solver


@torch.inference_mode(False)
def _filled(solver: Solver, parameters: dict[str, torch.Tensor] | None) -> Solver:
    if parameters is not None:
        fresh = solver.sensors.state_dict(prefix="sensors.") if solver.sensors else {}
        solver.load_state_dict(fresh | parameters)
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


def read(path: PathLike) -> Stored:
    """Read a weights file: its solver, and its coverage if it is for any array."""
    content, coverage = _content(path)
    if replaced := content.get("replaced"):
        raise ValueError(
            f"the weights in {path} replace {', '.join(replaced)}, whose code no file holds: build "
            "that solver in Python, and pass it to jade_torch.load_weights(path, solver=mine)"
        )
    return Stored(rebuild(content, path), coverage)


def _content(path: PathLike) -> tuple[dict[str, Any], Coverage | None]:
    with opened(load_archive(path), path, _KIND, _VERSION) as content:
        if not all(value.isfinite().all() for value in content["parameters"].values()):
            raise ValueError("its parameters are not finite")
        sizes = content.get("coverage")
        return content, sizes and {shape: Sizes(**sizes[shape]) for shape in (1, 2, 3)}


def shipped_files() -> list[Path]:
    """The weights that come with the package."""
    package = Path(__file__).parents[1]
    # A wheel carries the folder inside the package; a checkout has it alongside.
    folder = package / "checkpoints"
    return sorted((folder if folder.is_dir() else package.parent / "checkpoints").glob("*.pt"))


def shipped_for_any() -> Path:
    """The one of them that serves any array."""
    return next(path for path in shipped_files() if read(path).coverage)


@cache
def _shipped() -> list[Stored]:
    """List the shipped weights, with those for one array first."""
    return sorted(map(read, shipped_files()), key=lambda stored: stored.coverage is not None)
