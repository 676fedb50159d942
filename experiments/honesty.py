"""How often an answer is wrong in silence, over random layouts, tilts, views and scenes."""

import numpy as np
from common import publish_table
from scipy.optimize import linear_sum_assignment
from scipy.spatial.transform import Rotation

import jade_torch as jt

ARRAYS, SCENES = 300, 60  # of each family, and on each array
rng = np.random.default_rng(2)


def grid(*sides: int) -> np.ndarray:
    return np.pad(np.indices(sides).reshape(len(sides), -1).T, [(0, 0), (0, 3 - len(sides))]) * 0.48


def ring(count: int, spacing: float = 0.42) -> np.ndarray:
    return np.pad(jt.Array.uca(count, count * spacing / 6.3).positions, [(0, 0), (0, 1)])


def arms(count: int, angles: list[int]) -> np.ndarray:
    ways = Rotation.from_euler("z", np.c_[angles], degrees=True).apply([0.48, 0, 0])
    return np.vstack([np.zeros(3), *(np.outer(range(1, count + 1), way) for way in ways)])


def size(low: int, high: int) -> int:
    return int(rng.integers(low, high + 1))


def jittered(positions: np.ndarray, low: float, high: float) -> np.ndarray:
    return positions + rng.uniform(low, high) * rng.normal(size=positions.shape)


FAMILIES = {
    "line": lambda: grid(size(6, 24)),
    "sparse line": lambda: grid(24)[np.r_[0, 1, 2 + rng.choice(22, size(6, 10), replace=False)]],
    "nearly a line": lambda: jittered(grid(size(8, 16)), 0.002, 0.05),
    "ring": lambda: ring(size(8, 24)),
    "panel": lambda: grid(size(2, 5), size(4, 8)),
    "uneven panel": lambda: jittered(grid(size(3, 5), size(3, 5)), 0.002, 0.1),
    "L, T or cross": lambda: arms(size(4, 7), [0, 90, 180, 270][: size(2, 4)]),
    "scattered in a plane": lambda: rng.uniform(-1, 1, (size(10, 24), 3)) * [1, 1, 0],
    "stacked rings": lambda: np.vstack(
        [ring(n := size(6, 12)), ring(n) + np.r_[0, 0, rng.uniform(0.1, 0.48)]]
    ),
    "scattered in space": lambda: rng.uniform(-0.7, 0.7, (size(10, 24), 3)),
}


def any_array(layout: np.ndarray) -> jt.Array:
    """Level or at any tilt, and with all the sky or a random part of it in view."""
    turn = Rotation.random(rng=rng) if rng.random() < 0.7 else Rotation.identity()
    view, first, low = {}, rng.uniform(0, 360), rng.uniform(-60, 30)
    if rng.random() < 0.5:
        view = {
            "azimuth_range": (first, first + rng.uniform(60, 180)),
            "elevation_range": (low, low + rng.uniform(30, 60)),
        }
    return jt.Array(turn.apply(layout), **view)


def is_silent(array: jt.Array, truth: np.ndarray, found: jt.Result) -> bool:
    """Whether an estimate with no flag is over 1° and four of its bars from the truth (K, 3)."""
    K = len(truth)
    if found.ambiguous or found.poor_fit or found.weak.any() or found.truncated:
        return False
    if found.count != K:
        return True
    if array.sky.num_angles == 1:
        true = np.degrees(np.arcsin(truth @ array.sky.axis))  # all that a line measures
        misses, bars = abs(true[:, None] - found.broadside[:K])[None], found.broadside_std[None]
    else:
        turn = np.degrees(np.arctan2(truth[:, 1], truth[:, 0]))[:, None] - found.azimuth[:K]
        rise = np.degrees(np.arcsin(truth[:, 2]))[:, None] - found.elevation[:K]
        misses, bars = (
            abs(np.array([(turn + 180) % 360 - 180, rise])),
            np.array([found.azimuth_std, found.elevation_std]),
        )
    is_off = (misses > np.maximum(1, 4 * bars[:, None, :K])).any(0)
    return bool(is_off[linear_sum_assignment(is_off)].any())


def tally(array: jt.Array) -> np.ndarray:
    """Shares of its scenes, as the table has them."""
    K, snr_db = size(1, min(3, array.num_sensors // 4)), rng.uniform(15, 45)
    apart = min(0.3, array.sky.room(K))
    scenes = jt.simulate(array, K, SCENES, snr_db=snr_db, min_separation=apart, seed=size(0, 2**30))
    given, counted = (jt.estimate(scenes.snapshots, array, k) for k in (K, None))
    silent = [
        [is_silent(array, *pair) for pair in zip(scenes.direction, found, strict=True)]
        for found in (given, counted)
    ]
    # Even the best fit of K sources does not show them all.
    is_unresolved = (counted.count < K) & given.weak.any(-1)
    flagged = given.ambiguous | given.poor_fit | given.weak.any(-1)
    return np.mean([*silent, silent[1] & ~is_unresolved, flagged], 1)


if __name__ == "__main__":
    rows = [["layout", "silent, K given", "silent, counting", "if resolvable", "flagged, K given"]]
    for name, layout in FAMILIES.items():
        shares = np.mean([tally(any_array(layout())) for _ in range(ARRAYS)], 0)
        rows.append([name, *(f"{share:.2%}" for share in shares[:3]), f"{shares[3]:.0%}"])
    publish_table("honesty", rows)
