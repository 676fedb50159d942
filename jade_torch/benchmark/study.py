"""The scenes that a benchmark compares its methods on, whether drawn or brought by the user."""

from __future__ import annotations

import dataclasses
import inspect
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np
import torch

from jade_torch.batching import take
from jade_torch.benchmark.baselines.lattice import filled_lattice
from jade_torch.benchmark.baselines.spectra import is_uniform_ring
from jade_torch.benchmark.own_scenes import Own, completed, fingerprint, typical_snr_db
from jade_torch.model.array import Array, changed
from jade_torch.model.array_file import array_from_dict, array_to_dict
from jade_torch.model.geometry import in_space, ring_positions, whole_number
from jade_torch.model.scenes import Scenes, simulate


def with_sensors(array: Array, count: int) -> Array:
    """A uniform ring or line at the same spacing; of any other array, the first sensors."""
    N, count = array.num_sensors, whole_number(count, "the number of sensors")
    if count == N:
        return array
    if count < 2:
        raise ValueError(f"an array has at least 2 sensors, got {count}")
    points, is_plain = in_space(array.positions), not array.imperfections.is_calibrated
    if is_plain and is_uniform_ring(array):
        radius = array.radius * array.wavelength * math.sin(math.pi / N) / math.sin(math.pi / count)
        return changed(array, positions=ring_positions(count, radius, 0.0, False))
    if is_plain and (line := filled_lattice(array)) and line.sensors.ndim == 1:
        step = array.wavelength * abs(line.steps[0, 0]) * array.sky.axis
        return changed(array, positions=points[0] + np.outer(range(count), step))
    if count > N:
        raise ValueError(
            f"only a uniform ring or line with no calibration can grow: sweep num_sensors up to {N}"
        )
    return array.subset(range(count))


Point = tuple[tuple[str, Any], ...]  # each swept quantity with its value, in the order of names
BLOCK = 100  # scenes that are drawn, timed and saved together
_MAX_TRIALS, _MAX_SNAPSHOTS, _MAX_POINTS, _MAX_SOURCES = 1_000_000, 10_000, 1000, 256
_NO_NUMBERS = "array", "snr_db", "directions", "sweep", "scenes_sha256", "signal", "_own"


@dataclass(frozen=True)
class Study:
    """The scenes of a benchmark. Every method sees the same ones, and so does every SNR.

    Attributes:
        array: the sensors.
        num_sources: K. Only a method of your own may be given more than the array identifies.
        snr_db: the SNRs to compare at.
        trials: scenes at each SNR, and at each point of a sweep.
        num_snapshots: L. With more than one, a method gets (B, L, N) and combines each scene's.
        min_elevation: by default 20°, since the bound on an angle is infinite at the sky's rim. A
            solid array has no rim, and takes 0. A low view keeps its upper half.
        missing_sensors: so many are left out of the array that a method gets, and others in each
            block of 100 scenes.
        count: methods are not told K, and are scored on finding it too.
        sweep: values for any of these numbers, or for "num_sensors". Every combination runs, at
            every SNR. A uniform ring or line keeps its spacing, and others their first sensors.
        scenes_sha256: tells which scenes `from_scenes` was given.
        seed, and the rest: as in `simulate`.

    >>> Study(Array.uca(16, 1.0), sweep={"num_sensors": (8, 16)}).at(num_sensors=8).array
    Array(8 sensors, radius 0.5098 wavelengths)
    """

    array: Array
    num_sources: int = 2
    _: dataclasses.KW_ONLY
    snr_db: tuple[float, ...] = (0.0, 10.0, 20.0, 30.0)
    trials: int = 120
    seed: int = 0
    level_spread_db: float = 0.0
    min_separation: float = 0.3
    pair_separation: float | None = None
    min_elevation: float | None = None
    gain_error: float = 0.0
    phase_error: float = 0.0
    num_snapshots: int = 1
    directions: Sequence[Sequence[float]] | None = None
    power_ratio_db: float = 0.0
    coherent: bool = False
    position_error: float = 0.0
    distance: float | None = None
    missing_sensors: int = 0
    count: bool = False
    sweep: Mapping[str, Sequence[float]] = field(default_factory=dict, hash=False)
    scenes_sha256: str | None = None
    signal: str = "constant"
    _own: dict[float, Own] | None = field(default=None, compare=False, repr=False)

    def __post_init__(self) -> None:
        sweep = _checked_sweep(self.sweep)
        levels = sorted({float(level) for level in np.ravel(sweep.pop("snr_db", self.snr_db))})
        if not levels or not all(abs(level) <= 200 for level in levels):
            raise ValueError(f"expected SNRs from -200 to 200 dB, got {self.snr_db}")
        settled: dict[str, Any] = {"snr_db": tuple(levels), "sweep": sweep}
        if self.min_elevation is None:
            settled["min_elevation"] = _clear_of_the_rim(self.array)
        if self.directions is not None:
            settled["directions"] = tuple(map(tuple, np.atleast_2d(self.directions).tolist()))
        for name, value in settled.items():
            object.__setattr__(self, name, value)
        if not sweep:
            self._check()
        for point in self.points if sweep else ():  # impossible ones fail here, before any work
            self.at(**dict(point))

    @classmethod
    def from_scenes(
        cls, array: Array, scenes: Scenes | Mapping[float, Scenes], count: bool = False
    ) -> Study:
        """A study of your own scenes, simulated or recorded: by SNR, or one set at its median SNR.

        With `count`, scenes may differ in their number of sources, and NaN angles pad them. The
        bound takes amplitudes and noise that they lack from a fit at the truth, and is not shown
        unless that fit leaves white Gaussian noise.
        """
        if isinstance(scenes, Mapping):
            own = {float(snr): completed(array, scenes[snr], count) for snr in sorted(scenes)}
        else:
            one = completed(array, scenes, count)
            own = {typical_snr_db(one.scenes): one}
        sets = [each.scenes for each in own.values()]
        if len(shapes := {(each.snapshots.shape, each.azimuth.shape) for each in sets}) != 1:
            raise ValueError(
                "give scenes for one SNR or more, with snapshots and angles of the same shapes at "
                f"each; got {sorted(shapes)}"
            )
        (B, K), L = sets[0].azimuth.shape, math.prod(sets[0].snapshots.shape[1:-1])
        given: dict[str, Any] = {"scenes_sha256": fingerprint(sets), "_own": own, "count": count}
        return cls(array, K, snr_db=tuple(own), trials=B, num_snapshots=L, **given)

    @property
    def num_blocks(self) -> int:
        """The number of blocks of trials at each SNR."""
        return math.ceil(self.trials / BLOCK)

    @property
    def points(self) -> list[Point]:
        """Each combination of the swept values. Without a sweep, there is one empty one."""
        combinations = product(*self.sweep.values())
        return [tuple(sorted(zip(self.sweep, each, strict=True))) for each in combinations]

    def at(self, **values: Any) -> Study:
        """The study with these values in place of its sweep."""
        if "num_sensors" in values:
            values["array"] = with_sensors(self.array, values.pop("num_sensors"))
        return replace(self, sweep={}, **values) if values or self.sweep else self

    def scenes(self, snr_db: float, block: int) -> Scenes:
        """The scenes of one block, which depend on nothing but the study and these arguments."""
        if self.sweep:
            raise ValueError("each point of a sweep has scenes of its own: choose one with at()")
        if self.scenes_sha256 is not None:
            rows = np.arange(self.trials)[block * BLOCK :][:BLOCK]
            return Scenes(*take(tuple(vars(self._own_at(snr_db).scenes).values()), rows))
        shared = inspect.signature(simulate).parameters.keys() & vars(self).keys()
        options = {name: getattr(self, name) for name in shared}
        options |= {"snr_db": snr_db, "seed": (self.seed, block)}
        options["num_snapshots"] = self.num_snapshots if self.num_snapshots > 1 else None
        return simulate(**options, num_scenes=min(BLOCK, self.trials - block * BLOCK))

    def heard(self, snr_db: float, block: int) -> tuple[Array, Scenes]:
        """What a method gets of a block: the array and the scenes, less any missing sensors."""
        scenes = self.scenes(snr_db, block)
        if not self.missing_sensors:
            return self.array, scenes
        order = np.random.default_rng((self.seed, block, 1)).permutation(self.array.num_sensors)
        kept = sorted(order[self.missing_sensors :].tolist())
        return self.array.subset(kept), replace(scenes, snapshots=scenes.snapshots[..., kept])

    def describe(self) -> str:
        """The scenes, in one line, less what is swept."""
        K, L, array = self.num_sources, self.num_snapshots, self.array
        may_differ = self.count and self.scenes_sha256 is not None
        sources = "up to " * may_differ + f"{K} source{'s' * (K > 1)}"
        facts = {
            "num_sources": sources + " to count" * self.count,
            "num_snapshots": f"{L} snapshot{'s' * (L > 1)}",
            "num_sensors": f"{array.num_sensors} sensors of radius {array.radius:.3g} λ",
            "trials": f"{self.trials} trials",
        }
        view = [] if array.sky.is_whole else [str(array.sky.view)]
        return ", ".join([fact for name, fact in facts.items() if name not in self.sweep] + view)

    def _own_at(self, snr_db: float) -> Own:
        if self._own is None:
            raise ValueError("results hold none of your own snapshots: use Study.from_scenes")
        if len(self._own) > 1 and snr_db not in self._own:
            raise ValueError(f"your own scenes are at {[*self._own]} dB, and none at {snr_db}")
        return self._own.get(snr_db) or next(iter(self._own.values()))

    def _check(self) -> None:
        for name in _NUMBERS:
            value = getattr(self, name)
            if np.ndim(value) and not (name == "pair_separation" and len(value) == 2):
                raise ValueError(f"`{name}=` takes one number: give several in `sweep=`")
        whole_number(self.seed, "`seed=`")
        limits = {
            "`trials=`": (self.trials, 2, _MAX_TRIALS),
            "the number of snapshots": (self.num_snapshots, 1, _MAX_SNAPSHOTS),
            "the number of sources": (self.num_sources, 1, _MAX_SOURCES),
            "`missing_sensors=`": (self.missing_sensors, 0, self.array.num_sensors - 2),
        }
        for name, (value, least, most) in limits.items():
            if not least <= whole_number(value, name) <= most:
                raise ValueError(f"{name} must be from {least} to {most:,}, got {value}")
        span = self.array.imperfections.span or (math.nan, math.nan)
        if self.distance is not None and not span[0] <= self.distance <= span[1]:
            raise ValueError(
                "a study's distance must lie in a span that the array has as `distance=`"
            )
        if self.scenes_sha256 is None:
            self.scenes(self.snr_db[0], block=0)


_NUMBERS = [each.name for each in dataclasses.fields(Study) if each.name not in _NO_NUMBERS]


def _checked_sweep(sweep: Any) -> dict[str, tuple[float, ...]]:
    """Each quantity's distinct values in rising order, as whole numbers where they are."""
    names, checked = [*_NUMBERS, "num_sensors", "snr_db"], {}
    if not isinstance(sweep or {}, Mapping):
        raise ValueError('`sweep=` takes names and their values, as {"gain_error": (0, 0.1)}')
    for name, given in (sweep or {}).items():
        if name not in names:
            raise ValueError(f"cannot sweep {name!r}: choose from {', '.join(names)}")
        values = np.ravel(given)
        if not values.size or values.dtype.kind not in "biuf" or not np.isfinite(values).all():
            raise ValueError(f"the sweep of {name} takes finite numbers, got {given!r}")
        checked[name] = tuple(int(v) if v == int(v) else v for v in sorted(set(values.tolist())))
    if math.prod(map(len, checked.values())) > _MAX_POINTS:
        raise ValueError(f"a sweep has at most {_MAX_POINTS} combinations: give fewer values")
    return checked


def _clear_of_the_rim(array: Array) -> float:
    """20°, or half of the height over the sky's rim that the view reaches."""
    sky = array.sky.far
    if sky.dimensions != sky.num_angles:
        return 0.0
    points = sky.grid(2000, torch.device("cpu"))
    if sky.admits(points, 20).any():
        return 20.0
    return round(math.degrees(math.acos(min(float(points.norm(dim=-1).min()), 1))) / 2, 1)


def has_white_noise(study: Study, snr_db: float) -> bool:
    """Whether the noise at this SNR is white and Gaussian, as the bound takes it to be."""
    return study.scenes_sha256 is None or study._own_at(snr_db).is_white


def study_to_dict(study: Study) -> dict[str, Any]:
    """Plain values."""
    public = {name: value for name, value in vars(study).items() if name != "_own"}
    values = {name: np.asarray(value).tolist() for name, value in public.items()}
    return values | {"array": array_to_dict(study.array)}


def study_from_dict(values: dict[str, Any]) -> Study:
    """Return the study that `study_to_dict` gave these values for."""
    others = {name: value for name, value in values.items() if name != "array"}
    if isinstance(ends := others["pair_separation"], list):  # only its ends ever counted
        others["pair_separation"] = min(ends), max(ends)
    return Study(array_from_dict(values["array"]), **others)
