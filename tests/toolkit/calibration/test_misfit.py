"""What a calibration records of its own shortcomings."""

import json

import numpy as np
import pytest

import jade_torch as jt

NOMINAL = jt.Array.uca(8, 0.6)
AZIMUTHS = {"repeats": np.repeat(np.arange(0, 360, 15), 30), "a dense turn": np.arange(0, 360, 0.5)}


def stored_misfit(path):
    return json.loads(path.read_text())["array"].get("misfit", 0)


@pytest.mark.parametrize("azimuth", AZIMUTHS.values(), ids=AZIMUTHS)
@pytest.mark.parametrize("noise", [0.01, 0.2])
def test_gains_own_up_to_a_pattern_but_not_to_noise(azimuth, noise, rng, gaussian, tmp_path):
    clean = jt.Array.uca(8, 0.6, directivity=0.15).steering(azimuth, 20)
    pilots = (clean + noise * gaussian(rng, *clean.shape)) * np.exp(6j * rng.random((720, 1)))
    misfits = []
    for model in ("gains", "pattern"):
        array = jt.calibrate(pilots, NOMINAL, azimuth, 20, model=model)
        jt.save_calibration(array.subset(range(7)).with_wavelength(1.02), tmp_path / "a.json")
        misfits.append(stored_misfit(tmp_path / "a.json"))
    unexplained = np.abs(clean[0]).var() / np.mean(np.abs(clean[0]) ** 2)
    assert misfits[0] == pytest.approx(unexplained, rel=0.25)
    assert misfits[1] < unexplained / 5


def test_the_command_stores_it_and_a_damaged_one_is_refused(jade, tmp_path):
    azimuth = AZIMUTHS["repeats"]
    pilots = jt.Array.uca(8, 0.6, directivity=0.15).steering(azimuth, 20)
    np.savez("p.npz", snapshots=pilots, azimuth_deg=azimuth, elevation_deg=20)
    assert jade("calibrate p.npz --uca 8 --radius 0.6 --model gains").status == 0
    path, gains = tmp_path / "calibration.json", np.abs(pilots[0])
    content, array = json.loads(path.read_text()), jt.load_calibration(path)
    assert 1 < stored_misfit(path) / (gains.var() / np.mean(gains**2)) < 1.5  # more, as left out
    path.write_text(json.dumps(content | {"array": content["array"] | {"misfit": 0}}))
    assert jt.load_calibration(path) != array
    path.write_text(json.dumps(content | {"array": content["array"] | {"misfit": -1}}))
    with pytest.raises(ValueError, match="damaged"):
        jt.load_calibration(path)
