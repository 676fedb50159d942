"""Benchmark on scenes of your own: here, snapshots of which only the signs were kept."""

import sys

import numpy as np

import jade_torch as jt

array, trials = jt.Array.uca(16, radius=1.0), int(sys.argv[1]) if sys.argv[1:] else 300


def one_bit(snr_db):
    drawn = jt.simulate(array, 2, trials, snr_db=snr_db, min_elevation=20, num_snapshots=16)
    signs = np.sign(drawn.snapshots.real) + 1j * np.sign(drawn.snapshots.imag)
    return jt.Scenes(signs, drawn.azimuth, drawn.elevation)


study = jt.Study.from_scenes(array, {snr_db: one_bit(snr_db) for snr_db in range(-10, 21, 5)})
results = jt.run_benchmark(study, ["ml", "music", "beamformer"])
results.plot().savefig("one_bit.png")
