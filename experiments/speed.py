"""Time per snapshot beside doa_py and an FFT, in one run on one thread.

`python speed.py cuda` prints the first table for a GPU, and publishes nothing.

A radar's cells hold a target at 10 to 30 dB, and a fifth of those that are counted hold a second.
Their rival is the peak of a padded FFT in NumPy, which finds one target on a grid.
"""

import sys
from collections.abc import Callable
from functools import partial

import numpy as np
import peer_methods as peer
import torch
from common import RING, options, publish_table, rounded, seconds

import jade_torch as jt
from jade_torch.benchmark.tables import markdown_table
from jade_torch.model.normalise import normalise

DEVICE, ROUNDS = (sys.argv[1:] or ["cpu"])[0], 9
Job = tuple[Callable[[], object], int]  # what to run, and on how many snapshots
rng = np.random.default_rng(0)


def batch(y: np.ndarray, K: int | None, array: jt.Array = RING, **how: object) -> Job:
    return partial(jt.estimate, y, array, K, device=DEVICE, **how), len(y)


def calls(y: np.ndarray, K: int | None, **how: object) -> Job:
    return lambda: [jt.estimate(row, RING, K, device=DEVICE, **how) for row in y], len(y)


def microseconds(jobs: dict[str, Job]) -> dict[str, np.ndarray]:
    """Taking turns spreads a noisy machine's slow spells over all. The first round warms up."""
    rounds = [[seconds(run) / size for run, size in jobs.values()] for _ in range(ROUNDS + 1)]
    return dict(zip(jobs, 1e6 * np.transpose(rounds[1:]), strict=True))


def on_ring(K: int, count: int, snr_db: float = 20) -> np.ndarray:
    return jt.simulate(RING, K, count, snr_db=snr_db, min_elevation=20).snapshots


y, esprit = on_ring(2, 1000), "doa_py uca_esprit"
hops = rng.uniform(0.985, 1.015, len(y))  # as Bluetooth makes
ml, jade, unrolled = (options(name) for name in ("ml", "jade-unrefined", "unrolled-unrefined"))
times = microseconds(
    {
        esprit: (lambda: peer.uca_esprit(y[:200], RING, 2), 200),
        "doa_py music, 1° grid": (lambda: [peer.music_spectrum(r, RING, 2) for r in y[:10]], 10),
        "ml, one call": calls(y[:100], 2, **ml),
        "ml, one call, counting": calls(y[:100], None, **ml),
        "ml, batch": batch(y, 2, **ml),
        "ml, batch, counting": batch(y, None, **ml),
        "ml, batch, each at its own frequency": batch(y, 2, wavelength=hops, **ml),
        "ml, batch of four sources": batch(on_ring(4, 100), 4, **ml),
        "ml, batch of six sources at 30 dB": batch(on_ring(6, 100, 30), 6, **ml),
        "ml, batch of noise alone, counting": batch(on_ring(0, 200), None, **ml),
        "jade-unrefined, one call": calls(y[:10], 2, **jade),
        "jade-unrefined, batch": batch(y[:300], 2, **jade),
        "jade, batch": batch(y[:300], 2, method="jade"),
        "unrolled-unrefined, one call": calls(y[:10], 2, **unrolled),
        "unrolled-unrefined, batch": batch(y[:300], 2, **unrolled),
        "sbl, batch": batch(y[:300], 2, method="sbl"),
        "nomp, batch": batch(y, 2, method="nomp"),
        "music, batch": batch(y[:200], 2, method="music"),
        "lasso, batch": batch(y[:20], 2, method="lasso"),
    }
)
rows = [["", "µs per snapshot", "range", "time over uca_esprit's"]]
for name, us in times.items():
    cells = map(rounded, (np.median(us), us.min(), us.max(), np.median(us / times[esprit])))
    rows.append([name, *"{}|{} to {}|{}".format(*cells).split("|")])
if DEVICE != "cpu":
    print(markdown_table(rows))
    sys.exit()
publish_table("speed", rows)


def frame(array: jt.Array, cells: int, pairs: float) -> np.ndarray:
    """A radar's cells, with a target at 10 to 30 dB in each, and in a share of them a second."""
    level = 10 ** rng.uniform(0.5, 1.5, cells) * [np.ones(cells), rng.random(cells) < pairs]
    level = level * np.exp(2j * np.pi * rng.random(level.shape))
    waves = array.steering(rng.uniform(-50, 50, level.shape), rng.uniform(-8, 8, level.shape))
    noise = jt.simulate(array, 0, cells, snr_db=0).snapshots
    return np.einsum("kb,kbn->bn", level, waves) + noise


def fft(array: jt.Array, y: np.ndarray) -> Job:
    """The highest bin, of the sensors on their half-wave lattice, padded to 4 times or 16 bins."""
    _, across, up = np.rint(2 * (array.positions - array.positions.min(0))).astype(int).T
    shape = [max(4 * (side.max() + 1), 16) if side.any() else 1 for side in (across, up)]

    def peak() -> np.ndarray:
        lattice = np.zeros((len(y), across.max() + 1, up.max() + 1), complex)
        lattice[:, across, up] = y
        return abs(np.fft.fft2(lattice, shape)).reshape(len(y), -1).argmax(1)

    return peak, len(y)


def radar(transmitters: list[tuple[int, int]], receivers: list[int]) -> jt.Array:
    """From places across and up, in half wavelengths."""
    return jt.Array.mimo(
        np.pad(transmitters, [(0, 0), (1, 0)]) / 2, np.outer(receivers, [0, 0.5, 0])
    )


cascade = [(9, 1), (10, 4), (11, 6), *((4 * k, 0) for k in range(9))]
RADARS = {  # the array, its cells, the share of pairs, and K
    "line of 8, K = 1": (radar([(0, 0), (4, 0)], [0, 1, 2, 3]), 2000, 0, 1),
    "radar of 12, counting": (radar([(0, 0), (2, 1), (4, 0)], [0, 1, 2, 3]), 500, 0.2, None),
    "radar of 192, counting": (radar(cascade, np.r_[:4, 11:15, 46:54].tolist()), 100, 0.2, None),
}
rows = [["", "ml, µs per cell", "FFT, µs per cell", "ratio"]]
for name, (array, cells, pairs, K) in RADARS.items():
    data = frame(array, cells, pairs)
    ours, theirs = microseconds({"ml": batch(data, K, array), "FFT": fft(array, data)}).values()
    rows.append([name, *(rounded(np.median(us)) for us in (ours, theirs, ours / theirs))])
publish_table("frames", rows)


def gigaflops(operations: float, work: Callable[[], object]) -> float:
    with torch.inference_mode():
        return operations / min(seconds(work) for _ in range(ROUNDS)) / 1e9


square, focus = torch.rand(1024, 1024), jt.Focus(RING)
peak = gigaflops(2 * 1024**3, lambda: square @ square)
rows = [["", "measured"], ["float32 matrix product, one thread", f"{peak:.0f} GFLOP/s"]]
some = normalise(torch.from_numpy(y[:256].astype(np.complex64))).y
# Per step, two real products with the G×N² table and a complex one with the N×G atoms.
operations = len(some) * focus.steps * focus(some).grid_uv.shape[1] * (4 * 16**2 + 8 * 16)
rate = gigaflops(operations, lambda: focus(some))
rows.append(["Focus", f"{rate:.0f} GFLOP/s, or {rate / peak:.0%} of that"])
for name, (run, _) in {
    "ml": batch(np.tile(y, (5, 1)), 2),
    "ml on four sources": batch(on_ring(4, 200), 4),
    "unrolled-unrefined": batch(y, 2, **unrolled),
}.items():
    best = {}
    for threads in (1, 2) * 4:
        torch.set_num_threads(threads)
        best[threads] = min(seconds(run), best.get(threads, np.inf))
    rows.append([f"{name}, gain from a second thread", f"{best[1] / best[2]:.2f}×"])
publish_table("throughput", rows)
