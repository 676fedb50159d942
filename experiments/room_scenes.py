"""Simulated rooms, the sounds that play in them, and the two classical methods to compare with."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyroomacoustics as pra
from scipy.optimize import linear_sum_assignment
from scipy.signal import butter, chirp, fftconvolve, lfilter, sosfilt, stft
from scipy.spatial import KDTree

import jade_torch as jt

SECONDS, SPEED, WITHIN_DEG = 4, 343.0, 5.0
_UNHEARD = 1  # second, in which the room fills
Band = tuple[float, float]
Sound = Callable[[np.random.Generator, int, Band], np.ndarray]


def _ring(count: int, radius: float) -> np.ndarray:
    return np.pad(jt.Array.uca(count, radius, 1.0).positions, [(0, 0), (0, 1)])


SHAPES = {  # in metres
    "square of 4": _ring(4, 0.035),
    "ring of 6": _ring(6, 0.046),
    "ring of 8": _ring(8, 0.1),
    "pair": np.outer([-0.5, 0.5], [0, 0.1, 0]),
    "line of 4": np.outer(np.arange(4) - 1.5, [0, 0.045, 0]),
    "upright panel of 6": np.array([(0, y, z) for y in (-0.05, 0, 0.05) for z in (-0.025, 0.025)]),
    "tetrahedron": 0.025 * np.array([(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)]),
}
LARGE = {"line of 16": np.outer(np.arange(16) - 7.5, [0, 0.06, 0]), "ring of 16": _ring(16, 0.3)}
_LINES = "pair", "line of 4"


def speech(rng: np.random.Generator, rate: int, band: Band) -> np.ndarray:
    """Syllables of a gliding pitch through three formants, some after a hiss, and pauses."""
    parts, pitch = [np.zeros(round(rng.uniform(0, 0.2) * rate))], rng.uniform(95, 230)
    while sum(map(len, parts)) < SECONDS * rate:
        length = round(rng.uniform(0.1, 0.3) * rate)
        cycles = np.cumsum(pitch * np.linspace(*rng.uniform(0.85, 1.15, 2), length)) / rate
        vowel = np.diff(np.floor(cycles), prepend=0) + 0.01 * rng.normal(size=length)
        vowel, voiced = lfilter([1], [1, -np.exp(-3000 / rate)], vowel), 0
        for low, high, gain in (300, 800, 1), (900, 2200, 0.7), (2300, 3400, 0.5):
            edges = rng.uniform(low, high) + np.array([-70, 70])
            voiced += gain * sosfilt(butter(1, edges, "band", fs=rate, output="sos"), vowel)
        if rng.random() < 0.35:
            hiss = np.diff(rng.normal(size=rate // 14))
            parts.append(0.15 * hiss * np.hanning(len(hiss)))
        parts.append(voiced / voiced.std() * np.hanning(length) ** 0.5 * rng.uniform(0.4, 1))
        parts.append(np.zeros(round(rng.choice([0, 0.03, 0.08, 0.3]) * rate)))
    return np.concatenate(parts)


def chirps(rng: np.random.Generator, rate: int, band: Band) -> np.ndarray:
    """One sweep of the band, up or down, repeated back to back or with gaps."""
    t = np.arange(round(rate * 0.05 * 8 ** rng.random())) / rate
    start, end = rng.permutation(band)
    sweep = np.pad(chirp(t, start, t[-1], end), (0, rng.choice([0, 0, len(t)])))
    return np.tile(sweep, SECONDS * rate // len(sweep) + 1)


def music(rng: np.random.Generator, rate: int, band: Band) -> np.ndarray:
    """A melody over a bass, in notes that are struck or bowed, and ring into each other."""
    sound, t = np.zeros((SECONDS + 1) * rate), np.arange(rate) / rate
    attack, decay = ((0.004, 0.25), (0.05, 0.6))[rng.integers(2)]
    envelope, beat = (1 - np.exp(-t / attack)) * np.exp(-t / decay) * (1 - t), rng.uniform(0.2, 0.4)
    for lowest, step in (260, beat), (100, 2 * beat):
        for start in np.arange(rng.uniform(0, beat), SECONDS, step):
            pitch = lowest * 2 ** (rng.integers(15) / 12)
            k = np.arange(1, min(band[1] // pitch, 20) + 1)[:, None]
            note = (np.sin(2 * np.pi * (k * pitch * t + rng.random(k.shape))) / k).sum(0)
            sound[round(start * rate) :][:rate] += note * envelope
    return sound


def pulses(rng: np.random.Generator, rate: int, band: Band) -> np.ndarray:
    """Clicks or claps, regular or not, from two to ten a second."""
    t, gap = np.arange(rate // 10) / rate, 0.1 * 5 ** rng.random()
    sound, decay = np.zeros((SECONDS + 1) * rate), 0.0005 * 20 ** rng.random()
    jitter = rng.choice([0, 0.4])
    for start in np.arange(rng.uniform(0, gap), SECONDS, gap):
        at = round((start + jitter * gap * rng.random()) * rate)
        sound[at:][: len(t)] += rng.normal(size=len(t)) * np.exp(-t / decay)
    return sosfilt(butter(4, band, "band", fs=rate, output="sos"), sound)


def noise(rng: np.random.Generator, rate: int, band: Band) -> np.ndarray:
    """Steady, and from white to a fan's rumble."""
    sound = lfilter([1], [1, -rng.uniform(0, 0.9)], rng.normal(size=SECONDS * rate))
    return sosfilt(butter(4, band, "band", fs=rate, output="sos"), sound)


class Kind(NamedTuple):
    """What sets some rooms apart. Each source plays one of `sounds`, unless both always play."""

    sounds: tuple[Sound, ...]
    together: bool = False
    by_a_wall: bool = False
    elevations: tuple[float, float] = (5, 35)
    aliased: bool = False
    misplaced: float = 0.0  # the error of the array's size, and of each position, over its radius


ANY = speech, chirps, music, pulses, noise
KINDS = {
    "speech": Kind((speech,)),
    "chirps": Kind((chirps,)),
    "music": Kind((music,)),
    "pulses": Kind((pulses,)),
    "steady noise": Kind((noise,)),
    "a talker and a fan": Kind((speech, noise), together=True),
    "strong early echoes": Kind(ANY, by_a_wall=True),
    "on the horizon": Kind(ANY, elevations=(0, 0)),
    "above aliasing": Kind((chirps, chirps, pulses, noise), elevations=(0, 20), aliased=True),
    "positions 3% off": Kind(ANY, elevations=(0, 35), misplaced=0.03),
    "chirps with those three": Kind((chirps,), elevations=(0, 0), aliased=True, misplaced=0.03),
}


class Scene(NamedTuple):
    """A recording, and its truth."""

    samples: np.ndarray  # (T, N)
    rate: int
    shape: str
    band: Band | None  # given to every method, if the sound lies above aliasing
    toward: np.ndarray  # (K, 3)
    played: np.ndarray  # (K, T)
    distance: np.ndarray  # (K,)


def scene(kind: str, index: int, seed: int, near: tuple[str, float] | None = None) -> Scene:
    """Shapes take turns, and so do one source and two. Rooms ring for 0.25 to 0.7 s.

    `near` names one of the `LARGE` arrays in their place, and how far from it the sources are.
    """
    rng = np.random.default_rng([seed, list(KINDS).index(kind), index])
    how, shape = KINDS[kind], list(SHAPES)[index % len(SHAPES)]
    K = 2 if how.together else 1 + index // len(SHAPES) % 2
    shape = near[0] if near else shape
    positions, rate, band = (SHAPES | LARGE)[shape], 16_000, (150.0, 7000.0)
    if how.aliased:
        half_wave = SPEED / 2 / np.median(KDTree(positions).query(positions, 2)[0][:, 1])
        rate, band = 32_000, (1.5 * half_wave, 2.6 * half_wave)

    size = np.array([7, 6, 3]) * rng.uniform(0.85, 1.3, 3)
    centre = np.append(size[:2] / 2 + rng.uniform(-0.4, 0.4, 2), rng.uniform(0.8, 1.2))
    absorption, order = pra.inverse_sabine(rng.uniform(0.25, 0.7), size)
    walls = dict.fromkeys(["east", "west", "north", "south", "ceiling", "floor"], absorption)
    if how.by_a_wall:
        centre[1], walls["south"], walls["floor"] = rng.uniform(0.4, 1), 0.02, 0.02
    pra.random.seed(int(rng.integers(2**31)))
    room = pra.ShoeBox(
        size,
        rate,
        materials=pra.make_materials(**walls),
        max_order=min(order, 30),
        use_rand_ism=True,
        max_rand_disp=0.03,
    )
    # A line and a panel cannot tell front from back.
    low, high = (-60, 60) if not positions[:, 0].any() else (0, 360)
    low, high = (0, min(high, 180)) if how.by_a_wall else (low, high)
    azimuth = rng.uniform(low, high, K)
    while K > 1 and abs(_turn(*azimuth)) < 35:
        azimuth = rng.uniform(low, high, K)
    toward = _unit(azimuth, rng.uniform(*how.elevations, K))
    for direction in toward:
        room.add_source(
            centre + (near[1] * rng.uniform(0.9, 1.1) if near else rng.uniform(1, 2.2)) * direction
        )
    error = how.misplaced * np.linalg.norm(positions, axis=1).mean()
    actual = positions * (1 + how.misplaced * rng.choice([-1, 1]))
    room.add_microphone_array((centre + actual + error * rng.normal(size=actual.shape) / 3**0.5).T)
    room.compute_rir()
    # The images are scattered so that echoes form no lattice, and the source itself with them.
    toward = np.array([one.images[:, one.orders.argmin()] - centre for one in room.sources])
    distance = np.linalg.norm(toward, axis=1)

    samples, played = 0, []
    for k in range(K):
        play = how.sounds[k] if how.together else how.sounds[rng.integers(len(how.sounds))]
        own = (rng.uniform(300, 1500), rng.uniform(3000, 7000)) if play is chirps else band
        sound = play(rng, rate, band if how.aliased else own)
        heard = np.array([fftconvolve(sound, rir[k])[: SECONDS * rate] for rir in room.rir]).T
        heard = heard[_UNHEARD * rate :]
        played.append(sound[_UNHEARD * rate : SECONDS * rate])
        samples += heard / heard.std() * 10 ** (rng.uniform(-1.5, 1.5) / 20)
    samples += samples.std() * 10 ** (-rng.uniform(15, 35) / 20) * rng.normal(size=samples.shape)
    truth = toward / distance[:, None], np.array(played), distance
    return Scene(samples.astype("f4"), rate, shape, band if how.aliased else None, *truth)


def found(scene: Scene, toward: np.ndarray) -> int:
    """How many sources have one of `toward` (K, 3) near."""
    near = errors(scene, toward) <= WITHIN_DEG
    return int(near[linear_sum_assignment(near, maximize=True)].sum())


def errors(scene: Scene, toward: np.ndarray) -> np.ndarray:
    """From each of `toward` (K, 3) to each source, in degrees of azimuth or a line's broadside."""
    ours, true = (
        np.degrees(np.arcsin(d[:, 1]) if scene.shape in _LINES else np.arctan2(d[:, 1], d[:, 0]))
        for d in (toward, scene.toward)
    )
    return abs(_turn(ours[:, None], true))


def classical(scene: Scene) -> dict[tuple[str, int, int, bool], int]:
    """What SRP-PHAT and NormMUSIC find, by method, frame in ms, band, and if on the horizon."""
    positions, K, scores = SHAPES[scene.shape], len(scene.toward), {}
    grid, level = _grid(scene.shape)
    pairs = KDTree(grid).query_pairs(0.1, output_type="ndarray")
    lead = (2 * np.pi / SPEED * positions @ grid.T).astype("f4")
    bands = [scene.band] if scene.band else [(300, 3500), (800, 4500), (300, 7000), (1500, 7000)]
    for ms in (16, 64):
        hertz, _, Y = stft(scene.samples, scene.rate, nperseg=scene.rate * ms // 1000, axis=0)
        used = (hertz >= np.min(bands)) & (hertz <= np.max(bands))
        hertz, Y = hertz[used].astype("f4"), Y[used]
        phase = hertz[:, None, None] * lead
        a, unit = np.cos(phase) + 1j * np.sin(phase), Y / (abs(Y) + 1e-30)
        values, vectors = np.linalg.eigh(unit @ unit.conj().swapaxes(1, 2))
        beams = (values[:, None] @ abs(vectors.conj().swapaxes(1, 2) @ a) ** 2)[:, 0]
        quiet = np.linalg.eigh(Y @ Y.conj().swapaxes(1, 2))[1][..., : max(len(positions) - K, 1)]
        music = 1 / (abs(quiet.conj().swapaxes(1, 2) @ a) ** 2).sum(1)
        for method, maps in ("SRP-PHAT", beams), ("NormMUSIC", music / music.max(1)[:, None]):
            for number, (low, high) in enumerate(bands):
                total = maps[(hertz >= low) & (hertz <= high)].sum(0)
                for on_horizon in (False, True):
                    heights = np.where(level | (not on_horizon), total, -np.inf)
                    peaks = _peaks(heights, grid, pairs, K)
                    scores[method, ms, number, on_horizon] = found(scene, peaks)
    return scores


def _peaks(heights: np.ndarray, grid: np.ndarray, pairs: np.ndarray, count: int) -> np.ndarray:
    """The highest local maxima (count, 3) that lie 15° apart in azimuth, as the sources do."""
    is_peak, (one, other) = np.isfinite(heights), pairs.T
    is_peak[np.where(heights[one] < heights[other], one, other)] = False
    left, peaks = grid[is_peak][np.argsort(-heights[is_peak])], []
    while len(left) and len(peaks) < count:
        peaks.append(left[0])
        azimuth = np.degrees(np.arctan2(left[:, 1], left[:, 0]))
        left = left[abs(_turn(azimuth, azimuth[0])) > 15]
    return np.reshape(peaks, (-1, 3))


def _grid(shape: str) -> tuple[np.ndarray, np.ndarray]:
    """Directions (G, 3) 2° apart in azimuth, up to 60° high, and which are on the horizon."""
    azimuth = np.arange(0, 360, 2) if SHAPES[shape][:, 0].any() else np.arange(-90, 91, 2)
    elevation = np.array([0] if shape in _LINES else range(0, 61, 4))
    grid = _unit(*(angles.ravel() for angles in np.meshgrid(azimuth, elevation)))
    return grid, grid[:, 2] == 0


def _unit(azimuth: np.ndarray, elevation: np.ndarray) -> np.ndarray:
    az, el = np.radians([azimuth, elevation])
    return np.c_[np.cos(el) * np.cos(az), np.cos(el) * np.sin(az), np.sin(el)]


def _turn(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return (first - second + 180) % 360 - 180
