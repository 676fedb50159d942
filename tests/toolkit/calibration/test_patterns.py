import numpy as np
import pytest

import jade_torch as jt
from jade_torch.toolkit.calibration.pilots import combined, sample_of, usable_pilots


def calibrated(rig, count, **options):
    pilots = rig.hear(count)
    angles = pilots.azimuth[:, 0], pilots.elevation[:, 0]
    return jt.calibrate(pilots.snapshots, rig.nominal, *angles, **options)


@pytest.mark.parametrize("faults", [("pattern",), ("gains", "coupling", "pattern")])
def test_a_pattern_is_learned_to_below_the_noise(faulty, misfit, faults):
    rig, grid = faulty(*faults), (np.arange(0, 360, 7), np.linspace(15, 85, 52))
    assert misfit(rig.true, rig.nominal, *grid).mean() > 0.03
    assert misfit(rig.true, calibrated(rig, 100), *grid).mean() < 1e-3


@pytest.mark.parametrize("faults", [(), ("gains",), ("gains", "coupling")])
def test_no_pattern_is_invented(faulty, faults):
    assert calibrated(faulty(*faults), 60).imperfections.pattern is None


def test_a_pattern_fades_to_the_gains_beyond_its_pilots(faulty, misfit):
    rig = faulty("gains", "pattern")
    azimuth, elevation = (x.ravel() for x in np.mgrid[-30:31:10, 10:41:10])
    pilots = rig.true.steering(azimuth, elevation)
    found = jt.calibrate(pilots, rig.nominal, azimuth, elevation, model="pattern")
    simpler = jt.Array(found.positions, coupling=found.coupling)
    assert misfit(rig.true, found, 5, 25) < 1e-5 < misfit(rig.true, simpler, 25, 15)
    assert misfit(simpler, found, 180, 20) < 1e-6


def test_a_scatterer_takes_a_high_order(rng, gaussian):
    level = jt.Array.uca(5, 0.35, elevation_range=(0, 0))
    place = np.array([1.5, -1.9])
    path = np.linalg.norm(level.positions[:, :2] - place, axis=1)

    def hear(azimuth):
        lead = np.c_[np.cos(np.radians(azimuth)), np.sin(np.radians(azimuth))] @ place
        echo = 0.35 * np.exp(2j * np.pi * (lead[:, None] - path))
        return level.steering(azimuth, 0) + echo + 0.01 * gaussian(rng, len(azimuth), 5)

    known, new = np.arange(0, 360, 4.0), np.arange(2, 360, 8.0)
    arrays = level, jt.calibrate(hear(known), level, known, 0)
    found = (jt.estimate(hear(new), array, 1).azimuth[:, 0] for array in arrays)
    before, after = (np.median(np.abs((azimuth - new + 180) % 360 - 180)) for azimuth in found)
    assert after < 0.5 < 2 < before


def test_patterns_are_learned_on_every_shape(layout, misfit):
    nominal, true = jt.Array(layout), jt.Array(layout, directivity=0.3)
    pilots, new = (jt.simulate(true, 1, 60, snr_db=50, seed=seed) for seed in (0, 1))
    angles = pilots.azimuth[:, 0], pilots.elevation[:, 0]
    found = jt.calibrate(pilots.snapshots, nominal, *angles, model="pattern")
    before, after = (misfit(true, a, new.azimuth, new.elevation).mean() for a in (nominal, found))
    assert after < 0.05 * before


def test_repeats_combine_alike_however_they_are_cut(faulty, rng, gaussian):
    rig, azimuth = faulty("gains"), rng.choice([10.0, 200.0], 500)
    y = rig.true.steering(azimuth, 30) * gaussian(rng, 500, 1) + 0.1 * gaussian(rng, 500, 8)
    pilots = usable_pilots(y, rig.nominal, azimuth, 30, None)
    whole = combined([pilots])
    cut = combined(pilots.where(rows) for rows in np.array_split(np.arange(500), 7))
    assert np.array_equal(whole.toward, cut.toward)
    assert np.abs((whole.y.conj() * cut.y).sum(1)) == pytest.approx([8, 8])


def test_a_sample_is_drawn_from_all_of_a_stream(faulty):
    nominal = faulty().nominal
    pieces = (usable_pilots(np.ones((300, 8)), nominal, 90 * i, 0, None) for i in range(4))
    assert np.bincount(sample_of(pieces, 400).direction) == pytest.approx([100] * 4, abs=25)


def test_a_pattern_needs_enough_directions(faulty):
    with pytest.raises(ValueError, match="6 directions or more, got 4"):
        calibrated(faulty("pattern"), 4, model="pattern")
