"""Train the unrolled solver on scenes like your own: here, close pairs of equal sources."""

import sys

import jade_torch as jt

steps = int(sys.argv[1]) if sys.argv[1:] else 400
array = jt.Array.ula(10)
kind = {"pair_separation": (0.03, 0.15), "snr_db": (0, 25), "min_elevation": 20}
recorded = jt.simulate(array, 2, 40 * steps, **kind)  # stands in for your labelled snapshots

jt.train(array, "run", data=recorded.snapshots, labels=recorded.direction, steps=steps)

study = jt.Study(array, 2, snr_db=(5, 10, 15, 20), trials=steps, seed=1, pair_separation=0.08)
results = jt.run_benchmark(study, ["ml", "unrolled"], weights="run/weights.pt")
results.plot().savefig("own_scenes.png")
