"""Speed and memory on long recordings, and the picture of a track (Linux).

It counts the sources of six microphones at 16 kHz with two talkers, and of five antennas at 2.4
MS/s with one station, with the checks for faults on. The baseline only reads the IQ file and sums
its covariance, in pieces of its quickest size. Each figure is the best of nine runs, without
start-up.
"""

import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import soundfile
from common import peak_mb, publish_figure, publish_table, run_alone, seconds
from scipy.signal import butter, sosfilt

import jade_torch as jt

RATE, IQ_RATE = 16_000, 2.4e6
MICROPHONES, ANTENNAS = jt.Array.uca(6, 0.046, 0.1).positions, jt.Array.uca(5, 0.35)
CHANNEL = {"band": (234e3, 246.5e3)}
PLAIN = "IQ, plain NumPy: read, and sum the covariance"
CASES = {  # the file, and how it is estimated
    "sound, 20 s": ("short.wav", {}),
    "sound, 10 minutes": ("long.wav", {}),
    "sound, windows of 0.5 s": ("short.wav", {"window": "0.5s"}),
    PLAIN: ("iq.cf32", {}),
    "IQ, combined": ("iq.cf32", {"combine": True}),
    "IQ, windows of 1024 samples": ("iq.cf32", {"window": 1024}),
    "IQ, the same on noise alone": ("noise.cf32", {"window": 1024}),
    "IQ, the same on two stations": ("two.cf32", {"window": 1024}),
    "IQ, one window of it all": ("iq.cf32", {"window": "1s"}),
    "IQ, a channel of 12.5 kHz, windows of 0.1 s": ("iq.cf32", CHANNEL | {"window": "0.1s"}),
}
rng = np.random.default_rng(0)


def talker(azimuths: np.ndarray, elevation: float) -> np.ndarray:
    """Syllables of coloured noise (T, N), an eighth of a second from each azimuth."""
    syllables = rng.normal(size=(len(azimuths), RATE // 8))
    syllables = sosfilt(butter(1, 800, fs=RATE, output="sos"), syllables) * np.hanning(RATE // 8)
    turn = np.radians(azimuths)
    lead = np.c_[np.cos(turn), np.sin(turn)] @ MICROPHONES.T * np.cos(np.radians(elevation)) / 343
    delay = np.exp(2j * np.pi * np.fft.rfftfreq(RATE // 8, 1 / RATE)[:, None] * lead[:, None])
    heard = np.fft.irfft(np.fft.rfft(syllables)[..., None] * delay, axis=1)
    return (heard * (rng.random((len(azimuths), 1, 1)) < 0.7)).reshape(-1, len(MICROPHONES))


def plain_covariance(path: str) -> np.ndarray:
    """The least that any program must do, in pieces that stay in the cache."""
    total, N = np.zeros(()), ANTENNAS.num_sensors
    with Path(path).open("rb") as file:
        while len(y := np.fromfile(file, "<c8", N * 2**14).reshape(-1, N)):
            total = total + y.T @ y.conj()
    return total


def measure(path: str, name: str) -> None:
    """Print the recording's length over the time taken, and the peak memory."""
    is_sound = path.endswith(".wav")
    options = CASES[name][1] | ({} if is_sound else {"sample_rate": IQ_RATE})

    def run() -> None:
        for _ in jt.estimate_recording(
            path, MICROPHONES if is_sound else ANTENNAS, **options
        ).batches():
            pass

    length = soundfile.info(path).duration if is_sound else 1
    work = partial(plain_covariance, path) if name == PLAIN else run
    print(length / min(seconds(work) for _ in range(3)), peak_mb())


def main(folder: Path) -> None:
    sound = talker(np.linspace(20, 250, 160), 20)
    sound[6 * RATE : 17 * RATE] += talker(np.full(88, 330), 45)
    sound = 0.4 * sound + 0.005 * rng.normal(size=sound.shape)
    soundfile.write(folder / "short.wav", sound, RATE)
    soundfile.write(folder / "long.wav", np.tile(sound, (30, 1)), RATE)
    station = np.exp(0.2j * np.pi * np.arange(IQ_RATE))[:, None] * ANTENNAS.steering(60, 10)
    noise = 0.1 * rng.normal(size=(len(station), 10)).view(complex)
    (station + noise).astype("<c8").tofile(folder / "iq.cf32")
    noise.astype("<c8").tofile(folder / "noise.cf32")
    other = 0.7 * np.exp(0.5j * np.arange(IQ_RATE))[:, None] * ANTENNAS.steering(200, 20)
    (station + other + noise).astype("<c8").tofile(folder / "two.cf32")

    estimates = jt.estimate_recording(folder / "short.wav", MICROPHONES, window="0.5s", hop="0.25s")
    list(estimates)
    publish_figure("track", estimates.plot(heading=90))
    # Taking turns spreads a noisy machine's slow spells over all the cases.
    turns = [
        {n: run_alone(__file__, str(folder / f), n).split() for n, (f, _) in CASES.items()}
        for _ in range(3)
    ]
    printed = {n: max([*map(float, turn[n])] for turn in turns) for n in CASES}
    rows = [["", "against real time", "time over plain NumPy's", "peak MB"]]
    for name, (speed, peak) in printed.items():
        over = f"{printed[PLAIN][0] / speed:.1f}" * name.startswith("IQ")
        rows.append([name, f"{speed:.3g}×", over, f"{peak:.0f}"])
    publish_table("recordings", rows)


if sys.argv[1:]:
    measure(*sys.argv[1:])
else:
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
