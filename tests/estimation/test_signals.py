"""Sources that carry one signal."""

import json

import numpy as np
import pytest

import jade_torch as jt
from jade_torch.estimation.result import joined
from jade_torch.plots.marks import marks_of


@pytest.fixture
def echoed(ring, rng, gaussian):
    """A source, an echo of it that is `gain` (T, 1) as strong, and another source."""

    def snapshots(T, gain=0.7):
        first, second = gaussian(rng, 2, T, 1)
        direct, echo, other = ring.steering([40, 200, 300], [30, 55, 20])
        return (
            first * (direct + 1j * gain * echo) + 0.4 * second * other + 0.05 * gaussian(rng, T, 16)
        )

    return snapshots


def test_an_echo_shares_its_sources_number(ring, echoed):
    y = echoed(200)
    for result in (
        jt.estimate(y, ring, combine=True),
        jt.estimate_covariance(y.T @ y.conj(), ring),
    ):
        assert result.signal[:4].tolist() == [1, 1, 2, 0]
    assert marks_of(result).echoes[0, :3].tolist() == [False, True, False]
    assert str(result).count("signal 1") == 2
    assert jt.estimate(y[:1], ring, 3, combine=True).signal.tolist() == [1, 2, 3]


@pytest.mark.parametrize("T", [3, 300])
def test_near_sources_and_few_snapshots_make_no_shared_signal(ring, rng, gaussian, T):
    for _ in range(3):
        y = gaussian(rng, T, 2) @ ring.steering([40, 48], 30) + 0.2 * gaussian(rng, T, 16)
        assert jt.estimate(y, ring, 2, combine=True).signal.tolist() == [1, 2]


def test_a_track_follows_the_signal_whichever_path_is_stronger(ring, echoed, jade):
    np.save("y.npy", echoed(300, np.repeat([0, 0.7, 1.4], 100)[:, None]))
    estimates = jt.estimate_recording("y.npy", ring, window=100)
    result = joined([*estimates.batches()])
    assert result.track[:, :3].tolist() == [[1, 2, 0], [1, 1, 2], [1, 1, 2]]
    labels = [text for ax in estimates.plot().axes for text in ax.get_legend_handles_labels()[1]]
    assert "same signal as a stronger one" in labels

    command = "estimate y.npy --uca 16 --radius 1 --window 100"
    assert [row.split()[-2] for row in jade(command).out.splitlines()[-3:]] == ["1", "1", "2"]
    last = json.loads(jade(f"{command} --format json").out)["estimates"][-1]
    assert [source["signal"] for source in last["sources"]] == [1, 1, 2]


@pytest.mark.parametrize("T", [100, 20_000])
@pytest.mark.parametrize("way", [10, 40])
def test_a_source_that_moves_is_one_signal(ring, rng, gaussian, way, T):
    y = gaussian(rng, T, 1) * ring.steering(np.linspace(100, 100 + way, T), 20)
    y += 0.05 * gaussian(rng, T, 16) + 0.5 * gaussian(rng, T, 1) * ring.steering(300, 50)
    y[:, 3] = 0
    (streamed,) = jt.estimate_recording(iter(np.array_split(y, 37)), ring, combine=True)
    for result in (jt.estimate(y, ring, combine=True), streamed):
        azimuth, signal = result.azimuth[: result.count], result.signal[: result.count]
        assert result.count > 2
        assert len(set(signal[azimuth < 200])) == 1
        assert sorted(set(signal)) == [1, 2]


@pytest.mark.parametrize("kind", ["real", "in turn", "fading", "beating"])
def test_near_sources_that_change_with_time_stay_two(ring, rng, gaussian, kind):
    t = np.linspace(0, 1, 2048)[:, None]
    signals = {
        "real": rng.normal(size=(2048, 2)),
        "in turn": gaussian(rng, 2048, 2) * np.c_[t < 0.5, t >= 0.5],
        "fading": gaussian(rng, 2048, 2) * np.c_[t, 1 - t],
        "beating": np.exp(2j * np.pi * t * [100, 102]),
    }[kind]
    y = signals @ ring.steering([40, 48], 30) + 0.03 * gaussian(rng, 2048, 16)
    assert jt.estimate(y, ring, combine=True).signal[:3].tolist() == [1, 2, 0]
