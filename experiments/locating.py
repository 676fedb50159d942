"""How often a fix's 95% ellipse holds the source, over random stations, routes and errors.

Each family has 300 trials, with a source 300 to 1500 m away. `triangulate` is told the bearings'
scatter and the size of the mounting's error. A fix that is `ambiguous` counts as not placed. Other
draws from these families helped to shape the rules.
"""

from dataclasses import replace

import numpy as np
from common import publish_table
from scipy.spatial.transform import Rotation

import jade_torch as jt

TRIALS = 300
RING, LINE = jt.Array.uca(5, 0.35), jt.Array.ula(8)
rng = np.random.default_rng(0)


def stations(count):
    """Places around a source at the origin, on a third of a circle or more."""
    turn = rng.uniform(0, 2 * np.pi) + rng.uniform(2, 5) * np.linspace(0, 1, count + 1)[:-1]
    return rng.uniform(300, 1500, (count, 1)) * np.c_[np.cos(turn), np.sin(turn)], np.zeros(count)


def route(count=80):
    """Places along a road that bends, and its direction in degrees from +x."""
    yaw = rng.uniform(0, 360) + np.cumsum(rng.normal(rng.normal(0, 0.7), 2, count))
    places = 15 * np.cumsum(np.c_[np.cos(np.radians(yaw)), np.sin(np.radians(yaw))], 0)
    aside = np.radians(yaw.mean() + rng.choice([-90, 90]) + rng.uniform(-30, 30))
    source = rng.uniform(500, 1500) * np.r_[np.cos(aside), np.sin(aside)]
    return places - places.mean(0) - source, yaw


def by_hand(places, _, error, told):
    bearings = np.degrees(np.arctan2(*-places.T)) + rng.normal(0, error, len(places))
    return jt.triangulate(bearings, places, bearing_error=told)


def by_array(places, yaw, array=RING, mounting=0, echoes=0, radius=0, silent=0, other=False):
    """Estimate from 32 snapshots at 15 dB, of azimuths that scatter by 2°."""
    R, shared = len(places), rng.normal(0, mounting)
    sources = np.array([[0, 0], rng.uniform(-400, 400, 2)][: 1 + other])
    offsets = sources - places[:, None]
    azimuth = np.degrees(np.arctan2(offsets[..., 1], offsets[..., 0])) - yaw[:, None] + shared
    scatter, echo = rng.normal(0, 2, azimuth.shape), rng.uniform(0, 360, (R, 1))
    azimuth += scatter + echo * (rng.random((R, 1)) < echoes)
    level = (rng.random((R, 1, 1)) >= silent) / np.linalg.norm(offsets, axis=-1)[..., None] ** other
    # The same phases come from a source along the ground and an array that is too small.
    elevation = np.degrees(np.arccos(1 - radius * rng.random((R, 1))))
    waves = array.steering(azimuth, elevation) * level / (level.max((1, 2), keepdims=True) + 1e-30)
    signal, noise = (
        rng.normal(size=(R, 32, n, 2)) @ [0.707, 0.707j] for n in (len(sources), array.num_sensors)
    )
    found = jt.estimate(signal @ waves + 0.18 * noise, array, len(sources), combine="each")
    turns = Rotation.from_euler("z", yaw[:, None], degrees=True).as_matrix()
    fix = jt.triangulate(found, places, turns, bearing_error=2, mounting_error=mounting)
    nearest = sources[np.nan_to_num(np.linalg.norm(fix.position[:2] - sources, axis=1)).argmin()]
    return replace(fix, position=fix.position - np.r_[nearest, 0])


FAMILIES = {
    "3 bearings by hand, 19°": lambda: by_hand(*stations(3), 19, 19),
    "5 bearings by hand, 10°": lambda: by_hand(*stations(5), 10, 10),
    "8 bearings by hand, 15° said to be 5°": lambda: by_hand(*stations(8), 15, 5),
    "2 stations": lambda: by_array(*stations(2)),
    "3 stations, radii up to 10% off": lambda: by_array(*stations(3), radius=0.1),
    "5 stations, 15% echoes": lambda: by_array(*stations(5), echoes=0.15),
    "4 stations, two sources": lambda: by_array(*stations(4), jt.Array.uca(8, 0.5), other=True),
    "a drive": lambda: by_array(*route()),
    "a drive, mounted 4° off": lambda: by_array(*route(), mounting=4),
    "the same, 25% echoes and radius 10% off": lambda: by_array(
        *route(), mounting=4, echoes=0.25, radius=0.1
    ),
    "a drive, silent half the time": lambda: by_array(*route(), silent=0.5),
    "a towed line, on either side": lambda: by_array(*route(), jt.Array(LINE.positions[:, ::-1])),
}

rows = [
    ["family", "placed", "inside the 95% ellipse", "median miss (m)", "median semi-major axis (m)"]
]
for name, locate in FAMILIES.items():
    fixes = [fix for fix in (locate() for _ in range(TRIALS)) if fix.crossed and not fix.ambiguous]
    miss = np.array([fix.position[:2] for fix in fixes])
    spread = np.array([fix.covariance[:2, :2] for fix in fixes])
    inside = np.einsum("bi,bij,bj->b", miss, np.linalg.inv(spread), miss) < 5.99
    sizes = np.linalg.norm(miss, axis=1), np.sqrt(5.99 * np.linalg.eigvalsh(spread)[:, -1])
    shares = f"{len(fixes) / TRIALS:.0%}", f"{inside.mean():.0%}"
    rows.append([name, *shares, *(f"{np.median(each):.0f}" for each in sizes)])
publish_table("locating", rows)
