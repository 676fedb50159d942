"""An array, as the records and the grid that the compiled loops read."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch

from jade_torch.model.array import Array
from jade_torch.model.manifold import Manifold, manifold_of
from jade_torch.model.response import Displaced, Facing, Measured, Near
from jade_torch.model.sky.base import CPU, Sky
from jade_torch.model.sky.flat import FlatSky, LevelSky, ThinSky
from jade_torch.model.sky.line import LineSky
from jade_torch.model.sky.lobes import LOW_LOBE, bounded
from jade_torch.model.sky.near import NearSky
from jade_torch.model.sky.solid import POLE, SolidSky
from jade_torch.search import records
from jade_torch.search.records import MOST_LOBES, TILE, Record
from jade_torch.tensors import untraced

_KINDS = {
    LineSky: records.LINE,
    LevelSky: records.LEVEL,
    FlatSky: records.FLAT,
    ThinSky: records.THIN,
    SolidSky: records.SOLID,
}
# A descent follows every choice from the grid, so it can be sparser than that of Focus.
_DENSITY = 0.5
_PAIRS, _SHARPNESS = 1000, 1000  # that vote for the arms; a power on the cosine between two
_SCATTER = 3.8  # the deviation of log γ at a restart


class Tables(NamedTuple):
    """All that the loops know of an array."""

    models: np.ndarray  # of `records.MODEL`: the array, and if it has a view, the same without
    grid: np.ndarray  # as the greedy path of `kernels` reads it


@lru_cache(maxsize=16)
@untraced
def tables_of(array: Array) -> Tables:
    """The cached tables of an array."""
    manifold, N = manifold_of(array, torch.complex128, CPU), array.num_sensors
    skies = [array.sky] if array.sky.is_whole else [array.sky, array.sky.unlimited]
    models = np.zeros(len(skies), records.MODEL)
    for model, sky in zip(models, skies, strict=True):
        _describe_sky(model["sky"], sky)
        _describe_response(model, manifold)

    size = array.sky.grid_size * (_DENSITY if array.sky.far.num_angles > 1 else 0.85)
    points = array.sky.grid(max(round(size / TILE), 1) * TILE, CPU)[: records.MOST_GRID]
    grid = np.zeros((math.ceil(len(points) / TILE), 4 + 2 * (N + N % 2), TILE), np.float32)
    grid[:, :3], grid[:, 3] = packed(points[0].numpy())[:, None], 1  # what pads the last tile
    for tile, some in zip(grid, points.split(TILE), strict=True):
        atoms, used = manifold.response(some).numpy(), tile[:, : len(some)]
        used[:3], used[3] = packed(some.numpy()).T, np.square(abs(atoms)).sum(0) + 1e-12
        used[4 : 4 + 2 * N : 2], used[5 : 4 + 2 * N : 2] = atoms.real, atoms.imag
    return Tables(models, grid)


def packed(points: np.ndarray) -> np.ndarray:
    """Points (..., D) of a sky, as the loops hold them (..., 3)."""
    if points.shape[-1] > 3:
        return np.ascontiguousarray(points[..., :3] * (1 + points[..., 3:]), float)
    padded = np.zeros((*points.shape[:-1], 3))
    padded[..., : points.shape[-1]] = points
    return padded


def _describe_response(model: Record, manifold: Manifold) -> None:
    array, N = manifold.array, manifold.array.num_sensors
    _fill(model, sensors=N, positions=manifold.positions.T, bias=array.imperfections.bias)
    _fill(model, elements=len(manifold.positions), gain=manifold.gain)
    model["draws"] = np.random.default_rng(0).lognormal(0, _SCATTER, records.DRAWS)
    if isinstance(sky := array.sky, NearSky):
        _fill(model, is_near=True, per_nearness=1 / sky.size)
        _fill(model, offsets=sky.offsets.T, squared=sky.squared)
    for gain in manifold.gains:
        match gain:
            case Facing(omnidirectional, faces):
                _fill(model, is_facing=True, omnidirectional=omnidirectional, faces=faces.T)
            case Near(offsets, squared, distance):
                _fill(
                    model, is_near=True, curvature=1 / distance, offsets=offsets.T, squared=squared
                )
            case Displaced(offsets):
                _fill(model, positions=(manifold.positions + offsets).T)
            case Measured((axes, centres, width, reach), weights):
                _fill(model, bumps=len(centres), bump_axes=axes, centres=centres)
                _fill(model, width=width, reach=reach, weights=weights)
    mixing = array.imperfections.mixing
    C = (np.eye(N) if mixing is None else mixing) / manifold.gain
    if np.count_nonzero(C) > np.count_nonzero(C.diagonal()):
        _fill(model, gains=np.ones(C.shape[1]), is_coupled=True)
        _fill(model, coupling=np.stack([C.T.real, C.T.imag], 1))
    else:
        _fill(model, gains=C.diagonal(), has_gains=(C.diagonal() != 1).any())


def _describe_sky(record: Record, sky: Sky) -> None:
    _fill(record, unknowns=sky.num_angles, nearness=sky.limits if isinstance(sky, NearSky) else 0)
    sky = sky.far
    (first, width), (low, high) = sky.view.arc, np.radians(sky.view.elevation or (-90, 90))
    heights = [bounded(height) for height in [*sky.lobes.heights, LOW_LOBE]]
    listed = min(len(heights) - 1, MOST_LOBES)
    _fill(
        record,
        kind=_KINDS[type(sky)],
        angles=sky.num_angles,
        beamwidth=sky.beamwidth,
        stretch=sky.stretch,
        frame=sky.frame,
        pole=POLE,
        is_whole=sky.is_whole,
        azimuth=(first + width / 2, width / 2),
        elevation=((low + high) / 2, (high - low) / 2),
        bounds=sky.bounds if isinstance(sky, LineSky | LevelSky) else (0, 1),
        is_two_sided=sky.is_two_sided,
        lobes=listed,
        lobe_offsets=np.reshape(sky.lobes.offsets[:listed], (listed, sky.dimensions)),
        lobe_heights=heights[:listed],
        other_lobes=heights[listed],
        pairing=1.0,
    )
    if sky.dimensions > 1:
        positions = sky.positions[:, : sky.dimensions]
        duals = np.linalg.pinv(axes := _arms(positions)).T
        pairing = _pairing(positions, axes, duals)
        _fill(record, arms=len(axes), arm_axes=axes, arm_duals=duals, pairing=pairing)
    if sky.dimensions == 3:
        _fill(record, mirror=np.linalg.eigh(sky.sensors.T @ sky.sensors)[1][:, 0])
    if isinstance(sky, LineSky):
        bases, offsets, slopes = zip(*sky.cuts, strict=True)
        _fill(record, cuts=len(bases), cut_bases=bases, cut_offsets=offsets, cut_slopes=slopes)


def _pairing(positions: np.ndarray, axes: np.ndarray, duals: np.ndarray) -> float:
    """How well sensors (N, D) tell two sources from those with the cosines on an arm exchanged.

    On an L or a cross the four responses are dependent, which gives 0. It is 1 where their least
    eigenvalue is that of random vectors, by the law of Marchenko and Pastur.
    """
    N, D = positions.shape
    p, q = np.random.default_rng(0).uniform(-1, 1, (2, 64, 1, D))
    shift = np.sum((q - p) * axes, -1, keepdims=True) * duals
    points = np.stack(np.broadcast_arrays(p, q, p + shift, q - shift), -2)
    least = np.linalg.svd(np.exp(2j * np.pi * points @ positions.T), compute_uv=False)[..., -1]
    return float(min(np.median(least, 0).min() / max(N**0.5 - 2, 1e-9), 1) ** 2)


def _arms(positions: np.ndarray) -> np.ndarray:
    """The D independent directions (D, D) along which most pairs of sensors (N, D) lie."""
    first, second = np.triu_indices(len(positions), 1)
    pairs = (positions[first] - positions[second])[:: len(first) // _PAIRS + 1]
    pairs = pairs / np.linalg.norm(pairs, axis=1, keepdims=True).clip(1e-12)
    votes, arms = (abs(pairs @ pairs.T).clip(0.9) ** _SHARPNESS).sum(1), pairs[:0]
    for _ in range(positions.shape[1]):
        spanned = np.linalg.norm(pairs @ np.linalg.pinv(arms) @ arms, axis=1)
        arms = np.vstack([arms, pairs[(votes * (1 - spanned**2)).argmax()]])
    return arms


def _fill(record: Record, **fields: object) -> None:
    """Write values into the corners of fields, which may be larger."""
    for name, given in fields.items():
        value = np.asarray(given)
        if value.ndim:
            record[name][tuple(map(slice, value.shape))] = value
        else:
            record[name] = value
