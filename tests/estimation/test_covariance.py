import numpy as np
import pytest
import torch

import jade_torch as jt
from jade_torch.estimation.covariances.average import Average
from jade_torch.model.counting import most_countable

AZIMUTH, ELEVATION = [20, 140, 260], [30, 55, 40]


@pytest.fixture
def record(rng, gaussian):
    def snapshots(array, length, coherent=False, noise=0.3, K=3):
        signals = gaussian(rng, length, 1 if coherent else K) * [1, 0.8j, -0.6][:K]
        y = signals @ array.steering(AZIMUTH[:K], ELEVATION[:K])
        return y + noise * gaussian(rng, *y.shape)

    return snapshots


@pytest.mark.parametrize("coherent", [False, True])
@pytest.mark.parametrize("length", [10, 500])
def test_combined_snapshots_are_counted_and_located(ring, oracle, record, length, coherent):
    result = jt.estimate(1e30 * record(ring, length, coherent), ring, combine=True)
    assert result.count == 3
    assert oracle.distances(result, AZIMUTH, ELEVATION).max() < 0.07 / np.sqrt(length)
    np.testing.assert_allclose(result.amplitude[:3] / 1e30, [1, 0.8, 0.6], rtol=2 / np.sqrt(length))


@pytest.mark.parametrize(
    "method", ["jade", "unrolled", "music", "rb-music", "lasso", "nomp", "sbl"]
)
def test_exact_covariance_gives_the_directions(ring, oracle, method):
    A = ring.steering(AZIMUTH, ELEVATION)
    result = jt.estimate_covariance(A.T @ A.conj() + 1e-3 * np.eye(16), ring, 3, method=method)
    assert oracle.distances(result, AZIMUTH, ELEVATION).max() < 2e-3


def test_many_snapshots_identify_more_sources_than_one(oracle, record):
    array = jt.Array.uca(5, 0.45)
    result = jt.estimate(record(array, 2000, noise=0.05), array, combine=True)
    assert result.count == 3 > array.max_sources
    assert oracle.distances(result, AZIMUTH, ELEVATION).max() < 0.01


@pytest.mark.parametrize("length", [3, 20, 40, 5000])
def test_noise_alone_has_no_source(ring, rng, gaussian, length):
    assert jt.estimate(gaussian(rng, length, 16), ring, combine=True).count == 0


def test_source_under_the_noise_is_found_by_averaging(ring, record):
    result = jt.estimate(record(ring, 5000, noise=5, K=1), ring, combine=True)
    assert (result.count, result.azimuth[0]) == (1, pytest.approx(20, abs=2))


def test_averaging_does_not_turn_sensor_errors_into_sources(ring, rng, gaussian, record):
    y = record(ring, 5000, noise=0.01, K=1) * (1 + 0.05 * gaussian(rng, 16))
    assert jt.estimate(y, ring, combine=True).count == 1


def test_swapped_channels_are_warned_of(ring, record):
    y = record(ring, 500, K=1)[:, [8, *range(1, 8), 0, *range(9, 16)]]
    with pytest.warns(jt.PoorFitWarning, match="swapped channels"):
        assert jt.estimate(y, ring, combine=True).poor_fit  # whatever ghosts they add


def test_combined_error_bars_match_the_errors(ring, record):
    results = [jt.estimate(record(ring, 100, K=2), ring, 2, combine=True) for _ in range(60)]
    ratios = [
        (np.sort(r.azimuth) - AZIMUTH[:2]) / r.azimuth_std[np.argsort(r.azimuth)] for r in results
    ]
    assert 0.8 < np.sqrt(np.mean(np.square(ratios))) < 1.3


def test_dead_channels_and_bad_snapshots_are_left_out(ring, oracle, record):
    y = record(ring, 200)
    y[:, 3], y[:, 7], y[5, 0] = 0, np.nan, np.inf
    y[:, 11] *= 0.01
    result = jt.estimate(y, ring, 3, combine=True)
    assert result.dead_channels == (3, 7, 11)
    assert oracle.distances(result, AZIMUTH, ELEVATION).max() < 0.01


@pytest.mark.parametrize(("value", "status"), [(0, "ALL_ZERO"), (np.nan, "NOT_FINITE")])
def test_unusable_data_is_flagged(ring, value, status):
    data = np.full((16, 16), value, complex)
    for result in (jt.estimate_covariance(data, ring, 2), jt.estimate(data, ring, 2, combine=True)):
        assert (result.count, result.status) == (0, jt.Status[status])


def test_a_matrix_that_is_no_covariance_is_refused(ring, rng, gaussian):
    with pytest.raises(ValueError, match="not Hermitian"):
        jt.estimate_covariance(gaussian(rng, 16, 16), ring)
    with pytest.raises(ValueError, match=r"\(16, 16\), got \(4, 4\)"):
        jt.estimate_covariance(np.eye(4), ring)


def test_more_coherent_sources_than_the_rank_identifies_are_flagged(record):
    array = jt.Array.uca(5, 0.45)
    assert jt.estimate(record(array, 500, True, 0.02), array, 3, combine=True).ambiguous
    assert not jt.estimate(record(array, 500, False, 0.02), array, 3, combine=True).ambiguous


@pytest.mark.parametrize("length", [12, 500])
def test_a_clear_eigenvalue_left_unexplained_is_flagged(ring, rng, gaussian, length):
    y = gaussian(rng, length, 2) * [1, 0.15] @ ring.steering([20, 200], 40)
    y += 0.02 * gaussian(rng, *y.shape)
    with pytest.warns(jt.PoorFitWarning, match="ask for more"):
        assert jt.estimate(y, ring, 1, combine=True).residual < 0.05
    assert not jt.estimate(y, ring, 2, combine=True).poor_fit


@pytest.mark.parametrize(
    ("length", "power", "error"),
    [(25, 100, 0.05), (10**6, 0.05, 0.1), (10**6, 100, 0.05), (3000, 0.03, 0)],
)
def test_averaging_leaves_the_error_bars_as_wide_as_the_errors(
    ring, rng, gaussian, length, power, error
):
    ratios = []
    for trial in range(20):
        a = ring.steering(20, 30) * (1 + error * gaussian(rng, 16))
        R = power * np.outer(a, a.conj()) + np.eye(16)
        if length < 10**6:
            y = np.linalg.cholesky(R) @ gaussian(rng, 16, length)
            R = y @ y.conj().T / length
        result = jt.estimate_covariance(R, ring, 1 if trial else None, num_snapshots=length)
        ratios.append((result.azimuth[0] - 20) / result.azimuth_std[0])
        assert result.count == 1
    assert 0.5 < np.sqrt(np.mean(np.square(ratios))) < 1.8


@pytest.mark.parametrize("scale", [1e-180, 1, 1e180])
def test_an_average_is_exact_at_any_scale_and_skips_what_is_unusable(rng, gaussian, scale):
    y = gaussian(rng, 30, 3) * np.repeat([1, 1e-30, 1e15], 10)[:, None]
    gaps = np.array([[0, 0, 0], [np.nan, 1, 1]])
    average = Average(3).add(np.vstack([y[:10], gaps]) * scale).add(y[10:20] * scale)
    average.merge(Average(3).add(torch.from_numpy(y[20:] * scale)))
    assert average.used == 30
    found = average.covariance.numpy() * (average.scale / scale) ** 2
    np.testing.assert_allclose(found, y.T @ y.conj() / 30, rtol=1e-9)


def test_the_eigenvalues_spare_searches_and_change_no_count(rng, gaussian, monkeypatch):
    array = jt.Array.uca(5, 0.35)
    faint = np.linspace(0, 0.4, 40)[:, None, None] * gaussian(rng, 40, 1000, 1)
    scenes = gaussian(rng, 40, 1000, 5) + faint * array.steering(60, 20)

    def no_bound(array, spectra, looks, most, _):
        return np.full(len(spectra), most)

    def counts():
        return jt.estimate(scenes, array, method="jade", combine="each").count.tolist()

    spectra = np.linalg.eigvalsh(scenes.swapaxes(1, 2) @ scenes.conj())[:, ::-1]
    assert (most_countable(array, spectra[:6], 1000, 3) == 0).mean() > 0.5
    spared = counts()
    monkeypatch.setattr("jade_torch.estimation.covariances.eigenvalues.most_countable", no_bound)
    assert spared == counts()
    assert {*spared} == {0, 1}


@pytest.mark.parametrize("sensors", [2, 4])
def test_the_bars_of_a_few_sensors_are_no_smaller_than_their_noise_allows(sensors, rng, gaussian):
    array = jt.Array.ula(sensors)
    y = gaussian(rng, 200, 100, 1) * array.steering(20, 0) + 0.05 * gaussian(rng, 200, 100, sensors)
    found = jt.estimate(y, array, 1, combine="each")
    assert 0.7 < np.std((found.broadside - 20) / found.broadside_std) < 1.1
