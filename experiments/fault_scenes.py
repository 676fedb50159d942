"""Simulated recordings of arrays of every shape, and the faults that are done to them."""

from collections.abc import Callable

import numpy as np
from scipy import fft
from scipy.signal import chirp, lfilter
from scipy.spatial.transform import Rotation

import jade_torch as jt

RATE, SPEED = 16_000, 343.0
Random = np.random.Generator


def _ring(count: int, radius: float) -> np.ndarray:
    return np.pad(jt.Array.uca(count, radius).positions, [(0, 0), (0, 1)])


# In wavelengths. As microphones, a wavelength is 10 cm.
SHAPES = {
    "line of 4": np.outer(np.arange(4), [0, 0.45, 0]),
    "line of 8": np.outer(np.arange(8), [0, 0.45, 0]),
    "sparse line of 6": np.outer([0, 1, 2, 6, 10, 13], [0, 0.45, 0]),
    "square": _ring(4, 0.32),
    "ring of 5": _ring(5, 0.35),
    "ring of 6": _ring(6, 0.46),
    "ring of 16": _ring(16, 1.0),
    "upright 4×4": np.array([(0, 0.45 * i, 0.45 * j) for i in range(4) for j in range(4)]),
    "tilted ring of 8": Rotation.from_euler("y", 50, degrees=True).apply(_ring(8, 0.5)),
    "cube": 0.4 * np.array(list(np.ndindex(2, 2, 2)), float),
}


def gaussian(rng: Random, *shape: int) -> np.ndarray:
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def directions(rng: Random, *shape: int) -> np.ndarray:
    """Unit vectors, evenly over the sphere."""
    points = rng.normal(size=(*shape, 3))
    return points / np.linalg.norm(points, axis=-1, keepdims=True)


def misplaced(rng: Random, positions: np.ndarray) -> np.ndarray:
    """No array is built exactly: by a hundredth of a wavelength."""
    return positions + 0.01 * rng.normal(size=positions.shape) / np.sqrt(3)


def iq(rng: Random, positions: np.ndarray, K: int, snr_db: float, echo: bool = False) -> np.ndarray:
    """4096 samples of K stations within 6 dB, each white, narrow or a tone, and perhaps an echo."""
    T, hertz = 4096, np.fft.fftfreq(4096)
    widths = rng.choice([1, 0.1, 1 / T], (K, 1))
    centres = rng.integers(-1600, 1600, (K, 1)) / T * (widths < 1)
    signals = np.fft.ifft(gaussian(rng, K, T) * (abs(hertz - centres) <= widths / 2))
    signals *= rng.uniform(0.5, 1, (K, 1)) / np.sqrt(np.mean(abs(signals) ** 2, 1, keepdims=True))
    if echo:
        turn = rng.uniform(0.3, 0.7) * np.exp(2j * np.pi * rng.random())
        signals = np.vstack([signals, turn * np.roll(signals[0], rng.choice([0, 0, 1, 7]))])
    y = signals.T @ np.exp(2j * np.pi * directions(rng, len(signals)) @ misplaced(rng, positions).T)
    return y + 10 ** (-snr_db / 20) * gaussian(rng, *y.shape)


def packets(rng: Random, positions: np.ndarray, K: int, snr_db: float) -> np.ndarray:
    """200 snapshots, each of K sources in directions of their own."""
    waves = np.exp(2j * np.pi * directions(rng, 200, K) @ misplaced(rng, positions).T)
    y = (np.exp(2j * np.pi * rng.random((200, K, 1))) * waves).sum(1)
    return y + 10 ** (-snr_db / 20) * gaussian(rng, *y.shape)


def _voice(rng: Random, t: np.ndarray) -> np.ndarray:
    pitch = rng.uniform(100, 220) * (1 + 0.15 * np.sin(5 * t + rng.uniform(0, 6)))
    pulses = np.diff(np.floor(pitch.cumsum() / RATE), prepend=0) + 0.02 * rng.normal(size=len(t))
    return lfilter([1], [1, -0.9], pulses - pulses.mean()) * np.sin(20 * t + rng.normal()).clip(0)


def _chord(rng: Random, t: np.ndarray) -> np.ndarray:
    partials = np.outer(rng.uniform(150, 500, 3), np.arange(1, 9))
    return (np.sin(2 * np.pi * partials * t[:, None, None]) / np.arange(1, 9)).sum((1, 2))


_SOUNDS: list[Callable[[Random, np.ndarray], np.ndarray]] = [
    _voice,
    _voice,
    _chord,
    lambda rng, t: lfilter([1], [1, -0.8], rng.normal(size=len(t))),
    lambda rng, t: chirp(t % 0.2, rng.uniform(200, 2000), 0.2, rng.uniform(3000, 7000)),
]


def sound(
    rng: Random, positions: np.ndarray, K: int, snr_db: float, direct_db: float, seconds: float = 1
) -> np.ndarray:
    """K sounds, each `direct_db` over its 30 echoes, which die away within 0.25 s."""
    t, metres = np.arange(round(seconds * RATE)) / RATE, 0.1 * misplaced(rng, positions)
    heard = np.zeros((len(t) // 2 + 1, len(positions)), complex)
    for _ in range(K):
        source = _SOUNDS[rng.integers(len(_SOUNDS))](rng, t)
        delays = np.r_[0, 0.002 + rng.exponential(0.04, 30).clip(0, 0.25)]
        gains = np.exp(-delays / 0.04) * rng.choice([-1, 1], 31)
        gains[0] = 10 ** (direct_db / 20) * np.linalg.norm(gains[1:])
        arrivals = 16 * RATE * (0.01 + delays[:, None] - directions(rng, 31) @ metres.T / SPEED)
        response = np.zeros((len(positions), 16 * len(t)), np.float32)  # in sixteenths of a sample
        np.add.at(response, (range(len(positions)), arrivals.round().astype(int)), gains[:, None])
        spectrum = np.fft.rfft(source / source.std() / np.linalg.norm(gains))
        heard += spectrum[:, None] * fft.rfft(response).T[: len(heard)]
    samples = np.fft.irfft(heard, axis=0)
    return samples + 10 ** (-snr_db / 20) * rng.normal(size=samples.shape)


def damaged(rng: Random, samples: np.ndarray, fault: str) -> tuple[np.ndarray, set[int]]:
    """The samples with a fault, and the channels that have it."""
    y, (n, other) = samples.copy(), rng.permutation(samples.shape[1])[:2].tolist()
    channels, level = {n}, np.sqrt(np.mean(abs(samples) ** 2))
    if fault == "dead":
        y[:, n] *= 0.01
    elif fault == "noisy":
        hiss = gaussian(rng, len(y)) if np.iscomplexobj(y) else rng.normal(size=len(y))
        y[:, n] = rng.uniform(0.5, 3) * level * hiss
    elif fault == "inverted":
        y[:, n] *= -1
    elif fault == "slipped":
        y[:, n] = np.roll(y[:, n], rng.integers(20, 500))
    elif fault == "late":
        channels = {n} if rng.random() < 0.5 else set(range(1, y.shape[1], 2))
        y[:, [*channels]] = np.roll(y[:, [*channels]], rng.integers(1, 3), 0)
    elif fault == "swapped":
        y[:, [n, other]], channels = y[:, [other, n]], {n, other}
    elif fault == "clipping":
        parts = y.view(float)
        rail, channels = np.quantile(abs(parts), 1 - rng.uniform(0.01, 0.2)), set()
        parts[:] = parts.clip(-rail, rail)
    elif fault == "gains":
        y, channels = y * np.exp(rng.normal(size=(y.shape[1], 2)) @ [0.2, 0.26j]), set()
    else:
        channels = set()
    return y, channels
