"""Advice never suggests what the user has already done."""

import numpy as np
import pytest

import jade_torch as jt
from jade_torch.estimation.doubts import causes_for


@pytest.mark.parametrize(
    ("K", "advice"), [(2, "let them be counted"), (None, "give `num_sources=`")]
)
def test_one_who_counts_is_not_told_to_count(ring, K, advice):
    A = ring.steering(np.arange(12) * 30, 20 + 40 * (np.arange(12) % 2))
    R = A.T @ A.conj() + 1e-3 * np.eye(16)
    with pytest.warns(jt.PoorFitWarning, match=advice):
        jt.estimate_covariance(R, ring, K, num_snapshots=1000, method="nomp")


@pytest.mark.parametrize(("view", "advice"), [(None, "set a"), ((-80, 80), "narrow the")])
def test_one_who_has_a_view_is_not_told_to_set_one(view, advice):
    with pytest.warns(jt.AmbiguityWarning):
        array = jt.Array(jt.Array.uca(4, 1.0).positions, azimuth_range=view)
    assert f"{advice} field of view" in causes_for(array).ambiguous


@pytest.mark.parametrize(
    ("snapshots", "errors", "noise", "advice"),
    [
        (1, 1j, 0.02, "calibrate the array"),
        (20, 0.4 + 0.6j, 0.02, "calibrate the array"),
        (1, 0, 1, "the SNR is under"),
        (20, 0, 1, "the SNR is under"),
    ],
)
def test_errors_of_the_channels_are_told_from_noise(
    snapshots, errors, noise, advice, rng, gaussian
):
    radar = jt.Array.ula(48, 0.5)
    gains = np.exp(
        np.real(errors) * rng.normal(size=48) + 1j * np.imag(errors) * rng.normal(size=48)
    )
    y = radar.steering(rng.uniform(-50, 50, snapshots), 0) * gains
    with pytest.warns(jt.PoorFitWarning, match=advice):
        jt.estimate(y + noise * gaussian(rng, snapshots, 48), radar, 1)


@pytest.mark.parametrize(("count", "width"), [(4, 1e-4), (6, 0.02)])
def test_too_many_stations_are_blamed_on_the_band(count, width, rng, gaussian):
    array, hertz = jt.Array.uca(5, 0.35), np.linspace(-0.4, 0.35, count)
    spectra = gaussian(rng, 2**14, count) * (np.abs(np.fft.fftfreq(2**14)[:, None] - hertz) < width)
    signals, waves = np.fft.ifft(spectra, axis=0), array.steering(np.arange(count) * 360 / count, 5)
    y = signals / signals.std(0) @ waves + 0.1 * gaussian(rng, 2**14, 5)
    with pytest.warns(jt.PoorFitWarning, match=f"{count} stations.*`band=`"):
        list(jt.estimate_recording(y, array, combine=True))
    assert [(f.kind, f.value) for f in jt.check_recording(y, array).faults] == [("crowded", count)]
    one = {"band": (hertz[1] - 0.03, hertz[1] + 0.03), "sample_rate": 1}
    assert not jt.check_recording(y, array, **one).faults
    few = signals[:, :3] / signals.std() @ waves[:3] + 0.1 * gaussian(rng, 2**14, 5)
    assert not jt.check_recording(few, array).faults
