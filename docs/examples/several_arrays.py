"""Place a tag from four arrays on a ceiling, of which one hears only a wall's echo."""

import numpy as np

import jade_torch as jt

array, rng = jt.Array.uca(8, radius=0.5, elevation_range=(-90, 0)), np.random.default_rng(0)
origins = np.array([[0, 0, 3], [8, 0, 3], [0, 6, 3], [8, 6, 3]])
tag, echo = np.array([3, 2, 1]), np.array([3, 10, 1])

results = []
for x, y, z in np.array([tag, tag, tag, echo]) - origins:
    wave = array.steering(*np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))
    results.append(jt.estimate(wave + rng.normal(size=(8, 2)) @ [0.1, 0.1j], array, 1))

fix = jt.triangulate(results, origins)
print(fix.position.round(2), "from", fix.used)
assert fix.used.tolist() == [True, True, True, False]
assert np.linalg.norm(fix.position - tag) < 0.5
fix.plot(unit="m").savefig("several_arrays.png")
