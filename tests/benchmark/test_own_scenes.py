import numpy as np
import pytest
from scipy.signal import lfilter

import jade_torch as jt
from jade_torch.benchmark.own_scenes import completed


def summary(array, scenes, **options):
    study = jt.Study.from_scenes(array, scenes, **options)
    return jt.run_benchmark(study, ["ml"], progress=False).summary("ml")


def test_scenes_by_snr_give_the_curve_of_the_study_that_drew_them(ring, tmp_path):
    study = jt.Study(ring, 2, snr_db=(5, 25), trials=30)
    own = jt.Study.from_scenes(ring, {snr: study.scenes(snr, 0) for snr in (25, 5)})
    drawn = jt.run_benchmark(study, ["ml"], progress=False)
    jt.run_benchmark(own, ["ml"], output=tmp_path, progress=False)
    stored = jt.load_benchmark(tmp_path / "results.json")
    for snr in (5, 25):
        ours, theirs = stored.summary("ml", snr), drawn.summary("ml", snr)
        assert (ours.rmsae_deg, ours.bound_deg) == (theirs.rmsae_deg, theirs.bound_deg)
    with pytest.raises(ValueError, match="same shapes"):
        jt.Study.from_scenes(ring, {0: jt.simulate(ring, 2, 5), 10: jt.simulate(ring, 2, 6)})


def test_scenes_may_differ_in_their_number_of_sources(ring):
    sets = [jt.simulate(ring, K, 20, snr_db=25, min_elevation=20) for K in range(3)]

    def padded(name):  # in front, which is as good as behind
        parts = (getattr(each, name) for each in sets)
        return np.vstack([np.c_[np.full((20, 2 - p.shape[1]), np.nan), p] for p in parts])

    y = np.vstack([each.snapshots for each in sets])
    scenes = jt.Scenes(y, padded("azimuth"), padded("elevation"))
    mixed, one, two = summary(ring, scenes, count=True), *(summary(ring, s) for s in sets[1:])
    assert (mixed.counted.value, mixed.resolved.value, mixed.lost.value) == (1, 1, 0)
    assert mixed.missed.value == mixed.false.value == 0
    assert mixed.bound_deg**2 == pytest.approx((one.bound_deg**2 + 2 * two.bound_deg**2) / 3, 0.2)

    def ghosts(y, array, K):
        return np.full((2, len(y), 1), 5.0)

    study = jt.Study.from_scenes(ring, scenes, count=True)
    wrong = jt.run_benchmark(study, [], custom={"ghosts": ghosts}, progress=False).summary("ghosts")
    assert (wrong.counted.value, wrong.missed.value, wrong.false.value) == pytest.approx(
        (1 / 3, 1, 1), abs=0.04
    )
    with pytest.raises(ValueError, match="count=True"):
        jt.Study.from_scenes(ring, scenes)


NOISES = {
    "white": lambda n, rng: n * 10 ** rng.uniform(-1, 0, (len(n), 1, 1)),
    "unequal": lambda n, rng: n * np.where(np.arange(16) % 4, 1, 2),
    "correlated": lambda n, rng: n + np.roll(n, 1, -1) / 2,
    "coloured": lambda n, rng: lfilter([1], [1, -0.6], n, axis=1),
    "impulsive": lambda n, rng: n * np.where(rng.random(n.shape) < 0.05, 5, 1),
}


@pytest.mark.parametrize("kind", NOISES)
def test_a_bound_is_shown_for_white_gaussian_noise_alone(ring, kind, rng, gaussian):
    clean = jt.simulate(ring, 2, 100, snr_db=np.inf, num_snapshots=4, min_elevation=20)
    y = clean.snapshots + 0.1 * NOISES[kind](gaussian(rng, 100, 4, 16), rng)
    found = summary(ring, jt.Scenes(y, clean.azimuth, clean.elevation))
    assert np.isfinite([found.bound_deg, found.efficiency]).tolist() == [kind == "white"] * 2


@pytest.mark.parametrize(("step", "has_bound"), [(100, False), (0.1, True)])
def test_a_bound_is_shown_only_for_fine_quantisation(ring, step, has_bound):
    drawn = jt.simulate(ring, 2, 50, snr_db=5, num_snapshots=16)
    y = step * (np.floor(drawn.snapshots.view(float) / step) + 0.5).view(complex)
    assert (
        completed(ring, jt.Scenes(y, drawn.azimuth, drawn.elevation), False).is_white is has_bound
    )


@pytest.mark.parametrize(("N", "K", "B"), [(4, 1, 2), (6, 2, 10), (16, 2, 5), (64, 3, 20)])
def test_chance_seldom_hides_the_bound(N, K, B):
    array = jt.Array.ula(N)
    drawn = (jt.simulate(array, K, B, seed=seed) for seed in range(100))
    assert sum(not completed(array, scenes, False).is_white for scenes in drawn) <= 1


def test_only_a_method_of_ones_own_is_given_more_sources_than_sensors(tmp_path):
    sparse = jt.Array(np.outer([0, 1, 4, 7, 9], [0, 0.5]))
    study = jt.Study(sparse, 6, num_snapshots=20, trials=10, snr_db=20, min_separation=0.1)
    truth = study.scenes(20, 0)

    def oracle(y, array, K):
        return truth.azimuth[: len(y)], truth.elevation[: len(y)]

    jt.run_benchmark(study, [], custom={"mine": oracle}, output=tmp_path, progress=False)
    found = jt.load_benchmark(tmp_path / "results.json").summary("mine")
    assert found.rmsae_deg.value < 1e-4
    assert np.isnan([found.bound_deg, found.lost.value]).all()
    with pytest.raises(ValueError, match="can identify"):
        jt.run_benchmark(study, ["ml"])


@pytest.mark.parametrize("coherent", [False, True])
def test_gaussian_signals_keep_the_scene_and_the_mean_power(ring, coherent):
    options = {"num_snapshots": 2000, "power_ratio_db": 10, "coherent": coherent}
    plain, drawn = (jt.simulate(ring, 2, 3, signal=s, **options) for s in ("constant", "gaussian"))
    power = abs(drawn.amplitude) ** 2
    np.testing.assert_array_equal(drawn.azimuth, plain.azimuth)
    assert power.mean((0, 1)) == pytest.approx([1, 0.1], 0.05)
    assert np.mean(power[..., 0] ** 2) == pytest.approx(2, 0.1)
    assert np.linalg.matrix_rank(drawn.amplitude[0]) == 2 - coherent
