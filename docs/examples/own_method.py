"""Benchmark a method of your own beside the built-in ones, against the sensors' phase errors."""

import jade_torch as jt


def strongest_beam(y, array, num_sources):
    """From snapshots (B, N) to azimuths and elevations (B, 1) in degrees."""
    sky = jt.simulate(array, 1, 5000)  # random directions to steer at
    best = abs(y.conj() @ array.steering(sky.azimuth[:, 0], sky.elevation[:, 0]).T).argmax(-1)
    return sky.azimuth[best], sky.elevation[best]


array = jt.Array.uca(16, radius=1.0)
study = jt.Study(array, 1, snr_db=30, trials=100, sweep={"phase_error": (0, 2, 5, 10)})
results = jt.run_benchmark(study, ["ml", "esprit"], custom={"mine": strongest_beam}, output="mine")
print(results)

ours, mine = (results.summary(name, phase_error=0).rmsae_deg for name in ("ml", "mine"))
assert ours.high < mine.low
results.plot().savefig("own_method.png")
