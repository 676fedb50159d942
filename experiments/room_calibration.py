"""Unequal microphones in simulated rooms, calibrated with each kind of sound.

One talker speaks in 21 rooms. The microphones differ by 2 dB and 40 µs (standard deviations), their
bass rolls off from 50 to 150 Hz, and one is inverted in half of the arrays. Each pilot is 3 s long,
from another room. Errors are in azimuth or broadside, and 180° where nothing is found.
"""

import numpy as np
from common import publish_table
from room_scenes import SHAPES, Scene, errors, scene

import jade_torch as jt

SEED = 1  # the fit's constants were set on seed 0
ROOMS = [index for index in range(6 * len(SHAPES)) if index // len(SHAPES) % 2 == 0]  # one source
PILOTS = "pulses", "speech", "chirps", "steady noise"


def flawed(room: Scene, index: int) -> np.ndarray:
    """Its samples (T, N), through the microphones of this `index`."""
    rng, (T, N) = np.random.default_rng([SEED, index]), room.samples.shape
    f = np.fft.rfftfreq(T, 1 / room.rate)[:, None]
    gains = 10 ** (rng.normal(0, 2, N) / 20) * np.exp(-2j * np.pi * f * rng.normal(0, 40e-6, N))
    gains *= 1j * f / (1j * f + rng.uniform(50, 150, N))
    gains[:, 0] *= (-1) ** index
    return np.fft.irfft(np.fft.rfft(room.samples, axis=0) * gains, T, axis=0)


def score(room: Scene, samples: np.ndarray, array: jt.Array | np.ndarray) -> tuple[float, bool]:
    """The loudest source's error, and whether one signal is counted."""
    result = jt.estimate_sound(samples, room.rate, array)
    error = errors(room, result.direction[:1]).item() if result.count else 180.0
    return error, result.signal.max() == 1


def scores(index: int) -> dict[str, tuple[float, bool]]:
    room = scene("speech", index, SEED)
    positions, samples = SHAPES[room.shape], flawed(room, index)
    each = {"equal microphones": score(room, room.samples, positions)}
    each["uncalibrated"] = score(room, samples, positions)
    for kind in PILOTS:
        pilot = scene(kind, index, SEED + 1)
        x, y, z = pilot.toward[0]
        angles = np.degrees([np.arctan2(y, x), np.arcsin(z)])
        array = jt.calibrate_sound(flawed(pilot, index), pilot.rate, positions, *angles)
        each[f"one pilot of {kind}"] = score(room, samples, array)
    return each


rooms, rows = [scores(index) for index in ROOMS], [["", "median error", "worst", "count right"]]
for name in rooms[0]:
    error, is_right = np.transpose([room[name] for room in rooms])
    rows.append([name, f"{np.median(error):.1f}°", f"{error.max():.0f}°", f"{is_right.mean():.0%}"])
publish_table("room_calibration", rows)
