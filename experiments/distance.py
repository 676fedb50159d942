"""The error in distance against the distance: in one snapshot, and for talkers in rooms.

Two sources at 30 dB lie in a span that begins at 8 λ, over 500 trials. Cells give the rms error of
1/r as a share of the truth, with its bound in brackets, and a source that reads as far errs by
100%. One talker stands near a line of 16 microphones 6 cm apart, or a ring of 16 of radius 0.3 m,
in seven rooms for each distance. Those cells give the median error of position in cm, with the
worst in brackets. SRP-PHAT searches the same span from 300 to 4000 Hz, on two grids in turn.
"""

import math

import numpy as np
from common import publish_table, run
from room_scenes import LARGE, SPEED, Scene, scene
from scipy.signal import stft

import jade_torch as jt

ARRAYS = {  # each with its two directions
    "line of 32": (jt.Array.ula(32, distance=(8, math.inf)), [(-25, 0), (15, 0)]),
    "ring of 24, 2 λ": (jt.Array.uca(24, 2.0, distance=(8, math.inf)), [(40, 20), (200, 35)]),
}
WAVELENGTHS, METRES, ROOMS, NEAREST = (10, 20, 40, 80), (0.6, 1.0, 2.0), range(7), 0.35

rows = [["", *(f"{r} λ" for r in WAVELENGTHS)]]
for name, (array, directions) in ARRAYS.items():
    scenes = {"directions": directions, "sweep": {"distance": WAVELENGTHS}}
    found = run(jt.Study(array, 2, snr_db=30, trials=500, **scenes), ["ml"]).rows()
    rows.append([name, *(f"{r['distance_error']:.2%} ({r['distance_bound']:.2%})" for r in found)])
publish_table("distance", rows)


def focused_srp_phat(room: Scene) -> np.ndarray:
    """The place (3,) of the highest peak, on a coarse grid and then on a fine one about it."""
    positions = LARGE[room.shape]
    hertz, _, Y = stft(room.samples, room.rate, nperseg=512, axis=0)
    used = (hertz >= 300) & (hertz <= 4000)
    unit = Y[used] / (abs(Y[used]) + 1e-30)
    R, is_line = unit @ unit.conj().swapaxes(1, 2), not positions[:, 0].any()

    def best(*axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        grid = np.stack(np.meshgrid(*axes), -1).reshape(-1, 3)
        a, e, r = *np.radians(grid[:, :2].T), 1 / grid[:, 2:].clip(1e-3)
        places = r * np.c_[np.cos(e) * np.cos(a), np.cos(e) * np.sin(a), np.sin(e)]
        late = (np.linalg.norm(places[:, None] - positions, axis=-1) - r) / SPEED
        total = 0
        for f, covariance in zip(hertz[used], R, strict=True):
            phase = (2 * np.pi * f * late).astype("f4")
            waves = np.cos(phase) - 1j * np.sin(phase)
            total += ((waves.conj() @ covariance) * waves).sum(1).real
        return grid[total.argmax()], places[total.argmax()]

    azimuth = np.arange(-88, 89, 2) if is_line else np.arange(0, 360, 4)
    coarse, _ = best(azimuth, [0] if is_line else range(0, 61, 10), np.arange(0, 1 / NEAREST, 0.25))
    steps = np.linspace(-1, 1, 17)[:, None] * [3, 7 * (not is_line), 0.25]
    return best(*map(np.unique, (coarse + steps).T))[1]


def misses(shape: str, metres: float, index: int) -> list[float]:
    """Ours and SRP-PHAT's, in metres. A line cannot tell where about its axis a talker is."""
    room = scene("speech", index, 1, (shape, metres))
    found = jt.estimate_sound(
        room.samples, room.rate, LARGE[shape], 1, distance=(NEAREST, math.inf)
    )
    ours = found.direction[0] * min(found.distance[0], 1e3)
    places = np.array([room.toward[0] * room.distance[0], ours, focused_srp_phat(room)])
    if "line" in shape:
        places = np.c_[np.hypot(places[:, 0], places[:, 2]), places[:, 1]]
    return np.linalg.norm(places[1:] - places[0], axis=1).tolist()


rows = [["", "", *(f"{r:g} m" for r in METRES)]]
for shape in LARGE:
    errors = 100 * np.array([[misses(shape, r, index) for index in ROOMS] for r in METRES])
    for name, own in zip(("wideband", "focused SRP-PHAT"), errors.transpose(2, 0, 1), strict=True):
        rows.append([shape, name, *(f"{np.median(e):.1f} ({e.max():.0f})" for e in own)])
publish_table("near-talkers", rows)
