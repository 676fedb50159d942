"""IQ signals that are too wide for one wavelength."""

import numpy as np
import pytest

import jade_torch as jt
from jade_torch.estimation.covariances.sub_bands import SubBands

LIGHT = 299_792_458.0


def test_sub_bands_hold_all_the_power_however_the_samples_arrive(rng, gaussian):
    y = np.pad(gaussian(rng, 320, 3), [(16, 16), (0, 0)])
    y[20, 0] = 10  # the first piece's largest, which sets the scale
    bands = SubBands(np.fft.fftfreq(32), 3)
    for piece in np.split(y, [21, 22, 200]):
        bands.add(piece)
    np.testing.assert_allclose(bands.covariances.sum(0) * 100 / 32, y.T @ y.conj(), rtol=1e-4)


@pytest.mark.parametrize(
    ("occupied", "options"),
    [
        ((-0.5, 0.5), {"combine": True}),
        ((0.29, 0.31), {"window": 4096}),
        ((0.1, 0.4), {"combine": True, "band": (3e7, 1.2e8)}),
    ],
)
def test_a_wide_capture_gives_each_frequency_its_own_wavelength(
    occupied, options, oracle, rng, gaussian, tmp_path
):
    positions, hertz = jt.Array.uca(8, 0.6).positions, np.fft.fftfreq(8192)
    lead = np.angle(oracle.response(positions / 10, [70, 250], [20, 50])) * 10
    waves = np.exp(1j * (1 + 0.3 * hertz[:, None, None]) * lead)
    spectra = (
        gaussian(rng, 8192, 2)
        * [1, 0.6]
        * ((occupied[0] <= hertz) & (hertz < occupied[1]))[:, None]
    )
    y = np.fft.ifft(np.einsum("tk,tkn->tn", spectra, waves), axis=0)
    np.save(tmp_path / "y.npy", y / y.std() + 0.01 * gaussian(rng, 8192, 8))
    wave = {"frequency": 1e9, "sample_rate": 3e8}
    arguments = tmp_path / "y.npy", positions * LIGHT / 1e9
    for result in jt.estimate_recording(*arguments, **wave, **options):
        assert (result.count, result.poor_fit) == (2, False)
        assert [*result.azimuth[:2], *result.elevation[:2]] == pytest.approx(
            [70, 250, 20, 50], abs=0.2
        )
    assert [fault.kind for fault in jt.check_recording(*arguments, **wave).faults] == ["wide"]


@pytest.mark.parametrize("given", [True, False])
@pytest.mark.parametrize(("size", "angles"), [(16, [65]), (16, [-20, 65]), (32, [50, 65])])
def test_a_source_that_smears_over_beams_is_within_its_bars(size, angles, given, rng, gaussian):
    positions, ratios = jt.Array.ula(size, 0.5).positions, 1 + 0.4 * np.fft.fftfreq(8192)
    lead = np.outer(np.sin(np.radians(angles)), positions[:, 1])
    waves = np.exp(2j * np.pi * ratios[:, None, None] * lead)
    y = np.fft.ifft(np.einsum("tk,tkn->tn", gaussian(rng, 8192, len(angles)), waves), axis=0)
    y = y / y.std() + 0.1 * gaussian(rng, 8192, size)
    K, wave = len(angles) if given else None, {"frequency": 1e9, "sample_rate": 4e8}
    (result,) = jt.estimate_recording(y, positions * LIGHT / 1e9, K, combine=True, **wave)
    order = np.argsort(result.broadside[: result.count])
    assert (result.count, result.poor_fit) == (len(angles), False)
    assert (np.abs(result.broadside[order] - angles) < 4 * result.broadside_std[order]).all()
    assert result.broadside_std[order].max() < 0.01


def test_sub_bands_outgrow_a_start_in_near_silence(rng, gaussian):
    y, loud, whole = (
        gaussian(rng, 512, 3).astype("c8"),
        *(SubBands(np.zeros(8), 3) for _ in range(2)),
    )
    loud.add(np.r_[0 * y, y])
    for piece in (1e-25 * y, y):
        whole.add(piece)
    np.testing.assert_allclose(whole.covariances, loud.covariances, atol=1e-3)
