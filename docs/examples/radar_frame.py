"""Find the targets in a frame of a 77 GHz MIMO radar, of which two share a cell."""

import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import maximum_filter

import jade_torch as jt

wavelength = 299_792_458 / 77e9
transmitters = np.outer([0, 2, 4], [0, wavelength])
receivers = np.outer([0, 0.5, 1, 1.5], [0, wavelength])
array = jt.Array.mimo(transmitters, receivers, wavelength)

samples, loops = 128, 64  # of a chirp; and rounds of the transmitters
cell, chirp_time = 0.4, 20e-6  # metres of range; seconds from one transmitter to the next
turn = np.repeat([0, 1, 2], 4) * chirp_time  # when each channel is heard, within a round

# Range (m), speed away (m/s), azimuth (°), amplitude. The last two share a cell.
truth = np.array(
    [(12, -9, -35, 1), (21, 12, 25, 0.7), (42, 0, -12, 0.5), (33, 6, 2, 1), (33, 6, 9, 0.8)]
)

rng = np.random.default_rng(0)
frame = rng.normal(size=(samples, loops, 12, 2)) @ [2, 2j]  # noise, 9 dB over the strongest
time = 3 * chirp_time * np.arange(loops)[:, None] + turn
for distance, speed, azimuth, amplitude in truth:
    beat = np.exp(2j * np.pi * (distance / cell * np.arange(samples) / samples + rng.random()))
    motion = np.exp(4j * np.pi * speed * time / wavelength)
    frame += amplitude * beat[:, None, None] * motion * array.steering(azimuth, 0).conj()

# Two FFTs make the cube, and a detection is a peak well above its median.
taper = np.outer(np.hanning(samples), np.hanning(loops))[..., None]
cube = np.fft.fft2(frame * taper, (samples, 4 * loops), axes=(0, 1))  # range, Doppler, channel
power = (abs(cube) ** 2).sum(-1)
is_peak = power == maximum_filter(power, (5, 17), mode="wrap")
rows, columns = np.nonzero(is_peak & (power > 10 * np.median(power)))
doppler = np.fft.fftfreq(4 * loops, 3 * chirp_time)[columns]  # Hz

# A target moves between the transmitters' turns, and the phase that this adds must go.
snapshots = cube[rows, columns] * np.exp(-2j * np.pi * doppler[:, None] * turn)  # (D, 12)
result = jt.estimate(snapshots.conj(), array)  # counts and locates the targets of every cell

hit, slot = np.nonzero(np.isfinite(result.broadside))  # a pair for each target
ranges, speeds = cell * rows[hit], doppler[hit] * wavelength / 2
angles = result.broadside[hit, slot]

found = np.c_[ranges, speeds, angles]
assert sorted(result.count) == [1, 1, 1, 2]
assert all((abs(found - target[:3]) < [cell, 0.2, 1]).all(1).any() for target in truth)

figure = Figure(figsize=(6, 4.5), layout="constrained")
ax = figure.add_subplot(projection="polar", theta_offset=np.pi / 2)
ax.plot(np.radians(truth[:, 2]), truth[:, 0], "ks", markersize=12, fillstyle="none", label="truth")
dots = ax.scatter(np.radians(angles), ranges, c=speeds, cmap="viridis", label="found")
ax.set(thetamin=-60, thetamax=60, rlim=(0, 50), title="From above: azimuth and range (m)")
figure.colorbar(dots, shrink=0.7, label="speed away (m/s)")
figure.legend(loc="lower left")
figure.savefig("radar_frame.png")
