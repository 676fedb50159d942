"""Time per snapshot beside doa_py, in one run on one thread: two sources on the paper's ring.

`python speed.py cuda` prints the same for a GPU, and publishes nothing.
"""

import statistics
import sys
from functools import partial

import numpy as np
import peer_methods as peer
import torch
from common import RING, publish_table, seconds

import jade_torch as jt
from jade_torch.benchmark.results import markdown_table
from jade_torch.model.normalise import normalise

DEVICE, ROUNDS = (sys.argv[1:] or ["cpu"])[0], 11
REFERENCE = "doa_py music, 1° grid"

y = jt.simulate(RING, 2, 1000, min_elevation=20).snapshots
noise = jt.simulate(RING, 0, 1000).snapshots
wavelengths = np.random.default_rng(0).uniform(0.985, 1.015, len(y))  # as Bluetooth hops
single = y.astype(np.complex64)
counting = partial(jt.estimate, array=RING, device=DEVICE)
jade = partial(counting, num_sources=2)
unrolled = partial(jade, method="unrolled", refine=False)
contenders = {  # what to run, and on how many snapshots
    REFERENCE: (lambda: [peer.music_spectrum(row, RING, 2) for row in y[:20]], 20),
    "doa_py uca_esprit": (lambda: peer.uca_esprit(y[:200], RING, 2), 200),
    "jade, counting, batch of 1000": (lambda: counting(y), 1000),
    "jade, counting, one call per snapshot": (lambda: [counting(row) for row in y[:20]], 20),
    "jade, counting, batch of pure noise": (lambda: counting(noise), 1000),
    "jade, K given, batch": (lambda: jade(y), 1000),
    "jade, K given, batch, each at its own frequency": (
        lambda: jade(y, wavelength=wavelengths),
        1000,
    ),
    "jade, K given, one call per snapshot": (lambda: [jade(row) for row in y[:20]], 20),
    "jade-unrefined, batch": (lambda: jade(single, refine=False), 1000),
    "unrolled-unrefined, batch": (lambda: unrolled(y), 1000),
    "unrolled-unrefined, one call per snapshot": (lambda: [unrolled(row) for row in y[:20]], 20),
    "sbl, batch": (lambda: jade(y, method="sbl"), 1000),
    "nomp, batch": (lambda: jade(y, method="nomp"), 1000),
    "music, batch": (lambda: jade(y[:200], method="music"), 200),
    "lasso, batch": (lambda: jade(y[:20], method="lasso"), 20),
}
# Taking turns spreads a noisy machine's slow spells over all of them. The first round warms up.
rounds = [
    {n: seconds(run) / size for n, (run, size) in contenders.items()} for _ in range(ROUNDS + 1)
]
rows = [["", "ms per snapshot", "range", "against doa_py music"]]
for name in contenders:
    ms = sorted(1e3 * times[name] for times in rounds[1:])
    gain = statistics.median(times[REFERENCE] / times[name] for times in rounds[1:])
    rows.append(
        [
            name,
            f"{statistics.median(ms):.3g}",
            f"{ms[0]:.3g} to {ms[-1]:.3g}",
            f"{gain:.{int(gain < 10)}f}×",
        ]
    )
if DEVICE != "cpu":
    print(markdown_table(rows))
    sys.exit()
publish_table("speed", rows)

focus, batch, square = (
    jt.Focus(RING),
    normalise(torch.from_numpy(single[:256])).y,
    torch.rand(1024, 1024),
)
grid = focus(batch).grid_uv.shape[1]
# Per step, two real products with the G×N² table and a complex one with the N×G atoms.
focus_flops = len(batch) * focus.steps * grid * (4 * 16**2 + 8 * 16)
with torch.inference_mode():
    peak = 2 * 1024**3 / min(seconds(lambda: square @ square) for _ in range(ROUNDS))
    reached = focus_flops / min(seconds(lambda: focus(batch)) for _ in range(ROUNDS))
rows = [["", "measured"], ["float32 matrix product, one thread", f"{peak / 1e9:.0f} GFLOP/s"]]
rows.append(["Focus", f"{reached / 1e9:.0f} GFLOP/s, or {reached / peak:.0%} of that"])
for name, run in (("jade", partial(jade, y)), ("unrolled-unrefined", partial(unrolled, single))):
    best = {}
    for threads in (1, 2) * 4:
        torch.set_num_threads(threads)
        best[threads] = min(seconds(run), best.get(threads, np.inf))
    rows.append([f"{name}, gain from a second thread", f"{best[1] / best[2]:.2f}×"])
publish_table("throughput", rows)
