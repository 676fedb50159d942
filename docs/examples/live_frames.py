"""Follow two sources a frame at a time, while one moves and a sensor drops out now and then."""

import numpy as np
from matplotlib.figure import Figure

import jade_torch as jt

array, tracker, rng = jt.Array.uca(12, radius=0.8), jt.Tracker(), np.random.default_rng(0)
rows = []
for time in np.arange(0, 10, 0.1):
    signals = np.exp(2j * np.pi * rng.random(2))
    y = signals @ array.steering([20 + 12 * time, 250], [30, 45])
    y += rng.normal(size=(12, 2)) @ [0.05, 0.05j]
    present = rng.random(12) > 0.05

    result = tracker.update(jt.estimate(y, array, 2, mask=present), time)
    rows += [(time, *source) for source in zip(result.azimuth, result.track, strict=True)]

time, azimuth, track = np.transpose(rows)
assert set(track) == {1, 2}
figure = Figure(figsize=(5.5, 3.5), layout="constrained")
ax = figure.add_subplot(xlabel="time (s)", ylabel="azimuth (°)")
for number, marker in ((1, "o"), (2, "^")):
    ax.plot(time[track == number], azimuth[track == number], marker, ms=3, label=f"track {number}")
ax.legend()
figure.savefig("live_frames.png")
